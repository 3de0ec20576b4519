"""The sections of a report. Each yields its blocks, or none if the fit cannot give them.

A section is its own text, and the views that `workflow.views.VIEWS` places in it.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import permutations
from string import Template
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm import moved, plot
from mtssm.common import FitAttrs, MtssmError, StudyAttrs, digits_for, lowered, p_is
from mtssm.design import contrasts
from mtssm.fits import Fitted, StateDraws
from mtssm.questions import analyses, descriptives, profiles
from mtssm.questions.effects import effects, on_one_scale
from mtssm.questions.multiverse import Multiverse
from mtssm.questions.tables import answer
from mtssm.reading.ragged import RENUMBERED
from mtssm.reporting import counts, findings, paragraph
from mtssm.reporting.blocks import Block, Columns, figure, table
from mtssm.study import measures, select, trajectory_types, trials
from mtssm.workflow.views import MULTIVERSE, STATES, VIEWS, Place, View, Viewer, once

Blocks = Iterator[Block]

_MOST_MULTIVERSES, _NOTES = 6, paragraph.WORDS["notes"]
_SHARES = {"share": ("Excluded (%)", 1), "errors": ("Errors (%)", 1)}
MORE_DATA = "More on the data"
_SOURCES = {"subject": "Subjects", "stimulus": "Stimuli", "trial": "Trials"}
_COLUMNS: dict = {n: (*how, None)[:2] for n, how in paragraph.WORDS["columns"].items()}
ESTIMATE: Columns = {name: _COLUMNS[name] for name in ("mean", "lower", "upper")}


def _table(frame: pd.DataFrame, caption: str, names: str | None, **special: Any) -> Block:
    """Show those of the named columns that a table has, or all, under their usual headings.

    The column "cell" is the whole index.
    """
    if "cell" in (names or "").split():
        special.setdefault("cell", ", ".join(filter(None, frame.index.names)))
        frame = frame.set_axis(
            pd.Index(map(", ".join, map(np.atleast_1d, frame.index)), name="cell")
        )
    special.setdefault("contrast", "Size of" if "F" in frame else "Contrast")
    present = [*filter(None, frame.index.names), *frame]
    known = {n: (n, None) for n in frame.select_dtypes("number")} | {**_COLUMNS, "p": "p"}
    known |= special
    shown = [name for name in (f"part {names}".split() if names else present) if name in present]
    return table(frame, caption, {name: known.get(name, name.capitalize()) for name in shown})


class Sections:
    """What the sections of one report share."""

    def __init__(self, draws: StateDraws, raw: Any) -> None:
        self.draws, self.opened, self.fit, self.raw = draws, draws.posterior, draws.fit, raw
        self.spec, self.unit = self.opened.spec, lowered(self.opened.scale.axis)
        self._viewer = Viewer(draws, raw)
        self.factors, self.seen = self._viewer.factors, self._viewer.sized
        self.crowded = [name for name in self._viewer.levels if name not in self.factors]
        self.factor, self.limits = next(iter(self.factors), None), self._limits(self.opened.window)

    @cached_property
    def measured(self) -> measures.Measured | None:
        """The classic measures of the prepared trials, if the report has their raw data."""
        known = self.raw is not None and self.opened.can("paths")
        return measures.measure_like(self.raw, self.spec.data) if known else None

    def _limits(self, window: str) -> str:
        averaged = f" Sizes are averaged {window}." * bool(window)
        return f"Lower and upper: {self.opened.intervals}.{averaged}"

    def _placed(self, section: str) -> Blocks:
        """Give the views that the catalogue puts in a section, as far as this fit has them."""
        placed = [(view.report, view) for view in self._viewer.available().values() if view.report]
        for place, view in sorted(placed, key=lambda pair: pair[0].rank):
            if place.section == section and (place.can is None or self.opened.can(place.can)):
                for values in place.each(self._viewer):
                    yield from self._show(view, place, values)

    def _show(self, view: View, place: Place, values: dict[str, Any]) -> Blocks:
        """Give a view's heading, its table and its chart."""
        # The open fit saves opening it again, but the entries of earlier releases may need a tree.
        plain = place.each is once and place.columns is None
        self._viewer.scope.names["fit"] = self.fit if plain else self.opened
        compute = self._viewer.computer(view, **values)
        frame = None if place.columns == "" else compute("table")
        attrs = defaultdict(str, {} if frame is None else frame.attrs)
        words = values | {"rows": attrs["rows"], "notes": " ".join(attrs["notes"])}
        words |= {"unit": lowered(attrs["axis"]), "limits": self._limits(attrs["window"])}
        texts = place.heading, place.caption or view.hint, place.figure or ""
        heading, caption, own = (Template(text).safe_substitute(words).strip() for text in texts)
        if heading:
            yield Block("heading", heading)
        if frame is not None and len(frame):
            yield _table(on_one_scale(frame), caption, place.columns)
        if place.figure != "" and "chart" in view.steps(self._viewer.chosen(**values)):
            yield figure(partial(compute, "chart"), own or caption)

    def contents(self) -> dict[str, Blocks]:
        """Return the sections of the appendix that come before the checks."""
        sections = {MULTIVERSE: self.beside(), MORE_DATA: self.more_data()}
        sections |= {STATES: self.subjects(), "Individuals": self.individuals()}
        sections["More results"] = self.more_results()
        titles = [view.report.section for view in VIEWS.values() if view.report]
        taken = ("Data", "Results", "Time course", "Checks", *sections)
        added = [title for title in titles if title not in taken]
        return sections | {title: self._placed(title) for title in added}

    def cautions(self) -> Blocks:
        """Give the fit's warnings, and first of all say if its intervals are too narrow."""
        messages = [*self.opened.grave_faults, *FitAttrs(self.fit).warnings]
        return (Block("note", message) for message in messages)

    def overview(self) -> Blocks:
        """Give the findings in words, and say which of them the robust intervals changed."""
        yield Block("list", findings.findings(self.draws))
        yield Block("text", findings.key(self.draws))
        if (model_based := self.opened.model_based()) is None:
            return
        tests = zip(self._tests(self.opened), self._tests(model_based), strict=True)
        for (name, p), (_, model_p) in tests:
            if model_p < profiles.ALPHA <= p:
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
        names = [
            name for name in self._viewer.split(self.factors, 3) if name in self.spec.design.frame
        ]
        kept, columns = self._in_raw(names), "cell M SD subjects trials"
        yield from self._exclusions(names, kept)
        if not names:
            return
        own, repeated = descriptives.outcome_by_cell(self.opened, names), False
        if kept is not None:
            data = self.spec.data
            if self.measured and (self.spec.cells == trials.analysed_mask(data)).all():
                means = descriptives.describe(self.raw, names, data, self.measured)
            else:
                some = measures.measure(select(self.raw, kept), scale=measures.is_scaled(data))
                means = descriptives.describe(self.raw, names, kept, some)
            caption = " ".join(["As measured from the raw data.", *means.attrs["notes"]])
            means = means[means.index.isin(descriptives.MAIN_MEASURES, 0)].reset_index("measure")
            repeated = np.isclose(own["M"].to_numpy()[:, None], means["M"]).any(1).all()
            yield _table(means, caption, f"measure {columns}")
        if not repeated:
            caption = f"M and SD of the subjects' means of {self.opened.profile_scale.quantity}."
            yield _table(own, caption, columns, cell=", ".join(names))

    def _exclusions(self, names: list[str], kept: xr.DataArray | None) -> Blocks:
        data, factors = self.spec.data, list(self.spec.design.factors)
        source, analysed, is_table = data, self.spec.cells, trials.ROW in data
        if is_table and kept is not None:
            source, analysed = self.raw, kept.values
        elif is_table and len(counts.by_reason(data, factors)):
            yield Block("note", _NOTES["needs_raw"])
            return
        if not counts.knows_exclusions(data):
            yield Block("note", _NOTES["rows_only"])
        cells = counts.by_cell(source, analysed, names, counts.aside_in(source, data, factors))
        caption, shown = "Exclusions by condition.", "cell recorded excluded share"
        if kept is None and "errors" in cells and (not is_table or cells["errors"].any()):
            caption += " Errors are a share of the analysed subjects' recorded trials."
            shown += " errors"
        yield _table(cells, caption, shown, cell=", ".join(names), **_SHARES)

    def _in_raw(self, names: list[str]) -> xr.DataArray | None:
        """Mark the fit's trials in the raw data, if those have them and their conditions."""
        data, paths = self.spec.data, self.opened.can("paths")
        # Only a table that `measures` made still has the ids of the raw data's trials.
        numbered = StudyAttrs(data).trial_ids and RENUMBERED not in trials.notes_of(data)
        linked = paths or (counts.knows_exclusions(data) and numbered)
        known = {*(self.raw or {}), *[trajectory_types.TYPE] * paths}
        if self.raw is None or not (names and linked and set(names) <= known):
            return None
        if not self.measured:  # Else it is checked already.
            measures.check_source(select(self.raw, None), data)
        same = measures.same_labels(self.raw, data, names)
        return trials.lined_up(data, self.spec.cells, self.raw) if same else None

    def results(self) -> Blocks:
        """Give the effects, the means, the contrasts and the covariates, then the coefficients."""
        return self._placed("Results")

    def more_results(self) -> Blocks:
        """Give the coefficients."""
        return self._placed("More results")

    def timing(self) -> Blocks:
        """Give the mean curves, each effect's course, and in real time the onsets."""
        return self._placed("Time course")

    def subjects(self) -> Blocks:
        """Give the profiles, their tests, and what the extensions say about the states."""
        for names, test in self.profile_tests().items():
            yield Block("text", test.attrs["finding"])
            yield figure(partial(plot.compare_profiles, test), f"Mean profiles by {names[0]}.")
        yield from self._placed(STATES)

    def beside(self) -> Blocks:
        """Set the first few effects beside those of other models, measures and rules."""
        if not self.opened.can("refitting"):
            return
        usual = analyses.contrasts_of(self.spec.design)
        wanted = [c for c in usual if not set(c.names) & set(self.crowded)][:_MOST_MULTIVERSES]
        universe = Multiverse(self.raw, self.opened, measured=self.measured)
        outcomes = universe.possible(analyses.MAIN_OUTCOMES)
        try:
            tables = universe.run(wanted, outcomes, universe.outlier_rules(3), {}) if wanted else []
        except MtssmError as error:
            yield Block("note", f"The other analyses are left out. {error}")
            return
        if not (tables := [many for many in tables if many["p"].count() > 1]):
            return
        lacks_raw = self.raw is None and self.opened.can("paths")
        text = _NOTES["others"] + f" {_NOTES['sides_only']}" * (analyses.SIDE in outcomes)
        text += " Pass raw= to add the classic measures." * lacks_raw
        covered = f" This covers {len(tables)} of {len(usual)} contrasts."
        yield Block("text", text + covered * (len(tables) < len(usual)))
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

    def checks(self) -> Blocks:
        """Say whether the estimation can be trusted, and set the data beside replicates."""
        if text := self.opened.convergence()[1]:
            yield Block("text", text)
        yield from self._placed("Checks")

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


def comparison(found: pd.DataFrame | None) -> Blocks:
    """Show the table of `mtssm.compare`."""
    if found is not None:
        yield Block("list", list(findings.about_comparison(found)))
        gaps: Columns = {"elpd": ("elpd", 1), "elpd_diff": ("Gap", 1), "dse": ("SE of gap", 1)}
        yield table(found.rename_axis("fit"), _NOTES["comparison"], {"fit": "Fit", **gaps})


def power(found: pd.DataFrame | None) -> Blocks:
    """Show the table of `mtssm.power`."""
    if found is not None:
        columns = "contrast subjects " + "stimuli " * bool(found["stimuli"].any())
        shares = {name: (name.capitalize(), 2) for name in ("power", "lower", "upper")}
        effect = found.attrs.get("effect")
        size = "the pilot's own unless one was given" if effect is None else f"{effect:g}"
        caption = _NOTES["power"].format(size=size)
        yield _table(found, caption, f"{columns}power lower upper", **shares)
        yield figure(partial(plot.power, found), "Power by the size of the study.")


moved.serve()
