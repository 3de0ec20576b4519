"""The workbench's name for each argument and its values, and advice worded in those names.

The panels take their labels from `controls.toml`, so advice can name only a control that they have.
"""

from typing import Any

from mtssm.common import catalogue, worded

WORDS = catalogue("workflow/controls")
PLACES: dict[str, dict[str, str]] = WORDS["places"]
HINTS: dict[str, str] = WORDS["hints"]
SECTIONS: dict[str, str] = WORDS["sections"]
_REAL_TIME = ", once “Count time in” is “milliseconds (real time)”"

LABELS = {name: label for labels in PLACES.values() for name, label in labels.items()}
"""The label of each argument's control."""

VALUES: dict[str, dict[Any, str]] = {name: dict(pairs) for name, pairs in WORDS["values"].items()}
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
