"""What is public stays as it was released, and old paths lead to the new ones."""

import ast
import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

import mtssm
from mtssm import moved
from tests import public

SAVED = Path(__file__).parent / "saved"
ROOT = Path(mtssm.__file__).parents[1]


def released_names():
    lines = "".join(path.read_text("utf-8") for path in sorted(SAVED.glob("names_*.txt")))
    return [(module, names) for module, *names in map(str.split, lines.splitlines())]


@pytest.mark.parametrize("name", public.MODULES)
def test_the_public_names_are_a_literal_list(name):
    module = importlib.import_module(name)
    (listed,) = (
        ast.literal_eval(node.value)
        for node in ast.parse(Path(module.__file__).read_text("utf-8")).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    assert listed == module.__all__ and set(listed) <= set(vars(module))


@pytest.mark.parametrize("release", sorted(SAVED.glob("signatures_*.json")), ids=lambda p: p.stem)
def test_every_released_call_still_means_the_same(release):
    now = public.signatures()
    for path, before in json.loads(release.read_text("utf-8")).items():
        by_place = [[p for p in ps if p[1].startswith("POSITIONAL")] for ps in (before, now[path])]
        assert by_place[1][: len(by_place[0])] == by_place[0], path
        assert not [p for p in before if p not in now[path]], path
        added = [p for p in now[path] if p not in before and not p[1].startswith("VAR")]
        assert all(default is not None for *_, default in added), path


@pytest.mark.filterwarnings("ignore:mtssm.* is now:DeprecationWarning")
def test_every_released_name_imports_from_where_it_was_also_by_a_star():
    lost = []
    for module, names in released_names():
        found, starred = importlib.import_module(module), {}
        lost += [f"{module}.{name}" for name in names if not hasattr(found, name)]
        if "__all__" not in vars(found):
            exec(f"from {module} import *", starred)
            lost += [f"{name} by * from {module}" for name in names if name not in starred]
    assert lost == []
    assert mtssm.analysis.classic.measures is mtssm.measures
    with pytest.raises(ImportError):
        from mtssm.analysis.classic import absent  # noqa: F401


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mtssm.analysis.classic.measures", "mtssm.measures"),
        ("mtssm.design.asking.Question", "mtssm.design.contrasts.ContrastMatrix"),
        ("mtssm.study.trials.held", "mtssm.study.trials.recorded_mask"),
    ],
)
def test_an_old_path_warns_in_the_callers_file_and_names_the_new_one(old, new):
    module, _, name = old.rpartition(".")
    with pytest.warns(DeprecationWarning) as caught:
        getattr(importlib.import_module(module), name)
    assert [(str(w.message), w.filename) for w in caught] == [(f"{old} is now {new}.", __file__)]


def run(code, folder=None):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_module_that_loads_late_has_its_old_names_at_once():
    lost = {path.rpartition(".")[0] for path in (*moved.HOMES, *moved._TABLE["names"])} - {""}
    code = f"""
import importlib, os, sys, mtssm
for name in ["mtssm." + name for name in {sorted(lost)} if "mtssm." + name not in sys.modules]:
    if not os.fork():
        os._exit("__getattr__" not in vars(importlib.import_module(name)))
    assert not os.wait()[1], name
"""
    run(code)


def test_pythons_own_finders_are_asked_first():
    run(
        "import sys, mtssm\n"
        "owners = [getattr(finder, '__module__', '') for finder in sys.meta_path]\n"
        "assert owners.index('mtssm.moved') > owners.index('_frozen_importlib_external')"
    )


def test_a_folder_that_an_upgrade_left_hides_no_old_path(tmp_path):
    copy = tmp_path / "mtssm"
    shutil.copytree(ROOT / "mtssm", copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "preparation" / "__pycache__").mkdir(parents=True)
    code = "import mtssm; from mtssm.preparation import prepare; assert prepare is mtssm.prepare"
    run(f"{code}; assert mtssm.__file__ == {str(copy / '__init__.py')!r}", tmp_path)


@pytest.mark.parametrize("order", [1, -1])
def test_an_old_module_and_the_function_of_its_name_both_work(order):
    imports = ["from mtssm.plot.curves import attraction", "from mtssm.export import export"]
    imports += ["import mtssm.plot.curves, mtssm.export", "from mtssm.plot import curves"]
    checks = [
        "assert mtssm.export is export and export.__name__ == 'export'",
        "assert mtssm.plot.curves is curves and callable(curves)",
        "assert mtssm.plot.curves.attraction is attraction is mtssm.plot.attraction",
    ]
    run("\n".join([*imports[::order], *checks]))


def test_an_editor_completes_the_charts_and_shows_their_arguments():
    def script(code):
        here = jedi.InterpreterEnvironment()
        return jedi.Script(f"import mtssm\n{code}", project=jedi.Project(ROOT), environment=here)

    assert {found.name for found in script("mtssm.plot.").complete()} >= set(mtssm.plot.__all__)
    (signature,) = script("mtssm.plot.trajectories(").get_signatures()
    assert "factor" in [parameter.name for parameter in signature.params]
