"""Which entries of a state share one local analysis.

A site is a column, with every variable and level in it. Localisation in the vertical splits it by
level, and localisation between variables by which observations may update them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Grid
from jaxda.core.grids.fields import Field
from jaxda.core.grids.meaning import Meaning, meaning_of
from jaxda.core.grids.report_types import check_known, type_names
from jaxda.core.grids.sphere import Sphere
from jaxda.core.grids.vertical import heights_of, kinds_of
from jaxda.errors import InputError
from jaxda.localization.tapers import Taper
from jaxda.localization.widths import Couplings
from jaxda.numerics.host_array import HostArray

_EXAMPLES = {"pressure": '"0.4lnp"', "length": '"2km"', "other": "a number of them, such as 3"}


class Places(NamedTuple):
    """Sites or observations. A height of NaN is at every level, and a kind numbers the variable."""

    positions: Any
    heights: Any
    kinds: Any


class Layer(NamedTuple):
    """The slabs on one mesh that share a site in each column: their fields, and their numbers.

    There is a height for each column, or one for them all.
    """

    mesh: Grid
    heights: np.ndarray
    kind: int
    slabs: list[tuple[Field, np.ndarray]]


class Sites(NamedTuple):
    """`owned` and `free` are those of `Neighborhood`; None if the grid's own sites serve."""

    places: Places
    owned: np.ndarray | None
    free: np.ndarray | None


class Rules(NamedTuple):
    """All that decides the sites, with the names of the variables and then of the other types.

    `vertical` is the kind of height in which vertical distances are measured, if they count.
    """

    fields: tuple[Field, ...]
    names: tuple[str, ...]
    vertical: str | None
    variables: Couplings | None
    meaning: Meaning

    @staticmethod
    def of(taper: Taper, grid: Grid, fields: Sequence[Field], types: Sequence[str]) -> "Rules":
        _check_units(taper, grid, fields)
        meaning = meaning_of(grid)
        names = tuple(type_names(fields, meaning, types))
        variables = taper.geometry.variables
        for kind, targets in variables or ():
            check_known("The taper's variables name", [kind, *dict(targets)], names)
        return Rules(tuple(fields), names, _vertical_kind(taper, fields), variables, meaning)

    @property
    def is_detailed(self) -> bool:
        """Whether a weight depends on more than the horizontal distance."""
        return self.vertical is not None or self.variables is not None

    @property
    def couplings(self) -> np.ndarray:
        """The weight with which each type of observation, by row, updates each variable."""
        table = np.ones((len(self.names),) * 2)
        for kind, targets in self.variables or ():
            # A serial method also updates the predictions of the other observations of the type.
            own = {kind: 1.0} if self.names.index(kind) >= len(self.fields) else {}
            table[self.names.index(kind)] = [(own | dict(targets)).get(n, 0) for n in self.names]
        return table

    @property
    def parameters(self) -> list[Field]:
        """The fields with no position, less those that no observation of the others may update."""
        free = np.array([field.mesh is None for field in self.fields])
        reached = np.delete(self.couplings, np.flatnonzero(free), axis=0).sum(axis=0)
        return [
            field
            for k, field in enumerate(self.fields)
            if free[k] and reached[k] and not field.held
        ]

    def heights(self, field: Field) -> np.ndarray:
        """Those of a field's entries, as (slabs, columns), with one column if all are alike."""
        if self.vertical is None:
            return np.full((field.slabs, 1), math.nan)
        return heights_of(field, self.fields, self.meaning, self.vertical)

    def layers(self) -> list[Layer]:
        table, found = self.couplings, {}
        for number, field in enumerate(self.fields):
            if field.mesh is None or field.held:
                continue
            kind = int((table == table[:, number, None]).all(axis=0).argmax())
            slabs: dict[HostArray, list[int]] = {}
            for slab, heights in enumerate(self.heights(field)):
                slabs.setdefault(HostArray(heights + 0.0), []).append(slab)
            for heights, own in slabs.items():
                layer = Layer(field.mesh, heights.values, kind, [])
                found.setdefault((field.mesh, heights, kind), layer).slabs.append(
                    (field, np.array(own))
                )
        return list(found.values())


def _check_units(taper: Taper, grid: Grid, fields: Sequence[Field]) -> None:
    geometry = taper.geometry
    if isinstance(grid, Sphere) and geometry.unit is None and taper.max_half_width < math.inf:
        raise InputError(
            "On the sphere half_width needs its unit, since a bare number could be degrees, km or "
            f'm. Write {type(taper).__name__}("500km"), or give unit="km".'
        )
    if geometry.unit is not None and not isinstance(grid, Sphere):
        raise InputError(
            "half_width has a unit, but the grid's positions have none. Give a plain number, or a "
            "grid from Grid.sphere or Grid.from_xarray."
        )


def _vertical_kind(taper: Taper, fields: Sequence[Field]) -> str | None:
    """The kind of height that the taper's unit is for, which all the state's levels must have."""
    if (vertical := taper.geometry.vertical) is None:
        return None
    every = list(dict.fromkeys(field.levels for field in fields if field.levels and not field.held))
    axes = [axis for axis in every if not axis.is_surface] or every
    # A plain number is in the axis's own values, except that a length needs its unit.
    kind = vertical.kind or (axes[0].kind if axes and axes[0].kind != "length" else "other")
    if axes and all(kind in kinds_of(axis) for axis in axes):
        return kind
    shared = set.intersection(*map(kinds_of, axes)) if axes else set()
    if not shared:
        has = " and ".join(dict.fromkeys(repr(axis.name) for axis in axes)) or "none"
        raise InputError(f"vertical needs levels of one kind, but the state has {has}.")
    kinds = [own for own in _EXAMPLES if own in shared]
    what = "have no unit of length or pressure" if kinds == ["other"] else f"are of {kinds[0]}"
    examples = " or ".join(_EXAMPLES[own] for own in kinds)
    message = f"The levels {axes[0].name!r} {what}, so give vertical as {examples}."
    raise InputError(f"{message} {axes[0].lacks}".strip())


@lru_cache(maxsize=4)
def sites_of(grid: Grid, rules: Rules) -> Sites:
    layers, size = rules.layers(), sum(field.size for field in rules.fields)
    tables, places = [], []
    free = [field.entries().ravel() for field in rules.parameters]
    for mesh, heights, kind, slabs in layers:
        entries = [np.where(f.is_land(), size, f.entries())[rows] for f, rows in slabs]
        table, nowhere = np.vstack(entries).T, np.isnan(mesh.positions).any(axis=1)
        free.append(table[nowhere][table[nowhere] < size])
        kept = ~nowhere & (table < size).any(axis=1)
        tables.append(table[kept])
        places.append(
            (
                mesh.positions[kept],
                np.broadcast_to(heights, kept.shape)[kept],
                np.full(kept.sum(), kind),
            )
        )
    width = max(table.shape[1] for table in tables)
    owned = np.vstack(
        [np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=size) for t in tables]
    )
    found = Places(*map(np.concatenate, zip(*places, strict=True)))
    if len(owned) == 0:
        raise InputError("Every site of the grid is land. A mask is True on land, not at sea.")
    in_turn = np.array_equal(owned.T.ravel(), np.arange(size))
    if in_turn and not rules.is_detailed and np.array_equal(found.positions, grid.positions):
        return Sites(found, None, None)
    return Sites(found, owned.astype(np.int32), np.concatenate(free).astype(np.int32))


def factors_between(
    taper: Taper, couplings: np.ndarray, seen: Places, moved: Places
) -> Float[Array, "*shape"] | None:
    """What the vertical and the variables leave of the weight, for places of one shape."""
    vertical, dtype = taper.geometry.vertical, taper.half_width.dtype
    if vertical is None and taper.geometry.variables is None:
        return None
    factors = jnp.asarray(couplings, dtype)[seen.kinds, moved.kinds]
    if vertical is None:
        return factors
    gaps = jnp.abs(jnp.asarray(seen.heights, dtype) - jnp.asarray(moved.heights, dtype))
    z = jnp.nan_to_num(gaps) / vertical.width
    return factors * jnp.where(z < taper.support, taper.profile(jnp.minimum(z, taper.support)), 0)
