"""An estimated flow as a labelled dataset, in metres per second where that can be known."""

import re
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxda.apps.flow.image_sequence import Frames
from jaxda.core.results.conventions import file_attributes, time_variable, udunits
from jaxda.core.results.result import Flow
from jaxda.io.grids.coordinates import role_of

FORMAT_VERSION = 1

_DIMS = ("time", "y", "x")
# UDUNITS knows neither pixels nor frames, so they are named in words.
_IN_PIXELS = {
    "u": "velocity towards later columns, in pixels per frame",
    "v": "velocity towards later rows, in pixels per frame",
    "vorticity": "dv/dcolumn - du/drow, per frame",
}
_ANGLES = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east")}


def flow_dataset(flow: Flow, frames: Frames) -> xr.Dataset:
    flow, haste, said = jax.device_get(flow), frames.haste, frames.times.attrs
    clock = said.get("units"), said.get("calendar")
    ends = {"time": (slice(-1), "first"), "end_time": (slice(1, None), "second")}
    times = {
        name: time_variable(
            "time",
            frames.times.values[rows],
            said.get("long_name", f"time of the pair's {which} image"),
            *clock,
        )
        for name, (rows, which) in ends.items()
    }
    places = {name: _coordinate(name, axis, frames) for name, axis in frames.coordinates.items()}
    about = file_attributes(FORMAT_VERSION, "Currents estimated from images")
    dataset, shared = xr.Dataset(coords=times | places, attrs=about), {}
    dataset.encoding["unlimited_dims"] = {"time"}  # so that tools can join the files of a long film
    on_map = all(role_of(*item) in ("y", "x") for item in frames.coordinates.items())
    if on_map and "grid_mapping_name" in frames.mapping:
        kept = {key: value for key, value in frames.mapping.items() if key[0] != "_"}
        dataset["crs"], shared = ((), np.int32(0), kept), {"grid_mapping": "crs"}

    def add(
        name: str, mean: Any, spread: Any, meaning: str, units: str, standard: str | None = None
    ) -> None:
        attrs = {"long_name": meaning, "units": units, "ancillary_variables": f"{name}_spread"}
        others = {"long_name": f"standard deviation of {name}", "units": units}
        if standard is not None:
            attrs["standard_name"], others["standard_name"] = standard, f"{standard} standard_error"
        dataset[name] = _DIMS, mean.astype(np.float32), attrs | shared
        dataset[f"{name}_spread"] = _DIMS, spread.astype(np.float32), others | shared

    for name, meaning in _IN_PIXELS.items():
        add(
            name, haste * getattr(flow, name), haste * getattr(flow, f"{name}_spread"), meaning, "1"
        )
    compared = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "inferred compared"}
    compared |= {"long_name": "the pixel was compared"} | shared
    dataset["observed"] = _DIMS, np.array(flow.observed), compared
    length = {"long_name": "frames from the pair's first image to its second", "units": "1"}
    dataset["interval"] = "time", np.array(flow.intervals), length
    if (seconds := frames.frame_seconds) is not None:
        dataset.attrs["frame_seconds"] = seconds
    if seconds is None or frames.metres is None:
        return dataset

    metres = frames.metres[:, :, None]
    velocity = np.sum(metres * np.stack([flow.u, flow.v]), axis=1) / seconds
    spread = np.hypot(metres[:, 0] * flow.u_spread, metres[:, 1] * flow.v_spread) / seconds
    for index, (name, direction) in enumerate(
        zip(("u_si", "v_si"), frames.directions, strict=True)
    ):
        known = _standard_name(direction, frames.tracer)
        meaning = f"{direction} velocity"
        add(name, haste * velocity[index], haste * spread[index], meaning, "m s-1", known)
    # The circulation round a pixel over its signed area, which holds on a sphere and any grid.
    along_columns, along_rows = np.sum(metres * velocity[:, None], axis=0)
    area = metres[0, 0] * metres[1, 1] - metres[0, 1] * metres[1, 0]
    vorticity = (np.gradient(along_rows, axis=2) - np.gradient(along_columns, axis=1)) / area
    stretch = np.sqrt(np.mean(np.sum(metres**2, axis=0) ** 2, axis=0)) / np.abs(area)
    spread = np.asarray(flow.vorticity_spread) * stretch / seconds
    add(
        "vorticity_si",
        haste * vorticity,
        haste * spread,
        "vorticity, positive anticlockwise",
        "s-1",
    )
    return dataset


def _standard_name(direction: str, tracer: str) -> str | None:
    """The velocity's CF standard name, if the tracer's own name shows that the fluid is the sea."""
    if direction in ("eastward", "northward") and re.match("(?i)sea_(water|surface)|sst$", tracer):
        return "surface_" * ("water" not in tracer) + f"{direction}_sea_water_velocity"
    return None


def _coordinate(name: str, axis: xr.Variable, frames: Frames) -> xr.Variable:
    """A coordinate for the output, with the attributes that still hold, as CF spells them."""
    role, values = str(role_of(name, axis)), axis.values
    attrs = {"long_name": str(axis.attrs.get("long_name", name))}
    units = udunits(given := str(axis.attrs.get("units", "")))
    if role in _ANGLES and (frames.directions[0] == "eastward" or "deg" in given.lower()):
        values = np.degrees(values) if "rad" in given else values
        attrs["standard_name"], attrs["units"] = _ANGLES[role]
    else:
        attrs |= {"units": units} if units else {"comment": f"in {given}"} if given else {}
        if axis.dims == (name,):
            attrs["axis"] = name.upper()
        if "standard_name" in axis.attrs:
            attrs["standard_name"] = axis.attrs["standard_name"]
        elif role in ("y", "x") and units in ("m", "km"):
            attrs["standard_name"] = f"projection_{role}_coordinate"
    values = values.astype(float) if values.dtype.kind in "iu" else values  # CF-1.8 has no int64
    whole = not np.isnan(values).any()
    return xr.Variable(axis.dims, values, attrs, {"_FillValue": None} if whole else {})
