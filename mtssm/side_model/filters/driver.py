"""Run a filter at many parameter values: compile it, pack the lanes and unpack the results."""

import hashlib
import subprocess
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from importlib.resources import files
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from mtssm.common import Floats, MtssmError
from mtssm.side_model.filters.counts import LANES, Counts, merge


class Parameters(NamedTuple):
    """The logit's parts (see `mtssm.side_model.filters.counts`) at several parameter values."""

    beta: Floats  # (values, rows)
    offset: Floats  # (values, groups, steps), or (values, groups, 1) if constant in time
    slope: Floats  # (values, groups)
    sigma: Floats  # (values,)


class States(NamedTuple):
    """The latent states at several parameter values. Each is (values, subjects, steps)."""

    filtered_mean: Floats
    filtered_var: Floats
    smoothed_mean: Floats
    smoothed_var: Floats


_compiled: dict[str, Callable] = {}
_compiling = threading.Lock()
_LOADING = f"""
import os, sys
from {__name__} import load
for name in sys.argv[1:]:
    load(name)
os._exit(0)  # An orderly exit is slow, and may be waited for.
"""
_elsewhere: dict[str, subprocess.Popen] = {}


def _kernels(module: str) -> Any:
    """Import a module of kernels, and so numba, which the other models need not wait for."""
    return import_module(f"{__package__}.{module}")


def log_likelihood(name: str, counts: Counts, parameters: Parameters) -> Floats:
    """Return log P(u | parameters) with the states integrated out, as (values, subjects)."""
    if name == "gaussian":
        return _run(name, counts, parameters, _room(counts, 1), False)
    # Lanes share a grid that is fine for the least sigma and wide for the greatest.
    scale = np.log2(parameters.sigma / parameters.sigma.min()).astype(int)
    result = np.empty((len(scale), len(counts.first_bundle) - 1))
    for alike in np.unique(scale)[:, None] == scale:
        some = Parameters(*(part[alike] for part in parameters))
        result[alike] = _run(name, counts, some, _room(counts, 1), False)
    return result


def states(name: str, counts: Counts, parameters: Parameters) -> States:
    """Filter and smooth at up to `LANES` parameter values."""
    room = _room(counts, len(counts.first_bundle) - 1)
    _run(name, counts, parameters, room, True)
    return States(*room.transpose(1, 3, 0, 2)[:, : len(parameters.sigma)])


def paths(counts: Counts, parameters: Parameters, rng: np.random.Generator) -> Floats:
    """Draw each subject's whole path, as (values, subjects, steps), at up to `LANES` values.

    Paths always come from the exact filter. Once every trial is on the target's side, the state
    is bounded above and free below; a Gaussian would put attraction where the data show none.
    """
    room = _room(counts, len(counts.first_bundle) - 1, 1)
    room[:] = rng.random(room.shape)
    _run("exact", counts, parameters, room, True)
    return room[:, 0].transpose(2, 0, 1)[: len(parameters.sigma)]


def _room(counts: Counts, subjects: int, parts: int = 4) -> Floats:
    """Make room for the four parts of `States`, or for one of uniforms that become a path."""
    return _kernels("lanes").room_for(subjects, parts, counts.hits.shape[1])


def _run(name: str, counts: Counts, parameters: Parameters, room: Floats, smooth: bool) -> Floats:
    values, subjects = len(parameters.sigma), len(counts.first_bundle) - 1
    packed = [_pack(part) for part in parameters]
    space = _kernels("nodes").allocate(counts)
    result = np.empty((len(packed[0]), subjects, LANES))
    load(name)(counts, space, *packed, result, room, smooth)
    result[np.isnan(result)] = -np.inf
    return result.transpose(0, 2, 1).reshape(-1, subjects)[:values]


def _pack(part: Floats) -> Floats:
    """Turn (values, ...) into (batches, ..., LANES), repeating the last value to fill a batch."""
    if spare := -len(part) % LANES:
        part = np.concatenate([part, np.repeat(part[-1:], spare, axis=0)])
    batches = part.reshape(-1, LANES, *part.shape[1:])
    packed = _kernels("lanes").room_for(len(batches), *part.shape[1:])
    packed[:] = batches.transpose(0, *range(2, batches.ndim), 1)
    return packed


def load(name: str, meanwhile: str | None = None) -> Callable:
    """Load a filter from numba's cache, or say so and compile it.

    If it must be compiled, another process compiles the filter named by `meanwhile`.
    """
    if name not in _compiled:
        with _compiling:
            if name not in _compiled:
                _compiled[name] = _compile(name, meanwhile)
    return _compiled[name]


def _example() -> tuple:
    """Return arguments of the types that the filters take."""
    code, room_for = np.zeros(1, np.int64), _kernels("lanes").room_for
    counts = merge(np.zeros((1, 1), np.int8), code, code, code)
    arrays = room_for(1, 1), room_for(1, 1, 1), room_for(1, 1), room_for(1), room_for(1, 1)
    return counts, _kernels("nodes").allocate(counts), *arrays, _room(counts, 1), False


def compile_elsewhere(*names: str) -> subprocess.Popen:
    """Start a process that puts some filters into numba's cache, unless they are there."""
    command, nowhere = [sys.executable, "-P", "-c", _LOADING, *names], subprocess.DEVNULL
    return subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)


def _stamped(function: Any) -> Callable:
    """Copy a kernel under a name that changes with the source of any of the filters' files.

    numba names its cache after the function, and renews it only if the function's own file changes.
    """
    sources = sorted((f for f in files(__package__).iterdir() if f.name.endswith(".py")), key=str)
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    copy = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    copy.__qualname__ = f"{function.__name__}_{digest[:12]}"
    return copy


def _compile(name: str, meanwhile: str | None) -> Callable:
    import numba
    from numba.core import event

    from mtssm.side_model.filters.lanes import kernel

    if name in _elsewhere:
        _elsewhere.pop(name).wait()

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise MtssmError(
            "NUMBA_DISABLE_JIT is set, but the side model's filters exist only as compiled code. "
            'Unset it and start Python again. The path model, "deviation ~ ...", runs without.'
        )

    class Notice(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if started.data["dispatcher"] is function:
                if meanwhile:
                    _elsewhere[meanwhile] = compile_elsewhere(meanwhile)
                print(f"mtssm: compiling the {name} filter; {later}.", file=sys.stderr, flush=True)

        def on_end(self, _: event.Event) -> None:
            """Stay silent; numba requires the method."""

    try:
        function, later = kernel(cache=True)(_stamped(_kernels(name).run)), "this happens once"
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        function = kernel()(_kernels(name).run)
        later = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
    with event.install_listener("numba:compile", Notice()):
        function.compile(tuple(map(numba.typeof, _example())))
    return function
