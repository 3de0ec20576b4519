"""The section that shows a file's columns and says which is which."""

import json
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import pandas as pd
import xarray as xr

from mtssm.widgets import lists, parts
from mtssm.workflow import choices

_ROLES = {"subject": "Subject", "trial": "Trial", "stimulus": "Stimulus"}
_ROLES |= {"x": "x position", "y": "y position", "t": "Time"}
_UNITS = [("(guess)", ""), ("ms", "ms"), ("s", "s")]
_FILE, _FOLDER = ("the file's name", "file"), ("the folder's name", "folder")
_BY_PLACE = {"subject": [_FILE, _FOLDER], "trial": [_FILE]}
_PREVIEWED = 30


class Columns(w.VBox):
    """The arguments of `mtssm.read`, above a preview of the table."""

    def __init__(self, panel: parts.Panel, changed: Callable[[], None]) -> None:
        self._panel, self._names = panel, []  # type: ignore[var-annotated]
        self.roles = {role: parts.labelled(lists.Shortlist, text) for role, text in _ROLES.items()}
        self.time_unit = parts.labelled(w.Dropdown, "Unit of time", options=_UNITS)
        self.encoding = parts.labelled(w.Text, "Encoding", placeholder="(guess), or cp1250")
        self.search, self.preview = lists.search_box("Find a column", self._narrow), w.HTML()
        self._table, self._used = pd.DataFrame(), []  # type: ignore[var-annotated]
        controls = [*self.roles.values(), self.time_unit, self.encoding]
        for control in (*controls, self.search):
            control.style.description_width, control.layout.width = "86px", "340px"
        panel.watch(changed, *controls)
        hint = "Check the guesses. With a stimulus, intervals allow for the choice of stimuli."
        super().__init__([w.HTML(parts.say(hint, "hint")), *controls, self.search, self.preview])

    @property
    def given(self) -> dict[str, Any]:
        """The arguments, None where they are to be guessed."""
        options = {"time_unit": self.time_unit.value, "encoding": self.encoding.value.strip()}
        options = {role: control.value for role, control in self.roles.items()} | options
        return {name: value or None for name, value in options.items()}

    def clear(self) -> None:
        """Forget all choices."""
        with self._panel.quietly():
            self._table, self._names = pd.DataFrame(), []
            for control in self.roles.values():
                control.fill([], [], [])
            self.time_unit.value = self.encoding.value = self.search.value = ""

    def use(self, names: list[str], table: pd.DataFrame, raw: xr.Dataset | None) -> None:
        """Offer a source's columns, and say which of them reading took."""
        used, given = {} if raw is None else json.loads(raw.attrs["columns"]), self.given
        self._table, self._names, self._used = table, names, list(used.values())
        with self._panel.quietly():
            for role, control in self.roles.items() if names else ():
                guess = used.get(role) or (_FILE[0] if role == "subject" else "none")
                label = f"{guess} (guessed)" if used and not given[role] else "(guess)"
                few = len(names) <= lists.IN_SIGHT
                likely = names if few else choices.likely_columns(role, names)
                control.fill([(label, ""), *_BY_PLACE.get(role, [])], names, likely)
        self._narrow()

    def _narrow(self) -> None:
        """Show the columns that the search finds, in the lists and in the preview."""
        text, written = self.search.value, list(dict.fromkeys(map(str, self._table.columns)))
        with self._panel.quietly():
            for control in self.roles.values():
                control.search(text)
        shown = choices.likely(lists.matching(written, text) if text else written, self._used)
        more = f"{len(shown) - _PREVIEWED} more columns can be found by name."
        self.preview.value = parts.tabulate(choices.preview(self._table, shown[:_PREVIEWED]))
        self.preview.value += parts.say(more * (len(shown) > _PREVIEWED), "hint")
