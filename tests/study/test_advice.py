"""Advice about a study reaches the workbench as values, and is worded without Python."""

import pandas as pd
import pytest

import mtssm
from mtssm.errors import MtssmError, collected
from mtssm.study.descriptive import by_condition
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
    "align": lambda raw: mtssm.prepare(raw, every=10, steps=21),
    "exclusions": lambda raw: by_condition(mtssm.prepare(raw).isel(trial=[]), ["x"], None),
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


def path_fit(raw, formula):
    return mtssm.fit(mtssm.prepare(raw, steps=11), formula, draws=10, progress=False)


@pytest.mark.parametrize(
    ("call", "settings"),
    [
        (lambda raw: mtssm.prepare(raw, keep=raw["correct"]), ["keep"]),
        (lambda raw: mtssm.prepare(raw, keep={"slow": [True]}), ["keep"]),
        (lambda raw: mtssm.attach(raw, SHEET, on={"who": "ID"}), ["on"]),
        (lambda raw: mtssm.trial_values(raw.assign(age=SHEET["age"]), "age"), ["attach"]),
        (
            lambda raw: mtssm.false_positives(path_fit(raw.drop_vars("stimulus"), "x ~ type")),
            ["stimulus"],
        ),
        (
            lambda raw: mtssm.onsets(path_fit(raw, "x ~ stimulus"), "stimulus"),
            ["reference", "every"],
        ),
    ],
)
def test_an_error_carries_the_settings_that_it_advises(call, settings):
    with collected(), pytest.raises(MtssmError) as raised:
        call(mtssm.datasets.demo(subjects=6, stimuli=12))
    remedies = raised.value.message.remedies
    assert [name for remedy in remedies for name in remedy.settings] == settings


def test_a_note_keeps_its_remedies_in_the_data_and_its_text_in_a_file(tmp_path):
    with collected():
        data = mtssm.prepare(mtssm.datasets.demo(subjects=3), every=10, until=200)
    note = mtssm.study.trials.notes_of(data.sel(subject=[1]))[-1]
    assert note.remedies[0].settings == {"until": ...}
    mtssm.save(data, tmp_path / "data.nc")
    assert note in mtssm.load(tmp_path / "data.nc").attrs["notes"]
