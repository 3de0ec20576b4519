import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster.hierarchy import cut_tree, linkage

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.questions import clusters
from tests.benchmarks.profiles import cluster_rate

STEPS = 41
TIME = np.linspace(0, 100, STEPS)
FALL = -12 * (TIME / 100) ** 3


def bump(centre, height):
    return height * np.exp(-(((TIME - centre) / 10) ** 2))


def study(courses, seed=0, subjects=24):
    """Subjects in turn belong to the groups of `courses`, and all end on the target's side."""
    design = pd.DataFrame(
        itertools.product(range(subjects), ["A", "B"] * 20), columns=["subject", "type"]
    )
    design["group"] = np.array(list(courses))[design["subject"] % len(courses)]
    data = mtssm.simulate(
        design, "0 + type", [-1, 0], steps=STEPS, sigma=0.05, population=FALL, seed=seed
    )
    # Draw the sides again with less spread between subjects than the model's N(0, 1).
    rng = np.random.default_rng(seed)
    own = np.array([courses[group] + 0 * TIME for group in data["group"].values[:, 0]])
    logit = (FALL + own + rng.normal(0, 0.3, (subjects, 1)))[:, None] - (
        data["type"].values == "A"
    )[..., None]
    side = rng.logistic(size=logit.shape) < logit
    return data.assign(angle=data["angle"].copy(data=np.where(side, 2.3, 0.8)))


def draws_of(data, formula="0 + type", **options):
    with warnings.catch_warnings(action="ignore", category=MtssmWarning):
        fit = mtssm.fit(data, formula, chains=1, draws=100, seed=1, progress=False, **options)
    return mtssm.StateDraws(fit, draws=48)


@pytest.fixture(scope="module")
def two():
    return study({"a": 0, "b": bump(40, 2)})


@pytest.fixture(scope="module")
def planted(two):
    return draws_of(two)


@pytest.fixture(scope="module")
def flat():
    return draws_of(study({"a": 0, "b": 0}))


def test_profiles_follow_the_observed_shares(two, planted):
    found = mtssm.profiles(planted)
    observed = (two["angle"] > np.pi / 2).mean("trial")
    assert abs(found["mean"] - observed).mean() < 0.025
    assert (found["lower"] <= found["upper"]).all()
    assert found["state_mean"][:, -1].max() < -4


def test_planted_clusters_are_found():
    draws = draws_of(study({"a": 0, "b": bump(20, 3), "c": bump(50, 3.5)}))
    found = mtssm.cluster_profiles(draws)
    assert found.attrs["suggested"] == 3
    assert "form 3 clusters" in found.attrs["finding"]
    assert len(set(zip(found["cluster"].values, np.arange(24) % 3, strict=True))) == 3
    assert found["stability"].min() > 0.9
    assert (np.diff(found["profile"].mean("step").groupby(found["cluster"]).mean()) < 0).all()
    assert mtssm.cluster_profiles(found, 7)["stability"].mean() < 0.8


def test_absent_clusters_are_not_found(flat):
    found = mtssm.cluster_profiles(flat)
    assert found.attrs["suggested"] == 1
    assert (found["cluster"] == 1).all()
    assert "No clear clusters" in found.attrs["finding"]


@pytest.mark.parametrize("probabilities", [False, True])
def test_skew_is_not_taken_for_groups(probabilities):
    assert cluster_rate("lognormal, sigma 0.5", probabilities, 20) <= 0.1
    assert cluster_rate("20 and 20, 4 sd apart", probabilities, 20) >= 0.7


def test_groups_that_differ_only_in_a_lesser_component_are_found():
    rng = np.random.default_rng(0)
    curves = rng.normal(0, [8, 1], (60, 2)) + np.outer(np.arange(60) % 2, [0, 8])
    assert clusters.unimodality_p(curves, rng) <= 0.05


def test_separation_and_bandwidth_match_their_definitions():
    scores = np.sort(np.random.default_rng(0).gamma(2, size=20))

    def within(cuts):
        return sum(len(part) * part.var() for part in np.split(scores, cuts))

    low, high = np.split(scores, min(([cut] for cut in range(2, 19)), key=within))
    ashman = (high.mean() - low.mean()) / np.sqrt((low.var(ddof=1) + high.var(ddof=1)) / 2)
    assert clusters.separation(scores[None], 2) == pytest.approx(ashman)
    least = min(within([i, j]) for i in range(2, 19) for j in range(i + 2, 19))
    assert clusters.separation(scores[None], 3) == pytest.approx(within([]) / least)
    # Two equal normals merge when they are two sd apart.
    assert clusters.critical_bandwidth(np.array([0.0, 6])) == pytest.approx(3, rel=0.08)
    assert clusters.unimodality_p(np.ones((5, 3)), np.random.default_rng(0)) == 1


def test_late_drift_decides_nothing():
    draws = draws_of(study({"a": 0, "b": np.where(TIME > 85, -20, 0)}))
    assert mtssm.cluster_profiles(draws).attrs["suggested"] == 1
    assert not mtssm.compare_profiles(draws, "group")["differs"][TIME > 80].any()


def test_cuts_and_silhouettes_match_their_definitions(flat):
    found = mtssm.cluster_profiles(flat, 4)
    curves, cluster = found["profile"].values, found["cluster"].values
    expected = cut_tree(linkage(curves, "ward"), 4).ravel()
    assert len(set(zip(cluster, expected, strict=True))) == len(set(cluster)) == 4
    scores = []
    for curve, own in zip(curves, cluster, strict=True):
        distance, size = np.linalg.norm(curves - curve, axis=1), (cluster == own).sum()
        a = distance[cluster == own].sum() / max(size - 1, 1)
        b = min(distance[cluster == other].mean() for other in set(cluster) - {own})
        scores.append((b - a) / max(a, b) if size > 1 else 0)
    assert found["silhouette"].sel(count=4) == pytest.approx(np.mean(scores))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("0 + type", {}),
        ("0 + group", {}),
        ("type * group", {}),
        ("type + group", {"time_varying": "group"}),
        ("type + group", {"slopes": "group"}),
    ],
)
def test_a_planted_difference_is_located_under_any_formula(two, formula, options):
    found = mtssm.compare_profiles(draws_of(two, formula, **options), "group", permutations=499)
    assert found["p"] == 1 / 500
    assert found["differs"][abs(TIME - 40) <= 5].all()
    assert not found["differs"][abs(TIME - 40) > 20].any()
    assert 20 <= found["start"].item() < 40 < found["end"].item() <= 60


def test_a_difference_in_level_is_not_lost_to_its_coefficient():
    data = study({"a": 0, "b": 1.5})
    without, with_term = (draws_of(data, formula) for formula in ("type", "type + group"))
    assert abs(mtssm.profiles(without)["mean"] - mtssm.profiles(with_term)["mean"]).mean() < 0.01
    assert mtssm.compare_profiles(with_term, "group")["p"] < 0.001
    shares = (data["angle"] > np.pi / 2).mean("trial").values
    curves = mtssm.attraction(with_term, "group")
    assert abs(curves["overall_mean"].sel(level="b") - shares[1::2].mean(0)).max() < 0.04
    assert curves["mean"].sel(level="b")[::2].isnull().all()
    by_type = mtssm.attraction(with_term, "type")["mean"].mean("level")
    assert abs(by_type - shares).mean() < 0.025


def test_random_groups_differ_one_time_in_twenty(flat):
    rng = np.random.default_rng(0)
    labels = (pd.Series(rng.permutation(["x"] * 8 + ["y"] * 16)) for _ in range(200))
    p = [
        mtssm.compare_profiles(flat, each, permutations=99, seed=k)["p"]
        for k, each in enumerate(labels)
    ]
    assert 0.01 <= np.mean(np.array(p) <= 0.05) <= 0.1
    assert 0.42 < np.mean(p) < 0.58


def test_p_and_bands_match_scipy():
    draws = draws_of(study({"a": 0, "b": 0.3}, subjects=10))
    found, curves = mtssm.compare_profiles(draws, "group"), mtssm.profiles(draws)["mean"].values

    def largest(a, b):
        return (np.square(curves[a].mean(0) - curves[b].mean(0)) / (curves.var(0) + 0.02**2)).max()

    groups = np.arange(0, 10, 2), np.arange(1, 10, 2)
    exact = stats.permutation_test(groups, largest, vectorized=False, alternative="greater")
    assert found["p"].item() == pytest.approx(exact.pvalue, abs=0.02)
    lower = stats.ttest_1samp(curves[::2], 0).confidence_interval().low
    np.testing.assert_allclose(found["lower"].sel(level="a"), lower.clip(0), atol=1e-10)


def test_a_covariate_is_matched_by_subject(planted):
    score = pd.Series(np.arange(24) % 2 + np.linspace(0, 0.5, 24), name="score")
    found = mtssm.compare_profiles(planted, score[::-1].rename(index=str))
    assert found["p"] < 0.001
    line = stats.linregress(score, mtssm.profiles(planted)["mean"][:, 16])
    high = line.intercept + line.slope * (score.mean() + score.std())
    assert found["mean"][1, 16].item() == pytest.approx(high)
    assert found["p"] == mtssm.compare_profiles(planted, score.to_dict())["p"]


def test_shared_draws_give_the_same_windows(planted):
    table = mtssm.window_attraction(planted, window=(30, 50))
    pd.testing.assert_frame_equal(table, mtssm.window_attraction(planted.fit, draws=48))
    inside = mtssm.attraction(planted)["mean"][..., (TIME >= 30) & (TIME <= 50)].mean("step")
    np.testing.assert_allclose(table["mean"], inside.values.ravel())


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("type", "varies within subjects"),
        ("grop", "Did you mean 'group'"),
        ({0: "a", 1: "b"}, "no usable value for subject"),
        (dict.fromkeys(range(24), "a"), "same value"),
        (dict.fromkeys(range(24), "a") | {3: "b"}, "at least 2 subjects"),
        (pd.Series([1, 2], [0, 0]), "several values"),
        ([1, 2], "Series or dict"),
    ],
)
def test_bad_variables_are_refused(flat, variable, message):
    with pytest.raises(MtssmError, match=message):
        mtssm.compare_profiles(flat, variable)


def test_too_few_subjects_are_named():
    few = draws_of(study({"a": 0, "b": 0}, subjects=4))
    with pytest.warns(MtssmWarning, match="no difference could reach"):
        mtssm.compare_profiles(few, "group")
    with pytest.raises(MtssmError, match="at most 3"):
        mtssm.cluster_profiles(few, 4)
    with pytest.raises(MtssmError, match="at least 4 subjects"):
        mtssm.cluster_profiles(draws_of(study({"a": 0}, subjects=3)))


def test_an_even_spread_is_told_from_distinct_groups():
    rng, shape = np.random.default_rng(0), np.sin(np.linspace(0, np.pi, 11))
    even = [clusters.evenness_p(np.outer(rng.random(40), shape), 2, rng) for _ in range(40)]
    assert np.mean(np.array(even) <= 0.05) <= 0.1
    assert clusters.evenness_p(np.outer(rng.normal(7 * (np.arange(40) % 2)), shape), 2, rng) < 0.01


def test_one_outlier_hides_no_groups():
    rng = np.random.default_rng(0)
    height = rng.normal(8 * (np.arange(40) % 2)) + 25 * (np.arange(40) == 1)
    assert clusters.unimodality_p(np.outer(height, np.ones(5)), rng) < 0.05


@pytest.mark.parametrize("formula", ["0 + type * group", "deviation ~ type * group", "switching"])
def test_profiles_in_a_condition_are_near_the_subjects_own_means_there(demo, formula):
    if formula == "switching":
        fit = mtssm.switching(demo, "type * group", seed=1)
    else:
        fit = mtssm.fit(demo, formula, seed=1, progress=False)
    draws = mtssm.StateDraws(fit, draws=50)
    values = draws.posterior.values.mean(1)
    spec = draws.posterior.spec
    for level in ("HF", "NW"):
        inside = (spec.column("type") == level).to_numpy()
        own = pd.Series(values[inside]).groupby(spec.subject[inside]).mean()
        profile = mtssm.cluster_profiles(draws, at={"type": level})["profile"].mean("step")
        assert profile.mean() == pytest.approx(own.mean(), abs=0.15 * values.std())
        assert np.corrcoef(profile, own)[0, 1] > 0.6
    with pytest.raises(mtssm.MtssmError, match="one value of 'group'"):
        mtssm.cluster_profiles(draws, at={"group": "A"})
    with pytest.raises(mtssm.MtssmError, match="at cannot change finished"):
        mtssm.cluster_profiles(mtssm.cluster_profiles(draws), at={"type": "HF"})


def test_two_clusters_against_two_groups_agree_with_fishers_test(demo_fit):
    from scipy.stats import hypergeom

    clusters = mtssm.cluster_profiles(mtssm.StateDraws(demo_fit, draws=20), 2)
    table = mtssm.compare_clusters(clusters, "group")
    assert table.equals(pd.crosstab(*(mtssm.members(clusters)[n] for n in ("cluster", "group"))))
    size, counts = table.iloc[0].sum(), np.arange(25)
    as_far = abs(counts - size / 2) >= abs(table.iloc[0, 0] - size / 2)
    assert table.attrs["p"] == pytest.approx(
        hypergeom(24, 12, size).pmf(counts)[as_far].sum(), abs=0.03
    )

    scores = (10.0 * clusters["cluster"] + np.arange(24) % 3).to_series().rename("anxiety")
    with pytest.warns(mtssm.MtssmWarning, match="'1', '2' have no value"):
        table = mtssm.compare_clusters(clusters, scores.mask(scores.index == 1).drop(2))
    assert table["subjects"].sum() == 22 and "differ in anxiety" in table.attrs["finding"]
    assert np.isnan(mtssm.compare_clusters(mtssm.cluster_profiles(clusters, 1), scores).attrs["p"])
    with pytest.raises(mtssm.MtssmError, match="no variable of the subjects called 'type'"):
        mtssm.compare_clusters(clusters, "type")


def test_coded_groups_are_groups_and_a_subject_without_the_condition_is_named(demo):
    first = mtssm.cluster_profiles(mtssm.fit(demo, "deviation ~ type", progress=False), 2)
    site = first["cluster"].where(first["cluster"] == 2, 1 + 2 * (first["subject"] % 2))
    stage = site.copy(data=np.array(["young", "middle", "old"])[site - 1])
    data = mtssm.recode(demo.assign(site=site, stage=stage), "stage", ["young", "middle", "old"])
    data["angle"] = data["angle"].where((data["subject"] > 1) | (data["type"] != "NW"))
    fit = mtssm.fit(data, "deviation ~ type", progress=False)
    clusters = mtssm.cluster_profiles(fit, 2)
    assert mtssm.compare_clusters(clusters, "site").attrs["p"] < 0.01
    assert list(mtssm.compare_clusters(clusters, "stage")) == ["young", "middle", "old"]
    with pytest.warns(mtssm.MtssmWarning, match="'1' have no trial in this condition"):
        mtssm.cluster_profiles(fit, at={"type": "NW"})
