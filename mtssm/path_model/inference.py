"""Intervals, tests and draws for the fixed effects, overall and at every step, in plain arrays.

Degrees of freedom
------------------
Near the estimate, the coefficients' covariance is a weighted sum of the variances: one for each
element of the subjects' and the stimuli's bases, and the residual variance last. The variances are
uncertain, so a contrast follows a Student t and not a normal. Its degrees of freedom are
Satterthwaite's, 2 v^2 / var(v) for a contrast with variance v. In a balanced design that is exactly
the t test on the subjects' means, and the joint test is Hotelling's.

With a `Sandwich`, each interval and each test is the more cautious of that one and the robust one.

Cluster-robust standard errors
------------------------------
The mixed model gives all groups of subjects one variance, all stimuli one and all trials one. If a
small group varies more, as patients do beside controls, its intervals are too narrow. An estimate
is a weighted sum w'y of the trials, so each subject's residuals say how far that subject moves it:
their *shift*. The sum of the squared shifts estimates the variance whatever the groups' spreads.

- Residuals are smaller than errors, most of all for a unit of high leverage. Each shift is scaled
  up until its variance under the model is the unit's share T of the estimate's variance, as in the
  CR2 estimator of Bell and McCaffrey (2002).
- Subjects and stimuli each give such a sum, and both hold the trials' noise. So the variance is
  subjects + stimuli - trials (Cameron, Gelbach and Miller, 2011), and at least either part.
- The degrees of freedom are Satterthwaite's, with a variance for each group of subjects and each
  kind of stimulus (a *stratum*). For two groups of subjects that is Welch's test.

Nothing here is a matrix of trials by trials, and the cost is linear in their number.

Time courses
------------
The trials get the same weights at every step: those of the mixed model of each trial's mean. So
the estimated course needs no basis, no step leaks into another, and the course's mean over the
steps is exactly the overall effect.

Subjects, stimuli and trials each have a covariance between every two steps. These come from the
scoring equations of that mixed model, applied to pairs of steps (Rao's MINQUE), and are unbiased
whatever their shape. In a balanced design they give the paired t test at each step. The band is
the t interval at each step, widened until 95% of normal curves with the estimated correlation lie
wholly inside. A robust band is, at each step, the wider of that and of the sandwich's.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from mtssm.common import Floats, Integers, by_cluster, t_reach
from mtssm.fits.aliases import aliases
from mtssm.fits.draws import widest
from mtssm.path_model.mixed import Grouping, System

_NEGLIGIBLE, _CELLS_AT_ONCE = 1e-9, 10_000_000
_CURVES = 4000


class Sandwich(NamedTuple):
    """What each subject and each stimulus adds to the covariance of the coefficients."""

    shifts: Floats  # (units, terms)
    expected: Floats  # (units, terms, terms): a shift's covariance under the model
    left_out: Floats  # the same if the unit were left out of the fit, which shows its leverage
    grouping: Integers  # (units,): 0 or 1
    stratum: Integers  # (units,), counting from 0 through both groupings
    trials: Floats  # (terms, terms): the noise that both groupings hold; 0 if there is only one
    known: Floats  # (terms, terms): what a prior adds

    def mapped(self, rows: Floats) -> Self:
        """Return the same for some weighted sums of the coefficients."""
        names = ("expected", "left_out", "trials", "known")
        squares = {name: rows @ getattr(self, name) @ rows.T for name in names}
        return self._replace(shifts=self.shifts @ rows.T, **squares)

    @property
    def covariances(self) -> list[Floats]:
        """The two-way covariance and each grouping's own. No interval is narrower than any."""
        members = np.unique(self.grouping)[:, None] == self.grouping
        parts = [self.shifts[member].T @ self.shifts[member] for member in members]
        return [part + self.known for part in (sum(parts) - self.trials, *parts)]

    def widen(self, covariance: Floats) -> Floats:
        """Return a covariance that is nowhere narrower than a given one or than the robust one."""
        for robust in self.covariances:
            covariance = widest(covariance, robust)
        return covariance

    def standard_errors(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the standard error and the degrees of freedom of each row."""
        pieces = np.array_split(rows, 1 + rows.size * len(self.shifts) // _CELLS_AT_ONCE)
        errors, df = np.hstack([self.of_shifts(some, self.shifts @ some.T) for some in pieces])
        return errors, df

    def of_shifts(self, rows: Floats, shifts: Floats, noise: Floats | float = 1) -> Floats:
        """Return (standard errors, df) for shifts on (units, rows), or on (units, steps) of a row.

        `noise` is the trials' variance at each step, relative to that of their means.
        """
        matrices = self.expected, self.left_out, self.trials, self.known
        expected, left_out, trials, known = ((rows @ matrix * rows).sum(-1) for matrix in matrices)
        squares = np.square(shifts)
        parts = _sums(self.grouping, squares)
        variance = np.maximum(parts.sum(0) - trials * noise, parts.max(0)) + known
        uncertainty = self._uncertainty(squares, expected, expected * left_out)
        df = np.square(variance) / uncertainty.clip(1e-300)
        return np.array([np.sqrt(variance), df.clip(1, 1e9)])

    def design_effect(self) -> tuple[float, float, float]:
        """Compare with a model whose covariance is I, as Rao and Scott (1984) do for a joint test.

        Returns the mean ratio of the variances, and the degrees of freedom of the numerator and
        of the denominator. Both fall, by Huynh and Feldt's factor, when the ratios differ.
        """
        covariance, rows = max(self.covariances, key=np.trace), len(self.known)
        total, squares = np.trace(covariance), np.square(self.shifts).sum(1)
        expected, left_out = (np.einsum("uaa->u", part) for part in (self.expected, self.left_out))
        of_trace = self._uncertainty(squares, expected, (self.expected * self.left_out).sum((1, 2)))
        of_squares = of_trace + self._uncertainty(squares, expected, expected * left_out)
        unbiased = np.square(covariance).sum() - of_squares
        numerator = (total**2 - 2 * of_trace) / unbiased if unbiased > 0 else rows
        numerator = float(np.clip(numerator, 1, rows))
        df = total**2 / max(float(of_trace), 1e-300) * numerator / rows
        return total / rows, numerator, float(np.clip(df, 1, 1e9))

    def _uncertainty(self, squares: Floats, expected: Floats, products: Floats) -> Floats:
        """Sum some products of the model's variances, scaled to what each stratum shows."""
        shown, due = _sums(self.stratum, squares), _sums(self.stratum, expected)
        ratio = shown / np.where(due > _NEGLIGIBLE * np.abs(due).sum(0), due, np.inf)
        return (np.square(ratio) * _sums(self.stratum, products)).sum(0)


class Clustering:
    """The subjects or the stimuli of a fitted model, ready to turn residuals into shifts.

    `k` is their place among the system's groupings, or None to take each trial as a cluster.
    `stratum` has a code for each trial, or is None if there is only one.
    """

    def __init__(self, system: System, k: int | None, weights: Floats, stratum: Any) -> None:
        unit, marginal = np.arange(len(weights)), weights
        if k is not None:  # The residuals Py lack the random effects, and this puts them back.
            unit, spread = system.products.groupings[k].unit, system.products.spreads[k]
            effects = system.sigmas[k] @ system.products.sum_by_unit(k, weights)
            marginal = weights + spread.T @ effects.reshape(spread.shape[0], -1)
        scores = Grouping(unit, marginal, np.empty(0))
        self._spread, self._shape = scores.spread(), scores.shape
        stratum = np.zeros_like(unit) if stratum is None else stratum
        self.stratum = np.unique(by_cluster(stratum, unit), return_inverse=True)[1]
        shares, axes = np.linalg.eigh(self._sum(weights))
        sizes = np.sqrt(np.where(shares > _NEGLIGIBLE * shares[:, -1:], shares, 0))[:, None]
        root, whiten = axes * sizes, axes / np.where(sizes > 0, sizes, np.inf)
        residual = self._sum(marginal) - system.explained(self._spread, marginal, k)
        remaining, axes = np.linalg.eigh(whiten.mT @ residual @ whiten)  # 1 - leverage
        # A unit that alone defines a direction has no residual there; the model's interval stands.
        root = root @ axes * (remaining > 1e-6)[:, None]
        inflated = root / np.sqrt(remaining.clip(1e-6))[:, None]
        self.expected, self.left_out = root @ root.mT, inflated @ inflated.mT
        self._adjustment = inflated @ (whiten @ axes).mT

    def shifts(self, residuals: Floats) -> Floats:
        """Return each unit's shifts for residuals Py on (trials, outcomes)."""
        return self._adjustment @ self._sum(residuals)

    def _sum(self, values: Floats) -> Floats:
        return (self._spread @ values).reshape(*self._shape, -1)


def assemble(
    clusterings: list[Clustering], weights: Floats, residuals: Floats, noise: float
) -> Sandwich:
    """Join one or two clusterings, for residuals on (trials, 1) and a residual variance."""
    firsts = np.cumsum([0, *(clustering.stratum.max() + 1 for clustering in clusterings)])
    moves, sizes = weights * residuals, np.square(weights).sum(1)
    informative = sizes > _NEGLIGIBLE * sizes.mean()  # A trial that was never at risk is not.
    trials = noise * moves.T @ moves / np.square(residuals[informative]).mean()
    return Sandwich(
        np.vstack([clustering.shifts(residuals)[..., 0] for clustering in clusterings]),
        noise * np.vstack([clustering.expected for clustering in clusterings]),
        noise * np.vstack([clustering.left_out for clustering in clusterings]),
        np.repeat(np.arange(len(clusterings)), [len(c.stratum) for c in clusterings]),
        np.concatenate([c.stratum + first for c, first in zip(clusterings, firsts, strict=False)]),
        trials * (len(clusterings) - 1),
        np.zeros_like(trials),
    )


def _sums(group: Integers, values: Floats) -> Floats:
    sums = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums


@aliases(freedom="degrees_of_freedom")
class FixedEffects(NamedTuple):
    """The posterior of the fixed effects, with the variance components that it rests on."""

    coef: Floats  # (terms,)
    parts: Floats  # (variances, terms, terms): the covariance for one unit of each variance
    variances: Floats  # (variances,)
    uncertainty: Floats  # (variances, variances): their covariance
    sandwich: Sandwich | None = None

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, given the variances."""
        return np.tensordot(self.variances, self.parts, 1)

    @property
    def widened(self) -> Floats:
        """The covariance whose standard errors are those that `estimates` reports."""
        if self.sandwich is None:
            return self.covariance
        covariance = self.sandwich.widen(self.covariance)
        scale = self.estimates(np.eye(len(self.coef)))["sd"] / np.sqrt(covariance.diagonal())
        return covariance * np.outer(scale, scale)

    def weights(self, rows: Floats) -> Floats:
        """Return each variance's weight in the variance of each row, as (rows, variances)."""
        return np.stack([((rows @ part) * rows).sum(1) for part in self.parts], 1)

    def degrees_of_freedom(self, weights: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom of weighted sums of the variance components."""
        spread = ((weights @ self.uncertainty) * weights).sum(-1)
        return (2 * np.square(weights @ self.variances) / spread.clip(1e-300)).clip(1, 1e9)

    def estimates(self, rows: Floats) -> dict[str, Floats]:
        """Return the mean, standard error, 95% interval, t and df of each row."""
        weights, mean = self.weights(rows), rows @ self.coef
        sd, df = np.sqrt(weights @ self.variances), self.degrees_of_freedom(weights)
        if self.sandwich is not None:
            sd, df = wider((sd, df), self.sandwich.standard_errors(rows))
        return t_interval(mean, sd, df) | {"t": mean / sd.clip(1e-300), "df": df}

    def joint(self, rows: Floats) -> tuple[float, float]:
        """Return F and its denominator's df."""
        rows, k = self._whitened(rows), len(rows)
        statistic, df = self._kenward_roger(rows)
        if self.sandwich is None:
            return statistic, df
        inflation, numerator, denominator = self.sandwich.mapped(rows).design_effect()
        denominator = min(denominator, df)
        p = scipy.special.fdtrc(numerator, denominator, statistic / max(inflation, 1e-300))
        if p <= scipy.special.fdtrc(k, df, statistic):
            return statistic, df
        # The F with that p on the usual numerator, which counts the differences that are tested.
        share = min(scipy.special.betainccinv(k / 2, denominator / 2, p), 1 - 1e-16)
        return float(denominator * share / (k * (1 - share))), denominator

    def p(self, rows: Floats) -> float:
        """Return the p of one row's t test, or of the F test of several."""
        if len(rows) > 1:
            statistic, df = self.joint(rows)
        else:
            row = self.estimates(rows)
            statistic, df = row["t"].item() ** 2, row["df"].item()
        return float(scipy.special.fdtrc(len(rows), df, statistic))

    def _kenward_roger(self, rows: Floats) -> tuple[float, float]:
        """Test some whitened rows, by the moments of Kenward and Roger (1997)."""
        k = len(rows)
        wald, moves = float(np.square(rows @ self.coef).sum()), rows @ self.parts @ rows.T
        traces, flat = np.trace(moves, axis1=1, axis2=2), moves.reshape(len(moves), -1)
        a1, a2 = traces @ self.uncertainty @ traces, np.sum(self.uncertainty * (flat @ flat.T))
        with np.errstate(all="ignore"):
            b, g = (a1 + 6 * a2) / (2 * k), ((k + 1) * a1 - (k + 4) * a2) / ((k + 2) * a2)
            c1, c2, c3 = np.array([g, k - g, k + 2 - g]) / (3 * k + 2 * (1 - g))
            mean = 1 / (1 - a2 / k)
            variance = 2 / k * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (k + 2) / (k * variance / (2 * mean**2) - 1)
        if mean > 0 and variance > 0 and 4 < df < 1e9:
            return wald / k * df / (mean * (df - 2)), float(df)
        # With very few units those moments do not exist, and Hotelling's test is the safe one.
        df = float(np.clip(k * (k + 1) / max(a2, 1e-300) - k + 1, 1, 1e9))
        return wald / k * df / (df + k - 1), df

    def mapped(self, rows: Floats) -> Self:
        """Return the posterior of some weighted sums of the coefficients."""
        sandwich = self.sandwich and self.sandwich.mapped(rows)
        parts = rows @ self.parts @ rows.T
        return self._replace(coef=rows @ self.coef, parts=parts, sandwich=sandwich)

    def with_priors(self, mean: Floats, sd: Floats) -> Self:
        """Combine with a normal prior on each coefficient; an infinite sd is a flat one."""
        if np.isinf(sd).all():
            return self
        covariance, given = self.widened, np.isfinite(sd)
        total = covariance[np.ix_(given, given)] + np.diag(sd[given] ** 2)
        gain = np.linalg.solve(total, covariance[given]).T
        keep = np.eye(len(sd)) - gain @ np.eye(len(sd))[given]
        known, sandwich = gain * sd[given] ** 2 @ gain.T, self.sandwich
        coef, variances = self.coef + gain @ (mean - self.coef)[given], np.append(self.variances, 1)
        parts = np.concatenate([keep @ self.parts @ keep.T, [known]])
        sandwich = sandwich and sandwich.mapped(keep)._replace(known=known)
        return type(self)(coef, parts, variances, np.pad(self.uncertainty, (0, 1)), sandwich)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw coefficients, with a t along each axis on which the degrees of freedom differ."""
        white = self._whitened(np.eye(len(self.coef)))
        moves = white @ self.parts @ white.T
        weighted = np.tensordot(self.uncertainty, moves, 1)
        spread = np.einsum("jab,jbc->ac", moves, weighted, optimize=True)
        rows = np.linalg.eigh(spread)[1].T @ white
        # Evenly spaced quantiles in random order keep the means and the tails exact.
        shares, df = (np.arange(count) + 0.5) / count, self.degrees_of_freedom(self.weights(rows))
        distinct, which = np.unique(np.round(np.log(df.clip(max=1e4)), 1), return_inverse=True)
        quantiles = scipy.special.stdtrit(np.exp(distinct)[:, None], shares)
        scores = rng.permuted(quantiles[which], axis=1)
        if self.sandwich is not None:
            scores = _positive(self.sandwich.mapped(rows).widen(np.eye(len(rows))), 0.5) @ scores
        return self.coef + np.linalg.solve(rows, scores).T

    def _whitened(self, rows: Floats) -> Floats:
        """Combine rows into ones that are uncorrelated and have variance 1."""
        return np.linalg.solve(np.linalg.cholesky(rows @ self.covariance @ rows.T), rows)


def t_interval(mean: Floats, sd: Floats, df: Floats | int) -> dict[str, Floats]:
    """Return estimates with their standard errors and 95% limits, as the columns of a table."""
    reach = t_reach(sd, df)
    return {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}


def wider(first: Any, second: Any, level: float = 0.975) -> Floats:
    """Choose, of two (standard errors, df), the pair with the larger quantile at each place.

    If the second is wider only by its df, the first's standard error stays, with the df that give
    that width. So no effect gets a larger t.
    """
    reach, other = (t_reach(sd, df, level) for sd, df in (first, second))
    chosen = np.where(other > reach, second, first)
    by_df = chosen[0] < first[0]
    sd = first[0][by_df]
    chosen[:, by_df] = sd, scipy.special.stdtridf(level, other[by_df] / sd)
    return chosen


class Course(NamedTuple):
    """The distribution of one effect's curve, or of several effects' curves laid end to end."""

    mean: Floats  # (steps,)
    sd: Floats  # (steps,); 0 where no trial differs from another
    df: Floats  # (steps,)
    root: Floats  # (steps, steps): the symmetric root of the correlation
    robust: Floats | None = None  # (2, steps): the robust sd and df

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw whole curves, as (count, steps)."""
        sd, by_step = self._errors(0.975)
        df = float(np.median(by_step[sd > 0])) if sd.any() else 1.0
        tails = np.sqrt(df / rng.chisquare(df, (count, 1)))
        return self.mean + rng.standard_normal((count, len(sd))) @ self.root * sd * tails

    def band(self) -> Floats:
        """Return (mean, lower, upper) by step, for the simultaneous 95% band."""
        largest = np.abs(_normals(len(self.mean)) @ self.root.astype(np.float32)).max(1)
        level = scipy.special.ndtr(max(float(np.quantile(largest, 0.95)), 1.96))
        sd, df = self._errors(level)
        reach = t_reach(sd, df, level)
        return np.array([self.mean, self.mean - reach, self.mean + reach])

    def _errors(self, level: float) -> Floats:
        modelled = np.array([self.sd, self.df])
        return modelled if self.robust is None else wider(modelled, self.robust, level)


class Curves(NamedTuple):
    """The coefficients by step, and the variances by pair of steps."""

    coef: Floats  # (terms, steps)
    variances: Floats  # (variances, steps, steps), in the order of `FixedEffects`
    source: Integers  # (variances,): 0 or 1 for a grouping, and -1 for the residual
    shifts: Floats | None = None  # (units, terms, steps), as in the `Sandwich`

    def course(self, law: FixedEffects, rows: Floats) -> Course:
        """Return the course of some weighted sums of the coefficients, given as (rows, terms)."""
        pairs, steps = rows @ law.parts @ rows.T, self.coef.shape[1]
        weights, residual = np.einsum("jaa->aj", pairs), self.source < 0

        def part(mask: np.ndarray) -> Floats:
            blocks = np.tensordot(pairs[mask], self.variances[mask], (0, 0))
            return blocks.transpose(0, 2, 1, 3).reshape(len(rows) * steps, -1)

        def df_of(mask: np.ndarray) -> Floats:
            return law.degrees_of_freedom(weights * mask).repeat(steps)

        masks = [self.source == k for k in (0, 1) if (self.source == k).any()]
        parts = [part(mask) for mask in (residual, *masks)]
        # As in a mixed model of one step, a variance that comes out below 0 is 0.
        noise, *extra = (covariance.diagonal().clip(0) for covariance in parts)
        variance = noise + sum(extra)
        varies = variance > 1e-18 * variance.reshape(-1, steps).max(1).repeat(steps)
        variance, df = np.where(varies, variance, 1.0), df_of(residual)
        if masks:
            each = zip(extra, masks, strict=True)
            spread = sum(np.square(noise + added) / df_of(mask | residual) for added, mask in each)
            df = np.square(variance) / np.maximum(spread, 1e-300)
        scale = varies / np.sqrt(variance)
        total = np.sum([_positive(one * np.outer(scale, scale), 1) for one in parts], 0)
        scale = varies / np.sqrt(total.diagonal().clip(1e-300))
        mean, robust = (rows @ self.coef).ravel(), None
        if law.sandwich is not None and self.shifts is not None:
            relative = self.variances[-1].diagonal().clip(0) / law.variances[-1]
            sds = [law.sandwich.of_shifts(row[None], row @ self.shifts, relative) for row in rows]
            robust = np.hstack(sds)
            robust[0] *= varies
        mean = np.where(varies | (np.abs(mean) > 1e-9 * np.abs(mean).max()), mean, 0.0)
        sd, df = np.sqrt(variance) * varies, np.where(varies, df, 1.0).clip(1, 1e9)
        return Course(mean, sd, df, _positive(total * np.outer(scale, scale), 0.5), robust)


def _positive(matrix: Floats, power: float) -> Floats:
    """Drop a symmetric matrix's negative part, and raise the rest to a power."""
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(0) ** power @ axes.T


@lru_cache(maxsize=2)
def _normals(steps: int) -> np.ndarray:
    """Return the same noise for every band, so that a band does not depend on a seed."""
    return np.random.default_rng(0).standard_normal((_CURVES, steps), np.float32)
