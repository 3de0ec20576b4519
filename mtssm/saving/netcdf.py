"""Save and load raw data, prepared data and fits.

A file is ordinary netCDF-4 that plain xarray opens. netCDF cannot express everything in a dataset:
names with a slash, missing labels, mixed types, empty lists. So the root attribute
``mtssm_manifest`` describes each group and variable in JSON, and `load` rebuilds the object from
that description and the bare arrays. Nothing in a file is ever executed or unpickled.
"""

import json
import os
import re
import sys
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import FitAttrs, memory, missing_file, replacing, unquoted, user_path
from mtssm.errors import MtssmError, Remedy, warn
from mtssm.version import outdated

FORMAT = 1
_VERSION, _MANIFEST = "mtssm_format", "mtssm_manifest"
_SAFE_NAME = r"[^\W_]([^/\x00-\x1f\x7f\ud800-\udfff]{0,60}[^/\s\x00-\x1f\ud800-\udfff])?"
_UNSAFE_TEXT = re.compile("[\x00\ud800-\udfff]")
# Attributes that would make a netCDF reader change the values, or that HDF5 keeps for itself.
_SPECIAL = {"units", "calendar", "scale_factor", "add_offset", "missing_value", "coordinates"}
_SPECIAL |= {"dtype", "bounds", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}
_MOST_COMPRESSION = 2000  # Deflate cannot exceed about 1000 to 1.


def save(obj: xr.Dataset | xr.DataTree, path: str | os.PathLike[str]) -> Path:
    """Save raw data, prepared data or a fit as one netCDF file.

    Parameters
    ----------
    obj : Dataset or DataTree
        What `read`, `prepare` or `fit` returned, with any variables that you added.
    path : str or Path
        The file to write, usually ending in ``.nc``. If writing fails, an old file stays whole.

    Returns
    -------
    Path
        The file.

    See Also
    --------
    load : Open the file again.
    export : Write a table for other programs.

    Examples
    --------
    >>> file = mtssm.save(mtssm.datasets.demo(), "study.nc")
    >>> mtssm.load(file).identical(mtssm.datasets.demo())
    True
    """
    if not isinstance(obj, xr.Dataset | xr.DataTree):
        wanted = "save(obj, path) takes raw data, prepared data or a fit"
        raise MtssmError(f"{wanted}; got a {type(obj).__name__}. For a table, use mtssm.export.")
    check_name(path)
    if isinstance(obj, xr.Dataset):
        groups = {"/": obj}
    else:
        nodes = {"/" + node.relative_to(obj).lstrip("."): node for node in obj.subtree}
        groups = {name: node.to_dataset(inherit=node is obj) for name, node in nodes.items()}
    stored, described = {}, {}
    for name, group in groups.items():
        stored[name], described[name] = _pack(group)
    is_tree = isinstance(obj, xr.DataTree)
    manifest = {"tree": is_tree, "name": obj.name if is_tree else None, "groups": described}
    tree = xr.DataTree.from_dict(stored)
    tree.attrs |= {_VERSION: FORMAT, _MANIFEST: json.dumps(manifest)}
    # HDF5 can bring the process down when the disk fills, so it writes to memory only.
    # With a Dask client open, xarray would ask its scheduler for a lock, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="threads") if dask else nullcontext():
        content = tree.to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return user_path(path)


def check_name(path: str | os.PathLike[str]) -> None:
    """Refuse the name of a data file or a table."""
    if unquoted(str(path)).lower().endswith((".csv", ".tsv", ".xlsx", ".json", ".mt", ".parquet")):
        fix = Remedy("For a table, use mtssm.export.")
        raise MtssmError(f"save writes netCDF, so {path} should end in .nc.", fix)


def load(path: str | os.PathLike[str]) -> Any:
    """Load what `save` wrote.

    Parameters
    ----------
    path : str or Path
        The file. It is read whole and closed.

    Returns
    -------
    Dataset or DataTree
        Identical to what was saved. A warning says if a fit has a fault that was mended later.

    Raises
    ------
    MtssmError
        If the file is damaged, was not written by `save`, or is in a newer format.
    """
    import h5py

    path = user_path(path)
    if not path.exists():
        raise missing_file(path)
    fix = "Use mtssm.read for a recorder's files, and xarray.open_dataset for other netCDF files."
    foreign = MtssmError(f"{path} was not written by mtssm.save.", Remedy(fix))
    if not path.is_file():
        raise foreign
    try:
        with path.open("rb") as stream:
            if not b"\x89HDF\r\n\x1a\n".startswith(stream.read(8)):
                raise foreign
            with h5py.File(stream, "r") as file:
                if _VERSION not in file.attrs:
                    raise foreign
                if (version := int(np.ravel(file.attrs[_VERSION])[0])) > FORMAT:
                    newer = f"newer than this mtssm can read (format {FORMAT})"
                    cause = f"{path} is in format {version}, which is {newer}."
                    raise MtssmError(f"{cause} Upgrade mtssm.")
                manifest = json.loads(file.attrs[_MANIFEST])
                most = _MOST_COMPRESSION * path.stat().st_size
                described = manifest["groups"].items()
                groups = {name: _unpack(file, name, how, most) for name, how in described}
        if not manifest["tree"]:
            return groups["/"]
        saved = xr.DataTree.from_dict(groups, name=manifest["name"])
        faults = list(outdated(saved))
    except MtssmError:
        raise
    except MemoryError:
        room = f"the {memory.room() / 1e9:.1f} GB of memory that are the limit here"
        fix = "Close other notebooks, or open it on a larger computer."
        raise MtssmError(f"{path} does not fit into {room}. {fix}") from None
    except PermissionError:
        raise MtssmError(f"You have no permission to read {path}.") from None
    except Exception as error:  # Damage can surface in any layer, from HDF5 to xarray.
        cause = f"{path} is truncated or damaged, or another program has changed it ({error})."
        fix = "Copy it again, or save it again from the original."
        raise MtssmError(f"{cause} {fix}") from None
    if faults:
        made = f"{path.name} was fitted by mtssm {FitAttrs(saved).mtssm_version}"
        warn(f"{made}: {'; '.join(faults)}. Fit it again; the manual's page on versions says why.")
    return saved


def _pack(group: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return a dataset that netCDF can hold, and the description that undoes the changes."""
    stored, described = {}, {}
    for name, variable in group.variables.items():
        refusal = f"Cannot save the variable {name!r}"
        if not all(isinstance(label, str) for label in (name, *variable.dims)):
            raise MtssmError(f"{refusal}: its name must be text. Rename it.")
        try:
            values, how = _pack_values(variable)
            attrs = _to_json(variable.attrs)
        except TypeError as error:
            fix = "Convert it to numbers or text, or drop it."
            raise MtssmError(f"{refusal}: it holds {error}. {fix}") from None
        dims = [_safe(str(dim)) for dim in variable.dims]
        large = values.dtype.kind != "O" and values.size > 500
        encoding = {"zlib": True, "complevel": 1, "shuffle": True} if large else {}
        if values.dtype.kind == "O" and not values.size:
            values = values.astype(str)
        stored[_safe(str(name))] = xr.Variable(dims, values, _plain(variable.attrs), encoding)
        place = {"stored": _safe(str(name)), "dims": variable.dims}
        details = {"coordinate": name in group.coords, "attrs": attrs}
        described[name] = {**how, **place, **details, "checksum": _checksum(values)}
    try:
        description = {"variables": described, "attrs": _to_json(group.attrs)}
    except TypeError as error:
        raise MtssmError(f"Cannot save attrs that hold {error}. Convert it to text.") from None
    plain = xr.Dataset(stored, attrs=_plain(group.attrs))
    return plain.set_coords([_safe(str(name)) for name in group.coords]), description


def _unpack(file: Any, path: str, description: dict[str, Any], most: int) -> xr.Dataset:
    import h5py

    variables: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, how in description["variables"].items():
        node = file
        for part in filter(None, [*path.split("/"), *how["stored"].split("/")]):
            if not isinstance(node.get(part, getlink=True), h5py.HardLink):
                raise ValueError(f"{name!r} is not in the file")
            node = node[part]
        if node.external or node.is_virtual or node.nbytes > most:
            raise ValueError(f"{name!r} is not in the file")
        values = np.asarray(node.asstr()[()], object) if node.dtype.kind == "O" else np.array(node)
        if _checksum(values) != how["checksum"]:
            raise ValueError(f"the values of {name!r} are not those that were saved")
        variable = xr.Variable(how["dims"], _unpack_values(values, how), _from_json(how["attrs"]))
        (coords if how["coordinate"] else variables)[name] = variable
    return xr.Dataset(variables, coords, _from_json(description["attrs"]))


def _pack_values(variable: xr.Variable) -> tuple[np.ndarray, dict[str, Any]]:
    """Turn any values into numbers or strings, and say how to turn them back."""
    dtype = variable.dtype
    if not isinstance(dtype, np.dtype):
        how: dict[str, Any] = {"pandas": str(dtype)}
        if isinstance(dtype, pd.CategoricalDtype):
            how |= {"categories": _to_json(dtype.categories.tolist()), "ordered": dtype.ordered}
        values = pd.Series(variable.data).to_numpy(dtype=object, na_value=np.nan)
    else:
        how, values = {"dtype": "T" if dtype.kind == "T" else dtype.str}, variable.to_numpy()
        if dtype.kind in "biuf":
            return values.astype({"?": "i1", "e": "f4"}.get(dtype.char, dtype), copy=False), how
        if dtype.kind in "mM":
            return values.astype(np.int64), how
        if dtype.kind not in "OUT":
            raise TypeError(f"values of type {dtype}")

    cells = [np.nan if cell is pd.NA else cell for cell in values.ravel().tolist()]
    labels = [cell for cell in cells if not (isinstance(cell, float) and np.isnan(cell))]
    plain = all(isinstance(c, str) and not _UNSAFE_TEXT.search(c) for c in labels)
    if plain and len(labels) == len(cells):
        how["cells"] = "text"
    elif plain and all(labels):
        how["cells"], cells = "blank is missing", [c if isinstance(c, str) else "" for c in cells]
    else:
        how["cells"], cells = "json", [json.dumps(_to_json(cell)) for cell in cells]
    return np.array([str(cell) for cell in cells], dtype=object).reshape(values.shape), how


def _unpack_values(values: np.ndarray, how: dict[str, Any]) -> Any:
    if how.get("cells") == "blank is missing":
        values[values == ""] = np.nan
    elif how.get("cells") == "json":
        cells = (_from_json(json.loads(cell)) for cell in values.ravel())
        values = np.fromiter(cells, dtype=object, count=values.size).reshape(values.shape)
    if "categories" in how:
        return pd.Categorical(values, _from_json(how["categories"]), how["ordered"])
    if "pandas" in how:  # Before pandas 3, pd.array(values, "str") spells a missing value "nan".
        return pd.Series(values, dtype=how["pandas"]).array
    return values.astype(how["dtype"])


def _checksum(values: np.ndarray) -> int:
    if values.dtype.kind in "OU":
        return zlib.crc32("\0".join(values.ravel().tolist()).encode())
    return zlib.crc32(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())


def _to_json(value: Any) -> Any:
    """Spell a value in JSON. An object always has one key, which names the type inside it."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"numpy": [value.tolist(), value.dtype.str, isinstance(value, np.ndarray)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _to_json(list(value))}
    if isinstance(value, dict):
        return {"dict": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    raise TypeError(f"a {type(value).__name__}")


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "numpy" in value:
        items, dtype, is_array = value["numpy"]
        return np.array(items, dtype) if is_array else np.array(items, dtype)[()]
    if "tuple" in value:
        return tuple(_from_json(value["tuple"]))
    return dict(_from_json(value["dict"]))


def _safe(name: str) -> str:
    """Keep a name that netCDF allows, and derive one from any other."""
    if re.fullmatch(_SAFE_NAME, name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] or "variable"
    return f"{stem}_{zlib.crc32(ascii(name).encode()):08x}"


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Pick the attributes that other netCDF readers can be shown."""
    plain: dict[str, Any] = {}
    for key, value in attrs.items():
        if not isinstance(key, str) or key in _SPECIAL or _safe(key) != key:
            continue
        texts = value if isinstance(value, list) else [value]
        if texts and all(isinstance(t, str) and not _UNSAFE_TEXT.search(t) for t in texts):
            plain[key] = [str(text) for text in texts] if texts is value else str(value)
        elif isinstance(value, float | np.floating):
            plain[key] = float(value)
        elif isinstance(value, int | np.integer) and abs(int(value)) < 2**63:
            plain[key] = int(value)
    return plain
