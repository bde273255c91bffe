"""Build a grid's sites from coordinates, from a map, by staggering, or from a mesh's cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxda.core.grids.axes import attribute, fits
from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.projections import unprojected
from jaxda.core.grids.sphere import Sphere, decimals, positions_of, unit_vectors
from jaxda.errors import InputError


def across(dataset: Any, name: str, dims: Sequence[str], member: str | None) -> np.ndarray:
    """A variable on a grid's dimensions, as (*dims, levels), in the first member."""
    variable = dataset.variables[name].to_base_variable()
    variable = variable.isel({member: 0}) if member in variable.dims else variable
    sizes = {dim: dataset.sizes[dim] for dim in (*dims, *variable.dims)}
    plain = variable.copy(data=decimals(name, variable.values * 1)).set_dims(sizes)
    return plain.transpose(*sizes).values.reshape(*(sizes[dim] for dim in dims), -1)


def degrees(
    dataset: Any, formulas: Sequence[Formula], dims: Sequence[str], mapping: str | None, member: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes that two formulas give, in the shape of `dims`."""
    found, units = [], []
    for formula in formulas:
        for variable in (dataset.variables[name] for name in formula.names):
            if member in variable.dims and not variable.broadcast_equals(
                variable.isel({member: 0})
            ):
                raise InputError(
                    f"The members are on different grids: they differ in {formula.text}."
                )
        values = formula({name: across(dataset, name, dims, member) for name in formula.names})
        if (values != values[..., :1])[np.isfinite(values)].any():
            raise InputError(
                f"The coordinate {formula.text} varies along more than {list(dims)}. If the grid "
                "moves in time, give one date as time."
            )
        found.append(values[..., 0])
        units.append(attribute(dataset[name], "units") if (name := formula.variable) else "")
    if mapping is not None:
        if mapping not in dataset.variables:
            raise InputError(f"There is no grid mapping {mapping!r} in the files.")
        lon, lat = unprojected(found[1], found[0], units[1], dict(dataset[mapping].attrs))[:2]
        return np.where(np.isfinite(lat), lat, np.nan), np.where(np.isfinite(lon), lon, np.nan)
    lat, lon = (np.degrees(v) if fits("rad.*", u) else v for v, u in zip(found, units, strict=True))
    return lat, lon


def staggered(parent: Sphere, axis: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The points midway between a grid's along one axis.

    With one point fewer than the parent they lie between its points, and with one more they also
    lie beyond both ends. With as many, each lies after the parent's point of the same index.
    """
    vectors = np.moveaxis(unit_vectors(parent.positions).reshape(*parent.shape, 3), axis, 0)
    if abs(size - len(vectors)) > 1 or len(vectors) < 2:
        raise InputError(f"A grid of {size} points cannot be staggered from one of {len(vectors)}.")
    wider = np.concatenate(
        [2 * vectors[:1] - vectors[1:2], vectors, 2 * vectors[-1:] - vectors[-2:-1]]
    )
    middles = (wider[1:] + wider[:-1])[int(size <= len(vectors)) :][:size]
    lat, lon = np.moveaxis(positions_of(np.moveaxis(middles, 0, axis)), -1, 0)
    return lat, lon


def polygons(dataset: Any, name: str, first_index: int, nodes: int) -> np.ndarray:
    """Each cell's nodes, counted from 0, as (cells, corners). A corner that it lacks is -1."""
    table = np.squeeze(dataset.variables[name].values)
    if table.ndim != 2:
        raise InputError(
            f"The cells {name!r} must list each cell's nodes, but have shape {table.shape}."
        )
    table = table.T if table.shape[0] < table.shape[1] and table.shape[0] in range(3, 13) else table
    table = np.nan_to_num(table.astype(float), nan=-1).astype(np.int64) - first_index
    if table.max() >= nodes + 1 or (table.max() == nodes and first_index == 0):
        raise InputError(
            f"The cells {name!r} name node {table.max() + first_index}, but there are {nodes}, "
            f"counted from {first_index}. Is this the model's own mesh?"
        )
    # Some models mark a neighbour that is not there by the number after the last.
    return np.where((table < 0) | (table == nodes), -1, table)


def on_faces(nodes: Sphere) -> Sphere:
    """The grid of a variable that has one value for each cell of a mesh."""
    assert nodes.cells is not None
    corners = nodes.cells.values
    sums = np.sum(unit_vectors(nodes.positions)[corners] * (corners >= 0)[..., None], axis=1)
    lat, lon = positions_of(sums).T
    return Sphere(lat, lon, nodes=nodes)
