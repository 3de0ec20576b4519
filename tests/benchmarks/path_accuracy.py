"""The path model beside lme4, between subjects, and beside split halves."""

import numpy as np
import pandas as pd
import xarray as xr

import mtssm
from tests import real
from tests.benchmarks.common import line


def between_subjects(runs=500):
    """Give each of typicality's subjects one condition only, and name no stimuli."""
    data, rng, rows = (
        real.study("typicality").data.drop_vars("stimulus"),
        np.random.default_rng(0),
        [],
    )
    within = mtssm.contrasts(mtssm.fit(data, "deviation ~ Condition"))["mean"].item()
    for _ in range(runs):
        own = xr.DataArray(rng.permutation(["Typical", "Atypical"] * 30), dims="subject")
        one = data.assign(angle=data["angle"].where(data["Condition"] == own))
        rows.append(mtssm.contrasts(mtssm.fit(one, "deviation ~ Condition")).iloc[0])
    found = pd.DataFrame(rows)
    share, size = (found["lower"] > 0).mean(), found["mean"].mean()
    text = f"found in {share:.1%}; size {size:.4f}, within subjects {within:.4f}"
    line("typicality between subjects", text, share >= 0.9 and abs(size / within - 1) < 0.1)


def main():
    table = pd.concat(map(real.beside_lme4, real.TERMS))
    gap, narrow, wide = table["gap"].abs().max(), table["width"].min(), table["width"].max()
    line(f"{len(table)} contrasts of lme4: largest gap", f"{gap:.3f} standard errors", gap < 0.2)
    line("  width of the interval", f"{narrow:.3f} to {wide:.3f} x", 0.9 <= narrow <= wide <= 1.25)
    table = table.set_index(["outcome", "study", "contrast"])
    known = table.loc["MAD"].query("lower * upper > 0").index
    found = (table.loc["deviation"].loc[known, "our_p"] < 0.05).sum()
    line("MAD's effects that deviation finds", f"{found} of {len(known)}", found >= 7)
    between_subjects()
    stated, halves = real.reliabilities()
    text = f"stated {stated:.3f}, split halves {halves:.3f}"
    line("reliability of flanker's MAD effects", text, abs(stated - halves) < 0.02)
