"""What a fit found, in sentences for a paper. An effect is claimed only if p is below .05."""

import re
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design import asking
from mtssm.design.matrix import Term
from mtssm.design.predictors import Predictor
from mtssm.errors import MtssmError, check_choice
from mtssm.fits.state_draws import Fit, StateDraws
from mtssm.questions.effects import effects, profile_test
from mtssm.questions.onsets import onsets
from mtssm.questions.tables import adjusted, answer
from mtssm.questions.timing import spans, time_course
from mtssm.study.clock import Clock, clock_of, in_ms
from mtssm.wording import digits_for, estimate, number, p_is, series, side

MOST_PAIRS, MOST_SIMPLE = 6, 12
_ALPHA = 0.05
_RESCALED = re.compile(r"(center|scale)\((?:\w+|`.+`)\)")
_OWN = ("the ", "averaged ", "at ", "for ", "as ")  # A user's name at the start keeps its case.
_VAGUE = {"true", "false", "yes", "no", "high", "low", "left", "right", "on", "off", "medium"}


class Findings(list):
    """A list of sentences that shows as a list."""

    def __repr__(self) -> str:
        return "\n".join(f"- {sentence}" for sentence in self)

    def _repr_html_(self) -> str:
        return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in self)}</ul>"


def findings(fit: Fit, *, adjust: str | None = None) -> list[str]:
    """Say what a fit found, in sentences that could go into a paper.

    Every effect gets its direction, its size, its interval and its p, also when it is not clear.
    A factor's pairs follow its joint test, simple effects follow a clear interaction, and the time
    courses come last. The report, the workbench and the command line give the same sentences.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    adjust : {"holm", "bonferroni"}, optional
        Correct the p of each family of pairs or simple effects for their number.

    Returns
    -------
    list of str
    """
    if adjust is not None:
        check_choice("adjust", adjust, ("holm", "bonferroni"))
    writer = _Writer(StateDraws.of(fit), adjust)
    return Findings(
        sentence[0].upper() + sentence[1:] if sentence.startswith(_OWN) else sentence
        for sentence in writer.sentences()
    )


def key(fit: Fit) -> str:
    """Say how to read the findings."""
    opened = StateDraws.of(fit).posterior
    return (
        f"{opened.scale.meaning} Intervals: {opened.intervals}. “Clearly” means p < .05; an "
        "unclear difference is not evidence of none. Each effect averages over the levels of other "
        "factors, with covariates at their means. Nothing is corrected for the number of tests."
        + " A covariate's high and low are one sd above and below its mean."
        * bool(opened.spec.design.covariates)
        + " With slopes, a contrast holds where the latent state is 0."
        * bool(opened.fit.attrs.get("slopes"))
    ).strip()


def plain(name: str) -> str:
    """Write a variable's name as words."""
    return re.sub(r"(?<=\w)_(?=\w)", " ", name.replace("`", ""))


class _Writer:
    def __init__(self, draws: StateDraws, adjust: str | None) -> None:
        self.draws, self.opened, self.adjust = draws, draws.posterior, adjust
        self.design, self.scale = self.opened.spec.design, self.opened.scale
        self.table = effects(draws)

    def sentences(self) -> Iterator[str]:
        terms = list(self.design.effects())
        if not terms:
            level = answer(self.opened, asking.cells(self.design, [])).iloc[0]
            yield f"The overall level of {self.scale.quantity} was {self.size(level, test=False)}."
        for term, (_, row) in zip(terms, self.table.iterrows(), strict=True):
            if {name for p in term for name in p.variables} <= set(self.opened.blind):
                yield from self.between(term)
            elif len(term) == 1:
                yield from self.main(term[0], row, terms)
            else:
                yield from self.interaction(term, row)
        yield from self.courses()

    def between(self, term: Term) -> Iterator[str]:
        names = self.design.variables_of(term)
        test = profile_test(self.draws, names)
        yield (
            f"{test if isinstance(test, str) else test.attrs['finding']} The side model cannot "
            f"size an effect between subjects; the path model can: {self.opened.spec.as_path}."
        )

    def main(self, predictor: Predictor, row: pd.Series, terms: list[Term]) -> Iterator[str]:
        name, quantity = self.name(predictor), self.scale.quantity
        crossed = {
            p: None for term in terms if predictor in term for p in term if p is not predictor
        }
        held = [
            f"{words} {series(names)}"
            for words, factors in (("averaged over", True), ("at the mean of", False))
            if (names := [self.name(p) for p in crossed if bool(p.levels) == factors])
        ]
        lead = f"{' and '.join(held)}, " * bool(held)
        if row["df1"] > 1 or predictor.width > 1 + bool(predictor.levels):
            how = "depended" if row["p"] < _ALPHA else "did not depend clearly"
            yield f"{lead}{quantity} {how} on {name}, {self.joint(row)}."
            if predictor.levels:
                yield from self.pairs(predictor.name, [], MOST_PAIRS)
            elif len(predictor.variables) == 1 and predictor.variables[0] in self.design.covariates:
                yield self.low_to_high(predictor.variables[0])
        elif predictor.levels:
            earlier, later = predictor.levels
            yield lead + self.difference(predictor.name, later, earlier, self.one(row))
        else:
            yield lead + self.slope(predictor, self.one(row))

    def interaction(self, term: Term, row: pd.Series) -> Iterator[str]:
        # What varies within subjects is the effect, and groups are where it is looked at.
        between = set(self.opened.spec.between)
        first, *rest = sorted(term, key=lambda p: (bool(p.levels), set(p.variables) <= between))
        clear = row["p"] < _ALPHA
        claim = (
            f"the effect of {self.name(first)} on {self.scale.quantity} "
            f"{'depended' if clear else 'did not depend clearly'} on "
            f"{'the combination of ' * (len(rest) > 1)}{series(map(self.name, rest))}"
        )
        if row["df1"] > 1 or any(p.width > 1 + bool(p.levels) for p in term):
            yield f"{claim}, {self.joint(row)}."
        else:
            what = f"the slope {self.per(first)}"
            if first.levels:
                what = "{} minus {}".format(
                    *(self.level(first.name, v) for v in first.levels[::-1])
                )
            changes = [
                "from {} to {}".format(*(self.level(p.name, v) for v in p.levels))
                if p.levels
                else self.per(p)
                for p in rest
            ]
            change = ", and that change ".join(changes)
            yield f"{claim}: the change in {what} {change} was {self.size(self.one(row))}."
        by = list(self.design.variables_of(tuple(rest)))
        if clear and first.levels:
            yield from self.pairs(first.name, by, MOST_SIMPLE)
        elif clear:
            yield from self.slopes(first, by)

    def pairs(self, name: str, by: list[str], most: int) -> Iterator[str]:
        pairs = asking.level_pairs(self.design.levels(name))
        if len(pairs) * len(places := self.places(by)) > most:
            call = f"mtssm.contrasts(fit, {name!r}{f', by={by!r}' * bool(by)})"
            yield f"{plain(name)} has too many pairs of levels to list; see {call}."
            return
        rows = self.family(asking.differences(self.design, [name], by))
        for place in places:
            yield from (place + self.difference(name, *pair, next(rows)) for pair in pairs)

    def slopes(self, predictor: Predictor, by: list[str]) -> Iterator[str]:
        name, places = predictor.variables[0], self.places(by)
        try:
            question = asking.differences(self.design, [name], by, covariates="slope")
        except (
            MtssmError
        ):  # The call cuts the variable, or combines it with what it is crossed with.
            return
        if len(places) <= MOST_SIMPLE and len(predictor.variables) == 1:
            bent = not _RESCALED.fullmatch(predictor.name) and predictor.name != name
            per = f"per unit of {plain(name)}" + " (at its mean)" * bent
            if predictor.name == f"scale({name})":
                per = self.per(predictor)
                question = question._replace(
                    weights=question.weights * self.design.frame[name].std()
                )
            for place, row in zip(places, self.family(question), strict=True):
                yield place + self.slope(predictor, row, per)

    def places(self, by: list[str]) -> list[str]:
        places = [""]
        for name in by:
            own = [self.level(name, choice.label) for choice in asking.each(self.design, name)]
            places = [f"{place} and {one}" if place else one for place in places for one in own]
        return [f"for {place}, " * bool(place) for place in places]

    def family(self, question: asking.Question) -> Iterator[pd.Series]:
        table = adjusted(answer(self.opened, question), self.adjust)[0]
        return (row for _, row in table.iterrows())

    def difference(self, name: str, later: str, earlier: str, row: Any) -> str:
        b, a, quantity = self.level(name, later), self.level(name, earlier), self.scale.quantity
        if not self.clear(row):
            return (
                f"{quantity} did not differ clearly between {b} and {a}: the difference was "
                f"{self.size(row)}."
            )
        word = self.scale.words[int(row["mean"] < 0)]
        return f"{quantity} was {word} for {b} than for {a}: the difference was {self.size(row)}."

    def slope(self, predictor: Predictor, row: Any, per: str = "") -> str:
        how = (
            ("rose", "fell")[int(row["mean"] < 0)] if self.clear(row) else "did not change clearly"
        )
        name = plain(predictor.variables[0] if len(predictor.variables) == 1 else predictor.name)
        return (
            f"{self.scale.quantity} {how} with {name}: the slope {per or self.per(predictor)} was "
            f"{self.size(row)}."
        )

    def low_to_high(self, name: str) -> str:
        low, high = self.design.frame[name].quantile([0.1, 0.9])
        question = asking.Question(
            [name], [{name: low}, {name: high}], np.array([[-1.0, 1]]), [], []
        )
        digits, row = digits_for((high - low) / 10), answer(self.opened, question).iloc[0]
        return (
            f"as {plain(name)} went from {number(low, digits)} to {number(high, digits)}, "
            f"{self.scale.quantity} changed by {self.size(row)}."
        )

    def courses(self) -> Iterator[str]:
        data, timed = self.opened.spec.data, self.opened.timed
        timed = [names for names in timed if not set(names) <= set(self.opened.blind)]
        terms = map(self.design.variables_of, self.design.effects())
        clear = {frozenset(n) for n, p in zip(terms, self.table["p"], strict=True) if p < _ALPHA}
        for names in timed:
            widths = [len(self.design.categories.get(name, "ab")) for name in names]
            pairs = np.prod([n * (n - 1) // 2 for n in widths])
            # Searching many pairs of an unclear term would find some by chance.
            if pairs == 1 or (
                pairs <= MOST_PAIRS and (self.scale.odds or frozenset(names) in clear)
            ):
                yield from about_course(course_of(self.draws, names))
        if timed and in_ms(data) and not self.scale.odds and data.attrs.get("align") != "end":
            try:
                yield from about_onsets(onsets(self.opened), clock_of(data))
            except MtssmError:
                yield "There are too many effects to date here; see mtssm.onsets(fit, variable)."

    def level(self, name: str, level: str) -> str:
        """Write a level, with its variable's name if it would mean nothing alone."""
        others = [
            v for other, levels in self.design.categories.items() if other != name for v in levels
        ]
        alone = len(level) > 1 and re.search(r"[^\W\d]", level) and level not in others
        alone = alone and level.casefold() not in _VAGUE
        return (
            plain(level)
            if name in self.design.covariates
            else level
            if alone
            else f"{plain(name)} = {level}"
        )

    @staticmethod
    def name(predictor: Predictor) -> str:
        return plain(
            predictor.variables[0] if _RESCALED.fullmatch(predictor.name) else predictor.name
        )

    @staticmethod
    def per(predictor: Predictor) -> str:
        if call := _RESCALED.fullmatch(predictor.name):
            return (
                f"per {'SD' if call[1] == 'scale' else 'unit'} of {plain(predictor.variables[0])}"
            )
        return f"per unit of {plain(predictor.name)}"

    @staticmethod
    def one(row: pd.Series) -> dict[str, float]:
        """Turn a row of `effects` into one of `contrasts`."""
        return {**row, "t": np.sign(row["mean"]) * np.sqrt(row["F"]), "df": row["df2"]}

    @staticmethod
    def clear(row: Any) -> bool:
        return bool(row.get("p_adjusted", row["p"]) < _ALPHA)

    def joint(self, row: pd.Series) -> str:
        df2 = f"{row['df2']:.1f}" if np.isfinite(row["df2"]) else "\N{INFINITY}"
        return f"F({row['df1']:.0f}, {df2}) = {row['F']:.2f}, {p_is(row['p'])}"

    def size(self, row: Any, test: bool = True) -> str:
        mean, limits = estimate(row).split(" ", 1)
        name = "95% CI"
        if self.scale.odds:
            name = (
                "robust 95% interval"
                if len(self.opened.fit.attrs["clusters"])
                else "the model's own 95% interval"
            )
        parts = [f"{mean} {self.scale.unit}".strip(), f"{name} {limits}"]
        if not test:
            return ", ".join(parts)
        if self.scale.odds:
            ratios = [np.exp(min(row[n], 700)) for n in ("mean", "lower", "upper")]
            odds, lower, upper = ("> 1,000" if v > 1000 else number(v) for v in ratios)
            parts.append(f"odds ratio {odds} [{lower}, {upper}]")
        else:
            parts.append(f"t({row['df']:.1f}) = {number(row['t'])}")
        if "p_adjusted" in row:
            return ", ".join(
                [*parts, f"{str(self.adjust).capitalize()}-corrected {p_is(row['p_adjusted'])}"]
            )
        return ", ".join([*parts, p_is(row["p"])])


def course_of(draws: StateDraws, names: list[str]) -> xr.Dataset:
    """Return an effect's time course, computed once."""
    if (place := ("course", *names)) not in draws.tests:
        draws.tests[place] = time_course(draws.posterior, names)
    return draws.tests[place]


def about_course(course: xr.Dataset) -> Iterator[str]:
    """Say when each contrast's simultaneous band excludes 0."""
    found, clock = spans(course), clock_of(course)
    origin = clock.origin if clock.name == "percent" else f"(counted {clock.origin})"
    for contrast, rows in found.groupby("contrast", sort=False):
        where = [
            f"{'above' if sign > 0 else 'below'} 0 "
            + (
                f"from {clock.at(start)} to {clock.at(end)}"
                if start < end
                else f"at {clock.at(end)}"
            )
            for _, start, end, sign in rows.to_numpy()
        ]
        yield (
            f"The difference {contrast} was clearly {series(where)} {origin}, by a simultaneous "
            "95% band."
        )
    if never := [c for c in course["contrast"].values.tolist() if c not in set(found["contrast"])]:
        subject = f"differences {series(never)} were" if never[1:] else f"difference {never[0]} was"
        yield f"The {subject} not clear at any single moment."


def about_onsets(table: pd.DataFrame, clock: Clock) -> Iterator[str]:
    """Say when each effect began, and which came first."""
    count = table.attrs["effects"]
    for k, (name, row) in enumerate(table.iterrows()):
        if np.isnan(row["mean"]) or (k >= count > 4):
            continue
        mean, lower, upper = (number(round(row[n]), 0) for n in ("mean", "lower", "upper"))
        size = f"95% CI [{lower}, {upper}]"
        if k < count:
            yield f"The effect of {name} began {mean} ms {clock.origin}, {size}."
        else:
            how = "differed" if side(row) else "did not differ clearly"
            yield f"The onsets {how}: {name} was {mean} ms, {size}, {p_is(row['p'])}."


def about_comparison(table: pd.DataFrame) -> Iterator[str]:
    """Say which fits of `mtssm.compare` are clearly behind the best."""
    (best, _), *others = table.sort_values("elpd", ascending=False).iterrows()
    for name, row in others:
        verdict = "clearly" if row["elpd_diff"] > 2 * row["dse"] else "not clearly"
        yield f"“{best}” was {verdict} better than “{name}” at predicting left-out subjects."
