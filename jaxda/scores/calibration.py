"""Whether the truth falls where the estimate says that it will."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PyTree

from jaxda.core import Estimate, Layout, Scalar, State
from jaxda.core.arguments import flag, whole_number
from jaxda.numerics.algebra.linalg import safe_sqrt
from jaxda.scores.inputs import (
    Marginals,
    burn_in_argument,
    flat_truth,
    in_batches,
    level_argument,
    marginals,
    whole_law,
)
from jaxda.scores.kernels import sort_members

DEFAULT_BINS = 20


def interval(
    estimate: Estimate, level: Any = 0.95, *, gaussian: bool = False
) -> tuple[State, State]:
    """The lower and upper ends of each entry's central interval, shaped like `estimate.mean`.

    Without a saved ensemble, or with `gaussian`, they are mean -+ z std, z = Phi^-1((1 + level)/2).
    With weights they are the weighted quantiles. Otherwise the k-th smallest of M members is the
    quantile k / (M + 1), with straight lines between members and Gaussian tails beyond them, so
    that a small ensemble from the right law still covers about `level`.
    """
    law = _band_law(estimate, gaussian)
    lower, upper = bounds(law, level_argument(level, law.mean.dtype))
    layout = Layout.of(estimate.mean, leading=1)
    return layout.unflatten(lower), layout.unflatten(upper)


def coverage(
    estimate: Estimate, truth: PyTree, level: Any = 0.95, *, gaussian: bool = False
) -> Float[Array, " T"]:
    """At each time, the share of entries whose truth lies in their `interval`, ends included."""
    law = _band_law(estimate, gaussian)
    return _coverage(law, flat_truth(truth, estimate), level_argument(level, law.mean.dtype))


def rank_histogram(
    estimate: Estimate,
    truth: PyTree,
    *,
    bins: int | None = None,
    burn_in: int = 0,
    gaussian: bool = False,
) -> Float[Array, " bins"]:
    """How often the truth takes each rank among the members, over all times and entries.

    The shares sum to 1, and are equal for a calibrated estimate. With weight b below the truth and
    weight e equal to it, a case is spread evenly from M b / (M + 1) to (M (b + e) + 1) / (M + 1),
    so ties share their ranks and no random numbers are drawn. For a Gaussian, the case lies at
    Phi((truth - mean) / std).

    Args:
        estimate: a result or an estimate.
        truth: the true states, with a leading time axis.
        bins: equal divisions of [0, 1]; by default the M + 1 ranks, or 20 for a weighted ensemble
            or a Gaussian.
        burn_in: how many leading rows to leave out.
        gaussian: take the law to be the Gaussian with the estimate's moments.
    """
    law = whole_law("The rank histogram", estimate, gaussian)
    if bins is None and law.members is not None and law.log_weights is None:
        bins = law.members.shape[1] + 1
    bins = DEFAULT_BINS if bins is None else whole_number("bins", bins, 1)
    truth = flat_truth(truth, estimate)
    return _histogram(law, truth, bins, burn_in_argument(burn_in, len(truth)))


def _band_law(estimate: Estimate, gaussian: bool) -> Marginals:
    law = marginals(estimate)
    return law._replace(members=None, log_weights=None) if flag("gaussian", gaussian) else law


@jax.jit
def bounds(law: Marginals, level: Scalar) -> tuple[Float[Array, "T n"], Float[Array, "T n"]]:
    tail, std = (1 - level) / 2, safe_sqrt(law.variance)
    if law.members is None:
        return law.mean + ndtri(tail) * std, law.mean - ndtri(tail) * std

    def ends(members: Array, log_weights: Array | None, std: Array) -> tuple[Array, Array]:
        values, weights = sort_members(members, log_weights)
        if log_weights is None:
            return _quantile(values, std, tail), -_quantile(-values[:, ::-1], std, tail)
        return (
            _weighted_quantile(values, weights, tail),
            _weighted_quantile(values[:, ::-1], weights[:, ::-1], tail),
        )

    return in_batches(ends, law.members, law.log_weights, std)


def _quantile(values: Float[Array, "n M"], std: Float[Array, " n"], tail: Scalar) -> Array:
    count = values.shape[1]
    position = jnp.maximum(tail * (count + 1) - 1, 0)
    index = jnp.floor(position).astype(jnp.int32)
    low, high = values[:, index], values[:, jnp.minimum(index + 1, count - 1)]
    beyond = jnp.minimum(ndtri(tail) - ndtri(jnp.asarray(1 / (count + 1), tail.dtype)), 0)
    return low + (position - jnp.floor(position)) * (high - low) + beyond * std


def _weighted_quantile(
    values: Float[Array, "n M"], weights: Float[Array, "n M"], tail: Scalar
) -> Array:
    # No interpolation: it would reach towards members that have no weight.
    index = jnp.argmax(jnp.cumsum(weights, axis=1) >= tail, axis=1)
    return jnp.take_along_axis(values, index[:, None], axis=1)[:, 0]


def _is_lost(law: Marginals, truth: Float[Array, "T n"]) -> Array:
    """Comparisons would hide a NaN, and count a failed run as a miss."""
    return jnp.isnan(law.mean + law.variance + truth)


@jax.jit
def _coverage(law: Marginals, truth: Float[Array, "T n"], level: Scalar) -> Float[Array, " T"]:
    lower, upper = bounds(law, level)
    inside = ((lower <= truth) & (truth <= upper)).astype(truth.dtype)
    return jnp.mean(jnp.where(_is_lost(law, truth), jnp.nan, inside), axis=1)


def _rank_range(
    members: Float[Array, "M n"], truth: Float[Array, " n"], log_weights: Float[Array, " M"] | None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    count = len(members)
    shares = jnp.ones(count, truth.dtype) if log_weights is None else count * jnp.exp(log_weights)
    below = jnp.sum(jnp.where(members < truth[None], shares[:, None], 0), axis=0)
    up_to = jnp.sum(jnp.where(members <= truth[None], shares[:, None], 0), axis=0)
    return below / (count + 1), (up_to + 1) / (count + 1)


@partial(jax.jit, static_argnames=("bins", "burn_in"))
def _histogram(law: Marginals, truth: Float[Array, "T n"], bins: int, burn_in: int) -> Array:
    law, truth = lax.stop_gradient(jax.tree.map(lambda rows: rows[burn_in:], (law, truth)))
    if law.members is None:
        tied = (law.variance == 0) & (truth == law.mean)
        rank = ndtr((truth - law.mean) / jnp.sqrt(law.variance))
        low, high = jnp.where(tied, 0, rank), jnp.where(tied, 1, rank)
    else:
        low, high = in_batches(_rank_range, law.members, truth, law.log_weights)

    def share_below(edge: Scalar) -> Scalar:
        part = jnp.clip((edge - low) / (high - low), 0, 1)
        return jnp.mean(jnp.where(high > low, part, (low < edge).astype(edge.dtype)))

    inner = lax.map(share_below, jnp.arange(1, bins, dtype=truth.dtype) / bins)
    shares = jnp.diff(jnp.pad(inner, 1, constant_values=(0, 1)))
    return jnp.where(_is_lost(law, truth).any(), jnp.nan, shares)
