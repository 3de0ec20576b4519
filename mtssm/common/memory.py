"""Refuse work that this computer cannot hold, before any of it is begun."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mtssm.errors import MtssmError

_ALWAYS_ROOM = 5e7
_CGROUPS = Path("/sys/fs/cgroup")
_ACCOUNTS = [  # For both versions of Linux's control groups: the limit, the use and its caches.
    ("memory.max", "memory.current", ""),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "total_"),
]


def room() -> float:
    """Return the bytes that this process could still take, within any limit that is set on it."""
    import psutil

    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().total - used.rss, *_left_in_container()]
    with suppress(ImportError):  # Windows has no such limit.
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - used.vms)
    return max(min(limits), 0)


def _left_in_container() -> Iterator[int]:
    """Yield what all the processes of a container, such as Binder's kernels, have left of it.

    Cached files count as free, since Linux drops them when it must.
    """
    for limit, usage, prefix in _ACCOUNTS:
        with suppress(OSError, ValueError):  # There is no such file, or the limit is "max".
            most, used = (int((_CGROUPS / name).read_bytes()) for name in (limit, usage))
            with suppress(OSError):
                words = (_CGROUPS / limit).with_name("memory.stat").read_text("ascii").split()
                sizes = dict(zip(words[::2], map(int, words[1::2]), strict=True))
                used -= sum(sizes.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            yield most - used


def require(size: float, what: str, fix: str) -> None:
    """Refuse `what`, which needs `size` bytes, if there is no room for it."""
    if size > _ALWAYS_ROOM and size > (free := room()):
        cause = f"{what} would need about {size / 1e9:,.2f} GB of memory, and the limit here is"
        others = "Or shut down other notebooks' kernels." * ("ipykernel" in sys.modules)
        raise MtssmError(f"{cause} {free / 1e9:,.2f} GB.", fix, others)


def release() -> None:
    """Give freed memory back to the system. Linux's C library would keep it for later."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Not every C library has it.
            ctypes.CDLL(None).malloc_trim(0)
