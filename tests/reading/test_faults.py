"""What people, spreadsheets and recorders do to files, one kind at a time."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from mtssm.errors import MtssmError, MtssmWarning
from mtssm.reading import limits, read, to_frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """subject,trial,word,t,x,y
1,1,Löwe,0,0.5,900
1,1,Löwe,10,12.25,700
1,1,Löwe,20,1200.5,20
1,2,Wal,0,1.5,901
1,2,Wal,10,-30.5,650
1,2,Wal,20,-400.5,21
2,1,Wal,0,2.5,902
2,1,Wal,10,40.5,600
2,1,Wal,20,410.5,22
"""
TABLE = pd.read_csv(io.StringIO(CLEAN))
LINES = CLEAN.splitlines(keepends=True)
LISTS = 'subject,x,y,t\n1,"[0,5,9]","[0,4,8]","[0,10,20]"\n1,"[1,6,9]","[0,3,8]","[50,60,70]"\n'


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


def assert_is_clean(raw):
    frame = to_frame(raw).rename(columns=str.lower)
    pd.testing.assert_frame_equal(frame[TABLE.columns], TABLE, check_dtype=False)


def third(x="[2,7,9]", y="[0,2,8]", t="[90,100,110]"):
    return f'{LISTS}1,"{x}","{y}","{t}"\n'


HARMLESS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "spaces as separator": CLEAN.replace(",", " "),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Animals, second run\nSubject,1\n\n" + CLEAN,
    "units": "".join([LINES[0], ",,,ms,px,px\n", *LINES[1:]]),
    "blank rows": "".join([*LINES[:3], "\n", "  \n", *LINES[3:], ",,,,,\n"]),
    "header case": "".join([" Subject ,TRIAL,Word ,T,X,Y\n", *LINES[1:]]),
    "stray spaces": CLEAN.replace("1,1,Löwe,10", " 1 , 1 , Löwe\u00a0, 10 "),
    "trailing separators": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "row names from R": LINES[0] + "".join(f"{i},{row}" for i, row in enumerate(LINES[1:])),
    "pasted files": "".join([*LINES[:7], LINES[0], *LINES[7:]]),
    "ids with a point": TABLE.astype({"subject": float, "trial": float}).to_csv(index=False),
    "typeset numbers": CLEAN.replace("-30.5", "\u221230.5").replace("700", "\uff17\uff10\uff10"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "label on one row": CLEAN.replace("Löwe", "", 2),
    "rows between trials": "".join([*LINES[:4], "1,NA,,30,5,5\n", *LINES[4:]]),
    "sorted by time": TABLE.sort_values("t", kind="stable").to_csv(index=False),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_changes_give_the_clean_result(load, name):
    assert_is_clean(load(HARMLESS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252"),
        (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "mixes UTF-8"),
        (CLEAN.replace("1200.5", '"1,200.5"'), "thousands"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), "thousands"),
        (CLEAN + "Total,12,,90,1237,4416\n", "totals"),
        (TABLE[::-1].to_csv(index=False), "sorted"),
    ],
)
def test_guesses_give_the_clean_result_and_a_warning(load, content, message):
    with pytest.warns(MtssmWarning, match=message):
        assert_is_clean(load(content))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp932", ["ライオン", "くじら"]),
        ("gbk", ["狮子和老虎", "海里的鲸鱼"]),
        ("cp949", ["사자와 호랑이", "바다의 고래"]),
        ("big5", ["獅子和老虎", "海裡的鯨魚"]),
        ("cp1251", ["большой лев", "синий кит"]),
        ("cp1252", ["Größe", "été à Noël"]),
    ],
)
def test_code_pages(load, encoding, words):
    content = CLEAN.replace("Löwe", words[0]).replace("Wal", words[1]).encode(encoding)
    assert load(content, encoding=encoding)["word"].values[0].tolist() == words
    with pytest.warns(MtssmWarning, match="encoding="):
        assert load(content)["word"].values[0].tolist() == words


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (LINES[0], "no rows"),
        (CLEAN.replace("12.25", "12,25"), "Row 3 has more cells"),
        (LISTS[:-8], "row 3 is never closed"),
        (CLEAN[:-8], r"last row \(10\) stops short"),
        (CLEAN + "trial,subject,word,t,y,x\n" + LINES[1], "Row 11 is a second header"),
        (CLEAN.replace("\n2,", "\n,").replace("\n1,2", "\n3,2"), "Row 8.*no 'subject'"),
        (TABLE.assign(trial=range(9)).to_csv(index=False), "'trial' changes on every row"),
        (TABLE.assign(x="left").to_csv(index=False), "'x' holds no numbers: row 2"),
        ("mouse.x,mouse.y,trials.thisN\n0.4,0.3,0\n-0.4,0.3,1\n", "final position"),
        ("mouse.x,mouse.y,mouse.time\n[0.4],[0.3],[1.2]\n[-0.4],[0.3],[0.9]\n", "final position"),
        ('[{"x": [1, 2], "y": [1, 2]}\n{}]', "not valid JSON at line 2"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"\x1f\x8b and no more", "cannot be opened"),
        (b"\x89HDF\r\n\x1a\n\0\0", "mtssm.load"),
        (b"\x07\0\0\0\0\xff" * 50, "not a text file"),
    ],
)
def test_errors_name_the_file_and_the_cause(load, content, message):
    with pytest.raises(MtssmError, match=f"data.csv: .*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": "min"}, "time_unit must be"),
        ({"encoding": "klingon"}, "encoding must be"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"x": 4}, "x must be the name"),
        ({"stimulus": "wort"}, "Did you mean 'word'"),
        ({"subject": "subjekt"}, "Did you mean 'subject'"),
    ],
)
def test_bad_arguments(load, options, message):
    with pytest.raises(MtssmError, match=message):
        load(CLEAN, **options)


def test_bad_sources(tmp_path):
    with pytest.raises(MtssmError, match="no data files"):
        read(tmp_path)
    (tmp_path / "study.csv").touch()
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'study\.csv'"):
        read(tmp_path / "stduy.csv")
    for source in (None, 3, "", [], {"x": [1]}):
        with pytest.raises(MtssmError, match=r"source must be|is empty"):
            read(source)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (third(y="[0,2]"), "unequal lengths (x has 3, y has 2, t has 3)"),
        (third(t="NA"), "unequal lengths"),
        (third("[1,6,9]", "[0,3,8]", "[50,60,70]"), "repeats the previous trial"),
        (third("9", "8", "110"), "only one position"),
        (third(t="[90,100,5]"), "clock jumps back"),
        (third(t="[1.6E+12,1.6E+12,1.6E+12]"), "timestamps are equal"),
        (third(x="[2,7,"), "row 4, column 'x', is cut off"),
        (third(x="[2 ... 9]"), "shortened"),
        (third(x="[2,inf,9]"), "infinite"),
        (third(x="[2,3+4,9]"), "'3+4', which is not a number"),
    ],
)
def test_a_faulty_trial_is_excluded_with_its_reason(load, content, reason):
    reasons = load(content)["exclusion"].values[0]
    assert reasons[:2].tolist() == ["", ""]
    assert reason in reasons[2]


def test_cells_are_never_evaluated(load, tmp_path):
    marker = tmp_path / "ran"
    raw = load(third(x=f"[open('{marker}', 'w').close() or 1, 2, 3]"))
    assert "not a number" in raw["exclusion"].values[0, 2]
    assert not marker.exists()


@pytest.mark.parametrize("cell", ["#VALUE!", "about 30 px"])
def test_a_bad_cell_in_a_long_table_costs_one_trial(load, cell):
    reasons = load(CLEAN.replace("-30.5", cell))["exclusion"].values.ravel()
    assert f"row 6, column 'x', has {cell!r}" in reasons[1]
    assert (reasons != "").sum() == 1


@pytest.mark.parametrize("blank", ["", "[]", "NA", "None", "undefined", "null"])
def test_instruction_rows_are_counted_but_are_no_trials(load, blank):
    raw = load(third(blank, blank, blank))
    assert raw.sizes["trial"] == 2
    assert any("instructions" in note and note.endswith(": 1.") for note in raw.attrs["notes"])


def test_empty_items_are_skipped_with_their_times(load):
    raw = load(third(",,7,9,", ",,2,8", "80,90,100,110"))
    assert raw["t"].values[6:].tolist() == [100, 110]
    assert any("Samples without" in note and note.endswith(": 2.") for note in raw.attrs["notes"])


def test_a_cell_past_the_csv_modules_limit(load):
    many = str(list(range(30_000)))
    assert load(third(many, many, many))["n_samples"].values.tolist() == [[3, 3, 30_000]]


def test_made_up_trials_that_are_all_alike_are_not_stale(load):
    with pytest.warns(MtssmWarning, match="exactly the same samples"):
        raw = load("subject,x,y,t\n" + LISTS.splitlines(keepends=True)[1] * 4)
    assert (raw["exclusion"] == "").all()


@pytest.mark.parametrize(
    ("spell", "unit", "step"),
    [
        (lambda t: t / 1000, "s", 0.01),
        (lambda t: 1.7e9 + t / 1000, "s", 0.01),
        (lambda t: 1_700_000_000_000 + t, "ms", 10),
        (lambda t: f"2024-03-01T10:00:05.{t:03}Z", "ms", 10),
        (lambda t: f"13.03.2024 10:00:05,{t:03}", "ms", 10),
        (lambda t: f"10:00:05.{t:03}", "ms", 10),
        (lambda t: pd.Timestamp("2024-03-01", tz="CET") + pd.Timedelta(t, "ms"), "ms", 10),
    ],
)
def test_clocks(load, spell, unit, step):
    table = TABLE.assign(t=TABLE["t"].map(spell))
    for raw in (load(table.to_csv(index=False)), read(table)):
        assert raw.attrs["time_unit"] == unit
        assert np.diff(raw["t"][:3]) == pytest.approx([step, step], rel=1e-3)


def test_time_units_can_be_set_differ_or_be_absent():
    assert read(TABLE, time_unit="s").attrs["time_unit"] == "s"
    with pytest.warns(MtssmWarning, match="look like seconds"):
        assert_is_clean(read([TABLE[:6], TABLE[6:].assign(t=TABLE["t"] / 1000)]))
    with pytest.warns(MtssmWarning, match="No timestamps"):
        raw = read(TABLE.drop(columns="t"))
    assert raw["t"].values.tolist() == [0, 1, 2] * 3
    assert raw.attrs["time_unit"] == read(to_frame(raw)).attrs["time_unit"] == "step"


def test_trial_numbers_that_restart():
    twice = pd.concat([TABLE.assign(part=1), TABLE.assign(part=2, x=TABLE["x"] + 1)])
    with pytest.warns(MtssmWarning, match="come back later"):
        assert (read(twice)["n_samples"] == 3).sum() == 6
    by_block = twice.rename(columns={"part": "block"}).sort_values(["subject", "trial", "t"])
    assert (read(by_block)["n_samples"] == 3).sum() == 6


def test_a_known_trial_column_that_numbers_samples_is_passed_over():
    assert_is_clean(read(TABLE.assign(trial_nr=TABLE["trial"], trial=range(9))))


def test_labels_that_differ_by_case_are_merged_aloud(load):
    with pytest.warns(MtssmWarning, match="'Wal', 'wal'.*word_as_written"):
        raw = load(CLEAN.replace("2,1,Wal", "2,1,wal"))
    assert_is_clean(raw)
    assert raw["word_as_written"].values[1, 0] == "wal"


@pytest.mark.parametrize("word", ["null", "NA", "None", "nan"])
def test_a_stimulus_spelled_like_a_missing_value_stays(load, word):
    for other in ("Wal", "12"):
        raw = load(CLEAN.replace("Löwe", word).replace("Wal", other))
        assert raw["stimulus"].values[0].tolist() == [word, other]


def test_types_of_other_columns(load):
    table = TABLE.assign(
        score=np.repeat(["1.5", "NA", "3"], 3), ok="TRUE", code="007", speed=range(9)
    )
    raw = load(table.to_csv(index=False))
    np.testing.assert_array_equal(raw["score"], [[1.5, np.nan], [3, np.nan]])
    assert (raw["ok"] == 1).sum() == 3
    assert raw["code"].values[0, 0] == "007"
    assert "speed" not in raw
    assert any("'speed'" in note for note in raw.attrs["notes"])


def test_a_label_that_changes_within_one_trial_is_not_guessed(load):
    with pytest.warns(MtssmWarning, match="'word' changes within 1 of the trials.*row 2"):
        raw = load(CLEAN.replace("Löwe", "Aal", 1))
    assert raw["word"].isnull().values[0].tolist() == [True, False]


def test_subject_ids_that_are_incomplete(load):
    asked_once = LISTS.replace("\n1,", "\n,") + "p7,,,\n"
    assert load(asked_once)["subject"].values.tolist() == ["p7"]
    with pytest.warns(MtssmWarning, match="given the only one"):
        assert load(LISTS.replace("\n1,", "\n,", 1))["subject"].values.tolist() == [1]
    initials = CLEAN.replace("\n1,", "\nAB,").replace("\n2,", "\nNA,").replace("subject", "ID")
    assert load(initials)["subject"].values.tolist() == ["AB", "NA"]


def test_one_column_may_be_both_trial_and_stimulus():
    assert read(TABLE, stimulus="trial")["stimulus"].values[0].tolist() == [1, 2]


def test_doubtful_subjects_are_pointed_out(tmp_path, load):
    with pytest.warns(MtssmWarning, match="leading zeros"):
        assert load(CLEAN.replace("\n2,", "\n01,"))["subject"].values.tolist() == ["01", "1"]
    load(CLEAN)
    (tmp_path / "backup.csv").write_bytes(CLEAN.encode())
    with pytest.warns(MtssmWarning) as heard:
        read(tmp_path)
        read([TABLE[i : i + 3].assign(subject=0) for i in (0, 3, 6)])
    for text in ("count twice", "All 3 files have the subject '0'"):
        assert any(text in str(warning.message) for warning in heard)


def test_limits(load, monkeypatch):
    for deep in ("[" * 100_000, third(x="[" * 100_000)):
        with pytest.raises(MtssmError, match="nested more than 64"):
            load(deep)
    monkeypatch.setattr(limits, "TRIAL_SAMPLES", 2)
    for content in (CLEAN, LISTS):
        with pytest.raises(MtssmError, match="3 samples; the limit is 2"):
            load(content)
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    for content in (CLEAN * 10, gzip.compress(CLEAN.encode() * 10)):
        with pytest.raises(MtssmError, match="limit for one file"):
            load(content)


def test_an_id_in_full_width_digits_is_the_same_subject(tmp_path):
    path = tmp_path / "data.csv"
    rows = ['1,"[0,1,5]","[0,2,6]","[0,10,20]"', '\uff11,"[0,2,5]","[0,3,6]","[0,10,20]"']
    path.write_text("\n".join(["subject,x,y,t", *rows]), "utf-8")
    assert read(path)["subject"].values.tolist() == [1]
