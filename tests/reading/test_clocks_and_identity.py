"""Clocks, screens, headers and who is who: small files, and others of each one's kind."""

import json

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError
from mtssm.cli import main
from mtssm.errors import collected
from mtssm.widgets import Workbench

WARNED = {
    "appended_runs_merged": "Each list of records",
    "clock_zero_on_first_sample": "has the time 0",
    "cursor_returns_after_response": None,
    "dotted_label_as_number": None,
    "initiation_zero_no_warning": None,
    "json_keyed_by_trial": None,
    "labjs_id_on_first_line": "carried down",
    "no_header_row": None,
    "one_trial_files_as_subjects": "treat trials as people",
    "response_id_as_subject": None,
    "screen_sizes_differ": None,
    "second_header_line": "'phase_b' in place of 'phase_a'",
    "start_button_tracker_suggested": None,
    "summary_file_blocks_folder": "Skipped, because no trajectories",
    "timestep_as_ms": "counts frames",
}
BY_POSITION = {role: f"column {k}" for k, role in enumerate(["x", "y", "t", "trial"], 1)}


def heard(function, *arguments, **options):
    with collected() as messages:
        return function(*arguments, **options), " ".join(messages)


@pytest.fixture
def case(shared):
    def load(name, **options):
        facts = json.loads((shared / "more_cases" / name / "facts.json").read_text())
        options = facts["options"] | options
        return *heard(mtssm.read, shared / "more_cases" / name / facts["read"], **options), facts

    return load


@pytest.fixture(scope="module")
def long():
    """A simulated study with one row a sample. Each trial's clock starts at 0."""
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=6, stimuli=12))
    table["t"] -= table.groupby(["subject", "trial"])["t"].transform("first")
    return table


def by_trial(table, name, how):
    return table.groupby(["subject", "trial"])[name].transform(how)


def test_every_case_is_listed(shared):
    assert sorted(path.name for path in (shared / "more_cases").iterdir()) == list(WARNED)


@pytest.mark.parametrize("name", WARNED)
def test_a_case_gives_its_known_answers(case, name):
    raw, said, facts = case(name, **BY_POSITION if name == "no_header_row" else {})
    assert WARNED[name] in said if WARNED[name] else not said
    assert raw.sizes["subject"] == facts["trials" if "one_trial" in name else "subjects"]
    assert (raw["n_samples"] > 0).sum() == facts["trials"]
    assert raw.sizes["sample"] == facts["samples"] - 2 * ("clock_zero" in name)
    assert raw.attrs["time_unit"] == facts["time_unit"]


# Screens


def test_screens_are_warned_of_where_they_count_and_scaling_removes_them(case):
    raw = case("screen_sizes_differ")[0]
    table, said = heard(mtssm.measures, raw)
    assert "reaches differ in size" in said
    warned = {
        outcome: "reaches differ" in heard(mtssm.fit, table, f"{outcome} ~ group")[1]
        for outcome in ("MAD", "log(total_dist)", "RT", "xpos_flips")
    }
    assert warned == {"MAD": True, "log(total_dist)": True, "RT": False, "xpos_flips": False}
    assert "reaches differ" not in heard(mtssm.fit, table, "within_z(MAD) ~ condition")[1]
    scaled, said = heard(mtssm.measures, raw, scale=True)
    fit, more = heard(mtssm.fit, scaled, "MAD ~ group")
    assert "reaches differ" not in said + more and mtssm.contrasts(fit)["p"].item() > 0.1
    assert "MAD (reaches)" in mtssm.contrasts(fit).attrs["axis"]
    assert "divided by each trial's distance" in mtssm.methods(fit)


def test_scaled_measures_are_the_same_on_any_screen_and_along_every_route(long):
    size = long["subject"] / 2
    usual, raw = mtssm.read(long), mtssm.read(long.assign(x=long["x"] * size, y=long["y"] * size))
    table, plain = mtssm.measures(raw, scale=True), mtssm.measures(usual)
    pd.testing.assert_frame_equal(table, mtssm.measures(usual, scale=True), atol=1e-9)
    ends = long.groupby(["subject", "trial"])[["x", "y"]]
    reach = np.hypot(*(ends.last() - ends.first()).to_numpy().T)
    np.testing.assert_allclose(table["AUC"], plain["AUC"] / reach**2)
    data = mtssm.with_measure(mtssm.prepare(raw, steps=5), raw, "MAD", scale=True)
    fit = mtssm.fit(data, "MAD ~ type")
    means = mtssm.descriptives(raw, "type", scale=True).loc["MAD", "M"]
    assert mtssm.two_step(raw, fit, "type").loc["NW - HF", "mean_b"] == pytest.approx(means["NW"])
    options = {"outcomes": ["AUC"], "rules": {}, "progress": False}
    own = mtssm.multiverse(raw, fit, "NW - HF", **options)["mean"].iloc[-1]
    many = mtssm.multiverse(raw, "type", "NW - HF", scale=True, **options)
    assert own == pytest.approx(many["mean"].item()) and abs(own) < 1


def test_the_workbench_and_the_command_line_scale_and_cut(long, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long.assign(click=by_trial(long, "t", "max") - 20).to_csv(path := tmp_path / "a.csv")
    options = ["--formula", "MAD ~ type", "--scale-measures", "--end", "click", "--start", "0"]
    assert main(["fit", str(path), *options]) == 0
    printed = capsys.readouterr().out
    assert "Samples after 'click'" in printed and "shares of each trial's" in printed
    bench = Workbench()
    bench.load.read(str(path))
    bench.load.reading.roles["end"].value = "click"
    bench.load.reading.roles["start"].value = 0
    bench.fitting.formula.value, bench.fitting.scaled.value = "MAD ~ type", True
    bench.fitting.run()
    assert float(bench.fitting.wait()["observed_data"]["MAD"].max()) < 2
    assert all(part in bench.code for part in ("scale=True", 'end="click"', "start=0"))


# Clocks


def test_jspsych_counts_from_the_start_of_the_trial(case):
    raw = case("initiation_zero_no_warning")[0]
    table, said = heard(mtssm.measures, raw)
    assert not said and table["RT"].to_numpy() == pytest.approx(table["rt"], abs=20)
    early = mtssm.trial_values(raw, "initiation_time") <= 500
    assert (early == (raw["condition"] == "easy")).all()
    assert float(mtssm.prepare(raw, every=50)["ms_running"].max()) == table["RT"].max()


@pytest.mark.parametrize("running", [False, True])
def test_an_unlogged_wait_is_warned_of_and_start_mends_it(long, running):
    still = (long["x"] == by_trial(long, "x", "first")) & (
        long["y"] == by_trial(long, "y", "first")
    )
    onset = running * 10_000 * long["trial"]
    table = long.assign(t=long["t"] + onset, onset=onset)
    table = table[~(still & still.shift(-1, fill_value=False))]
    assert "start=" in heard(mtssm.trial_values, mtssm.read(table), "initiation_time")[1]
    assert "RT is too short" in heard(mtssm.measures, mtssm.read(table))[1]
    mended, said = heard(mtssm.measures, mtssm.read(table, start="onset" if running else 0))
    columns = ["RT", "initiation_time", "MAD_time", "MAD"]
    whole = mtssm.measures(mtssm.read(long))
    assert not said and np.mean(np.isclose(mended[columns], whole[columns])) > 0.98
    with pytest.raises(MtssmError, match="not shortly before"):
        mtssm.read(table, start="rt")


def jspsych(table):
    points = table.groupby(["subject", "trial"])[["x", "y", "t"]]
    cells = points.apply(lambda rows: json.dumps(rows.to_dict("records")))
    return cells.rename("mouse_tracking_data").reset_index()


def test_a_start_follows_its_own_file_and_unit_and_survives_an_export(long):
    late, usual = long.assign(t=long["t"] + 400), mtssm.measures(mtssm.read(long))["RT"]
    raw = mtssm.read(jspsych(late))
    for each in (raw, mtssm.read(mtssm.to_frame(raw))):
        np.testing.assert_allclose(mtssm.measures(each)["RT"], usual + 400)
    running = long.assign(t=long["t"] + 3000 * long["trial"], onset=3000 * long["trial"] - 400)
    np.testing.assert_allclose(mtssm.measures(mtssm.read(jspsych(running)))["RT"], usual)
    with pytest.raises(MtssmError, match="not shortly before"):
        mtssm.read(running, start=0)
    first = running["subject"] < 3
    seconds = running[first].assign(t=running["t"] / 1000, onset=running["onset"] / 1000)
    mixed = heard(mtssm.read, [seconds, running[~first]], start="onset")[0]
    np.testing.assert_allclose(mtssm.measures(mixed)["RT"], usual + 400)
    lost = running.assign(onset=running["onset"].where(running["trial"] != 5, 0))
    assert "6 trial(s) have no plausible start" in heard(mtssm.read, lost, start="onset")[1]


def test_a_stray_timestamp_makes_no_long_trial_in_silence(case, long):
    assert heard(mtssm.measures, case("clock_zero_on_first_sample")[0])[0]["RT"].max() < 500
    later = long.groupby(["subject", "trial"]).cumcount() > 0
    unset = heard(mtssm.read, long.assign(t=(long["t"] + 9000 * long["trial"]) * later))[0]
    assert mtssm.measures(unset)["RT"].max() < long["t"].max()
    table = long.copy()
    table.loc[table.index[-1], "t"] = 1.7e12
    assert "In 1 trial(s), the first or the last" in heard(mtssm.prepare, mtssm.read(table))[1]


def test_labjs_trials_end_at_the_response(case):
    raw = case("cursor_returns_after_response")[0]
    data, said = heard(mtssm.prepare, raw)
    assert data["angle"].notnull().any("step").sum() == 16 and "In 12 of 16 trials" in said
    explicit = case("cursor_returns_after_response", end="responseTimestamp")[0]
    np.testing.assert_array_equal(mtssm.prepare(explicit)["x"], data["x"])


@pytest.mark.parametrize("column", ["click", "lasted"])
def test_a_hand_that_goes_back_is_named_and_cut_off(long, column):
    table = long.assign(lasted=by_trial(long, "t", "max"), t=long["t"] + 10_000 * long["trial"])
    table["click"] = by_trial(table, "t", "max")
    back = table[table["trial"] % 3 > 0].assign(t=lambda rows: 2 * rows["click"] + 9 - rows["t"])
    table = pd.concat([table, back]).sort_values(["subject", "trial", "t"])
    assert "with end= in mtssm.read" in heard(mtssm.prepare, mtssm.read(table))[1]
    np.testing.assert_array_equal((cut := heard(mtssm.read, table, end=column))[0]["x"], long["x"])
    assert ("from each trial's first sample" in cut[1]) == (column == "lasted")
    with pytest.raises(MtssmError, match="does not fall within"):
        mtssm.read(table.assign(seconds=table["lasted"] / 1000), end="seconds")


# Who is who, and which columns


def test_runs_in_one_file_with_no_ids_are_warned_of(long):
    runs = long.groupby(["subject", "trial"])[["x", "y", "t"]].agg(list).reset_index("trial")
    assert "trial numbers restart" in heard(mtssm.read, runs.reset_index(drop=True))[1]


def test_the_likely_tracker_is_suggested_and_the_other_is_doubted(case):
    with pytest.raises(MtssmError, match="for example x='xpos_choice'"):
        case("start_button_tracker_suggested", x=None)
    wrong = case("start_button_tracker_suggested", x="xpos_begin")[0]
    assert "start in many places and end in one" in heard(mtssm.measures, wrong)[1]


def test_a_response_is_no_subject(case):
    raw = case("response_id_as_subject", subject="GivenResponseId")[0]
    assert "same response in every trial" in heard(mtssm.prepare, raw)[1]


def test_headers_and_labels(case):
    with pytest.raises(MtssmError, match=r"no header row.*x='column 1'"):
        case("no_header_row")
    assert case("second_header_line")[0]["rt"].dtype.kind == "i"
    said = case("second_header_line", subject=None)[1]
    assert "subject id '0'" in said and "more id" not in said
    assert case("dotted_label_as_number")[0]["build"][0, 0] == "531.204.918.240"
    assert "RT" not in mtssm.measures(case("timestep_as_ms")[0])


@pytest.mark.parametrize("keys", [["trial_1", "trial_2"], ["-Nab", "-Ncd", "-Nef", "-Ngh"]])
def test_trials_under_any_keys(tmp_path, keys):
    trials = {
        key: {"x": [0, k, 9], "y": [0, 4, 9], "time": [0, 16, 33]} for k, key in enumerate(keys)
    }
    (tmp_path / "p.json").write_text(json.dumps(trials))
    assert mtssm.read(tmp_path / "p.json")["key"].values.tolist() == [keys]


def test_trackers_buttons_and_people_are_not_taken_for_keyed_trials(tmp_path):
    paths = [{"x": [0, k, 9], "y": [0, 4, 9], "time": [0, 16, 33]} for k in range(4)]
    people = {who: {f"trial_{k}": paths.pop() for k in (1, 2)} for who in ("P1", "P2")}
    trials = [{"trial": k, "mouse1": p, "mouse2": p} for k, p in enumerate(people["P1"].values())]
    session = {"subject": 1, "button_positions": [[2, 1], [9, 1]], "trials": trials}
    (tmp_path / "a.json").write_text(json.dumps(session))
    assert mtssm.read(tmp_path / "a.json", x="mouse2.x").sizes["trial"] == 2
    (tmp_path / "b.json").write_text(json.dumps(people))
    assert "trial numbers restart" in heard(mtssm.read, tmp_path / "b.json")[1]
    assert mtssm.read(tmp_path / "b.json", subject="outer key").sizes["subject"] == 2


def test_gorillas_zones_without_the_type_column(long):
    zones = long.groupby(["subject", "trial"]).head(2).assign(x=0, y=-900, zone_name="screen")
    table = pd.concat([zones, long]).sort_values(["subject", "trial"], kind="stable")
    raw, said = heard(mtssm.read, table)
    assert "describe the screen" in said and np.array_equal(raw["x"], long["x"])
    table["t"] = table.groupby(["subject", "trial"]).cumcount() * 16
    unmarked = mtssm.read(table.drop(columns="zone_name"))
    assert "rows of another kind" in heard(mtssm.measures, unmarked)[1]


def test_remarks_on_free_text_wait_until_it_is_used(long):
    language = long["subject"].map(lambda k: ["English", "english", "Dutch"][k % 3])
    raw, said = heard(mtssm.read, long.assign(language=language))
    assert not said and any("were merged" in note for note in raw.attrs["notes"])
    table = mtssm.measures(raw)
    assert "were merged" not in heard(mtssm.fit, table, "MAD ~ type")[1]
    assert "were merged" in heard(mtssm.fit, table, "MAD ~ language")[1]
    assert "were merged" in heard(mtssm.prepare, raw, keep=raw["language"] == "Dutch")[1]


def test_starts_off_centre_are_not_called_more_responses(shared):
    folder = shared / "cases" / "start_off_centre"
    raw = mtssm.read(folder / json.loads((folder / "facts.json").read_text())["read"])
    said = heard(mtssm.prepare, raw)[1] + heard(mtssm.measures, raw)[1]
    assert "usual start" in said and "response positions" not in said


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("MAD ~ factor(group)", r"C\(x\)"),
        ("as.numeric(correct) ~ type", "x alone"),
        ("MAD ~ bigram + I(bigram^2)", r"I\(x\*\*2\)"),
        ("relevel(type, ref='NW')", "reference="),
    ],
)
def test_rs_spellings_get_ours(demo, formula, ours):
    with pytest.raises(MtssmError, match=ours):
        mtssm.fit(demo.assign(MAD=demo["rt"]), formula)
