import re
import threading
import tomllib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from io import StringIO

import nbformat
import pandas as pd
import pytest
from packaging.requirements import Requirement

import mtssm
from tests.benchmarks.notebooks import NOTEBOOKS, execute

ROOT = NOTEBOOKS[0].parents[1]
CASE_STUDY = "4-case-study"
NOTICE = "SIMULATED DATA"


@pytest.fixture
def run(tmp_path):
    """Run a notebook with an empty cache, and a download server on loopback that has no files."""
    (tmp_path / "site").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def run(book, data=""):
            return execute(
                book,
                tmp_path,
                MTSSM_DATA=str(data),
                MTSSM_DATA_URL=f"http://127.0.0.1:{server.server_port}",
                XDG_CACHE_HOME=str(tmp_path / "cache"),
                IPYTHONDIR=str(tmp_path / "ipython"),
                no_proxy="127.0.0.1",
            )

        yield run
        server.shutdown()


def read(name, *more):
    book = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    book.cells += map(nbformat.v4.new_code_cell, more)
    return book


def outputs(book):
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def shown(book):
    return [output.data for output in outputs(book) if "data" in output]


def text(book):
    """All that the cells printed or showed as text. No warning may be among it."""
    printed = [output.text for output in outputs(book) if "text" in output]
    found = "\n".join(printed + [d.get("text/markdown", d["text/plain"]) for d in shown(book)])
    assert "Warning:" not in found
    return found


def pictures(book):
    return sum("image/png" in data or "image/svg+xml" in data for data in shown(book))


def widgets(book):
    return sum("application/vnd.jupyter.widget-view+json" in data for data in shown(book))


def table(book, name):
    """The table that a cell added by `export` printed."""
    printed = next(o.text for o in outputs(book) if o.get("text", "").startswith(f"{name}="))
    return pd.read_json(StringIO(printed.partition("=")[2]), orient="table")


def export(name, expression):
    return f"print('{name}=' + pd.DataFrame({expression}).to_json(orient='table'))"


def holds(row, value):
    return row["lower"] < value < row["upper"]


def test_quick_start(run, tmp_path):
    book = run(read("1-quick-start"))
    assert pictures(book) == 2
    assert "simulated trials of 24 subjects" in text(book)
    assert re.search(r"wrong answer +31 ", text(book))
    assert re.search(r"stronger for NW than for HF.*odds ratio.*p < .001", text(book))
    assert mtssm.contrasts(mtssm.load(tmp_path / "fit.nc"), "type").loc["NW - HF", "lower"] > 0
    assert (tmp_path / "attraction.pdf").read_bytes().startswith(b"%PDF")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "on my choices?" in report and "AUC" in report and "Pass raw=" not in report


def test_the_quick_start_links_to_every_notebook():
    source = NOTEBOOKS[0].read_text("utf-8")
    assert all(f"({path.name})" in source for path in NOTEBOOKS[1:])


def test_the_workbench_runs_without_a_click(run):
    book = run(read("2-your-own-data"))
    assert widgets(book) == 1
    assert text(book).count("No fit yet") == 2


def test_the_workshop_and_its_solutions(run):
    prose = "\n".join(cell.source for cell in read("3-how-the-model-works").cells)
    solutions = re.findall(r"```python\n(.*?)```", prose, re.S)
    assert len(solutions) == prose.count("**Exercise") == 6
    book = run(
        read(
            "3-how-the-model-works",
            *solutions,
            export("priors", "pd.DataFrame(answers).T.rename_axis(['study', 'prior'])"),
        )
    )
    found = text(book)
    assert (widgets(book), pictures(book)) == (1, 3)
    assert float(re.search(r"hard - easy +(\S+)", found)[1]) == pytest.approx(0.5, abs=0.1)
    assert "0 0.5 0.73\n-4 0.02 0.05" in found
    assert re.search("model [345] of 5", found) and re.search("robust [01] of 5", found)
    small, large = (table(book, "priors").loc[size, "mean"] for size in ("small", "large"))
    assert small["moderate"] == pytest.approx(small["default"], abs=0.05)
    assert small["sceptical"] < small["default"] / 2
    assert list(large) == pytest.approx([0.5] * 3, abs=0.04)


def test_the_case_study_gives_what_is_committed(run, real_data):
    book = run(read(CASE_STUDY), real_data)
    found, saved = text(book), text(read(CASE_STUDY))
    assert NOTICE not in found
    assert float(re.search(r"within \*\*(\S+)\*\* of the printed", found)[1]) <= 0.02
    assert "999 recorded paths" in found and "972 are labelled HF" in found
    assert pictures(book) == pictures(read(CASE_STUDY)) >= 10
    assert "no model is clearly behind it" in found and "no model is clearly behind it" in saved
    estimates = re.compile(r"(\w+ - \w+): (\S+) \[")
    now, then = (estimates.findall(source) for source in (found, saved))
    assert float(dict(now)["PW - HF"]) == pytest.approx(1.26, abs=0.04)
    for (name, value), (old_name, old) in zip(now, then, strict=True):
        assert (name, float(value)) == (old_name, pytest.approx(float(old), abs=0.04))


def test_the_case_study_without_the_real_files(run):
    book = run(read(CASE_STUDY))
    found = text(book)
    assert NOTICE in shown(book)[0]["text/markdown"] and NOTICE in shown(book)[-1]["text/markdown"]
    assert "answered 404" in found and found.count("Skipped") == 2
    assert "Pseudowords" not in found and "labelled HF" not in found
    assert re.search(r"NW - HF: .*?, above 0", found)


def test_the_case_study_hides_its_formatting_and_shows_its_fits():
    for cell in read(CASE_STUDY).cells:
        if cell.cell_type == "code":
            hidden = cell.metadata.get("jupyter", {}).get("source_hidden", False)
            assert hidden == ("say(" in cell.source)
            assert not (hidden and "fitted(" in cell.source)


def test_profiles(run):
    book = run(read("5-profiles"))
    found = text(book)
    assert pictures(book) == 5
    assert "No evidence" in next(d for d in shown(book) if "by group" in str(d))["image/svg+xml"]
    assert "No clear clusters" in found
    assert re.search(r"wavering +12 .*\n2 +direct +1[12] ", found)


def test_trust(run):
    book = run(read("6-can-i-trust-this-fit"))
    found = text(book)
    assert pictures(book) == 2
    assert "No warnings." in found and "far too jumpy" in found
    rates = dict(re.findall(r"^(robust|model) +(\S+)", found, re.M))
    assert re.search(r"^fit *\n0 \+ type \+ bigram ", found, re.M)  # first, as the text says
    assert float(rates["robust"]) <= 0.12 and float(rates["model"]) > 0.5


@pytest.mark.parametrize("real", [True, False])
def test_time_course_and_more(run, request, real):
    book = read("7-time-course-and-more", export("ranking", "ranking"))
    book = run(book, request.getfixturevalue("real_data") if real else "")
    found = text(book)
    assert pictures(book) == 6
    assert "MAD was larger for" in found
    assert (NOTICE in found) != real
    assert re.search(rf"{'Atypical - Typical' if real else 'NW - HF'} +[\d.]+ +[\d.]+ +1\n", found)
    assert ("6.73" in found) == real
    if real:
        ranking = table(book, "ranking")
        assert ranking.index[0] == "population and sigma"
        assert (ranking["elpd_diff"] > 2 * ranking["dse"]).iloc[1:].all()
        both = re.findall(
            r"^(?:basic|population and sigma) +Atypical - Typical +(\S+)", found, re.M
        )
        assert list(map(float, both)) == pytest.approx([0.9, 0.9], abs=0.1)


def test_groups_and_interactions_finds_what_it_planted(run, tmp_path):
    tables = {
        "effects": "mtssm.effects(fit)",
        "groups": "mtssm.contrasts(fit, 'group', by='condition')",
        "spans": "mtssm.spans(course)",
        "classic": "mtssm.effects(classic)",
    }
    book = run(read("8-groups-and-interactions", *map(export, tables, tables.values())))
    found = text(book)
    effects, groups, spans, classic = (table(book, name) for name in tables)
    assert pictures(book) == 6
    planted = {"condition": 0.06, "group": 0.02, "age": 0.001, "condition:group": 0.04}
    assert all(holds(effects.loc[term], size) for term, size in planted.items())
    assert effects.loc["condition:group", "p"] < 0.001 and "depended on group" in found
    assert holds(groups.iloc[0], 0) and groups.iloc[1]["lower"] > 0
    assert len(spans) == 1 and 45 < spans.loc[0, "start"] < 65 and spans.loc[0, "end"] > 90
    assert classic.loc["condition:group", "lower"] > 0
    assert re.search(r"accuracy below 75% +48 +1\n", found)
    assert "simulated trials of 39 subjects" in found
    assert "depended on group" in (tmp_path / "groups.html").read_text("utf-8")


def test_onsets_finds_what_it_planted(run, tmp_path):
    book = run(read("9-onsets", export("found", "found"), export("trap", "trap")))
    found, trap = table(book, "found"), table(book, "trap")
    assert pictures(book) == 2
    planted = {"taste": 250, "health": 450, "health - taste": 200}
    assert all(holds(found.loc[name], ms) for name, ms in planted.items())
    assert "The onsets differed" in text(book)
    assert "The onsets differed" in (tmp_path / "onsets.html").read_text("utf-8")
    first = trap["first significant"]
    assert first[10, "health"] - first[10, "taste"] == pytest.approx(100, abs=30)
    assert first[10, "health"] - first[60, "health"] > 100
    assert list(trap["onset"]) == pytest.approx([300] * 4, abs=40)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_what_is_committed_is_clean(path):
    book, source = read(path.stem), path.read_text("utf-8")
    nbformat.validate(book)
    assert set(book.metadata) == {"kernelspec", "language_info"}
    assert not re.search(r"[ \"(]/(tmp|home|root|work|Users)/|<script", source)
    assert all((path.parent / link).exists() for link in re.findall(r"\((\S+\.ipynb)\)", source))
    if path.stem != CASE_STUDY:
        assert not outputs(book)
        return
    assert path.stat().st_size < 2e6
    assert len(shown(book)) == len(outputs(book))  # no errors, progress bars or notices
    # JupyterLab hides SVG in a notebook that it has not run itself.
    kinds = {kind for data in shown(book) for kind in data}
    assert kinds == {"image/png", "text/html", "text/markdown", "text/plain"}
    assert NOTICE not in text(book)


def test_binder_pins_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "binder" / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    binder = {"sys_platform": "linux", "platform_system": "Linux", "platform_machine": "x86_64"}
    needed = set()
    for wanted in map(Requirement, project["dependencies"]):
        if wanted.marker and not wanted.marker.evaluate(binder):
            continue
        extras = f"[{','.join(wanted.extras)}]" if wanted.extras else ""
        needed.add(wanted.name + extras)
        assert pins[wanted.name + extras] in wanted.specifier
    assert set(pins) == needed
