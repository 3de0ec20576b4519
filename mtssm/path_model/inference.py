"""Intervals, tests and draws for the coefficients, with the variances' uncertainty in them.

Near the estimate, the coefficients' covariance is a weighted sum of the variances: one for each
element of the subjects' and the stimuli's bases, and the residual variance last. The variances are
uncertain, so a contrast follows a Student t and not a normal. Its degrees of freedom are
Satterthwaite's, 2 v^2 / var(v) for a contrast with variance v. In a balanced design that is exactly
the t test on the subjects' means, and the joint test is Hotelling's.

With a `Sandwich`, each interval and each test is the more cautious of that one and the robust one.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.path_model.sandwich import Sandwich


class Law(NamedTuple):
    """The posterior of the coefficients."""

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

    def freedom(self, weights: Floats) -> Floats:
        """Return the degrees of freedom of weighted sums of the variances."""
        spread = ((weights @ self.uncertainty) * weights).sum(-1)
        return (2 * np.square(weights @ self.variances) / spread.clip(1e-300)).clip(1, 1e9)

    def estimates(self, rows: Floats) -> dict[str, Floats]:
        """Return the mean, standard error, 95% interval, t and df of each row."""
        from scipy.special import stdtrit

        weights = self.weights(rows)
        mean, sd, df = rows @ self.coef, np.sqrt(weights @ self.variances), self.freedom(weights)
        if self.sandwich is not None:
            sd, df = wider((sd, df), self.sandwich.standard_errors(rows))
        reach, t = stdtrit(df, 0.975) * sd, mean / sd.clip(1e-300)
        return {
            "mean": mean,
            "sd": sd,
            "lower": mean - reach,
            "upper": mean + reach,
            "t": t,
            "df": df,
        }

    def joint(self, rows: Floats) -> tuple[float, float]:
        """Return F and its denominator's df."""
        from scipy.special import betainccinv, fdtrc

        rows, k = self._whitened(rows), len(rows)
        statistic, df = self._kenward_roger(rows)
        if self.sandwich is None:
            return statistic, df
        inflation, numerator, denominator = self.sandwich.mapped(rows).design_effect()
        denominator = min(denominator, df)
        p = fdtrc(numerator, denominator, statistic / max(inflation, 1e-300))
        if p <= fdtrc(k, df, statistic):
            return statistic, df
        # The F with that p on the usual numerator, which counts the differences that are tested.
        share = min(betainccinv(k / 2, denominator / 2, p), 1 - 1e-16)
        return float(denominator * share / (k * (1 - share))), denominator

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
        # With very few units those moments do not exist, and Hotelling's law is the safe one.
        df = float(np.clip(k * (k + 1) / max(a2, 1e-300) - k + 1, 1, 1e9))
        return wald / k * df / (df + k - 1), df

    def with_priors(self, mean: Floats, sd: Floats) -> Self:
        """Combine with a normal prior on each coefficient; an infinite sd is a flat one."""
        if np.isinf(sd).all():
            return self
        covariance, given = self.widened, np.isfinite(sd)
        total = covariance[np.ix_(given, given)] + np.diag(sd[given] ** 2)
        gain = np.linalg.solve(total, covariance[given]).T
        keep = np.eye(len(sd)) - gain @ np.eye(len(sd))[given]
        known, sandwich = gain * sd[given] ** 2 @ gain.T, self.sandwich
        return type(self)(
            self.coef + gain @ (mean - self.coef)[given],
            np.concatenate([keep @ self.parts @ keep.T, [known]]),
            np.append(self.variances, 1.0),
            np.pad(self.uncertainty, (0, 1)),
            sandwich and sandwich.mapped(keep)._replace(known=known),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw coefficients, with a t along each axis on which the degrees of freedom differ."""
        from scipy.special import stdtrit

        white = self._whitened(np.eye(len(self.coef)))
        moves = white @ self.parts @ white.T
        spread = np.einsum(
            "jab,jbc->ac", moves, np.tensordot(self.uncertainty, moves, 1), optimize=True
        )
        rows = np.linalg.eigh(spread)[1].T @ white
        # Evenly spaced quantiles in random order keep the means and the tails exact.
        shares, df = (np.arange(count) + 0.5) / count, self.freedom(self.weights(rows))
        distinct, which = np.unique(np.round(np.log(df.clip(max=1e4)), 1), return_inverse=True)
        scores = rng.permuted(stdtrit(np.exp(distinct)[:, None], shares)[which], axis=1)
        if self.sandwich is not None:
            values, axes = np.linalg.eigh(self.sandwich.mapped(rows).widen(np.eye(len(rows))))
            scores = axes * np.sqrt(values) @ axes.T @ scores
        return self.coef + np.linalg.solve(rows, scores).T

    def _whitened(self, rows: Floats) -> Floats:
        """Combine rows into ones that are uncorrelated and have variance 1."""
        return np.linalg.solve(np.linalg.cholesky(rows @ self.covariance @ rows.T), rows)


def wider(first: Any, second: Any, level: float = 0.975) -> Floats:
    """Choose, of two (standard errors, df), the pair with the larger quantile at each place.

    If the second is wider only by its df, the first's standard error stays, with the df that give
    that width. So no effect gets a larger t.
    """
    from scipy.special import stdtridf, stdtrit

    reach, other = (sd * stdtrit(df, level) for sd, df in (first, second))
    chosen = np.where(other > reach, second, first)
    by_df = chosen[0] < first[0]
    chosen[:, by_df] = first[0][by_df], stdtridf(level, other[by_df] / first[0][by_df])
    return chosen
