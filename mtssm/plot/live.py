"""Charts that answer the pointer, in a running notebook and with no network.

A cell's output is a picture and nothing more, so it shows on GitHub, in an export and in a reopened
notebook. While the kernel runs, one unseen widget looks for those pictures in the page, and puts
the live chart in the place of each. That widget also holds Vega, once for all charts and panels.

A click on a subject, or a window dragged over time, is answered by the kernel with another chart.
So its numbers come from the same functions as any others.
"""

import functools
from pathlib import Path
from typing import Any

import anywidget
import traitlets

from mtssm.common import MtssmError, collected, painter
from mtssm.plot.describing import ANSWER, VEGA_LITE, described

_KEY, _MOST_KEPT = 48, 60  # live.js takes as many characters from the end of a picture.


class Live(anywidget.AnyWidget):
    """Draws the chart that it is given to `show`. The `shared` one stands in for pictures."""

    _esm = Path(__file__).with_name("live.js").read_text("utf-8")
    _css = Path(__file__).with_name("live.css").read_text("utf-8")
    vega = traitlets.Unicode().tag(sync=True)
    library = traitlets.Unicode().tag(sync=True)  # the id of the widget that has `vega`
    shown = traitlets.Dict().tag(sync=True)

    def __init__(self, library: str = "") -> None:
        super().__init__(library=library)
        self._charts: dict[str, Any] = {}
        self.on_msg(lambda _, message, __: self.send(message | self.reply(message)))

    def keep(self, chart: Any, picture: str = "") -> None:
        """Remember a chart under the end of its picture. The oldest ones stay pictures."""
        self._charts.pop(picture[-_KEY:], None)
        self._charts[picture[-_KEY:]] = chart
        if len(self._charts) > _MOST_KEPT:
            del self._charts[next(iter(self._charts))]

    def show(self, chart: Any) -> None:
        """Draw a chart, or with None nothing."""
        self.keep(chart)
        self.shown = self.reply({"key": ""})

    def reply(self, message: dict[str, Any]) -> dict[str, Any]:
        """Describe the chart that is kept under a `key`, or its answer to what was `picked`."""
        if (chart := self._charts.get(message["key"])) is None:
            return {}
        if not shared().vega:
            shared().vega = painter.draw("js", "export default vegaEmbed;", vl_version=VEGA_LITE)
        with collected() as warnings:
            try:
                chart = vars(chart)[ANSWER][1](message["picked"]) if "picked" in message else chart
            except MtssmError as error:
                return {"warnings": [str(error)]}
        spec, field = described(chart), vars(chart).get(ANSWER, [""])[0]
        return {"spec": spec, "field": field, "warnings": list(dict.fromkeys(warnings))}


@functools.cache
def shared() -> Live:
    """Return the one widget of this kernel that holds Vega."""
    return Live()
