"""Tables of the coefficients and of the differences between conditions."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import unknown
from mtssm.fits.draws import interval
from mtssm.fits.layout import check_fit
from mtssm.side_model.posterior import Posterior, Setting, describe_intervals
from mtssm.side_model.specification import Specification
from mtssm.study import trials


class Estimates(pd.DataFrame):
    """A DataFrame that says, when shown, which intervals it holds. Its offspring are plain."""

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\nlower, upper: {self.attrs.get('intervals', '')}"

    def _repr_html_(self) -> str:
        from html import escape

        table: Any = pd.DataFrame(self)
        note = escape(self.attrs.get("intervals", ""))
        return f"{table._repr_html_() or ''}<p><small>lower, upper: {note}</small></p>"


def summary(fit: xr.DataTree) -> pd.DataFrame:
    """Summarise each coefficient, and the slopes and sigma if they were estimated.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.

    Returns
    -------
    DataFrame
        By term: `mean`, `sd` and the 95% interval `lower` to `upper` of the reported draws, and
        `r_hat` and `ess` of the chains as sampled. ``attrs["intervals"]`` names the intervals.
    """
    draws = term_draws(fit)
    names = draws["term"].values.tolist()
    table = _table(fit, draws, term_draws(fit, "model_posterior"))
    diagnostics = fit["diagnostics"].to_dataset().to_dataframe()
    for column in ("r_hat", "ess"):  # A user's column called "sigma" comes first in both.
        table[column] = diagnostics.loc[diagnostics.index.isin(names), column].to_numpy()
    return table


def term_draws(fit: xr.DataTree, group: str = "posterior") -> xr.DataArray:
    """Return the draws behind `summary` on (chain, draw, term), from one posterior group."""
    check_fit(fit)
    posterior = fit.children[group].to_dataset()
    parts, names = [posterior["coef"].values], posterior["term"].values.tolist()
    if "slope" in posterior:
        parts.append(posterior["slope"].values)
        names += [f"slope[{level}]" for level in posterior["level"].values]
    if "sigma" in posterior:
        parts.append(posterior["sigma"].values[..., None])
        names.append("sigma")
    return xr.DataArray(np.concatenate(parts, -1), {"term": names}, ("chain", "draw", "term"))


def contrasts(
    fit: xr.DataTree, factor: str, *, at: Setting | None = None, reference: str | None = None
) -> pd.DataFrame:
    """Compare each pair of a factor's levels, on the log-odds scale.

    The levels of other factors count equally, and covariates stand at their means.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor : str
        A categorical variable of the formula.
    at : dict, optional
        Values at which to hold other variables, such as ``{"bigram": 12.0}``.
    reference : str, optional
        Compare every other level with this one only.

    Returns
    -------
    DataFrame
        Indexed "B - A": `mean`, `sd` and the 95% interval `lower` to `upper`. A positive mean says
        that B pulls more towards the distractor. Intervals are not corrected for their number.
    """
    posterior = Posterior(fit)
    levels, settings = posterior.settings(str(factor), at)
    rows = dict(zip(levels, posterior.spec.design.marginals(settings), strict=True))
    chosen = level_pairs(levels, reference)
    weights = xr.DataArray(
        np.array([rows[later] - rows[earlier] for later, earlier in chosen]),
        {"contrast": [f"{later} - {earlier}" for later, earlier in chosen]},
        ("contrast", "term"),
    )
    both = (fit[group]["coef"].dot(weights) for group in ("posterior", "model_posterior"))
    return _table(fit, *both)


def factors(fit: xr.DataTree) -> dict[str, list[str]]:
    """Return the formula's categorical variables, each with its levels in order."""
    return Specification.of(fit).design.factors


def covariates(fit: xr.DataTree) -> pd.DataFrame:
    """Return the formula's numeric variables, one row for each trial that was fitted."""
    design = Specification.of(fit).design
    return design.frame[design.covariates]


def pairs(fit: xr.DataTree, factor: str) -> list[tuple[str, str]]:
    """Return the levels (B, A) of each row "B - A" of `contrasts`."""
    return level_pairs(Specification.of(fit).design.levels(factor))


def level_pairs(levels: list[str], reference: str | None = None) -> list[tuple[str, str]]:
    """Pair each level with every earlier one, or with the reference alone."""
    if reference is None:
        return [(later, earlier) for earlier, later in itertools.combinations(levels, 2)]
    if (reference := trials.label(reference)) not in levels:
        raise unknown("level", reference, levels)
    return [(level, reference) for level in levels if level != reference]


def _table(fit: xr.DataTree, draws: xr.DataArray, model_draws: xr.DataArray) -> pd.DataFrame:
    flat, model_flat = (part.values.reshape(-1, part.shape[-1]) for part in (draws, model_draws))
    lower, upper = interval(flat, model_flat)
    table = Estimates(
        {"mean": flat.mean(0), "sd": flat.std(0, ddof=1), "lower": lower, "upper": upper},
        index=draws.indexes[draws.dims[-1]],
    )
    table.attrs["intervals"] = describe_intervals(fit)
    return table
