"""Studies to learn and test with: two simulated ones, and two real ones to download once."""

from mtssm.datasets.simulated import demo, free_choice
from mtssm.datasets.studies import fetch, lexical_decision, typicality

__all__ = ["demo", "fetch", "free_choice", "lexical_decision", "typicality"]
