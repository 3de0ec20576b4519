"""Run benchmarks: python -m tests.benchmarks [NAME ...]"""

import argparse
import importlib
import os
import warnings

import mtssm
from tests.conftest import SHARED

SPEED = ["speed", "scale", "startup", "reading", "peer", "path_speed", "robust_cost", "reports"]
OTHERS = ["intervals", "recovery", "extensions", "profiles", "widgets", "notebooks"]
OTHERS += ["path_accuracy", "path_intervals", "unequal_spread", "onsets"]
OTHERS += ["reliability", "power", "families", "types", "multiverse", "individuals", "coins"]
OTHERS += ["switching", "lessons"]

parser = argparse.ArgumentParser("python -m tests.benchmarks")
parser.add_argument("names", nargs="*", help=f"any of {SPEED + OTHERS}; by default {SPEED}")
names = parser.parse_args().names or SPEED
if unknown := set(names) - {*SPEED, *OTHERS}:
    parser.error(f"no benchmark {sorted(unknown)}; choose from {SPEED + OTHERS}")
if (SHARED / "data").is_dir():
    os.environ.setdefault("MTSSM_DATA", str(SHARED / "data"))
warnings.simplefilter("ignore", mtssm.MtssmWarning)
for name in names:
    print(f"\n== {name} ==", flush=True)
    importlib.import_module(f"tests.benchmarks.{name}").main()
