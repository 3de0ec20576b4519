"""From what the user names to each file's content.

`find` turns paths, folders, patterns and zip archives into files, each with a short name for
messages. `content` gets a file's bytes, unpacking them in memory; nothing is written. `to_utf8`
turns text of any encoding into UTF-8 with plain line ends, so that no later step meets another.
"""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from itertools import takewhile
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from mtssm.common import Message, MtssmError, Remedy, listing, missing_file, user_path
from mtssm.reading import limits, names, recorders
from mtssm.reading.log import Log, NoTrajectoriesError, placed

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_BROKEN = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class Member(NamedTuple):
    """A file inside a zip archive."""

    archive: Path
    path: PurePosixPath
    data: bytes

    @property
    def name(self) -> str:
        """The file's own name."""
        return self.path.name

    @property
    def suffix(self) -> str:
        """The end of its name."""
        return self.path.suffix


def members(path: Path, wanted: Callable[[PurePosixPath], bool]) -> list[Member]:
    """Unpack the wanted files of an archive into memory."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = [one for one in archive.infolist() if not one.is_dir()]
            named = {PurePosixPath(one.filename.replace("\\", "/")): one for one in files}
            named = {name: one for name, one in sorted(named.items()) if wanted(name)}
            limits.check_size(sum(one.file_size for one in named.values()))
            return [Member(path, name, archive.read(one)) for name, one in named.items()]
    except MtssmError as error:
        raise MtssmError(placed(path.name, error.message)) from None
    except _BROKEN as error:
        fix = "Unpack it, and read the folder."
        raise MtssmError(f"{path.name}: The archive cannot be opened ({error}). {fix}") from None


def content(source: Path | Member) -> bytes:
    """Return a file's bytes, unpacked if it is compressed."""
    try:
        if isinstance(source, Path):
            limits.check_size(source.stat().st_size)
        data = source.read_bytes() if isinstance(source, Path) else source.data
        for start, unpack in _PACKED.items():
            if data.startswith(start) and (start != b"BZh" or data[4:10] == b"1AY&SY"):
                with unpack(io.BytesIO(data)) as packed:  # type: ignore[operator]
                    while packed.read(1 << 22):
                        limits.check_size(packed.tell())
                    packed.seek(0)
                    return packed.read()
    except _BROKEN as error:
        cause = getattr(error, "strerror", None) or error
        fix = "Close it in other programs, such as Excel, or copy it again."
        raise MtssmError(f"It cannot be opened ({cause}). {fix}") from None
    return data


_TEXT = (".csv", ".tsv", ".txt", ".dat", ".mt", ".json", ".jsonl", ".ndjson")
SUFFIXES = (*_TEXT, ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
ARCHIVES = (".zip", ".jrzip")
PACKED = (*ARCHIVES, ".rda", ".rdata", ".rds")
"""Beside other data files these are usually copies, so they are read only where there are none."""

FRAME_NAME = re.compile(r"DataFrame( \d+)?")
"""What `find` calls a source that is no file."""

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
            paths |= {path.resolve(): path for path in _expand(user_path(item), log)}
        elif not isinstance(item, pd.DataFrame):
            kinds = "a file, a folder, a pattern such as 'data/*.csv', a DataFrame"
            got = item if item == "" else type(item).__name__
            raise MtssmError(f"source must be {kinds} or a list of those; got {got!r}.")
    files = [file for path in paths.values() for file in _unpacked(path)]
    labels = [os.fsencode(name).decode(errors="backslashreplace") for name in _names(files)]
    named: dict[str, Item] = dict(zip(labels, files, strict=True))
    for number, frame in enumerate(frames, 1):
        named["DataFrame" if len(items) == 1 else f"DataFrame {number}"] = frame
    return named


def file_names(labels: Iterable[str]) -> list[str]:
    """List once each those of `find`'s names that stand for files."""
    return [name for name in dict.fromkeys(labels) if not FRAME_NAME.fullmatch(name)]


def stem(name: str) -> str:
    """Take the suffix off a file's name."""
    name = name[:-3] if name.lower().endswith(".gz") else name
    return name[: name.rindex(".")] if name.lower().endswith(_suffixes(*PACKED)) else name


def _suffixes(*more: str) -> tuple[str, ...]:
    return (*SUFFIXES, *recorders.DATA_SUFFIXES, *more)


def folders(items: dict[str, Item]) -> dict[str, tuple[str, ...]]:
    """Return the folders in which each file lies, below those that all of them share."""
    files = {name: item for name, item in items.items() if not isinstance(item, pd.DataFrame)}
    below = _below_shared([_full(file).parts[:-1] for file in files.values()])
    return dict(zip(files, below, strict=True))


def _below_shared(paths: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Take off the parts with which all paths begin."""
    shared = list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False)))
    return [parts[len(shared) :] for parts in paths]


def _full(file: Path | Member) -> PurePath:
    if isinstance(file, Path):
        return Path(os.path.abspath(file))
    folder = Path(os.path.abspath(file.archive)).with_suffix("")
    return folder.joinpath(*file.path.parts[file.path.is_absolute() :])


def _unpacked(path: Path) -> list[Path] | list[Member]:
    if path.suffix.lower() not in ARCHIVES:
        return [path]

    def wanted(name: PurePath) -> bool:
        data = name.name.lower().removesuffix(".gz").endswith(_suffixes(*PACKED[len(ARCHIVES) :]))
        return data and not (name.name in recorders.IGNORED_FILES or _hidden(*name.parts))

    if not (files := members(path, wanted)):
        kinds = ", ".join(SUFFIXES)
        raise MtssmError(f"{path.name}: The archive has no data files ({kinds}). Unpack it to see.")
    return files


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
        tell = log.warn if len(all_in(folder)) > 2 * len(files) else log.note
        tell(f"The subfolders {listing(subfolders)} were not read. To read one, name it.")
        log.unread.append(folder)
    packed = [path for path in inside if path.suffix.lower() in PACKED and path.is_file()]
    files = files or all_in(folder)
    if files and packed:
        log.note(f"{listing(path.name for path in packed)} were not read. To read one, name it.")
    if not (files := files or packed):
        holds = listing(path.name for path in inside) or "nothing"
        cause = f"The folder {folder} has no data files ({', '.join(SUFFIXES)}); it holds {holds}."
        fix = "Give another folder, or a pattern such as 'data/*.log'."
        raise MtssmError(f"{cause} {fix}")
    return files


def all_in(folder: Path) -> list[Path]:
    """List the data files of a folder and of all its subfolders."""
    below = filter(_is_data, sorted(folder.rglob("*")))
    return [path for path in below if not _hidden(*path.relative_to(folder).parts)]


def _is_data(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(_suffixes()) and path.is_file()


def _hidden(*parts: str) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in parts)


def _names(files: list[Path | Member]) -> list[str]:
    """Name files by themselves, or where that repeats, from the folder that they share."""
    if len({file.name for file in files}) == len(files):
        return [file.name for file in files]
    return ["/".join(parts) for parts in _below_shared([_full(file).parts for file in files])]


_CODE_PAGES = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1253", "cp1255"]
_NOT_WESTERN = rb"[\x80-\xff]{3,}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81-\x90\x98-\x9f]"
_FOREIGN_WORD = re.compile(rb"[@-~]{0,30}+[\x80-\xff][@-~\x80-\xff ]*")
_CONTROLS_AT_END = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f][\x00-\x20\x7f]*+$")
_STRAY = re.compile("[\udc80-\udcff]")


def to_utf8(data: bytes, encoding: str | None, log: Log) -> bytes:
    """Decode by the file's own mark, else by `encoding`, else as UTF-8, else by a guess."""
    encoding = (marked := _marked(data)) or encoding
    if encoding is None and data.count(0, 0, 2000) > 20 + min(len(data), 2000) // 10:
        raise NoTrajectoriesError("It is not a text file. Export the data as CSV, xlsx or Parquet.")
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            fix = "Copy it again," if marked else _encoding("Give another encoding=,", log)
            cause = f"It is not valid {encoding} ({error})."
            raise MtssmError(cause, fix, "or save it again as UTF-8.") from None
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _guess(data, log).encode()
    for old, new in ((codecs.BOM_UTF8, b""), (b"\0", b""), (b"\r\n", b"\n"), (b"\r", b"\n")):
        if old[:1] in data:  # Looking for one byte is many times faster than replacing nothing.
            data = data.replace(old, new)
    if stray := _CONTROLS_AT_END.search(data, max(len(data) - 10_000, 0)):
        data = data[: stray.start()] + b"\n"
    if data.startswith(b"```"):
        data = b"\n" + data.partition(b"\n")[2].rstrip().removesuffix(b"```")
    return data


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        examples = "'utf-8', 'cp1252' or 'shift_jis'"
        raise MtssmError(f"encoding must be a name such as {examples}; got {encoding!r}.") from None


def _marked(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by a zero in every other byte."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) <= 0.05 * len(letters):
            return name
    return None


def _guess(data: bytes, log: Log) -> str:
    """Decode a file that is not UTF-8, and show the user a label to judge the guess by."""
    lines = (line for line in data.splitlines() if not line.isascii())
    words = list(dict.fromkeys(word for line in lines for word in _FOREIGN_WORD.findall(line)))
    sample = b" ".join(words[:2000])
    as_utf8 = sample.decode(errors="surrogateescape")
    stray = len(_STRAY.findall(as_utf8))
    if 2 * stray <= sum(not letter.isascii() for letter in as_utf8):
        fix = "If the labels look wrong,", _encoding("name its code page with encoding=.", log)
        log.warn(Message("The file mixes UTF-8 with other bytes, which were read as cp1252.", *fix))
        return _STRAY.sub(_western, data.decode(errors="surrogateescape"))

    name = _code_page(sample)
    when = "If accents or characters in the labels look wrong,"
    examples = "such as 'cp1250', 'shift_jis', 'gbk', 'big5' or 'cp949'."
    other = _encoding("pass encoding=,", log)
    log.warn(Message(f"The file is not UTF-8 and was read as {name}.", when, other, examples))
    return data.decode(name, errors="backslashreplace")


def _encoding(advice: str, log: Log) -> Remedy:
    """Ask for an encoding. Only Python can give one for a table that is attached."""
    return Remedy(advice) if log.attaching else Remedy(advice, encoding=...)


def _code_page(sample: bytes) -> str:
    """Western text has single accents among plain letters; other scripts come in runs."""
    high = len(re.findall(rb"[\x80-\xff]", sample))
    if sum(map(len, re.findall(_NOT_WESTERN, sample))) < 0.25 * high:
        return "cp1252"
    # Labels are too short for statistics of a language, but they keep to everyday characters.
    for name, everyday in names.VOCABULARY["everyday_characters"].items():
        if len(re.findall(rb"[\x80-\xff]", re.sub(everyday.encode(), b"", sample))) <= 0.05 * high:
            return name

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="backslashreplace")
