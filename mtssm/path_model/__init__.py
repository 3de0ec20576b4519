"""The hierarchical model of whole paths, or of one measure a trial."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
