"""Standard normal numbers, which are most of the cost of a cheap model with noise.

They are those of `jax.random.normal`, to rounding. On a CPU JAX hashes in a loop that XLA cannot
fuse, and calls a scalar logarithm; written out, the draw is vectorised throughout.
"""

import math
from collections.abc import Iterable
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxda.numerics.fusion import computed_once

Words = UInt32[Array, "..."]

# For fewer numbers than this, compiling the long formula costs more than it saves.
_WORTHWHILE = 512
_LARGE = 2**20
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SHIFT, _DEGREE = 6.0, 32


def standard_normal(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any, always: Bool[Array, ""]
) -> Float[Array, "..."]:
    """`always` is as for `computed_once`."""
    apart = partial(computed_once, always=always)

    def plain() -> Array:
        return apart(lambda: lean_normal(key, shape, dtype))

    def in_passes() -> Array:
        # Short passes let the processor overlap its work; one long one takes twice the time.
        u = apart(lambda: _uniform(*_threefry(jax.random.key_data(key), shape)))
        logarithm = apart(lambda: _log((1 - u) * (1 + u)))
        coefficients, offset, scale = _quantile_series()
        # Dividing by a root would become rsqrt, which XLA vectorises only with AVX-512.
        return apart(
            lambda: (
                u * _polynomial(coefficients, offset + jnp.sqrt(scale**2 / (_SHIFT - logarithm)))
            )
        )

    if is_counted(key, shape) and dtype == np.float64 and math.prod(shape) >= _WORTHWHILE:
        return lax.platform_dependent(cpu=in_passes, default=plain)
    return plain()


def lean_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """For a large draw, JAX's loop would hold several more arrays of its size."""
    is_large = math.prod(shape) >= _LARGE
    if not (is_large and dtype in (np.float32, np.float64) and is_counted(key, shape)):
        return jax.random.normal(key, shape, dtype)
    return _from_words(*_threefry(jax.random.key_data(key), shape), dtype)


def normal_row(
    key: PRNGKeyArray, shape: tuple[int, int], row: UInt32[Array, ""], dtype: Any
) -> Float[Array, " k"]:
    """One row of `jax.random.normal(key, shape)`, without the others. It needs `is_counted`."""
    first = row * np.uint32(shape[1])
    return _from_words(*_threefry(jax.random.key_data(key), shape[1:], first), dtype)


def is_counted(key: PRNGKeyArray, shape: tuple[int, ...]) -> bool:
    """Whether each number of this draw is the hash of its own 32-bit place in it."""
    return _is_usual(key) and math.prod(shape) < 2**32


def _is_usual(key: PRNGKeyArray) -> bool:
    return jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value


def normal_at(
    key: PRNGKeyArray, shape: tuple[int, int], columns: UInt32[Array, " k"], dtype: Any
) -> Float[Array, "rows k"]:
    """These columns of `jax.random.normal(key, shape)`, without the others."""
    if not _is_usual(key):
        return jax.random.normal(key, shape, dtype)[:, columns]
    firsts = np.arange(shape[0], dtype=np.uint64)[:, None] * np.uint64(shape[1])
    low = firsts.astype(np.uint32) + columns[None]
    high = (firsts >> 32).astype(np.uint32) + (low < columns[None]).astype(jnp.uint32)
    words = (jnp.broadcast_to(word, low.shape) for word in jax.random.key_data(key))
    high, low = threefry2x32_p.bind(*words, high, low)
    return _from_words(high, low, dtype)


def _from_words(high: Words, low: Words, dtype: Any) -> Float[Array, "..."]:
    if np.dtype(dtype) == np.float64:
        uniform = _uniform(high, low)
    else:
        bits = (high ^ low) >> 9 | np.float32(1).view(np.uint32)
        uniform = _centered(lax.bitcast_convert_type(bits, jnp.float32))
    return math.sqrt(2) * lax.erf_inv(uniform)


def _threefry(
    key: UInt32[Array, " 2"], shape: tuple[int, ...], first: Any = 0
) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    counts = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    high, low = keys[0], keys[1] + first + counts
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << turn | low >> 32 - turn)
        high, low = high + keys[group % 3], low + (keys[(group + 1) % 3] + group)
    return high, low


@cache
def _quantile_series() -> tuple[np.ndarray, float, float]:
    """z / u as a polynomial in s = (shift - log(1 - u^2))^(-1/2), for u = 2 Phi(z) - 1.

    It gives the coefficients, and the offset and scale that take s to [-1, 1].
    """

    def ratio(s: float) -> float:
        w = s**-2 - _SHIFT
        u = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * u)) / u

    domain = (_SHIFT + 52 * math.log(2)) ** -0.5, _SHIFT**-0.5
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), _DEGREE, domain)
    return np.polynomial.chebyshev.cheb2poly(series.coef), *series.mapparms()


def _uniform(high: Words, low: Words) -> Float[Array, "..."]:
    """On the open interval (-1, 1)."""
    bits = high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    one_to_two = lax.bitcast_convert_type(bits >> 12 | np.float64(1).view(np.uint64), jnp.float64)
    return _centered(one_to_two)


def _centered(one_to_two: Float[Array, "..."]) -> Float[Array, "..."]:
    lowest = np.nextafter(-1, 0, dtype=one_to_two.dtype)
    # Without the maximum, XLA's folding of constants would let -1 through, whose quantile is -inf.
    return jnp.maximum(2 * (one_to_two - 1) + lowest, lowest)


def _log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of a positive, normal x = 2^e m, with m near 1: e log 2 + 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = bits - np.float64(0.5**0.5).view(np.int64) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(2 / np.arange(1, 21, 2), ratio**2)
    return exponent.astype(jnp.float64) * math.log(2) + ratio * series


def _polynomial(coefficients: Iterable[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """By Estrin's scheme, whose terms do not wait for one another as Horner's do."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]
