"""From prepared data and the arguments of `fit` to a `Model`, and back from a fit."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats, Integers, constant_within
from mtssm.design.matrix import Design
from mtssm.errors import MtssmError, check_choice, unknown
from mtssm.fits.layout import check_fit, group, observed
from mtssm.side_model import courses
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.model import DEFAULT_PRIOR_SD, RANGES, Model, step_information
from mtssm.study import trials

Priors = Mapping[str, tuple[float, float]] | tuple[float, float] | None

_LARGEST_PRIOR_LOGIT = 100.0


class Specification:
    """A model with its labels. The arguments are those of `mtssm.fit`."""

    def __init__(
        self,
        data: xr.Dataset,
        formula: str,
        *,
        priors: Priors = None,
        filter: str = "gaussian",
        time_varying: str | Sequence[str] | None = None,
        population: bool = False,
        sigma: float | str = 1.0,
        slopes: str | None = None,
    ) -> None:
        check_choice("filter", filter, ("gaussian", "exact"))
        low, high = RANGES["sigma"]
        if sigma != "estimate" and not (isinstance(sigma, Real) and low <= float(sigma) <= high):
            raise MtssmError(f'sigma must be "estimate" or from {low} to {high}; got {sigma!r}.')
        self.data, self.cells = data, trials.present(data)
        if not self.cells.any():
            raise MtssmError("No trial is left to fit. mtssm.exclusions(data) gives the reasons.")
        if data.sizes["step"] < 2:
            raise MtssmError(f"The data need at least 2 steps; got {data.sizes['step']}.")
        self.design = Design(data, formula, self.cells)
        self.subjects = data["subject"].to_numpy()[self.cells.any(1)]
        names = [time_varying] if isinstance(time_varying, str) else time_varying or ()
        self.time_varying = list(dict.fromkeys(names))
        for name in self.time_varying:
            if name not in self.design.frame:
                raise unknown("variable in the formula called", name, self.design.frame)
        self.slope_levels = self.design.levels(slopes) if slopes else []
        self.filter, self.population, self.sigma, self.slopes = filter, population, sigma, slopes
        self.coef_mean, self.coef_sd = _priors(priors, self.design.terms)
        if (largest := np.abs(self.design.matrix @ self.coef_mean).max()) > _LARGEST_PRIOR_LOGIT:
            raise MtssmError(
                f"The priors' means give some trials a shift of {largest:.3g}. Give them on the "
                "log-odds scale, where effects are rarely above 5."
            )

    @classmethod
    def of(cls, fit: xr.DataTree) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        check_fit(fit)
        constants = group(fit, "constant_data")
        pairs = zip(constants["prior_mean"].values, constants["prior_sd"].values, strict=True)
        return cls(
            observed(fit),
            fit.attrs["formula"],
            priors=dict(zip(constants["term"].values.tolist(), pairs, strict=True)),
            **{name: fit.attrs[name] for name in ("filter", "time_varying", "sigma", "slopes")},
            population=bool(fit.attrs["population"]),
        )

    @property
    def attrs(self) -> dict[str, Any]:
        """What a fit records so that `of` can rebuild this."""
        return {
            "formula": self.design.formula,
            "filter": self.filter,
            "time_varying": self.time_varying,
            "population": int(bool(self.population)),
            "sigma": self.sigma if self.sigma == "estimate" else float(self.sigma),
            "slopes": self.slopes or "",
        }

    def column(self, name: str) -> pd.Series:
        """Return any trial variable for the model's trials, as the formula sees it if it does."""
        if name in self.design.frame:
            return self.design.frame[name]
        return trials.table(self.data, [name], self.cells)[name]

    @cached_property
    def stimuli(self) -> pd.Series | None:
        """Each trial's stimulus, if the data say."""
        if "stimulus" not in trials.variables(self.data):
            return None
        column = trials.as_factor(self.column("stimulus"))
        return column if column.notna().any() else None

    @cached_property
    def between(self) -> list[str]:
        """The formula's variables that are constant within subjects."""
        frame, subject = self.design.frame, self.model.subject
        return [name for name in frame if constant_within(pd.factorize(frame[name])[0], subject)]

    @cached_property
    def model(self) -> Model:
        """The model in plain arrays."""
        angle, frame = trials.angles(self.data), self.design.frame
        side = (angle > np.pi / 2).view(np.int8)[self.cells]
        side[np.isnan(angle)[self.cells]] = MISSING
        extras: dict[str, Any] = {}
        if self.time_varying:
            extras["course_columns"] = courses.course_columns(frame, self.time_varying, frame)
            extras["course_basis"] = courses.effect_basis(step_information(side))
        if self.population:
            extras["population_basis"] = courses.population_basis(side.shape[1])
        if self.slopes:
            extras["slope_level"] = frame[self.slopes].cat.codes.to_numpy(np.int64)
            extras["slope_levels"] = len(self.slope_levels)
        return Model(
            side=side,
            subject=np.nonzero(self.cells[self.cells.any(1)])[0],
            stimulus=None if self.stimuli is None else _cluster_codes(self.stimuli),
            matrix=self.design.matrix,
            coef_mean=self.coef_mean,
            coef_sd=self.coef_sd,
            filter=self.filter,
            sigma=None if self.sigma == "estimate" else float(self.sigma),
            **extras,
        )


def _cluster_codes(labels: pd.Series) -> Integers:
    """Give each label a code; a trial without one is a cluster of its own."""
    codes = labels.cat.codes.to_numpy(np.int64, copy=True)
    codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
    return codes


def _priors(priors: Priors, terms: list[str]) -> tuple[Floats, Floats]:
    """Return the prior mean and sd of each term."""
    table = dict.fromkeys(terms, (0.0, DEFAULT_PRIOR_SD))
    given = (
        priors if isinstance(priors, Mapping) else dict.fromkeys(terms if priors else (), priors)
    )
    for term, prior in given.items():
        if term not in table:
            raise unknown("term", term, terms)
        try:
            mean, sd = map(float, prior)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            mean = sd = np.nan
        if not (np.isfinite(mean) and 1e-6 <= sd <= 1e6):
            raise MtssmError(
                f"The prior of {term!r} must be (mean, sd), with sd from 1e-6 to 1e6; "
                f"got {prior!r}."
            )
        table[term] = (mean, sd)
    means, sds = np.array(list(table.values())).T
    return means.copy(), sds.copy()
