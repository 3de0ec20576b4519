"""Differences between conditions, cell means and slopes, for everyone and for each individual."""

import numpy as np
import pandas as pd

from mtssm.common.wording import series
from mtssm.design import asking
from mtssm.design.asking import Names, Reference, Weights
from mtssm.design.formula import quote
from mtssm.design.matrix import FEW_VALUES, Design, Setting
from mtssm.errors import MtssmError, check_choice, listing, unknown, warn
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.questions.tables import ESTIMATE, about_rows, adjusted, answer, blind_note, labelled


def contrasts(
    fit: Fit,
    factor: Names = None,
    *,
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
    adjust: str | None = None,
    p: bool | None = None,
) -> pd.DataFrame:
    """Compare each pair of a factor's levels; with several factors, compare those differences.

    The levels of other factors count equally, and covariates stand at their means.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor : str or list of str, optional
        A categorical variable of the formula, by default its first. Two or more give their
        interaction, as differences of differences.
    by : str or list of str, optional
        Give the simple effects at each level of these. A covariate is taken at its values if it
        has up to five, and else at its mean and one sd either side, on the formula's scale.
    at : dict, optional
        Values at which to hold other variables, such as ``{"bigram": 12.0}``.
    reference : str or dict, optional
        Compare every other level with this one only; for several factors, a dict by factor.
    weights : dict, optional
        Contrasts of your own by name, each with weights that add up to 0, such as
        ``{"words - nonwords": {"HF": 0.5, "LF": 0.5, "NW": -1}}``. For several factors, the keys
        are tuples of levels.
    adjust : {"holm", "bonferroni"}, optional
        Add `p_adjusted`, corrected for the number of rows.
    p : bool, optional
        Whether to add `t`, `df` and `p`. By default they are added, except to the plain pairs of
        one factor of a side fit.

    Returns
    -------
    DataFrame
        Indexed "B - A", "B - A, at C" or "(B - A) x (D - C)": `mean`, `sd` and the 95% interval
        `lower` to `upper`, in the outcome's unit or the side model's log-odds. A positive mean
        says that B has more. Intervals are not corrected for their number.
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    names = asking.variables(design, "factor", opened.choose(None) if factor is None else factor)
    question = asking.differences(design, names, by, at, reference, weights)
    table, note = adjusted(answer(opened, question), adjust)
    if p is None:  # Programs rely on the four columns that this one kind of call has always had.
        plain = len(names) == 1 and by is None and weights is None and adjust is None
        p = opened.pairs_have_p or not plain
    table = table if p else table.drop(columns=["t", "df", "p"])
    notes = note, blind_note(opened, names), unmodelled(design, [*names, *question.split])
    about = {"variable": " x ".join(names), "rows": about_rows("contrasts", question)}
    about |= {"by": " and ".join(question.split), "correction": note}
    return labelled(table, opened, *notes, _codes_note(design, question.split), **about)


def _codes_note(design: Design, names: list[str]) -> str:
    """Suggest C() for covariates that are taken at their few values."""
    return " ".join(
        f"{name} is a covariate, so its rows lie on a line. If its numbers are codes, write "
        f"C({quote(name)}) in the formula."
        for name in names
        if name in design.covariates and design.frame[name].nunique() <= FEW_VALUES
    )


def unmodelled(design: Design, names: list[str]) -> str:
    """Warn if a question turns on an interaction that the formula does not have."""
    if len(names) < 2 or design.crosses(names):
        return ""
    note = (
        f"The formula has no interaction of {' and '.join(names)}, so the model forces it to be 0. "
        f"To estimate it, fit {' * '.join(names)}."
    )
    warn(note)
    return note


def means(fit: Fit, factors: Names = None, *, at: Setting | None = None) -> pd.DataFrame:
    """Give the model's mean in each cell of one or more factors.

    The levels of other factors count equally, and covariates stand at their means. An interval
    holds the variation between subjects too, so two can overlap where their contrast is clear.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factors : str or list of str, optional
        By default all factors of the formula.
    at : dict, optional
        As for `mtssm.contrasts`.

    Returns
    -------
    DataFrame
        Indexed by the factors' levels: `mean`, `sd`, the 95% interval `lower` to `upper`, and the
        numbers of `trials` and `subjects` in the cell, at the levels in `at`. The side model's
        means are log-odds where the latent state is 0.
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    names = asking.variables(
        design, "factors", list(design.factors) if factors is None else factors
    )
    question = asking.cells(design, names, at)
    table = answer(opened, question)[ESTIMATE]
    counted = _trials_at(design, {n: v for n, v in asking.held(at).items() if n not in names})
    cell = cell_of(design, names)[counted]
    table["trials"] = np.bincount(cell, minlength=len(table))
    people = np.unique(np.column_stack([cell, opened.spec.subject[counted]]), axis=0)[:, 0]
    table["subjects"] = np.bincount(people, minlength=len(table))
    if names and len(empty := table.index[table["trials"] == 0]):
        warn(
            f"No trial has {listing(empty, 3)}. That mean follows only from the formula's "
            f"assumption that the effects add up; mtssm.means(fit, {names[0]!r}) needs less of it."
        )
    if len(names) > 1:
        levels = [design.levels(name) for name in names]
        codes = np.indices(list(map(len, levels))).reshape(len(names), -1)
        table.index = pd.MultiIndex(levels, list(codes), names=names)
    else:
        table = table.rename_axis(names[0] if names else None)
    return labelled(table, opened, blind_note(opened, [n for n in names if n in opened.blind]))


def _trials_at(design: Design, at: Setting) -> np.ndarray:
    """Mark the trials that have the levels in `at`, and its values of covariates with few."""
    chosen = np.ones(len(design.frame), bool)
    for name, value in design.grid([at]).iloc[0].items():
        column = design.column(str(name))
        same = (column == value).to_numpy()
        if name in design.categories or (same.any() and column.nunique() <= FEW_VALUES):
            chosen &= same
    return chosen


def cell_of(design: Design, names: list[str]) -> np.ndarray:
    """Return each trial's row in the table of `means`."""
    cell = np.zeros(len(design.frame), np.int64)
    for name in names:
        cell = cell * len(design.levels(name)) + design.column(name).cat.codes.to_numpy()
    return cell


def trends(
    fit: Fit,
    covariate: str | None = None,
    *,
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    adjust: str | None = None,
) -> pd.DataFrame:
    """Give a covariate's slope, at each level of some factors and as differences between them.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    covariate : str, optional
        A numeric variable of the formula, by default its first. The slope is for one unit of the
        variable itself, whatever the formula does to it. A curve's is taken at the variable's
        mean, or at its value in `at`.
    by : str or list of str, optional
        Give the slope in each cell of these, and then the differences that their interaction is.
    at, reference, adjust
        As for `mtssm.contrasts`. The correction counts the slopes and the differences apart.

    Returns
    -------
    DataFrame
        Indexed by level and by "B - A": `mean`, `sd`, the 95% interval `lower` to `upper`, `t`,
        `df` and `p`.
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    name, split = covariate_of(design, covariate), asking.variables(design, "by", by)
    slopes = asking.differences(design, [name], split, at, covariates="slope")
    places = [", ".join(choice.label for choice in row[:-1]) or name for row in slopes.choices]
    parts = [answer(opened, slopes).set_axis(places)]
    if split and not any(map(design.is_numeric, split)):
        question = asking.differences(design, [*split, name], None, at, reference, None, "slope")
        labels = asking.differences(design, split, reference=reference).labels
        parts.append(answer(opened, question).set_axis(labels))
    tables, notes = zip(*(adjusted(part, adjust) for part in parts), strict=True)
    cautions = blind_note(opened, [name]), unmodelled(design, [name, *split])
    table = pd.concat(tables).rename_axis("slope")
    unit = f"Slopes are per unit of {name}{slope_place(design, name, at)}."
    notes = unit, notes[-1], *cautions, _codes_note(design, split)
    return labelled(table, opened, *notes, rows=about_rows("slopes", slopes))


def slope_place(design: Design, name: str, at: Setting | None = None) -> str:
    """Say where a covariate's slope is taken, unless it is the same everywhere."""
    if all(predictor.linear for predictor in design.using(name)):
        return ""
    if at and name in at:
        return f" (at {name} = {at[name]:g})"
    return (
        " (at its mean)"
        if (scale := design.centred(name)) == name
        else f" (at the mean of {scale})"
    )


def covariate_of(design: Design, name: str | None) -> str:
    """Return the covariate asked for, or else the formula's first; or name the right call."""
    if isinstance(name, list | tuple):
        raise MtssmError(
            f"A slope is of one covariate; got {name!r}. Name the others in by=, as in "
            f"mtssm.trends(fit, {[*name, 'age'][0]!r}, by={list(name[1:])!r})."
        )
    if name in design.categories:
        raise MtssmError(
            f"{name!r} is a factor, so it has levels and no slope. Use mtssm.contrasts(fit, "
            f"{name!r}), or mtssm.means(fit, {name!r})."
        )
    if name is None and not design.covariates:
        raise MtssmError("The formula has no covariate. mtssm.contrasts(fit) compares its levels.")
    calls = {p.name: p.variables[0] for c in design.covariates for p in design.using(c)}
    if (
        name := design.covariates[0] if name is None else calls.get(name, name)
    ) not in design.covariates:
        raise unknown("covariate in the formula called", name, design.covariates)
    return name


def reliability_text(share: float, lower: float, upper: float) -> str:
    """Write a reliability with its interval, or say why there is none."""
    if np.isnan(share):
        return "unknown, as no trials repeat"
    return f"{share:.2f} [{lower:.2f}, {upper:.2f}]"


def individual_effects(
    fit: Fit,
    variable: Names = None,
    *,
    of: str = "subject",
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
) -> pd.DataFrame:
    """Give each subject's or each stimulus's own effect, and say how reliably they differ.

    An estimate is shrunk towards the average, by as much as the individual's data are noise. The
    reliability is the share of the variance of the unshrunk effects that is real. It is what the
    correlation between two halves of the trials, stepped up by Spearman and Brown, estimates. Below
    about 0.7 the effects are too noisy to rank people or to correlate with a questionnaire. It
    leaves out the differences that the formula explains, such as those between groups.

    Parameters
    ----------
    fit : DataTree
        A fit of the path model.
    variable : str or list of str, optional
        A factor, a covariate for its slope, or several for their interaction. If left out, each
        individual's overall level is given.
    of : {"subject", "stimulus"}
        Whose effects. The variable must vary within them.
    at, reference, weights
        As for `mtssm.contrasts`.

    Returns
    -------
    DataFrame
        Indexed by subject or stimulus, with a row for each `contrast`: `mean`, `sd`, the 95%
        interval `lower` to `upper`, and the `unshrunk` effect from the individual's own trials.
        ``attrs["reliability"]`` has a number for each contrast, and
        ``attrs["reliability_interval"]`` its 95% interval.
    """
    check_choice("of", of, ("subject", "stimulus"))
    opened = Fitted.of(fit)
    design = opened.spec.design
    if names := asking.variables(design, "variable", variable):
        question = asking.differences(design, names, None, at, reference, weights, "slope")
    else:
        question = asking.cells(design, [], at)._replace(labels=["level"])
    table, shares = opened.individuals(question, of)
    unit = opened.spec.subject if of == "subject" else opened.spec.stimulus
    alike = opened.spec.constant(unit)  # type: ignore[arg-type]
    among = f", among those alike in {series(alike)}" if alike else ""
    notes = [
        f"Reliability of the differences in {name}{among}: {reliability_text(*row)}."
        for name, row in shares.iterrows()
    ]
    return labelled(
        table,
        opened,
        *notes,
        reliability=shares["mean"].to_dict(),
        reliability_interval={
            n: (float(row["lower"]), float(row["upper"])) for n, row in shares.iterrows()
        },
        variable=" x ".join(names),
        rows=about_rows(f"each {of}'s effects", question) if names else "",
    )
