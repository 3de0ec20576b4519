"""Experiment builders whose files the general rules read, once they know a few names.

These are OpenSesame, jsPsych, PsychoPy and magpie, and the JATOS server that hosts such studies.
"""

import re
from collections.abc import Iterable

from mtssm.reading import names
from mtssm.reading.recorders import register_columns, register_files, register_recorder

# OpenSesame
register_columns(10, trial=["count_trial", "count_trial_sequence"])
# jsPsych, and the ways in which scripts respell its counter
register_columns(20, trial=["trial_index", "trial_idx", "trial_count"])
register_columns(20, points=["mouse_tracking_data"])
# PsychoPy, which has a counter for each loop
register_columns(40, trial=["trials.thisN", "*.thisN"])
# magpie
register_columns(70, subject=["submission_id"], block=["trial_name"])
register_columns(70, x=["mt_x", "mousetrackingX"], t=["mt_time", "mousetrackingTime"])
# JATOS
register_files(ignored=["metadata.json"])


@register_recorder("no_positions")
def _jspsych_without_points(columns: Iterable[str]) -> str | None:
    column = names.match("mouse_tracking_data", columns)
    cause = "The mouse was never moved, or the export lost them: try jsPsych's JSON export."
    return column and f"The column {column!r} holds no points. {cause}"


@register_recorder("subject")
def _jatos_run(file: str) -> str | None:
    """Return the number of a run of the study, which has a file for each component."""
    run = re.search(r"study_result_(\d+)/comp[-_]result_\d+/data$", file)
    return run[1] if run else None
