"""Effects, contrasts, means, trends and findings, for both models."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.cli import main
from mtssm.design.formula import quote
from mtssm.widgets import FitPanel
from tests import helpers


@pytest.fixture(scope="module")
def table():
    table = helpers.trials(24, 24, seed=2)
    old, second = table["group"] == "old", table["type"] == "B"
    return table.assign(score=table["score"] + 1.5 * (old & second) + 0.6 * table["freq"] * second)


@pytest.fixture(scope="module")
def fit(table):
    return mtssm.fit(table, "score ~ type * group + type * freq + age")


@pytest.fixture(scope="module")
def two_by_two():
    design = helpers.stimuli(24).assign(both=lambda t: (t["type"] == "B") & (t["size"] == "small"))
    bump = np.where(np.abs(np.arange(31) - 10) < 5, 2.5, 0)
    return mtssm.simulate(
        design,
        "type",
        [-0.5, 0.6],
        subjects=16,
        steps=31,
        sigma=0.2,
        courses={"both": {True: bump}},
        seed=1,
    )


@pytest.fixture(scope="module")
def side(two_by_two):
    return helpers.fit(two_by_two, "type * size", sigma=0.2, time_varying="type:size")


def test_effects_lists_each_term_with_the_matching_question(fit):
    found = mtssm.effects(fit)
    assert list(found.index) == ["type", "group", "freq", "age", "type:group", "type:freq"]
    same = {
        "type": mtssm.contrasts(fit, "type"),
        "type:group": mtssm.contrasts(fit, ["type", "group"]),
        "freq": mtssm.trends(fit, "freq"),
        "type:freq": mtssm.trends(fit, "freq", by="type").loc[["B - A"]],
    }
    for term, other in same.items():
        columns = ["mean", "lower", "upper", "p"]
        np.testing.assert_allclose(
            found.loc[term, columns].astype(float), other[columns].iloc[0], 1e-6
        )
    assert (
        found.loc["type:group", "contrast"]
        == same["type:group"].index[0]
        == "(B - A) x (young - old)"
    )
    assert found.loc["type:group", "lower"] < -1.5 < found.loc["type:group", "upper"]
    assert found.loc["type:freq", "lower"] < 0.6 < found.loc["type:freq", "upper"]


def test_means_are_the_cells_with_their_counts_and_contrasts_their_differences(table):
    fit = mtssm.fit(table, "score ~ type * group")
    means = mtssm.means(fit, ["type", "group"])
    np.testing.assert_allclose(means["mean"], table.groupby(["type", "group"])["score"].mean())
    assert means.loc[("B", "old"), ["trials", "subjects"]].tolist() == [144, 12]
    simple = mtssm.contrasts(fit, "type", by="group")
    assert list(simple.index) == ["B - A, at old", "B - A, at young"]
    np.testing.assert_allclose(simple["mean"], means["mean"]["B"] - means["mean"]["A"])
    own = mtssm.contrasts(
        fit, ["type", "group"], weights={"mine": {("B", "old"): 1, ("A", "old"): -1}}
    )
    np.testing.assert_allclose(own.loc["mine"], simple.iloc[0])


def test_the_side_model_answers_the_same_questions(side):
    means = mtssm.means(side)["mean"].to_numpy()
    crossed = mtssm.contrasts(side, ["type", "size"]).iloc[0]
    assert crossed["mean"] == pytest.approx(means @ [1, -1, -1, 1])
    assert mtssm.effects(side).loc["type:size", "p"] == pytest.approx(crossed["p"])
    assert list(mtssm.contrasts(side, "type")) == ["mean", "sd", "lower", "upper"]
    every = pd.concat(
        [mtssm.contrasts(side, "type", by="size"), mtssm.contrasts(side, "size", p=True)]
    )
    assert ((every["p"] < 0.05) == (every["lower"] * every["upper"] > 0)).all()


def test_an_interaction_has_a_course_in_the_side_model(side, two_by_two):
    assert side.attrs["time_varying"] == ["type", "size", "type:size"]
    (span,) = mtssm.spans(mtssm.time_course(side, ["type", "size"])).itertuples()
    assert span.sign == 1 and 10 < span.start < 27 and 40 < span.end < 57
    simple = mtssm.time_course(side, "type", by="size")["mean"].values
    assert np.ptp(simple[0]) < 1 < 2 < np.ptp(simple[1])
    with pytest.raises(MtssmError, match="time_varying='type:size'"):
        mtssm.time_course(
            helpers.fit(two_by_two, "type * size", time_varying="type"), "type", by="size"
        )


def test_recoding_moves_the_side_models_answers_only_by_chance(two_by_two):
    turned = two_by_two.assign(size=two_by_two["size"].assign_attrs(levels=["small", "big"]))
    first, second = (
        mtssm.effects(helpers.fit(data, formula, sigma=0.2))
        for data, formula in ((two_by_two, "type * size"), (turned, "0 + type:size"))
    )
    assert (np.abs(first["mean"].abs() - second["mean"].abs()) < 0.1 * first["sd"]).all()
    np.testing.assert_allclose(first["F"], second["F"], rtol=0.15)


def test_corrections_are_holms_and_bonferronis(demo_fit):
    p = np.sort(mtssm.contrasts(demo_fit, "type", p=True)["p"])
    holm = np.sort(mtssm.contrasts(demo_fit, "type", adjust="holm")["p_adjusted"])
    np.testing.assert_allclose(holm, np.maximum.accumulate(p * [3, 2, 1]))
    plain = np.sort(mtssm.contrasts(demo_fit, "type", adjust="bonferroni")["p_adjusted"])
    np.testing.assert_allclose(plain, (3 * p).clip(max=1))
    assert "Holm-corrected p" in mtssm.findings(demo_fit, adjust="holm")[1]


def test_a_slope_is_per_unit_of_the_variable_whatever_the_formula_does(table):
    plain, scaled, bent = (
        mtssm.fit(table, f"score ~ {term}", stimuli="fixed")
        for term in ("age", "scale(age)", "age + I(age**2)")
    )
    np.testing.assert_allclose(mtssm.trends(scaled), mtssm.trends(plain), rtol=1e-5)
    _, linear, square = mtssm.summary(bent)["mean"]
    assert mtssm.trends(bent, at={"age": 30})["mean"].item() == pytest.approx(linear + 60 * square)
    assert mtssm.effects(mtssm.fit(table, "score ~ poly(age, 2)"))["df1"].item() == 2


_CALLS = {
    "scale({})": lambda v: (v - v.mean()) / v.std(),
    "center({})": lambda v: v - v.mean(),
    "log({})": np.log,
    "sqrt({})": np.sqrt,
    "I({}**2)": np.square,
    "I(1 / {})": lambda v: 1 / v,
    "C({} > 3)": lambda v: np.where(v > 3, "True", "False"),
}
_NAMES = [
    "freq (a)",
    "freq [a]",
    "a`b",
    "it's",
    "class",
    "\N{MICRO SIGN}",
    "x.y",
    "1",
    'say "x"',
    "a:b",
]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations(_NAMES), st.lists(st.sampled_from(list(_CALLS)), min_size=2, max_size=2))
def test_a_formula_answers_as_the_same_model_with_plain_columns(names, calls):
    table, rng = helpers.trials(10, 12).drop(columns="stimulus"), np.random.default_rng(0)
    terms = []
    for plain, name, call in zip("uv", names, calls, strict=False):
        table[name] = rng.lognormal(1, 0.5, len(table))
        table[plain] = _CALLS[call](table[name])
        terms.append(call.format(quote(name)))
    fancy, simple = (helpers.fit(table, f"score ~ type * {u} + {v}") for u, v in (terms, "uv"))
    np.testing.assert_allclose(
        mtssm.contrasts(fancy, "type"), mtssm.contrasts(simple, "type"), 1e-3
    )
    columns = ["mean", "sd", "p"]
    np.testing.assert_allclose(mtssm.effects(fancy)[columns], mtssm.effects(simple)[columns], 1e-3)
    assert not any("_mtssm" in term for term in mtssm.summary(fancy).index)


def test_levels_and_bases_of_c_are_right_or_refused(table):
    coded = table.assign(code=table["stimulus"].str[1:].astype(int) % 3 + 1)
    fit = mtssm.fit(coded, "score ~ C(code, contr.treatment(base=2), levels=[3, 2, 1])")
    assert [name[-5:] for name in mtssm.summary(fit).index[1:]] == ["[T.3]", "[T.1]"]
    usual = mtssm.contrasts(mtssm.fit(coded, "score ~ C(code)"), "code")
    np.testing.assert_allclose(mtssm.contrasts(fit, "code"), usual, rtol=1e-3)
    for terms, message in [
        ("C(code, levels=[1, 2])", "leaves out '3'"),
        ("C(code, contr.treatment(base=7))", "no level to be the base"),
        ("C(code) + code:freq", "both as numbers"),
        ("C(type != 'a')", "in every trial"),
        ("0 + C(score)", "more than 500"),
    ]:
        with pytest.raises(MtssmError, match=message):
            mtssm.fit(coded, f"score ~ {terms}")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: mtssm.trends(fit, "type"), r"is a factor.*mtssm.contrasts\(fit, 'type'\)"),
        (
            lambda fit: mtssm.trends(fit, ["freq", "type"]),
            r"mtssm.trends\(fit, 'freq', by=\['type'\]",
        ),
        (lambda fit: mtssm.contrasts(fit, "freq"), r"mtssm.trends\(fit, 'freq'\)"),
        (lambda fit: mtssm.means(fit, "age"), r"mtssm.trends\(fit, 'age'\)"),
        (lambda fit: mtssm.check(fit, ["type", "group"]), r"one factor.*mtssm.means"),
        (lambda fit: mtssm.power(fit, factor=["type", "type"]), "different names"),
        (lambda fit: mtssm.contrasts(fit, "type", at={"group": ["old"]}), "by='group'"),
        (lambda fit: mtssm.contrasts(fit, "type", by="type"), "cannot also be in by"),
        (lambda fit: mtssm.contrasts(fit, "type", weights={"A": 1, "B": 1}), "add up to 0"),
        (lambda fit: mtssm.contrasts(fit, "type", weights={"a": 1, "B": -1}), "Did you mean 'A'"),
        (lambda fit: mtssm.contrasts(fit, "type", adjust="tukey"), "'holm', 'bonferroni'"),
    ],
)
def test_a_wrong_question_names_the_right_call(fit, call, message):
    with pytest.raises(MtssmError, match=message):
        call(fit)


def test_an_interaction_that_was_not_fitted_and_an_empty_cell_are_pointed_out(table):
    some = table[(table["type"] == "A") | (table["group"] == "old")]
    fit = mtssm.fit(some, "score ~ type + group")
    with pytest.warns(MtssmWarning, match=r"No trial has 'B, young'.*mtssm.means\(fit, 'type'\)"):
        assert mtssm.means(fit)["trials"].tolist() == [144, 144, 144, 0]
    with pytest.warns(MtssmWarning, match=r"fit type \* group"):
        mtssm.contrasts(fit, "type", by="group")


def test_findings_give_direction_size_interval_and_p(fit):
    found, effects = mtssm.findings(fit), mtssm.effects(fit)
    assert found[0].startswith(
        "Averaged over group and at the mean of freq, score was larger for type = B"
    )
    size, lower, p = re.search(r"was (\d\S+), 95% CI \[(\S+),.* p (.*?), d", found[0]).groups()
    assert [float(size), float(lower)] == pytest.approx(
        effects.loc["type", ["mean", "lower"]].tolist(), abs=0.006
    )
    assert p == "< .001"
    assert "did not change clearly with age: the slope per unit of age was" in found[3]
    assert found[4].startswith("The effect of type on score depended on group")
    simple = [sentence.split(",")[0] for sentence in (*found[5:7], *found[8:])]
    assert simple == ["For old", "For young", "For type = A", "For type = B"]
    assert "rose with freq" in found[-1] and not re.search(r"\[T\.|e-\d", " ".join(found))


def test_the_side_models_coefficient_is_never_the_answer_between_subjects(demo, capsys, tmp_path):
    fit = helpers.fit(demo, "type + group")
    test, row = mtssm.compare_profiles(fit, "group"), mtssm.effects(fit).loc["group"]
    assert np.isnan(row["mean"]) and row["p"] == test["p"]
    with pytest.warns(MtssmWarning, match="deviation ~ type \\+ group"):
        assert "say little about group" in repr(mtssm.contrasts(fit, "group"))
    found = mtssm.findings(fit)
    assert found[-1].startswith(test.attrs["finding"]) and "Only the path model" in found[-1]
    assert "odds ratio" in found[1]

    panel = FitPanel(demo)
    panel.formula.value = "type + group"
    panel.run()
    panel.wait()
    assert main(["fit", "--formula", "type + group", "--seed", "1"]) == 0
    printed = capsys.readouterr().out
    page = mtssm.report(fit, tmp_path / "report.html").read_text("utf-8")
    for text in (printed, html.unescape(panel.results.value), html.unescape(page)):
        assert all(sentence in text for sentence in found) and "Contrasts of group" not in text
