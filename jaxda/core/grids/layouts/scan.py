"""Read one dataset under a layout: each variable's grid and levels.

The layout's own entries come first. Where it has none, CF's attributes supply one of the same
form, so that there is one way to build a field, and `jaxda inspect` can print all that was used.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxda.core.grids.axes import attribute, fits, period_of, role_of
from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.layouts import meshes
from jaxda.core.grids.layouts.cf_grids import inferred_grids
from jaxda.core.grids.layouts.loading import ModelLayout, is_among
from jaxda.core.grids.layouts.schema import GridEntry
from jaxda.core.grids.meaning import with_typical
from jaxda.core.grids.sphere import Sphere, decimals
from jaxda.core.grids.units import size_in
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray


class Scan:
    """One dataset, with the variables of its grid files and the attributes that the layout adds.

    Attributes:
        own: the names of the dataset's own data variables.
        added: the attributes that the layout gave each variable.
        grids: the entries that were used, by name, each with the formulas that applied.
    """

    def __init__(
        self, dataset: Any, member: str | None, layout: ModelLayout, others: Sequence[Any] = ()
    ) -> None:
        self.member, self.layout = member, layout
        self.own = sorted(map(str, dataset.data_vars))
        self.dataset, self.added = _annotated(_joined(dataset, others), layout)
        self.grids: dict[str, GridEntry] = {}
        self._meshes: dict[str, Sphere | None] = {}
        self._grid_names: dict[str, str] = {}
        self._levels: dict[str, Levels] = {}
        self._roles = {
            str(name): role_of(name, variable, name in self.dataset.coords)
            for name, variable in self.dataset.variables.items()
        }

    def has(self, name: str) -> bool:
        return name in self.dataset.variables

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The variables of real numbers that each member has, by name."""
        bounds = {attribute(variable, "bounds") for variable in self.dataset.variables.values()}
        state, found = self.layout.entries.state, {}
        for name in self.own:
            variable = self.dataset.variables[name]
            if self._roles[name] in ("lat", "lon") or name in bounds or not _is_real(variable):
                continue
            if " since " in attribute(variable, "units") or self.member not in (
                None,
                *variable.dims,
            ):
                continue
            held = state is not None and not is_among(name, state)
            try:
                found[name] = replace(self.field(name), held=held)
            except InputError:
                if not held:
                    raise
        return found

    @cached_property
    def lost(self) -> list[str]:
        """The fields that plainly lie on a grid, but whose positions are unknown."""
        fields = self.fields
        spatial = {dim for entry in self.layout.entries.grids.values() for dim in entry.dims}
        spatial |= {dim for entry in self.grids.values() for dim in entry.dims}
        return [
            name
            for name, field in fields.items()
            if field.mesh is None
            and (spatial & set(self.dataset[name].dims) or sum(n > 1 for n in field.shape) > 1)
        ]

    def field(self, name: str) -> Field:
        """Any variable, as an array without its members. Its levels have no formulas yet."""
        variable, sizes = self.dataset.variables[name], self.dataset.sizes
        dims = [dim for dim in variable.dims if dim != self.member]
        grid = self._grid_of(name)
        across = [] if grid is None else self.grids[grid].dims
        rest = [dim for dim in dims if dim not in across]
        upward = self._vertical(rest) if grid or any(dim in self._levels for dim in rest) else None
        turned = [*(dim for dim in rest if dim != upward), *[upward] * bool(upward), *across]
        return Field(
            *(name, tuple(sizes[dim] for dim in dims), tuple(map(dims.index, turned))),
            mesh=None if grid is None else self._meshes[grid],
            levels=None if upward is None else self._levels_along(upward),
            period=period_of(name, variable),
            units=attribute(variable, "units"),
            only_level=None if upward or not grid else self._only_level(name),
        )

    def constant(self, name: str) -> Field:
        """A variable with its values, which are those of the first member."""
        variable, field = self.dataset.variables[name], self.field(name)
        variable = variable.isel({self.member: 0}) if self.member in variable.dims else variable
        values = np.asarray(variable.values, np.float64)
        land = np.isnan(values) & (field.mesh is not None)
        field = replace(field, land=HostArray(land) if land.any() else None, held=True)
        return with_typical(field, field.stacked(values))

    def grid_entry(self, name: str) -> GridEntry | None:
        """That of a variable whose field has been built."""
        return self.grids.get(self._grid_names.get(name, ""))

    def _grid_of(self, name: str) -> str | None:
        """The name of the first entry that places a variable."""
        dims = set(self.dataset.variables[name].dims)
        for key, entry in self.layout.entries.grids.items():
            is_listed = entry.variables is None or is_among(name, entry.variables)
            if is_listed and set(entry.dims) <= dims and self._mesh(key, entry) is not None:
                self._grid_names[name] = key
                return key
        found = None
        for entry in inferred_grids(self.dataset, name, self._roles, self.member):
            found = self._register(entry, name)
        return found

    def _register(self, entry: GridEntry, variable: str) -> str | None:
        """Name an entry that CF gave. A second one on the same dimensions lists its variables."""
        key = base = "_".join(entry.dims)
        if base in self.grids and (self.grids[base].lat, self.grids[base].lon) != (
            entry.lat,
            entry.lon,
        ):
            key = f"{base}_{entry.lat[0]}"
        if self._mesh(key, entry) is None:
            return None
        if key != base:
            listed = [*(self.grids[key].variables or ()), variable]
            self.grids[key] = self.grids[key].model_copy(update={"variables": listed})
        self._grid_names[variable] = key
        return key

    def _mesh(self, key: str, entry: GridEntry) -> Sphere | None:
        if key not in self._meshes:
            self._meshes[key] = None  # while it is built, in case the entries form a ring
            names = {*self.dataset.variables, *self.dataset.dims}
            if set(entry.dims) <= set(self.dataset.dims) and set(entry.needs) <= names:
                try:
                    self._meshes[key] = self._built(key, entry)
                except InputError:
                    del self._meshes[key]  # so that the next variable on it is told the same
                    raise
        return self._meshes[key]

    def _built(self, key: str, entry: GridEntry) -> Sphere | None:
        stated, dataset = self.layout.key("grids", key), self.dataset

        def known(
            texts: Iterable[str], has: Callable[[str], bool] = self.has, must: bool = True
        ) -> Any:
            return self.layout.first_known(texts, has, stated if must else None)

        def parent(name: str) -> Sphere | None:
            own = self.layout.entries.grids.get(name) or self.grids.get(name)
            if own is None:
                raise InputError(f"{self.layout.label}: [grids.{key}] names no grid, {name!r}.")
            return self._mesh(name, own)

        formulas = [known(texts, must=entry.beside is None) for texts in (entry.lat, entry.lon)]
        sea = known(entry.sea, lambda name: name == "level" or self.has(name))
        cells, found = known(map(repr, entry.cells)), None
        if all(formulas):
            found = meshes.degrees(dataset, formulas, entry.dims, entry.mapping, self.member)
        # A file may hold zeros for the positions of its staggered grids.
        if entry.beside and (found is None or np.ptp(found[0]) + np.ptp(found[1]) == 0):
            if entry.along not in entry.dims:
                raise InputError(
                    f"{self.layout.label}: [grids.{key}] needs along, one of its dims."
                )
            other, axis = parent(entry.beside), entry.dims.index(entry.along)
            found = other and meshes.staggered(other, axis, dataset.sizes[entry.along])
            formulas = [None, None]
        elif entry.beside and sea is None:
            parent(entry.beside)  # whose mask then serves
        if entry.faces_of is not None:
            nodes = parent(entry.faces_of)
            mesh = None if nodes is None or nodes.cells is None else meshes.on_faces(nodes)
        elif found is not None:
            table = cells and meshes.polygons(
                dataset, cells.variable, entry.first_index, found[0].size
            )
            mesh = Sphere(*found, cells=table, x_axis=self._x_axis(entry.dims))
        else:
            mesh = None
        if mesh is not None:
            used = zip(("lat", "lon", "sea"), (*formulas, sea), strict=True)
            chosen = {name: [formula.text] if formula else [] for name, formula in used}
            self.grids[key] = entry.model_copy(
                update=chosen | {"cells": [cells.variable] if cells else []}
            )
        return mesh

    def _x_axis(self, dims: Sequence[str]) -> tuple[int, int]:
        """Which dimension runs along the grid's x axis, and whether it runs forward or back."""
        first = self.dataset[dims[0]]
        is_first = role_of(dims[0], first.variable) == "x" or fits(r"i|ni", dims[0])
        axis = 0 if is_first else len(dims) - 1
        values = self.dataset[dims[axis]].values
        return axis, -1 if values.dtype.kind in "iuf" and (np.diff(values) < 0).all() else 1

    def _vertical(self, dims: Sequence[str]) -> str | None:
        roles = {dim: role_of(dim, self.dataset[dim].variable, True) for dim in dims}
        roles |= {dim: "depth" for dim in dims if dim in self.layout.entries.levels}
        dims = [dim for dim in dims if roles[dim] != "time"]
        long = [dim for dim in dims if self.dataset.sizes[dim] > 1]
        marked = [dim for dim in dims if roles[dim] == "depth"]
        found = [dim for dim in long if dim in marked] or long or marked
        return found[0] if len(found) == 1 and self.dataset[found[0]].dtype.kind in "iuf" else None

    def _levels_along(self, dim: str) -> Levels:
        if dim not in self._levels:
            entry, count = self.layout.entries.levels.get(dim), self.dataset.sizes[dim]
            named = self.layout.first_known(
                map(repr, entry.values if entry else ()), self.has, self.layout.key("levels", dim)
            )
            beside = [
                str(name)
                for name, variable in self.dataset.variables.items()
                if variable.dims == (dim,)
                and variable.dtype.kind in "iuf"
                and role_of(name, variable, True) == "depth"
            ]
            name = named.variable if named else dim if self.has(dim) or not beside else beside[0]
            if self.dataset[name].size != count:
                raise InputError(
                    f"{name!r} does not have a value for each of the {count} levels {dim!r}."
                )
            self._levels[dim] = _levels(self.dataset[name], dim, self.has(str(name)))
        return self._levels[dim]

    def _only_level(self, name: str) -> Levels | None:
        """The level of a field that has no vertical dimension, if a scalar coordinate gives it."""
        listed = attribute(self.dataset.variables[name], "coordinates").split()
        for key, coordinate in self.dataset.coords.items():
            is_level = coordinate.ndim == 0 and self._roles[key] == "depth"
            is_number = is_level and coordinate.dtype.kind in "iuf" and np.isfinite(coordinate)
            if is_number and key in (listed or [key]):
                levels = _levels(coordinate, key, True)
                if not levels.is_surface:
                    return levels
        return None


def _levels(axis: Any, dim: str, has_values: bool) -> Levels:
    name, unit = str(axis.name), attribute(axis, "units")
    values = decimals(name, axis.values).ravel()
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"The levels {name!r} must be distinct numbers, but are {values}.")
    plain = Levels(name, HostArray(values), "other", dim=dim, unit=unit, has_values=has_values)
    pascals = size_in(unit, "Pa") or (1.0 if not unit and fits(r"plev|pres\w*", name) else None)
    if pascals and has_values and (values > 0).all():
        return replace(plain, kind="pressure", scale=pascals)
    if (size := size_in(unit, "km")) is None:
        return plain
    words = f"{name} {attribute(axis, 'standard_name')}".lower()
    way = "down" if "depth" in words else "up" if "height" in words or "alt" in words else ""
    way = attribute(axis, "positive").lower() or way
    scale = -size if way == "down" and values.max() > 0 else size
    is_sea = bool((scale * values <= 0).all() and (way == "down" or values.any()))
    return replace(
        plain, kind="length", scale=scale, is_sea=is_sea, is_directed=bool(way) or is_sea
    )


def _is_real(variable: Any) -> bool:
    """Whether it holds real numbers, packed or not, rather than counts or flags."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = bool(attribute(variable, "scale_factor") or attribute(variable, "add_offset"))
    return variable.dtype.kind in "iuf" and (stored.kind == "f" or packed)


def _joined(dataset: Any, others: Sequence[Any]) -> Any:
    """The dataset, with the variables that it lacks from its grid files or its parent groups."""
    for other in others:
        for dim, size in other.sizes.items():
            if size != 1 != dataset.sizes.get(dim, size) != size:
                raise InputError(
                    f"The grid file has {size} points along {dim!r}, but the prior has "
                    f"{dataset.sizes[dim]}. Is it this model's own?"
                )
        other = other.isel(
            {d: 0 for d, n in other.sizes.items() if n == 1 != dataset.sizes.get(d)}, drop=True
        )
        new = {
            k: v.to_base_variable()
            for k, v in other.variables.items()
            if k not in dataset.variables
        }
        axes = {key: new.pop(key) for key in list(new) if key in other.coords and new[key].ndim}
        dataset = dataset.assign(new).assign_coords(axes)
    return dataset


def _annotated(dataset: Any, layout: ModelLayout) -> tuple[Any, dict[str, dict[str, str]]]:
    """A copy of the dataset, with the attributes that the layout gives, and those attributes."""
    dataset, added = dataset.copy(), {}
    for pattern, attributes in reversed(layout.entries.variables.items()):
        for name in (name for name in dataset.variables if is_among(str(name), [pattern])):
            own, is_stated = dataset.variables[name].attrs, layout.key("variables", pattern)
            for key, value in attributes.items():
                # A built-in layout supplies what a file lacks, and trusts a unit that it can read.
                if (
                    is_stated
                    or key not in own
                    or (key == "units" and not size_in(str(own[key]), value))
                ):
                    own[key] = added.setdefault(str(name), {})[key] = value
    return dataset, added
