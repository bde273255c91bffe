"""Resume a method whose lag window holds observations, on a network that changes.

Each record is padded to its own fullest time, so the window and the new record differ in width.
"""

import re
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxda.core import Observations
from jaxda.engine.checkpoints.checkpoint import Checkpoint, StoredBelief, arrays_of

_BY_COLUMN = re.compile(r"history\.(rows|gaps)\.(value|noise|network\.\w+)")
_ABSENT = re.compile(r"history\.gaps\.(value|noise|network\.positions)")


def common_width(state: Checkpoint, observations: Observations) -> int | None:
    """The width that both must be padded to, if the window holds a network."""
    held = arrays_of(state.carry.belief).get("history.rows.network.positions")
    positions, noise = observations.positions, observations.noise
    if held is None or positions is None or np.ndim(noise) > observations.values.ndim:  # pyright: ignore
        return None
    return max(held.shape[-2], positions.shape[-2])


def with_width(state: Checkpoint, width: int | None) -> Checkpoint:
    """The state, with unused places added to the observations in its window."""
    if width is None:
        return state

    def widened(array: Any, fill: bool) -> Any:
        padding = [(0, 0), (0, width - array.shape[1]), (0, 0)][: array.ndim]
        return jnp.pad(array, padding, constant_values=fill)

    arrays = {
        name: widened(array, bool(_ABSENT.match(name))) if _BY_COLUMN.match(name) else array
        for name, array in arrays_of(state.carry.belief).items()
    }
    belief: Any = StoredBelief(arrays, state.carry.belief.shape)
    return replace(state, carry=state.carry._replace(belief=belief))
