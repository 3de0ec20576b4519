"""The sections of the Load panel that give the arguments of `mtssm.prepare`.

A `Rule` says which trials to keep, with a histogram of what it leaves out. `Paths` draws the
prepared trials, and single ones can be picked out there. `Timing` chooses the clock and the sides.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as w
import pandas as pd
import xarray as xr

import mtssm
from mtssm.common import MtssmError, StudyAttrs, counted, listing
from mtssm.reading import kinds
from mtssm.study import TYPE, descriptive, layout, measures, rules, trials
from mtssm.widgets import parts, resuming
from mtssm.widgets.browser import Browser
from mtssm.workflow import choices, scripting
from mtssm.workflow.controls import HINTS, options
from mtssm.workflow.scripting import Code, Scope, call, item, join

_MOST_BOXES, _MOST_NAMED = 300, 3
_RAW = scripting.name("raw")
# These are tuples, so that no variable of a study can be called the same.
ACCURACY, START = ("accuracy",), ("start",)
_MEASURES = ("RT", "initiation_time", "MAD", "AUC")


class Rule(parts.Section):
    """Chooses trials of raw data by a variable of its `choices.varying` table, or by a measure.

    Attributes
    ----------
    marks : dict of str to bool
        Whether each level is kept, under the label that it had before any recoding. The ticks are
        drawn from these, so they follow a new name and outlast a merge that is undone.
    """

    kept = ("picker", "marks", "low", "high", "sd", "share", "name")
    plain = ("marks",)

    def __init__(self, raw: xr.Dataset, table: pd.DataFrame, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.picker = parts.Variable("Keep by", "(no rule)", self._choose)
        self.variable = self.picker.list
        self.ticks = parts.Ticks(self._ticked, _MOST_BOXES)
        self.marks: dict[str, bool] = {}
        self.problem, self._trouble = "", w.HTML()
        self.confirm_button = parts.button("Keep the ticked ones", self._confirm)
        self.remove_button = parts.button("Remove this rule", self._remove)
        self._mend = parts.row(self._trouble, self.confirm_button, self.remove_button)
        self.low, self.high = (parts.labelled(w.Text, text, 160) for text in ("from", "to"))
        self.sd = parts.labelled(w.Text, "within this many sd of the subject's mean", 340)
        self.share = parts.labelled(w.Text, "at least (% correct)", 200, value="80")
        self.name = parts.labelled(w.Text, "Call the others", 340)
        self.range, self.figure = parts.row(self.low, self.high, self.sd), parts.Figure()
        self.watch(self.low, self.high, self.sd, self.share, self.name)
        controls = self.range, self.share, self.ticks, self.name
        self.children = [self.picker, self._mend, *controls, self.figure]
        self.use(raw, table)

    def use(self, raw: xr.Dataset, table: pd.DataFrame) -> None:
        """Offer the variables of these data, and leave the choices as they are."""
        self.raw, numeric = raw, table.select_dtypes("number")
        accuracy = layout.accuracy_variable(raw)
        self.ranged: set = {n for n in numeric if table[n].nunique() > choices.MOST_LEVELS}
        names = [n for n in table if n in self.ranged or table[n].nunique() <= _MOST_BOXES]
        self._measures = [n for n in _MEASURES if n not in raw and n in measures.measures_for(raw)]
        self.ranged |= set(self._measures)
        self._numbers = {*numeric, *self._measures}
        self.picker.offer(
            choices.likely(names, [accuracy or ""]),
            *[("each subject's accuracy", ACCURACY)] * bool(accuracy),
            *((f"{measures.MEASURES[n].description} ({n})", n) for n in self._measures),
            *[(f"type of the path ({TYPE})", TYPE)] * (TYPE not in raw),
            ("a start at the usual place", START),
        )
        self._show_controls()

    @property
    def _has_limits(self) -> bool:
        return not self.marks and self.variable.value not in ("", ACCURACY, START)

    def _show_controls(self) -> None:
        chosen, listed = self.variable.value, self.marks and not self.picker.missing
        self._origins = choices.origins(self.raw, chosen) if listed else {}
        ticked = [v for v, olds in self._origins.items() if all(map(self.marks.get, olds))]
        if (list(self._origins), ticked) != (list(self.ticks.boxes), self.ticks.value):
            self.ticks.offer({value: str(value) for value in self._origins}, ticked)
        self.problem = self._diagnose()
        self._trouble.value = parts.say(self.problem, "error")
        parts.show(self._mend, self.problem)
        parts.show(self.confirm_button, listed)
        parts.show(self.range, self._has_limits)
        parts.show(self.figure, self._has_limits and not self.problem)
        parts.show(self.share, chosen == ACCURACY)
        parts.show(self.name, chosen)

    def _diagnose(self) -> str:
        """Say why the rule cannot apply to these data, if it cannot."""
        chosen = "accuracy" if self.variable.value == ACCURACY else self.variable.value
        if self.picker.missing:
            return f"The data now have no {chosen!r} that varies. See “Columns” and “Recode”."
        if self._has_limits and chosen not in self._numbers:
            return f"{chosen!r} no longer holds numbers. See “Columns” and “Recode”."
        marks = {v: set(map(self.marks.get, olds)) for v, olds in self._origins.items()}
        present = {old for olds in self._origins.values() for old in olds}
        if new := [value for value in marks if None in marks[value]]:
            return f"{chosen!r} has new values: {listing(new, 4)}. Tick the ones that you want."
        if mixed := [value for value in marks if len(marks[value]) > 1]:
            return f"{mixed[0]!r} merges kept with left-out levels. Tick it, or undo the merge."
        if gone := [old for old, keep in self.marks.items() if not keep and old not in present]:
            return f"{chosen!r} no longer has {listing(gone, 4)}, which this rule left out."
        return ""

    def _ticked(self, value: Any) -> None:
        self._mark(self.marks | dict.fromkeys(self._origins[value], self.ticks.boxes[value].value))

    def _confirm(self) -> None:
        ticked = self.ticks.value
        self._mark({old: v in ticked for v, olds in self._origins.items() for old in olds})

    def _mark(self, marks: dict[str, bool]) -> None:
        self.marks = marks
        self._show_controls()
        self.changed()

    def _remove(self) -> None:
        self.variable.value = ""

    def _choose(self) -> None:
        chosen = self.variable.value
        listed = chosen and chosen not in (*self.ranged, ACCURACY, START)
        origins = choices.origins(self.raw, chosen) if listed and not self.picker.missing else {}
        with self.quietly():
            self.low.value = self.high.value = self.sd.value = self.name.value = ""
        self._mark({old: True for olds in origins.values() for old in olds})

    def named(self, earlier: list[Code], scope: Scope | None = None) -> tuple[str, Code] | None:
        """Return the reason for failing, and what a trial has to meet after the earlier rules."""
        if not (chosen := self.variable.value):
            return None
        if self.problem:
            raise MtssmError(f"Mend or remove a rule under “Trials to keep”: {self.problem}")
        if chosen == ACCURACY:
            percent = _number(self.share.value.strip().removesuffix("%"))
            scope = scope or Scope(raw=self.raw)
            among = _all([c for c in earlier if not rules.selects_by_answer(self.raw, scope(c))])
            reason = f"accuracy below {percent:g}%"
            code = call("min_accuracy", _RAW, percent / 100, among=among)
        elif chosen == START:
            reason, code = "starts elsewhere", call("usual_start", _RAW)
        elif self._has_limits:
            reason, code = self._limits(chosen, earlier)
        else:
            others = [str(value) for value, box in self.ticks.boxes.items() if not box.value]
            short = 0 < len(others) <= _MOST_NAMED
            reason = f"{chosen} = {' or '.join(others)}" if short else f"other or no {chosen}"
            code = scripting.method(self._column(chosen), "isin", self.ticks.value)
        self.name.placeholder = reason
        return self.name.value.strip() or reason, code

    def _column(self, chosen: str) -> Code:
        return item(_RAW, chosen) if chosen in self.raw else call("trial_values", _RAW, chosen)

    def _limits(self, chosen: str, earlier: list[Code]) -> tuple[str, Code]:
        column, met = self._column(chosen), {}
        for sign, word, box in ((">=", "below", self.low), ("<=", "above", self.high)):
            if text := box.value.strip():
                met[f"{word} {_number(text):g}"] = join(sign, column, _number(text))
        if text := self.sd.value.strip():
            within = call("within_sd", _RAW, chosen, _number(text), among=_all(earlier))
            met[f"over {_number(text):g} sd from the subject's mean"] = within
        met = met or {"missing": scripting.method(column, "notnull")}
        return f"{chosen} {' or '.join(met)}", join("&", *met.values())

    def draw(self, condition: Code, scope: Scope, earlier: Sequence[Code] = ()) -> None:
        """Show which values the condition leaves out, of the trials that earlier rules keep."""
        if self._has_limits:
            chosen = self.variable.value
            with self.figure.redrawing():
                keep, among = scope(condition), scope(_all(earlier))
                self.figure.draw(mtssm.plot.histogram(self.raw, chosen, keep, among=among))


def _all(conditions: Sequence[Code]) -> Code | None:
    return join("&", *conditions) if conditions else None


def _number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise MtssmError(f"{text!r} is not a number. Write a limit as 300 or 0.25.") from None


class Paths(parts.Section):
    """Draws the trials, and keeps those that were picked out in `excluded` as (subject, trial)."""

    kept = plain = ("excluded", "named_by")

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.data: xr.Dataset | None = None
        self.excluded: list[tuple[Any, Any]] = []
        self.named_by: list[str] = []  # The `_identity` of those trials when they were picked.
        self.picked: tuple[Any, Any] | None = None
        self.colour = parts.choice("Colour by", width=240)
        self.subject = parts.choice("Paths of", width=200)
        self.status, self.figure, self.about = w.HTML(), parts.Figure(), w.HTML()
        self.exclude_button = parts.button("Leave this trial out", self.exclude)
        self.restore_button = parts.button("", self.restore)
        self.browser = Browser(picked=self.pick)
        self.figure.add_class("picking")
        self.watch(self.colour, self.subject, action=self.draw)
        controls = parts.row(self.colour, self.subject)
        actions = parts.row(self.about, self.exclude_button, self.restore_button)
        self.children = [self.browser, controls, self.status, self.figure, actions]

    def use(self, data: xr.Dataset | None) -> None:
        """Turn to other prepared data, without drawing them yet."""
        self.data = data
        parts.show(self, data is not None or self.excluded)
        if data is not None:
            table, chosen = choices.varying(data), self.colour.value
            factors = choices.likely(choices.possible_factors(table))
            subjects = data["subject"].values[trials.analysed_mask(data).any(1)].tolist()
            with self.quietly():
                parts.offer(self.colour, [("(nothing)", False), *factors])
                if chosen not in factors:
                    self.colour.value = descriptive.usual_factor(table[factors]) or False
                named = [(f"subject {kinds.label(one)}", (one,)) for one in subjects]
                parts.offer(self.subject, [("all subjects", ()), *named])
        self._say(None, HINTS["paths"] * (data is not None))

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
        subjects, numbers = (
            [value for value in self.data[dim].values.tolist() if kinds.label(value) == str(name)]
            for dim, name in (("subject", subject), ("trial", trial))
        )
        if subjects and numbers:
            one = self.data.sel(subject=subjects[0], trial=numbers[0])
            what = f", stimulus {kinds.label(one['stimulus'].item())}" if "stimulus" in one else ""
            self._say((subjects[0], numbers[0]), f"Subject {subject}, trial {trial}{what}.")

    def exclude(self) -> None:
        """Leave out the trial that is picked."""
        if self.picked is not None:
            self.excluded.append(self.picked)
            self.changed()

    def restore(self) -> None:
        """Put back all trials that were picked out."""
        self.excluded, self.named_by = [], []
        self.changed()

    def clear(self) -> None:
        """Forget the picked trials, and what was drawn."""
        self.excluded, self.named_by = [], []
        with self.quietly():
            self.colour.options = self.subject.options = ()

    def check(self, raw: xr.Dataset) -> None:
        """Refuse data in which the picked trials are not the ones that were picked."""
        now = _identity(raw, self.excluded) if self.excluded else []
        if now[: len(self.named_by)] != self.named_by or "" in now:
            picked = counted(len(self.excluded), "trial")
            raise MtssmError(
                f"The data have changed since you picked out {picked} by eye. Undo the change to "
                "the files or under “Columns”, or press “Put back” and pick again."
            )
        self.named_by = now

    def condition(self) -> Code | None:
        """Return the condition that only the trials picked out fail."""
        subject, trial = item(_RAW, "subject"), item(_RAW, "trial")
        pairs = self.excluded
        return _all([join("|", join("!=", subject, s), join("!=", trial, t)) for s, t in pairs])

    def _say(self, picked: tuple[Any, Any] | None, text: str) -> None:
        self.picked, self.about.value = picked, parts.say(text, "" if picked else "hint")
        self.restore_button.description = f"Put back the {len(self.excluded)} picked out"
        parts.show(self.exclude_button, picked)
        parts.show(self.restore_button, self.excluded)


def _identity(raw: xr.Dataset, picked: list[tuple[Any, Any]]) -> list[str]:
    """List the columns of subject and trial, and a digest of each path; "" if one is gone."""
    columns = json.loads(StudyAttrs(raw).columns)
    identity = [str(columns.get(role)) for role in ("subject", "trial")]
    for subject, trial in picked:
        try:
            one = raw.sel(subject=subject, trial=trial)
        except KeyError:
            return [""]
        path = one["x"][int(one["first_sample"]) :][: int(one["n_samples"])]
        identity.append(resuming.digest([path]))
    return identity


_CLOCKS = [("percent of each movement", "percent"), ("milliseconds (real time)", "ms")]


class Timing(parts.Section):
    """The arguments of `mtssm.prepare` other than `keep`."""

    kept = ("clock", "steps", "rest", "every", "align", "until", "scale", "towards")

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.clock = parts.choice("Count time in", _CLOCKS)
        self.steps = parts.setting("steps", 170, w.IntText, value=101)
        self.every = parts.setting("every", 200, w.FloatText, value=10)
        self.until = parts.setting("until", 260, w.FloatText, value=0)
        self.rest, self.align = parts.setting("rest"), parts.setting("align")
        self.towards, self.scale = parts.setting("towards", 340), parts.setting("scale", 340)
        self._percent = w.VBox([self.steps, self.rest])
        self._ms = w.VBox([self.every, self.align, self.until])
        self.watch(self.clock, *self._percent.children, *self._ms.children, self.towards)
        self.watch(self.scale, action=self._rescale)
        sides = self.scale, self.towards, parts.hint(HINTS["timing"])
        self.children = [self.clock, self._percent, self._ms, *sides]
        self._defaults = resuming.state(self)

    def _rescale(self) -> None:
        """Move to the side that `prepare` takes by default, unless a variable names the side."""
        if self.towards.value in ("", "right"):
            with self.quietly():
                self.towards.value = "" if self.scale.value else "right"
        self.changed()

    def clear(self) -> None:
        """Go back to the defaults, for another study."""
        with self.quietly():
            parts.offer(self.towards, options("towards"))
            resuming.restore(self, self._defaults)

    def use(self, table: pd.DataFrame) -> None:
        """Offer the variables of `choices.varying` that could name a side."""
        two = choices.likely(name for name in table if table[name].nunique() == 2)
        with self.quietly():
            named = [(f"the side that {name} gives", name) for name in two if name != "right"]
            sides = [*options("towards"), *named]
            parts.offer(self.towards, parts.with_choice(self.towards, sides))

    def options(self) -> dict[str, Any]:
        """Show the controls of the chosen clock, and return the arguments that are not defaults."""
        parts.show(self._ms, real := self.clock.value == "ms")
        parts.show(self._percent, not real)
        if real:
            clock = {"align": self.align.value or None, "until": self.until.value or None}
            clock = {"every": self.every.value} | clock
        else:
            clock = {"steps": None if self.steps.value == 101 else self.steps.value}
            clock["rest"] = self.rest.value or None
        if self.scale.value:
            return clock | {"towards": self.towards.value or None}
        towards = self.towards.value or "choice"
        return clock | {"towards": None if towards == "right" else towards, "scale": False}
