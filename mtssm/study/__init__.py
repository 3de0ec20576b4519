"""The study: its trials as a table, their preparation, and what needs no fit."""

from mtssm.study.clock import USUAL_WINDOW, Clock, clock_of, in_ms, step_coords, window_steps
from mtssm.study.descriptive import level_coords
from mtssm.study.measures import MEASURES, Measured, is_measure, is_scaled, measure, measure_once
from mtssm.study.outcomes import SIDE
from mtssm.study.selection import select
from mtssm.study.trajectory_types import TYPE, TYPES
