"""The methods paragraph. Each sentence is read off the fit, so it holds for any options."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from mtssm.fits.fitted import Fitted
from mtssm.fits.sample import Sample
from mtssm.reporting import path_methods, side_methods
from mtssm.study import trials
from mtssm.study.clock import clock_of, in_ms
from mtssm.study.rules import exclusions
from mtssm.study.selection import NOT_KEPT
from mtssm.study.sides import positive_side
from mtssm.wording import counted, series

REFERENCE = (
    "Calcagnì, A., Lombardi, L., & D'Alessandro, M. (2019). A state space approach to dynamic "
    "modeling of mouse-tracking data. arXiv:1907.08387."
)
_FEW_VALUES = 8


def methods(fit: xr.DataTree) -> str:
    """Describe the analysis in a paragraph that can be pasted into a paper.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit` or `mtssm.load`.

    Returns
    -------
    str
        The trials, their preparation, the model, its priors, its estimation and the intervals. It
        cannot know of trials that were dropped before `mtssm.prepare`.
    """
    opened: Any = Fitted.of(fit)
    model = {"side": side_methods, "path": path_methods}[opened.kind]
    parts = (
        _trials(opened.spec),
        _preparation(opened.spec),
        model.sentences(opened.fit, opened.spec),
    )
    return " ".join(sentence for part in parts for sentence in part)


def simulated(data: xr.Dataset) -> bool:
    """Tell whether the data come from `mtssm.simulate` or from the demo study."""
    return bool(trials.SIMULATED & set(trials.notes_of(data)))


def size(spec: Sample) -> str:
    """Count the trials, the subjects and the stimuli that were fitted."""
    kind = "simulated trial" if simulated(spec.data) else "trial"
    text = f"{counted(int(spec.cells.sum()), kind)} of {counted(len(spec.subjects), 'subject')}"
    if spec.stimuli is None:
        return text
    return f"{text} and {counted(spec.stimuli.nunique(), 'stimulus', 'stimuli')}"


def left_out(spec: Sample) -> pd.DataFrame:
    """Count the excluded `trials` and whole `subjects` by reason."""
    counts = pd.DataFrame({"trials": [], "subjects": []}, dtype=int)
    if "exclusion" in spec.data:
        counts = exclusions(spec.data, "reason")
    if lacking := int((trials.present(spec.data) & ~spec.cells).sum()):
        counts.loc["no value of the outcome"] = lacking, 0
    return counts.rename({NOT_KEPT: _criterion(spec)}) if NOT_KEPT in counts.index else counts


def removed(row: pd.Series) -> str:
    """Say how many trials and whole subjects a reason removed."""
    whole = f", including {counted(row['subjects'], 'whole subject')}" if row["subjects"] else ""
    return counted(row["trials"], "trial") + whole


def _criterion(spec: Sample) -> str:
    """Name the values, such as correct = 0, that mark exactly the trials that `keep` left out."""
    dropped = (spec.data["exclusion"] == NOT_KEPT).transpose("subject", "trial").to_numpy()
    either = dropped | spec.cells
    names = sorted(trials.variables(spec.data), key=lambda name: "correct" not in name.lower())
    for name, column in trials.table(spec.data, names, either).items():
        out, kept = column[dropped[either]], column[~dropped[either]]
        few = column.nunique() <= _FEW_VALUES or (name == "subject" and out.nunique() <= 3)
        if few and out.notna().all() and not out.isin(kept).any():
            return f"{name} = {series(map(trials.label, out.unique().tolist()), 'or')}"
    return "the analyst's criteria"


def _trials(spec: Sample) -> Iterator[str]:
    counts = left_out(spec)
    yield f"We analysed {size(spec)}."
    if len(counts):
        total = int(counts["trials"].sum())
        share = total / (total + spec.cells.sum())
        reasons = "; ".join(f"{reason}: {removed(row)}" for reason, row in counts.iterrows())
        if len(counts) == 1 and not counts["subjects"].any():
            reasons = counts.index[0]
        yield f"We excluded {counted(total, 'other trial')}, or {share:.1%} ({reasons})."


def _preparation(spec: Sample) -> Iterator[str]:
    data = spec.data
    if trials.ROW in data:
        if data.attrs.get("measured"):
            yield (
                "Measures were computed as in the R package mousetrap (Kieslich & Henninger, 2017)."
            )
        return
    used = data.sizes["step"]
    steps = int(data.attrs.get("steps", used))
    if "rest" not in data.attrs:
        origin = ", drawn from the model itself" if simulated(data) else ""
        yield f"Each trial consisted of movement angles at {used} time steps{origin}."
        return
    level = any("level with the start" in note for note in trials.notes_of(data))
    towards = data.attrs.get("towards")
    if towards is None:
        yield (
            "Each trajectory was moved to start at (0, 0), and mirrored and scaled to end at (1, 1)"
            f"{', or near (1, 0) where the response was level with the start' * level}, so that "
            "the chosen response was the target and its mirror image the distractor."
        )
    else:
        yield (
            "Each trajectory was moved to start at (0, 0) and scaled to end at (1, 1) or (-1, 1), "
            f"with positive x towards {positive_side(data)}."
        )
    if in_ms(data):
        clock = clock_of(data)
        yield (
            f"Positions were interpolated linearly every {data.attrs['every']:g} ms, from "
            f"{clock.at(clock.values[0])} to {clock.at(clock.values[-1])} counted {clock.origin}. "
            "Outside its own duration, a trial held its position."
        )
        return
    if data.attrs["rest"] == "trim":
        yield (
            "Time was counted from the first sample further from the start than 5% of the "
            f"start-end distance, and the movement was interpolated linearly to {steps} equal "
            "time steps."
        )
    else:
        yield (
            f"The whole trial was interpolated linearly to {steps} equal time steps; steps before "
            "the cursor left the start took the direction of its first movement."
        )
    if used != steps:
        yield f"Of these steps, {used} were analysed."
