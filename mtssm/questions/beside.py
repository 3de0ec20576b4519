"""A fit's effects beside other methods' on the same trials, and plain means by condition."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, collected, warn
from mtssm.fits.fitted import Fitted
from mtssm.models import fit
from mtssm.study import trials
from mtssm.study.measures import UNITS
from mtssm.study.sides import accuracy_variable, correctness

MEASURES = ("MAD", "AUC", "RT")


def other_fits(
    opened: Fitted, tables: tuple[pd.DataFrame, pd.DataFrame] | None
) -> Iterator[tuple[str, Fitted]]:
    """Fit the same terms to the deviation and, given the `measured` trials, to MAD, AUC and RT."""
    spec = opened.spec
    sources: dict[str, tuple] = {"Path model: deviation": (spec.data, "deviation")}
    for name in MEASURES if tables else ():
        if tables and name in tables[1]:
            table = tables[0][[c for c in tables[0] if c in trials.variables(spec.data)]]
            table = table.assign(**{f"{name} as measured": tables[1][name]})
            sources[f"Mixed model: {name} ({UNITS[name]})"] = table, f"`{name} as measured`"
    stimuli = "fixed" if spec.fixed_stimuli else "sample"
    for title, (source, outcome) in sources.items():
        formula = f"{outcome} ~ {spec.as_path.partition('~ ')[2]}"
        try:
            with collected():
                found = fit(source, formula, stimuli=stimuli, seed=0, chains=1, draws=10)
        except MtssmError as error:
            warn(f"“{title}” is left out. {error}")
        else:
            yield title, Fitted.of(found)


def plain_means(
    raw: xr.Dataset, factors: list[str], tables: tuple[pd.DataFrame, pd.DataFrame]
) -> pd.DataFrame:
    """Average the subjects' mean measures in each cell, and their error rates in all raw trials."""
    variables, found = tables
    keys = [trials.as_factor(variables[name]).rename(name) for name in factors]
    by_subject = found.filter(MEASURES).groupby(
        [*keys, variables["subject"].to_numpy()], observed=True
    )
    means = by_subject.mean().groupby(level=factors, observed=True).mean()
    means.insert(0, "trials", found.groupby(keys, observed=True).size())
    if accuracy_variable(raw) is None or not set(factors) <= set(trials.variables(raw)):
        return means
    raw = raw.sel(subject=np.unique(variables["subject"]))
    every = trials.table(raw, [*factors, "subject"], cells := trials.held(raw))
    wrong = pd.Series(1 - correctness(raw, None).values[cells])
    keys = [trials.as_factor(every[name]).astype(object).rename(name) for name in factors]
    rates = wrong.groupby([*keys, every["subject"].to_numpy()]).mean().groupby(level=factors).mean()
    return means.assign(errors=100 * rates.reindex(means.index.tolist()).to_numpy())
