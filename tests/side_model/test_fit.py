from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.io import loadmat

import mtssm
from mtssm.side_model import mcmc, simulation
from mtssm.side_model.specification import Specification
from tests import helpers, oracles
from tests.helpers import finite, fit


@pytest.fixture(scope="module")
def data():
    return helpers.study()


def test_layout_and_untouched_input(data):
    before = data.copy(deep=True)
    result = fit(data, chains=3, draws=200)
    assert result["posterior"]["coef"].sizes == {"chain": 3, "draw": 200, "term": 2}
    assert result["log_likelihood"]["side"].sizes == {"chain": 3, "draw": 200, "subject": 12}
    assert set(result["sample_stats"]) == {"lp", "acceptance_rate"}
    assert {v.dims for v in result["states"].data_vars.values()} == {("subject", "step")}
    assert list(mtssm.summary(result)) == ["mean", "sd", "lower", "upper", "r_hat", "ess"]
    assert data.identical(before)


def test_editing_the_data_afterwards_leaves_the_fit_alone():
    data = helpers.study()
    result = fit(data, draws=50)
    data["type"][:] = "A"
    assert list(mtssm.contrasts(result, "type").index) == ["B - A"]


@pytest.mark.parametrize("sampler", ["independence", "adaptive"])
def test_posterior_and_states_match_brute_force(sampler):
    data = helpers.study(subjects=2, count=4, steps=4)
    result = fit(data, "1", filter="exact", intervals="model", sampler=sampler, draws=2500)
    theta, grid = np.linspace(-6, 6, 61), np.linspace(-12, 12, 121)
    runs = [
        [
            oracles.grid_filter((a > np.pi / 2).astype(int), np.full((4, 4), t), 1.0, 1.0, grid)
            for a in data["angle"].values
        ]
        for t in theta
    ]
    weight = np.exp([sum(r[0] for r in run) for run in runs]) * stats.norm.pdf(theta, 0, 5)
    weight /= weight.sum()
    row = mtssm.summary(result).iloc[0]
    assert row["mean"] == pytest.approx(weight @ theta, abs=0.07)
    assert row["sd"] == pytest.approx(np.sqrt(np.cov(theta, aweights=weight, ddof=0)), rel=0.06)
    mass = np.tensordot(weight, [[r[2] for r in run] for run in runs], 1)
    states = result["states"]
    np.testing.assert_allclose(states["smoothed_mean"], mass @ grid, atol=0.08)
    sd = np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
    np.testing.assert_allclose(states["smoothed_sd"], sd, rtol=0.12)


def test_both_samplers_give_one_posterior(data):
    a, b = (
        mtssm.summary(fit(data, "type * freq", sampler=sampler, intervals="model", draws=3000))
        for sampler in ("independence", "adaptive")
    )
    error = a["sd"] * np.sqrt(1 / a["ess"] + 1 / b["ess"])
    assert (abs(a["mean"] - b["mean"]) < 3.5 * error).all()
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.1)


@pytest.mark.parametrize("sampler", ["independence", "adaptive"])
def test_a_seed_gives_the_same_fit_on_any_number_of_cores(data, sampler):
    one, three = (fit(data, "type * freq", sampler=sampler, cores=n, draws=400) for n in (1, 3))
    assert one.identical(three)
    assert not one["posterior"].equals(fit(data, "type * freq", seed=2, draws=400)["posterior"])


def test_a_column_name_may_hold_a_slash(data):
    result = fit(data.rename(type="word/nonword"), "0 + `word/nonword`", draws=50)
    assert list(mtssm.contrasts(result, "word/nonword").index) == ["B - A"]


def test_an_unseeded_fit_records_the_seed_that_repeats_it(data):
    first = fit(data, seed=None, draws=50)
    assert first.identical(fit(data, seed=first.attrs["seed"], draws=50))


def test_poor_acceptance_falls_back_to_the_adaptive_sampler(data, monkeypatch):
    expected = mtssm.summary(fit(data))["mean"]
    monkeypatch.setattr(
        mcmc,
        "tune",
        lambda _, mode, __: mcmc.Proposal(mode.point, 20 * mode.root, 5),
    )
    result = fit(data)
    assert result.attrs["sampler"] == "adaptive"
    np.testing.assert_allclose(mtssm.summary(result)["mean"], expected, atol=0.05)


def test_short_chains_warn_and_say_what_to_do(data):
    with pytest.warns(mtssm.MtssmWarning, match=r"R-hat.*ESS.*draws=1000") as caught:
        mtssm.fit(data, "0 + type", sampler="adaptive", draws=30, seed=1, progress=False)
    assert caught[0].filename == __file__


def test_progress_is_shown_and_a_callback_can_cancel(data, capsys):
    fit(data, progress=True)
    assert "Sampling" in "".join(capsys.readouterr())

    def cancel(share):
        if share > 0:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        fit(data, sampler="adaptive", draws=10**7, progress=cancel)


def test_priors_by_term(data):
    table = mtssm.summary(fit(data, "type", priors={"type[T.B]": (3, 0.001)}, intervals="model"))
    assert table.loc["type[T.B]", ["mean", "sd"]].tolist() == pytest.approx([3, 0.001], rel=0.05)
    assert table.loc["Intercept", "sd"] > 0.1


def test_missing_trials_samples_and_subjects_contribute_nothing(data):
    holed = data.copy(deep=True)
    holed["angle"][0], holed["angle"][:, 0], holed["angle"][..., -3:] = np.nan, np.nan, np.nan
    cut = data.isel(subject=slice(1, None), trial=slice(1, None), step=slice(-3))
    a, b = (Specification(d, "type + freq").model for d in (holed, cut))
    theta = np.array([[0.1, 0.5, -0.3]])
    for name in ("gaussian", "exact"):
        found = [replace(model, filter=name).log_likelihood(theta) for model in (a, b)]
        np.testing.assert_allclose(*found, atol=1e-4)
    assert fit(holed)["states"]["subject"].values.tolist() == list(range(2, 13))


def test_the_units_of_a_covariate_do_not_matter(data):
    slopes = [
        mtssm.summary(fit(data.assign(v=k * (data["freq"] + 3)), "type + v")).loc["v"] * k
        for k in (1, 1e6)
    ]
    assert slopes[1]["mean"] == pytest.approx(slopes[0]["mean"], abs=0.01)
    assert slopes[1]["sd"] == pytest.approx(slopes[0]["sd"], rel=0.05)


@pytest.mark.parametrize("filter", ["gaussian", "exact"])
@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.isel(subject=[0]), "0 + type", "single subject"),
        (lambda d: d.isel(subject=[0], trial=[0]), "1", "single subject"),
        (lambda d: d.isel(subject=[0, 1], trial=[0, 1]), "0 + type", "only 2 subjects"),
        (lambda d: d.assign(angle=d.angle.where(d.type == "B", 0.7)), "type", "'A', the cursor"),
        (lambda d: d.assign(angle=d.angle * 0 + 0.7), "0 + type", "never leaves the target's"),
        (lambda d: d.assign(angle=d.angle * 0 + 2.5), "1", "never leaves the distractor's"),
        (lambda d: d.assign(tiny=d.freq * 1e-5), "tiny", "say little about 'tiny'"),
    ],
)
def test_degenerate_data_give_a_finite_result_with_a_warning(
    data, change, formula, message, filter
):
    with pytest.warns(mtssm.MtssmWarning) as caught:
        result = mtssm.fit(change(data), formula, seed=1, progress=False, filter=filter, draws=300)
    assert any(message in str(warning.message) for warning in caught)
    assert result.attrs["warnings"] == [str(warning.message) for warning in caught]
    assert finite(result)
    assert np.isfinite(mtssm.attraction(result, draws=16).to_dataarray()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"sampler": "nuts"}, "'independence', 'adaptive'"),
        ({"filter": "kalman"}, "'gaussian', 'exact'"),
        ({"intervals": "wide"}, "'robust', 'model'"),
        ({"sigma": 0}, "sigma must be"),
        ({"priors": {"type[C]": (0, 1)}}, "Did you mean"),
        ({"priors": (0, -1)}, r"\(mean, sd\)"),
        ({"priors": (1e5, 1e-3)}, "log-odds scale"),
        ({"time_varying": "freq"}, "no variable in the formula called 'freq'"),
        ({"slopes": "size"}, "no factor in the formula"),
    ],
)
def test_bad_arguments_are_explained(data, options, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        fit(data, **options)


def test_raw_or_empty_data_are_explained(data):
    with pytest.raises(mtssm.MtssmError, match=r"mtssm\.prepare"):
        fit(mtssm.datasets.demo())
    with pytest.raises(mtssm.MtssmError, match="No trial"):
        fit(data.assign(angle=data["angle"] * np.nan))


def test_kappa_maximises_the_von_mises_likelihood(demo_fit, demo):
    constants, angle = demo_fit["constant_data"], demo["angle"].values
    np.testing.assert_allclose(constants["mu"], simulation.LABEL_ANGLES)
    for side, values in enumerate((angle[angle <= np.pi / 2], angle[angle > np.pi / 2])):
        mu = simulation.LABEL_ANGLES[side]
        best = optimize.minimize_scalar(
            lambda k, values=values, mu=mu: -stats.vonmises.logpdf(values, k, mu).sum(),
            bounds=(0.1, 200),
        )
        assert float(constants["kappa"][side]) == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize(
    ("study", "factor", "contrast", "expected", "tolerance"),
    [
        ("typicality", "Condition", "Atypical - Typical", 0.91, 0.03),
        ("lexical", "type", "PW - HF", 1.26, 0.04),
    ],
)
def test_real_effects_with_both_filters(request, study, factor, contrast, expected, tolerance):
    data = request.getfixturevalue(study)
    fits = [fit(data, f"0 + {factor}", filter=name, draws=500) for name in ("gaussian", "exact")]
    for result in fits:
        row = mtssm.contrasts(result, factor).loc[contrast]
        assert row["mean"] == pytest.approx(expected, abs=tolerance)
        assert row["lower"] > 0 and row["sd"] <= 0.30
        assert result.attrs["warnings"] == []
    a, b = (result["model_posterior"]["coef"].values.reshape(2000, -1) for result in fits)
    a, b = (np.hstack([draws, draws[:, 1:] - draws[:, :1]]) for draws in (a, b))
    assert (abs(a.mean(0) - b.mean(0)) < 0.2 * b.std(0)).all()


def test_exact_posterior_of_model_1_on_the_authors_array(shared):
    side = loadmat(shared / "data" / "barca2012_nomissin_full.mat")["Z"][:, :72]
    kinds = np.repeat(["HF", "LF", "NW"], 24)
    data = xr.Dataset(
        {"angle": (("subject", "trial", "step"), 1.0 + side), "type": ("trial", kinds)}
    )
    table = mtssm.summary(fit(data, filter="exact", intervals="model"))
    np.testing.assert_allclose(table["mean"], [-1.741, -1.755, -1.728], atol=0.015)
    np.testing.assert_allclose(table["sd"], 0.23, atol=0.012)
