"""The panels' line to the browser: downloads, scrolling, and clicks on a chart."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import anywidget
import traitlets

_PIECE = 1 << 20


class Browser(anywidget.AnyWidget):
    """Shows a download link for each offered file, and reports clicks on its neighbours' charts.

    A file goes through the kernel's own connection, so a link works on any server and for any
    folder. The browser can ask only for a file that was offered.
    """

    _esm = Path(__file__).with_name("browser.js").read_text("utf-8")
    names = traitlets.List[str]().tag(sync=True)
    picks = traitlets.Bool().tag(sync=True)

    def __init__(
        self,
        picked: Callable[[str, str], None] | None = None,
        failed: Callable[[str], None] = print,
        labelled: Callable[[str], None] | None = None,
    ) -> None:
        super().__init__(picks=bool(picked or labelled))
        self._picked, self._failed, self._labelled = picked, failed, labelled
        self._paths: list[Path] = []
        self.on_msg(lambda _, message, __: self.receive(message))

    def offer(self, path: Path) -> None:
        """Add a link to a file."""
        self._paths.append(path.resolve())
        self.names = [*self.names, path.name]

    def clear(self) -> None:
        """Take all links away. The files stay."""
        self._paths, self.names = [], []

    def scroll(self) -> None:
        """Bring this place to the top of the screen."""
        self.send({"event": "scroll"})

    def receive(self, message: dict[str, Any]) -> None:
        """Take one message from the browser."""
        if message["event"] == "pick" and self._picked:
            self._picked(str(message["subject"]), str(message["trial"]))
        elif message["event"] == "label" and self._labelled:
            self._labelled(str(message["text"]))
        elif message["event"] == "fetch" and message["index"] in range(len(self._paths)):
            path = self._paths[message["index"]]
            try:
                content = memoryview(path.read_bytes())
            except OSError as error:
                self._failed(f"Cannot read {path.name}: {error.strerror}. Save it again.")
                return
            pieces = [content[at : at + _PIECE] for at in range(0, len(content), _PIECE)]
            self.send({"event": "file", "name": path.name}, pieces)
