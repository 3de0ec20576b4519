"""One small study, written in every layout and format, reads as the same thing."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mtssm.errors import MtssmError, MtssmWarning
from mtssm.reading import columns, parsing, read, to_frame
from mtssm.reading.log import Log
from mtssm.reading.ragged import assemble

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(derandomize=True, deadline=None, database=None, max_examples=40)

TRIALS = pd.DataFrame(
    [
        {
            "subject": subject,
            "trial": trial,
            "condition": condition,
            "t": [1000.0 * trial + 10 * step for step in range(5)],
            "x": [step * (trial + 0.25) + shift for step in range(5)],
            "y": [400.0 - 90 * step - trial for step in range(5)],
        }
        for shift, subject in enumerate(["01", "02"])
        for trial, condition in enumerate(["near", "far", "near"], 1)
    ]
)
LONG = TRIALS.explode(["t", "x", "y"], ignore_index=True).astype(dict.fromkeys("txy", float))
LABELS = TRIALS.drop(columns=["t", "x", "y"])
POINTS = [list(zip(row.x, row.y, row.t, strict=True)) for row in TRIALS.itertuples()]
OBJECTS = [[{"x": x, "y": y, "t": t, "event": "move"} for x, y, t in trial] for trial in POINTS]
RECORDS = LABELS.assign(mouse_tracking_data=OBJECTS).to_dict("records")


def wide(axes="xyt"):
    blocks = [
        pd.DataFrame(TRIALS[a].tolist(), columns=range(1, 6)).add_prefix(f"{a.upper()}_")
        for a in axes
    ]
    return pd.concat([LABELS, *blocks], axis=1)


def assert_is_the_study(raw):
    pd.testing.assert_frame_equal(to_frame(raw)[LONG.columns], LONG, check_dtype=False)
    assert raw.attrs["time_unit"] == "ms"


LAYOUTS = {
    "long": LONG,
    "lists": TRIALS,
    "wide": wide(),
    "objects": LABELS.assign(mouse_tracking_data=[json.dumps(trial) for trial in OBJECTS]),
    "python objects": LABELS.assign(anything=OBJECTS),
    "triples": LABELS.assign(trajectory=[str(trial) for trial in POINTS]),
    "bare triples": LABELS.assign(trajectory=[str(trial)[1:-1] for trial in POINTS]),
    "time first": LABELS.assign(path=[[[t, x, y] for x, y, t in trial] for trial in POINTS]),
    "pairs": LABELS.assign(mouse=[[[x, y] for x, y, _ in p] for p in POINTS], time=TRIALS["t"]),
    "named lists": LABELS.assign(track=TRIALS[["x", "y", "t"]].to_dict("records")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["frame", "csv", "tsv", "xlsx", "parquet", "json"])
def test_every_layout_in_every_format(tmp_path, layout, kind):
    table, path = LAYOUTS[layout], tmp_path / f"study.{kind}"
    writers = {
        "frame": lambda: None,
        "csv": lambda: table.to_csv(path, index=False),
        "tsv": lambda: table.to_csv(path, sep="\t"),
        "xlsx": lambda: table.to_excel(path, index=False, startrow=2, startcol=1),
        "parquet": lambda: table.to_parquet(path),
        "json": lambda: table.to_json(path, orient="records"),
    }
    writers[kind]()
    assert_is_the_study(read(table if kind == "frame" else path))


@pytest.mark.parametrize(
    "names",
    [
        ("xpos_get_response", "ypos_get_response", "timestamps_get_response"),
        ("mouse_2.x", "mouse_2.y", "mouse_2.time"),
        ("mousetrackingX", "mousetrackingY", "mousetrackingTime"),
        ("x_cord", "y_cord", "time_cord"),
        ("MausX", "MausY", "Zeit"),
    ],
)
def test_recorders_names_for_lists(names):
    raw = read(TRIALS.rename(columns=dict(zip("xyt", names, strict=True))))
    assert_is_the_study(raw)
    assert tuple(json.loads(raw.attrs["columns"])[role] for role in "xyt") == names


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"trials": RECORDS}),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps(RECORDS[:3]) + json.dumps(RECORDS[3:]),
        json.dumps([{"trial_type": "instructions", "rt": None}, *RECORDS], indent=1),
        json.dumps(
            [
                {"subject": s, "data": [{k: r[k] for k in list(r)[1:]} for r in RECORDS[i : i + 3]]}
                for s, i in (("01", 0), ("02", 3))
            ]
        ),
        LONG.to_json(),
    ],
    ids=["wrapped", "lines", "pasted", "instructions", "by subject", "by column"],
)
def test_shapes_of_json(tmp_path, text):
    (tmp_path / "study.json").write_text(text)
    assert_is_the_study(read(tmp_path / "study.json"))


def test_unknown_names_are_listed_and_work_when_given():
    names = {"subject": "wer", "trial": "lauf", "x": "quer", "y": "hoch", "t": "uhr"}
    with pytest.raises(MtssmError, match=r"Likely candidates.*'uhr', 'quer', 'hoch'"):
        read(TRIALS.rename(columns=names))
    with pytest.raises(MtssmError, match=r"trial=.*Likely candidates: 'lauf'"):
        read(LONG.rename(columns=names), **names | {"trial": None})
    with pytest.raises(MtssmError, match="Did you mean 'quer'"):
        read(LONG.rename(columns=names), **names | {"x": "qeur"})
    for table in (TRIALS, LONG):
        assert_is_the_study(read(table.rename(columns=names), **names))


def test_json_cells_and_numbered_columns_can_be_named():
    table = LABELS.assign(first=OBJECTS[::-1], second=OBJECTS)
    with pytest.raises(MtssmError, match="more than one tracked screen"):
        read(table)
    assert {"first", "second.x", "condition"} <= set(columns(table))
    for names in ({"x": "second"}, {"y": "second.y"}, dict.fromkeys("xyt", "second")):
        assert_is_the_study(read(table, **names))
    odd = LABELS.assign(log=[[{"a": x, "b": y, "c": t} for x, y, t in p] for p in POINTS])
    assert_is_the_study(read(odd, x="a", y="b", t="c"))
    assert_is_the_study(read(wide(), x="X_", y="y", t="T_1"))


def test_columns_that_are_merely_numbered():
    table = LONG.set_axis([f"V{i}" for i in range(1, 7)], axis=1)
    raw = read(table, subject="V1", trial="V2", t="V4", x="V5", y="V6")
    assert_is_the_study(raw.rename(V3="condition"))
    assert columns(table) == list(table)
    assert columns(wide()) == [*LABELS, "X", "Y", "T"]


def test_a_start_button_is_not_a_second_screen():
    clicks = {"start.x": [[0.0]] * 6, "start.y": [[-0.4]] * 6, "start.time": [[0.5]] * 6}
    assert_is_the_study(read(TRIALS.assign(**clicks)))


def test_analyzer_export(tmp_path):
    table = wide("xy").assign(RT=800, stimfile=list("abcabc"), **{"init time": 120})
    means = "MEAN SUBJECT-BY-SUBJECT DATA\n" + "1," * 40 + "\n"
    (tmp_path / "a.csv").write_text(f"TRACK DATA,,\n{table.to_csv(index=False)}\n{means}")
    raw = read(tmp_path / "a.csv")
    assert raw["x"].values.tolist() == LONG["x"].tolist()
    assert raw["t"].values[:6].tolist() == [0, 200, 400, 600, 800, 0]
    assert raw["stimulus"].values.tolist() == [list("abc")] * 2
    assert raw["init time"].shape == (2, 3)


def test_wide_trials_may_be_shorter_but_the_axes_may_not():
    table = wide()
    table.loc[0, ["X_5", "Y_5", "T_5"]] = np.nan
    assert read(table)["n_samples"].values.tolist() == [[4, 5, 5], [5, 5, 5]]
    with pytest.raises(MtssmError, match="x has 5, y has 4"):
        read(table.drop(columns="Y_5"))


def mt_file(stim="a.jpg"):
    lines = ["007,3,0;0;0;0", ""]
    for title, axis in (("X coordinates", "x"), ("Y coordinates", "y"), ("time", "t")):
        lines += [f"RAW TRACKS ({title})", "subjID,stim,order,condition,RT,timestamps,"]
        lines += ["007,hello.jpg,1,,0,101,"]
        for i in (0, 1):
            lines += [f"007,{stim},{i + 2},near,40,101,{','.join(map(str, TRIALS[axis][i]))},"]
        lines += ["", ""]
    return "\r\n".join(lines)


def test_mousetracker_file(tmp_path):
    path = tmp_path / "7.mt"
    path.write_text(mt_file())
    frame = to_frame(read(path))
    assert frame[["t", "x", "y"]].equals(LONG[["t", "x", "y"]][:10])
    assert frame["subject"].unique().tolist() == ["007"]
    assert frame["trial"].unique().tolist() == [2, 3]
    path.write_text(mt_file().partition("RAW TRACKS (time)")[0])
    with pytest.raises(MtssmError, match="cut off"):
        read(path)
    path.write_text(mt_file("yes, please"))
    with pytest.raises(MtssmError, match=r"Line 6.*comma"):
        read(path)


def test_folders_patterns_and_lists(tmp_path):
    folder = tmp_path / "study [new]"
    folder.mkdir()
    for subject, rows in TRIALS.groupby("subject"):
        rows.drop(columns="subject").to_csv(folder / f"{subject}.CSV", index=False)
    (folder / "README.txt").write_text("Pilot data.\nTwo people, one room, one day.\n")
    (folder / "._01.CSV").write_bytes(b"\0\5\26")
    for source in (folder, str(folder / "*.CSV"), folder.glob("0*"), tmp_path):
        assert_is_the_study(read(source))
    (folder / "03.csv").touch()
    with pytest.warns(MtssmWarning, match="Skipped.*03.csv"):
        assert_is_the_study(read(folder))


def test_equal_file_names_go_by_their_folders(tmp_path):
    for subject, rows in TRIALS.groupby("subject"):
        (tmp_path / subject).mkdir()
        text = rows.drop(columns="subject").to_csv(index=False)
        (tmp_path / subject / "log.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert read(tmp_path)["subject"].values.tolist() == ["01/log", "02/log"]


def test_a_sheet_for_each_subject(tmp_path):
    with pd.ExcelWriter(tmp_path / "study.xlsx") as book:
        for subject, rows in LONG.groupby("subject"):
            rows.drop(columns="subject").to_excel(book, sheet_name=subject, index=False)
    assert_is_the_study(read(tmp_path / "study.xlsx"))


def test_two_files_may_be_one_subject(tmp_path):
    first, second = TRIALS[:3].assign(subject=7), TRIALS[3:].assign(subject=7)
    first.to_csv(tmp_path / "a.csv", index=False)
    second.rename(columns=str.upper).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(MtssmWarning, match="repeat the same trial numbers"):
        raw = read(tmp_path)
    assert raw["subject"].values.tolist() == [7]
    assert raw["condition"].values.tolist() == [TRIALS["condition"].tolist()]
    assert raw["source_trial"].values.tolist() == [[1, 2, 3, 1, 2, 3]]
    assert read(tmp_path, subject="file")["subject"].values.tolist() == ["a", "b"]


def test_trial_ids_that_span_the_study_do_not_blow_up_the_grid():
    trials = pd.DataFrame({"subject": np.repeat(range(30), 2), "trial": range(60)})
    raw = assemble(trials, np.ones(60), *np.zeros((3, 60)))
    assert raw["trial"].values.tolist() == [1, 2]
    assert raw["source_trial"].values[-1].tolist() == [58, 59]


def test_a_frame_keeps_its_types_and_is_not_changed():
    levels = ["near", "far", "unused"]
    table = LONG.assign(subject=LONG["subject"].str[1], angle=3, exclusion="mine", code="12")
    table["condition"] = pd.Categorical(table["condition"], levels)
    before = table.copy()
    raw = read(table.set_index(["subject", "trial"]), stimulus="condition")
    assert table.equals(before)
    assert raw["subject"].values.tolist() == ["1", "2"]
    assert raw["condition"].attrs["levels"] == raw["stimulus"].attrs["levels"] == levels
    assert (raw["code"] == "12").all()
    assert (raw["source_angle"] == 3).all()
    assert (raw["source_exclusion"] == "mine").all()
    assert (raw["exclusion"] == "").all()
    assert list(to_frame(raw)["condition"].cat.categories) == levels


def test_to_frame_follows_a_selection():
    raw = read(TRIALS)
    assert to_frame(raw.sel(subject="02"))["x"].tolist() == LONG["x"][15:].tolist()
    assert to_frame(raw.sel(subject="02", trial=2))["x"].tolist() == LONG["x"][20:25].tolist()
    assert to_frame(raw.isel(trial=[2]))["trial"].tolist() == [3] * 10
    with pytest.raises(MtssmError, match="raw data"):
        to_frame(raw.drop_vars("n_samples"))


floats = st.floats(-1e12, 1e12)
STYLES = [
    str,
    lambda values: str(tuple(values)),
    lambda values: ",".join(map(repr, values)),
    lambda values: "|".join(map(repr, values)),
    lambda values: f"[{' '.join(map(repr, values))}]",
    lambda values: f"c({', '.join(map(repr, values))})",
    lambda values: f"array({values}, dtype=float64)",
    lambda values: ";".join(map(repr, values)).replace(".", ","),
    lambda values: str(list(map(np.float64, values))),
    lambda values: json.dumps(list(map(repr, values))),
]


@quick
@given(st.lists(floats, min_size=2, max_size=8))
def test_lists_round_trip(values):
    for style in STYLES:
        assert parsing.parse_list(style(values)).tolist() == values


@quick
@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8))
def test_local_spellings_of_numbers_round_trip(cents):
    for group, point in (("", "."), ("", ","), (",", "."), (".", ","), ("\u202f", ","), ("'", ".")):
        texts = [f"{c / 100:,.2f}".translate({44: group, 46: point}) for c in cents]
        values, unreadable = parsing.numbers(np.array(texts, dtype=object), "x", Log())
        assert values.tolist() == [c / 100 for c in cents]
        assert not unreadable.any()


@quick
@given(st.text("[]{}(),;|:'\"xyt01.-e \n", max_size=30))
def test_any_cell_is_read_or_refused(cell):
    for parse, kind in ((parsing.parse_list, np.ndarray), (parsing.parse_points, dict)):
        try:
            assert isinstance(parse(cell), kind)
        except parsing.UnreadableError as problem:
            assert str(problem)


@pytest.mark.filterwarnings("ignore::mtssm.errors.MtssmWarning")
@settings(quick, max_examples=12)
@given(
    st.lists(st.tuples(st.sampled_from(["a", "b", "07"]), st.integers(0, 5)), max_size=6),
    st.text('ab,;"\t\né字', max_size=5),
    st.sampled_from(",;\t"),
)
def test_read_takes_back_what_to_frame_gives(tmp_path_factory, shape, label, separator):
    subjects, counts = zip(("a", 4), *sorted(shape), strict=True)
    trials = pd.DataFrame({"subject": subjects, "label": f"<{label}>".replace(" ", "")})
    x, y = np.random.default_rng(0).normal(size=(2, sum(counts)))
    reasons = ["too short" if count < 2 else "" for count in counts]
    raw = assemble(trials.assign(exclusion=reasons), counts, x, y, 10.0 * np.arange(len(x)))
    path = tmp_path_factory.mktemp("frame") / "study.csv"
    to_frame(raw).to_csv(path, sep=separator, index=False)
    for source in (to_frame(raw), path):
        again = read(source)
        pd.testing.assert_frame_equal(to_frame(again), to_frame(raw))
        xr.testing.assert_equal(again["n_samples"], raw["n_samples"])
