"""A scan of any length from one program, which takes a chunk of fixed size and a count."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Int, PyTree

from jaxda.numerics.loops import Carry
from jaxda.numerics.trees import first_row

# Enough work to hide the cost of a call, and little enough to allot for a record of one row.
_CHUNK_BYTES, _MOST_ROWS = 2**21, 2048
_ALIGNMENT = 64


def at_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` is under way, which arguments alone would not show."""
    present = get_opaque_trace_state()
    with eval_context():
        return present == get_opaque_trace_state()


def chunk_size(rows: PyTree, output_bytes: int) -> int:
    """How many of the rows to take at a time, if each gives so many bytes."""
    each = output_bytes + sum(leaf[0].nbytes for leaf in jax.tree.leaves(rows))
    return max(1, min(_MOST_ROWS, _CHUNK_BYTES // each))


def scan_some(
    step: Callable[[Carry, Any], tuple[Carry, PyTree]],
    carry: Carry,
    rows: PyTree,
    count: Int[Array, ""],
) -> tuple[Carry, PyTree]:
    """`lax.scan` over the first `count` rows. The outputs for the other rows are zero."""
    traced = jax.jit(step, inline=True)  # once, for the shapes and for the loop
    size, shapes = len(jax.tree.leaves(rows)[0]), traced.eval_shape(carry, first_row(rows))[1]

    def body(index: Array, both: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        place: Any = {"index": index, "axis": 0, "allow_negative_indices": False}
        row = jax.tree.map(partial(lax.dynamic_index_in_dim, keepdims=False, **place), rows)
        carry, output = traced(both[0], row)
        return carry, jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, **place), both[1], output
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, body, (carry, blank))


def over_chunks(
    advance: Callable[[Carry, PyTree, np.int32, np.int32], tuple[Carry, PyTree]],
    carry: Carry,
    rows: PyTree,
    size: int,
) -> tuple[Carry, PyTree]:
    """Call `advance(carry, chunk, count, first)` along the rows, and join its outputs in NumPy."""
    total, joined = len(jax.tree.leaves(rows)[0]), None
    for first in range(0, total, size):
        count = min(size, total - first)
        # The padding repeats a real row, to stay finite.
        taken = np.minimum(np.arange(first, first + size), total - 1)
        taken = slice(first, first + size) if count == size else taken
        chunk = jax.tree.map(lambda leaf, taken=taken: leaf[taken], rows)
        carry, outputs = advance(carry, chunk, np.int32(count), np.int32(first))
        if joined is None:
            joined = jax.tree.map(lambda leaf: _room((total, *leaf.shape[1:]), leaf.dtype), outputs)
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(outputs), strict=True):
            whole[first : first + count] = np.asarray(part)[:count]
    return carry, joined


def _room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Aligned, so that JAX on a CPU can take it over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
