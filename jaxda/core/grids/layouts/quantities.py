"""The quantities that a state can predict: its standard names, its vectors, and a layout's own."""

import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.formulas import Formula, quoted
from jaxda.core.grids.layouts.loading import ModelLayout
from jaxda.core.grids.layouts.schema import VectorEntry
from jaxda.core.grids.meaning import TURN, Quantity, Vector
from jaxda.core.grids.units import conversion
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray

_SCALE_HEIGHT = 8000.0  # metres, over which the air's pressure falls by a factor of e
_SYNONYMS = {"sea_water_salinity": "sea_water_practical_salinity"}
# A thermometer reads the potential temperature t, in degrees Celsius, plus the warming of water
# that sinks d metres. This is Bryden's (1973) lapse rate at a salinity of 35, half way down.
_IN_SITU = Formula(
    "t + 1.01 * d * (3.5803e-05 + 8.5258e-06 * t - 6.836e-08 * t ** 2"
    " + 0.505 * d * (1.8741e-08 - 6.7795e-10 * t + 8.733e-12 * t ** 2))"
)


def inferred_vectors(attributes: Mapping[str, Mapping]) -> dict[str, VectorEntry]:
    """The pairs of variables whose standard names, such as x_wind and y_wind, make a vector."""
    named: dict[str, list[str]] = {}
    for name, own in attributes.items():
        named.setdefault(str(own.get("standard_name", "")), []).append(name)
    found = {}
    for standard, names in named.items():
        for x, y in (("grid_eastward", "grid_northward"), ("eastward", "northward"), ("x", "y")):
            form = rf"(?<![a-z]){x}_"
            if not re.search(form, standard):
                continue
            others = named.get(re.sub(form, f"{y}_", standard), [])
            for one, other in zip(names, others if len(others) == len(names) else [], strict=False):
                key = re.sub(form, "", standard) + f"_{one}" * (len(names) > 1)
                # GRIB calls a wind eastward, and says apart that it lies along the grid.
                along = x != "eastward" or attributes[one].get("GRIB_uvRelativeToGrid") == 1
                found.setdefault(key, VectorEntry(x=[one], y=[other], along_grid=along))
            break
    return found


def quantities_of(
    layout: ModelLayout,
    fields: Mapping[str, Field],
    standard_names: Mapping[str, str],
    vectors: list[Vector],
    term: Callable[[str], Field | None],
) -> dict[str, Quantity]:
    """By name. `term` gives any variable of the files, with its levels."""
    found: dict[str, Quantity] = {}
    axes = list(dict.fromkeys(f.levels for f in fields.values() if f.levels))

    def add(name: str, formula: Formula, units: str, period: float = 0.0) -> None:
        known = {key: one.formula for key, one in found.items() if term(key) is None}
        formula = formula.with_terms(known)
        found[name] = Quantity(name, formula, units, period, _levels_of(name, formula, axes, term))

    for standard in dict.fromkeys(filter(None, standard_names.values())):
        own = [
            name for name in fields if standard_names.get(name) == standard and fields[name].mesh
        ]
        # Of a temperature on levels and one at 2 m, the standard name means the first.
        own = own if len(own) == 1 else [name for name in own if fields[name].slabs > 1]
        if len(own) == 1 and standard not in fields:
            add(standard, Formula(quoted(own[0])), fields[own[0]].units, fields[own[0]].period)
    for vector in vectors:
        x, y = (
            {part: repr(f"{name}{TURN}{part}") for part in ("cos", "sin")}
            for name in (vector.x, vector.y)
        )
        east, north = f"{x['cos']} - {y['sin']}", f"{y['cos']} + {x['sin']}"
        units = fields[vector.x].units
        for way, component, text in (("east", vector.x, east), ("north", vector.y, north)):
            standard = standard_names.get(component, "")
            for name in (
                component,
                f"{way}ward_{vector.name}",
                *[standard]
                * (standard in found and standard.count(f"{way}ward") > standard.count("grid_")),
            ):
                if name == component or name not in fields:
                    add(name, Formula(text), units)
        angle = f"degrees(arctan2({east}, {north}))"
        derived = {
            f"{vector.name.removesuffix('_velocity')}_speed": (
                f"hypot({east}, {north})",
                units,
                0.0,
            )
        }
        derived[f"{vector.name}_to_direction"] = f"{angle} % 360", "degree", 360.0
        derived[f"{vector.name}_from_direction"] = f"({angle} + 180) % 360", "degree", 360.0
        for name, (text, unit, period) in derived.items():
            if name not in found and name not in fields:
                add(name, Formula(text), unit, period)
    for name, entry in layout.entries.quantities.items():
        key = layout.key("quantities", name)
        formula = layout.first_known(
            entry.formula, lambda n: n in found or term(n) is not None, key
        )
        if formula is not None and (key or name not in fields):
            # A built-in formula may not fit a file whose levels were cut.
            with nullcontext() if key else suppress(InputError):
                add(name, formula, entry.units)
    for name, other in _SYNONYMS.items():
        if other in found and name not in (*found, *fields):
            found[name] = found[other]._replace(name=name)
    if "geopotential" in found and "geopotential_height" not in (*found, *fields):
        size = conversion(found["geopotential"].units, "m2 s-2")
        if size is not None:
            add("geopotential_height", Formula(f"geopotential * {size.scale} / 9.80665"), "m")
    potential = found.get("sea_water_potential_temperature")
    if "sea_water_temperature" not in (*found, *fields) and (formula := _in_situ(potential)):
        add("sea_water_temperature", formula, potential.units)  # pyright: ignore
    return found


def reaching_the_ground(
    quantity: Quantity, near: Formula, above: float, surface: Mapping[str, Formula]
) -> Quantity:
    """The quantity, whose value from the ground up to this many metres is that of `near`."""
    if (levels := quantity.levels) is None:
        return quantity
    steps = {"pressure": above / _SCALE_HEIGHT, "length": above / 1000}
    positions = tuple(
        (
            kind,
            Formula(f"joined(s, s + {steps[kind]}, x)").with_terms({"s": surface[kind], "x": own}),
        )
        for kind, own in levels.positions
        if kind in surface
    )
    values = HostArray(np.arange(len(levels.heights) + 2.0))
    formula = Formula("joined(s, s, x)").with_terms({"s": near, "x": quantity.formula})
    longer = replace(levels, values=values, kind="other", positions=positions)
    return quantity._replace(lowest=quantity._replace(formula=formula, levels=longer))


def _in_situ(potential: Quantity | None) -> Formula | None:
    if potential is None or (levels := potential.levels) is None:
        return None
    change, kilometres = conversion(potential.units, "degC"), dict(levels.positions).get("length")
    if kilometres is None and levels.kind == "length":
        kilometres = Formula(f"{levels.scale} * {quoted(levels.name)}")
    if change is None or change.scale != 1 or kilometres is None:
        return None
    depth = Formula("-1000 * z").with_terms({"z": kilometres})
    celsius = Formula(f"t + {change.offset}" if change.offset else "t").with_terms(
        {"t": potential.formula}
    )
    found = _IN_SITU.with_terms({"t": celsius, "d": depth})
    return Formula(f"t - {change.offset}").with_terms({"t": found}) if change.offset else found


def _levels_of(
    name: str, formula: Formula, axes: list[Levels], term: Callable[[str], Field | None]
) -> Levels | None:
    """The levels of a formula's result: those of its variables, or others that are as many."""
    terms = {key: term(key) or term(key.rpartition(TURN)[0]) for key in formula.names}
    if not terms:
        raise InputError(f"The formula of {name!r}, {formula.text}, reads no variable.")
    own = [field.levels for field in terms.values() if field and field.levels]
    if formula.variable is not None or not own:
        return own[0] if own else None
    count = np.shape(
        formula({key: np.ones((1, levels_in(field))) for key, field in terms.items()})
    )[-1]
    fitting = [axis for axis in (*own, *axes) if len(axis.heights) == count]
    if not fitting and count > 1:
        raise InputError(
            f"The formula of {name!r} gives {count} levels, but no variable has as many."
        )
    return fitting[0] if fitting and (count > 1 or fitting[0] in own) else None


def levels_in(field: Field | None) -> int:
    assert field is not None
    return len(field.levels.heights) if field.levels else field.slabs if field.mesh is None else 1
