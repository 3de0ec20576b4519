"""The sections that only the report of a side fit has."""

from functools import partial

import pandas as pd

from mtssm import plot
from mtssm.common.wording import estimate, series, side
from mtssm.questions import beside, two_step
from mtssm.questions.effects import effects, summary
from mtssm.reporting.blocks import Block, figure, table
from mtssm.reporting.sections import ESTIMATE, Blocks, Columns, Sections
from mtssm.side_model.cautions import HIGHEST_R_HAT, LOWEST_ESS
from mtssm.side_model.probabilities import attraction
from mtssm.study.layout import of_measure

_MOST_SUBJECTS, _MOST_TRACES = 120, 12


class SideSections(Sections):
    """Adds the attraction, the states, the chains and the other methods."""

    def contents(self) -> dict[str, Blocks]:
        """Return the sections that come between the results and the checks."""
        return super().contents() | {
            "Subjects and their states": self.subjects(),
            "Beside other methods": self.beside(),
        }

    def cautions(self) -> Blocks:
        """Say first if the intervals are the model's own."""
        if not len(self.fit.attrs["clusters"]):
            yield Block("note", (
                "These are the model's own intervals. On real data they are far too narrow, and "
                "often exclude 0 when there is no effect. Do not test effects with them. "
                + ('Fit again with intervals="robust".' if self.fit.attrs["intervals"] == "model"
                   else "There are too few trials to widen them.")
            ))  # fmt: skip
        yield from super().cautions()

    def more_results(self) -> Blocks:
        """Give the attraction over time."""
        if self.factor or not self.crowded:
            yield Block("heading", "Attraction to the distractor")
            found = attraction(self.draws, next(iter(self.seen), self.factor))
            yield figure(
                partial(plot.attraction, found, window=None),
                "The probability of being on the distractor's side, averaged over subjects. These "
                "bands include differences between subjects, so they can overlap where a contrast "
                "is clear.",
            )

    def subjects(self) -> Blocks:
        """Give the profiles, their tests, and what the extensions say about the states."""
        for names, test in self.profile_tests().items():
            yield Block("text", test.attrs["finding"])
            yield figure(partial(plot.compare_profiles, test), f"Mean profiles by {names[0]}.")
        if len(self.spec.subjects) <= _MOST_SUBJECTS:
            caption = "Each subject's profile, with the conditions held at their average."
            yield figure(partial(plot.profiles, self.draws), caption)
        if self.spec.population:
            caption = "The course around which the subjects' latent states vary."
            yield figure(partial(plot.population_profile, self.fit), caption)
        extra = summary(self.opened).iloc[len(self.spec.design.terms) :]
        for k, level in enumerate(self.spec.slope_levels[1:]):
            row = extra.iloc[k]
            how = ("not clearly different from", "steeper than", "flatter than")[side(row, 1)]
            yield Block("text", (
                f"The slope on the latent state for {self.spec.slopes} = {level} was "
                f"{estimate(row)}, {how} the slope of 1 for {self.spec.slope_levels[0]}."
            ))  # fmt: skip
        if self.spec.sigma == "estimate":
            yield Block("text", (
                "Sigma, the SD of a state's change from one step to the next, was "
                f"{estimate(extra.iloc[-1])}. The basic model fixes it at 1."
            ))  # fmt: skip

    def beside(self) -> Blocks:
        """Set each effect beside the path model's and those of mixed models of classic measures."""
        if not len(own := effects(self.draws)):
            return
        measured = None if self.raw is None else two_step.measured(self.raw, self.opened, False)
        tables = {"Side model (log-odds)": own}
        tables |= {title: effects(fit) for title, fit in beside.other_fits(self.opened, measured)}
        found = pd.concat(
            {title: pd.DataFrame(part) for title, part in tables.items()}, names=["method"]
        )
        found = pd.concat(rows for _, rows in found.reset_index().groupby("term", sort=False))
        found.loc[found["term"].duplicated(), "term"] = ""
        yield Block("text", (
            "The same terms and trials, analysed in other ways. The side model sees only which "
            "side of the midline the cursor is on, so it can miss paths that bend without "
            "crossing. Report the method that you chose beforehand."
            + " Pass raw= to add the classic measures." * (measured is None)
        ))  # fmt: skip
        if measured and (layout := of_measure(measured[1], "MAD")) and layout.sign:
            yield Block("note", layout.sign)
        columns: Columns = {
            "term": "Term",
            "method": "Method",
            "contrast": "Size of",
            **ESTIMATE,
            "p": "p",
        }
        yield table(found, "Each effect by each method, with 95% intervals.", columns)
        if self.raw is None or measured is None or not (names := self._split(self.factors, 3)):
            return
        found = beside.plain_means(self.raw, names, measured)
        found.index = pd.Index(
            [", ".join(c) if len(names) > 1 else c for c in found.index], name="cell"
        )
        shown: Columns = {"trials": ("Trials", 0), "MAD": ("MAD", 2), "AUC": ("AUC", 2)}
        shown |= {"RT": ("RT (ms)", 0), "errors": ("Errors (%)", 1)}
        yield table(
            found,
            "Means of the subjects' means. Lengths are in the recording's unit, and RT is the time "
            "of the last sample."
            + " Errors are counted in all recorded trials."
            * ("errors" in found),
            {
                "cell": ", ".join(names),
                **{name: how for name, how in shown.items() if name in found},
            },
        )
        tests = pd.concat(
            {name: two_step.t_tests(self.opened, name, "MAD", *measured) for name in self.factors},
            names=["factor"],
        ).reset_index("factor")
        yield table(
            tests,
            f"The two-step analysis: {series(tests['test'].unique())} t tests on the subjects' "
            "mean MAD. It treats the stimuli as fixed, so it can be more confident than the "
            "models.",
            {
                "factor": "Factor",
                "contrast": "Contrast",
                "difference": ("Difference", 2),
                "t": ("t", 2),
                "df": ("df", 0),
                "p": "p",
            },
        )

    def checks(self) -> Blocks:
        """Give the chains' diagnostics, and their traces if those are poor."""
        r_hat, ess = self.fit["diagnostics"]["r_hat"].max(), self.fit["diagnostics"]["ess"].min()
        good = r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS
        yield Block("text", (
            f"The chains {'mixed well' if good else 'are too short'}: the largest R-hat is "
            f"{r_hat:.3f} (at most {HIGHEST_R_HAT} is wanted), and the smallest effective sample "
            f"size is {ess:.0f} (at least {LOWEST_ESS} is wanted)."
        ))  # fmt: skip
        if not good:
            terms = list(summary(self.opened).index[:_MOST_TRACES])
            yield figure(
                partial(plot.trace, self.fit, terms), f"Traces of up to {_MOST_TRACES} terms."
            )
        yield from super().checks()
