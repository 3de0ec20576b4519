import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtssm
from mtssm.common.parallel import Team
from mtssm.side_model import mcmc, robust
from mtssm.side_model.estimate import posterior_mode
from mtssm.side_model.specification import Specification
from tests import helpers
from tests.helpers import finite, fit


@pytest.mark.parametrize("options", [{}, {"slopes": "type"}, {"time_varying": "type"}])
def test_one_step_shifts_match_real_refits(options, monkeypatch):
    monkeypatch.setattr(mcmc, "_CLOSE", 1e-4)
    raw = mtssm.datasets.demo(subjects=14, stimuli=24)
    model = Specification(mtssm.prepare(raw, steps=31), "type + bigram", **options).model
    with Team(1) as team:
        full = posterior_mode(model, model.target(team))
        found = robust.shifts(model, full, model.stimulus)
        for cluster, shifts in zip((model.subject, model.stimulus), found, strict=True):
            refits = []
            for dropped in range(cluster.max() + 1):
                kept = np.flatnonzero(cluster != dropped)
                rest = model.select(kept, model.subject[kept], None)
                refits.append(posterior_mode(rest, rest.target(team)).point - full.point)
            refits, moves = np.array(refits)[:, 1:4], shifts.moves[:, 1:4]
            assert np.linalg.norm(moves - refits) < 0.2 * np.linalg.norm(refits)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6))
def test_widest_covers_both_under_any_coding(seed, size, rank):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(size, size + 3)), rng.normal(size=(size, rank))
    first, second, recode = a @ a.T, b @ b.T, rng.normal(size=(size, size)) + 3 * np.eye(size)
    wide = robust.widest(first, second)
    assert min(np.linalg.eigvalsh(wide - part).min() for part in (first, second)) > -1e-8
    recoded = robust.widest(recode @ first @ recode.T, recode @ second @ recode.T)
    np.testing.assert_allclose(recoded, recode @ wide @ recode.T, atol=1e-6)
    np.testing.assert_allclose(robust.widest(first, first / 2), first, atol=1e-9)


def test_every_contrast_is_at_least_as_wide_as_the_models(demo_fit):
    adjusted, own = (
        demo_fit[group]["coef"].values.reshape(4000, -1)
        for group in ("posterior", "model_posterior")
    )
    weights = np.random.default_rng(0).normal(size=(own.shape[1], 200))
    assert ((adjusted @ weights).std(0) > (own @ weights).std(0)).all()
    np.testing.assert_allclose(adjusted.mean(0), own.mean(0))


def test_the_chains_and_their_diagnostics_are_the_same_under_either_intervals(demo, demo_fit):
    own = fit(demo, "0 + type * bigram", intervals="model")
    assert own["posterior"].to_dataset().equals(demo_fit["model_posterior"].to_dataset())
    wide, narrow = mtssm.summary(demo_fit), mtssm.summary(own)
    assert wide[["r_hat", "ess"]].equals(narrow[["r_hat", "ess"]])
    assert (wide["lower"] <= narrow["lower"]).all() and (wide["upper"] >= narrow["upper"]).all()
    assert "clustered by subject and stimulus" in repr(wide) and "robust" in wide._repr_html_()
    assert "too narrow" in repr(narrow)
    widths = [
        float((found["upper"] - found["lower"]).mean())
        for found in (mtssm.attraction(result, draws=64) for result in (demo_fit, own))
    ]
    assert widths[0] > widths[1]


def test_data_from_the_model_itself_are_hardly_widened():
    data = helpers.study(subjects=80, count=80)
    sds = [
        mtssm.contrasts(fit(data, intervals=k), "type")["sd"].item() for k in ("robust", "model")
    ]
    assert 1 <= sds[0] / sds[1] < 1.3


def test_copying_every_step_adds_no_certainty():
    data = helpers.study(subjects=40, count=40, sigma=0.3)
    copied = data.isel(step=np.arange(21).repeat(9)).drop_vars("step")
    ratios = [
        mtssm.contrasts(fit(copied, intervals=kind), "type")["sd"].item()
        / mtssm.contrasts(fit(data, intervals=kind), "type")["sd"].item()
        for kind in ("robust", "model")
    ]
    assert ratios == pytest.approx([1, 1 / 3], abs=0.15)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.drop_vars("stimulus"), "type", "no stimulus column"),
        (lambda d: d.isel(subject=range(5)), "type", "only 5 subjects"),
        (lambda d: d.isel(trial=range(6)), "type", "only 6 stimuli"),
        (lambda d: d, "0 + stimulus", "single stimulus"),
        (
            lambda d: d.assign(odd=d.trial == 1),
            "type + odd",
            "'odd[T.True]': each rests on a single stim",
        ),
        (lambda d: d.assign(odd=d.subject == 1), "type + odd", "rests on a single subject"),
        (
            lambda d: d.assign(old=d.subject > 6),
            "type + old",
            "'old' differs only between subjects",
        ),
        (lambda d: d.assign(stimulus=d.stimulus.where(d.trial > 1)), "type", "12 trial(s) name no"),
    ],
)
def test_weak_designs_are_warned_of(change, formula, message):
    result = fit(change(helpers.study()), formula)
    assert any(message in warning for warning in result.attrs["warnings"])
    assert finite(result)


def test_a_sound_design_raises_no_warning(demo_fit):
    assert demo_fit.attrs["warnings"] == []


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
@pytest.mark.parametrize("sd", [0.03, 0.25, 1])
def test_a_prior_acts_on_the_corrected_evidence(demo, sd):
    term, options = "type[T.NW]", {"seed": 1, "progress": False}
    flat = mtssm.fit(demo, "type", **options)
    found = mtssm.fit(demo, "type", priors={term: (0, sd)}, **options)
    wide, narrow = (fit["posterior"]["coef"].sel(term=term).values for fit in (flat, found))
    row, precision = mtssm.summary(found).loc[term], wide.std() ** -2 + sd**-2 - 5.0**-2
    assert narrow.std() <= sd and narrow.std() == pytest.approx(precision**-0.5, rel=0.05)
    assert row["mean"] == pytest.approx(wide.mean() / wide.var() / precision, rel=0.1)
    assert row["upper"] - row["lower"] == pytest.approx(3.95 * narrow.std(), rel=0.07)
    assert "applied after that widening" in mtssm.methods(found)
