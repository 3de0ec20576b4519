"""What the panels rest on: code that is both run and printed, and files that replace nothing."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mtssm
from mtssm.workflow import scripting
from mtssm.workflow.folders import store_upload, unused

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


@given(VALUES)
def test_a_literal_reads_back_as_its_value(value):
    assert eval(scripting.literal(value)) == value


def test_numpy_values_need_no_import():
    assert scripting.literal([np.float64(0.5), np.str_("a"), np.int8(1)]) == '[0.5, "a", 1]'


def test_a_script_defines_only_what_is_needed_and_in_order():
    definitions = {
        "data": scripting.call("prepare", scripting.name("raw"), keep=None, steps=11),
        "unneeded": scripting.call("datasets.typicality"),
        "raw": scripting.call("datasets.demo"),
    }
    assert scripting.script(definitions, ["data"]).splitlines()[2:] == [
        "raw = mtssm.datasets.demo()",
        "data = mtssm.prepare(raw, steps=11)",
    ]


def test_results_are_kept_unless_a_name_in_them_was_reassigned():
    scope, first = scripting.Scope(rows=[[1], [2]]), scripting.item(scripting.name("row"), 0)
    copied = scripting.method(scripting.name("rows"), "copy")
    assert scope(copied) is scope(copied)
    found = [scope.run({"row": scripting.item(copied, k), "first": first}) for k in (0, 1)]
    assert [values["first"] for values in found] == [1, 2]


@pytest.mark.parametrize(
    "name",
    ["../../a.csv", "/a.csv", "..\\..\\a.csv", "C:\\a.csv", "a\x00\n.csv", "nul.csv", ".. /a"],
)
def test_an_upload_stays_in_its_folder(tmp_path, name):
    stored = store_upload([(name, b"1")], tmp_path / "a" / "b")
    assert stored.resolve().is_relative_to(tmp_path.resolve() / "a" / "b" / "study")
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [stored]


def test_only_the_same_upload_shares_a_folder(tmp_path):
    files = [("1/data.csv", b"1"), ("2/data.csv", b"2")]
    first = store_upload(files, tmp_path)
    assert store_upload(files, tmp_path) == first
    (first / "1" / "data.csv").write_bytes(b"edited")
    second = store_upload(files, tmp_path)
    assert (second / "1" / "data.csv").read_bytes() == b"1"
    assert (first / "1" / "data.csv").read_bytes() == b"edited"
    assert second not in store_upload(files[:1], tmp_path).parents


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a?.csv", "A*.csv"], "both be called"),
        ([".."], "not a usable file name"),
        (["a.csv", "b" * 300], "Cannot store"),
    ],
)
def test_a_refused_upload_leaves_nothing(tmp_path, names, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        store_upload([(name, b"1") for name in names], tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_unused_name_passes_over_files_and_broken_links(tmp_path):
    (tmp_path / "a.svg").touch()
    (tmp_path / "a-2.svg").symlink_to(Path("gone"))
    assert unused(tmp_path / "a.svg") == tmp_path / "a-3.svg"
