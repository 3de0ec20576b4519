"""Bayesian state-space analysis of mouse-tracking experiments.

raw = mtssm.read("data/*.csv", subject="subject_nr", stimulus="Exemplar")
data = mtssm.prepare(raw, keep=raw["correct"] == 1)
fit = mtssm.fit(data, "0 + Condition", seed=1)
mtssm.contrasts(fit, "Condition")
"""

import importlib
from importlib.metadata import version
from types import ModuleType

from mtssm import datasets
from mtssm.analysis.checks import check, check_summary, replicates
from mtssm.analysis.classic import bimodality, measures, two_step
from mtssm.analysis.clusters import cluster_profiles
from mtssm.analysis.comparison import compare
from mtssm.analysis.effects import contrasts, summary
from mtssm.analysis.posterior import describe_intervals, paths
from mtssm.analysis.probabilities import attraction, probability_curves, window_attraction
from mtssm.analysis.profiles import compare_profiles, profiles
from mtssm.analysis.simulation import simulate
from mtssm.analysis.state_draws import StateDraws
from mtssm.analysis.studies.planning import power
from mtssm.analysis.studies.recovery import simulation_study
from mtssm.analysis.studies.relabelling import false_positives
from mtssm.analysis.timing import population_profile, spans, time_course
from mtssm.errors import MtssmError, MtssmWarning
from mtssm.export import export
from mtssm.fitting.result import fit
from mtssm.preparation import exclusions, prepare
from mtssm.reading import read, to_frame
from mtssm.reporting import methods, report
from mtssm.storage import load, save

__version__ = version("mtssm")

__all__ = [
    "MtssmError",
    "MtssmWarning",
    "StateDraws",
    "attraction",
    "bimodality",
    "check",
    "check_summary",
    "cluster_profiles",
    "compare",
    "compare_profiles",
    "contrasts",
    "datasets",
    "describe_intervals",
    "exclusions",
    "export",
    "false_positives",
    "fit",
    "load",
    "measures",
    "methods",
    "paths",
    "population_profile",
    "power",
    "prepare",
    "probability_curves",
    "profiles",
    "read",
    "replicates",
    "report",
    "save",
    "simulate",
    "simulation_study",
    "spans",
    "summary",
    "time_course",
    "to_frame",
    "two_step",
    "window_attraction",
]

_ON_FIRST_USE = ("plot", "published", "widgets")


def __getattr__(name: str) -> ModuleType:
    """Import the subpackages that load Altair or ipywidgets only when they are used."""
    if name in _ON_FIRST_USE:
        return importlib.import_module(f"mtssm.{name}")
    raise AttributeError(f"module 'mtssm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_FIRST_USE])
