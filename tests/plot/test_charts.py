import json
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from xml.etree import ElementTree

import altair as alt
import numpy as np
import pandas as pd
import pytest
import vl_convert
import xarray as xr
from scipy.stats import gaussian_kde

import mtssm
from mtssm import MtssmError, plot
from mtssm.plot import display, printing
from tests import helpers

ODD = ["<script>x</script>", "a.b[0]", 'it\'s "so" \\']
ODD_NAME = "c.d[1] 'e\" \\"


def find(node, key):
    if isinstance(node, dict):
        if key in node:
            yield node[key]
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from find(child, key)


def colours(chart):
    scale = next(c["scale"] for c in find(chart.to_dict(), "color") if "scale" in c)
    return dict(zip(scale["domain"], scale["range"], strict=True))


def subtitle(chart):
    return " ".join(line for lines in find(chart.to_dict(), "subtitle") for line in lines)


def row_count(chart):
    return sum(map(len, chart.to_dict()["datasets"].values()))


def svg_of(chart):
    return ElementTree.fromstring(vl_convert.vegalite_to_svg(chart.to_dict()))


def quick_fit(data, formula, **options):
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        return mtssm.fit(data, formula, chains=2, draws=100, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def draws(demo_fit):
    return mtssm.StateDraws(demo_fit, draws=32)


@pytest.fixture(scope="module")
def odd():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=6, stimuli=12), steps=11)
    labels = pd.Series(data["type"].values.ravel()).map(
        dict(zip(["HF", "LF", "NW"], ODD, strict=True))
    )
    data["kind"] = data[ODD_NAME] = ("subject", "trial"), labels.to_numpy(object).reshape(6, -1)
    data = data.assign_coords(subject=[f"s.{k}'\"" for k in range(6)])
    return mtssm.StateDraws(
        quick_fit(data, "0 + kind", time_varying="kind", population=True), draws=16
    )


def test_trajectories_show_the_means_of_all_trials(demo):
    chart = plot.trajectories(demo)
    means = chart.data.query("average == 1 and level == 'NW'")
    expected = demo["x"].where(demo["type"] == "NW").mean(["subject", "trial"])
    np.testing.assert_allclose(means["x"], expected, atol=1e-3)
    assert f"Thin lines: {chart.data['trial'].nunique()} of them" in subtitle(chart)


def test_one_subject_shows_that_subjects_trials(demo):
    rows = plot.angles(demo, subject=3).data.query("average != 1 and percent == 0")
    expected = demo["angle"].sel(subject=3, step=0).dropna("trial")
    np.testing.assert_allclose(rows["angle"], np.degrees(expected), atol=0.06)


def test_rose_wedges_hold_the_share_on_each_side(demo):
    rows = plot.rose(demo).data.query("level == 'LF'")
    angle = demo["angle"].where(demo["type"] == "LF")
    left = rows.query("first < -0.01")["share"].sum()
    assert left == pytest.approx(float((angle > np.pi / 2).sum() / angle.count()), abs=1e-3)


def test_measure_shows_histograms_and_means():
    raw = mtssm.datasets.demo(subjects=4)
    found, chart = mtssm.measures(raw), plot.measure(raw, "AUC", bins=10)
    rows, own = chart.data.query("panel == 'NW'"), found.query("type == 'NW'")["AUC"]
    counts = np.histogram(own, np.histogram_bin_edges(found["AUC"], 10))[0]
    np.testing.assert_allclose(rows["share"].dropna(), counts / len(own), atol=1e-3)
    assert rows["centre"].max() == pytest.approx(own.mean(), rel=1e-2)
    assert colours(chart) == colours(plot.rose(mtssm.prepare(raw)))
    found.loc[:2, "AUC"] = np.nan
    assert "3 trial(s) with a missing value" in subtitle(plot.measure(found, "AUC"))


def test_densities_and_intervals_are_the_reported_ones(demo_fit):
    rows = plot.posterior(demo_fit, "bigram").data
    values, curve = (
        demo_fit["posterior"]["coef"].sel(term="bigram").values.ravel(),
        rows.dropna(subset="density"),
    )
    expected = gaussian_kde(values)(curve["value"])
    np.testing.assert_allclose(curve["density"], expected, atol=0.02 * expected.max())
    assert rows["upper"].max() == pytest.approx(mtssm.summary(demo_fit).loc["bigram", "upper"])
    forest, reported = plot.contrasts(demo_fit).data, mtssm.contrasts(demo_fit, "type")
    assert list(forest["contrast"]) == list(reported.index)
    np.testing.assert_allclose(forest["lower"], reported["lower"], atol=1e-3)


def test_chain_charts_show_the_chains_as_sampled(demo_fit):
    chains = demo_fit["model_posterior"]["coef"].sel(term="bigram").values
    trace = plot.trace(demo_fit, ["bigram"]).data.query("level == '2'")
    np.testing.assert_allclose(trace["value"], chains[1], atol=1e-3)
    centred = chains - chains.mean(1, keepdims=True)
    expected = [np.mean([c[k:] @ c[: len(c) - k] / (c @ c) for c in centred]) for k in range(6)]
    np.testing.assert_allclose(
        plot.autocorrelation(demo_fit, "bigram", lags=5).data["value"], expected, atol=1e-3
    )


def test_attraction_shows_its_result_and_window(draws):
    found = mtssm.attraction(draws)
    chart = plot.attraction(found, window=(10, 25))
    rows, expected = chart.data.query("level == 'LF'"), found.sel(level="LF")
    np.testing.assert_allclose(rows["mean"].dropna(), expected["overall_mean"], atol=1e-3)
    upper = rows["upper"].dropna().to_numpy()
    np.testing.assert_allclose(upper, expected["overall_upper"], atol=0.04)
    assert np.diff(upper, 2).std() < np.diff(expected["overall_upper"], 2).std() / 2
    data = draws.fit["observed_data"]
    away = (data["angle"] > np.pi / 2).where((data["type"] == "LF") & data["angle"].notnull())
    shares = away.mean("trial").mean("subject")[::4]
    np.testing.assert_allclose(rows["observed"].dropna(), shares, atol=1e-3)
    assert "10% to 25%; it is no test" in subtitle(chart) and "same throughout" in subtitle(chart)
    window = plot.window_attraction(draws, window=(10, 25)).data.query("subject == '5'")
    inside = found["mean"].sel(subject=5, step=slice(10, 25)).mean("step")
    np.testing.assert_allclose(window["mean"], inside, atol=1e-3)


def test_probability_curves_are_logistic(demo_fit):
    rows = plot.probability_curves(demo_fit, at={"bigram": 0}).data.query("level == 'HF'")
    level = demo_fit["posterior"]["coef"].sel(term="type[HF]").values.reshape(-1, 1)
    expected = (1 / (1 + np.exp(-level - rows["state"].values))).mean(0)
    np.testing.assert_allclose(rows["mean"], expected, atol=0.01)
    assert plot.probability_curves(demo_fit, covariate="bigram").data["panel"].nunique() == 3


def test_clusters_show_their_members_means(draws):
    found = mtssm.cluster_profiles(draws, 2)
    rows = plot.clusters(found).data.query("average == 1")
    expected = found["profile"][found["cluster"] == 1].mean("subject")
    np.testing.assert_allclose(rows["value"][:101], expected, atol=1e-3)
    assert len(colours(plot.clusters(found, 5))) == 5


def test_wide_late_bands_do_not_squash_a_time_course():
    percent = np.arange(101.0)
    reach = np.where(percent > 80, 50, 0.5)
    mean = np.where(abs(percent - 40) <= 10, 1.0, 0)
    parts = {"mean": mean, "lower": mean - reach, "upper": mean + reach, "excludes_zero": mean > 0}
    course = xr.Dataset(
        {name: (("contrast", "step"), [values]) for name, values in parts.items()},
        {"contrast": ["B - A"], "percent": ("step", percent)},
        {"variable": "type", "intervals": "some intervals"},
    )
    chart = plot.time_course(course)
    low, high = next(y["scale"]["domain"] for y in find(chart.to_dict(), "y") if "scale" in y)
    assert -1 < low < -0.5 and 1.5 < high < 2
    assert chart.data[["start", "end"]].dropna().values.tolist() == [[30, 50]]
    assert "runs off the chart" in subtitle(chart)


def test_checks_show_data_model_and_the_constant_angle(odd):
    found = mtssm.check(odd.fit, replicates=5)
    rows = plot.checks(found, "changes").data
    np.testing.assert_allclose(rows["observed"].dropna(), found["changes_observed"], atol=1e-3)
    np.testing.assert_allclose(rows["mean"].dropna(), found["changes_mean"], atol=1e-3)
    scores = plot.checks(found, "reconstruction").data.groupby("level")["overall"].max()
    assert scores["Constant angle"] == pytest.approx(
        float(found["reconstruction_constant"]), abs=0.01
    )
    assert {"Side changes", "Reconstruction", *ODD} <= set(svg_of(plot.checks(found)).itertext())


def test_study_charts():
    power = pd.DataFrame(
        {"subjects": 20, "stimuli": [10, 30], "contrast": "B - A", "power": [0.4, 0.9]}
    ).assign(lower=[0.3, 0.8], upper=[0.5, 0.95])
    chart = plot.power(power)
    assert chart.data[["size", "power"]].values.tolist() == [[10, 0.4], [30, 0.9]]
    assert "Stimuli" in svg_of(chart).itertext()

    with ThreadPoolExecutor(1) as pool:
        study = mtssm.simulation_study(datasets=2, scenarios=[1], executor=pool, progress=False)
    np.testing.assert_allclose(plot.ranks(study).data["share"], study["ranks"][0], atol=1e-3)


@pytest.mark.parametrize(
    "draw",
    [plot.attraction, plot.contrasts, plot.posterior, plot.probability_curves, plot.profiles],
)
def test_intervals_are_named(draws, draw):
    assert mtssm.describe_intervals(draws.fit) in subtitle(draw(draws))


def test_a_condition_keeps_its_colour(demo, draws):
    expected = dict(zip(["HF", "LF", "NW"], plot.PALETTE, strict=False))
    for draw in (
        plot.trajectories,
        plot.attraction,
        plot.window_attraction,
        plot.probability_curves,
    ):
        assert colours(draw(draws)) == expected
    assert colours(plot.posterior(draws))["type[NW]"] == expected["NW"]
    del expected["HF"]
    subset = demo.where(demo["type"] != "HF").isel(subject=slice(4))
    assert colours(plot.angles(subset)) == expected
    assert colours(plot.probability_curves(quick_fit(subset, "0 + type"))) == expected


def test_combined_charts_keep_their_own_colours(odd):
    left, right = plot.attraction(odd), plot.clusters(odd, 2)
    chart = (left | right) & plot.rose(odd)
    drawn = {node.get("stroke") for node in svg_of(chart).iter()}
    assert {*colours(left).values(), *colours(right).values()} <= drawn
    assert set(find(plot.resize(chart, 123).to_dict(), "width")) == {123}
    assert left.width != 123


def test_large_studies_stay_under_the_row_limit(demo, demo_fit, draws):
    large = demo.isel(subject=np.arange(420) % 24).assign_coords(subject=np.arange(420))
    many = mtssm.attraction(draws).isel(subject=np.arange(60) % 24).assign_coords(subject=range(60))
    by_stimulus = plot.angles(demo, "stimulus")
    assert len(set(colours(by_stimulus).values())) == 48
    charts = plot.trajectories(large), plot.attraction(many, by_subject=True), plot.trace(demo_fit)
    for chart in (*charts, by_stimulus):
        assert 3000 < row_count(chart) <= 5000
    assert "104 of them" in subtitle(charts[0]) and "of the 1,000 draws" in subtitle(charts[2])


@pytest.mark.parametrize(
    ("draw", "texts"),
    [
        (lambda odd: plot.trajectories(odd, ODD_NAME), [ODD_NAME, *ODD]),
        (lambda odd: plot.rose(odd, ODD_NAME), ODD),
        (lambda odd: plot.attraction(odd, by_subject=True), ["s.0'\"", *ODD]),
        (plot.window_attraction, ["s.0'\"", *ODD]),
        (plot.contrasts, [f"{ODD[2]} - {ODD[0]}"]),
        (plot.time_course, [f"{ODD[2]} - {ODD[0]}"]),
        (plot.posterior, [f"kind[{ODD[1]}]"]),
        (plot.attraction, ODD),
        (plot.probability_curves, ODD),
        (plot.population_profile, ["Population profile"]),
        (
            lambda odd: plot.compare_profiles(odd, {f"s.{k}'\"": k for k in range(6)}),
            ["the variable"],
        ),
        (
            lambda _: plot.measure(pd.DataFrame({ODD_NAME: [1, 2, 4], "type": ODD}), ODD_NAME),
            [ODD_NAME, *ODD],
        ),
    ],
)
def test_users_text_stays_text(odd, draw, texts):
    chart = draw(odd)
    assert set(texts) <= set(svg_of(chart).itertext())
    vega = vl_convert.vegalite_to_vega(chart.to_dict())
    code = json.dumps([list(find(vega, key)) for key in ("expr", "signal", "test", "field")])
    assert "script>" not in code and "a.b" not in code and "c.d" not in code


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<svg"), ("png", b"\x89PNG"), ("pdf", b"%PDF")]
)
def test_saving(odd, tmp_path, suffix, start):
    path = tmp_path / f"figure.{suffix}"
    plot.attraction(odd).properties(width=300, title="Mine").configure_axis(labelFontSize=14).save(
        path
    )
    assert path.read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plot.trajectories(mtssm.datasets.demo(subjects=1)), "mtssm.prepare"),
        (lambda fit: plot.angles(fit, "typ"), "Did you mean 'type'"),
        (lambda fit: plot.profiles(fit, subject=99), "no subject"),
        (lambda fit: plot.attraction(fit, window=(50, 30)), "window must be"),
        (lambda fit: plot.attraction(mtssm.attraction(fit), "type"), "finished result"),
        (lambda fit: plot.attraction(mtssm.profiles(fit)), "or of mtssm.attraction"),
        (lambda fit: plot.posterior(fit, "bigam"), "Did you mean 'bigram'"),
        (lambda fit: plot.checks(fit, "all"), "which must be"),
        (plot.compare_profiles, "name the one to compare"),
        (plot.time_course, "time_varying"),
        (plot.power, "mtssm.power"),
    ],
)
def test_bad_input_names_the_fix(draws, draw, message):
    with pytest.raises(MtssmError, match=message):
        draw(draws)


def test_a_still_is_the_same_picture_with_all_its_digits(odd):
    for draw in (lambda: plot.trajectories(odd, ODD_NAME), lambda: plot.window_attraction(odd)):
        specs = display.still(draw), draw().to_dict()
        assert len(set(map(vl_convert.vegalite_to_png, specs))) == 1
    table = pd.DataFrame({"a": [1.2345e-14, np.inf, np.nan], "b": ["x", None, np.int64(2)]})
    (text,) = display.still(alt.Chart(table).mark_point)["datasets"].values()
    assert json.loads(text) == alt.to_values(table)["values"]


def test_joined_charts_stay_guarded_and_copies_are_their_own(odd):
    chart = plot.contrasts(odd)
    assert type(chart | chart) is display.HConcatChart
    assert type(chart & chart) is display.VConcatChart
    assert (chart | chart).to_dict() == alt.hconcat(chart, chart).to_dict()
    before, copy = chart.to_dict(), chart.properties(width=9)
    copy.layer[0].layer.pop()
    assert chart.to_dict() == before


def test_imports_are_lazy_and_set_nothing():
    code = (
        "import sys, mtssm;"
        "assert not {'scipy.special', 'scipy.cluster', 'altair'} & set(sys.modules);"
        "import altair as alt, mtssm.plot;"
        "print(alt.renderers.active, alt.theme.active, alt.data_transformers.active)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["default"] * 3


@pytest.mark.parametrize(
    ("kernel", "before", "after"),
    [(True, "default", "svg"), (True, "png", "png"), (False, "default", "default")],
)
def test_the_first_chart_in_a_kernel_turns_to_pictures(odd, monkeypatch, kernel, before, after):
    shell = SimpleNamespace(kernel=None) if kernel else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    display.show_in_notebook.cache_clear()
    with alt.renderers.enable(before):
        plot.contrasts(odd)
        assert alt.renderers.active == after
        alt.renderers.enable("default")
        chart = plot.contrasts(odd)
        assert alt.renderers.active == "default"
        plot.offline()
        assert "image/svg+xml" in chart._repr_mimebundle_()


def test_a_result_of_an_earlier_release_draws_as_a_new_one_does(odd):
    for compute, draw in [(mtssm.time_course, plot.time_course), (mtssm.profiles, plot.profiles)]:
        new = compute(odd)
        old = new.copy()
        for name in ("axis", "share", "odds", "latent_states"):
            del old.attrs[name]
        assert draw(old).to_dict() == draw(new).to_dict()


def test_log_odds_alone_do_not_make_a_course_the_side_models(odd):
    course = mtssm.time_course(odd).assign_attrs(latent_states=0)
    course = course.drop_vars([name for name in course if name.startswith("probability_")])
    assert "distractor" not in subtitle(plot.time_course(course))
    with pytest.raises(MtssmError, match="probability scale"):
        plot.time_course(course, scale="probability")


def test_the_points_beside_attraction_are_the_trials_at_the_chosen_level():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=12, stimuli=24), steps=11)
    data["early"] = data["trial"] <= 12
    fit = helpers.fit(data, "0 + type + early")
    curves = mtssm.attraction(fit, "type", at={"early": True}, draws=20)
    sides = (data["angle"] >= np.pi / 2).where(data["early"] & (data["type"] == "NW"))
    shares = sides.mean("trial").mean("subject")
    assert curves["observed"].sel(level="NW").values == pytest.approx(shares.values, abs=0.01)
    with pytest.warns(mtssm.MtssmWarning, match="still of all 12"):
        caption = plot.caption(plot.attraction(curves.sel(subject=[1, 2])))
    assert "over 12 subjects" in caption and "At early = True" in caption


def test_one_subjects_chart_has_their_own_share_of_running_trials():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=6), every=50)
    charts = plot.angles(data, "type", subject=2), plot.angles(data.sel(subject=[2]), "type")
    chosen, alone = (
        set(re.findall(r"datum.label, (\[.*?\])", chart.to_json())) for chart in charts
    )
    assert chosen == alone and chosen


def test_types_take_new_labels_and_five_greys_and_means_keep_their_groups_labels():
    raw = mtssm.datasets.demo(subjects=6)
    chart = plot.relabel(plot.trajectory_types(raw, "type"), {"HF": "High"})
    assert "High" in plot.labels(chart)
    spec = plot.journal(chart, "page", greyscale=True).to_dict()
    (bars,) = (node for node in printing.nodes(spec) if node.get("mark") == {"type": "bar"})
    assert len(set(bars["encoding"]["color"]["scale"]["range"])) == 5
    means = plot.means(helpers.fit(mtssm.measures(raw), "MAD ~ group * type"))
    assert set(plot.numbers(plot.relabel(means, {"HF": "High"}))["group"]) == {"High", "LF", "NW"}
