"""The panel for teaching: the model's three layers respond to its three parameters."""

import ipywidgets as w

from mtssm.widgets import parts
from mtssm.workflow import scripting

_HELP = (
    "One simulated subject in two conditions. Beta shifts one condition towards the distractor, "
    "sigma sets how far the hidden state wanders at each step, and kappa how tightly the angles "
    "gather at the two labels. The random numbers stay the same until you ask for another subject."
)


class Playground(parts.Panel):
    """Move beta, sigma and kappa, and watch state, probability and angles respond.

    Attributes
    ----------
    code : str
        The Python that draws the chart.
    """

    def __init__(self) -> None:
        super().__init__()

        def slider(label: str, value: float, low: float, high: float, step: float) -> w.FloatSlider:
            limits = {"value": value, "min": low, "max": high, "step": step}
            readout = ".2f" if step < 1 else ".0f"
            return parts.labelled(w.FloatSlider, label, 240, readout_format=readout, **limits)

        self.beta = slider("beta", 1.5, -4, 4, 0.25)
        self.sigma = slider("sigma", 0.4, 0.05, 1.5, 0.05)
        self.kappa = slider("kappa", 40, 2, 200, 2)
        self.seed, self.code = 1, ""
        self.status, self.figure, self._listing = w.HTML(), parts.Figure(), w.HTML()
        self.watch(self._draw, self.beta, self.sigma, self.kappa)
        another = parts.button("Another subject", self.another)
        controls = parts.row(self.beta, self.sigma, self.kappa, another)
        self.arrange(w.HTML(parts.say(_HELP)), controls, self.figure, self.status, self._listing)
        self._draw()

    def another(self) -> None:
        """Draw new random numbers."""
        self.seed += 1
        self._draw()

    def _draw(self) -> None:
        values = {n: round(getattr(self, n).value, 6) for n in ("beta", "sigma", "kappa")}
        code = scripting.call("plot.playground", **values, seed=self.seed)
        self.code = scripting.script({"chart": code}, ["chart"]) + "chart\n"
        self._listing.value = parts.listed(self.code)
        with parts.reporting(self.status, "Drawing…"), self.figure.redrawing():
            self.figure.draw(scripting.Scope()(code))
