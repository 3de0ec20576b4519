"""Descriptive statistics and standardised effect sizes, both from the subjects' means.

Cohen's d is a weighted sum of the means of some groups of subjects, over the SD pooled within those
groups. For dz the subjects' scores are their differences, and for ds their means. With weights w
and group sizes n, d / sqrt(sum(w^2 / n)) has a noncentral t distribution, which gives the interval.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mtssm.common import GRID, NOTES, MtssmError, collected, remembered, series, warn
from mtssm.design import Names, contrasts
from mtssm.fits import Fit, Fitted
from mtssm.questions.effects import cell_of
from mtssm.questions.tables import Estimates, about_rows, labelled
from mtssm.study import MEASURES, Measured, layout, measure_once, roles, rules, trials
from mtssm.study.selection import rules_of, select

MAIN_MEASURES = ("MAD", "AUC", "RT", "error_rate")
_FEW_LABELS, _SLIGHT_BIAS = 8, 0.1
CONFOUNDED = "with which the plain means are confounded"
_ABOUT_MEANS = "M and SD are of the subjects' means. Lengths are in {} and times in ms."
_LENGTHS = {False: "the recording's unit", True: "shares of each trial's start-end distance"}
_ABOUT_D = NOTES["about_d"]


def descriptives(
    raw: xr.Dataset, by: Names, *, keep: Any = None, scale: bool = False
) -> pd.DataFrame:
    """Give M, SD and n in each cell, for the classic measures and the error rate.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    by : str or list of str
        The trial variables whose levels make the cells.
    keep : DataArray, dict or Dataset, optional
        The trials to describe, as in `prepare`; or prepared data, for their rules.
        The error rate ignores a rule on accuracy and
        obeys the others, such as one on practice trials. So give each rule its own entry in a
        dict. Of a rule that mixes the two, it obeys only what leaves out a whole subject, trial
        number or label.
    scale : bool
        As for `measures`.

    Returns
    -------
    DataFrame
        Indexed by measure and cell: `M` and `SD` of the subjects' means, and the numbers of
        `subjects` and `trials` that have a value. The measure `error_rate`, from 0 to 1, is there
        if a variable such as `correct` says which answers were right.

    See Also
    --------
    measures : The same measures for each trial.
    effect_sizes : Standardised differences between the cells.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> table = mtssm.descriptives(raw, "type", keep=raw["correct"] == 1)
    >>> table.loc["error_rate", "trials"].to_dict()
    {'HF': 384, 'LF': 384, 'NW': 384}
    """
    if not (names := contrasts.names_of("by", by)):
        raise MtssmError('Name the variable whose levels make the cells, as in by="condition".')
    return describe(raw, names, keep, measure_once(raw, select(raw, keep), True, scale))


def describe(raw: xr.Dataset, names: list[str], keep: Any, measured: Measured) -> pd.DataFrame:
    """Give the `descriptives` of the trials of `keep`, which are `measured` already."""
    question = "descriptives", names, id(keep), id(measured)
    return remembered(lambda: _described(raw, names, keep, measured), raw, *question)


def _described(raw: xr.Dataset, names: list[str], keep: Any, measured: Measured) -> pd.DataFrame:
    values, notes = measured.table(), [_ABOUT_MEANS.format(_LENGTHS[measured.scale])]
    raw = roles.with_roles_of(raw, keep) if isinstance(keep, xr.Dataset) else raw
    theirs = measured.ambiguous
    cells_by = values.assign(**{name: values[f"source_{name}"] for name in theirs})
    trials.table(raw, [name for name in names if name not in values], trials.recorded_mask(raw))
    if unplaced := cells_by[names].isna().any(axis=1).sum():
        warn(f"{unplaced} trial(s) have no value of {' or '.join(names)}, and are in no cell.")
    numeric = [name for name in MEASURES if name in values and values[name].dtype.kind in "biuf"]
    numeric.sort(key=lambda name: MEASURES[name].place)
    parts = [_describe(values[numeric], cells_by, names)]
    if layout.accuracy_variable(raw) and set(names) <= set(trials.variables(raw)):
        cells, note = _answered_trials(raw, keep)
        wrong = pd.DataFrame({"error_rate": 1 - roles.correctness(raw, None).values[cells]})
        parts.append(_describe(wrong, trials.table(raw, [*names, "subject"], cells), names))
        notes.append(note)
    if caution := roles.about_accuracy(raw):
        warn(caution)
    if clashing := [name for name in numeric if name in theirs]:
        notes.append(f"{series(clashing)}: as mtssm measures it, and not your column.")
    table = Estimates(pd.concat(parts))
    table.attrs = {"notes": notes}
    return table


def _describe(values: pd.DataFrame, variables: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Summarise the subjects' means in each cell, by `measure`, which is a column of values."""
    keys = [trials.as_factor(variables[name]).rename(name) for name in names]
    each = values.groupby([*keys, variables["subject"].to_numpy()], observed=True)
    means = each.mean().groupby(level=names, observed=True)
    columns = {"M": means.mean(), "SD": means.std(), "subjects": means.count()}
    columns["trials"] = each.count().groupby(level=names, observed=True).sum()
    index = pd.concat(dict.fromkeys(values, means.size()), names=["measure"]).index
    return pd.DataFrame({key: part.to_numpy().ravel("F") for key, part in columns.items()}, index)


def _answered_trials(raw: xr.Dataset, keep: Any) -> tuple[np.ndarray, str]:
    """Mark the trials that an error rate counts, and say which they are."""
    selection, recorded = select(raw, None), trials.recorded_mask(raw)
    answers = roles.correctness(raw, None).values
    right, counted, held = answers[recorded], recorded.copy(), recorded
    note = "The error rate is a share, and counts the trials that a rule on accuracy leaves out."
    others = {*trials.variables(raw), *MEASURES} - {layout.accuracy_variable(raw)}
    masks = {rule: passed.reshape(selection.shape) for rule, passed in selection.passing(keep)}
    if isinstance(keep, xr.Dataset):  # Errors have no path in prepared data, but are still there.
        masks[trials.EMPTIED] = trials.lined_up(keep, trials.recorded_mask(keep), raw).values
        held = recorded & masks[trials.EMPTIED]
    for rule, passed in masks.items():
        known = recorded if rule == trials.EMPTIED else held
        if passed[known].all() or rules.goes_by_answer(passed[known], answers[known]):
            continue
        # A comparison carries the name of its variable.
        compared = getattr(rules_of(keep)[rule], "name", None)
        keeps_both = {0, 1} & set(right) <= set(right[passed[recorded]])
        if keeps_both or (compared in others and _explains(raw, compared, passed, recorded)):
            counted &= passed
        else:
            # Which errors would the rest of the rule keep? Not those of a kind that it never does.
            for name, column in trials.table(raw, trials.variables(raw), recorded).items():
                if name in GRID or column.nunique() <= _FEW_LABELS:
                    kept = column.isin(column[passed[recorded]])
                    other = column.isin(column[np.isin(right, right[passed[recorded]])])
                    counted[recorded] &= (kept | ~other).to_numpy()
            note = NOTES["error_rate"]
    return counted, note


def _explains(raw: xr.Dataset, name: str, passed: np.ndarray, recorded: np.ndarray) -> bool:
    """Tell whether a variable's values alone say which trials pass a rule."""
    with collected():
        if name in trials.variables(raw):
            values = trials.table(raw, [name], recorded)[name]
        else:
            values = pd.Series(rules.trial_values(raw, name).values[recorded])
    inside, outside = values[passed[recorded]], values[~passed[recorded]]
    if values.dtype == "category" or values.nunique() <= _FEW_LABELS:
        return not outside.isin(inside).any()
    return not outside.between(inside.min(), inside.max()).any()


def effect_sizes(fit: Fit, factor: str | None = None, *, by: Names = None) -> pd.DataFrame:
    """Give Cohen's d for each pair of a factor's levels, from the subjects' means.

    The means are of the fit's outcome as observed: over the steps for a course, and as shares for
    the side model and a logistic fit. The levels of other factors count equally, the SD is pooled
    within any groups of subjects. If the formula's other terms are confounded with the pair, their
    effects are taken out first, with a warning. d treats the stimuli as fixed.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor : str, optional
        A factor of the formula, by default its first.
    by : str or list of str, optional
        Give d at each level of these factors.

    Returns
    -------
    DataFrame
        Indexed as `contrasts`: `d`, its 95% interval `lower` to `upper`, its `kind` and the number
        of `subjects`. The kind is "dz" if any subject has both levels, and then those who lack one
        are left out with a warning. Otherwise it is "ds".

    See Also
    --------
    contrasts : The model's differences, which allow for variation between stimuli.
    descriptives : The means and SDs.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ type + group")
    >>> [mtssm.effect_sizes(fit, name)["kind"].iloc[0] for name in ("type", "group")]
    ['dz', 'ds']
    """
    if not (opened := Fitted.of(fit)).can("plain_means"):
        raise MtssmError(NOTES["no_d_for_rates"])
    names = contrasts.variables(opened.spec.design, "factor", opened.choose(factor))
    question = contrasts.differences(opened.spec.design, names, by)
    table = standardised(opened, question)
    notes = [_ABOUT_D.format(opened.profile_scale.quantity)]
    if len(adjusted := table.index[table["adjusted"]]):
        notes.append(f"{series(adjusted)}: adjusted for the other terms, {CONFOUNDED}.")
        warn(f"d of {notes[-1]}")
    table = table[["d", "lower", "upper", "kind", "subjects"]]
    about = {"intervals": "95% intervals from the noncentral t distribution", "axis": "Cohen's d"}
    return labelled(table, opened, *notes, rows=about_rows("contrasts", question), **about)


def outcome_by_cell(opened: Fitted, names: list[str]) -> pd.DataFrame:
    """Give the columns of `descriptives` for a fit's own outcome."""
    variables = opened.spec.design.frame[names].assign(subject=opened.spec.subject)
    return _describe(pd.DataFrame(opened.spec.trial_means(opened.values)), variables, names).loc[0]


def standardised(opened: Fitted, question: contrasts.ContrastMatrix) -> pd.DataFrame:
    """Give d for each pair of a question, with `M` and `SD` of its two levels as pairs."""
    return remembered(lambda: _standardised(opened, question), opened, "d", question)


def _standardised(opened: Fitted, question: contrasts.ContrastMatrix) -> pd.DataFrame:
    spec, design, names = opened.spec, opened.spec.design, question.compared
    if len(names) > 1 or any(map(design.is_numeric, question.split)):
        raise MtssmError("d is for one factor, at the levels of other factors in by=.")
    spec.check_testable(names)
    factors = dict.fromkeys([*names, *question.split, *design.categories])
    keys = [design.column(name).to_numpy(object) for name in factors]
    outcome = spec.trial_means(opened.values)
    trial = pd.DataFrame({"plain": outcome})
    trial["adjusted"] = outcome - _other_terms(opened, [*names, *question.split], outcome)
    cells = trial.groupby([spec.subject, *keys]).mean()
    cells = cells.rename_axis([0, *factors])  # No variable can have the subjects' name, 0.
    groups = [name for name in spec.constant_categories if name not in names]
    rows = []
    for label, (*where, pair) in zip(question.labels, question.choices, strict=True):
        chosen = cells
        for choice in where:
            chosen = chosen[chosen.index.get_level_values(choice.variable) == choice.label]
        each = chosen.groupby([0, *groups, *names])
        if uneven := (sizes := each.size())[sizes < sizes.max()].index.unique(0).size:
            warn(f"In d of {label}, {uneven} subject(s) lack a cell of the other factors.")
        levels = [level for (level,) in pair.weights]
        plain = _size(each["plain"].mean(), levels, groups, label)
        with collected():
            adjusted = _size(each["adjusted"].mean(), levels, groups, label)
        bias = np.subtract(*plain["M"]) - np.subtract(*adjusted["M"])
        confounded = bool(abs(bias) > _SLIGHT_BIAS * adjusted["spread"])
        rows.append((adjusted if confounded else plain) | {"adjusted": confounded})
    return pd.DataFrame(rows, pd.Index(question.labels, name="contrast"))


def _other_terms(opened: Fitted, names: list[str], outcome: np.ndarray) -> np.ndarray:
    """Return what the terms add to each trial, beyond the mean of its cell of some factors."""
    design = opened.spec.design
    if opened.scale is opened.profile_scale:
        coef = opened.estimates(np.eye(len(design.terms)))["mean"]
    else:  # The coefficients are not on the scale of the outcome.
        matrix = np.column_stack([design.matrix, np.ones(len(outcome))])
        coef = np.linalg.lstsq(matrix, outcome)[0][:-1]
    means = contrasts.cells(design, names).rows(design) @ coef
    return design.matrix @ coef - means[cell_of(design, names)]


def _size(means: pd.Series, levels: list[str], groups: list[str], label: str) -> dict[str, Any]:
    """Give d, M and SD from the subjects' means by level."""
    table = means.unstack().reindex(columns=levels).dropna(how="all")
    used = _comparable(table, groups, label)
    equally = used.groupby(groups or np.zeros(len(used))).mean().mean()  # as in d
    moments = {"M": tuple(equally), "SD": tuple(used.std()), "partial": len(used) < len(table)}
    return _cohens_d(used, groups, label) | moments


def _comparable(means: pd.DataFrame, groups: list[str], label: str) -> pd.DataFrame:
    """Keep the subjects who have both levels or, if none has, the groups that have both."""
    kept, kind, why = means.notna().all(axis=1), "dz", "with only one level"
    if not kept.any() and groups:
        kept = means.notna().groupby(groups).transform("any").all(axis=1)
        kind, why = "ds", f"whose {' and '.join(groups)} occurs with only one level"
    if kept.any() and not kept.all():
        warn(f"{kind} of {label} leaves out {(~kept).sum()} subject(s) {why}.")
    return means[kept] if kept.any() else means


def _cohens_d(means: pd.DataFrame, groups: list[str], label: str) -> dict[str, Any]:
    """Standardise the difference of two columns, which are NaN where a subject lacks the level."""
    b, a = (column.dropna() for _, column in means.items())
    paired = (b - a).dropna()
    estimate = variance = squares = df = 0.0
    for sign, scores in [(1, paired)] if len(paired) else [(1, b), (-1, a)]:
        each = scores.groupby(groups or np.zeros(len(scores)))
        estimate += sign * each.mean().mean()
        variance += (1 / each.size() / each.ngroups**2).sum()
        squares += np.square(scores - each.transform("mean")).sum()
        df += len(scores) - each.ngroups
    row = {"kind": "dz" if len(paired) else "ds", "subjects": len(means)}
    if not squares > 1e-20 * estimate**2:
        warn(f"There is no d of {label}: it needs 2 or more subjects whose means differ.")
        return dict.fromkeys(["d", "lower", "upper", "spread"], np.nan) | row
    d, scale = estimate / np.sqrt(squares / df), np.sqrt(variance)
    lower, upper = scale * scipy.special.nctdtrinc(df, [0.975, 0.025], d / scale)
    return {"d": d, "lower": lower, "upper": upper, "spread": np.sqrt(squares / df)} | row
