"""Weights and moments of an ensemble whose members lie on the leading axis."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.layout import Layout, State
from jaxda.numerics.algebra.linalg import full_precision


def normalize(log_weights: Float[Array, " M"]) -> tuple[Float[Array, " M"], Float[Array, ""]]:
    """Log-weights whose exponentials sum to 1, and the logarithm of the sum that they had."""
    # Subtract the peak first: against a huge value, the rest of the sum would be rounded away.
    peak = jax.lax.stop_gradient(jnp.max(log_weights))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    total = jnp.log(jnp.sum(jnp.exp(log_weights - peak)))
    return log_weights - peak - total, peak + total


def weights_of(log_weights: Float[Array, " M"]) -> Float[Array, " M"]:
    return jnp.exp(normalize(log_weights)[0])


def flat_members(ensemble: State) -> Float[Array, "M n"]:
    return Layout.of(ensemble, leading=1).flatten(jax.tree.map(jnp.asarray, ensemble))


@full_precision
def gram(ensemble: State, log_weights: Float[Array, " M"] | None = None) -> Float[Array, "M M"]:
    """The inner products of the members' departures from their mean."""
    _, anomalies = center(flat_members(ensemble), log_weights)
    return anomalies @ anomalies.T


def effective_size(log_weights: Float[Array, "*batch M"]) -> Float[Array, "*batch"]:
    """1 / sum(w^2), for normalised log-weights."""
    weights = jnp.exp(log_weights)
    # XLA would turn a plain square into a second exponential.
    return 1 / jnp.sum(weights * jnp.where(weights == 0, 0, weights), axis=-1)


@full_precision
def center(
    members: Float[Array, "M ..."], log_weights: Float[Array, " M"] | None = None
) -> tuple[Float[Array, "..."], Float[Array, "M ..."]]:
    """The mean, and each member's departure from it."""
    if log_weights is None:
        mean = jnp.sum(members, axis=0) / len(members)
    else:
        # About one member, so that rounding in the weights' sum does not scale a large offset.
        mean = members[0] + jnp.tensordot(jnp.exp(log_weights), members - members[:1], axes=1)
    return mean, members - mean[None]


@full_precision
def moments(
    members: Float[Array, "M ..."], log_weights: Float[Array, " M"] | None = None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Mean and variance: with divisor M - 1 if there are no weights, else the weighted ones."""
    mean, anomalies = center(members, log_weights)
    if log_weights is None:
        return mean, jnp.sum(anomalies**2, axis=0) / (len(members) - 1)
    weights = jnp.exp(log_weights)
    # The selection also keeps the squares out of XLA's reduction, which is slow on one column.
    counts = jnp.expand_dims(weights != 0, range(1, members.ndim))
    return mean, jnp.tensordot(weights, jnp.where(counts, anomalies**2, 0), axes=1)


@full_precision
def covariance(
    members: Float[Array, "M n"], log_weights: Float[Array, " M"] | None = None
) -> Float[Array, "n n"]:
    """The covariance whose diagonal `moments` gives."""
    _, anomalies = center(members, log_weights)
    if log_weights is None:
        return anomalies.T @ anomalies / (len(members) - 1)
    return anomalies.T @ (jnp.exp(log_weights)[:, None] * anomalies)
