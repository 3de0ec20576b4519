"""The attributes of studies and fits have one home, which knows every key."""

import re
from pathlib import Path

import xarray as xr

import mtssm
from mtssm.common.attributes import FitAttrs, StudyAttrs
from mtssm.errors import collected


def test_every_key_that_is_written_is_declared():
    raw = mtssm.datasets.demo()
    data = mtssm.prepare(raw, keep={"all": raw["bigram"] > -99})
    timed = mtssm.prepare(raw, every=20, towards="right")
    for study in raw, data, timed, mtssm.measures(raw):
        assert set(study.attrs) <= set(StudyAttrs.__annotations__)
    with collected():
        for formula in "type", "deviation ~ type":
            fit = mtssm.fit(data, formula, draws=50, seed=1, progress=False)
            assert set(fit.attrs) <= set(FitAttrs.__annotations__)


def test_a_missing_key_means_what_the_first_release_did():
    old = FitAttrs(xr.Dataset(attrs={"formula": "type"}))
    assert (old.model, old.stimuli, old.family, old.warnings) == ("side", "sample", "gaussian", [])


def test_lists_are_lists_after_plain_netcdf(tmp_path):
    xr.Dataset(attrs={"files": ["one.csv"], "notes": ["A.", "B."]}).to_netcdf(tmp_path / "plain.nc")
    about = StudyAttrs(xr.load_dataset(tmp_path / "plain.nc"))
    assert (about.files, about.notes) == (["one.csv"], ["A.", "B."])


def test_no_code_reads_the_keys_by_name():
    read = re.compile(r"""\b(data|raw|fit)\.attrs(\.get\(["']|\[["']\w+["']\](?! [|+]?= |``))""")
    found = [
        f"{path.name}: {line.strip()}"
        for path in Path(mtssm.__file__).parent.rglob("*.py")
        for line in path.read_text("utf-8").splitlines()
        if read.search(line) and ">>>" not in line
    ]
    assert found == []
