"""The row of buttons that write what the Explore panel shows, always to new files."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets as w

import mtssm
from mtssm.common.files import replacing
from mtssm.errors import MtssmError, check_choice
from mtssm.widgets import parts
from mtssm.widgets.browser import Browser
from mtssm.workflow.folders import unused
from mtssm.workflow.scripting import literal

_PNG_SCALE, _PRINT_PPI = 4, 600
# For each kind: its label, the panel's attribute that it needs, its usual name and its suffix.
_KINDS = {
    "svg": ("SVG", "chart", "{}", "svg"),
    "png": ("PNG", "chart", "{}", "png"),
    "pdf": ("PDF", "chart", "{}", "pdf"),
    "html": ("report", "fit", "report", "html"),
    "txt": ("caption", "chart", "{}-caption", "txt"),
    "csv": ("table", "table", "{}", "csv"),
    "numbers": ("chart's numbers", "chart", "{}-numbers", "csv"),
    "measures": ("measures by trial", "raw", "measures", "csv"),
    "py": ("script", "code", "analysis", "py"),
    "nc": ("fit", "fit", "fit", "nc"),
}
_IN_SIGHT = 4


class Saver(w.VBox):
    """Saves what a panel shows, and links to each file. `lines` is the code that saves."""

    def __init__(self, panel: Any, saved: Callable[[], None], style: w.Widget) -> None:
        self.panel, self._saved, self.lines = panel, saved, ""
        self.name = parts.labelled(w.Text, "File name", 250, continuous_update=True)
        self.buttons = {
            kind: parts.button(f"Save {label}", partial(self.save, kind))
            for kind, (label, *_) in _KINDS.items()
        }
        self.status, self.links = w.HTML(), Browser(failed=self._failed)
        buttons, more = list(self.buttons.values()), w.ToggleButton(description="More…")
        others, more.layout.width = parts.row(*buttons[_IN_SIGHT:], self.name), "auto"
        more.observe(lambda change: parts.show(others, change.new), "value")
        parts.show(others, False)
        first = parts.row(style, *buttons[:_IN_SIGHT], more)
        super().__init__([first, others, self.status, self.links])

    def _failed(self, text: str) -> None:
        self.status.value = parts.say(text, "error")

    def reset(self, title: str) -> None:
        """Start afresh for what the panel shows now."""
        self.name.placeholder = title.lower().replace(" ", "-").replace("'", "")
        self.lines = self.status.value = ""
        for kind, (_, what, *_) in _KINDS.items():
            self.buttons[kind].disabled = getattr(self.panel, what) is None

    def save(self, kind: str) -> Path | None:
        """Write one file, and return its path; None if that failed."""
        check_choice("kind", kind, _KINDS)
        _, _, usual, suffix = _KINDS[kind]
        stem = self.name.value.strip() or usual.format(self.name.placeholder)
        wanted, path = Path(re.sub(rf"\.({'|'.join(_KINDS)})$", "", stem) + f".{suffix}"), None
        with parts.reporting(self.status, "Saving…"):
            free = unused(wanted)
            self.lines += self._write(kind, free)
            path = free
        if path is not None:
            taken = f" {wanted} was there already, and is untouched." * (path.name != wanted.name)
            self.status.value += parts.say(f"Saved {path}.{taken}", "done")
            self.links.offer(path)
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
        if kind == "numbers":
            mtssm.export(mtssm.plot.numbers(thing), path)
            return f"mtssm.export(mtssm.plot.numbers(chart), {named})\n"
        if kind == "measures":
            fitted = self.panel.fit["observed_data"]["angle"].notnull().any("step")
            mtssm.export(mtssm.measures(thing, keep=fitted), path)
            return (
                'fitted = fit["observed_data"]["angle"].notnull().any("step")\n'
                f"mtssm.export(mtssm.measures(raw, keep=fitted), {named})\n"
            )
        if kind == "html":
            mtssm.report(thing, path, raw=self.panel.raw, script=self.panel.origin_code)
            return f"mtssm.report(fit, {named}{', raw=raw' * (self.panel.raw is not None)})\n"
        with replacing(path) as temporary:
            if kind == "py":
                temporary.write_text(thing, encoding="utf-8")
                return ""
            if kind == "txt":
                temporary.write_text(mtssm.plot.caption(thing) + "\n", encoding="utf-8")
                return "caption = mtssm.plot.caption(chart)\n"
            sharp = {"ppi": _PRINT_PPI} if self.panel.style.value else {"scale_factor": _PNG_SCALE}
            options = sharp if kind == "png" else {}
            thing.save(temporary, **options)
            return f"chart.save({named}{''.join(f', {k}={v}' for k, v in options.items())})\n"
