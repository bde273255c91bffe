"""Write new members in the form of the files or datasets that held the old ones."""

import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jaxda.core.tables.cf import about
from jaxda.io.grids.ensembles import Ensemble, Part, batches, shifted
from jaxda.io.grids.packing import SCALING, VALID_RANGE, Packing

# By variable, anything that gives (members, slabs, columns) when it is indexed by members.
Stacks = Mapping[str, Any]

_PACKING = *SCALING, "_Unsigned", "dtype", "_FillValue", "missing_value"


def as_dataset(ensemble: Ensemble, stacks: Stacks) -> xr.Dataset:
    """In memory. Several parts are joined along their member dimension, or a new one."""
    datasets = []
    for part, start in ensemble.spans():
        source = part.source
        dataset = opened(source).load() if isinstance(source, Path) else source.copy()
        if isinstance(source, Path):
            dataset.close()
        for name, stack in stacks.items():
            old = dataset.variables[name]
            values = part.laid_out(name, old.dims, stack[start : start + part.members])
            dataset[name] = _unpacked(old.copy(data=values.astype(part.dtypes[name], copy=False)))
        datasets.append(dataset)
    whole = datasets[0] if len(datasets) == 1 else _joined(ensemble, datasets, list(stacks))
    for name in stacks:
        variable = whole.variables[name]
        variable.attrs = _with_true_ranges(variable.attrs, *_ends(variable.values), variable.dtype)
    return _without_new_fills(whole)


def opened(path: Path) -> xr.Dataset:
    """A file as xarray reads it. Times that it cannot read, such as months, stay numbers."""
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        try:
            dataset = xr.open_dataset(path, decode_timedelta=False)
        except (ValueError, OverflowError):
            dataset = xr.open_dataset(path, decode_times=False, decode_timedelta=False)
    for name in dataset.coords:
        dataset.variables[name].encoding.setdefault("_FillValue", None)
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
        fill, code = about(variable).get("_FillValue"), variable.encoding.get("missing_value")
        if fill is not None and code is not None and not np.array_equal(fill, code):
            variable.attrs["missing_value"] = variable.encoding.pop("missing_value")
        has_gaps = variable.dtype.kind == "f" and np.isnan(variable.values).any()
        if fill is None and (code is not None or not has_gaps):
            variable.encoding["_FillValue"] = None
    return dataset


def _joined(ensemble: Ensemble, datasets: Sequence[xr.Dataset], state: list[str]) -> xr.Dataset:
    member = ensemble.parts[0].member or "member"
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


def write_copy(part: Part, start: int, stacks: Stacks, draft: Path) -> None:
    """The part's own file, byte for byte, except for the values that are analysed."""
    assert isinstance(part.source, Path)
    shutil.copyfile(part.source, draft)
    with netCDF4.Dataset(draft, "r+") as file:
        for name, stack in stacks.items():
            variable, runs = file[name], list(batches(part.members, part.fields[name].size))
            variable.set_auto_maskandscale(False)
            packing = old = Packing.of(variable.dtype, variable.__dict__)
            if old.kind.kind != "f":
                packing = _given_room(variable, [_ends(stack[shifted(r, start)]) for r in runs])
            ends = []
            for rows in runs:
                index = part.index(variable.dimensions, rows)
                values = part.laid_out(name, variable.dimensions, stack[shifted(rows, start)])
                stored, land = packing.encoded(values, packing.limits), np.isnan(values)
                stored = stored.astype(variable.dtype, copy=False)
                # Land keeps whatever marked it.
                stored = np.where(land, variable[index], stored) if land.any() else stored
                variable[index] = stored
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
    for path in ensemble.paths:
        with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            forms = forms or {name: _unpacked(dataset.variables[name]) for name in stacks}
            rests.append(dataset.drop_vars(list(stacks)).load())
    member = first.member or "member"
    _without_new_fills(_joined(ensemble, rests, [])).to_netcdf(draft, engine="netcdf4")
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
