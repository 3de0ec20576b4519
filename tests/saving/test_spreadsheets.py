import numpy as np
import openpyxl
import pandas as pd
import pytest

from mtssm.errors import MtssmError
from mtssm.saving.spreadsheets import export

TABLE = pd.DataFrame(
    {"=mean": [-1.5, np.nan], "label": pd.Categorical(["+1", "Löwe"]), "mixed": [-2, "@home"]},
    index=pd.Index(["=1+1", "-ly"], name="term"),
)


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".TSV", "\t")])
def test_text_files_guard_labels_but_not_numbers(tmp_path, suffix, separator):
    before = TABLE.copy()
    text = export(TABLE, tmp_path / f"a{suffix}").read_text(encoding="utf-8-sig")
    assert [line.split(separator) for line in text.splitlines()] == [
        ["term", "'=mean", "label", "mixed"],
        ["'=1+1", "-1.5", "'+1", "-2"],
        ["'-ly", "", "Löwe", "'@home"],
    ]
    assert TABLE.equals(before)


def test_a_workbook_holds_labels_as_text_cells(tmp_path):
    sheet = openpyxl.load_workbook(export(TABLE, tmp_path / "a.xlsx")).active
    assert list(sheet.values) == [
        ("term", "=mean", "label", "mixed"),
        ("=1+1", -1.5, "+1", -2),
        ("-ly", None, "Löwe", "@home"),
    ]
    assert [cell.data_type for cell in sheet[2]] == ["s", "n", "s", "n"]
    assert sheet["B1"].data_type == "s"


def test_indexes(tmp_path):
    path = tmp_path / "a.csv"
    assert list(pd.read_csv(export(pd.DataFrame({"a": [1, 2]})[1:], path))) == ["a"]
    table = pd.DataFrame({"g": ["=a", "b"], "h": [1, 2], "v": [3, 4]})
    grouped = table.groupby(["g", "h"]).agg(["min", "max"])
    assert pd.read_csv(export(grouped, path)).iloc[0].to_dict() == {
        "g": "'=a",
        "h": 1,
        "v min": 3,
        "v max": 3,
    }


def test_a_refused_table_leaves_the_old_file(tmp_path):
    path = export(TABLE, tmp_path / "a.xlsx")
    old = path.read_bytes()
    for table, target, message in [
        (pd.DataFrame({"a": ["bell\a"]}), path, "Row 2, column 'a'"),
        (pd.DataFrame({"a": np.zeros(2**20, "i1")}), path, "Export it as .csv"),
        ({"a": 1}, path, "takes a DataFrame"),
        (TABLE, tmp_path / "a.xls", "must end in"),
    ]:
        with pytest.raises(MtssmError, match=message):
            export(table, target)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]
