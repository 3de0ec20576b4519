import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import mtssm
from tests import helpers
from tests.helpers import fit

FORMULA = "type * size + type * freq"
TRUTH = {
    "Intercept": -1.0,
    "type[T.B]": 0.5,
    "size[T.small]": 0.3,
    "freq": -0.4,
    "type[T.B]:size[T.small]": 1.0,
    "type[T.B]:freq": 0.6,
}


@pytest.fixture(scope="module")
def data():
    return mtssm.simulate(helpers.stimuli(22), FORMULA, TRUTH, subjects=30, steps=41, seed=1)


@pytest.fixture(scope="module")
def result(data):
    return fit(data, FORMULA)


def test_simulated_coefficients_and_states_are_recovered(data, result):
    table = mtssm.summary(result)
    assert (abs(table["mean"] - pd.Series(TRUTH)) < 3 * table["sd"]).all()
    errors = (result["states"]["smoothed_mean"] - data["state"]) / result["states"]["smoothed_sd"]
    assert 0.9 < (abs(errors) < 1.96).mean() < 0.99


def test_simulation_follows_the_models_laws():
    design = pd.DataFrame({"subject": np.arange(4000) // 2, "v": np.tile([0, 1], 2000)})
    options = {"steps": 5, "sigma": 0.5, "mu": (0.7, 2.5), "kappa": (50, 200), "seed": 0}
    data = mtssm.simulate(design, "0 + v", [1.5], **options)
    assert data.identical(mtssm.simulate(design, "0 + v", [1.5], **options))
    np.testing.assert_allclose(data["state"].var("subject"), 1 + 0.25 * np.arange(5), rtol=0.1)
    pi, side = expit(data["state"] + 1.5 * data["v"]), data["angle"] > np.pi / 2
    np.testing.assert_allclose((side - pi).mean(("subject", "step")), 0, atol=0.015)
    angle = data["angle"].values
    assert stats.kstest(angle[side], stats.vonmises(200, 2.5).cdf).pvalue > 0.01
    assert stats.kstest(angle[~side], stats.vonmises(50, 0.7).cdf).pvalue > 0.01


def test_simulation_takes_the_design_of_prepared_data(demo):
    again = mtssm.simulate(demo, "0 + type", [0, 1, 2], seed=0)
    assert again["angle"].isnull().equals(demo["angle"].isnull())
    with pytest.raises(mtssm.MtssmError, match=r"each of 'type\[HF\]'"):
        mtssm.simulate(demo, "0 + type", [0, 1])


def test_simulation_does_not_overwrite_a_column():
    with pytest.raises(mtssm.MtssmError, match="needs 'x' for its result"):
        mtssm.simulate(pd.DataFrame({"x": [0.0, 1.0]}), "x", [0, 1], subjects=2)


def test_contrasts_average_over_the_other_terms(data, result):
    b = mtssm.summary(result)["mean"]
    base = b["type[T.B]"] + b["type[T.B]:size[T.small]"] / 2
    for at, freq in ((None, float(data["freq"].mean())), ({"freq": 2}, 2)):
        found = mtssm.contrasts(result, "type", at=at).loc["B - A", "mean"]
        assert found == pytest.approx(base + freq * b["type[T.B]:freq"])
    simple = mtssm.contrasts(result, "size", at={"type": "A"}, reference="small")
    assert simple.loc["big - small", "mean"] == pytest.approx(-b["size[T.small]"])


def test_contrasts_do_not_depend_on_the_coding(data, result):
    other = fit(data, "C(type, contr.sum) * (size + scale(freq))")
    tables = (mtssm.contrasts(each, "type") for each in (result, other))
    np.testing.assert_allclose(*tables, atol=0.01)


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        ("tpye", {}, "Did you mean 'type'"),
        ("freq", {}, r"C\(freq\)"),
        ("type", {"at": {"size": "huge"}}, "no level"),
        ("type", {"at": {"freq": "high"}}, "needs a number"),
        ("type", {"reference": "Z"}, "no level 'Z'"),
    ],
)
def test_bad_contrasts_are_explained(result, factor, options, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        mtssm.contrasts(result, factor, **options)


def test_attraction_covers_the_true_probabilities():
    data = helpers.study(subjects=20, count=30)
    found = mtssm.attraction(fit(data))
    truth = expit(data["state"].values[:, None] + [[-0.5], [0.5]])
    assert found["mean"].dims == ("subject", "level", "step")
    assert 0.92 < ((found["lower"] < truth) & (truth < found["upper"])).mean() < 0.99


def test_attraction_follows_the_observed_shares_to_the_last_step(demo, demo_fit):
    found = mtssm.attraction(demo_fit, draws=64)["overall_mean"].mean("level")
    share = (demo["angle"] > np.pi / 2).where(demo["angle"].notnull()).mean(("subject", "trial"))
    assert abs(found - share).max() < 0.03
    assert found[-1] < 0.002


def test_probability_curves_are_logistic_in_the_state(result):
    curves = mtssm.probability_curves(result, "type", "freq", at={"size": "big"}, states=[-1, 2])
    b = result["posterior"]["coef"]
    shift = b.sel(term="Intercept") + b.sel(term="freq") * curves["value"].sel(setting="high")
    expected = [float(expit(shift + z).mean()) for z in (-1, 2)]
    np.testing.assert_allclose(curves["mean"].sel(setting="high", level="A"), expected, atol=0.005)
