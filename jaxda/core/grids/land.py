"""Find a state's land: NaN, a layout's mask or fill value, or a fill that nothing declares."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxda.core.grids.fields import Field
from jaxda.core.grids.meaning import Meaning
from jaxda.errors import AssimilationWarning

_USUAL_FILLS = -999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 9999.0, 99999.0
_HUGE = 1e19


class Ends(NamedTuple):
    """The least and the greatest member of each entry of a variable, as (slabs, columns)."""

    low: np.ndarray
    high: np.ndarray

    def all_are(self, values: Sequence[float]) -> np.ndarray:
        return (self.low == self.high) & np.isin(self.low, np.array(values, self.low.dtype))


def lands_of(
    fields: Sequence[Field], ends: Mapping[str, Ends], meaning: Meaning
) -> dict[str, np.ndarray]:
    """Where each variable is land. Masks and zeros count only for the variables of the state."""
    lands = {field.name: np.isnan(ends[field.name].low) for field in fields}
    state = [field for field in fields if field.mesh is not None and not field.held]
    alone = not any((low < high).any() for low, high in ends.values())
    for field in fields:
        if field.held and field.mesh is not None:
            lands[field.name] |= ends[field.name].all_are(list(filter(None, meaning.fills or ())))
    masks, undeclared = {mask.name: mask for mask in meaning.masks}, []
    for field in state:
        (low, high), mask = ends[field.name], masks.get(field.name)
        # A field without spread, such as the depth of the sea, has values on land too.
        is_free = alone or (low < high).any()
        if (
            mask
            and is_free
            and (mask.is_sure or not (alone or (low < high)[mask.land.values].any()))
        ):
            lands[field.name] |= mask.land.values
        if meaning.fills is None:
            undeclared.append(field)
        elif is_free:
            lands[field.name] |= ends[field.name].all_are(meaning.fills)

    zeros = {field.name: ends[field.name].all_are([0]) for field in undeclared}
    coasts = [zeros[f.name] for f in undeclared if _ends_at_a_coast(f, zeros[f.name], ends[f.name])]
    for name, zero in zeros.items():
        low, high = ends[name]
        filled = ends[name].all_are(_USUAL_FILLS) | ((low == high) & (abs(low) > _HUGE))
        if any(np.array_equal(zero, coast) for coast in coasts):
            filled |= zero
        if (filled := filled & ~lands[name]).any() and (low < high).any():
            warnings.warn(
                f"{name!r} is {low[filled][0]:g} in every member at {filled.sum()} points, unlike "
                "the values beside them. They are taken for land, and are not analysed. To say so "
                "yourself, make them NaN. If they are not land, give a layout with fill = [].",
                AssimilationWarning,
                stacklevel=5,
            )
        lands[name] |= filled
    return lands


def _ends_at_a_coast(field: Field, zero: np.ndarray, ends: Ends) -> bool:
    """Whether the values beside the zeros are far from zero.

    Rain or ice fades out towards where there is none, but a field that was filled in jumps.
    """
    beside = np.zeros_like(zero)
    beside[:, 1:] |= zero[:, :-1]
    beside[:, :-1] |= zero[:, 1:]
    levels = field.levels
    if levels and levels.is_sea and field.slabs == len(levels.heights):
        order = np.argsort(levels.heights)  # the sea floor lies below the water, and never above
        if not (zero[order[1:]] & ~zero[order[:-1]]).any():
            beside[order[1:]] |= zero[order[:-1]]
    low, high = (end[beside & (ends.low < ends.high)] for end in ends)
    far = (low * high > 0) & (np.minimum(abs(low), abs(high)) > high - low)
    return 2 * far.sum() > len(far)
