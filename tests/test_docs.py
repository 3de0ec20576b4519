"""The manual's examples run, its links lead somewhere, and it lists the whole API."""

import re
import warnings
from pathlib import Path

import pytest

import mtssm

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {
    name: blocks
    for name, path in PAGES.items()
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, request, tmp_path, monkeypatch):
    code = "\n".join(EXAMPLES[page])
    if re.search(r"typicality\(|lexical_decision\(|published\.", code):
        request.getfixturevalue("real_data")
    if "distributed" in code:
        pytest.importorskip("distributed", reason="needs the dask extra")
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings(action="error", category=mtssm.MtssmWarning):
        exec(compile(code, page, "exec"), names)
    assert names["mtssm"] is mtssm


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")
    ):
        target = PAGES[page].parent / file if file else PAGES[page]
        if not target.exists():
            broken.append(file)
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            if anchor not in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]:
                broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_api_page_lists_every_public_name():
    text = PAGES["api.md"].read_text("utf-8")
    names = [*mtssm.__all__, *mtssm.plot.__all__, *mtssm.widgets.__all__, *mtssm.datasets.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_guides_stay_under_12000_words():
    guides = ("data.md", "model.md", "results.md", "notebooks.md")
    assert sum(len(PAGES[name].read_text("utf-8").split()) for name in guides) < 12_000


@pytest.mark.parametrize("page", [name for name in PAGES if name != "architecture.md"])
def test_names_in_the_text_are_public(page):
    modules = {"mtssm": mtssm} | {
        f"mtssm.{name}": getattr(mtssm, name)
        for name in ("plot", "widgets", "datasets", "published")
    }
    public = {f"{path}.{name}" for path, module in modules.items() for name in module.__all__}
    named = set(re.findall(r"`(mtssm(?:\.\w+)+)", PAGES[page].read_text("utf-8")))
    assert named - public - {*modules, "mtssm.__version__"} == set()
