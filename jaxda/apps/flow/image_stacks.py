"""Read images from netCDF files, with their times and their place on the ground."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxda.apps.flow.image_sequence import Frames, check_file, in_order, stack_images
from jaxda.apps.flow.image_times import date_labels, joined_times, times_of, when_seen
from jaxda.apps.flow.pictures import read_pictures
from jaxda.core.tables import cf, quality
from jaxda.core.tables.options import ReadOptions
from jaxda.core.timing import calendars
from jaxda.errors import InputError
from jaxda.io.grids.coordinates import ground_steps, role_of
from jaxda.io.netcdf import open_raw
from jaxda.io.tables.text import is_netcdf
from jaxda.numerics import limits

_COPIES = 4  # of the images in float64, while they are decoded and sorted
_NOT_TIME = re.compile(
    r"(.*_)?(members?|ens(emble)?|reali[sz]ation|number|pres(sure)?|isobaric\w*|sigma|layers?|rho"
    r"|\w*depth\w*|\w*lev(el)?s?|wavelengths?|freq(uency)?|rgba?|colou?rs?|variables?|stations?"
    r"|components?|categor(y|ies)|models?|scenarios?|quantiles?|modes?)",
    re.IGNORECASE,
)
_OTHER_TIMES = r"(year|yr|month|week|frame|step)s?|ns|.*(%Y|yyyy).*"
_PLANE = "lat", "lon", "y", "x"
_DEFAULTS = ReadOptions()


class _Part(NamedTuple):
    images: np.ndarray
    times: xr.Variable | None
    coordinates: dict[str, xr.Variable]
    mapping: dict[str, Any]
    tracer: str
    delays: np.ndarray | None


def read_images(
    paths: Sequence[Path], variable: str | None, keep_order: bool, options: ReadOptions = _DEFAULTS
) -> Frames:
    """Pictures or netCDF files, whichever they are."""
    for path in paths:
        check_file(path)
    pictures = [path for path in paths if not is_netcdf(path)]
    if not pictures:
        return read_stacks(paths, variable, keep_order, options)
    if variable is not None or len(pictures) < len(paths):
        reason = "--variable is for netCDF files" if variable else "The other files are netCDF"
        raise InputError(f"{reason}, but {pictures[0]} is not one.")
    return read_pictures(paths, keep_order)


def read_stacks(
    paths: Sequence[Path],
    variable: str | None,
    keep_order: bool = False,
    options: ReadOptions = _DEFAULTS,
) -> Frames:
    """The images of one variable in one or several files, in the order of their times."""
    said: list[str] = []
    by_path = {path: _read(path, variable, options, said) for path in paths}
    notes = _summed(said)
    if all(part.times is None for part in by_path.values()):
        notes["no times were found, so the steps are taken as even (see --times)"] = None
        paths = paths if keep_order else in_order(paths, notes)
    parts = [by_path[path] for path in paths]
    sources = [
        path.name + f" image {number + 1}" * (len(part.images) > 1)
        for path, part in zip(paths, parts, strict=True)
        for number in range(len(part.images))
    ]
    images = stack_images([image for part in parts for image in part.images], sources)
    coordinates = parts[0].coordinates
    for path, part in zip(paths, parts, strict=True):
        if part.coordinates.keys() != coordinates.keys() or not all(
            np.array_equal(part.coordinates[name].values, axis.values, equal_nan=True)
            for name, axis in coordinates.items()
        ):
            raise InputError(f"{paths[0]} and {path} are on different grids.")
    times, elapsed, in_seconds = joined_times([part.times for part in parts], sources)
    order = np.argsort(elapsed, kind="stable")
    if (same := np.flatnonzero(np.diff(elapsed[order]) == 0)).size:
        first, second = order[same[0] : same[0] + 2]
        raise InputError(f"{sources[first]} and {sources[second]} have the same time. Drop one.")
    if (np.diff(order) < 0).any():
        notes["the images were put in the order of their times"] = None
    times = times[order]
    ground: Any = None, Frames.directions
    try:
        ground = ground_steps(coordinates, images.shape[1:], parts[0].mapping)
    except InputError as error:
        notes[f"{error} (see --pixel-size)"] = None
    delays = None
    if all(part.delays is not None for part in parts):
        delays = np.concatenate([np.asarray(part.delays) for part in parts])[order]
    labels = date_labels(times) or [sources[index] for index in order]
    return Frames(
        images[order], labels, times, elapsed[order], in_seconds, coordinates, ground[0], ground[1],
        tuple(notes), parts[0].mapping if ground[0] is not None else {}, parts[0].tracer, delays,
    )  # fmt: skip


def _summed(notes: list[str]) -> dict[str, None]:
    """Each note once, with the counts of all the files, and its options named as flags."""
    totals: Counter[str] = Counter()
    for note in notes:
        note = re.sub(r"\(see (\w+)_(\w+)\)", r"(see --\1-\2)", note)
        counted = re.fullmatch(r"(.*: )(\d+)", note)
        totals[counted[1] if counted else note] += int(counted[2]) if counted else 0
    return {note + str(count) * note.endswith(": "): None for note, count in totals.items()}


def _read(path: Path, variable: str | None, options: ReadOptions, notes: list[str]) -> _Part:
    with open_raw(path) as raw:
        name = _choose(raw, variable, path, notes)
        stored = raw.variables[name]
        limits.check_fits(f"{name!r} of {path}", _COPIES * 8 * stored.size, "Save a part of it.")
        values, delays = quality.screened(raw, name, options, notes)
        listed = cf.named_in(stored, "coordinates")
        coordinates = {
            key: cf.decoded(raw, key)
            for key, item in raw.variables.items()
            if key != name
            and item.dtype.kind in "iuf"
            and set(item.dims) <= set(stored.dims)
            and (
                key in stored.dims or key in listed or role_of(key, item) in ("lat", "lon", "time")
            )
        }
        _refuse_text_times(raw, stored, coordinates, path)
        # In its long form, the attribute is "crs: x y".
        maps = [word.rstrip(":") for word in cf.named_in(stored, "grid_mapping")]
        maps += [k for k, item in raw.variables.items() if "grid_mapping_name" in item.attrs]
        mapping = next((dict(raw[key].attrs) for key in maps if key in raw.variables), {})
    field = xr.DataArray(values, coordinates, name=name).squeeze()
    field = field.transpose(*_axes(field, path, notes))
    images, times = field.values.reshape(-1, *field.shape[-2:]), times_of(field)
    if delays is None or times is None or times.dtype.kind != "M":
        delays = None
    else:
        delays = delays.squeeze().transpose(*field.dims).values.reshape(images.shape)
        times, delays = when_seen(times, np.where(np.isnan(images), np.nan, delays))
        notes.append("the times are those at which the pixels were seen, by sst_dtime")
    tracer = str(stored.attrs.get("standard_name", name))
    return _Part(images, times, _plane(field), mapping, tracer, delays)


def _refuse_text_times(raw: xr.Dataset, field: xr.Variable, numeric: dict, path: Path) -> None:
    """Refuse times stored as text. To ignore them would take uneven images for even ones."""
    if any(role_of(key, item) == "time" for key, item in numeric.items()):
        return
    for dim in set(field.dims) & set(raw.variables) - set(numeric):
        if role_of(dim, raw.variables[dim]) == "time" and raw.sizes[dim] > 1:
            raise InputError(
                f"The times in {path} are text. Save {dim!r} as numbers, with units such as "
                "'hours since 2024-01-01'."
            )


def _choose(dataset: xr.Dataset, variable: str | None, path: Path, notes: list[str]) -> str:
    ranks = {
        str(name): sum(size > 1 for size in field.shape)
        for name, field in dataset.data_vars.items()
        if field.dtype.kind in "iuf"
    }
    if variable in ranks and quality.is_flag(variable, dataset.variables[variable]):
        raise InputError(f"{variable!r} in {path} holds flags, which no current carries.")
    if variable is not None and ranks.get(variable, 0) >= 2:
        return variable
    fields = [name for name in quality.measured(dataset) if ranks.get(name, 0) >= 2]
    fields = [name for name in fields if role_of(name, dataset.variables[name]) not in _PLANE]
    stacks = [name for name in fields if ranks[name] > 2] or fields
    if "quality_level" in ranks:  # GHRSST's other fields only help to judge its temperature
        stacks = [name for name in stacks if name == "sea_surface_temperature"] or stacks
    if variable is None and len(stacks) == 1:
        notes.append(f"taking the variable {stacks[0]!r} (see --variable)")
        return stacks[0]
    problem = (
        "Choose the images with --variable"
        if variable is None
        else f"No images are named {variable!r}"
    )
    raise InputError(f"{problem}: {path} holds {', '.join(map(repr, fields)) or 'no images'}.")


def _axes(field: xr.DataArray, path: Path, notes: list[str]) -> list[Any]:
    """The dimensions as (time, y, x), whatever their order in the file."""
    roles = {dim: _role_of_axis(field, dim) for dim in field.dims}
    if field.ndim > 3 or "depth" in roles.values():
        raise InputError(
            f"{field.name!r} in {path} has the dimensions {dict(field.sizes)}, but must have only "
            "a time and two of space. Save one level or band of it."
        )
    places = {"time": 0, "lat": 1, "y": 1, "lon": 2, "x": 2}
    wanted = range(3 - field.ndim, 3)
    named = {places[role]: dim for dim, role in roles.items() if role is not None}
    if len(named) != sum(map(bool, roles.values())) or not set(named) <= set(wanted):
        raise InputError(f"{field.name!r} in {path}, over {field.dims}, does not hold images.")
    # Latitudes over two axes show which are those of space.
    spatial = {
        d for k, c in field.coords.items() if role_of(k, c.variable) in _PLANE for d in c.dims
    }
    others = iter(sorted((d for d in field.dims if roles[d] is None), key=spatial.__contains__))
    axes = [named[place] if place in named else next(others) for place in wanted]
    if len(axes) == 3 and 0 not in named:
        attrs = field[axes[0]].attrs
        clocks = [
            item for key, item in field.coords.items() if role_of(key, item.variable) == "time"
        ]
        timed = any(clock.ndim == 0 for clock in clocks)
        measures = str(attrs.get("units", "1")) not in ("", "1") or "positive" in attrs
        if timed or measures or _NOT_TIME.fullmatch(str(attrs.get("standard_name", axes[0]))):
            raise InputError(
                f"{field.name!r} in {path} runs along {axes[0]!r}, which is not a time. Save one "
                "level or band of it, or name that axis 'time' if it is one."
            )
        notes.append(f"the axis {axes[0]!r} is taken as the time")
    return axes


def _role_of_axis(field: xr.DataArray, dim: Any) -> str | None:
    along = [(key, item.variable) for key, item in field.coords.items() if item.dims == (dim,)]
    # A swath has a time for each of its rows, so that only tells where there is a third axis.
    dated = field.ndim > 2 and any(role_of(key, item) == "time" for key, item in along)
    units = str(field[dim].attrs.get("units", ""))
    lasts = calendars.step_of(units) is not None or re.fullmatch(_OTHER_TIMES, units, re.I)
    return role_of(dim, field[dim].variable) or ("time" if dated or lasts else None)


def _plane(field: xr.DataArray) -> dict[str, xr.Variable]:
    """The two coordinates that place the pixels, over the dimensions y and x."""
    plane, found = dict(zip(field.dims[-2:], "yx", strict=True)), {}
    for name, coordinate in field.coords.items():
        if coordinate.ndim and set(coordinate.dims) <= set(plane):
            dims = [plane[dim] for dim in coordinate.dims]
            variable = xr.Variable(dims, coordinate.values, coordinate.attrs)
            found[role_of(name, variable)] = str(name), variable
    pair = next((p for p in (("lat", "lon"), ("y", "x")) if set(p) <= set(found)), ())
    return dict(found[role] for role in pair)
