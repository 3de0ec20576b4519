import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mtssm import datasets
from mtssm.errors import MtssmError, MtssmWarning
from mtssm.reading.ragged import assemble
from mtssm.study import trajectories
from mtssm.study.preparation import prepare
from mtssm.study.rules import exclusions

pytestmark = pytest.mark.filterwarnings("error::mtssm.errors.MtssmWarning")
quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def study(*paths, subjects=1, **columns):
    """Build raw data from (x, y) or (x, y, t) paths; the default clock ticks every 10 ms."""
    paths = [(*p, 10 * np.arange(len(p[0]))) if len(p) == 2 else p for p in paths]
    table = pd.DataFrame({"subject": np.arange(len(paths)) % subjects, **columns})
    samples = (np.concatenate(values) for values in zip(*paths, strict=True))
    return assemble(table, [len(p[0]) for p in paths], *samples)


def curve(width=600, height=800, n=41):
    """A path that first leans to the wrong side."""
    s = np.linspace(0, 1, n)
    return width * (2 * s**2 - s), height * s


def wander(seed):
    """A random walk to a response, with a rest at the start and a jittering clock."""
    rng = np.random.default_rng(seed)
    n, rest = rng.integers(10, 60), rng.integers(1, 20)
    s = np.linspace(0, 1, n)
    walk = rng.normal(0, 40, (2, n)).cumsum(axis=1)
    walk -= walk[:, :1] + s * (walk[:, -1:] - walk[:, :1])
    x, y = np.pad(walk + s * [[-600], [800]], ((0, 0), (rest, 0)))
    return x, y, np.cumsum(rng.uniform(6, 18, x.size))


def by_the_book(x, y, t, steps=101):
    """The default preparation of one trial, a step at a time."""
    x, y = (x - x[0]) / (x[-1] - x[0]), (y - y[0]) / (y[-1] - y[0])
    radius = 0.05 * np.hypot(x[-1], y[-1])
    times = np.linspace(t[np.hypot(x, y) > radius][0], t[-1], steps)
    at_x, at_y = np.interp(times, t, x), np.interp(times, t, y)
    angles = []
    for a, b in zip(at_x, at_y, strict=True):
        resting = np.hypot(a, b) <= radius
        angles.append(angles[-1] if resting else np.arctan2(max(0.0, b), a))
    return at_x, at_y, angles


def values(data, trial=0):
    return np.array([data[name].values[0, trial] for name in ("x", "y", "angle")])


@pytest.fixture(scope="module")
def raw():
    return datasets.demo(subjects=4, stimuli=6)


@quick
@given(st.lists(st.integers(0, 10_000), min_size=1, max_size=5), st.integers(2, 150))
def test_agrees_with_a_trial_by_trial_computation(seeds, steps):
    paths = [wander(seed) for seed in seeds]
    data = prepare(study(*paths), steps=steps)
    for trial, path in enumerate(paths):
        np.testing.assert_allclose(values(data, trial), by_the_book(*path, steps), atol=1e-9)


@quick
@given(
    st.integers(0, 10_000),
    st.sampled_from([-1, 1]),
    st.sampled_from([-1, 1]),
    st.floats(1e-3, 10),
    st.floats(-2000, 2000),
    st.sampled_from([(1, 0), (1e-3, 0), (1, 1.7e12)]),
    st.sampled_from(["trim", "keep"]),
)
def test_axes_origin_and_units_do_not_matter(seed, right, up, size, origin, clock, rest):
    x, y, t = np.round(wander(seed))
    moved = (right * size * x + origin, up * size * y - origin, t * clock[0] + clock[1])
    data = xr.concat([prepare(study(path), rest=rest) for path in ((x, y, t), moved)], "subject")
    for name in ("x", "y"):
        np.testing.assert_allclose(*data[name].values[:, 0], atol=1e-6)
    clear = np.abs(data["x"].values[0, 0]) > 1e-6
    np.testing.assert_allclose(*data["angle"].values[:, 0, clear], atol=1e-6)


def test_blocks_do_not_change_the_result(raw, monkeypatch):
    whole = prepare(raw)
    monkeypatch.setattr(trajectories, "BLOCK", 150)
    xr.testing.assert_identical(prepare(raw), whole)


def test_the_last_of_equal_timestamps_counts():
    x, y = curve()
    t = 10.0 * np.arange(x.size)
    at = [0, 7, 7, 40]
    stale = np.insert(x, at, 999), np.insert(y, at, -999), np.insert(t, at, t[at])
    data = prepare(study((x, y, t), stale))
    np.testing.assert_array_equal(values(data, 1), values(data, 0))


@pytest.mark.parametrize("rest", ["trim", "keep"])
def test_a_recorder_that_logs_only_movement_gives_the_same_path(rest):
    waits = np.ones(41, dtype=int)
    waits[[0, 12, 30]] = 25, 80, 6
    x, y = (np.repeat(v, waits) for v in curve())
    t = 10.0 * np.arange(x.size)
    logged = np.cumsum(waits) - waits
    data = prepare(study((x, y, t), (x[logged], y[logged], t[logged])), rest=rest)
    np.testing.assert_allclose(values(data, 1), values(data, 0), atol=1e-12)


def test_resting_steps_take_the_direction_of_the_first_movement():
    tremor = [0, 2, 3, 1, 0, 0, 2, 1]  # toward the response, but the movement goes the other way
    x, y = [*tremor, -60, -120, 200, 600], [0] * 8 + [80, 300, 600, 800]
    angle = prepare(study((x, y)), rest="keep", steps=12)["angle"].values[0, 0]
    np.testing.assert_allclose(angle[:9], 3 * np.pi / 4)
    assert angle[-1] == pytest.approx(np.pi / 4)


@pytest.mark.parametrize("spot", [(0, 0), (3, 1), (0, -200)])
@pytest.mark.parametrize("flip", [1, -1])
def test_a_cursor_back_at_or_below_the_start_keeps_its_direction(spot, flip):
    x = flip * np.array([0, -60, -120, spot[0], spot[0], 300, 600])
    y = flip * np.array([0, 80, 160, spot[1], spot[1], 400, 800])
    angle = prepare(study((x, y)), steps=6)["angle"].values[0, 0]
    np.testing.assert_allclose(angle / np.pi, [0.75] * 4 + [0.25] * 2)


def test_a_first_move_straight_down_is_not_a_direction():
    x, y = [0, 0, 0, -60, 600], [0, -90, -90, 80, 800]
    angle = prepare(study((x, y)), steps=4)["angle"].values[0, 0]
    np.testing.assert_allclose(angle / np.pi, [0.75, 0.75, 0.75, 0.25])


@pytest.mark.parametrize("flip", [1, -1])
def test_moving_sideways_to_the_distractor_is_an_angle_of_pi(flip):
    x, y = np.array([0, -100, -200, 600]), flip * np.array([0, 0, -50, 800])
    angle = prepare(study((x, y)), steps=3)["angle"].values[0, 0]
    np.testing.assert_allclose(angle / np.pi, [1, 1, 0.25])


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        (([5] * 9, [7] * 9), "never moves"),
        (([600], [800]), "fewer than 3 samples"),
        (([0, 600], [0, 800]), "fewer than 3 samples"),
        ((*curve(), np.zeros(41)), "fewer than 3 samples"),
        (([0, 50, 0], [0, 400, 800]), "starting x"),
        (([0, 50, 4], [0, 400, 800]), "starting x"),
        (([0, 300, 0], [0, 400, 0]), "near its start"),
        (([0, 9, 20], [0, 9, 25]), "near its start"),
        (([0, 0, 1, 600, 600], [0, 0, 0, 800, 800]), "jumps"),
        (([0, 100, 300, 600], [0, 200, 400, 800], [0, 20, 10, 30]), "backward"),
    ],
)
def test_an_unusable_trial_is_listed_and_spares_the_others(path, reason):
    with pytest.warns(MtssmWarning, match=f"1 of 3 trials.*{reason}"):
        data = prepare(study(curve(), path, curve(-600)))
    (row,) = exclusions(data).itertuples()
    assert (row.subject, row.trial) == (0, 2)
    assert reason in row.reason
    assert np.isnan(values(data, 1)).all()
    np.testing.assert_array_equal(values(data, 2), values(prepare(study(curve()))))
    with pytest.raises(MtssmError, match="No trial is left"):
        prepare(study(path if reason != "near its start" else ([0, 9, 0], [0, 9, 0])))


def test_sideways_travel_is_judged_against_the_subjects_own():
    narrow, wide = curve(70), curve(600)
    with pytest.warns(MtssmWarning, match="starting x"):
        data = prepare(study(wide, narrow, wide, narrow, narrow, narrow, subjects=2))
    assert exclusions(data)[["subject", "trial"]].values.tolist() == [[0, 3]]


def test_missing_samples_are_skipped_with_a_warning():
    x, y = curve()
    t = 10.0 * np.arange(x.size)
    holed = np.where(t == 200, np.nan, x)
    with pytest.warns(MtssmWarning) as caught:
        data = prepare(study((holed, y), (x * np.nan, y)))
    assert "Skipped 42 sample(s)" in str(caught[0].message)
    np.testing.assert_allclose(values(data), by_the_book(*(v[t != 200] for v in (x, y, t))))
    assert exclusions(data)["trial"].tolist() == [2]


@settings(quick, max_examples=60)
@given(st.lists(st.tuples(*[st.integers(-2, 2)] * 2, st.integers(-1, 60)), min_size=1, max_size=8))
def test_any_trial_is_either_finite_or_listed(samples):
    x, y, gaps = np.transpose(samples)
    raw = study((300 * x, 400 * y, np.cumsum(gaps)), curve(), curve(-600))
    for rest in ("trim", "keep"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", MtssmWarning)
            data = prepare(raw, rest=rest)
        if len(exclusions(data)):
            assert np.isnan(values(data)).all()
        else:
            assert np.isfinite(values(data)).all()
            assert 0 <= values(data)[2].min() <= values(data)[2].max() <= np.pi


def test_responses_level_with_the_start_keep_their_sides():
    x, s = curve(height=1)
    arc = 90 * np.sin(np.pi * s)
    paths = [(x, 0 * s), (-x, arc + 3 * s), (-x, -arc - 3 * s), (x, arc - 120 * s)]
    with pytest.warns(MtssmWarning, match="4 of 4 trials the response is level"):
        data = prepare(study(*paths))
    assert exclusions(data).empty
    assert "level" in data.attrs["notes"][0]
    assert np.abs(data["y"]).max() < 0.25
    np.testing.assert_array_equal(values(data, 1), values(data, 2))
    outside = np.abs(data["x"].values) > 0.06
    assert ((data["angle"] > np.pi / 2) == (data["x"] < 0)).values[outside].all()


@pytest.mark.parametrize(
    "ends",
    [
        [(-600, 400), (600, 400), (-600, -400), (600, -400)],
        [(-700, 800), (-200, 800), (200, 800), (700, 800)],
        [(-600, 800), (150, 900), (600, 800)],
    ],
)
def test_more_than_two_response_positions_get_a_warning(ends):
    rng = np.random.default_rng(0)
    paths = [curve(*(end + rng.normal(0, 12, 2))) for end in ends * 15]
    with pytest.warns(MtssmWarning, match=f"{len(ends)} response positions"):
        prepare(study(*paths))


def test_responses_above_and_below_each_other_are_pointed_out():
    with pytest.warns(MtssmWarning, match="exchange the x and y"):
        prepare(study(*[curve(600, 400), curve(600, -400)] * 4))
    with pytest.raises(MtssmError, match="exchange the x and y"):
        prepare(study(*[curve(1, 400), curve(-2, -400)] * 4))


def test_every_kind_of_reason_is_listed_and_empty_cells_are_not():
    paths = [curve(), curve(), curve(), ([0] * 5, [0] * 5), curve()]
    raw = study(*paths, subjects=2, exclusion=["", "stale row", "", "", ""], ok=[1, 1, 0, 1, 1])
    with pytest.warns(MtssmWarning):
        data = prepare(raw, keep=raw["ok"] == 1)
    assert exclusions(data).values.tolist() == [
        [0, 2, "left out by keep"],
        [1, 1, "stale row"],
        [1, 2, "the cursor never moves"],
    ]
    assert exclusions(raw)["reason"].tolist() == ["stale row"]
    assert exclusions(xr.DataTree.from_dict({"observed_data": data})).equals(exclusions(data))
    assert data["angle"].notnull().all("step").values.tolist() == [[1, 0, 1], [0, 0, 0]]


def test_keep_may_be_on_either_dimension_in_any_order_or_a_plain_array(raw):
    grid = (raw["type"] == "HF").values
    by_subject = (raw["subject"] > 2).values
    for keep, expected in [
        ((raw["type"] == "HF").T.isel(subject=slice(None, None, -1)), grid),
        (grid, grid),
        (grid.tolist(), grid),
        (raw["subject"] > 2, by_subject[:, None]),
        (by_subject, by_subject[:, None]),
        (raw["trial"] > 1, np.arange(6) > 0),
    ]:
        assert (prepare(raw, keep=keep)["angle"].notnull().values[..., 0] == expected).all()


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (lambda raw: raw["correct"], "True and False"),
        (lambda raw: "correct == 1", "got a str"),
        (lambda raw: False, "got a bool"),
        (lambda raw: pd.Series([True] * 4), "got a Series"),
        (lambda raw: raw["x"] > 0, "'sample'"),
        (lambda raw: np.ones(5, dtype=bool), "4 subjects by 6 trials"),
        (lambda raw: [[True], [True, False]], "unequal"),
        (lambda raw: xr.DataArray([True], dims="trial"), "1 values along 'trial'"),
        (lambda raw: (raw["rt"] > 0).isel(subject=[0, 1]), "nothing about subject '3', '4'"),
        (lambda raw: (raw["rt"] > 0).isel(subject=[0, 0, 1, 2, 3]), "twice"),
        (lambda raw: raw["type"] == "hf", r"left out by keep \(24\)"),
    ],
)
def test_a_bad_keep_is_explained(raw, keep, message):
    with pytest.raises(MtssmError, match=message):
        prepare(raw, keep=keep(raw))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda raw: prepare(raw, steps=1), "steps"),
        (lambda raw: prepare(raw, rest="cut"), "'trim', 'keep'"),
        (lambda raw: prepare(pd.DataFrame()), "mtssm.read"),
        (lambda raw: prepare(prepare(raw)), "already prepared"),
        (lambda raw: prepare(raw.drop_vars("t")), "lacks 't'"),
        (lambda raw: prepare(raw.where(raw["correct"] == 1)), "keep="),
        (lambda raw: prepare(raw.isel(sample=slice(50))), "lost some of its samples"),
        (lambda raw: prepare(raw.isel(subject=[])), "no trial"),
        (lambda raw: prepare(raw.assign(angle=raw["rt"])), "Rename"),
        (lambda raw: prepare(raw.isel(trial=slice(4)), keep=[True] * 4), "subjects or trials"),
        (lambda raw: exclusions(pd.DataFrame()), "got a DataFrame"),
    ],
)
def test_bad_input_is_explained(raw, call, message):
    with pytest.raises(MtssmError, match=message):
        call(raw)


def test_selecting_before_or_after_preparing_is_the_same(raw):
    def prepared(source):  # The log counts the trials that each step was given.
        return prepare(source, keep=raw["type"] != "NW").assign_attrs(log="")

    whole = prepared(raw)
    part = {"subject": [3, 1], "trial": [2, 5, 6]}
    xr.testing.assert_identical(prepared(raw.sel(part)), whole.sel(part))
    xr.testing.assert_identical(prepared(raw.sel(subject=2)), whole.sel(subject=[2]))
    xr.testing.assert_identical(prepared(raw.transpose()), whole)


def test_variables_and_notes_carry_over_and_the_input_is_untouched(raw):
    raw = raw.assign(age=("subject", [20, 21, 22, 23]))
    before = raw.copy(deep=True)
    data = prepare(raw, keep=raw["type"] != "NW", steps=11)
    assert data["angle"].dims == ("subject", "trial", "step")
    assert data["step"].values.tolist() == list(range(11))
    assert (data.attrs["rest"], data.attrs["steps"]) == ("trim", 11)
    assert data.attrs["notes"] == raw.attrs["notes"]
    for name in ("type", "age", "rt"):
        xr.testing.assert_identical(data[name], raw[name])
    data["rt"][:] = 0
    data["type"].attrs["levels"].reverse()
    data.attrs["notes"].append("mine")
    xr.testing.assert_identical(raw, before)


def test_a_twenty_minute_trial_costs_only_its_own_size():
    def peak(paths):
        raw = study(*paths, subjects=10)
        tracemalloc.start()
        prepare(raw)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    usual = [curve(n=150)] * 2000
    assert peak([*usual[1:], curve(n=120_000)]) - peak(usual) < 200 * 120_000


def test_real_studies_prepare_without_warning_or_loss(real_data):
    raw = datasets.typicality()
    data = prepare(raw, keep=raw["correct"] == 1)
    assert exclusions(data)["reason"].value_counts().to_dict() == {"left out by keep": 76}
    assert prepare(datasets.lexical_decision())["angle"].count() == 1920 * 101
    for one in (raw, datasets.lexical_decision()):
        for subject in one["subject"].values[::2]:
            assert exclusions(prepare(one.sel(subject=subject))).empty


def test_time_normalisation_agrees_with_mousetrap(raw_typicality, shared):
    reference = pd.read_csv(shared / "reference" / "kh2017_time_normalized.csv")
    data = prepare(raw_typicality, rest="keep")
    trials = reference.groupby(["subject_nr", "Exemplar"])
    assert len(trials) == 38
    for (subject, animal), expected in trials:
        ours = data.sel(subject=subject)
        ours = ours.isel(trial=ours["stimulus"].values.tolist().index(animal))
        for name in ("x", "y"):
            np.testing.assert_allclose(
                ours[name], expected[name] / expected[name].iloc[-1], atol=1e-9
            )
