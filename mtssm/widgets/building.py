"""The sections of the Load panel that make the raw data.

A study is uploaded, picked on this computer, or taken from the samples. `Columns` shows its table
and says which column is which. After reading, each `Step` attaches a table or recodes a variable.
"""

import json
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets as w
import pandas as pd
import traitlets
import xarray as xr

import mtssm
from mtssm.common import MtssmError, StudyAttrs, collected
from mtssm.reading import kinds, names, sources, trial_limits
from mtssm.study import trials
from mtssm.widgets import parts
from mtssm.workflow import choices, folders
from mtssm.workflow.controls import HINTS, VALUES, WORDS, options
from mtssm.workflow.scripting import Code, call, name

SAMPLES: dict[str, str] = WORDS["samples"]
SIMULATED = ("demo", "free_choice")


class Upload(anywidget.AnyWidget):
    """Buttons that upload files or a folder of any size, and pass on where they were stored."""

    _esm = Path(__file__).with_name("upload.js").read_text("utf-8")
    suffixes = traitlets.List([*sources.SUFFIXES, *sources.PACKED]).tag(sync=True)
    labels = traitlets.List[str]().tag(sync=True)  # of the buttons for files and for a folder

    def __init__(
        self,
        status: w.HTML,
        begin: Callable[[], None],
        read: Callable[[str], None],
        labels: Sequence[str] = ("Upload files", "Upload a folder"),
    ) -> None:
        super().__init__(labels=list(labels))
        self._status, self._begin, self._read = status, begin, read
        self._files: dict[int, tuple[str, list[bytes]]] = {}
        self.on_msg(lambda _, message, buffers: self.receive(message, buffers))

    def receive(self, message: dict[str, Any], buffers: list) -> None:
        """Take one message from the browser."""
        if message["event"] == "start":
            self._files = {}
            self._begin()
            self._status.value = parts.say("Uploading…", "working")
        elif message["event"] == "piece":
            _, pieces = self._files.setdefault(message["index"], (message["name"], []))
            pieces.extend(map(bytes, buffers))
        else:
            files, self._files, stored = self._files.values(), {}, None
            with parts.reporting(self._status, "Storing the upload…"):
                if message["event"] == "failed":
                    raise MtssmError(f"The upload failed: {message['reason']} Try it again.")
                stored = folders.store_upload((name, b"".join(pieces)) for name, pieces in files)
            if stored is not None:
                self._read(stored.as_posix())


class Picker(w.VBox):
    """A path to type, or to find by clicking through folders."""

    def __init__(self, read: Callable[[str], None]) -> None:
        self.path = parts.labelled(w.Text, "Path", 480, continuous_update=True)
        self.path.placeholder = HINTS["path"]
        self.entries = w.Select(rows=6, layout={"width": "480px", "max_width": "100%"})
        self.read_button = parts.button("Read", lambda: read(self.path.value.strip() or "."), True)
        super().__init__([parts.row(self.path, self.read_button), self.entries])
        self._list(Path())
        self.entries.observe(self._clicked, "value")

    def _clicked(self, change: Any) -> None:
        if change.new is not None:
            self.path.value = change.new.as_posix()
            if change.new.is_dir():
                self._list(change.new)

    def _list(self, folder: Path) -> None:
        here = f"In {folder.resolve().name or folder.resolve()} (click to refresh):"
        options = [(here, folder), ("↑ the folder above", Path(os.path.normpath(folder / "..")))]
        try:
            entries = sorted(p for p in folder.iterdir() if not p.name.startswith("."))
            options += [(f"{p.name}/", p) for p in entries if p.is_dir()]
            suffixes = (*sources.SUFFIXES, *sources.PACKED, ".gz")
            options += [(p.name, p) for p in entries if p.suffix.lower() in suffixes]
        except OSError as error:
            options.append((f"({error.strerror})", folder))
        self.entries.index = None
        self.entries.options = options


_ROLES = (*names.ROLES, "start", "end")
_PREVIEWED = 30


class Columns(w.VBox):
    """The arguments of `mtssm.read`, above a preview of the table."""

    kept = ("encoding", "roles", "time_unit")

    def __init__(self, panel: parts.Panel, changed: Callable[[], None]) -> None:
        self._panel, self._names = panel, []  # type: ignore[var-annotated]
        self.roles = {role: parts.setting(role, kind=parts.Shortlist) for role in _ROLES}
        self.time_unit = parts.setting("time_unit")
        self.encoding = parts.setting("encoding", kind=w.Text, placeholder="(guess), or cp1250")
        self.search, self.preview = parts.search_box("Find a column", self._narrow), w.HTML()
        self._table, self._used = pd.DataFrame(), []  # type: ignore[var-annotated]
        controls = [*self.roles.values(), self.time_unit, self.encoding]
        for control in (*controls, self.search):
            control.style.description_width, control.layout.width = "86px", "340px"
        panel.watch(changed, *controls)
        super().__init__([parts.hint(HINTS["columns"]), *controls, self.search, self.preview])

    @property
    def given(self) -> dict[str, Any]:
        """The arguments, None where they are to be guessed."""
        given = {role: control.value for role, control in self.roles.items()}
        given |= {"time_unit": self.time_unit.value, "encoding": self.encoding.value.strip()}
        return {name: None if value == "" else value for name, value in given.items()}

    def clear(self) -> None:
        """Forget all choices."""
        with self._panel.quietly():
            self._table, self._names = pd.DataFrame(), []
            for control in self.roles.values():
                control.fill([], [], [])
            self.time_unit.value = self.encoding.value = self.search.value = ""

    def use(self, names: list[str], table: pd.DataFrame, raw: xr.Dataset | None) -> None:
        """Offer a source's columns, and say which of them reading took."""
        used, given = {} if raw is None else json.loads(StudyAttrs(raw).columns), self.given
        self._table, self._names, self._used = table, names, list(used.values())
        limits = {"start": trial_limits.START, "end": trial_limits.END}
        used |= {role: "the recorder's" for role in limits if limits[role] in (raw or ())}
        with self._panel.quietly():
            for role, control in self.roles.items() if names else ():
                guess = used.get(role) or (VALUES[role]["file"] if role == "subject" else "none")
                label = f"{guess} (guessed)" if used and not given[role] else "(guess)"
                few = len(names) <= parts.IN_SIGHT
                likely = names if few else choices.likely_columns(role, names)
                control.fill([(label, ""), *options(role)], names, likely)
        self._narrow()

    def _narrow(self) -> None:
        """Show the columns that the search finds, in the lists and in the preview."""
        text, written = self.search.value, list(dict.fromkeys(map(str, self._table.columns)))
        with self._panel.quietly():
            for control in self.roles.values():
                control.search(text)
        shown = choices.likely(parts.matching(written, text) if text else written, self._used)
        more = f"{len(shown) - _PREVIEWED} more columns can be found by name."
        self.preview.value = parts.tabulate(choices.preview(self._table, shown[:_PREVIEWED]))
        self.preview.value += parts.say(more * (len(shown) > _PREVIEWED), "hint")


_MOST_LEVELS = 40


class Step(parts.Section):
    """One change to the raw data."""

    def code(self, raw: xr.Dataset) -> Code | None:
        """Offer what these data have, and return the call that changes them, if there is one."""
        raise NotImplementedError


class Sheet(Step):
    """A table to attach, with up to two of its columns as keys."""

    kept = ("theirs", "ours")

    def __init__(self, path: str, changed: Callable[[], None], remove: Callable) -> None:
        super().__init__(changed)
        self.path, table = path, choices.first_table(path)
        columns = list(dict.fromkeys(map(str, table.columns)))
        options = [(column, column) for column in columns]
        second = parts.choice("and", [("(no other)", ""), *options], 190)
        self.theirs = [parts.choice("Its column", options, 190), second]
        self.ours = [parts.choice("holds", width=150) for _ in self.theirs]
        guesses = [names.known(role, columns) for role in ("subject", "trial", "stimulus")]
        guesses[0] = guesses[0] or choices.likely_columns("subject", columns)
        self._roles = ["stimulus" if guesses[2] and not guesses[0] else "subject", "trial"]
        self.theirs[0].value = next(iter(guesses[0] + guesses[2] + columns), None)
        self.theirs[1].value = guesses[1][0] if guesses[0] and guesses[1] else ""
        self.watch(*self.theirs, *self.ours)
        title = w.HTML(parts.heading(Path(path).name))
        header = parts.row(title, parts.button("Remove", partial(remove, self)))
        preview = w.HTML(parts.tabulate(choices.preview(table, columns)))
        self.children = [header, *map(parts.row, self.theirs, self.ours), preview]

    def code(self, raw: xr.Dataset) -> Code:
        """Attach the table."""
        ours = choices.likely(trials.variables(raw), ("subject", "trial", "stimulus"))
        with self.quietly():
            for control, role in zip(self.ours, self._roles, strict=True):
                fresh = control.value is None
                parts.offer(control, parts.with_choice(control, [(n, n) for n in ours]))
                if fresh and role in ours:
                    control.value = role
        parts.show(self.ours[1], self.theirs[1].value)
        on = {a.value: b.value for a, b in zip(self.ours, self.theirs, strict=True) if b.value}
        return call("attach", name("raw"), self.path, on=on or None)


class Recoding(Step):
    """A variable whose levels can be renamed, merged and moved, or cut to a part of their codes."""

    kept = ("picker", "order", "part", "into", "labels")
    plain = ("order",)

    def __init__(self, changed: Callable[[], None]) -> None:
        super().__init__(changed)
        self.picker = parts.Variable("Recode", "(nothing)", self._chosen)
        self.variable = self.picker.list
        self.part = parts.labelled(w.Text, "Part of each code", 340, placeholder=HINTS["part"])
        self.into = parts.setting("into", 340, w.Text, placeholder="(replace it)")
        self.labels: dict[str, w.Text] = {}
        self.order: list[str] = []  # As the arrows left it.
        self._levels: list[str] = []
        self._made: dict[str, w.HBox] = {}  # A level keeps its row, and what is being typed there.
        self._rows = w.VBox(layout={"max_height": "260px"})
        self._details = w.VBox([self.part, self.into, self._rows])
        self.watch(self.part, self.into)
        self.children = [self.picker, self._details]

    def move_up(self, level: str) -> None:
        """Put a level one place earlier, as its arrow does."""
        order = list(self.labels)
        order.insert(max(order.index(level) - 1, 0), order.pop(order.index(level)))
        self.order = order
        self.changed()

    def code(self, raw: xr.Dataset) -> Code | None:
        """Recode, once something has been changed."""
        table = choices.varying(raw).drop(columns=["subject", "trial"], errors="ignore")
        factors = table.select_dtypes("category")
        few = [n for n in table if n in factors or table[n].nunique() <= _MOST_LEVELS]
        self.picker.offer(choices.likely(few, choices.many_codes(table)))
        parts.show(self._details, variable := self.variable.value)
        if not variable:
            return None
        if self.picker.missing:
            cause = f"The data now have no {variable!r} to recode."
            fix = "Undo the change under “Columns”, or choose “(nothing)” under “Recode”."
            raise MtssmError(f"{cause} {fix}")
        part, into = _part(self.part.value.strip()), self.into.value.strip() or None
        with collected(), suppress(MtssmError):
            cut = raw if part is None else mtssm.recode(raw, variable, part=part)
            self._list([kinds.label(value) for value in choices.values(cut, variable)])
        new = {level: box.value.strip() or level for level, box in self.labels.items()}
        renamed, moved = list(new) != list(new.values()), list(new) != self._levels
        mapping = new if renamed else list(new) if new and (moved or (into and not part)) else None
        if mapping is None and part is None:
            return None
        recoded = [variable, mapping] if mapping else [variable]
        return call("recode", name("raw"), *recoded, part=part, into=into)

    def _chosen(self) -> None:
        with self.quietly():
            self.part.value = self.into.value = ""
        self._levels, self.labels, self.order, self._made = [], {}, [], {}
        self.changed()

    def _list(self, levels: list[str]) -> None:
        if len(levels) > _MOST_LEVELS:
            text = f"There are {len(levels)} codes, such as {', '.join(levels[:3])}. Take a part."
            self._levels, self.labels, self._rows.children = [], {}, [parts.hint(text)]
            return
        self._levels, self.labels = levels, {}
        for level in [*(old for old in self.order if old in levels), *levels]:
            if level not in self._made:
                self._made[level] = self._row(level)
            self.labels[level] = self._made[level].children[1]
        self._rows.children = [self._made[level] for level in self.labels]
        for k, row in enumerate(self._rows.children):
            row.children[0].disabled = k == 0

    def _row(self, level: str) -> w.HBox:
        up = parts.button("↑", partial(self.move_up, level))
        box = parts.labelled(w.Text, f"{level} →", 290, placeholder="new name")
        up.tooltip, box.style.description_width = f"Move {level} up", "130px"
        self.watch(box)
        return w.HBox([up, box], layout={"flex": "none"})


def _part(text: str) -> str | slice | None:
    letters = re.fullmatch(r"(?:letters )?([1-9]\d*) *[-\N{EN DASH}] *(\d+)", text)
    return slice(int(letters[1]) - 1, int(letters[2])) if letters else text or None
