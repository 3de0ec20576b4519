"""What a fit found, in sentences for a paper.

Each sentence is the wording of one row of `effects`, `contrasts`, `trends`, `spans` or `onsets`,
and computes nothing. An effect is claimed only if its p is below .05.
"""

import math
import re
from collections.abc import Iterator
from html import escape
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import printable, remembered
from mtssm.common.wording import digits_for, mean_and_interval, number, p_is, series, side
from mtssm.design import Term, contrasts
from mtssm.design.predictors import Predictor
from mtssm.errors import MtssmError, check_choice, collected
from mtssm.fits import Fit, StateDraws
from mtssm.questions import alternatives, timing
from mtssm.questions.descriptives import CONFOUNDED, standardised
from mtssm.questions.effects import effects, profile_test, slope_place
from mtssm.questions.tables import adjusted, answer
from mtssm.study import Clock, clock_of, layout

MOST_PAIRS, MOST_SIMPLE, _MOST_AGAINST_ONE = 6, 12, 24
_ALPHA = 0.05
_RESCALED = re.compile(r"(center|scale)\((?:\w+|`.+`)\)")
# Only these get a capital: a user's name at the start keeps its case.
_OPENINGS = ("the ", "averaged ", "at ", "for ", "beside ", "with ", "as ")
_VAGUE = {"true", "false", "yes", "no", "high", "low", "left", "right", "on", "off", "medium"}


class Findings(list):
    """A list of sentences that shows as a list."""

    def __repr__(self) -> str:
        return printable("\n".join(f"- {sentence}" for sentence in self))

    def _repr_html_(self) -> str:
        return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in self)}</ul>"


def findings(fit: Fit, *, adjust: str | None = None) -> list[str]:
    """Say what a fit found, in sentences that could go into a paper.

    Every effect gets its direction, its size, its interval and its p, also when it is not clear,
    and a pair of levels also M, SD and d.
    A factor's pairs follow its joint test, simple effects follow a clear interaction, and the time
    courses follow, and last any caution that changes what all this means. The report, the
    workbench and the command line give the same sentences.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    adjust : {"holm", "bonferroni"}, optional
        Correct the p of each family of pairs or simple effects for their number.

    Returns
    -------
    list of str

    See Also
    --------
    effects, contrasts : The tables that the sentences put in words.
    methods : The paragraph on how they were computed.
    report : Both, with tables and figures, in one file.

    References
    ----------
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics, 6, 65-70.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ type")
    >>> print(mtssm.findings(fit)[0])
    MAD... depended on type, F(...
    """
    if adjust is not None:
        check_choice("adjust", adjust, ("holm", "bonferroni"))
    draws = StateDraws.of(fit)
    writer = _PartsWriter if draws.posterior.parts else _Writer
    sentences = remembered(lambda: [*writer(draws, adjust).sentences()], draws, "findings", adjust)
    return Findings(s[0].upper() + s[1:] if s.startswith(_OPENINGS) else s for s in sentences)


def key(fit: Fit) -> str:
    """Say how to read the findings."""
    opened = StateDraws.of(fit).posterior
    clock = clock_of(opened.spec.data) if opened.spec.over_steps else None
    return (
        f"{opened.scale.meaning} Intervals: {opened.intervals}. “Clearly” means p < .05; an "
        "unclear difference is not evidence of none. Each effect averages over the levels of other "
        "factors, with covariates at their means. Nothing is corrected for the number of tests."
        + f" M, SD and d are from the subjects' means of {opened.profile_scale.quantity}, "
        "adjusted only where it says so; groups count equally in M, and d takes stimuli as fixed."
        * bool(opened.spec.design.categories and opened.can("plain_means") and not opened.parts)
        + f" {contrasts.HIGH_AND_LOW}" * bool(opened.spec.design.covariates and opened.timed)
        + (f" Times are counted {clock.origin}." if clock and clock.name == "ms" else "")
        + "".join(f" {sentence}" for sentence in opened.how_to_read)
    ).strip()


def plain(name: str) -> str:
    """Write a variable's name as words."""
    return re.sub(r"(?<=\w)_(?=\w)", " ", name.replace("`", ""))


class _Writer:
    def __init__(self, draws: StateDraws, adjust: str | None) -> None:
        self.draws, self.opened, self.adjust = draws, draws.posterior, adjust
        self.design, self.scale = self.opened.spec.design, self.opened.scale
        self.table, self.durations = effects(draws), alternatives.duration_effects(self.opened)
        window = self.opened.window
        self.gives_d = self.opened.can("plain_means") and not self.opened.parts
        self.quantity = self.scale.quantity + f" (averaged {window})" * bool(window)

    def sentences(self) -> Iterator[str]:
        spec, terms = self.opened.spec, list(self.design.effects())
        if not terms:
            yield self.overall()
        distinct: dict[str, None] = {}  # The parts of a curve lead to the same simple effects.
        for k, (term, (_, row)) in enumerate(zip(terms, self.table.iterrows(), strict=True)):
            if {name for p in term for name in p.variables} <= set(self.opened.unidentified_terms):
                first, *rest = self.between(term)
            elif len(term) == 1:
                first, *rest = self.main(term[0], row, terms)
            else:
                first, *rest = self.interaction(term, row)
            distinct |= dict.fromkeys([first + self.about_duration(k, term), *rest])
        yield from distinct
        yield from self.opened.more_findings()
        yield from self.courses()
        if self.opened.timed and self.durations is not None and any(self.durations["p"] < _ALPHA):
            yield "Caution: as durations differed, these times may reflect speed alone."
        facts = [*layout.caveats(spec.data, spec.outcome_name), *(f for f, _ in spec.caveats())]
        yield from (f"Caution: {fact}" for fact in facts)

    def overall(self) -> str:
        if not (share := self.opened.shares(self.draws, [{}])):
            level = answer(self.opened, contrasts.cells(self.design, [])).iloc[0]
            return f"The overall level of {self.quantity} was {self.size(level, test=False)}."
        mean, limits = mean_and_interval(pd.DataFrame(share).iloc[0])
        size = f"{mean}, {self.opened.interval_label} {limits}"
        return f"The overall level of {self.opened.mean_scale.quantity} was {size}."

    def about_duration(self, k: int, term: Term) -> str:
        if self.durations is None or not (row := self.durations.iloc[k])["p"] < _ALPHA:
            return ""
        return (
            f" Caution: the trials' duration also depended on {' x '.join(map(self.name, term))} "
            f"({p_is(row['p'])}). In real time, slower trials differ from faster ones even where "
            "their paths are the same, so this size and its time course may reflect speed alone."
        )

    def between(self, term: Term) -> Iterator[str]:
        names = self.design.variables_of(term)
        if reason := self.opened.spec.untestable:
            yield f"The effect of {plain(' x '.join(names))} was not tested. {reason}"
            return
        test = profile_test(self.draws, names)
        finding = test if isinstance(test, str) else test.attrs["finding"]
        yield f"{finding} Only the path model can size an effect between subjects."

    def main(self, predictor: Predictor, row: pd.Series, terms: list[Term]) -> Iterator[str]:
        crossed = [p for term in terms if predictor in term for p in term if p is not predictor]
        factors = {self.name(p): None for p in crossed if p.levels}
        covariates = {
            plain(series(map(self.design.centred, p.centres))) if p.centres else self.name(p): None
            for p in crossed
            if not p.levels
        }
        conditions = [f"averaged over {series(factors)}"] if factors else []
        conditions += [f"at the mean of {series(covariates)}"] if covariates else []
        lead, name = f"{' and '.join(conditions)}, " * bool(conditions), self.name(predictor)
        how = "depended" if row["p"] < _ALPHA else "did not depend clearly"
        if self.is_joint((predictor,), row):
            yield f"{lead}{self.quantity} {how} on {name}, {self.joint(row)}."
            if predictor.levels:
                yield from self.pairs(predictor.name, [])
            else:
                yield from self.slopes(predictor, [], lead)
        elif predictor.levels:
            earlier, later = predictor.levels
            (observed,) = self.observed(contrasts.differences(self.design, [predictor.name]))
            yield lead + self.difference(predictor.name, later, earlier, self.one(row), observed)
        elif self.bends(predictor):
            beside = f"{lead}beside other terms of {plain(series(predictor.centres))}"
            size = f"its coefficient was {self.size(self.one(row))}"
            yield f"{beside}, {self.quantity} {how} on the term {name}: {size}."
        else:
            yield lead + self.slope(self.one(row), *self.slope_of(predictor))

    def interaction(self, term: Term, row: pd.Series) -> Iterator[str]:
        # What varies within subjects is the effect, and groups are where it is looked at.
        between = set(self.opened.spec.between)
        first, *rest = sorted(term, key=lambda p: (bool(p.levels), set(p.variables) <= between))
        if self.opened.spec.untestable:  # Then not even a covariate between subjects has a slope.
            first, *rest = sorted([first, *rest], key=lambda p: set(p.variables) <= between)
        clear = row["p"] < _ALPHA
        how = "depended" if clear else "did not depend clearly"
        others = "the combination of " * (len(rest) > 1) + series(map(self.name, rest))
        claim = f"the effect of {self.name(first)} on {self.quantity} {how} on {others}"
        if self.is_joint(term, row):
            yield f"{claim}, {self.joint(row)}."
        else:
            what = f"the slope {self.per(first)}"
            if first.levels:
                what = " minus ".join(self.level(first.name, v) for v in first.levels[::-1])
            change = ", and that change ".join(map(self.step, rest))
            yield f"{claim}: the change in {what} {change} was {self.size(self.one(row))}."
        by = list(self.design.variables_of(tuple(rest)))
        if clear and first.levels:
            yield from self.pairs(first.name, by)
        elif clear and not self.bends(first):
            yield from self.slopes(first, by)

    def step(self, predictor: Predictor) -> str:
        """Word one step of a predictor: from its first level to its second, or one unit."""
        levels = [self.level(predictor.name, level) for level in predictor.levels or ()]
        return f"from {' to '.join(levels)}" if levels else self.per(predictor)

    def pairs(self, name: str, by: list[str]) -> Iterator[str]:
        """Word every pair of levels or, if those are many, each level against the first."""
        levels = self.design.levels(name)
        places = math.prod(len(contrasts.level_choices(self.design, other)) for other in by)
        if (len(levels) - 1) * places > _MOST_AGAINST_ONE or len(levels) > MOST_SIMPLE:
            return
        reference = levels[0] if math.comb(len(levels), 2) * places > MOST_SIMPLE else None
        question = contrasts.differences(self.design, [name], by, reference=reference)
        rows = zip(question.choices, self.family(question), self.observed(question), strict=True)
        for (*where, pair), row, observed in rows:
            (later,), (earlier,) = pair.weights
            yield self.place(where) + self.difference(name, later, earlier, row, observed)

    def observed(self, question: contrasts.ContrastMatrix) -> list[Any]:
        """Return each pair's d with its means, or None where a covariate's value defines it."""
        if any(map(self.design.is_numeric, question.split)) or not self.gives_d:
            return [None] * len(question.labels)
        with collected():  # `effect_sizes` says which subjects d leaves out.
            return list(standardised(self.opened, question).itertuples())

    def slopes(self, predictor: Predictor, by: list[str], lead: str = "") -> Iterator[str]:
        """Word the rows of `trends`, whose slopes are per unit of the variable itself."""
        name = self.design.variables_of((predictor,))[0]
        try:
            question = contrasts.differences(self.design, [name], by, covariates="slope")
        except MtssmError:  # The call cuts the variable, or is crossed with another of it.
            return
        if len(question.labels) <= MOST_SIMPLE:
            per = f"per unit of {plain(name)}{slope_place(self.design, name)}"
            for (*where, _), row in zip(question.choices, self.family(question), strict=True):
                yield lead + self.place(where) + self.slope(row, plain(name), per)

    def place(self, where: list[contrasts.Choice]) -> str:
        levels = [self.level(c.variable, c.label) if c.variable else plain(c.label) for c in where]
        return f"for {' and '.join(levels)}, " * bool(levels)

    def family(self, question: contrasts.ContrastMatrix) -> Iterator[pd.Series]:
        table = adjusted(answer(self.opened, question), self.adjust)[0]
        return (row for _, row in table.iterrows())

    def difference(self, name: str, later: str, earlier: str, row: Any, observed: Any) -> str:
        b, a, quantity = self.level(name, later), self.level(name, earlier), self.quantity
        size = f"the difference was {self.size(row)}"
        if observed is not None and np.isfinite([observed.d, *observed.SD]).all():
            digits = digits_for(min(observed.SD) / 10)
            each = zip((b, a), observed.M, observed.SD, strict=True)
            moments = [
                f"{n}: M = {number(m, digits)}, SD = {number(s, digits)}" for n, m, s in each
            ]
            moments += [f"of the {observed.subjects} comparable subjects"] * observed.partial
            moments += [f"adjusted for the other terms, {CONFOUNDED}"] * observed.adjusted
            # M is on another scale than the difference.
            shares = "in shares of the time, " * self.opened.profile_scale.share
            size += f", {observed.kind} = {number(observed.d)} ({shares}{'; '.join(moments)})"
            if self.clear(row) and observed.d * row["mean"] < 0:
                size += ". These means point the other way: they weigh the subjects equally"
        if not self.clear(row):
            return f"{quantity} did not differ clearly between {b} and {a}: {size}."
        word = self.scale.words[int(row["mean"] < 0)]
        return f"{quantity} was {word} for {b} than for {a}: {size}."

    def slope(self, row: Any, name: str, per: str, inverse_of: str = "") -> str:
        how, opposite = ("rose", "fell") if row["mean"] > 0 else ("fell", "rose")
        claim = f"{how} with {name}" + f", and so {opposite} with {inverse_of}" * bool(inverse_of)
        claim = claim if self.clear(row) else f"did not change clearly with {name}"
        return f"{self.quantity} {claim}: the slope {per} was {self.size(row)}."

    def slope_of(self, predictor: Predictor) -> tuple[str, str, str]:
        """Return what a slope is of, its unit, and the variable if that runs the other way."""
        variable = plain(predictor.variables[0])
        name = variable if predictor.direction > 0 else self.name(predictor)
        return name, self.per(predictor), variable * (predictor.direction < 0)

    def bends(self, predictor: Predictor) -> bool:
        """Tell whether a predictor only modifies a slope, as I(x**2) does beside x."""
        single = bool(predictor.centres) and predictor.width == 1
        return single and not self.design.carries_slope(predictor)

    def courses(self) -> Iterator[str]:
        data, timed = self.opened.spec.data, self.opened.timed
        timed = [names for names in timed if not set(names) <= set(self.opened.unidentified_terms)]
        terms = map(self.design.variables_of, self.design.effects())
        clear = {frozenset(n) for n, p in zip(terms, self.table["p"], strict=True) if p < _ALPHA}
        for names in timed:
            pairs = contrasts.count_differences(self.design, names)
            # Searching many pairs of an unclear term would find some by chance.
            wanted = self.opened.courses_on_request or frozenset(names) in clear
            if pairs == 1 or (pairs <= MOST_PAIRS and wanted):
                named = any(name in self.design.categories for name in names)
                lead = f"For {plain(' x '.join(names))}, the" if named else "The"
                yield from about_course(course_of(self.draws, names), lead, self.scale.unit)
        if timed and timing.dates_onsets(self.opened):
            try:
                yield from about_onsets(timing.onsets(self.opened), clock_of(data))
            except MtssmError:
                yield "Onsets were not estimated for all of these effects at once."

    def level(self, name: str, level: str) -> str:
        """Write a level, with its variable's name if it would mean nothing alone."""
        factors = self.design.categories
        others = [v for other in factors if other != name for v in factors[other]]
        alone = len(level) > 1 and re.search(r"[^\W\d]", level) and level not in others
        return level if alone and level.casefold() not in _VAGUE else f"{plain(name)} = {level}"

    @staticmethod
    def name(predictor: Predictor) -> str:
        rescaled = _RESCALED.fullmatch(predictor.name)
        return plain(predictor.variables[0] if rescaled else predictor.name)

    def per(self, predictor: Predictor) -> str:
        call = _RESCALED.fullmatch(predictor.name)
        unit = "SD" if call and call[1] == "scale" else "unit"
        place = f" (at the mean of {plain(self.design.centred(predictor.variables[0]))})"
        place *= self.design.carries_slope(predictor)
        return f"per {unit} of {self.name(predictor)}{place}"

    @staticmethod
    def one(row: pd.Series) -> dict[str, float]:
        """Turn a row of `effects` into one of `contrasts`."""
        return {**row, "t": np.sign(row["mean"]) * np.sqrt(row["F"]), "df": row["df2"]}

    @staticmethod
    def clear(row: Any) -> bool:
        return bool(row.get("p_adjusted", row["p"]) < _ALPHA)

    @staticmethod
    def is_joint(term: Term, row: pd.Series) -> bool:
        """Tell whether a term has several degrees of freedom, and so no single size."""
        return row["df1"] > 1 or any(p.width > 1 + bool(p.levels) for p in term)

    def joint(self, row: pd.Series) -> str:
        df2 = f"{row['df2']:.1f}" if np.isfinite(row["df2"]) else "\N{INFINITY}"
        return f"F({row['df1']:.0f}, {df2}) = {row['F']:.2f}, {p_is(row['p'])}"

    def size(self, row: Any, test: bool = True) -> str:
        mean, limits = mean_and_interval(row)
        parts = [f"{mean} {self.scale.unit}".strip(), f"{self.opened.interval_label} {limits}"]
        if not test:
            return ", ".join(parts)
        if ratio := self.scale.ratio or "odds ratio" * self.scale.odds:
            parts.append(_ratio(row, ratio))
        if self.opened.reports_t:
            parts.append(f"t({row['df']:.1f}) = {number(row['t'])}")
        return ", ".join([*parts, self.p(row)])

    def p(self, row: Any) -> str:
        corrected = f"{str(self.adjust).capitalize()}-corrected " * ("p_adjusted" in row)
        return corrected + p_is(row.get("p_adjusted", row["p"]))


class _PartsWriter(_Writer):
    """Words a fit of several parts: a term's joint test first, then what the hand did in each."""

    def __init__(self, draws: StateDraws, adjust: str | None) -> None:
        super().__init__(draws, adjust)
        self.by_part, self.quantity, self.durations = self.table, self.scale.quantity, None
        self.table = self.table[self.table.index.isin(["joint"], "part")].droplevel("part")

    @staticmethod
    def is_joint(term: Term, row: pd.Series) -> bool:
        return True

    def joint(self, row: pd.Series) -> str:
        each = [
            f"{part.title}: {p_is(self.by_part.loc[(name, row.name), 'p'])}"
            for name, part in self.opened.parts.items()
        ]
        test = f"\N{GREEK SMALL LETTER CHI}²({row['df1']:.0f}) = {row['F'] * row['df1']:.2f}"
        return f"by the joint test, {test}, {p_is(row['p'])} ({'; '.join(each)})"

    def family(self, question: contrasts.ContrastMatrix) -> Iterator[Any]:
        parts = self.opened.parts.values()
        tables = (adjusted(answer(part, question), self.adjust)[0] for part in parts)
        return zip(*(table.to_dict("records") for table in tables), strict=True)

    def difference(self, name: str, later: str, earlier: str, row: Any, observed: Any) -> str:
        b, a = self.level(name, later), self.level(name, earlier)
        return f"with {b} against {a}, the hand {self.did(row)}."

    def slope(self, row: Any, name: str, per: str, inverse_of: str = "") -> str:
        return f"as {name} rose, the hand {self.did(row)}. These ratios are {per}."

    def did(self, rows: list[dict]) -> str:
        clauses = [
            f"{part.did(np.exp(row['mean']) if self.clear(row) else None)} "
            f"({_ratio(row, part.scale.ratio, '95% CI ')}, {self.p(row)})"
            for part, row in zip(self.opened.parts.values(), rows, strict=True)
        ]
        return ", ".join([*clauses[:-1], "and " * (len(clauses) > 1) + clauses[-1]])


def _ratio(row: Any, name: str, label: str = "") -> str:
    ratios = [np.exp(min(row[n], 700)) for n in ("mean", "lower", "upper")]
    digits = max(digits_for(ratios[2] - ratios[1]) - 1, 2)  # A slope's ratio can be very near 1.
    ratio, lower, upper = ("> 1,000" if v > 1000 else number(v, digits) for v in ratios)
    return f"{name} {ratio}{', ' if label else ' '}{label}[{lower}, {upper}]"


def course_of(draws: StateDraws, names: list[str]) -> xr.Dataset:
    """Return an effect's time course."""
    return timing.time_course(draws.posterior, names)


def about_course(course: xr.Dataset, lead: str = "The", unit: str = "") -> Iterator[str]:
    """Say when each contrast's simultaneous band excludes 0."""
    clock, never = clock_of(course), []
    origin = clock.origin if clock.name == "percent" else f"counted {clock.origin}"

    def describe(start: float, end: float, sign: float, mean: float) -> str:
        when = f"from {clock.at(start)} to" if start < end else "at"
        size = f"{number(abs(mean), digits_for(abs(mean)))} {unit}".strip()
        way = "above" if sign > 0 else "below"
        return f"{way} 0 {when} {clock.at(end)} {origin} (by {size} on average)"

    for k, contrast in enumerate(course["contrast"].values.tolist()):
        clear = timing.spans(course.isel(contrast=[k]), sizes=True).to_numpy()
        where = [describe(*span) for _, *span in clear]
        if where:
            claim = f"{lead} difference {contrast} was clearly {series(where)}"
            yield f"{claim}, by a simultaneous 95% band."
        else:
            never.append(contrast)
    if never:
        subject = f"differences {series(never)} were" if never[1:] else f"difference {never[0]} was"
        yield f"{lead} {subject} not clear at any single moment."


def about_onsets(table: pd.DataFrame, clock: Clock) -> Iterator[str]:
    """Say when each effect began, and which came first."""
    count, titles = table.attrs["effects"], table.attrs["titles"]
    names = [*titles, *(f"{later} minus {earlier}" for earlier, later in combinations(titles, 2))]
    for k, (name, (_, row)) in enumerate(zip(names, table.iterrows(), strict=True)):
        if k < count and (remark := table.attrs["remarks"][k]) not in ("", timing.NEVER_CLEAR):
            yield f"The effect of {name} {remark}."
        if np.isnan(row["mean"]) or (k >= count > 4):
            continue
        mean, lower, upper = (number(round(row[n]), 0) for n in ("mean", "lower", "upper"))
        size = f"95% CI [{lower}, {upper}]"
        if k < count:
            yield f"The effect of {name} began {mean} ms {clock.origin}, {size}."
        else:
            how = "differed" if side(row) else "did not differ clearly"
            yield f"The onsets {how}: that of {name} was {mean} ms, {size}, {p_is(row['p'])}."


def about_comparison(table: pd.DataFrame) -> Iterator[str]:
    """Say which fits of `mtssm.compare` are clearly behind the best."""
    (best, _), *others = table.sort_values("elpd", ascending=False).iterrows()
    for name, row in others:
        verdict = "clearly" if row["elpd_diff"] > 2 * row["dse"] else "not clearly"
        yield f"“{best}” was {verdict} better than “{name}” at predicting left-out subjects."
