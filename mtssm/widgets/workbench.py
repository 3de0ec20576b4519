"""All the panels as tabs, each fed by the one before it."""

from typing import Any

import ipywidgets as w
import xarray as xr

from mtssm.fits.fitted import Fitted
from mtssm.widgets import parts
from mtssm.widgets.browser import Browser
from mtssm.widgets.explore import ExplorePanel
from mtssm.widgets.fitting import FitPanel
from mtssm.widgets.load import LoadPanel
from mtssm.widgets.playground import Playground
from mtssm.workflow import scripting


class Workbench(parts.Panel):
    """From files to a figure by clicking: load, fit and explore, with the playground beside them.

    Attributes
    ----------
    raw, data, fit : Dataset, Dataset and DataTree, or None
        The results of the choices that the tabs show now.
    code : str
        The Python that goes from the files to the figure.
    load, fitting, explore : LoadPanel, FitPanel, ExplorePanel
        The tabs.
    """

    def __init__(self) -> None:
        super().__init__()
        self.load, self.fitting, self.explore = LoadPanel(), FitPanel(None), ExplorePanel(None)
        self._next = [
            parts.button("Next: fit a model", lambda: self._turn_to(1), primary=True),
            parts.button("Next: explore the fit", lambda: self._turn_to(2), primary=True),
        ]
        self.load.actions.children, self.fitting.actions.children = self._next[:1], self._next[1:]
        self._comparable: dict[scripting.Code, bool] = {}
        self._playground, self._top = w.VBox(), Browser()
        panels = [self.load, self.fitting, self.explore, self._playground]
        self.tabs = w.Tab(panels, titles=["1. Load", "2. Fit", "3. Explore", "Playground"])
        self.tabs.observe(self._turned, "selected_index")
        self.load.on_change, self.fitting.on_change = self._loaded, self._fitted
        self.arrange(self._top, self.tabs)
        self._loaded()

    @property
    def raw(self) -> xr.Dataset | None:
        """The study as it was read."""
        return self.load.raw

    @property
    def data(self) -> xr.Dataset | None:
        """The prepared trials."""
        return self.load.data

    @property
    def fit(self) -> xr.DataTree | None:
        """The fit of the current data and settings."""
        return self.fitting.fit

    @property
    def code(self) -> str:
        """The Python for all that has been done so far."""
        return self.load.code if self.fit is None else self.explore.code

    def _turn_to(self, tab: int) -> None:
        self.tabs.selected_index = tab
        self._top.scroll()

    def _turned(self, change: Any) -> None:
        if self.tabs.children[change.new] is self._playground and not self._playground.children:
            self._playground.children = [Playground()]

    def _loaded(self) -> None:
        parts.show(self._next[0], self.data is not None)
        self.fitting.use(self.data, self.load.definitions, self.raw, self.load.added)

    def _fitted(self) -> None:
        parts.show(self._next[1], self.fit is not None)
        history = self.fitting.history
        for code in history.keys() - self._comparable:  # Opening a fit takes time, so ask once.
            self._comparable[code] = Fitted.of(history[code]).can("comparison")
        names = {_name(code): code for code in history if self._comparable[code]}
        current = {n: scripting.name("fit") for n, c in names.items() if history[c] is self.fit}
        fits = {name: history[code] for name, code in names.items()}
        origin = self.fitting.definitions | {"fits": scripting.mapping(names | current)}
        self.explore.use(self.fit, self.raw, fits, origin)


def _name(code: scripting.Code) -> str:
    """Name a fit by its arguments after the data, which tell it from every other."""
    arguments = code.source.partition(", ")[2].removesuffix(")")
    return arguments.replace('"', "").replace(", seed=1,", ",").removesuffix(", seed=1")
