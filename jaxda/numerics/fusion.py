"""Keep XLA from fusing a computation into its readers, and so repeating it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

T = TypeVar("T")


def computed_once(compute: Callable[[], T], always: Bool[Array, ""]) -> T:
    """`compute()`. `always` is true, but the compiler must not know it; if false, this gives zeros.

    A branch holds where an optimization_barrier does not on a CPU.
    """
    traced = jax.jit(lambda: compute(), inline=True)  # once, for all three uses

    def zeros() -> T:
        return jax.tree.map(jnp.zeros_like, traced.eval_shape())

    return lax.platform_dependent(cpu=lambda: lax.cond(always, traced, zeros), default=traced)


def kept(values: Array) -> Array:
    """The same finite values. XLA repeats cheap work for each reader, but never a division."""
    return values / lax.stop_gradient(1 + 0 * values)


@jax.custom_jvp
def stored(values: Array, unknown: Float[Array, ""]) -> Array:
    """The same values, written to memory by a loop of their own.

    A loop that pads or crops is not vectorised, and nor is any work that XLA fuses into it.
    `unknown` is any number that the compiler does not know.
    """
    return computed_once(lambda: values, jnp.isnan(unknown) | ~jnp.isnan(unknown))


@stored.defjvp
def _stored_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Branches would triple the cost of a gradient.
    return primals[0], tangents[0]
