"""What files' names say of their trials: whose they are, and of which task, session and run.

Only names of the Brain Imaging Data Structure (BIDS) say so beyond doubt.
"""

import re

import pandas as pd

from mtssm.common import NOTES
from mtssm.errors import Message, Remedy
from mtssm.reading.log import Log
from mtssm.reading.names import FOLDER

_SUBJECT = "sub-[a-zA-Z0-9]+"
_VARIABLES = {"task": "task", "session": "ses", "run": "run"}
_CROSSED = 0.75


def bids(stems: list[str]) -> pd.DataFrame:
    """Give each file's `subject`, `task`, `session` and `run`, if a person has several files."""
    paths = pd.Series(stems, dtype=object)
    names = paths.map(lambda path: path.rpartition("/")[2])
    table = pd.DataFrame({"subject": names.str.extract(f"^({_SUBJECT})")[0]})
    for variable, key in _VARIABLES.items():
        table[variable] = names.str.extract(f"_{key}-([a-zA-Z0-9]+)")[0]
    if table.duplicated().any():  # Each folder has its own numbers, as two sites have.
        table["subject"] = paths.str.extract(f"^((?:.*?/)??{_SUBJECT})")[0]
    several = table["subject"].notna().all() and not table["subject"].is_unique
    return table.dropna(axis=1, how="all") if several else table[[]]


def check_crossed(stems: list[str], log: Log) -> None:
    """Where files stand for subjects, warn if their names cross people with something else."""
    words = pd.DataFrame([re.split(r"[\W_]+", stem) for stem in stems])
    words = words.loc[:, words.nunique() > 1].iloc[:, :2]
    if words.shape[1] < 2 or words.duplicated().any() or words.nunique().max() < 3:
        return
    if len(words) >= _CROSSED * words.nunique().prod():
        person = words[words.nunique().idxmax()]
        first, second = pd.Series(stems)[person == person.mode()[0]].iloc[:2]
        fix = Remedy(f"pass subject={FOLDER!r}.", subject=FOLDER)
        log.warn(Message(NOTES["crossed_names"].format(first, second), fix))
