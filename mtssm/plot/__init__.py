"""Charts of data, fits, profiles, checks and studies.

Each function returns a plain Altair chart: restyle it, combine it with ``|`` and ``&``, and write
it with ``chart.save("figure.svg")``, or .png or .pdf. A chart of a fit also takes the result of
the function of the same name in `mtssm`, so that nothing is computed twice.
"""

from mtssm.common import lazy_grammar  # isort: skip
from mtssm import moved

from mtssm.plot.courses import (  # isort: skip
    attraction, curves, onsets, population_profile, probability_curves, switching, time_course,
)  # fmt: skip
from mtssm.plot.descriptives import (  # isort: skip
    angles, heatmap, histogram, measure, rose, trajectories, trajectory_types,
)  # fmt: skip
from mtssm.plot.diagnostics import autocorrelation, checks, trace
from mtssm.plot.display import offline, resize
from mtssm.plot.estimates import contrasts, individual_effects, means, posterior, trends
from mtssm.plot.labelling import labels, relabel
from mtssm.plot.printing import caption, journal, numbers
from mtssm.plot.simulations import playground, power, ranks
from mtssm.plot.specifications import multiverse
from mtssm.plot.style import PALETTE

from mtssm.plot.subjects import (  # isort: skip
    clusters, compare_profiles, profiles, states, subject, window_attraction,
)  # fmt: skip

_OF_CURVES = "attraction", "population_profile", "probability_curves", "time_course"
moved.share_path(curves, "mtssm.plot.curves", *_OF_CURVES)

__all__ = [
    "PALETTE", "angles", "attraction", "autocorrelation", "caption", "checks", "clusters",
    "compare_profiles", "contrasts", "curves", "heatmap", "histogram", "individual_effects",
    "journal", "labels", "means", "measure", "multiverse", "numbers", "offline", "onsets",
    "playground", "population_profile", "posterior", "power", "probability_curves", "profiles",
    "ranks", "relabel", "resize", "rose", "states", "subject", "switching", "time_course", "trace",
    "trajectories", "trajectory_types", "trends", "window_attraction",
]  # fmt: skip

moved.serve()
