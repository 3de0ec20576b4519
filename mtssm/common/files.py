"""Write a file so that a failure leaves the old one whole, and say when one is not there."""

import difflib
import os
import re
import secrets
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mtssm.errors import MtssmError

_ELSEWHERE = "That is a path on Windows, and this Python runs elsewhere"


class MissingFileError(MtssmError, FileNotFoundError):
    """A path that leads nowhere."""


def catalogue(name: str) -> dict:
    """Read one of mtssm's own tables, such as "workflow/views"."""
    return tomllib.loads(Path(__file__).parents[1].joinpath(f"{name}.toml").read_text("utf-8"))


def user_path(path: str | os.PathLike[str]) -> Path:
    """Take a path as people paste it: with ~, or in the quotes of Windows's "Copy as path"."""
    if not isinstance(path, str | os.PathLike):
        raise MtssmError(f"path must be a file name; got a {type(path).__name__}.")
    return Path(os.path.expanduser(unquoted(os.fspath(path))))


def unquoted(path: str) -> str:
    """Take the quotes off a path, unless a file has them in its name."""
    quoted = re.fullmatch(r"""\s*(?:"([^"]+)"|'(.+)')\s*""", path)
    return quoted[1] or quoted[2] if quoted and not os.path.lexists(path) else path


def _of_windows(path: Path) -> bool:
    return os.name != "nt" and bool(re.match(r"[A-Za-z]:[\\/]", str(path)))


def missing_file(path: Path) -> MissingFileError:
    """Build the error for a path that does not exist, with the nearest name beside it."""
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    nearest = difflib.get_close_matches(path.name, beside, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    start = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
    if re.search(r'"\s+"', str(path)):
        hint += " For several files, give their folder, or in Python a list."
    elif re.search(r"[\a\b\f\n\r\t\v]", str(path)):  # "C:\temp" holds a tab.
        hint += " In Python a backslash changes the next letter: write an r before the quotes."
    elif _of_windows(path):
        hint += f" {_ELSEWHERE}: upload the files."
    return MissingFileError(f"No file or folder matches {str(path)!r}.{hint}{start}")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has succeeded.

    Parameters
    ----------
    path : str or Path
        The file to write. Its folder must exist. A symbolic link is followed.

    Yields
    ------
    Path
        An empty file in the same folder, with the same suffix. It is removed if the block fails.
    """
    if _of_windows(user_path(path)):
        raise MtssmError(f"Cannot write {path}. {_ELSEWHERE}: give a plain name, and download it.")
    target = user_path(path).resolve()
    if target.is_dir():
        raise MtssmError(f"Cannot write {path}: it is a folder. Add a file name.")
    if not target.parent.is_dir():
        raise MtssmError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    temporary = target.with_name(f".mtssm-{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: str | os.PathLike[str], error: OSError) -> MtssmError:
    fix = "Check that the disk has room, that you may write there, and that no program has it open."
    if isinstance(error, PermissionError) and os.path.isfile(user_path(path)):
        fix = "If Excel or another program has the file open, close it. Or choose another name."
    cause = str(error.strerror or error).rstrip(".")
    return MtssmError(f"Cannot write {path}: {cause}. Nothing was overwritten. {fix}")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `replacing` could not write, and leave nothing behind."""

    class TriedError(Exception):
        """Ends the block before anything is replaced."""

    with suppress(TriedError), replacing(path):
        if os.name == "nt" and user_path(path).exists():  # There an open file cannot be replaced.
            user_path(path).open("rb+").close()
        raise TriedError
