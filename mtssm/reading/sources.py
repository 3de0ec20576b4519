"""Find the files that a path, a folder or a pattern stands for."""

import glob
import os
from collections import Counter
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any, TypeAlias

import pandas as pd

from mtssm.common.files import missing_file
from mtssm.errors import MtssmError, listing
from mtssm.reading.archives import Member, members
from mtssm.reading.log import Log

SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".mt", ".json", ".jsonl", ".ndjson"),
    *(".xlsx", ".xlsm", ".xls", ".ods", ".parquet"),
)
ARCHIVES = (".zip", ".jrzip")
PACKED = (*ARCHIVES, ".rda", ".rdata", ".rds")
"""Beside other data files these are usually copies, so they are read only where there are none."""

Item: TypeAlias = Path | Member | pd.DataFrame


def find(source: Any, log: Log) -> dict[str, Item]:
    """Return the files and DataFrames of a source, each under a short name of its own."""
    single = isinstance(source, str | bytes | os.PathLike | pd.DataFrame)
    listed = not single and hasattr(source, "__iter__") and not hasattr(source, "keys")
    items = list(source) if listed and not hasattr(source, "read") else [source]
    if not items:
        raise MtssmError("The list of files is empty. Check the folder or pattern that made it.")

    frames = [item for item in items if isinstance(item, pd.DataFrame)]
    paths: dict[Path, Path] = {}
    for item in items:
        if isinstance(item, str | os.PathLike) and os.fspath(item):
            paths |= {path.resolve(): path for path in _expand(Path(item).expanduser(), log)}
        elif not isinstance(item, pd.DataFrame):
            raise MtssmError(
                "source must be a file, a folder, a pattern such as 'data/*.csv', a DataFrame or "
                f"a list of those; got {item if item == '' else type(item).__name__!r}."
            )
    files = [file for path in paths.values() for file in _unpacked(path)]
    found: dict[str, Item] = {
        os.fsencode(name).decode(errors="backslashreplace"): path
        for name, path in _named(files).items()
    }
    for number, frame in enumerate(frames, 1):
        found["DataFrame" if len(items) == 1 else f"DataFrame {number}"] = frame
    return found


def stem(name: str) -> str:
    """Take the suffix off a file's name."""
    name = name[:-3] if name.lower().endswith(".gz") else name
    return name[: name.rindex(".")] if name.lower().endswith((*SUFFIXES, *PACKED)) else name


def folders(items: dict[str, Item]) -> dict[str, tuple[str, ...]]:
    """Return the folders in which each file lies, below those that all of them share."""
    full = {
        name: _full(item).parts[:-1]
        for name, item in items.items()
        if not isinstance(item, pd.DataFrame)
    }
    shared = _shared(list(full.values()))
    return {name: parts[shared:] for name, parts in full.items()}


def _shared(paths: list[tuple[str, ...]]) -> int:
    """Count the parts with which all paths begin."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))


def _full(file: Path | Member) -> PurePath:
    if isinstance(file, Path):
        return Path(os.path.abspath(file))
    return (
        Path(os.path.abspath(file.archive))
        .with_suffix("")
        .joinpath(*file.path.parts[file.path.is_absolute() :])
    )


def _unpacked(path: Path) -> list[Path] | list[Member]:
    if path.suffix.lower() not in ARCHIVES:
        return [path]

    def wanted(name: PurePath) -> bool:
        own = name.name.lower().removesuffix(".gz").endswith((*SUFFIXES, *PACKED[len(ARCHIVES) :]))
        return own and name.name != "metadata.json" and not any(map(_hidden, name.parts))

    if not (found := members(path, wanted)):
        raise MtssmError(
            f"{path.name}: The archive has no data files ({', '.join(SUFFIXES)}). Unpack it to see."
        )
    return found


def _expand(path: Path, log: Log) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        return _in_folder(path, log)
    # A folder's name may hold brackets, which a pattern would take for a set of letters.
    for pattern in (str(path), str(path).replace("[", "[[]")):
        matches = [Path(match) for match in sorted(glob.glob(pattern, recursive=True))]
        files = [match for match in matches if match.is_file() and not _hidden(match.name)]
        if pattern.endswith("*"):
            files = [file for file in files if _is_data(file)] or files
        if files:
            return files
        if folders := [match for match in matches if match.is_dir()]:
            return [file for folder in folders for file in _in_folder(folder, log)]
    raise missing_file(path)


def _in_folder(folder: Path, log: Log) -> list[Path]:
    """List a folder's data files, or if it has none, those of its subfolders."""
    inside = [path for path in sorted(folder.iterdir()) if not _hidden(path.name)]
    files = [path for path in inside if _is_data(path)]
    if files and (subfolders := [path.name for path in inside if path.is_dir()]):
        log.note(f"The subfolders {listing(subfolders)} were not read.")
    packed = [path for path in inside if path.suffix.lower() in PACKED and path.is_file()]
    files = files or [
        path
        for path in sorted(folder.rglob("*"))
        if _is_data(path) and not any(map(_hidden, path.relative_to(folder).parts))
    ]
    if files and packed:
        log.note(f"{listing(path.name for path in packed)} were not read. To read one, name it.")
    if not (files := files or packed):
        holds = listing(path.name for path in inside) or "nothing"
        raise MtssmError(
            f"The folder {folder} has no data files ({', '.join(SUFFIXES)}); it holds {holds}. "
            "Give another folder, or a pattern such as 'data/*.log'."
        )
    return files


def _is_data(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(SUFFIXES) and path.is_file()


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX"))


def _named(files: list[Path | Member]) -> dict[str, Path | Member]:
    """Name files by themselves, or where that repeats, from the folder that they share."""
    if max(Counter(file.name for file in files).values(), default=1) == 1:
        return {file.name: file for file in files}
    full = [_full(file).parts for file in files]
    shared = _shared(full)
    return {"/".join(parts[shared:]): file for parts, file in zip(full, files, strict=True)}
