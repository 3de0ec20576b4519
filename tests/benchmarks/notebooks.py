"""The time and the peak memory of each notebook, with its kernel's worker processes."""

import os
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import nbformat
import psutil
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from mtssm.datasets.studies import FILES, fetch_all

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))


def execute(book, folder, **environment):
    """Run a notebook in a folder, on a kernel of this Python whatever else is installed."""
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(book, manager, timeout=600, record_timing=False)
    return client.execute(cwd=str(folder), env=os.environ | environment, cleanup_kc=True)


def measure(path):
    """Return seconds, CPU seconds and the largest sum of resident MB, sampled every 50 ms."""
    done, memory, cpu = threading.Event(), [0], {}
    earlier = set(psutil.Process().children(recursive=True))

    def watch():
        while not done.wait(0.05):
            memory.append(0)
            for process in set(psutil.Process().children(recursive=True)) - earlier:
                with suppress(psutil.Error):
                    memory[-1] += process.memory_info().rss
                    cpu[process.pid] = sum(process.cpu_times()[:2])

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        with tempfile.TemporaryDirectory() as folder:
            execute(nbformat.read(path, 4), folder)
    finally:
        done.set()
        watcher.join()
    return time.perf_counter() - start, sum(cpu.values()), max(memory) / 1e6


def main():
    fetch_all(*FILES)  # Fail here, rather than measure the fallback to the demo study.
    for path in NOTEBOOKS:
        print(
            "{}: {:.0f} s, {:.0f} s of CPU, {:.0f} MB".format(path.stem, *measure(path)), flush=True
        )


if __name__ == "__main__":
    main()
