"""Studies to learn and test with: two simulated ones, and two real ones to download once."""

from mtssm.datasets.choices import free_choice
from mtssm.datasets.files import fetch
from mtssm.datasets.simulated import demo
from mtssm.datasets.studies import lexical_decision, typicality

__all__ = ["demo", "fetch", "free_choice", "lexical_decision", "typicality"]
