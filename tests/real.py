"""The five real studies, cut as for the reference values of lme4."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import mtssm
from tests.conftest import SHARED

TERMS = {
    "typicality": "Condition",
    "lexical_decision": "type",
    "flanker": "congruity * target_side",
    "passives": "condition * group",
    "scalar": "sentence_type * group",
}
_LEVELS = {
    "passives": ("condition", ["declarative", "passive", "RC"]),
    "scalar": ("sentence_type", ["All true", "Some critical"]),
}


class Study(NamedTuple):
    raw: xr.Dataset
    keep: xr.DataArray | None
    data: xr.Dataset
    table: pd.DataFrame
    terms: str
    stimuli: str

    @property
    def factors(self):
        return self.terms.split(" * ")

    def fit(self, outcome, **options):
        source = self.table if outcome in self.table else self.data
        with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
            formula = f"{outcome} ~ {self.terms}"
            return mtssm.fit(source, formula, stimuli=self.stimuli, seed=1, **options)


@functools.cache
def study(name):
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        return _load(name)


def _load(name):
    if hasattr(mtssm.datasets, name):
        raw = getattr(mtssm.datasets, name)()
    else:
        raw = mtssm.read(SHARED / "studies" / f"{name}.parquet")
    keep = raw["correct"] == 1 if "correct" in raw else None
    if name in _LEVELS:
        factor, levels = _LEVELS[name]
        raw[factor].attrs["levels"] = levels
        keep &= raw[factor].isin(levels)
    data, table = mtssm.prepare(raw, keep=keep), mtssm.measures(raw, keep=keep)
    return Study(raw, keep, data, table, TERMS[name], "fixed" if name == "flanker" else "sample")


def beside_lme4(name):
    """Return a study's rows of the reference file, with mtssm's answer as `our_...`."""
    found, reference = study(name), pd.read_csv(SHARED / "reference" / "lme4_contrasts.csv")
    parts = []
    for outcome, rows in reference[reference["study"] == name].groupby("outcome"):
        fit, factors = found.fit(outcome, intervals="model"), found.factors
        ours = [mtssm.contrasts(fit, factor) for factor in factors]
        if len(factors) > 1:
            ours += [mtssm.contrasts(fit, factors), mtssm.contrasts(fit, factors[1], by=factors[0])]
        rows = rows.join(pd.concat(ours).add_prefix("our_"), on="contrast")
        parts.append(rows.assign(our_formula=fit.attrs["lme4"]))
    table = pd.concat(parts)
    return table.assign(
        gap=(table["our_mean"] - table["estimate"]) / table["se"],
        width=(table["our_upper"] - table["our_lower"]) / (table["upper"] - table["lower"]),
    )


def reliabilities(runs=500):
    """Return the stated reliability of flanker's congruity effects, and that of split halves."""
    found, rng = study("flanker"), np.random.default_rng(0)
    stated = mtssm.individual_effects(found.fit("MAD"), "congruity").attrs["reliability"]
    cells = found.table.groupby(["subject", "congruity", "target_side"]).ngroup()
    halves = []
    for _ in range(runs):
        half = pd.Series(rng.random(len(cells))).groupby(cells).rank(pct=True) > 0.5
        table = found.table.assign(half=half)
        means = table.pivot_table("MAD", ["half", "subject"], "congruity")
        r = (means["incongruent"] - means["congruent"]).unstack(0).corr().iloc[0, 1]
        halves.append(2 * r / (1 + r))
    return stated["incongruent - congruent"], float(np.mean(halves))


def flanker_in_ms():
    """Return flanker in ms, and its course's largest gap from plain means, over the peak."""
    found = study("flanker")
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        data = mtssm.prepare(found.raw, keep=found.keep, every=10)
    fit = mtssm.fit(data, f"deviation ~ {found.terms}", stimuli="fixed")
    bend = (data["y"] - data["x"]) / 2
    means = [bend.where(data["congruity"] == c).mean("trial") for c in ("congruent", "incongruent")]
    plain = (means[1] - means[0]).mean("subject")
    gap = abs(mtssm.time_course(fit, "congruity")["mean"][0] - plain).max()
    return data, float(gap / plain.max())


def for_glmer(name, trials):
    """Return a study's table as the reference values of glmer have it."""
    found, keep = study(name), None
    if name in _LEVELS:
        keep = found.raw[_LEVELS[name][0]].isin(_LEVELS[name][1])
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        table = mtssm.measures(found.raw, keep=keep)
    table["error"] = 1 - table["correct"].astype(int)
    if name == "typicality":
        types = pd.read_csv(SHARED / "reference" / "kh2017_types.csv")["type"]
        table["changed_mind"] = types.str.contains("CoM").astype(int)
    return table[table["error"] == 0] if trials == "correct" else table


def beside_glmer(**options):
    """Return the reference file of glmer, with mtssm's `gap` in standard errors and its `width`."""
    reference, parts = pd.read_csv(SHARED / "reference" / "glmer_contrasts.csv"), []
    for (name, trials, family, formula), rows in reference.groupby(list(reference)[:4]):
        table = for_glmer(name, trials)
        with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
            fit = mtssm.fit(table, formula.split(" + (")[0], family=family, **options)
        assert fit.attrs["lme4"].endswith(formula[formula.index(" + (") :].replace("|", " | "))
        for factor in study(name).factors:
            for label, ours in mtssm.contrasts(fit, factor).iterrows():
                sign = 1 if label in set(rows["contrast"]) else -1
                row = rows.set_index("contrast").loc[" - ".join(label.split(" - ")[::sign])]
                gap, width = sign * ours["mean"] - row["estimate"], ours["upper"] - ours["lower"]
                sizes = np.array([gap, ours["sd"], width / 3.92]) / row["se"]
                parts.append([name, label, *sizes])
    return pd.DataFrame(parts, columns=["study", "contrast", "gap", "error", "width"])


def for_switching(name):
    """Return a study's rows of the switching model's reference file, and its two levels' data."""
    reference = pd.read_csv(SHARED / "reference" / "switching_contrasts.csv", index_col="part")
    rows, found = reference[reference["study"].map(name.startswith)], study(name)
    factor, levels = rows["factor"].iloc[0], rows["contrast"].iloc[0].split(" - ")[::-1]
    raw = found.raw.assign({factor: found.raw[factor].assign_attrs(levels=levels)})
    keep = raw[factor].isin(levels) & (True if found.keep is None else found.keep)
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        return rows, mtssm.prepare(raw, keep=keep)


def switching_beside_glmer(name):
    """Return those rows with mtssm's `gap` in standard errors, its `error` and its formula."""
    rows, data = for_switching(name)
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        fit = mtssm.switching(data, rows["factor"].iloc[0], stimuli=study(name).stimuli, seed=1)
    ours = mtssm.contrasts(fit).droplevel("contrast")
    return rows.assign(
        gap=(ours["mean"] - rows["estimate"]) / rows["se"],
        error=ours["sd"] / rows["se"],
        formula=[fit[part].attrs["lme4"] for part in rows.index],
    )
