"""Advice about a study reaches the workbench as values, and is worded without Python."""

import pandas as pd
import pytest

import mtssm
from mtssm.errors import MtssmError, collected
from mtssm.workflow.controls import plainly

SHEET = pd.DataFrame({"ID": [101, 102], "age": [20, 30]})
CASES = {
    "keep": lambda raw: mtssm.prepare(raw, keep=raw["correct"] == 7),
    "every": lambda raw: mtssm.prepare(raw, every=5000),
    "t": lambda raw: mtssm.prepare(raw.assign_attrs(time_unit="step"), every=10),
    "time_unit": lambda raw: mtssm.prepare(raw.assign_attrs(time_unit="s")),
    "recode": lambda raw: mtssm.prepare(raw, towards="type"),
    "into": lambda raw: mtssm.recode(raw, "type", ["NW"], into="group"),
    "on": lambda raw: mtssm.attach(raw, SHEET, on={"subject": "ID"}),
    "scale": lambda raw: mtssm.fit(mtssm.prepare(raw, scale=False), "deviation ~ type"),
    "towards": lambda raw: mtssm.fit(mtssm.prepare(raw, towards="right"), "deviation ~ type"),
    "contrast": lambda raw: mtssm.multiverse(raw, "type", outcomes=["MAD"], progress=False),
}


@pytest.mark.parametrize("setting", CASES)
def test_advice_names_its_setting_and_is_worded_without_python(setting):
    with collected() as messages:
        try:
            CASES[setting](mtssm.datasets.demo(subjects=6, stimuli=12))
        except MtssmError as error:
            messages.append(error.message)
    advised = [
        m for m in messages if any(setting in r.settings for r in getattr(m, "remedies", ()))
    ]
    assert advised
    assert not [text for text in map(plainly, advised) if "=" in text or "mtssm." in text]


def test_a_note_keeps_its_remedies_in_the_data_and_its_text_in_a_file(tmp_path):
    with collected():
        data = mtssm.prepare(mtssm.datasets.demo(subjects=3), every=10, until=200)
    note = mtssm.study.trials.notes_of(data.sel(subject=[1]))[-1]
    assert note.remedies[0].settings == {"until": ...}
    mtssm.save(data, tmp_path / "data.nc")
    assert note in mtssm.load(tmp_path / "data.nc").attrs["notes"]
