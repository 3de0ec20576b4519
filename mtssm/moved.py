"""Keep the import paths and the names of earlier releases working.

`moved.toml` says where each went. A module that is gone gets an empty stand-in, from a finder that
Python asks last. A module that lost names or submodules gets a `__getattr__` from `serve`.
"""

import importlib
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = Path(__file__).parent
_TABLE = tomllib.loads((_PACKAGE / "moved.toml").read_text("utf-8"))

HOMES = _TABLE["modules"]
"""Each old module, and the modules that hold its names now."""


def old_names(module: str) -> Callable[[str], Any]:
    """Make the `__getattr__` of a module, which finds what earlier releases had there."""
    return partial(_look_up, module.removeprefix("mtssm."))


def serve() -> None:
    """Give that `__getattr__` to each loaded module that needs one. Call it after loading more."""
    parents = {path.rpartition(".")[0] for path in (*HOMES, *_TABLE["names"])}
    for name in (f"mtssm.{module}" for module in parents | set(HOMES)):
        if name in sys.modules:
            vars(sys.modules[name]).setdefault("__getattr__", old_names(name))


def exported(namespace: dict[str, Any], *more: str) -> list[str]:
    """List the functions and classes of mtssm in a namespace."""
    homes = {name: getattr(value, "__module__", "") for name, value in namespace.items()}
    names = [name for name, home in homes.items() if home.startswith("mtssm.")]
    return sorted([*(name for name in names if not name.startswith("_")), *more])


def share_path(function: Callable[..., Any], old: str, *names: str) -> None:
    """Let a function keep the path that an old module had, and answer for that module's `names`.

    Python binds a module to its package only when it is first imported, so that is forestalled.
    """
    module = old.removeprefix("mtssm.")
    _stand_in(module)
    vars(function).update({name: next(_places(module, name))[1] for name in names})


def _look_up(module: str, name: str) -> Any:
    if name == "__all__" and (module in HOMES or _renamed(module)):
        return sorted(_offered(module))
    if f"{module}.{name}" in HOMES:
        return importlib.import_module(f"mtssm.{module}.{name}")
    for place, value in () if name.startswith("__") else _places(module, name):
        short = place.rpartition(".")[2]
        for public in ("mtssm", "mtssm.plot", "mtssm.widgets", "mtssm.datasets"):
            offered = vars(sys.modules[public]) if public in sys.modules else {}
            if short in offered.get("__all__", ()) and offered[short] is value:
                place = f"{public}.{short}"
        warnings.warn(f"mtssm.{module}.{name} is now {place}.", DeprecationWarning, stacklevel=2)
        return value
    raise AttributeError(f"module 'mtssm.{module}' has no attribute {name!r}")


def _places(module: str, name: str) -> Iterator[tuple[str, Any]]:
    """Yield where a name is now, with its value. It may have moved more than once."""
    if name in (present := vars(importlib.import_module(f"mtssm.{module}"))):
        yield f"mtssm.{module}.{name}", present[name]
    if renamed := _TABLE["names"].get(f"{module}.{name}"):
        yield from _places(*renamed.rsplit(".", 1))
    for home in HOMES.get(module, "").split():
        yield from _places(home, name)


def _renamed(module: str) -> set[str]:
    paths = (path.rpartition(".") for path in _TABLE["names"])
    return {name for home, _, name in paths if home == module}


def _offered(module: str) -> set[str]:
    """List what `import *` takes from a module, and from those that hold its names now."""
    present = vars(importlib.import_module(f"mtssm.{module}"))
    names = {name for name in present if not name.startswith("_")} | _renamed(module)
    return names.union(*map(_offered, HOMES.get(module, "").split()))


class _Finder:
    """Finds and loads the stand-ins, as `importlib` asks."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.startswith("mtssm.") and name.removeprefix("mtssm.") in HOMES:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = old_names(spec.name)
        return module

    def exec_module(self, module: ModuleType) -> None:
        """Run nothing: a stand-in has no code."""


def _stand_in(module: str) -> None:
    name = f"mtssm.{module}"
    sys.modules[name] = module_from_spec(_Finder().find_spec(name))  # type: ignore[arg-type]


sys.meta_path.append(_Finder())

# An upgrade in place can leave a folder with only caches, which Python would take for a package.
for _old in HOMES:
    if (_folder := _PACKAGE.joinpath(*_old.split("."))).is_dir() and not any(_folder.glob("*.py")):
        _stand_in(_old)
