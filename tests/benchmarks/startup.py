"""What a new process pays: the import, compiling, and loading the compiled filter."""

import os
import tempfile

import numpy as np

from tests.benchmarks.common import in_new_process, line

FIT = """
import mtssm
fit = mtssm.fit(mtssm.prepare(mtssm.datasets.demo()), "0 + type * bigram", progress=False)
"""


def main():
    ours, theirs = np.median(
        [[in_new_process(f"import {name}")[0] for name in ("mtssm", "xarray")] for _ in range(5)], 0
    )
    line("import mtssm", f"{ours:.2f} s ({ours / theirs:.1f} x import xarray)", ours < 1.5)
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"NUMBA_CACHE_DIR": folder}
        first, _, notice = in_new_process(FIT, env)
        line(
            "first fit, from start to exit", f"{first:.1f} s", first < 20 and "compiling" in notice
        )
        later, _, notice = in_new_process(FIT, env)
        line("a fit in a later process", f"{later:.1f} s", later < 5 and "compiling" not in notice)
        first, later = (in_new_process(FIT + "mtssm.paths(fit)", env)[0] for _ in range(2))
        line("compiling the exact filter, for the first state paths", f"{first - later:.1f} s")
