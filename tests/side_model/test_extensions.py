import numpy as np
import pytest
from scipy import stats

import mtssm
from mtssm.fits.draws import simultaneous_band
from tests import helpers
from tests.helpers import finite, fit

STEP = np.arange(101)
WINDOW = 1.5 * np.exp(-0.5 * ((STEP - 40) / 8) ** 2)


def study(**options):
    return helpers.study(**{"subjects": 30, "count": 20, "steps": 101, **options})


def test_a_planted_window_is_recovered():
    data = study(effect=0, sigma=0.3, courses={"type": {"B": WINDOW}})
    course = mtssm.time_course(fit(data, time_varying="type"))
    (span,) = mtssm.spans(course).itertuples()
    assert (span.contrast, span.sign) == ("B - A", 1)
    assert 18 <= span.start <= 32 and 48 <= span.end <= 62
    assert abs(course["mean"] - WINDOW).max() < 0.35
    side = (data["angle"] > np.pi / 2).mean("subject")
    observed = side[1::2].mean("trial") - side[::2].mean("trial")
    assert abs(course["probability_mean"] - observed)[0, 35:46].mean() < 0.05
    assert (course["probability_lower"] > 0).equals(course["lower"] > 0)


def test_a_constant_effect_gives_a_flat_course_and_a_covariate_may_vary():
    result = fit(study(steps=31), "type + freq", time_varying=["type", "freq"], draws=300)
    course = mtssm.time_course(result)
    assert ((course["lower"] < 1) & (course["upper"] > 1)).all()
    assert mtssm.spans(mtssm.time_course(result, "freq")).empty


def test_a_few_late_trials_in_one_condition_give_no_certainty(demo):
    data = demo.copy(deep=True)
    data["angle"][..., 75:] = data["angle"][..., 75:].clip(max=1.0)
    for subject in range(3):
        trial = int(((data["type"] == "NW") & (data["correct"] == 1))[subject].argmax("trial"))
        data["angle"][subject, trial, 70:] = 2.3
    late = mtssm.time_course(fit(data, time_varying="type")).sel(step=slice(88, None))
    assert not late["excludes_zero"].any()
    assert (late["upper"] - late["lower"]).min() > 3


def test_the_band_for_independent_steps_is_sidaks():
    band = simultaneous_band(np.random.default_rng(0).standard_normal((40000, 10)))
    np.testing.assert_allclose(band[2], stats.norm.ppf(0.5 + 0.95**0.1 / 2), atol=0.05)


def test_the_typicality_effect_is_found_and_late_steps_are_vague(typicality):
    course = mtssm.time_course(fit(typicality, "0 + Condition", time_varying="Condition"))
    width = (course["upper"] - course["lower"])[0]
    assert course["lower"][0, 45] > 0
    assert not course["excludes_zero"][0, 90:].any() and width[-1] > 3 * width[30]


def test_a_population_profile_and_sigma_are_recovered():
    profile = 1.5 * np.sin(STEP / 100 * np.pi) - 3 * (STEP / 100) ** 2
    data = study(sigma=0.2, population=profile)
    full = fit(data, population=True, sigma="estimate", draws=500)
    sigma, found = mtssm.summary(full).loc["sigma"], mtssm.population_profile(full)
    assert sigma["lower"] < 0.2 < sigma["upper"] < 0.23
    assert ((found["lower"] <= profile) & (profile <= found["upper"])).mean() > 0.8
    states = full["states"]
    assert (abs(states["smoothed_mean"] - data["state"]) < 2 * states["smoothed_sd"]).mean() > 0.85
    table = mtssm.compare({"full": full, "basic": fit(data, draws=500)})
    assert table.loc["basic", "elpd_diff"] > 5 * table.loc["basic", "dse"]


@pytest.mark.parametrize("filter", ["gaussian", "exact"])
def test_slopes_are_recovered(filter):
    data = study(steps=41, sigma=0.5, slopes={"type": {"B": 1.6}})
    result = fit(data, slopes="type", sigma=0.5, filter=filter, draws=250)
    slope = mtssm.summary(result).loc["slope[B]"]
    assert slope["lower"] < 1.6 < slope["upper"] < slope["lower"] + 0.5
    curves = mtssm.probability_curves(result, states=[-0.1, 0.1])["mean"]
    rise = np.diff(np.log(curves / (1 - curves)))[:, 0] / 0.2
    assert rise[1] / rise[0] == pytest.approx(slope["mean"], rel=0.05)
    assert rise[0] < 1 < rise[1]


def test_all_extensions_together_survive_saving(tmp_path):
    options = {"time_varying": "type", "population": True, "sigma": "estimate", "slopes": "type"}
    result = fit(helpers.study(), draws=200, **options)
    loaded = mtssm.load(mtssm.save(result, tmp_path / "fit.nc"))
    assert "both slopes and a time course" in result.attrs["warnings"][0]
    assert finite(result) and loaded.identical(result)
    assert mtssm.summary(loaded).equals(mtssm.summary(result))
    for analysis in (mtssm.time_course, mtssm.population_profile, mtssm.attraction, mtssm.check):
        assert analysis(loaded).identical(analysis(result))


@pytest.mark.parametrize("filter", ["gaussian", "exact"])
def test_a_tiny_study_with_wild_draws_of_sigma_still_gives_states(filter):
    data = helpers.study(subjects=3, count=4, steps=8)
    result = fit(data, slopes="type", sigma="estimate", filter=filter, chains=2, draws=100)
    sigma = result["posterior"]["sigma"]
    assert sigma.max() / sigma.min() > 30
    assert finite(result) and np.isfinite(mtssm.attraction(result, draws=32)["mean"]).all()


def test_a_basic_fit_says_which_option_is_needed(demo_fit):
    with pytest.raises(mtssm.MtssmError, match="time_varying='type'"):
        mtssm.time_course(demo_fit)
    with pytest.raises(mtssm.MtssmError, match="population=True"):
        mtssm.population_profile(demo_fit)
