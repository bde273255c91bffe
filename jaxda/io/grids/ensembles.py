"""An ensemble in one or several netCDF files or datasets, read a few members at a time."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jaxda.core.grids.conventions import fields_in, member_dimension
from jaxda.core.grids.fields import Field
from jaxda.core.grids.labels import as_dataset, no_sphere, required_members
from jaxda.core.tables.cf import about
from jaxda.errors import InputError
from jaxda.io.grids.file_sets import check_complete
from jaxda.io.grids.packing import SCALING, Packing
from jaxda.io.netcdf import open_raw

_NUMBERS_AT_ONCE = 2**24


def batches(members: int, size: int) -> Iterator[slice]:
    """The members in runs that hold a bounded number of values, at `size` each."""
    step = max(1, _NUMBERS_AT_ONCE // max(size, 1))
    return (slice(first, min(first + step, members)) for first in range(0, members, step))


@dataclass(frozen=True)
class Part:
    """One file or dataset. Without a member dimension it is one member."""

    source: Path | xr.Dataset
    label: str
    member: str | None
    members: int
    fields: Mapping[str, Field]
    lost: tuple[str, ...]  # fields whose position is unknown
    units: Mapping[str, str]
    dtypes: Mapping[str, np.dtype]
    limits: Mapping[str, tuple[float, float]]  # the valid range that each variable declares

    def index(self, dims: tuple, rows: slice) -> tuple[slice, ...]:
        return tuple(rows if dim == self.member else slice(None) for dim in dims)

    def read(self, name: str, rows: slice) -> np.ndarray:
        """(members, slabs, columns), with NaN where a value is missing."""
        if isinstance(self.source, Path):
            try:
                with netCDF4.Dataset(self.source) as file:
                    variable, dims = file[name], file[name].dimensions
                    variable.set_auto_maskandscale(False)
                    packing = Packing.of(variable.dtype, variable.__dict__)
                    values = packing.decoded(variable[self.index(dims, rows)], self.dtypes[name])
            except (OSError, RuntimeError) as error:
                raise InputError(f"{self.label} is a damaged netCDF file: {error}.") from None
        else:
            dims = (variable := self.source.variables[name]).dims
            values = np.asarray(variable[self.index(dims, rows)].values, self.dtypes[name])
        first = (
            values[None] if self.member is None else np.moveaxis(values, dims.index(self.member), 0)
        )
        return self.fields[name].stacked(first)

    def laid_out(self, name: str, dims: tuple, stack: np.ndarray) -> np.ndarray:
        """What `read` gives, back in the variable's own dimensions."""
        values = self.fields[name].unstacked(stack)
        return values[0] if self.member is None else np.moveaxis(values, 0, dims.index(self.member))


@dataclass(frozen=True)
class Ensemble:
    parts: tuple[Part, ...]

    @property
    def members(self) -> int:
        return sum(part.members for part in self.parts)

    @property
    def paths(self) -> list[Path]:
        return [part.source for part in self.parts if isinstance(part.source, Path)]

    def spans(self) -> Iterator[tuple[Part, int]]:
        """Each part, and the number of its first member."""
        starts = np.cumsum([0, *(part.members for part in self.parts)]).tolist()
        return zip(self.parts, starts, strict=False)

    def pieces(self, name: str) -> Iterator[tuple[Part, slice, np.ndarray]]:
        """A variable's values, with the members' numbers in the whole ensemble."""
        for part, start in self.spans():
            for rows in batches(part.members, part.fields[name].size):
                yield part, shifted(rows, start), part.read(name, rows)


def shifted(rows: slice, by: int) -> slice:
    return slice(rows.start + by, rows.stop + by)


def open_ensemble(prior: Any, member_dim: str | None) -> Ensemble:
    """From a dataset, a path, or a list of either. Only the coordinates are read."""
    sources = list(prior) if isinstance(prior, list | tuple) else [prior]
    if not sources:
        raise InputError("The prior is an empty list, but an ensemble needs at least 2 members.")
    parts = []
    for number, source in enumerate(sources):
        alone = len(sources) == 1
        if isinstance(source, str | os.PathLike):
            path = Path(os.path.expanduser(source))
            check_complete(path)
            if not path.is_file():
                raise InputError(f"There is no file {path}.")
            if any(path.samefile(part.source) for part in parts if isinstance(part.source, Path)):
                raise InputError(f"{path} is given twice, which would count its members twice.")
            with open_raw(path) as raw:
                dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
                parts.append(_part(path, str(path), dataset, member_dim, alone))
        else:
            dataset, label = (
                as_dataset("prior", source),
                "The prior" if alone else f"Member {number}",
            )
            dataset = _decoded(dataset)
            parts.append(_part(dataset, label, dataset, member_dim, alone))
        _check_alike(parts[0], parts[-1])
    return Ensemble(tuple(parts))


def _part(source: Any, label: str, dataset: Any, member_dim: str | None, alone: bool) -> Part:
    if alone:
        member = required_members(dataset, member_dim, label)
    else:
        member = member_dimension(dataset, member_dim if member_dim in dataset.dims else None)
    fields, lost = fields_in(dataset, member)
    if all(field.mesh is None for field in fields):
        raise no_sphere(label, dataset)
    named = {field.name: field for field in fields if field.name not in lost}
    return Part(
        *(source, label, member, 1 if member is None else dataset.sizes[member], named),
        lost=tuple(lost),
        units={name: str(dataset[name].attrs.get("units", "")) for name in named},
        dtypes={name: np.result_type(dataset[name].dtype, np.float32) for name in named},
        limits={name: _limits(dataset.variables[name]) for name in named},
    )  # pyright: ignore


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset unpacked, if it was opened with `mask_and_scale=False`."""
    keys = {*SCALING, "_FillValue", "missing_value"}
    if not any(keys & set(variable.attrs) for variable in dataset.variables.values()):
        return dataset
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _limits(variable: xr.Variable) -> tuple[float, float]:
    said = about(variable)
    return Packing.of(said.get("dtype", variable.dtype), said).limits


def _check_alike(first: Part, other: Part) -> None:
    if odd := sorted(set(first.fields) ^ set(other.fields)):
        has, lacks = (first, other) if odd[0] in first.fields else (other, first)
        raise InputError(f"{has.label} has the variable {odd[0]!r}, but {lacks.label} has not.")
    for name, field in first.fields.items():
        own = other.fields[name]
        pairs = {
            "latitudes or longitudes": (field.mesh, own.mesh),
            "levels": (field.levels, own.levels),
            "shape": (field.slabs, own.slabs),
        }
        if differences := [what for what, (a, b) in pairs.items() if a != b]:
            raise InputError(
                f"The members are on different grids: {name!r} in {other.label}, of shape "
                f"{own.shape}, differs in its {differences[0]} from that in {first.label}, of "
                f"shape {field.shape}."
            )
        if first.units[name] != other.units[name]:
            raise InputError(
                f"{name!r} has the units {other.units[name]!r} in {other.label}, but "
                f"{first.units[name]!r} in {first.label}."
            )
