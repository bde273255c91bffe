"""The variables of a state, each with its own sites, levels and land."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from typing import Any, Literal

import jax
import numpy as np

from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.grid import Grid
from jaxda.core.grids.sphere import Sphere
from jaxda.core.layout import Layout
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import named_leaves


@dataclass(frozen=True)
class Levels:
    """A vertical axis. `scale` takes its values to pascals, or to kilometres upward.

    Attributes:
        has_values: the file gives the values. Otherwise they count the levels from 0.
        is_directed: a length is known to run up or down.
        positions: the formula of the levels' true heights, for each kind that has one.
        lacks: why there is no formula, if the levels need one.
    """

    name: str
    values: HostArray
    kind: Literal["pressure", "length", "other"]
    scale: float = 1.0
    dim: str = ""
    unit: str = ""
    has_values: bool = True
    is_directed: bool = True
    is_sea: bool = False
    positions: tuple[tuple[str, Formula], ...] = ()
    lacks: str = ""

    @property
    def is_surface(self) -> bool:
        """Whether it is one level that only marks a surface field, such as a height of 2 m."""
        if len(self.heights) > 1 or self.positions or self.is_sea:
            return False
        return self.kind == "other" or (self.kind == "length" and self.heights[0] <= 0.2)

    def height(self, level: np.ndarray) -> np.ndarray:
        """The coordinate of vertical distances and interpolation: for pressure, -log p."""
        if self.kind != "pressure":
            return self.scale * level
        return -np.log(self.scale * np.where(level > 0, level, np.nan))

    @property
    def heights(self) -> np.ndarray:
        return self.height(self.values.values)


@dataclass(frozen=True)
class Field:
    """One array of a state. Transposed by `order`, it is a stack of slabs on its mesh.

    Attributes:
        mesh: the sites of a slab; None for numbers with no position.
        levels: those of the fastest axis of the stack.
        period: that of an angle, or 0.
        land: the entries that are never analysed, in the array's own shape.
        offset: where the array starts in the flattened state.
        held: it is not of the state, so it may be read but is not analysed.
        only_level: where it lies, if it has no levels but a scalar coordinate says so.
        typical: the members' mean as (slabs, columns), if the variable helps to place the levels.
    """

    name: str
    shape: tuple[int, ...]
    order: tuple[int, ...]
    mesh: Grid | None
    levels: Levels | None = None
    period: float = 0.0
    land: HostArray | None = None
    offset: int = 0
    units: str = dataclass_field(default="", metadata=INCIDENTAL)
    held: bool = False
    only_level: Levels | None = None
    typical: HostArray | None = dataclass_field(default=None, metadata=INCIDENTAL)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.positions)

    @property
    def slabs(self) -> int:
        return self.size // self.columns

    def stacked(self, array: np.ndarray) -> np.ndarray:
        """From (..., *shape) to (..., slabs, columns)."""
        lead = array.ndim - len(self.shape)
        turned = array.transpose(*range(lead), *(lead + axis for axis in self.order))
        return turned.reshape(*array.shape[:lead], self.slabs, self.columns)

    def unstacked(self, stack: Any) -> Any:
        lead = stack.ndim - 2
        turned = stack.reshape((*stack.shape[:lead], *(self.shape[axis] for axis in self.order)))
        back = np.argsort(self.order).tolist()
        return turned.transpose(*range(lead), *(lead + axis for axis in back))

    def entries(self) -> np.ndarray:
        """(slabs, columns): the place of each in the flattened state."""
        return self.offset + self.stacked(np.arange(self.size).reshape(self.shape))

    def is_land(self) -> np.ndarray:
        """(slabs, columns)."""
        land = np.zeros((self.slabs, self.columns), bool)
        if isinstance(self.mesh, Sphere):
            land |= np.isnan(self.mesh.positions).any(axis=1)
            land |= False if self.mesh.mask is None else self.mesh.mask.values
        return land if self.land is None else land | self.stacked(self.land.values)


def is_parameter(shape: tuple[int, ...], sites: int) -> bool:
    """Whether an array that does not fit the grid is too small to be meant as a field."""
    return math.prod(shape) == 1 or (len(shape) == 1 and 4 * shape[0] <= sites)


def named_shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    names = named_leaves(jax.tree.unflatten(layout.structure, range(len(layout.shapes))))
    return dict(zip(names, layout.shapes, strict=True))


def fields_on(grid: Grid, layout: Layout) -> tuple[Field, ...]:
    """Each array of a state on this grid, in the order of the flattened state."""
    sites, fields, offset = len(grid.positions), [], 0
    known = {field.name: field for field in getattr(grid, "fields", ())}
    for name, shape in named_shapes(layout).items():
        field = Field(name, shape, tuple(range(len(shape))), grid)
        if name in known and known[name].shape == shape:
            field = known[name]
        elif not name and len(known) == 1 and (only := next(iter(known.values()))).shape == shape:
            field = only
        elif layout.size == sites and field.size < sites:  # one position for each entry
            field = replace(field, mesh=_part(grid, slice(offset, offset + field.size)))
        elif name in known or not _ends_in(grid, shape):
            if name in known or len(layout.shapes) == 1 or not is_parameter(shape, sites):
                raise _misfit(grid, layout, name)
            field = replace(field, mesh=None)
        elif known:
            raise _misfit(grid, layout, name)
        fields.append(replace(field, offset=offset))
        offset += field.size
    if all(field.mesh is None for field in fields):
        raise _misfit(grid, layout, "")
    return tuple(fields)


def with_angles(fields: Sequence[Field], angles: Mapping[str, float]) -> tuple[Field, ...]:
    return tuple(replace(field, period=angles.get(field.name, field.period)) for field in fields)


def _part(grid: Grid, sites: slice) -> Grid | None:
    positions = grid.positions[sites]
    if np.isnan(positions).any(axis=1).all():
        return None
    if not isinstance(grid, Sphere):
        return Grid(positions, grid.period)
    return Sphere(
        positions[:, 0], positions[:, 1], None if grid.mask is None else grid.mask.values[sites]
    )


def _ends_in(grid: Grid, shape: tuple[int, ...]) -> bool:
    sites = len(grid.positions)
    if isinstance(grid, Sphere) and len(grid.shape) == 2:  # (lon, lat) has as many as (lat, lon)
        return shape[-2:] == grid.shape or shape[-1:] == (sites,)
    return any(math.prod(shape[axis:]) == sites for axis in range(len(shape) + 1))


def _misfit(grid: Grid, layout: Layout, name: str) -> InputError:
    if known := {field.name: field.shape for field in getattr(grid, "fields", ())}:
        return InputError(
            f"The grid is that of the variables {known}, but the state has shape {layout}"
            f"{f': {name!r} does not fit' * bool(name)}. Use a dict with those names and shapes."
        )
    shape = f" in the shape {grid.shape}" if isinstance(grid, Sphere) else ""
    return InputError(
        f"The grid has {len(grid.positions)} sites{shape}, but the state has shape {layout}. Give "
        "one position per entry, with NaN for a global parameter, or let the grid be the last axes "
        "of every array in the state."
    )
