"""Posterior predictive checks: simulate the study again from a fit, and compare the two."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, check_count
from mtssm.fits.fitted import Fit, Fitted, kind_of
from mtssm.study import trials


def replicates(fit: Fit, count: int, *, seed: int = 0) -> Iterator[xr.DataArray]:
    """Simulate the study from a fit, one replicate at a time.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    count, seed : int
        The number of replicates, and their seed.

    Yields
    ------
    DataArray
        The side model's angles or the path model's outcome, on (subject, trial) and any steps,
        NaN where the data are.
    """
    check_count("replicates", count, 1)
    yield from Fitted.of(fit).replicates(count, seed)


def check(
    fit: Fit, factor: str | None = None, *, replicates: int = 200, seed: int = 0
) -> xr.Dataset:
    """Compare the data with replicates simulated from the fit.

    Replicates are summarised as they are made, so thousands need little more memory than one.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor : str, optional
        Any trial variable to split the trials by; by default the formula's first factor. One that
        is not in the formula shows whether it should be.
    replicates, seed : int
        The number of replicates (the paper has 5000), and their seed.

    Returns
    -------
    Dataset
        For each statistic, `<name>_observed` and the replicates' `<name>_mean`, `<name>_lower`
        and `<name>_upper` (95%). See `check_summary`.

        The side model has the `share` of trials on the distractor's side (level, step); the share
        of `angles` in each bin (angle); the share of trials with each number of side `changes`
        (changes; the last is "that many or more"); `mean_changes`; and `mean_angle` (subject).
        It adds the paper's amount of reconstruction, `reconstruction` and
        `subject_reconstruction`, and the same scores for a constant angle, as `..._constant`.

        The path model has the outcome's `average` and `spread` (level, and any steps) and, of the
        trials' means, the `distribution` (value), `skew`, `subject_spread` (subject), and the
        ratios of a high to a low sd, `level_ratio` and `subject_ratio`.

    See Also
    --------
    check_summary : The checks in words.
    replicates : The simulated studies themselves.
    mtssm.plot.checks : The checks as charts.

    References
    ----------
    Gelman, A., Meng, X.-L., & Stern, H. (1996). Posterior predictive assessment of model fitness
    via realized discrepancies. Statistica Sinica, 6, 733-807.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type", progress=False)
    >>> checks = mtssm.check(fit, replicates=50)
    >>> mtssm.check_summary(checks).columns.tolist()
    ['finding', 'verdict']
    """
    check_count("replicates", replicates, 1)
    opened = Fitted.of(fit)
    spec, factor = opened.spec, opened.choose(factor)
    groups = trials.factor(spec.data, factor, spec.cells)
    checks = opened.check(groups, replicates, seed)
    checks = checks.assign_coords(level=list(groups.cat.categories), subject=spec.subjects)
    about = {"factor": factor or "", "replicates": replicates, "intervals": opened.intervals}
    return checks.assign_attrs(about)


def check_summary(checks: xr.Dataset) -> pd.DataFrame:
    """Put the checks in plain words.

    Parameters
    ----------
    checks : Dataset
        From `check`.

    Returns
    -------
    DataFrame
        One row for each check, with a `finding` and the `verdict`. It is "passes" if the data lie
        within the range of the replicates, "close" if they miss it by too little to matter,
        "expected" for a misfit that real data usually have and that leaves the effects standing,
        and "fails" for one to act on. A score that is only described has "no test".
    """
    if not isinstance(checks, xr.Dataset) or "replicates" not in checks.attrs:
        raise MtssmError("check_summary takes the checks: mtssm.check_summary(mtssm.check(fit)).")
    verdicts = kind_of(checks).verdicts(checks)
    return pd.DataFrame(verdicts.values(), pd.Index(verdicts, name="check"), ["finding", "verdict"])
