"""The controls of the Explore panel, as one fit calls for them."""

from types import SimpleNamespace
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr

from mtssm.fits.layout import observed
from mtssm.questions import effects
from mtssm.widgets import parts
from mtssm.workflow import choices

_MEASURES = ("MAD", "AUC", "AD", "MAD_time", "xpos_flips", "xpos_reversals", "initiation_time")
_MEASURES += ("idle_time", "RT", "total_dist", "vel_max", "acc_max", "sample_entropy")  # type: ignore[assignment]
_CHECKS = [
    ("trials on the distractor's side", "share"),
    ("angles", "angles"),
    ("side changes", "changes"),
    ("mean angle of each subject", "mean_angle"),
    ("reconstruction", "reconstruction"),
    ("all", ""),
]


class Controls:
    """Every control that a view can ask for: `named` by name, and `held` by variable."""

    def __init__(self, fit: xr.DataTree) -> None:
        self.levels, self.formula = effects.factors(fit), fit.attrs["formula"]
        covariates = effects.covariates(fit)
        subjects = fit["states"]["subject"].to_numpy().tolist()
        groups = choices.subject_variables(choices.varying(observed(fit)))
        sizes = ", ".join(str(max(round(len(subjects) * k), 4)) for k in (0.5, 1, 2))

        def choice(label: str, options: Any) -> w.Dropdown:
            return parts.labelled(w.Dropdown, label, options=list(options))

        counts = [
            ("suggested", ""),
            *((str(k), k) for k in range(2, min(8, len(subjects) - 1) + 1)),
        ]
        window = {"value": (30, 50), "min": 0, "max": 100}
        self.named = {
            "factor": choice("Conditions", self.levels),
            "reference": choice("Compare", []),
            "covariate": choice("Covariate", covariates),
            "window": parts.labelled(w.IntRangeSlider, "Window (%)", 330, **window),
            "shade": parts.labelled(w.Checkbox, "Shade it", value=True, indent=False),
            "subject": choice("Subject", [(str(subject), subject) for subject in subjects]),
            "clusters": parts.labelled(w.SelectionSlider, "Clusters", 320, options=counts),
            "group": choice("Variable", groups),
            "varying": choice("Effect of", fit.attrs["time_varying"]),
            "scale": choice("Scale", ["log-odds", "probability"]),
            "check": choice("Check", _CHECKS),
            "measure": choice("Measure", _MEASURES),
            "subjects": parts.labelled(w.Text, "Subjects", 200, value=sizes),
            "stimuli": parts.labelled(w.Text, "Stimuli", 200, placeholder="as in the pilot"),
            "runs": parts.labelled(w.IntText, "Runs", 130, value=200),
        }
        self.held = {
            name: choice(f"at {name}", [("(average)", ""), *((v, v) for v in levels)])
            for name, levels in self.levels.items()
        } | {name: _slider(name, covariates[name].to_numpy()) for name in covariates}
        self._unmoved = {name: control.value for name, control in self.held.items()}
        self.offers = {
            "factor": bool(self.levels),
            "covariate": not covariates.empty,
            "time_varying": len(fit.attrs["time_varying"]) > 0,
            "population": bool(fit.attrs["population"]),
            "group": bool(groups),
        }

    def visible(self, names: tuple[str, ...]) -> list[w.Widget]:
        """Return the controls of a view, leaving out lists that have nothing to choose from."""
        factor = self.named["factor"].value
        against = [(f"with {level}", level) for level in self.levels.get(factor, [])]
        parts.offer(self.named["reference"], [("all pairs", ""), *against])
        shown = [self.named[name] for name in names if name != "at"]
        shown += [
            control for name, control in self.held.items() if name != factor and "at" in names
        ]
        return [control for control in shown if getattr(control, "options", True)]

    def chosen(self) -> SimpleNamespace:
        """Return the controls' values. `at` holds the variables moved off their average."""
        values = {name: None if c.value == "" else c.value for name, c in self.named.items()}
        at = {
            name: float(f"{c.value:.12g}") if isinstance(c.value, float) else c.value
            for name, c in self.held.items()
            if c.value != self._unmoved[name] and name != values["factor"]
        }
        return SimpleNamespace(**values, at=at or None, formula=self.formula)


def _slider(name: str, values: np.ndarray) -> w.FloatSlider:
    """Make a slider in round steps over the observed range, which starts at the mean."""
    digits = 1 - int(np.floor(np.log10(np.ptp(values) or 1.0) - 0.3))
    step = 10.0**-digits
    low, high = np.ceil(values.min() / step) * step, np.floor(values.max() / step) * step
    limits = {"min": min(low, values.mean()), "max": max(high, values.mean()), "step": step}
    readout = f".{max(digits, 0)}f"
    return parts.labelled(
        w.FloatSlider, f"at {name}", 360, value=values.mean(), readout_format=readout, **limits
    )
