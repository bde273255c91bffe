"""Where the entries of a state lie in space."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxda.core.layout import Layout
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray


def points(name: str, positions: Any, allow_nan: bool = False) -> np.ndarray:
    """Coordinates as a float64 array of shape (count, dimensions)."""
    try:
        array = np.asarray(positions, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be plain numbers: {error}") from None
    finite = np.isfinite(array)
    if (
        array.ndim not in (1, 2)
        or not finite.any()
        or not (finite | allow_nan & np.isnan(array)).all()
    ):
        raise InputError(
            f"{name} must be finite, with shape (count,) or (count, dimensions), "
            f"but has shape {array.shape}."
        )
    return array.reshape(len(array), -1)


@dataclass(frozen=True, init=False)
class Grid:
    """The sites of a state, for localisation. Distances are Euclidean, except on a `sphere`.

    Args:
        positions: (sites,) or (sites, dimensions), in the order of the flattened field. NaN is an
            entry with no position, such as a global parameter.
        period: the length after which an axis wraps round: one number, or one per axis with None
            for an axis that does not.

    A state may hold several fields on the grid, as leaves of a pytree or along leading axes. A
    leaf that is one number, or a vector of at most a quarter as many as there are sites, has no
    position.
    """

    host: HostArray
    period: tuple[float | None, ...]

    def __init__(self, positions: Any, period: Any = None) -> None:
        array = points("positions", positions, allow_nan=True)
        periods = _per_axis("period", period, array.shape[1])
        if any(length is not None and not 0 < length < math.inf for length in periods):
            raise InputError(f"period must be positive, or None for no wrap, but is {period!r}.")
        object.__setattr__(self, "host", HostArray(array))
        object.__setattr__(self, "period", tuple(x if x is None else float(x) for x in periods))

    @staticmethod
    def regular(shape: int | tuple[int, ...], spacing: Any = 1.0, periodic: Any = False) -> "Grid":
        """The points of an array of this shape. `spacing` and `periodic` may differ by axis."""
        sizes = np.atleast_1d(shape)
        steps = np.asarray(_per_axis("spacing", spacing, len(sizes)), float)
        wraps = _per_axis("periodic", periodic, len(sizes))
        period = [size if wrap else None for size, wrap in zip(sizes * steps, wraps, strict=True)]
        return Grid(np.indices(sizes.tolist()).reshape(len(sizes), -1).T * steps, period)

    @staticmethod
    def sphere(lat: Any, lon: Any, mask: Any = None) -> "Grid":
        """Sites on the Earth. Positions are (latitude, longitude), and distances great circles.

        Args:
            lat, lon: in degrees. Two axes, for fields of shape (lat, lon); two 2-D arrays, for a
                curvilinear grid; or two lists of one length that are not both in order, for
                scattered sites.
            mask: True where a site is land. It is neither analysed locally nor interpolated from.
        """
        from jaxda.core.grids.sphere import Sphere

        return Sphere.of(lat, lon, mask)

    @staticmethod
    def from_xarray(dataset: Any, *, layout: Any = None, grid: Any = None) -> "Grid":
        """The sphere of a Dataset, with each variable's own sites, levels and land.

        It is for a state that is a dict of these variables, without their member dimension.
        `layout` and `grid` are as for `analyze`.
        """
        from jaxda.core.grids.labels import Labels

        return Labels.of(dataset, None, None, layout, grid)[0].required_grid()

    @property
    def positions(self) -> np.ndarray:
        return self.host.values

    def check_fits(self, layout: Layout) -> None:
        """Make sure that every array of the state lies on the grid, or is a global parameter."""
        from jaxda.core.grids.fields import fields_on

        fields_on(self, layout)


def _per_axis(name: str, value: Any, dimensions: int) -> list[Any]:
    items = list(value) if np.ndim(value) else [value] * dimensions
    if len(items) != dimensions:
        raise InputError(f"{name} needs one value, or {dimensions}, but has {len(items)}.")
    return items
