"""Groups of subjects with similar profiles, and whether there are any such groups.

Ward's method joins subjects by the distance between their profiles. It splits any set
of subjects, and even a smooth continuum earns a fair silhouette. So the silhouette only chooses
the number of clusters, once `unimodality_p` has found that the profiles have more than one mode.

That tests whether curves come from a population with one mode, however skewed.

The curves are scored on their leading principal components. On each, the scores are cut by least
squares (k-means) into two groups and into three, each with at least a tenth of the sample. Two
groups are judged by Ashman's D, the distance between their means over the root of their mean
variance: a long tail is far off but also wide, so it earns little. Three are judged by the share of
the variance that they leave.

The null law is Silverman's smoothed bootstrap: samples from the kernel density of the scores, at
the smallest bandwidth that leaves it one mode. That law is conservative, so the bandwidth is
widened by a factor set by simulation. The statistics are standardised by those samples and the
largest is tested, so one p covers all the looks. Looks beyond the first, which is two groups on
the first component, have a fixed handicap that keeps most of the power for that commonest case.

A flat population is on the edge of having two modes, and is often taken for groups. So
`evenness_p` sets the same scores against an even spread, for the finding to say so.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mtssm.common import GRID, Floats, Integers, Overview, at_note, counted, p_is
from mtssm.design import Setting
from mtssm.errors import MtssmError, check_count, listing, unknown, warn
from mtssm.fits import Fit, ModelFrame, StateDraws
from mtssm.questions import profiles
from mtssm.questions.profiles import ALPHA, BySubject
from mtssm.questions.tables import Estimates
from mtssm.reading.kinds import label
from mtssm.study import clock_of, step_coords, trials, window_steps

MOST_CLUSTERS = 8
_LEAST_SUBJECTS, _MOST_PATHS, _MOST_CODES = 4, 200, 4
_SHARED = " The model leans on an effect of the condition that all subjects share."
_OF_SUBJECT = "subject: "  # before the name of a variable that `members` lists


class Clusters(xr.Dataset):
    """A Dataset that shows as a summary. A part of it shows as any Dataset does."""

    __slots__ = ()

    def _summary(self) -> Overview | None:
        whole = self.sizes.get("subject") == self.attrs.get("subjects")
        if not (whole and {"cluster", "stability", "cuts"} <= set(self) and "count" in self.dims):
            return None
        lines = [
            f"{cluster}: {counted(len(rows), 'subject')}, mean stability "
            f"{rows['stability'].mean():.2f} ({listing(rows.index, 20)})"
            for cluster, rows in members(self).groupby("cluster")
        ]
        title = f"Clusters of {self.sizes['subject']} subjects' profiles {self.attrs['when']}"
        found = [self.attrs.get("at", ""), self.attrs["finding"]]
        return Overview(title.strip(), {"Finding": [" ".join(found).strip()], "Members": lines})

    def __repr__(self) -> str:
        return repr(summary) if (summary := self._summary()) else super().__repr__()

    def _repr_html_(self) -> str:
        return summary._repr_html_() if (summary := self._summary()) else super()._repr_html_()


def cluster_profiles(
    fit: Fit | xr.Dataset,
    clusters: int | None = None,
    *,
    window: tuple[float, float] | None = None,
    at: Setting | None = None,
) -> xr.Dataset:
    """Cluster the subjects by the similarity of their profiles.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`; or an earlier result of this function, which is cut again at no cost.
    clusters : int, optional
        The number of clusters, up to 8. By default it is the number with the best silhouette,
        or 1 if the profiles may well come from one population with a single mode.
    window : (float, float), optional
        Compare the profiles within this part of the movement alone, in percent or in ms.
    at : dict, optional
        Compare the profiles in one condition, such as ``{"type": "NW"}``, and not in the average
        one. The variables must vary within subjects.

    Returns
    -------
    Dataset
        On (subject): `cluster`, numbered from 1 by falling mean, and its `stability`, the
        share of drawn profiles whose own clustering puts the subject there. Also the `profile`
        on (subject, step), and for each `count` of clusters the mean `silhouette`, `cuts` and
        `cut_stability`. The attributes hold the `suggested` number, the `p` of a single
        population with one mode, and the `finding`: what was asked for, and what the data support.

    See Also
    --------
    members : Who is in which cluster, as a table.
    mtssm.compare_profiles : A test of groups that are known beforehand.
    mtssm.plot.clusters : The profiles by cluster.

    References
    ----------
    Ward, J. H. (1963). Hierarchical grouping to optimize an objective function. Journal of the
    American Statistical Association, 58, 236-244.

    Rousseeuw, P. J. (1987). Silhouettes: A graphical aid to the interpretation and validation of
    cluster analysis. Journal of Computational and Applied Mathematics, 20, 53-65.

    Silverman, B. W. (1981). Using kernel density estimates to investigate multimodality. Journal of
    the Royal Statistical Society B, 43, 97-99.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> clusters = mtssm.cluster_profiles(fit, 3)
    >>> sorted(set(clusters["cluster"].values.tolist()))
    [1, 2, 3]
    """
    finished = isinstance(fit, xr.Dataset) and "cuts" in fit.data_vars
    if finished and (window is not None or at):
        name = "at" if at else "window"
        raise MtssmError(f"{name} cannot change finished clusters. Pass it with the fit itself.")
    tree: Any = fit if finished else _explored(fit, window, at)
    clusters = tree.attrs["suggested"] if clusters is None else clusters
    check_count("clusters", clusters, 1)
    if clusters > tree.sizes["count"]:
        raise MtssmError(
            f"clusters can be at most {tree.sizes['count']} for these {tree.sizes['subject']} "
            f"subjects; got {clusters}."
        )
    chosen = tree.sel(count=clusters, drop=True)
    finding = support = tree.attrs.get("support", tree.attrs["finding"])
    if clusters != tree.attrs["suggested"]:
        score = f" (silhouette {float(chosen['silhouette']):.2f})" * (clusters > 1)
        asked = f"Cut into {counted(clusters, 'cluster')}, as asked{score}."
        finding = f"{asked} What the data support: {support[0].lower()}{support[1:]}"
    tree = tree.assign(cluster=chosen["cuts"], stability=chosen["cut_stability"])
    return tree.assign_attrs(finding=finding, support=support)


def members(clusters: xr.Dataset) -> pd.DataFrame:
    """List who is in which cluster, and how surely.

    Parameters
    ----------
    clusters : Dataset
        From `cluster_profiles`.

    Returns
    -------
    DataFrame
        One row a subject: the `cluster`, its `stability`, and every variable that differs only
        between subjects. A variable with one of those two names gets the prefix `source_`.

    See Also
    --------
    mtssm.compare_profiles : Whether the profiles go with such a variable.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> mtssm.members(mtssm.cluster_profiles(fit, 2)).columns.tolist()
    ['cluster', 'stability', 'group']
    """
    if not isinstance(clusters, xr.Dataset) or not {"cluster", "stability"} <= set(clusters):
        raise MtssmError("members takes clusters: mtssm.members(mtssm.cluster_profiles(fit)).")
    columns = {name: clusters[name].values for name in ("cluster", "stability")}
    for stored in (str(name) for name in clusters if str(name).startswith(_OF_SUBJECT)):
        name = stored.removeprefix(_OF_SUBJECT)
        columns[f"source_{name}" if name in columns else name] = clusters[stored].values
    return pd.DataFrame(columns, clusters.indexes["subject"])


def compare_clusters(clusters: xr.Dataset, variable: BySubject, *, seed: int = 0) -> pd.DataFrame:
    """Set clusters against groups of subjects or a questionnaire's scores, and test for a link.

    The test is that of `compare_profiles`, with each cluster's membership in the place of a step.
    It holds for clusters that were chosen without looking at the variable. If there are no clear
    clusters, `compare_profiles` asks the same without cutting the subjects apart.

    Parameters
    ----------
    clusters : Dataset
        From `cluster_profiles`.
    variable : str, Series or dict
        A column of `members`, or values by subject. Subjects without a value are left out, with a
        warning. Text, a factor of the formula and up to four different numbers name groups.
    seed : int
        Of the shuffles.

    Returns
    -------
    DataFrame
        A row a cluster: its subjects in each group, or their number with the scores' `M` and `SD`.
        ``attrs["p"]`` is the test, and ``attrs["finding"]`` says it in words.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> mtssm.compare_clusters(mtssm.cluster_profiles(fit, 2), "group").sum().to_dict()
    {'A': 12, 'B': 12}
    """
    listed = members(clusters).rename(index=label)
    if isinstance(variable, str) and variable not in (known := listed.columns[2:]):
        raise unknown("variable of the subjects called", variable, known)
    given = pd.Series(listed[variable] if isinstance(variable, str) else variable).dropna()
    if not (valued := listed.index.isin(given.index.map(label))).all() and valued.any():
        warn(f"{listing(listed.index[~valued])} have no value, and are left out of the comparison.")
        listed = listed[valued]
    name, values = profiles.by_subject(list(listed.index), given)
    cluster = listed["cluster"].set_axis(values.index)
    levels = getattr(clusters.get(f"{_OF_SUBJECT}{name}"), "attrs", {}).get("levels", ())
    if len(levels) or values.dtype == "category" or values.nunique() <= _MOST_CODES:
        values = trials.as_factor(values, levels).set_axis(values.index).rename(name)
        table, matrix = pd.crosstab(cluster, values), pd.get_dummies(values)
    else:
        table = values.groupby(cluster).agg(subjects="size", M="mean", SD="std")
        matrix = values.to_frame("score").assign(level=1)
    table, p, finding = Estimates(table), np.nan, f"One cluster cannot be compared by {name}."
    if len(table) > 1:
        both = pd.get_dummies(cluster).to_numpy(float), matrix.to_numpy(float)
        p = profiles.max_statistic_test(*both, 4999, np.random.default_rng(seed), 0)[1].min()
        claim = "The clusters differ" if p <= ALPHA else "No evidence that the clusters differ"
        finding = f"{claim} in {name} (permutation {p_is(p)}, {len(values)} subjects)."
    table.attrs = {"p": p, "finding": finding, "notes": [finding]}
    return table


def _subject_variables(spec: ModelFrame) -> dict[str, tuple]:
    """Return the variables that differ between subjects and within none, as the data have them."""
    names = [name for name in trials.variables(spec.data) if name not in GRID]
    table = trials.table(spec.data, names, spec.cells)
    alike = (table.groupby(spec.subject).nunique() <= 1).all() & (table.nunique() > 1)
    first = table.loc[:, alike].groupby(spec.subject).first()
    levels = {n: list(first[n].cat.categories) for n in first.select_dtypes("category")}
    attrs = {name: {"levels": each} for name, each in (levels | spec.design.factors).items()}
    return {f"{_OF_SUBJECT}{n}": ("subject", first[n].to_numpy(), attrs.get(n)) for n in first}


def _explored(fit: Any, window: Any, at: Setting | None) -> xr.Dataset:
    """Cluster once for each window and condition, however often the result is cut."""
    draws, key = StateDraws.of(fit), repr((window, at))
    if key not in draws.clusters:
        draws.clusters[key] = _explore(draws.held(at), window)
    return draws.clusters[key].copy(deep=True)


def _explore(draws: StateDraws, window: tuple[float, float] | None) -> xr.Dataset:
    """Cluster into every number of clusters, and judge each."""
    spec, subjects = draws.posterior.spec, draws.posterior.spec.subjects
    if len(subjects) < _LEAST_SUBJECTS:
        cause = f"Clustering needs at least {_LEAST_SUBJECTS} subjects; got {len(subjects)}."
        raise MtssmError(f"{cause} mtssm.plot.profiles(fit) shows each of them.")
    paths, clock = draws.profiles[1], clock_of(spec.data)
    inside = slice(None) if window is None else window_steps(clock, window)
    curves, most = draws.estimates[""][:, inside], min(MOST_CLUSTERS, len(subjects) - 1)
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
    some = paths[:: -(-len(paths) // _MOST_PATHS), :, inside]
    stability = np.mean([list(map(_agrees, cuts, _cuts(path, most)[0])) for path in some], axis=0)
    variables = {
        "profile": (("subject", "step"), draws.estimates[""]),
        "silhouette": ("count", np.append(np.nan, scores)),
        "cuts": (("count", "subject"), [_ranked(cut, curves.mean(1)) for cut in cuts]),
        "cut_stability": (("count", "subject"), stability),
        **_subject_variables(spec),
    }
    coords = {"subject": subjects, "count": np.arange(most) + 1, **step_coords(spec.data)}
    attrs = {"suggested": suggested, "p": float(p), "finding": finding, "axis": scale.axis}
    attrs |= {"subjects": len(subjects), "when": "" if window is None else clock.during(window)}
    attrs |= {} if window is None else {"window": list(map(float, window))}
    attrs["at"] = at_note(draws.at) + _SHARED * bool(draws.at and draws.posterior.can("attraction"))
    if len(lacking := subjects[np.bincount(spec.subject, spec.having(draws.at)) == 0]):
        warn(f"{listing(lacking)} have no trial in this condition, so the model alone places them.")
    return Clusters(variables, coords, attrs)


def _cuts(curves: Floats, most: int) -> tuple[Integers, Floats]:
    """Return labels from 0 for 1 to `most` clusters, and the distances between the curves."""
    distances, size = scipy.spatial.distance.pdist(curves), len(curves)
    node, cuts = np.arange(size), []
    merges = scipy.cluster.hierarchy.linkage(distances, "ward")[:, :2].astype(int)
    # SciPy's cut_tree does the same, ten times more slowly.
    for done, (left, right) in enumerate(merges.tolist()):
        node[(node == left) | (node == right)] = size + done
        if size - done - 1 <= most:
            cuts.append(np.unique(node, return_inverse=True)[1])
    return np.array(cuts[::-1]), scipy.spatial.distance.squareform(distances)


def _silhouettes(cuts: Integers, distances: Floats) -> Floats:
    """Return the mean silhouette of each cut but the first; a lone subject scores 0."""
    scores = []
    for cut in cuts[1:]:
        member = cut[:, None] == np.arange(cut.max() + 1)
        sums, sizes = distances @ member, member.sum(0)
        within = sums[member] / (sizes[cut] - 1).clip(1)
        nearest = np.where(member, np.inf, sums / sizes).min(1)
        widths = (nearest - within) / np.maximum(within, nearest).clip(1e-300)
        scores.append((widths * (sizes[cut] > 1)).mean())
    return np.array(scores)


def _agrees(cut: Integers, other: Integers) -> np.ndarray:
    """Tell who is in the same cluster in two cuts, once their clusters are best matched."""
    count = cut.max() + 1
    shared = np.bincount(cut * count + other, minlength=count**2).reshape(count, count)
    return scipy.optimize.linear_sum_assignment(shared, maximize=True)[1][cut] == other


def _ranked(cut: Integers, level: Floats) -> Integers:
    """Label the clusters from 1, by falling mean level."""
    return np.argsort(np.argsort(-np.bincount(cut, level) / np.bincount(cut)))[cut] + 1


_SAMPLES, _MOST_CUTS, _HANDICAP, _WIDENING = 399, 30, 0.6, 1.3
_LEAST_GROUP, _LEAST_COMPONENT = 0.1, 0.1  # shares of the sample, and of the variance


def unimodality_p(curves: Floats, rng: np.random.Generator) -> float:
    """Return the p of one mode, for curves on (subjects, steps)."""
    if not np.ptp(curves, axis=0).any():
        return 1.0
    components, sizes, _ = np.linalg.svd(curves - curves.mean(0), full_matrices=False)
    leading = max(np.sum(sizes**2 > _LEAST_COMPONENT * np.sum(sizes**2)), 1)
    looks = []
    for rank, scores in enumerate(map(_tamed, components.T[:leading])):
        samples = rng.choice(scores, (_SAMPLES, len(scores)))
        samples += rng.normal(0, _WIDENING * critical_bandwidth(scores), samples.shape)
        for groups in range(2, min(3, len(scores) // 2) + 1):
            values = np.log(separation(np.vstack([scores, samples]), groups))
            handicap = _HANDICAP * (min(rank, 1) + groups - 2)
            looks.append((values - values[1:].mean()) / values[1:].std() - handicap)
    largest = np.max(looks, axis=0)
    return float(np.mean(largest >= largest[0]))


def _tamed(scores: Floats) -> Floats:
    """Drop outliers, which would hide groups, and shorten a long tail, which would pass for one.

    An outlier lies beyond a gap as wide as all the rest. The scores then go half of the way to
    Yeo and Johnson's transform; the whole way would also draw in a small group.
    """
    ordered, few = np.sort(scores), int(_LEAST_GROUP * len(scores))
    gaps, place = np.diff(ordered), np.arange(1, len(scores))
    low = ordered[1:][(gaps > ordered[-1] - ordered[1:]) & (place < few)]
    high = ordered[:-1][(gaps > ordered[:-1] - ordered[0]) & (place > len(scores) - few)]
    scores = scores[(scores >= low.max(initial=-np.inf)) & (scores <= high.min(initial=np.inf))]
    scores = (scores - scores.mean()) / (scores.std() or 1)
    return scipy.stats.yeojohnson(scores, (1 + scipy.stats.yeojohnson_normmax(scores)) / 2)


def evenness_p(curves: Floats, groups: int, rng: np.random.Generator) -> float:
    """Return how often uniform scores on the first component fall into groups as clearly."""
    scores = np.linalg.svd(curves - curves.mean(0), full_matrices=False)[0][:, 0]
    scores = _tamed(scores)
    samples = np.vstack([scores, rng.random((_SAMPLES, len(scores)))])
    values = separation(samples, min(groups, 3, len(scores) // 2))
    return float(np.mean(values >= values[0]))


def critical_bandwidth(scores: Floats) -> float:
    """Return the smallest bandwidth, to within 8%, at which the kernel density has one mode."""
    gaps = np.linspace(scores.min(), scores.max(), 128)[:, None] - scores
    for bandwidth in np.geomspace(0.05, 1, 41) * np.ptp(scores) / 2:
        rising = np.diff(np.exp(-0.5 * (gaps / bandwidth) ** 2).sum(1)) > 0
        if not (~rising[:-1] & rising[1:]).any():
            break
    return float(bandwidth)


def separation(samples: Floats, groups: int) -> Floats:
    """Return for each row Ashman's D of its two groups, or total over within squares of three."""
    size = samples.shape[1]
    least = max(int(_LEAST_GROUP * size), 2)
    cuts = np.unique(np.linspace(least, size - least, _MOST_CUTS).round().astype(int))
    edges = np.array([(0, *inner, size) for inner in combinations(cuts, groups - 1)])
    edges = edges[np.diff(edges).min(1) >= least]
    ordered, counts = np.pad(np.sort(samples), ((0, 0), (1, 0))), np.diff(edges)
    means = np.diff(ordered.cumsum(1)[:, edges]) / counts
    squares = (np.diff(np.square(ordered).cumsum(1)[:, edges]) - counts * means**2).clip(1e-12)
    if groups > 2:
        return size * samples.var(1) / squares.sum(-1).min(1)
    distances = np.diff(means)[..., 0] / np.sqrt((squares / (counts - 1)).mean(-1))
    return distances[np.arange(len(samples)), squares.sum(-1).argmin(1)]
