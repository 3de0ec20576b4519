"""Questions to a fit. Each is written once, and never asks which model it is talking to."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
