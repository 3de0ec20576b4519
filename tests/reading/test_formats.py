"""Other containers and other ways to save the same study, each read to the same answer."""

import json
import lzma
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError, MtssmWarning

pytestmark = pytest.mark.filterwarnings("error::mtssm.errors.MtssmWarning")
FILES = Path(__file__).parents[1] / "files"


@pytest.fixture(scope="module")
def long():
    return mtssm.to_frame(mtssm.datasets.demo(subjects=3, stimuli=6)).drop(columns=["rt", "group"])


@pytest.fixture(scope="module")
def rows(long):
    trials = long.groupby(["subject", "trial"], sort=False)
    return trials.first().assign(**{v: trials[v].agg(list) for v in "txy"}).reset_index()


def same(raw, long):
    assert raw["n_samples"].shape == (3, 6)
    for name in "xyt":
        np.testing.assert_array_equal(raw[name], long[name])
    return True


def test_a_file_whose_name_begins_like_a_dataframes_is_listed(long, tmp_path):
    long.to_csv(tmp_path / "DataFrame1.csv", index=False)
    assert mtssm.read(tmp_path / "DataFrame1.csv").attrs["files"] == ["DataFrame1.csv"]
    assert mtssm.read(long).attrs["files"] == []


def test_a_zip_is_a_folder_and_is_passed_over_beside_other_files(long, tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for subject, own in long.groupby("subject"):
            archive.writestr(f"study/{'ab'[subject // 3]}/p{subject}.csv", own.to_csv(index=False))
        archive.writestr("__MACOSX/study/._p1.csv", b"\0\5")
    for source in (tmp_path, tmp_path / "study.zip"):
        raw = mtssm.read(source)
        assert same(raw, long) and raw["folder"][:, 0].values.tolist() == ["a", "a", "b"]
    long.to_csv(tmp_path / "all.csv", index=False)
    assert same(mtssm.read(tmp_path), long)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "study.zip").read_bytes()[:500])
    with pytest.raises(MtssmError, match=r"cut\.zip: The archive cannot be opened"):
        mtssm.read(tmp_path / "cut.zip")


def test_a_jatos_archive_has_a_subject_for_each_run_of_the_study(rows, long, tmp_path):
    with zipfile.ZipFile(tmp_path / "results.jrzip", "w") as archive:
        archive.writestr("metadata.json", '{"data": []}')
        for subject, own in rows.groupby("subject"):
            for part, half in enumerate((own[:3], own[3:])):
                name = f"study_result_{subject}/comp-result_{subject}{part}/data.txt"
                archive.writestr(name, half.drop(columns="subject").to_json(orient="records"))
    raw = mtssm.read(tmp_path / "results.jrzip")
    assert same(raw, long) and raw["subject"].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("join", ["".join, "\n".join, lambda parts: f"[{','.join(parts)}]"])
def test_lists_of_records_in_one_file_are_participants(rows, long, tmp_path, join):
    parts = [
        own.drop(columns="subject").to_json(orient="records") for _, own in rows.groupby("subject")
    ]
    (tmp_path / "results.txt").write_text(join(parts))
    with pytest.warns(MtssmWarning, match="Each list of records"):
        assert same(mtssm.read(tmp_path / "results.txt"), long)


@pytest.mark.parametrize("name", ["Sbj", "ppCode", "Part. No", "user_name"])
def test_an_abbreviated_id_column_keeps_people_apart(long, name):
    with pytest.warns(MtssmWarning, match="was taken to be one"):
        assert same(mtssm.read(long.rename(columns={"subject": name})), long)


def test_an_id_on_each_persons_first_row_is_carried_down(long):
    with pytest.warns(MtssmWarning, match="carried down"):
        assert same(
            mtssm.read(long.assign(subject=long["subject"].mask(long["subject"].duplicated()))),
            long,
        )


def test_two_people_with_one_id_in_one_table_are_pointed_out(rows):
    five = pd.concat(
        [
            rows,
            rows[:12].assign(
                subject=rows["subject"][:12] + 3, t=rows["t"][:12].map(np.flip).map(np.negative)
            ),
        ]
    )
    with pytest.warns(MtssmWarning, match="'4' have about twice"):
        mtssm.read(five.replace({"subject": {5: 4}}))


@pytest.mark.parametrize("order", [[0, 1], [0, 0]])
def test_rows_that_are_there_twice_are_read_once(rows, long, order):
    twice = pd.concat([rows, rows])
    with pytest.warns(MtssmWarning, match="exact copies"):
        assert same(mtssm.read(twice if order[1] else twice.sort_index()), long)
    doubled = pd.concat([long, long])
    with pytest.warns(MtssmWarning) as heard:
        assert same(
            mtssm.read(
                doubled if order[1] else doubled.sort_values(["subject", "trial"], kind="stable")
            ),
            long,
        )
    assert "read once" in str(heard[-1].message)


def test_a_file_for_each_trial_and_rows_that_are_no_samples(long, tmp_path):
    for (subject, trial), own in long.groupby(["subject", "trial"]):
        (tmp_path / f"p{subject}").mkdir(exist_ok=True)
        marked = pd.concat([own[:1].assign(event="screen", x=0), own.assign(event="mousemove")])
        marked.drop(columns=["subject", "trial"]).to_csv(
            tmp_path / f"p{subject}/{trial}.csv", index=False
        )
    with pytest.raises(MtssmError, match="trial='file'"):
        mtssm.read(tmp_path)
    raw = mtssm.read(tmp_path, trial="file")
    assert same(raw, long) and raw["subject"].values.tolist() == ["p1", "p2", "p3"]


def test_trackers_with_clocks_of_their_own_follow_each_other(rows, long):
    halves = {
        f"{v}_{k}": rows[v].map(lambda c, k=k: c[20:] if k == "b" else c[:20])
        for v in "txy"
        for k in "ab"
    }
    halves["t_b"] = halves["t_b"].map(lambda t: np.subtract(t, t[0]))
    assert same(mtssm.read(rows.drop(columns=list("txy")).assign(**halves), x=["x_a", "x_b"]), long)


@pytest.mark.parametrize("spelling", ["({})", "{}-"])
def test_accountants_negatives_are_numbers_but_bracketed_labels_are_not(
    rows, long, tmp_path, spelling
):
    written = rows["bigram"].map(lambda v: spelling.format(-v) if v < 0 else v)
    text = rows.assign(bigram=written, kind=rows["trial"].map("({})".format)).to_csv(index=False)
    (tmp_path / "study.csv").write_bytes(text.encode() + b"\x1a\0\r\n")
    raw = mtssm.read(tmp_path / "study.csv")
    assert same(raw, long) and raw["kind"][0, 0] == "(1)"
    np.testing.assert_array_equal(raw["bigram"].values.ravel(), rows["bigram"])


def test_r_files_of_each_kind(long, tmp_path):
    import rdata

    table = long.astype({"stimulus": object, "subject": float})
    rdata.write_rds(tmp_path / "a.rds", table, compression="xz")
    rdata.write_rda(tmp_path / "b.RData", {"trials": table, "n": np.arange(3.0)})
    for name in ("a.rds", "b.RData"):
        raw = mtssm.read(tmp_path / name)
        assert same(raw, long) and raw["subject"].dtype.kind == "i"
    (tmp_path / "cut.rds").write_bytes(lzma.decompress((tmp_path / "a.rds").read_bytes())[:300])
    with pytest.raises(MtssmError, match="R data file that is damaged"):
        mtssm.read(tmp_path / "cut.rds")


def test_the_real_typicality_file_reads_as_the_data_set(real_data, raw_typicality):
    raw, known = mtssm.read(real_data / "KH2017_raw.rda"), raw_typicality
    assert (
        raw["x"].equals(known["x"]) and (raw["Condition"].values == known["Condition"].values).all()
    )


@pytest.mark.parametrize("name", ["mousetrap.rds", "mousetrap_1.0.rds"])
def test_a_mousetrap_object(name):
    raw = mtssm.read(FILES / name)
    assert raw["n_samples"].values.tolist() == [[3, 4], [4, 3]]
    assert raw["x"].values[:7].tolist() == [0, 5, 10, 0, -4, -8, -12]
    assert raw["Condition"].values.tolist() == [["easy", "hard"], ["hard", "easy"]]


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_old_and_open_workbooks(suffix):
    raw = mtssm.read(FILES / f"study.{suffix}")
    assert raw["subject"].values.tolist() == [1, 2] and raw["word"][0, 0] == "Löwe"
    assert raw["x"].values.tolist() == [0, 5.5, 10, 0, -4, -8]


@pytest.mark.parametrize("padding", ["", 0, "last"])
def test_analyzers_raw_time_has_bins_and_unmarked_means(tmp_path, padding):
    rows = []
    for k, bins in enumerate([12, 20, 15, 18, 25, 10]):
        x = np.linspace(0, 1, bins) ** (1 + k / 4)
        filler = [x[-1] if padding == "last" else padding] * (30 - bins)
        rows.append([1, k + 1, f"w{k}", 1 + k % 2, 50, 20 * bins, *x, *filler, *x, *filler])
    header = ["subject", "trial", "stimfile", "condition", "init time", "RT"]
    table = pd.DataFrame(rows, columns=header + [f"{v}_{k}" for v in "XY" for k in range(1, 31)])
    means = table.iloc[:, 3:].apply(pd.to_numeric).groupby("condition", as_index=False).mean()
    means = means.assign(subject=1, trial=3 if padding == 0 else None)
    pd.concat([table, means]).to_csv(tmp_path / "export.csv", index=False)
    with pytest.warns(MtssmWarning) as heard:
        raw = mtssm.read(tmp_path / "export.csv")
    assert "rows of means" in str(heard[0].message) and "20 ms long" in str(heard[1].message)
    assert raw["n_samples"].values.tolist() == [[12, 20, 15, 18, 25, 10]] and raw["t"][11] == 220


def test_pcibex_comments_that_take_turns_and_escaped_commas(tmp_path):
    fixed = [
        "time",
        "MD5",
        "Controller",
        "Item number",
        "Element",
        "Type",
        "Group",
        "PennElementType",
    ]
    fixed += ["PennElementName", "Parameter", "Value", "EventTime"]
    lines = ["# The lines below this comment are in groups of 2."]
    for number, own in enumerate(["Word", "Kind"], 1):
        names = [*fixed, own, "Comments"]
        lines += [f"# Line {number}:", *(f"#     Col. {k}: {n}." for k, n in enumerate(names, 1))]
    for item, (move, logged) in enumerate(
        [("t10-1.5+2t20+0-30", "a%2Cb"), ("t5+3-1t5+1e-7-2", "easy")]
    ):
        lines.append(
            f"9,ab,PennController,{item},0,x,1,MouseTracker,m,Move,x-4y7w9h9{move},100,{logged},NULL"
        )
    (tmp_path / "results").write_text("\n".join(lines))
    raw = mtssm.read(tmp_path / "results")
    assert raw["x"].values[:3].tolist() == [-4, -5.5, -5.5] and raw["t"][2] == 30
    assert (raw["Word"][0, 0], raw["Kind"][0, 1]) == ("a,b", "easy")


def test_labjs_data_that_go_on_in_a_second_field(rows, long, tmp_path):
    people = []
    for subject, own in rows.groupby("subject"):
        text = json.dumps(own.drop(columns="subject").assign(sender="trial").to_dict("records"))
        people.append(
            {"ResponseId": f"R_{subject}", "labjs-data": text[:3000], "labjs-data2": text[3000:]}
        )
    pd.DataFrame(people).to_csv(tmp_path / "survey.csv", index=False)
    raw = mtssm.read(tmp_path / "survey.csv")
    assert same(raw, long) and raw["subject"][0] == "R_1"


CAPPED = """
import resource, sys, warnings
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import numpy as np, pandas as pd, mtssm
raw = mtssm.datasets.demo()
data = mtssm.prepare(raw)
data["id"] = ("subject", "trial"), np.arange(1152).reshape(24, 48) % 1000
for call in sys.argv[1:]:
    try:
        print("done", eval(call))
    except mtssm.MtssmError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits the memory as Linux does")
def test_under_a_cap_of_4_gb_large_requests_are_refused_with_the_limit(long, tmp_path):
    import openpyxl
    import pyarrow as pa
    import pyarrow.parquet as pq

    book = openpyxl.Workbook()
    for row in [list(long.columns), *long.astype(object).values.tolist()]:
        book.active.append(row)
    book.active["XFD1"] = book.active["A1048576"] = "stray"
    book.save(tmp_path / "stray.xlsx")
    subject = np.append(np.zeros(20_000, int), np.arange(1, 20_000))
    paths = {"x": [f"[0,{k},9]" for k in range(len(subject))], "y": "[0,1,2]", "t": "[0,9,20]"}
    pd.DataFrame({"subject": subject, **paths}).to_csv(tmp_path / "uneven.csv", index=False)
    texts = pa.DictionaryArray.from_arrays(np.zeros(300_000, np.int32), ["a" * 30_000])
    pq.write_table(pa.table({"note": texts}), tmp_path / "small.parquet", store_schema=False)
    calls = {
        "mtssm.fit(data, '0 + C(id)')": "more than 500",
        "mtssm.prepare(raw, steps=10**6)": "at most 100,000",
        "mtssm.prepare(mtssm.datasets.demo(subjects=40), steps=10**5 - 1)": "limit here",
        "mtssm.fit(data, 'type', draws=10**8)": "limit here",
        "mtssm.fit(data, 'x ~ type', draws=10**8)": "limit here",
        "mtssm.fit(data, 'type', chains=10**6)": "at most 10,000",
        "mtssm.read('stray.xlsx').sizes['sample']": f"done {len(long)}",
        "mtssm.read('uneven.csv')": "Subject 0 has 20,000 trials",
        "mtssm.read('small.parquet')": "the limit for one file",
    }
    command = [sys.executable, "-c", CAPPED, *calls]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line, expected in zip(done.stdout.splitlines(), calls.values(), strict=True):
        assert expected in line
    assert "far below the table" in done.stderr and "far to the right" in done.stderr
