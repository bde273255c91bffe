"""The highest point of each marginal's kernel density estimate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxda.core.ensemble import center
from jaxda.core.layout import State
from jaxda.scores.inputs import ensemble_arguments, in_batches

# Lengths are in bandwidths. No peak is narrower than one, so this grid steps over none.
_SPACING = 0.5
_NEWTON_STEPS = 3
_LEAST_CURVATURE = 0.01


def ensemble_mode(members: PyTree, log_weights: Any = None) -> State:
    """For each entry, the x that maximises sum_i w_i exp(-(x - x_i)^2 / (2 h^2)).

    The bandwidth is Scott's, as in `scipy.stats.gaussian_kde`: h = s ESS^(-1/5), where s^2 is the
    unbiased weighted variance. A grid finds the highest peak and Newton's method climbs it. Of two
    peaks whose heights agree to about 0.1%, either may be returned. Memory is O(M) an entry.

    Args:
        members: a state with a leading axis of length M.
        log_weights: (M,), normalised or not; by default equal.
    """
    members, log_weights = ensemble_arguments(members, log_weights)
    return jax.tree.map(lambda leaf: _leaf_mode(leaf, log_weights), members)


@jax.jit
def _leaf_mode(
    members: Float[Array, "M ..."], log_weights: Float[Array, " M"] | None
) -> Float[Array, "..."]:
    columns = members.reshape(len(members), -1).T[:, :, None]
    return in_batches(lambda x: density_mode(x, log_weights), columns).reshape(members.shape[1:])


@jax.jit
def density_mode(
    members: Float[Array, "M n"], log_weights: Float[Array, " M"] | None
) -> Float[Array, " n"]:
    count, eps = len(members), jnp.finfo(members.dtype).eps
    mean, anomalies = center(members, log_weights)
    if log_weights is None:
        log_weights = jnp.full(count, -math.log(count), members.dtype)
    weights = jnp.exp(log_weights)[:, None]

    # In units of the range, so that neither tiny nor huge states leave the floating-point range.
    anomalies = jnp.where(weights > 0, anomalies, 0)
    extent = lax.stop_gradient(jnp.max(jnp.abs(anomalies), axis=0))
    anomalies /= jnp.where(extent > 0, extent, 1)[None]
    distinct = jnp.sum(weights[:, 0] * -jnp.expm1(log_weights))
    variance = jnp.sum(weights * anomalies**2, axis=0) / jnp.maximum(distinct, eps)
    bandwidth = jnp.sqrt(variance + eps**2) * jnp.sum(weights**2) ** 0.2
    points = anomalies / bandwidth[None]

    fixed = lax.stop_gradient((points, weights))
    peak = lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, x: _newton_step(x, *fixed), _highest_on_grid(*fixed)
    )
    # At a root, the derivative of one Newton step is that of the root itself.
    return mean + extent * bandwidth * _newton_step(peak, points, weights)


def _highest_on_grid(
    points: Float[Array, "M n"], weights: Float[Array, "M 1"]
) -> Float[Array, " n"]:
    # The standard deviation is at most M^(1/5) bandwidths. By Chebyshev's inequality, too little
    # weight lies beyond `reach` to make a peak as high as the density must be somewhere.
    deviation = len(points) ** 0.2
    reach = deviation * math.sqrt(1.5 * deviation) + 1
    half = math.ceil(reach / _SPACING)
    grid = _SPACING * jnp.arange(-half, half + 1, dtype=points.dtype)
    density = lax.map(lambda x: jnp.sum(weights * jnp.exp(-((points - x) ** 2) / 2), axis=0), grid)

    # Compare peaks by the tops of parabolas, since the grid meets each at a different distance.
    heights = jnp.log(density + jnp.finfo(points.dtype).tiny)
    left, middle, right = heights[:-2], heights[1:-1], heights[2:]
    slope, curvature = (right - left) / 2, 2 * middle - left - right
    is_peak = (middle >= left) & (middle >= right) & (curvature > 0)
    shift = jnp.where(is_peak, slope / jnp.where(is_peak, curvature, 1), 0)
    best = jnp.argmax(middle + slope * shift / 2, axis=0)
    return grid[1:-1][best] + _SPACING * jnp.take_along_axis(shift, best[None], axis=0)[0]


def _newton_step(
    x: Float[Array, " n"], points: Float[Array, "M n"], weights: Float[Array, "M 1"]
) -> Float[Array, " n"]:
    """One step up the log-density."""
    offsets = points - x[None]
    kernels = weights * jnp.exp(-(offsets**2) / 2)
    density = jnp.sum(kernels, axis=0)
    slope = jnp.sum(kernels * offsets, axis=0) / density
    curvature = 1 + slope**2 - jnp.sum(kernels * offsets**2, axis=0) / density
    step = slope / jnp.maximum(curvature, _LEAST_CURVATURE)
    return x + jnp.clip(step, -_SPACING / 2, _SPACING / 2)
