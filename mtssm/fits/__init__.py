"""What the two models have in common: the layout of a fit, and how it is opened."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
