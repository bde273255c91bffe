"""Loops that `grad` can reverse: of a length that is data, and over blocks of rows."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import while_loop
from jax import lax
from jaxtyping import Array, Int, PyTree

Carry = TypeVar("Carry")
Body = Callable[[Int[Array, ""], Carry], Carry]

_BRANCHING = 8
# How many numbers the rows of one block may hold: a CPU wants them in cache, a GPU wants many.
_BLOCK_ENTRIES = {"cpu": 2**17, "other": 2**25}


def repeat_up_to(bound: int, body: Body[Carry], count: Int[Array, ""], carry: Carry) -> Carry:
    """Apply `body(index, carry)` `count` times, where count <= bound."""
    return while_loop(
        lambda both: both[0] < count,
        lambda both: (both[0] + 1, body(*both)),
        (jnp.int32(0), carry),
        max_steps=bound,
        kind="bounded",
        base=min(max(bound, 2), _BRANCHING),
    )[1]


def map_in_blocks(
    function: Callable[..., PyTree], arguments: tuple[Array, ...], entries_each: int
) -> PyTree:
    """`vmap`, a block of rows at a time, so that the work space does not grow with their number."""
    rows = len(arguments[0])
    budget = _BLOCK_ENTRIES["cpu" if jax.default_backend() == "cpu" else "other"]
    blocks = min(rows, -(-rows * entries_each // budget))
    if blocks == 1:
        return jax.vmap(function)(*arguments)
    size = -(-rows // blocks)
    blocks = -(-rows // size)

    def split(array: Array) -> Array:
        # Equal blocks need one compiled body; the padding repeats a real row to stay finite.
        padding = [(0, blocks * size - rows)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(blocks, size, *array.shape[1:])

    outputs = lax.map(lambda block: jax.vmap(function)(*block), tuple(map(split, arguments)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:rows], outputs)
