"""One rule for the trials to keep: a variable, with the values or the range to accept."""

from collections.abc import Callable

import ipywidgets as w
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError
from mtssm.widgets import parts
from mtssm.workflow import choices, scripting
from mtssm.workflow.scripting import Code

_MOST_BOXES = 300


class Rule(w.VBox):
    """Chooses trials of raw data by one variable of its `choices.varying` table."""

    def __init__(self, raw: xr.Dataset, table: pd.DataFrame, changed: Callable[[], None]) -> None:
        self.changed = changed
        self.variable = parts.labelled(w.Dropdown, "Keep by", 280)
        self.ticks = parts.Ticks(lambda _: changed())
        self.low, self.high = (parts.labelled(w.Text, text, 190) for text in ("from", "to"))
        self.range = parts.row(self.low, self.high)
        super().__init__([parts.row(self.variable, self.range), self.ticks])
        parts.show(self.range, False)
        self.variable.observe(self._choose, "value")
        self.use(raw, table)
        for end in (self.low, self.high):
            end.observe(lambda _: changed(), "value")

    def use(self, raw: xr.Dataset, table: pd.DataFrame) -> None:
        """Offer the variables of these data, and leave the choices as they are."""
        self.raw, numeric = raw, table.select_dtypes("number")
        self.ranged = {n for n in numeric if table[n].nunique() > choices.MOST_LEVELS}
        names = [n for n in table if n in self.ranged or table[n].nunique() <= _MOST_BOXES]
        self.variable.unobserve(self._choose, "value")
        parts.offer(self.variable, [("(no rule)", ""), *names])
        self.variable.observe(self._choose, "value")

    def _choose(self, _: object) -> None:
        name = self.variable.value
        ranged = name in self.ranged
        found = [] if not name or ranged else choices.values(self.raw, name)
        self.ticks.offer({value: str(value) for value in found}, found)
        parts.show(self.range, ranged)
        if ranged:
            self.low.placeholder = f"lowest: {float(self.raw[name].min()):g}"
            self.high.placeholder = f"highest: {float(self.raw[name].max()):g}"
        self.low.value = self.high.value = ""
        self.changed()

    def conditions(self) -> list[Code]:
        """Return what a trial has to meet. A trial with no value never does."""
        if not self.variable.value:
            return []
        column = scripting.item(scripting.name("raw"), self.variable.value)
        if self.variable.value not in self.ranged:
            return [scripting.method(column, "isin", self.ticks.value)]
        ends = {">=": self.low.value.strip(), "<=": self.high.value.strip()}
        limits = [scripting.join(sign, column, _number(t)) for sign, t in ends.items() if t]
        return limits or [scripting.method(column, "notnull")]


def _number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise MtssmError(f"{text!r} is not a number. Write a limit as 300 or 0.25.") from None
