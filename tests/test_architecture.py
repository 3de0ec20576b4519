"""Imports point one way, as docs/architecture.md describes."""

import ast
import subprocess
import sys
from pathlib import Path

import mtssm

PACKAGE = Path(mtssm.__file__).parent
LAYERS = [
    {"errors", "files"},
    {"reading", "storage", "export"},
    {"datasets", "preparation"},
    {"design"},
    {"filters"},
    {"samplers"},
    {"fitting"},
    {"analysis", "published"},
    {"plot"},
    {"reporting", "workflow"},
    {"widgets", "cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports():
    """Yield (part of the package, file, imported name), also for imports inside functions."""
    for path in sorted(PACKAGE.rglob("*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((part, path, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_only_back_along_the_flow_of_data():
    wrong = []
    for part, path, name in imports():
        top, target = [*name.split("."), ""][:2]
        if top == "mtssm" and target != part:
            # The package's own namespace holds everything up to the report.
            rank = RANK.get(target, RANK["reporting"])
            if rank >= RANK[part] and (part, target) != ("files", "errors") and part != "__main__":
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert wrong == []


def test_kernels_know_nothing_of_xarray():
    assert not [
        p for part, p, name in imports() if part in ("filters", "samplers") and "xarray" in name
    ]


def test_nothing_imports_the_published_computation():
    assert not [path for _, path, name in imports() if name.startswith("mtssm.published")]


def test_importing_loads_nothing_heavy_and_writes_nothing(tmp_path):
    heavy = {"altair", "arviz_stats", "formulaic", "h5py", "ipywidgets", "pooch", "scipy.stats"}
    code = f"import sys, mtssm; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("[]\n", "")
    assert not list(tmp_path.iterdir())
