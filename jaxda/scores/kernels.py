"""The continuous ranked probability score, the integral of (F(x) - [x >= y])^2, at one time."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf
from jaxtyping import Array, Float, PyTree

from jaxda.core import State
from jaxda.core.alignment import as_tree, less_leading, tree_aligned, tree_axes
from jaxda.core.arguments import flag, is_number_list, real_array
from jaxda.errors import InputError
from jaxda.numerics.algebra.linalg import safe_sqrt
from jaxda.numerics.trees import is_traced
from jaxda.scores.inputs import ensemble_arguments, matching


def ensemble_crps(
    members: PyTree, truth: PyTree, log_weights: Any = None, *, fair: bool = False
) -> State:
    """The CRPS of each entry, sum_i w_i |x_i - y| - sum_ij w_i w_j |x_i - x_j| / 2, in O(M log M).

    Args:
        members: a state with a leading axis of length M.
        truth: one state.
        log_weights: (M,), normalised or not; by default equal.
        fair: divide the second term by 1 - sum_i w_i^2, which for equal weights is (M - 1) / M.
            This estimates the score of the law that the members were drawn from, whatever M is.
    """
    axes = dict(less_leading(tree_axes(as_tree(members))))
    truth = tree_aligned("truth", as_tree(truth), "members", axes)
    members, log_weights = ensemble_arguments(members, log_weights)
    check_fair(fair, len(jax.tree.leaves(members)[0]))
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), members)
    truth = matching("truth", truth, one, "Members lie on the leading axis; truth is one state.")

    def score(x: Array, y: Array) -> Array:
        return sorted_crps(x.reshape(len(x), -1), y.ravel(), log_weights, fair).reshape(y.shape)

    return jax.tree.map(score, members, truth)


def gaussian_crps(mean: PyTree, variance: PyTree, truth: PyTree) -> State:
    """The CRPS of each entry, s (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)).

    Here s^2 is the variance and z = (truth - mean) / s. At s = 0 it is the absolute error. The
    three arguments have the same shape.
    """
    mean, variance, truth = map(as_tree, (mean, variance, truth))
    axes = dict(tree_axes(mean) or tree_axes(variance))
    variance = tree_aligned("variance", variance, "mean", axes)
    truth = tree_aligned("truth", truth, "mean", axes)
    mean = jax.tree.map(
        lambda leaf: real_array("mean", leaf, allow_nan=True, allow_inf=True),
        mean,
        is_leaf=is_number_list,
    )
    remedy = "Give one value for each entry of the mean."
    if not is_traced(variance) and any(
        np.any(np.asarray(leaf) < 0) for leaf in jax.tree.leaves(variance)
    ):
        raise InputError("variance must not be negative.")
    variance = matching("variance", variance, mean, remedy, finite=False)
    return jax.tree.map(normal_crps, mean, variance, matching("truth", truth, mean, remedy))


def check_fair(fair: bool, members: int) -> None:
    if flag("fair", fair) and members < 2:
        raise InputError("fair=True needs at least 2 members.")


def sort_members(
    members: Float[Array, "M n"], log_weights: Float[Array, " M"] | None
) -> tuple[Float[Array, "n M"], Float[Array, "#n M"]]:
    """Each entry's values in increasing order, and their weights."""
    values = members.T
    if log_weights is None:
        weights = jnp.full((1, len(members)), 1 / len(members), members.dtype)
        return lax.sort(values, is_stable=False), weights
    weights = jnp.broadcast_to(jnp.exp(log_weights)[None], values.shape)
    return lax.sort_key_val(values, weights, is_stable=False)


@partial(jax.jit, static_argnames="fair")
def sorted_crps(
    members: Float[Array, "M n"],
    truth: Float[Array, " n"],
    log_weights: Float[Array, " M"] | None,
    fair: bool,
) -> Float[Array, " n"]:
    errors, weights = sort_members(members - truth[None], log_weights)
    # Half the mean distance between members is the integral of F (1 - F). Summing 1 - F from the
    # top keeps small weights from being rounded away.
    below = jnp.cumsum(weights[:, :-1], axis=1)
    above = lax.cumsum(weights[:, 1:], axis=1, reverse=True)
    dispersion = jnp.sum(below * above * jnp.diff(errors, axis=1), axis=1)
    if fair:
        distinct = 2 * jnp.sum(weights[:, :-1] * above, axis=1)
        dispersion /= jnp.maximum(distinct, jnp.finfo(members.dtype).eps)
    return jnp.sum(weights * jnp.abs(errors), axis=1) - dispersion


@jax.jit
def normal_crps(mean: Array, variance: Array, truth: Array) -> Array:
    error, std = truth - mean, safe_sqrt(variance)
    z = error / jnp.where(std == 0, 1, std)
    density = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    score = error * erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))
    return jnp.where(std == 0, jnp.abs(error), score)
