"""The two-step analysis: a t test on by-subject means of a classic measure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.design.asking import level_pairs
from mtssm.errors import MtssmError, unknown, warn
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.questions.comparisons import contrasts
from mtssm.questions.tables import ESTIMATE, labelled
from mtssm.study.layout import why_missing
from mtssm.study.measures import is_measure, measures_on_grid, tabulate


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
    variables, values = measured(raw, opened, measure == "sample_entropy")
    tests = t_tests(opened, factor, measure, variables, values)
    if measure in variables and measure in values and not is_measure(opened.spec.data, measure):
        warn(
            f"The t test is on {measure} as mtssm measures it, and not on your variable of that "
            f'name. To test yours, rename it first: raw.rename({measure}="my_{measure}").'
        )
    note = "In a row B - A, mean_b is the mean of B and mean_a that of A."
    return labelled(tests.join(model[ESTIMATE].add_prefix("model_")), opened, note)


def measured(raw: xr.Dataset, opened: Fitted, entropy: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the variables of a fit's trials, and their classic measures."""
    data, used = opened.spec.data, opened.spec.cells.ravel()
    grid = measures_on_grid(raw, entropy, like=data)
    values = pd.DataFrame({name: grid[name].values.ravel()[used] for name in grid.data_vars})
    values.attrs = grid.attrs
    return tabulate(data, used), values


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
    if values.isna().all():
        reason = f"{why_missing(found, measure)} ".lstrip()
        raise MtssmError(f"{measure} is missing in every trial. {reason}Choose another measure.")
    if values.isna().any():
        warn(f"{measure} is missing in {values.isna().sum()} trial(s), which the t test skips.")
    groups = [trials["subject"].to_numpy(), opened.spec.column(factor).to_numpy()]
    means = values.groupby(groups).mean().unstack()
    pairs = level_pairs(opened.spec.design.levels(factor))
    index = pd.Index([f"{b} - {a}" for b, a in pairs], name="contrast")
    table = pd.DataFrame([_t_test(means[b], means[a]) for b, a in pairs], index)
    table.insert(0, "measure", measure)
    return table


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
