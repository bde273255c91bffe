"""Say what was understood of a model's files: in a few lines, or in full as a layout."""

from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.layouts.schema import FORMAT
from jaxda.core.grids.report_levels import true_kinds
from jaxda.io.grids.ensembles import Ensemble
from jaxda.io.grids.opening import Choices, open_ensemble

_MOST_LISTED = 12


def describe(ensemble: Ensemble, most: int | None = _MOST_LISTED) -> list[str]:
    """The layout, the state, the levels and the time. A list has at most `most` names."""
    understood, used = ensemble.understood, ensemble.understood.used

    def listed(names: list[str]) -> str:
        return ", ".join(names[:most]) + f" and {len(names) - (most or 0)} more" * (
            len(names) > (most or len(names))
        )

    state = [
        field
        for field in understood.fields.values()
        if not field.held and field.name not in understood.lost
    ]
    held = [name for name, field in understood.fields.items() if field.held and field.mesh]
    lines = [f"layout: {used.name}", f"state: {listed([field.name for field in state])}"]
    lines += [f"not analysed: {listed(held)}"] * bool(held)
    lines += [f"no position: {listed(list(understood.lost))}"] * bool(understood.lost)
    lines += [f"bounds: {listed([f'{k}={v}' for k, v in used.bounds.items()])}"] * bool(used.bounds)
    for levels in dict.fromkeys(field.levels for field in state if field.levels):
        lines.append(f"levels: {_levels(levels, used.levels[levels.dim].model_dump())}")
    for name, vector in used.vectors.items():
        way = "along the grid" if vector.along_grid else "eastward and northward"
        lines.append(f"vector: {name} is {vector.x[0]} and {vector.y[0]}, {way}")
    if ensemble.span is not None:
        lines.append(f"time: {' to '.join(dict.fromkeys(map(str, ensemble.span)))}")
    return lines


def _levels(levels: Levels, entry: dict[str, Any]) -> str:
    known = [key for key in ("pressure", "height", "depth") if entry[key]]
    if levels.kind in true_kinds(levels) - set(dict(levels.positions)):
        own = "pressure" if levels.kind == "pressure" else "depth" if levels.is_sea else "height"
        known.insert(0, f"{own} in {levels.unit or 'Pa'}")
    what = f"known by {' and '.join(known)}" if known else f"with no true position. {levels.lacks}"
    return f"{len(levels.heights)} along {levels.dim}, {what}".rstrip(". ")


def inspect(files: list[Path], choices: Choices) -> str:
    """The layout of a member's files, or of an ensemble's, as TOML that `analyze` can take."""
    ensemble = open_ensemble(files, choices, least=1)
    understood, meaning = ensemble.understood, ensemble.understood.meaning
    lines = [*describe(ensemble, None), f"members: {ensemble.members}", ""]
    land = {mask.name: mask.land.values.mean() for mask in meaning.masks if mask.is_sure}
    lines += [_variable(f, land.get(f.name)) for f in understood.fields.values() if not f.held]
    lines += ["", "A report may name a variable, or one of these:"] * bool(meaning.quantities)
    own = (quantity for quantity in meaning.quantities if quantity.name not in understood.fields)
    lines += [f"  {one.name}" + f" ({one.units})" * bool(one.units) for one in own]
    comments = "".join(f"# {part}".rstrip() + "\n" for line in lines for part in line.split("\n"))
    entries = {"format": FORMAT} | _single(understood.used.model_dump(exclude_defaults=True))
    return f"{comments}\n{tomlkit.dumps(entries)}"


def _variable(field: Field, land: float | None) -> str:
    words = [field.name + f" ({field.units})" * bool(field.units) + ":"]
    if field.mesh is None:
        return f"{words[0]} no position"
    lat = field.mesh.positions[:, 0]
    words.append(
        f"{field.columns} columns at latitudes {np.nanmin(lat):.4g} to {np.nanmax(lat):.4g}"
    )
    text = " ".join(words) + (f", on {field.levels.dim}" if field.levels else "")
    return text + ("" if land is None else f", {land:.0%} land")


def _single(table: dict[str, Any]) -> dict[str, Any]:
    """With each list of one formula as that formula, which is how people write it."""

    def plain(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _single(value)
        is_one = isinstance(value, list) and len(value) == 1
        return value[0] if is_one and key not in ("state", "fill", "dims", "variables") else value

    return {key: plain(key, value) for key, value in table.items() if value != {}}
