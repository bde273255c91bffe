"""What a state's variables mean together: the quantities, vectors and land that a layout gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.grid import Grid
from jaxda.core.grids.sphere import Sphere, unit_vectors
from jaxda.core.grids.stencils import on_sphere
from jaxda.numerics.host_array import HostArray

# In a formula, "U@cos" is U with each grid point weighted by the cosine of its vector's turn.
TURN = "@"


class Quantity(NamedTuple):
    """Something that a report may measure, as a formula in the variables.

    Attributes:
        lowest: the same quantity with further levels that reach down to the ground, if a variable
            near the surface gives it there.
    """

    name: str
    formula: Formula
    units: str = ""
    period: float = 0.0
    levels: Levels | None = None
    lowest: "Quantity | None" = None


class Vector(NamedTuple):
    """Two variables that are the components of a horizontal vector.

    Attributes:
        along_grid: they lie along the grid's axes, and not eastward and northward.
        angle: that from east to the grid's x axis in radians, if the files state it.
    """

    name: str
    x: str
    y: str
    along_grid: bool
    angle: Formula | None = None


class Mask(NamedTuple):
    """The land of a variable, as (slabs, columns).

    A weather model's file has a land mask too, so one that `is_sure` is not counts only if the
    members agree everywhere on it.
    """

    name: str
    land: HostArray
    is_sure: bool


@dataclass(frozen=True)
class Meaning:
    """All that a layout says of a state, beyond each variable's own sites and levels.

    Attributes:
        unpaired: the components along a curved grid that lack the other, and so cannot be turned.
        constants: the variables that formulas read and that are the same in every member.
        surface: the formulas of the surface's "pressure" and "length", where they are known.
        fills: the values that mean land where every member has them. None leaves it to be inferred.
    """

    quantities: tuple[Quantity, ...] = ()
    vectors: tuple[Vector, ...] = ()
    constants: tuple[Field, ...] = ()
    surface: tuple[tuple[str, Formula], ...] = ()
    masks: tuple[Mask, ...] = ()
    fills: tuple[float, ...] | None = None
    unpaired: tuple[str, ...] = ()

    def terms(self, fields: Sequence[Field]) -> dict[str, Field]:
        """All that a formula may read, by name."""
        return {field.name: field for field in (*fields, *self.constants)}

    def placing(self, fields: Sequence[Field]) -> set[str]:
        """The variables that say where the levels lie, and how the grid is turned."""
        formulas = [formula for _, formula in self.surface]
        formulas += [vector.angle for vector in self.vectors if vector.angle]
        formulas += [f for field in fields if field.levels for _, f in field.levels.positions]
        return {name for formula in formulas for name in formula.names}

    def needed(self, fields: Sequence[Field]) -> set[str]:
        """The variables that any formula reads."""
        quantities = (quantity.lowest or quantity for quantity in self.quantities)
        names = (name for quantity in quantities for name in quantity.formula.names)
        return self.placing(fields) | {name.partition(TURN)[0] for name in names}


def meaning_of(grid: Grid) -> Meaning:
    return getattr(grid, "meaning", None) or Meaning()


def with_typical(field: Field, values: np.ndarray) -> Field:
    """The field, holding these values, (slabs, columns). On land it holds each slab's mean."""
    wet = ~field.is_land() & np.isfinite(values)
    means = np.where(wet, values, 0).sum(axis=1, dtype=float) / np.maximum(wet.sum(axis=1), 1)
    return replace(field, typical=HostArray(np.where(wet, values, means[:, None])))


def typical_at(
    formula: Formula, terms: Mapping[str, Field], where: Sphere | np.ndarray
) -> np.ndarray:
    """A formula of the typical values, as (places, levels), at a mesh's sites or at any points."""
    count = len(where.positions if isinstance(where, Sphere) else where)
    columns, stencils = {}, {}
    for name in formula.names:
        field = terms[name]
        values = np.ones((field.slabs, 1)) if field.typical is None else field.typical.values
        if values.shape[1] == 1 or (isinstance(where, Sphere) and field.mesh == where):
            columns[name] = values.T.astype(float)
            continue
        if field.mesh not in stencils:
            find = _between_meshes if isinstance(where, Sphere) else _near
            stencils[field.mesh] = find(field.mesh, where)  # pyright: ignore[reportArgumentType]
        sites, weights = stencils[field.mesh]
        columns[name] = sum(
            values.T[s] * w[:, None] for s, w in zip(sites.T, weights.T, strict=True)
        )
    found = np.atleast_2d(formula(columns)).astype(float)
    return np.broadcast_to(found, (count, found.shape[1]))


def _near(mesh: Sphere, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sites and weights for these points. A point off the mesh takes the nearest site."""
    from scipy.spatial import KDTree  # slow to import

    points = np.nan_to_num(points)
    sites, weights, inside = on_sphere(mesh, points)
    if not inside.all():
        tree = KDTree(np.nan_to_num(unit_vectors(mesh.positions), nan=9.0))
        sites[~inside] = np.asarray(tree.query(unit_vectors(points[~inside]))[1])[:, None]
        weights[~inside] = 1 / weights.shape[1]
    return sites, weights


@lru_cache(maxsize=4)
def _between_meshes(mesh: Sphere, other: Sphere) -> tuple[np.ndarray, np.ndarray]:
    return _near(mesh, other.positions)
