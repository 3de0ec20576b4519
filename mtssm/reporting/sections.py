"""The sections of a report. Each yields its blocks, or none if the fit cannot give them.

A section is its own text and the views that `workflow.views.VIEWS` places in it. A view appears as
its table and its chart, unless it has a method in `_WRITERS`, which picks its variables, repeats it
for each, or words its caption from the fit.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm import plot
from mtssm.common.arrays import GRID
from mtssm.common.wording import digits_for, lowered, p_is
from mtssm.design import contrasts
from mtssm.errors import MtssmError
from mtssm.fits.fitted import Fitted, StateDraws
from mtssm.questions import analyses
from mtssm.questions.checks import check, check_summary
from mtssm.questions.descriptives import MAIN_MEASURES, descriptives, outcome_by_cell
from mtssm.questions.effects import (
    coefficients_note,
    effects,
    individual_effects,
    on_one_scale,
    summary,
)
from mtssm.questions.multiverse import Multiverse
from mtssm.questions.profiles import ALPHA
from mtssm.questions.tables import answer
from mtssm.reading.ragged import RENUMBERED
from mtssm.reporting import counts, findings, paragraph
from mtssm.reporting.blocks import Block, Columns, figure, table
from mtssm.side_model.result import HIGHEST_R_HAT, LOWEST_ESS
from mtssm.study import trials
from mtssm.study.measures import check_source, is_scaled, same_labels
from mtssm.study.selection import select
from mtssm.study.trajectory_types import TYPE
from mtssm.workflow.views import MULTIVERSE, STATES, VIEWS, View, Viewer

Blocks = Iterator[Block]

MOST_LEVELS, MOST_CELLS, MOST_COURSES = 8, 48, 9
_MOST_SUBJECTS, _MOST_TRACES, _MOST_PAIRED, _MOST_MULTIVERSES = 120, 12, 4, 6
_SHARES = {"share": ("Excluded (%)", 1), "errors": ("Errors (%)", 1)}
MORE_DATA = "More on the data"
_SOURCES = {"subject": "Subjects", "stimulus": "Stimuli", "trial": "Trials"}
ESTIMATE: Columns = {"mean": ("Estimate", None), "lower": ("Lower", None), "upper": ("Upper", None)}
_COLUMNS: Columns = {
    **ESTIMATE,
    **{name: (name.capitalize(), 0) for name in ("trials", "subjects", "stimuli")},
    **{name: (name.capitalize(), 0) for name in ("recorded", "excluded")},
    **{name: (name, 2) for name in ("F", "t")},
    "df": ("df", 0),
    "df1": ("df", 0),
    "df2": ("Error df", 1),
    "p": "p",
    "r_hat": ("R-hat", 3),
    "ess": ("Effective draws", 0),
    **{name: (name, None) for name in ("M", "SD", "d")},
    **{f"{kind}_ratio": (f"{kind.capitalize()} ratio", 2) for kind in ("odds", "rate")},
    "difference": ("Difference", 2),
}


def _table(frame: pd.DataFrame, caption: str, names: str, **special: Any) -> Block:
    """Show those of the named columns that a table has, under their usual headings."""
    present, known = [*frame.index.names, *frame], {**_COLUMNS, **special}
    columns = {n: known.get(n, n.capitalize()) for n in names.split() if n in present}
    return table(frame, caption, columns)


def _by_cell(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.Index([", ".join(np.atleast_1d(c)) for c in frame.index], name="cell"))


class Sections:
    """What the sections of one report share."""

    def __init__(self, draws: StateDraws, raw: Any) -> None:
        self.draws, self.opened, self.fit, self.raw = draws, draws.posterior, draws.fit, raw
        self.spec, self.unit = self.opened.spec, lowered(self.opened.scale.axis)
        self.limits = self._limits(self.opened.window)
        levels = self.spec.design.factors
        self.crowded = [name for name in levels if len(levels[name]) > MOST_LEVELS]
        self.factors = [name for name in levels if name not in self.crowded]
        self.factor = next(iter(self.factors), None)
        self.seen = [name for name in self.factors if name not in self.opened.unidentified_terms]
        self._viewer = Viewer(draws, raw)

    def _limits(self, window: str) -> str:
        averaged = f" Sizes are averaged {window}." * bool(window)
        return f"Lower and upper: {self.opened.intervals}.{averaged}"

    def _placed(self, section: str) -> Blocks:
        """Give the views that the catalogue puts in a section, as far as this fit has them."""
        places = {n: v.report for n, v in self._viewer.available().items() if v.report}
        for name, place in sorted(places.items(), key=lambda item: item[1].rank):
            if place.section == section and (place.can is None or self.opened.can(place.can)):
                # The writers' calls are known to take the open fit, which saves opening it again.
                self._viewer.scope.names["fit"] = self.opened if name in _WRITERS else self.fit
                yield from _WRITERS.get(name, Sections._plain)(self, VIEWS[name])

    def _plain(self, view: View) -> Blocks:
        """Give a view's whole table, and its chart."""
        caption = (view.report and view.report.caption) or view.hint
        if (frame := self._viewer.compute(view, "table")) is not None:
            index = {name: name for name in frame.index.names if name}
            columns = {n: (n, None) if frame[n].dtype.kind in "iuf" else n for n in frame}
            yield table(frame, caption, index | columns)
        if "chart" in view.steps(self._viewer.chosen()):
            yield self._figure(view, caption)

    def _figure(self, view: View, caption: str = "", **values: Any) -> Block:
        draw = partial(self._viewer.compute, view, "chart", **values)
        return figure(draw, caption or (view.report.caption if view.report else ""))

    def _split(self, factors: list[str], most: int) -> list[str]:
        """Choose the first factors, as long as their cells can be shown."""
        sizes = np.cumprod([len(self.spec.design.factors[name]) for name in factors[:most]])
        return factors[: int((sizes <= MOST_CELLS // (3 if most < 3 else 1)).sum())]

    def contents(self) -> dict[str, Blocks]:
        """Return the sections of the appendix that come before the checks."""
        sections = {MULTIVERSE: self.beside(), MORE_DATA: self.more_data()}
        sections |= {STATES: self.subjects(), "Individuals": self.individuals()}
        titles = [view.report.section for view in VIEWS.values() if view.report]
        taken = ("Data", "Results", "Time course", "Checks", *sections)
        added = [title for title in titles if title not in taken]
        return sections | {title: self._placed(title) for title in added}

    def cautions(self) -> Blocks:
        """Give the fit's warnings, and first of all say if its intervals are too narrow."""
        if self.opened.can("latent_states") and not len(self.fit.attrs["clusters"]):
            yield Block("note", (
                "These are the model's own intervals. On real data they are far too narrow, and "
                "often exclude 0 when there is no effect. Do not test effects with them. "
                + ('Fit again with intervals="robust".' if self.fit.attrs["intervals"] == "model"
                   else "There are too few trials to widen them.")
            ))  # fmt: skip
        yield from (Block("note", message) for message in self.fit.attrs["warnings"])

    def overview(self) -> Blocks:
        """Give the findings in words, and say which of them the robust intervals changed."""
        yield Block("list", findings.findings(self.draws))
        yield Block("text", findings.key(self.draws))
        if (model_based := self.opened.model_based()) is None:
            return
        tests = zip(self._tests(self.opened), self._tests(model_based), strict=True)
        for (name, p), (_, model_p) in tests:
            if model_p < ALPHA <= p:
                yield Block("note", (
                    f"The robust intervals change the verdict on {name}: {p_is(p)}, where the "
                    f"model-based ones, as from lme4, give {p_is(model_p)}. Those assume that all "
                    "groups of subjects and of stimuli vary alike. Report the robust result."
                ))  # fmt: skip

    def _tests(self, opened: Fitted) -> list[tuple[str, float]]:
        """Name each test that the findings may give, with its p."""
        design, tests = self.spec.design, list(effects(opened)["p"].items())
        pairs: list[tuple[str, list[str]]]
        pairs = [(name, []) for name in self.factors if len(design.factors[name]) > 2]
        pairs += [(a, [b]) for a, b in permutations(self.factors, 2) if design.crosses([a, b])]
        for name, by in pairs:
            if self.spec.untestable and name not in self.seen:
                continue
            question = contrasts.differences(design, [name], by)
            if len(question.labels) <= findings.MOST_SIMPLE:
                tests += zip(question.titles, answer(opened, question)["p"], strict=True)
        return tests  # type: ignore[return-value]

    def data(self) -> Blocks:
        """Count the trials, and draw them."""
        lost = paragraph.left_out(self.spec).add_prefix("Excluded: ", axis=0)
        kept = {"trials": [self.spec.cells.sum()], "subjects": [len(self.spec.subjects)]}
        frame = pd.concat([pd.DataFrame(kept, ["Analysed"]), lost]).rename_axis("index")
        frame["share"] = 100 * frame["trials"] / frame["trials"].sum()
        caption = "Trials analysed and excluded, each under its first reason. "
        caption += paragraph.aside(self.spec)
        special = {"index": "", "share": ("%", 1), "subjects": ("Whole subjects", 0)}
        shown = "index trials share" + " subjects" * (trials.ROW not in self.spec.data)
        yield _table(frame, caption, shown, **special)
        yield from self._cells()
        yield from self._placed("Data")

    def more_data(self) -> Blocks:
        """Give the notes on the files, and further charts of the data."""
        if notes := trials.notes_of(self.spec.data):
            yield Block("list", notes, "Noted while reading and preparing the data:")
        yield from self._placed(MORE_DATA)

    def _cells(self) -> Blocks:
        """Give the exclusions, the errors and the descriptives by condition and group."""
        names = [name for name in self._split(self.factors, 3) if name in self.spec.design.frame]
        kept, cell, columns = self._in_raw(names), ", ".join(names), "cell M SD subjects trials"
        yield from self._exclusions(names, kept)
        if not names:
            return
        own, repeated = outcome_by_cell(self.opened, names), False
        if kept is not None:
            data = self.spec.data
            whole = (
                self.opened.can("paths") and (self.spec.cells == trials.analysed_mask(data)).all()
            )
            rules = data if whole else kept
            means = descriptives(self.raw, names, keep=rules, scale=is_scaled(data))
            caption = " ".join(["As measured from the raw data.", *means.attrs["notes"]])
            means = means[means.index.isin(MAIN_MEASURES, 0)].reset_index("measure")
            repeated = np.isclose(own["M"].to_numpy()[:, None], means["M"]).any(1).all()
            yield _table(_by_cell(means), caption, f"measure {columns}", cell=cell)
        if not repeated:
            caption = f"M and SD of the subjects' means of {self.opened.profile_scale.quantity}."
            yield _table(_by_cell(own), caption, columns, cell=cell)

    def _exclusions(self, names: list[str], kept: xr.DataArray | None) -> Blocks:
        data, factors = self.spec.data, list(self.spec.design.factors)
        source, analysed, is_table = data, self.spec.cells, trials.ROW in data
        if is_table and kept is not None:
            source, analysed = self.raw, kept.values
        elif is_table and len(counts.by_reason(data, factors)):
            yield Block("note", (
                "The table of measures lacks the excluded trials. For exclusions and errors by "
                "condition, pass raw= with the same conditions and labels as the table has."
            ))  # fmt: skip
            return
        if not counts.knows_exclusions(data):
            yield Block("note", (
                "Only this table's rows are counted here: it does not say which trials were "
                "excluded before. A table from mtssm.measures does, unless it is averaged or "
                "joined to another. To add variables, use mtssm.attach on the raw data."
            ))  # fmt: skip
        cells = counts.by_cell(source, analysed, names, counts.aside_in(source, data, factors))
        caption, shown = "Exclusions by condition.", "cell recorded excluded share"
        if kept is None and "errors" in cells and (not is_table or cells["errors"].any()):
            caption += " Errors are a share of the analysed subjects' recorded trials."
            shown += " errors"
        yield _table(_by_cell(cells), caption, shown, cell=", ".join(names), **_SHARES)

    def _in_raw(self, names: list[str]) -> xr.DataArray | None:
        """Mark the fit's trials in the raw data, if those have them and their conditions."""
        data, paths = self.spec.data, self.opened.can("paths")
        # Only a table that `measures` made still has the ids of the raw data's trials.
        numbered = data.attrs.get("trial_ids", 1) and RENUMBERED not in trials.notes_of(data)
        linked = paths or (counts.knows_exclusions(data) and numbered)
        known = {*(self.raw or {}), *[TYPE] * paths}
        if self.raw is None or not (names and linked and set(names) <= known):
            return None
        check_source(select(self.raw, None), data)
        if not same_labels(self.raw, data, names):
            return None
        kept = trials.on_grid(data, self.spec.cells)
        return kept.reindex({dim: self.raw[dim] for dim in GRID}, fill_value=False)

    def _trajectories(self, view: View) -> Blocks:
        view = view if "rest" in self.spec.data.attrs else VIEWS["Angles over time"]
        factors = self._split(self.factors, 2) or False
        yield self._figure(view, "The analysed trials.", factor=factors)

    def _types(self, view: View) -> Blocks:
        if self.factor:
            yield self._figure(view, factor=self.factor)

    def results(self) -> Blocks:
        """Give the effects, the means, the contrasts and the covariates, then the coefficients."""
        return self._placed("Results")

    def _effects(self, view: View) -> Blocks:
        if len(tests := self._viewer.compute(view, "table")):
            caption = f"Tests of the formula's terms. Sizes are in {self.unit}. {self.limits}"
            columns = "term contrast mean lower upper F df1 df2 p"
            yield _table(tests, caption, columns, contrast="Size of")

    def _means(self, view: View) -> Blocks:
        if names := self._split(self.seen, 3):
            yield Block("heading", "Means")
            means = _by_cell(on_one_scale(self._viewer.compute(view, "table", factor=names)))
            caption = f"The model's means in {lowered(means.attrs['axis'])}. "
            caption += f"{self._limits(means.attrs['window'])} They can overlap where a contrast "
            caption += f"is clear. {means.attrs.get('rows', '')}"
            columns = "cell mean lower upper trials subjects"
            yield _table(means, caption, columns, cell=", ".join(names))
            yield self._figure(view, "The means, beside the subjects'.", factor=names)

    def _contrasts(self, view: View) -> Blocks:
        for name in self.seen:
            if len(self.spec.design.factors[name]) > 2 or self.opened.scale.ratio:
                yield Block("heading", f"Differences by {name}")
                pairs = self._viewer.compute(view, "table", factor=name)
                caption = f"Contrasts of {name} in {self.unit}. {self.limits}"
                yield _table(pairs, caption, "contrast mean lower upper odds_ratio rate_ratio p")
                yield figure(partial(plot.contrasts, pairs), f"Contrasts of {name}.")

    def _effect_sizes(self, view: View) -> Blocks:
        if names := self.seen if self.spec.untestable else self.factors:
            each = {name: self._viewer.compute(view, "table", factor=name) for name in names}
            caption = f"{each[names[0]].attrs['notes'][0]} Lower and upper: 95% intervals."
            yield Block("heading", "Effect sizes")
            sizes = pd.concat(each, names=["factor"])
            yield _table(sizes, caption, "factor contrast d lower upper kind subjects")

    def _trends(self, view: View) -> Blocks:
        sized = [n for n in self.spec.design.covariates if n not in self.opened.unidentified_terms]
        for name in sized[:3]:
            yield Block("heading", f"The covariate {name}")
            caption = f"The model and the data along {name}."
            yield self._figure(view, caption, covariate=name, factor=self.seen[:1])

    def more_results(self) -> Blocks:
        """Give the attraction over time."""
        if self.opened.can("latent_states") and (self.factor or not self.crowded):
            yield Block("heading", "Attraction to the distractor")
            caption = (
                "The probability of being on the distractor's side, averaged over subjects. These "
                "bands include differences between subjects, so they can overlap where a contrast "
                "is clear."
            )
            factor = next(iter(self.seen), self.factor)
            yield self._figure(VIEWS["Attraction over time"], caption, factor=factor, shade=False)

    def _coefficients(self, view: View) -> Blocks:
        coefficients, design = self._viewer.compute(view, "table"), self.spec.design
        blind = [n for n in self.opened.unidentified_terms if n in design.frame]
        caption = (
            f"Coefficients in {self.unit}. "
            + "A term with [T.] is a difference from the factor's baseline level. "
            * any("[T." in term for term in design.terms)
            + "Slopes and sigma have their own scales. " * (len(coefficients) > len(design.terms))
            + f"Those of {' and '.join(blind)} say little; see the findings. " * bool(blind)
            + f"{self.limits} {coefficients_note(self.opened)}"
        )
        yield _table(coefficients, caption, "term mean lower upper r_hat ess")

    def timing(self) -> Blocks:
        """Give the mean curves, each effect's course, and in real time the onsets."""
        return self._placed("Time course")

    def _curves(self, view: View) -> Blocks:
        if names := self._split(self.factors, 2):
            yield self._figure(view, outcome=None, factor=names)

    def _courses(self, _: View) -> Blocks:
        scale = "probability" if self.opened.can("latent_states") else "log-odds"
        band = "The band allows for looking at every step."
        for names in self.opened.timed:
            if set(names) <= set(self.opened.unidentified_terms):
                continue
            effect = " x ".join(names)
            if contrasts.count_differences(self.spec.design, names) > MOST_COURSES:
                yield Block("text", f"{effect} has too many levels to draw its time courses.")
                continue
            course = findings.course_of(self.draws, names)
            caption = f"The effect of {effect} over time. {band}"
            yield figure(partial(plot.time_course, course, scale=scale), caption)

    def _onsets(self, view: View) -> Blocks:
        if self.opened.timed and findings.dates_onsets(self.opened):
            yield self._figure(view)

    def subjects(self) -> Blocks:
        """Give the profiles, their tests, and what the extensions say about the states."""
        for names, test in self.profile_tests().items():
            yield Block("text", test.attrs["finding"])
            yield figure(partial(plot.compare_profiles, test), f"Mean profiles by {names[0]}.")
        yield from self._placed(STATES)

    def _profiles(self, view: View) -> Blocks:
        if len(self.spec.subjects) <= _MOST_SUBJECTS:
            caption = "Each subject's profile, with the conditions held at their average."
            yield self._figure(view, caption)

    def beside(self) -> Blocks:
        """Set the first few effects beside those of other models, measures and rules."""
        return self._placed(MULTIVERSE)

    def _multiverse(self, _: View) -> Blocks:
        usual = analyses.contrasts_of(self.spec.design)
        wanted = [c for c in usual if not set(c.names) & set(self.crowded)][:_MOST_MULTIVERSES]
        universe = Multiverse(self.raw, self.opened)
        outcomes = universe.possible(analyses.MAIN_OUTCOMES)
        try:
            tables = universe.run(wanted, outcomes, universe.outlier_rules(3), {}) if wanted else []
        except MtssmError as error:
            yield Block("note", f"The other analyses are left out. {error}")
            return
        if not (tables := [many for many in tables if many["p"].count() > 1]):
            return
        lacks_raw = self.raw is None and self.opened.can("paths")
        yield Block("text", (
            "The same terms and trials, analysed in other ways. Report the one that you chose "
            "beforehand."
            + (" The side model sees only which side of the midline the cursor is on, so it can "
               "miss paths that bend without crossing.") * (analyses.SIDE in outcomes)
            + " Pass raw= to add the classic measures." * lacks_raw
            + f" This covers {len(tables)} of {len(usual)} contrasts." * (len(tables) < len(usual))
        ))  # fmt: skip
        yield Block("list", [many.attrs["finding"] for many in tables])
        raised = dict.fromkeys(text for many in tables for text in many.attrs["warnings"])
        yield from (Block("note", text) for text in raised)
        yield figure(partial(plot.multiverse, first := tables[0]), first.attrs["comparison"])
        caption = f"{first.attrs['contrast']} in each outcome's own unit, with 95% intervals."
        columns = "outcome rule trials mean lower upper p p_adjusted"
        yield _table(first.dropna(subset="p"), caption, columns, p_adjusted=("p, adjusted", None))

    def individuals(self) -> Blocks:
        """Say how much subjects, stimuli and trials vary, and give each subject's own effects."""
        if self.opened.can("individuals"):
            sds = self.fit["variation"].to_dataset().to_dataframe().rename(_SOURCES)
            caption = f"How much each source adds to a trial, as an SD in {self.unit}."
            yield _table(sds, caption, "source sd", sd=("SD", digits_for(sds["sd"].max() / 3)))
        yield from self._placed("Individuals")

    def _individual_effects(self, _: View) -> Blocks:
        if "subject" not in self.fit.attrs["clusters"]:
            return
        within = [name for name in self.spec.design.frame if name not in self.spec.between]
        caution = "With a reliability below about 0.7, these are too noisy to rank people by."
        for name in [name for name in within if name not in self.crowded][:2] or [None]:
            caption = f"Each subject's own {f'effect of {name}' if name else 'level'}. {caution}"
            yield figure(partial(self._individual_chart, name), caption)
        if not within:
            yield Block("text", "No variable of the formula varies within subjects.")

    def _individual_chart(self, name: str | None) -> Any:
        """Draw the subjects' effects. Many levels are each compared with the first."""
        levels = self.spec.design.factors.get(name, ())
        reference = levels[0] if len(levels) > _MOST_PAIRED else None
        return plot.individual_effects(individual_effects(self.opened, name, reference=reference))

    def checks(self) -> Blocks:
        """Give the chains' diagnostics, and set the data beside replicates."""
        return self._placed("Checks")

    def _chains(self, _: View) -> Blocks:
        """Give the diagnostics, and the traces if those are poor."""
        r_hat, ess = self.fit["diagnostics"]["r_hat"].max(), self.fit["diagnostics"]["ess"].min()
        good = r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS
        yield Block("text", (
            f"The chains {'mixed well' if good else 'are too short'}: the largest R-hat is "
            f"{r_hat:.3f} (at most {HIGHEST_R_HAT} is wanted), and the smallest effective sample "
            f"size is {ess:.0f} (at least {LOWEST_ESS} is wanted)."
        ))  # fmt: skip
        if not good:
            terms = list(summary(self.opened).index[:_MOST_TRACES])
            caption = f"Traces of up to {_MOST_TRACES} terms."
            yield figure(partial(plot.trace, self.fit, terms), caption)

    def _replicates(self, _: View) -> Blocks:
        checks = check(self.opened, self.factor, replicates=100)
        caption = f"The data beside {checks.attrs['replicates']} studies simulated from the fit."
        yield _table(check_summary(checks), caption, "check verdict finding")
        if self.factor or not self.crowded:
            yield figure(partial(plot.checks, checks), caption)

    def methods(self) -> Blocks:
        """Give the paragraph and its reference."""
        yield Block("text", "To paste into a paper. Fill in the brackets, which only you can.")
        yield Block("quote", paragraph.PROMPTS)
        tested = [
            f" We tested whether the subjects' profiles depended on {names[0]} by a permutation "
            f"test of the largest share of variance explained at any step ({test.permutations:,} "
            "permutations of the subjects)."
            for names, test in self.profile_tests().items()
        ]
        yield Block("quote", paragraph.methods(self.opened) + "".join(tested))
        yield Block("list", [paragraph.REFERENCE, paragraph.PROMPTS_SOURCE])

    def profile_tests(self) -> dict[tuple[str, ...], Any]:
        """Return the tests of between-subject variables that the findings made."""
        tests = self.draws.tests.items()
        return {names: test for names, test in tests if not isinstance(test, str) and "p" in test}


_WRITERS: dict[str, Callable[[Sections, View], Blocks]] = {
    "Trajectories": Sections._trajectories,
    "Descriptives": lambda *_: iter(()),  # Every report has them, whatever the view needs.
    "Trajectory types": Sections._types,
    "Effect sizes": Sections._effect_sizes,
    "Main effects and interactions": Sections._effects,
    "Means": Sections._means,
    "Contrasts": Sections._contrasts,
    "Slopes of a covariate": Sections._trends,
    "Attraction over time": lambda sections, _: sections.more_results(),
    "Coefficients": Sections._coefficients,
    "Curves over time": Sections._curves,
    "Time course of an effect": Sections._courses,
    "Onsets": Sections._onsets,
    "Profiles of all subjects": Sections._profiles,
    "Individual effects": Sections._individual_effects,
    MULTIVERSE: Sections._multiverse,
    "Chains": Sections._chains,
    "Checks against the data": Sections._replicates,
}


def comparison(found: pd.DataFrame | None) -> Blocks:
    """Show the table of `mtssm.compare`."""
    if found is not None:
        yield Block("list", list(findings.about_comparison(found)))
        yield table(
            found.rename_axis("fit"),
            "Leave-one-subject-out prediction; a higher elpd is better. A fit is clearly behind "
            "the best if the gap is more than twice its standard error (SE).",
            {"fit": "Fit", "elpd": ("elpd", 1), "elpd_diff": ("Gap", 1), "dse": ("SE of gap", 1)},
        )


def power(found: pd.DataFrame | None) -> Blocks:
    """Show the table of `mtssm.power`."""
    if found is not None:
        columns = "contrast subjects " + "stimuli " * bool(found["stimuli"].any())
        shares = {name: (name.capitalize(), 2) for name in ("power", "lower", "upper")}
        effect = found.attrs.get("effect")
        size = "the pilot's own unless one was given" if effect is None else f"{effect:g}"
        caption = (
            "The share of simulated studies that find each contrast, with its Monte Carlo 95% "
            f"interval. The true effect is taken to be {size}, and the variances to be the pilot's."
        )
        yield _table(found, caption, f"{columns}power lower upper", **shares)
        yield figure(partial(plot.power, found), "Power by the size of the study.")
