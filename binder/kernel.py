"""Start every kernel as a fork of one process that holds the libraries, which they then share.

The libraries take 200 MB, and seven kernels with a copy each would not fit into Binder's 2 GB.
`start` runs this file as that process. Jupyter runs it for each kernel, as a small stand-in that
asks for the fork, passes interrupts on, and lives exactly as long as the fork does. If there is
nobody to ask, it becomes an ordinary kernel.
"""

import fcntl
import json
import os
import signal
import socket
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress

ADDRESS = os.environ.get("MTSSM_KERNELS", "")  # A socket, in a folder that only this user can open.


def while_parent_lives(waiting: socket.socket) -> Iterator[None]:
    """Let a loop wait on a socket for a second at a time, until this process is orphaned."""
    parent = os.getppid()
    waiting.settimeout(1)
    while os.getppid() == parent:
        yield


def serve() -> socket.socket:
    """Load the libraries, and fork for each request. Only the forks return, with their line."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(ADDRESS)
    listener.listen()  # Requests wait until the libraries are loaded.
    rounds = while_parent_lives(listener)
    next(rounds)
    load_libraries()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for _ in rounds:
        with suppress(TimeoutError):
            line = listener.accept()[0]
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                listener.close()
                return line
            line.close()
    os.remove(ADDRESS)
    sys.exit()


def load_libraries() -> None:
    """Import what the notebooks need, and keep the collector from copying its pages."""
    import gc
    import importlib

    for name in ("ipykernel.kernelapp", "mtssm.widgets", "mtssm.reporting.sections"):
        importlib.import_module(name)
    for name in ("arviz_stats.base", "formulaic", "h5netcdf", "jinja2", "rdata", "scipy.stats"):
        importlib.import_module(name)
    for name in ("gaussian", "exact"):
        sys.modules["mtssm.side_model.filters.driver"].load(name)
    gc.collect()
    gc.freeze()


def become_kernel(line: socket.socket) -> None:
    """Take over the stand-in's streams, folder, environment and arguments."""
    import ipywidgets
    import numpy as np
    import pandas as pd
    from ipykernel.kernelapp import IPKernelApp

    os.setsid()
    for number, stream in enumerate(socket.recv_fds(line, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    folder, environment, sys.argv[1:] = json.loads(line.makefile("rb").readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    line.sendall(str(os.getpid()).encode())
    # When the stand-in ends, the line closes, and Linux kills this group even if Python is busy.
    fcntl.fcntl(line, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(line, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(line, fcntl.F_SETFL, fcntl.fcntl(line, fcntl.F_GETFL) | os.O_ASYNC)
    sys.path.insert(sys.path.index(sysconfig.get_path("purelib")), "")
    pd.set_option("display.max_columns", 20)  # It was imported where it saw a terminal.
    np.random.seed()  # noqa: NPY002  (Else all kernels would draw the same numbers.)
    app = IPKernelApp.instance(parent_handle=os.getppid())
    app.initialize(sys.argv[1:])
    ipywidgets.register_comm_target()  # It was imported before there was a kernel.
    app.start()


def stand_in() -> None:
    """Ask for a fork, and wait for it to end."""
    line = socket.socket(socket.AF_UNIX)
    try:
        line.connect(ADDRESS)
        socket.send_fds(line, [b"."], [0, 1, 2])
        line.sendall(json.dumps([os.getcwd(), dict(os.environ), sys.argv[1:]]).encode() + b"\n")
        kernel = int(line.recv(20))
    except (OSError, ValueError):
        os.execv(sys.executable, [sys.executable, "-m", "ipykernel_launcher", *sys.argv[1:]])
    signal.signal(signal.SIGINT, lambda *_: os.killpg(kernel, signal.SIGINT))
    for _ in while_parent_lives(line):
        with suppress(TimeoutError):
            line.recv(1)
            return


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        become_kernel(serve())
    else:
        stand_in()
