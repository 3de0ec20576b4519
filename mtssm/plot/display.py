"""How charts appear: as pictures that need no network, and at what size."""

import functools
import sys
from typing import Any

import altair as alt

from mtssm.errors import MtssmError, check_choice, check_count

Chart = alt.LayerChart | alt.VConcatChart


def offline(format: str = "svg") -> None:
    """Show all Altair charts in this notebook as pictures, which need no network.

    The first mtssm chart in a Jupyter kernel does this for you, unless you chose a renderer
    yourself. ``altair.renderers.enable("default")`` undoes it.

    Parameters
    ----------
    format : {"svg", "png"}
        The kind of picture.
    """
    check_choice("format", format, ("svg", "png"))
    alt.renderers.enable(format)


@functools.cache
def show_in_notebook() -> None:
    """Once, and only in a Jupyter kernel, replace the default renderer, which needs a CDN."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel") and alt.renderers.active == "default" and not alt.renderers.options:
        offline()


def resize(chart: Any, width: int | None = None, height: int | None = None) -> Any:
    """Return a copy of a chart in which every panel has a new size.

    Parameters
    ----------
    chart : Altair chart
        One panel, several, or a combination of charts.
    width, height : int, optional
        The size of a panel's plotting area, in pixels.
    """
    if not isinstance(chart, alt.TopLevelMixin):
        raise MtssmError(f"resize needs a chart from mtssm.plot; got a {type(chart).__name__}.")
    copy: Any = chart.copy(deep=False)
    for name in ("vconcat", "hconcat", "concat"):
        if hasattr(copy, name):
            copy[name] = [resize(part, width, height) for part in copy[name]]
            return copy
    if isinstance(copy, alt.FacetChart):
        copy.spec = resize(copy.spec, width, height)
        return copy
    for name, size in (("width", width), ("height", height)):
        if size is not None:
            check_count(name, size, 1)
            copy[name] = size
    return copy
