"""One named rule for the trials to keep, with a histogram of what it leaves out."""

from collections.abc import Callable, Sequence

import ipywidgets as w
import pandas as pd
import xarray as xr

import mtssm
from mtssm.errors import MtssmError
from mtssm.study.rules import selects_by_answer
from mtssm.study.sides import accuracy_variable
from mtssm.widgets import lists, parts
from mtssm.workflow import choices, scripting
from mtssm.workflow.scripting import Code, Scope, call

_MOST_BOXES, _MOST_NAMED = 300, 3
_RAW = scripting.name("raw")
# These are tuples, so that no variable of a study can be called the same.
ACCURACY, START = ("accuracy",), ("start",)
_MEASURES = ("RT", "initiation_time", "MAD", "AUC")


class Rule(parts.Section):
    """Chooses trials of raw data by a variable of its `choices.varying` table, or by a measure."""

    def __init__(self, raw: xr.Dataset, table: pd.DataFrame, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self._picker = lists.Variable("Keep by", "(no rule)", self._choose)
        self.variable = self._picker.list
        self.ticks = lists.Ticks(lambda _: changed(), _MOST_BOXES)
        self.low, self.high = (parts.labelled(w.Text, text, 160) for text in ("from", "to"))
        self.sd = parts.labelled(w.Text, "within this many sd of the subject's mean", 340)
        self.share = parts.labelled(w.Text, "at least (% correct)", 200, value="80")
        self.name = parts.labelled(w.Text, "Call the others", 340)
        self.range, self.figure = parts.row(self.low, self.high, self.sd), parts.Figure()
        self.watch(self.low, self.high, self.sd, self.share, self.name)
        self.children = [self._picker, self.range, self.share, self.ticks, self.name, self.figure]
        self.use(raw, table)

    def use(self, raw: xr.Dataset, table: pd.DataFrame) -> None:
        """Offer the variables of these data, and leave the choices as they are."""
        self.raw, numeric, accuracy = raw, table.select_dtypes("number"), accuracy_variable(raw)
        self.ranged: set = {n for n in numeric if table[n].nunique() > choices.MOST_LEVELS}
        names = [n for n in table if n in self.ranged or table[n].nunique() <= _MOST_BOXES]
        timed = raw.attrs.get("time_unit") != "step"
        self._measures = [n for n in _MEASURES if n not in raw and (timed or n in _MEASURES[2:])]
        self.ranged |= set(self._measures)
        self._picker.offer(
            choices.likely(names, [accuracy or ""]),
            *[("each subject's accuracy", ACCURACY)] * bool(accuracy),
            *((f"{choices.MEASURES[n]} ({n})", n) for n in self._measures),
            ("a start at the usual place", START),
        )
        self._show_controls()

    def _show_controls(self) -> None:
        chosen = self.variable.value
        parts.show(self.range, chosen in self.ranged)
        parts.show(self.figure, chosen in self.ranged)
        parts.show(self.share, chosen == ACCURACY)
        parts.show(self.name, chosen)

    def _choose(self) -> None:
        chosen = self.variable.value
        listed = chosen and chosen not in (*self.ranged, ACCURACY, START)
        found = choices.values(self.raw, chosen) if listed else []
        self.ticks.offer({value: str(value) for value in found}, found)
        self._show_controls()
        with self.quietly():
            self.low.value = self.high.value = self.sd.value = self.name.value = ""
        self.changed()

    def named(self, earlier: list[Code], scope: Scope | None = None) -> tuple[str, Code] | None:
        """Return the reason for failing, and what a trial has to meet after the earlier rules."""
        if not (chosen := self.variable.value):
            return None
        if chosen == ACCURACY:
            percent = _number(self.share.value.strip().removesuffix("%"))
            scope = scope or Scope(raw=self.raw)
            among = _all([rule for rule in earlier if not selects_by_answer(self.raw, scope(rule))])
            reason = f"accuracy below {percent:g}%"
            code = call("min_accuracy", _RAW, percent / 100, among=among)
        elif chosen == START:
            reason, code = "starts elsewhere", call("usual_start", _RAW)
        elif chosen in self.ranged:
            reason, code = self._limits(chosen, earlier)
        else:
            others = [str(value) for value, box in self.ticks.boxes.items() if not box.value]
            short = 0 < len(others) <= _MOST_NAMED
            reason = f"{chosen} = {' or '.join(others)}" if short else f"other or no {chosen}"
            code = scripting.method(scripting.item(_RAW, chosen), "isin", self.ticks.value)
        self.name.placeholder = reason
        return self.name.value.strip() or reason, code

    def _limits(self, chosen: str, earlier: list[Code]) -> tuple[str, Code]:
        measured = chosen in self._measures
        column = call("trial_values", _RAW, chosen) if measured else scripting.item(_RAW, chosen)
        met = {}
        for sign, word, box in ((">=", "below", self.low), ("<=", "above", self.high)):
            if text := box.value.strip():
                met[f"{word} {_number(text):g}"] = scripting.join(sign, column, _number(text))
        if text := self.sd.value.strip():
            within = call("within_sd", _RAW, chosen, _number(text), among=_all(earlier))
            met[f"over {_number(text):g} sd from the subject's mean"] = within
        met = met or {"missing": scripting.method(column, "notnull")}
        return f"{chosen} {' or '.join(met)}", scripting.join("&", *met.values())

    def draw(self, condition: Code, scope: Scope, earlier: Sequence[Code] = ()) -> None:
        """Show which values the condition leaves out, of the trials that earlier rules keep."""
        if (chosen := self.variable.value) in self.ranged:
            with self.figure.redrawing():
                keep, among = scope(condition), scope(_all(earlier))
                self.figure.draw(mtssm.plot.histogram(self.raw, chosen, keep, among=among))


def _all(conditions: Sequence[Code]) -> Code | None:
    return scripting.join("&", *conditions) if conditions else None


def _number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise MtssmError(f"{text!r} is not a number. Write a limit as 300 or 0.25.") from None
