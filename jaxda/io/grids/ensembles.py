"""An ensemble in one or several files or datasets, which is read a few members at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from jaxda.core.grids.fields import Field
from jaxda.core.grids.layouts.understanding import Understanding
from jaxda.errors import InputError
from jaxda.io.grids.packing import Packing
from jaxda.io.grids.sources import Source
from jaxda.io.grids.valid_times import Clock

_NUMBERS_AT_ONCE = 2**24


def batches(members: int, size: int) -> Iterator[slice]:
    """The members in runs that hold a bounded number of values, at `size` each."""
    step = max(1, _NUMBERS_AT_ONCE // max(size, 1))
    return (slice(first, min(first + step, members)) for first in range(0, members, step))


def shifted(rows: slice, by: int) -> slice:
    return slice(rows.start + by, rows.stop + by)


@dataclass(frozen=True)
class Part:
    """Some variables of some members: one file, group or dataset.

    Attributes:
        member: the member dimension. Without one, the part is one member.
        limits: the valid range that each variable declares.
        at: the one time that is analysed, if the part holds several.
        start: the number of its first member in the whole ensemble.
    """

    source: Source
    member: str | None
    members: int
    fields: Mapping[str, Field]
    dtypes: Mapping[str, np.dtype]
    limits: Mapping[str, tuple[float, float]]
    at: Mapping[str, slice]
    clock: Clock | None
    start: int = 0

    @property
    def label(self) -> str:
        return self.source.label

    def index(self, dims: tuple, rows: slice) -> tuple[slice, ...]:
        return tuple(rows if dim == self.member else self.at.get(dim, slice(None)) for dim in dims)

    def read(self, name: str, rows: slice) -> np.ndarray:
        """(members, slabs, columns), with NaN where a value is missing."""
        if isinstance(data := self.source.data, Path):
            try:
                with netCDF4.Dataset(data) as file:
                    variable = file[self.source.path_of(name)]
                    variable.set_auto_maskandscale(False)
                    dims, packing = (
                        variable.dimensions,
                        Packing.of(variable.dtype, variable.__dict__),
                    )
                    values = packing.decoded(variable[self.index(dims, rows)], self.dtypes[name])
            except (OSError, RuntimeError) as error:
                raise InputError(f"{self.label} is a damaged netCDF file: {error}.") from None
        else:
            dims = (variable := data.variables[name]).dims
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
    """The parts of an ensemble, and what their files mean.

    Attributes:
        series: the parts that hold the same variables, in the order of their members. There are
            several series if a member is several files or groups.
        span: the first and the last moment at which the members are valid, if that is known.
        notes: what was assumed in opening it.
    """

    series: tuple[tuple[Part, ...], ...]
    understood: Understanding
    span: tuple[np.datetime64, np.datetime64] | None
    notes: tuple[str, ...]

    @property
    def parts(self) -> list[Part]:
        return [part for own in self.series for part in own]

    @property
    def members(self) -> int:
        return sum(part.members for part in self.series[0])

    @property
    def files(self) -> dict[Path, list[Part]]:
        """The files that the user named, with the parts of each."""
        found: dict[Path, list[Part]] = {}
        for part in self.parts:
            if part.source.origin is not None:
                found.setdefault(part.source.origin, []).append(part)
        return found

    @property
    def is_in_netcdf(self) -> bool:
        return all(isinstance(part.source.data, Path) for part in self.parts)

    def holding(self, name: str) -> tuple[Part, ...]:
        return next(own for own in self.series if name in own[0].fields)

    def pieces(self, name: str) -> Iterator[tuple[Part, slice, np.ndarray]]:
        """A variable's values, with the members' numbers in the whole ensemble."""
        for part in self.holding(name):
            for rows in batches(part.members, part.fields[name].size):
                yield part, shifted(rows, part.start), part.read(name, rows)
