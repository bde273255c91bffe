"""Give a first-order transform the weighted covariance too."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.core import Scalar, State
from jaxda.core.ensemble import center, flat_members, gram, normalize, weights_of
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal, safe_sqrt
from jaxda.numerics.loops import repeat_up_to
from jaxda.transforms.transport import MAX_ITERATIONS, TOLERANCE

_STEPS_PER_CHECK = 4
# In units in which the target's eigenvalues are at most 1. The first is near the limit of
# stability for a symmetric problem; a plan that is far from symmetric needs less.
_FIRST_STEP, _SHORTEST_STEP = 0.7, 0.01


@full_precision
def second_order_correction(
    transform: Float[Array, "M M"],
    log_weights: Float[Array, " M"],
    states: State | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> tuple[Float[Array, "M M"], Bool[Array, ""]]:
    """D + X, whose ensemble has the weighted mean and covariance, and whether X converged.

    With B = D - w 1' and A = M (diag(w) - w w'), X solves the Riccati equation
    (B + X)(B + X)' = A (Acevedo, de Wiljes and Reich 2017). It is reached by Euler steps of
    dX/ds = A - (B + X)(B + X)' from 0, with a step that follows the size of A.

    Args:
        transform: a transport plan, whose rows sum to M w and whose columns sum to 1.
        states: if given, their total variance must be within the tolerance too. This matters when
            light members lie far out.
        tolerance: the residual, relative to the norm of A, at which to stop.
    """
    weights = weights_of(log_weights)
    members = len(weights)
    # Built from the products w_i w_j, since 1 - w rounds to nothing when one weight is near 1.
    identity = jnp.eye(members, dtype=weights.dtype)
    pairs = members * (1 - identity) * weights[:, None] * weights[None, :]
    target = identity * pairs.sum(axis=1, keepdims=True) - pairs
    bound = jnp.minimum(members * weights.max(), 2 * jnp.diagonal(target).max())
    # With all the weight on one member, the answer is that member.
    scale = jnp.sqrt(jnp.maximum(bound, float(jnp.finfo(weights.dtype).eps) ** 2))

    # For the same reason, the heaviest member's row is taken from the others'.
    heaviest = (jnp.arange(members) == jnp.argmax(weights))[:, None]
    start = jnp.where(heaviest, 0, transform - weights[:, None])
    start = jnp.where(heaviest, -start.sum(axis=0, keepdims=True), start)

    metric = identity if states is None else gram(states, normalize(log_weights)[0])
    root, converged = _riccati(
        start / scale, target / scale**2, lax.stop_gradient(metric), tolerance, max_iterations
    )
    return weights[:, None] + scale * root, converged


class _Flow(NamedTuple):
    root: Float[Array, "M M"]  # B + X
    residual: Float[Array, "M M"]
    size: Scalar  # the residual's squared norm
    least: Scalar  # the least size so far
    step: Scalar


def _size(residual: Array) -> Scalar:
    return lax.stop_gradient(jnp.sum(residual**2))


def _advance(target: Array, first: _Flow, flow: _Flow) -> _Flow:
    root, residual, step = flow.root, flow.residual, flow.step
    for _ in range(_STEPS_PER_CHECK):
        root = root + step * residual
        residual = target - root @ root.T
    size = _size(residual)
    taken = _Flow(root, residual, size, jnp.minimum(size, flow.least), step)
    # An unstable step may have left the region from which the flow converges: start again.
    unstable = ~(size <= 1.5 * flow.least) & (step > 3 * _SHORTEST_STEP)
    return jax.tree.map(partial(jnp.where, unstable), first._replace(step=step / 3), taken)


def _begin(start: Array, target: Array) -> _Flow:
    residual = target - start @ start.T
    size = _size(residual)
    return _Flow(start, residual, size, size, jnp.asarray(_FIRST_STEP, start.dtype))


def _solve(
    start: Array, target: Array, metric: Array, tolerance: float, max_iterations: int
) -> tuple[Array, Array, Array]:
    rounding = float(jnp.finfo(start.dtype).eps)
    norm_goal = tolerance**2 * jnp.sum(target**2) + rounding**2
    # The variance cannot be known better than the rounding of its own sum.
    terms = target * metric
    variance_goal = tolerance * jnp.sum(terms) + 8 * rounding * jnp.sum(jnp.abs(terms))
    variance_goal = jnp.where(jnp.sum(target**2) < rounding**2, jnp.inf, variance_goal)

    def unfinished(flow: _Flow) -> Bool[Array, ""]:
        return (flow.size > norm_goal) | (jnp.abs(jnp.sum(flow.residual * metric)) > variance_goal)

    def go_on(carry: tuple[_Flow, Array, Array]) -> tuple[_Flow, Array, Array]:
        flow = _advance(target, first, carry[0])
        return flow, unfinished(flow), carry[2] + 1

    first = _begin(start, target)
    flow, pending, checks = lax.while_loop(
        lambda carry: carry[1] & (carry[2] * _STEPS_PER_CHECK < max_iterations),
        go_on,
        (first, unfinished(first), jnp.int32(0)),
    )
    return flow.root, ~pending & jnp.isfinite(flow.size), checks


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _riccati(
    start: Array, target: Array, metric: Array, tolerance: float, max_iterations: int
) -> tuple[Array, Array]:
    return _solve(start, target, metric, tolerance, max_iterations)[:2]


@_riccati.defjvp
@full_precision
def _riccati_jvp(
    tolerance: float, max_iterations: int, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    start, target, metric = lax.stop_gradient(primals)
    _, converged, checks = _solve(start, target, metric, tolerance, max_iterations)

    def again(start: Array, target: Array) -> Array:
        bound = -(-max_iterations // _STEPS_PER_CHECK)
        first = _begin(start, target)
        return repeat_up_to(
            bound, lambda _, flow: _advance(target, first, flow), checks, first
        ).root

    root, tangent = jax.jvp(again, primals[:2], tangents[:2])
    return (root, converged), (tangent, np.zeros((), jax.dtypes.float0))


def variance_correction(
    transform: Float[Array, "M M"], log_weights: Float[Array, " M"], states: State
) -> Float[Array, "M M"]:
    """The correction for states with one entry: stretch the result to the weighted variance."""
    weights = weights_of(log_weights)
    _, anomalies = center(flat_members(states), normalize(log_weights)[0])
    moved = jnp.sum(transform * anomalies, axis=0)
    wanted = jnp.sum(weights * anomalies[:, 0] ** 2)
    stretch = safe_sqrt(wanted) * safe_reciprocal(safe_sqrt(jnp.var(moved)))
    # A larger stretch would only magnify rounding.
    stretch = jnp.minimum(stretch, float(jnp.finfo(weights.dtype).eps) ** -0.25)
    return weights[:, None] + stretch * (transform - weights[:, None])
