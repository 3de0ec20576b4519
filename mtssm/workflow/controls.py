"""The workbench's name for each argument and its values, and advice worded in those names.

The panels take their labels from here, so advice can name only a control that they have.
"""

from typing import Any

from mtssm.errors import worded

PLACES = {
    "Columns": {"subject": "Subject", "trial": "Trial", "stimulus": "Stimulus"}
    | {"x": "x position", "y": "y position", "t": "Time", "start": "Trial's start"}
    | {"end": "Cut off at", "time_unit": "Unit of time", "encoding": "Encoding"},
    "Other tables": {"attach": "Upload a table", "on": "Its column"},
    "Recode": {"into": "As a new variable"},
    "Time and sides": {"steps": "Time steps", "rest": "The clock starts", "scale": "Paths are"}
    | {"every": "A step every (ms)", "align": "Counted from", "towards": "Positive is towards"}
    | {"until": "Up to (ms; 0 for the usual)"},
    "What to model": {"scale_measures": "Lengths as shares of each reach"}
    | {"dead_zone": "Dead zone at the midline"},
    "Extensions of the side model": {"time_varying": "Effect that changes over time"}
    | {"slopes": "Factor that scales the state", "sigma": "Step size of the state (sigma)"}
    | {"population": "Subjects share a population profile"},
    "Advanced": {"intervals": "Intervals", "sampler": "Sampler", "filter": "Filter"}
    | {"chains": "Chains", "draws": "Draws", "seed": "Seed", "stimuli": "The stimuli are"}
    | {"family": "Distribution of the outcome"},
    "3. Explore": {"reference": "Compare", "contrast": "Effect", "width": "Figure"},
}
SECTIONS = {"keep": "Trials to keep", "recode": "Recode", "exclusions": "Left out"}
SECTIONS |= {"load": "Earlier work", "formula": "What to model", "demo": "or a sample"}
_REAL_TIME = ", once “Count time in” is “milliseconds (real time)”"

LABELS = {name: label for labels in PLACES.values() for name, label in labels.items()}
"""The label of each argument's control."""

_FILE = {"file": "the file's name"}
VALUES: dict[str, dict[Any, str]] = {
    "subject": _FILE | {"folder": "the folder's name"},
    "trial": _FILE,
    "start": {0: "the clock's 0"},
    "time_unit": {"": "(guess)", "ms": "ms", "s": "s"},
    "rest": {"": "when the cursor moves", "keep": "at the first sample"},
    "align": {"": "the trial's start", "movement": "the first movement"}
    | {"end": "the response, backwards", "zero": "the recorder's time 0"},
    "towards": {"": "the chosen response", "right": "the right of the screen"},
    "scale": {True: "scaled to their ends (two buttons)", False: "as recorded (a slider or line)"},
    "dead_zone": {0.0: "none", 0.02: "2% of the way", 0.05: "5% of the way", 0.1: "10% of the way"},
    "sigma": {1.0: "1", "estimate": "estimate"},
    "intervals": {"robust": "robust", "model": "the model's own"},
    "sampler": {"independence": "independence", "adaptive": "adaptive"},
    "filter": {"gaussian": "Gaussian", "exact": "exact (slower)"},
    "stimuli": {"sample": "a sample of possible ones", "fixed": "all there are"},
    "family": {"": "as suits it", "gaussian": "normal", "binomial": "0 or 1 (logistic)"}
    | {"poisson": "counts (Poisson)"},
}
"""The label of each value in a control's list. The value "" leaves the argument out."""

# The labels of values that a list holds in another form.
ALSO: dict[tuple[str, Any], str] = {("align", "start"): "the trial's start"}
ALSO |= {("towards", "choice"): "the chosen response"}
ALSO |= {("rest", "trim"): "when the cursor moves", ("width", "page"): "page width, colour"}
ALSO |= {("family", None): "normal", ("width", "column"): "journal column, colour"}


def options(name: str) -> list[tuple[str, Any]]:
    """List the labels and values that an argument's control offers whatever the data are."""
    return [(label, value) for value, label in VALUES.get(name, {}).items()]


def plainly(message: str) -> str:
    """Word the remedies of a message for the workbench. Plain text is returned as it is."""
    return worded(message, _clause)


def _clause(settings: dict[str, Any]) -> str | None:
    """Say which controls make some settings, unless one of them has none."""
    if not settings.keys() <= {*LABELS, *SECTIONS, "view"} or list in map(type, settings.values()):
        return None
    steps = [f"use “{SECTIONS[name]}”" for name in settings if name in SECTIONS]
    steps += [f"see the view “{settings['view']}”"] if "view" in settings else []
    for place, labels in PLACES.items():
        if here := [_step(name, value) for name, value in settings.items() if name in labels]:
            hidden = settings.keys() & labels.keys() & {"every", "align", "until"}
            steps.append(f"{' and '.join(here)} under “{place}”" + _REAL_TIME * bool(hidden))
    return " and ".join(steps)


def _step(name: str, value: Any) -> str:
    label = VALUES.get(name, {}).get(value) or ALSO.get((name, value), value)
    if label is ... or label is None:
        return f"{'reset' if label is None else 'use'} “{LABELS[name]}”"
    if isinstance(label, bool):
        return f"{'tick' if label else 'untick'} “{LABELS[name]}”"
    return f"set “{LABELS[name]}” to “{label}”"
