"""How much `read` takes on. Each limit lies far above real studies."""

from mtssm.common import MtssmError, Remedy, memory

FILE_BYTES = 1_000_000_000
TRIAL_SAMPLES = 1_000_000
JSON_DEPTH = 64
_GROWTH = 6  # Reading takes at least this many times a file's size in memory.


def check_size(size: int) -> None:
    """Refuse a file that is larger than the limit, as stored or once unpacked."""
    if size > FILE_BYTES:
        limit = f"{FILE_BYTES / 1e6:,.0f} MB of data, the limit for one file"
        fix = "Split it, for example by subject, and read the folder."
        raise MtssmError(f"It holds more than {limit}. {fix}")
    fix = "Split it, or keep fewer columns."
    memory.require(_GROWTH * size, f"Its {size / 1e6:,.0f} MB of data", fix)


def check_samples(count: int) -> None:
    """Refuse a trial with more samples than the limit."""
    if count > TRIAL_SAMPLES:
        cause = f"A trial has {count:,} samples; the limit is {TRIAL_SAMPLES:,}."
        fix = Remedy("check that trial= names the column that tells trials apart.", trial=...)
        raise MtssmError(cause, "Remove that trial, or", fix)
