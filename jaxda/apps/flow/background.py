"""A first guess of the currents, such as altimetry's, on the images' pixels and pairs."""

import re
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from jaxda.apps.flow.image_sequence import Frames, check_file
from jaxda.apps.flow.image_times import joined_times, times_of
from jaxda.core.tables import cf
from jaxda.errors import InputError
from jaxda.io.grids.coordinates import role_of
from jaxda.io.netcdf import open_raw

_NAMES = [
    *(("ugos", "vgos"), ("uo", "vo"), ("u_si", "v_si"), ("water_u", "water_v")),
    *(("u", "v"), ("U", "V"), ("ugosa", "vgosa")),
]
_SPEED = re.compile(r"(c|centi)?m(et(er|re)s?)?[ .*]*(/ ?|per )?s(ec(ond)?)?(\^|\*\*)?(-1)?", re.I)
_SAMPLES = 9  # times within a pair, over which the currents are averaged
_STALE = 10 * 86400.0  # seconds; a sea's eddies have changed by then


def read_background(path: Path, frames: Frames) -> tuple[Float[np.ndarray, "T 2 H W"], str]:
    """The guess for each pair, in pixels per frame, and a line that says what was read."""
    check_file(path)
    if frames.metres is None or frames.frame_seconds is None or not frames.coordinates:
        raise InputError(
            "--background needs images with times and coordinates, as a netCDF file has. For "
            "pictures, give `background` to da.estimate_flow, in pixels per frame."
        )
    with open_raw(path) as raw:
        names = _components(raw, path)
        parts = [_on_pairs(_field(raw, name, frames, path), frames, path) for name in names]
    velocity = np.stack(parts, axis=-1)
    known = np.asarray(~np.isnan(velocity).any(axis=-1))
    if not (share := known[:, ~np.isnan(frames.images).all(axis=0)].mean()):
        raise InputError(f"{path} has no currents where the images are.")
    to_pixels = np.linalg.inv(np.moveaxis(frames.metres, (0, 1), (2, 3))) * frames.frame_seconds
    steps = np.einsum("hwij,thwj->tihw", to_pixels, np.where(known[..., None], velocity, 0))
    line = f"The first guess is {' and '.join(map(repr, names))} of {path}"
    line += f", at {share:.0%} of the pixels, and no current elsewhere" * bool(share < 0.995)
    return steps / frames.haste[:, None], line + "."


def _components(raw: xr.Dataset, path: Path) -> tuple[str, str]:
    standard = {str(item.attrs.get("standard_name")): str(key) for key, item in raw.items()}
    by_standard = [
        (name, standard.get(meaning.replace("eastward", "northward"), ""))
        for meaning, name in sorted(standard.items())
        if re.search("eastward_sea_water_velocity(?! )", meaning)
    ]
    for pair in [*by_standard, *_NAMES]:
        if all(name in raw.data_vars for name in pair):
            return pair
    raise InputError(
        f"{path} has no eastward and northward currents. Give them CF standard names, or call them "
        f"u and v. It holds {', '.join(map(repr, raw.data_vars)) or 'nothing'}."
    )


def _field(raw: xr.Dataset, name: str, frames: Frames, path: Path) -> xr.DataArray:
    """One component of the current in m/s, over any times and the images' two coordinates."""
    stored = raw.variables[name]
    if not (unit := _SPEED.fullmatch(units := str(stored.attrs.get("units", "")).strip())):
        raise InputError(f"{name!r} in {path} must have the units m/s or cm/s, not {units!r}.")
    own = {
        key: cf.decoded(raw, key)
        for key, item in raw.variables.items()
        if item.ndim < 2 and item.dtype.kind in "iuf" and set(item.dims) <= set(stored.dims)
    }
    field = xr.DataArray(cf.decoded(raw, name), own, name=name).squeeze()
    axes = {role_of(k, c.variable): k for k, c in field.coords.items() if c.ndim == 1}
    roles = [role_of(*item) for item in frames.coordinates.items()]
    if not set(roles) <= set(axes) or field.ndim > 2 + ("time" in axes):
        raise InputError(
            f"{name!r} in {path} has the dimensions {dict(field.sizes)}, but must have axes of "
            f"{roles[0]} and {roles[1]}, as the images do, and at most a time besides."
        )
    plane = [field[axes[role]].dims[0] for role in roles]
    places = {dim: field[axes[role]].values for dim, role in zip(plane, roles, strict=True)}
    return field.transpose(..., *plane).assign_coords(places) * (0.01 if unit[1] else 1.0)


def _on_pairs(field: xr.DataArray, frames: Frames, path: Path) -> Float[np.ndarray, "T H W"]:
    sizes = dict(zip("yx", frames.images.shape[1:], strict=True))
    at = [axis.set_dims(sizes).transpose("y", "x").values for axis in frames.coordinates.values()]
    rows, columns = (field[dim].values.astype(float) for dim in field.dims[-2:])
    values = np.moveaxis(field.values.reshape(-1, len(rows), len(columns)), 0, -1)
    if role_of(*list(frames.coordinates.items())[1]) == "lon":
        columns = np.unwrap(columns, period=360)
        step = columns[1] - columns[0]
        if abs(abs(columns[-1] + step - columns[0]) - 360) < abs(step) / 2:  # round the globe
            columns, values = np.r_[columns, columns[-1] + step], np.hstack([values, values[:, :1]])
        at[1] = (at[1] - columns.min() + 1e-4) % 360 + columns.min() - 1e-4
    # Rounding must not put the images' edge outside a grid that is the same as theirs.
    for place, axis in enumerate((rows, columns)):
        inside = np.clip(at[place], axis.min(), axis.max())
        at[place] = np.where(np.abs(at[place] - inside) < 1e-5 * np.ptp(axis), inside, at[place])
    both = np.stack([np.nan_to_num(values), ~np.isnan(values)], axis=-1)
    near = RegularGridInterpolator((rows, columns), both, bounds_error=False)(np.stack(at, axis=-1))
    total, share = np.einsum("hwtk,pt->kphw", near, _time_weights(field, frames, path))
    return np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0.1)


def _time_weights(field: xr.DataArray, frames: Frames, path: Path) -> Float[np.ndarray, "pairs t"]:
    """The weight of each of the file's times in each pair's mean current.

    A single field serves every pair, whatever its date, as a mean current would.
    """
    count = len(frames.images)
    if field.ndim == 2:
        return np.ones((count - 1, 1))
    sources = [*frames.labels, *[str(path)] * len(field)]
    elapsed = joined_times([frames.times, times_of(field)], sources)[1]
    ends, (times, first) = elapsed[:count], np.unique(elapsed[count:], return_index=True)
    wanted = np.linspace(ends[:-1], ends[1:], _SAMPLES)
    held = np.clip(wanted, times[0], times[-1])
    if (beyond := np.abs(wanted - held).max()) > max(_STALE, np.diff(times).max(initial=0)):
        raise InputError(
            f"The images reach {beyond / 86400:.0f} days beyond the times of {path}. Give currents "
            "of their dates, or a single field."
        )
    lines = make_interp_spline(times, np.eye(len(field))[first], k=min(1, len(times) - 1))
    return lines(held).mean(axis=0)
