"""Keep XLA from fusing a computation into its readers, and so repeating it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def computed_once(compute: Callable[[], T], always: Bool[Array, ""]) -> T:
    """`compute()`. `always` is true, but the compiler must not know it; if false, this gives zeros.

    A branch holds where an optimization_barrier does not on a CPU.
    """
    return lax.cond(
        always, lambda: compute(), lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    )


def kept(values: Array) -> Array:
    """The same finite values. XLA repeats cheap work for each reader, but never a division."""
    return values / lax.stop_gradient(1 + 0 * values)
