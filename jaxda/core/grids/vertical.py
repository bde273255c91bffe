"""True vertical positions of a state's levels, which may differ by column and by member.

A *height* here is the coordinate in which distances are measured and values are interpolated. It
is of one of three kinds: minus the logarithm of the pressure in pascals, kilometres above sea
level, or else the values of the axis itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxda.core.angles import nearest, numpy_for
from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.meaning import Meaning, typical_at
from jaxda.core.grids.sphere import Sphere

KINDS = "pressure", "length", "other"
_FAR = 1e30


def kinds_of(levels: Levels) -> set[str]:
    """The kinds of height in which these levels are known."""
    return {levels.kind, *dict(levels.positions)}


def heights_at(
    levels: Levels, kind: str, terms: Mapping[str, Field], where: Sphere | np.ndarray
) -> Float[np.ndarray, "places levels"] | None:
    """The levels' heights in the mean state. There is one row if they are alike everywhere."""
    if (formula := dict(levels.positions).get(kind)) is not None:
        return typical_at(formula, terms, where)
    return levels.heights[None] if kind == levels.kind else None


def surface_at(
    fields: Sequence[Field], meaning: Meaning, kind: str, where: Sphere | np.ndarray
) -> Float[np.ndarray, " places"]:
    """The height of a field that has no levels. There is one value if it is alike everywhere.

    That is the surface where the layout states it, and else the level nearest to the ground or to
    the sea's surface. It is NaN if no level is known to be that.
    """
    terms = meaning.terms(fields)
    if (formula := dict(meaning.surface).get(kind)) is not None:
        return typical_at(formula, terms, where)[:, 0]
    axes = list(dict.fromkeys(field.levels for field in fields if field.levels and not field.held))
    if moving := [axis for axis in axes if axis.positions and kind in kinds_of(axis)]:
        true, own = (
            heights_at(moving[0], k, terms, where) for k in (moving[0].positions[0][0], kind)
        )
        assert true is not None and own is not None
        typical = np.nanmedian(true, axis=0)
        return own[:, np.nanargmax(typical) if moving[0].is_sea else np.nanargmin(typical)]
    heights = [axis.heights for axis in axes if axis.kind == kind != "other"]
    if not heights:
        return np.array([np.nan])
    every = np.concatenate(heights)
    return np.array([every.min() if kind == "pressure" else min(every, key=abs)])


def heights_of(
    field: Field, fields: Sequence[Field], meaning: Meaning, kind: str
) -> Float[np.ndarray, "slabs columns"]:
    """The height of each of a field's entries. There is one column if they are all alike."""
    mesh: Any = field.mesh
    levels = field.levels or field.only_level
    found = None if levels is None else heights_at(levels, kind, meaning.terms(fields), mesh)
    found = surface_at(fields, meaning, kind, mesh)[None] if found is None else found.T
    return np.tile(found, (field.slabs // len(found), 1))


def at_height(
    heights: Float[Any, "*batch levels"],
    values: Float[Any, "*batch levels"],
    target: Float[Any, "*batch 1"],
    wet: Any = True,
    period: float = 0.0,
) -> Float[Any, "*batch 1"]:
    """Linear interpolation in each column, between the wet levels just below and above a height.

    Beyond the last level, the value is that level's. The levels may come in any order.
    """
    xp = numpy_for(heights, values, target)
    heights, values = xp.broadcast_arrays(heights, values)
    gaps = heights - target
    has_below, has_above = (wet & (gaps <= 0)), (wet & (gaps >= 0))
    below = xp.argmax(xp.where(has_below, gaps, -_FAR), axis=-1, keepdims=True)
    above = xp.argmin(xp.where(has_above, gaps, _FAR), axis=-1, keepdims=True)
    below = xp.where(has_below.any(axis=-1, keepdims=True), below, above)
    above = xp.where(has_above.any(axis=-1, keepdims=True), above, below)
    values = xp.broadcast_to(values, gaps.shape)
    (down, low), (up, high) = (
        [xp.take_along_axis(array, index, axis=-1) for array in (gaps, values)]
        for index in (below, above)
    )
    high = nearest(high, low, period) if period else high
    return low + (high - low) * -down / xp.where(up > down, up - down, 1)
