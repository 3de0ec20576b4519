"""MkDocs hooks that make the front page, the reference and the gallery from their sources."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import mtssm

ROOT = Path(__file__).parents[1]
MODULES = ("mtssm", "mtssm.plot", "mtssm.widgets", "mtssm.datasets", "mtssm.published")
NOT_CHARTS = {"PALETTE", "caption", "labels", "numbers", "offline", "relabel", "resize"}

SETUP = """\
import mtssm

raw = mtssm.datasets.demo(subjects=12)
data = mtssm.prepare(raw, keep=raw["correct"] == 1)
side = mtssm.fit(data, "0 + type + bigram", seed=1)
path = mtssm.fit(data, "deviation ~ type * group + bigram", seed=1)
shared = mtssm.fit(data, "0 + type", population=True, seed=1)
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


def reference(name: str) -> str:
    """Ask mkdocstrings for each public function and class of a module."""
    module = importlib.import_module(name)
    names = [member for member in module.__all__ if callable(getattr(module, member))]
    return f"# {name}\n\n" + "".join(f"::: {name}.{member}\n\n" for member in names)


def gallery() -> Iterator[tuple[str, str]]:
    """Run each chart's line. Yield the pictures and then the page, by their paths."""
    shown = {name for section in CHARTS.values() for name in section}
    if missing := set(mtssm.plot.__all__) - NOT_CHARTS - shown:
        raise LookupError(f"Add {sorted(missing)} to CHARTS in docs/pages.py.")
    variables: dict[str, Any] = {}
    exec(SETUP, variables)
    parts = ["# Gallery", "Every chart, of simulated studies.", f"```python\n{SETUP}```"]
    for title, section in CHARTS.items():
        parts.append(f"## {title}")
        for name, arguments in section.items():
            line = f"mtssm.plot.{name}({arguments})"
            chart = eval(line, variables).to_dict(validate=False)
            yield f"gallery/{name}.svg", mtssm.common.painter.convert("svg", chart)
            summary = inspect.getdoc(getattr(mtssm.plot, name)).splitlines()[0]
            parts += [f"### {name}", summary, f"```python\n{line}\n```"]
            parts.append(f"![{summary}](gallery/{name}.svg)")
    yield "gallery.md", "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that are made, and the notebooks to download."""
    made = {f"reference/{name.split('.')[-1]}.md": reference(name) for name in MODULES}
    made["index.md"] = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        made[f"notebooks/{notebook.name}"] = notebook.read_text("utf-8")
    for path, content in (made | dict(gallery())).items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to the notebooks at the site's copies."""
    return re.sub(r"\]\(\.\./notebooks/", "](notebooks/", markdown)
