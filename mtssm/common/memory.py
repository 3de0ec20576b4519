"""Refuse work that this computer cannot hold, before any of it is begun."""

from contextlib import suppress
from pathlib import Path

from mtssm.errors import MtssmError

_ALWAYS_ROOM = 2e8


def room() -> float:
    """Return the bytes that this process could still take, within any limit that is set on it."""
    import psutil

    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().total - used.rss]
    with suppress(OSError, ValueError):  # A container's limit, as on Binder.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    with suppress(ImportError):  # Windows has no such limit.
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - used.vms)
    return max(min(limits), 0)


def require(size: float, what: str, fix: str) -> None:
    """Refuse `what`, which needs `size` bytes, if there is no room for it."""
    if size > _ALWAYS_ROOM and size > (free := room()):
        raise MtssmError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{free / 1e9:,.1f} GB. {fix}"
        )
