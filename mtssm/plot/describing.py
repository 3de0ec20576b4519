"""What a chart hands to those who draw it: its description, and its answer to the pointer."""

import threading
from collections.abc import Callable
from typing import Any

import altair as alt

VEGA_LITE = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
ANSWER = "_mtssm_answer"
_describing = threading.Lock()  # Altair's settings are those of the whole process.


def described(chart: Any, validate: bool = False) -> dict:
    """Return a chart's description with its tables in it, whatever Altair was told to do."""
    with _describing, alt.data_transformers.enable("default", max_rows=None):
        return chart.to_dict(validate=validate)


def answering(chart: Any, field: str, answer: Callable[[Any], Any]) -> Any:
    """Have a chart answer with another: for the subject in a `field`, or for a "window"."""
    vars(chart)[ANSWER] = field, answer
    return chart
