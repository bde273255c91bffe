"""JAX's factorisations, made safe to `vmap` on a CPU. Use these, not `jnp.linalg`.

jaxlib spreads a batched LAPACK call over XLA's thread pool and waits for it on a thread of
that same pool. Once there are as many such calls at a time as cores, the process hangs for good:
on two cores, a vmapped EnKF does. So under `vmap` these functions take their matrices one at a
time on a CPU, and stay batched elsewhere. It takes a primitive to do that and keep `grad`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import linalg as scipy_linalg
from jaxtyping import Array, Float

# A function of arrays, the first of which is the matrix, that gives a list of arrays.
Kernel = Callable[..., Sequence[Array]]

_call_p = Primitive("jaxda_lapack")
_call_p.multiple_results = True


def _call(kernel: Kernel, *arguments: Array) -> list[Array]:
    return _call_p.bind(*arguments, kernel=kernel)


def _evaluate(*arguments: Array, kernel: Kernel) -> list[Array]:
    # A kernel is traced when the program is lowered, long after the caller's precision has ended.
    with jax.default_matmul_precision("highest"):
        return list(kernel(*arguments))


def _shapes(*arguments: ShapedArray, kernel: Kernel) -> list[ShapedArray]:
    structs = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments)
    return [ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(kernel, *structs)]


def _batch(_: Any, arguments: Sequence[Array], axes: Sequence[Any], *, kernel: Kernel) -> tuple:
    if all(axis is None for axis in axes):
        outputs = _call(kernel, *arguments)
        return outputs, [None] * len(outputs)

    def together(*arguments: Array) -> list[Array]:
        return list(jax.vmap(kernel, tuple(axes))(*arguments))

    def in_turn(*arguments: Array) -> list[Array]:
        rows = {i: jnp.moveaxis(arguments[i], a, 0) for i, a in enumerate(axes) if a is not None}
        return list(lax.map(lambda row: kernel(*(dict(enumerate(arguments)) | row).values()), rows))

    def by_platform(*arguments: Array) -> list[Array]:
        return lax.platform_dependent(*arguments, cpu=in_turn, default=together)

    # With one matrix and many right-hand sides, there is still a single LAPACK call.
    outputs = _call(together if axes[0] is None else by_platform, *arguments)
    return outputs, [0] * len(outputs)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, kernel: Kernel) -> tuple[list, list]:
    count = len(primals)

    def tangent(*both: Array) -> Sequence[Array]:
        return jax.jvp(kernel, both[:count], both[count:])[1]

    return _call(kernel, *primals), _call(tangent, *primals, *map(ad.instantiate_zeros, tangents))


def _transpose(cotangents: Sequence[Any], *arguments: Any, kernel: Kernel) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}
    known = [i for i in range(len(arguments)) if i not in linear]

    def pull_back(*both: Array) -> Sequence[Array]:
        def forward(unknown: dict[int, Array]) -> list[Array]:
            given = dict(zip(known, both, strict=False)) | unknown
            return list(kernel(*(given[i] for i in range(len(arguments)))))

        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in linear.items()}
        return list(jax.vjp(forward, zeros)[1](list(both[len(known) :]))[0].values())

    pulled = _call(
        pull_back, *(arguments[i] for i in known), *map(ad.instantiate_zeros, cotangents)
    )
    by_position = dict(zip(linear, pulled, strict=True))
    return [by_position.get(i) for i in range(len(arguments))]


_call_p.def_impl(_evaluate)
_call_p.def_abstract_eval(_shapes)
mlir.register_lowering(_call_p, mlir.lower_fun(_evaluate, multiple_results=True))
batching.fancy_primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose


def eigh(matrix: Float[Array, "n n"]) -> list[Array]:
    """Eigenvalues in increasing order, and eigenvectors."""
    return _call(jnp.linalg.eigh, matrix)


def svd(matrix: Float[Array, "m n"]) -> list[Array]:
    return _call(lambda a: jnp.linalg.svd(a, full_matrices=False), matrix)  # pyright: ignore


def qr(matrix: Float[Array, "m n"], mode: str = "reduced") -> list[Array]:
    return _call(lambda a: jnp.linalg.qr(a, mode=mode), matrix)  # pyright: ignore


def pinv(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    return _call(lambda a: [jnp.linalg.pinv(a)], matrix)[0]


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return _call(lambda a: [jnp.linalg.cholesky(a)], matrix)[0]


def cho_solve(lower: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return _call(lambda a, b: [scipy_linalg.cho_solve((a, True), b)], lower, rhs)[0]


def solve_triangular(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n k"], lower: bool
) -> Float[Array, "n k"]:
    return _call(lambda a, b: [scipy_linalg.solve_triangular(a, b, lower=lower)], matrix, rhs)[0]
