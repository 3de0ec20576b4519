"""Journal figures, captions, a chart's numbers, and the histogram of a rule."""

import html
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


def size_in_mm(figure):
    found = re.search(r'width="([\d.]+)" height="([\d.]+)"', drawn(figure))
    return [float(points) * 25.4 / 72 for points in found.groups()]


def test_many_panels_are_packed_on_a_page_with_each_axis_title_once():
    raw = mtssm.datasets.demo(subjects=10, stimuli=12)
    data = mtssm.prepare(raw.assign(block="block " + (raw["trial"] % 5).astype(str)), steps=11)
    chart = plot.time_course(mtssm.fit(data, "deviation ~ block", seed=1))
    figure = plot.journal(chart)
    width, height = size_in_mm(figure)
    assert width == pytest.approx(85, abs=0.5) and 150 < height <= 230
    assert drawn(figure).count(">Time (% of the movement)<") == 1
    assert plot.numbers(figure).equals(plot.numbers(chart))


def test_a_figure_that_cannot_fit_a_page_says_what_to_do(demo):
    roses = plot.rose(demo, ["type", "group"], bins=4)
    with pytest.warns(mtssm.MtssmWarning, match='a page holds 230. Use width="page"'):
        plot.journal(roses)


def test_trajectories_come_with_as_many_single_paths_as_asked(demo):
    alone, some = (plot.trajectories(demo, paths=count) for count in (0, 5))
    assert "trial" not in alone.data and "Thin" not in plot.caption(alone)
    assert alone.data["corner"].notna().any() and some.data["trial"].nunique() == 5
    with pytest.raises(MtssmError, match="paths must be"):
        plot.trajectories(demo, paths=-1)


@pytest.mark.parametrize("name", ["means", "panels", "rose", "joined"])
def test_every_label_is_drawn_and_can_be_replaced_by_any_text(charts, name):
    old = plot.labels(charts[name])
    new = [f"{k}'\"\\<b>" for k in range(len(old))]
    chart = plot.relabel(charts[name], dict(zip(old, new, strict=True)))
    assert plot.labels(chart) == new and plot.labels(charts[name]) == old
    texts = set(map(html.unescape, re.findall(">([^<]+)</t", drawn(chart))))
    assert len(set(new) - texts) <= 3 * (name == "rose") and not texts & set(old)


def test_a_printed_figure_is_relabelled_at_its_width(charts):
    figure = plot.journal(charts["means"], greyscale=True)
    figure = plot.relabel(figure, {"HF": "LF", "LF": "Words of low frequency", "type": "Kind"})
    assert size_in_mm(figure)[0] == pytest.approx(85, abs=0.5)
    assert ">Words of low frequency<" in drawn(figure) and plot.PALETTE[0] not in drawn(figure)
    with pytest.raises(MtssmError, match="Relabel it before"):
        plot.relabel(figure.configure_axis(grid=True), {"Kind": "Type"})


def test_labels_that_cannot_be_used_are_explained(charts):
    for names, message in [
        ({"hf": "High"}, "Did you mean 'HF'.*'NW'"),
        ({"HF": "LF"}, "same label"),
        ({"HF": 1}, "needs texts"),
    ]:
        with pytest.raises(MtssmError, match=message):
            plot.relabel(charts["means"], names)


def test_a_copy_is_apart_from_its_chart_and_can_be_made_interactive(charts):
    copy = charts["attraction"].copy()
    copy.layer[0].layer[0].mark.color = "red"
    assert copy.to_dict(validate=False) != charts["attraction"].to_dict(validate=False)
    assert (copy.interactive() | copy).to_dict(validate=False)["params"]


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
