"""The methods paragraph. Each sentence is read off the fit, so it holds for any options."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.side_model.model import EXTENSION_PRIOR_SD
from mtssm.side_model.specification import Specification
from mtssm.study import trials
from mtssm.study.normalise import exclusions
from mtssm.study.selection import NOT_KEPT
from mtssm.wording import counted, series

REFERENCE = (
    "Calcagnì, A., Lombardi, L., & D'Alessandro, M. (2019). A state space approach to dynamic "
    "modeling of mouse-tracking data. arXiv:1907.08387."
)
_PLURALS = {"subject": "subjects", "stimulus": "stimuli", "trial": "trials"}
_FEW_VALUES = 8


def methods(fit: xr.DataTree) -> str:
    """Describe the analysis in a paragraph that can be pasted into a paper.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit` or `mtssm.load`.

    Returns
    -------
    str
        The trials, their preparation, the model, its priors, the sampler and the intervals. It
        cannot know of trials that were dropped before `mtssm.prepare`.
    """
    spec = Specification.of(fit)
    parts = (_trials(spec), _preparation(spec), _model(spec), _priors(spec), _estimation(fit))
    return " ".join(sentence for part in parts for sentence in part)


def notes(data: xr.Dataset) -> list[str]:
    """Return what reading and preparation noted about the data."""
    return np.atleast_1d(data.attrs.get("notes", [])).tolist()


def simulated(data: xr.Dataset) -> bool:
    """Tell whether the data come from `mtssm.simulate` or from the demo study."""
    return bool({"Simulated from the model.", "These data are simulated."} & set(notes(data)))


def size(spec: Specification) -> str:
    """Count the trials, the subjects and the stimuli that were fitted."""
    kind = "simulated trial" if simulated(spec.data) else "trial"
    text = f"{counted(int(spec.cells.sum()), kind)} of {counted(len(spec.subjects), 'subject')}"
    if spec.stimuli is None:
        return text
    return f"{text} and {counted(spec.stimuli.nunique(), 'stimulus', 'stimuli')}"


def left_out(spec: Specification) -> pd.Series:
    """Count the excluded trials by reason."""
    if "exclusion" not in spec.data:
        return pd.Series([], dtype=int)
    counts = exclusions(spec.data)["reason"].value_counts()
    return counts.rename({NOT_KEPT: _criterion(spec)}) if NOT_KEPT in counts else counts


def _criterion(spec: Specification) -> str:
    """Name the values, such as correct = 0, that mark exactly the trials that `keep` left out."""
    dropped = (spec.data["exclusion"] == NOT_KEPT).transpose("subject", "trial").to_numpy()
    either = dropped | spec.cells
    names = sorted(trials.variables(spec.data), key=lambda name: "correct" not in name.lower())
    for name, column in trials.table(spec.data, names, either).items():
        out, kept = column[dropped[either]], column[~dropped[either]]
        few = column.nunique() <= _FEW_VALUES or (name == "subject" and out.nunique() <= 3)
        if few and out.notna().all() and not out.isin(kept).any():
            return f"{name} = {series(map(trials.label, out.unique().tolist()), 'or')}"
    return "the analyst's criteria"


def _trials(spec: Specification) -> Iterator[str]:
    counts = left_out(spec)
    yield f"We analysed {size(spec)}."
    if total := int(counts.sum()):
        share = total / (total + spec.cells.sum())
        reasons = "; ".join(f"{reason}, n = {count:,}" for reason, count in counts.items())
        reasons = reasons if len(counts) > 1 else counts.index[0]
        yield f"We excluded {counted(total, 'other trial')}, or {share:.1%} ({reasons})."


def _preparation(spec: Specification) -> Iterator[str]:
    data = spec.data
    used = data.sizes["step"]
    steps = int(data.attrs.get("steps", used))
    if "rest" not in data.attrs:
        origin = ", drawn from the model itself" if simulated(data) else ""
        yield f"Each trial consisted of movement angles at {used} time steps{origin}."
        return
    level = any("level with the start" in note for note in notes(data))
    yield (
        "Each trajectory was moved to start at (0, 0), and mirrored and scaled to end at (1, 1)"
        f"{', or near (1, 0) where the response was level with the start' * level}, so that the "
        "chosen response was the target and its mirror image the distractor."
    )
    if data.attrs["rest"] == "trim":
        yield (
            "Time was counted from the first sample further from the start than 5% of the "
            f"start-end distance, and the movement was interpolated linearly to {steps} equal "
            "time steps."
        )
    else:
        yield (
            f"The whole trial was interpolated linearly to {steps} equal time steps; steps before "
            "the cursor left the start took the direction of its first movement."
        )
    if used != steps:
        yield f"Of these steps, {used} were analysed."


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
        if "stimulus" not in clusters:
            yield "The intervals do not allow for variation between stimuli."
    else:
        yield (
            "We report posterior means and the model's own central 95% intervals, which treat the "
            "steps of a trial as independent and do not allow for effects that vary between "
            "subjects or stimuli."
        )
    yield f"The analysis used mtssm {attrs['mtssm_version']} with seed {attrs['seed']}."
