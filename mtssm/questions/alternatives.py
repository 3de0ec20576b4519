"""Other analyses of a fit's own trials, to set beside it.

The two-step analysis averages a classic measure by subject and runs a t test, which treats the
stimuli as fixed. The others fit the same terms to another outcome: the deviation, a classic measure
or the trials' durations. An effect that all of them show does not hang on the choice of method.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, MtssmError, Remedy, collected, muted, unknown, warn
from mtssm.design.contrasts import level_pairs
from mtssm.fits import Fit, Fitted
from mtssm.models import fit
from mtssm.questions.descriptives import descriptives
from mtssm.questions.effects import contrasts, effects
from mtssm.questions.tables import ESTIMATE, labelled
from mtssm.study import clock, layout, trials
from mtssm.study.measures import MEASURES, is_measure, measures_on_grid, own_name, tabulate

REPORTED_MEASURES = ("MAD", "AUC", "RT")
_DURATION_NOISE = 0.05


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
        cause = f"The t test is on {measure} as mtssm measures it, and not on your variable of that"
        remedy = Remedy(f'rename it first: raw.rename({measure}="my_{measure}").')
        warn(f"{cause} name. To test yours,", remedy)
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
    available |= {own_name(trials, name): found[name] for name in found}
    if not isinstance(measure, str) or measure not in available:
        variables = sorted(available.keys() - set(found))
        raise unknown("measure", measure, [*found, "sample_entropy", *variables])
    values = available[measure]
    if values.isna().all():
        cause = f"{measure} is missing in every trial.", layout.why_missing(found, measure)
        raise MtssmError(*cause, "Choose another measure.")
    if values.isna().any():
        warn(f"{measure} is missing in {values.isna().sum()} trial(s), which the t test skips.")
    groups = [trials["subject"].to_numpy(), opened.spec.column(factor).to_numpy()]
    means = values.groupby(groups).mean().unstack()
    pairs = level_pairs(opened.spec.design.levels(factor))
    index = pd.Index([f"{b} - {a}" for b, a in pairs], name="contrast")
    rows = [{"measure": measure} | _t_test(means[b], means[a]) for b, a in pairs]
    return pd.DataFrame(rows, index)


def _t_test(b: pd.Series, a: pd.Series) -> dict[str, Any]:
    """Compare the by-subject means of two levels, which are NaN where a subject has none."""
    from scipy.stats import ttest_ind, ttest_rel

    pair, both = f"{b.name} - {a.name}", b.notna() & a.notna()
    if (paired := both.any()) and (alone := int((b.notna() ^ a.notna()).sum())):
        warn(f"The paired test of {pair} leaves out {alone} subject(s) with only one level.")
    b, a = (b[both], a[both]) if paired else (b.dropna(), a.dropna())
    groups = [b - a] if paired else [b, a]
    row = {"mean_b": b.mean(), "mean_a": a.mean(), "difference": b.mean() - a.mean()}
    row |= {"test": "paired" if paired else "Welch", "subjects": sum(map(len, groups))}
    if not sum(group.sem() for group in groups) > 0:
        warn(f"There is no t test of {pair}: it needs 2 or more subjects whose means differ.")
        return row | dict.fromkeys(["t", "df", "p"], np.nan)
    with muted():  # SciPy warns of lost precision if one group's means are all alike.
        test = ttest_rel(b, a) if paired else ttest_ind(b, a, equal_var=False)
    return row | {"t": test.statistic, "df": round(float(test.df), 9), "p": test.pvalue}


def other_fits(
    opened: Fitted, tables: tuple[pd.DataFrame, pd.DataFrame] | None
) -> Iterator[tuple[str, Fitted]]:
    """Fit the same terms to the deviation and, given the `measured` trials, to MAD, AUC and RT."""
    spec = opened.spec
    sources: dict[str, tuple] = {"Path model: deviation": (spec.data, "deviation")}
    for name in REPORTED_MEASURES:
        if tables and name in tables[1]:
            table = tables[0][[c for c in tables[0] if c in trials.variables(spec.data)]]
            table = table.assign(**{f"{name} as measured": tables[1][name]})
            sources[f"Mixed model: {name} ({MEASURES[name].unit})"] = table, f"`{name} as measured`"
    for title, (source, outcome) in sources.items():
        try:
            other = _same_terms(opened, source, outcome)
        except MtssmError as error:
            warn(f"“{title}” is left out.", error.message)
        else:
            yield title, other


def _same_terms(opened: Fitted, data: xr.Dataset | pd.DataFrame, outcome: str) -> Fitted:
    """Fit the terms of a fit to another outcome, without repeating its warnings."""
    formula = f"{outcome} ~ {opened.spec.as_path.partition('~ ')[2]}"
    stimuli = "fixed" if opened.spec.fixed_stimuli else "sample"
    with collected():
        return Fitted.of(fit(data, formula, stimuli=stimuli, seed=0, chains=1, draws=10))


def duration_effects(opened: Fitted) -> pd.DataFrame | None:
    """Test the same terms on how long the trials ran, for a fit in real time; see `effects`.

    Two conditions with the same paths differ at every ms if one is slower.
    """
    spec = opened.spec
    if not (spec.over_steps and clock.in_ms(spec.data)) or np.ptp(clock.durations(spec.data)) < 1:
        return None
    lasted = np.where(spec.cells, trials.grid_values(spec.data, trials.RUN_MS), np.nan)
    # A little noise lets durations be fitted that the terms would otherwise explain wholly.
    lasted += np.random.default_rng(0).normal(0, _DURATION_NOISE, lasted.shape)
    data = spec.data.assign({"duration of the trial": (GRID, lasted)})
    return effects(_same_terms(opened, data, "`duration of the trial`"))


def plain_means(
    raw: xr.Dataset, factors: list[str], tables: tuple[pd.DataFrame, pd.DataFrame]
) -> pd.DataFrame:
    """Give `descriptives` of the `measured` trials with one row a cell, and errors in percent."""
    analysed = pd.Series(1, pd.MultiIndex.from_frame(tables[0][list(GRID)])).to_xarray()
    table = descriptives(raw, factors, keep=analysed.reindex_like(raw).notnull())
    means = table["M"].unstack("measure")
    errors = {"errors": 100 * means["error_rate"]} if "error_rate" in means else {}
    counts = table.loc["MAD", ["trials"]]
    return counts.join(means.filter(REPORTED_MEASURES).assign(**errors))
