"""Put uploads and results in a user's folder without ever replacing what is there."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from mtssm.errors import MtssmError

_UNSAFE = re.compile(r'[\x00-\x1f<>:"|?*\ud800-\udfff]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def unused(path: str | os.PathLike[str]) -> Path:
    """Return the path if nothing is there, or else the first free one of name-2, name-3, ..."""
    return next(p for p in _numbered(Path(path).expanduser()) if not os.path.lexists(p))


def _safe_name(name: str) -> Path:
    """Turn a name from a browser into a relative path that cannot leave its folder."""
    parts = [_UNSAFE.sub("_", part).rstrip(". ") for part in re.split(r"[/\\]", name)]
    kept = ["_" + part if _DEVICE.match(part) else part for part in parts if part]
    if not kept:
        raise MtssmError(f"{name!r} is not a usable file name. Rename the file.")
    return Path(*kept)


def store_upload(files: Iterable[tuple[str, bytes]], parent: str | Path = "uploads") -> Path:
    """Write uploaded files to a folder of their own. The same upload gets the same folder again.

    Parameters
    ----------
    files : list of (name, content)
        The names are not trusted: they are made safe, and may hold subfolders.
    parent : str or Path
        Where to make the folder.

    Returns
    -------
    Path
        What to pass to `mtssm.read`: the folder, or the file if there is only one.
    """
    contents: dict[Path, bytes] = {}
    seen: set[str] = set()
    for name, content in files:
        safe = _safe_name(name)
        if str(safe).casefold() in seen:
            raise MtssmError(f"Two uploaded files would both be called {str(safe)!r}. Rename one.")
        seen.add(str(safe).casefold())
        contents[safe] = content
    if not contents:
        raise MtssmError("The upload holds no data files. Choose the folder that has them.")
    try:
        candidates = _numbered(Path(parent, "study"))
        folder = next(f for f in candidates if not os.path.lexists(f) or _holds(f, contents))
        if not folder.exists():
            _write(folder, contents)
    except OSError as error:
        raise MtssmError(
            f"Cannot store the upload in {parent}: {error.strerror or error}. Check the files' "
            "names, that the disk has room and that you may write there."
        ) from error
    return folder / next(iter(contents)) if len(contents) == 1 else folder


def _holds(folder: Path, contents: dict[Path, bytes]) -> bool:
    there = {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}
    return there == set(contents) and all((folder / p).read_bytes() == contents[p] for p in there)


def _write(folder: Path, contents: dict[Path, bytes]) -> None:
    folder.mkdir(parents=True)
    try:
        for path, content in contents.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
    except BaseException:
        shutil.rmtree(folder)
        raise
