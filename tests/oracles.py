"""Slow and plain versions of the filters, written straight from the equations."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit
from scipy.stats import norm


def step_log_likelihood(side, logit):
    """Sum log P(u | logit) over the trials that are seen; `logit` is (..., trials)."""
    return ((side >= 0) * log_expit(np.where(side == 1, logit, -logit))).sum(-1)


def laplace_filter(side, shift, slope, sigma):
    """One subject: side and shift on (trials, steps), slope on (trials,)."""
    mean, var, total, means, variances = 0.0, 1.0, 0.0, [], []
    for u, b in zip(side.T, shift.T, strict=True):

        def score(z, u=u, b=b, mean=mean, var=var):
            return ((u >= 0) * slope * (u - expit(b + slope * z))).sum() - (z - mean) / var

        z = brentq(score, -1e4, 1e4, xtol=1e-13)
        pi = expit(b + slope * z)
        new = 1 / (((u >= 0) * slope**2 * pi * (1 - pi)).sum() + 1 / var)
        total += step_log_likelihood(u, b + slope * z) + norm.logpdf(z, mean, np.sqrt(var))
        total += 0.5 * np.log(2 * np.pi * new)
        means.append(z)
        variances.append(new)
        mean, var = z, new + sigma**2
    return total, np.array(means), np.array(variances)


def gaussian_smoother(means, variances, sigma):
    """Smooth by one dense solve, from the Gaussian observations that the filter implies."""
    steps = len(means)
    before_mean, before_var = np.append(0, means[:-1]), np.append(1, variances[:-1] + sigma**2)
    prior = 1 + sigma**2 * np.minimum.outer(np.arange(steps), np.arange(steps))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(1 / variances - 1 / before_var))
    return covariance @ (means / variances - before_mean / before_var), covariance.diagonal()


def grid_filter(side, shift, slope, sigma, grid):
    """One subject on a fixed dense grid: log-likelihood, filtered and smoothed masses."""
    step = grid[1] - grid[0]
    move = norm.pdf(grid[:, None], grid, sigma) * step
    mass, total, filtered, fits = norm.pdf(grid) * step, 0.0, [], []
    for u, b in zip(side.T, shift.T, strict=True):
        fit = step_log_likelihood(u, b + slope * grid[:, None])
        fits.append(np.exp(fit - fit.max()))
        mass = mass * fits[-1]
        total += np.log(mass.sum()) + fit.max()
        filtered.append(mass / mass.sum())
        mass = move @ filtered[-1]
    future, smoothed = np.ones(len(grid)), []
    for mass, fit in zip(filtered[::-1], fits[::-1], strict=True):
        smoothed.append(mass * future / (mass @ future))
        future = move @ (future * fit)
        future /= future.max()
    return total, np.array(filtered), np.array(smoothed[::-1])


def dense_mixed(y, x, groupings, sigmas):
    """Return -2 log REML (sigma profiled out), beta, its covariance and P, from V written out."""
    v = np.eye(len(y))
    for (unit, columns), sigma in zip(groupings, sigmas, strict=True):
        v += (unit[:, None] == unit) * (columns @ sigma @ columns.T)
    inverse = np.linalg.inv(v)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ covariance @ x.T @ inverse
    left = len(y) - x.shape[1]
    scale = y @ p @ y / left
    deviance = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1] + left * np.log(scale)
    return deviance, covariance @ x.T @ inverse @ y, scale * covariance, p


def sign_flip_p(table, factor, outcomes, flips=20_000):
    """The chance that flipping whole subjects gives as large a paired t in any outcome."""
    means = table.groupby(["subject", factor], observed=True)[outcomes].mean().unstack()
    first, second = means.columns.unique(1)
    differences = (means.xs(second, axis=1, level=1) - means.xs(first, axis=1, level=1)).dropna()
    scores = differences.to_numpy() / np.linalg.norm(differences, axis=0)  # Their sum orders as t.
    signs = np.random.default_rng(0).choice([-1, 1], (flips, len(scores)))
    return float((np.abs(signs @ scores).max(1) >= np.abs(scores.sum(0)).max()).mean())
