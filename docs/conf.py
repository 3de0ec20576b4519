"""Sphinx's settings. The reference and the gallery are made anew, in `generated`, by each build."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref

import mtssm

project, release, author = "mtssm", mtssm.__version__, "The mtssm developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
smartquotes_action = "De"  # Quotes stay straight, since readers copy values such as "trim".
myst_heading_anchors = 3
default_role = "code"
napoleon_custom_sections = [("Attributes", "params_style")]  # A line may name several.
autodoc_typehints = "none"  # The docstrings give the types in words.

GENERATED = Path(__file__).with_name("generated")
MODULES = ("mtssm", "mtssm.plot", "mtssm.widgets", "mtssm.datasets", "mtssm.published")
PUBLIC = {f"{name}.{one}" for name in MODULES for one in importlib.import_module(name).__all__}
NOT_CHARTS = {"PALETTE", "caption", "labels", "numbers", "offline", "relabel", "resize"}

SETUP = """\
import mtssm

raw = mtssm.datasets.demo(subjects=12)
data = mtssm.prepare(raw, keep=raw["correct"] == 1)
side = mtssm.fit(data, "0 + type + bigram", seed=1)
path = mtssm.fit(data, "deviation ~ type * group + bigram", seed=1)
shared = mtssm.fit(data, "0 + type", population=True, seed=1)
switch = mtssm.switching(mtssm.prepare(mtssm.datasets.demo()), "type", seed=1)
choices = mtssm.prepare(mtssm.datasets.free_choice(), every=20, towards="right")
timed = mtssm.fit(choices, "x ~ taste + health", seed=1)
"""

CHARTS = {
    "The data": {
        "trajectories": 'data, "type"',
        "angles": 'data, "type"',
        "rose": 'data, "type"',
        "curves": 'data, "speed", "type"',
        "heatmap": 'data, "type"',
        "measure": 'raw, "MAD", "type"',
        "histogram": 'raw, "RT", mtssm.within_sd(raw, "RT", 2)',
        "trajectory_types": 'raw, "type"',
    },
    "Effects": {
        "means": 'path, ["type", "group"]',
        "contrasts": "side",
        "trends": 'path, "bigram"',
        "posterior": "side",
        "probability_curves": "side",
        "switching": "switch",
    },
    "Time": {
        "attraction": "side",
        "time_course": 'path, "type"',
        "onsets": "timed",
        "population_profile": "shared",
    },
    "Subjects": {
        "states": "side",
        "profiles": "side",
        "subject": "side, 3",
        "window_attraction": "side",
        "individual_effects": 'path, "type"',
        "clusters": "mtssm.cluster_profiles(side, 2)",
        "compare_profiles": 'side, "group"',
    },
    "Checks and planning": {
        "checks": "path",
        "trace": "side",
        "autocorrelation": "side",
        "multiverse": 'mtssm.multiverse(raw, "type", "NW - HF", outcomes=["side", "MAD", "AUC"])',
        "power": 'mtssm.power(data, "0 + type", subjects=[12, 24, 48], effect=0.3)',
        "ranks": "mtssm.simulation_study(datasets=50, scenarios=[1])",
        "playground": "",
    },
    "For print": {"journal": 'mtssm.plot.means(path), "column", greyscale=True'},
}
"""The arguments that draw each chart, by section."""


def write_reference(name: str) -> None:
    """Write the page of a module's public functions and classes."""
    module, parts = importlib.import_module(name), [f"{name}\n{'=' * len(name)}"]
    for member in module.__all__:
        if inspect.isclass(value := getattr(module, member)):
            parts.append(f".. autoclass:: {name}.{member}\n   :members:")
        elif callable(value):
            parts.append(f".. autofunction:: {name}.{member}")
    (GENERATED / f"{name}.rst").write_text("\n\n".join(parts), "utf-8")


def write_gallery() -> None:
    """Run each chart's line, and write the page with the pictures."""
    shown = {name for section in CHARTS.values() for name in section}
    if missing := set(mtssm.plot.__all__) - NOT_CHARTS - shown:
        raise LookupError(f"Add {sorted(missing)} to CHARTS in docs/conf.py.")
    variables: dict[str, Any] = {}
    exec(SETUP, variables)
    parts = ["# Gallery", "Every chart, of simulated studies.", f"```python\n{SETUP}```"]
    for title, section in CHARTS.items():
        parts.append(f"## {title}")
        for name, arguments in section.items():
            line = f"mtssm.plot.{name}({arguments})"
            eval(line, variables).save(GENERATED / f"{name}.svg")
            summary = inspect.getdoc(getattr(mtssm.plot, name)).splitlines()[0]
            parts += [f"### {name}", summary, f"```python\n{line}\n```"]
            parts.append(f"![{summary}]({name}.svg)")
    (GENERATED / "gallery.md").write_text("\n\n".join(parts), "utf-8")


def add_readme(app: Any, page: str, source: list[str]) -> None:
    """Begin the front page with the README, whose links start one folder higher."""
    if page == "index":
        readme = (GENERATED.parents[1] / "README.md").read_text("utf-8")
        readme = readme.replace("](docs/", "](").replace("](notebooks/", "](../notebooks/")
        source[0] = f"{readme}\n{source[0]}"


def figure(mark: re.Match[str]) -> str:
    """Return a picture of the gallery, with a caption that leads to its code."""
    name = mark[1]
    caption = f"From `mtssm.plot.{name}`; the [gallery](generated/gallery.md#{name}) has the code."
    return f"```{{figure}} generated/{name}.svg\n:alt: The chart {name}\n\n{caption}\n```"


def add_figures(app: Any, page: str, source: list[str]) -> None:
    """Put a picture in place of each `<!-- gallery: name -->`, which only the site shows."""
    source[0] = re.sub(r"^<!-- gallery: (\w+) -->$", figure, source[0], flags=re.M)


def link_names(app: Any, page: nodes.document) -> None:
    """Link each public name that is written in full, such as `mtssm.fit`, to its reference."""
    for code in list(page.findall(nodes.literal)):
        if code.astext() in PUBLIC and not isinstance(code.parent, nodes.reference | pending_xref):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": code.astext()}
            code.replace_self(pending_xref("", code.deepcopy(), **target))


def class_signature(app: Any, kind: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    """Give a panel the arguments of its `__init__`, which its base class's `__new__` hides."""
    if kind != "class" or not name.startswith("mtssm.widgets."):
        return None
    arguments = list(inspect.signature(value.__init__).parameters.values())[1:]
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in arguments])), None


def setup(app: Any) -> None:
    """Make the generated pages before Sphinx reads any."""
    app.connect("source-read", add_readme)
    app.connect("source-read", add_figures)
    app.connect("autodoc-process-signature", class_signature)
    app.connect("doctree-read", link_names)
    GENERATED.mkdir(exist_ok=True)
    for name in MODULES:
        write_reference(name)
    write_gallery()
