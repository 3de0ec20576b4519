"""What is remembered lasts for one job, and changes no answer."""

import numpy as np
import pytest

import mtssm
from mtssm.common import collected, remembered, remembering, warn
from mtssm.study import measures


def test_an_answer_is_computed_once_in_a_block_and_warns_each_time():
    calls, source = [], object()

    def compute():
        warn("Take care.")
        calls.append(1)
        return len(calls)

    with collected() as raised:
        with remembering():
            with remembering():
                assert remembered(compute, source, "a") == 1
            assert remembered(compute, source, "a") == 1
            assert remembered(compute, source, "b") == 2
            assert remembered(compute, object(), "a") == 3
        assert [remembered(compute, source, "a") for _ in range(2)] == [4, 5]
    assert raised == ["Take care."] * 6


def test_other_trials_and_other_units_are_measured_anew():
    raw = mtssm.datasets.demo(subjects=4, stimuli=12)
    questions = [{}, {"keep": raw["correct"] == 1}, {"keep": raw["trial"] > 3}, {"scale": True}]
    alone = [mtssm.descriptives(raw, "type", **options) for options in questions]
    with remembering():
        mtssm.plot.trajectory_types(raw)  # It measures no entropy.
        for options, expected in zip(questions * 2, alone * 2, strict=True):
            assert mtssm.descriptives(raw, "type", **options).equals(expected)
    raw["x"].values[:] *= 2
    assert not np.allclose(mtssm.descriptives(raw, "type").loc["MAD"], alone[0].loc["MAD"])


@pytest.mark.parametrize("formula", ["0 + type", "deviation ~ type"])
def test_the_command_measures_once_for_its_tables_and_its_report(formula, tmp_path, monkeypatch):
    from mtssm.cli import main

    calls, measure = [], measures.measure
    raw = mtssm.datasets.demo(subjects=6, stimuli=12)
    monkeypatch.setattr(mtssm.datasets, "demo", lambda: raw)
    monkeypatch.setattr(measures, "measure", lambda *a, **k: calls.append(1) or measure(*a, **k))
    assert main(["fit", "--formula", formula, "--report", str(tmp_path / "r.html")]) == 0
    assert len(calls) == 1
