"""The latitudes and longitudes of a map's points, from a CF grid mapping."""

from typing import Any

import numpy as np

from jaxda.core.grids.units import size_in
from jaxda.errors import InputError

_SHIFTS = "false_easting", "false_northing"
_GREENWICH = {"longitude_of_prime_meridian": 0.0}


def unprojected(
    x: np.ndarray, y: np.ndarray, unit: str, mapping: dict[Any, Any]
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The longitudes and latitudes of a map's points, and the two radii of its Earth."""
    import pyproj  # slow to import, and only maps need it
    from pyproj.exceptions import ProjError

    scale = size_in(unit, "m")
    if "rad" in unit.lower() and "perspective_point_height" in mapping:
        # A geostationary satellite's axes are the angles of its scan.
        scale = float(mapping["perspective_point_height"]) * (1e-6 if "micro" in unit else 1)
    # CF gives these in the units of the axes, and PROJ takes them in metres.
    shifts = {k: mapping[k] * (scale or 1) for k in _SHIFTS if k in mapping}
    try:
        # Naming the meridian saves PROJ a slow search for it.
        crs = pyproj.CRS.from_cf(_GREENWICH | mapping | shifts)
        crs = (crs.source_crs or crs) if crs.is_bound else crs
        earth: Any = crs.source_crs or crs
        if crs.is_projected and scale is not None:
            x, y = (axis * scale / crs.axis_info[0].unit_conversion_factor for axis in (x, y))
        elif scale is not None:
            raise ValueError(f"it is in degrees, but the axes are in {unit}")
        lon, lat = pyproj.Transformer.from_crs(crs, earth, always_xy=True).transform(x, y)
    except (ProjError, KeyError, ValueError, TypeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"the grid mapping cannot be used: {reason}") from None
    return lon, lat, earth.ellipsoid.semi_major_metre, earth.ellipsoid.semi_minor_metre
