import numpy as np
import pytest

import mtssm
from mtssm.design.matrix import Design
from mtssm.study import trials
from tests import helpers

GRID = ("subject", "trial")


@pytest.fixture(scope="module")
def data():
    data = helpers.study(subjects=3, steps=3)
    return data.assign(
        {
            "word length": data["freq"] * 2 + data["trial"],
            "trials.thisN": data["freq"] ** 2,
            "code": (data["type"] == "A") + 9.0,
            "class": data["trial"] % 2,
            "easy": data["size"] == "big",
            "group": ("subject", ["x", "y", "y"]),
            "twin": data["freq"] * 3,
            "same": ("subject", ["one"] * 3),
        }
    )


def design(data, formula):
    return Design(data, formula, trials.analysed_mask(data))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("0 + type", ["type[A]", "type[B]"]),
        ("~ type * freq", ["Intercept", "type[T.B]", "freq", "type[T.B]:freq"]),
        ("0 + `word length`", ["word length"]),
        ("0 + word length + trials.thisN", ["word length", "trials.thisN"]),
        ("0 + C(code)", ["C(code)[9]", "C(code)[10]"]),
        ("0 + easy", ["easy[False]", "easy[True]"]),
        ("group + trial", ["Intercept", "group[T.y]", "trial"]),
        ("0 + class", ["class"]),
        ("0 + C(class)", ["C(class_)[0]", "C(class_)[1]"]),
        ("1", ["Intercept"]),
    ],
)
def test_terms(data, formula, terms):
    assert design(data, formula).terms == terms


def test_transforms_compute_what_they_say(data):
    built = design(data, "0 + center(`word length`) + I(freq**2) + np.log(trial) + abs(freq)")
    length, freq = (data[name].values.ravel() for name in ("word length", "freq"))
    expected = [length - length.mean(), freq**2, np.log(np.tile(data["trial"], 3)), abs(freq)]
    np.testing.assert_allclose(built.matrix.T, expected)


@pytest.mark.parametrize(
    "formula",
    ["C(type, contr.sum)", "C(type, contr.treatment('B'))", "poly(freq, 2)", "bs(freq, df=4)"],
)
def test_codings_and_bases_can_be_evaluated_at_new_values(data, formula):
    built = design(data, formula)
    row = built.marginals([built.frame.iloc[1].to_dict()])[0]
    np.testing.assert_allclose(row, built.matrix[1], atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "{{open({path!r}, 'w')}}",
        "np.save({path!r}, freq)",
        "I(freq.to_csv({path!r}))",
        "C(type, levels=[open({path!r}, 'w')])",
        "I([open({path!r}, 'w') for k in freq])",
        "C(type, '`', open({path!r}, 'w'), '`')",
        "I(freq.__class__)",
        "log(freq, twin)",
    ],
)
def test_a_formula_runs_no_other_python(data, tmp_path, call):
    with pytest.raises(mtssm.MtssmError, match=r"not allowed|Cannot read"):
        design(data, call.format(path=str(tmp_path / "written")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("0 + Tpye", "Did you mean 'type'"),
        ("scale(frq)", "Did you mean 'freq'"),
        ("0", "no terms"),
        ("", "must be text"),
        ("type +* (", "Cannot read"),
        ("angle ~ type", "left side"),
        ("type + (1|subject)", "dyads, teams or sites do not"),
        ("freq + twin", "collinear: 'twin' follows from 'freq'"),
        ("type + stimulus", "collinear"),
        ("0 + type:C(code)", "empty for"),
        ("same", "'one' in every trial"),
        ("log(freq)", r"not finite in subject 1, trial \d"),
        ("scale(type)", "need numeric columns"),
        ("I(9**9**9)", "power"),
        ("I(9**5**5**5)", "not allowed"),
        ("poly(freq, 100000)", "from 0 to 30"),
        ("*".join(["type"] * 20), "too many"),
    ],
)
def test_bad_formulas_are_explained(data, formula, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        design(data, formula)


@pytest.mark.parametrize(("name", "hole"), [("freq", np.nan), ("freq", np.inf), ("type", None)])
def test_a_missing_predictor_names_its_trial_unless_that_is_left_out(data, name, hole):
    data = data.copy(deep=True)
    data[name][1, 4] = hole
    with pytest.raises(mtssm.MtssmError, match=f"'{name}' is missing.*subject 2, trial 5"):
        design(data, name)
    data["angle"][1, 4] = np.nan
    assert len(design(data, name).matrix) == 35


def test_a_stated_order_of_levels_is_kept_and_unused_levels_are_not(data):
    data = data.assign(type=data["type"].assign_attrs(levels=["B", "Z", "A"]))
    assert design(data, "type").factors == {"type": ["B", "A"]}
