"""From prepared data and some terms to the three parts, their fit, and their joint test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mtssm.common import GRID, FitAttrs, Floats, Integers, Rng, StudyAttrs, Team, counted
from mtssm.design.formula import split, with_intercept
from mtssm.errors import Message, MtssmError, Remedy
from mtssm.fits import Joint, Refit, observed
from mtssm.path_model import families, inference, mixed
from mtssm.side_model.specification import SidesFrame
from mtssm.study import clock, trials
from mtssm.switching_model import parts
from mtssm.switching_model.sides import Switches, changes, from_movement, sides

DEAD_ZONE, _WIDEST_ZONE = 0.05, 0.5
LEAST_EVENTS = 10
_MOST_CUT = 0.1
_JITTER = 0.3  # changes of side a trial that the usual dead zone would remove
MOVED = Message(
    "The switching model begins when the hand sets off, so each trial's time is counted from its "
    "first step with a direction. One that has none in these steps is left out.",
    Remedy('Prepare with align="movement"', align="movement"),
    "to count it from the very sample.",
)


def on_its_clock(data: xr.Dataset) -> xr.Dataset:
    """Count data in ms from the start of each movement, if they hold nearly all trials whole."""
    trials.angles(data)
    if not (clock.in_ms(data) and StudyAttrs(data).align in ("start", "zero")):
        return data
    ms = data["ms"].values
    lacking = ms[0] or np.mean(clock.durations(data) > ms[-1]) > _MOST_CUT
    return data if lacking else from_movement(data)


class Specification(SidesFrame):
    """A switching model with its labels. The arguments are those of `mtssm.switching`."""

    kind = "switching"

    def __init__(self, data: xr.Dataset, terms: str, dead_zone: float = 0, **options: Any) -> None:
        outcome, terms = split(terms)
        if outcome:
            raise MtssmError(f"The switching model has its own outcomes. Give only {terms!r}.")
        if not (isinstance(dead_zone, Real) and 0 <= dead_zone <= _WIDEST_ZONE):
            raise MtssmError(
                f"dead_zone is a share of the way from the midline to a response, from 0 to "
                f"{_WIDEST_ZONE}; got {dead_zone!r}."
            )
        super().__init__(data, with_intercept(terms), options["stimuli"], least_steps=3)
        self.options: dict[str, Any] = options
        self.dead_zone: float = float(dead_zone)
        self.switches: Switches = Switches(data, self.cells, self.dead_zone)

    @classmethod
    def of(cls, fit: xr.DataTree, **options: Any) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        kept = FitAttrs(fit)
        options = {"stimuli": kept.stimuli, "intervals": kept.intervals} | options
        return cls(observed(fit), kept.formula, dead_zone=kept.dead_zone, **options)

    def part(self, name: str) -> parts.Specification:
        """Set up one part, or say why it cannot be fitted."""
        part, cells = parts.PARTS[name], self.cells
        exposure = None if part.leaves is None else self.switches.away_from(part.leaves)
        counts = self.switches.first if exposure is None else exposure.events.sum(1)
        if counts.sum() < LEAST_EVENTS:
            had = f"The trials have {counted(int(counts.sum()), part.event)} in all"
            raise MtssmError(f"{had}, and at least {LEAST_EVENTS} are needed.")
        if exposure is None and (right := int((1 - counts).sum())) < LEAST_EVENTS:
            raise MtssmError(f"Only {counted(right, 'trial')} set off towards the target.")
        outcome, values = part.event.replace(" ", "_") + "s", np.full(cells.shape, np.nan)
        while outcome in self.data.variables:
            outcome += "_"
        values[cells] = counts
        # One step of the angles is enough to tell which trials were analysed, and why not others.
        marker = (*GRID, "step"), np.where(cells, 0.0, np.nan)[..., None]
        slim = self.data.drop_dims("step").assign({"angle": marker, outcome: (GRID, values)})
        options: dict = self.options | {"family": "binomial" if exposure is None else "poisson"}
        options |= {"part": name, "exposure": exposure, "unit": self.switches.unit}
        return parts.Specification(slim, f"{outcome} ~ {self.design.formula}", **options)

    @property
    def refit(self) -> Refit:
        """The three parts, to be fitted again."""
        models = [self.part(name).model for name in parts.PARTS]
        return Refitted(models, self.subject, self.stimulus)

    def caveats(self) -> Iterator[tuple[str, str]]:
        """Add starts that are not seen, and jitter at the midline."""
        yield from super().caveats()
        late = np.isnan(self.switches.side[:, 0]) | (clock.clock_of(self.data).values[0] > 0)
        if late.any():
            unseen = f"The start of the movement is not in the data of {late.sum():,} trial(s)."
            yield f"{unseen} For them, setting off means the side at their first step.", ""
        if self.dead_zone >= DEAD_ZONE or "x" not in self.data:
            return
        every, clear = self.switches.side, sides(self.data, self.cells, DEAD_ZONE)
        if (jitter := (total := changes(every).mean()) - changes(clear).mean()) > _JITTER:
            yield (
                f"The cursor hovers at the midline: of {total:.2f} changes of side a trial, "
                f"{jitter:.2f} stay within {DEAD_ZONE:.0%} of the way to a response. Such jitter "
                "counts as straying and returning, and can hide or mimic an effect.",
                Message(
                    Remedy(f"Fit again with dead_zone={DEAD_ZONE},", dead_zone=DEAD_ZONE),
                    "and see whether the results hold.",
                ),
            )


def joint(laws: Sequence[inference.FixedEffects], rows: Floats) -> Joint:
    """Test that some sums of the coefficients are 0 in every part.

    Each part's own p, with its corrections for few subjects and stimuli, becomes a chi-square, and
    these are added. The parts share no event, but a subject whose effect is large in one may have
    a large one in another. The shifts measure that correlation, and the sum is corrected for it by
    its first two moments (Brown, 1975).
    """
    count, total = len(rows), len(rows) * len(laws)
    squares = scipy.special.chdtri(count, [max(law.p(rows), 1e-300) for law in laws]).sum()
    bases = [scipy.linalg.orth(law.sandwich.shifts @ rows.T) for law in laws if law.sandwich]
    spread = 1 + 2 * sum(np.square(a.T @ b).sum() for a, b in combinations(bases, 2)) / total
    p = scipy.special.chdtrc(total / spread, squares / spread)
    return Joint(float(scipy.special.chdtri(total, max(p, 1e-300))) / total, total, np.inf)


@dataclass(frozen=True)
class Refitted(Refit):
    """The parts in plain arrays."""

    models: list[families.GeneralisedModel]
    subject: Integers
    stimulus: Integers | None
    tests = pd.Index(["joint", *parts.PARTS], name="test")

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""
        models = [model.select(trials, subject, stimulus) for model in self.models]
        return replace(self, models=models, subject=models[0].subject, stimulus=models[0].stimulus)

    def variance_parts(self, rows: Floats, team: Team) -> NoReturn:
        """Refuse: what is at risk would change with the planned effect."""
        raise MtssmError("power cannot plan a switching model. Give it the data and a formula.")

    def finds_labels(self, labels: Floats, over_time: bool, team: Team, rng: Rng) -> list[bool]:
        """Tell whether the joint test finds the labels, and each part's. A refusal finds none."""
        rows, laws, found = np.eye(labels.shape[1] + 1)[1:], [], []
        for model in self.models:
            try:
                laws.append(model.with_labels(labels).law)
                found.append(laws[-1].p(rows) < 0.05)
            except mixed.NoResidualError:
                found.append(False)
        return [bool(laws) and joint(laws, rows).p < 0.05, *found]
