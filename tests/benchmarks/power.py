"""Power as estimated from pilots, against brute force: fits of fresh studies of the planned size.

For each design and size it prints, in percent:

- brute force at the true effect, and the pilots' mean with `effect=` that size;
- the pilots' mean without `effect=`, and the mean of brute force at each pilot's own estimate.

Brute force at another effect moves each fresh study's interval by the difference. That is exact in
the path model, and an approximation in the side model.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import mtssm
from mtssm.common.arrays import logistic
from mtssm.common.parallel import Team
from mtssm.errors import collected
from mtssm.fits.draws import interval
from mtssm.models import specify
from mtssm.path_model import model as path
from mtssm.side_model import model as side
from mtssm.side_model.estimate import estimate
from tests.benchmarks.common import line, real_studies

PILOTS, STUDIES, RUNS, MOST_GAP, STEPS = 20, 200, 200, 0.1, 11


@dataclass(frozen=True)
class Design:
    effect: float
    sizes: tuple = ((20, 20), (40, 40), (80, 40))
    x: str = "stimulus"  # what the condition belongs to; or "subject", or "both" (counterbalanced)
    share: int = 2  # one unit in so many has condition B
    ratio: float = 1  # the sd of B's units, relative to A's
    stimuli: str = "sample"  # or "fixed", or "new" on every trial
    side: bool = False

    def draw(self, subjects, stimuli, rng):
        """Return each trial's subject, stimulus, condition and outcome."""
        who, what = np.indices((subjects, stimuli)).reshape(2, -1)
        x = {"stimulus": what, "subject": who, "both": who + what}[self.x] % self.share == 0
        what = np.arange(len(who)) if self.stimuli == "new" else what
        people, items = rng.normal(size=(2, subjects)), rng.normal(size=(2, what.max() + 1))
        person, item = 0.5 * people[0, who], 0.3 * items[0, what] * (self.stimuli != "fixed")
        wider = np.where(x, self.ratio, 1)
        y = self.effect * x + (
            person * wider + item if self.x == "subject" else person + item * wider
        )
        y += 0.3 * (x - 0.5) * people[1, who] * (self.x != "subject")
        y += 0.3 * (x - 0.5) * items[1, what] * (self.x != "stimulus")
        y += rng.normal(size=len(y))
        if self.side:
            z = rng.normal(size=(subjects, STEPS)).cumsum(1)
            y = rng.random((len(y), STEPS)) < logistic((y - person)[:, None] + z[who])
        return who, what, x, y

    def pilot(self, rng, size=(20, 20)):
        """Return the data and the formula of a pilot."""
        who, what, x, y = self.draw(*size, rng)
        table = pd.DataFrame({"subject": who, "stimulus": what, "type": np.where(x, "B", "A")})
        if not self.side:
            return table.assign(y=y), "y ~ type"
        data = mtssm.simulate(table, "1", [0], steps=STEPS, seed=0)
        angles = np.where(y, 2.4, 0.7).reshape(data["angle"].shape)
        return data.assign(angle=data["angle"].copy(data=angles)), "type"

    def limits(self, size, team, rng):
        """Fit a fresh study; return its interval."""
        who, what, x, y = self.draw(*size, rng)
        what = None if self.stimuli == "fixed" else what
        matrix = np.column_stack([np.ones(len(x)), x])
        if self.side:
            model = side.Model(y.astype(np.int8), who, what, matrix, np.zeros(2), np.full(2, 5.0))
            fit = estimate(model, team, rng, draws=400)
            return interval(fit.draws[0, :, 1], fit.chains.theta[0, :, 1])
        own = tuple(
            path.RandomTerms(matrix[:, :1], np.arange(1), x.astype(int))
            if self.x == kind
            else path.RandomTerms(matrix, np.arange(2))
            for kind in path.KINDS
        )
        fit = path.Model(y[:, None], who, what, matrix, own).law.estimates(np.eye(2)[1:])
        return fit["lower"][0], fit["upper"][0]


TWO = ((20, 20), (60, 40))
DESIGNS = {
    "Stimuli in one condition each": Design(0.33),
    "Counterbalanced": Design(0.22, TWO, x="both"),
    "Between subjects": Design(0.4, TWO, x="subject"),
    "Groups of 1 : 3, sd ratio 2": Design(0.8, TWO, x="subject", share=4, ratio=2),
    "Stimuli of 1 : 3, sd ratio 2": Design(0.55, TWO, share=4, ratio=2),
    "Fixed stimuli": Design(0.2, ((20, 20), (60, 20)), stimuli="fixed"),
    "A new stimulus on every trial": Design(0.18, TWO, stimuli="new"),
}
DESIGNS |= {
    f"Side model: {name.lower()}": replace(design, side=True, sizes=(*design.sizes[:2],))
    for name, design in list(DESIGNS.items())
    if design.x != "subject" and design.ratio == 1
}


def compare(name, design, team):
    rng = np.random.default_rng(0)
    limits = [
        np.array([design.limits(size, team, rng) for _ in range(STUDIES)]) for size in design.sizes
    ]
    # Noise between trials shrinks the side model's log-odds, so its true size is what it estimates.
    truth = limits[-1].mean() if design.side else design.effect
    fixed, given, plain, own = design.stimuli == "fixed", [], [], []
    for seed in range(PILOTS):
        data, formula = design.pilot(rng)
        model = specify(data, formula, fixed).refit
        own.append(model.variance_parts(np.eye(2)[1:], team).estimate[0])
        subjects, stimuli = (sorted(set(sizes)) for sizes in zip(*design.sizes, strict=True))
        options = {"subjects": subjects, "stimuli": "fixed" if fixed else stimuli, "seed": seed}
        for results, effect in ((given, truth), (plain, None)):
            table = mtssm.power(data, formula, effect=effect, runs=RUNS, progress=False, **options)
            shares = table.set_index(["subjects", "stimuli"])["power"]
            results.append([shares[n, 0 if fixed else m] for n, m in design.sizes])
    for k, (size, ends) in enumerate(zip(design.sizes, limits, strict=True)):
        moved = ends + (np.array([truth, *own]) - truth)[:, None, None]
        brute = ((moved[..., 0] > 0) | (moved[..., 1] < 0)).mean(1)
        shares = brute[0], np.mean(given, 0)[k], brute[1:].mean(), np.mean(plain, 0)[k]
        text = "brute force {:.0%}, effect= {:.0%}; at own effects {:.0%}, plain {:.0%}"
        met = max(abs(shares[0] - shares[1]), abs(shares[2] - shares[3])) <= MOST_GAP
        line(f"{name}, {size[0]} x {size[1]}", text.format(*shares), met)


def main(only=""):
    with Team(cores=1) as team, collected():
        for name, design in DESIGNS.items():
            if only in name:
                compare(name, design, team)
    if not only:
        data = real_studies()["typicality"][0]
        for options in ({"subjects": [15, 60], "stimuli": [19, 38]}, {"effect": 0}):
            print(mtssm.power(data, "Condition", progress=False, **options).round(3), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
