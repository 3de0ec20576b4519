"""The three ways to name a study: upload it, pick it on this computer, or take a sample."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets as w
import traitlets

from mtssm.errors import MtssmError
from mtssm.reading.sources import PACKED, SUFFIXES
from mtssm.widgets import parts
from mtssm.workflow.folders import store_upload

SAMPLES = {
    "demo": "Demo (simulated)",
    "free_choice": "Free choice (simulated)",
    "typicality": "Typicality (real; downloaded once)",
    "lexical_decision": "Lexical decision (real; downloaded once)",
}
SIMULATED = ("demo", "free_choice")


class Upload(anywidget.AnyWidget):
    """Buttons that upload files or a folder of any size, and pass on where they were stored."""

    _esm = Path(__file__).with_name("upload.js").read_text()
    suffixes = traitlets.List([*SUFFIXES, *PACKED]).tag(sync=True)
    labels = traitlets.List[str]().tag(
        sync=True
    )  # of the button for files, and of any for a folder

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
                stored = store_upload((name, b"".join(pieces)) for name, pieces in files)
            if stored is not None:
                self._read(stored.as_posix())


class Picker(w.VBox):
    """A path to type, or to find by clicking through folders."""

    def __init__(self, read: Callable[[str], None]) -> None:
        hint = "a file, a folder, or a pattern such as data/*.csv"
        self.path = parts.labelled(w.Text, "Path", 480, placeholder=hint, continuous_update=True)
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
        options: list[tuple[str, Path]] = [
            (f"In {folder.resolve().name or folder.resolve()} (click to refresh):", folder),
            ("↑ the folder above", Path(os.path.normpath(folder / ".."))),
        ]
        try:
            found = sorted(p for p in folder.iterdir() if not p.name.startswith("."))
            options += [(f"{p.name}/", p) for p in found if p.is_dir()]
            options += [
                (p.name, p) for p in found if p.suffix.lower() in (*SUFFIXES, *PACKED, ".gz")
            ]
        except OSError as error:
            options.append((f"({error.strerror})", folder))
        self.entries.index = None
        self.entries.options = options
