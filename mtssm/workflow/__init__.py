"""The logic behind the widgets, the report and the command line, which any script can call."""

from mtssm import moved

__getattr__ = moved.old_names(__name__)
