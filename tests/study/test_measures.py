import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mtssm
from mtssm import datasets
from mtssm.errors import MtssmError, MtssmWarning
from mtssm.questions.alternatives import two_step
from mtssm.reading.ragged import assemble
from mtssm.study import trajectories
from mtssm.study.classic import sample_entropy
from mtssm.study.measures import bimodality, measures
from mtssm.study.preparation import prepare

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)

# Rest for 20 ms, go 400 straight up in 40 ms, then 300 to the right in 30 ms.
CORNER = np.array(
    [[0] * 7 + [100, 200, 300], [0, 0, 0, 100, 200, 300] + [400] * 4, range(0, 100, 10)]
)


def one(x, y, t, unit="ms", **columns):
    raw = assemble(pd.DataFrame({"subject": [1], **columns}), [len(x)], x, y, t)
    return measures(raw.assign_attrs(time_unit=unit)).iloc[0]


@pytest.fixture(scope="module")
def raw():
    return datasets.demo(subjects=8, stimuli=18)


def quick_fit(data, formula):
    return mtssm.fit(data, formula, chains=2, draws=500, seed=1, progress=False)


def test_all_measures_agree_with_mousetrap(raw_typicality, shared):
    reference = pd.read_csv(shared / "reference" / "kh2017_measures.csv", index_col=[0, 1])
    ours = measures(raw_typicality).set_index(["subject", "Exemplar"])
    assert len(ours) == len(reference) == 1140
    for name, expected in reference.items():
        found = ours.loc[reference.index, name]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12, err_msg=name)


def test_a_right_angled_path_has_the_measures_of_its_triangle():
    expected = {
        "MAD": 240,
        "MAD_time": 60,
        "AUC": 60_000,
        "total_dist": 700,
        "RT": 90,
        "initiation_time": 20,
        "idle_time": 20,
        "vel_max": 10,
        "acc_max": 1,
        "xpos_min": -300,
        "xpos_flips": 0,
    }
    assert one(*CORNER)[list(expected)].to_dict() == pytest.approx(expected)


@quick
@given(st.sampled_from([-1, 1]), st.sampled_from([-1, 1]), st.integers(-999, 999), st.booleans())
def test_axes_origin_and_time_unit_do_not_matter(right, up, origin, seconds):
    x, y, t = CORNER
    t = t * 12.5  # eighths of a second are exact
    clock = (t / 1000 + origin, "s") if seconds else (t + origin, "ms")
    pd.testing.assert_series_equal(one(right * x + origin, up * y, *clock), one(x, y, t))


def test_a_pause_that_was_not_logged_counts_as_idle_time():
    x, y, t = CORNER[:, 2:]
    found = one(x, y, t + 300 * (t > 20) + 500 * (t > 60))
    assert found[["initiation_time", "idle_time", "vel_max"]].tolist() == [300, 800, 10]


def test_without_timestamps_there_are_no_times():
    found = one(*CORNER[:2], range(10), "step")
    assert found["MAD"] == 240
    assert not found.index.str.contains("time|RT|vel|acc").any()


def test_a_column_with_a_measures_name_is_kept_under_another():
    with pytest.warns(MtssmWarning, match="source_RT"):
        found = one(*CORNER, RT=[1234])
    assert found[["RT", "source_RT"]].tolist() == [90, 1234]


def test_rows_are_the_prepared_trials_whatever_the_blocks(raw, monkeypatch):
    raw = raw.assign(age=("subject", np.arange(20, 28)))
    keep = raw["type"] != "LF"
    table = measures(raw, keep=keep)
    kept = prepare(raw, keep=keep)["angle"].isel(step=0).to_series().dropna().index
    assert table.set_index(["subject", "trial"]).index.equals(kept)
    assert (table["RT"] == table["rt"]).all()
    assert (table["age"] == table["subject"] + 19).all()
    monkeypatch.setattr(trajectories, "BLOCK", 5000)
    pd.testing.assert_frame_equal(measures(raw, keep=keep), table)


@quick
@given(st.lists(st.integers(0, 3), min_size=5, max_size=30))
def test_sample_entropy_agrees_with_counting_pairs(moves):
    def matches(length):
        pairs = itertools.combinations(range(len(moves) - 3), 2)
        return sum(
            all(abs(moves[i + k] - moves[j + k]) <= 1 for k in range(length)) for i, j in pairs
        )

    expected = -np.log(matches(4) / matches(3)) if matches(4) else np.nan
    np.testing.assert_allclose(sample_entropy(np.array([moves]), 1), expected)


def test_bimodality_has_its_known_limits_and_small_sample_form():
    grid = (np.arange(20_000) + 0.5) / 20_000
    found = [bimodality(values) for values in (stats.norm.ppf(grid), grid, grid > 0.5)]
    assert found == pytest.approx([1 / 3, 5 / 9, 1], abs=2e-3)
    few = [1, 2, 2, 3, 9, 11]
    expected = (stats.skew(few, bias=False) ** 2 + 1) / (stats.kurtosis(few, bias=False) + 75 / 12)
    with pytest.warns(MtssmWarning, match="skipped 1"):
        assert bimodality([*few, np.nan]) == pytest.approx(expected)


@pytest.mark.parametrize("bad", [[1, 2, 3], [2] * 9, ["a"] * 9, np.eye(5), "MAD", xr.Dataset()])
def test_bimodality_refuses_what_it_cannot_use(bad):
    with pytest.raises(MtssmError, match="bimodality needs"):
        bimodality(bad)


def test_two_step_reproduces_the_typicality_effect(typicality, raw_typicality):
    fit = quick_fit(typicality, "0 + Condition")
    row = two_step(raw_typicality, fit, "Condition").loc["Atypical - Typical"]
    assert row[["mean_b", "mean_a"]].tolist() == pytest.approx([343.80, 172.21], abs=0.005)
    assert (row["test"], row["df"], row["t"]) == ("paired", 59, pytest.approx(6.731, abs=5e-4))
    assert row["model_lower"] == mtssm.contrasts(fit, "Condition")["lower"].item()


@pytest.fixture(scope="module")
def gapped(raw):
    """A fit without subject 8, in which subject 1 has no NW trial; and its trials' measures."""
    keep = (raw["correct"] == 1) & ((raw["subject"] != 1) | (raw["type"] != "NW"))
    keep = keep & (raw["subject"] != 8)
    data = prepare(raw, keep=keep).sel(subject=[7, 6, 5, 4, 3, 2, 1])
    data["half"] = 1.0 + (data["trial"] > 9)
    data["half"].attrs["levels"] = ["2", "1"]
    with pytest.warns(MtssmWarning):
        return quick_fit(data, "type + group + half"), measures(raw, keep=keep)


@pytest.mark.parametrize("measure", ["AUC", "sample_entropy", "rt"])
def test_two_step_is_scipys_paired_test_on_the_trials_of_the_fit(raw, gapped, measure):
    fit, table = gapped
    with pytest.warns(MtssmWarning, match="leaves out 1 subject"):
        found = two_step(raw, fit, "type", measure=measure)
    assert found["subjects"].to_dict() == {"LF - HF": 7, "NW - HF": 6, "NW - LF": 6}
    means = table.pivot_table(measure, "subject", "type")
    for pair, row in found.iterrows():
        expected = stats.ttest_rel(*means[pair.split(" - ")].dropna().T.values)
        assert row[["t", "p", "df"]].tolist() == pytest.approx([*expected, expected.df])


def test_two_step_uses_welchs_test_between_subjects(raw, gapped):
    fit, table = gapped
    means = table.groupby(["group", "subject"], observed=True)["MAD"].mean()
    expected = stats.ttest_ind(means["B"], means["A"], equal_var=False)
    row = two_step(raw, fit, "group").loc["B - A"]
    assert row["test"] == "Welch"
    assert row[["t", "p", "df"]].tolist() == pytest.approx([*expected, expected.df])


def test_two_step_takes_a_numbered_factor_that_was_added_after_preparing(raw, gapped):
    fit, table = gapped
    means = table.groupby([table["trial"] > 9, "subject"])["MAD"].mean()
    difference = two_step(raw, fit, "half").loc["1 - 2", "difference"]
    assert difference == pytest.approx((means[False] - means[True]).mean())


def test_two_step_explains_bad_input(raw, gapped):
    fit, _ = gapped
    with pytest.raises(MtssmError, match="Did you mean 'MAD'"):
        two_step(raw, fit, "type", measure="mad")
    with pytest.raises(MtssmError, match="Did you mean 'type'"):
        two_step(raw, fit, "typ")
    with pytest.raises(MtssmError, match="raw lacks"):
        two_step(raw.isel(subject=[0, 1]), fit, "type")
    with pytest.raises(MtssmError, match="not the data"):
        two_step(datasets.demo(subjects=8, stimuli=18, seed=5), fit, "type")
    with pytest.raises(MtssmError, match="already prepared"):
        two_step(prepare(raw), fit, "type")
