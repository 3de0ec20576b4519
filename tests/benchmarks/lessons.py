"""How long the lessons' controls take on one core, in the kernel.

A control that takes longer than `LIMIT` must say that it is working, as every panel does.
"""

import os
import tempfile

import nbformat

from tests.benchmarks.common import line
from tests.benchmarks.notebooks import NOTEBOOKS, execute

LIMIT = 0.5
TIMING = """
import gc
from time import perf_counter
for panel in [one for one in gc.get_objects() if isinstance(one, mtssm.widgets.TryOut)]:
    for name, control in panel.controls.items():
        said, start = [], perf_counter()
        panel.status.observe(lambda change, said=said: said.append(change.new), "value")
        if hasattr(control, "options"):
            control.index += 1
        else:
            control.value += control.step
        assert panel.result is not None, panel.status.value
        print("control", name, perf_counter() - start, "Working" in said[0])
"""


def main():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for path in NOTEBOOKS:
        book = nbformat.read(path, 4)
        book.cells.append(nbformat.v4.new_code_cell(TIMING))
        with tempfile.TemporaryDirectory() as folder:
            execute(book, folder)
        printed = "".join(output.get("text", "") for output in book.cells[-1].outputs)
        for _, name, seconds, says in map(str.split, printed.splitlines()):
            met = float(seconds) < LIMIT or says == "True"
            line(f"{path.stem}, {name}", f"{float(seconds):.2f} s; shows progress: {says}", met)
