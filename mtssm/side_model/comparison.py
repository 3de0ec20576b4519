"""Compare fits by how well each predicts a subject that it has not seen.

Pareto-smoothed importance sampling (from arviz-stats) gives each subject's leave-one-out density
from the chains of the full fit. Where a subject moves the posterior too far for that, the model
is fitted again without the subject. The density is then the ratio of the two posteriors'
integrals, P(all) / P(the others), each found by importance sampling from its own mode.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from mtssm.common import Floats, MtssmError, Progress, Team, muted, reporter
from mtssm.side_model import estimate, mcmc
from mtssm.side_model.model import Model
from mtssm.side_model.specification import Specification, check_side

_EVIDENCE_DRAWS = 2000
_Fits = Mapping[str, xr.DataTree] | Sequence[xr.DataTree]


def compare(fits: _Fits, *, seed: int = 0, progress: Progress = False) -> pd.DataFrame:
    """Rank fits of the same trials by leave-one-subject-out prediction of the cursor's side.

    The stimuli are not left out, so this tells which model suits these stimuli best. Whether an
    effect carries over to other stimuli is a question for `mtssm.contrasts`.

    Parameters
    ----------
    fits : dict of name to fit, or a list of fits
        In a list, each is named after its formula and options.
    seed : int
        Seeds the refits.
    progress : bool or callable
        As for `mtssm.fit`.

    Returns
    -------
    DataFrame
        Best first: `elpd` (higher is better) and its `se`; `elpd_diff`, how far a fit is behind
        the best, and its standard error `dse` (less than about twice that is no clear
        difference); and the number of subjects that needed `refits`. ``attrs["by_subject"]`` has
        each fit's elpd for each subject.

    See Also
    --------
    effects : A test of each term within one fit.

    References
    ----------
    Vehtari, A., Gelman, A., & Gabry, J. (2017). Practical Bayesian model evaluation using
    leave-one-out cross-validation and WAIC. Statistics and Computing, 27, 1413-1432.
    """
    if isinstance(fits, xr.DataTree) or len(fits) < 2:
        raise MtssmError('compare needs two fits or more, as in compare({"a": fit_a, "b": fit_b}).')
    trees = list(fits.values() if isinstance(fits, Mapping) else fits)
    for fit in trees:
        check_side(fit, "compare", "mtssm.effects(fit) tests each term of the larger formula.")
    specs = [Specification.of(fit) for fit in trees]
    names = list(fits) if isinstance(fits, Mapping) else [_name(spec) for spec in specs]
    if len(set(names)) < len(names):
        raise MtssmError("Two of the fits have the same formula and options. Name them in a dict.")
    for name, spec in zip(names, specs, strict=True):
        same_subjects = np.array_equal(spec.model.subject, specs[0].model.subject)
        if not (same_subjects and np.array_equal(spec.model.side, specs[0].model.side)):
            raise MtssmError(
                f"{name!r} and {names[0]!r} were fitted to different trials, so their predictions "
                "cannot be compared. Fit both to the same prepared data."
            )
    if len(specs[0].subjects) < 2:
        raise MtssmError("Leaving one subject out needs at least two subjects; the fits have one.")
    rng = np.random.default_rng(seed)
    results: list[tuple[Floats, int]] = []
    with (
        reporter(progress, "Comparing") as report,
        Team(report=lambda _: report(len(results) / len(trees))) as team,
    ):
        for fit, spec in zip(trees, specs, strict=True):
            team.advance(0)
            results.append(_by_subject(fit, spec.model, team, rng))
    elpd, refits = map(np.array, zip(*results, strict=True))
    behind, root_n = elpd[elpd.sum(1).argmax()] - elpd, np.sqrt(elpd.shape[1])
    table = pd.DataFrame({"elpd": elpd.sum(1)}, pd.Index(names, name="fit"))
    table["se"] = root_n * elpd.std(1, ddof=1)
    table["elpd_diff"] = behind.sum(1)
    table["dse"] = root_n * behind.std(1, ddof=1)
    table = table.assign(refits=refits).sort_values("elpd", ascending=False)
    table.attrs["by_subject"] = dict(zip(names, elpd.tolist(), strict=True))
    return table


def _name(spec: Specification) -> str:
    plain = {"filter": "gaussian", "sigma": 1.0}
    unusual = {name: v for name, v in spec.attrs.items() if v and v != plain.get(name)}
    options = [f"{name}={value}" for name, value in unusual.items() if name != "formula"]
    return ", ".join([spec.design.formula, *options])


def _by_subject(fit: xr.DataTree, model: Model, team: Team, rng: Generator) -> tuple[Floats, int]:
    """Return each subject's log density given the others, and the number of refits."""
    from arviz_stats import loo

    chains = {"posterior": fit["model_posterior"], "log_likelihood": fit["log_likelihood"]}
    tree = xr.DataTree.from_dict({name: group.to_dataset() for name, group in chains.items()})
    share = float(fit["diagnostics"]["ess"].mean() / fit["sample_stats"]["lp"].size)
    with muted(), np.errstate(all="ignore"):  # It warns of the subjects that are refitted below.
        result = loo(tree, pointwise=True, reff=min(share, 1.0))
    elpd = result.elpd_i.to_numpy().copy()
    failed = np.flatnonzero(~(result.pareto_k.to_numpy() <= result.good_k))
    if len(failed):
        elpd[failed] = refitted(model, failed, team, rng)
    return elpd, len(failed)


def refitted(model: Model, subjects: np.ndarray, team: Team, rng: Generator) -> Floats:
    """Return the log density of each of some subjects under a fit to all the others."""

    def evidence(without: int) -> float:
        kept = np.flatnonzero(model.subject != without)
        rest = model.select(kept, model.subject[kept], None)
        target = rest.target(team)
        proposal = mcmc.tune(target, estimate.posterior_mode(rest, target), rng)
        return mcmc.log_evidence(target, proposal, _EVIDENCE_DRAWS, rng)

    return evidence(-1) - np.array([evidence(subject) for subject in subjects])
