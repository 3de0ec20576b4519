"""What a live chart asks of the kernel, and what it gets back."""

import pickle

import altair as alt
import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import plot
from mtssm.common import painter
from mtssm.plot import live


@pytest.fixture(autouse=True)
def no_vega(monkeypatch):
    monkeypatch.setattr(live.shared(), "vega", "// not needed here")


@pytest.fixture(scope="module")
def path_fit(demo):
    return mtssm.fit(demo, "deviation ~ type * group + bigram", seed=1, progress=False)


def reply(chart, **picked):
    widget = live.Live()
    widget.keep(chart)
    return widget.reply({"key": "", **picked})


def rows(answer):
    return pd.concat(map(pd.DataFrame, answer["spec"]["datasets"].values()))


def test_a_clicked_subject_gets_their_own_paths_and_state(demo, demo_fit, path_fit):
    draws = mtssm.StateDraws(demo_fit, draws=20)
    charts = plot.profiles(draws), plot.window_attraction(draws), plot.clusters(draws, 2)
    for chart in (*charts, plot.resize(plot.individual_effects(path_fit, "type"), 200)):
        answer = reply(chart, picked="7")
        paths = rows(answer).dropna(subset="number")
        assert set(paths["subject"]) == {"7"} and "Profiles, subject 7" in str(answer["spec"])
        assert paths["number"].nunique() == demo["angle"].sel(subject=7, step=0).count()
        assert ("Latent state, subject 7" in str(answer["spec"])) == (chart in charts)
    assert "no subject with trials called '70'" in reply(charts[0], picked="70")["warnings"][0]


def test_a_dragged_window_gets_its_contrasts_as_exploration(demo_fit, path_fit):
    course = plot.time_course(path_fit, "type", by="group", reference="HF")
    asked = {"by": "group", "reference": "HF"}
    for chart, fit, options in (
        (plot.attraction(demo_fit), demo_fit, {}),
        (course, path_fit, asked),
    ):
        answer = reply(chart, picked=[20, 45])
        expected = mtssm.contrasts(fit, "type", window=(20, 45), **options)["mean"]
        drawn = rows(answer).dropna(subset="contrast").set_index("contrast")["mean"]
        assert drawn.to_dict() == pytest.approx(expected.to_dict(), abs=1e-3)
        assert "by eye is exploration" in " ".join(answer["spec"]["title"]["subtitle"])


def test_a_chart_that_cannot_answer_asks_nothing(demo_fit, path_fit):
    finished = plot.profiles(mtssm.profiles(path_fit))
    joined = plot.profiles(path_fit) & plot.profiles(demo_fit)
    by_stimulus = plot.individual_effects(path_fit, of="stimulus")
    renumbered = plot.relabel(plot.profiles(path_fit), {"1": "2", "2": "1"})
    for chart in (finished, joined, renumbered, by_stimulus, plot.time_course(path_fit, "bigram")):
        assert reply(chart)["field"] == ""
    assert reply(pickle.loads(pickle.dumps(plot.attraction(demo_fit))))["field"] == "window"


@pytest.mark.parametrize("kind", ["svg", "png"])
def test_a_cell_holds_a_picture_and_nothing_else(demo, monkeypatch, kind):
    monkeypatch.setattr(painter, "in_notebook", lambda: True)
    with alt.renderers.enable(kind):
        bundle = plot.rose(demo)._repr_mimebundle_()
    (picture,) = (bundle[0] if kind == "png" else bundle).values()
    assert len(picture) < 100_000
    key = next(reversed(live.shared()._charts))
    assert "Movement angles" in str(live.shared().reply({"key": key})["spec"])
    assert live.shared().reply({"key": "of another kernel"}) == {}
    painter.stop()


def test_charts_of_100_subjects_fit_on_a_laptop():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=100, stimuli=12), steps=21)
    side = mtssm.StateDraws(mtssm.fit(data, "0 + type", seed=1, progress=False), draws=20)
    path = mtssm.fit(data, "deviation ~ type", progress=False)
    charts = [plot.profiles(side), plot.attraction(side, by_subject=True), plot.clusters(side, 3)]
    charts += [plot.window_attraction(side), plot.individual_effects(path, "type")]
    for chart in [*charts, plot.subject(side, 100)]:
        svg = painter.convert("svg", live.described(chart))
        assert (np.array(plot.display.SVG_SIZE.findall(svg)[0], float) < [1000, 700]).all()
