"""The usual rules for which trials to keep, and tables of what the rules did."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, FitAttrs, StudyAttrs
from mtssm.errors import MtssmError, Remedy, check_choice, collected, unknown, warn
from mtssm.reading import history, ragged
from mtssm.study import layout, measures, outcomes, plausibility, roles, screening, trials
from mtssm.study.selection import is_number, select, tally
from mtssm.study.trajectory_types import CHANGED, TYPE


def within_sd(raw: xr.Dataset, variable: str, k: float = 3, *, among: Any = None) -> xr.DataArray:
    """Mark the trials that lie within k standard deviations of their subject's mean.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    variable : str
        A numeric trial variable, or a column of `mtssm.measures` such as "MAD" or "RT".
    k : float
        The limit, in sd.
    among : optional
        The trials that the mean and the sd come from, as `keep` in `mtssm.prepare`; by default all.

    Returns
    -------
    DataArray
        A condition for `keep`. A trial with no value passes, since this rule cannot judge it.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> right = raw["correct"] == 1
    >>> keep = {"wrong answer": right, "outlying time": mtssm.within_sd(raw, "RT", among=right)}
    >>> data = mtssm.prepare(raw, keep=keep)
    """
    if not (is_number(k) and k > 0):
        raise MtssmError(f"k must be a positive number of standard deviations; got {k!r}.")
    values, selection = numeric_values(raw, variable), select(raw, among)
    return near_own_mean(values, selection.active.reshape(selection.shape), k)


def near_own_mean(values: xr.DataArray, among: np.ndarray, k: float) -> xr.DataArray:
    """Apply the rule of `within_sd` to some values on the grid."""
    used = values.where(among).to_pandas()
    mean, sd = (xr.DataArray(part) for part in (used.mean(axis=1), used.std(axis=1)))
    return ~(abs(values - mean) > k * sd)


def trial_values(raw: xr.Dataset, variable: str) -> xr.DataArray:
    """Return a numeric trial variable, a measure or the trajectory type, to build a rule from.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    variable : str
        A numeric trial variable, or a column of `mtssm.measures` such as "initiation_time" or
        "trajectory_type".

    Returns
    -------
    DataArray
        On (subject, trial).

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> keep = {"late start": mtssm.trial_values(raw, "initiation_time") <= 400}
    >>> types = mtssm.trial_values(raw, "trajectory_type")
    >>> keep = {"change of mind": types.isin(["straight", "curved"])}
    """
    grid = select(raw, None).variables
    numeric = [name for name in trials.variables(grid) if grid[name].dtype.kind in "biuf"]
    if variable in numeric or (variable in (TYPE, CHANGED) and variable in grid):
        own = grid[variable].broadcast_like(grid[list(GRID)]).transpose(*GRID)
        return own.astype(float) if variable in numeric else own
    variable = measures.measure_named(variable)
    if variable in (*measures.UNITS, TYPE):
        measured = measures.measures_on_grid(raw, variable == "sample_entropy")
        if variable in (TYPE, CHANGED):
            measures.check_types(measured, measured["MAD"].notnull().values)
        if variable in measured:
            return measure_values(measured, variable)
    trials.explain_stray(raw, variable)
    known = [name for name in (*numeric, *measures.UNITS, TYPE) if name not in GRID]
    raise unknown("numeric variable or measure", variable, known)


def measure_values(grid: xr.Dataset, name: str) -> xr.DataArray:
    """Return one of the `measures_on_grid` for a rule, with its warnings."""
    if (reason := layout.why_missing(grid, name)) and grid[name].isnull().all():
        raise MtssmError(f"No trial has a value of {name!r}. {reason} Choose another.")
    for message in plausibility.about_measures(grid, [name], sized=False):
        warn(message)
    return grid.reset_coords(TYPE)[name]


def numeric_values(raw: xr.Dataset, variable: str) -> xr.DataArray:
    """Return `trial_values`, which must be numbers."""
    values = trial_values(raw, variable)
    if values.dtype != float:
        remedy = Remedy("Choose among them with .isin().")
        raise MtssmError(f"{variable!r} holds labels, not numbers.", remedy)
    return values


def min_accuracy(
    raw: xr.Dataset, share: float = 0.8, variable: str | None = None, *, among: Any = None
) -> xr.DataArray:
    """Mark the subjects who answered at least a share of their trials correctly.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    share : float
        From 0 to 1.
    variable : str, optional
        A trial variable that is 1 or true for a right answer or, if it is called error or the like,
        for a wrong one. By default it is the one with that role; see `mtssm.set_roles`. Trials with
        another value or none do not count, nor do stale rows and rows with no samples.
    among : optional
        The trials that count, as `keep` in `mtssm.prepare`, such as all but the practice trials.
        By default all do.

    Returns
    -------
    DataArray
        A condition for `keep`, on (subject). Put it before the rule on wrong answers, so that all
        of a subject's trials are listed under its reason.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> keep = {"low accuracy": mtssm.min_accuracy(raw, 0.8), "wrong": raw["correct"] == 1}
    """
    if not (is_number(share) and 0 <= share <= 1):
        raise MtssmError(f"share must be from 0 to 1, such as 0.8 for 80%; got {share!r}.")
    selection = select(raw, None)
    right = every = roles.correctness(ragged.trial_grid(raw), variable)
    for _, passed in selection.passing(among):
        right = right.where(passed.reshape(selection.shape))
    if every.notnull().any() and right.isnull().all():
        raise MtssmError("among= leaves no answer to judge. Check the comparison that it makes.")
    if note := roles.about_accuracy(raw, variable):
        warn(note)
    if right.mean() < 0.5 < share:
        cause = f"Only {right.mean():.0%} of the answers count as right."
        remedy = Remedy("say so: raw = mtssm.set_roles(raw, error=...).")
        warn(cause, "If 1 marks an error in that variable,", remedy)
    if (every == 0).any() and not (right == 0).any():
        cause = "Every answer that among= leaves is right, so every subject passes."
        remedy = Remedy("Give it only the rules that are not about the answer,")
        warn(cause, remedy, "such as one on practice trials.")
    return ~(xr.DataArray(right.to_pandas().mean(axis=1)) < share - 1e-12)


def selects_by_answer(raw: xr.Dataset, condition: Any) -> bool:
    """Tell whether a condition keeps exactly the right answers, or exactly the wrong ones."""
    with collected():
        selection = select(raw, None)
    right = roles.correctness(selection.variables, None).values.ravel()
    ((_, passed),) = selection.passing(condition)
    return goes_by_answer(passed, right)


def goes_by_answer(passed: np.ndarray, right: np.ndarray) -> bool:
    """Tell the same of a rule's mask, given each trial's `roles.correctness`."""
    agrees = (passed == right)[np.isfinite(right)]
    return bool(agrees.all() or not agrees.any())


def usual_start(raw: xr.Dataset, within: float = screening.NEAR) -> xr.DataArray:
    """Mark the trials that start near their subject's usual start.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    within : float
        The limit, as a share of the subject's usual way from the start to a response.

    Returns
    -------
    DataArray
        A condition for `keep`.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.prepare(raw, keep={"starts elsewhere": mtssm.usual_start(raw)})
    """
    selection = select(raw, None)
    return selection.on_grid(~(screening.screen_trials(selection, scale=False).offsets > within))


def exclusions(data: xr.Dataset | xr.DataTree, by: str = "trial") -> pd.DataFrame:
    """List the trials that were left out and why, or count them by reason or by subject.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataTree
        Prepared data or a fit. For raw data, the list holds only what reading found. A fit adds
        the trials that lack its outcome. A table of measures has no rows for the trials that were
        left out before, so its fit is refused if there were any; see `with_measure`.
    by : {"trial", "reason", "subject"}
        What a row is.

    Returns
    -------
    pandas.DataFrame
        By trial: `subject`, `trial` and the first `reason` that applied. By reason: the `trials`
        and the whole `subjects` that it removed, with each named rule in its order; a subject
        counts for the rule that took their last trials. By subject: their `trials`, how many were
        `kept`, the share of `errors` and the median time if the data say, and the number that each
        reason removed.

    See Also
    --------
    prepare : Takes the rules, as `keep`.
    within_sd, min_accuracy, usual_start : The usual rules.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.prepare(raw, keep={"wrong answer": raw["correct"] == 1})
    >>> list(mtssm.exclusions(data).columns)
    ['subject', 'trial', 'reason']
    >>> counts = mtssm.exclusions(data, by="subject")
    """
    check_choice("by", by, ("trial", "reason", "subject"))
    if isinstance(data, xr.DataTree) and "observed_data" in data.children:
        data = _data_of_fit(data)
    if not isinstance(data, xr.Dataset) or "exclusion" not in data:
        needs = "exclusions needs what mtssm.prepare, mtssm.read or mtssm.fit returned"
        raise MtssmError(f"{needs}; got a {type(data).__name__} with no record of exclusions.")
    values = trials.reasons(data)
    excluded = values != ""
    places = zip(GRID, np.nonzero(excluded), strict=True)
    ids = {dim: np.atleast_1d(data[dim].values)[k] for dim, k in places}
    table = pd.DataFrame({**ids, "reason": pd.Series(values[excluded], dtype=str)})
    if by == "trial":
        return table
    if not set(GRID) <= set(data.dims):
        remedy = Remedy("Select with lists: data.sel(subject=[1]).")
        raise MtssmError("Counting needs subjects and trials.", remedy)
    rules = list(StudyAttrs(data).rules)
    order = list(dict.fromkeys([*rules, *table["reason"].value_counts().index]))
    counts = pd.DataFrame({why: (values == why).sum(1) for why in order}, data.indexes["subject"])
    recorded = trials.recorded_mask(data)
    kept = pd.Series((recorded & ~excluded).sum(1), counts.index)
    if by == "subject":
        return pd.concat([_by_subject(data, recorded, kept), counts], axis=1)
    # Reasons of reading come before the rules, and those of the paths after them.
    emptied = counts[(kept == 0) & counts.any(axis=1)].iterrows()
    last = [next((rule for rule in rules[::-1] if row[rule]), row.idxmax()) for _, row in emptied]
    totals = {"trials": counts.sum().astype(int), "subjects": list(map(last.count, order))}
    return pd.DataFrame(totals, pd.Index(order, name="reason"))


def _data_of_fit(fit: xr.DataTree) -> xr.Dataset:
    """Return a fit's data, with a reason also for each trial that lacks the outcome."""
    data = fit["observed_data"].to_dataset()
    if "outcome" not in fit.attrs:
        return data
    data = trials.respelled(data, trials.SLASH, "/")
    reasons, rules = trials.reasons(data), list(StudyAttrs(data).rules)
    for reason, lost in outcomes.outcome(data, FitAttrs(fit).outcome).left_out:
        reasons = np.where(lost, reason, reasons)
        rules += [reason] if lost.any() else []
    if trials.ROW in data:
        _check_whole(data, reasons)
    return data.assign(exclusion=(GRID, reasons)).assign_attrs(rules=rules)


def _check_whole(table: xr.Dataset, reasons: np.ndarray) -> None:
    """Refuse a table of measures that lacks trials, since its log only counts them."""
    counts = history.latest(table, "screen").get("counts", {})
    absent = Counter(counts.get("excluded"))
    absent["removed from the table"] = counts.get("trials", 0) - trials.analysed_mask(table).sum()
    if before := list(absent.elements()):
        cause = f"This fit's table has no row for {len(before):,} trial(s), so it cannot list them."
        total = f"In all, the fit lacks: {tally(np.array([*before, *reasons.flat], object))}."
        call = 'mtssm.with_measure(mtssm.prepare(raw, keep=...), raw, "MAD")'
        raise MtssmError(cause, total, Remedy(f"For a list, fit prepared data: {call}."))


def _by_subject(data: xr.Dataset, recorded: np.ndarray, kept: pd.Series) -> pd.DataFrame:
    columns = {}
    if roles.accuracy(data):
        columns["errors"] = 1 - roles.correctness(data, None).values
    if time := roles.response_time(data):
        columns[f"median {time}"] = trials.grid_values(data, time)
    elif trials.RUN_MS in data:
        columns["median ms"] = trials.grid_values(data, trials.RUN_MS)
    elif trials.STEP_MS in data:
        steps = StudyAttrs(data).steps or data.sizes["step"]
        columns["median ms"] = trials.grid_values(data, trials.STEP_MS) * (steps - 1)
    table = pd.DataFrame({"trials": recorded.sum(1), "kept": kept})
    for name, values in columns.items():
        each = pd.DataFrame(values, kept.index).where(recorded)
        table[name] = each.mean(axis=1) if name == "errors" else each.median(axis=1)
    return table
