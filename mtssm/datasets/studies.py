"""Two published studies, read from their authors' own files.

Each file is pinned to a commit and a SHA-256, in `files.toml`. `fetch` finds it on this computer or
downloads it once, and checks it on every use.
"""

import hashlib
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import Message, MtssmError, Remedy, catalogue, unknown, user_path
from mtssm.reading.ragged import assemble

TYPES = {500: "HF", 501: "LF", 502: "NW", 503: "PW"}
"""The lexical decision study's codes for its stimulus types."""


def typicality() -> xr.Dataset:
    """Load the typicality study: 60 subjects assign 19 animals to one of two categories.

    The data are from Kieslich & Henninger (2017), Behavior Research Methods 49(5), 1652-1667, as
    the R package mousetrap ships them (GPL-3). See `fetch` for where the file comes from.

    Returns
    -------
    xarray.Dataset
        As `read` returns. Among the trial variables are `Condition` (Typical, Atypical),
        `stimulus` (the animal, also called `Exemplar`), `correct` and `response_time`.
    """
    path = fetch("KH2017_raw.rda")
    import rdata

    table = rdata.read_rda(path)["KH2017_raw"].rename(columns=str)
    lists = [table.pop(f"{name}_get_response") for name in ("xpos", "ypos", "timestamps")]
    x, y, t = ([np.fromstring(cell.strip("[]"), sep=",") for cell in cells] for cells in lists)
    table = table.rename(columns={"subject_nr": "subject", "count_trial": "trial"})
    types = {name: object if column.dtype == "category" else int for name, column in table.items()}
    table = table.astype(types)
    table["stimulus"] = table["Exemplar"]
    raw = assemble(table, [cell.size for cell in t], *(np.concatenate(v) for v in (x, y, t)))
    raw["Condition"].attrs["levels"] = ["Typical", "Atypical"]
    return raw.assign_attrs(files=[path.name])


def lexical_decision() -> xr.Dataset:
    """Load the lexical decision study: 22 subjects judge whether 96 strings are Italian words.

    The data are from Barca & Pezzulo (2012), PLoS ONE 7(4), e35932, as Calcagnì, Lombardi &
    D'Alessandro publish them (GPL-3). See `fetch` for where the files come from. The source has
    1920 trials at 101 equal time steps, which are spread here over each trial's response time.
    It is sorted by stimulus type, so `trial` is not the order of presentation.

    Returns
    -------
    xarray.Dataset
        As `read` returns, with the trial variables `type` (HF and LF: words of high and low
        frequency; NW: letter strings; PW: pseudowords), `bigram` (the string's bigram frequency),
        `stimulus` and `rt` (ms).
    """
    files = "barca2012_rawdata.mat", "stimuli.mat", "barca2012_nomissin_full.mat"
    recordings, words, norms = fetch_all(*files)
    from scipy.io import loadmat

    rows = loadmat(recordings, variable_names=["DATA"])["DATA"]
    stimulus = _matlab_strings(loadmat(words)["__function_workspace__"].tobytes())
    known = loadmat(norms, variable_names=["stm_ALL", "bigF_cov"], squeeze_me=True)
    bigram = dict(zip(known["stm_ALL"], known["bigF_cov"], strict=True))
    table = {
        "subject": rows[:, 0].astype(int),
        "stimulus": stimulus,
        "type": pd.Categorical([TYPES[code] for code in rows[:, 2]], list(TYPES.values())),
        "bigram": [bigram[word] for word in stimulus],
        "rt": rows[:, 5],
    }
    x, y = rows[:, 6:107], rows[:, 107:208]
    t = np.linspace(0, rows[:, 5], x.shape[1], axis=1)
    raw = assemble(pd.DataFrame(table), [len(row) for row in x], x.ravel(), y.ravel(), t.ravel())
    return raw.assign_attrs(files=list(files))


def _matlab_strings(stored: bytes) -> list[str]:
    """Read the words, which are MATLAB string objects that SciPy leaves as bytes.

    Each is stored as its version and shape (1, 2, 1, 1), its length and then UTF-16 text. This is
    no general reader: it serves one file, whose checksum is known.
    """
    _, *strings = stored.split(np.array([1, 2, 1, 1], "<u8").tobytes())
    return [s[8 : 8 + 2 * int.from_bytes(s[:8], "little")].decode("utf-16-le") for s in strings]


class Pinned(NamedTuple):
    """A file at a fixed commit: its folder below `BASE_URL`, and its checksum."""

    folder: str
    sha256: str


BASE_URL = "https://raw.githubusercontent.com"
TIMEOUT = 5.0
"""Seconds to wait for a server's first answer. A download may then stall for twice as long."""

_PINS = catalogue("datasets/files")
FILES = {name: Pinned(**pin) for name, pin in _PINS.items()}


def fetch(name: str) -> Path:
    """Return the path of one of the real studies' files, downloading it if need be.

    The file is looked for in the folder that the environment variable ``MTSSM_DATA`` names, then
    in the user's cache. ``MTSSM_DATA_URL`` names a mirror to download from instead of GitHub.

    Parameters
    ----------
    name : str
        "KH2017_raw.rda", "barca2012_rawdata.mat", "stimuli.mat" or "barca2012_nomissin_full.mat".

    Returns
    -------
    pathlib.Path
        The file, whose SHA-256 has been checked.
    """
    return fetch_all(name)[0]


def fetch_all(*names: str) -> list[Path]:
    """Fetch several files. If one download fails, the error lists all that are still missing."""
    for name in names:
        if not isinstance(name, str) or name not in FILES:
            raise unknown("study file", name, FILES)
    paths = {name: path for name in names if (path := _find(name))}
    try:
        for name in (name for name in names if name not in paths):
            paths[name] = _download(name)
    except (OSError, ValueError) as error:
        raise MtssmError(_advice([name for name in names if name not in paths], error)) from None
    return [paths[name] for name in names]


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("mtssm"))


def _url(name: str) -> str:
    base = os.environ.get("MTSSM_DATA_URL") or BASE_URL
    return f"{base.rstrip('/')}/{FILES[name].folder}/{name}"


def _intact(path: Path) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == FILES[path.name].sha256
    except OSError:
        return False


def _find(name: str) -> Path | None:
    folder = os.environ.get("MTSSM_DATA")
    if folder and (path := user_path(folder) / name).exists():
        if not _intact(path):
            cause = f"{path} is unreadable or is not the published file: its SHA-256 does not match"
            raise MtssmError(f"{cause}. Remove it, or replace it with {_url(name)}")
        return path
    return path if _intact(path := _cache() / name) else None


def _download(name: str) -> Path:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=2 * TIMEOUT)

    def knock() -> None:
        with suppress(OSError, ValueError):  # the download itself will report these
            downloader(_url(name), None, None, check_only=True)

    # A socket's timeout does not cover the name look-up, and starts anew for each of a host's
    # addresses. Behind a silent firewall, only a deadline kept from outside ends the wait soon.
    first_contact = threading.Thread(target=knock, daemon=True)
    first_contact.start()
    first_contact.join(TIMEOUT)
    if first_contact.is_alive():
        raise TimeoutError
    checksum = f"sha256:{FILES[name].sha256}"
    return Path(pooch.retrieve(_url(name), checksum, name, _cache(), downloader=downloader))


def _advice(names: list[str], error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        cause = f"the server answered {response.status_code}"
    elif "SHA256" in str(error):
        cause = "what arrived does not have the published file's SHA-256"
    elif isinstance(error, ValueError):
        cause = "the address is not valid; check MTSSM_DATA_URL"
    elif getattr(error, "filename", None):
        cause = f"{error}"
    else:
        cause = "the server cannot be reached"
    if folder := os.environ.get("MTSSM_DATA"):
        place = f"{folder}, the folder that MTSSM_DATA names"
    else:
        place = f"{_cache()}, or in any folder that you name in the environment variable MTSSM_DATA"
    addresses = "".join(f"\n  {_url(name)}" for name in names)
    fix = f"Get these on a computer that is online:{addresses}\nand put them in {place}."
    demo = "To go on without a download,", Remedy("use mtssm.datasets.demo().", demo=...)
    return Message(f"Could not download {names[0]}: {cause}.", fix, *demo)
