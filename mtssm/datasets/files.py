"""Find the real studies' files on this computer, or download them, and check their SHA-256."""

import hashlib
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mtssm.errors import MtssmError, unknown


class Pinned(NamedTuple):
    """A file at a fixed commit: its folder below `BASE_URL`, and its checksum."""

    folder: str
    sha256: str


BASE_URL = "https://raw.githubusercontent.com"
TIMEOUT = 5.0
"""Seconds to wait for a server's first answer. A download may then stall for twice as long."""

_LEXICAL = "antcalcagni/SSM_mousetracking/a84752db3fc09161f1b6ff20177c86a1ac4897dd/case_studies"
_TYPICALITY = "PascalKieslich/mousetrap/8dbae23ed78fca6150f8cc5a3dedcf1e7f8f0734/data"
FILES = {
    "KH2017_raw.rda": Pinned(
        _TYPICALITY, "9bb977aa4f4a304a41f92e7b4be98c6f89d72d0cac197b3e8315d16e830651af"
    ),
    "barca2012_rawdata.mat": Pinned(
        _LEXICAL, "4df370c19000ce604ffd57a593fb1c562a04d55128753e745046be21d69948b6"
    ),
    "stimuli.mat": Pinned(
        _LEXICAL, "bbd47398b55eb685a5cae6535b82b55e38d5d00f849ae09b367271c0dca8c3dc"
    ),
    "barca2012_nomissin_full.mat": Pinned(
        _LEXICAL, "9efb2bc2b6353fcfd3c97b2b6e06c881f59f890d9fa5077fb70f8f1efddbb875"
    ),
}


def fetch(name: str) -> Path:
    """Return the path of one of the real studies' files, downloading it if need be.

    The file is looked for in the folder that the environment variable ``MTSSM_DATA`` names, then
    in the user's cache. ``MTSSM_DATA_URL`` names a mirror to download from instead of GitHub.

    Parameters
    ----------
    name : str
        "KH2017_raw.rda", "barca2012_rawdata.mat", "stimuli.mat" or "barca2012_nomissin_full.mat".

    Returns
    -------
    pathlib.Path
        The file, whose SHA-256 has been checked.
    """
    return fetch_all(name)[0]


def fetch_all(*names: str) -> list[Path]:
    """Fetch several files. If one download fails, the error lists all that are still missing."""
    for name in names:
        if not isinstance(name, str) or name not in FILES:
            raise unknown("study file", name, FILES)
    found = {name: path for name in names if (path := _find(name))}
    for name in names:
        if name not in found:
            try:
                found[name] = _download(name)
            except (OSError, ValueError) as error:
                raise MtssmError(_advice([n for n in names if n not in found], error)) from None
    return [found[name] for name in names]


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("mtssm"))


def _url(name: str) -> str:
    base = os.environ.get("MTSSM_DATA_URL") or BASE_URL
    return f"{base.rstrip('/')}/{FILES[name].folder}/{name}"


def _intact(path: Path) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == FILES[path.name].sha256
    except OSError:
        return False


def _find(name: str) -> Path | None:
    folder = os.environ.get("MTSSM_DATA")
    if folder and (path := Path(folder).expanduser() / name).exists():
        if not _intact(path):
            raise MtssmError(
                f"{path} is unreadable or is not the published file: its SHA-256 does not match. "
                f"Remove it, or replace it with {_url(name)}"
            )
        return path
    return path if _intact(path := _cache() / name) else None


def _download(name: str) -> Path:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=2 * TIMEOUT)

    def knock() -> None:
        with suppress(OSError, ValueError):  # the download itself will report these
            downloader(_url(name), None, None, check_only=True)

    # A socket's timeout does not cover the name look-up, and starts anew for each of a host's
    # addresses. Behind a silent firewall, only a deadline kept from outside ends the wait soon.
    first_contact = threading.Thread(target=knock, daemon=True)
    first_contact.start()
    first_contact.join(TIMEOUT)
    if first_contact.is_alive():
        raise TimeoutError
    checksum = f"sha256:{FILES[name].sha256}"
    return Path(pooch.retrieve(_url(name), checksum, name, _cache(), downloader=downloader))


def _advice(names: list[str], error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        cause = f"the server answered {response.status_code}"
    elif "SHA256" in str(error):
        cause = "what arrived does not have the published file's SHA-256"
    elif isinstance(error, ValueError):
        cause = "the address is not valid; check MTSSM_DATA_URL"
    elif getattr(error, "filename", None):
        cause = f"{error}"
    else:
        cause = "the server cannot be reached"
    folder = os.environ.get("MTSSM_DATA")
    place = (
        f"{folder}, the folder that MTSSM_DATA names"
        if folder
        else f"{_cache()}, or in any folder that you name in the environment variable MTSSM_DATA"
    )
    addresses = "".join(f"\n  {_url(name)}" for name in names)
    return (
        f"Could not download {names[0]}: {cause}. Get these on a computer that is online:"
        f"{addresses}\nand put them in {place}. mtssm.datasets.demo() needs no download."
    )
