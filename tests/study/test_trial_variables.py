"""attach, recode, and named rules."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.cli import main
from tests import helpers

pytestmark = pytest.mark.filterwarnings("error::mtssm.errors.MtssmWarning")
AGES = [21, 34, 45, 28]


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=4, stimuli=18)


@pytest.fixture(scope="module")
def study():
    return mtssm.datasets.demo(subjects=12, stimuli=24)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.permutations(range(4)),
    st.sampled_from(["{}", "{:03}", " {} ", "{}.0", "P{:02}", "subject-{}.csv"]),
)
def test_rows_find_their_subjects_in_any_order_and_spelling(raw, order, spelling):
    table = pd.DataFrame(
        {"ID": [spelling.format(k + 1) for k in order], "age": np.take(AGES, order)}
    )
    found = mtssm.attach(raw, table, on={"subject": "ID"})
    assert found["age"][:, 0].values.tolist() == AGES and "age" not in raw


@pytest.mark.parametrize(
    "text",
    [
        "Participants, spring "
        "term\n\nID;hand;age\n001;left;21,0\n002;right;34,0\n003;right;45,0\n004;left;28,0\n",
        "hand\tid \tage\nleft\t1\t21\nright\t2\t34\n\nright\t3\t45\nleft\t4\t28\n\tMean\t32\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sheet_may_be_as_messy_as_a_recording(raw, tmp_path, text, encoding):
    (tmp_path / "people.csv").write_text(text, encoding)
    with warnings.catch_warnings(action="ignore"):
        found = mtssm.attach(raw, tmp_path / "people.csv", on={"subject": "ID"})
    assert found["age"][:, 0].values.tolist() == AGES and found["hand"][0, 0] == "left"
    assert found.attrs["files"] == ["people.csv"]


def test_norms_with_no_digit_lose_no_row_and_measures_join_their_trials(raw, tmp_path):
    words = mtssm.recode(raw, "type", {"HF": "cat", "LF": "yak", "NW": "zub"})
    pd.DataFrame({"word": ["Cat", "Yak", "Zub", "Elk"], "kind": list("abcd")}).to_excel(
        tmp_path / "n.xlsx", index=False
    )
    found = mtssm.attach(words, tmp_path / "n.xlsx", on={"type": "word"})
    assert ((found["kind"] == "a") == (raw["type"] == "HF")).all()
    assert "match no trial: type 'Elk'" in found.attrs["notes"][-1]

    table = mtssm.measures(raw)
    data = mtssm.attach(mtssm.prepare(raw), table.sample(frac=1, random_state=0))
    np.testing.assert_array_equal(data["MAD"].values.ravel(), table["MAD"])
    assert not [name for name in data if name.startswith("attached_")]


def test_what_does_not_match_and_a_name_that_is_taken_are_reported(raw):
    table = pd.DataFrame({"subject": [1, 2, 3, 9], "age": AGES, "group": list("wxyz")})
    with pytest.warns(MtssmWarning) as heard:
        found = mtssm.attach(raw, table, "subject")
    said = " ".join(str(warning.message) for warning in heard)
    assert "no row for subject '4'" in said and "subject '9'" in said and "'attached_group'" in said
    assert found["age"][3].isnull().all() and found["group"].equals(raw["group"])


@pytest.mark.parametrize(
    ("ids", "on", "message"),
    [
        ([1, 2, 2, 4], {"subject": "ID"}, "subject '2' stands in row 2 and in row 3"),
        (["01", "001", "3", "4"], {"subject": "ID"}, "'001', '01' would be one key"),
        (list("abcd"), {"subject": "ID"}, "No row matches any trial"),
        ([1, 2, 3, 4], {"ID": "subject"}, "comes first"),
        ([1, 2, 3, 4], {"subject": "IDs"}, "Did you mean 'ID'"),
        ([1, 2, 3, 4], 7, "on must be"),
    ],
)
def test_a_join_that_cannot_be_made_is_explained(raw, ids, on, message):
    with pytest.raises(MtssmError, match=message):
        mtssm.attach(raw, pd.DataFrame({"ID": ids, "age": AGES}), on)


@pytest.mark.parametrize("values", [pd.Series(AGES), AGES])
def test_a_column_that_was_assigned_by_hand_is_explained_when_used(raw, values):
    stray = raw.copy()
    stray["age"] = values
    for use in (
        lambda: mtssm.fit(mtssm.prepare(stray), "type + age"),
        lambda: mtssm.fit(mtssm.prepare(stray), "age ~ type"),
        lambda: mtssm.prepare(stray, keep=stray["age"] > 30),
        lambda: mtssm.plot.trajectories(mtssm.prepare(stray), "age"),
        lambda: mtssm.recode(stray, "age", {21: "young"}),
    ):
        with pytest.raises(MtssmError, match=r"not tied to any subject.*mtssm.attach"):
            use()


def test_recoding_renames_merges_and_orders_and_the_order_survives(study, tmp_path):
    raw = mtssm.recode(study, "type", {"NW": "nonword", "HF": "word", "LF": "word"})
    assert ((raw["type"] == "word") == (study["type"] != "NW")).all()
    data = mtssm.prepare(raw.sel(subject=list(range(1, 12))), keep=raw["correct"] == 1)
    data = mtssm.load(mtssm.save(data, tmp_path / "data.nc"))
    assert list(mtssm.contrasts(mtssm.fit(data, "deviation ~ type")).index) == ["word - nonword"]
    assert list(mtssm.measures(raw)["type"].cat.categories) == ["nonword", "word"]
    scale = mtssm.plot.curves(data).to_dict()["layer"][0]["layer"][0]["encoding"]["color"]["scale"]
    assert scale["domain"] == ["nonword", "word"]
    assert mtssm.recode(study, "type", ["NW", "LF", "HF"])["type"].attrs["levels"] == [
        "NW",
        "LF",
        "HF",
    ]
    assert mtssm.recode(study, "correct", {1: "yes", 0: "no"})["correct"].attrs["levels"] == [
        "yes",
        "no",
    ]
    assert set(mtssm.recode(study, "group", {"A": -0.5, "B": 0.5})["group"].values.flat) == {
        -0.5,
        0.5,
    }


def test_a_part_of_a_code_becomes_a_variable(raw):
    codes = raw.assign(
        code=raw["group"]
        .where(raw["group"] == "A", "InconMNL12_7")
        .where(raw["group"] == "B", "CongiMNL81_91")
    )
    for part in ("^(Congi|Incon)", slice(5)):
        found = mtssm.recode(
            codes, "code", {"Incon": "hard", "Congi": "easy"}, part=part, into="kind"
        )
        assert found["kind"][:2, 0].values.tolist() == ["easy", "hard"] and "code" in found
    assert mtssm.recode(codes, "code", part=r"(\d+)_")["code"][:2, 0].values.tolist() == [81, 12]
    with pytest.raises(MtssmError, match=r"'InconMNL12_7' of 'code' do\(es\) not have"):
        mtssm.recode(codes, "code", part="Congi")
    with pytest.raises(MtssmError, match="Did you mean 'HF'"):
        mtssm.recode(raw, "type", {"hf": "word"})
    with pytest.warns(MtssmWarning, match="not told of 'LF', 'NW'"):
        mtssm.recode(raw, "type", {"HF": "word"})


def test_each_trial_gets_the_first_rule_that_it_fails(study, tmp_path):
    table = mtssm.measures(study)
    right = table["correct"] == 1
    accuracy = table.groupby("subject")["correct"].transform("mean")
    mean, sd = (
        table["MAD"].where(right).groupby(table["subject"]).transform(how)
        for how in ("mean", "std")
    )
    keep = {
        "too many errors": mtssm.min_accuracy(study, 0.99),
        "wrong answer": study["correct"] == 1,
        "odd path": mtssm.within_sd(study, "MAD", 2, among=study["correct"] == 1),
        "too slow": study["rt"] < 60_000,
    }
    expected = np.select(
        [accuracy < 0.99, ~right, (table["MAD"] - mean).abs() > 2 * sd], list(keep)[:3], ""
    )
    data = mtssm.prepare(study, keep=keep)
    assert data["exclusion"].values.ravel().tolist() == expected.tolist()
    counts, lost = mtssm.exclusions(data, "reason"), table["subject"][accuracy < 0.99].nunique()
    assert counts["trials"].to_dict() == {reason: (expected == reason).sum() for reason in keep}
    assert counts["subjects"].tolist() == [lost, 0, 0, 0] and lost > 0

    people = mtssm.exclusions(data, "subject")
    assert (people["trials"] == people["kept"] + people[list(keep)].sum(axis=1)).all()
    np.testing.assert_allclose(people["errors"], 1 - accuracy[::24])
    np.testing.assert_allclose(people["median rt"], table.groupby("subject")["rt"].median())

    fit = helpers.fit(data, "deviation ~ type")
    assert f"too many errors: {24 * lost} trials, including {lost} whole subject" in mtssm.methods(
        fit
    )
    assert "too slow: 0 trials" in mtssm.methods(fit)
    assert "Excluded: odd path" in mtssm.report(fit, tmp_path / "report.html").read_text("utf-8")


def test_the_command_line_attaches_names_rules_and_lists_variables(study, tmp_path, capsys):
    mtssm.to_frame(study).to_csv(data := tmp_path / "study.csv", index=False)
    people = pd.DataFrame({"ID": range(1, 13), "hand": ["left", "right", "right"] * 4})
    people.to_excel(sheet := tmp_path / "people.xlsx", index=False)
    command = ["fit", str(data), "--attach", str(sheet), "--on", "subject=ID"]
    assert main(command) == 1
    assert "hand: 'left', 'right' (between subjects)" in capsys.readouterr().out
    assert main([*command, "--formula", "log(RT) ~ type * hand", "--keep", "wrong: correct=1"]) == 0
    out = capsys.readouterr().out
    assert (
        "Contrasts of hand" in out
        and f"Excluded {int((study['correct'] == 0).sum())} trials: wrong" in out
    )
