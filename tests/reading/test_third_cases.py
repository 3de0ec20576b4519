"""Deadlines, padding, broken rows and mixed exports: each fault, its kind, and its fix."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm import MtssmError
from mtssm.errors import collected
from mtssm.study.screening import NO_RESPONSE
from tests import real

GUARDS = re.compile(
    "padded with|far from those on both|no response before|once and for all|only counts the trials"
    "|cells have slipped, as|is no record|split by a line break|clock starts again|not doubled"
    "|but it rises through|read as two people"
)


@pytest.fixture
def case(shared):
    def load(name):
        facts = json.loads((shared / "third_cases" / name / "facts.json").read_text())
        return shared / "third_cases" / name / facts["read"], facts

    return load


def heard(function, *args, **options):
    with collected() as messages:
        return function(*args, **options), " ".join(messages)


def counts(raw):
    return raw.sizes["subject"], int((raw["n_samples"] > 0).sum()), raw.sizes["sample"]


def expected(facts):
    return facts["subjects"], facts["trials"], facts["samples"]


@pytest.fixture(scope="module")
def long():
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=4, stimuli=24))
    table["t"] -= table.groupby(["subject", "trial"])["t"].transform("first")
    return table[["subject", "trial", "type", "x", "y", "t"]]


@pytest.fixture(scope="module")
def listed(long):
    return long.groupby(["subject", "trial", "type"], observed=True).agg(list).reset_index()


# Missed deadlines


def test_timeouts_are_counted_under_their_own_reason_and_can_be_kept(case):
    path, facts = case("timeouts_as_responses")
    raw = mtssm.read(path)
    data, said = heard(mtssm.prepare, raw)
    lost = mtssm.exclusions(data).join(raw["response"].to_series(), on=["subject", "trial"])
    assert set(lost["reason"]) == {NO_RESPONSE} and lost["response"].tolist() == ["None"] * 5
    table = heard(mtssm.measures, raw)[0]
    assert len(table) == facts["answered"] and "set_roles(raw, response=False)" in said
    assert NO_RESPONSE in mtssm.methods(heard(mtssm.fit, table, "MAD ~ condition")[0])
    kept = heard(mtssm.prepare, mtssm.set_roles(raw, response=False))[0]
    assert NO_RESPONSE not in set(mtssm.exclusions(kept)["reason"])


@pytest.mark.parametrize("code", ["None", -1, np.nan, "timeout", "no column"])
def test_a_deadline_is_found_by_any_two_of_its_signs(long, code):
    deadline = long.groupby(["subject", "trial"])["t"].max().quantile(0.9, "lower")
    slow = (long["trial"] % 8 == 0) & (long["subject"] < 4)
    table = long.assign(t=long["t"].where(~slow, long["t"] * 4))
    table = table[(table["t"] <= deadline) | ~slow]
    table = table[table.groupby(["subject", "trial"])["t"].transform("max") <= deadline]
    slow = slow[table.index]
    table.loc[slow, "t"] *= deadline / table[slow].groupby(["subject", "trial"])["t"].transform(
        "max"
    )
    sides = np.sign(
        table.groupby(["subject", "trial"])["x"].transform(lambda x: x.iloc[-1] - x.iloc[0])
    )
    if code != "no column":
        table["response"] = (sides + 2).astype(object).where(~slow, code)
    lost = mtssm.exclusions(heard(mtssm.prepare, mtssm.read(table))[0]).query(
        "reason == @NO_RESPONSE"
    )
    assert len(lost) == 9 and (lost["trial"] % 8 == 0).all()


def test_responses_of_minus_one_and_one_are_answers(long):
    ends = long.groupby(["subject", "trial"])["x"].transform(lambda x: x.iloc[-1] - x.iloc[0])
    raw = mtssm.read(long.assign(response=np.sign(ends)))
    assert mtssm.exclusions(mtssm.prepare(raw)).empty


# Lines that vanish


def test_a_run_in_another_format_is_named_and_read_from_a_file_of_its_own(case, tmp_path):
    path, facts = case("csv_run_after_json")
    assert "from line 3 to line 9" in heard(mtssm.read, path)[1]
    lines = path.read_text().splitlines(keepends=True)
    (tmp_path / "first.txt").write_text("".join(lines[:2]))
    (tmp_path / "third.csv").write_text("".join(lines[2:]))
    assert counts(mtssm.read(tmp_path)) == expected(facts)


def test_a_split_row_is_named_and_read_once_joined(case, tmp_path):
    path, facts = case("line_break_unquoted")
    with pytest.raises(MtssmError, match="Lines 12 to 13 are one row"):
        mtssm.read(path)
    lines = path.read_text().splitlines(keepends=True)
    lines[11] = lines[11].rstrip("\n") + " "
    (tmp_path / "joined.csv").write_text("".join(lines))
    assert counts(heard(mtssm.read, tmp_path / "joined.csv")[0]) == expected(facts)


def damaged(lines, rng):
    """Break one line as servers, editors and typed comments do."""
    lines, k = list(lines), rng.integers(1, len(lines) - 1)
    line, at = lines[k], rng.integers(1, len(lines[k]))
    lines[k] = [
        line.replace("fine", "fi" + "\n" * rng.integers(1, 4) + "ne"),
        line.replace("fine", "f\ni\nne"),
        line[:at],
        line[at:],
        f"{line[:at]}\n{line[at:]}",
        json.dumps(line),
        '"a","b"\n' + line,
    ][rng.integers(7)]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_every_line_of_a_damaged_file_is_data_or_accounted_for(listed, tmp_path, kind):
    table = listed[listed["trial"] < 6].copy()
    table.insert(3, "comment", "fine")
    text = (
        table.to_csv(index=False) if kind == "csv" else table.to_json(orient="records", lines=True)
    )
    rng, file, refused = np.random.default_rng(0), tmp_path / f"data.{kind}", 0
    for _ in range(60):
        file.write_text(damaged(text.splitlines(), rng))
        try:
            raw, said = heard(mtssm.read, file)
        except MtssmError as error:
            refused += 1
            assert re.search(r"([Ll]ines?|[Rr]ow) \d", str(error)), error
            continue
        whole = int(((raw["n_samples"] > 0) & (raw["exclusion"] == "")).sum())
        named = int((raw["exclusion"] != "").sum()) + len(
            re.findall(r"([Ll]ines?|[Rr]ows?) '?\d", said)
        )
        assert whole + named >= len(table), file.read_text()
        assert raw.sizes["subject"] == 4 or named
    assert 0 < refused < 60


# Who is who


def test_ids_that_each_group_reuses_are_named_with_their_fix(case):
    path, facts = case("ids_reused_across_groups")
    said = heard(mtssm.read, path)[1]
    assert "'group', 'age'" in said and "subject=['group', 'subject']" in said
    raw, said = heard(mtssm.read, path, subject=["group", "subject"])
    assert counts(raw) == expected(facts) and not said


def test_a_stimulus_gender_or_a_late_questionnaire_is_no_second_person(listed):
    faces = listed.assign(gender=np.resize(["f", "m"], len(listed)))
    assert not heard(mtssm.read, faces.assign(age=faces["subject"].where(faces["trial"] > 20)))[1]
    sites = listed.assign(site=listed["subject"] > 2, subject=listed["subject"] % 2)
    assert "subject=['site', 'subject']" in heard(mtssm.read, sites)[1]


def test_a_position_in_the_list_is_no_stimulus(listed):
    raw, said = heard(mtssm.read, listed.assign(item_number=listed["trial"]))
    assert "stimulus" not in raw and "pass stimulus='item_number'" in said
    in_fixed_order = listed.assign(item_number=listed["trial"], type=listed["trial"] % 2)
    assert "stimulus" in mtssm.read(in_fixed_order)
    raw, said = heard(mtssm.read, listed.assign(item_id=listed["trial"]))
    assert "stimulus" in raw and "'item_id' was taken for the stimulus, but it rises" in said


@pytest.mark.parametrize("nested", [False, True])
def test_a_checkbox_keeps_its_answers(listed, tmp_path, nested):
    for subject, rows in listed.groupby("subject"):
        answer = {"device": ["mouse", "trackpad"][: 1 + subject % 2]}
        form = {"subject": subject} | ({"response": answer} if nested else answer)
        records = [*json.loads(rows.to_json(orient="records")), form]
        (tmp_path / f"{subject}.json").write_text(json.dumps(records))
    devices = heard(mtssm.read, tmp_path)[0]["device"].isel(trial=0).values.tolist()
    assert devices == ["mouse, trackpad", "mouse"] * 2


# False samples


def test_padding_is_dropped(case):
    path, facts = case("wide_padded_with_zeros")
    raw = mtssm.read(path)
    assert counts(raw) == expected(facts) and "padded with 0, 0" in " ".join(raw.attrs["notes"])
    assert mtssm.measures(raw)["MAD"].mean() == pytest.approx(100.5, abs=0.06)


@pytest.mark.parametrize("filler", [0, -999, 999, 9999, -1])
@pytest.mark.parametrize("wide", [False, True])
def test_any_filler_is_dropped_with_the_times(listed, long, filler, wide):
    table, width = listed.copy(), listed["x"].map(len).max()
    for name in "xyt":
        table[name] = [values + [filler] * (width - len(values)) for values in table[name]]
        if wide:
            table = table.join(pd.DataFrame(table.pop(name).tolist()).add_prefix(f"{name}_"))
    raw = mtssm.read(table)
    assert all(np.array_equal(raw[name], long[name]) for name in "xyt")


def test_scaled_paths_that_all_end_at_one_place_keep_their_ends():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=3), steps=11)
    table = data[["x", "y"]].to_dataframe().dropna().reset_index()
    assert heard(mtssm.read, table.rename(columns={"step": "t"}))[0].sizes["sample"] == len(table)


def test_a_stale_second_sample_is_skipped_and_named(case):
    raw, said = heard(mtssm.read, case("stale_second_sample")[0])
    assert "row '6', '10', '15'" in said and mtssm.measures(raw)["MAD"].abs().max() < 300


def test_a_single_jump_is_skipped_anywhere_in_a_path(long):
    rng, sizes = np.random.default_rng(0), long.groupby(["subject", "trial"]).size().to_numpy()
    chosen = (np.cumsum(sizes) - sizes + rng.integers(1, sizes - 1))[::5]
    table = long.copy()
    table.iloc[chosen, [3, 4]] = [0, 2000]
    raw, said = heard(mtssm.read, table)
    assert np.array_equal(raw["x"], np.delete(long["x"], chosen)) and "was skipped" in said


# Refusals for the right cause, with a fix that works


def test_a_stray_file_hides_no_subfolder(case):
    path, facts = case("stray_file_hides_subfolders")
    raw = mtssm.read(path)
    assert counts(raw) == expected(facts) and "'input.txt'" in " ".join(raw.attrs["notes"])


def test_trials_as_json_without_a_header(case):
    path, facts = case("headerless_json_column")
    with pytest.raises(MtssmError, match="no header row, and column 4 holds each trial") as caught:
        mtssm.read(path)
    raw = mtssm.read(path, **caught.value.message.remedies[0].settings)
    assert counts(raw) == expected(facts) and set(raw["condition"].values.flat) == {"easy", "hard"}


def test_two_screens_in_a_trial(case):
    path, facts = case("two_screens_in_long_table")
    with pytest.raises(MtssmError, match=r"trial=\['trial', 'screen'\].*keep=raw\['screen'\]"):
        mtssm.read(path)
    raw = mtssm.read(path, trial=["trial", "screen"])
    choices = raw["screen"] == "choice"
    assert raw["n_samples"].where(choices).sum() == facts["samples"]
    assert len(heard(mtssm.measures, raw, keep=choices)[0]) == facts["trials"]


def test_quotes_that_are_not_doubled(case, tmp_path):
    path, facts = case("quotes_not_doubled")
    with pytest.raises(MtssmError, match="From line 2 on, the quotation marks"):
        mtssm.read(path)
    for inner in ('""\\1""', "\\1"):
        (tmp_path / "mended.csv").write_text(re.sub('"([a-z_]+)"', inner, path.read_text()))
        assert counts(mtssm.read(tmp_path / "mended.csv")) == expected(facts)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("samples_never_saved", "'mouse_tracking_data'.*No option can recover.*as JSON"),
        ("line_breaks_stripped", "on one line: the line breaks have been removed"),
    ],
)
def test_what_cannot_be_read_is_refused_for_its_cause(case, name, cause):
    with pytest.raises(MtssmError, match=cause):
        mtssm.read(case(name)[0])


def test_no_guard_fires_on_sound_files(shared, real_data):
    studies = [
        lambda name=name: real.study(name).raw
        for name in ("typicality", "lexical_decision", "flanker", "passives", "scalar")
    ]
    for file in [*shared.glob("*cases/*/facts.json"), *shared.glob("recordings/*/facts.json")]:
        facts = json.loads(file.read_text())
        if "third_cases" not in file.parts:
            path = file.parent / facts.get("read", ".")
            studies.append(
                lambda path=path, facts=facts: mtssm.read(path, **facts.get("options", {}))
            )
    for study in studies:
        with collected() as said:
            try:
                said += (raw := study()).attrs["notes"]
                mtssm.prepare(raw, steps=3)
            except MtssmError as error:
                said.append(str(error))
        assert not GUARDS.search(" ".join(said))


# The same faults in other shapes, and sound data that look like them


def rows(step=16):
    """Return 96 simulated reaches to two buttons, one a row, that take 600 to 1,100 ms."""
    rng, made = np.random.default_rng(0), []
    for k in range(96):
        t, side = np.arange(0, rng.uniform(600, 1100), step), rng.choice([-1, 1])
        u = np.clip((t / t[-1] - 0.15) / 0.8, 0, 1)
        way = 10 * u**3 - 15 * u**4 + 6 * u**5
        x = 640 + side * rng.normal(420, 9) * (way - rng.uniform(0.1, 0.6) * np.sin(np.pi * way))
        samples = {"x": x, "y": 650 - rng.normal(520, 9) * way, "t": t}
        made.append(
            {"subject": k // 24, "trial": k % 24, "response": "ab"[int(side > 0)], "rt": t[-1]}
            | {"correct": int(k % 10 > 0)}
            | {name: values.round().tolist() for name, values in samples.items()}
        )
    return pd.DataFrame(made)


def run_out(table, which, code, deadline=1500, way=0.55, still_sampled=True):
    for k in which:
        n = len(table.at[k, "x"])
        t = np.arange(0, deadline if still_sampled else 16 * n * way, 16)
        for name in "xy":
            at = np.linspace(0, way * n, len(t))
            table.at[k, name] = np.interp(at, range(n), table.at[k, name]).round().tolist()
        table.at[k, "t"] = t.tolist()
        table.loc[k, ["response", "rt", "correct"]] = code, deadline, 0
    return table


def unanswered(table, keep=lambda raw: None):
    raw = heard(mtssm.read, table)[0]
    lost = mtssm.exclusions(heard(mtssm.prepare, raw, keep=keep(raw))[0])
    lost = lost[lost["reason"] == NO_RESPONSE]
    return sorted(lost["subject"] * 24 + lost["trial"])


@pytest.mark.parametrize(
    ("which", "how"),
    [
        ([3, 40], {"code": "99"}),
        (range(3, 96, 6), {"code": "None", "way": 0.75}),
        (range(3, 96, 12), {"code": "late", "still_sampled": False}),
        ([k for k in range(96) if k % 5 < 3], {"code": "None"}),
    ],
)
def test_deadlines_are_found_whatever_their_code_number_and_clock(which, how):
    table = run_out(rows(), which, **how)
    if len(which) > 2:  # One very slow answer must not hide them.
        table.at[4, "t"] = [4 * t for t in table.at[4, "t"]]
        table.loc[4, "rt"] *= 4
    assert unanswered(table) == list(which)


def test_two_deadlines_are_found_and_told_from_wrong_answers():
    table = run_out(run_out(rows(), range(3, 96, 24), "x", 1200), range(15, 96, 24), "x", 2000)
    assert unanswered(table, lambda raw: {"wrong": raw["correct"] == 1}) == list(range(3, 96, 12))
    assert unanswered(table, lambda raw: raw["subject"] > 0) == list(range(27, 96, 12))


def test_slow_answers_that_look_like_codes_are_answers():
    table = rows()
    table.at[5, "t"] = [2 * t for t in table.at[5, "t"]]
    assert not unanswered(table.assign(response=table["response"].where(table["subject"] > 0)))
    assert not unanswered(table.assign(answer=np.resize(["yes", None, "yes", "yes"], 96)))
    assert not unanswered(table.assign(response=np.resize(["some", "none", "some"], 96)))


@pytest.mark.parametrize(("every", "filler"), [(5, (0, 0)), (96, (-999, -999)), (1, (0, 768))])
def test_padding_is_dropped_from_few_trials_and_after_a_flip(every, filler):
    table = rows().drop(columns="t")
    clean = heard(mtssm.read, table)[0]
    for k in range(0, 96, every):
        for name, value in zip("xy", filler, strict=True):
            table.at[k, name] = (table.at[k, name] + [value] * 80)[:80]
    assert heard(mtssm.read, table)[0][["x", "y"]].equals(clean[["x", "y"]])


@pytest.mark.parametrize(("step", "places"), [(100, [1]), (16, [1, 2]), (16, [5, 7, 20])])
def test_jumps_are_skipped_in_runs_and_in_coarse_paths(step, places):
    table, kept = rows(step), []
    for x, y in zip(table["x"], table["y"], strict=True):
        kept += np.delete(x, places).tolist()
        for k in places:
            x[k] = y[k] = 0
    assert heard(mtssm.read, table)[0]["x"].values.tolist() == kept


def test_a_fast_change_of_mind_is_no_jump():
    table = rows(100)
    table.at[3, "x"] = [640, 640, 640, 600, 520, 250, 560, 900, 1050, 1060, 1060]
    table.at[3, "y"] = [650, 650, 650, 560, 330, 150, 290, 160, 130, 130, 130]
    table.at[3, "t"] = list(range(0, 1100, 100))
    assert mtssm.read(table).sizes["sample"] == table["x"].map(len).sum()


def test_broken_rows_are_told_from_short_ones(tmp_path):
    table, file = rows(), tmp_path / "data.csv"
    table.insert(4, "comment", np.resize(["fine", "BREAK"], 96))
    text = table.to_csv(index=False)
    for comment in ("too\nfast", "too\nfast, sorry"):
        file.write_text(text.replace("BREAK", comment))
        with pytest.raises(MtssmError, match="Lines 3 to 4 are one row"):
            mtssm.read(file)
    file.write_text(text.replace("BREAK", "too,,,,\nfast", 1))  # as a spreadsheet saves it again
    assert "Row '4' was skipped, with a list" in heard(mtssm.read, file)[1]
    file.write_text(text + "3,24,rest,a,1\n3,25,rest,a,1\n")
    assert counts(heard(mtssm.read, file)[0])[:2] == (4, 96)
    file.write_text(text + rows().to_json(orient="records") + "\n")
    with pytest.raises(MtssmError, match="Line 98 is JSON"):
        mtssm.read(file)


def test_reused_ids_are_named_in_any_order_and_beside_a_dropout(tmp_path):
    table = rows().assign(diagnosis=lambda t: t["subject"] // 2, subject=lambda t: t["subject"] % 2)
    for odd in (
        table.sort_values(["subject", "trial"]),
        pd.concat([table, table[:1].assign(subject=9)], ignore_index=True),
    ):
        assert "subject=['diagnosis', 'subject']" in heard(mtssm.read, odd)[1]
    for (folder, subject), part in table.drop(columns="trial").groupby(["diagnosis", "subject"]):
        (tmp_path / str(folder)).mkdir(exist_ok=True)
        part.drop(columns="diagnosis").to_csv(tmp_path / f"{folder}/s{subject}.csv", index=False)
    assert "pass subject='file'" in heard(mtssm.read, tmp_path)[1]
    assert heard(mtssm.read, tmp_path, subject="file")[0].sizes["subject"] == 4
    table[:5].to_csv(tmp_path / "pilot.csv", index=False)
    assert "subfolders '0', '1' were not read" in heard(mtssm.read, tmp_path)[1]


@pytest.mark.parametrize("cell", ["null", "42", "[1,2]", '{"x": [1,'])
def test_a_cell_that_is_no_trial_is_named_in_a_file_without_a_header(tmp_path, cell):
    cells = rows()[["x", "y", "t"]].to_json(orient="records", lines=True).splitlines()
    table = pd.DataFrame({"id": "p1", "trial": [*cells[:5], cell]})
    table.to_csv(tmp_path / "data.csv", index=False, header=False)
    with pytest.raises(MtssmError, match=r"Row 6 has .* no whole trial"):
        mtssm.read(tmp_path / "data.csv", subject="column 1")


def test_notes_with_odd_quotes_do_not_stop_a_folder(tmp_path):
    rows().to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "notes.txt").write_text("a,b\n" * 80 + '<img src="a.png", alt="b">,c,d\n')
    assert counts(mtssm.read(tmp_path))[:2] == (4, 96)
