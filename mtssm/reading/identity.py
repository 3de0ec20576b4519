"""Work out whose trials a table holds. People are never merged without a word."""

import re

import numpy as np
import pandas as pd

from mtssm.common import NOTES
from mtssm.errors import Message, MtssmError, Remedy, listing
from mtssm.reading import names, parsing, records, variables
from mtssm.reading.log import Log

_PERSON = re.compile(rf"(?<![a-z])({'|'.join(names.VOCABULARY['id_words']['person'])})(?![a-z])")
_BY_FILE = Remedy(f"pass subject={names.FILE!r}.", subject=names.FILE)
_THING = "|".join(names.VOCABULARY["id_words"]["thing"])


def subject_column(cells: pd.DataFrame, given: names.Given, log: Log) -> str | None:
    """Return the column of subject ids, or None to go by the file."""
    if given.subject in (names.FILE, names.FOLDER) and given.subject not in cells.columns:
        return None
    if given.subject is not None:
        return names.require(given.subject, cells.columns)
    known = None
    for name in names.known("subject", cells.columns):
        values = [v for v in parsing.factorize(cells[name])[1] if not parsing.is_missing(v)]
        if names.fold(name) == "id" and (len(values) > len(cells) / 2 or "id" in given.folded()):
            continue  # It numbers rows or trials.
        if len(values) > 1 and known is None:
            return name
        if values and known is None and names.fold(str(values[0])) != names.fold(name):
            known = name
    other = _likely(cells, given)
    if other is not None and known is not None:
        rival = f"{other!r} looks like the ids of several people"
        fix = Remedy(f"pass subject={other!r}.", subject=other)
        log.warn(Message(f"Every row has the same {known!r}, but {rival}.", "If it is,", fix))
    elif other is not None:
        by_list = other == records.RESULT
        what = "Each list of records in it" if by_list else f"Each value of {other!r}"
        cause = f"No column has a usual name for subjects. {what} was taken to be one."
        fix = Remedy("name a column with subject=,", subject=...)
        log.warn(Message(cause, "If that is wrong,", fix, "or", _BY_FILE))
    return known or other


def _likely(cells: pd.DataFrame, given: names.Given) -> str | None:
    """Find a column that is named like an id, and cuts the table into a few long runs."""
    taken = given.folded().union(names.KNOWN["block"])
    for name in [*(name for name in cells.columns if name != records.RESULT), records.RESULT]:
        words = names.snake_case(name)
        named = (_PERSON.search(words) and not re.search(_THING, words)) or name == records.RESULT
        if not named or name not in cells or names.fold(name) in taken:
            continue
        codes, values = parsing.factorize(cells[name])
        codes = codes[~np.array([parsing.is_missing(value) for value in values])[codes]]
        people = len(np.unique(codes))
        if names.fold(name) == "responseid" and all(len(str(value)) < 3 for value in values):
            continue  # It is the number of a button, and not Qualtrics' code for a person.
        if 1 < people == (np.diff(codes) != 0).sum() + 1 <= len(cells) / 2:
            return name
    return None


def subject_ids(
    cells: pd.DataFrame, column: str, typed: bool, log: Log
) -> tuple[pd.Series, pd.Series]:
    """Return each row's id, with plain gaps filled, and which were given the table's only id."""
    ids = _trimmed(cells[column], typed)
    if not (blank := ids.isna()).any():
        return ids, blank
    if len(only := ids.dropna().unique()) == 1:
        return ids.where(~blank, only[0]), blank
    once = ids.notna().iloc[: 1 + len(ids) // 50].any() and blank.mean() > 0.5
    once = once and ids.dropna().is_unique
    if records.RESULT in cells and (by := ids.groupby(cells[records.RESULT])).nunique().max() == 1:
        ids = by.transform("first")
    if once and ids.isna().any():
        cause = f"{column!r} is filled in once for each person"
        log.warn(f"{cause}, and was carried down to their other rows.")
        ids = ids.ffill()
    return ids, blank & False


def _trimmed(column: pd.Series, typed: bool) -> pd.Series:
    """Trim the ids and mark the missing ones."""
    codes, values = parsing.factorize(column)
    values = [variables.text(v) if isinstance(v, str) or not typed else v for v in values]
    present = {value for value in values if not parsing.is_missing(value)}
    if present and all(str(value).isalpha() for value in present):
        present.add("NA")  # Among ids that are initials, it is one more.
    ids = pd.Series([value if value in present else np.nan for value in values], dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype) and not typed and ids.notna().all():
        return pd.Series(pd.Categorical(ids).take(codes), column.index)
    return (ids.infer_objects() if typed else ids).iloc[codes].set_axis(column.index)


def check_subjects(ids: pd.Series, blank: pd.Series, log: Log) -> None:
    """Refuse trials of nobody, and tell of those that were given the table's only id."""
    if ids.isna().any():
        cause = f"Row {ids.isna().idxmax()} has a trajectory but no {ids.name!r}."
        fix = Remedy(f"pass subject={names.FILE!r} to go by the file's name.", subject=names.FILE)
        raise MtssmError(cause, "Fill it in or delete the row, or", fix)
    if rounded := [v for v in parsing.factorize(ids)[1] if variables.is_rounded(str(v))]:
        cause = f"A spreadsheet has rounded ids in {ids.name!r}, such as {rounded[0]!r}"
        effect = "different people may now share one"
        log.warn(f"{cause}, so {effect}. Read the file as the recorder saved it.")
    if blank.any():
        tell = log.note if blank.all() else log.warn
        tell(f"Trials without a {ids.name!r} were given the only one that their table has.")


def check_unnamed(trials: pd.DataFrame, log: Log) -> None:
    """Where files stand for subjects, warn if a file is rather one trial, or several people."""
    sizes = trials["subject"].value_counts()
    if len(sizes) > 2 and sizes.median() == 1:
        cause = NOTES["single_trial_files"]
        fix = Remedy(f"pass subject={names.FOLDER!r}.", subject=names.FOLDER)
        log.warn(Message(cause, "Put each person's files in a folder of their own, and", fix))
    marks = trials.drop(columns="stimulus", errors="ignore").astype(str)
    if "trial" in trials and marks.duplicated().mean() > 0.4:
        cause = "No column names the subjects, and the trial numbers restart within a file."
        effect = "If each run is another person, they were read as one:"
        fix = Remedy("name their column with subject=,", subject=...)
        log.warn(Message(cause, effect, fix, "or give each a file of their own."))


def check_reused_ids(table: pd.DataFrame, subjects: pd.Series, column: str, log: Log) -> None:
    """Warn where an id's group or age changes for good, as when each group is numbered from 1."""
    changing = []
    numbers = [subjects, *(table[name] for name in names.known("trial", table.columns)[:1])]
    for name in filter(names.SOUNDS["person"].search, map(str, table.columns)):
        each = table[name].groupby(subjects)
        runs = (table[name] != each.ffill().groupby(subjects).shift()) & table[name].notna()
        lasting = runs.sum() == each.nunique().sum()
        numbered_apart = len(numbers) > 1 and table[name].groupby(numbers).nunique().median() > 1
        if 1 < each.nunique().max() < each.size().median() and (lasting or numbered_apart):
            changing.append(name)
    if changing:
        first = min(changing, key=lambda name: name.lower().endswith(("age", "sex", "gender")))
        fix = Remedy(f"pass subject={[first, column]!r}.", subject=[..., ...])
        cause = f"Within one id, {listing(changing)} change(s) once and for all."
        log.warn(Message(cause, "If each group of people was numbered from 1,", fix))


def check_shared_ids(trials: pd.DataFrame, files: pd.Series, log: Log) -> None:
    """Warn where one id has done the experiment twice, as two people with one id have."""
    if not (marks := [name for name in ("trial", "stimulus") if name in trials]):
        place = files.str.rsplit("/", n=1).str[-1] + files.groupby(files).cumcount().astype(str)
        trials, marks = trials.assign(name=place.to_numpy()), ["name"]
    key = ["subject", marks[0]]
    codes = pd.DataFrame({name: parsing.factorize(trials[name])[0] for name in key})
    codes["file"], ids = files.to_numpy(), trials["subject"].to_numpy()
    elsewhere = codes.duplicated(key) & ~codes.duplicated([*key, "file"])
    share = elsewhere.groupby(ids).mean()
    if len(twice := share.index[share > 0.25]):
        sharing = files[ids == twice[0]].unique()
        what = {"trial": "trial numbers", "stimulus": "stimuli", "name": "file name"}[marks[0]]
        more = f", as do the files of {len(twice) - 1} more id(s)" * (len(twice) > 1)
        shared = f"share the subject id {str(twice[0])!r} and repeat the same {what}{more}"
        cause = f"{listing(sharing, 4)} {shared}. They were read as one person."
        log.warn(Message(cause, "If they are not,", _BY_FILE))
    sizes, repeats = codes.groupby(ids).size(), codes.duplicated(key).groupby(ids).mean()
    doubled = (sizes > 1.7 * sizes.median()) & (repeats > repeats.median() + 0.25) & (share <= 0.25)
    if doubled.any():
        log.warn(NOTES["twice_the_trials"].format(listing(sizes.index[doubled])))
