"""The panel for teaching: the model's three layers respond to its three parameters."""

from typing import Any

import ipywidgets as w

from mtssm.widgets import parts
from mtssm.widgets.try_out import TryOut
from mtssm.workflow import scripting
from mtssm.workflow.controls import HINTS


class Playground(TryOut):
    """Move beta, sigma and kappa, and watch state, probability and angles respond.

    Attributes
    ----------
    code : str
        The Python that draws the chart.
    """

    def __init__(self) -> None:
        self.beta = w.FloatSlider(1.5, min=-4, max=4, step=0.25)
        self.sigma = w.FloatSlider(0.4, min=0.05, max=1.5, step=0.05)
        self.kappa, self.seed = w.FloatSlider(40, min=2, max=200, step=2, readout_format=".0f"), 1
        sliders = {"beta": self.beta, "sigma": self.sigma, "kappa": self.kappa}
        super().__init__(lambda **values: scripting.Scope()(self._chart(values)), **sliders)
        style, controls, *shown = self.children
        controls.children += (parts.button("Another subject", self.another),)
        self.children = [style, w.HTML(parts.say(HINTS["playground"])), controls, *shown]

    def another(self) -> None:
        """Draw new random numbers."""
        self.seed += 1
        self._call()

    def _chart(self, values: dict[str, Any]) -> scripting.Code:
        rounded = {name: round(value, 6) for name, value in values.items()}
        return scripting.call("plot.playground", **rounded, seed=self.seed)

    def _written(self, values: dict[str, Any]) -> str:
        return scripting.script({"chart": self._chart(values)}, ["chart"]) + "chart\n"
