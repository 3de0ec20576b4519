"""Journal figures, captions, a chart's numbers, and the histogram of a rule."""

import re

import numpy as np
import pytest
import vl_convert

import mtssm
from mtssm import MtssmError, plot
from mtssm.fits.draws import bounds


@pytest.fixture(scope="module")
def path(demo):
    return mtssm.fit(demo, "deviation ~ type * group + bigram", seed=1)


@pytest.fixture(scope="module")
def charts(demo, demo_fit, path):
    return {
        "means": plot.means(path),
        "attraction": plot.attraction(demo_fit),
        "panels": plot.time_course(path, "type"),
        "rose": plot.rose(demo),
        "heatmap": plot.heatmap(demo, "type", difference=True),
        "joined": plot.curves(demo) | plot.contrasts(path, "type"),
    }


def drawn(chart):
    return vl_convert.vegalite_to_svg(chart.to_dict(validate=False))


@pytest.mark.parametrize("name", ["means", "attraction", "panels", "rose", "heatmap", "joined"])
@pytest.mark.parametrize(("width", "millimetres"), [("column", 85), (140, 140)])
def test_a_figure_has_its_width_no_title_and_no_colour(charts, name, width, millimetres):
    before = charts[name].to_dict(validate=False)
    figure = plot.journal(charts[name], width, greyscale=True)
    svg, caption = drawn(figure), plot.caption(figure)
    points = float(re.search(r'width="([\d.]+)"', svg)[1])
    assert points == pytest.approx(millimetres / 25.4 * 72, abs=1)
    assert caption == plot.caption(charts[name])
    title = caption.removeprefix("(A) ").partition(".")[0]
    assert title in drawn(charts[name]) and title not in svg and "role-title-subtitle" not in svg
    assert ("Title text 'B'" in svg) == (name == "joined") == caption.startswith("(A) ")
    colours = [bytes.fromhex(c) for c in re.findall(r'"#([0-9a-f]{6})"', svg)]
    colours += [c.split(", ") for c in re.findall(r"rgb\(([\d, ]+)\)", svg)]
    assert colours and all(len(set(colour)) == 1 for colour in colours)
    assert charts[name].to_dict(validate=False) == before


def test_in_greyscale_lines_differ_in_style_and_there_is_one_legend(charts):
    figure = plot.journal(charts["attraction"], greyscale=True)
    svg = drawn(figure)
    lines = re.findall(r'"line mark"[^>]*stroke-dasharray="([^"]+)"', svg)
    assert len(set(lines)) == len(lines) == 3 and svg.count('aria-roledescription="legend"') == 1
    assert plot.PALETTE[0] in drawn(plot.journal(charts["attraction"]))
    assert figure.to_dict()["usermeta"]["caption"].startswith(
        "Attraction to the distractor. Lines:"
    )


def test_what_cannot_be_printed_is_explained(charts, demo):
    with pytest.raises(MtssmError, match='"column", "page"'):
        plot.journal(charts["means"], "wide")
    with pytest.raises(MtssmError, match="needs a chart"):
        plot.caption(demo)
    long = {level: level * 20 for level in ("HF", "LF", "NW")}
    fit = mtssm.fit(mtssm.recode(demo, "type", long), "deviation ~ type", seed=1)
    with pytest.warns(mtssm.MtssmWarning, match="This figure needs"):
        plot.journal(plot.contrasts(fit))


def test_a_charts_numbers_are_the_tables(charts, path):
    shown = plot.numbers(charts["means"]).dropna(subset="mean")
    np.testing.assert_allclose(shown["mean"], mtssm.means(path)["mean"], atol=1e-4)
    assert plot.numbers(charts["joined"])["chart"].nunique() == 2


def test_a_histogram_counts_what_a_rule_leaves_out():
    raw = mtssm.datasets.demo(subjects=4, stimuli=12)
    bars = plot.numbers(plot.histogram(raw, "rt", raw["rt"] < 1200))
    counts = bars.groupby("level")["trials"].sum().to_dict()
    assert counts == {"kept": (raw["rt"] < 1200).sum(), "left out": (raw["rt"] >= 1200).sum()}
    assert bars.query("level == 'left out'")["last"].min() >= 1200


@pytest.mark.parametrize("shape", [(1,), (2, 3), (401, 3, 2), (7, 0)])
def test_the_quick_interval_is_numpys(shape):
    draws = np.random.default_rng(0).normal(size=shape)
    if draws.ndim == 3:
        draws[5, 1, 1] = np.nan
    np.testing.assert_allclose(bounds(draws), np.quantile(draws, [0.025, 0.975], axis=0))
