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
WORKSHOP = "3-workshop"
WIDGET = "application/vnd.jupyter.widget-view+json"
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


def change(book, old, new):
    """Edit the one code cell that holds `old`, as a reader would."""
    (cell,) = (cell for cell in book.cells if cell.cell_type == "code" and old in cell.source)
    cell.source = cell.source.replace(old, new)
    return book


def outputs(book):
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def shown(book):
    return [output.data for output in outputs(book) if "data" in output]


def text(book):
    """All that the cells printed or showed as text. No warning or tree of arrays is among it."""
    printed = [output.text for output in outputs(book) if "text" in output]
    found = "\n".join(printed + [d.get("text/markdown", d["text/plain"]) for d in shown(book)])
    assert "Warning:" not in found and "<xarray." not in found
    return found


def pictures(book):
    return sum("image/png" in data or "image/svg+xml" in data for data in shown(book))


def widgets(book):
    return sum(WIDGET in data for data in shown(book))


def table(book, name):
    """The table that a cell added by `export` printed."""
    printed = next(o.text for o in outputs(book) if o.get("text", "").startswith(f"{name}="))
    return pd.read_json(StringIO(printed.partition("=")[2]), orient="table")


def export(name, expression):
    return f"print('{name}=' + pd.DataFrame({expression}).to_json(orient='table'))"


def holds(row, value):
    return row["lower"] < value < row["upper"]


def test_the_quick_start_replaces_no_file(run, tmp_path):
    (tmp_path / "quick-start-1").mkdir()
    names = ["report.html", "fit.nc", "attraction.pdf"]
    mine = [tmp_path / folder / name for folder in ("", "quick-start-1") for name in names]
    for path in mine:
        path.write_text("mine")
    book = run(read("1-quick-start"))
    assert all(path.read_bytes() == b"mine" for path in mine)
    found, folder = text(book), tmp_path / "quick-start-2"
    assert (widgets(book), pictures(book)) == (1, 2)
    assert "(quick-start-2/report.html)" in found
    assert re.search(r"wrong answer +31 ", found)
    assert re.search(r"stronger for NW.* than for HF.*odds ratio.*p < .001", found)
    assert mtssm.contrasts(mtssm.load(folder / "fit.nc"), "type").loc["NW - HF", "lower"] > 0
    assert (folder / "attraction.pdf").read_bytes().startswith(b"%PDF")
    report = (folder / "report.html").read_text("utf-8")
    assert "AUC" in report and "Pass raw=" not in report


def test_the_quick_start_links_to_every_notebook():
    source = NOTEBOOKS[0].read_text("utf-8")
    assert all(f"({path.name})" in source for path in NOTEBOOKS[1:])
    assert len(NOTEBOOKS) <= 7


def test_the_workbench_runs_without_a_click(run):
    book = run(read("2-your-own-data"))
    assert widgets(book) == 1
    assert text(book).count("No fit yet") == 2


def solutions():
    prose = "\n".join(cell.source for cell in read(WORKSHOP).cells)
    return re.findall(r"<details>.*?```python\n(.*?)```.*?</details>", prose, re.S)


def test_the_workshop_fills_two_hours_and_has_exercises_for_each_model():
    prose = "\n".join(cell.source for cell in read(WORKSHOP).cells)
    times = [int(n) for slot in re.findall(r"^\| (\d+)-(\d+) ", prose, re.M) for n in slot]
    assert (times[0], times[-1]) == (0, 120) and times[1:-1:2] == times[2::2]
    assert len(solutions()) == prose.count("**Exercise") == 7
    assert prose.count("(side model).**") == prose.count("(path model).**") == 3


def test_the_workshop_and_its_solutions(run, real_data, tmp_path):
    tables = {
        "priors": "pd.DataFrame(answers).T.rename_axis(['study', 'prior'])",
        "losses": "losses",
        "timed": "mtssm.spans(mtssm.time_course(timed))",
        "fixed": "mtssm.spans(mtssm.time_course(fixed))",
    }
    more = [*solutions(), *map(export, tables, tables.values())]
    book = run(
        read(WORKSHOP, *more, "assert mtssm.spans(mtssm.time_course(path)).empty"), real_data
    )
    found = text(book)
    priors, losses, timed, fixed = (table(book, name) for name in tables)
    assert NOTICE not in found
    assert (widgets(book), pictures(book)) == (1, 6)
    assert "0 0.5 0.73\n-4 0.02 0.05" in found
    assert re.search("model ([6-9]|10) of 10", found) and re.search("robust [012] of 10", found)
    small, large = (priors.loc[size, "mean"] for size in ("small", "large"))
    assert small["moderate"] == pytest.approx(small["default"], abs=0.05)
    assert small["sceptical"] < small["default"] / 2
    assert list(large) == pytest.approx([0.5] * 3, abs=0.04)
    assert 20 < timed.loc[0, "start"] < timed.loc[0, "end"] < 80
    assert fixed.loc[0, "end"] - fixed.loc[0, "start"] > 50
    assert float(re.search(r"{'Atypical - Typical': ([\d.]+)}", found)[1]) < 0.7
    assert losses.loc["side model", "mean % moved"] < losses.loc["MAD", "mean % moved"] / 2
    assert (tmp_path / "workshop-figure.pdf").read_bytes().startswith(b"%PDF")
    assert re.search(r"^> We analysed .*odds ratio 2\.\d.*the path model.*0\.088", found, re.M)


def test_the_workshop_without_the_real_file(run):
    book = run(change(read(WORKSHOP), "range(10)", "range(1)"))
    said = [data["text/markdown"] for data in shown(book) if "text/markdown" in data]
    assert NOTICE in said[0] and NOTICE in said[-1] and "for NW" in said[-1]
    assert "answered 404" in text(book) and "Atypical" not in text(book)


def test_the_case_study_gives_what_is_committed(run, real_data):
    switched = {"array": "published array", "raw": "raw file"}
    more = [export(name, f"figures(1, {source!r})[1]") for name, source in switched.items()]
    book = run(read(CASE_STUDY, *more), real_data)
    found, saved = text(book), text(read(CASE_STUDY))
    assert NOTICE not in found
    assert float(re.search(r"within \*\*(\S+)\*\* of the printed", found)[1]) <= 0.02
    assert "999 recorded paths" in found and "972 are labelled HF" in found
    assert pictures(book) == pictures(read(CASE_STUDY)) >= 10
    assert "no model is clearly behind it" in found and "no model is clearly behind it" in saved
    prose = "\n".join(cell.source for cell in book.cells)
    assert all(f"Figure {n}" in prose for n in range(4, 11)) and "**Table 1**" in prose
    assert "group 1 is our subjects 7, 8, 9, 19" in found
    assert re.search(r"kappa 1 \(distractor\) +22.31 +22.\d\d", found)
    assert re.search(r"7 +HF +0.\d\d +0.\d\d +0.\d\d +0.\d\d +0.54", found)
    array, raw = (table(book, name)["mean"] for name in ("array", "raw"))
    assert array.tolist() == pytest.approx([-1.741, -1.755, -1.728], abs=0.05)
    assert raw["type[LF]"] - raw["type[HF]"] == pytest.approx(0.27, abs=0.04)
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
    found = [export(f"waver{size}", f"planted({size})[1]") for size in (0, 7)]
    book = run(read("5-profiles", *found))
    assert (widgets(book), pictures(book)) == (2, 3)
    assert "No evidence" in next(d for d in shown(book) if "by group" in str(d))["image/svg+xml"]
    assert "no clear clusters" in text(book) and re.search(r"Cluster 2, mean .*: \d+ ", text(book))
    assert table(book, "waver7").max().min() >= 11 > table(book, "waver0").max().min()


def on_passives(name, shared):
    book = read(name)
    book.cells[1].source = (
        f"import mtssm\nraw = mtssm.read({str(shared / 'studies/passives.parquet')!r})\n"
        'keep = {"wrong": raw["correct"] == 1, "late": raw["subject"] <= 45}\n'
        'factor, group, formula = "condition", None, "0 + condition"'
    )
    return book


def test_profiles_of_another_study_need_one_changed_cell(run, shared):
    book = run(on_passives("5-profiles", shared))
    assert (widgets(book), pictures(book)) == (2, 2)
    assert "in mean response time (permutation" in str(shown(book))


def test_trust_in_another_study_needs_one_changed_cell(run, shared):
    book = on_passives("6-can-i-trust-this-fit", shared)
    book.cells.append(nbformat.v4.new_code_cell("assert list(fits) == ['0 + condition', '1']"))
    found = text(run(change(book, "runs=100", "runs=10")))
    assert re.search(r"Your data and fit: [1-9] warning\(s\).\n- ", found) and "\n..." not in found


def test_trust_in_the_side_model(run):
    book = run(read("6-can-i-trust-this-fit"))
    found = text(book)
    assert (widgets(book), pictures(book)) == (1, 2)
    assert "Your data and fit: 0 warning" in found and "chains are too short" in found
    assert re.search(r"^all +1121 +31 +1152 +2.7", found, re.M)
    assert "r_hat" in found and "narrower priors" in found
    rates = dict(re.findall(r"^(robust|model) +([\d.]+) ", found, re.M))
    assert re.search(r"^fit *\n0 \+ type \+ bigram ", found, re.M)
    assert float(rates["robust"]) <= 0.12 and float(rates["model"]) > 0.5


def test_trust_in_the_path_model(run):
    book = read("6-can-i-trust-this-fit", export("rates", "rates"))
    book = change(book, '= "0 + type + bigram"', '= "deviation ~ type + bigram"')
    book = run(change(book, "runs=100", "runs=20"))
    found, rates = text(book), table(book, "rates")
    assert pictures(book) == 1
    assert "fit: 0 warning" in found and "only 6 subjects" in found
    assert "runs no chains" in found and "51 steps" in found
    assert list(rates.index) == ["overall", "any step"] and (rates["lower"] < 0.05).all()


def test_groups_and_onsets_finds_what_it_planted(run):
    tables = {
        "effects": "mtssm.effects(fit)",
        "groups": "mtssm.contrasts(fit, 'group', by='condition')",
        "spans": "mtssm.spans(mtssm.time_course(fit, ['condition', 'group']))",
        "left_out": "mtssm.exclusions(data, by='reason')",
        "found": "found",
        "trap": "pd.concat({n: dated(n) for n in (10, 60)}, names=['n', 'of'])",
    }
    book = run(read("7-groups-and-onsets", *map(export, tables, tables.values())))
    effects, groups, spans, left_out, onsets, trap = (table(book, name) for name in tables)
    assert pictures(book) == 3 and "simulated" in text(book)
    planted = {"condition": 0.06, "group": 0.02, "age": 0.001, "condition:group": 0.04}
    assert all(holds(effects.loc[term], size) for term, size in planted.items())
    assert effects.loc["condition:group", "p"] < 0.001
    assert holds(groups.iloc[0], 0) and groups.iloc[1]["lower"] > 0
    assert len(spans) == 1 and 45 < spans.loc[0, "start"] < 65 and spans.loc[0, "end"] > 90
    assert left_out.loc["accuracy below 75%", "trials"] == 48
    planted = {"taste": 250, "health": 450, "health - taste": 200}
    assert all(holds(onsets.loc[name], ms) for name, ms in planted.items())
    first = trap["first_significant"]
    assert first[10, "health"] - first[10, "taste"] == pytest.approx(100, abs=30)
    assert first[10, "health"] - first[60, "health"] > 100
    assert list(trap["begins"]) == pytest.approx([300] * 4, abs=40)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_what_is_committed_is_clean(path):
    book, source = read(path.stem), path.read_text("utf-8")
    nbformat.validate(book)
    assert set(book.metadata) == {"kernelspec", "language_info"}
    assert "mtssm.widgets." in source  # Each lesson has a control.
    assert not re.search(r"[ \"(]/(tmp|home|root|work|Users)/|<script", source)
    assert all((path.parent / link).exists() for link in re.findall(r"\((\S+\.ipynb)\)", source))
    if path.stem != CASE_STUDY:
        assert not outputs(book)
        return
    assert path.stat().st_size < 2e6
    assert len(shown(book)) == len(outputs(book))  # no errors, progress bars or notices
    # JupyterLab hides SVG in a notebook that it has not run itself.
    kinds = {kind for data in shown(book) for kind in data}
    assert kinds - {WIDGET} == {"image/png", "text/html", "text/markdown", "text/plain"}
    assert NOTICE not in text(book)


def test_binder_pins_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "binder" / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    binder = {"sys_platform": "linux", "platform_system": "Linux", "platform_machine": "x86_64"}
    needed = {"notebook"}
    for wanted in map(Requirement, project["dependencies"]):
        if wanted.marker and not wanted.marker.evaluate(binder):
            continue
        extras = f"[{','.join(wanted.extras)}]" if wanted.extras else ""
        needed.add(wanted.name + extras)
        assert pins[wanted.name + extras] in wanted.specifier
    assert set(pins) == needed
