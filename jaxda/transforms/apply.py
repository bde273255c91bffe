"""Apply a transform to an ensemble."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core import State
from jaxda.core.ensemble import center
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.fusion import kept


class LowRankTransform(NamedTuple):
    """D = I + basis coefficients' + shift 1', for many members and few observations."""

    basis: Float[Array, "M rank"]
    coefficients: Float[Array, "M rank"]
    shift: Float[Array, " M"] | None = None


Transform: TypeAlias = Float[Array, "M M"] | LowRankTransform


@full_precision
def as_matrix(transform: Transform) -> Float[Array, "M M"]:
    if not isinstance(transform, LowRankTransform):
        return transform
    basis, coefficients, shift = transform
    matrix = jnp.eye(len(basis), dtype=basis.dtype) + basis @ coefficients.T
    return matrix if shift is None else matrix + shift[:, None]


@full_precision
def apply_transform(transform: Transform, ensemble: State) -> State:
    """The ensemble whose member j is sum_i transform[i, j] ensemble[i], for any pytree."""

    def apply(leaf: Array) -> Array:
        # Acting on anomalies keeps rounding in the column sums from scaling a large mean.
        mean, anomalies = center(leaf.reshape(len(leaf), -1))
        if isinstance(transform, LowRankTransform):
            increments = transform.coefficients @ (transform.basis.T @ anomalies)
            if transform.shift is not None:
                increments += (transform.shift @ anomalies)[None]
            return leaf + increments.reshape(leaf.shape)
        # A product that has to transpose its first factor takes a slower kernel.
        return (mean[None] + kept(transform.T) @ anomalies).reshape(leaf.shape)

    return jax.tree.map(apply, ensemble)
