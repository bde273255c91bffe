"""cuthbert's EnKF under `jit`, in its faster, ensemble-space form: means and log-likelihood."""

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.ensemble_kalman import ensemble_kalman_filter

from suite.with_numpy import lorenz96, runge_kutta

jax.config.update("jax_enable_x64", True)


def contender(case, start):
    def step(x, key):
        return runge_kutta(lambda x: lorenz96(x, jnp), x, case.interval)

    enkf = ensemble_kalman_filter.build_filter(
        init_sample=lambda key: start + case.spread**0.5 * jax.random.normal(key, start.shape),
        get_dynamics=lambda y: step,
        get_observations=lambda y: (lambda x: x, jnp.sqrt(case.error), y),
        n_particles=case.members,
        inflation=case.inflation - 1,
        ensemble_subspace=True,
    )

    @jax.jit
    def run(values, key):
        first, rest = jax.random.split(key)
        states = cuthbert.filter(enkf, values, enkf.init_prepare(key=first), key=rest)
        return states.mean[1:], states.log_normalizing_constant

    def load(values, seed):
        arguments = jnp.asarray(values), jax.random.key(seed)
        return lambda: jax.block_until_ready(run(*arguments))[0]

    return load
