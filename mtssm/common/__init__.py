"""What every layer shares: errors, array types, wording, memory limits and parallel work."""

from mtssm.common.arrays import (  # isort: skip
    GRID, Floats, Integers, Mask, Rng, by_cluster, cluster_degrees_of_freedom, constant_within,
    logistic, number_rows, t_reach,
)  # fmt: skip
from mtssm.common.attributes import FitAttrs, StudyAttrs

from mtssm.common.files import (  # isort: skip
    catalogue, check_writable, missing_file, replacing, unquoted, user_path,
)  # fmt: skip
from mtssm.common.memo import remembered, remembering
from mtssm.common.parallel import Progress, Team, repeat, reporter, run_tasks

from mtssm.common.wording import (  # isort: skip
    Overview, at_note, counted, digits_for, lowered, mean_and_interval, number, p_is, p_value,
    printable, series, side,
)  # fmt: skip
from mtssm.errors import (  # isort: skip
    Message, MtssmError, Remedy, check_choice, check_count, collected, listing, muted, unknown,
    warn, worded,
)  # fmt: skip

NOTES = catalogue("common/notes")
