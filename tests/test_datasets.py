import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import xarray as xr

from mtssm import datasets
from mtssm.datasets import studies
from mtssm.errors import MtssmError
from mtssm.study.preparation import prepare

CONTENT = b"a small stand-in for a study"


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Start from an empty cache, with downloads aimed at a loopback port that has just closed."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    monkeypatch.setattr(studies, "BASE_URL", f"http://127.0.0.1:{port}")
    monkeypatch.setattr(studies, "_cache", lambda: tmp_path / "cache")
    monkeypatch.delenv("MTSSM_DATA_URL", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def no_folder(monkeypatch):
    monkeypatch.delenv("MTSSM_DATA", raising=False)


@pytest.fixture
def served(monkeypatch, tmp_path, no_folder):
    """Pin a small file, serve it from a loopback mirror, and return the server's copy."""
    pinned = studies.Pinned("lab/commit", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setitem(studies.FILES, "study.bin", pinned)
    path = tmp_path / "site" / pinned.folder / "study.bin"
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("MTSSM_DATA_URL", f"http://127.0.0.1:{server.server_port}/")
        yield path
        server.shutdown()


def test_a_download_is_cached(served, tmp_path):
    path = datasets.fetch("study.bin")
    assert (path.parent, path.read_bytes()) == (tmp_path / "cache", CONTENT)
    served.unlink()
    assert datasets.fetch("study.bin") == path


def test_a_damaged_cache_is_replaced(served):
    datasets.fetch("study.bin").write_bytes(CONTENT[:5])
    assert datasets.fetch("study.bin").read_bytes() == CONTENT


def test_a_download_with_the_wrong_checksum_is_not_kept(served, tmp_path):
    served.write_bytes(b"<html>Please log in</html>")
    with pytest.raises(MtssmError, match="SHA-256"):
        datasets.fetch("study.bin")
    assert not list((tmp_path / "cache").iterdir())


def test_a_file_that_the_server_lacks_is_explained(served):
    served.unlink()
    with pytest.raises(MtssmError, match="answered 404"):
        datasets.fetch("study.bin")


def test_the_named_folder_comes_first_and_is_checked(served, monkeypatch, tmp_path):
    monkeypatch.setenv("MTSSM_DATA", str(tmp_path))
    assert datasets.fetch("study.bin").parent == tmp_path / "cache"
    (tmp_path / "study.bin").write_bytes(CONTENT)
    assert datasets.fetch("study.bin") == tmp_path / "study.bin"
    (tmp_path / "study.bin").write_bytes(b"edited")
    with pytest.raises(MtssmError, match="not the published file"):
        datasets.fetch("study.bin")


def test_offline_the_error_says_which_files_go_where(no_folder, tmp_path):
    with pytest.raises(MtssmError, match="cannot be reached") as caught:
        datasets.lexical_decision()
    names = ["barca2012_rawdata.mat", "stimuli.mat", "barca2012_nomissin_full.mat"]
    for part in [*names, "MTSSM_DATA", str(tmp_path / "cache")]:
        assert part in str(caught.value)


def test_a_server_that_never_answers_is_given_up(no_folder, monkeypatch):
    monkeypatch.setattr(studies, "TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MTSSM_DATA_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(MtssmError, match=r"KH2017_raw\.rda: the server cannot be reached"):
            datasets.typicality()


def test_an_unknown_file_gets_the_nearest_name():
    with pytest.raises(MtssmError, match=r"Did you mean 'stimuli\.mat'"):
        datasets.fetch("stimulus.mat")


def test_typicality(real_data):
    raw = datasets.typicality()
    assert raw["n_samples"].shape == (60, 19)
    assert raw["correct"].sum() == 1064
    assert raw["Condition"].attrs["levels"] == ["Typical", "Atypical"]
    assert len(np.unique(raw["stimulus"])) == 19
    last = raw["first_sample"] + raw["n_samples"] - 1
    assert (raw["t"][last] - raw["t"][raw["first_sample"]] == raw["response_time"]).all()
    assert [raw[name].item(0) for name in "xyt"] == [18, 430, 96581]


def test_lexical_decision(real_data):
    raw = datasets.lexical_decision()
    trials = raw[["type", "stimulus", "bigram", "rt"]].to_dataframe().dropna().reset_index()
    assert trials["subject"].nunique() == 22
    assert trials["type"].value_counts().to_dict() == {"HF": 502, "LF": 486, "NW": 513, "PW": 419}
    assert not trials.duplicated(["subject", "stimulus"]).any()
    words = trials[["stimulus", "type", "bigram"]].drop_duplicates().set_index("stimulus")
    assert words.index.is_unique
    assert words["type"].value_counts().tolist() == [24] * 4
    assert words.loc["ACQUA"].tolist() == ["HF", pytest.approx(11.0402)]
    assert [raw[name].item(100) for name in "xyt"] == [-0.7344, 1.3425, 1804]


def test_demo_is_seeded_and_crosses_subjects_with_stimuli():
    raw = datasets.demo()
    xr.testing.assert_identical(raw, datasets.demo())
    assert not raw["rt"].equals(datasets.demo(seed=1)["rt"])
    order = raw["stimulus"].values
    assert order.shape == (24, 48)
    assert len({tuple(row) for row in order}) == 24
    assert len({frozenset(row) for row in order}) == 1
    assert len(set(order[0])) == 48
    assert (raw["group"] == raw["group"].isel(trial=0)).all()
    assert 0.01 < 1 - raw["correct"].mean() < 0.08


def test_demo_paths_rest_and_change_sides_like_real_ones():
    raw = datasets.demo()
    assert (prepare(raw, rest="keep")["y"].isel(step=10) == 0).mean() > 0.95
    side = (prepare(raw)["angle"] > np.pi / 2).astype(int)
    assert 0.4 < np.abs(side.diff("step")).sum("step").mean() < 0.7


def test_demo_has_the_effects_that_it_documents():
    raw = datasets.demo(subjects=150, stimuli=90)
    data = prepare(raw, keep=raw["correct"] == 1, steps=11)
    wrong_side = (data["angle"] > np.pi / 2).where(data["angle"].notnull()).isel(step=2)

    def log_odds(mask):
        share = float(wrong_side.where(mask).mean())
        return np.log(share / (1 - share))

    high, low = data["bigram"] > 0, data["bigram"] <= 0
    span = float(data["bigram"].where(high).mean() - data["bigram"].where(low).mean())
    hf, lf, nw = (log_odds(data["type"] == level) for level in ("HF", "LF", "NW"))
    assert [lf - hf, nw - hf] == pytest.approx([0.6, 1.2], abs=0.25)
    assert (log_odds(high) - log_odds(low)) / span == pytest.approx(-0.3, abs=0.12)
    assert log_odds(data["group"] == "A") == pytest.approx(log_odds(data["group"] == "B"), abs=0.2)


@pytest.mark.parametrize("bad", [{"subjects": 0}, {"stimuli": 2}, {"seed": -1}, {"seed": "1"}])
def test_demo_refuses_bad_arguments(bad):
    with pytest.raises(MtssmError, match=next(iter(bad))):
        datasets.demo(**bad)
