"""Optimal transport from a weighted ensemble to an equally weighted one.

Each function minimises sum_ij D_ij |z_i - z_j|^2 over D >= 0 whose rows sum to M w and whose
columns sum to 1 (Reich 2013). `states` is any ensemble pytree; `log_weights` may have any sum.
"""

import importlib.util
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.core import Scalar, State
from jaxda.core.ensemble import flat_members, gram, weights_of
from jaxda.errors import InputError, JaxdaError
from jaxda.numerics.algebra import lapack
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal
from jaxda.numerics.trees import is_traced

EPSILON, TOLERANCE, MAX_ITERATIONS = 1 / 40, 1e-3, 2000
# The largest ensemble for which that epsilon serves as it is.
FEW_MEMBERS = 50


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
    plan, _, converged = _entropic(exponents, weights, log_domain, tolerance, max_iterations)
    return plan, converged if log_domain else converged & (epsilon >= limit)


@full_precision
def debiased_transform(
    states: State,
    log_weights: Float[Array, " M"],
    epsilon: Scalar | float = EPSILON,
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> tuple[Float[Array, "M M"], Bool[Array, ""]]:
    """Entropic transport that tends to the exact one as M grows, and whether it converged.

    An entropic plan P averages over neighbours, and so does the plan S from the equally weighted
    members to themselves. P + I - S gives each member back what the averaging took from it. It has
    the marginals of a plan, but negative entries. `epsilon` is that of `FEW_MEMBERS` members, and
    falls as the root of their number.
    """
    cost, weights = _cost(states), weights_of(log_weights)
    members, limit = len(weights), smallest_kernel_epsilon(cost.dtype)
    fall, limits = math.sqrt(FEW_MEMBERS / members), (tolerance, max_iterations)
    # Where the kernel would underflow, epsilon is halved in stages. Each absorbs the scalings of
    # the one before into its kernel, which is far cheaper than iterating on logarithms.
    halvings = max(0, math.ceil(math.log2(limit / (fall * EPSILON))))
    least = limit / 2**halvings
    epsilon = fall * jnp.asarray(epsilon, cost.dtype)
    exponents = -cost / jnp.maximum(epsilon, least)

    def halve(_: Array, exponents: Array) -> Array:
        columns = _entropic(exponents, weights, False, *limits)[1]
        absorbed = exponents + jnp.log(columns)[None]
        return 2 * (absorbed - absorbed.max(axis=1, keepdims=True))

    scaled = lax.fori_loop(0, halvings, halve, exponents / 2**halvings) if halvings else exponents
    plan, _, converged = _entropic(scaled, weights, False, *limits)
    own, _, settled = _entropic(exponents, jnp.full_like(weights, 1 / members), False, *limits)
    return plan + jnp.eye(members, dtype=plan.dtype) - own, converged & settled & (epsilon >= least)


def _entropic(
    exponents: Float[Array, "M M"],
    weights: Float[Array, " M"],
    log_domain: bool,
    tolerance: float,
    max_iterations: int,
) -> tuple[Float[Array, "M M"], Float[Array, " M"], Bool[Array, ""]]:
    """The plan for the kernel exp(exponents), its columns' scalings, and whether they converged."""
    from jaxda.transforms.sinkhorn import column_scalings  # ott-jax is slow to import

    kernel = exponents if log_domain else jnp.exp(exponents)
    columns, converged = column_scalings(kernel, weights, log_domain, tolerance, max_iterations)
    if log_domain:
        rows = jax.nn.softmax(kernel + columns[None], axis=1)
    else:
        rows = kernel * columns[None] / (kernel @ columns)[:, None]
    return _with_unit_columns(len(weights) * weights[:, None] * rows), columns, converged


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
    """Exact transport, by POT's network simplex or else by SciPy. It runs on the host."""
    return _network_simplex(lax.stop_gradient(_cost(states)), weights_of(log_weights))


def _solve_on_host(cost: np.ndarray, weights: np.ndarray) -> np.ndarray:
    dtype, members = cost.dtype, len(weights)
    cost, weights = np.array(cost, np.float64), np.array(weights, np.float64)
    if not (np.isfinite(cost).all() and np.isfinite(weights).all()):
        return np.full(cost.shape, np.nan, dtype)  # the loop reports the cycle and the cause
    solve = _by_pot if importlib.util.find_spec("ot") else _by_scipy
    return np.asarray(solve(cost, members * weights / weights.sum()), dtype)


def _by_pot(cost: np.ndarray, supplies: np.ndarray) -> np.ndarray:
    """The cheapest plan whose rows sum to the supplies, and whose columns sum to 1."""
    import ot  # slow to import

    members = len(cost)
    plan, log = ot.emd(supplies / members, np.full(members, 1 / members), cost, 10**9, log=True)
    if log["warning"] is not None:  # pyright: ignore
        raise JaxdaError(f"Exact transport failed: {log['warning']}")  # pyright: ignore
    return members * np.asarray(plan)


def _by_scipy(cost: np.ndarray, supplies: np.ndarray) -> np.ndarray:
    """The same plan by a general simplex method, which is slower but needs no further library."""
    from scipy import optimize, sparse

    ones, identity = np.ones((1, len(cost))), sparse.eye(len(cost))
    sums = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(
        cost.ravel() / (cost.max() or 1),
        A_eq=sums,
        b_eq=np.r_[supplies, ones[0]],
        method="highs-ds",
        options=tight | {"presolve": False},
    )
    if not found.success:
        raise JaxdaError(f"Exact transport failed: {found.message}")
    return np.maximum(found.x, 0).reshape(cost.shape)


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
