"""A switching fit: how its parts are fitted and kept, and how it answers as a whole."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Message, MtssmError, Remedy, Team, series
from mtssm.design import Setting
from mtssm.fits.fitted import Fitted, Joint, as_fit, group
from mtssm.path_model import posterior as path_posterior
from mtssm.side_model.simulation import AngleLaws, concentrations, label_angles
from mtssm.study import outcomes, trials
from mtssm.switching_model import checks, parts
from mtssm.switching_model.chain import Chain, Condition
from mtssm.switching_model.parts import PARTS
from mtssm.switching_model.specification import Specification, joint

_SCALE = outcomes.Scale(
    "the movement",
    "Log-odds of a wrong start, or log rate of a switch",
    meaning="A ratio is of the odds of setting off towards the distractor, of the rate of straying "
    "to its side, or of the rate of coming back.",
    ratio="ratio",
)
_AT_RISK = NOTES["at_risk"]


def groups(spec: Specification, team: Team, seed: int) -> tuple[dict, dict]:
    """Return the groups of a fit, and its attributes. Each part is a fit, or says why not."""
    fits, refused, rng = {}, {}, np.random.default_rng(seed)
    team.expect(len(PARTS))
    for name, part in PARTS.items():
        team.advance(0)
        try:
            one = spec.part(name)
            fits[name] = as_fit(one, *one.groups(rng, spec.dead_zone), seed)
        except MtssmError as error:
            cause = f"The effects on {part.title} cannot be estimated."
            refused[name] = Message(cause, error.message)
        team.advance(1)
    if not fits:
        fix = Remedy(f"fit the path model: {spec.as_path!r}.", formula=...)
        raise MtssmError(*refused.values(), "For paths that bend without crossing,", fix)
    draws = xr.concat([group(fit, "posterior") for fit in fits.values()], "term")
    draws["term"] = [f"{name}: {term}" for name in fits for term in spec.design.terms]
    each = {name: FitAttrs(fit).warnings for name, fit in fits.items()}
    warnings = list(spec.about_design())
    for name, texts in each.items():
        for text in (text for text in texts if text not in warnings):
            shared = len(each) > 1 and all(text in others for others in each.values())
            warnings.append(text if shared else Message(f"For {PARTS[name].title}:", text))
    attrs = {"model": Posterior.kind, "formula": spec.design.formula, "dead_zone": spec.dead_zone}
    attrs |= {name: next(iter(fits.values())).attrs[name] for name in ("intervals", "clusters")}
    attrs["warnings"] = [*refused.values(), *warnings]
    unfitted = {name: xr.Dataset(attrs={"unfitted": why}) for name, why in refused.items()}
    return {"posterior": draws, **fits, **unfitted}, attrs


class Posterior(Fitted):
    """The three parts of a switching fit, opened for computing."""

    kind, scale, profile_scale = Specification.kind, _SCALE, outcomes.SIDE
    spec: Specification
    charted, main_view = checks.CHARTED, "Start, straying and return"
    verdicts = staticmethod(checks.verdicts)
    name_intervals = staticmethod(path_posterior.Posterior.name_intervals)
    capabilities = {"paths", "profiles", "attraction", "parts", "refitting", "plain_means"}
    how_to_read = ["The joint test allows for looking at three parts; their own p values do not."]
    individuals: Any = parts.Posterior.individuals

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        self.spec = Specification.of(fit)
        self._chains: dict[tuple, Chain] = {}

    @cached_property
    def parts(self) -> dict[str, Any]:
        """The parts that could be fitted."""
        children = {name: self.fit.children[name] for name in PARTS}
        return {n: parts.Posterior(fit) for n, fit in children.items() if fit.children}

    @property
    def values(self) -> Floats:
        """1 on the distractor's side and 0 on the target's."""
        return self.spec.switches.side

    def coefficients(self) -> pd.DataFrame:
        """Summarise the coefficients of every part."""
        table = pd.concat([part.coefficients() for part in self.parts.values()])
        return table.set_axis(self.fit["posterior"].indexes["term"])

    def joint(self, rows: Floats) -> Joint:
        """Test some rows in all parts at once."""
        return joint([part.law for part in self.parts.values()], rows)

    def estimates(self, rows: Floats) -> NoReturn:
        """Refuse: an effect has a size in each part."""
        raise MtssmError(
            "A switching fit has one answer for each of its parts. Give one, such as fit['stray']."
        )

    def course(self, *_: Any) -> NoReturn:
        """Refuse: the ratios are constant."""
        raise MtssmError(NOTES["no_course_of_ratios"].format(self.spec.as_path))

    curve_draws: Any = course

    def chain(self, draws: int, seed: int, alike: bool = False) -> Chain:
        """Draw the parts' effects, once."""
        if (key := (draws, seed, alike and bool(self.spec.between))) not in self._chains:
            with Team():
                self._chains[key] = Chain(self, *key)
        return self._chains[key]

    def condition(self, draws: Any, setting: Setting, steps: Any, thin: int = 1) -> Condition:
        """Give the probability of the distractor's side at a setting."""
        return Condition(self, draws, setting, steps, thin)

    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw each subject's probabilities in the average condition, or in that of the draws."""
        chosen, chain = self.spec.having(draws.at), self.chain(draws.draws, draws.seed, True)
        return {"": chain.widened(chain.probability([draws.at], chosen), chosen)}

    def _sides(self, count: int, seed: int) -> Iterator[np.ndarray]:
        for done in range(0, count, 100):  # Their effects are drawn a hundred at a time.
            with Team():
                simulated = Chain(self, 100, (seed, done)).simulated()  # type: ignore[arg-type]
            yield from (side for side, _ in zip(simulated, range(count - done), strict=False))

    def replicates(self, count: int, seed: int) -> Iterator[xr.DataArray]:
        """Simulate the sides again, and their angles as the side model does."""
        means, rng = label_angles(self.spec.data), np.random.default_rng(seed)
        laws = AngleLaws(means, concentrations(trials.angles(self.spec.data), means))
        return (self.spec.like_angles(laws.draw(side, rng)) for side in self._sides(count, seed))

    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set the data beside replicates."""
        table = checks.check(self.spec, groups.cat.codes.to_numpy(), self._sides(replicates, seed))
        return table.assign_attrs(model=self.kind)

    def more_findings(self) -> Iterator[str]:
        """Say what has too few events, and what a rate is conditional on."""
        for name, part in PARTS.items():
            if name not in self.parts:
                yield FitAttrs(self.fit[name]).unfitted
                continue
            facts = (fact for fact, _ in self.parts[name].spec.about_values())
            yield from (f"Caution, for {part.title}: {fact}" for fact in facts)
        if "return" in self.parts and self.spec.design.effects():
            yield _AT_RISK

    def methods(self) -> Iterator[str]:
        """Describe the model and its estimation."""
        switches, specs = self.spec.switches, {n: part.spec for n, part in self.parts.items()}
        yield (
            "We extended the model of Calcagnì, Lombardi and D'Alessandro (2019) to a switching "
            "model, in which the side of the midline that the cursor is on depends on its side at "
            "the step before. It has a logistic mixed model of whether a trial set off on the "
            "distractor's side, and Poisson mixed models of the rates of straying to that side and "
            f"of returning from it, per {switches.unit} at risk, with base rates that were "
            f"constant within {switches.bin[-1] + 1} bins of time."
        )
        if switches.unit == "second":
            yield "A trial was at risk only until it ended."
        if zone := self.spec.dead_zone:
            yield (
                f"Within {100 * zone:g}% of the way from the midline to a response, the cursor was "
                "taken to keep its side, or at the start to have the side on which it came out."
            )
        formulas = (part.attrs.lme4 for part in self.parts.values())
        yield f"The equivalent lme4 formulas are {series(formulas)}."
        if lacking := [part.title for name, part in PARTS.items() if name not in specs]:
            yield f"There were too few events to estimate the effects on {series(lacking)}."
        rare = [name for name, spec in specs.items() if spec.rare]
        shown = self.parts[next(iter(rare or specs))]
        yield from path_posterior.estimation(shown.fit, shown.spec)
        yield "The rates' coefficients were estimated jointly with the random effects (nAGQ = 0)."
        if 0 < len(rare) < len(specs):
            which = series(PARTS[name].title for name in rare)
            yield f"The weak priors were used only for {which}, and the others were flat."
        yield NOTES["method_joint_parts"]
        yield f"The analysis used mtssm {self.attrs.mtssm_version}."
