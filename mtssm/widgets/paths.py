"""The chart of the prepared paths, from which single trials can be picked and left out."""

from collections.abc import Callable
from typing import Any

import ipywidgets as w
import xarray as xr

import mtssm
from mtssm.study import trials
from mtssm.study.descriptive import usual_factor
from mtssm.widgets import parts
from mtssm.widgets.browser import Browser
from mtssm.workflow import choices, scripting
from mtssm.workflow.scripting import Code

_HOW = "Point at a path to name it, or click it to pick it out."


class Paths(parts.Section):
    """Draws the trials, and keeps those that were picked out in `excluded` as (subject, trial)."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.data: xr.Dataset | None = None
        self.excluded: list[tuple[Any, Any]] = []
        self.picked: tuple[Any, Any] | None = None
        self.colour = parts.labelled(w.Dropdown, "Colour by", 240)
        self.subject = parts.labelled(w.Dropdown, "Paths of", 200)
        self.status, self.figure, self.about = w.HTML(), parts.Figure(), w.HTML()
        self.exclude_button = parts.button("Leave this trial out", self.exclude)
        self.restore_button = parts.button("", self.restore)
        self.browser = Browser(picked=self.pick)
        self.watch(self.colour, self.subject, action=self.draw)
        self.children = [
            *(self.browser, parts.row(self.colour, self.subject), self.status, self.figure),
            parts.row(self.about, self.exclude_button, self.restore_button),
        ]

    def use(self, data: xr.Dataset | None) -> None:
        """Turn to other prepared data, without drawing them yet."""
        self.data = data
        parts.show(self, data is not None or self.excluded)
        if data is not None:
            table, chosen = choices.varying(data), self.colour.value
            factors = choices.likely(choices.possible_factors(table))
            subjects = data["subject"].values[trials.present(data).any(1)].tolist()
            with self.quietly():
                parts.offer(self.colour, [("(nothing)", False), *factors])
                if chosen not in factors:
                    self.colour.value = usual_factor(table[factors]) or False
                named = [(f"subject {trials.label(one)}", (one,)) for one in subjects]
                parts.offer(self.subject, [("all subjects", ()), *named])
        self._say(None, _HOW * (data is not None))

    def draw(self) -> None:
        """Draw the paths."""
        first = "Drawing…" * (self.figure.chart is None)  # Later, the old chart stays put.
        with parts.reporting(self.status, first), self.figure.redrawing():
            if self.data is not None:
                subject = next(iter(self.subject.value), None)
                chart = mtssm.plot.trajectories(self.data, self.colour.value, subject=subject)
                self.figure.draw(mtssm.plot.resize(chart, 400, 230))

    def pick(self, subject: Any, trial: Any) -> None:
        """Pick a trial, as a click on its path does."""
        if self.data is None:
            return
        found = [
            [value for value in self.data[dim].values.tolist() if trials.label(value) == str(name)]
            for dim, name in (("subject", subject), ("trial", trial))
        ]
        if all(found):
            one = self.data.sel(subject=found[0][0], trial=found[1][0])
            what = f", stimulus {trials.label(one['stimulus'].item())}" if "stimulus" in one else ""
            self._say((found[0][0], found[1][0]), f"Subject {subject}, trial {trial}{what}.")

    def exclude(self) -> None:
        """Leave out the trial that is picked."""
        if self.picked is not None:
            self.excluded.append(self.picked)
            self.changed()

    def restore(self) -> None:
        """Put back all trials that were picked out."""
        self.excluded = []
        self.changed()

    def condition(self) -> Code | None:
        """Return the condition that only the trials picked out fail."""
        subject, trial = (
            scripting.item(scripting.name("raw"), dim) for dim in ("subject", "trial")
        )
        others = [
            scripting.join(
                "|", scripting.join("!=", subject, who), scripting.join("!=", trial, one)
            )
            for who, one in self.excluded
        ]
        return scripting.join("&", *others) if others else None

    def _say(self, picked: tuple[Any, Any] | None, text: str) -> None:
        self.picked, self.about.value = picked, parts.say(text, "" if picked else "hint")
        self.restore_button.description = f"Put back the {len(self.excluded)} picked out"
        parts.show(self.exclude_button, picked)
        parts.show(self.restore_button, self.excluded)
