"""The sentences of the methods paragraph that describe the side model."""

from collections.abc import Iterator

import xarray as xr

from mtssm.common.wording import counted, series
from mtssm.side_model.model import EXTENSION_PRIOR_SD
from mtssm.side_model.specification import Specification

_PLURALS = {"subject": "subjects", "stimulus": "stimuli", "trial": "trials"}


def sentences(fit: xr.DataTree, spec: Specification) -> Iterator[str]:
    """Yield the model, its priors and how it was estimated."""
    yield from _model(spec)
    yield from _priors(spec)
    yield from _estimation(fit)
    yield f"The analysis used mtssm {fit.attrs['mtssm_version']} with seed {fit.attrs['seed']}."


def _model(spec: Specification) -> Iterator[str]:
    yield (
        "We fitted the state-space model of Calcagnì, Lombardi and D'Alessandro (2019), in which "
        "the log-odds that the cursor is on the distractor's side at a step are the sum of the "
        "subject's latent state and a linear predictor, here given by the formula "
        f"{spec.design.formula}."
    )
    spread = "an estimated SD" if spec.sigma == "estimate" else f"an SD fixed at {spec.sigma:g}"
    yield f"The state started from N(0, 1) and followed a Gaussian random walk with {spread}."
    if spec.population:
        yield "A smooth course shared by all subjects was added to the states."
    if spec.slopes:
        yield (
            f"Each level of {spec.slopes} multiplied the state by a slope, which was fixed at 1 "
            f"for {spec.slope_levels[0]}."
        )
    if (basis := spec.model.course_basis) is not None:
        yield (
            f"We let the effect of {series(spec.time_varying)} change over the movement, as a sum "
            f"of {basis.shape[1] + 1} B-splines, and judged it by simultaneous 95% bands."
        )


def _priors(spec: Specification) -> Iterator[str]:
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


def _estimation(fit: xr.DataTree) -> Iterator[str]:
    attrs, sizes, diagnostics = fit.attrs, fit["posterior"].sizes, fit["diagnostics"]
    how = {"gaussian": "a Gaussian approximation filter", "exact": "a filter on a fine grid"}
    sampler = {
        "independence": "Metropolis-Hastings with independent Student-t proposals",
        "adaptive": "adaptive random-walk Metropolis-Hastings after a burn-in",
    }
    yield (
        f"The states were integrated out by {how[attrs['filter']]}, and the posterior was sampled "
        f"by {sampler[attrs['sampler']]} ({counted(sizes['chain'], 'chain')} of "
        f"{sizes['draw']:,} draws; largest R-hat {float(diagnostics['r_hat'].max()):.3f}, "
        f"smallest effective sample size {float(diagnostics['ess'].min()):,.0f})."
    )
    if clusters := list(attrs["clusters"]):
        jackknives = series(f"a jackknife over {_PLURALS[kind]}" for kind in clusters)
        yield (
            "Because the model treats the steps of a trial as independent, we widened the draws "
            f"until they were at least as dispersed as {jackknives}, and gave them Student-t "
            f"tails ({attrs['df']:.0f} degrees of freedom). We report the means and central 95% "
            "intervals of these draws."
        )
        if attrs.get("prior_after_widening"):
            yield "Informative priors were applied after that widening, to the corrected evidence."
        if "stimulus" not in clusters:
            yield "The intervals do not allow for variation between stimuli."
    else:
        yield (
            "We report posterior means and the model's own central 95% intervals, which treat the "
            "steps of a trial as independent and do not allow for effects that vary between "
            "subjects or stimuli."
        )
    yield (
        "The p values come from the same draws, and terms with several levels were tested jointly."
    )
