"""Read a table that holds no samples, such as a participants' sheet, as messy as it comes."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import names, sources, tables, variables
from mtssm.reading.encoding import check_encoding
from mtssm.reading.identity import FILE
from mtssm.reading.log import Log, NoTrajectoriesError, naming


@dataclass
class Sheet:
    """The rows of one or more tables, as text unless they `keep_types`."""

    name: str
    cells: pd.DataFrame
    places: np.ndarray  # each row's place, for messages
    keep_types: bool
    files: list[str]

    def typed(self, rows: np.ndarray, keys: list[str], log: Log) -> pd.DataFrame:
        """Give some rows' columns their types. Other rows, such as totals or notes, have no say."""
        table = self.cells.iloc[rows].drop(columns=keys).reset_index(drop=True)
        table = table.drop(columns=FILE) if len(self.files) > 1 and FILE in table else table
        with naming(self.name, log):
            return variables.typed(table, self.keep_types, log, self.places[rows])


def read_sheet(source: Any, keys: list[str], encoding: str | None, log: Log) -> Sheet:
    """Stack the tables of a source that have these key columns."""
    check_encoding(encoding)
    given = names.Keys(keys=tuple(key for key in keys if key != FILE))
    found: list[tuple[str, str, pd.DataFrame, bool]] = []  # place, file, cells, typed
    others = found.copy()
    items = sources.find(source, log)
    for name, item in items.items():
        try:
            with naming(name, log):
                loaded = tables.load(item, given, encoding, log)
        except NoTrajectoriesError as error:
            if len(items) == 1:
                raise
            log.warn(f"Skipped {error}")
            continue
        for table in loaded:
            place = f"{name} [{table.sheet}]" if len(loaded) > 1 else name
            cells = table.cells
            if (
                not name.startswith("DataFrame")
                and FILE not in cells
                and (len(items) > 1 or FILE in keys)
            ):
                cells = cells.assign(**{FILE: sources.stem(name)})
            has_keys = all(names.match(key, cells.columns) for key in given.keys)
            (found if has_keys and len(cells) else others).append((place, name, cells, table.typed))
    if not found and not others:
        raise MtssmError("None of the files holds a table. Name the file itself.")
    if not found:
        found, others = others[:1], []
    if len(items) == 1:  # The sheets of one workbook belong together only if they are alike.
        alike = [list(one[2].columns) == list(found[0][2].columns) for one in found]
        others += [one for one, same in zip(found, alike, strict=True) if not same]
        found = list(itertools.compress(found, alike))
    if others:
        log.warn(
            f"{listing(one[0] for one in others)}: skipped, for having other columns than "
            f"{found[0][0]!r}. To attach that too, pass it as a DataFrame."
        )
    several = len(found) > 1
    places = [f"row {row}" + f" of {one[0]}" * several for one in found for row in one[2].index]
    name = (
        "The table"
        if found[0][0] == "DataFrame"
        else found[0][0] + f" and {len(found) - 1} more" * several
    )
    files = [
        file for file in dict.fromkeys(one[1] for one in found) if not file.startswith("DataFrame")
    ]
    cells = pd.concat([one[2] for one in found], ignore_index=True)
    return Sheet(name, cells, np.array(places, object), all(one[3] for one in found), files)
