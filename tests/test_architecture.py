"""Imports point one way, as docs/architecture.md describes."""

import ast
import functools
import graphlib
import importlib
import pkgutil
import re
import subprocess
import sys
import threading
import tomllib
import warnings
from pathlib import Path

import pytest

import mtssm
from mtssm.errors import collected, muted, warn

PACKAGE = Path(mtssm.__file__).parent
LAYERS = [
    {"errors", "moved", "version"},
    {"common"},
    {"reading", "saving"},
    {"datasets", "study"},
    {"design"},
    {"fits"},
    {"side_model", "path_model"},
    {"switching_model"},
    {"models", "published"},
    {"questions"},
    {"plot"},
    {"workflow"},
    {"reporting"},
    {"widgets", "cli"},
    {"__init__", "__main__"},
]
KERNELS = ("filters", "mcmc.py", "mixed.py", "inference.py")
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


@functools.cache
def imports():
    """List (part of the package, file, imported name), also for imports inside functions."""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found += [(part, path, alias.name) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                found += [(part, path, f"{node.module}.{alias.name}") for alias in node.names]
    return found


def test_imports_point_only_back_along_the_flow_of_data():
    wrong = []
    for part, path, name in imports():
        top, target = [*name.split("."), ""][:2]
        if top == "mtssm" and target != part:
            # The package's own namespace holds everything up to the report.
            rank = RANK.get(target, RANK["reporting"])
            if rank >= RANK[part] and part != "__main__":
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert wrong == []


def test_kernels_know_nothing_of_xarray():
    kernels = [
        (path, name)
        for part, path, name in imports()
        if part.endswith("_model") and set(path.parts) & set(KERNELS)
    ]
    assert kernels and not [path for path, name in kernels if "xarray" in name]


def asks_which_model(node):
    """Tell whether some code finds out which model made a fit, in any way that has been tried."""
    text = ast.unparse(node)
    if isinstance(node, ast.Attribute):
        return node.attr == "kind" and re.search(r"(opened|posterior|fitted|fit\)*)\.kind$", text)
    if isinstance(node, ast.Subscript | ast.Call) and re.search(r"attrs(\[|\.get\()'model'", text):
        return True
    if isinstance(node, ast.Call) and re.match(
        r"(get|has)attr\((\w+\.)*(spec|opened|posterior),", text
    ):
        return True
    if isinstance(node, ast.Compare):
        return re.fullmatch(r"'\w+' (not )?in (\w+\.)*fit(\.attrs|\.children)?", text)
    # Odds are a matter of the scale. Only the code that writes ratios may look at that.
    return isinstance(node, ast.BoolOp | ast.IfExp | ast.If | ast.BinOp) and (
        re.search(r"scale\.odds", ast.unparse(getattr(node, "test", node))) and "ratio" not in text
    )


def test_nothing_above_the_models_asks_which_one_made_a_fit():
    asking = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if RANK[path.relative_to(PACKAGE).parts[0].removesuffix(".py")] > RANK["models"]
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if asks_which_model(node)
    ]
    assert asking == []
    named = {name for part, _, name in imports() if part == "questions" and "_model" in name}
    assert named == {"mtssm.models.suits_side_model"}  # It asks about data, and not about a fit.


@pytest.mark.parametrize(
    "code",
    [
        "p = not (plain and opened.scale.odds)",
        "side = Fitted.of(fit).kind == 'side'",
        "path = found.attrs.get('model') == 'path'",
        "outcome = getattr(spec, 'outcome', None)",
        "chains = 'diagnostics' in opened.fit.children",
    ],
)
def test_that_question_is_recognised(code):
    assert any(map(asks_which_model, ast.walk(ast.parse(code))))


def test_modules_import_each_other_in_no_circle():
    def module_of(name):
        parts = name.split(".")[1:]
        files = (
            PACKAGE.joinpath(*parts[:n]).with_suffix(".py") for n in (len(parts), len(parts) - 1)
        )
        return next((file for file in files if file.is_file()), None)

    graph = {}
    for _, path, name in imports():
        if name.startswith("mtssm.") and (target := module_of(name)):
            graph.setdefault(path, set()).add(target)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 50


def test_the_library_itself_uses_no_old_name():
    table = tomllib.loads((PACKAGE / "moved.toml").read_text("utf-8"))
    gone = [
        old
        for old in table["modules"]
        if not PACKAGE.joinpath(*old.split(".")).with_suffix(".py").exists()
    ]
    old = tuple(f"mtssm.{name}." for name in [*gone, *table["names"]])
    assert [name for _, _, name in imports() if f"{name}.".startswith(old)] == []


def test_no_function_hides_a_module():
    hidden = []
    for found in pkgutil.walk_packages(mtssm.__path__, "mtssm."):
        package, _, name = found.name.rpartition(".")
        if name != "__main__":
            module = importlib.import_module(found.name)
            hidden += [found.name] * (getattr(sys.modules[package], name) is not module)
    assert hidden == []


def test_nothing_changes_how_the_whole_process_warns():
    habits = {"catch_warnings", "filterwarnings", "resetwarnings", "showwarning", "simplefilter"}
    used = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if (name := getattr(node, "attr", getattr(node, "name", None))) in habits
    }
    assert used == {("errors.py", "simplefilter")}


def test_threads_that_overlap_silence_only_their_own_warnings():
    entered, may_leave, theirs = threading.Event(), threading.Event(), []

    def job():
        with muted(), collected() as messages:
            entered.set()
            may_leave.wait()
            warnings.warn("a library's, in the job", stacklevel=1)
            warn("mtssm's, in the job")
        theirs.extend(messages)

    with warnings.catch_warnings(record=True, action="always") as raised:
        thread = threading.Thread(target=job, daemon=True)
        thread.start()
        entered.wait()
        warnings.warn("a library's, beside the job", stacklevel=1)
        with muted():  # Entered last and left last, which is what catch_warnings cannot bear.
            may_leave.set()
            thread.join()
            warnings.warn("a library's, muted", stacklevel=1)
            warn("mtssm's, muted")
        warnings.warn("a library's, after", stacklevel=1)
        warn("mtssm's, after")
    assert theirs == ["mtssm's, in the job"]
    assert [str(found.message) for found in raised] == [
        "a library's, beside the job",
        "mtssm's, muted",
        "a library's, after",
        "mtssm's, after",
    ]


def test_nothing_imports_the_published_computation():
    users = [part for part, _, name in imports() if name.startswith("mtssm.published")]
    assert users == ["__init__"]  # for editors


def test_importing_loads_nothing_heavy_and_writes_nothing(tmp_path):
    heavy = {"altair", "arviz_stats", "formulaic", "h5py", "ipywidgets", "pooch", "scipy.stats"}
    code = f"import sys, mtssm; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("[]\n", "")
    assert not list(tmp_path.iterdir())
