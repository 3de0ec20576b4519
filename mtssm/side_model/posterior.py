"""A side fit opened for computing: its draws as arrays, state paths, and logits by level.

`Posterior` gives the side model's answers to `Fitted`, its methods paragraph among them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Team, logistic
from mtssm.common.wording import counted, estimate, mean_and_interval, p_is, series, side
from mtssm.design import ContrastMatrix, Setting, Settings, cells
from mtssm.errors import Message, MtssmError, Remedy, check_count
from mtssm.fits import PLURALS
from mtssm.fits.draws import simultaneous_band
from mtssm.fits.fitted import Fitted, Joint, group, term_draws
from mtssm.side_model import checks, result
from mtssm.side_model.estimate import joint, summarise
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.individuals import ROUGH, States
from mtssm.side_model.model import DEFAULT_PRIOR_SD, EXTENSION_PRIOR_SD, Model
from mtssm.side_model.shares import Condition
from mtssm.side_model.specification import Specification, check_side
from mtssm.study.outcomes import SIDE, Scale

LOG_ODDS = Scale(
    "the pull towards the distractor",
    "Log-odds of the distractor's side",
    "log-odds",
    "Estimates are in log-odds of being on the distractor's side.",
    ("stronger", "weaker"),
    odds=True,
)
_TOO_NARROW = NOTES["too_narrow"]


class Logit(NamedTuple):
    """logit pi = shift + course + slope * z, for each draw and each of some settings."""

    shift: Floats  # (draws, settings)
    course: Floats  # (draws, settings, steps or 1)
    slope: Floats  # (draws, settings)

    def at(self, setting: int, z: Floats) -> Floats:
        """Return one setting's logit for states z on (draws, subjects, steps)."""
        level = self.shift[:, setting, None] + self.course[:, setting]
        return level[:, None] + self.slope[:, setting, None, None] * z


class Posterior(Fitted):
    """The specification of a side fit with its draws, as (draws, parameters)."""

    kind, scale, profile_scale = "side", LOG_ODDS, SIDE
    spec: Specification
    verdicts = staticmethod(checks.verdicts)
    default_prior = 0.0, DEFAULT_PRIOR_SD
    pairs_have_p = reports_t = False
    courses_on_request = True
    charted, main_view = checks.CHARTED, "Contrasts"
    capabilities = {"paths", "profiles", "attraction", "refitting", "plain_means"}
    capabilities |= {"latent_states", "chains", "comparison"}
    how_to_read = [NOTES["about_odds_ratio"]]

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        self.spec = Specification.of(fit)
        self.timed, self.resamples = self.spec.timed, self.attrs.intervals == "robust"
        robust = len(self.attrs.clusters)
        self.interval_label = "robust 95% interval" if robust else "the model's own 95% interval"
        if not robust:
            fix = Remedy('Fit again with intervals="robust".', intervals="robust")
            too_few = "There are too few trials to widen them."
            self.grave_faults = [Message(_TOO_NARROW, too_few if self.resamples else fix)]
        self._states: dict[tuple[int, int, int], States] = {}
        self.theta = result.to_theta(self.spec, group(fit, "posterior"))
        self.model_theta = result.to_theta(self.spec, group(fit, "model_posterior"))

    @classmethod
    def only(cls, source: Any, what: str, instead: str) -> "Posterior":
        """Open a fit for something that only this model can give."""
        opened = Fitted.of(source)
        check_side(opened.fit, what, instead)
        return cast(Posterior, opened)

    @staticmethod
    def name_intervals(fit: xr.DataTree) -> str:
        """Say which intervals a fit reports."""
        if clusters := list(FitAttrs(fit).clusters):
            return f"robust 95% intervals, clustered by {' and '.join(clusters)}"
        return "the model's own 95% intervals, which are too narrow on real data"

    def methods(self) -> Iterator[str]:
        """Describe the model, its priors and its estimation."""
        return sentences(self.fit, self.spec)

    def convergence(self) -> tuple[bool, str]:
        """Judge the chains."""
        r_hat, ess = self.fit["diagnostics"]["r_hat"].max(), self.fit["diagnostics"]["ess"].min()
        good = bool(r_hat <= result.HIGHEST_R_HAT and ess >= result.LOWEST_ESS)
        return good, (
            f"The chains {'mixed well' if good else 'are too short'}: the largest R-hat is "
            f"{r_hat:.3f} (at most {result.HIGHEST_R_HAT} is wanted), and the smallest effective "
            f"sample size is {ess:.0f} (at least {result.LOWEST_ESS} is wanted)."
        )

    @cached_property
    def window(self) -> str:
        """Also where an effect holds, if the levels have slopes."""
        held = "with the latent state at 0" * bool(self.spec.slopes)
        return ", ".join(filter(None, [super().window or "over the steps" * bool(held), held]))

    def more_findings(self) -> Iterator[str]:
        """State the slopes and sigma, if they were estimated."""
        spec, blocks = self.spec, self.spec.model.blocks
        if "slope" in blocks:
            first, *later = spec.slope_levels
            if len(later) > 1:
                test = joint(self.theta[:, blocks["slope"]], self.attrs.df)
                how = "depended" if test.p < 0.05 else "did not depend clearly"
                yield f"The slope on the latent state {how} on {spec.slopes}, {p_is(test.p)}."
            for level, row in zip(later, self._slopes().to_dict("records"), strict=True):
                how = ("did not differ clearly", "was steeper", "was flatter")[side(row, 1)]
                pair = f"for {level} than for {first}" if side(row, 1) else ""
                pair = pair or f"between {level} and {first}"
                ratio, limits = mean_and_interval(row)
                yield (
                    f"For {spec.slopes}, the slope on the latent state {how} {pair}: their ratio "
                    f"was {ratio}, {self.interval_label} {limits}."
                )
        if "sigma" in blocks:
            sigma = estimate(self.coefficients().iloc[-1])
            yield f"Sigma, the SD of a state's change from one step to the next, was {sigma}."

    def _slopes(self) -> pd.DataFrame:
        """Summarise the slopes' ratios as logs, so that reversing the levels only inverts them."""
        block = self.spec.model.blocks["slope"]
        logs = pd.DataFrame(self._summarise(self.theta[:, block], self.model_theta[:, block]))
        ratios = np.exp(logs[["mean", "lower", "upper"]])
        return ratios.assign(sd=ratios["mean"] * logs["sd"])

    @property
    def values(self) -> Floats:
        """1 on the distractor's side and 0 on the target's."""
        return np.where(self.spec.model.side == MISSING, np.nan, self.spec.model.side)

    @property
    def trial_shifts(self) -> Floats:
        """Each trial's linear predictor at the posterior mean."""
        return self.spec.design.matrix @ self.theta.mean(0)[self.spec.model.blocks["coef"]]

    def coefficients(self) -> pd.DataFrame:
        """Summarise the coefficients, the slopes and sigma, with the chains' diagnostics."""
        both = [term_draws(self.fit, name) for name in ("posterior", "model_posterior")]
        columns = self._summarise(*(part.values.reshape(-1, part.shape[-1]) for part in both))
        table = pd.DataFrame(columns, both[0].indexes["term"]).drop(columns=["t", "df"])
        first = len(self.spec.design.terms)
        if self.spec.slopes:
            slopes = self._slopes()[list(table)]
            table.iloc[first : first + len(slopes)] = slopes.to_numpy()
        if "sigma" in self.spec.model.blocks:  # It is not tested against 0.
            table.iloc[-1, table.columns.get_loc("sd")] = float(both[0][..., -1].std(ddof=1))
        diagnostics = group(self.fit, "diagnostics").to_dataframe()
        for column in ("r_hat", "ess"):  # A user's column called "sigma" comes first in both.
            table[column] = diagnostics.loc[diagnostics.index.isin(table.index), column].to_numpy()
        return table

    def estimates(self, rows: Floats) -> dict[str, Floats]:
        """Summarise the draws of each row."""
        coef = self.spec.model.blocks["coef"]
        pieces = np.array_split(rows, 1 + len(rows) * len(self.theta) // 10**7)
        draws, unadjusted = self.theta[:, coef], self.model_theta[:, coef]
        parts = [self._summarise(draws @ some.T, unadjusted @ some.T) for some in pieces]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _summarise(self, draws: Floats, unadjusted: Floats) -> dict[str, Floats]:
        # A prior that acts on corrected evidence counts for more, so the two sets of draws part.
        unadjusted = draws if self.attrs.prior_after_widening else unadjusted
        return summarise(draws, unadjusted, self.attrs.df)

    def joint(self, rows: Floats) -> Joint:
        """Test some rows together."""
        return joint(self.theta[:, self.spec.model.blocks["coef"]] @ rows.T, self.attrs.df)

    def course(self, question: ContrastMatrix) -> dict[str, Floats]:
        """Return each row's curve with its band, in log-odds and as a difference in shares."""
        self._check_timed(question)
        logit = self.logit(self.theta, question.settings)
        z, rows = np.asarray(self.fit["states"]["smoothed_mean"]), []
        for weights in question.weights:
            used = np.flatnonzero(weights)
            each = np.array([logit.at(int(k), z.mean(0))[:, 0] for k in used])
            limits = simultaneous_band(np.tensordot(weights[used], each, 1))
            middle = each.mean((0, 1)) + logit.slope[:, used].mean() * (z - z.mean(0))
            half = limits[:, None] / 2
            rows.append([*limits, *(logistic(middle + half) - logistic(middle - half)).mean(1)])
        names = [p + name for p in ("", "probability_") for name in ("mean", "lower", "upper")]
        return dict(zip(names, np.array(rows).transpose(1, 0, 2), strict=True))

    def curve_draws(self, rows: Floats, count: int, rng: np.random.Generator) -> NoReturn:
        """Refuse: this model's courses cannot show a beginning."""
        cause = "The side model cannot date an onset: its courses are ten smooth splines that begin"
        other = f"Fit the path model, {self.spec.as_path!r}, to data in ms:"
        fix = Remedy(f"{other} mtssm.prepare(raw, every=10).", formula=..., every=10)
        raise MtssmError(f"{cause} with the movement.", fix)

    def _check_timed(self, question: ContrastMatrix) -> None:
        names = list(dict.fromkeys([*question.compared, *question.split]))
        names = names if self.spec.design.crosses(names) else question.compared
        if set(names) not in map(set, self.timed):
            name = ":".join(names)
            cause = f"The effect of {name!r} is constant in this fit."
            fix = Remedy(f"Fit again with time_varying={name!r},", time_varying=name)
            other = "or fit the path model, where every effect has a course."
            raise MtssmError(cause, fix, other)

    def condition(self, draws: Any, setting: Setting, steps: Any, thin: int = 1) -> Condition:
        """Give the probability of the distractor's side at a setting."""
        return Condition(self, draws, setting, steps, thin)

    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw the probabilities in the average condition, and the states."""
        if draws.at:
            return {"": self._in_condition(draws)[1]}
        theta, z = self._alike.state_paths(draws.draws, draws.seed)
        return {"": self._alike.probability(theta, z, [{}]), "state_": z}

    def mean_profiles(self, draws: Any) -> dict[str, Floats]:
        """Average the model's own paths, which no pseudo-trials pull towards a half."""
        if draws.at:
            return {"": self._in_condition(draws)[0]}
        states = self._alike.states(draws.draws, draws.seed)
        pi = self._alike.probability(states.theta, states.model_paths, [{}])
        return {"": pi.mean(0, float), "state_": states.model_paths.mean(0)}

    def _in_condition(self, draws: Any) -> tuple[Floats, Floats]:
        """Return the subjects' own shares there, without their groups' terms, and their draws."""
        condition = self._alike.condition(draws, draws.at, None)
        condition.settings = [draws.at]
        return condition.own()

    @cached_property
    def _alike(self) -> "Posterior":
        """The fit as if all subjects had the average value of the between-subject variables.

        Such a term takes part of the level from the states and pulls each subject towards its own
        group. Without it, every difference between subjects is left in the states.
        """
        if not self.spec.between:
            return self
        posterior = Posterior(self.fit)
        posterior.spec.model = self._without_between()
        return posterior

    def probability(
        self, theta: Floats, z: Floats, settings: Settings, steps: Any = slice(None), shift: Any = 0
    ) -> Floats:
        """Return pi on (draws, subjects, steps), at one setting or at one for each subject.

        With robust intervals it is the mean over the cells of the other factors within subjects,
        as an observed share is. The paper's takes their mean logit. `shift` is added to the logits.
        """
        cells = self.spec.other_cells(settings[0]) if self.resamples else [{}]
        total: Any = 0
        z = z[..., steps].astype(ROUGH if self.resamples else float, copy=False)
        parts = self.logit(theta, [{**one, **cell} for cell in cells for one in settings])
        for level, course, slope in zip(*(np.split(p, len(cells), 1) for p in parts), strict=True):
            level = level[..., None] + (course if course.shape[-1] == 1 else course[..., steps])
            logit = level.astype(z.dtype) + shift
            logit = logit + (slope[..., None].astype(z.dtype) * z if self.spec.slopes else z)
            total += logistic(logit)
        return np.divide(total, len(cells))

    def _without_between(self) -> Model:
        spec = self.spec
        within = spec.design.frame.drop(columns=spec.between)
        rows = spec.design.marginals(within.to_dict("records") or [{}])
        model = replace(spec.model, matrix=np.broadcast_to(rows, spec.model.matrix.shape).copy())
        if spec.timed:
            model = replace(model, course_columns=spec.course_columns(within))
        if spec.slopes in spec.between:
            model = replace(model, slope_level=np.zeros(len(within), np.int64))
            model = replace(model, slope_weights=np.eye(model.slope_levels)[0])
        return model

    def individuals(self, question: ContrastMatrix, of: str) -> NoReturn:
        """Refuse: this model has one effect for all."""
        cause = "The side model gives all subjects and stimuli the same effect."
        fix = Remedy(f"fit the path model: mtssm.fit(data, {self.spec.as_path!r}).", formula=...)
        raise MtssmError(cause, "For their own,", fix)

    def replicates(self, count: int, seed: int) -> Iterator[xr.DataArray]:
        """Simulate the angles again, on the grid of the data."""
        return checks.replicated_angles(self, count, seed)

    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set the data beside replicates."""
        return checks.statistics(self, groups.cat.codes.to_numpy(), replicates, seed)

    def paths(self, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return evenly spaced draws of theta, each with a path on (draws, subjects, steps)."""
        check_count("draws", draws, 2)
        spaced = np.linspace(0, len(self.theta) - 1, draws).astype(int)
        theta = self.spec.model.for_states(self.theta)[spaced]
        with Team() as team:
            return theta, self.spec.model.paths(theta, team, rng)

    def states(self, draws: int, seed: int, thin: int = 1) -> States:
        """Draw `paths` once, ready to be resampled. With `thin`, take every so many of them."""
        if (draws, seed, thin) not in self._states:
            if thin == 1:
                drawn = self.paths(draws, np.random.default_rng(seed))
            else:
                every = self.states(draws, seed)
                drawn = every.theta[::thin], every.model_paths[::thin]
            self._states[draws, seed, thin] = States(self.spec.model, *drawn, seed)
        return self._states[draws, seed, thin]

    def state_paths(self, draws: int, seed: int) -> tuple[Floats, Floats]:
        """Return draws of theta with the paths to report: resampled, if intervals are robust."""
        states = self.states(draws, seed)
        return states.theta, states.paths if self.resamples else states.model_paths

    def settings(self, factor: str | None, at: Setting | None) -> tuple[list[str], Settings]:
        """Return a factor's levels and the setting of each; without a factor, one called "all"."""
        question = cells(self.spec.design, [] if factor is None else [factor], at)
        return question.labels, question.settings

    def logit(self, theta: Floats, settings: Settings) -> Logit:
        """Return the logit's parts at settings of some variables, averaged over the others."""
        spec, model = self.spec, self.spec.model
        shift = theta[:, model.blocks["coef"]] @ spec.design.marginals(settings).T
        given = spec.design.grid(settings)
        slopes = model.slopes(theta)
        if spec.slopes in given:
            slopes = slopes[:, pd.Index(spec.slope_levels).get_indexer(given[spec.slopes])]
        else:
            used = [0] if model.slope_level is None else np.unique(model.slope_level)
            slopes = slopes[:, used].mean(1, keepdims=True).repeat(len(settings), 1)
        return Logit(shift, model.courses(theta, spec.course_columns(given)), slopes)


def paths(fit: xr.DataTree, *, draws: int = 200, seed: int = 0) -> xr.DataArray:
    """Draw whole paths of the latent states, each under its own draw of the coefficients.

    With robust intervals, each path also comes from its own resampling of the subject's trials.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    draws : int
        The number of paths for each subject.
    seed : int
        Seeds the paths.

    Returns
    -------
    DataArray
        On (draw, subject, step).

    See Also
    --------
    attraction : The same paths as probabilities, by condition.
    profiles : Each subject's curve with its band.
    """
    posterior = Posterior.only(fit, "The latent state", "mtssm.profiles(fit) gives its subjects.")
    z = posterior.state_paths(draws, seed)[1].astype(float)
    coords = {"subject": posterior.spec.subjects, "step": posterior.steps}
    return xr.DataArray(z, coords, ("draw", "subject", "step"), name="state")


def sentences(fit: xr.DataTree, spec: Specification) -> Iterator[str]:
    """Yield the model, its priors and how it was estimated."""
    yield from _describe_model(spec)
    yield from _describe_priors(spec)
    yield from _describe_estimation(fit)
    yield f"The analysis used mtssm {FitAttrs(fit).mtssm_version} with seed {FitAttrs(fit).seed}."


def _describe_model(spec: Specification) -> Iterator[str]:
    yield NOTES["method_side_model"].format(spec.design.formula)
    spread = "an estimated SD" if spec.sigma == "estimate" else f"an SD fixed at {spec.sigma:g}"
    yield f"The state started from N(0, 1) and followed a Gaussian random walk with {spread}."
    if spec.population:
        yield "A smooth course shared by all subjects was added to the states."
    if spec.slopes:
        first = spec.slope_levels[0]
        yield f"Each level of {spec.slopes} multiplied the state by a slope" + (
            f". The slopes' weighted geometric mean was 1, and we report their ratios to {first}'s."
            if spec.centred_slopes
            else f", which was fixed at 1 for {first}."
        )
    if (basis := spec.model.course_basis) is not None:
        yield (
            f"We let the effect of {series(spec.time_varying)} change over the movement, as a sum "
            f"of {basis.shape[1] + 1} B-splines, and judged it by simultaneous 95% bands."
        )


def _describe_priors(spec: Specification) -> Iterator[str]:
    terms: dict[str, list[str]] = {}
    for term, mean, sd in zip(spec.design.terms, spec.coef_mean, spec.coef_sd, strict=True):
        terms.setdefault(f"mean {mean:g} and SD {sd:g}", []).append(term)
    *special, usual = sorted(terms, key=lambda prior: len(terms[prior]))
    if special:
        usual += ", except for " + series(f"{series(terms[prior])} ({prior})" for prior in special)
    yield f"Coefficients had normal priors with {usual}."
    names = {
        "course": "the weights of the time-varying effects",
        "population": "the increments of the shared course",
        "slope": "the log slopes",
        "sigma": "the log of the random walk's SD",
    }
    blocks = [block for block in spec.model.blocks if block in names]
    if others := [f"{names[block]} (SD {EXTENSION_PRIOR_SD[block]:g})" for block in blocks]:
        yield f"Normal priors with mean 0 were placed on {series(others)}."


def _describe_estimation(fit: xr.DataTree) -> Iterator[str]:
    attrs, sizes, diagnostics = FitAttrs(fit), fit["posterior"].sizes, fit["diagnostics"]
    how = {"gaussian": "a Gaussian approximation filter", "exact": "a filter on a fine grid"}
    sampler = {
        "independence": "Metropolis-Hastings with independent Student-t proposals",
        "adaptive": "adaptive random-walk Metropolis-Hastings after a burn-in",
    }
    yield (
        f"The states were integrated out by {how[attrs.filter]}, and the posterior was sampled "
        f"by {sampler[attrs.sampler]} ({counted(sizes['chain'], 'chain')} of "
        f"{sizes['draw']:,} draws; largest R-hat {float(diagnostics['r_hat'].max()):.3f}, "
        f"smallest effective sample size {float(diagnostics['ess'].min()):,.0f})."
    )
    if clusters := list(attrs.clusters):
        jackknives = series(f"a jackknife over {PLURALS[kind]}" for kind in clusters)
        yield (
            "Because the model treats the steps of a trial as independent, we widened the draws "
            f"until they were at least as dispersed as {jackknives}, and gave them Student-t "
            f"tails ({attrs.df:.0f} degrees of freedom). We report the means and central 95% "
            "intervals of these draws."
        )
        if attrs.prior_after_widening:
            yield "Informative priors were applied after that widening, to the corrected evidence."
        if "stimulus" not in clusters:
            yield "The intervals do not allow for variation between stimuli."
        yield "Intervals for single subjects come from a Bayesian bootstrap of their trials."
    else:
        yield NOTES["method_model_intervals"]
    yield (
        "The p values come from the same draws, and terms with several levels were tested jointly."
    )
