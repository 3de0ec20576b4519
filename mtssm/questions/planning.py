"""The power of a planned study, from resampling the subjects and the stimuli of a pilot."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats, Integers, by_cluster, constant_within
from mtssm.design.asking import differences
from mtssm.errors import MtssmError, check_count, warn
from mtssm.fits.sample import FEW_CLUSTERS, Refit
from mtssm.models import specify
from mtssm.runs import repeat, share_with_interval
from mtssm.team import Progress, Team

_TRIES = 100


def power(
    data: xr.Dataset | pd.DataFrame | xr.DataTree,
    formula: str | None = None,
    factor: str | None = None,
    *,
    subjects: int | Sequence[int] | None = None,
    stimuli: int | Sequence[int] | str | None = None,
    shuffle: bool = False,
    runs: int = 200,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> pd.DataFrame:
    """Estimate how often a study of a given size would find each contrast of a factor.

    Each run draws real subjects and real stimuli from the pilot, with replacement and with the
    conditions in the pilot's proportions, and fits their real trials as `mtssm.fit` would. The
    pilot's effect is taken as the true one, so a lucky pilot gives too hopeful an answer.

    Parameters
    ----------
    data : Dataset, DataFrame or DataTree
        The pilot, as for `mtssm.fit`; or a fit of it.
    formula : str, optional
        As for `mtssm.fit`, of either model; by default the fit's.
    factor : str, optional
        The factor whose contrasts are tested; by default the formula's first.
    subjects, stimuli : int or list of int, optional
        The sizes to try, in all combinations; by default the pilot's. Stimuli are counted over
        all conditions. ``stimuli="fixed"`` keeps the pilot's own, for stimuli that are no sample.
    shuffle : bool
        Shuffle the factor's labels in each run, which turns the power into the rate of false
        positives.
    runs, seed, executor, progress
        As for `mtssm.false_positives`.

    Returns
    -------
    DataFrame
        One row for each `subjects`, `stimuli` and `contrast`: the `power`, and its Monte Carlo 95%
        interval `lower` to `upper`. If no stimuli are resampled, `stimuli` is 0.
    """
    fixed = isinstance(stimuli, str) and stimuli == "fixed"
    spec, stimuli = specify(data, formula, fixed), None if fixed else stimuli
    model, design = spec.refit, spec.design
    factor = factor or next(iter(design.factors), None)
    if factor is None:
        raise MtssmError(
            f"The formula {design.formula!r} has no factor whose levels could be compared."
        )
    if not isinstance(factor, str):
        raise MtssmError(
            f"power takes one factor at a time, such as {factor[0]!r}; got {factor!r}."
        )
    question = differences(design, [factor])
    if model.stimulus is None and stimuli is not None:
        raise MtssmError(
            "The pilot names no stimuli to resample. Use mtssm.read(..., stimulus=...)."
        )
    if model.stimulus is None and not spec.fixed_stimuli:
        warn("There is no stimulus column, so this power holds only for the pilot's own stimuli.")
    if len(spec.subjects) < FEW_CLUSTERS:
        warn(f"The pilot has only {len(spec.subjects)} subject(s), so this power is a rough guide.")
    frames = (design.relabelled(factor, level) for level in design.levels(factor))
    pilot = _Study(
        model,
        design.column(factor).cat.codes.to_numpy(np.int64),
        question.rows(design),
        np.array([spec.columns(frame) for frame in frames]) if shuffle else None,
    )
    sizes = list(
        itertools.product(
            _sizes("subjects", subjects, model.subject, pilot.level),
            [0]
            if model.stimulus is None
            else _sizes("stimuli", stimuli, model.stimulus, pilot.level),
        )
    )
    jobs = [replace(pilot, subjects=people, stimuli=items) for people, items in sizes]
    table = [
        (*size, name, *shares)
        for size, found in zip(sizes, repeat(jobs, runs, seed, executor, progress), strict=True)
        for name, shares in zip(
            question.labels, share_with_interval(np.array(found)).T, strict=True
        )
    ]
    return pd.DataFrame(
        table, columns=["subjects", "stimuli", "contrast", "power", "lower", "upper"]
    )


def _sizes(
    name: str, given: int | Sequence[int] | str | None, unit: Integers, level: Integers
) -> list[int]:
    if given is None:
        return [int(unit.max()) + 1]
    sizes = np.ravel(given).tolist() or [given]
    for size in sizes:
        check_count(name, size, 2 * (level.max() + 1 if constant_within(level, unit) else 1))
    return sizes


@dataclass(frozen=True)
class _Study:
    model: Refit
    level: Integers  # (trials,)
    contrasts: Floats  # (contrasts, terms)
    relabelled: Floats | None  # (levels, trials, columns), to shuffle the labels
    subjects: int = 0
    stimuli: int = 0

    def __call__(self, team: Team, rng: np.random.Generator) -> np.ndarray:
        """Tell which contrasts one resampled study finds."""
        return self._resample(rng).finds(self.contrasts, team, rng)

    def _resample(self, rng: np.random.Generator) -> Refit:
        pilot = self.model
        trials = pd.DataFrame({"row": range(len(self.level)), "who": pilot.subject})
        for _ in range(_TRIES):  # Where subjects see different stimuli, a draw may hold no trial.
            drawn = self._draw("who", pilot.subject, self.subjects, rng).merge(trials)
            if pilot.stimulus is not None:
                drawn["what"] = pilot.stimulus[drawn["row"]]
                drawn = drawn.merge(self._draw("what", pilot.stimulus, self.stimuli, rng))
            if len(drawn):
                break
        else:
            raise MtssmError("The pilot's subjects share too few stimuli. Ask for a larger study.")
        drawn = drawn.sort_values("new_who", kind="stable")
        rows, stimulus = drawn["row"].to_numpy(), drawn.get("new_what")
        model = pilot.select(rows, drawn["new_who"].to_numpy(), stimulus)
        if self.relabelled is None:
            return model
        level = self.level[rows]
        units = (model.stimulus, model.subject, np.arange(len(rows)))
        unit = next(unit for unit in units if unit is not None and constant_within(level, unit))
        shuffled = rng.permutation(by_cluster(level, unit))[unit]
        return model.with_columns(self.relabelled[shuffled, rows])

    def _draw(self, name: str, unit: Integers, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw subjects or stimuli, within conditions if each belongs to one."""
        stratum = by_cluster(self.level, unit) * constant_within(self.level, unit)
        pools = [np.flatnonzero(stratum == k) for k in range(stratum.max() + 1)]
        counts = np.full(len(pools), min(2, size // len(pools)))
        for _ in range(size - counts.sum()):
            counts[np.argmin((counts + 0.5) / [len(pool) for pool in pools])] += 1
        picks = np.concatenate([rng.choice(*pair) for pair in zip(pools, counts, strict=True)])
        return pd.DataFrame({name: picks, f"new_{name}": range(size)})
