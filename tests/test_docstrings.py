"""The examples in the public docstrings run and print what they say; the main ones have one."""

import doctest
import inspect

import pytest

import mtssm
from mtssm.errors import collected

PUBLIC = {
    f"{package.__name__}.{name}": member
    for package in (mtssm, mtssm.plot, mtssm.datasets)
    for name in package.__all__
    if callable(member := getattr(package, name))
}
MAIN = """read prepare attach recode exclusions measures with_measure fit findings effects contrasts
means trends time_course onsets individual_effects check power profiles cluster_profiles attraction
save report plot.trajectories plot.means plot.time_course plot.journal"""


@pytest.mark.parametrize("name", [n for n, f in PUBLIC.items() if ">>>" in inspect.getdoc(f)])
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"mtssm": mtssm}, name, None, None
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with collected():
        failed, attempted = runner.run(test)
    assert attempted and not failed


def test_the_main_functions_have_an_example_and_point_to_others():
    texts = {name: inspect.getdoc(PUBLIC[f"mtssm.{name}"]) for name in MAIN.split()}
    assert [n for n, text in texts.items() if ">>>" not in text or "See Also\n" not in text] == []
