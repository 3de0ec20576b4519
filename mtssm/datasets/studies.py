"""Two published studies, read from their authors' own files."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.datasets.files import fetch, fetch_all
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
    x, y, t = (
        [np.fromstring(cell.strip("[]"), sep=",") for cell in table.pop(f"{name}_get_response")]
        for name in ("xpos", "ypos", "timestamps")
    )
    table = table.rename(columns={"subject_nr": "subject", "count_trial": "trial"})
    table = table.astype(
        {name: object if column.dtype == "category" else int for name, column in table.items()}
    )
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
    recordings, words, norms = fetch_all(
        "barca2012_rawdata.mat", "stimuli.mat", "barca2012_nomissin_full.mat"
    )
    from scipy.io import loadmat

    rows = loadmat(recordings, variable_names=["DATA"])["DATA"]
    stimulus = _matlab_strings(words)
    known = loadmat(norms, variable_names=["stm_ALL", "bigF_cov"], squeeze_me=True)
    bigram = dict(zip(known["stm_ALL"], known["bigF_cov"], strict=True))
    table = pd.DataFrame(
        {
            "subject": rows[:, 0].astype(int),
            "stimulus": stimulus,
            "type": pd.Categorical([TYPES[code] for code in rows[:, 2]], list(TYPES.values())),
            "bigram": [bigram[word] for word in stimulus],
            "rt": rows[:, 5],
        }
    )
    x, y = rows[:, 6:107], rows[:, 107:208]
    t = np.linspace(0, rows[:, 5], x.shape[1], axis=1)
    raw = assemble(table, np.full(len(rows), x.shape[1]), x.ravel(), y.ravel(), t.ravel())
    return raw.assign_attrs(files=[recordings.name, words.name, norms.name])


def _matlab_strings(path: Path) -> list[str]:
    """Read the words, which are MATLAB string objects that SciPy leaves as bytes.

    Each is stored as its version and shape (1, 2, 1, 1), its length and then UTF-16 text. This is
    no general reader: it serves one file, whose checksum is known.
    """
    from scipy.io import loadmat

    stored = loadmat(path)["__function_workspace__"].tobytes()
    _, *strings = stored.split(np.array([1, 2, 1, 1], "<u8").tobytes())
    return [s[8 : 8 + 2 * int.from_bytes(s[:8], "little")].decode("utf-16-le") for s in strings]
