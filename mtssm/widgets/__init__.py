"""Panels for JupyterLab: from a folder of files to a figure by clicking.

Each panel shows itself as a cell's last value, and shows the Python that does the same.
"""

from mtssm.common import lazy_grammar  # isort: skip
from mtssm import moved
from mtssm.widgets.explore import ExplorePanel, ProfilePanel
from mtssm.widgets.fitting import FitPanel
from mtssm.widgets.load import LoadPanel
from mtssm.widgets.playground import Playground
from mtssm.widgets.try_out import TryOut
from mtssm.widgets.workbench import Workbench

__all__ = [
    "ExplorePanel", "FitPanel", "LoadPanel", "Playground", "ProfilePanel", "TryOut", "Workbench",
]  # fmt: skip

moved.serve()
