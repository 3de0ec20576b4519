"""Steps that build the study after reading: attach a table, or recode a variable."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import ipywidgets as w
import xarray as xr

import mtssm
from mtssm.errors import MtssmError, collected
from mtssm.reading import names
from mtssm.study import trials
from mtssm.widgets import lists, parts
from mtssm.workflow import choices
from mtssm.workflow.scripting import Code, call, name

_MOST_LEVELS = 40


class Step(parts.Section):
    """One change to the raw data."""

    def code(self, raw: xr.Dataset) -> Code | None:
        """Offer what these data have, and return the call that changes them, if there is one."""
        raise NotImplementedError


class Sheet(Step):
    """A table to attach, with up to two of its columns as keys."""

    def __init__(self, path: str, changed: Callable[[], None], remove: Callable) -> None:
        super().__init__(changed)
        self.path, table = path, choices.first_table(path)
        columns = list(dict.fromkeys(map(str, table.columns)))
        self.theirs = [
            parts.labelled(w.Dropdown, "Its column", 190, options=[(c, c) for c in columns]),
            parts.labelled(
                w.Dropdown,
                "and",
                190,
                options=[("(no other)", ""), *zip(columns, columns, strict=True)],
            ),
        ]
        self.ours = [parts.labelled(w.Dropdown, "holds", 150) for _ in self.theirs]
        guesses = [names.known(role, columns) for role in ("subject", "trial", "stimulus")]
        guesses[0] = guesses[0] or choices.likely_columns("subject", columns)
        self._roles = ["stimulus" if guesses[2] and not guesses[0] else "subject", "trial"]
        self.theirs[0].value = next(iter(guesses[0] + guesses[2] + columns), None)
        self.theirs[1].value = guesses[1][0] if guesses[0] and guesses[1] else ""
        self.watch(*self.theirs, *self.ours)
        self.children = [
            parts.row(
                w.HTML(parts.heading(Path(path).name)),
                parts.button("Remove", partial(remove, self)),
            ),
            *map(parts.row, self.theirs, self.ours),
            w.HTML(parts.tabulate(choices.preview(table, columns))),
        ]

    def code(self, raw: xr.Dataset) -> Code:
        """Attach the table."""
        ours = choices.likely(trials.variables(raw), ("subject", "trial", "stimulus"))
        with self.quietly():
            for control, role in zip(self.ours, self._roles, strict=True):
                fresh = control.value is None
                parts.offer(control, ours)
                if fresh and role in ours:
                    control.value = role
        parts.show(self.ours[1], self.theirs[1].value)
        on = {a.value: b.value for a, b in zip(self.ours, self.theirs, strict=True) if b.value}
        return call("attach", name("raw"), self.path, on=on or None)


class Recoding(Step):
    """A variable whose levels can be renamed, merged and moved, or cut to a part of their codes."""

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self._picker = lists.Variable("Recode", "(nothing)", self._chosen)
        self.variable = self._picker.list
        hint = "all; or letters 1-5; or a pattern"
        self.part = parts.labelled(w.Text, "Part of each code", 340, placeholder=hint)
        self.into = parts.labelled(w.Text, "As a new variable", 340, placeholder="(replace it)")
        self.labels: dict[str, w.Text] = {}
        self._found: list[str] = []
        self._rows = w.VBox(layout={"max_height": "260px"})
        self._details = w.VBox([self.part, self.into, self._rows])
        self.watch(self.part, self.into)
        self.children = [self._picker, self._details]

    def move_up(self, level: str) -> None:
        """Put a level one place earlier, as its arrow does."""
        order = list(self.labels)
        order.insert(max(order.index(level) - 1, 0), order.pop(order.index(level)))
        self.labels = {level: self.labels[level] for level in order}
        self.changed()

    def code(self, raw: xr.Dataset) -> Code | None:
        """Recode, once something has been changed."""
        table = choices.varying(raw).drop(columns=["subject", "trial"], errors="ignore")
        few = [
            n for n in table if table[n].dtype == "category" or table[n].nunique() <= _MOST_LEVELS
        ]
        self._picker.offer(choices.likely(few, choices.many_codes(table)))
        parts.show(self._details, variable := self.variable.value)
        if not variable:
            return None
        part, into = _part(self.part.value.strip()), self.into.value.strip() or None
        with collected(), suppress(MtssmError):
            cut = raw if part is None else mtssm.recode(raw, variable, part=part)
            self._list([trials.label(value) for value in choices.values(cut, variable)])
        new = {level: box.value.strip() or level for level, box in self.labels.items()}
        renamed, moved = list(new) != list(new.values()), list(new) != self._found
        mapping = new if renamed else list(new) if new and (moved or (into and not part)) else None
        if mapping is None and part is None:
            return None
        return call(
            "recode", name("raw"), variable, *[mapping] * bool(mapping), part=part, into=into
        )

    def _chosen(self) -> None:
        with self.quietly():
            self.part.value = self.into.value = ""
        self._found, self.labels = [], {}
        self.changed()

    def _list(self, levels: list[str]) -> None:
        if len(levels) > _MOST_LEVELS:
            text = f"There are {len(levels)} codes, such as {', '.join(levels[:3])}. Take a part."
            self._found, self.labels, self._rows.children = (
                [],
                {},
                [w.HTML(parts.say(text, "hint"))],
            )
            return
        if levels != self._found:
            self._found = levels
            self.labels = {
                level: parts.labelled(w.Text, f"{level} →", 290, placeholder="new name")
                for level in levels
            }
            for box in self.labels.values():
                box.style.description_width = "130px"
            self.watch(*self.labels.values())
        rows = []
        for k, (level, box) in enumerate(self.labels.items()):
            up = parts.button("↑", partial(self.move_up, level))
            up.disabled, up.tooltip = k == 0, f"Move {level} up"
            rows.append(w.HBox([up, box], layout={"flex": "none"}))
        self._rows.children = rows


def _part(text: str) -> str | slice | None:
    letters = re.fullmatch(r"(?:letters )?([1-9]\d*) *[-\N{EN DASH}] *(\d+)", text)
    return slice(int(letters[1]) - 1, int(letters[2])) if letters else text or None
