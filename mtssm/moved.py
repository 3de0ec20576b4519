"""Keep the import paths of earlier releases working.

Importing a module that has moved gives a stand-in, which finds each name where it lives now.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _each(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in modules.split()}


HOMES = {
    "analysis": "",
    "analysis.checks": "questions.checks side_model.checks",
    "analysis.classic": "study.measures questions.two_step",
    "analysis.descriptive": "study.descriptive study.clock fits.draws",
    "analysis.effects": "questions.effects questions.comparisons fits.draws questions.tables",
    "analysis.path_measures": "study.path_measures",
    "analysis.posterior": "side_model.posterior fits.draws fits.fitted study.clock arrays",
    "analysis.state_draws": "fits.state_draws",
    "analysis.studies": "",
    "analysis.studies.recovery": "side_model.recovery",
    "analysis.studies.runs": "runs",
    "analysis.timing": "questions.timing fits.draws side_model.probabilities",
    "design.courses": "side_model.courses arrays",
    "design.trials": "study.trials",
    "export": "spreadsheets",
    "filters": "",
    "fitting": "",
    "fitting.cautions": "side_model.cautions",
    "fitting.model": "side_model.model arrays",
    "fitting.result": "models",
    "fitting.specification": "side_model.specification fits.layout",
    "plot.curves": "plot.courses",
    "preparation": "study.normalise study.rules",
    "preparation.normalise": "study.normalise study.rules",
    "reading.mousetracker": "reading.recorders.mousetracker",
    "reporting.wording": "wording",
    "samplers": "",
    "samplers.team": "team",
    **_each("analysis", "questions", "clusters profiles"),
    **_each("analysis", "side_model", "comparison probabilities simulation teaching"),
    **_each("analysis.studies", "questions", "planning relabelling"),
    **_each("filters", "side_model.filters", "counts driver exact gaussian lanes nodes"),
    **_each("fitting", "side_model", "angles estimate influence labels robust"),
    **_each("preparation", "study", "screening selection trajectories"),
    **_each("samplers", "side_model.samplers", "adaptive independence mode target"),
}
"""Each old module, and the modules that hold its names now."""


def share_path(function: Callable[..., Any], old: str, *names: str) -> None:
    """Let a function keep the path that an old module had, and answer for that module's `names`.

    Python binds a module to its package only when it is first imported, so that is done here.
    """
    stand_in = importlib.import_module(old)
    vars(function).update({name: getattr(stand_in, name) for name in names})
    package, _, name = old.rpartition(".")
    setattr(sys.modules[package], name, function)


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        old = self.__name__.removeprefix("mtssm.")
        if f"{old}.{name}" in HOMES:
            return importlib.import_module(f"{self.__name__}.{name}")
        for home in () if name.startswith("__") else HOMES[old].split():
            if hasattr(module := importlib.import_module(f"mtssm.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Finder:
    """Finds and loads the stand-ins, as `importlib` asks."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.startswith("mtssm.") and name.removeprefix("mtssm.") in HOMES:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Run nothing: a stand-in has no code."""


# First, because an upgrade in place can leave an old folder behind with only its caches in it.
sys.meta_path.insert(0, _Finder())
