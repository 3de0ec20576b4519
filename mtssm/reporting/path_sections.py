"""The sections that only the report of a path fit has."""

from functools import partial
from itertools import permutations
from typing import Any

from mtssm import plot
from mtssm.common.wording import digits_for, p_is
from mtssm.design import asking
from mtssm.fits.fitted import Fitted
from mtssm.questions.comparisons import individual_effects
from mtssm.questions.effects import effects
from mtssm.questions.profiles import ALPHA
from mtssm.questions.tables import answer
from mtssm.reporting.blocks import Block, figure, table
from mtssm.reporting.findings import MOST_SIMPLE
from mtssm.reporting.sections import Blocks, Sections
from mtssm.study.clock import in_ms

_SOURCES = {"subject": "Subjects", "stimulus": "Stimuli", "trial": "Trials"}
_MOST_PAIRED = 4


class PathSections(Sections):
    """Adds the mean curves, the onsets and the individuals."""

    def contents(self) -> dict[str, Blocks]:
        """Return the sections that come between the results and the checks."""
        return super().contents() | {"Individuals": self.individuals()}

    def overview(self) -> Blocks:
        """Give the findings, and say which of them the robust intervals changed."""
        yield from super().overview()
        if not self.spec.model.robust:
            return
        robust, model = (self._tests(opened) for opened in (self.opened, self.opened.model_based()))
        for (name, p), own in zip(robust, (p for _, p in model), strict=True):
            if own < ALPHA <= p:
                yield Block("note", (
                    f"The robust intervals change the verdict on {name}: {p_is(p)}, where the "
                    f"model-based ones, as from lme4, give {p_is(own)}. Those assume that all "
                    "groups of subjects and of stimuli vary alike. Report the robust result."
                ))  # fmt: skip

    def _tests(self, opened: Fitted) -> list[tuple[str, float]]:
        """Name each test that the findings may give, with its p."""
        design, tests = self.spec.design, list(effects(opened)["p"].items())
        pairs: list[tuple[str, list[str]]]
        pairs = [(name, []) for name in self.factors if len(design.factors[name]) > 2]
        pairs += [(a, [b]) for a, b in permutations(self.factors, 2) if design.crosses([a, b])]
        for name, by in pairs:
            question = asking.differences(design, [name], by)
            if len(question.labels) <= MOST_SIMPLE:
                tests += zip(question.titles, answer(opened, question)["p"], strict=True)
        return tests  # type: ignore[return-value]

    def timing(self) -> Blocks:
        """Give the mean curves, each effect's course, and in real time the onsets."""
        if not self.spec.outcome.over_steps:
            return
        if names := self._split(self.factors, 2):
            yield figure(partial(plot.curves, self.fit, factors=names), "The data's mean curves.")
        yield from super().timing()
        data = self.spec.data
        if self.opened.timed and in_ms(data) and data.attrs.get("align") != "end":
            yield figure(partial(plot.onsets, self.opened), "The onset of each effect.")

    def individuals(self) -> Blocks:
        """Say how much subjects, stimuli and trials vary, and give each subject's own effects."""
        found = self.fit["variation"].to_dataset().to_dataframe().rename(_SOURCES)
        caption = f"How much each source adds to a trial, as an SD in {self.unit}."
        yield table(
            found, caption, {"source": "Source", "sd": ("SD", digits_for(found["sd"].max() / 3))}
        )
        if "subject" not in self.fit.attrs["clusters"]:
            return
        within = [name for name in self.spec.design.frame if name not in self.spec.between]
        for name in [name for name in within if name not in self.crowded][:2] or [None]:
            yield figure(
                partial(self._individual_chart, name),
                f"Each subject's own {f'effect of {name}' if name else 'level'}. With a "
                "reliability below about 0.7, these are too noisy to rank people by.",
            )
        if not within:
            yield Block("text", "No variable of the formula varies within subjects.")

    def _individual_chart(self, name: str | None) -> Any:
        """Draw the subjects' effects. Many levels are each compared with the first."""
        levels = self.spec.design.factors.get(name, ())
        reference = levels[0] if len(levels) > _MOST_PAIRED else None
        return plot.individual_effects(individual_effects(self.opened, name, reference=reference))
