"""Bayesian state-space analysis of mouse-tracking experiments.

raw = mtssm.read("data/*.csv", subject="subject_nr", stimulus="Exemplar")
data = mtssm.prepare(raw, keep=raw["correct"] == 1)
fit = mtssm.fit(data, "0 + Condition", seed=1)
mtssm.contrasts(fit, "Condition")
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mtssm import datasets, moved
from mtssm.errors import MtssmError, MtssmWarning
from mtssm.fits.fitted import StateDraws, describe_intervals
from mtssm.models import fit, switching
from mtssm.questions.alternatives import two_step
from mtssm.questions.attraction import attraction, window_attraction
from mtssm.questions.checks import check, check_summary, replicates
from mtssm.questions.clusters import cluster_profiles, compare_clusters, members
from mtssm.questions.descriptives import descriptives, effect_sizes
from mtssm.questions.effects import contrasts, effects, individual_effects, means, summary, trends
from mtssm.questions.error_rates import false_positives, power
from mtssm.questions.multiverse import multiverse
from mtssm.questions.observed import curves
from mtssm.questions.profiles import compare_profiles, profiles
from mtssm.questions.timing import onsets, spans, time_course
from mtssm.reading import read, to_frame
from mtssm.reporting import methods, report
from mtssm.reporting.findings import findings
from mtssm.reporting.summary import overview
from mtssm.saving.netcdf import load, save
from mtssm.saving.spreadsheets import export
from mtssm.side_model.comparison import compare
from mtssm.side_model.posterior import paths
from mtssm.side_model.probabilities import population_profile, probability_curves
from mtssm.side_model.recovery import simulation_study
from mtssm.side_model.simulation import simulate
from mtssm.study.measures import bimodality, dip_test, measures, with_measure
from mtssm.study.preparation import prepare
from mtssm.study.roles import set_roles
from mtssm.study.rules import exclusions, min_accuracy, trial_values, usual_start, within_sd
from mtssm.study.trial_variables import attach, recode
from mtssm.version import __version__
from mtssm.workflow.folders import take_home

if TYPE_CHECKING:  # Editors complete these without running anything.
    from mtssm import plot, published, widgets

moved.serve()
moved.share_path(export, "mtssm.export")

__all__ = [
    "MtssmError", "MtssmWarning", "StateDraws", "attach", "attraction", "bimodality", "check",
    "check_summary", "cluster_profiles", "compare", "compare_clusters", "compare_profiles",
    "contrasts", "curves", "datasets", "describe_intervals", "descriptives", "dip_test",
    "effect_sizes", "effects", "exclusions", "export", "false_positives", "findings", "fit",
    "individual_effects", "load", "means", "measures", "members", "methods", "min_accuracy",
    "multiverse", "onsets", "overview", "paths", "population_profile", "power", "prepare",
    "probability_curves", "profiles", "read", "recode", "replicates", "report", "save", "set_roles",
    "simulate", "simulation_study", "spans", "summary", "switching", "take_home", "time_course",
    "to_frame", "trends", "trial_values", "two_step", "usual_start", "window_attraction",
    "with_measure", "within_sd",
]  # fmt: skip

_ON_FIRST_USE = ("plot", "published", "widgets")


def __getattr__(name: str) -> ModuleType:
    """Import the subpackages that load Altair or ipywidgets only when they are used."""
    if name in _ON_FIRST_USE or name in moved.HOMES:
        return importlib.import_module(f"mtssm.{name}")
    raise AttributeError(f"module 'mtssm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_FIRST_USE])
