"""A field's land, from its grid's formula for the sea, or else from a mask that CF marks."""

import numpy as np

from jaxda.core.grids.axes import attribute
from jaxda.core.grids.fields import Field
from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.layouts.meshes import across
from jaxda.core.grids.layouts.scan import Scan
from jaxda.core.grids.layouts.schema import GridEntry
from jaxda.core.grids.meaning import Mask
from jaxda.numerics.host_array import HostArray

_SEA_FROM = {"sea_binary_mask": "{!r} > 0.5", "land_binary_mask": "{!r} < 0.5"}


def mask_of(field: Field, scan: Scan) -> Mask | None:
    if (entry := scan.grid_entry(field.name)) is None:
        return None
    count = 1 if field.levels is None else len(field.levels.heights)
    sea, is_sure = _stated_sea(entry, scan, count), True
    if sea is None:
        own = scan.dataset[field.name]
        standard = attribute(own, "standard_name")
        is_sea = standard.startswith("sea_") or bool(field.levels and field.levels.is_sea)
        for name, variable in scan.dataset.variables.items():
            kind = attribute(variable, "standard_name")
            if kind in _SEA_FROM and set(entry.dims) <= set(variable.dims) <= set(own.dims):
                sea = _sea(Formula(_SEA_FROM[kind].format(name)), entry, scan, count)
                is_sure = is_sea or (kind == "sea_binary_mask" and not standard)
    if sea is None:
        return None
    slabs = sea.reshape(field.columns, -1).T
    if len(slabs) not in (1, count):  # such as a mask by level for a field at the surface
        slabs = np.atleast_2d(slabs.any(axis=0))
    return Mask(field.name, HostArray(np.tile(~slabs, (field.slabs // len(slabs), 1))), is_sure)


def _stated_sea(entry: GridEntry, scan: Scan, levels: int) -> np.ndarray | None:
    """By the layout. A staggered point with no mask of its own is sea if both neighbours are."""
    if entry.sea:
        return _sea(Formula(entry.sea[0], scan.layout.functions), entry, scan, levels)
    parent = scan.grids.get(entry.beside or "")
    if parent is None or not parent.sea or entry.along not in entry.dims:
        return None
    sea, axis = _stated_sea(parent, scan, levels), entry.dims.index(entry.along)
    assert sea is not None
    size = scan.dataset.sizes[entry.along]
    before = np.arange(size) - (size > sea.shape[axis])
    return sea.take(before, axis, mode="clip") & sea.take(before + 1, axis, mode="clip")


def _sea(formula: Formula, entry: GridEntry, scan: Scan, levels: int) -> np.ndarray:
    """Where a formula holds, as (*the grid's dimensions, levels)."""

    def values(name: str) -> np.ndarray:
        if name == "level":
            return np.arange(levels)
        return across(scan.dataset, name, entry.dims, scan.member)

    found = np.atleast_1d(formula({name: values(name) for name in formula.names})) > 0.5
    return np.broadcast_to(found, (*(scan.dataset.sizes[d] for d in entry.dims), found.shape[-1]))
