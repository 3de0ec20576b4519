"""Keep the import paths and the names of earlier releases working.

`moved.toml` says where each went. A module that is gone gets an empty stand-in, and every module of
the package looks a name that it lacks up in that table.
"""

import importlib
import sys
import tomllib
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLE = tomllib.loads(Path(__file__).with_name("moved.toml").read_text("utf-8"))

HOMES = _TABLE["modules"]
"""Each old module, and the modules that hold its names now."""


def exported(namespace: dict[str, Any], *more: str) -> list[str]:
    """List the functions and classes of mtssm that a package has imported, for its `__all__`."""
    homes = {name: getattr(value, "__module__", "") for name, value in namespace.items()}
    names = [name for name, home in homes.items() if home.startswith("mtssm.")]
    return sorted([*(name for name in names if not name.startswith("_")), *more])


def share_path(function: Callable[..., Any], old: str, *names: str) -> None:
    """Let a function keep the path that an old module had, and answer for that module's `names`.

    Python binds a module to its package only when it is first imported, so that is done here.
    """
    stand_in = importlib.import_module(old)
    vars(function).update({name: getattr(stand_in, name) for name in names})
    package, _, name = old.rpartition(".")
    setattr(sys.modules[package], name, function)


def _look_up(module: str, name: str) -> Any:
    """Find what a module of an earlier release had under a name."""
    path = f"{module}.{name}"
    if path in _TABLE["names"]:
        home, _, renamed = _TABLE["names"][path].rpartition(".")
        return getattr(importlib.import_module(f"mtssm.{home}"), renamed)
    if path in HOMES:
        return importlib.import_module(f"mtssm.{path}")
    for home in () if name.startswith("__") else HOMES.get(module, "").split():
        if hasattr(current := importlib.import_module(f"mtssm.{home}"), name):
            return getattr(current, name)
    raise AttributeError(f"module 'mtssm.{module}' has no attribute {name!r}")


class _Finder:
    """Finds the package's modules and the stand-ins, as `importlib` asks."""

    def find_spec(self, name: str, path: Any = None, *_: Any) -> ModuleSpec | None:
        if not name.startswith("mtssm."):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:  # An upgrade in place can leave a folder with only caches in it.
            spec.loader.create_module = self.create_module  # type: ignore[union-attr, method-assign]
            return spec
        if name.removeprefix("mtssm.") in HOMES:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(_look_up, spec.name.removeprefix("mtssm."))
        return module

    def exec_module(self, module: ModuleType) -> None:
        """Run nothing: a stand-in has no code."""


sys.meta_path.insert(0, _Finder())
