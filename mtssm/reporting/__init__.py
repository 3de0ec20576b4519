"""Write a fit up: its findings, the methods paragraph, and one HTML file with everything."""

from mtssm.reporting.page import report
from mtssm.reporting.paragraph import methods

__all__ = ["methods", "report"]
