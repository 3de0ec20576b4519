"""Small files with the layouts and faults of real ones, against the answers beside them."""

import json
import warnings

import numpy as np
import pytest

import mtssm
from mtssm import MtssmError, MtssmWarning

WARNED = {
    "analyzer_exclusion_codes": "stay excluded",
    "conditions_in_nested_json": None,
    "conditions_in_other_file": "Skipped, because no trajectories",
    "constant_id_column": None,
    "continuous_responses_no_warning": None,
    "error_cell_in_covariate": "'#DIV/0!' in row 7",
    "file_for_each_trial": None,
    "first_sample_is_last_click": None,
    "frame_counter_as_ms": "counts frames",
    "group_in_folder_name": None,
    "id_on_first_record": None,
    "labjs_inside_qualtrics": "hold no data",
    "lists_never_cleared": "never cleared",
    "participants_in_one_export": "Each list of records",
    "path_split_over_two_screens": None,
    "pcibex_results": None,
    "qualtrics_a_separated": "hold no samples",
    "rda_bzip2": None,
    "stale_training_columns": "excluded as stale",
    "start_off_centre": None,
    "tracking_past_response": None,
    "trial_id_in_two_columns": None,
    "two_people_one_id": None,
    "wide_number_first": None,
}


@pytest.fixture
def case(shared):
    def load(name, **options):
        facts = json.loads((shared / "cases" / name / "facts.json").read_text())
        with warnings.catch_warnings(record=True, action="always", category=MtssmWarning) as heard:
            raw = mtssm.read(shared / "cases" / name / facts["read"], **facts["options"] | options)
        return raw, facts, " ".join(str(warning.message) for warning in heard)

    return load


def test_every_case_is_listed(shared):
    assert sorted(path.name for path in (shared / "cases").iterdir()) == list(WARNED)


@pytest.mark.parametrize("name", WARNED)
def test_a_case_gives_its_known_answers(case, name):
    raw, facts, heard = case(name)
    assert WARNED[name] in heard if WARNED[name] else not heard
    counted = (
        raw["n_samples"].where(raw["exclusion"] == "", 0) if "stale" in name else raw["n_samples"]
    )
    assert raw.sizes["subject"] == facts["subjects"] and (counted > 0).sum() == facts["trials"]
    assert counted.sum() == facts.get("samples_in_file", facts["samples"])
    assert raw.attrs["time_unit"] == facts.get("time_unit", raw.attrs["time_unit"])
    if "first_trial" in facts and "samples_in_file" not in facts:
        firsts, sizes = (raw[key].values[counted > 0] for key in ("first_sample", "n_samples"))
        ends = [
            [[float(raw[v][k]) for v in "xyt"] for k in (a, a + n - 1)]
            for a, n in zip(firsts, sizes, strict=True)
        ]
        assert [facts["first_trial"][end] for end in ("first", "last")] in ends
    if name != "conditions_in_other_file":
        for variable in facts.get("variables", []):
            variable = "folder" if "subfolder" in variable else variable.split()[0]
            assert raw[variable].notnull().any()


def test_analyzers_codes_exclude_and_are_no_levels(case):
    raw = case("analyzer_exclusion_codes")[0]
    assert mtssm.exclusions(raw)["reason"].str.extract(r"\((\d+)\)")[
        0
    ].value_counts().to_dict() == {"999": 2, "950": 2}
    assert set(raw["condition"].to_series().dropna()) == {1, 2}


def test_nested_fields_folders_and_closing_records_are_variables(case):
    raw = case("conditions_in_nested_json")[0]
    assert raw["handedness"].to_pandas().nunique(axis=1).tolist() == [1, 1]
    assert raw["handedness"][0, 0] == "left" and raw["sentence"][0, -1] == "A finch is alive."
    assert (
        case("group_in_folder_name")[0]["folder"][:, 0].values.tolist() == ["native", "learner"] * 2
    )
    assert np.isnan(case("error_cell_in_covariate")[0]["frequency"][0, 5])
    wide = case("wide_number_first")[0]
    assert not [name for name in wide if "vel" in name and "sample" not in wide[name].dims]
    assert case("qualtrics_a_separated")[0]["cat"][0].values.tolist() == ["Yes", "No"] * 2


def test_a_trial_log_in_other_files_is_attached_by_the_number_in_their_names(case, shared):
    raw, folder = (
        case("conditions_in_other_file")[0],
        shared / "cases/conditions_in_other_file/data",
    )
    raw = mtssm.attach(raw, folder / "runInfo", on={"subject": "file", "trial": "trialNum"})
    raw = mtssm.attach(raw, folder / "clickData", on={"subject": "file", "trial": "trialCt"})
    last = (raw["first_sample"] + raw["n_samples"] - 1).values
    np.testing.assert_array_equal(raw["pos_x"], raw["x"].values[last])
    assert raw["trialType"].notnull().all() and raw["accuracy"].notnull().all()


@pytest.mark.parametrize(
    ("name", "subjects", "message"),
    [
        ("constant_id_column", ["code0", "code1"], "'id.Ibex' was taken"),
        ("id_on_first_record", [101, 102, 103], "'url.srid' was taken"),
        ("two_people_one_id", [5, 6], "share the subject id '5' and repeat the same trial numbers"),
    ],
)
def test_people_are_not_merged_silently_without_options(case, name, subjects, message):
    raw, _, heard = case(name, subject=None)
    assert raw["subject"].values.tolist() == subjects and message in heard


def test_the_screen_with_the_most_paths_is_suggested(case):
    with pytest.raises(MtssmError, match=r"x='xpos_tracking2_test', whose paths"):
        case("stale_training_columns", x=None)


def test_a_first_sample_from_the_last_click_is_skipped(case):
    raw = case("first_sample_is_last_click")[0]
    later = (raw["trial"] > 1).astype(int)
    clean = raw.assign(first_sample=raw["first_sample"] + later, n_samples=raw["n_samples"] - later)
    with pytest.warns(MtssmWarning, match="In 18 of 20 trials the first sample was left over"):
        data, table = mtssm.prepare(raw), mtssm.measures(raw)
    assert mtssm.exclusions(data).empty and data["x"].equals(mtssm.prepare(clean)["x"])
    assert table.equals(mtssm.measures(clean))


def test_tracking_past_the_response_is_cut(case):
    raw = case("tracking_past_response")[0]
    with pytest.warns(MtssmWarning, match="In 4 of 12 trials, tracking went on"):
        data, table = mtssm.prepare(raw), mtssm.measures(raw)
    assert data["y"].max() < 1.01 and (table["RT"] == table["responseTimestamp"]).all()


def test_starts_elsewhere_and_responses_along_a_line_are_named(case):
    raw, facts, _ = case("start_off_centre")
    with pytest.warns(MtssmWarning, match="5 of 30 trials start away"):
        mtssm.prepare(raw)
    data = mtssm.prepare(raw, keep={"starts elsewhere": mtssm.usual_start(raw)})
    assert mtssm.exclusions(data)[["subject", "trial"]].values.tolist() == facts["off_centre"]
    with pytest.warns(MtssmWarning) as heard:
        mtssm.prepare(case("continuous_responses_no_warning")[0])
    assert any("do not end at two response positions" in str(w.message) for w in heard)


def test_a_warning_of_level_responses_is_true_of_the_trials_it_counts(shared):
    with warnings.catch_warnings(action="ignore"):
        raw = mtssm.read(shared / "recordings/opensesame_two_screens", x="xpos_get_response_pos")
        data = mtssm.prepare(raw)
    level = int((abs(data["y"][..., -1]) < 0.3).sum())
    assert any(note.startswith(f"In {level} of") for note in data.attrs["notes"])
    assert max(abs(data["x"]).max(), abs(data["y"]).max()) <= 5
