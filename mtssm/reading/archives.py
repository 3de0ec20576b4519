"""Get at a file's bytes: on disk, compressed, or inside a zip archive. Nothing is written."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mtssm.errors import MtssmError
from mtssm.reading import limits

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
        raise MtssmError(f"{path.name}: {error}") from None
    except (*_BROKEN, NotImplementedError) as error:
        raise MtssmError(
            f"{path.name}: The archive cannot be opened ({error}). Unpack it, and read the folder."
        ) from None


def content(source: Path | Member) -> bytes:
    """Return a file's bytes, unpacked if it is compressed."""
    try:
        if isinstance(source, Path):
            limits.check_size(source.stat().st_size)
        data = source.read_bytes() if isinstance(source, Path) else source.data
        for start, unpack in _PACKED.items():
            if data.startswith(start) and (start != b"BZh" or data[4:10] == b"1AY&SY"):
                with unpack(io.BytesIO(data)) as packed:  # type: ignore[operator]
                    size = 0
                    while piece := packed.read(1 << 22):
                        size += len(piece)
                        limits.check_size(size)
                    packed.seek(0)
                    return packed.read()
    except _BROKEN as error:
        cause = getattr(error, "strerror", None) or error
        raise MtssmError(
            f"It cannot be opened ({cause}). Close it in other programs, or copy it again."
        ) from None
    return data
