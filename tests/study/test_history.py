"""A trial's numbers do not depend on the route, and what is said of them comes from records."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.errors import collected
from mtssm.reading import history
from mtssm.reading.ragged import assemble
from mtssm.study import layout, screening, trials
from mtssm.widgets.load import LoadPanel
from mtssm.widgets.preparation import ACCURACY
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.errors.MtssmWarning")
SAMPLES = 41
GRID = ["subject", "trial"]


def study(path, subjects=6, count=24, seed=0):
    """Build raw data from path(rng, subject, trial); even trials are of kind A."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(subjects), range(count)], names=GRID).to_frame()
    paths = [path(rng, *cell) for cell in table.index]
    x, y = (np.concatenate(axis) for axis in zip(*paths, strict=True))
    t = np.concatenate([20.0 * np.arange(len(one[0])) for one in paths])
    table["kind"] = np.where(table["trial"] % 2, "B", "A")
    return assemble(table, [len(one[0]) for one in paths], x + 900, 1000 - y, t)


def reach(width, height, bend):
    """A path with a largest deviation of `bend`, anticlockwise from the straight line."""
    s = np.linspace(0, 1, SAMPLES)
    away = bend * np.sin(np.pi * s) / np.hypot(width, height)
    return width * s - height * away, height * s + width * away


def faulty(rng, subject, trial):
    """Subjects 0 and 1 start on the last click, and trial 5 is tracked past the response."""
    side = rng.choice([-1, 1])
    x, y = reach(600 * side, 800, side * rng.normal(100 + 50 * (trial % 2), 20))
    if trial == 5:
        x, y = (np.r_[v, v[-1], v[::-5]] for v in (x, y))
    return (np.r_[600, x], np.r_[800, y]) if subject < 2 else (x, y)


@pytest.fixture(scope="module")
def raw():
    return study(faulty)


def test_sample_entropy_is_that_of_the_analysed_trials_on_every_route(raw):
    keep = raw["trial"] < 12
    wanted = mtssm.measures(raw.sel(trial=range(12)))["sample_entropy"]
    np.testing.assert_allclose(mtssm.measures(raw, keep=keep)["sample_entropy"], wanted)
    added = mtssm.with_measure(mtssm.prepare(raw, keep=keep), raw, "sample_entropy")
    np.testing.assert_allclose(added["sample_entropy"].to_series().dropna(), wanted)


def test_a_slider_on_one_side_of_the_start_is_a_line():
    raw = study(lambda rng, subject, trial: reach(rng.uniform(200, 400) + 60 * (trial % 2), 600, 5))
    with pytest.warns(MtssmWarning, match="scale=False"):
        mtssm.prepare(raw)


def test_a_task_that_the_rules_pick_out_of_a_file_is_judged_alone():
    def two_tasks(rng, subject, trial):  # The long reaches pass over the other task's buttons.
        side, length = rng.choice([-1, 1]), 1 + 2 * (trial >= 16)
        return reach(200 * side * length, 260 * length, side * rng.normal(15, 2))

    raw = study(two_tasks)
    keep, alone = raw["trial"] >= 16, mtssm.measures(raw.sel(trial=range(16, 24)))
    np.testing.assert_allclose(mtssm.measures(raw, keep=keep)["total_dist"], alone["total_dist"])
    added = mtssm.with_measure(mtssm.prepare(raw, keep=keep), raw, "RT")
    np.testing.assert_allclose(added["RT"].to_series().dropna(), alone["RT"])


@pytest.mark.parametrize("name", ["MAD", "AUC", "RT"])
def test_every_route_gives_a_trial_the_same_value(raw, name):
    keep = raw["trial"].isin([4, 5, 6])  # Too few to tell a subject's usual start from.
    expected = mtssm.measures(raw).set_index(GRID)[name]
    kept = mtssm.measures(raw, keep=keep).set_index(GRID)[name]
    data = mtssm.prepare(raw, keep=keep).sel(subject=[3, 1, 0])
    added = mtssm.with_measure(data, raw, name)[name].to_series().dropna()
    for values in (kept, added, mtssm.trial_values(raw, name).to_series()):
        np.testing.assert_array_equal(values, expected[values.index])
    assert len(added) == 9
    row = mtssm.two_step(raw, helpers.fit(data, "x ~ kind"), "kind", measure=name).iloc[0]
    assert row["mean_b"] == pytest.approx(added.xs(5, level="trial").mean())


def test_mended_paths_have_the_planted_deviation_whatever_is_kept(raw):
    keep = raw["trial"].isin([4, 5])
    assert mtssm.measures(raw, keep=keep)["MAD"].between(40, 220).all()
    part, whole = (mtssm.prepare(raw, keep=k)["x"].sel(trial=[4, 5]) for k in (keep, None))
    xr.testing.assert_equal(part, whole)


def test_two_step_measures_mended_paths(shared):
    raw = mtssm.read(shared / "cases/first_sample_is_last_click/study.csv")
    raw["half"] = (raw["trial"] % 2 == 0).broadcast_like(raw["n_samples"])
    row = mtssm.two_step(raw, helpers.fit(mtssm.prepare(raw), "x ~ half"), "half").iloc[0]
    assert (row["mean_a"] + row["mean_b"]) / 2 == pytest.approx(110.4, abs=0.05)


def test_with_measure_adds_every_measure_and_checks_its_source(raw):
    data = mtssm.prepare(raw)
    assert {"MAD", "RT"} <= set(mtssm.with_measure(data, raw, "MAD ~ kind + log(RT)"))
    with pytest.raises(MtssmError, match="raw lacks 24"):
        mtssm.with_measure(data, raw.isel(subject=slice(5)), "MAD")


def test_a_users_variable_is_not_taken_for_the_measure_of_its_name(raw):
    raw = raw.assign(RT=mtssm.trial_values(raw, "MAD") / 100)
    fit = helpers.fit(mtssm.with_measure(mtssm.prepare(raw), raw, "MAD"), "RT ~ kind")
    assert mtssm.contrasts(fit).attrs["axis"] == "RT"
    with pytest.warns(MtssmWarning, match="not on your variable"):
        mtssm.two_step(raw, fit, "kind", measure="RT")


def test_the_log_survives_selecting_saving_and_tables(raw, tmp_path):
    raw = mtssm.read(mtssm.to_frame(raw))
    raw = mtssm.attach(raw, pd.DataFrame({"subject": range(6), "age": range(20, 26)}))
    raw = mtssm.recode(raw, "kind", {"A": "easy", "B": "hard"})
    data = mtssm.with_measure(mtssm.prepare(raw), raw, "MAD").sel(subject=[0, 3])
    data = mtssm.load(mtssm.save(data, tmp_path / "data.nc"))
    table = trials.from_table(mtssm.measures(raw).query("subject > 0"))
    for source, last in ((data, ["prepare", "with_measure"]), (table, ["measures"])):
        steps = [record["step"] for record in history.records(source)]
        assert steps == ["read", "attach", "recode", "screen", *last]
        counts = history.latest(source, "screen")["counts"]
        assert (counts["stale_start"], counts["cut"], counts["trials"]) == (48, 6, 144)


def test_methods_count_the_mended_trials_that_were_analysed(raw):
    data = mtssm.prepare(raw)
    text = mtssm.methods(helpers.fit(data.sel(subject=[1, 2, 3]), "x ~ kind"))
    assert "In 24 of the 72 trials that were analysed, first samples" in text
    assert "In 3 of the 72 trials that were analysed, tracking went on" in text
    clean = data.sel(subject=[2, 3, 4])
    assert "first samples" not in mtssm.methods(helpers.fit(clean, "x ~ kind"))
    assert [note[:17] for note in trials.notes_of(clean)] == ["In 3 of 72 trials"]


def test_the_methods_of_a_measure_describe_no_scaling(raw):
    keep = raw["subject"] != 5
    data = mtssm.with_measure(mtssm.prepare(raw, keep=keep), raw, "MAD")
    for source in (data, mtssm.measures(raw, keep=keep)):
        text = mtssm.methods(helpers.fit(source, "MAD ~ kind"))
        assert "mousetrap" in text and "In 48 of the 120" in text
        assert "24 other trials, or 16.7% (subject = 5" in text
        assert "scaled" not in text and "interpolated" not in text
    assert "scaled to end" in mtssm.methods(helpers.fit(data, "x ~ kind"))


def test_methods_do_not_guess_a_rule_from_a_coincidence(raw):
    raw = raw.assign(rt=raw["trial"] * 100.0 + raw["subject"], late=raw["trial"] > 19)
    text = mtssm.methods(helpers.fit(mtssm.prepare(raw, keep=raw["rt"] < 2000), "x ~ kind"))
    assert "the analyst's criteria" in text and "late =" not in text


def test_level_trials_are_counted_after_a_selection():
    def path(rng, subject, trial):
        return reach(rng.choice([-600, 600]), 800 * (subject > 1), rng.normal(0, 30))

    data = mtssm.prepare(study(path))
    assert screening.level_trials(data) == (48, 144)
    assert "48 of 144" in layout.caveats(data, "deviation")[-1]
    raised = data.sel(subject=[2, 3, 4])
    assert screening.level_trials(raised) == (0, 72)
    for source, outcome in ((data, ""), (data, "x"), (raised, "deviation")):
        assert "level" not in " ".join(layout.caveats(source, outcome))
    assert "level" not in mtssm.methods(helpers.fit(raised, "deviation ~ kind")).split("We fit")[0]
    with pytest.raises(MtssmError, match="deviation means nothing"):
        mtssm.fit(data.sel(subject=[0, 1]), "deviation ~ kind")
    saved_without_log = data.drop_vars("path_flags")
    del saved_without_log.attrs["log"]
    assert screening.level_trials(saved_without_log) == (48, 144)


def test_accuracy_counts_the_trials_that_earlier_rules_kept(shared):
    load = LoadPanel()
    load.read(shared / "studies/passives.parquet")
    for variable, value in (("condition", "practice"), ("correct", 0)):
        load.rules[-1].variable.value = variable
        load.rules[-1].ticks.boxes[value].value = False
        load.add_rule()
    load.rules[-1].variable.value = ACCURACY
    assert trials.analysed_mask(load.data).any(1).sum() == 73
    raw = load.raw
    assert mtssm.min_accuracy(raw, 0.8).sum() == 67
    assert mtssm.min_accuracy(raw, 0.8, among=raw["condition"] != "practice").sum() == 73
    with pytest.warns(MtssmWarning, match="every subject passes"):
        mtssm.min_accuracy(raw, 0.8, among=raw["correct"] == 1)


def test_a_histogram_counts_what_the_report_counts(raw):
    rt = mtssm.trial_values(raw, "MAD").where(raw["trial"] != 1)
    raw, earlier = raw.assign(rt=rt), raw["subject"] > 1
    data = mtssm.prepare(raw, keep={"pilot": earlier, "slow": rt < 150})
    count = mtssm.exclusions(data, "reason").loc["slow", "trials"]
    title = str(mtssm.plot.histogram(raw, "rt", rt < 150, among=earlier).to_dict()["title"])
    assert f"{count} of 96 trials" in title and "4 of those have no value" in title


@pytest.mark.parametrize("jitter", [3, 15, 30])
def test_four_directions_share_one_sign_and_have_no_changes_of_mind(jitter):
    ends = [(400, 0), (0, 400), (-400, 0), (0, -400)]

    def path(rng, subject, trial):
        return reach(*ends[trial % 4] + rng.normal(0, jitter, 2), rng.choice([-16, 16]))

    raw = study(path)
    with collected() as warned:
        table = mtssm.measures(raw)
    assert len(table) == 144 and table["changes_of_mind"].isna().all()
    assert any("around the start" in text and "changes_of_mind" in text for text in warned)
    np.testing.assert_allclose(table["MAD"], 16)
    assert (table["AUC"] > 0).all()
    sideways = mtssm.measures(raw, keep=raw["kind"] == "A")
    np.testing.assert_array_equal(sideways["AUC"], table["AUC"][::2])
    data = mtssm.with_measure(mtssm.prepare(raw), raw, "changes_of_mind + AUC")
    assert trials.analysed_mask(data).sum() == 72
    for source in (table, data):
        with pytest.raises(MtssmError, match=r"missing in every trial\. The responses lay around"):
            mtssm.fit(source, "changes_of_mind ~ 1")
    assert "either side" in layout.caveats(data, "log(AUC)")[0]
    assert "mirror image" in layout.caveats(data, "")[0]


def test_a_wobble_on_the_way_to_a_middle_response_is_no_change_of_mind():
    def path(rng, subject, trial):
        width = (trial % 3 - 1) * 600 + rng.uniform(-50, 50)
        return reach(width, 600, -16 * np.sign(width))

    table = mtssm.measures(study(path))
    middle = table["trial"] % 3 == 1
    assert table["changes_of_mind"].isna().equals(middle)
    np.testing.assert_allclose(table["MAD"], np.where(middle, 16, -16))


@pytest.fixture(scope="module")
def slider():
    """All paths drift alike until 320 ms. Then they head for a rating, which is higher in B."""

    def path(rng, subject, trial):
        s = np.linspace(0, 1, SAMPLES)
        rating = rng.uniform(60, 400) + 200 * (trial % 2)
        drift = rng.normal(40, 3) * np.minimum(s / 0.4, 1)
        return drift + rating * np.maximum(s - 0.4, 0) / 0.6, 600 * s

    return study(path, subjects=12, count=40)


def test_along_a_line_only_unscaled_paths_date_an_effect(slider):
    def first_clear(data):
        return mtssm.spans(mtssm.time_course(helpers.fit(data, "x ~ kind"), "kind")).iloc[0]

    with pytest.warns(MtssmWarning, match="along a line.*scale=False"):
        scaled = mtssm.prepare(slider, every=20)
    with collected() as warned:
        pixels = mtssm.prepare(slider, every=20, scale=False)
    assert (first_clear(scaled)["start"], first_clear(pixels)["start"]) == (20, 340)
    assert "scaled to its own end" in layout.caveats(scaled, "x")[0]
    assert not warned and not layout.caveats(pixels, "x")


def test_unscaled_paths_are_the_recorded_ones_and_say_so(slider, tmp_path):
    data = mtssm.prepare(slider, every=20, scale=False)
    np.testing.assert_allclose(data["x"].values.ravel(), slider["x"] - 900, atol=1e-9)
    np.testing.assert_allclose(data["y"].values.ravel(), 1000 - slider["y"], atol=1e-9)
    data = mtssm.load(mtssm.save(data, tmp_path / "data.nc"))
    fit = helpers.fit(data, "x ~ kind")
    assert mtssm.contrasts(fit).attrs["axis"] == "Horizontal position (screen units)"
    assert "left in the recording's unit" in mtssm.methods(fit)
    assert "scaled" not in mtssm.methods(fit)
    for chart in (mtssm.plot.trajectories(data), mtssm.plot.heatmap(data)):
        assert "screen units" in (text := chart.to_json()) and "Target" not in text
    with pytest.raises(MtssmError, match="scale=False"):
        mtssm.fit(data, "deviation ~ kind")
    with pytest.raises(MtssmError, match="side model"):
        mtssm.fit(data, "kind")


def test_the_middle_of_a_line_is_a_response_like_any_other():
    raw = study(lambda rng, _, trial: reach(trial and rng.uniform(-500, 500), 500, 5))
    data = mtssm.prepare(raw, scale=False, every=20, align="movement")
    assert mtssm.exclusions(data).empty and np.isfinite(data["angle"]).all()
    assert (data["x"][..., -1] < 0).any()
    assert (mtssm.prepare(raw, scale=False, towards="choice")["x"][..., -1] >= 0).all()
    assert mtssm.measures(raw)["changes_of_mind"].isna().all()


def test_the_workbench_leaves_paths_as_recorded():
    load = LoadPanel()
    load.open_sample("demo")
    load.timing.scale.value = False
    assert "mtssm.prepare(raw, scale=False)" in load.code and load.timing.towards.value == "right"
    load.timing.towards.value = ""
    assert 'towards="choice", scale=False' in load.code
    assert not layout.caveats(mtssm.prepare(load.raw), "deviation")
