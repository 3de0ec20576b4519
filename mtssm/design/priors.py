"""Normal priors on a design's coefficients, as users give them."""

from collections.abc import Mapping

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.errors import MtssmError, unknown

Priors = Mapping[str, tuple[float, float]] | tuple[float, float] | None


def normal_priors(priors: Priors, terms: list[str], usual_sd: float) -> tuple[Floats, Floats]:
    """Return the prior mean and sd of each term."""
    table = dict.fromkeys(terms, (0.0, usual_sd))
    given = (
        priors if isinstance(priors, Mapping) else dict.fromkeys(terms if priors else (), priors)
    )
    for term, prior in given.items():
        if term not in table:
            raise unknown("term", term, terms)
        try:
            mean, sd = map(float, prior)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            mean = sd = np.nan
        if not (np.isfinite(mean) and 1e-6 <= sd <= 1e6):
            raise MtssmError(
                f"The prior of {term!r} must be (mean, sd), with sd from 1e-6 to 1e6; "
                f"got {prior!r}."
            )
        table[term] = (mean, sd)
    means, sds = np.array(list(table.values())).T
    return means.copy(), sds.copy()
