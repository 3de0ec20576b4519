"""What a fit found, in sentences. A difference is claimed only if its interval excludes 0."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.fits.draws import interval
from mtssm.questions.comparisons import contrasts
from mtssm.questions.effects import pairs, summary
from mtssm.questions.timing import spans
from mtssm.side_model.posterior import Posterior
from mtssm.side_model.probabilities import COVARIATE_QUANTILES
from mtssm.wording import estimate, number, series, side

MOST_SENTENCES = 6


def about_factor(fit: xr.DataTree, factor: str) -> Iterator[str]:
    """Say which levels of a factor differ."""
    table = contrasts(fit, factor)
    if len(table) > MOST_SENTENCES:
        clear = sum(side(row) != 0 for _, row in table.iterrows())
        yield f"Of the {len(table)} pairs of levels of {factor}, {clear} differed clearly."
        return
    for (later, earlier), (_, row) in zip(pairs(fit, factor), table.iterrows(), strict=True):
        how = ("not clearly stronger or weaker", "stronger", "weaker")[side(row)]
        yield (
            f"The pull towards the distractor was {how} for {factor} = {later} than for "
            f"{earlier}: {estimate(row)}."
        )


def about_covariate(posterior: Posterior, name: str) -> str:
    """Say how the pull changes from a low to a high value, whatever the formula's coding."""
    column = posterior.spec.design.frame[name]
    low, high = column.quantile([COVARIATE_QUANTILES["low"], COVARIATE_QUANTILES["high"]])
    if low == high:
        low, high = column.min(), column.max()
    draws, own = (
        np.diff(posterior.logit(theta, [{name: low}, {name: high}]).shift)[:, 0]
        for theta in (posterior.theta, posterior.model_theta)
    )
    row = dict(zip(("mean", "lower", "upper"), (draws.mean(), *interval(draws, own)), strict=True))
    change = ("did not change clearly", "rose", "fell")[side(row)]
    return (
        f"As {name} went from {number(low)} to {number(high)}, the pull towards the distractor "
        f"{change}: {estimate(row)}."
    )


def about_interactions(fit: xr.DataTree, posterior: Posterior) -> Iterator[str]:
    """Name the interaction terms whose intervals exclude 0."""
    terms = posterior.spec.design.terms
    crossed = pd.Series(terms).str.replace(r"\[.*?\]", "", regex=True).str.contains(":")
    rows = summary(fit).iloc[np.flatnonzero(crossed)]
    clear = [f"{term}, {estimate(row)}" for term, row in rows.iterrows() if side(row)]
    if len(rows) and not clear:
        yield "No interaction term differed clearly from 0."
    elif clear:
        named = "; ".join(clear) if len(clear) <= MOST_SENTENCES else "see the coefficients"
        yield f"{len(clear)} of {len(rows)} interaction term(s) differed clearly from 0: {named}."


def about_course(course: xr.Dataset) -> Iterator[str]:
    """Say when each contrast's simultaneous band excludes 0."""
    found = spans(course)
    for contrast in course["contrast"].values.tolist():
        where = [
            f"{'above' if sign > 0 else 'below'} 0 from {start:.0f}% to {end:.0f}%"
            for _, start, end, sign in found[found["contrast"] == contrast].to_numpy()
        ]
        if where:
            yield f"The difference {contrast} was clearly {series(where)} of the movement."
        else:
            yield f"The difference {contrast} was not clear at any single moment."


def about_comparison(table: pd.DataFrame) -> Iterator[str]:
    """Say which fits of `mtssm.compare` are clearly behind the best."""
    (best, _), *others = table.sort_values("elpd", ascending=False).iterrows()
    for name, row in others:
        verdict = "clearly" if row["elpd_diff"] > 2 * row["dse"] else "not clearly"
        yield f"“{best}” was {verdict} better than “{name}” at predicting left-out subjects."
