"""A recorder from outside mtssm registers itself, and `read` then knows its files."""

import pandas as pd
import pytest

import mtssm
from mtssm.reading import names, recorders, register_columns, register_files, register_recorder

TRACES = "TRACER 1\nann 4 0:0:0 1:2:10 3:5:20\nann 9 0:0:0 -1:3:10 -4:6:20 -5:9:30\n"


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    for name in ("_FUNCTIONS", "_COLUMNS", "DATA_SUFFIXES"):
        monkeypatch.setattr(recorders, name, getattr(recorders, name).copy())
    for name in ("KNOWN", "_ENDINGS"):
        monkeypatch.setattr(names, name, getattr(names, name).copy())


def test_a_registered_recorder_reads_its_files_in_a_folder(tmp_path):
    (tmp_path / "first.trace").write_text(TRACES)
    with pytest.raises(mtssm.MtssmError, match="no data files"):
        mtssm.read(tmp_path)

    register_files(suffixes=[".trace"])
    register_columns(subject=["Mover"], trial=["Go"])

    @register_recorder("text", when=lambda data: data.startswith(b"TRACER"))
    def parse(data, log):
        log.note("Tracer wrote it.")
        rows = []
        for mover, go, *points in map(str.split, data.decode().splitlines()[1:]):
            x, y, t = zip(*(map(float, point.split(":")) for point in points), strict=True)
            rows.append({"Mover": mover, "Go": go, "x": x, "y": y, "t": t})
        return pd.DataFrame(rows)

    raw = mtssm.read(tmp_path)
    assert raw["subject"].values.tolist() == ["ann"]
    assert raw["trial"].values.tolist() == [4, 9]
    assert raw["x"].values.tolist() == [0, 1, 3, 0, -1, -4, -5]
    assert "Tracer wrote it." in raw.attrs["notes"]


def test_a_recorders_names_rank_after_the_general_ones_and_before_the_vague():
    register_columns(subject=["Mover"])
    assert names.known("subject", ["id", "Mover", "subject"]) == ["subject", "Mover", "id"]


def test_an_unknown_stage_or_role_is_refused():
    with pytest.raises(mtssm.MtssmError, match="stage must be one of"):
        register_recorder("txt")
    with pytest.raises(mtssm.MtssmError, match="role must be one of"):
        register_columns(person=["Mover"])
