"""Real files from five recorders, against the answers published beside them."""

import json
from pathlib import Path

import numpy as np
import pytest

import mtssm
from mtssm.errors import MtssmError
from mtssm.reading import columns, read

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.errors.MtssmWarning")

CASES = [
    ("jspsych", "answers", None),
    ("jspsych_plugin", "answers", None),
    ("magpie", "answers", None),
    ("mousetracker", "answers", None),
    ("opensesame", "answers", None),
    ("opensesame_two_screens", "answers", "xpos_get_response_pos"),
    ("opensesame_two_screens", "answers_get_response_bef", "xpos_get_response_bef"),
    ("psychopy", "answers", None),
]


@pytest.mark.parametrize(("recorder", "key", "x"), CASES)
def test_a_folder_gives_its_known_answers(shared, recorder, key, x):
    folder = shared / "recordings" / recorder
    facts = json.loads((folder / "facts.json").read_text())
    answers, first = facts[key], facts[key]["first_trial"]
    raw = read(folder, x=x)

    assert raw.sizes["subject"] == answers["n_subjects"]
    assert (raw["n_samples"] > 0).sum() == answers["n_trials"]
    assert raw["n_samples"].sum() == raw.sizes["sample"] == answers["n_samples"]
    assert raw.attrs["time_unit"] == facts["time_unit"]

    place = [str(s) for s in raw["subject"].values].index(Path(first["subject"]).stem)
    subject = raw.isel(subject=place)
    trial = subject.isel(trial=int(np.argmax(subject["n_samples"].values > 0)))
    start, size = int(trial["first_sample"]), int(trial["n_samples"])
    assert size == first["n_samples"]
    for index, point in ((start, first["first"]), (start + size - 1, first["last"])):
        assert [float(raw[axis][index]) for axis in "xyt"] == point
    if "file" in raw:
        for name, counts in answers["per_file"].items():
            assert raw["n_samples"].where(raw["file"] == name).sum() == counts["samples"]


def test_two_screens_are_asked_about(shared):
    folder = shared / "recordings" / "opensesame_two_screens"
    with pytest.raises(MtssmError, match=r"xpos_get_response_bef.*xpos_get_response_pos.*x="):
        read(folder)
    assert "xpos_get_response_pos" in columns(folder)


def test_stale_rows_reach_the_exclusions(shared):
    raw = read(shared / "recordings" / "opensesame_two_screens", x="xpos_get_response_pos")
    reasons = mtssm.exclusions(mtssm.prepare(raw))["reason"]
    assert reasons.str.contains("stale").sum() == 8


def test_the_clock_that_jumps_back_is_found(shared):
    raw = read(shared / "recordings" / "mousetracker")
    assert "jumps back" in raw["exclusion"].sel(subject="32", trial=194).item()
    assert (raw["exclusion"] != "").sum() == 1
    assert "stimulus" not in raw  # Always blank.jpg.
