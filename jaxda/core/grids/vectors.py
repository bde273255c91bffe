"""Turn the components of a vector from a grid's axes to east and north at a report."""

from collections.abc import Mapping

import numpy as np

from jaxda.core.grids.fields import Field
from jaxda.core.grids.meaning import Vector, typical_at
from jaxda.core.grids.sphere import Sphere, unit_vectors
from jaxda.core.grids.stencils import Stencil, has_straight_axes
from jaxda.errors import InputError

# A turn below this, in radians, is the rounding of the coordinates.
_NO_TURN = 1e-4
# Components are interpolated as plain numbers unless the axes of the corners differ by more than
# this. On rows of latitude they do so only across a pole.
_MOST_TWIST = {True: np.radians(90.1), False: np.radians(10)}


def turns(
    vector: Vector, mesh: Sphere, terms: Mapping[str, Field], stencil: Stencil, points: np.ndarray
) -> np.ndarray:
    """The angle from east at each point to the x axis of each corner, as (points, corners)."""
    sites, weights = stencil.sites, stencil.weights
    own = np.zeros(sites.shape)  # from east at the corner itself
    if vector.angle is not None:
        own = typical_at(vector.angle, terms, mesh)[sites, 0]
    elif vector.along_grid and not has_straight_axes(mesh):
        own = _grid_angles(vector, mesh, sites)
    east, north = _frames(mesh.positions[sites])
    axes = np.cos(own)[..., None] * east + np.sin(own)[..., None] * north
    seen = np.arctan2(*(np.einsum("pci,pi->pc", axes, unit) for unit in _frames(points)[::-1]))

    def mean(angles: np.ndarray) -> np.ndarray:
        return np.angle(np.sum(weights * np.exp(1j * np.nan_to_num(angles)), axis=1, keepdims=True))

    is_straight = has_straight_axes(mesh)
    gaps = np.abs(np.angle(np.exp(1j * (seen[:, :, None] - seen[:, None]))))
    twist = np.where((weights[:, :, None] > 0) & (weights[:, None] > 0), gaps, 0).max(axis=(1, 2))
    usual = mean(seen if vector.along_grid and not is_straight else own)
    found = np.where((twist > _MOST_TWIST[is_straight])[:, None], seen, usual)
    return np.where(np.abs(found) > _NO_TURN, found, 0)


def _frames(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors to the east and to the north."""
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    return east, north


def _grid_angles(vector: Vector, mesh: Sphere, sites: np.ndarray) -> np.ndarray:
    """From east to the grid's x axis at these sites, by the positions of their neighbours."""
    if len(mesh.shape) != 2:
        raise InputError(
            f"{vector.x!r} and {vector.y!r} lie along the grid's axes, but their mesh has none. "
            f"In a layout, give [vectors.{vector.name}] its angle, or along_grid = false."
        )
    axis, sense = mesh.x_axis
    ends = []
    for step in (sense, -sense):
        index = list(np.unravel_index(sites, mesh.shape))
        index[axis] = np.clip(index[axis] + step, 0, mesh.shape[axis] - 1)
        end = mesh.positions[np.ravel_multi_index(index, mesh.shape)]
        ends.append(unit_vectors(np.where(np.isnan(end), mesh.positions[sites], end)))
    east, north = _frames(mesh.positions[sites])
    along = ends[0] - ends[1]
    return np.arctan2(np.sum(along * north, axis=-1), np.sum(along * east, axis=-1))
