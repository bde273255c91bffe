"""The map of an analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxda.core.grids.fields import Field
from jaxda.core.grids.sampling import Kind
from jaxda.core.grids.sphere import Sphere, is_on_earth
from jaxda.core.results.feedback import Flag
from jaxda.io.tables.reports import ReportTable
from jaxda.plot.canvas import GREEN, GREY, INK, PLAIN, dots, legend, panels

_MOST_PANELS = 6
_LAND = "#D9D4C7"
_MARKS: dict[str, tuple[tuple[Flag, ...], dict[str, Any]]] = {
    "used": ((Flag.USED, Flag.AVERAGED), {"marker": "o", "color": INK}),
    "passive": ((Flag.PASSIVE,), {"marker": "s", "color": GREEN}),
    "left out": ((), {"marker": "^", "color": GREY}),
    "gross": ((Flag.GROSS,), {"marker": "X", "color": "#E69F00", "markersize": 8}),
}


def draw_increments(
    fields: Sequence[Field],
    increments: Mapping[str, np.ndarray],
    table: ReportTable,
    flags: np.ndarray,
    kinds: Any,
    types: Sequence[Kind],
) -> Figure:
    """A panel for each variable, the observed ones first, at the level that moved most."""

    def reading(field: Field) -> np.ndarray:
        own = [field.name in kind.variables for kind in types]
        return np.array(own)[kinds] & is_on_earth(table.positions)

    mapped = [field for field in fields if field.mesh is not None and not field.held]
    mapped = sorted(mapped, key=lambda field: -int(reading(field).sum()))[:_MOST_PANELS]
    columns = min(2, len(mapped))
    rows = -(-len(mapped) // columns)
    figure, axes = panels(None, len(mapped), (6.5 * columns, 4.2 * rows), columns=columns)
    for panel, field in zip(axes, mapped, strict=True):
        slab = int(np.nansum(increments[field.name] ** 2, axis=1).argmax())
        assert isinstance(field.mesh, Sphere)
        west, image = _draw_field(panel, field.mesh, increments[field.name][slab])
        label = f"increment of {field.name}" + f" ({field.units})" * bool(field.units)
        if (levels := field.levels) is not None:
            label += f"\nat {levels.name} {levels.values.values[slab % len(levels.heights)]:g}"
        figure.colorbar(image, ax=panel, shrink=0.85).set_label(label, **PLAIN)
        own = reading(field)
        _draw_reports(panel, table.positions[own], flags[own], west)
    return figure


def _draw_field(panel: Axes, mesh: Sphere, values: np.ndarray) -> tuple[float, Any]:
    """Gives the longitude at which the map is cut, and the image."""
    lat, lon = mesh.positions.T
    meridians = np.unique(lon[~np.isnan(lon)] % 360)
    gaps = np.diff(meridians, append=meridians[0] + 360)
    widest = gaps.argmax() if gaps.max() > 1.5 * np.median(gaps) else -1
    west = float(meridians[widest] + gaps[widest] / 2) % 360
    lon = west + (lon - west) % 360
    limit = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    style: Any = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    (y, rows), (x, columns) = (np.unique(axis, return_inverse=True) for axis in (lat, lon))
    if len(y) * len(x) <= 2 * len(lat) and np.isfinite(lat + lon).all():
        image = np.full((len(y), len(x)), np.nan)
        image[rows, columns] = values
        drawn = panel.pcolormesh(x, y, image, shading="nearest", **style)
    else:
        size = float(np.clip(9e4 / len(lat), 0.5, 200))
        drawn = panel.scatter(lon, lat, c=values, s=size, marker="s", linewidths=0, **style)
    panel.set(facecolor=_LAND, xlabel="longitude", ylabel="latitude")
    panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{(x + 180) % 360 - 180:g}"))
    panel.set(xlim=panel.get_xlim(), ylim=np.clip(panel.get_ylim(), -90, 90))
    return west, drawn


def _draw_reports(panel: Axes, positions: np.ndarray, flags: np.ndarray, west: float) -> None:
    handles, named = {}, [flag for own, _ in _MARKS.values() for flag in own]
    for label, (own, style) in _MARKS.items():
        chosen = np.isin(flags, own) if own else ~np.isin(flags, named)
        if chosen.any():
            lat, lon = positions[chosen].T
            # Beyond some thousands, the marks would hide the field.
            faint: Any = {"alpha": float(np.clip(5000 / len(lat), 0.1, 1))}
            line = panel.plot(west + (lon - west) % 360, lat, **dots(len(flags)) | faint | style)
            handles[f"{label} ({len(lat)})"] = line[0]
    legend(panel, handles)
    if (box := panel.get_legend()) is not None:
        for handle in box.legend_handles:
            handle.set(markersize=6, alpha=1)  # pyright: ignore[reportOptionalMemberAccess]
