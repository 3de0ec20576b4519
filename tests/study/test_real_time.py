"""Steps in milliseconds, free choices, onsets, and other values of the samples."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.cli import main
from mtssm.questions.timing import rise
from tests import helpers, real


def reach(trial, side, lasts, rest=100, begins=0, **more):
    """Rest, and then go straight to a response at a steady speed."""
    t = np.arange(0, lasts + 1.0, 10)
    done = ((t - rest) / (lasts - rest)).clip(0)
    samples = {"t": t + begins, "x": 500 + 400 * side * done, "y": 700 - 600 * done}
    return pd.DataFrame({"subject": 1, "trial": trial, **samples, **more})


@pytest.fixture(scope="module")
def raw():
    first = reach(1, 1, 500, answer="left", correct=0)
    second = reach(2, -1, 900, answer="left", correct=1)
    frame = pd.concat([first, second])
    return mtssm.read(frame.assign(pressure=np.abs(frame["t"] - 300)))


@pytest.fixture(scope="module")
def choices():
    data = mtssm.prepare(mtssm.datasets.free_choice(), every=10, towards="right")
    return mtssm.fit(data, "x ~ taste + health")


def test_steps_are_milliseconds_and_a_finished_trial_holds_its_place(raw):
    data = mtssm.prepare(raw, every=50).isel(subject=0)
    ms = np.arange(0, 901, 50)
    np.testing.assert_array_equal(data["ms"], ms)
    np.testing.assert_allclose(data["x"], [((ms - 100) / n).clip(0, 1) for n in (400, 800)])
    assert (data["angle"][:, :2] == np.pi / 2).all()
    running = mtssm.curves(mtssm.prepare(raw, every=50), "x", False)["running"]
    np.testing.assert_array_equal(running, np.where(ms <= 500, 1, 0.5))


def test_time_can_be_counted_from_the_movement_the_end_or_the_recorders_zero(raw):
    ending = mtssm.prepare(raw, every=100, align="end").isel(subject=0)
    np.testing.assert_array_equal(ending["ms"], np.arange(-900, 1, 100))
    np.testing.assert_allclose(ending["x"][0], (1 + ending["ms"] / 400).clip(0))
    moving = mtssm.prepare(raw, every=100, align="movement").isel(subject=0)
    np.testing.assert_allclose(moving["x"][:, 0], [30 / 400, 50 / 800])

    late = mtssm.read(pd.concat([reach(k, 1, 400, 0, begins=100 * k) for k in (1, 2, 3)]))
    with pytest.warns(MtssmWarning, match='align="zero"'):
        mtssm.prepare(late, every=100)
    found = mtssm.prepare(late, every=100, align="zero")["x"].sel(subject=1, step=3)
    np.testing.assert_allclose(found, [0.5, 0.25, 0])


@pytest.mark.parametrize(
    ("towards", "ends"),
    [("choice", [1, 1]), ("right", [1, -1]), ("answer", [-1, 1]), ("correct", [-1, 1])],
)
def test_positive_x_points_where_it_is_told(raw, towards, ends):
    for options in ({}, {"every": 10}):
        data = mtssm.prepare(raw, towards=towards, **options)
        np.testing.assert_allclose(data["x"][0, :, -1], ends)


def test_seconds_give_the_same_steps_and_long_trials_do_not_set_the_size():
    frame = pd.concat([reach(k, 1, 60_000 + 10 * k if k < 3 else 500 + 10 * k) for k in range(50)])
    data = mtssm.prepare(mtssm.read(frame), every=10)
    assert data.sizes["step"] < 200 and "3 of 50 trials last longer" in data.attrs["notes"][-1]
    seconds = mtssm.prepare(mtssm.read(frame.assign(t=frame["t"] / 1000), time_unit="s"), every=10)
    np.testing.assert_allclose(seconds["x"], data["x"], atol=1e-9)
    assert mtssm.prepare(mtssm.read(frame), every=10, until=3000)["ms"][-1] == 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "positive number of ms"),
        ({"every": 0.01}, "every, which is in ms"),
        ({"align": "end"}, "every=10"),
        ({"every": 10, "steps": 50}, "every replaces steps"),
        ({"towards": "anser"}, "Did you mean 'answer'"),
        ({"towards": "trial"}, "says left or right"),
    ],
)
def test_impossible_timing_is_explained(raw, options, message):
    with pytest.raises(MtssmError, match=message):
        mtssm.prepare(raw, **options)


def test_data_without_a_clock_are_refused(raw):
    with pytest.raises(MtssmError, match="no real clock"):
        mtssm.prepare(raw.assign_attrs(time_unit="step"), every=10)


def test_the_side_model_takes_real_time_only_where_every_step_has_a_side():
    raw = mtssm.datasets.demo(subjects=12, stimuli=18)
    with pytest.raises(MtssmError, match=r'resting at the start.*align="movement"'):
        mtssm.fit(mtssm.prepare(raw, every=20), "0 + type")
    free = mtssm.prepare(raw, towards="right")
    for formula in ("0 + type", "deviation ~ type"):
        with pytest.raises(MtssmError, match=r"right.*x ~.*towards="):
            mtssm.fit(free, formula)
    data = mtssm.prepare(raw, every=20, align="movement", towards="correct")
    fit = helpers.fit(data, time_varying="type")
    assert mtssm.contrasts(fit).loc["NW - HF", "lower"] > 0
    assert "ms from the start of the movement" in mtssm.window_attraction(fit).attrs["when"]
    curves = mtssm.attraction(fit, draws=50)["overall_mean"]
    window = mtssm.window_attraction(fit, window=(100, 300), draws=50).attrs["overall"]["NW"]
    assert window["mean"] == pytest.approx(curves.sel(level="NW", step=slice(5, 15)).mean())
    with pytest.raises(MtssmError, match="cannot date an onset"):
        mtssm.onsets(fit)


def test_an_onset_is_where_a_straight_rise_begins_whatever_its_size():
    times = np.arange(0, 1000.0, 10)
    curves = np.outer([1, 40], (times - 333).clip(0, 400))
    curves[:, 5] = 0.4 * curves[:, -1]  # Early noise is not the rise.
    np.testing.assert_allclose(rise(curves, times, times > 400), 333)


def test_planted_onsets_and_their_order_are_found(choices):
    found = mtssm.onsets(choices)
    assert list(found.index) == ["taste", "health", "health - taste"]
    np.testing.assert_allclose(found["mean"], [250, 450, 200], atol=25)
    assert found.loc["health - taste", "lower"] > 100
    assert 400 <= mtssm.spans(mtssm.time_course(choices, "health"))["start"].item() <= 520
    assert "ms from the trial's start" in mtssm.findings(choices)[-2]


def test_an_effect_that_is_never_clear_has_no_onset():
    raw = mtssm.datasets.free_choice(weights=(1, 0))
    found = mtssm.onsets(
        mtssm.fit(mtssm.prepare(raw, every=20, towards="right"), "x ~ taste + health")
    )
    assert found["mean"].isna().tolist() == [False, True, True] and "never clear" in repr(found)


def test_flankers_course_is_that_of_the_subjects_plain_means(real_data):
    assert real.flanker_in_ms()[1] < 0.05


def test_the_report_and_the_command_line_speak_in_ms(choices, tmp_path, capsys):
    page = mtssm.report(choices, tmp_path / "report.html").read_text("utf-8")
    assert "every 10 ms" in page and "% of the movement" not in page
    path = tmp_path / "choices.csv"
    mtssm.to_frame(mtssm.datasets.free_choice()).to_csv(path, index=False)
    options = ["--every=10", "--towards=right", "--formula", "x ~ taste + health"]
    assert main(["fit", str(path), *options]) == 0
    assert mtssm.findings(choices)[-1] in capsys.readouterr().out


def test_saved_data_in_ms_open_whole():
    old = mtssm.load(Path(__file__).parents[1] / "saved" / "timed_v1.nc")
    assert old["ms"].values[:2].tolist() == [0, 100] and old.attrs["towards"] == "right"
    assert mtssm.curves(old, "pressure", False)["running"][0] == 1


@pytest.mark.parametrize("layout", ["long", "lists", "points", "wide"])
def test_other_values_of_the_samples_are_kept_and_can_be_outcomes(layout, tmp_path):
    t, rng = np.arange(0, 100.0, 10), np.random.default_rng(0)
    pressure = rng.random((24, 10)).round(3)
    rows = []
    for k, own in enumerate(pressure):
        samples = {"x": t * 3, "y": t * 2 + k, "t": t, "pressure": own, "button": t * 0}
        trial = {"subject": k // 2, "trial": k % 2, "kind": "ab"[k % 2]}
        if layout == "long":
            rows += pd.DataFrame(samples).assign(**trial).to_dict("records")
        elif layout == "lists":
            rows.append(trial | {name: str(values.tolist()) for name, values in samples.items()})
        elif layout == "points":
            rows.append(trial | {"mouse": json.dumps(pd.DataFrame(samples).to_dict("records"))})
        else:
            rows.append(
                trial | {f"{n}_{i}": v for n in samples for i, v in enumerate(samples[n], 1)}
            )
    pd.DataFrame(rows).to_csv(tmp_path / "study.csv", index=False)
    raw = mtssm.read(tmp_path / "study.csv")
    np.testing.assert_array_equal(raw["pressure"], pressure.ravel())
    assert "button" not in raw or "sample" not in raw["button"].dims
    np.testing.assert_array_equal(mtssm.read(mtssm.to_frame(raw))["pressure"], raw["pressure"])
    course = mtssm.time_course(helpers.fit(mtssm.prepare(raw, every=10), "pressure ~ kind"))
    np.testing.assert_allclose(course["mean"][0], (pressure[1::2] - pressure[::2]).mean(0))


def test_changes_of_mind_and_reaches_straight_ahead():
    routes = {
        0: [0, 20, 100, 400],
        1: [0, -200, 100, 400],
        2: [0, 150, -150, 400],
        3: [0, -60, -30, 0],
        4: [0, 45, 10, 3],
    }
    frame = pd.concat(
        pd.DataFrame(
            {"subject": 1, "trial": k, "t": [0, 10, 20, 30], "x": x, "y": [0, 100, 300, 500]}
        )
        for k, x in routes.items()
    )
    with pytest.warns(MtssmWarning, match="2 of 5 trials end straight ahead"):
        found = mtssm.measures(mtssm.read(frame))
    np.testing.assert_array_equal(found["changes_of_mind"], [0, 1, 2, np.nan, np.nan])
    assert found["MAD"][3:].abs().tolist() == pytest.approx([60, 44.4], abs=0.01)
    assert found["MAD"][3] > 0 > found["MAD"][4]
