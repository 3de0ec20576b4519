import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mtssm
from mtssm.common.files import replacing
from mtssm.errors import MtssmError
from mtssm.saving.netcdf import load, save

SAVED = Path(__file__).parents[1] / "saved"
GRID = ("subject", "trial")


def cells(*values):
    return GRID, np.array(values, dtype=object).reshape(2, 2)


@pytest.fixture
def awkward():
    return xr.Dataset(
        {
            "x": ("sample", np.random.default_rng(0).normal(size=2000), {"scale_factor": 2}),
            "word": cells("NA", "nan", np.nan, "字"),
            "with blanks ": cells("", np.nan, "null", None),
            "mixed": cells(1, "1", True, 1.5),
            "all missing": cells(*[np.nan] * 4),
            "%_odd\n": (GRID, np.eye(2, dtype=bool), {"levels": ["one"], "none": []}),
            "small": (GRID, np.eye(2, dtype=np.int8), {"units": "days since 2000-01-01"}),
            "fixed": ("subject", np.array(["a", "bcd"], dtype="U7")),
            "when": ("subject", np.array(["2024-01-01", "NaT"], dtype="M8[ns]")),
            "group": ("subject", pd.Categorical(["b", None], ["b", "a"], ordered=True)),
            "nothing": ("empty", np.array([], dtype=object)),
            "scalar": ((), "text"),
        },
        {"subject": np.array(["007", "NA"], dtype=object), "trial": [1, 5], "run": 3},
        {"notes": [], "one": ["a"], "flag": True, "seed": 2**100, "rate": np.float32(0.5), "": ""},
    )


def assert_same(loaded, original):
    xr.testing.assert_identical(loaded, original)
    pairs = [(loaded, original)]
    if isinstance(original, xr.DataTree):
        pairs = zip(loaded.subtree, original.subtree, strict=True)
    for ours, theirs in pairs:
        assert repr(ours.attrs) == repr(theirs.attrs)
        for name, variable in theirs.variables.items():
            assert ours[name].dtype == variable.dtype
            assert repr(ours[name].attrs) == repr(variable.attrs)
            assert repr(ours[name].values.tolist()) == repr(variable.values.tolist())


def test_an_awkward_dataset_comes_back_identical(awkward, tmp_path):
    awkward["left/right"] = awkward["word"]
    before = awkward.copy(deep=True)
    assert_same(load(save(awkward, tmp_path / "a.nc")), before)
    assert_same(awkward, before)


def test_a_tree_comes_back_identical(awkward, tmp_path):
    posterior = xr.Dataset({"coef": (("draw", "term"), np.eye(2))}, {"term": ["a[T.b]", "c:d"]})
    groups = {"/": xr.Dataset(attrs={"formula": "0 + a"}), "posterior": posterior}
    tree = xr.DataTree.from_dict(groups | {"observed_data": awkward, "empty": xr.Dataset()})
    assert_same(load(save(tree, tmp_path / "a.nc")), tree)
    with xr.open_datatree(tmp_path / "a.nc") as plain:
        assert plain.attrs["formula"] == "0 + a"
        xr.testing.assert_equal(plain["posterior"].to_dataset(), posterior)


def test_plain_xarray_reads_the_values(awkward, tmp_path):
    with xr.open_dataset(save(awkward, tmp_path / "a.nc")) as plain:
        assert plain.attrs["mtssm_format"] == 1
        assert plain["word"].sel(subject="007").values.tolist() == ["NA", "nan"]
        np.testing.assert_array_equal(plain["x"], awkward["x"])


anything = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(
    st.text(max_size=6), st.lists(anything, min_size=4, max_size=4), anything | st.lists(st.text())
)
def test_any_name_cells_and_attribute_round_trip(tmp_path_factory, name, values, attribute):
    data = xr.Dataset({name: cells(*values)}, attrs={name: attribute})
    assert_same(load(save(data, tmp_path_factory.mktemp("saved") / "a.nc")), data)


def test_version_1_files_load_for_good():
    raw, data = load(SAVED / "raw_v1.nc"), load(SAVED / "prepared_v1.nc")
    assert raw["subject"].values.tolist() == data["subject"].values.tolist()
    assert raw["n_samples"].shape == (3, 6)
    assert raw["n_samples"].sum() == len(mtssm.to_frame(raw))
    assert data["angle"].shape == (3, 6, 21)
    assert raw["x"].values[0] == 955
    assert raw["stimulus"].values[0, :2].tolist() == ["LF14", "NW13"]
    assert data["angle"].values[0, 0, :2] == pytest.approx([1.761, 1.754], abs=1e-3)
    assert mtssm.prepare(raw)["angle"].notnull().all()
    assert mtssm.exclusions(data)["trial"].tolist() == [6, 6, 6]


def test_a_version_1_fit_means_what_it_meant(tmp_path):
    fit = load(SAVED / "fit_v1.nc")  # Simulated data, with every extension.
    found = [
        *mtssm.summary(fit).loc["sigma", ["mean", "r_hat"]],
        *mtssm.contrasts(fit, "type").loc["NW - HF", ["mean", "upper"]],
        *mtssm.time_course(fit)["mean"].values[0, [3, 11]],
        *mtssm.population_profile(fit)["mean"].values[[5, 15]],
    ]
    when_saved = [2.019, 1.0875, 1.1705, 9.5517, -2.7514, -16.9744, -0.5728, -9.6482]
    assert found == pytest.approx(when_saved, abs=1e-4)
    assert len(mtssm.exclusions(fit)) == 16
    assert "NW - HF" in mtssm.report(fit, tmp_path / "report.html").read_text("utf-8")


def test_truncated_and_damaged_files(awkward, tmp_path):
    path = save(awkward, tmp_path / "a.nc")
    whole = path.read_bytes()
    for content in (b"", whole[:5], whole[: len(whole) // 2], whole[:-1]):
        path.write_bytes(content)
        with pytest.raises(MtssmError, match="truncated or damaged"):
            load(path)
    path.write_bytes(whole.replace("字".encode(), b"abc"))
    with pytest.raises(MtssmError, match="values of 'word'"):
        load(path)


def test_foreign_newer_and_missing_files(awkward, tmp_path):
    path = tmp_path / "a.nc"
    with pytest.raises(FileNotFoundError):
        load(path)
    for write in (
        lambda: path.write_text("x,y\n"),
        lambda: awkward[["trial"]].drop_attrs().to_netcdf(path),
    ):
        write()
        with pytest.raises(MtssmError, match="not written by mtssm"):
            load(path)
    with h5py.File(save(awkward, path), "r+") as file:
        file.attrs["mtssm_format"] = 2
    with pytest.raises(MtssmError, match=r"format 2.*Upgrade"):
        load(path)


def test_load_reads_nothing_outside_the_file(awkward, tmp_path):
    other, path = save(awkward, tmp_path / "other.nc"), save(awkward, tmp_path / "a.nc")
    with h5py.File(path, "r+") as file:
        assert "x" in json.loads(file.attrs["mtssm_manifest"])["groups"]["/"]["variables"]
        del file["x"]
        file["x"] = h5py.ExternalLink(str(other), "x")
    with pytest.raises(MtssmError, match="'x' is not in the file"):
        load(path)


def test_what_cannot_be_saved_leaves_the_old_file(awkward, tmp_path):
    path = save(awkward, tmp_path / "a.nc")
    for obj, target, message in [
        (awkward.assign(bad=cells(1, 2, 3, print)), path, "variable 'bad'"),
        (awkward.assign_attrs(bad=print), path, "attrs"),
        (pd.DataFrame(), path, "mtssm.export"),
        (awkward, tmp_path / "a.csv", "end in .nc"),
        (awkward, tmp_path / "nowhere" / "a.nc", "no folder"),
        (awkward, tmp_path, "is a folder"),
    ]:
        with pytest.raises(MtssmError, match=message):
            save(obj, target)
    assert_same(load(path), awkward)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(28, "Disk full"), MtssmError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_an_interrupted_write_leaves_the_old_file(tmp_path, failure, seen):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(seen), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_permissions_and_links(tmp_path):
    path, link = tmp_path / "a.txt", tmp_path / "link.txt"
    path.touch(mode=0o600)
    link.symlink_to(path)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new"
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
