"""What the left side of a formula can name: a course over the steps, or one number a trial."""

import re
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, Floats, Mask, StudyAttrs
from mtssm.errors import Message, MtssmError, Remedy, listing, unknown
from mtssm.study import clock, layout, plausibility, screening, trials
from mtssm.study.measures import UNITS, about_names, is_measure, unit_of

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt", "abs")


class Scale(NamedTuple):
    """What some numbers measure, in words for sentences and axes."""

    quantity: str  # "the deviation was larger"
    axis: str
    unit: str = ""  # follows a number
    meaning: str = ""  # a sentence
    words: tuple[str, str] = ("larger", "smaller")
    share: bool = False  # whether the values lie from 0 to 1
    odds: bool = False  # whether a difference is the log of an odds ratio
    ratio: str = ""  # what tables call the exponential of a difference, if they give it


SIDE = Scale(
    "the share of trials on the distractor's side",
    "Probability of the distractor's side",
    share=True,
)
_UNSCALED = "Lengths are from the start, in the recording's unit, which is usually a pixel."
_BINARY = "The outcome is 0 or 1, so a mean is a share and an effect a difference in shares."
_USE_X = Remedy('Use the horizontal position, as in "x ~ condition",', formula=...)
_PATHS = {name: Scale(**words) for name, words in trials.WORDS["courses"].items()}
COURSES = tuple(_PATHS)


class Outcome(NamedTuple):
    """The values of an outcome in the trials that have it."""

    name: str
    values: Floats  # (trials, steps), or (trials, 1) for one number a trial
    cells: Mask
    over_steps: bool
    scale: Scale
    cautions: list[str]
    standardised: bool = False  # within each subject
    left_out: tuple[tuple[str, Mask], ...] = ()  # the analysed trials that lack it, by reason

    def without(self, rows: Mask, reason: str) -> "Outcome":
        """Leave out some of the trials."""
        lost = self.cells.copy()
        lost[self.cells] = rows
        left_out = (*self.left_out, (reason, lost))
        return self._replace(values=self.values[~rows], cells=self.cells & ~lost, left_out=left_out)


def courses(data: xr.Dataset) -> list[str]:
    """List the outcomes that some data have at every step."""
    stored = [str(name) for name in data.data_vars if set(data[name].dims) == {*GRID, "step"}]
    derived = [name for name in _PATHS if name != "deviation" or trials.scaled(data)]
    return list(dict.fromkeys([*derived, *stored])) if {"x", "y"} <= set(stored) else stored


def outcome(data: xr.Dataset, text: str, sized: bool = True) -> Outcome:
    """Compute an outcome such as "deviation", "log(RT)" or "within_z(MAD)".

    Unless it is `sized`, the subjects' screens will cancel out, and need no warning.
    """
    by_trial, cells = trials.variables(data), trials.analysed_mask(data)
    call = None if text in by_trial else re.fullmatch(r"(?:np\.)?(\w+)\s*\((.+)\)", text)
    transform, name = (call[1], call[2].strip()) if call else ("", text)
    if transform == "within_z":
        return _within_z(data, outcome(data, name, sized=False))
    if re.fullmatch("`.+`", name):
        name = name[1:-1].replace("``", "`")
    if transform and transform not in TRANSFORMS:
        raise unknown("transform of an outcome called", transform, [*TRANSFORMS, "within_z"])
    trials.explain_stray(data, name)
    cautions = list(about_names(data, [name]))
    if name not in by_trial and name not in courses(data):
        _refuse(data, name, text)
    plain = _by_trial(data, name, cells) if name in by_trial else _over_steps(data, name, cells)
    plain.cautions.extend([*cautions, *plausibility.about_measures(data, [name], sized)])
    return _transformed(data, plain, transform) if transform else plain


def _refuse(data: xr.Dataset, name: str, text: str) -> NoReturn:
    """Say why some data have no outcome of this name, and what to fit in its place."""
    if name in UNITS:
        problem = f"{name!r} is a classic measure, which comes from the raw samples."
        call = f'mtssm.fit(mtssm.measures(raw, keep=...), "{text} ~ ...")'
        raise MtssmError(problem, Remedy(f"Fit the table of measures: {call}.", formula=...))
    if name == "deviation" and not trials.scaled(data):
        problem = "A deviation needs paths that are scaled to their ends, and these are not."
        remedy = Remedy("prepare them without scale=False.", scale=True)
        raise MtssmError(problem, _USE_X, "or", remedy)
    if name in _PATHS:
        problem = f"{name!r} is a course over the movement, which a table of trials does not hold."
        call = f'mtssm.fit(mtssm.prepare(raw), "{text} ~ ...")'
        raise MtssmError(problem, Remedy(f"Fit the prepared data: {call}.", formula=...))
    numeric = [n for n in trials.variables(data) if n not in GRID and data[n].dtype.kind in "biuf"]
    raise unknown("outcome", name, [*courses(data), *numeric])


def _by_trial(data: xr.Dataset, name: str, cells: Mask) -> Outcome:
    column = trials.table(data, [name], cells)[name]
    cautions: list[str] = []
    if column.dtype == "category":
        numbers = {"False": 0.0, "True": 1.0, "0": 0.0, "1": 1.0}
        if not set(column.cat.categories) <= set(numbers):
            labels = column.cat.categories
            raise MtssmError(
                f"The outcome {name!r} must hold numbers, but it has labels such as "
                f"{listing(labels, 4)}. To model the share of one label, make a 0/1 variable:",
                Remedy(f"data['chosen'] = data[{name!r}] == {labels[0]!r}.", recode=...),
            )
        column = column.astype(object).map(numbers)
    values = column.to_numpy(float)
    known, reason = np.isfinite(values), layout.why_missing(data, name)
    if not known.any():
        cause = f"The outcome {name!r} is missing in every trial."
        raise MtssmError(cause, reason, "Choose another.")
    if not known.all():
        gaps = f"{name!r} is missing or infinite in {trials.affected(data, cells, ~known)}."
        cautions.append(Message(gaps, reason, "Those trials are left out."))
    if name in courses(data):
        own = f"The outcome is your own trial variable {name!r}, and not the course that mtssm"
        remedy = Remedy(f'rename yours: data.rename({name}="my_{name}").')
        cautions.append(Message(f"{own} computes. For that,", remedy))
    unit = unit_of(data, name) if is_measure(data, name) else ""
    scale = Scale(name, f"{name} ({unit})" if unit else name, unit)
    if np.isin(values[known], (0, 1)).all():
        scale = Scale(f"the share of trials with {name} = 1", f"Share with {name} = 1", "", _BINARY)
    every = Outcome(name, values[:, None], cells, False, scale, cautions)
    return every.without(~known, f"{name} is missing or infinite")


def _course_scale(data: xr.Dataset, name: str) -> Scale:
    """Describe a course over the steps, given how the paths were scaled and mirrored."""
    scale = _PATHS.get(name, Scale(name, name))
    unscaled = not trials.scaled(data) and name in ("x", "y", "speed", "x_speed")
    meaning = _UNSCALED if unscaled else scale.meaning
    if unscaled and name in ("x", "y"):
        scale = scale._replace(unit=UNITS["MAD"], axis=f"{scale.axis} ({UNITS['MAD']})")
    if name in ("x", "x_speed"):
        meaning = f"Positive x is towards {layout.positive_side(data)}. {meaning}"
    elif name in ("deviation", "angle") and StudyAttrs(data).towards != "choice":
        if StudyAttrs(data).towards == "right":
            cause = f"With positive x to the right, no side is the distractor's, so {name} means"
            remedy = Remedy("name the correct side with towards= in mtssm.prepare.", towards=...)
            raise MtssmError(f"{cause} nothing.", _USE_X, "or", remedy)
        meaning = f"{meaning} The target is {layout.positive_side(data)}."
    return scale._replace(meaning=meaning)


def _over_steps(data: xr.Dataset, name: str, cells: Mask) -> Outcome:
    def stored(name: str) -> Floats:
        return trials.by_step(data, name, cells).astype(float, copy=False)

    scale, cautions = _course_scale(data, name), []
    if name in data:
        values = stored(name)
    elif name == "deviation":
        values, cautions = stored("y"), _about_level(data)
        values -= stored("x")
        values /= 2
    else:
        values, unit = _speed(data, cells, list(map(stored, "xy" if name == "speed" else "x")))
        unit = unit if trials.scaled(data) else f"{UNITS['MAD']} {unit}"
        scale = scale._replace(unit=unit, axis=f"{scale.axis} ({unit})")
    if (gaps := ~np.isfinite(values).all(1)).any():
        cause = f"{name!r} is missing at some steps of {trials.affected(data, cells, gaps)}."
        remedy = Remedy("choose steps that all trials have with data.sel(step=slice(a, b)).")
        raise MtssmError(cause, "Whole paths are needed: leave those trials out, or", remedy)
    return Outcome(name, values, cells, True, scale, cautions)


def _speed(data: xr.Dataset, cells: Mask, axes: list[Floats]) -> tuple[Floats, str]:
    """Differentiate one axis, or find the length of the derivative of two."""
    if data.sizes["step"] < 2:
        raise MtssmError("A speed needs at least 2 steps. Select more of them.")
    times = data["ms" if clock.in_ms(data) else "step"].values
    changes = [np.gradient(values, times, axis=1) for values in axes]
    change = changes[0] if len(changes) == 1 else np.hypot(*changes)
    if clock.in_ms(data):
        return change * 1000, "per s"
    if trials.STEP_MS not in data:
        return change * ((StudyAttrs(data).steps or data.sizes["step"]) - 1), "per movement"
    return change * 1000 / trials.grid_values(data, trials.STEP_MS)[cells, None], "per s"


def _about_level(data: xr.Dataset) -> list[str]:
    level, total = screening.level_trials(data)
    if level > total / 2:
        cause = "The responses are level with the start, so a path has no side of the direct line"
        cause += " to bend to, and deviation means nothing."
        raise MtssmError(cause, _USE_X, "or the side model.")
    warning = (
        f"In {level} of {total} prepared trials the response is level with the start, and there "
        'the deviation means little. See whether "x ~ ..." agrees, or leave those trials out.'
    )
    return [warning] if level else []


def _transformed(data: xr.Dataset, plain: Outcome, transform: str) -> Outcome:
    with np.errstate(all="ignore"):
        values = getattr(np, transform)(plain.values)
    name = f"{transform}({plain.name})"
    if (failed := ~np.isfinite(values).all(1)).any():
        problem = f"{name} cannot be computed in {trials.affected(data, plain.cells, failed)}"
        cause = f"{plain.name} falls to {plain.values[failed.argmax()].min():g}"
        raise MtssmError(f"{problem}, where {cause}. Model it as it is, or leave those out.")
    meaning = "A difference d in the log multiplies it by exp(d)." if transform == "log" else ""
    return plain._replace(name=name, values=values, scale=Scale(name, name, "", meaning))


def _within_z(data: xr.Dataset, plain: Outcome) -> Outcome:
    """Standardise within each subject, and leave out the subjects whose values do not vary."""
    name, cells, values = f"within_z({plain.name})", plain.cells, pd.Series(plain.values[:, 0])
    each = values.groupby(np.nonzero(cells)[0])
    mean, sd = each.transform("mean"), each.transform("std")
    varies = (sd > 1e-12 * mean.abs()).to_numpy()
    if plain.over_steps or not varies.any():
        fault = "has a value at every step" if plain.over_steps else "varies within no subject"
        rule = "within_z takes one number a trial that varies within subjects, such as MAD"
        raise MtssmError(f"{rule}, but {plain.name} {fault}. Model it as it is.")
    if not varies.all():
        problem = f"{name} cannot be computed in {trials.affected(data, cells, ~varies)}"
        cause = "those subjects have one trial, or the same value in all"
        plain.cautions.append(f"{problem}: {cause}. They are left out.")
    meaning = f"{name} is in units of each subject's own SD, about their own mean."
    scores = ((values - mean) / sd).to_numpy()[:, None]
    scale = Scale(f"the standardised {plain.name}", f"{name} (SD)", "SD", meaning)
    every = plain._replace(name=name, values=scores, scale=scale, standardised=True)
    return every.without(~varies, f"{plain.name} does not vary within the subject")


def axis_attrs(scale: Scale) -> dict[str, str]:
    """Return the attributes by which a result tells charts what it measures."""
    return {} if scale is SIDE else {"axis": scale.axis}
