"""From a lab's files to a raw dataset, and back to a table.

`sources` finds the files, `tables` opens them, `detect` finds the cursor's columns, `layouts` takes
out the samples, `recording` screens them, and `join` and `ragged` make one dataset of them all.
What is peculiar to one recorder is in `recorders`.
"""

from mtssm.reading.ragged import to_frame
from mtssm.reading.recorders import import_all, register_columns, register_files, register_recorder
from mtssm.reading.study import columns, read

import_all()

__all__ = ["columns", "read", "register_columns", "register_files", "register_recorder", "to_frame"]
