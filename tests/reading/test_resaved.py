"""Exports and sheets after a person or a spreadsheet has saved them again."""

import csv
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm import MtssmError, MtssmWarning
from mtssm.reading import delimited

pytestmark = pytest.mark.filterwarnings("error::mtssm.errors.MtssmWarning")
PATHS = {"x": ["[0,1,5]", "[0,-2,-6]"], "y": ["[0,3,9]", "[0,4,8]"], "t": "[0,10,20]"}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv", **dialect):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        elif not isinstance(content, str):
            csv.writer(text := io.StringIO(), lineterminator="\n", **dialect).writerows(content)
            content = text.getvalue()
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    return save


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=4, stimuli=6)


@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
@pytest.mark.parametrize("import_ids", [True, False])
def test_the_qualtrics_template_in_any_case_with_an_added_first_column(saved, spell, import_ids):
    fields = ["xPos", "yPos", "time", "onReadyTime", "buttonClickTime", "stimulusOrder"]
    header = ["note", "ResponseId", "1_cat", "2_cat", *fields]
    rows = [
        list(map(spell, header)),
        ["", "Response ID", "img1 - kind?", "img2 - kind?", *fields],
        *[["", *(json.dumps({"ImportId": name}) for name in header[1:])]] * import_ids,
        [
            *("ok", "R_1", "Yes", "No", "0a1a5a0a-2a-6", "0a3a9a0a4a8", "11a21a31a51a61a71"),
            *("10a50", "40a80", "img2|img1"),
        ],
    ]
    found = mtssm.read(saved(rows))
    assert found["subject"].values.tolist() == ["R_1"]
    assert found["x"].values.tolist() == [0, 1, 5, 0, -2, -6]
    assert found[spell("cat")].values.tolist() == [["No", "Yes"]]


def test_labjs_subjects_are_the_response_ids_however_those_are_headed(saved):
    trials = [
        json.dumps([{"sender": "a", "x": [0, k, 5], "y": [0, 3, 9], "t": [0, 9, 20]}])
        for k in (1, 2)
    ]
    found = mtssm.read(saved(pd.DataFrame({"Response ID": ["R_a", "R_b"], "data": trials})))
    assert found["subject"].values.tolist() == ["R_a", "R_b"]


def pcibex(time="1700000000"):
    header = ["time", "MD5", "Controller", "Item", "Element", "Label", "Group", "PennElementType"]
    header += ["PennElementName", "Parameter", "Value", "EventTime", "Word", "Comments"]
    rows = [[f"# {k}. {name}."] for k, name in enumerate(header, 1)]
    for item, (word, move) in enumerate([('"a" b', "t10-1+2t20+0-30"), ("c", "t5+3-1t5+1-2")]):
        start = [time, "ab", "PennController", item, 0, "test", "NULL", "MouseTracker", "m", "Move"]
        rows.append([*start, f"x4y7w9h9{move}", "1.7E+12", word, "NULL"])
    return rows


@pytest.mark.parametrize("time", ["1700000000", "1700000000.0", "1,700,000,000", "1.700000000E+09"])
@pytest.mark.parametrize(
    "dialect", [{}, {"delimiter": ";"}, {"delimiter": "\t"}, {"quoting": csv.QUOTE_ALL}]
)
def test_pcibex_results_from_a_spreadsheet(saved, dialect, time):
    found = mtssm.read(saved([row + [""] * (16 - len(row)) for row in pcibex(time)], **dialect))
    assert found["subject"].values.tolist() == ["1700000000_ab"]
    assert found["x"].values.tolist() == [4, 3, 3, 4, 7, 8]
    assert found["Word"].values.tolist() == [['"a" b', "c"]] and "Comments" not in found


def test_a_pcibex_row_that_is_cut_off_is_named(saved):
    with pytest.warns(MtssmWarning, match="Line 17 stops short"):
        mtssm.read(saved([*pcibex(), pcibex()[-1][:11]]))


@pytest.mark.parametrize("negative", ["\u2212{}", "({})", "{}-"])
def test_analyzers_last_trial_is_no_mean_however_negatives_are_written(saved, negative):
    header = ["subject", "trial", "condition", "init time", "RT"]
    rows = [header + [f"{v}_{k}" for v in "XY" for k in range(1, 5)]]
    for k, x in enumerate([[0, 0.1, 0.5, 1], [0, 0.3, 0.7, 1], [0, -0.2, -0.6, -1]], 1):
        written = [negative.format(-v) if v < 0 else v for v in x]
        rows.append([1, k, 1, 50, 900, *written, 0, 0.5, 1, 1.5])
    with warnings.catch_warnings(action="ignore"):
        assert mtssm.read(saved(rows))["x"].values[8:].tolist() == [0, -0.2, -0.6, -1]


def test_ids_with_an_exponent_are_numbers_unless_digits_were_lost(saved):
    found = mtssm.read(saved(pd.DataFrame({"subject": ["1E+00", "1.2E+01"], **PATHS})))
    assert found["subject"].values.tolist() == [1, 12]
    with pytest.warns(MtssmWarning, match=r"rounded ids in 'subject', such as '1.70E\+12'"):
        mtssm.read(saved(pd.DataFrame({"subject": "1.70E+12", **PATHS})))


def test_a_point_after_a_whole_number_does_not_change_a_joined_id(saved):
    table = pd.DataFrame({"word": "cow", "rep": [1.0, 2.0], **PATHS})
    found = mtssm.read(saved(table), trial=["word", "rep"])
    assert found["trial"].values.tolist() == ["cow_1", "cow_2"]


def test_comments_above_json_are_skipped_and_lines_keep_their_numbers(saved):
    text = "// exported today\n" + pd.DataFrame(PATHS).to_json(orient="records")
    assert mtssm.read(saved(text, "results.txt"))["x"].values.tolist() == [0, 1, 5, 0, -2, -6]
    with pytest.raises(MtssmError, match="not valid JSON at line 2"):
        mtssm.read(saved(text[:-1], "results.txt"))


def test_text_among_the_samples_other_values_is_named(saved, raw):
    long = mtssm.to_frame(raw)
    long["force"] = (long.index % 7).astype(object).where(long.index != 3, "broken")
    with pytest.warns(MtssmWarning, match="'force'.* first 'broken' in row 5"):
        assert np.isnan(mtssm.read(saved(long))["force"][3])


@pytest.mark.parametrize("name", ["people.csv", "people.xlsx"])
def test_remarks_in_a_column_without_a_name_are_kept(raw, tmp_path, name):
    table = pd.DataFrame({"ID": [1, 2, 3, 4], "age": [21, 34, 45, 28], "": ["", "late", "", ""]})
    (table.to_csv if name.endswith("csv") else table.to_excel)(tmp_path / name, index=False)
    with pytest.warns(MtssmWarning, match="Column 3 has no name, but a value in row 3"):
        found = mtssm.attach(raw, tmp_path / name)
    assert found["age"][:, 0].values.tolist() == [21, 34, 45, 28]
    assert found["column 3"][1, 0] == "late"


def test_a_cell_that_slipped_under_an_empty_name_is_still_refused(saved, raw):
    with pytest.raises(MtssmError, match="Row 3 has more cells"):
        mtssm.attach(raw, saved("ID,age,\n1,21,\n2,34,5,\n3,45,\n4,28,\n"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["left", "right", "right.", "left"], "'right.' and 'right' were kept apart"),
        (["21", "34", "about 45", "28"], "read as labels because of 'about 45'"),
        (["1.012", "2.743", "4.474", "6.205"], "'1.012' was read with a decimal point"),
    ],
)
def test_doubtful_cells_of_a_sheet_are_named(saved, raw, cells, message):
    rows = [["ID", "score", "other"], *([k, f"{k},5", cell] for k, cell in enumerate(cells, 1))]
    with pytest.warns(MtssmWarning, match=message):
        mtssm.attach(raw, saved(rows, delimiter=";"))


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *[("x", cell) for cell in ("1.5", "", "nan", "inf", " 2", "1e1", "(3)", "+4", "#N/A")],
        *[("type", cell) for cell in ("", " NW ", "nw", ' "NW"', '"a\nb"')],
        *[(name, cell) for name in ("subject", "trial") for cell in ("", " 4", "4.0")],
    ],
)
def test_the_quick_way_agrees_with_the_general_one_on_a_late_cell(
    saved, raw, monkeypatch, column, cell
):
    def outcome():
        with warnings.catch_warnings(action="ignore"):
            try:
                return mtssm.read(path)
            except MtssmError as error:
                return xr.Dataset(attrs={"error": str(error)})

    long = mtssm.to_frame(raw).round(2).astype(object)
    long.insert(5, "", "")
    text = long.to_csv(index=False)
    assert delimited.parse_regular(text.encode(), text[:50_000], ",", set()) is not None
    long.loc[len(long) - 5, column] = "CELL"
    path = saved(long.to_csv(index=False).replace("CELL", cell))
    quick = outcome()
    monkeypatch.setattr(delimited, "parse_regular", lambda *_: None)
    xr.testing.assert_identical(quick, outcome())
