"""The controls of the Explore panel, as one fit calls for them."""

from types import SimpleNamespace
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr

from mtssm.fits.fitted import Fitted
from mtssm.fits.layout import observed
from mtssm.questions import effects
from mtssm.study.clock import USUAL_WINDOW, clock_of, in_ms
from mtssm.study.trials import ROW
from mtssm.widgets import parts
from mtssm.workflow import choices

_CHECKS = [
    ("trials on the distractor's side", "share"),
    ("angles", "angles"),
    ("side changes", "changes"),
    ("mean angle of each subject", "mean_angle"),
    ("reconstruction", "reconstruction"),
    ("all", ""),
]
_PATH_CHECKS = [("mean course", "average"), ("spread over time", "spread")]
_PATH_CHECKS += [("distribution", "distribution"), ("spread of each subject", "subject_spread")]
_ADJUST = [("none", ""), ("Holm", "holm"), ("Bonferroni", "bonferroni")]


class Controls:
    """Every control that a view can ask for: `named` by name, and `held` by variable."""

    def __init__(self, fit: xr.DataTree) -> None:
        opened, data = Fitted.of(fit), observed(fit)
        self.levels, covariates = effects.factors(opened), effects.covariates(opened)
        side, steps = opened.kind == "side", opened.values.shape[1] > 1
        self.kinds = {"", opened.kind, "steps" * (steps and not side)}
        self._about = {"formula": fit.attrs["formula"], "levels": self.levels, "side": side}
        self._about |= {"blind": opened.blind, "fixed": fit.attrs.get("stimuli") == "fixed"}
        subjects, table = np.asarray(opened.spec.subjects).tolist(), choices.varying(data)
        groups = choices.likely(choices.subject_variables(table), opened.spec.between)
        timed = [names[0] if len(names) == 1 else tuple(names) for names in opened.timed]
        variables = [(name, name) for name in (*self.levels, *covariates)]
        checks = _CHECKS if side else [*_PATH_CHECKS[0 if steps else 2 :], _CHECKS[-1]]
        sizes = ", ".join(str(max(round(len(subjects) * k), 4)) for k in (0.5, 1, 2))

        def choice(label: str, options: Any) -> w.Dropdown:
            return parts.labelled(w.Dropdown, label, options=list(options))

        counts = [
            ("suggested", ""),
            *((str(k), k) for k in range(2, min(8, len(subjects) - 1) + 1)),
        ]

        def tick(label: str, value: bool = False) -> w.Checkbox:
            return parts.labelled(w.Checkbox, label, value=value, indent=False)

        clock = clock_of(data).values if "step" in data.dims else np.array([0, 100])
        low, high = int(np.ceil(clock[0])), int(clock[-1])
        window = {"min": low, "max": high}
        window["value"] = tuple(low + (high - low) * p // 100 for p in USUAL_WINDOW)  # type: ignore[assignment]
        self.named = {
            "factor": choice("Conditions", self.levels),
            "by": choice("by", []),
            "crossed": tick("Difference of differences"),
            "weights": parts.labelled(w.Text, "or weights", 190, placeholder="such as -1 0 1"),
            "adjust": choice("Correction", _ADJUST),
            "variable": choice("Effect of", [*variables, ("(their own level)", "")]),
            "of": choice("For each", ["subject", *["stimulus"] * ("stimulus" in table)]),
            "outcome": choice("Curve", choices.outcomes(data, table, False)["path"]),
            "difference": tick("As a difference"),
            "reference": choice("Compare", []),
            "covariate": choice("Covariate", covariates),
            "window": parts.labelled(
                w.IntRangeSlider, f"Window ({'ms' if in_ms(data) else '%'})", 330, **window
            ),
            "shade": tick("Mark it", True),
            "subject": choice("Subject", [(str(subject), subject) for subject in subjects]),
            "clusters": parts.labelled(w.SelectionSlider, "Clusters", 320, options=counts),
            "group": choice("Variable", groups),
            "varying": choice("Effect of", [(_crossed(names), names) for names in timed]),
            "scale": choice("Scale", ["log-odds", "probability"] * side),
            "check": choice("Check", checks),
            "measure": choice("Measure", choices.MEASURES),
            "subjects": parts.labelled(w.Text, "Subjects", 200, value=sizes),
            "stimuli": parts.labelled(w.Text, "Stimuli", 200, placeholder="as in the pilot"),
            "effect": parts.labelled(w.Text, "Effect", 200, placeholder="as in the pilot"),
            "runs": parts.labelled(w.IntText, "Runs", 130, value=2000),
        }
        self.held = {
            name: choice(f"at {name}", [("(average)", ""), *((v, v) for v in levels)])
            for name, levels in self.levels.items()
        } | {name: _slider(name, covariates[name].to_numpy()) for name in covariates}
        self._names: tuple[str, ...] = ()
        self._unmoved = {name: control.value for name, control in self.held.items()}
        self.offers = {
            "factor": bool(self.levels),
            "covariate": not covariates.empty,
            "time_varying": bool(timed),
            "paths": ROW not in data,
            "profiles": steps,
            "population": bool(fit.attrs.get("population")),
            "group": bool(groups),
        }

    def visible(self, names: tuple[str, ...]) -> list[w.Widget]:
        """Return the controls of a view, leaving out lists that have nothing to choose from."""
        factor = self.named["factor"].value
        against = [(f"with {level}", level) for level in self.levels.get(factor, [])]
        parts.offer(self.named["reference"], [("all pairs", ""), *against])
        main = self.named["varying"].value if "varying" in names else "factor" in names and factor
        others = [name for name in self.levels if name != main and not isinstance(main, tuple)]
        parts.offer(self.named["by"], [("(nothing)", ""), *others] if others else [])
        by, many = self.named["by"].value, len(against) > 2
        crossed = bool(by) and "crossed" in names and self.named["crossed"].value
        idle = {"crossed": not by, "weights": crossed or not many, "reference": crossed}
        idle |= {"adjust": not (many or by), "at": True}
        if idle["weights"]:
            self.named["weights"].value = ""
        shown = [self.named[name] for name in names if not idle.get(name)]
        free = [name for name in self.held if name not in (factor, by if "by" in names else None)]
        shown += [self.held[name] for name in free if "at" in names]
        self._names = names
        return [control for control in shown if getattr(control, "options", True)]

    def chosen(self) -> SimpleNamespace:
        """Return the controls' values. `at` holds the variables moved off their average."""
        values = {name: None if c.value == "" else c.value for name, c in self.named.items()}
        at = {
            name: float(f"{c.value:.12g}") if isinstance(c.value, float) else c.value
            for name, c in self.held.items()
            if c.value != self._unmoved[name] and name != values["factor"]
        }
        values |= {name: None for name in ("by", "crossed", "weights") if name not in self._names}
        return SimpleNamespace(**values, **self._about, at=at or None)


def _crossed(names: str | tuple[str, ...]) -> str:
    return names if isinstance(names, str) else " \N{MULTIPLICATION SIGN} ".join(names)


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
