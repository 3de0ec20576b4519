"""What a cell shows: the overview of data and fits, and the headings of tables."""

import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError
from mtssm.questions.tables import readable

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def raw():
    return mtssm.recode(mtssm.datasets.demo(subjects=6, stimuli=12), "type", {"HF": "<b>HF"})


@pytest.fixture(scope="module")
def fit(raw):
    return mtssm.fit(mtssm.measures(raw, keep={"slow": raw["rt"] < 1200}), "MAD ~ type", seed=1)


def test_data_show_their_size_levels_and_exclusions(raw):
    keep, slow = {"slow": raw["rt"] < 1200}, int((raw["rt"] >= 1200).sum())
    whole = mtssm.overview(raw)
    assert whole.title == "Raw data: 72 simulated trials of 6 subjects and 12 stimuli"
    assert "type: '<b>HF', 'LF', 'NW'" in str(whole) and "Left out" not in str(whole)
    assert "&lt;b&gt;HF" in whole._repr_html_() and "<b>" not in whole._repr_html_()
    for data in (mtssm.prepare(raw, keep=keep, steps=11), mtssm.measures(raw, keep=keep)):
        shown = mtssm.overview(data)
        assert f": {72 - slow} simulated trials" in shown.title
        assert shown.sections["Left out"] == [f"slow: {slow} trials"]
    assert "MAD" in shown.sections["Measures"][0]


def test_a_fit_shows_its_model_warnings_and_findings(fit, demo_fit):
    shown = mtssm.overview(fit)
    assert shown.title.startswith("The path model, MAD ~ type, on ")
    assert shown.sections["Findings"] == mtssm.findings(fit)
    assert shown.sections["Warnings"] == fit.attrs["warnings"] != []
    assert len(shown.sections["Variables"]) == 1 and "slow" in shown.sections["Left out"][0]
    assert mtssm.overview(demo_fit).title.startswith("The side model")


def test_anything_else_is_refused(raw):
    for other in ("study.csv", raw["rt"], raw[["rt"]], raw.isel(subject=0), pd.DataFrame()):
        with pytest.raises(MtssmError):
            mtssm.overview(other)


def test_a_standard_error_is_shown_as_se_and_keeps_its_name(raw, fit):
    pairs = mtssm.contrasts(fit, "type")
    assert "sd" in pairs and "sd" in readable(pairs, keep_names=True)
    assert "<th>SE</th>" in pairs._repr_html_() and "sd" not in repr(pairs).splitlines()[0]
    assert "model_SE" in readable(mtssm.two_step(raw, fit, "type"))
    assert list(readable(fit["variation"].to_dataset().to_dataframe())) == ["sd"]
