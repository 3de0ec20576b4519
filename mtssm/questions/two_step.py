"""The two-step analysis: a t test on by-subject means of a classic measure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import GRID
from mtssm.design.asking import level_pairs
from mtssm.errors import MtssmError, unknown, warn
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.questions.comparisons import contrasts
from mtssm.questions.tables import ESTIMATE, labelled
from mtssm.study.measures import measure_active, tabulate
from mtssm.study.selection import select


def two_step(raw: xr.Dataset, fit: Fit, factor: str, *, measure: str = "MAD") -> pd.DataFrame:
    """Put the t test on by-subject means of a classic measure beside the model's contrast.

    Both use the trials of the fit. The test is paired, over the subjects who have both levels;
    if none has, as with a between-subject factor, it is Welch's.

    Parameters
    ----------
    raw : xarray.Dataset
        The raw data that were prepared for the fit.
    fit : xarray.DataTree
        What `fit` returned.
    factor : str
        A factor in the fit's formula.
    measure : str
        A column of `measures`, or a numeric trial variable such as a response time.

    Returns
    -------
    pandas.DataFrame
        Indexed "B - A" like `contrasts`. `mean_b`, `mean_a` and `difference` are in the
        measure's unit, and `test`, `subjects`, `t`, `df` and the two-sided, unadjusted `p`
        describe the test. `model_mean`, `model_sd`, `model_lower` and `model_upper` are the
        contrast, in the fit's own unit.
    """
    opened = Fitted.of(fit)
    model = contrasts(opened, opened.choose(factor))
    tests = t_tests(opened, factor, measure, *measured(raw, opened, measure == "sample_entropy"))
    note = "In a row B - A, mean_b is the mean of B and mean_a that of A."
    return labelled(tests.join(model[ESTIMATE].add_prefix("model_")), opened, note)


def measured(raw: xr.Dataset, opened: Fitted, entropy: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the variables of a fit's trials, and their classic measures."""
    data = opened.spec.data
    used = xr.DataArray(opened.spec.cells, {dim: data[dim] for dim in GRID}, GRID)
    selection = select(_same_trials(raw, used), used)
    trials = tabulate(data, selection.active)
    own = tabulate(selection.variables, selection.active)
    if (
        "stimulus" in own
        and "stimulus" in trials
        and not _alike(own["stimulus"], trials["stimulus"])
    ):
        raise MtssmError(
            "raw is not the data that this fit came from: their trials have different stimuli."
        )
    return trials, measure_active(selection, raw.attrs.get("time_unit", "ms"), entropy)


def t_tests(
    opened: Fitted, factor: str, measure: str, trials: pd.DataFrame, found: pd.DataFrame
) -> pd.DataFrame:
    """Test each pair of a factor's levels on the subjects' means of a column of `measured`."""
    available = dict(trials.drop(columns=list(GRID)).select_dtypes("number")) | dict(found)
    if not isinstance(measure, str) or measure not in available:
        raise unknown(
            "measure", measure, [*found, "sample_entropy", *sorted(available.keys() - set(found))]
        )

    values = available[measure]
    if values.isna().any():
        warn(f"{measure} is missing in {values.isna().sum()} trial(s), which the t test skips.")
    groups = [trials["subject"].to_numpy(), opened.spec.column(factor).to_numpy()]
    means = values.groupby(groups).mean().unstack()
    pairs = level_pairs(opened.spec.design.levels(factor))
    index = pd.Index([f"{b} - {a}" for b, a in pairs], name="contrast")
    table = pd.DataFrame([_t_test(means[b], means[a]) for b, a in pairs], index)
    table.insert(0, "measure", measure)
    return table


def _same_trials(raw: xr.Dataset, used: xr.DataArray) -> xr.Dataset:
    """Select the fit's subjects and trials from `raw`, which must hold every trial `used`."""
    grid = select(raw, None)
    labels = {dim: used[dim].values for dim in GRID}
    there = xr.DataArray(
        grid.active.reshape(grid.shape), {d: grid.variables[d] for d in GRID}, GRID
    )
    if absent := int((used & ~there.reindex(labels, fill_value=False)).sum()):
        raise MtssmError(
            f"raw lacks {absent} of the fit's trials. Pass the data that this fit came from."
        )
    return raw.sel({dim: labels[dim] for dim in GRID if dim in raw.dims})


def _alike(a: pd.Series, b: pd.Series) -> bool:
    """Tell whether one column could be a relabelling of the other."""
    both = len(set(zip(a.factorize()[0], b.factorize()[0], strict=True)))
    return both == max(a.nunique(dropna=False), b.nunique(dropna=False))


def _t_test(b: pd.Series, a: pd.Series) -> dict[str, Any]:
    """Compare the by-subject means of two levels, which are NaN where a subject has none."""
    from scipy.special import stdtr

    pair, both = f"{b.name} - {a.name}", b.notna() & a.notna()
    if both.any():
        if alone := int((b.notna() ^ a.notna()).sum()):
            warn(f"The paired test of {pair} leaves out {alone} subject(s) with only one level.")
        b, a = b[both], a[both]
        test, groups = "paired", [b - a]
    else:
        b, a = b.dropna(), a.dropna()
        test, groups = "Welch", [b, a]
    sizes = np.array([len(group) for group in groups])
    variances = np.array([group.sem() ** 2 for group in groups])
    t = df = np.nan
    if variances.sum() > 0:
        t = (b.mean() - a.mean()) / np.sqrt(variances.sum())
        df = round(variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1)), 9)
    else:
        warn(f"There is no t test of {pair}: it needs 2 or more subjects whose means differ.")
    return {
        "mean_b": b.mean(),
        "mean_a": a.mean(),
        "difference": b.mean() - a.mean(),
        "test": test,
        "subjects": int(sizes.sum()),
        "t": t,
        "df": df,
        "p": 2 * stdtr(df, -abs(t)),
    }
