"""Put uploads and results in a user's folder without ever replacing what is there."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from html import escape
from itertools import count
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote
from zipfile import ZIP_DEFLATED, ZipFile

from mtssm.common import MtssmError, counted, listing, replacing, user_path, warn

_UNSAFE = re.compile(r'[\x00-\x1f<>:"|?*\ud800-\udfff]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_ARCHIVE, _LARGEST_ARCHIVE = re.compile(r"my-work(-\d+)?\.zip"), 2e9


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def unused(path: str | os.PathLike[str]) -> Path:
    """Return the path if nothing is there, or else the first free one of name-2, name-3, ..."""
    return next(p for p in _numbered(user_path(path)) if not os.path.lexists(p))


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
        cause = f"Cannot store the upload in {parent}: {error.strerror or error}."
        fix = "Check the files' names, that the disk has room and that you may write there."
        raise MtssmError(f"{cause} {fix}") from error
    return folder / next(iter(contents)) if len(contents) == 1 else folder


class Archive(NamedTuple):
    """A zip file, which a notebook shows as a link to download it."""

    path: Path
    files: int

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"{self.path} ({counted(self.files, 'file')})"

    def _repr_html_(self) -> str:
        link = f'<a href="{quote(self.path.name)}" download>Download {escape(self.path.name)}</a>'
        return f"<p>{link} ({counted(self.files, 'file')})</p>"


def take_home() -> Archive:
    """Pack the working folder into one zip file, to download before a server forgets it.

    It holds the notebooks as they were last saved, the uploads, the workbench's choices and every
    file that you saved. A fit that was not saved is not in it. Hidden files, Python environments
    and earlier such archives are left out, and no file is replaced.

    Returns
    -------
    Archive
        Its `path`, and the number of `files`. A notebook shows it as a link.

    See Also
    --------
    save : Write a fit to a file.

    Examples
    --------
    >>> file = mtssm.save(mtssm.datasets.demo(subjects=2), "study.nc")
    >>> mtssm.take_home().path.name
    'my-work.zip'
    """
    files = []
    for folder, inner, names in os.walk("."):
        inner[:] = [n for n in inner if n[0] != "." and not Path(folder, n, "pyvenv.cfg").exists()]
        files += [Path(folder, name) for name in names if name[0] != "."]
        if links := [Path(folder, name) for name in inner if Path(folder, name).is_symlink()]:
            warn(f"The links to other folders are not packed: {listing(links)}. Copy them in.")
    files = sorted(file for file in files if file.is_file() and not _ARCHIVE.fullmatch(str(file)))
    if (size := sum(file.stat().st_size for file in files)) > _LARGEST_ARCHIVE:
        problem = f"{Path.cwd()} holds {size / 1e9:.1f} GB, which is too much for one download."
        raise MtssmError(f"{problem} Work in a folder that has only this study.")
    path = unused("my-work.zip")
    with replacing(path) as new, ZipFile(new, "w", ZIP_DEFLATED, strict_timestamps=False) as packed:
        for file in files:
            packed.write(file, os.fsencode(file).decode(errors="replace"))
    return Archive(path, len(files))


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
