"""People with several files: named by BIDS, or asked about."""

import itertools

import pytest

import mtssm
from mtssm.errors import collected


@pytest.fixture
def read(tmp_path):
    """Write a simulated person's trials to each of some files, and read the folder."""

    def write_and_read(names, more=None, **options):
        table = mtssm.to_frame(mtssm.datasets.demo(subjects=len(names), stimuli=6))
        for name, (_, rows) in zip(names, table.groupby("subject"), strict=True):
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            rows = rows[["trial", "stimulus", "type", "x", "y", "t"]].assign(**more or {})
            rows.to_csv(path, sep="\t", index=False)
        with collected() as said:
            return mtssm.read([tmp_path / name for name in names], **options), " ".join(said)

    return write_and_read


def crossed(pattern, *values):
    return [pattern.format(*each) for each in itertools.product(*values)]


@pytest.mark.parametrize("folder", ["", "sub-{0}/beh/", "ses-{1}/", "sub-{0}/ses-{1}/beh/"])
def test_one_person_in_two_tasks_is_one_subject(read, folder):
    names = crossed(folder + "sub-{0}_task-{1}_beh.tsv", ["01", "02", "10"], ["word", "picture"])
    raw, said = read(names)
    assert raw["subject"].values.tolist() == ["sub-01", "sub-02", "sub-10"] and not said
    table = mtssm.measures(raw)
    assert (table.groupby(["subject", "task"], observed=True).size() == 6).all()
    for row in table.itertuples():
        assert f"{row.subject}_task-{row.task}_beh" in row.file


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
def test_sessions_and_runs_are_factors_and_may_be_missing(read):
    names = crossed("sub-{}_ses-{}_task-a_run-{}_beh.tsv", "abc", ["01", "02"], "12")[:-1]
    raw, said = read(names)
    assert raw.sizes["subject"] == 3 and not said
    fit = mtssm.fit(mtssm.measures(raw), "MAD ~ session + run")
    assert list(mtssm.contrasts(fit, "session").index) == ["02 - 01"]


def test_other_folders_keep_people_apart_and_ask(read):
    raw, said = read(crossed("{}/sub-{}_task-{}_beh.tsv", ["north", "south"], "12", "ab"))
    assert raw["subject"].values.tolist() == crossed("{}/sub-{}", ["north", "south"], "12")
    assert "'north/sub-1' and 'south/sub-1' were read as two people" in said
    raw, said = read(crossed("{0}/sub-{1}_task-{0}_beh.tsv", ["control", "patient"], "123"))
    assert raw.sizes["subject"] == 6 and "were read as two people" in said


@pytest.mark.parametrize(
    ("names", "people"),
    [
        (crossed("sub-{}_{}.csv", ["ctl", "pat"], "1234"), 8),
        (crossed("sub-{}_{}_task-a.csv", "AB", "1234"), 8),
        (crossed("sub-{}-{}_task-{}_beh.tsv", ["ctl", "pat"], "12", "ab"), 4),
        (["sub-Müller_task-a.tsv", "sub-Möller_task-b.tsv"], 2),
        ([*crossed("sub-{}_task-{}_beh.tsv", "12", "ab"), "pilot.tsv"], 3),
        ([*crossed("sub-{}_task-a_beh.tsv", "12"), "Sub-2_task-b_beh.tsv"], 2),
        (crossed("sub-{}_task-a_acq-{}_beh.tsv", "123", ["mouse", "pad"]), 3),
        (crossed("{}_{}.csv", ["control", "patient"], "1234"), 8),
    ],
)
def test_people_are_counted_right_and_without_alarm(read, names, people):
    raw, said = read(names)
    assert raw.sizes["subject"] == people and not said


@pytest.mark.parametrize(
    "names",
    [
        ["sub-04_task-a.tsv", "sub-4_task-b.tsv", "sub-5_task-a.tsv", "sub-5_task-b.tsv"],
        ["p01.csv", "p02.csv", "p03.csv", "p02_redo.csv"],
        [*crossed("exp_p{}_{}.csv", "123", "ab"), "test_1.csv"],
        [f"p{k // 2}_2024-05-0{k}_{'ab'[k % 2]}.csv" for k in range(6)],
        crossed("{}_p{}.csv", ["word_task", "picture_naming"], "123"),
        crossed("{}_{}.csv", ["ash", "elm", "oak"], "ab"),
    ],
)
def test_names_that_seem_to_share_a_person_bring_a_question(read, names):
    assert "were read as two people" in read(names)[1]


def test_a_column_does_not_hide_what_the_names_say(read):
    raw, said = read(crossed("sub-{}_ses-{}_beh.tsv", "12", ["pre", "post"]), {"session": 1})
    assert set(raw["file_session"].values.flat) == {"pre", "post"} and not said


def test_one_file_a_person_and_going_by_the_file_keep_their_ids(read):
    raw, said = read(crossed("sub-{}_task-a_beh.tsv", "123"))
    assert raw["subject"].values[0] == "sub-1_task-a_beh" and not said
    raw, said = read(crossed("sub-{}_task-{}_beh.tsv", "123", "ab"), subject="file")
    assert raw.sizes["subject"] == 6 and not said


@pytest.mark.parametrize("pattern", ["{0}_{1}.tsv", "{1}-vp{0}-data.tsv"])
def test_the_question_has_a_fix_that_works(read, pattern):
    people = ["01", "02", "03", "04"], ["word", "picture"]
    raw, said = read(crossed(pattern, *people))
    assert raw.sizes["subject"] == 8
    assert "were read as two people" in said and "subject='folder'" in said
    assert read(crossed("{0}/" + pattern, *people), subject="folder")[0].sizes["subject"] == 4


def test_groups_and_dates_in_names_bring_none(read):
    assert not read([f"{'AB'[k % 2]}_{k}_2024-05-0{1 + k // 3}.tsv" for k in range(8)])[1]
