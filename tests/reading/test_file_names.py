"""People with several files: named by BIDS, or asked about."""

import itertools

import pytest

import mtssm
from mtssm.errors import collected


@pytest.fixture
def read(tmp_path):
    """Write a simulated person's trials to each of some files, and read the folder."""

    def write_and_read(names, **options):
        table = mtssm.to_frame(mtssm.datasets.demo(subjects=len(names), stimuli=6))
        for name, (_, rows) in zip(names, table.groupby("subject"), strict=True):
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            rows[["trial", "stimulus", "type", "x", "y", "t"]].to_csv(path, sep="\t", index=False)
        with collected() as said:
            return mtssm.read([tmp_path / name for name in names], **options), " ".join(said)

    return write_and_read


def crossed(pattern, *values):
    return [pattern.format(*each) for each in itertools.product(*values)]


@pytest.mark.parametrize("folder", ["", "sub-{0}/beh/", "{1}/"])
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


def test_two_sites_that_both_count_from_one_stay_apart(read):
    raw, said = read(crossed("{}/sub-{}_task-{}_beh.tsv", ["north", "south"], "12", "ab"))
    assert raw["subject"].values.tolist() == crossed("{}/sub-{}", ["north", "south"], "12")
    assert not said


def test_one_file_a_person_and_going_by_the_file_keep_their_ids(read):
    raw, said = read(crossed("sub-{}_task-a_beh.tsv", "123"))
    assert raw["subject"].values[0] == "sub-1_task-a_beh" and not said
    raw, said = read(crossed("sub-{}_task-{}_beh.tsv", "123", "ab"), subject="file")
    assert raw.sizes["subject"] == 6 and not said


@pytest.mark.parametrize("pattern", ["p{0}_{1}.tsv", "{1}-{0}-data.tsv"])
def test_other_crossed_names_bring_a_question_whose_fix_works(read, pattern):
    people = ["01", "02", "03", "04"], ["word", "picture"]
    raw, said = read(crossed(pattern, *people))
    assert raw.sizes["subject"] == 8
    assert "were read as two people" in said and "subject='folder'" in said
    assert read(crossed("{0}/" + pattern, *people), subject="folder")[0].sizes["subject"] == 4


def test_groups_and_dates_in_names_bring_none(read):
    assert not read([f"{'AB'[k % 2]}_{k}_2024-05-0{1 + k // 3}.tsv" for k in range(8)])[1]
