"""What CF's attributes say of a vertical axis, as the entry that a layout would have for it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxda.core.grids.axes import attribute
from jaxda.core.grids.formulas import Formula, quoted
from jaxda.core.grids.layouts.schema import LevelsEntry, Surface
from jaxda.core.grids.units import size_in

_STRETCHING = (
    "((1 - b) * sinh(a * s) / sinh(a) + b * (tanh(a * (s + 0.5)) / (2 * tanh(a / 2)) - 0.5))"
)
_G1 = "(depth_c * s + (depth - depth_c) * c)"
# Appendix D of the conventions. cf_xarray has these too, but only for whole datasets and not for
# JAX's arrays, and its forms of ocean_s_coordinate and of g1 differ from the appendix's.
_PARAMETRIC = {
    "atmosphere_ln_pressure_coordinate": ("pressure", ["p0 * exp(-lev)"]),
    "atmosphere_sigma_coordinate": ("pressure", ["ptop + sigma * (ps - ptop)", "sigma * ps"]),
    "atmosphere_hybrid_sigma_pressure_coordinate": ("pressure", ["a * p0 + b * ps", "ap + b * ps"]),
    "atmosphere_hybrid_height_coordinate": ("height", ["a + b * orog"]),
    "atmosphere_sleve_coordinate": ("height", ["a * ztop + b1 * zsurf1 + b2 * zsurf2"]),
    "ocean_sigma_coordinate": ("height", ["eta + sigma * (depth + eta)"]),
    "ocean_s_coordinate": (
        "height",
        [f"eta * (1 + s) + depth_c * s + (depth - depth_c) * {_STRETCHING}"],
    ),
    "ocean_s_coordinate_g1": ("height", [f"{_G1} + eta * (1 + {_G1} / depth)"]),
    "ocean_s_coordinate_g2": (
        "height",
        ["eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)"],
    ),
}
_TERM_UNITS = dict.fromkeys(("p0", "ps", "ptop", "ap"), "Pa") | dict.fromkeys(
    ("a", "orog", "ztop", "zsurf1", "zsurf2", "eta", "depth", "depth_c"), "m"
)
# The variables that are positions themselves: their key in a layout, their unit, and a factor.
_POSITIONS = {
    "air_pressure": ("pressure", "Pa", 1.0),
    "altitude": ("height", "m", 1.0),
    "height_above_mean_sea_level": ("height", "m", 1.0),
    "height_above_geopotential_datum": ("height", "m", 1.0),
    "geopotential_height": ("height", "m", 1.0),
    "geopotential": ("height", "m2 s-2", 1 / 9.80665),
    "height": ("height", "m", 1.0),
    "depth": ("depth", "m", 1.0),
    "depth_below_geoid": ("depth", "m", 1.0),
}


class Inferred(NamedTuple):
    """`lacks` says why the axis is not placed, if its own values are not positions."""

    levels: LevelsEntry
    surface: Surface
    lacks: str


def inferred_levels(dataset: Any, dim: str, axis: Any, find: Callable[[str], Any]) -> Inferred:
    """The positions along a dimension. `find` gives a variable of any of the files, or None."""
    standard, positions, surface, lacks = attribute(axis, "standard_name"), {}, {}, ""
    terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", attribute(axis, "formula_terms")))
    known = {
        term.lower(): Formula(_in_unit(name, variable, _TERM_UNITS.get(term.lower(), "")))
        for term, name in terms.items()
        if (variable := find(name)) is not None
    }
    key, forms = _PARAMETRIC.get(standard, ("", []))
    lost = [name for name in terms.values() if find(name) is None]
    usable = [form for form in map(Formula, forms) if set(form.names) <= set(known)]
    is_parametric = (
        bool(forms or terms) or "hybrid" in f"{standard} {attribute(axis, 'long_name')}".lower()
    )
    if usable and not lost:
        positions[key] = usable[0].with_terms(known).text
        surface = {key: [known[term].text for term in ("ps", "orog", "eta") if term in known]}
    elif lost:
        lacks = (
            f"The files lack {lost[0]!r}, which their formula_terms name: give a file with it as "
            "grid."
        )
    elif is_parametric:
        lacks = f"They are {standard or 'hybrid'}, without formula_terms that jaxda knows."

    unit = attribute(axis, "units")
    has_own = {"pressure": size_in(unit, "Pa"), "length": size_in(unit, "m")}
    taken = {kind for kind in has_own if has_own[kind] and not is_parametric}
    taken |= {"pressure" if one == "pressure" else "length" for one in positions}
    for name, variable in dataset.variables.items():
        own = attribute(variable, "standard_name")
        if name in dataset.coords and not own and size_in(attribute(variable, "units"), "m"):
            own = {"up": "height", "down": "depth"}.get(attribute(variable, "positive").lower(), "")
        if own not in _POSITIONS or dim not in variable.dims or name == axis.name:
            continue
        key, base, factor = _POSITIONS[own]
        kind = "pressure" if key == "pressure" else "length"
        if kind not in taken and size_in(attribute(variable, "units"), base):
            if attribute(variable, "positive").lower() == "up":
                key = "height" if key == "depth" else key
            positions[key] = _in_unit(str(name), variable, base, factor)
            taken.add(kind)
    sea = standard.startswith("ocean_") or "depth" in positions or None
    entry = LevelsEntry.model_validate(positions | ({"sea": sea} if sea else {}))
    return Inferred(entry, Surface.model_validate(surface), lacks)


def _in_unit(name: str, variable: Any, unit: str, factor: float = 1.0) -> str:
    factor *= size_in(attribute(variable, "units"), unit) or 1.0
    return quoted(name) if factor == 1 else f"{factor:.12g} * {quoted(name)}"
