"""The side model as studies of power and of false positives fit it."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from mtssm.common.arrays import Floats, Integers, number_rows
from mtssm.common.parallel import Team
from mtssm.fits.draws import interval, simultaneous_band
from mtssm.fits.fitted import Joint
from mtssm.fits.sample import KNOWN_DF, Refit, VarianceParts, split_variance
from mtssm.side_model.courses import effect_basis
from mtssm.side_model.estimate import climb, estimate
from mtssm.side_model.influence import shifts
from mtssm.side_model.model import DEFAULT_PRIOR_SD, Model, step_information
from mtssm.side_model.robust import spreads

_LABEL_DRAWS = 1000


def joint(draws: Floats, df: float) -> Joint:
    """Test that the columns of some draws are all 0. A df of 0 stands for normal draws.

    The covariance is the draws' own, heavy tails included. The jackknife's alone is too small
    where each of several levels has only a few stimuli.
    """
    mean, covariance = draws.mean(0), np.atleast_2d(np.cov(draws.T))
    wald = float(mean @ np.linalg.lstsq(covariance, mean)[0])
    return Joint.hotelling(wald, len(mean), df or np.inf)


class Refitted(Refit):
    """A `Model` with the means to fit it and judge the result."""

    tests = pd.Index(["robust", "model"], name="intervals")

    def __init__(self, model: Model) -> None:
        self.model, self.subject, self.stimulus = model, model.subject, model.stimulus

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""
        return type(self)(self.model.select(trials, subject, stimulus))

    def variance_parts(self, rows: Floats, team: Team) -> VarianceParts:
        """Split each row's variance by jackknives over subjects, stimuli and their pairs."""
        model = self.model
        mode = climb(model, model.target(team))
        clustered, df = np.zeros((2, len(rows))), np.full((2, len(rows)), KNOWN_DF)
        for kind, spread in spreads(model, mode).items():
            k = int(kind != "subject")
            clustered[k], df[k] = (rows @ spread.covariance * rows).sum(1), spread.df
        stimulus = np.arange(len(self.subject)) if self.stimulus is None else self.stimulus
        pairs = number_rows(np.column_stack([self.subject, stimulus]))[0]
        trials = np.square(shifts(model, mode, pairs)[1].moves @ rows.T).sum(0)
        assumed = np.outer([0, 0, 1], np.square(rows @ mode.root).sum(1))
        measured = split_variance(clustered, df, trials)
        return VarianceParts(rows @ mode.point, measured, assumed, df, two_way=False)

    def finds_labels(
        self, labels: Floats, over_time: bool, team: Team, rng: np.random.Generator
    ) -> list[bool]:
        """Tell whether the robust draws, and the model's own, find an effect of the labels."""
        size = labels.shape[1] + 1
        model = replace(
            self.model,
            matrix=np.column_stack([np.ones(len(labels)), labels]),
            coef_mean=np.zeros(size),
            coef_sd=np.full(size, DEFAULT_PRIOR_SD),
        )
        if over_time:
            basis = effect_basis(step_information(model.side))
            model = replace(model, course_columns=labels - labels.mean(0), course_basis=basis)
        found = estimate(model, team, rng, draws=_LABEL_DRAWS)
        both = (found.draws[0], found.chains.theta[0])
        if over_time:
            first = np.eye(size - 1)[:1]
            curves = (theta[:, 1:2] + model.courses(theta, first)[:, 0] for theta in both)
            limits = [simultaneous_band(curve)[1:] for curve in curves]
        elif size > 2:
            return [joint(t[:, 1:], df).p < 0.05 for t, df in zip(both, (found.df, 0), strict=True)]
        else:
            limits = [interval(theta[:, 1], both[1][:, 1]) for theta in both]
        return [bool(np.any((lower > 0) | (upper < 0))) for lower, upper in limits]
