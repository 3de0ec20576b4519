"""The panels that the lessons use: controls for a function, and the clusters of profiles."""

import pandas as pd
import pytest

import mtssm
from mtssm.errors import warn
from mtssm.widgets import ProfilePanel, TryOut, Workbench


def test_a_function_gets_controls_and_its_warnings_and_errors_are_shown(demo):
    def shown(factor, rows):
        warn("Few <b>rows</b>.") if rows < 2 else None
        return mtssm.plot.curves(demo, factors=factor), pd.DataFrame({"n": range(rows)}), "<i>"

    panel = TryOut(shown, factor=["type", "group", "absent"], rows=(1, 5))
    panel.controls["factor"].value, panel.controls["rows"].value = "group", 1
    assert panel.code == 'shown(factor="group", rows=1)' and len(panel.result[1]) == 1
    assert panel.figure.chart is panel.result[0] and "Few &lt;b&gt;" in panel.status.value
    assert "&lt;i&gt;" in panel._words.value
    panel.controls["factor"].value = "absent"
    assert panel.result is panel.figure.chart is None and "no trial variable" in panel.status.value
    assert TryOut(lambda window: [window], window=[(30, 50), (50, 70)]).result == [(30, 50)]
    with pytest.raises(mtssm.MtssmError, match="rows=None makes no control"):
        TryOut(shown, rows=None)


def test_the_profile_panel_shows_what_its_code_gives(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = mtssm.fit(demo, "deviation ~ type", seed=1, progress=False)
    panel = ProfilePanel(fit)
    chosen = {"clusters": 3, "during": (20, 60), "condition": ("type", "NW"), "linked": "group"}
    for name, value in chosen.items():
        panel.controls.named[name].value = value
    clusters = mtssm.cluster_profiles(fit, 3, window=(20, 60), at={"type": "NW"})
    assert panel.table.equals(mtssm.members(clusters))
    assert panel.summary.equals(mtssm.compare_clusters(clusters, "group"))
    assert (
        "At type = NW." in mtssm.plot.caption(panel.chart) and "permutation" in panel._finding.value
    )
    assert pd.read_csv(panel.save("csv"))["cluster"].tolist() == panel.table["cluster"].tolist()
    exec(panel.code, names := {"fit": fit})
    assert names["table"].equals(panel.table) and names["summary"].equals(panel.summary)


def test_the_workbenchs_profiles_are_never_of_an_earlier_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bench = Workbench()
    bench.load.open_sample("demo")
    bench.fitting.model.value = "path"
    bench.fitting.run()
    assert bench.fitting.wait() is not None and bench.profiles.fit is None
    bench.tabs.selected_index = bench.tabs.titles.index("Profiles")
    assert bench.profiles.fit is bench.fit and len(bench.profiles.table) == 24
    assert "mtssm.datasets.demo()" in bench.profiles.code
    bench.load.steps.value = 51
    assert bench.profiles.fit is bench.profiles.table is None
