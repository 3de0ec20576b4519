"""Studies to learn and test with: a simulated one, and two real ones that are downloaded once."""

from mtssm.datasets.files import fetch
from mtssm.datasets.simulated import demo
from mtssm.datasets.studies import lexical_decision, typicality

__all__ = ["demo", "fetch", "lexical_decision", "typicality"]
