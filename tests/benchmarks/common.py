"""The real studies, and timing."""

import functools
import subprocess
import sys
import time

import numpy as np

import mtssm


@functools.cache
def real_studies():
    raw = mtssm.datasets.typicality()
    return {
        "typicality": (mtssm.prepare(raw, keep=raw["correct"] == 1), "Condition"),
        "lexical": (mtssm.prepare(mtssm.datasets.lexical_decision()), "type"),
    }


def headline_models():
    studies = real_studies()
    return {
        "typicality": (studies["typicality"][0], "0 + Condition"),
        "lexical": (studies["lexical"][0], "0 + type * bigram"),
    }


def fit(data, formula, **options):
    return mtssm.fit(data, formula, **{"seed": 1, "progress": False, **options})


def seconds(*calls, repeats=5):
    """Return each call's median wall time. The calls take turns, so that drift hits all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, column in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[column]()
        times[repeat, column] = time.perf_counter() - start
    return np.median(times, 0)


def in_new_process(code, env=None):
    """Run code in a new interpreter; return its wall time, its output and its error output."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout, done.stderr


def line(label, text, met=None):
    verdict = "" if met is None else "  met" if met else "  MISSED"
    print(f"{label:58}{text}{verdict}", flush=True)


def peak_of(code):
    """Run code that prints a number in a new process; return Linux's peak MB, and that number."""
    peak = 'print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])'
    *_, number, kilobytes = in_new_process(f"import re, mtssm\n{code}\n{peak}")[1].split()
    return int(kilobytes) * 1024 / 1e6, float(number)
