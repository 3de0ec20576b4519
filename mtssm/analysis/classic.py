"""The classic measures of a cursor path, and the two-step analysis that is built on them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.analysis import path_measures
from mtssm.analysis.effects import contrasts, pairs
from mtssm.design.trials import as_factor
from mtssm.errors import MtssmError, unknown, warn
from mtssm.fitting.specification import observed
from mtssm.preparation.screening import LEVEL, screen
from mtssm.preparation.selection import Selection, select
from mtssm.preparation.trajectories import Paths, resample, upward
from mtssm.reading.ragged import GRID, set_aside

ENTROPY_STEPS = 101


def measures(raw: xr.Dataset, *, keep: Any = None) -> pd.DataFrame:
    """Compute MAD, AUC, flips, times, speeds and sample entropy for each trial.

    Names and definitions are those of the R package mousetrap. Each path is moved to start at
    (0, 0) and mirrored to end at the top left. Lengths are in the recording's unit and times in
    ms from the first sample; data with no timestamps get no times, speeds or accelerations.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned.
    keep : xarray.DataArray or array of bool, optional
        The trials to measure, as in `prepare`. Trials that `prepare` leaves out get no row.

    Returns
    -------
    pandas.DataFrame
        One row a trial: `subject`, `trial`, the trial variables and the measures.
    """
    selection = select(raw, keep)
    screen(selection)
    found = _measure(selection, raw.attrs.get("time_unit", "ms"), entropy=True)
    notes: list[str] = []
    trials = set_aside(_trials(selection.variables, selection.active), tuple(found), notes)
    if notes:
        warn(" ".join(notes))
    return pd.concat([trials, found], axis=1)


def bimodality(values: ArrayLike) -> float:
    """Compute the bimodality coefficient, from the bias-corrected skewness and kurtosis.

    A normal distribution gives 1/3 and a uniform one 5/9. Values above 5/9 are usually read as a
    sign of two kinds of trial, though strong skew alone raises the coefficient too.

    Parameters
    ----------
    values : array or pandas.Series
        At least four numbers, not all equal. Missing values are skipped with a warning.

    Examples
    --------
    >>> mtssm.measures(raw).groupby("type")["MAD"].agg(mtssm.bimodality)
    """
    try:
        series = pd.Series(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise MtssmError(
            'bimodality needs one column of numbers, such as mtssm.measures(raw)["MAD"].'
        ) from None
    finite = series[np.isfinite(series)]
    n = len(finite)
    if n < 4 or finite.min() == finite.max():
        raise MtssmError(
            "bimodality needs at least 4 numbers that are not all equal; "
            f"got {n}, with {finite.nunique()} distinct value(s)."
        )
    if n < len(series):
        warn(f"bimodality skipped {len(series) - n} missing or infinite value(s).")
    scores = (finite - finite.mean()) / finite.std()
    return float((scores.skew() ** 2 + 1) / (scores.kurt() + 3 * (n - 1) ** 2 / (n - 2) / (n - 3)))


def two_step(
    raw: xr.Dataset, fit: xr.DataTree, factor: str, *, measure: str = "MAD"
) -> pd.DataFrame:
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
        contrast, in log-odds.
    """
    model = contrasts(fit, factor)
    data = observed(fit)
    used = data["angle"].notnull().any("step").transpose(*GRID)
    selection = select(_same_trials(raw, used), used)
    trials = _trials(data, selection.active)
    own = _trials(selection.variables, selection.active)
    if (
        "stimulus" in own
        and "stimulus" in trials
        and not _alike(own["stimulus"], trials["stimulus"])
    ):
        raise MtssmError(
            "raw is not the data that this fit came from: their trials have different stimuli."
        )
    found = _measure(selection, raw.attrs.get("time_unit", "ms"), measure == "sample_entropy")
    available = dict(trials.drop(columns=list(GRID)).select_dtypes("number")) | dict(found)
    if not isinstance(measure, str) or measure not in available:
        raise unknown(
            "measure", measure, [*found, "sample_entropy", *sorted(available.keys() - set(found))]
        )

    values = available[measure]
    if values.isna().any():
        warn(f"{measure} is missing in {values.isna().sum()} trial(s), which the t test skips.")
    groups = [trials["subject"].to_numpy(), as_factor(trials[factor]).to_numpy()]
    means = values.groupby(groups).mean().unstack()
    tests = [_t_test(means[b], means[a]) for b, a in pairs(fit, factor)]
    table = pd.DataFrame(tests, index=model.index)
    table.insert(0, "measure", measure)
    return table.join(model[["mean", "sd", "lower", "upper"]].add_prefix("model_"))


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


def _trials(data: xr.Dataset, active: np.ndarray) -> pd.DataFrame:
    """Tabulate the ids and trial variables of the active cells."""
    shape = {dim: data.sizes[dim] for dim in GRID}
    names = [*GRID, *(name for name in data.variables if name not in GRID)]
    table = pd.DataFrame(
        {
            name: data[name].variable.set_dims(shape).values.ravel()[active]
            for name in names
            if set(data[name].dims) <= set(GRID)
        }
    )
    for name in table:
        if "levels" in data[name].attrs:
            table[name] = as_factor(table[name], data[name].attrs["levels"])
    return table


def _measure(selection: Selection, time_unit: str, entropy: bool) -> pd.DataFrame:
    """Measure the active trials, in the order of the grid."""
    tables, moves = [], []
    for _, paths in selection.blocks(ENTROPY_STEPS):
        width, height = paths.x[paths.last], paths.y[paths.last]
        up = upward(paths, np.abs(height) < LEVEL * np.abs(width))
        x, y = paths.x * paths.spread(-np.sign(width)) + 0.0, paths.y * paths.spread(up) + 0.0
        paths = Paths(paths.n, x, y, paths.t * (1000 if time_unit == "s" else 1))
        found = path_measures.geometry(paths)
        if time_unit == "step":
            found = {name: values for name, values in found.items() if not name.endswith("_time")}
        else:
            found |= path_measures.timing(paths)
        tables.append(pd.DataFrame(found))
        if entropy:
            moves.append(np.diff(resample(paths, np.zeros(paths.n.size), ENTROPY_STEPS)[0]))
    table = pd.concat(tables, ignore_index=True)
    if entropy:
        tolerance = path_measures.TOLERANCE * np.concatenate(moves).std(ddof=1)
        table["sample_entropy"] = np.concatenate(
            [path_measures.sample_entropy(block, tolerance) for block in moves]
        )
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
