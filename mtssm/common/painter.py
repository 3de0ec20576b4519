"""Draw charts in a second process, which ends when it is not needed.

vl-convert holds the interpreter's lock while it draws, and never gives back the 200 MB that it
takes. In a process of its own, it draws a report's figures while the next ones are computed, and an
idle notebook does not keep that memory.
"""

import atexit
import base64
import os
import pickle
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from mtssm.common import memory
from mtssm.common.parallel import available_cores

_PROGRAM = """
import pickle, sys, vl_convert
vl_convert.vegalite_to_svg({"mark": "point"})  # The first chart takes longest.
while sys.stdin.buffer.peek(1):
    function, spec, options = pickle.load(sys.stdin.buffer)
    try:
        drawn = getattr(vl_convert, function)(spec, **options)
    except Exception:
        drawn = None
    pickle.dump(drawn, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""
_ID = re.compile(r'(<clipPath id="clip|clip-path="url\(#clip)(\d+)')
_PIPES: dict[str, Any] = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL}
_IDLE_SECONDS, _IDLE_IF_SMALL, _SMALL = 120, 2, 4e9
_started: dict[int, Any] = {}  # by process id, since a fork must not share its parent's
_countdown = threading.Timer(0, print)
_turn = threading.RLock()


def in_notebook() -> bool:
    """Tell whether this process is a Jupyter kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def start() -> None:
    """Start the process that draws, unless it is running or cannot be started."""
    with _turn, suppress(OSError):
        _countdown.cancel()
        running = _started.get(os.getpid())
        if running is None or running.poll() is not None:
            command = [sys.executable, "-P", "-c", _PROGRAM]
            # On Windows, the folder that a process runs in cannot be moved or deleted.
            _started[os.getpid()] = Popen(command, 2**20, cwd=sys.prefix, **_PIPES)


@atexit.register
def stop() -> None:
    """End the process that draws, and give back this one's spare memory."""
    with _turn:
        if process := _started.pop(os.getpid(), None):
            process.kill()
            with suppress(OSError), process:  # Closes the pipes, and waits.
                pass
    memory.release()


def convert(kind: str, spec: dict | str, **options: Any) -> Any:
    """Draw a chart as "svg", "png" or "pdf", or bundle some "js" with Vega.

    If there is no other process, this one does it.
    """
    function = "javascript_bundle" if kind == "js" else f"vegalite_to_{kind}"
    with _turn:
        try:
            process = _started[os.getpid()]
            process.stdin.write(pickle.dumps((function, spec, options)))
            process.stdin.flush()
            if (drawn := pickle.load(process.stdout)) is not None:
                return drawn
        except (KeyError, OSError, ValueError, EOFError, pickle.PickleError):
            stop()
        except BaseException:  # After Ctrl-C its next answer would be this chart's.
            stop()
            raise
    import vl_convert  # A chart that cannot be drawn raises its error here.

    return getattr(vl_convert, function)(spec, **options)


@contextmanager
def at_hand() -> Iterator[None]:
    """Have the other process draw in a block. It stays for a while, since it is slow to start."""
    global _countdown
    start()
    try:
        yield
    finally:
        small = available_cores() == 1 or memory.room() < _SMALL
        with _turn:
            _countdown.cancel()
            _countdown = threading.Timer(_IDLE_IF_SMALL if small else _IDLE_SECONDS, stop)
            _countdown.daemon = True
            _countdown.start()


def draw(kind: str, spec: dict | str, **options: Any) -> Any:
    """`convert` one chart. A notebook does so in the other process."""
    with at_hand() if in_notebook() else nullcontext():
        return convert(kind, spec, **options)


def picture(spec: dict) -> str:
    """Draw a chart as SVG, in base 64."""
    # Vega numbers clipping paths through a whole process; the same fit must give the same file.
    ids: dict[str, int] = {}
    svg = convert("svg", spec)
    svg = _ID.sub(lambda match: f"{match[1]}{ids.setdefault(match[2], len(ids))}", svg)
    return base64.b64encode(svg.encode()).decode()
