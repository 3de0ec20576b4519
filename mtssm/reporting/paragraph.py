"""The methods paragraph. Each sentence is read off the fit and the log of its data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, StudyAttrs, catalogue, counted, remembered
from mtssm.fits import Fitted, ModelFrame
from mtssm.reading import history
from mtssm.reporting.counts import by_reason, count_aside, joined, knows_exclusions
from mtssm.study import clock_of, in_ms, layout, trials
from mtssm.study.measures import UNITS, is_measure, is_scaled

WORDS = catalogue("reporting/words")
REFERENCE, PROMPTS, PROMPTS_SOURCE = WORDS["reference"], WORDS["prompts"], WORDS["prompts_source"]
_MENDED = {
    trials.Flag.stale_start: "first samples left over from the previous response were skipped",
    trials.Flag.cut: "tracking went on past the response, and the path was cut at the response",
}


def methods(fit: xr.DataTree, *, prompts: bool = False) -> str:
    """Describe the analysis in a paragraph that can be pasted into a paper.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit` or `mtssm.load`.
    prompts : bool
        Begin, as the report does, with brackets for what only the author knows of the procedure.

    Returns
    -------
    str
        The trials, their preparation, the model, its priors, its estimation and the intervals. It
        cannot know of trials that were dropped before `mtssm.prepare`.

    See Also
    --------
    findings : The results in sentences.
    report : Both, with tables and figures, in one file.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ type")
    >>> print(mtssm.methods(fit))
    We analysed ... simulated trials of ...
    """
    opened = Fitted.of(fit)
    parts = [PROMPTS] * prompts, _trials(opened.spec), _preparation(opened.spec), opened.methods()
    return " ".join(sentence for part in parts for sentence in part)


def simulated(data: xr.Dataset) -> bool:
    """Tell whether the data come from `mtssm.simulate` or from the demo study."""
    return bool(history.latest(data, "simulate"))


def size(spec: ModelFrame) -> str:
    """Count the trials, the subjects and the stimuli that were fitted."""
    return size_of(spec.data, spec.cells)


def size_of(data: xr.Dataset, cells: np.ndarray) -> str:
    """Count some trials, with their subjects and stimuli."""
    kind = "simulated trial" if simulated(data) else "trial"
    text = f"{counted(int(cells.sum()), kind)} of {counted(int(cells.any(1).sum()), 'subject')}"
    known = "stimulus" in trials.variables(data)
    stimuli = trials.table(data, ["stimulus"], cells)["stimulus"].nunique() if known else 0
    return text + f" and {counted(stimuli, 'stimulus', 'stimuli')}" * bool(stimuli)


def left_out(spec: ModelFrame) -> pd.DataFrame:
    """Count the excluded `trials` and whole `subjects` by reason, apart from those set `aside`."""
    counts = remembered(lambda: by_reason(spec.data, [*spec.design.factors]), spec, "lost").copy()
    if (lacking := trials.analysed_mask(spec.data) & ~spec.cells).any():
        whole = lacking.any(1) & ~spec.cells.any(1)
        counts.loc["no value of the outcome"] = int(lacking.sum()), int(whole.sum())
    return counts


def aside(spec: ModelFrame) -> str:
    """Say how many trials do not count as excluded, if any."""
    if not (skipped := count_aside(spec.data, list(spec.design.factors))):
        return ""
    return f"Practice trials and rows outside the design, {skipped:,} in all, were not counted."


def removed(row: pd.Series) -> str:
    """Say how many trials and whole subjects a reason removed."""
    whole = f", including {counted(row['subjects'], 'whole subject')}" if row["subjects"] else ""
    return counted(row["trials"], "trial") + whole


def _trials(spec: ModelFrame) -> Iterator[str]:
    counts = left_out(spec)
    yield f"We analysed {size(spec)}."
    if len(counts):
        total = int(counts["trials"].sum())
        share = total / (total + spec.cells.sum())
        reasons = "; ".join(f"{reason}: {removed(row)}" for reason, row in counts.iterrows())
        if len(counts) == 1 and not counts["subjects"].any():
            reasons = counts.index[0]
        yield f"We excluded {counted(total, 'other trial')}, or {share:.1%} ({reasons})."
    yield from filter(None, [aside(spec)])
    if not knows_exclusions(spec.data):
        yield "[The trials that were excluded before this table was made, and why.]"
    if joined(spec.data):
        yield "[These data were joined from parts. Add any trials that were removed after that.]"


def _preparation(spec: ModelFrame) -> Iterator[str]:
    """Describe what was done to the paths, as far as the outcome comes from them."""
    data = spec.data
    measures = [name for name in UNITS if name in data and is_measure(data, name)]
    if not spec.over_steps and not measures:
        return
    if interval := (screened := history.latest(data, "screen")).get("interval"):
        low, high = screened.get("intervals", (1, 1))
        varied = f"; {1000 / high:.0f} to {1000 / low:.0f} Hz in 80% of trials"
        rate = f"{1000 / interval:.0f} Hz" + varied * (high > 1.15 * low)
        yield f"The cursor was sampled about every {interval:.3g} ms ({rate})."
    for flag, done in _MENDED.items():
        mended, total = trials.count_flagged(data, flag, spec.cells)
        if mended:
            which = "analysed" if trials.FLAGS in data else "recorded and kept"
            yield f"In {mended:,} of the {total:,} trials that were {which}, {done}."
    if spec.over_steps:
        yield from _paths(spec)
    else:
        yield "Measures were computed as in the R package mousetrap (Kieslich & Henninger, 2017)."
        if is_scaled(data):
            yield "Lengths were divided by each trial's distance from its start to its end."
        yield from layout.caveats(data, spec.outcome_name)


def _paths(spec: ModelFrame) -> Iterator[str]:
    data = spec.data
    used = data.sizes["step"]
    steps = int(StudyAttrs(data).steps or used)
    if StudyAttrs(data).rest is None:
        origin = ", drawn from the model itself" if simulated(data) else ""
        yield f"Each trial consisted of movement angles at {used} time steps{origin}."
        return
    level = trials.count_flagged(data, trials.Flag.level, spec.cells)[0] > 0
    moved = "Each trajectory was moved to start at (0, 0)"
    if not trials.scaled(data):
        towards = f"with positive x towards {layout.positive_side(data)}"
        yield f"{moved} and left in the recording's unit, {towards}."
    elif StudyAttrs(data).towards == "choice":
        near = ", or near (1, 0) where the response was level with the start" * level
        sides = "the chosen response was the target and its mirror image the distractor"
        yield f"{moved}, and mirrored and scaled to end at (1, 1){near}, so that {sides}."
    else:
        near = "or near y = 0 where the response was level with the start, " * level
        towards = f"with positive x towards {layout.positive_side(data)}"
        yield f"{moved} and scaled to end at (1, 1) or (-1, 1), {near}{towards}."
    if in_ms(data):
        clock = clock_of(data)
        yield (
            f"Positions were interpolated linearly every {StudyAttrs(data).every:g} ms, from "
            f"{clock.at(clock.values[0])} to {clock.at(clock.values[-1])} counted {clock.origin}. "
            "Outside its own duration, a trial held its position."
        )
        return
    if StudyAttrs(data).rest == "trim":
        yield NOTES["method_movement"].format(steps)
    else:
        yield NOTES["method_whole_trial"].format(steps)
    if used != steps:
        yield f"Of these steps, {used} were analysed."
