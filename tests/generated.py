"""Seeded studies with a planted truth, as a table, as raw data and as prepared data.

Every study has a factor `cue` of 2-5 levels, a second variable `load` with two, and a covariate
`freq`. The levels are unbalanced and some trials are missing. The seed picks the model, the way
`load` is stored and what the formula does to `freq`, so that a few seeds cover each of them.

A trial's `score` is the sum of the three planted effects and of noise by subject, stimulus and
trial. Its path bends towards the distractor by the same amounts, each from its time in `ONSETS`.
"""

import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

import mtssm

MODELS = ("table", "path", "path in ms", "side", "side in ms")
CURVES = {
    "log": "log(freq)",
    "reciprocal": "I(1000 / freq)",
    "square": "(freq + I(freq**2))",
    "poly": "poly(freq, 2)",
    "spline": "cr(freq, df=3)",
    "line": "freq",
}
COLUMNS = {"log": np.log, "reciprocal": lambda freq: 1000 / freq}
"""The curves that one column can stand for."""
LOADS = ("true or false", "shared labels", "coded", "own labels")
FORMULAS = ("cue * load + {}", "cue + load + {}", "cue * {} + load")
COLOURS = ("red", "blue", "green", "gold", "pink")
ONSETS = {"cue": 120, "load": 320, "freq": 200}
DURATION, INTERVAL, BEND = 700, 20, 0.05


def seeds(usual=6):
    """The seeds to test: MTSSM_SEEDS is a count, such as 200, or a range, such as 40:60."""
    return range(*map(int, os.environ.get("MTSSM_SEEDS", str(usual)).split(":")))


@dataclass(frozen=True)
class Study:
    """A study and its truth. `dataclasses.replace` gives a variant, which is analysed afresh."""

    table: pd.DataFrame  # One row a trial.
    parts: pd.DataFrame  # What each variable and the noise add to each trial's score.
    model: str
    curve: str
    terms: str
    means: dict  # By factor and level, averaged over the other factor, with freq at its centre.
    slope: float  # Of freq at its mean, averaged over the factors.
    pixels: float = 1.0

    @property
    def side(self):
        return self.model.startswith("side")

    @property
    def formula(self):
        outcome = "score ~ " if self.model == "table" else "" if self.side else "deviation ~ "
        return outcome + self.terms

    @property
    def options(self):
        """The arguments of `fit`. A prior that counted would make units and coding matter."""
        side = {"priors": (0, 1000), "chains": 2, "time_varying": "cue" if self.timed else None}
        return {"seed": 1, "progress": False, **(side if self.side else {})}

    @property
    def timed(self):
        """Whether the effect of `cue` has a time course."""
        return self.model not in ("table", "side")

    @cached_property
    def samples(self):
        """One row a sample, as a recorder writes them."""
        table, parts = self.table, self.parts.loc[self.table.index]
        row = np.repeat(np.arange(len(table)), table["rt"] // INTERVAL + 1)
        t = pd.Series(row).groupby(row).cumcount().to_numpy() * INTERVAL
        end = table["rt"].to_numpy()[row]

        def bump(onset):
            return np.sin(np.pi * np.clip((t - onset) / (end - onset), 0, 1))

        bend = sum(parts[name].to_numpy()[row] * bump(ONSETS.get(name, 0)) for name in parts)
        x = (t / end - 2 * BEND * (bend + 4.5 * bump(0))) * table["target"].to_numpy()[row]
        place = {"x": self.pixels * 600 * x, "y": self.pixels * 800 * t / end, "t": t}
        return table.iloc[row].assign(**place).reset_index(drop=True)

    @cached_property
    def raw(self):
        return mtssm.read(self.samples)

    @cached_property
    def data(self):
        """What the study's model is fitted to."""
        if self.model == "table":
            return self.table
        if self.model.endswith("in ms"):
            align = "movement" if self.side else "start"
            return mtssm.prepare(self.raw, every=30, until=600, align=align)
        return mtssm.prepare(self.raw, steps=21)

    @cached_property
    def fit(self):
        return mtssm.fit(self.data, self.formula, **self.options)

    def having(self, **columns):
        """The same study with some columns changed."""
        return replace(self, table=self.table.assign(**columns))


def study(seed, *, model=None, curve=None, load=None, formula=None, levels=None):
    """Generate a study. The seed decides whatever is not given."""
    rng = np.random.default_rng(seed)
    model = model or MODELS[seed % 5]
    curve = curve or list(CURVES)[seed % 6]
    load = load or LOADS[(seed + seed // 4) % 4]
    formula = formula or FORMULAS[(seed + seed // 6) % 3]
    levels = levels or (2, 3, 2, 4, 5, 3, 2)[seed % 7]
    if load == "shared labels" and seed % 2:
        levels = 2  # Then the two factors' contrasts have the same label.

    subjects, stimuli = rng.integers(14, 19), rng.integers(24, 31)
    subject, stimulus = np.indices((subjects, stimuli)).reshape(2, -1)
    there = rng.random(len(subject)) > rng.uniform(0.01, 0.15)
    subject, stimulus = subject[there], stimulus[there]
    trial = np.arange(len(subject))

    def unbalanced(count, unit):
        """Give each subject, stimulus or trial a level; the first is the commonest."""
        return rng.permutation(np.resize([*range(count), *range(count), 0], unit.max() + 1))[unit]

    cue = unbalanced(levels, stimulus if rng.random() < 0.5 else trial)
    loaded = unbalanced(2, subject if rng.random() < 0.3 else trial)
    unit = stimulus if rng.random() < 0.3 and levels < 4 else trial
    spread = 1.2 if curve == "log" else 0.25  # With 1.2, the sd exceeds the mean.
    freq = rng.lognormal(np.log(40), spread, unit.max() + 1)[unit].round(3)

    share = rng.permutation(np.linspace(-0.5, 0.5, levels))
    cue_effect, load_effect, rate = 1.5 * share, rng.choice([-1.2, 1.2]), rng.choice([-0.6, 0.6])
    if model.startswith("side"):  # A side says less than a position, so it needs larger effects.
        cue_effect, load_effect, rate = 2 * cue_effect, 2 * load_effect, 2 * rate
    shape, slope = _shape(curve, freq)
    parts = pd.DataFrame(
        {
            "cue": cue_effect[cue] * (1 + 0.8 * (loaded - 0.5) * ("cue * load" in formula)),
            "load": load_effect * (loaded - 0.5),
            "freq": rate * shape * (1 + 0.9 * share[cue] * ("cue * {}" in formula)),
            "noise": rng.normal(0, 0.4, subjects)[subject]
            + rng.normal(0, 0.2, (subjects, levels))[subject, cue]
            + rng.normal(0, 0.2, stimuli)[stimulus]
            + rng.normal(0, 1, len(trial)),
        }
    )
    loads = {
        "true or false": [False, True],
        "shared labels": COLOURS[:2],
        "coded": [0, 1],
        "own labels": ["light", "heavy"],
    }[load]
    table = pd.DataFrame(
        {
            "subject": subject + 1,
            "trial": stimulus + 1,
            "stimulus": [f"s{k:02}" for k in stimulus],
            "cue": np.array(COLOURS)[cue],
            "load": np.array(loads)[loaded],
            "freq": freq,
            "target": rng.choice([-1, 1], len(trial)),
            "rt": DURATION + INTERVAL * rng.integers(-3, 4, len(trial)),
            "score": parts.sum(axis=1),
        }
    )
    means = {
        "cue": dict(zip(COLOURS, cue_effect, strict=False)),
        "load": {str(loads[0]): -load_effect / 2, str(loads[1]): load_effect / 2},
    }
    terms = formula.format(CURVES[curve]).replace("load", "C(load)" if load == "coded" else "load")
    return Study(table, parts, model, curve, terms, means, rate * slope)


def _shape(curve, freq):
    """Return a curve that rises at freq's mean and is 0 at its centre, and that rise."""
    column = COLUMNS.get(curve, lambda values: values)
    values, ends = column(freq), column(freq.mean() + np.array([-0.005, 0.005]))
    rise = 100 * (ends[1] - ends[0]) / values.std()
    z = np.sign(rise) * (values - values.mean()) / values.std()
    # With this bend, the coefficient of freq itself has the other sign than the slope.
    return z + 0.3 * z**2 * (curve in ("square", "poly")), abs(rise)
