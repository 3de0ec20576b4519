"""The version has one source, and `load` says what earlier ones got wrong."""

import importlib.metadata
import warnings
from pathlib import Path

import pytest

import mtssm

ROOT = Path(__file__).parents[1]


def load(name):
    with warnings.catch_warnings(record=True, action="always") as raised:
        fit = mtssm.load(ROOT / "tests" / "saved" / f"{name}_v1.nc")
    return fit, " ".join(str(warning.message) for warning in raised)


def test_the_package_a_fit_and_the_citation_name_one_version(demo_fit):
    assert importlib.metadata.version("mtssm") == mtssm.__version__
    assert f"mtssm {mtssm.__version__} with seed" in mtssm.methods(demo_fit)
    assert f"(Version {mtssm.__version__})" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "fault"),
    [("pinned_slopes_fit", "its slopes"), ("fit", "plot.states"), ("path_fit", "not robust")],
)
def test_load_names_the_fault_of_an_earlier_fit(name, fault):
    said = load(name)[1]
    assert "fitted by mtssm 0.1.0" in said and fault in said and "Fit it again" in said


@pytest.mark.parametrize("name", ["slopes_fit", "robust_fit", "logistic_fit", "raw"])
def test_load_is_silent_on_what_is_sound(name):
    assert load(name)[1] == ""


@pytest.mark.parametrize(
    ("name", "when_saved"),
    [("pinned_slopes_fit", [0.75664, 0.92924]), ("slopes_fit", [0.71728, 0.89501])],
)
def test_saved_slopes_keep_their_meaning(name, when_saved):
    curves = mtssm.probability_curves(load(name)[0], states=[2.0])
    assert curves["mean"].values.ravel() == pytest.approx(when_saved, abs=1e-5)
