"""The workbench's choices as plain data, and the files beside the notebook that keep them.

A part of a panel names its choices in `kept`, in an order in which a user could make them, and in
`plain` those that are data and not controls. `state` reads them, and `restore` makes them again
through the same controls, so a file can do only what clicks can.
"""

import hashlib
import json
import time
from collections.abc import Iterable
from contextlib import suppress
from os.path import getmtime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from traitlets import TraitError

from mtssm.errors import MtssmError
from mtssm.widgets.parts import Ticks

FORMAT, FILE = 1, "workbench.json"


def state(thing: Any) -> Any:
    """Return the choices of a part, a control or a collection of them, ready for JSON."""
    if hasattr(thing, "kept"):
        return {name: state(getattr(thing, name)) for name in thing.kept}
    if isinstance(thing, dict):
        return {key: state(item) for key, item in thing.items()}
    if isinstance(thing, list):
        return [state(item) for item in thing]
    return getattr(thing, "value", thing)


def restore(thing: Any, saved: Any) -> list[str]:
    """Make the choices of a `state` again, and name those that are no longer on offer."""
    failed = []
    if hasattr(thing, "kept"):
        for name in thing.kept:
            if name in getattr(thing, "plain", ()):
                setattr(thing, name, type(getattr(thing, name))(_tuples(saved[name])))
            else:
                failed += restore(getattr(thing, name), saved[name])
    elif isinstance(thing, list):
        for item, value in zip(thing, saved, strict=True):
            failed += restore(item, value)
    elif isinstance(thing, dict):
        for key, value in saved.items():
            failed += restore(thing[key], value) if key in thing else [key] * bool(value)
    elif isinstance(thing, Ticks):  # Their panel adds the other boxes.
        thing.offer({option: str(option) for option in _tuples(saved)}, _tuples(saved))
    else:
        # A list with options spells "nothing" as "", since for None it would show a blank.
        value = "" if saved is None and getattr(thing, "options", None) else _tuples(saved)
        with suppress(TraitError):
            thing.value = value
        if thing.value != value:
            failed.append(f"{getattr(thing, 'description', '')} {saved}".strip())
    return failed


def _tuples(value: Any) -> Any:
    """Turn JSON's lists back into the tuples that the controls hold."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def digest(arrays: Iterable[ArrayLike]) -> str:
    """Return a short text that tells these values from others."""
    hashes = (pd.util.hash_array(np.ravel(array)).tobytes() for array in arrays)
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:16]


def read(path: Path) -> dict[str, Any]:
    """Return a file's choices, if it has this version's format."""
    saved = json.loads(path.read_bytes())
    if saved["format"] > FORMAT:
        raise MtssmError(f"{path.name} was written by a newer mtssm. Update mtssm to resume it.")
    if saved["format"] != FORMAT:
        raise MtssmError(f"{path.name} has an outdated format. Load the study again.")
    return saved


def earlier(folder: Path) -> list[tuple[str, Path]]:
    """List a folder's files of choices and then its saved fits, the newest first, with labels."""
    labelled = []
    for pattern in (FILE.replace(".", "*."), "*.nc"):
        for path in sorted(filter(Path.is_file, folder.glob(pattern)), key=getmtime, reverse=True):
            label = f"{path.name}, {time.strftime('%d %b %H:%M', time.localtime(getmtime(path)))}"
            if path.suffix == ".json":
                with suppress(Exception):  # Opening the file will say what is wrong with it.
                    sources = read(path)["sources"]
                    label = f"{sources['files'] or sources['sample']} ({label})"
            labelled.append((label, path))
    return labelled
