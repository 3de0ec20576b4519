"""What files' names say of their trials: whose they are, and of which task, session and run.

Only names of the Brain Imaging Data Structure (BIDS) say so beyond doubt. Others bring a question.
"""

import re
from collections import defaultdict
from itertools import zip_longest

import pandas as pd

from mtssm.common import NOTES
from mtssm.errors import Message, Remedy
from mtssm.reading.log import Log
from mtssm.reading.names import FOLDER

_BIDS = re.compile(r"(.*/)?sub-([^_/]+)(_[a-z]+-[^_/]+)+(_[a-z]+)?", re.IGNORECASE)
_BIDS_FOLDERS = re.compile(r"(?<![^/])(sub-[^/]+|ses-[^/]+|beh)/", re.IGNORECASE)
_KEYS = {"task": "task", "session": "ses", "run": "run"}
_PERSON = re.compile(r"(?<![a-z])(?:sub|subj|subject|participant|pp?|vp)[-_ ]?(\d+)", re.IGNORECASE)


def people(stems: list[str]) -> dict[str, str]:
    """Give each file with a BIDS name its subject, if anybody has several.

    Other folders than those of BIDS keep people apart, as two sites may both count from 1.
    """
    matches = filter(None, map(_BIDS.fullmatch, stems))
    named = {m[0]: f"{_BIDS_FOLDERS.sub('', m[1] or '')}sub-{m[2]}" for m in matches}
    return named if len(set(named.values())) < len(named) else {}


def tasks(stems: list[str]) -> pd.DataFrame:
    """Give each file's `task`, `session` and `run`, as far as BIDS names differ in them."""
    paths = pd.Series([stem if _BIDS.fullmatch(stem) else "" for stem in stems], dtype=object)
    found = {n: paths.str.extract(f"(?:.*[_/]|^){key}-([^_/]+)")[0] for n, key in _KEYS.items()}
    return pd.DataFrame({name: values for name, values in found.items() if values.nunique() > 1})


def check_apart(subjects: list[str], log: Log) -> None:
    """Where files stand for subjects, warn if several seem to name one person."""
    words = zip_longest(*(re.split(r"[\W_]+", subject) for subject in subjects))
    first = next((column for column in words if len(set(column)) > 1), subjects)
    files = defaultdict(list)
    for subject, word in zip(subjects, first, strict=True):
        files[int(number[1]) if (number := _PERSON.search(subject)) else word].append(subject)
    shared = {key: same for key, same in files.items() if 1 < len(same) <= len(files)}
    most = len(files) > 2 and len(shared) > len(files) / 2
    if suspects := [same for key, same in shared.items() if most or isinstance(key, int)]:
        fix = Remedy(f"pass subject={FOLDER!r}.", subject=FOLDER)
        log.warn(Message(NOTES["one_person"].format(*suspects[0]), fix))
