"""ott-jax's Sinkhorn solver, with the exact derivative of the iterations that it took."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn, SinkhornState

from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.loops import repeat_up_to

_ITERATIONS_PER_CHECK = 10


@jax.tree_util.register_pytree_node_class
class _FixedKernel(Geometry):
    """ott-jax raises its kernel to a power in every product, in case epsilon varies. Not here."""

    def apply_kernel(self, vec: Array, eps: Any = None, axis: int = 0) -> Array:
        return self._kernel_matrix @ vec if axis == 1 else vec @ self._kernel_matrix  # pyright: ignore


def _ott(kernel: Array, weights: Array, log_domain: bool, **settings: Any) -> tuple[Any, Any, Any]:
    """ott-jax's solver, the problem and its starting point."""
    if log_domain:
        geometry = Geometry(cost_matrix=-kernel, epsilon=1.0)
    else:
        geometry = _FixedKernel(kernel_matrix=kernel, epsilon=1.0)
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
def column_scalings(
    kernel: Array, weights: Array, log_domain: bool, tolerance: float, max_iterations: int
) -> tuple[Array, Array]:
    """The columns' scalings, or their logarithms, and whether they converged."""
    return _solve(kernel, weights, log_domain, tolerance, max_iterations)[:2]


@column_scalings.defjvp
@full_precision
def _column_scalings_jvp(
    log_domain: bool, tolerance: float, max_iterations: int, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    kernel, weights = lax.stop_gradient(primals)
    _, converged, checks = _solve(kernel, weights, log_domain, tolerance, max_iterations)

    def again(kernel: Array, weights: Array) -> Array:
        solver, problem, start = _ott(kernel, weights, log_domain)
        step = solver.lse_step if log_domain else solver.kernel_step

        def one(_: Array, pair: tuple) -> tuple:
            return step(problem, SinkhornState(pair), 0).potentials

        bound = -(-max_iterations // _ITERATIONS_PER_CHECK)
        until_check = partial(lax.fori_loop, 0, _ITERATIONS_PER_CHECK, one)
        return repeat_up_to(bound, lambda _, pair: until_check(pair), checks, start)[1]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        columns, tangent = jax.jvp(again, primals, tangents)
    return (columns, converged), (tangent, np.zeros((), jax.dtypes.float0))
