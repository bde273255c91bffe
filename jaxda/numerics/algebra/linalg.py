"""Factorisations whose derivatives stay finite at repeated and zero eigenvalues."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

from jaxda.numerics import fusion
from jaxda.numerics.algebra import lapack

P = ParamSpec("P")
R = TypeVar("R")

# Up to this size, sums of outer products fuse into one kernel and beat a call to the BLAS.
_FUSED_PRODUCT_SIZE = 8
# The name of a value that `grad` should keep, rather than compute again.
COSTLY = "jaxda_costly"


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Keep a GPU from lowering the precision of the matrix products in `function`."""
    return jax.default_matmul_precision("highest")(function)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative 0 at 0. A negative number still gives NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, and 0 at 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def only_if(
    needed: Bool[Array, ""], compute: Callable[[PyTree], PyTree], operand: PyTree, otherwise: PyTree
) -> PyTree:
    """`lax.cond` for a rare, costly branch: under `vmap` it runs only if some element needs it.

    It cannot be differentiated in reverse, so it belongs inside a custom derivative rule.
    """

    def run(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        # Reading the flag keeps XLA from hoisting the work out of the loop as an invariant.
        tied = jax.tree.map(lambda leaf: jnp.where(carry[0], leaf, 0), operand)
        return jnp.zeros_like(carry[0]), compute(tied)

    return lax.while_loop(lambda carry: carry[0], run, (needed, otherwise))[1]


def _batch_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Have `vmap` hand `function` its batch as trailing axes of the matrices, and of the result.

    Arithmetic on tiny matrices then vectorises over a local filter's sites, at a quarter of the
    time. It cannot be differentiated in reverse, so it belongs inside a custom derivative rule.
    """
    batched = custom_vmap(function)

    @batched.def_vmap
    def _(size: int, is_batched: list[bool], *matrices: Array) -> tuple[Array, bool]:
        last = (
            jnp.moveaxis(matrix if mapped else lax.broadcast(matrix, [size]), 0, -1)
            for matrix, mapped in zip(matrices, is_batched, strict=True)
        )
        return jnp.moveaxis(batched(*last), -1, 0), True

    return batched


def _identity_like(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return (rows == columns).astype(matrix.dtype)


def square_product(
    a: Float[Array, "n n *batch"], b: Float[Array, "n n *batch"]
) -> Float[Array, "n n *batch"]:
    """a b. Only tiny matrices may have a batch."""
    if len(a) > _FUSED_PRODUCT_SIZE:
        return a @ b
    first, *rest = (a[:, k, None] * b[None, k, :] for k in range(len(a)))
    return sum(rest, first)


def _as_factor(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    """A fused `square_product` would compute its factor anew for each term."""
    return fusion.kept(matrix) if len(matrix) <= _FUSED_PRODUCT_SIZE else matrix


def _apply_to_spectrum(
    function: Callable[[Array], Array], matrix: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    values, vectors = lapack.eigh(matrix)
    return (vectors * function(values)[None, :]) @ vectors.T


def _solve_sylvester(root: Float[Array, "n n"], rhs: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Solve root X + X root = rhs for a symmetric semi-definite root, with X = 0 on its kernel."""
    values, vectors = lapack.eigh(lax.stop_gradient(root))
    sums = values[:, None] + values[None, :]
    floor = 4 * len(root) * float(jnp.finfo(root.dtype).eps) * values[-1]
    gains = safe_reciprocal(jnp.where(sums > floor, sums, 0))
    return lax.custom_linear_solve(
        full_precision(lambda x: root @ x + x @ root),
        rhs,
        full_precision(lambda _, b: vectors @ (gains * (vectors.T @ b @ vectors)) @ vectors.T),
        symmetric=True,
    )


@jax.custom_jvp
@full_precision
def symmetric_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric square root of a positive semi-definite matrix."""

    def root(values: Array) -> Array:
        rounding = len(matrix) * float(jnp.finfo(matrix.dtype).eps) * values[-1]
        return jnp.sqrt(jnp.where(jnp.abs(values) <= rounding, 0, jnp.maximum(values, 0)))

    return _apply_to_spectrum(root, matrix)


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = symmetric_root(primals[0])
    return root, _solve_sylvester(root, (tangents[0] + tangents[0].T) / 2)


def _spectral_bound(gram: Float[Array, "n n *batch"]) -> tuple[Array, Array]:
    """A bound on the eigenvalues of I + gram, and whether rounding could make it indefinite."""
    top = 1 + jnp.sqrt(jnp.sum(gram**2, axis=(0, 1), keepdims=True))
    return top, top > 1e-3 / float(jnp.finfo(gram.dtype).eps)


def _newton_step(bottom: Any) -> tuple[Any, Any, Any]:
    """The a and b for which a x - b x^3 best takes [bottom, 1] towards 1, and the new bottom."""
    scale = (math if isinstance(bottom, float) else jnp).sqrt(3 / (1 + bottom + bottom**2))
    return 1.5 * scale, 0.5 * scale**3, 0.5 * scale * bottom * (3 - (scale * bottom) ** 2)


def _until_close(iterate: Callable[[tuple], tuple], start: tuple, tame: bool) -> tuple:
    """Take Newton's steps until the last of the carry, their `bottom`, has reached 1.

    A GPU would wait for the host to test that, so it takes as many as a tame matrix could need.
    """
    limits = jnp.finfo(start[-1].dtype)
    close = 1 - 8 * float(limits.eps)

    def as_needed() -> tuple:
        return lax.while_loop(lambda carry: jnp.any(carry[-1] < close), iterate, start)

    if not tame:
        return as_needed()
    steps, bottom = 0, 1e-3 if limits.bits > 32 else 1e-2
    while bottom < close:
        steps, bottom = steps + 1, _newton_step(bottom)[2]
    return lax.platform_dependent(
        cpu=as_needed, default=lambda: lax.fori_loop(0, steps, lambda _, c: iterate(c), start)
    )


@full_precision
def _iterated_inverse_root(
    gram: Float[Array, "n n *batch"], tame: bool
) -> Float[Array, "n n *batch"]:
    """The coupled Newton iteration, which takes `rest` = inverse (I + gram) inverse to I.

    `bottom` bounds the root of rest's spectrum from below, as 1 does from above, which gives each
    step its best scaling and tells when it has converged.
    """
    identity, (top, too_stiff) = _identity_like(gram), _spectral_bound(gram)

    def step_for(rest: Array, bottom: Array) -> tuple[Array, Array]:
        linear, cubic, bottom = _newton_step(bottom)
        return linear * identity - cubic * rest, bottom

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, inverse, step, bottom = carry
        rest = square_product(step, _as_factor(square_product(step, rest)))
        step, bottom = step_for(rest, bottom)
        return rest, square_product(step, inverse), step, bottom

    rest = (identity + gram) / top
    step, bottom = step_for(rest, jnp.where(too_stiff, 1, lax.rsqrt(top)))
    return _until_close(iterate, (rest, step, step, bottom), tame)[1] * lax.rsqrt(top)


@full_precision
def _iterated_slope(
    gram: Float[Array, "n n *batch"],
    root: Float[Array, "n n *batch"],
    change: Float[Array, "n n *batch"],
) -> Float[Array, "n n *batch"]:
    """The derivative X of the inverse root of I + a tame `gram`, as that changes.

    It solves root X + X root = rhs, with rhs = -root^2 change root^2. Newton's
    steps take [[root, rhs], [0, -root]] to its sign, which is [[I, 2 X], [0, -I]].
    """

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        root, corner, bottom = carry
        linear, cubic, bottom = _newton_step(bottom)
        once = _as_factor(square_product(root, corner))
        half = _as_factor(square_product(root, _as_factor(once - once.swapaxes(0, 1) / 2)))
        cube = square_product(root, _as_factor(square_product(root, root)))
        corner = linear * corner - cubic * (half + half.swapaxes(0, 1))
        return linear * root - cubic * cube, corner, bottom

    top, too_stiff = _spectral_bound(gram)
    inverse = _as_factor(square_product(root, root))
    rhs = _as_factor(square_product(inverse, _as_factor(square_product(change, inverse))))
    start = root, -(rhs + rhs.swapaxes(0, 1)) / 2, jnp.where(too_stiff, 1, lax.rsqrt(top))
    return _until_close(iterate, start, tame=True)[1] / 2


def _for_size(size: int, function: Callable[..., Array]) -> Callable[..., Array]:
    return _batch_last(function) if size <= _FUSED_PRODUCT_SIZE else function


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@full_precision
def shifted_inverse_root(gram: Float[Array, "n n"], tame: bool = False) -> Float[Array, "n n"]:
    """(I + gram)^(-1/2) for a positive semi-definite `gram`.

    An iteration of matrix products batches well, and takes a fraction of the time of `eigh`.

    Args:
        tame: the Frobenius norm of `gram` is below 1e6, or 1e4 in float32.
    """
    if len(gram) == 1:
        return lax.rsqrt(1 + gram)
    root = _for_size(len(gram), lambda gram: _iterated_inverse_root(gram, tame))(gram)
    if tame:
        return root
    by_spectrum = partial(_apply_to_spectrum, lambda values: lax.rsqrt(1 + jnp.maximum(values, 0)))
    return only_if(_spectral_bound(gram)[1][0, 0], by_spectrum, gram, root)


@shifted_inverse_root.defjvp
@full_precision
def _shifted_inverse_root_jvp(tame: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = checkpoint_name(shifted_inverse_root(primals[0], tame), COSTLY)
    gram, change = primals[0], (tangents[0] + tangents[0].T) / 2
    if not tame or len(root) == 1:
        inverse = root @ root
        return root, _solve_sylvester(root, -inverse @ change @ inverse)

    @full_precision
    def cause(slope: Array) -> Array:
        shifted = gram + _identity_like(gram)
        return -shifted @ (root @ slope + slope @ root) @ shifted

    solve = partial(_for_size(len(root), _iterated_slope), *lax.stop_gradient((gram, root)))
    return root, lax.custom_linear_solve(cause, change, lambda _, b: solve(b), symmetric=True)


@jax.custom_jvp
def compress_factor(
    wide: Float[Array, "n m"],
) -> tuple[Float[Array, "n n"], Float[Array, "m n"], Float[Array, "m m-n"]]:
    """Write `wide` as `square @ kept.T`, where [kept, dropped] is orthogonal.

    So square square' = wide wide'. The derivative does not keep `square` triangular: that is
    what lets it exist for a singular matrix, where the derivative of QR does not.
    """
    n = len(wide)
    q, r = lapack.qr(wide.T, mode="complete")
    return r[:n].T, q[:, :n], q[:, n:]


@compress_factor.defjvp
@full_precision
def _compress_factor_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    square, kept, dropped = compress_factor(primals[0])
    # Equal row norms keep the pseudo-inverse from mistaking small units for lost rank.
    scale = safe_reciprocal(safe_sqrt(jnp.sum(square**2, axis=1, keepdims=True)))
    turn = lapack.pinv(scale * square) @ (scale * tangents[0]) @ dropped
    return (square, kept, dropped), (tangents[0] @ kept, dropped @ turn.T, -kept @ turn)


@jax.custom_jvp
def triangular_turn(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The orthogonal Q for which factor Q is lower triangular, with no negative diagonal entry."""
    q, r = lapack.qr(factor.T)
    return q * jnp.where(jnp.diagonal(r) < 0, -1, 1).astype(q.dtype)[None]


@triangular_turn.defjvp
@full_precision
def _triangular_turn_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # As the derivative of QR, but with a pseudo-inverse, so that it exists for a singular factor.
    q = triangular_turn(primals[0])
    scale = safe_reciprocal(safe_sqrt(jnp.sum(primals[0] ** 2, axis=1, keepdims=True)))
    upper = jnp.triu(lapack.pinv(scale * primals[0] @ q) @ (scale * tangents[0]) @ q, 1)
    return q, q @ (upper.T - upper)


@jax.custom_jvp
@full_precision
def polar_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The orthogonal matrix nearest to `matrix`: U V' from its singular value decomposition."""
    # LAPACK's SVD may never return from a matrix that is not finite.
    finite = jnp.isfinite(matrix).all()
    left, _, right = lapack.svd(jnp.where(finite, matrix, 0))
    return jnp.where(finite, left @ right, jnp.nan)


@polar_factor.defjvp
@full_precision
def _polar_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Unlike the singular vectors' derivative, this one has no differences of singular values.
    rotation = polar_factor(primals[0])
    stretch, turn = rotation.T @ primals[0], rotation.T @ tangents[0]
    return rotation, rotation @ _solve_sylvester((stretch + stretch.T) / 2, turn - turn.T)


def cholesky_log_det(lower: Float[Array, "n n"]) -> Float[Array, ""]:
    """log det(lower lower')."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def _shifted(gram: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    # The margin outweighs the rounding in a huge, singular gram, which would give NaN.
    margin = 2 * len(gram) * float(jnp.finfo(gram.dtype).eps)
    return gram + _identity_like(gram) * (1 + margin * gram)


def shifted_cholesky(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of I + gram, for a positive semi-definite `gram`."""
    return jnp.sqrt(1 + gram) if len(gram) == 1 else lapack.cholesky(_shifted(gram))


def _eliminate(rest: Float[Array, "n n *batch"], count: int) -> tuple[Array, Array]:
    """The first pivots of a symmetric matrix, and the Schur complement that they leave."""
    pivots = []
    for _ in range(count):
        pivots.append(rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[:1, :1])
    return jnp.stack(pivots), rest


@_batch_last
def _log_det_by_elimination(matrix: Float[Array, "n n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sum(jnp.log(_eliminate(matrix, len(matrix))[0]), axis=0)


@_batch_last
def _schur_complement(matrix: Array, left: Array, right: Array) -> Array:
    top = jnp.concatenate([matrix, right], axis=1)
    corner = [(0, 0), (0, right.shape[1])] + [(0, 0)] * (left.ndim - 2)
    return _eliminate(jnp.concatenate([top, jnp.pad(left.swapaxes(0, 1), corner)]), len(top))[1]


@jax.custom_jvp
def _tiny_forms(
    matrix: Float[Array, "n n"], left: Float[Array, "n j"], right: Float[Array, "n k"]
) -> Float[Array, "j k"]:
    """left' matrix^-1 right, for a positive definite matrix."""
    return -_schur_complement(matrix, left, right)


@_tiny_forms.defjvp
def _tiny_forms_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def product(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[:, None], axis=0)  # a' b

    matrix, left, right = primals
    solved = _tiny_forms(matrix, _identity_like(matrix), jnp.hstack([left, right]))
    first, second = jnp.split(solved, [left.shape[1]], axis=1)
    pushed = tangents[2] - product(tangents[0].T, second)
    return product(left, second), product(tangents[1], second) + product(first, pushed)


@jax.custom_jvp
def shifted_log_det(
    gram: Float[Array, "n n"], root: Float[Array, "n n"] | None = None
) -> Float[Array, ""]:
    """log det(I + gram), for a positive semi-definite `gram`.

    Its `shifted_inverse_root`, if that is at hand, makes the derivative cheap.
    """
    if len(gram) > _FUSED_PRODUCT_SIZE:
        return cholesky_log_det(shifted_cholesky(gram))
    # Elimination runs over all of a local filter's sites at once, where LAPACK takes one at a time.
    return _log_det_by_elimination(_shifted(gram))


@shifted_log_det.defjvp
@full_precision
def _shifted_log_det_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gram, root = primals
    if root is None and len(gram) > _FUSED_PRODUCT_SIZE:
        lower = shifted_cholesky(gram)
        inverse = lapack.cho_solve(lower, _identity_like(lower))
        return cholesky_log_det(lower), jnp.sum(inverse * tangents[0])
    root = shifted_inverse_root(gram) if root is None else root
    return shifted_log_det(gram, root), jnp.sum(square_product(root, root) * tangents[0])


@full_precision
def weighted_gram(rows: Float[Array, "p n"], weights: Float[Array, " p"]) -> Float[Array, "n n"]:
    """rows' diag(weights) rows, which is one product under a `vmap` over the weights."""
    if (size := rows.shape[1]) <= _FUSED_PRODUCT_SIZE + 1:
        return (weights @ (rows[:, :, None] * rows[:, None]).reshape(-1, size**2)).reshape(size, -1)
    # XLA would fold the transpose into the product, and take a slower kernel for it.
    return lax.optimization_barrier(rows.T * weights[None]) @ rows


def shifted_pivots(gram: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The squares of the diagonal of the Cholesky factor of I + gram."""
    if len(gram) > _FUSED_PRODUCT_SIZE + 1:
        return jnp.diagonal(shifted_cholesky(gram)) ** 2
    return _eliminate(_shifted(gram), len(gram))[0]


@full_precision
def shifted_forms(gram: Float[Array, "n n"], vectors: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """vectors' (I + gram)^(-1) vectors."""
    if len(gram) > _FUSED_PRODUCT_SIZE:
        half = lapack.solve_triangular(shifted_cholesky(gram), vectors, lower=True)
        return jnp.sum(half[:, :, None] * half[:, None], axis=0)
    return _tiny_forms(_shifted(gram), vectors, vectors)


@full_precision
def inverse_root_core(root: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The K in (I + U U')^(-1/2) = I - U K U', from root = (I + U' U)^(-1/2).

    It lets a tall U be handled in the space of its few columns.
    """
    if len(root) == 1:
        return root**2 / (1 + root)
    return lapack.cho_solve(shifted_cholesky(root), root @ root)


def saturating_square(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x^2, held low enough that an absurd observation leaves a log-likelihood finite."""
    limit = 1e-4 * float(jnp.finfo(x.dtype).max) ** 0.5
    return jnp.clip(x, -limit, limit) ** 2


def square_factor(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square matrix with the same product with its own transpose."""
    n, k = factor.shape
    return compress_factor(factor)[0] if k > n else jnp.pad(factor, ((0, 0), (0, n - k)))
