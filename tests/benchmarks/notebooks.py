"""The notebooks as a visitor runs them: in order, on one CPU, with every kernel left open.

Memory is that of JupyterLab's server, the kernels and their helpers. As in a container, a page that
several of them share counts once. This needs Linux.
"""

import os
import secrets
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import nbformat
import psutil
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

from mtssm.datasets.studies import FILES, fetch_all
from tests.benchmarks.common import line
from tests.server import server

LIMIT = 1600
NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))


def client_for(book):
    """Make a client whose kernel is of this Python, and under binder/start that of postBuild."""
    folders = [str(Path(sys.prefix, "share/jupyter/kernels"))] * ("MTSSM_KERNELS" in os.environ)
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=folders))
    return NotebookClient(book, manager, timeout=600, record_timing=False)


def execute(book, folder, **environment):
    """Run a notebook in a folder."""
    return client_for(book).execute(cwd=str(folder), env=os.environ | environment, cleanup_kc=True)


def in_use():
    """Return the MB of all child processes."""
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 1e6


def main():
    fetch_all(*FILES)  # Fail here, rather than measure the fallback to the demo study.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    done, samples = threading.Event(), []

    def watch():
        while not done.wait(0.25):
            samples.append(in_use())

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(server(Path(folder), folder, secrets.token_hex(16)))
        threading.Thread(target=watch, daemon=True).start()
        stack.callback(done.set)
        for path in NOTEBOOKS:
            client, start, first = client_for(nbformat.read(path, 4)), time.time(), len(samples)
            client.execute(cwd=folder, cleanup_kc=False)
            stack.callback(run_sync(client.km.shutdown_kernel), now=True)
            seconds, now = time.time() - start, in_use()
            peak = max(samples[first:])
            text = f"{seconds:.0f} s; {now:.0f} MB in all, and at most {peak:.0f}"
            line(path.stem, text, peak < LIMIT)


if __name__ == "__main__":
    main()
