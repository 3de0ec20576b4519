"""The study: its trials as a table, their preparation, and what needs no fit."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
