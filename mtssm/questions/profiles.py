"""Each subject's own course, and a permutation test of differences between subjects.

The side model's profiles are probabilities. Late in a movement no trial is on the distractor's
side, so the state drifts down with nothing to stop it; as a probability it just stays near 0.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, Floats, Rng, by_cluster, constant_within, p_is, t_reach
from mtssm.errors import MtssmError, check_count, listing, warn
from mtssm.fits import Fit, Fitted, ModelFrame, StateDraws
from mtssm.fits.draws import band_about
from mtssm.reading import kinds
from mtssm.study import clock_of, level_coords, outcomes, step_coords, trials

ALPHA = 0.05
_LEAST_SD, _LEAST_SHARE = 0.02, 0.1
"""Added to the spread between subjects, so that steps where all are alike cannot decide: for
probabilities, and for other outcomes as a share of the largest spread."""

BySubject: TypeAlias = str | pd.Series | Mapping[Any, Any]


def chart_attrs(opened: Fitted, scale: outcomes.Scale) -> dict[str, Any]:
    """Return the attributes that tell a chart what a result measures; see `plot.tables.about`."""
    flags = {"share": scale.share, "odds": scale.odds, "latent_states": opened.can("attraction")}
    return {"axis": scale.axis} | {name: int(flag) for name, flag in flags.items()}


def profiles(fit: Fit) -> xr.Dataset:
    """Give each subject's smoothed profile, with the conditions held at their average.

    Whatever sets subjects apart is in the profile, even if the formula has a term for it.

    Parameters
    ----------
    fit : DataTree or StateDraws
        From `mtssm.fit`, or its `mtssm.StateDraws`.

    Returns
    -------
    Dataset
        On (subject, step): the `mean` and the pointwise 95% interval `lower` to `upper` of the
        path model's outcome, or of the side model's probability of the distractor's side. The
        subject's `observed` mean stands beside them. The side model adds its latent state as
        `state_mean`, `state_lower` and `state_upper`.

    See Also
    --------
    compare_profiles : Whether they differ between groups.
    mtssm.cluster_profiles : Whether they fall into groups.
    mtssm.plot.profiles : A panel for each subject.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> mtssm.profiles(fit)["mean"].shape
    (24, 21)
    """
    draws = StateDraws.of(fit)
    opened = draws.posterior
    variables = {
        prefix + name: (("subject", "step"), values)
        for prefix, curves in draws.curves.items()
        for name, values in band_about(draws.estimates[prefix], curves).items()
    }
    variables["observed"] = ("subject", "step"), opened.spec.subject_means(opened.values)
    coords = {"subject": opened.spec.subjects, **step_coords(opened.spec.data)}
    attrs = {"intervals": opened.intervals, **chart_attrs(opened, opened.profile_scale)}
    attrs["resampled"] = int(opened.resamples)
    return xr.Dataset(variables, coords, attrs)


def compare_profiles(
    fit: Fit, variable: BySubject, *, permutations: int = 4999, seed: int = 0
) -> xr.Dataset:
    """Test whether profiles differ between groups of subjects, or go with a subject covariate.

    At each step the statistic is the share of the variance between subjects that the variable
    explains. It is compared with the largest share at any step after shuffling the subjects,
    which holds the chance of any false step to 5%. The variable need not be in the formula.

    Parameters
    ----------
    fit : DataTree or StateDraws
        From `mtssm.fit`, or its `mtssm.StateDraws`.
    variable : str, Series or dict
        A trial variable that is constant within subjects, or values by subject. Text names
        groups, and so do two distinct numbers; other numbers are a covariate.
    permutations, seed : int
        The number of shuffles, and their seed.

    Returns
    -------
    Dataset
        The overall `p`; on (step), `statistic`, the corrected `step_p` and `differs` (at 5%); on
        (span), the `start` and `end` of each run of such steps; on (level, step), each
        group's `mean` profile with a pointwise 95% t interval `lower` to `upper` (for a covariate,
        the regression at one sd below and above its mean). ``attrs["finding"]`` is a sentence.

    References
    ----------
    Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for functional
    neuroimaging: A primer with examples. Human Brain Mapping, 15, 1-25.
    """
    check_count("permutations", permutations, 99)
    check_count("seed", seed, 0)
    draws = StateDraws.of(fit)
    spec = draws.posterior.spec
    given = _of_subjects(spec, variable) if isinstance(variable, str) else variable
    name, values = by_subject(spec.subjects.tolist(), given)
    levels, matrix, rows, df = _regression(name, values)
    curves = draws.estimates[""]
    scale, rng = draws.posterior.profile_scale, np.random.default_rng(seed)
    least = _LEAST_SD if scale.share else max(_LEAST_SHARE * curves.std(0).max(), 1e-300)
    statistic, step_p = max_statistic_test(curves, matrix, permutations, rng, least)
    differs, p = step_p <= ALPHA, step_p.min()
    edges = np.flatnonzero(np.diff(differs, prepend=False, append=False))
    clock = clock_of(spec.data)
    start, end = clock.values[edges[::2]], clock.values[edges[1::2] - 1]
    where = ", ".join(
        f"{a:.0f}{'-' if a >= 0 else ' to '}" * bool(a < b) + clock.at(b)
        for a, b in zip(start, end, strict=True)
    )
    test = f"(permutation {p_is(p)}, {len(curves)} subjects)"
    finding = f"No evidence that the profiles depend on {name} {test}."
    if where:
        finding = f"The profiles depend on {name} {test}, at {where} {clock.origin}."
    known = isinstance(variable, str) and values.dtype == "category"
    tests = {"statistic": statistic, "step_p": step_p, "differs": differs}
    by_step = {key: ("step", test) for key, test in tests.items()}
    spans = {"start": ("span", start), "end": ("span", end)}
    bands = _group_bands(curves, matrix, rows, df, scale.share)
    coords = step_coords(spec.data) | level_coords(spec.data, name if known else None, levels)
    attrs = {"factor": name, "permutations": permutations, "finding": finding, "axis": scale.axis}
    return xr.Dataset({"p": p, **by_step, **spans, **bands}, coords, attrs)


def _of_subjects(spec: ModelFrame, name: str) -> pd.Series:
    """Return a trial variable by subject."""
    column = spec.column(name)
    trials.check_complete(spec.data, column.to_frame(name), spec.cells)
    if not constant_within(pd.factorize(column)[0], spec.subject):
        raise MtssmError(NOTES["varies_within"].format(name))
    values = column.iloc[by_cluster(np.arange(len(column)), spec.subject)]
    return values.set_axis(spec.subjects).rename(name)


def by_subject(subjects: list, variable: Any) -> tuple[str, pd.Series]:
    """Return a variable's name and one value for each subject, as categories or as floats."""
    if not isinstance(variable, Mapping | pd.Series):
        raise MtssmError(
            "variable must be the name of a trial variable, or a Series or dict of values by "
            f"subject; got a {type(variable).__name__}."
        )
    given = pd.Series(variable).rename(index=kinds.label)
    name = "the variable" if given.name is None else str(given.name)
    if given.index.has_duplicates:
        twice = listing(given.index[given.index.duplicated()].unique())
        raise MtssmError(f"There are several values for subject(s) {twice}. Give one each.")
    values = given.reindex(list(map(kinds.label, subjects))).infer_objects()
    if (absent := values.isna() | values.isin([np.inf, -np.inf, ""])).any():
        cause = f"There is no usable value for subject(s) {listing(values.index[absent])}."
        fix = "Index the values by subject and fill them in, or fit without those subjects."
        raise MtssmError(f"{cause} {fix}")
    if values.nunique() < 2:
        raise MtssmError(f"All subjects have the same value of {name}, so there is no comparison.")
    if values.dtype.kind in "iuf" and values.nunique() > 2:
        return name, values.astype(float)
    return name, trials.as_factor(values)


def _regression(name: str, values: pd.Series) -> tuple[list[str], Floats, Floats, Floats]:
    """Return the levels to show, the subjects' design, and each level's design row and df."""
    from scipy.special import gammaln

    if values.dtype == "category":
        sizes = values.value_counts(sort=False)
        if sizes.min() < 2:
            raise MtssmError(
                f"Each group needs at least 2 subjects, but {listing(sizes.index[sizes < 2])} of "
                f"{name} has one. Merge groups, or convert a covariate from text to numbers."
            )
        levels, rows, df = list(sizes.index), np.eye(len(sizes)), sizes.to_numpy() - 1
        matrix = rows[values.cat.codes]
        ties = gammaln(sizes + 1).sum() + gammaln(sizes.value_counts() + 1).sum()
    else:
        mean, sd = values.mean(), values.std()
        levels = [f"mean - 1 sd ({mean - sd:.4g})", f"mean + 1 sd ({mean + sd:.4g})"]
        matrix = np.column_stack([np.ones(len(values)), (values - mean) / sd])
        rows, df = np.array([[1.0, -1], [1, 1]]), np.full(2, len(values) - 2)
        ties = gammaln(values.value_counts() + 1).sum()
    if gammaln(len(values) + 1) - ties < -np.log(ALPHA):
        warn(f"With {len(values)} subjects split like this, no difference could reach p < {ALPHA}.")
    return levels, matrix, rows, df


def max_statistic_test(
    curves: Floats, matrix: Floats, permutations: int, rng: Rng, least: float
) -> tuple[Floats, Floats]:
    """Return the statistic by step, and its p against the shuffles' maxima over all steps."""
    scores = (curves - curves.mean(0)) / np.sqrt(len(curves) * (curves.var(0) + least**2))
    basis = np.linalg.qr(matrix)[0]
    statistic = np.square(basis.T @ scores).sum(0)
    shuffled = (rng.permutation(basis) for _ in range(permutations))
    largest = np.sort([np.square(shuffle.T @ scores).sum(0).max() for shuffle in shuffled])
    reached = permutations - np.searchsorted(largest, statistic - 1e-12)
    return statistic, (1 + reached) / (1 + permutations)


def _group_bands(
    curves: Floats, matrix: Floats, rows: Floats, df: Floats, share: bool
) -> dict[str, tuple]:
    """Regress each step on the design; for groups, the HC2 variance is the usual sd^2 / n."""
    inverse = np.linalg.pinv(matrix)
    hat, weights = matrix @ inverse, rows @ inverse
    squares = np.square(curves - hat @ curves) / (1 - hat.diagonal()[:, None])
    mean, reach = weights @ curves, t_reach(np.sqrt(weights**2 @ squares), df[:, None])
    parts = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
    return {name: (("level", "step"), x.clip(0, 1) if share else x) for name, x in parts.items()}
