"""How far apart the points of a gridded file lie on the ground."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxda.core.grids.axes import role_of
from jaxda.core.grids.projections import unprojected
from jaxda.core.grids.units import size_in

_EARTH_RADIUS = 6_371_000.0


def ground_steps(
    coordinates: dict[str, xr.Variable],
    shape: tuple[int, ...],
    mapping: dict[Any, Any] | None = None,
) -> tuple[np.ndarray | None, tuple[str, str]]:
    """The metres in one step along the columns and the rows, if the coordinates tell.

    `mapping` holds the attributes of a CF grid mapping. A map stretches the ground, so its axes
    are first turned to latitudes and longitudes.
    """
    unknown, names = (None, ("rightward", "upward")), ("eastward", "northward")
    if not coordinates:
        return unknown
    sizes = dict(zip("yx", shape, strict=True))
    (y_name, y), (x_name, x) = coordinates.items()
    north, east = (axis.set_dims(sizes).values.astype(np.float64) for axis in (y, x))
    units = [str(axis.attrs.get("units", "")) for axis in (x, y)]
    scales: list[Any] = [size_in(unit, "m") for unit in units]
    if role_of(y_name, y) == "lat" and scales == [None, None] and not (np.abs(north) > 90).any():
        radian = 180 / np.pi if "rad" in units[1] else 1.0
        north, east = radian * north, radian * east
        if y.ndim == x.ndim == 1:
            east = np.unwrap(np.unwrap(east, period=360), period=360, axis=0)
            degree = _EARTH_RADIUS * np.pi / 180
            metres = _flat_steps(east, north, [degree * np.cos(np.radians(north)), degree])
        else:
            metres = _curved_steps(east, north, _EARTH_RADIUS, _EARTH_RADIUS)
    elif mapping:
        metres = _curved_steps(*unprojected(east, north, units[0], mapping))
    elif None not in scales:
        metres, names = _flat_steps(east, north, scales), (f"{x_name}-ward", f"{y_name}-ward")
    else:
        return unknown
    area = metres[0, 0] * metres[1, 1] - metres[0, 1] * metres[1, 0]
    # A satellite's view has pixels beside the Earth, which hold no values.
    placed = np.isfinite(area)
    if not placed.any() or not ((area[placed] > 0).all() or (area[placed] < 0).all()):
        return unknown
    return from_nearest(metres, placed), names


def from_nearest(fields: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fields over (..., y, x), in which each pixel that is not known copies the nearest that is."""
    if known.all() or not known.any():
        return fields
    nearest: Any = ndimage.distance_transform_edt(~known, None, False, return_indices=True)
    return fields[..., nearest[0], nearest[1]]


def _flat_steps(east: np.ndarray, north: np.ndarray, scales: list[Any]) -> np.ndarray:
    pairs = zip((east, north), scales, strict=True)
    return np.stack([np.array(np.gradient(axis))[::-1] * scale for axis, scale in pairs])


def _curved_steps(lon: np.ndarray, lat: np.ndarray, major: float, minor: float) -> np.ndarray:
    """From each pixel's place in space, which is smooth across a pole and the date line."""
    lon, lat = (np.radians(np.where(np.isfinite(angle), angle, np.nan)) for angle in (lon, lat))
    outward, zero = np.stack([np.cos(lon), np.sin(lon)]), np.zeros((1, *lon.shape))
    cos, sin, squash = np.cos(lat)[None], np.sin(lat)[None], (minor / major) ** 2
    places = np.concatenate([cos * outward, squash * sin]) / np.sqrt(cos**2 + squash * sin**2)
    east = np.concatenate([-outward[1:], outward[:1], zero])
    north = np.concatenate([-sin * outward, cos])
    steps = np.array(np.gradient(major * places, axis=(2, 1), edge_order=2))
    return np.einsum("dkyx,skyx->dsyx", np.stack([east, north]), steps)
