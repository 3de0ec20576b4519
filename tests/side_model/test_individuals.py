"""What the side model says of subjects, windows and means, against the trials themselves."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster.hierarchy import cut_tree, linkage

import mtssm
from mtssm import MtssmError, MtssmWarning
from tests import helpers, real, sticky
from tests.benchmarks.coins import excludes, with_coin

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def simulated():
    data, truth = sticky.study(subjects=40)
    return data, truth, mtssm.StateDraws(helpers.fit(data, stimuli="fixed"))


@pytest.fixture(scope="module")
def late():
    data, _ = sticky.study(trials=60, effect=2.5, onset=45)
    return data, mtssm.StateDraws(helpers.fit(data, stimuli="fixed"))


@pytest.fixture(scope="module")
def flanker(real_data):
    return real.study("flanker").data


def held(found, truth):
    return float(((found["lower"] <= truth) & (truth <= found["upper"])).mean())


def test_windows_hold_the_truth_and_the_models_own_do_not(simulated):
    data, truth, _ = simulated
    robust, model = (
        sticky.scores(
            sticky.windows(data, "0 + type", "type", intervals=i), sticky.in_window(truth).ravel()
        )
        for i in ("robust", "model")
    )
    assert robust["holds"] >= 0.9 and model["holds"] < 0.6
    assert robust["width"] <= robust["bootstrap"] and robust["error"] <= 1.01 * model["error"]


def test_windows_hold_flankers_other_trials(flanker):
    found = []
    for seed in range(3):
        data, others = sticky.split(flanker, 30, np.random.default_rng(seed))
        table = sticky.windows(data, "0 + congruity", "congruity")
        found.append(sticky.scores(table, sticky.held_out(flanker, others, "congruity", table)))
    scores = pd.DataFrame(found).mean()
    assert scores["holds"] >= 0.85 and scores["width"] <= scores["bootstrap"]


def test_curves_profiles_states_and_paths_hold_the_truth(simulated):
    _, truth, draws = simulated
    early = {"step": slice(0, 60)}
    assert held(mtssm.attraction(draws).isel(early), truth[..., :60]) > 0.9
    assert held(mtssm.profiles(draws).isel(early), truth.mean(1)[:, :60]) > 0.9
    level = float(draws.fit["posterior"]["coef"].mean())
    z = np.log(truth / (1 - truth)).mean(1)[:, :60] - level
    states = draws.fit["states"].to_dataset().isel(early)
    assert (abs(states["smoothed_mean"] - z) < 1.96 * states["smoothed_sd"]).mean() > 0.9
    limits = mtssm.paths(draws.fit).isel(early).mean("step").quantile([0.025, 0.975], "draw")
    assert held({"lower": limits[0], "upper": limits[1]}, z.mean(1)) >= 0.85


def test_with_one_condition_the_resampling_is_jeffreys_interval():
    data, _ = sticky.study(subjects=12, steps=21)
    found = mtssm.profiles(mtssm.StateDraws(helpers.fit(data, "1"), draws=4000)).isel(step=2)
    hits = (data["angle"][..., 2] > np.pi / 2).sum("trial").values
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        expected = stats.beta.ppf(share, hits + 0.5, 30 - hits + 0.5)
        np.testing.assert_allclose(found[name], expected, atol=0.02)


def test_a_subject_who_never_strays_is_not_certain(simulated):
    data = simulated[0].copy(deep=True)
    data["angle"][0] = 0.8
    fit = helpers.fit(data)
    rows = mtssm.window_attraction(fit).loc[data["subject"].values[0]]
    assert (rows["observed"] == 0).all() and (rows["mean"] < 0.01).all()
    assert (rows["upper"] > 0.03).all()
    profile = mtssm.profiles(fit).isel(subject=0)
    assert (profile["upper"] > profile["lower"]).all()


def test_stability_is_what_other_trials_show(flanker):
    halves = []
    for seed in range(2):
        data = sticky.split(flanker, 20, np.random.default_rng(seed))[0]
        halves.append(mtssm.cluster_profiles(helpers.fit(data, "0 + congruity"), 3))
    agreement = (halves[0]["cluster"] == halves[1]["cluster"]).mean()
    assert agreement - 0.1 < halves[0]["stability"].mean() < 0.85


def test_a_window_gives_each_subjects_own_share(simulated):
    data, _, draws = simulated
    own = sticky.trial_shares(data, (30, 50)).reshape(40, -1, 2).mean(1)
    table = mtssm.window_attraction(draws)
    np.testing.assert_allclose(table["observed"], own.ravel())
    assert table.attrs["overall"]["B"]["observed"] == pytest.approx(own[:, 1].mean())


def test_a_window_that_the_model_misses_brings_a_warning(late, typicality):
    for fit, name in ((late[1], "type"), (helpers.fit(typicality, "0 + Condition"), "Condition")):
        with pytest.warns(MtssmWarning, match=f"misses the data.*time_varying='{name}'"):
            mtssm.window_attraction(fit, window=(0, 20))
    with warnings.catch_warnings(action="error"):
        mtssm.window_attraction(helpers.fit(late[0], time_varying="type"), window=(0, 20))
        mtssm.window_attraction(helpers.fit(helpers.study(steps=41)))


def test_a_contrast_in_a_window_is_the_paired_t_test_of_its_shares(late):
    data, draws = late
    for window, clear in (((0, 40), False), ((50, 80), True)):
        own = sticky.trial_shares(data, window).reshape(30, -1, 2).mean(1)
        row = mtssm.contrasts(draws, "type", window=window).loc["B - A"]
        assert row["mean"] == pytest.approx(np.diff(own).mean()) and (row["p"] < 0.05) == clear
        assert row["t"] == pytest.approx(stats.ttest_rel(*own.T[::-1]).statistic, rel=0.15)
    assert mtssm.contrasts(draws, "type").loc["B - A", "lower"] > 0


def test_a_path_fits_window_is_a_fit_of_those_steps(demo):
    fit = helpers.fit(demo, "deviation ~ type * group")
    cut = helpers.fit(demo.sel(step=slice(30, 50)), "deviation ~ type * group")
    for window, expected in (((30, 50), cut), ((0, 100), fit)):
        found = mtssm.contrasts(fit, "type", by="group", window=window)
        np.testing.assert_allclose(found, mtssm.contrasts(expected, "type", by="group"), rtol=1e-5)
    assert "from 0% to 100% of the movement" in repr(found)


def test_windows_that_cannot_be_tested_are_refused(demo_fit):
    with pytest.raises(MtssmError, match="All trials are alike"):
        mtssm.contrasts(demo_fit, window=(100, 100))
    with pytest.raises(MtssmError, match=r"window must be \(first, last\)"):
        mtssm.contrasts(demo_fit, window=(300, 500))
    with pytest.raises(MtssmError, match="one number a trial"):
        mtssm.contrasts(helpers.fit(helpers.trials(), "score ~ type"), window=(30, 50))


@pytest.mark.parametrize("name", real.TERMS)
def test_means_in_table_chart_and_sentence_are_the_observed_shares(real_data, name):
    found = real.study(name)
    draws = mtssm.StateDraws(helpers.fit(found.data, found.terms, stimuli=found.stimuli), draws=96)
    table = mtssm.means(draws, found.factors)
    trials = found.data[found.factors].assign(
        share=(("subject", "trial"), sticky.trial_shares(found.data, (0, 100)))
    )
    own = trials.to_dataframe().dropna().groupby([*found.factors, "subject"])["share"].mean()
    expected = own.groupby(found.factors).mean().reindex(table.index)
    np.testing.assert_allclose(table["share"], expected, atol=0.01)
    assert list(table)[:6] == ["mean", "sd", "lower", "upper", "trials", "subjects"]
    assert "share" in repr(table).splitlines()[0] and "SE" not in repr(table)
    drawn = mtssm.plot.means(draws, found.factors).data
    np.testing.assert_allclose(drawn["mean"].dropna(), table["share"], atol=1e-3)
    np.testing.assert_allclose(np.sort(drawn["value"].dropna()), np.sort(own), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"intervals": "model"}, {"priors": (0, 0.5)}])
def test_a_reader_can_check_a_row(lexical, options):
    rows = mtssm.contrasts(helpers.fit(lexical, **options), p=True)
    np.testing.assert_allclose(rows["t"], rows["mean"] / rows["sd"])
    np.testing.assert_allclose(rows["p"], 2 * stats.t.sf(rows["t"].abs(), rows["df"]), atol=1e-9)
    reach = stats.t.ppf(0.975, rows["df"]) * rows["sd"]
    np.testing.assert_allclose(rows["upper"] - rows["lower"], 2 * reach, rtol=0.07)


def test_the_probability_graph_and_the_trend_pass_through_the_data(lexical):
    fit = helpers.fit(lexical, "0 + type + scale(bigram)")
    graph = mtssm.probability_curves(helpers.fit(lexical))
    assert graph["observed"].count() > 20 and abs(graph["observed"] - graph["mean"]).mean() < 0.04
    drawn = mtssm.plot.trends(fit).data.groupby("level")[["mean", "value"]].mean()
    np.testing.assert_allclose(drawn["mean"], drawn["value"], atol=0.02)


def test_at_a_group_averages_only_that_groups_subjects(demo):
    found = mtssm.attraction(
        helpers.fit(demo, "type + group"), at={"group": demo["group"].values[0, 0]}
    )
    assert found["mean"][:, 0, 0].count() == 12
    assert abs(found["overall_mean"] - found["observed"]).mean() < 0.02


def test_a_coin_has_no_slope_in_either_order(typicality):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        data = with_coin(typicality, "trial", rng)
        fit = helpers.fit(data, "0 + coin", slopes="coin", chains=2)
        found.append(mtssm.summary(fit).loc["slope[tails]"])
    assert sum(excludes(row, 1) for row in found) <= 1
    turned = mtssm.recode(data, "coin", {"tails": "tails", "heads": "heads"})
    other = mtssm.summary(helpers.fit(turned, "0 + coin", slopes="coin")).loc["slope[heads]"]
    inverse = 1 / other[["mean", "upper", "lower"]].to_numpy()
    np.testing.assert_allclose(inverse, found[-1][["mean", "lower", "upper"]], rtol=0.05)
    assert f"their ratio was {found[-1]['mean']:.2f}" in " ".join(mtssm.findings(fit))
    plain = mtssm.compare({"plain": helpers.fit(data, "0 + coin"), "slopes": fit}).loc["plain"]
    assert plain["elpd_diff"] <= 2 * plain["dse"]


def test_clusters_say_what_was_asked_and_what_the_data_support(demo):
    draws = mtssm.StateDraws(helpers.fit(demo.assign(cluster=demo["group"])), draws=96)
    found = mtssm.cluster_profiles(draws, 3, window=(30, 50))
    for text in (repr(found), found._repr_html_(), mtssm.plot.caption(mtssm.plot.clusters(found))):
        text = " ".join(text.split())
        assert (
            "3 clusters, as asked" in text and "no clear clusters" in text and "30% to 50%" in text
        )
    assert "asked" not in mtssm.cluster_profiles(found).attrs["finding"]
    assert "Dimensions" not in repr(found) and "Dimensions" in repr(found[["cluster"]])
    inside = found["profile"].sel(step=slice(30, 50)).values
    expected = cut_tree(linkage(inside, "ward"), 3).ravel()
    assert len(set(zip(found["cluster"].values, expected, strict=True))) == 3
    table = mtssm.members(found)
    assert list(table) == ["cluster", "stability", "group", "source_cluster"]
    assert table["group"].tolist() == demo["group"].values[:, 0].tolist()
    with pytest.raises(MtssmError, match="cannot change finished"):
        mtssm.cluster_profiles(found, window=(0, 20))


def test_a_split_of_the_subjects_averages_each_part_alone(simulated):
    data = simulated[0].assign(age=("subject", sticky.trial_shares(simulated[0]).mean(1)))
    name = f"C(age > {float(data['age'].median()):.4f})"
    draws = mtssm.StateDraws(helpers.fit(data, f"0 + type + {name}"), draws=96)
    rows = pd.DataFrame(mtssm.window_attraction(draws, name, sticky.WINDOW).attrs["overall"]).T
    np.testing.assert_allclose(rows["mean"], rows["observed"], atol=0.02)
    assert rows["mean"].diff().iloc[1] > 0.15 and np.diff(mtssm.means(draws, name)["share"]) > 0.08
    for ask in (mtssm.means, mtssm.attraction):
        with pytest.warns(MtssmWarning, match="says? little about age"):
            ask(helpers.fit(data, "0 + type + age"), at={"age": 0.1})


def test_gaps_late_in_one_condition_bias_no_share(simulated):
    data, _, whole = simulated
    gaps = (data["type"] == "B") & (data["step"] > 50) & (data["trial"] % 3 > 0)
    holed = mtssm.StateDraws(helpers.fit(data.assign(angle=data["angle"].where(~gaps))), draws=96)
    found, expected = (mtssm.contrasts(f, window=(30, 100)).iloc[0] for f in (holed, whole))
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.02)
    row = mtssm.window_attraction(holed, window=(30, 100)).attrs["overall"]["B"]
    assert row["observed"] == pytest.approx(row["mean"], abs=0.02)
    sizes = [mtssm.effect_sizes(fit)["d"].iloc[0] for fit in (holed, whole)]
    assert sizes[0] == pytest.approx(sizes[1], abs=0.25)


def test_shares_say_what_they_are_of(demo):
    fit = helpers.fit(demo.sel(step=slice(30, 70)), "0 + type + bigram", slopes="type")
    for text in (repr(mtssm.means(fit)), mtssm.plot.caption(mtssm.plot.means(fit))):
        assert "from 30% to 70%." in text and "holds bigram at the mean" in text
