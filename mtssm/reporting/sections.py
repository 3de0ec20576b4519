"""The sections that every report has. Each yields its blocks, or none if it does not apply."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm import plot
from mtssm.common.wording import lowered
from mtssm.design.asking import count_differences
from mtssm.fits.state_draws import StateDraws
from mtssm.questions.checks import check, check_summary
from mtssm.questions.comparisons import contrasts, means
from mtssm.questions.effects import effects, summary, what_is_held
from mtssm.reporting import findings, paragraph
from mtssm.reporting.blocks import Block, figure, table
from mtssm.study import trials

Blocks = Iterator[Block]
Columns = dict[str, str | tuple[str, int | None]]

MOST_LEVELS, MOST_CELLS, MOST_COURSES = 8, 48, 9
ESTIMATE: Columns = {"mean": ("Estimate", None), "lower": ("Lower", None), "upper": ("Upper", None)}


class Sections:
    """What the sections of one report share. Each model adds its own."""

    def __init__(self, draws: StateDraws, raw: xr.Dataset | None) -> None:
        self.draws, self.opened, self.fit, self.raw = draws, draws.posterior, draws.fit, raw
        self.spec, self.unit = self.opened.spec, lowered(self.opened.scale.axis)
        self.limits = f"Lower and upper: {self.opened.intervals}."
        if self.opened.window:
            self.limits += f" Sizes are averaged {self.opened.window}."
        levels = self.spec.design.factors
        self.crowded = [name for name in levels if len(levels[name]) > MOST_LEVELS]
        self.factors = [name for name in levels if name not in self.crowded]
        self.factor = next(iter(self.factors), None)
        self.seen = [name for name in self.factors if name not in self.opened.blind]

    def contents(self) -> dict[str, Blocks]:
        """Return the sections that come between the results and the checks."""
        return {"Time course": self.timing()}

    def cautions(self) -> Blocks:
        """Give the fit's warnings."""
        yield from (Block("note", message) for message in self.fit.attrs["warnings"])

    def overview(self) -> Blocks:
        """Give the findings in words."""
        yield Block("list", findings.findings(self.draws))
        yield Block("text", findings.key(self.draws))

    def data(self) -> Blocks:
        """Count the trials, and draw them."""
        counts = paragraph.left_out(self.spec).add_prefix("Excluded: ", axis=0)
        kept = {"trials": [self.spec.cells.sum()], "subjects": [len(self.spec.subjects)]}
        frame = pd.concat([pd.DataFrame(kept, ["Analysed"]), counts]).rename_axis("index")
        frame["share"] = 100 * frame["trials"] / frame["trials"].sum()
        columns: Columns = {"index": "", "trials": ("Trials", 0), "share": ("%", 1)}
        columns["subjects"] = ("Whole subjects", 0)
        yield table(frame, "Trials analysed and excluded, each under its first reason.", columns)
        if notes := trials.notes_of(self.spec.data):
            yield Block("list", notes, "Noted while reading and preparing the data:")
        if trials.ROW not in self.spec.data:
            chart = plot.trajectories if "rest" in self.spec.data.attrs else plot.angles
            yield figure(
                partial(chart, self.opened, self._split(self.factors, 2) or False),
                "The analysed trials.",
            )

    def _split(self, factors: list[str], most: int) -> list[str]:
        """Choose the first factors, as long as their cells can be shown."""
        sizes = np.cumprod([len(self.spec.design.factors[name]) for name in factors[:most]])
        return factors[: int((sizes <= MOST_CELLS // (3 if most < 3 else 1)).sum())]

    def results(self) -> Blocks:
        """Give the effects, the means, the contrasts and the covariates, then the coefficients."""
        if len(found := effects(self.draws)):
            tests: Columns = {"F": ("F", 2), "df1": ("df", 0), "df2": ("Error df", 1), "p": "p"}
            caption = f"Tests of the formula's terms. Sizes are in {self.unit}. {self.limits}"
            yield table(
                found, caption, {"term": "Term", "contrast": "Size of", **ESTIMATE, **tests}
            )
        if names := self._split(self.seen, 3):
            yield Block("heading", "Means")
            found = means(self.opened, names)
            found.index = pd.Index([", ".join(np.atleast_1d(c)) for c in found.index], name="cell")
            sizes: Columns = {"trials": ("Trials", 0), "subjects": ("Subjects", 0)}
            caption = (
                f"The model's means in {self.unit}. {self.limits} They can overlap where a "
                "contrast is clear."
            )
            yield table(found, caption, {"cell": ", ".join(names), **ESTIMATE, **sizes})
            yield figure(
                partial(plot.means, self.opened, names), "The means, beside the subjects'."
            )
        for name in self.seen:
            if len(self.spec.design.factors[name]) > 2:
                yield Block("heading", f"Differences by {name}")
                found = contrasts(self.opened, name, p=True)
                caption = f"Contrasts of {name} in {self.unit}. {self.limits}"
                yield table(found, caption, {"contrast": "Contrast", **ESTIMATE, "p": "p"})
                yield figure(partial(plot.contrasts, found), f"Contrasts of {name}.")
        for name in [name for name in self.spec.design.covariates if name not in self.opened.blind][
            :3
        ]:
            yield Block("heading", f"The covariate {name}")
            chart = partial(plot.trends, self.opened, name, by=self.seen[:1])
            yield figure(chart, f"The model and the data along {name}.")
        yield from self.more_results()
        yield Block("heading", "Coefficients")
        found, design = summary(self.opened), self.spec.design
        blind = [n for n in self.opened.blind if n in design.frame]
        more: Columns = (
            {"r_hat": ("R-hat", 3), "ess": ("Effective draws", 0)} if "ess" in found else {}
        )
        yield table(
            found,
            f"Coefficients in {self.unit}. "
            + "A term with [T.] is a difference from the factor's baseline level. "
            * any("[T." in term for term in design.terms)
            + "Slopes and sigma have their own scales. " * (len(found) > len(design.terms))
            + f"Those of {' and '.join(blind)} say little; see the findings. " * bool(blind)
            + f"{self.limits} {what_is_held(self.opened)}",
            {"term": "Term", **ESTIMATE, **more},
        )

    def more_results(self) -> Blocks:
        """Give what only one model has."""
        yield from ()

    def timing(self) -> Blocks:
        """Give each effect that has a course."""
        design = self.spec.design
        for names in self.opened.timed:
            if set(names) <= set(self.opened.blind):
                continue
            if count_differences(design, names) > MOST_COURSES:
                yield Block(
                    "text",
                    f"{' x '.join(names)} has too many levels to draw; see mtssm.time_course.",
                )
                continue
            course = findings.course_of(self.draws, names)
            scale = "probability" if self.opened.scale.odds else "log-odds"
            yield figure(
                partial(plot.time_course, course, scale=scale),
                f"The effect of {' x '.join(names)} over time. The band allows for looking at "
                "every step.",
            )

    def checks(self) -> Blocks:
        """Set the data beside replicates."""
        found = check(self.opened, self.factor, replicates=100)
        caption = f"The data beside {found.attrs['replicates']} studies simulated from the fit."
        columns: Columns = {"check": "Check", "verdict": "Verdict", "finding": "Finding"}
        yield table(check_summary(found), caption, columns)
        if self.factor or not self.crowded:
            yield figure(partial(plot.checks, found), caption)

    def methods(self) -> Blocks:
        """Give the paragraph and its reference."""
        yield Block("text", "To paste into a paper. Add any trials that you removed beforehand.")
        tested = [
            f" We tested whether the subjects' profiles depended on {names[0]} by a permutation "
            f"test of the largest share of variance explained at any step ({test.permutations:,} "
            "permutations of the subjects)."
            for names, test in self.profile_tests().items()
        ]
        yield Block("quote", paragraph.methods(self.opened) + "".join(tested))
        yield Block("text", paragraph.REFERENCE)

    def profile_tests(self) -> dict[tuple[str, ...], Any]:
        """Return the tests of between-subject variables that the findings made."""
        found = self.draws.tests.items()
        return {names: test for names, test in found if not isinstance(test, str) and "p" in test}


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
        sizes = {"subjects": ("Subjects", 0)}
        sizes |= {"stimuli": ("Stimuli", 0)} if found["stimuli"].any() else {}
        shares = {name: (name.capitalize(), 2) for name in ("power", "lower", "upper")}
        effect = found.attrs.get("effect")
        size = "the pilot's own unless one was given" if effect is None else f"{effect:g}"
        caption = (
            "The share of simulated studies that find each contrast, with its Monte Carlo 95% "
            f"interval. The true effect is taken to be {size}, and the variances to be the pilot's."
        )
        yield table(found, caption, {"contrast": "Contrast", **sizes, **shares})
        yield figure(partial(plot.power, found), "Power by the size of the study.")
