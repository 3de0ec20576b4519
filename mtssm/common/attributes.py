"""The `attrs` of studies and of fits: each key with its type, its meaning and its default.

They are plain entries of `attrs`, so that xarray carries them along and saved files hold them. Code
reads them through these classes, and so mypy checks each name. A default is what it means that the
key is missing, as it is in files of earlier releases. The `attrs` of a question's result belong to
that question, and its docstring lists them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np


def listed_attr(holder: Any, name: str) -> list[str]:
    """Return an attribute that is a list. Plain netCDF gives a list of one back as its item."""
    value = holder.attrs.get(name, [])
    return list(value) if isinstance(value, list) else np.atleast_1d(value).tolist()


class _Attrs:
    def __init__(self, holder: Any) -> None:
        vars(self).update(holder.attrs)
        lists = (name for name, default in vars(type(self)).items() if default == ())
        vars(self).update({name: listed_attr(holder, name) for name in lists})


class StudyAttrs(_Attrs):
    """What raw data, prepared data and a table of measures say of themselves."""

    time_unit: str = "ms"  # or "s", or "step" if the files had no clock
    notes: Sequence[str] = ()
    files: Sequence[str] = ()
    columns: str = "{}"  # JSON: the files' column for each role
    log: str = ""  # JSON: see `reading.history`
    measured: int = 0  # whether mtssm computed the classic measures among the variables
    trial_ids: int = 1  # 0 if a table had no trial numbers, so that its rows were numbered
    label_angles: Any = None  # of simulated data: the mean angles of the two sides
    # The others are arguments of `prepare`.
    steps: int | None = None
    rest: str | None = None
    towards: str = "choice"
    every: float | None = None
    align: str | None = None
    rules: Sequence[str] = ()


class FitAttrs(_Attrs):
    """How a fit was made. With its data, that is enough to open it again."""

    formula: str
    seed: int
    mtssm_version: str = ""
    model: str = "side"
    warnings: Sequence[str] = ()
    stimuli: str = "sample"
    intervals: str = "model"
    clusters: Sequence[str] = ()  # the units of the robust intervals
    factors: list[str] | None = None
    # The path model's
    family: str = "gaussian"
    outcome: str
    lme4: str
    weak_priors: int = 0
    # The side model's
    filter: str
    sampler: str = ""
    sigma: float | str
    slopes: str = ""
    time_varying: Sequence[str] = ()
    population: int = 0
    df: float
    course_scale: str = ""  # "formula" if the courses' covariates are on the formula's scale
    slope_scale: str = ""  # "centred", or else the first level's slope was held at 1
    prior_after_widening: int | None = None
    # The switching model's, and its parts'
    dead_zone: float = 0.0
    part: str = ""
    rate_per: str
    unfitted: str = ""  # why a part could not be fitted; it then has nothing else
