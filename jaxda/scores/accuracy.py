"""Scores with one value at each time."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.core import Estimate, Layout, Result
from jaxda.core.alignment import as_tree, tree_aligned, tree_axes
from jaxda.core.arguments import flag, one_of
from jaxda.core.ensemble import effective_size
from jaxda.errors import InputError
from jaxda.numerics.algebra.linalg import safe_sqrt
from jaxda.scores.inputs import (
    Marginals,
    check_estimate,
    flat_states,
    flat_truth,
    in_batches,
    marginals,
    real_leaves,
    whole_law,
)
from jaxda.scores.kernels import check_fair, normal_crps, sorted_crps
from jaxda.scores.mode import record_mode


def rmse(
    estimate: Estimate | PyTree,
    truth: PyTree,
    *,
    of: Literal["mean", "mode"] = "mean",
    gaussian: bool = False,
) -> Float[Array, " T"]:
    """At each time, sqrt(mean_i (estimate_i - truth_i)^2) over all entries of the state.

    Args:
        estimate: a result, an estimate, or plain states with a leading time axis.
        truth: the true states, with a leading time axis.
        of: "mean", or "mode" for each marginal's `ensemble_mode`. A Gaussian's mode is its mean.
        gaussian: take the law to be the Gaussian with the estimate's moments.
    """
    one_of("of", of, ("mean", "mode"))
    if not isinstance(estimate, Estimate):
        if of == "mode":
            raise InputError(
                'of="mode" needs a result run with save="ensemble". For members of your own, '
                "pass their ensemble_mode as the estimate."
            )
        estimate = as_tree(estimate)
        truth = tree_aligned("truth", as_tree(truth), "the estimate", dict(tree_axes(estimate)))
        states = real_leaves("estimate", estimate)
        return _distance(Layout.of(states, leading=1).flatten(states), flat_states(truth, states))
    law = marginals(estimate) if of == "mean" else whole_law("The mode", estimate, gaussian)
    truth = flat_truth(truth, estimate)
    return _distance(law.mean if of == "mean" else _mode(law), truth)


def spread(estimate: Estimate) -> Float[Array, " T"]:
    """At each time, sqrt(mean_i variance_i): the RMSE that the estimate expects of itself."""
    return _root_mean(marginals(estimate).variance)


def crps(
    estimate: Estimate, truth: PyTree, *, fair: bool = False, gaussian: bool = False
) -> Float[Array, " T"]:
    """At each time, the continuous ranked probability score, averaged over the state's entries.

    It is `ensemble_crps` for a saved ensemble and `gaussian_crps` for a Gaussian filter. An
    ensemble run that saved only moments is refused, since they do not fix its score.

    Args:
        estimate: a result or an estimate.
        truth: the true states, with a leading time axis.
        fair: remove the penalty for a finite ensemble; a Gaussian has none.
        gaussian: take the law to be the Gaussian with the estimate's moments.
    """
    law = whole_law("The CRPS", estimate, gaussian)
    if law.members is not None:
        check_fair(fair, law.members.shape[1])
    return _crps(law, flat_truth(truth, estimate), flag("fair", fair))


def ess(estimate: Estimate) -> Float[Array, " T"]:
    """At each time, the effective sample size 1 / sum_i w_i^2, between 1 and M.

    For a result it is `result.ess`; for any other estimate, that of the saved ensemble.
    """
    check_estimate(estimate)
    if isinstance(estimate, Result) and estimate.ess is not None:
        return estimate.ess
    law = marginals(estimate)
    if law.log_weights is not None:
        return effective_size(law.log_weights)
    if law.members is None:
        raise InputError(
            "The effective sample size needs members. Pass the result of an ensemble method, or "
            'an estimate made with save="ensemble".'
        )
    return jnp.full(len(law.members), law.members.shape[1], law.members.dtype)


@jax.jit
def _root_mean(squares: Float[Array, "T n"]) -> Float[Array, " T"]:
    return safe_sqrt(jnp.mean(squares, axis=1))


@jax.jit
def _distance(points: Float[Array, "T n"], truth: Float[Array, "T n"]) -> Float[Array, " T"]:
    return _root_mean((points - truth) ** 2)


@jax.jit
def _mode(law: Marginals) -> Float[Array, "T n"]:
    if law.members is None:
        return law.mean
    return record_mode(law.members, law.log_weights)


@partial(jax.jit, static_argnames="fair")
def _crps(law: Marginals, truth: Float[Array, "T n"], fair: bool) -> Float[Array, " T"]:
    if law.members is None:
        return jnp.mean(normal_crps(law.mean, law.variance, truth), axis=1)
    scores = in_batches(partial(sorted_crps, fair=fair), law.members, truth, law.log_weights)
    return jnp.mean(scores, axis=1)
