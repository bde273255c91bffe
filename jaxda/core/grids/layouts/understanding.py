"""Put together what the files of one member say: the state's fields, and what they mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxda.core.grids.axes import attribute
from jaxda.core.grids.fields import Field
from jaxda.core.grids.layouts.loading import ModelLayout, is_among
from jaxda.core.grids.layouts.masks import mask_of
from jaxda.core.grids.layouts.quantities import (
    inferred_vectors,
    quantities_of,
    reaching_the_ground,
)
from jaxda.core.grids.layouts.scan import Scan
from jaxda.core.grids.layouts.schema import (
    LayoutFile,
    QuantityEntry,
    Surface,
    VectorEntry,
)
from jaxda.core.grids.layouts.terms import Terms
from jaxda.core.grids.meaning import Meaning, Vector
from jaxda.core.grids.report_types import check_known
from jaxda.core.grids.stencils import has_straight_axes
from jaxda.errors import InputError


@dataclass(frozen=True)
class Understanding:
    """What a model's files hold.

    Attributes:
        fields: the variables that each member has. Those that are not of the state are `held`.
        lost: the variables of the state whose positions are unknown.
        bounds: the least and the greatest value of each variable that has any.
        used: the layout as it applied, with what CF's attributes added to it.
    """

    fields: dict[str, Field]
    lost: tuple[str, ...]
    meaning: Meaning
    bounds: dict[str, tuple[float, float]]
    used: LayoutFile


def understand(scans: Sequence[Scan], layout: ModelLayout) -> Understanding:
    """From the scan of each of a member's files. A formula may read variables of any of them."""
    terms = Terms(scans, layout)
    lost = [name for scan in scans for name in scan.lost if not scan.fields[name].held]
    owners = {name: scan for scan in reversed(scans) for name in scan.fields}
    fields = {name: terms.placed(scan.fields[name], scan) for name, scan in sorted(owners.items())}
    state = [name for name, field in fields.items() if not field.held]
    for key, patterns in (("state", layout.stated.state or ()), ("bounds", layout.stated.bounds)):
        unused = [p for p in patterns if not any(is_among(name, [p]) for name in fields)]
        check_known(f"{key} names", unused, list(fields))
    if fields and not state:
        raise InputError(
            f"The files have none of the state of {layout.entries.name}, which is "
            f"{', '.join(layout.entries.state or ())}. Name the variables to analyse as state."
        )
    terms.fields = fields

    attributes = {n: dict(owners[n].dataset[n].attrs) for n, f in fields.items() if f.mesh}
    vectors, entries = _vectors(layout, fields, attributes, terms)
    standard = {name: str(own.get("standard_name", "")) for name, own in attributes.items()}
    quantities = quantities_of(layout, fields, standard, vectors, terms.get)
    surface, stated = terms.positions(
        layout.entries.surface, "[surface]" if "surface" in layout.stated.model_fields_set else None
    )
    if not surface:
        surface, stated = terms.positions(terms.surface, None)
    near = {}
    for name, entry in layout.entries.near_surface.items():
        key = layout.key("near_surface", name)
        formula = layout.first_known(entry.formula, lambda n: n in quantities or n in fields, key)
        if key:
            check_known(f"{key} is for", [name], list(quantities), " Put it in [quantities].")
        if formula is not None and name in quantities:
            near[name] = entry.model_copy(update={"formula": [formula.text]})
            own = formula.with_terms({n: one.formula for n, one in quantities.items()})
            quantities[name] = reaching_the_ground(
                quantities[name], own, entry.above, dict(surface)
            )
    masks = (mask_of(fields[name], owners[name]) for name in state)
    meaning = Meaning(
        tuple(quantities.values()), tuple(vectors), (), surface, tuple(filter(None, masks))
    )
    constants = [
        terms.constant(n) for n in sorted(meaning.needed(list(fields.values())) - set(fields))
    ]
    unpaired = _unpaired(layout, fields, standard, vectors)
    fills = None if layout.entries.fill is None else tuple(layout.entries.fill)
    meaning = replace(meaning, constants=tuple(constants), fills=fills, unpaired=unpaired)

    bounds = {
        name: text
        for pattern, text in layout.entries.bounds.items()
        for name in state
        if is_among(name, [pattern])
    }
    bounds |= {n: t for p, t in layout.stated.bounds.items() for n in state if is_among(n, [p])}
    grids = {key: entry for scan in scans for key, entry in scan.grids.items()}
    known = {name for scan in scans for name in map(str, scan.dataset.variables)}
    used = {
        "state": state,
        "bounds": bounds,
        "variables": dict(sorted({k: v for scan in scans for k, v in scan.added.items()}.items())),
        "grids": dict(sorted(grids.items(), key=lambda item: item[1].variables is None)),
        "levels": terms.levels,
        "surface": Surface.model_validate(stated),
        "vectors": entries,
        "quantities": {
            name: QuantityEntry(formula=[formula.text], units=entry.units)
            for name, entry in layout.entries.quantities.items()
            if (
                formula := layout.first_known(
                    entry.formula, lambda n: n in quantities or terms.has(n)
                )
            )
        },
        "time": [name for name in layout.entries.time if name in known][:1],
        "near_surface": near,
        "recognize": [],
        "extends": None,
    }
    limits = {name: parsed_bounds(name, text) for name, text in bounds.items()}
    return Understanding(
        fields, tuple(lost), meaning, limits, layout.entries.model_copy(update=used)
    )


def parsed_bounds(name: str, text: str) -> tuple[float, float]:
    """From text such as "0:" or "0:1"."""
    try:
        low, high = (end.strip() for end in text.split(":"))
        found = float(low or -math.inf), float(high or math.inf)
    except ValueError:
        found = math.nan, math.nan
    if not found[0] < found[1]:
        raise InputError(
            f'The bounds of {name!r} must be LOW:HIGH, such as "0:" or "0:1", not {text!r}.'
        )
    return found


def _vectors(
    layout: ModelLayout, fields: dict[str, Field], attributes: dict[str, Any], terms: Terms
) -> tuple[list[Vector], dict[str, VectorEntry]]:
    """The layout's vectors, and then those that standard names show, with their entries as used."""
    found, entries = [], {}
    for name, entry in [*layout.entries.vectors.items(), *inferred_vectors(attributes).items()]:
        key = layout.key("vectors", name) if entry is layout.entries.vectors.get(name) else None
        x, y = (
            layout.first_known(map(repr, n), attributes.__contains__, key)
            for n in (entry.x, entry.y)
        )
        if x is None or y is None or name in entries:
            continue
        pair = x.names[0], y.names[0]
        taken = {component for vector in found for component in (vector.x, vector.y)}
        if taken & set(pair) or fields[pair[0]].slabs != fields[pair[1]].slabs:
            continue
        angle = layout.first_known(entry.angle, terms.has, key)
        found.append(Vector(name, *pair, entry.along_grid, angle))
        entries[name] = VectorEntry(
            x=[pair[0]],
            y=[pair[1]],
            along_grid=entry.along_grid,
            angle=[angle.text] if angle else [],
        )
    return found, entries


def _unpaired(
    layout: ModelLayout, fields: dict[str, Field], standard: dict[str, str], vectors: list[Vector]
) -> tuple[str, ...]:
    entries = (entry for entry in layout.entries.vectors.values() if entry.along_grid)
    names = {name for entry in entries for name in (*entry.x, *entry.y) if name in standard}
    names |= {name for name, own in standard.items() if re.search(r"(^|_)[xy]_", own)}
    names -= {name for vector in vectors for name in (vector.x, vector.y)}
    return tuple(sorted(n for n in names if not has_straight_axes(fields[n].mesh)))  # pyright: ignore


def no_positions(label: str, scan: Scan) -> InputError:
    """Say what is missing from a file in which no variable can be placed, and how to state it."""
    dataset, layout = scan.dataset, scan.layout.entries
    start = f"{label} has no variable of real numbers with a latitude and a longitude."
    for entry in layout.grids.values():
        if entry.lat and set(entry.dims) <= set(dataset.dims):
            return InputError(
                f"{start} It is taken for a file of {layout.name}, whose positions are "
                f"{entry.lat[0]} and {entry.lon[0]}. Give the mesh or grid file that has them as "
                "grid."
            )
    rotated = ("rlat" in dataset.variables) or any(
        attribute(v, "standard_name") in ("grid_latitude", "projection_y_coordinate")
        for v in dataset.variables.values()
    )
    if rotated:
        return InputError(
            f"{start} Its axes are those of a rotated or projected grid, and not the Earth's. Give "
            "its variables a CF grid_mapping, or give a file with the true positions as grid."
        )
    return InputError(
        f"{start} Its variables are {list(dataset.data_vars)}, and its coordinates "
        f"{list(dataset.coords)}. If the positions are in another file, give that as grid. If they "
        "are among these, name them in a layout's [grids], with degrees(...) about any in radians."
    )
