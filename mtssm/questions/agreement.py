"""How far the analyses of a multiverse agree: the joint test, the common scale, and the words.

Whoever tries many analyses and reports the best finds null effects far more often than in 5% of
studies. But the analyses use the same subjects and stimuli, so their estimates are correlated, and
Holm's correction is needlessly harsh. The test here is that of multiple marginal models.

The joint test
--------------
Each analysis's p becomes a normal score z. Two scores are as correlated as the *shifts* of their
estimates: how far each subject and each stimulus moves them. The joint p is the chance that the
largest |z| of a multivariate normal with those correlations is as large as the one observed. Taking
the clearest analysis out and repeating gives each adjusted p, as in Holm's steps.

That chance is m p E[1 / S], where one of the m scores is drawn from beyond the limit and S counts
the scores that are then beyond it. So it lies between p and Holm's m p for any seed, and is as
precise for a tiny p as for a large one.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from mtssm.common import NOTES, Floats, Message, MtssmError, counted, number, p_is, series
from mtssm.models import SWITCHING
from mtssm.questions import analyses, tables
from mtssm.questions.profiles import ALPHA

CHOICES = ["outcome", "rule", "preparation"]
_OPPOSED = -0.3
_NUMBERS = ["trials", "mean", "sd", "lower", "upper", "t", "df", "p", "trial_sd"]
_KEY = NOTES["multiverse_key"]


def tabulate(answers: Mapping[tuple, analyses.Answer]) -> pd.DataFrame:
    """Give each analysis a row, from its answer by its `CHOICES`."""
    numbers = pd.DataFrame(
        [answer.numbers for answer in answers.values()], columns=_NUMBERS, dtype=float
    )
    table = pd.DataFrame(list(answers), columns=CHOICES).join(numbers)
    return table.assign(reason=[str(answer.reason) for answer in answers.values()])


def adjusted_p(p: Floats, correlation: Floats, seed: int = 0) -> Floats:
    """Adjust two-sided p values step by step, for normal scores with a given correlation."""
    order, rng = np.argsort(p, kind="stable"), np.random.default_rng(seed)
    p, correlation = p[order].clip(1e-300), correlation[np.ix_(order, order)]
    values, axes = np.linalg.eigh(correlation)
    count = int(np.clip(400_000 // len(p), 2000, 20_000))
    scores = rng.standard_normal((count, len(p))) @ (axes * np.sqrt(values.clip(0)) @ axes.T)
    draws, adjusted = np.arange(count), np.ones(len(p))
    shares = (rng.permutation(count) + 0.5) / count
    for k in range(len(p)):
        left, rest, limit = len(p) - k, scores[:, k:], -scipy.special.ndtri(p[k] / 2)
        chosen, beyond = draws % left, -scipy.special.ndtri(shares * p[k] / 2)
        given = rest + correlation[k:, k:][chosen] * (beyond - rest[draws, chosen])[:, None]
        adjusted[k] = left * p[k] * np.mean(1 / (np.abs(given) >= limit).sum(1).clip(1))
    return np.maximum.accumulate(adjusted).clip(max=1)[np.argsort(order)]


def summarised(
    table: pd.DataFrame,
    answers: Mapping[tuple, analyses.Answer],
    title: str,
    notes: list[str],
    cautions: list[str],
    seed: int,
) -> pd.DataFrame:
    """Add the joint test and the common scale, and say what they show."""
    reasons = {answer.reason: answer.reason for answer in answers.values()}  # with their remedies
    if not (fitted := table["p"].notna()).any():
        raise MtssmError(f"No analysis of {title} can be fitted.", next(iter(reasons)))
    correlation = _correlation([a.shifts for a in answers.values() if a.shifts is not None])
    table.loc[fitted, "p_adjusted"] = adjusted_p(table["p"][fitted].to_numpy(), correlation, seed)
    outcome = table["outcome"][fitted].to_numpy()
    means = pd.DataFrame(correlation).groupby(outcome, sort=False).mean()
    means = means.T.groupby(outcome, sort=False).mean()
    *growing, falling = SWITCHING  # A stronger pull slows the return.
    usual = [name for name in means if name in (*analyses.OUTCOMES, *growing)] or list(means)[:1]
    turned = [n for n in means if n not in usual and means[n][usual].median() < _OPPOSED]
    turned += [falling] * (falling in means and falling not in turned)
    signs = np.where(means.index.isin(turned), -1, 1)
    between = (means * np.outer(signs, signs)).mask(np.eye(len(means), dtype=bool))

    scale = np.where(table["outcome"].isin(turned), -1, 1) / table.pop("trial_sd")
    limits = np.sort(table[["lower", "upper"]].mul(scale, axis=0), axis=1)
    table["effect"], table[["effect_lower", "effect_upper"]] = table["mean"] * scale, limits
    table["z"] = -scipy.special.ndtri(table["p"].clip(1e-300) / 2) * np.sign(table["effect"])
    table["reason"], p = table.pop("reason"), float(table["p_adjusted"].min())
    evidence = table[fitted].groupby("outcome", sort=False)["z"].median()
    importance = _importance(table[fitted])
    finding = _finding(table, title, p, turned)
    comparison = _comparison(evidence, between, importance) if len(evidence) > 1 else ""
    for reason, rows in table[~fitted].groupby("reason", sort=False):
        which = (
            f"{counted(len(rows), 'analysis', 'analyses')} of {series(rows['outcome'].unique())}"
        )
        cautions = [*cautions, Message(f"{which} could not be fitted.", reasons[reason])]
    table = tables.Estimates(table)
    table.attrs = {
        "contrast": title,
        "p": p,
        "analyses": int(fitted.sum()),
        "reversed": turned,
        "finding": finding,
        "comparison": comparison,
        "evidence": evidence.to_dict(),
        "correlation": between.fillna(1).to_dict(),
        "importance": importance.to_dict(),
        "warnings": list(dict.fromkeys(cautions)),
        "notes": list(filter(None, [finding, comparison, *notes, _KEY])),
    }
    return table


def _correlation(shifts: list[pd.Series]) -> Floats:
    """Correlate the analyses' estimates. A unit that an analysis leaves out does not move it."""
    columns = pd.concat(shifts, axis=1).fillna(0).to_numpy()
    columns = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    correlation = columns.T @ columns
    np.fill_diagonal(correlation, 1)
    return correlation


def _importance(table: pd.DataFrame) -> pd.Series:
    """Give, for each kind of choice, the SD of z over its options while the others stay."""
    spreads = {}
    for choice in CHOICES:
        held = ["rule"] if choice == "outcome" else [name for name in CHOICES if name != choice]
        spreads[choice] = table.groupby([*held, choice])["z"].mean().groupby(held).std().mean()
    return pd.Series(spreads).dropna().sort_values(ascending=False)


def reversal(turned: list[str]) -> str:
    """Say which outcomes have their sign reversed on the common scale, if any."""
    if not turned:
        return ""
    return f"The sign is reversed for {series(turned)}, since it runs against the other outcomes."


def _finding(table: pd.DataFrame, title: str, p: float, turned: list[str]) -> str:
    rows = table[table["p"].notna()]
    sign = np.sign(np.sign(rows["effect"]).sum() or rows["z"].sum())  # that of the majority
    same, clear = np.sign(rows["effect"]) == sign, rows["p"] < ALPHA
    way, other_way = ("positive", "negative") if sign > 0 else ("negative", "positive")
    low, middle, high = map(number, rows["effect"].quantile([0, 0.5, 1]))
    text = (
        f"Of {counted(len(rows), 'analysis', 'analyses')} of {title}, {same.sum()} gave a {way} "
        f"effect, {(same & clear).sum()} of them with p < .05 and "
        f"{(same & (rows['p_adjusted'] < ALPHA)).sum()} also after adjusting for the whole set. "
        f"The median effect was {middle} SDs of the trials (from {low} to {high}). The joint test, "
        f"which allows for trying them all, found {'an' if p < ALPHA else 'no clear'} effect: "
        f"{p_is(p)}."
    )
    if not same.all():
        text += (
            f" The analyses disagree in sign: {(~same).sum()} gave a {other_way} effect "
            f"({series(rows['outcome'][~same].unique())}), {(~same & clear).sum() or 'none'} of "
            "them with p < .05."
        )
    text += f" {reversal(turned)}" * bool(turned)
    for row in rows[rows.get("yours", clear & False)].itertuples():
        of = f" ({row.outcome})" * (row.outcome in SWITCHING)
        text += f" Your own analysis{of} had {p_is(row.p)}, and {p_is(row.p_adjusted)} adjusted."
    return text + f" {len(table) - len(rows)} more could not be fitted." * (len(table) > len(rows))


def _comparison(evidence: pd.Series, correlation: pd.DataFrame, importance: pd.Series) -> str:
    first = analyses.SIDE if analyses.SIDE in evidence else evidence.index[0]
    strongest = evidence.sort_values(key=abs, ascending=False).items()
    related = correlation[first].dropna().sort_values(ascending=False)
    ends = [f"{number(r)} with {n}" for n, r in related.iloc[[0, -1][: len(related)]].items()]
    spreads = [f"{number(sd)} with the {choice}" for choice, sd in importance.items()]
    text = (
        "The evidence, as the median z, was "
        f"{series(f'{number(z, 1)} for {name}' for name, z in strongest)}. The estimate for "
        f"{first} correlated {'from ' * (len(ends) > 1)}{' down to '.join(ends)}. "
    )
    if len(spreads) > 1:
        text += (
            f"The choice of {importance.index[0]} mattered most: z varied with an SD of "
            f"{series(spreads)}. "
        )
    return text + NOTES["more_evidence"]
