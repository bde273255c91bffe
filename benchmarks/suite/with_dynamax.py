"""dynamax's smoother under `jit`: means, covariances and log-likelihood."""

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_smoother

from suite.cases import TRACKING, TRACKING_NOISE

jax.config.update("jax_enable_x64", True)


def contender(case, start):
    matrix, noise = jnp.asarray(TRACKING), TRACKING_NOISE * jnp.eye(4)
    parameters, _ = LinearGaussianSSM(4, 2).initialize(
        # Its first state is the first one observed, a step after the start.
        initial_mean=matrix @ start,
        initial_covariance=case.spread * matrix @ matrix.T + noise,
        dynamics_weights=matrix,
        dynamics_covariance=noise,
        emission_weights=jnp.eye(2, 4),
        emission_covariance=case.error * jnp.eye(2),
    )
    smooth = jax.jit(lgssm_smoother)

    def load(values, seed):
        values = jnp.asarray(values)
        return lambda: jax.block_until_ready(smooth(parameters, values)).smoothed_means

    return load
