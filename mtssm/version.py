"""The version, and what earlier ones got wrong in the fits that they saved."""

from collections.abc import Iterator
from typing import Any

__version__ = "0.5.1"
"""The one source of the number. It is raised whenever a result changes."""

_UNNUMBERED = "0.1.0"  # Three releases had this number, and only a fit's attributes tell which.


def outdated(fit: Any) -> Iterator[str]:
    """Yield each thing that is wrong in a saved fit, and that only fitting again can mend."""
    attrs = fit.attrs
    if attrs.get("mtssm_version") != _UNNUMBERED or "formula" not in attrs:
        return
    if attrs.get("model", "side") != "side":
        if "intervals" not in attrs:
            yield "its intervals are not robust, so too narrow if groups differ in spread"
        return
    if attrs["slopes"]:
        yield "its slopes can show an effect where there is none"
    if attrs["intervals"] == "robust":
        yield 'the sds in fit["states"], and so the bands of plot.states, are too narrow'
        if "prior_after_widening" not in attrs and fit["constant_data"]["prior_sd"].min() < 5:
            yield "its narrow priors count for too little"
