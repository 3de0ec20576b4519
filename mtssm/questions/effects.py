"""Tables of a fit's coefficients, and of the effect of each term of its formula."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design.matrix import Design, Term
from mtssm.errors import MtssmError
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit, StateDraws
from mtssm.questions.profiles import compare_profiles
from mtssm.questions.tables import ESTIMATE, labelled, tested

_COLUMNS = ["contrast", *ESTIMATE, "F", "df1", "df2", "p"]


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
    return labelled(opened.coefficients(), opened, what_is_held(opened))


def what_is_held(opened: Fitted) -> str:
    """Say what a coefficient holds fixed, if that can make it differ from the main effect."""
    if all(len(term) < 2 for term in opened.spec.design.products):
        return ""
    return (
        "With an interaction, a coefficient is the effect where the other factors are at their "
        "baseline level and the covariates at 0. So it differs from the main effect in "
        "mtssm.effects, which averages over them."
    )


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
    """
    draws = StateDraws.of(fit)
    opened, notes = draws.posterior, []
    rows: dict[str, dict] = {}
    for term, tests in opened.spec.design.effects().items():
        name, variables = ":".join(p.name for p in term), opened.spec.design.variables_of(term)
        if {name for p in term for name in p.variables} <= set(opened.blind):
            rows[name] = {"contrast": "(no test)"}
            test = profile_test(draws, variables)
            if not isinstance(test, str):
                rows[name] = {"contrast": "(profile test)", "p": float(test["p"])}
            notes = [
                "The side model cannot size an effect between subjects. For that, fit the path "
                f"model: {opened.spec.as_path!r}."
            ]
        elif len(tests) == 1:
            found = tested(opened.estimates(tests)).iloc[0].to_dict()
            found |= {"F": found["t"] ** 2, "df1": 1, "df2": found["df"]}
            rows[name] = {"contrast": _meaning(opened.spec.design, term), **found}
        else:
            joint = opened.joint(tests)
            found = {"F": joint.statistic, "df1": joint.rows, "df2": joint.df, "p": joint.p}
            rows[name] = {"contrast": "(joint test)", **found}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _COLUMNS)
    table["df2"] = table["df2"].astype(float).replace(1e9, np.inf)
    return labelled(table, opened, *notes)


def profile_test(draws: StateDraws, variables: tuple[str, ...]) -> xr.Dataset | str:
    """Test a between-subject effect by the subjects' profiles, once; or say why that cannot be."""
    if variables not in draws.tests:
        try:
            if len(variables) > 1:
                raise MtssmError("The test takes one variable at a time.")
            draws.tests[variables] = compare_profiles(draws, variables[0])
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
