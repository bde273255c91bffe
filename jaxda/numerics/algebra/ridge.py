"""Minimise |rhs - design u|^2 + |u|^2: a Kalman update, in whitened units.

The normal equations square the condition number, and a QR factorisation rounds every row against
the largest. `by_rows` does neither. Its answer is exact for data in which each row has been changed
by rounding of that row's own size, so a nearly exact sensor does not disturb the others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.numerics.algebra import lapack
from jaxda.numerics.algebra.linalg import (
    full_precision,
    safe_reciprocal,
    safe_sqrt,
    saturating_square,
)

T = TypeVar("T")
# So few rows are quicker one by one, in a fused kernel, than in any call to LAPACK.
_FEW_ROWS = 2


class Ridge(NamedTuple):
    """With A = I + design' design: spread spread' is the inverse of A, and `log_det` that of A."""

    spread: Float[Array, "n n"]
    solution: Float[Array, "n k"]
    cost: Float[Array, " k"]
    log_det: Float[Array, ""]


def unless_stiff(size: Float[Array, ""], fast: Callable[[], T], stable: Callable[[], T]) -> T:
    """`fast()` if `size`, a bound on the eigenvalues of design' design, is safely small.

    The normal equations are off by up to eps size^(3/2) posterior standard deviations, which the
    limits hold to 1e-8 in float64 and 4e-3 in float32.
    """
    return unless_rare(size > (1e5 if size.dtype.itemsize > 4 else 1e3), fast, stable)


def unless_rare(rare: Bool[Array, ""], fast: Callable[[], T], stable: Callable[[], T]) -> T:
    """`stable()` if `rare`, and else `fast()`."""
    # Under `vmap`, a branch on each element's own flag would always take both. Recomputing the
    # stable one spares `grad` from keeping room for its insides in every cycle.
    recomputed = jax.checkpoint(stable)  # pyright: ignore[reportPrivateImportUsage]
    return lax.cond(unvmap_any(rare), recomputed, lambda: fast())


@full_precision
def solve(design: Float[Array, "p n"], rhs: Float[Array, "p k"]) -> Ridge:
    """By QR where that is safe, and else by rows."""
    if len(design) <= _FEW_ROWS:
        return by_rows(design, rhs)

    def by_qr() -> Ridge:
        # With the right-hand sides as last columns, Q is not needed; the 1s keep the rank full.
        n = design.shape[1]
        identity = jnp.eye(n + rhs.shape[1], dtype=design.dtype)
        _, both = lapack.qr(jnp.vstack([jnp.hstack([design, rhs]), identity]))
        spread = lapack.solve_triangular(both[:n, :n], identity[:n, :n], lower=False)
        solution = spread @ both[:n, n:]
        cost = saturating_square(jnp.vstack([rhs - design @ solution, solution])).sum(axis=0)
        return Ridge(spread, solution, cost, 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(both)[:n]))))

    # QR loses only the root of what the normal equations lose.
    return unless_stiff(jnp.sum(design**2) ** (1 / 2), by_qr, lambda: by_rows(design, rhs))


@full_precision
def by_rows(design: Float[Array, "p n"], rhs: Float[Array, "p k"]) -> Ridge:
    """One row at a time, by orthogonal changes to a square root of the inverse of A."""
    (count, n), k = design.shape, rhs.shape[1]
    rows = jnp.hstack([design, rhs])
    if count > 3 * (n + k):
        # At most n rows can each pin a direction of their own. A factor stands in for the rest.
        rows = rows[jnp.argsort(-lax.stop_gradient(jnp.abs(design).max(axis=1)))]
        rows = jnp.vstack([rows[:n], thin_qr(rows[n:])[1]])

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector[None], axis=1)  # which fuses, unlike a product

    def absorb(known: Ridge, row: Float[Array, " n+k"]) -> tuple[Ridge, None]:
        seen = times(known.spread.T, row[:n])
        square, gain = jnp.sum(seen**2), times(known.spread, seen)
        total, miss = 1 + square, row[n:] - times(known.solution.T, row[:n])
        root, heavy = jnp.sqrt(total), square > 1
        # Potter's update would cancel in the direction of a heavy row. A reflection gives that
        # direction a column of its own instead, which then only needs scaling.
        norm, largest = jnp.sqrt(jnp.where(heavy, square, 1)), jnp.argmax(jnp.abs(seen))
        pivot = heavy & (jnp.arange(n, dtype=largest.dtype) == largest)
        normal = seen + jnp.where(pivot, jnp.sign(seen) * norm, 0)
        scale = jnp.where(heavy, jnp.sum(normal**2) / 2, total + root)
        turned = known.spread - jnp.outer(times(known.spread, normal), normal / scale)
        return Ridge(
            jnp.where(pivot[None], (gain / (norm * root))[:, None], turned),
            known.solution + jnp.outer(gain, miss / total),
            known.cost + saturating_square(miss / root),
            known.log_det + jnp.log1p(square),
        ), None

    zeros = partial(jnp.zeros, dtype=design.dtype)
    start = Ridge(jnp.eye(n, dtype=design.dtype), zeros((n, k)), zeros(k), zeros(()))
    return lax.scan(absorb, start, rows, unroll=count <= _FEW_ROWS)[0]


@full_precision
def in_row_space(
    design: Float[Array, "p n"], rhs: Float[Array, "p k"]
) -> tuple[Float[Array, "n p"] | None, Ridge]:
    """`by_rows`, with no n x n matrix if there are fewer rows than that.

    `spread` is then in the orthonormal basis that is given beside it, outside which A is I.
    """
    if len(design) >= design.shape[1]:
        return None, by_rows(design, rhs)
    basis, upper = thin_qr(design.T)
    small = by_rows(upper.T, rhs)
    # This is zero, but its derivative is not where rows repeat: they can part in any direction.
    outside = design.T - basis @ upper
    outside = (outside - lax.stop_gradient(outside)) @ (rhs - upper.T @ small.solution)
    return basis, small._replace(solution=basis @ small.solution + outside)


@jax.custom_jvp
def thin_qr(tall: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """Q and R. The derivative does not keep R triangular, so that it exists at any rank."""
    q, r = lapack.qr(tall)
    return q, r


@thin_qr.defjvp
@full_precision
def _thin_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    q, r = thin_qr(primals[0])
    inside, scale = q.T @ tangents[0], safe_reciprocal(safe_sqrt(jnp.sum(r**2, 0, keepdims=True)))
    return (q, r), (((tangents[0] - q @ inside) * scale) @ lapack.pinv(r * scale), inside)
