"""A function of a Gaussian state as a linear one: by its tangent, or by a method's own rule."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.angles import followed
from jaxda.numerics.algebra.linalg import full_precision, triangular_turn

# The value's center, its slopes by the state's standard normal numbers, and a factor of the rest.
Expansion: TypeAlias = tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m r"]]
Linearize: TypeAlias = Callable[[Callable[[Array], Array], int], Expansion]


@full_precision
def expand(
    function: Callable[[Float[Array, " n"], Float[Array, " k"]], Array],
    mean: Float[Array, " n"],
    factor: Float[Array, "n n"],
    white_size: int,
    linearize: Linearize | None,
    periods: Any = None,
) -> Expansion:
    """Expand `function(mean + factor u, white)`. What `white` adds belongs to the rest.

    `periods` are those of its values, if any is an angle, which must not wrap between two points.
    """
    calm = jnp.zeros(white_size, mean.dtype)
    if linearize is None:
        center, tangent = jax.linearize(function, mean, calm)
        try:
            slopes = jax.vmap(tangent, (1, None), 1)(factor, calm)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            # Some code has only a reverse-mode derivative, as a diffrax solve has by default.
            center, pull_back = jax.vjp(function, mean, calm)
            by_state, by_noise = jax.vmap(pull_back)(jnp.eye(len(center), dtype=center.dtype))
            return center, by_state @ factor, by_noise
        if white_size == 0:
            return center, slopes, slopes[:, :0]
        directions = jnp.eye(white_size, dtype=mean.dtype)
        return center, slopes, jax.vmap(tangent, (None, 1), 1)(jnp.zeros_like(mean), directions)

    def by_rule(part: Callable[[Array], Array], size: int) -> Expansion:
        return linearize(part if periods is None else partial(followed, part, periods), size)

    # A rule's result may depend on the root, so it always gets the same one: Cholesky's.
    turn = triangular_turn(factor)
    lower = factor @ turn
    center, slopes, scatter = by_rule(lambda v: function(mean + lower @ v, calm), len(mean))
    if white_size:
        shaken, *added = by_rule(partial(function, mean), white_size)
        center, scatter = center + (shaken - function(mean, calm)), jnp.hstack([scatter, *added])
    return center, slopes @ turn.T, scatter
