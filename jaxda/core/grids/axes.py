"""What a file's coordinate stands for, by CF's attributes or else by its usual names.

Every reader of gridded files asks here, so that they all agree.
"""

import math
import re
from typing import Any

from jaxda.core.timing import calendars
from jaxda.errors import InputError

_MEMBER = r"(n|ens(emble)?_?)?mem(bers?)?(_?id)?|n?ens(emble)?|reali[sz]ations?|number|perturbation"
# For each role, the name of cf_xarray's criteria, and the usual names and units.
_ROLES = {
    "lat": ("latitude", r"(nav_)?lat(itude)?(_rho)?|degrees?[ _]?n(orth)?"),
    "lon": ("longitude", r"(nav_)?lon(g|gitude)?(_rho)?|degrees?[ _]?e(ast)?"),
    "y": ("Y", r"y|northing|rlat"),
    "x": ("X", r"x|easting|rlon"),
    "time": ("T", r"t|times?|frames?|date"),
    "depth": ("Z", r"z|depth[tuvw]?|[pz]?lev(el)?s?|height|alt(itude)?|bands?|channels?"),
}
# These looser names count only for a coordinate, or for a variable that is an angle.
_AFFIXES = r"(nav_|geo|[xtuvsc])?{}(_\w+|[uvtwhq]|cell|vertex|edge)?"
_LOOSE_NAMES = {
    "lat": _AFFIXES.format("lat(itude|s)?"),
    "lon": _AFFIXES.format("lon(g|gitude|s)?"),
    "time": r"\w*times?(_\w+)?|step",
    "depth": r"z.?|z_\w+|\w*(lev|depth|height|alt|pres|isobaric|sigma|layer)\w*",
}


def fits(pattern: str, text: object) -> bool:
    return re.fullmatch(pattern, str(text).strip(), re.IGNORECASE) is not None


def attribute(variable: Any, key: str) -> str:
    """As text, whether or not xarray has put it aside in decoding. It is empty if absent."""
    value = variable.attrs.get(key, variable.encoding.get(key))
    return "" if value is None else str(value)


def role_of(name: object, variable: Any, is_coordinate: bool = False) -> str | None:
    """One of "lat", "lon", "y", "x", "time" and "depth", which is any vertical axis."""
    from cf_xarray.criteria import coordinate_criteria  # only gridded files need it

    unit, standard = attribute(variable, "units"), attribute(variable, "standard_name")
    if calendars.has_origin(unit):
        return "time"
    # The axes of a rotated pole may be called lat and lon, but are not the Earth's.
    if standard in ("grid_latitude", "grid_longitude"):
        return "y" if standard == "grid_latitude" else "x"
    is_angle = fits(r"(deg|rad).*", unit) or (is_coordinate and not unit)
    for role, (key, usual) in _ROLES.items():
        criteria: Any = coordinate_criteria[key]
        if (
            any(attribute(variable, k) in criteria[k] for k in criteria if k != "long_name")
            or any(
                fits(usual, hint) for hint in (name, unit, standard, attribute(variable, "axis"))
            )
            or (role in ("lat", "lon") and is_angle and fits(_LOOSE_NAMES[role], name))
        ):
            return role
    if not is_coordinate:
        return None
    if variable.dtype.kind in "Mm" or fits(_LOOSE_NAMES["time"], name):
        return "time"
    return "depth" if "positive" in variable.attrs or fits(_LOOSE_NAMES["depth"], name) else None


def member_dimension(dataset: Any, named: str | None = None) -> str | None:
    """The dimension that is `named`, or that CF or its own name marks as that of the members."""
    dims = [str(dim) for dim in dataset.dims]
    if named is not None:
        if named not in dims:
            raise InputError(f"There is no dimension {named!r}. The dimensions are {dims}.")
        return named
    marked = [
        str(variable.dims[0])
        for variable in dataset.variables.values()
        if variable.ndim == 1 and attribute(variable, "standard_name") == "realization"
    ]
    found = list(dict.fromkeys(marked)) or [dim for dim in dims if fits(_MEMBER, dim)]
    if len(found) > 1:
        raise InputError(f"The members could lie along any of {found}. Name one with member_dim.")
    return found[0] if found else None


def period_of(name: object, variable: Any) -> float:
    """A full turn if the variable is a direction, and else 0."""
    words = " ".join([str(name), *(attribute(variable, k) for k in ("standard_name", "long_name"))])
    unit = attribute(variable, "units")
    if not re.search(r"direction|dir(\b|_)|heading|bearing|azimuth|phase", words, re.I):
        return 0.0
    if re.search(r"spread", words, re.I):
        return 0.0
    if fits(r"deg(rees?)?([ _]?t(rue)?)?|°", unit):
        return 360.0
    return 2 * math.pi if fits(r"rad(ians?)?", unit) else 0.0
