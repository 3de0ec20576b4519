"""One entry in the catalogue puts a view in the workbench, the report and the command line."""

import subprocess
import sys

import mtssm
from mtssm.cli import main
from mtssm.widgets import ExplorePanel
from mtssm.workflow.scripting import call
from mtssm.workflow.view_steps import FIT
from mtssm.workflow.views import VIEWS, Place, View


def test_one_entry_adds_a_view_everywhere(monkeypatch, tmp_path, capsys):
    drawn = []

    def chart(fit, factor):
        drawn.append(factor)
        return mtssm.plot.means(fit, factor)

    def steps(c):
        return {"table": call("means", FIT, c.factor), "chart": call("plot.levels", FIT, c.factor)}

    place = Place("Levels at a glance", caption="Each level.")
    view = View("", ("factor",), steps, "factor", can="individuals", report=place, printed=True)
    monkeypatch.setattr(mtssm.plot, "levels", chart, raising=False)
    monkeypatch.setitem(VIEWS, "Levels", view)
    monkeypatch.setitem(VIEWS, "Not for this fit", view._replace(can="chains"))

    report, saved = tmp_path / "report.html", tmp_path / "fit.nc"
    arguments = ["--formula", "MAD ~ type", "--steps", "11", "--report", report, "--save", saved]
    assert main(["fit", *map(str, arguments)]) == 0
    printed, page = capsys.readouterr().out, report.read_text("utf-8")
    assert "\nLevels\n" in printed and "Not for this fit" not in printed
    assert "<h2>Levels at a glance</h2>" in page
    assert page.count("<figcaption>Each level.</figcaption>") == 2

    panel = ExplorePanel(mtssm.load(saved))
    assert "Not for this fit" not in dict(panel.view.options)
    panel.view.value = "Levels"
    assert 'chart = mtssm.plot.levels(fit, "type")' in panel.code
    assert panel.table is not None and drawn == ["type", "type"]


def test_the_catalogue_needs_no_widgets():
    code = "import sys, mtssm.workflow.views; sys.exit('ipywidgets' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
