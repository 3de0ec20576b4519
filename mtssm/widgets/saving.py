"""The row of buttons that write what the Explore panel shows, always to new files."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets as w

import mtssm
from mtssm.errors import MtssmError, check_choice
from mtssm.files import replacing
from mtssm.widgets import parts
from mtssm.workflow.folders import unused
from mtssm.workflow.scripting import literal

_PNG_SCALE = 4
# For each suffix: the button's label, the panel's attribute that is saved, and the usual name.
_KINDS = {
    "svg": ("SVG", "chart", ""),
    "png": ("PNG", "chart", ""),
    "pdf": ("PDF", "chart", ""),
    "csv": ("table", "table", ""),
    "py": ("script", "code", "analysis"),
    "nc": ("fit", "fit", "fit"),
    "html": ("report", "fit", "report"),
}


class Saver(w.VBox):
    """Saves a panel's `chart`, `table`, `code` or `fit`. `lines` is the code that does so."""

    def __init__(self, panel: Any, saved: Callable[[], None]) -> None:
        self.panel, self._saved, self.lines = panel, saved, ""
        self.name = parts.labelled(w.Text, "File name", 290, continuous_update=True)
        self.buttons = {
            kind: parts.button(f"Save {label}", partial(self.save, kind))
            for kind, (label, _, _) in _KINDS.items()
        }
        self.status = w.HTML()
        super().__init__([parts.row(self.name, *self.buttons.values()), self.status])

    def reset(self, title: str) -> None:
        """Start afresh for what the panel shows now."""
        self.name.placeholder = title.lower().replace(" ", "-")
        self.lines = self.status.value = ""
        for kind, (_, what, _) in _KINDS.items():
            self.buttons[kind].disabled = getattr(self.panel, what) is None

    def save(self, kind: str) -> Path | None:
        """Write one file, and return its path; None if that failed."""
        check_choice("kind", kind, _KINDS)
        stem = self.name.value.strip() or _KINDS[kind][2] or self.name.placeholder
        wanted, path = Path(re.sub(rf"\.({'|'.join(_KINDS)})$", "", stem) + f".{kind}"), None
        with parts.reporting(self.status, "Saving…"):
            free = unused(wanted)
            self.lines += self._write(kind, free)
            path = free
        if path is not None:
            taken = f" {wanted} was there already, and is untouched." * (path.name != wanted.name)
            self.status.value += parts.say(f"Saved {path}.{taken}", "done")
            self._saved()
        return path

    def _write(self, kind: str, path: Path) -> str:
        """Write the file, and return the line of code that does the same."""
        thing, named = getattr(self.panel, _KINDS[kind][1]), literal(path.as_posix())
        if thing is None:
            raise MtssmError(f"No {_KINDS[kind][1]} is shown, so there is none to save.")
        if kind == "nc":
            mtssm.save(thing, path)
            return f"mtssm.save(fit, {named})\n"
        if kind == "csv":
            mtssm.export(thing, path)
            return f"mtssm.export(table, {named})\n"
        if kind == "html":
            mtssm.report(thing, path, raw=self.panel.raw)
            return f"mtssm.report(fit, {named}{', raw=raw' * (self.panel.raw is not None)})\n"
        with replacing(path) as temporary:
            if kind == "py":
                temporary.write_text(thing, encoding="utf-8")
                return ""
            scale = {"scale_factor": _PNG_SCALE} if kind == "png" else {}
            thing.save(temporary, **scale)
            return f"chart.save({named}{f', scale_factor={_PNG_SCALE}' * bool(scale)})\n"
