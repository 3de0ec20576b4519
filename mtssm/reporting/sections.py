"""The sections of a report. Each yields its blocks, or none if it does not apply to the fit."""

from collections.abc import Iterator
from functools import cached_property, partial

import pandas as pd
import xarray as xr

from mtssm import plot
from mtssm.errors import MtssmError
from mtssm.fits.fitted import describe_intervals
from mtssm.fits.state_draws import StateDraws
from mtssm.questions.checks import check, check_summary
from mtssm.questions.comparisons import contrasts
from mtssm.questions.effects import summary
from mtssm.questions.profiles import compare_profiles
from mtssm.questions.timing import time_course
from mtssm.questions.two_step import two_step
from mtssm.reporting import findings, paragraph
from mtssm.reporting.blocks import Block, figure, table
from mtssm.side_model.cautions import HIGHEST_R_HAT, LOWEST_ESS
from mtssm.side_model.probabilities import window_attraction
from mtssm.wording import estimate, series, side

Blocks = Iterator[Block]

_MOST_LEVELS, _MOST_PANELS, _MOST_SUBJECTS = 8, 12, 120
_ESTIMATE = {
    "mean": ("Mean", 2),
    "sd": ("SD", 2),
    "lower": ("Lower", 2),
    "upper": ("Upper", 2),
}
_MEASURES = {"MAD": "MAD", "AUC": "AUC", "xpos_flips": "x-flips"}
_TIMES = {"initiation_time": "Initiation time (ms)", "RT": "Time of last sample (ms)"}
_TESTS: dict[str, str | tuple[str, int]] = {
    "contrast": "Contrast",
    "model": "Model (log-odds)",
    "measure": "Measure",
    "difference": ("Difference", 2),
    "t": ("t", 2),
    "df": ("df", 0),
    "p": "p",
}


class Sections:
    """What the sections of one report share."""

    def __init__(self, fit: xr.DataTree) -> None:
        self.fit, self.draws, self.intervals = fit, StateDraws(fit), describe_intervals(fit)
        self.spec = self.draws.posterior.spec
        levels = self.spec.design.factors
        self.crowded = [name for name in levels if len(levels[name]) > _MOST_LEVELS]
        self.factors = [name for name in levels if name not in self.crowded]
        self.factor = next(iter(self.factors), None)
        self.between = list(self.draws.between) if len(self.spec.subjects) > 1 else []
        self.terms = summary(fit)

    @cached_property
    def courses(self) -> list[xr.Dataset]:
        """The time course of each time-varying variable that has few enough levels."""
        names = [name for name in self.spec.time_varying if name not in self.crowded]
        return [time_course(self.fit, name) for name in names]

    @cached_property
    def groups(self) -> dict[str, xr.Dataset | str]:
        """The profile test of each between-subject variable, or why there is none."""
        found: dict[str, xr.Dataset | str] = {}
        for name in self.between:
            try:
                found[name] = compare_profiles(self.draws, name)
            except MtssmError as error:
                found[name] = f"The profiles cannot be compared by {name}. {error}"
        return found

    def cautions(self) -> Blocks:
        """Give the fit's warnings, and say if the intervals are the model's own."""
        messages = list(self.fit.attrs["warnings"])
        if not len(self.fit.attrs["clusters"]):
            messages.insert(0, (
                "These are the model's own intervals. On real data they are far too narrow, and "
                "often exclude 0 when there is no effect. Do not test effects with them. "
                + ('Fit again with intervals="robust".' if self.fit.attrs["intervals"] == "model"
                   else "There are too few trials to widen them.")
            ))  # fmt: skip
        yield from (Block("note", message) for message in messages)

    def overview(self) -> Blocks:
        """Give the findings in words."""
        found, posterior = [], self.draws.posterior
        for name in self.spec.design.frame:
            if name in self.groups:
                test = self.groups[name]
                found.append(test if isinstance(test, str) else test.attrs["finding"])
            elif name in self.factors:
                found += findings.about_factor(self.fit, name)
            elif name in self.crowded:
                found.append(f"{name} has too many levels to compare here; see the coefficients.")
            else:
                found.append(findings.about_covariate(posterior, name))
        found += findings.about_interactions(self.fit, posterior)
        for course in self.courses:
            found += findings.about_course(course)
        if not found:
            found = [f"The overall level was {estimate(self.terms.iloc[0])}."]
        yield Block("list", found)
        yield Block("text", (
            f"Estimates are in log-odds of being on the distractor's side, with {self.intervals}. "
            "“Clearly” means that the interval excludes 0; an unclear difference is not evidence "
            "of none. Each effect averages over the levels of other factors, with covariates at "
            "their means. The intervals are not corrected for their number."
            + " With slopes, a contrast holds where the latent state is 0." * bool(self.spec.slopes)
        ))  # fmt: skip

    def data(self) -> Blocks:
        """Count the trials, and draw them."""
        counts = paragraph.left_out(self.spec)
        rows = pd.concat(
            [pd.Series({"Analysed": self.spec.cells.sum()}), counts.add_prefix("Excluded: ")]
        )
        frame = pd.DataFrame({"trials": rows, "share": 100 * rows / rows.sum()})
        columns = {"trials": ("Trials", 0), "share": ("%", 1)}
        yield table(frame, "Trials analysed and excluded.", {"index": "", **columns})
        for name in self.factors:
            trials = self.spec.design.frame[name].value_counts(sort=False).rename_axis("level")
            frame = pd.DataFrame({"trials": trials, "share": 100 * trials / trials.sum()})
            yield table(frame, f"Analysed trials by {name}.", {"level": name, **columns})
        if notes := paragraph.notes(self.spec.data):
            yield Block("list", notes, "Noted while reading and preparing the data:")
        recorded = "rest" in self.spec.data.attrs
        yield figure(
            partial(plot.trajectories if recorded else plot.angles, self.fit, self.factor or False),
            "The analysed trials. The response that was chosen is the target.",
        )

    def results(self) -> Blocks:
        """Give the contrasts, the attraction and the coefficients."""
        limits = f"Lower and upper: {self.intervals}."
        for name in self.factors:
            yield Block("heading", f"Differences by {name}")
            if name in self.between:
                yield Block("note", (
                    f"Since {name} differs only between subjects, this contrast says little. "
                    "Report the test of the profiles, under “Subjects and their states”."
                ))  # fmt: skip
            caption = f"Contrasts of {name} in log-odds. {limits}"
            yield table(contrasts(self.fit, name), caption, {"contrast": "Contrast", **_ESTIMATE})
            yield figure(partial(plot.contrasts, self.fit, name), f"Contrasts of {name}.")
        if self.factor or not self.crowded:
            yield from self._attraction(limits)
        yield Block("heading", "Coefficients")
        own = self.spec.design.terms
        relative = any("[T." in term for term in own)
        yield table(
            self.terms,
            "Coefficients in log-odds; higher means more pull towards the distractor. "
            + "A term with [T.] is a difference from the factor's first level. " * relative
            + "Slopes and sigma have their own scales. " * (len(self.terms) > len(own))
            + f"{limits} ESS: effective sample size.",
            {"term": "Term", **_ESTIMATE, "r_hat": ("R-hat", 3), "ess": ("ESS", 0)},
        )
        yield figure(partial(plot.posterior, self.fit, self._panels), self._of_terms("Densities"))

    def _attraction(self, limits: str) -> Blocks:
        yield Block("heading", "Attraction to the distractor")
        steps = self.spec.data.sizes["step"]
        window = (30, 50) if steps > 4 else None
        yield figure(
            partial(plot.attraction, self.draws, self.factor, window=window),
            "The probability of being on the distractor's side, averaged over subjects. These "
            "bands include differences between subjects, so they can overlap where a contrast "
            "is clear.",
        )
        if window:
            overall = window_attraction(self.draws, self.factor, window).attrs["overall"]
            columns = {name: how for name, how in _ESTIMATE.items() if name != "sd"}
            caption = f"Mean probability from 30% to 50% of the movement. {limits}"
            yield table(pd.DataFrame(overall).T, caption, {"index": self.factor or "", **columns})
        for name in self.spec.design.covariates[:3]:
            yield figure(
                partial(plot.probability_curves, self.fit, self.factor, name),
                f"The probability at low, middle and high {name}.",
            )

    @property
    def _panels(self) -> list[str]:
        return list(self.terms.index[:_MOST_PANELS])

    def _of_terms(self, what: str) -> str:
        some = len(self.terms) > _MOST_PANELS
        return f"{what} of the {f'first {_MOST_PANELS} ' * some}terms."

    def timing(self) -> Blocks:
        """Give each time-varying effect."""
        for name in self.crowded:
            if name in self.spec.time_varying:
                yield Block("text", f"{name} has too many levels to draw; see mtssm.time_course.")
        for course in self.courses:
            yield Block("list", list(findings.about_course(course)))
            for scale in ("log-odds", "probability"):
                yield figure(
                    partial(plot.time_course, course, scale=scale),
                    f"The effect of {course.attrs['variable']} over time, on the {scale} scale. "
                    "The band allows for looking at every step.",
                )

    def subjects(self) -> Blocks:
        """Give the profiles, their tests, and what the extensions say about the states."""
        for name, test in self.groups.items():
            if not isinstance(test, str):
                yield Block("text", test.attrs["finding"])
                yield figure(partial(plot.compare_profiles, test), f"Mean profiles by {name}.")
        if len(self.spec.subjects) <= _MOST_SUBJECTS:
            caption = "Each subject's profile, with the conditions held at their average."
            yield figure(partial(plot.profiles, self.draws), caption)
        if self.spec.population:
            caption = "The course around which the subjects' latent states vary."
            yield figure(partial(plot.population_profile, self.fit), caption)
        extra = self.terms.iloc[len(self.spec.design.terms) :]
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

    def classic(self, raw: xr.Dataset | None) -> Blocks:
        """Put t tests of the classic measures beside the model's contrasts."""
        if raw is None or not self.factors:
            return
        yield Block("text", (
            "Each measure is averaged by subject over the trials of the fit, and compared by a t "
            "test. That treats the stimuli as fixed and ignores the formula's other terms, so it "
            "can be more confident than the model. Lengths are in the recording's unit."
        ))  # fmt: skip
        measures = _MEASURES | ({} if raw.attrs.get("time_unit") == "step" else _TIMES)
        for name in self.factors:
            tests = pd.concat([two_step(raw, self.fit, name, measure=m) for m in measures])
            tests = pd.concat(rows for _, rows in tests.groupby(level=0, sort=False))
            model = tests.filter(like="model_").rename(columns=lambda c: c.removeprefix("model_"))
            tests["model"] = [estimate(row) for _, row in model.iterrows()]
            tests.loc[tests.index.duplicated(), "model"] = ""
            tests["p"] = ["< .001" if p < 0.001 else f"{p:.3f}".lstrip("0") for p in tests["p"]]
            yield table(
                tests.replace({"measure": measures, "p": {"nan": "n/a"}}),
                f"Classic measures by {name}: {series(tests['test'].unique())} t tests, two-sided "
                "and not corrected for their number.",
                _TESTS,
            )

    def checks(self) -> Blocks:
        """Give the chains' diagnostics, and the data beside replicates."""
        r_hat, ess = self.fit["diagnostics"]["r_hat"].max(), self.fit["diagnostics"]["ess"].min()
        good = r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS
        yield Block("text", (
            f"The chains {'mixed well' if good else 'are too short'}: the largest R-hat is "
            f"{r_hat:.3f} (at most {HIGHEST_R_HAT} is wanted), and the smallest effective sample "
            f"size is {ess:.0f} (at least {LOWEST_ESS} is wanted)."
        ))  # fmt: skip
        yield figure(partial(plot.trace, self.fit, self._panels), self._of_terms("Traces"))
        found = check(self.fit, self.factor, replicates=100)
        caption = f"The data beside {found.attrs['replicates']} studies simulated from the fit."
        yield table(check_summary(found), caption, {"check": "Check", "finding": "Finding"})
        which = "changes" if self.crowded and not self.factor else None
        yield figure(partial(plot.checks, found, which), caption)

    def methods(self) -> Blocks:
        """Give the paragraph and its reference."""
        yield Block("text", "To paste into a paper. Add any trials that you removed beforehand.")
        tested = [
            f" We tested whether the subjects' profiles depended on {name} by a permutation test "
            f"of the largest share of variance explained at any step ({test.permutations:,} "
            "permutations of the subjects)."
            for name, test in self.groups.items()
            if not isinstance(test, str)
        ]
        yield Block("quote", paragraph.methods(self.fit) + "".join(tested))
        yield Block("text", paragraph.REFERENCE)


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
        caption = (
            "The share of resampled studies that find each contrast, with its Monte Carlo 95% "
            "interval. The pilot's effect is taken as the true one."
        )
        yield table(found, caption, {"contrast": "Contrast", **sizes, **shares})
        yield figure(partial(plot.power, found), "Power by the size of the study.")
