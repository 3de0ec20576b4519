import base64
import os
import re
import subprocess
import sys
import warnings
from datetime import date
from functools import partial
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError
from mtssm.common import painter
from mtssm.common.wording import number
from mtssm.workflow.views import MULTIVERSE
from tests import helpers

ODD = '<script>alert("&")</script>'


class Page(HTMLParser):
    """A report's tags, and its text and pictures by section."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pictures = set(), [], []
        self.title, self.text, self.inside = "", {"": ""}, ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.inside = tag
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "img":
            self.pictures.append(ElementTree.fromstring(base64.b64decode(self.links[-1][26:])))

    def handle_data(self, data):
        if self.inside == "h2" and data.strip():
            self.title, self.text[data] = data, ""
        elif data.strip():
            self.text[self.title] += data + "|"


fitted = partial(helpers.fit, draws=250)


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=12, stimuli=18)


@pytest.fixture(scope="module")
def data(raw):
    return mtssm.prepare(raw, keep=raw["correct"] == 1, steps=21)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data, "0 + type")


@pytest.fixture
def page(tmp_path):
    return lambda fit, **options: Page(mtssm.report(fit, tmp_path / "report.html", **options))


def test_the_typicality_report_has_the_known_results(typicality, raw_typicality, page):
    found = page(fitted(typicality, "0 + Condition"), raw=raw_typicality)
    assert list(found.text)[1:] == [
        *("Findings", "Data", "Results", "Methods", MULTIVERSE, "More on the data"),
        *("Subjects and their states", "More results", "Checks", "How this was made"),
    ]
    assert (
        "stronger for Atypical than for Typical: the difference was 0.91" in found.text["Findings"]
    )
    assert "Analysed|1064|93.3|60|Excluded: correct = 0|76|6.7|0|" in found.text["Data"]
    beside = found.text[MULTIVERSE]
    assert "Of 8 analyses of Condition (Atypical - Typical), 8 gave a positive effect" in beside
    assert "deviation|no further rule|1064|0.088|" in beside
    assert "MAD|no further rule|1064|176|" in beside
    assert re.search(r"MAD\|Typical\|172.*\|744\|MAD\|Atypical\|34", found.text["Data"])
    assert "error_rate|Atypical|0.11" in found.text["Data"]
    assert "Typical|780|36|4.6|Atypical|360|40|11.1|" in found.text["Data"]
    assert "every 9.98 ms (100 Hz)" in found.text["Methods"]
    assert "[start procedure" in found.text["Methods"]
    assert "|dz|60|" in found.text["Results"]
    assert (
        "Side changes|expected|" in found.text["Checks"] and "0.55 a trial" in found.text["Checks"]
    )
    assert "KH2017_raw.rda" in found.text["How this was made"]
    assert "mtssm.fit(data, '0 + Condition', seed=1, draws=250)" in found.text["How this was made"]
    assert date.today().isoformat() in found.text[""]
    assert "simulated" not in found.text[""]
    assert len(found.pictures) == 7
    assert all(link.startswith(("#", "data:image/svg+xml;base64,")) for link in found.links)


def test_a_loaded_fit_gives_the_same_file(fit, tmp_path):
    loaded = mtssm.load(mtssm.save(fit, tmp_path / "fit.nc"))
    first, second = (
        mtssm.report(fit, tmp_path / "a.html"),
        mtssm.report(loaded, tmp_path / "b.html"),
    )
    assert first.read_bytes() == second.read_bytes()
    assert mtssm.methods(fit) in Page(first).text["Methods"]
    assert "These data are simulated" in Page(first).text[""]


def test_extensions_groups_comparison_and_power(data, fit, page):
    options = {"time_varying": "type", "population": True, "sigma": "estimate", "slopes": "type"}
    full = fitted(data, "0 + type + group", **options)
    ranking = mtssm.compare({"by type": fit, "flat": fitted(data, "1")})
    power = pd.DataFrame(
        {"subjects": [10, 20], "stimuli": 18, "contrast": "NW - HF", "power": [0.4, 0.75]}
    ).assign(lower=0.3, upper=0.8)
    found = page(full, comparison=ranking, power=power).text
    assert "differs only between subjects" in found["Read this first"]
    assert mtssm.compare_profiles(full, "group").attrs["finding"] in found["Findings"]
    assert "for group =" not in found["Findings"]
    assert "depended on group by a permutation test" in found["Methods"]
    spans = mtssm.spans(mtssm.time_course(full))
    assert found["Findings"].count("% to ") == len(spans)
    assert "The effect of type over time" in found["Time course"]
    states = found["Subjects and their states"]
    assert f"next, was {number(mtssm.summary(full).loc['sigma', 'mean'])} [" in found["Findings"]
    assert found["Findings"].count("their ratio was") == 2 and "The course around which" in states
    assert f"{ranking.index[1]}|{number(ranking['elpd'].iloc[1], 1)}|" in found["Model comparison"]
    assert "NW - HF|20|18|0.75|0.30|0.80|" in found["Power"]
    for part in ("estimated SD", "shared by all", "ratios to HF", "10 B-splines", "log slopes"):
        assert part in found["Methods"] and part not in mtssm.methods(fit)


def test_odd_names_stay_text(data, page):
    odd = data.assign({"<b>": data["type"].where(data["type"] == "HF", ODD).drop_attrs()})
    found = page(fitted(odd, "0 + `<b>`"))
    assert not found.tags & {"script", "b"}
    assert ODD in found.text["Findings"] and "0 + `<b>`" in found.text[""]
    elements = [element for picture in found.pictures for element in picture.iter()]
    assert ODD in {element.text for element in elements}
    assert not any(element.tag.endswith("script") for element in elements)


def test_one_subject_and_no_factor(raw, data, page):
    found = page(fitted(data.sel(subject=[1]), "1", intervals="model"), raw=raw).text
    assert "single subject" in found["Read this first"]
    assert "Do not test effects" in found["Read this first"]
    assert "The overall level of" in found["Findings"]
    assert MULTIVERSE not in found


def test_one_coefficient_for_each_stimulus(data, page):
    found = page(fitted(data, "0 + stimulus")).text
    assert "on stimulus, F(17" in found["Findings"] and "mtssm." not in found["Findings"]
    assert found["More results"].count("stimulus[") == 18


def test_a_covariate_is_worded_by_its_planted_effect(page):
    design = pd.DataFrame({"size": np.linspace(0, 10, 11), "stimulus": range(11)})
    made = mtssm.simulate(design, "1 + size", [1, -0.25], subjects=12, steps=30, sigma=0.2, seed=1)
    found = page(fitted(made, "scale(size)", sigma=0.2)).text
    said = re.search(r"fell with size: the slope per SD of size was .(\S+) ", found["Findings"])
    assert float(said[1]) == pytest.approx(0.25 * np.sqrt(10), abs=0.12)
    assert "30 time steps, drawn from the model itself" in found["Methods"]
    assert "interpolated" not in found["Methods"] and "SD fixed at 0.2" in found["Methods"]


def test_a_warning_about_a_table_goes_into_the_report(raw, page):
    keep = (raw["subject"] > 1) | (raw["type"] != "NW")
    fit = fitted(mtssm.prepare(raw, keep=keep, steps=3), "0 + type")
    with warnings.catch_warnings(action="error"):
        found = page(fit, raw=raw).text
    assert found["Results"].count("NW - HF leaves out 1 subject") == 1
    assert "the analyst's criteria" in found["Data"]


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, "a jackknife over subjects and a jackknife over stimuli", "do not allow"),
        ({"intervals": "model"}, "the model's own central 95%", "jackknife"),
        ({"sampler": "adaptive", "chains": 1}, "burn-in (1 chain of 250 draws", "independent Stud"),
        ({"filter": "exact", "draws": 10}, "fine grid", "approximation"),
        ({"priors": (1, 2)}, "priors with mean 1 and SD 2.", "SD 5"),
        ({"priors": {"type[NW]": (1, 2)}}, "SD 5, except for type[NW] (mean 1 and SD 2).", "[HF]"),
        ({"seed": 77}, "seed 77", "seed 1."),
    ],
)
def test_methods_follow_the_fit(data, options, said, unsaid):
    text = mtssm.methods(fitted(data, "0 + type", **options))
    assert said in text and unsaid not in text


def test_methods_follow_the_preparation(raw, fit):
    assert "5% of the start-end distance" in mtssm.methods(fit)
    data = mtssm.prepare(raw.drop_vars("stimulus"), keep=raw["subject"] != 3, rest="keep", steps=9)
    text = mtssm.methods(fitted(data.isel(step=slice(4)), "0 + type"))
    assert "198 simulated trials of 11 subjects. We excluded 18 other trials, or 8.3%" in text
    assert "(subject = 3: 18 trials, includ" in text and "Of these steps, 4 were analysed" in text
    assert "whole trial was interpolated linearly to 9" in text and "5% of the" not in text
    assert "do not allow for variation between stimuli" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": pd.DataFrame()}, "result of mtssm.fit"),
        ({"raw": "data.csv"}, "what mtssm.read returned"),
        ({"comparison": pd.DataFrame({"a": [1]})}, "mtssm.compare"),
        ({"power": 0.8}, "mtssm.power"),
        ({"path": "data.csv"}, r"end its name in \.html"),
        ({"path": "absent/report.html"}, "no folder"),
        ({"raw": mtssm.datasets.demo(subjects=2, stimuli=6)}, "raw lacks"),
    ],
)
def test_bad_input_overwrites_nothing(fit, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    for name in ("report.html", "data.csv"):
        (tmp_path / name).write_text("old")
    with pytest.raises(MtssmError, match=message):
        mtssm.report(**{"fit": fit} | options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_findings_give_the_m_sd_and_d_of_the_tables(raw):
    fit = mtssm.fit(mtssm.measures(raw), "MAD ~ type")
    sentence = next(s for s in mtssm.findings(fit) if "NW than for HF" in s)
    said = map(float, re.findall(r"(?:dz|M|SD) = ([\d.]+\d)", sentence))
    cells = mtssm.descriptives(raw, "type").loc["MAD"].loc[["NW", "HF"], ["M", "SD"]]
    assert next(said) == pytest.approx(mtssm.effect_sizes(fit).loc["NW - HF", "d"], abs=0.005)
    assert list(said) == pytest.approx(cells.to_numpy().ravel(), abs=0.5)


def test_many_levels_are_compared_with_the_first_and_spans_have_sizes(demo):
    data = demo.copy()
    data["kind"] = data["type"] + (data["trial"] % 2).astype(str).astype(object)
    found = mtssm.findings(mtssm.fit(data, "deviation ~ kind"))
    assert len(found) == 6 and all("HF0" in sentence for sentence in found[1:])
    fit = mtssm.fit(data, "deviation ~ type")
    course = mtssm.time_course(fit).sel(contrast=["NW - HF"])
    (size,) = mtssm.spans(course, sizes=True)["mean"]
    assert size == pytest.approx(course["mean"].where(course["excludes_zero"]).mean().item())
    said = re.search(r"NW - HF was clearly .*?\(by (\S+) on average", str(mtssm.findings(fit)))
    assert float(said[1]) == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize("source", ["prepared", "prepared alone", "table"])
def test_practice_is_not_counted_as_excluded_and_every_report_counts_by_cell(raw, page, source):
    raw = raw.assign(phase=(raw["trial"] > 3).copy(data=["practice"] * 3 + ["main"] * 15))
    keep = {"wrong": raw["correct"] == 1, "not the main task": raw["phase"] == "main"}
    data = (mtssm.measures if source == "table" else mtssm.prepare)(raw, keep=keep)
    fit = mtssm.fit(data, "rt ~ type * group")
    found = page(fit, raw=None if "alone" in source else raw).text
    main = raw[["type", "group", "correct"]].sel(trial=slice(4, 18)).to_dataframe()
    for (kind, group), right in main.groupby(["type", "group"])["correct"]:
        counts = f"{len(right)}|{(right == 0).sum()}|{100 - 100 * right.mean():.1f}|"
        assert f"{kind}, {group}|{counts}" in found["Data"]
    assert ("Errors (%)" if "alone" in source else "error_rate") in found["Data"]
    assert "|M|SD|" in found["Data"]
    assert f"or {1 - main['correct'].mean():.1%} (wrong)" in mtssm.methods(fit)
    assert "36 in all" in mtssm.methods(fit)


def test_the_grammar_that_altair_does_not_need_is_built_only_on_use():
    code = (
        "import sys; sys.modules.pop('rfc3987_syntax', None); import mtssm.widgets, jsonschema; "
        "print('rfc3987_syntax' in sys.modules, jsonschema.FormatChecker().conforms('a b', 'iri'))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"] * 2


def test_rounding_keeps_the_sign():
    assert [number(value) for value in (0.004, -0.0, 1.234, np.nan)] == [
        "0.004",
        "0.00",
        "1.23",
        "n/a",
    ]


def test_the_painter_waits_for_the_next_report(monkeypatch):
    monkeypatch.setattr(painter, "_IDLE_IF_SMALL", 120)
    with painter.at_hand():
        process = painter._started[os.getpid()]
    with painter.at_hand():
        assert painter._started[os.getpid()] is process
    painter.stop()
    assert process.poll() is not None


def test_importing_mtssm_loads_neither_altair_nor_jinja():
    code = "import sys, mtssm; print({'altair', 'jinja2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_painter_draws_as_this_process_does_and_may_die():
    spec = {"data": {"values": [{"a": "ä\n\u2028"}]}, "mark": {"type": "bar", "clip": True}}
    spec["encoding"] = {"x": {"field": "a"}}
    painter.start()
    there, process = painter.picture(spec), painter._started[os.getpid()]
    process.kill()
    process.communicate()
    assert painter.picture(spec) == there and "ä" in base64.b64decode(there).decode()
    painter.start()
    assert painter.picture(spec) == there and painter._started[os.getpid()] is not process
