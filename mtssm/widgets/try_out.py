"""Controls for the arguments of any function, as the lessons use them."""

from collections.abc import Callable
from typing import Any

import altair as alt
import ipywidgets as w
import pandas as pd

from mtssm.errors import MtssmError
from mtssm.widgets import parts
from mtssm.workflow.scripting import literal


class TryOut(parts.Panel):
    """Give some arguments of a function controls, and show what it returns, with the plain call.

    Parameters
    ----------
    function : callable
        It returns a chart, a table or a text, or a tuple of these with at most one chart.
    **controls
        For each argument a list of choices, True or False, a ``(low, high, step)`` for a slider,
        or a widget of your own, as in `ipywidgets.interact`.

    Attributes
    ----------
    controls : dict of name to widget
    result
        What the function last returned; None if it failed.
    code : str
        The call that gave it.

    Examples
    --------
    >>> def paths(subjects):
    ...     return mtssm.plot.trajectories(mtssm.prepare(mtssm.datasets.demo(subjects=subjects)))
    >>> mtssm.widgets.TryOut(paths, subjects=[2, 8]).code
    'paths(subjects=2)'
    """

    def __init__(self, function: Callable[..., Any], /, **controls: Any) -> None:
        super().__init__()
        self.function = function
        self.controls = {name: _control(name, given) for name, given in controls.items()}
        self.status = w.HTML(layout={"min_height": "34px"})  # So the chart stays put meanwhile.
        self.figure, self._words, self._listing = parts.Figure(), w.HTML(), w.HTML()
        self.watch(self._call, *self.controls.values())
        shown = self.status, self.figure, self._words, self._listing
        self.arrange(parts.row(*self.controls.values()), *shown)
        self._call()

    def _call(self) -> None:
        values = {name: control.value for name, control in self.controls.items()}
        self.code = self._written(values)
        self.result, self._listing.value, words = None, parts.listed(self.code), ""
        with parts.reporting(self.status, "Working…", str), self.figure.redrawing():
            self.result = self.function(**values)
            for item in self.result if isinstance(self.result, tuple | list) else [self.result]:
                if isinstance(item, alt.TopLevelMixin):
                    self.figure.draw(item)
                elif isinstance(item, pd.DataFrame):
                    words += parts.tabulate(item)
                elif item is not None:
                    words += parts.say(
                        str(getattr(item, "data", item))
                    )  # Markdown keeps its text there.
        self._words.value = words

    def _written(self, values: dict[str, Any]) -> str:
        arguments = ", ".join(f"{name}={literal(value):.60}" for name, value in values.items())
        return f"{getattr(self.function, '__name__', 'function')}({arguments})"


def _control(name: str, given: Any) -> w.ValueWidget:
    given = [(str(one), one) for one in given] if isinstance(given, list) else given
    if (control := w.interactive.widget_from_abbrev(given)) is None:
        raise MtssmError(f"{name}={given!r} makes no control. Give a list, or (low, high, step).")
    return parts.restyled(control, control.description or name)
