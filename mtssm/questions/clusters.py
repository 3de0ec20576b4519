"""Groups of subjects with similar profiles, and whether there are any such groups.

Ward's method joins subjects by the distance between their profiles. It splits any set
of subjects, and even a smooth continuum earns a fair silhouette. So the silhouette only chooses
the number of clusters, once `unimodality` has found that the profiles have more than one mode.
"""

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats, Integers
from mtssm.common.wording import p_is
from mtssm.errors import MtssmError, check_count
from mtssm.fits.state_draws import Fit, StateDraws
from mtssm.questions.profiles import ALPHA
from mtssm.questions.unimodality import evenness_p, unimodality_p
from mtssm.study.clock import step_coords
from mtssm.study.outcomes import axis_attrs

MOST_CLUSTERS = 8
_LEAST_SUBJECTS, _MOST_PATHS = 4, 200


def cluster_profiles(fit: Fit | xr.Dataset, clusters: int | None = None) -> xr.Dataset:
    """Cluster the subjects by the similarity of their profiles.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`; or an earlier result of this function, which is cut again at no cost.
    clusters : int, optional
        The number of clusters, up to 8. By default it is the number with the best silhouette,
        or 1 if the profiles may well come from one population with a single mode.

    Returns
    -------
    Dataset
        On (subject): `cluster`, numbered from 1 by falling mean, and its `stability`, the
        share of posterior paths whose own clustering puts the subject there. Also the `profile`
        on (subject, step), and for each `count` of clusters the mean `silhouette`, `cuts` and
        `cut_stability`. The attributes hold the `suggested` number, the `p` of a single
        population with one mode, and the `finding` as a sentence.

    Examples
    --------
    >>> mtssm.cluster_profiles(fit, 3)[["cluster", "stability"]].to_dataframe()
    """
    found = fit if isinstance(fit, xr.Dataset) and "cuts" in fit else _explore(StateDraws.of(fit))  # type: ignore[arg-type]
    clusters = found.attrs["suggested"] if clusters is None else clusters
    check_count("clusters", clusters, 1)
    if clusters > found.sizes["count"]:
        raise MtssmError(
            f"clusters can be at most {found.sizes['count']} for these {found.sizes['subject']} "
            f"subjects; got {clusters}."
        )
    chosen = found.sel(count=clusters, drop=True)
    return found.assign(cluster=chosen["cuts"], stability=chosen["cut_stability"])


def _explore(draws: StateDraws) -> xr.Dataset:
    """Cluster into every number of clusters, and judge each."""
    subjects = draws.posterior.spec.subjects
    if len(subjects) < _LEAST_SUBJECTS:
        raise MtssmError(
            f"Clustering needs at least {_LEAST_SUBJECTS} subjects; got {len(subjects)}. "
            "mtssm.plot.profiles(fit) shows each of them."
        )
    paths = draws.profiles[1]
    curves, most = paths.mean(0), min(MOST_CLUSTERS, len(subjects) - 1)
    cuts, distances = _cuts(curves, most)
    scores = _silhouettes(cuts, distances)
    scale, rng = draws.posterior.profile_scale, np.random.default_rng([draws.seed, 2])
    p = unimodality_p(curves, rng)
    suggested = int(scores.argmax()) + 2 if p <= ALPHA else 1
    evidence = f"silhouette {scores.max():.2f}; test of one mode, {p_is(p)}"
    finding = f"No clear clusters (best {evidence}). Any split is only descriptive."
    if suggested > 1:
        finding = f"The profiles form {suggested} clusters ({evidence})."
        if evenness_p(curves, suggested, rng) > ALPHA:
            finding += " But subjects spread evenly over a range often look like this too."
        if alone := int((np.bincount(cuts[suggested - 1]) == 1).sum()):
            finding += f" But {alone} of them hold(s) a single subject, who may be an outlier."
    some = paths[:: -(-len(paths) // _MOST_PATHS)]
    stability = np.mean([list(map(_agrees, cuts, _cuts(path, most)[0])) for path in some], axis=0)
    return xr.Dataset(
        {
            "profile": (("subject", "step"), curves),
            "silhouette": ("count", np.append(np.nan, scores)),
            "cuts": (("count", "subject"), [_ranked(cut, curves.mean(1)) for cut in cuts]),
            "cut_stability": (("count", "subject"), stability),
        },
        {
            "subject": subjects,
            "count": np.arange(most) + 1,
            **step_coords(draws.posterior.spec.data),
        },
        {"suggested": suggested, "p": float(p), "finding": finding, **axis_attrs(scale)},
    )


def _cuts(curves: Floats, most: int) -> tuple[Integers, Floats]:
    """Return labels from 0 for 1 to `most` clusters, and the distances between the curves."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import pdist, squareform

    distances, size = pdist(curves), len(curves)
    node, cuts = np.arange(size), []
    # SciPy's cut_tree does the same, ten times more slowly.
    for done, (left, right) in enumerate(linkage(distances, "ward")[:, :2].astype(int).tolist()):
        node[(node == left) | (node == right)] = size + done
        if size - done - 1 <= most:
            cuts.append(np.unique(node, return_inverse=True)[1])
    return np.array(cuts[::-1]), squareform(distances)


def _silhouettes(cuts: Integers, distances: Floats) -> Floats:
    """Return the mean silhouette of each cut but the first; a lone subject scores 0."""
    scores = []
    for cut in cuts[1:]:
        member = cut[:, None] == np.arange(cut.max() + 1)
        sums, sizes = distances @ member, member.sum(0)
        own = sums[member] / (sizes[cut] - 1).clip(1)
        other = np.where(member, np.inf, sums / sizes).min(1)
        scores.append(
            ((other - own) / np.maximum(own, other).clip(1e-300) * (sizes[cut] > 1)).mean()
        )
    return np.array(scores)


def _agrees(cut: Integers, other: Integers) -> np.ndarray:
    """Tell who is in the same cluster in two cuts, once their clusters are best matched."""
    from scipy.optimize import linear_sum_assignment

    count = cut.max() + 1
    shared = np.bincount(cut * count + other, minlength=count**2).reshape(count, count)
    return linear_sum_assignment(shared, maximize=True)[1][cut] == other


def _ranked(cut: Integers, level: Floats) -> Integers:
    """Label the clusters from 1, by falling mean level."""
    return np.argsort(np.argsort(-np.bincount(cut, level) / np.bincount(cut)))[cut] + 1
