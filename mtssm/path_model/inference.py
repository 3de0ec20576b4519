"""Intervals, tests and draws for the coefficients, with the variances' uncertainty in them.

Near the estimate, the coefficients' covariance is a weighted sum of the variances: one for each
element of the subjects' and the stimuli's bases, and the residual variance last. The variances are
uncertain, so a contrast follows a Student t and not a normal. Its degrees of freedom are
Satterthwaite's, 2 v^2 / var(v) for a contrast with variance v. In a balanced design that is exactly
the t test on the subjects' means, and the joint test is Hotelling's.
"""

from typing import NamedTuple, Self

import numpy as np

from mtssm.arrays import Floats


class Law(NamedTuple):
    """The posterior of the coefficients."""

    coef: Floats  # (terms,)
    parts: Floats  # (variances, terms, terms): the covariance for one unit of each variance
    variances: Floats  # (variances,)
    uncertainty: Floats  # (variances, variances): their covariance

    @property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, given the variances."""
        return np.tensordot(self.variances, self.parts, 1)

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
        """Return F and its denominator's df, by the moments of Kenward and Roger (1997)."""
        rows, k = self._whitened(rows), len(rows)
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
        covariance, given = self.covariance, np.isfinite(sd)
        total = covariance[np.ix_(given, given)] + np.diag(sd[given] ** 2)
        gain = np.linalg.solve(total, covariance[given]).T
        keep = np.eye(len(sd)) - gain @ np.eye(len(sd))[given]
        return type(self)(
            self.coef + gain @ (mean - self.coef)[given],
            np.concatenate([keep @ self.parts @ keep.T, [gain * sd[given] ** 2 @ gain.T]]),
            np.append(self.variances, 1.0),
            np.pad(self.uncertainty, (0, 1)),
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
        return self.coef + np.linalg.solve(rows, scores).T

    def _whitened(self, rows: Floats) -> Floats:
        """Combine rows into ones that are uncorrelated and have variance 1."""
        return np.linalg.solve(np.linalg.cholesky(rows @ self.covariance @ rows.T), rows)
