"""Long work in a thread of its own, with a progress bar and a Cancel button."""

import threading
from collections.abc import Callable
from typing import Any

import ipywidgets as w

from mtssm.widgets import parts
from mtssm.workflow.scripting import Code, Scope


class _CancelledError(Exception):
    pass


class Job(w.Box):
    """A start button with the progress of the call that it starts. One runs at a time."""

    def __init__(self, label: str, on_start: Callable[[], Any]) -> None:
        self.start_button = parts.button(label, on_start, primary=True)
        self.cancel_button = parts.button("Cancel", self.cancel)
        self.bar, self.status = w.FloatProgress(max=1.0), w.HTML()
        children = [self.start_button, self.cancel_button, self.bar, self.status]
        super().__init__(children, layout={"flex_flow": "row wrap", "margin": "8px 0"})
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._set_running(False)

    def start(self, code: Code, names: dict[str, Any], finish: Callable[[Any], None]) -> None:
        """Run a call that takes ``progress=``, and pass its result to `finish` unless stopped."""
        if self._stop.is_set():
            self.wait()
        if self.running:
            return
        self._stop.clear()
        self._set_running(True)
        self.status.value = parts.say("Starting. The very first run takes longer.", "working")
        scope = Scope(**names)
        scope.extra = {"progress": self._report}
        self._thread = threading.Thread(target=self._work, args=(code, scope, finish), daemon=True)
        self._thread.start()

    def cancel(self) -> None:
        """Stop the work at its next report of progress."""
        if self.running:
            self.status.value = parts.say("Stopping…", "working")
            self._stop.set()

    def wait(self) -> None:
        """Return when the work has ended."""
        if self._thread is not None:
            self._thread.join()

    def clear(self) -> None:
        """Take away what the last run said."""
        if not self.running:
            self.status.value = ""

    def _report(self, share: float) -> None:
        if self._stop.is_set():
            raise _CancelledError
        if abs(share - self.bar.value) >= 0.01:
            self.bar.value = share
            self.status.value = parts.say(f"Working: {share:.0%}", "working")

    def _work(self, code: Code, scope: Scope, finish: Callable[[Any], None]) -> None:
        outcome = ""
        try:
            result = scope(code)
            self._report(1.0)
            finish(result)
        except _CancelledError:
            outcome = parts.say("Cancelled.", "warning")
        except Exception as error:  # Nobody else would see it in this thread.
            outcome = parts.failure(error)
        finally:
            self._set_running(False)
            self.status.value = outcome

    def _set_running(self, running: bool) -> None:
        self.running = self.start_button.disabled = running
        self.bar.value = 0.0
        parts.show(self.cancel_button, running)
        parts.show(self.bar, running)
