"""From what users write as `noise` or `cov` to a covariance operator."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxda.core.alignment import squared
from jaxda.core.arguments import is_plain_zero, real_tree
from jaxda.core.covariance.operators import (
    Covariance,
    DenseCovariance,
    DiagonalCovariance,
    check_matrices,
    check_variances,
)
from jaxda.core.layout import Layout
from jaxda.errors import InputError
from jaxda.numerics.trees import is_traced

Noise: TypeAlias = Covariance | PyTree[Array]


def noise_argument(name: str, value: Any, like: Layout | None = None) -> Noise:
    """Check a variance, diagonal, matrix, pytree of variances or operator. It stays a leaf.

    A square array is a matrix, unless it has the shape of `like`.
    """
    if isinstance(value, Covariance):
        return value
    noise = real_tree(name, squared(value))
    if _is_matrix(noise, like):
        return check_matrices(name, noise)
    return jax.tree.map(lambda leaf: check_variances(name, leaf), noise)


def model_noise_argument(value: Any) -> Noise | None:
    """As `noise_argument`, but a plain zero is None, so that no random numbers are drawn."""
    if is_plain_zero(value):
        return None
    if isinstance(value, Covariance):
        return value
    noise = real_tree("noise", squared(value))
    try:
        return noise_argument("noise", noise)
    except InputError as error:
        if _is_matrix(noise, None) and not is_traced(noise):
            raise InputError(
                f"{error} (A square array is read as a matrix; give a square field of variances "
                "as da.DiagonalCovariance(field).)"
            ) from None
        raise


def _is_matrix(noise: Noise, like: Layout | None) -> bool:
    square = isinstance(noise, jax.Array) and noise.ndim == 2 and noise.shape[0] == noise.shape[1]
    return square and (like is None or Layout.of(noise) != like)


def as_covariance(name: str, noise: Noise, layout: Layout, what: str = "the state") -> Covariance:
    """The operator that `noise` stands for, on vectors with this layout."""
    n = layout.size
    if isinstance(noise, Covariance):
        if noise.size != n:
            raise InputError(f"{name} has size {noise.size}, but {what} has {n} entries.")
        return noise
    leaves, structure = jax.tree.flatten(noise)
    shapes = [jnp.shape(leaf) for leaf in leaves]
    if jax.tree_util.treedef_is_leaf(structure):
        if shapes[0] in ((), (n,)) or (n == 1 and shapes[0] == (1, 1)):
            return DiagonalCovariance.unchecked(jnp.broadcast_to(jnp.ravel(noise), (n,)))
        if shapes[0] == (n, n):
            return DenseCovariance.unchecked(jnp.asarray(noise))
    if structure == layout.structure and all(
        given in ((), shape) for given, shape in zip(shapes, layout.shapes, strict=True)
    ):
        fields = list(map(jnp.broadcast_to, leaves, layout.shapes))
        return DiagonalCovariance.unchecked(layout.flatten(fields))
    raise InputError(
        f"{name} has shape {Layout.of(noise)}, but {what} has shape {layout}. "
        f"Give one variance, {n} variances, or a {n} x {n} matrix."
    )
