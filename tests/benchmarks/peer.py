"""Effective draws a second, beside NumPyro's NUTS on the same model and merged counts.

NumPyro samples the states too. It gets one chain a core, its default single precision, a dense
mass matrix for the coefficients and a start at the mode, and its compiling is not timed. Three
parametrisations are tried on the smaller design, and the best is used on both.
"""

import importlib.util
import time
from functools import partial

import numpy as np

import mtssm
from mtssm.common.parallel import available_cores
from mtssm.side_model.specification import Specification
from tests.benchmarks.common import fit, headline_models, line, seconds

WARM_UP, DRAWS = 300, 500
FORMS = ("non-centred", "centred", "centred, level absorbed")


def nuts(result, form):
    """Return NumPyro's draws of the coefficients as (chains, draws, terms), and its seconds."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    model = Specification.of(result).model
    (row, rows), hits = model.rows, model.counts.hits
    trials = np.zeros((len(hits), len(rows)))
    np.add.at(trials, (model.subject, row), 1)
    row_hits = np.bincount(row, (model.side == 1).sum(1))
    own = result["model_posterior"]["coef"].values.reshape(-1, rows.shape[1])
    centre, root = own.mean(0), np.linalg.cholesky(np.cov(own.T))
    level = model.matrix.mean(0) * (form == FORMS[2])

    def density():
        white = numpyro.sample(
            "white", dist.ImproperUniform(dist.constraints.real, (), centre.shape)
        )
        free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), hits.shape))
        theta = numpyro.deterministic("theta", centre + root @ white)
        z = jnp.cumsum(free, 1) if form == FORMS[0] else free - level @ theta
        beta = rows @ theta
        softplus = jnp.log1p(jnp.exp(z)[:, :, None] * jnp.exp(beta))
        likelihood = (hits * z).sum() + row_hits @ beta - (trials[:, None] * softplus).sum()
        prior = jnp.square(jnp.diff(z, prepend=0.0)).sum() + jnp.square(theta / model.coef_sd).sum()
        numpyro.factor("posterior", likelihood - prior / 2)

    z = result["states"]["smoothed_mean"].values
    free = np.diff(z, prepend=0) if form == FORMS[0] else z + level @ centre

    def chain(key):
        sampler = NUTS(density, dense_mass=[("white",)])
        run = MCMC(sampler, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        run.run(key, init_params={"white": jnp.zeros(len(centre)), "free": jnp.array(free)})
        return run.get_samples()["theta"]

    keys = jax.random.split(jax.random.PRNGKey(0), jax.device_count())
    compiled = jax.pmap(chain).lower(keys).compile()
    start = time.perf_counter()
    draws = np.array(compiled(keys), float)
    return draws, time.perf_counter() - start


def ess(draws):
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1)


def main():
    if importlib.util.find_spec("numpyro") is None:
        print('NumPyro is not installed: pip install ".[numpyro]"')
        return
    import numpyro

    numpyro.set_host_device_count(available_cores())
    forms = FORMS
    for name, (data, formula) in headline_models().items():
        result = fit(data, formula)
        runs = {form: nuts(result, form) for form in forms}
        rates = {form: np.median(ess(draws)) / elapsed for form, (draws, elapsed) in runs.items()}
        for form, rate in rates.items():
            line(f"{name}: NumPyro, {form}", f"{rate:.2f} a second ({runs[form][1]:.0f} s)")
        best = max(rates, key=rates.get)
        forms, theirs = [best], runs[best][0]
        for draws in (1000, 10_000):
            run = partial(fit, data, formula, draws=draws)
            rate = mtssm.summary(run())["ess"].median() / seconds(run)[0]
            text = f"{rate:.0f} a second, {rate / rates[best]:.0f} x"
            line(f"{name}: mtssm, 4 x {draws} draws", text, rate / rates[best] >= 500)
        ours = result["model_posterior"]["coef"].values
        ours, theirs = (np.dstack([d, d[..., 1:] - d[..., :1]]) for d in (ours, theirs))
        sd = ours.std((0, 1))
        gap, ratio = abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / sd, theirs.std((0, 1)) / sd
        text = f"means within {gap.max():.2f} sd, sd ratios {ratio.min():.2f} to {ratio.max():.2f}"
        line(f"{name}: agreement, coefficients and differences", text, gap.max() < 0.3)
