"""Draw a report's charts in a second process, so that the next ones are computed meanwhile.

A thread would not do: vl-convert holds the interpreter's lock while it draws. The process loads
nothing but vl-convert, serves every later report, and ends when this one closes its input.
"""

import base64
import json
import os
import re
import sys
import threading
from contextlib import suppress
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

_PROGRAM = """
import json, sys, vl_convert
vl_convert.vegalite_to_svg({"mark": "point"})  # The first chart takes longest.
for line in sys.stdin:
    print(json.dumps(vl_convert.vegalite_to_svg(line)), flush=True)
"""
_ID = re.compile(r'(<clipPath id="clip|clip-path="url\(#clip)(\d+)')
_started: dict[int, Any] = {}  # by process id, since a fork must not share its parent's
_turn = threading.Lock()


def start() -> None:
    """Start the process that draws, unless it is running or cannot be started."""
    running = _started.get(os.getpid())
    if running is None or running.poll() is not None:
        command = [sys.executable, "-P", "-c", _PROGRAM]
        with suppress(OSError):
            _started[os.getpid()] = Popen(command, 2**20, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)


def picture(spec: dict) -> str:
    """Draw a chart as SVG, in base 64. If the other process fails, this one draws it."""
    try:
        with _turn:
            process = _started[os.getpid()]
            process.stdin.write(json.dumps(spec).encode() + b"\n")
            process.stdin.flush()
            svg = json.loads(process.stdout.readline())
    except (KeyError, OSError, ValueError):
        import vl_convert

        _started.pop(os.getpid(), None)  # Its answers may now be out of step.
        svg = vl_convert.vegalite_to_svg(spec)
    # Vega numbers clipping paths through a whole process; the same fit must give the same file.
    ids: dict[str, int] = {}
    svg = _ID.sub(lambda match: f"{match[1]}{ids.setdefault(match[2], len(ids))}", svg)
    return base64.b64encode(svg.encode()).decode()
