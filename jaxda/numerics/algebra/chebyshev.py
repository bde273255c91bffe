"""Apply (I + K)^(-1/2) and (I + K)^(-1) to vectors, by products with K alone.

Both are Chebyshev series in K, so one recurrence gives both. Their terms shrink by a known ratio,
which fixes the degree before the loop; it grows as the root of K's largest eigenvalue.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Float, Int

from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.loops import repeat_up_to

# K times some vectors, from the arrays that define K.
Product: TypeAlias = Callable[[Any, Array], Array]

MOST_TERMS = 128
_SPARE_TERMS = 8  # so that the last coefficients in use are accurate too
_SINGLE = 3e-7  # what a recurrence in float32 loses, of the size of its terms
_NARROWEST = 1e-2  # the interval cannot be empty, and the derivative needs a few terms


def terms_needed(top: Float[Array, ""], tolerance: float) -> Int[Array, ""]:
    """For eigenvalues up to `top`. More than MOST_TERMS cannot be had."""
    root = jnp.sqrt(1 + jnp.maximum(top, _NARROWEST))
    terms = math.log(tolerance) / jnp.log1p(-2 / (root + 1))
    return jnp.where(terms < 2 * MOST_TERMS, jnp.ceil(terms), 2 * MOST_TERMS).astype(jnp.int32)


@full_precision
def inverse_root_and_inverse(
    product: Product, parts: Any, vectors: Array, top: Float[Array, ""], tolerance: float
) -> tuple[Array, Array]:
    """Both, of the shape of `vectors`, for a symmetric K with eigenvalues from 0 to `top`."""
    top = jnp.maximum(lax.stop_gradient(top), _NARROWEST)
    return _series(product, tolerance, parts, vectors, top)


def _coefficients(top: Float[Array, ""]) -> Float[Array, "2 terms"]:
    """Of the two functions less 1, whose rounding then shrinks with K."""
    count = MOST_TERMS + _SPARE_TERMS
    angles = np.pi * (np.arange(count) + 0.5) / count
    cosines = np.cos(np.outer(angles, np.arange(count))) * 2 / count
    cosines[:, 0] /= 2
    logs = jnp.log1p(top * jnp.asarray(np.cos(angles / 2) ** 2, top.dtype))
    return jnp.expm1(jnp.stack([-logs / 2, -logs])) @ jnp.asarray(cosines, top.dtype)


def _start(vectors: Array) -> tuple:
    return vectors, jnp.zeros_like(vectors), (vectors, vectors)


def _add_two(
    product: Product, parts: Any, top: Array, coefficients: Array, pair: Array, carry: tuple
) -> tuple:
    """Two terms at a time, so that no array changes its place."""

    def following(last: Array, before: Array) -> Array:
        return (4 / top) * product(parts, last) - 2 * last - before

    even, odd, sums = carry
    odd = jnp.where(pair == 0, 0.5, 1).astype(top.dtype) * following(even, odd)
    own = lax.dynamic_slice_in_dim(coefficients, 2 * pair, 2, axis=1)
    sums = tuple(total + own[k, 0] * even + own[k, 1] * odd for k, total in enumerate(sums))
    return following(odd, even), odd, sums


def _pairs(top: Array, tolerance: float) -> Int[Array, ""]:
    return (jnp.minimum(unvmap_max(terms_needed(top, tolerance)), MOST_TERMS) + 1) // 2


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@full_precision
def _series(product: Product, tolerance: float, parts: Any, vectors: Array, top: Array) -> tuple:
    coefficients, pairs, share = _coefficients(top), _pairs(top, tolerance), tolerance / _SINGLE
    add_two, start = partial(_add_two, product, parts, top, coefficients), _start(vectors)
    if vectors.dtype.itemsize <= 4 or share < 1e-3:
        return lax.fori_loop(0, pairs, add_two, start)[2]
    # Most terms are so small that float32, at twice the speed, rounds them within the tolerance.
    first = _pairs(top, share)
    even, odd, head = lax.fori_loop(0, first, add_two, start)
    size = jnp.abs(vectors).max(axis=-1, keepdims=True) + jnp.finfo(vectors.dtype).tiny
    *arguments, even, odd = jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32), (parts, top, coefficients, even / size, odd / size)
    )
    start = even, odd, (jnp.zeros_like(even),) * 2
    tail = lax.fori_loop(first, pairs, partial(_add_two, product, *arguments), start)[2]
    return tuple(a + size * b.astype(a.dtype) for a, b in zip(head, tail, strict=True))


@_series.defjvp
@full_precision
def _series_jvp(product: Product, tolerance: float, primals: tuple, tangents: tuple) -> tuple:
    top = primals[2]
    coefficients, needed = _coefficients(top), _pairs(top, tolerance)

    # The same sum in a bounded loop, which `grad` can reverse.
    def reversible(parts: Any, vectors: Array) -> tuple:
        add_two = partial(_add_two, product, parts, top, coefficients)
        return repeat_up_to(MOST_TERMS // 2, add_two, needed, _start(vectors))[2]

    return jax.jvp(reversible, primals[:2], tangents[:2])
