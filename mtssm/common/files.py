"""Write a file so that a failure leaves the old one whole, and say when one is not there."""

import difflib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mtssm.errors import MtssmError


class MissingFileError(MtssmError, FileNotFoundError):
    """A path that leads nowhere."""


def missing_file(path: Path) -> MissingFileError:
    """Build the error for a path that does not exist, with the nearest name beside it."""
    beside = os.listdir(path.parent) if path.parent.is_dir() else []
    nearest = difflib.get_close_matches(path.name, beside, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    start = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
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
    if not isinstance(path, str | os.PathLike):
        raise MtssmError(f"path must be a file name; got a {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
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
        raise MtssmError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was overwritten. Check that "
            "the disk has room, that you may write there, and that no program has the file open."
        ) from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `replacing` could not write, and leave nothing behind."""

    class TriedError(Exception):
        """Ends the block before anything is replaced."""

    with suppress(TriedError), replacing(path):
        raise TriedError
