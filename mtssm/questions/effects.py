"""Tables of a fit's estimates: coefficients, effects, contrasts, means, slopes and individuals.

Each is a set of weighted sums of the coefficients. The design supplies the weights, which average
over the other factors' levels equally and hold covariates at their means, as estimated marginal
means do. The fit supplies each sum's estimate, standard error and degrees of freedom. One sum is
tested by t, and several at once by F.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, MtssmError, at_note, check_choice, listing, series, unknown, warn
from mtssm.design import FEW_VALUES, Design, Names, Reference, Setting, Term, Weights, formula
from mtssm.design import contrasts as coding
from mtssm.fits import Fit, Fitted, StateDraws, term_draws
from mtssm.questions import profiles, tables, windows
from mtssm.questions.tables import ESTIMATE, about_rows, answer, blind_note, labelled
from mtssm.study import clock_of

_COLUMNS = ["contrast", *ESTIMATE, "F", "df1", "df2", "p"]
SHARES = {"mean": "share", "lower": "share_lower", "upper": "share_upper"}
_ABOUT_SHARES = "Shares are of the time spent on the distractor's side, from 0 to 1."
_ABOUT_LOG_ODDS = "In code, mean, sd, lower and upper are log-odds at a latent state of 0."


def summary(fit: Fit) -> pd.DataFrame:
    """Summarise each coefficient, and the side model's slopes and sigma if they were estimated.

    A coefficient depends on how the formula codes its factors. Report `mtssm.effects` and
    `mtssm.contrasts`, which do not.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.

    Returns
    -------
    DataFrame
        By term: `mean`, `sd` and the 95% interval `lower` to `upper`. The side model adds `r_hat`
        and `ess` of the chains as sampled, and the path model `t` and its `df`.
        ``attrs["intervals"]`` names the intervals.
    """
    opened = Fitted.of(fit)
    caution = opened.spec.untestable * bool(opened.unidentified_terms)
    return labelled(opened.coefficients(), opened, coefficients_note(opened), caution)


def about_coefficients(opened: Fitted) -> str:
    """Say how to read the rows of `summary`."""
    design = opened.spec.design
    blind = [name for name in opened.unidentified_terms if name in design.frame]
    return (
        "A term with [T.] is a difference from the factor's baseline level. "
        * any("[T." in term for term in design.terms)
        + "Slopes and sigma have their own scales. "
        * (term_draws(opened.fit).sizes["term"] > opened.fit["posterior"].sizes["term"])
        + f"Those of {' and '.join(blind)} say little; see the findings. " * bool(blind)
    )


def coefficients_note(opened: Fitted) -> str:
    """Say what a coefficient holds fixed, if that can make it differ from the main effect."""
    if all(len(term) < 2 for term in opened.spec.design.products):
        return ""
    return NOTES["coefficient_in_interaction"]


def effects(fit: Fit) -> pd.DataFrame:
    """Test every main effect, interaction and covariate of the formula.

    Each effect averages over the other factors' levels, which count equally, with covariates at
    their means (a type III test). So it does not depend on the order or the coding of levels. In
    a curve such as ``x + I(x**2)``, the row of x is the slope at the mean of x.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.

    Returns
    -------
    DataFrame
        One row a term, with `F`, its degrees of freedom `df1` and `df2`, and `p`. A term with one
        degree of freedom also has its size: `mean`, `sd` and the 95% interval `lower` to `upper`
        of what `contrast` names. For the sizes in any other, see `mtssm.contrasts`. The side model
        cannot size a between-subject effect, so there `p` is that of `mtssm.compare_profiles`.
        With a `within_z` outcome, such an effect has no test. A switching fit's rows are by `part`:
        first the "joint" test of all three, whose `F` times `df1` is a chi-square.

    See Also
    --------
    contrasts : The size of each difference between levels.
    mtssm.findings : The same tests as sentences.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type + bigram", progress=False)
    >>> mtssm.effects(fit)["df1"].to_dict()
    {'type': 2, 'bigram': 1}
    """
    draws = StateDraws.of(fit)
    if draws.posterior.parts:
        return tables.stacked(draws.posterior, effects, joint=_effects(draws))
    return _effects(draws)


def _effects(draws: StateDraws) -> pd.DataFrame:
    opened, notes = draws.posterior, []
    rows: dict[str, dict] = {}
    for term, tests in opened.spec.design.effects().items():
        name, variables = ":".join(p.name for p in term), opened.spec.design.variables_of(term)
        if {name for p in term for name in p.variables} <= set(opened.unidentified_terms):
            rows[name] = {"contrast": "(no test)"}
            if opened.spec.untestable:
                notes = [opened.spec.untestable]
                continue
            test = profile_test(draws, variables)
            if not isinstance(test, str):
                rows[name] = {"contrast": "(profile test)", "p": float(test["p"])}
            advice = f"For that, fit the path model: {opened.spec.as_path!r}."
            notes = [f"The side model cannot size an effect between subjects. {advice}"]
        elif len(tests) == 1 and not opened.parts:
            row = tables.tested(opened.estimates(tests)).iloc[0].to_dict()
            row |= {"F": row["t"] ** 2, "df1": 1, "df2": row["df"]}
            rows[name] = {"contrast": _meaning(opened.spec.design, term), **row}
        else:
            joint = opened.joint(tests)
            row = {"F": joint.statistic, "df1": joint.rows, "df2": joint.df, "p": joint.p}
            rows[name] = {"contrast": "(joint test)", **row}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _COLUMNS)
    table["df2"] = table["df2"].astype(float).replace(1e9, np.inf)
    return labelled(table, opened, *notes)


def profile_test(draws: StateDraws, variables: tuple[str, ...]) -> xr.Dataset | str:
    """Test a between-subject effect by the subjects' profiles, once; or say why that cannot be."""
    if variables not in draws.tests:
        try:
            if len(variables) > 1:
                raise MtssmError("The test takes one variable at a time.")
            draws.tests[variables] = profiles.compare_profiles(draws, variables[0])
        except MtssmError as error:
            named = " and ".join(variables)
            draws.tests[variables] = f"The profiles cannot be compared by {named}. {error}"
    return draws.tests[variables]


def _meaning(design: Design, term: Term) -> str:
    """Name the one difference or slope that a term's test is of."""
    if any(p.width > 1 + bool(p.levels) for p in term):
        return "(one direction of several)"
    parts = [
        f"{p.levels[1]} - {p.levels[0]}"
        if p.levels
        else f"per unit of {p.name}"
        + f", at the mean of {design.centred(p.variables[0])}" * design.carries_slope(p)
        for p in term
    ]
    return parts[0] if len(parts) == 1 else " x ".join(f"({part})" for part in parts)


def factors(fit: Fit) -> dict[str, list[str]]:
    """Return the formula's categorical variables, each with its levels in order."""
    return Fitted.of(fit).spec.design.factors


def covariates(fit: Fit) -> pd.DataFrame:
    """Return the formula's numeric variables, one row for each trial that was fitted."""
    design = Fitted.of(fit).spec.design
    return design.frame[design.covariates]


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
    window: tuple[float, float] | None = None,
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
    window : (float, float), optional
        Compare within this part of the movement alone, in percent or, for data in real time, in ms.
        Each trial's mean there gets a mixed model of its own with the fit's terms, so the answer is
        the data's even if the fit's effect is constant. Side and switching fits give shares.

    Returns
    -------
    DataFrame
        Indexed "B - A", "B - A, at C" or "(B - A) x (D - C)": `mean`, `sd` and the 95% interval
        `lower` to `upper`, in the outcome's unit or the side model's log-odds. A positive mean
        says that B has more. Intervals are not corrected for their number. A logistic or Poisson
        fit adds `odds_ratio` or `rate_ratio`, with its `_lower` and `_upper`. Without a window, a
        switching fit has the rows of each `part`, and calls either kind `ratio`.

    See Also
    --------
    effects : One test for each term.
    means : The means that are compared.
    mtssm.plot.contrasts : The forest plot.

    References
    ----------
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics, 6, 65-70.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type", progress=False)
    >>> mtssm.contrasts(fit, "type", reference="HF", adjust="holm").index.tolist()
    ['LF - HF', 'NW - HF']
    """
    opened = Fitted.of(fit) if window is None else windows.in_window(Fitted.of(fit), window)
    if opened.parts:
        asked = partial(contrasts, factor=factor, by=by, at=at, reference=reference, p=p)
        return tables.stacked(opened, partial(asked, weights=weights, adjust=adjust))
    design = opened.spec.design
    names = coding.variables(design, "factor", opened.choose(None) if factor is None else factor)
    question = coding.differences(design, names, by, at, reference, weights)
    table, note = tables.adjusted(answer(opened, question), adjust)
    if p is None:  # Programs rely on the four columns that this one kind of call has always had.
        plain = len(names) == 1 and by is None and weights is None and adjust is None
        p = opened.pairs_have_p or not plain
    table = table if p else table.drop(columns=["t", "df", "p"])
    notes = note, blind_note(opened, names), unmodelled(design, [*names, *question.split])
    about = {"variable": " x ".join(names), "rows": about_rows("contrasts", question)}
    about |= {"by": " and ".join(question.split), "correction": note, "at": at_note(at)}
    codes = _codes_note(design, question.split)
    return labelled(tables.with_ratios(table, opened), opened, *notes, codes, **about)


def _codes_note(design: Design, names: list[str]) -> str:
    """Suggest C() for covariates that are taken at their few values."""
    return " ".join(
        f"{name} is a covariate, so its rows lie on a line. If its numbers are codes, write "
        f"C({formula.quote(name)}) in the formula."
        for name in names
        if name in design.covariates and design.frame[name].nunique() <= FEW_VALUES
    )


def unmodelled(design: Design, names: list[str]) -> str:
    """Warn if a question turns on an interaction that the formula does not have."""
    if len(names) < 2 or design.crosses(names):
        return ""
    problem = f"The formula has no interaction of {' and '.join(names)}"
    note = f"{problem}, so the model forces it to be 0. To estimate it, fit {' * '.join(names)}."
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
        numbers of `trials` and `subjects` in the cell, at the levels in `at`. A side fit adds the
        `share` of the movement spent on the distractor's side, with `share_lower` and
        `share_upper`, and shows these. Its first four columns are log-odds at a latent state of 0.

    See Also
    --------
    contrasts : The differences between these means.
    mtssm.plot.means : The means beside the subjects' own.

    References
    ----------
    Searle, S. R., Speed, F. M., & Milliken, G. A. (1980). Population marginal means in the linear
    model: An alternative to least squares means. The American Statistician, 34, 216-221.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type", progress=False)
    >>> mtssm.means(fit)["trials"].to_dict()
    {'HF': 384, 'LF': 384, 'NW': 384}
    """
    draws = StateDraws.of(fit)
    opened = draws.posterior
    if opened.parts:
        table = tables.stacked(opened, partial(means, factors=factors, at=at))
        table.attrs["axis"] = "Probability of a wrong start, or rate of a switch"
        return table
    design = opened.spec.design
    factors = list(design.factors) if factors is None else factors
    names = coding.variables(design, "factors", factors)
    question = coding.cells(design, names, at)
    table = opened.as_means(answer(opened, question)[ESTIMATE])
    others = {n: v for n, v in coding.checked_setting(at).items() if n not in names}
    counted = opened.spec.having(others, FEW_VALUES)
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
    held = [name for name in others if design.is_numeric(name)]
    unidentified = [name for name in (*names, *held) if name in opened.unidentified_terms]
    notes = [blind_note(opened, unidentified), opened.scale.meaning * bool(opened.scale.ratio)]
    about: dict = {"axis": opened.mean_scale.axis}
    if shares := opened.shares(draws, question.settings):
        table = table.assign(**{SHARES[name]: values for name, values in shares.items()})
        about["hidden"] = ESTIMATE
        about["rows"], notes = f"{_ABOUT_SHARES} {opened.spec.held(at)}".strip(), [_ABOUT_LOG_ODDS]
        about["window"] = clock_of(opened.spec.data).window
    return labelled(table, opened, *notes, **about)


def on_one_scale(table: pd.DataFrame) -> pd.DataFrame:
    """Return `means` with `mean`, `lower` and `upper` on the scale that its axis names."""
    if "hidden" not in table.attrs:
        return table
    shares = tables.shown(table).rename(columns={new: old for old, new in SHARES.items()})
    shares.attrs = {name: value for name, value in table.attrs.items() if name != "hidden"}
    return shares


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

    See Also
    --------
    contrasts : Differences between levels, at chosen values of a covariate.
    mtssm.plot.trends : The lines beside the data.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type * bigram", progress=False)
    >>> mtssm.trends(fit, "bigram", by="type", reference="HF").index.tolist()
    ['HF', 'LF', 'NW', 'LF - HF', 'NW - HF']
    """
    opened = Fitted.of(fit)
    if opened.parts:
        asked = partial(trends, covariate=covariate, by=by, at=at, reference=reference)
        return tables.stacked(opened, partial(asked, adjust=adjust))
    design = opened.spec.design
    name, split = covariate_of(design, covariate), coding.variables(design, "by", by)
    slopes = coding.differences(design, [name], split, at, covariates="slope")
    places = [", ".join(choice.label for choice in row[:-1]) or name for row in slopes.choices]
    parts = [answer(opened, slopes).set_axis(places)]
    if split and not any(map(design.is_numeric, split)):
        question = coding.differences(design, [*split, name], None, at, reference, None, "slope")
        labels = coding.differences(design, split, reference=reference).labels
        parts.append(answer(opened, question).set_axis(labels))
    adjusted, notes = zip(*(tables.adjusted(part, adjust) for part in parts), strict=True)
    cautions = blind_note(opened, [name]), unmodelled(design, [name, *split])
    table = pd.concat(adjusted).rename_axis("slope")
    unit = f"Slopes are per unit of {name}{slope_place(design, name, at)}."
    notes = unit, notes[-1], *cautions, _codes_note(design, split)
    table = tables.with_ratios(table, opened)
    return labelled(table, opened, *notes, rows=about_rows("slopes", slopes))


def slope_place(design: Design, name: str, at: Setting | None = None) -> str:
    """Say where a covariate's slope is taken, unless it is the same everywhere."""
    if all(predictor.linear for predictor in design.using(name)):
        return ""
    if at and name in at:
        return f" (at {name} = {at[name]:g})"
    scale = design.centred(name)
    return " (at its mean)" if scale == name else f" (at the mean of {scale})"


def covariate_of(design: Design, name: str | None) -> str:
    """Return the covariate asked for, or else the formula's first; or name the right call."""
    if isinstance(name, list | tuple):
        call = f"mtssm.trends(fit, {[*name, 'age'][0]!r}, by={list(name[1:])!r})"
        advice = f"Name the others in by=, as in {call}."
        raise MtssmError(f"A slope is of one covariate; got {name!r}. {advice}")
    if name in design.categories:
        instead = f"mtssm.contrasts(fit, {name!r}), or mtssm.means(fit, {name!r})"
        raise MtssmError(f"{name!r} is a factor, so it has levels and no slope. Use {instead}.")
    if name is None and not design.covariates:
        raise MtssmError("The formula has no covariate. mtssm.contrasts(fit) compares its levels.")
    calls = {p.name: p.variables[0] for c in design.covariates for p in design.using(c)}
    name = design.covariates[0] if name is None else calls.get(name, name)
    if name not in design.covariates:
        raise unknown("covariate in the formula called", name, design.covariates)
    return name


def reliability_text(share: float, lower: float, upper: float, determined: bool = True) -> str:
    """Write a reliability with its interval, or say why there is none."""
    if np.isnan(share):
        confounded = "one's own trials cannot tell this effect from the other terms"
        return f"unknown, as {'no trials repeat' if determined else confounded}"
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

    See Also
    --------
    contrasts : The average effect.
    mtssm.plot.individual_effects : The effects in order, shrunk and as observed.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type", progress=False)
    >>> each = mtssm.individual_effects(fit, "type", reference="HF")
    >>> len(each), list(each.attrs["reliability"])
    (48, ['LF - HF', 'NW - HF'])
    """
    check_choice("of", of, ("subject", "stimulus"))
    opened = Fitted.of(fit)
    design = opened.spec.design
    if names := coding.variables(design, "variable", variable):
        question = coding.differences(design, names, None, at, reference, weights, "slope")
    else:
        question = coding.cells(design, [], at)._replace(labels=["level"])
    table, shares = opened.individuals(question, of)
    unit = opened.spec.subject if of == "subject" else opened.spec.stimulus
    alike = opened.spec.constant(unit)  # type: ignore[arg-type]
    among = f", among those alike in {series(alike)}" if alike else ""
    notes = [
        f"Reliability of the differences in {name}{among}: {reliability_text(*row)}."
        for name, row in shares.iterrows()
    ]
    limits = {n: (float(row["lower"]), float(row["upper"])) for n, row in shares.iterrows()}
    about = {"reliability": shares["mean"].to_dict(), "reliability_interval": limits}
    about["determined"] = shares["determined"].to_dict()
    rows = about_rows(f"each {of}'s effects", question) if names else ""
    return labelled(table, opened, *notes, **about, variable=" x ".join(names), rows=rows)
