"""Sites on the Earth, and distances on any grid.

A k-d tree needs straight lines. So sites on the sphere are embedded in three dimensions, where the
chord between two of them grows with the great circle.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxda.core.angles import numpy_for
from jaxda.core.grids.grid import Grid
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray

RADIUS = 6371.0  # km
_DEGREE = RADIUS * math.pi / 180
_KILOMETERS = {
    r"km|kilomet(er|re)s?": 1.0,
    r"m|met(er|re)s?": 1e-3,
    r"cm|centimet(er|re)s?": 1e-5,
}


@dataclass(frozen=True, init=False)
class Sphere(Grid):
    """What `Grid.sphere` and `Grid.from_xarray` give.

    Attributes:
        shape: that of one field, with one axis for scattered sites, and else two.
        fields, meaning: each variable's `Field` and their `Meaning`, if the grid is a dataset's.
        cells: the sites at the corners of each cell of a model's own mesh, padded with -1.
        nodes: the mesh of whose cells the sites are the middles, if they are.
        x_axis: the axis of `shape` that is the grid's x, and -1 if it runs backwards or else 1.
    """

    shape: tuple[int, ...]
    mask: HostArray | None
    fields: tuple[Any, ...]
    meaning: Any = field(metadata=INCIDENTAL)
    cells: HostArray | None
    nodes: "Sphere | None"
    x_axis: tuple[int, int]

    def __init__(
        self,
        lat: np.ndarray,
        lon: np.ndarray,
        mask: np.ndarray | None = None,
        fields: tuple = (),
        meaning: Any = None,
        cells: np.ndarray | None = None,
        nodes: "Sphere | None" = None,
        x_axis: tuple[int, int] = (-1, 1),
    ) -> None:
        if (worst := np.nanmax(np.abs(lat), initial=0)) > 90 + 1e-4:
            raise InputError(
                f"A latitude lies between -90 and 90 degrees, but one of the grid's is {worst:g} "
                "from the equator. Are latitude and longitude swapped?"
            )
        super().__init__(np.c_[np.clip(lat, -90, 90).ravel(), lon.ravel()])
        object.__setattr__(self, "shape", lat.shape)
        object.__setattr__(self, "mask", None if mask is None else HostArray(mask.ravel()))
        object.__setattr__(self, "fields", fields)
        object.__setattr__(self, "meaning", meaning)
        object.__setattr__(self, "cells", None if cells is None else HostArray(cells))
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "x_axis", x_axis)

    @staticmethod
    def of(lat: Any, lon: Any, mask: Any) -> "Sphere":
        lat, lon = decimals("lat", lat), decimals("lon", lon)
        mask = None if mask is None else np.asarray(mask)
        if lat.ndim == lon.ndim == 1:
            is_table = mask.ndim == 2 if mask is not None else _are_axes(lat, lon)
            if is_table or len(lat) != len(lon):
                lat, lon = np.meshgrid(lat, lon, indexing="ij")
        if lat.shape != lon.shape or lat.ndim not in (1, 2):
            raise InputError(
                "lat and lon must be two axes, or two arrays of one shape, but have shapes "
                f"{lat.shape} and {lon.shape}."
            )
        if mask is not None and (mask.shape != lat.shape or mask.dtype != bool):
            raise InputError(
                f"mask must be True on land and False elsewhere, with the grid's shape, "
                f"{lat.shape}, but is {mask.dtype} of shape {mask.shape}."
            )
        return Sphere(lat, lon, mask)


def _are_axes(lat: np.ndarray, lon: np.ndarray) -> bool:
    def in_order(axis: np.ndarray) -> bool:
        return bool((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all())

    turned = np.unwrap(lon, period=360)
    return in_order(lat) and (in_order(lon) or (in_order(turned) and np.ptp(turned) <= 360))


def decimals(name: str, values: Any) -> np.ndarray:
    """In float64. An axis in float32 gives the decimals that it stands for, so 0.1 stays 0.1."""
    values = np.asarray(values)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be plain numbers, but is of type {values.dtype}.")
    if values.dtype != np.float32:
        return values.astype(np.float64)
    distinct, places = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[places].reshape(values.shape)


def is_on_earth(points: np.ndarray) -> np.ndarray:
    """Whether each (latitude, longitude) is a position, and no code such as -999."""
    return (np.abs(points[..., 0]) <= 90) & (points[..., 1] >= -360) & (points[..., 1] <= 720)


def unit_vectors(points: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1] % 360)
    # Exactly 0, so that every site at a pole is the same one.
    ring = np.where(np.abs(points[..., 0]) == 90, 0, np.cos(lat))
    return np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat) + 0 * lon], axis=-1)


def positions_of(vectors: np.ndarray) -> np.ndarray:
    """The (latitude, longitude) to which each vector points, whatever its length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def embedded(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Coordinates for straight lines, near enough to 0 for float32 to keep their differences."""
    if isinstance(grid, Sphere):
        return RADIUS * unit_vectors(points)
    return points - np.nanmin(grid.positions, axis=0)


def periods_of(grid: Grid) -> tuple[float | None, ...]:
    """Those of the embedded coordinates."""
    return (None,) * 3 if isinstance(grid, Sphere) else grid.period


def chord(grid: Grid, distance: float) -> float:
    """The straight line between two points this far apart."""
    if not isinstance(grid, Sphere):
        return distance
    half_angle = distance / (2 * RADIUS)
    return 2 * RADIUS * math.sin(half_angle) if half_angle < math.pi / 2 else math.inf


def arc(grid: Grid, chords: Any) -> Any:
    """The distances that these straight lines span. An infinite one stays so."""
    if not isinstance(grid, Sphere):
        return chords
    xp = numpy_for(chords)
    arcs = 2 * RADIUS * xp.arcsin(xp.minimum(chords / (2 * RADIUS), 1))
    return xp.where(xp.isinf(chords), chords, arcs)


def kilometers_in(unit: str) -> float | None:
    found = (size for form, size in _KILOMETERS.items() if re.fullmatch(form, unit.strip(), re.I))
    return next(found, None)


def number_and_unit(name: str, text: str, example: str) -> tuple[float, str]:
    found = re.fullmatch(r"\s*(inf|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\d.,]*?)\s*", text, re.I)
    if found is None:
        raise InputError(f"{name} must be a number and its unit, such as {example}, not {text!r}.")
    return float(found[1]), found[2]


def kilometers(name: str, length: Any) -> float:
    """A length on the Earth, from text such as "500km"."""
    number, unit = number_and_unit(name, str(length), '"500km"')
    size = _DEGREE if re.fullmatch(r"deg(rees?)?|°", unit, re.I) else kilometers_in(unit)
    if size is None:
        raise InputError(
            f"{name} is a distance on the Earth, so it needs its unit, km, m or deg, as in "
            f'"500km", but is {length!r}.'
        )
    return number * size
