"""Optimal transport from a weighted ensemble to an equally weighted one.

Each function minimises sum_ij D_ij |z_i - z_j|^2 over D >= 0 whose rows sum to M w and whose
columns sum to 1 (Reich 2013). `states` is any ensemble pytree; `log_weights` may have any sum.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.core import lapack
from jaxda.core.arguments import is_traced
from jaxda.core.ensemble import flat_members, gram, weights_of
from jaxda.core.errors import InputError, JaxdaError
from jaxda.core.layout import Scalar, State
from jaxda.core.linalg import full_precision, safe_reciprocal
from jaxda.core.loops import replay

EPSILON, TOLERANCE, MAX_ITERATIONS = 1 / 40, 1e-3, 2000
_ITERATIONS_PER_CHECK = 10


def smallest_kernel_epsilon(dtype: Any) -> float:
    """Below this, exp(-1 / epsilon) squared leaves the floating-point range."""
    return 1 / 300 if jnp.dtype(dtype).itemsize > 4 else 1 / 41


def _cost(states: State) -> Float[Array, "M M"]:
    """Squared distances over their maximum."""
    products = gram(states)
    squares = jnp.diagonal(products)
    distances = squares[:, None] + squares[None, :] - 2 * products
    return distances * safe_reciprocal(distances.max())


@full_precision
def sinkhorn_transform(
    states: State,
    log_weights: Float[Array, " M"],
    epsilon: Scalar | float = EPSILON,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    log_domain: bool | None = None,
) -> tuple[Float[Array, "M M"], Bool[Array, ""]]:
    """Entropic transport by ott-jax, and whether it converged. The marginals hold either way.

    Args:
        epsilon: the regularisation, for a cost scaled to a maximum of 1; it is 1 / lambda.
        tolerance: the L1 error of the marginals, as probabilities, at which to stop.
        log_domain: iterate on logarithms, which is slower but takes any epsilon. By default it is
            used when epsilon needs it, or is traced.
    """
    cost, weights = _cost(states), weights_of(log_weights)
    limit = smallest_kernel_epsilon(cost.dtype)
    if log_domain is None:
        log_domain = is_traced(epsilon) or float(epsilon) < limit
    epsilon = jnp.asarray(epsilon, cost.dtype)
    exponents = -cost / (epsilon if log_domain else jnp.maximum(epsilon, limit))
    kernel = exponents if log_domain else jnp.exp(exponents)
    columns, converged = _sinkhorn(kernel, weights, log_domain, tolerance, max_iterations)
    if log_domain:
        rows = jax.nn.softmax(kernel + columns[None], axis=1)
    else:
        rows = kernel * columns[None] / (kernel @ columns)[:, None]
        converged &= epsilon >= limit
    return _with_unit_columns(len(weights) * weights[:, None] * rows), converged


def _ott(kernel: Array, weights: Array, log_domain: bool, **settings: Any) -> tuple[Any, Any, Any]:
    """ott-jax's solver, the problem and its starting point."""
    from ott.geometry.geometry import Geometry  # slow to import
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    given = {"cost_matrix": -kernel} if log_domain else {"kernel_matrix": kernel}
    geometry = Geometry(**given, epsilon=1.0)  # pyright: ignore[reportArgumentType]
    # The logarithm of a zero weight has no derivative.
    weights = jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5) if log_domain else weights
    problem = LinearProblem(geometry, weights, jnp.full_like(weights, 1 / len(weights)))
    solver = Sinkhorn(log_domain, inner_iterations=_ITERATIONS_PER_CHECK, **settings)
    # Starting from the weights solves the problem at once when the kernel is flat.
    start = (jnp.log(weights), 0 * weights) if log_domain else (weights, jnp.ones_like(weights))
    return solver, problem, start


def _solve(
    kernel: Array, weights: Array, log_domain: bool, tolerance: float, max_iterations: int
) -> tuple[Array, Array, Array]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        settings = {"threshold": tolerance, "max_iterations": max_iterations}
        solver, problem, start = _ott(kernel, weights, log_domain, **settings)
        found = solver(problem, start)
        checks = (found.n_iters // _ITERATIONS_PER_CHECK).astype(jnp.int32)
        return (found.potentials if log_domain else found.scalings)[1], found.converged, checks


@partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def _sinkhorn(
    kernel: Array, weights: Array, log_domain: bool, tolerance: float, max_iterations: int
) -> tuple[Array, Array]:
    """The columns' scalings, or their logarithms, and whether they converged."""
    return _solve(kernel, weights, log_domain, tolerance, max_iterations)[:2]


@_sinkhorn.defjvp
@full_precision
def _sinkhorn_jvp(
    log_domain: bool, tolerance: float, max_iterations: int, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    from ott.solvers.linear.sinkhorn import SinkhornState

    kernel, weights = lax.stop_gradient(primals)
    _, converged, checks = _solve(kernel, weights, log_domain, tolerance, max_iterations)

    def again(kernel: Array, weights: Array) -> Array:
        solver, problem, start = _ott(kernel, weights, log_domain)
        step = solver.lse_step if log_domain else solver.kernel_step

        def one(_: Array, pair: tuple) -> tuple:
            return step(problem, SinkhornState(pair), 0).potentials

        bound = -(-max_iterations // _ITERATIONS_PER_CHECK)
        return replay(bound, partial(lax.fori_loop, 0, _ITERATIONS_PER_CHECK, one), checks, start)[
            1
        ]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        columns, tangent = jax.jvp(again, primals, tangents)
    return (columns, converged), (tangent, np.zeros((), jax.dtypes.float0))


def _with_unit_columns(plan: Float[Array, "M M"]) -> Float[Array, "M M"]:
    """Move the surplus of overfull columns to the others, keeping the rows' sums.

    No entry turns negative and empty rows stay empty, so the ensemble is never more spread than
    the weights say, which the second-order correction relies on.
    """
    sums = plan.sum(axis=0)
    kept = 1 / jnp.maximum(sums, 1)
    surplus, room = plan @ (1 - kept), jnp.maximum(1 - sums, 0)
    return plan * kept[None] + surplus[:, None] * (room * safe_reciprocal(room.sum()))[None]


def exact_transform(states: State, log_weights: Float[Array, " M"]) -> Float[Array, "M M"]:
    """Exact transport, by POT's network simplex. It runs on the host, through a callback."""
    return _network_simplex(lax.stop_gradient(_cost(states)), weights_of(log_weights))


def _solve_on_host(cost: np.ndarray, weights: np.ndarray) -> np.ndarray:
    import ot  # slow to import

    dtype, members = cost.dtype, len(weights)
    cost, weights = np.array(cost, np.float64), np.array(weights, np.float64)
    if not (np.isfinite(cost).all() and np.isfinite(weights).all()):
        return np.full(cost.shape, np.nan, dtype)  # the loop reports the cycle and the cause
    uniform = np.full(members, 1 / members)
    plan, log = ot.emd(weights / weights.sum(), uniform, cost, 10**9, log=True)
    if log["warning"] is not None:  # pyright: ignore
        raise JaxdaError(f"Exact transport failed: {log['warning']}")  # pyright: ignore
    return np.asarray(members * plan, dtype)


@jax.custom_jvp
def _network_simplex(cost: Float[Array, "M M"], weights: Float[Array, " M"]) -> Float[Array, "M M"]:
    shape = jax.ShapeDtypeStruct(cost.shape, cost.dtype)
    return jax.pure_callback(_solve_on_host, shape, cost, weights, vmap_method="sequential")


@_network_simplex.defjvp
@full_precision
def _network_simplex_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The plan's support is a tree, which small changes leave alone. On a tree, one flow gives the
    # rows their new sums and leaves the columns': we find it as a flow of potentials.
    plan = _network_simplex(*primals)
    members = len(plan)
    edges = (plan > 0).astype(plan.dtype)
    shares = edges * safe_reciprocal(edges.sum(axis=1, keepdims=True))
    direct = members * tangents[1][:, None] * shares
    laplacian = jnp.diag(edges.sum(axis=0)) - edges.T @ shares
    potentials = -lapack.pinv(laplacian + 1 / members) @ direct.sum(axis=0)
    return plan, direct + edges * (potentials[None] - (shares @ potentials)[:, None])


@full_precision
def sorted_transform(states: State, log_weights: Float[Array, " M"]) -> Float[Array, "M M"]:
    """Exact transport in one dimension: the j-th smallest member takes the j-th slice of weight."""
    values = flat_members(states)
    if values.shape[1] != 1:
        raise InputError(
            f"Sorting solves transport in one dimension, but the states have {values.shape[1]} "
            'entries. Use transport="sinkhorn", or localise so that each entry moves on its own.'
        )
    # Ranks by comparing all pairs: no dearer than the matrix, and far faster than XLA's sort.
    index = jnp.arange(len(values))
    ties = (values == values.T) & (index[None] < index[:, None])
    below = ((values > values.T) | ties).astype(values.dtype)
    masses = len(values) * weights_of(log_weights)
    starts, ranks = jnp.sum(below * masses[None], axis=1)[:, None], jnp.sum(below, axis=1)[None]
    # About each row's own start, so that a tiny weight is not rounded away.
    ends = jnp.clip(ranks + 1 - starts, 0, masses[:, None])
    return ends - jnp.clip(ranks - starts, 0, masses[:, None])
