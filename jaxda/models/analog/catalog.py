"""From example sequences to pairs of a state and its successor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Inputs
from jaxda.core.alignment import Axis, rows_aligned, tree_aligned, tree_axes
from jaxda.core.arguments import is_number_list, real_array
from jaxda.errors import InputError
from jaxda.numerics.trees import is_traced


class Catalog(NamedTuple):
    """N examples of one step.

    Attributes:
        before: (N, n + c), the flat state and then the covariates.
        after: (N, n), the state one step later.
        steps: (N,), the number of the step, counted through all the sequences.
    """

    before: Any
    after: Any
    steps: Any

    @staticmethod
    def of(states: np.ndarray, inputs: np.ndarray, linked: np.ndarray) -> "Catalog":
        """From states (T, draws, n), inputs (T, c), and whether each time leads on to the next."""
        count, draws, _ = states.shape
        covariates = np.broadcast_to(inputs[:, None], (count, draws, inputs.shape[1]))
        before = np.concatenate([states, covariates], axis=2, dtype=states.dtype)[:-1]
        whole = linked[:, None] & ~np.isnan(before).any(axis=2) & ~np.isnan(states[1:]).any(axis=2)
        return Catalog(before[whole], states[1:][whole], np.nonzero(whole)[0].astype(np.int32))

    def thinned(self, most: int) -> "Catalog":
        """At most so many pairs, evenly spread in time."""
        count = len(self.steps)
        rows = np.linspace(0, count - 1, min(count, most)).astype(int)
        return Catalog(*(np.asarray(part)[rows] for part in self))


def flat_inputs(inputs: Inputs, dtype: Any, rows: tuple[int, ...] = ()) -> Float[Array, "*rows c"]:
    """Covariates as one vector, or one for each of `rows`."""
    leaves = [jnp.reshape(leaf, (*rows, -1)).astype(dtype) for leaf in jax.tree.leaves(inputs)]
    return jnp.concatenate([jnp.zeros((*rows, 0), dtype), *leaves], axis=-1)


def _is_several(sequences: Any) -> bool:
    return isinstance(sequences, list | tuple) and not is_number_list(sequences)


def _rows(name: str, tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree, is_leaf=is_number_list)
    arrays = [np.asarray(real_array(name, leaf, allow_nan=True)) for leaf in leaves]
    if any(array.ndim == 0 or array.size == 0 for array in arrays):
        raise InputError(f"{name} must have a row for each time, but is a number or is empty.")
    return [array.reshape(len(array), -1) for array in arrays]


def _in_columns_of(name: str, table: Any, first: Any) -> Any:
    columns = {path: (Axis(), *axes[1:]) for path, axes in tree_axes(first)}
    return tree_aligned(f"A later {name}", table, "the first", columns)


def read_sequences(sequences: Any, inputs: Any) -> Catalog:
    """The pairs in one sequence, or in a list of them. Pairs that hold a NaN are left out."""
    if is_traced((sequences, inputs)):
        raise InputError("The catalogue is indexed on the host: build Analog outside jit and vmap.")
    if not _is_several(sequences):
        sequences, inputs = [sequences], [inputs]
    elif inputs is None:
        inputs = [None] * len(sequences)
    if not isinstance(inputs, list | tuple) or len(inputs) != len(sequences):
        raise InputError(
            f"inputs must be a list with an item for each of {len(sequences)} sequences."
        )

    parts = []
    for sequence, covariates in zip(sequences, inputs, strict=True):
        sequence = _in_columns_of("sequence", sequence, sequences[0])
        covariates = _in_columns_of("inputs", covariates, inputs[0])
        if own := tree_axes(sequence):
            covariates = rows_aligned("inputs", covariates, "the sequence", own[0][1][0])
        states, extra = _rows("sequences", sequence), _rows("inputs", covariates)
        if not states or len({len(rows) for rows in states + extra}) != 1:
            raise InputError(
                "A sequence and its inputs must have one row for each time, but they have "
                f"{[len(rows) for rows in states]} and {[len(rows) for rows in extra]} rows."
            )
        parts.append((np.hstack(states), np.hstack([states[0][:, :0], *extra])))
    if len(widths := {(x.shape[1], z.shape[1]) for x, z in parts}) != 1:
        raise InputError(
            "sequences must hold at least one sequence, and all must have the same numbers of "
            f"entries and covariates, but they have {sorted(widths)}."
        )
    linked = np.concatenate([np.arange(len(x)) < len(x) - 1 for x, _ in parts])[:-1]
    states, covariates = (np.vstack(rows) for rows in zip(*parts, strict=True))
    return Catalog.of(states[:, None], covariates, linked)
