"""The models' advice reaches the workbench as values, and is worded without Python."""

import pytest

import mtssm
from mtssm.errors import MtssmError, collected
from mtssm.workflow.controls import plainly


def side(data):
    return mtssm.fit(data, "0 + type", draws=50, seed=1, progress=False)


def with_a_wild_trial(data):
    data["rt"][0, 0] = 1e6
    return mtssm.fit(data, "rt ~ type")


def with_binary_outcome(data):
    return mtssm.fit(data.assign(slow=1.0 * (data["rt"] > data["rt"].median())), "slow ~ type")


CASES = [
    ("stimuli", lambda data: mtssm.fit(data.drop_vars("stimulus"), "deviation ~ type")),
    ("keep", with_a_wild_trial),
    ("family", with_binary_outcome),
    ("family", lambda data: mtssm.fit(data, "deviation ~ type", family="poisson")),
    ("family", lambda data: mtssm.fit(data, "0 + type", family="poisson")),
    ("population", lambda data: mtssm.fit(data, "deviation ~ type", population=True)),
    ("population", lambda data: mtssm.population_profile(side(data))),
    ("time_varying", lambda data: mtssm.time_course(side(data))),
    ("formula", lambda data: mtssm.individual_effects(side(data))),
    ("formula", lambda data: mtssm.switching(data.assign(angle=data["angle"].clip(max=1)), "type")),
]


@pytest.mark.parametrize(("setting", "call"), CASES)
def test_advice_names_its_setting_and_is_worded_without_python(setting, call):
    with collected() as messages:
        try:
            call(mtssm.prepare(mtssm.datasets.demo(subjects=6, stimuli=12)))
        except MtssmError as error:
            messages.append(error.message)
    remedies = [remedy for message in messages for remedy in getattr(message, "remedies", ())]
    advice = [plainly(remedy) for remedy in remedies if setting in remedy.settings]
    assert advice and not [text for text in advice if "=" in text or "in Python" in text]
