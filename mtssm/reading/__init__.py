"""From a lab's files to a raw dataset, and back to a table."""

from mtssm.reading.frame import to_frame
from mtssm.reading.study import columns, read

__all__ = ["columns", "read", "to_frame"]
