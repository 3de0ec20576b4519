"""From a formula and the trial variables to the columns of a model."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
