"""The section that chooses the clock, and which side counts as positive."""

from collections.abc import Callable
from typing import Any

import ipywidgets as w
import pandas as pd

from mtssm.widgets import parts
from mtssm.workflow import choices

_CLOCKS = [("percent of each movement", "percent"), ("milliseconds (real time)", "ms")]
_REST = [("when the cursor moves", ""), ("at the first sample", "keep")]
_ALIGN = [("the trial's start", ""), ("the first movement", "movement")]
_ALIGN += [("the response, backwards", "end"), ("the recorder's time 0", "zero")]
_SIDES = [("the chosen response", ""), ("the right of the screen", "right")]
_SIZES = [("scaled to their ends (two buttons)", True), ("as recorded (a slider or line)", False)]


class Timing(parts.Section):
    """The arguments of `mtssm.prepare` other than `keep`."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.clock = parts.labelled(w.Dropdown, "Count time in", options=_CLOCKS)
        self.steps = parts.labelled(w.IntText, "Time steps", 170, value=101)
        self.rest = parts.labelled(w.Dropdown, "The clock starts", options=_REST)
        self.every = parts.labelled(w.FloatText, "A step every (ms)", 200, value=10)
        self.align = parts.labelled(w.Dropdown, "Counted from", options=_ALIGN)
        self.until = parts.labelled(w.FloatText, "Up to (ms; 0 for the usual)", 260, value=0)
        self.towards = parts.labelled(w.Dropdown, "Positive is towards", 340, options=_SIDES)
        self.scale = parts.labelled(w.Dropdown, "Paths are", 340, options=_SIZES)
        self._percent = w.VBox([self.steps, self.rest])
        self._ms = w.VBox([self.every, self.align, self.until])
        hint = (
            "Real time shows when an effect begins. For free choices, take the right of the "
            "screen; to analyse errors too, take the variable that names the correct side. "
            "For responses along a line, leave the paths as recorded."
        )
        self.watch(
            self.clock, self.steps, self.rest, self.every, self.align, self.until, self.towards
        )
        self.watch(self.scale, action=self._rescale)
        self.children = [
            self.clock,
            self._percent,
            self._ms,
            self.scale,
            self.towards,
            w.HTML(parts.say(hint, "hint")),
        ]

    def _rescale(self) -> None:
        """Move to the side that `prepare` takes by default, unless a variable names the side."""
        if self.towards.value in ("", "right"):
            with self.quietly():
                self.towards.value = "" if self.scale.value else "right"
        self.changed()

    def use(self, table: pd.DataFrame) -> None:
        """Offer the variables of `choices.varying` that could name a side."""
        two = choices.likely(name for name in table if table[name].nunique() == 2)
        with self.quietly():
            named = [(f"the side that {name} gives", name) for name in two if name != "right"]
            parts.offer(self.towards, [*_SIDES, *named])

    def options(self) -> dict[str, Any]:
        """Show the controls of the chosen clock, and return the arguments that are not defaults."""
        parts.show(self._ms, real := self.clock.value == "ms")
        parts.show(self._percent, not real)
        if real:
            found = {"align": self.align.value or None, "until": self.until.value or None}
            found = {"every": self.every.value} | found
        else:
            found = {"steps": None if self.steps.value == 101 else self.steps.value}
            found["rest"] = self.rest.value or None
        if self.scale.value:
            return found | {"towards": self.towards.value or None}
        towards = self.towards.value or "choice"
        return found | {"towards": None if towards == "right" else towards, "scale": False}
