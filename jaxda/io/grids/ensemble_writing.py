"""Write new members in the form of the files or datasets that held the old ones."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jaxda.core.tables.cf import about
from jaxda.io.grids.ensembles import Ensemble, Part, batches, shifted
from jaxda.io.grids.packing import SCALING, VALID_RANGE, Packing
from jaxda.io.grids.sources import merged

# By variable, anything that gives (members, slabs, columns) when it is indexed by members.
Stacks = Mapping[str, Any]
Bounds = Mapping[str, tuple[float, float]]

_PACKING = *SCALING, "_Unsigned", "dtype", "_FillValue", "missing_value"


def as_dataset(series: Sequence[Sequence[Part]], stacks: Stacks) -> xr.Dataset:
    """In memory. The parts of a series are joined along their member dimension, or a new one."""
    found = []
    for parts in series:
        names = [name for name in stacks if name in parts[0].fields]
        datasets = [_updated(part, {name: stacks[name] for name in names}) for part in parts]
        whole = datasets[0] if len(parts) == 1 else _joined(parts[0], datasets, names)
        for variable in (whole.variables[name] for name in names):
            ends = _ends(variable.values)
            variable.attrs = _with_true_ranges(variable.attrs, *ends, variable.dtype)
        found.append(whole)
    return _without_new_fills(found[0] if len(found) == 1 else merged(found))


def _updated(part: Part, stacks: Stacks) -> xr.Dataset:
    dataset = part.source.loaded()
    for name, stack in stacks.items():
        old = dataset.variables[name]
        values = part.laid_out(name, old.dims, stack[part.start : part.start + part.members])
        if part.at:
            values, own = np.array(old.values, part.dtypes[name]), values
            values[part.index(old.dims, slice(None))] = own
        dataset[name] = _unpacked(old.copy(data=values.astype(part.dtypes[name], copy=False)))
    return dataset


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """The variable, to be written as real numbers, since its packing may not span new values."""
    said, plain = about(variable), variable.copy(deep=False)
    stored = np.dtype(said.get("dtype", variable.dtype))
    if not any(key in said for key in SCALING):
        return plain
    plain.encoding = {key: v for key, v in variable.encoding.items() if key not in _PACKING}
    plain.attrs = {key: v for key, v in variable.attrs.items() if key not in VALID_RANGE}
    for key, limit in zip(VALID_RANGE[1:], Packing.of(stored, said).limits, strict=True):
        if np.isfinite(limit):
            plain.attrs[key] = variable.dtype.type(limit)
    return plain


def _with_true_ranges(attributes: Mapping, least: float, most: float, dtype: Any) -> dict:
    """The attributes of real numbers, without a range that would hide any of them from readers."""
    low, high = Packing.of(dtype, {k: attributes[k] for k in VALID_RANGE if k in attributes}).valid
    stale = VALID_RANGE if least < low or most > high else ()
    kept = {key: value for key, value in attributes.items() if key not in stale}
    return kept | (
        {"actual_range": np.array([least, most], dtype)} if "actual_range" in kept else {}
    )


def _without_new_fills(dataset: xr.Dataset) -> xr.Dataset:
    """xarray gives a `_FillValue` to all real numbers, which CF forbids for coordinates."""
    for variable in dataset.variables.values():
        stored = np.dtype(variable.encoding.get("dtype", float))
        own = variable.encoding.get("_FillValue")
        if stored.kind in "iu" and own is not None and not abs(own) < 256**stored.itemsize:
            # Packing tools leave such a code behind, and xarray would turn it into a true value.
            del variable.encoding["_FillValue"]
        fill, code = about(variable).get("_FillValue"), variable.encoding.get("missing_value")
        if fill is not None and code is not None and not np.array_equal(fill, code):
            variable.attrs["missing_value"] = variable.encoding.pop("missing_value")
        has_gaps = variable.dtype.kind == "f" and np.isnan(variable.values).any()
        if fill is None and (code is not None or not has_gaps):
            variable.encoding["_FillValue"] = None
    return dataset


def _joined(part: Part, datasets: Sequence[xr.Dataset], state: list[str]) -> xr.Dataset:
    member = part.member or "member"
    first = datasets[0]
    varying = [
        n
        for n in first.data_vars
        if not all(first[n].variable.equals(d.variables.get(n)) for d in datasets)
    ]
    options: Any = {"coords": "different", "compat": "equals", "join": "override"}
    whole = xr.concat(datasets, member, data_vars=list({*state, *varying}), **options)
    # The first file's packing need not span the values of the others.
    return whole.assign({name: _unpacked(whole.variables[name]) for name in varying})


def write_copy(parts: Sequence[Part], stacks: Stacks, bounds: Bounds, draft: Path) -> None:
    """The parts' own file, byte for byte, except for the values that are analysed."""
    assert isinstance(parts[0].source.data, Path)
    shutil.copyfile(parts[0].source.data, draft)
    with netCDF4.Dataset(draft, "r+") as file:
        for part in parts:
            for name in (name for name in stacks if name in part.fields):
                variable = file[part.source.path_of(name)]
                _overwrite(variable, part, name, stacks[name], bounds.get(name, (-np.inf, np.inf)))


def _overwrite(
    variable: Any, part: Part, name: str, stack: Any, bounds: tuple[float, float]
) -> None:
    variable.set_auto_maskandscale(False)
    dims, old = variable.dimensions, Packing.of(variable.dtype, variable.__dict__)
    # A packing and an actual range hold for all the times, so those that stay are written too.
    is_whole = old.kind.kind != "f" or "actual_range" in variable.ncattrs()
    written = replace(part, at={}) if is_whole else part

    def values_of(rows: slice) -> np.ndarray:
        values = part.laid_out(name, dims, stack[shifted(rows, part.start)])
        if part.at and is_whole:
            values, own = old.decoded(variable[written.index(dims, rows)], np.float64), values
            values[part.index(dims, slice(None))] = own
        return values

    runs, packing, ends = list(batches(part.members, variable.size // part.members)), old, []
    if old.kind.kind != "f":
        packing = _given_room(variable, [_ends(values_of(rows)) for rows in runs])
    for rows in runs:
        index, values = written.index(dims, rows), values_of(rows)
        stored, land = packing.encoded(values, bounds).astype(variable.dtype), np.isnan(values)
        # Land keeps whatever marked it.
        variable[index] = stored = np.where(land, variable[index], stored) if land.any() else stored
        if "actual_range" in variable.ncattrs():
            ends.append(_ends(packing.decoded(stored, np.float64)))
    if ends:
        variable.actual_range = np.array(_ends(np.array(ends)), part.dtypes[name])


def _given_room(variable: Any, ends: list[tuple[float, float]]) -> Packing:
    """Change a packed variable's scale and offset, if they cannot hold values with these ends."""
    old = Packing.of(variable.dtype, variable.__dict__)
    if (new := old.with_room(*_ends(np.array(ends)))) is old:
        return old
    variable.setncatts({"scale_factor": new.scale, "add_offset": new.offset})
    return Packing.of(variable.dtype, variable.__dict__)


def _ends(values: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def write_joined(ensemble: Ensemble, stacks: Stacks, draft: Path) -> None:
    """Several files as one with a member dimension. The analysed variables are not packed."""
    first, rests, forms = ensemble.parts[0], [], {}
    for path in ensemble.files:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            forms = forms or {name: _unpacked(dataset.variables[name]) for name in stacks}
            rests.append(dataset.drop_vars(list(stacks)).load())
    member = first.member or "member"
    _without_new_fills(_joined(first, rests, [])).to_netcdf(draft, engine="netcdf4")
    with netCDF4.Dataset(draft, "r+") as file:
        for name, old in forms.items():
            dims = old.dims if member in old.dims else (member, *old.dims)
            for dim, size in (dict(old.sizes) | {member: ensemble.members}).items():
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = file.createVariable(name, first.dtypes[name], dims, fill_value=np.nan)
            ends = []
            for rows in batches(ensemble.members, first.fields[name].size):
                values = first.fields[name].unstacked(stacks[name][rows])
                index = tuple(rows if dim == member else slice(None) for dim in dims)
                variable[index] = np.moveaxis(values, 0, dims.index(member))
                ends.append(_ends(values))
            variable.setncatts(_with_true_ranges(old.attrs, *_ends(np.array(ends)), variable.dtype))
            if "coordinates" in old.encoding:
                variable.coordinates = old.encoding["coordinates"]
