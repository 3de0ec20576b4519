"""Time and memory of reading and preparing a study from CSV.

Times are the best of three runs in CPU seconds. Memory is the peak of Python's and NumPy's
allocations, in a run of its own.
"""

import json
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtssm
from tests.benchmarks.common import line, seconds

MOST_GROWTH, MOST_FOR_A_LONG_TRIAL = 12, 2


def tenfold(table):
    subjects = pd.factorize(table["subject"])[0]
    copies = (table.assign(subject=subjects + 1000 * k, t=table["t"] + k) for k in range(10))
    return pd.concat(copies, ignore_index=True)


def left_running(table):
    """Let the cursor of the first trial rest for 20 minutes, sampled at 100 Hz."""
    rest = table.iloc[np.zeros(120_000, dtype=int)]
    rest = rest.assign(t=rest["t"].to_numpy() - 10.0 * np.arange(len(rest), 0, -1))
    return pd.concat([rest, table], ignore_index=True)


def as_lists(table):
    trials = table.groupby(["subject", "trial"], sort=False)
    return trials.first().assign(**{axis: trials[axis].agg(list) for axis in "txy"}).reset_index()


def measure(path):
    times = []
    for _ in range(3):
        start = time.process_time()
        mtssm.prepare(mtssm.read(path))
        times.append(time.process_time() - start)
    tracemalloc.start()
    mtssm.prepare(mtssm.read(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 1e6


def plain_parse(path):
    """Do the least that reading needs: split the file, and turn its lists into numbers."""
    if path.suffix == ".json":
        table = pd.DataFrame(json.loads(path.read_bytes()))
    else:
        table = pd.read_csv(path)
    for name in table.columns.intersection(["t", "x", "y"]):
        if table[name].dtype.kind == "O":
            lists = (json.loads(c) if isinstance(c, str) else c for c in table[name])
            np.concatenate([np.array(items, float) for items in lists])


def beside_a_plain_parse(table, folder):
    table, lists = tenfold(table), as_lists(tenfold(table))
    table.to_csv(folder / "long.csv", index=False)
    lists.to_csv(folder / "lists.csv", index=False)
    lists.to_json(folder / "lists.json", orient="records")
    for name in ("long.csv", "lists.csv", "lists.json"):
        calls = (partial(call, folder / name) for call in (mtssm.read, plain_parse))
        ours, plain = seconds(*calls, repeats=3)
        line(
            f"read {name}, beside pandas and json",
            f"{ours:.2f} s, {ours / plain:.2f} x",
            ours < 2 * plain,
        )


def main():
    table = mtssm.to_frame(mtssm.datasets.typicality())
    print(f"Read and prepare the typicality study: {len(table):,} samples")
    cases = {
        "as it is": table,
        "10 x the trials": tenfold(table),
        "one 20-min trial": left_running(table),
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", mtssm.MtssmWarning)
        beside_a_plain_parse(table, Path(folder))
        path = Path(folder) / "study.csv"
        for layout, arrange in (("lists", as_lists), ("long", pd.DataFrame)):
            results = {}
            for case, rows in cases.items():
                arrange(rows).to_csv(path, index=False)
                took, megabytes = results[case] = measure(path)
                slower, larger = np.divide(results[case], results["as it is"])
                print(
                    f"{layout:6}{case:18}{took:6.2f} s ({slower:4.1f} x)"
                    f"{megabytes:7.0f} MB ({larger:4.1f} x)"
                )
            base = np.array(results["as it is"])
            met = (results["10 x the trials"] <= MOST_GROWTH * base).all()
            met &= results["one 20-min trial"][1] < MOST_FOR_A_LONG_TRIAL * base[1]
            print(f"{layout:6}growth targets {'met' if met else 'MISSED'}")
