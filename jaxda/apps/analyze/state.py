"""The working copy of the ensemble, which an analysis reads and updates.

Each variable is copied into a *stack*: an array of shape (members, slabs, columns), in memory or in
a scratch file. A column is a horizontal position, and a slab is one level of all the columns. The
copy is needed because a compressed file is quick to read only a member at a time, whereas an
analysis wants every member of a few columns.
"""

import tempfile
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxda.core.grids.fields import Field, with_angles
from jaxda.core.grids.labels import sphere_of, uneven_land
from jaxda.core.grids.land import Ends, lands_of
from jaxda.core.grids.meaning import Meaning, with_typical
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.sphere import Sphere
from jaxda.io.grids.ensembles import Ensemble, batches
from jaxda.numerics import limits
from jaxda.numerics.host_array import HostArray


class Scratch:
    """An array in a file with no name, which the system removes however the run ends."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, folder: Path, files: ExitStack) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._file = files.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def append(self, members: np.ndarray) -> None:
        # Written and not mapped, so that a full disk is an error rather than a crash.
        self._file.write(np.ascontiguousarray(members, self.dtype).data)
        self._file.flush()

    def _mapped(self) -> np.ndarray:
        # Anew for each use, or every page that was touched would count as this process's memory.
        return np.memmap(self._file, self.dtype, "r+", shape=self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._mapped()[index])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._mapped()[index] = values


@dataclass(frozen=True)
class State:
    """The stack of each variable, and what was learned of its values while they were read.

    Attributes:
        fields: the variables, each of shape (slabs, columns), with their land.
        fixed: the entries that no analysis moves: land, those with no spread, and the variables
            that are not of the state.
        signed: the angles that run from minus half a turn.
        limits: the valid range that each variable declares.
        bounds: the part of that range which the layout allows. The analysis must keep within it.
    """

    members: int
    fields: tuple[Field, ...]
    stacks: Mapping[str, Any]
    fixed: Mapping[str, np.ndarray]
    signed: frozenset[str]
    limits: Mapping[str, tuple[float, float]]
    bounds: Mapping[str, tuple[float, float]]
    meaning: Meaning

    @property
    def grid(self) -> Sphere:
        grid = sphere_of(self.fields, self.meaning)
        assert grid is not None
        return grid


def stacked_fields(
    ensemble: Ensemble, angles: Mapping[str, float], wanted: Collection[str] | None
) -> tuple[Field, ...]:
    """The state's variables, and the others that a formula reads or that are `wanted`.

    None wants them all.
    """
    every, fields, offset = list(ensemble.understood.fields.values()), [], 0
    needed = ensemble.understood.meaning.needed(every)
    for field in with_angles(every, angles):
        if not field.held or wanted is None or field.name in (*needed, *wanted):
            shape = field.slabs, field.columns
            fields.append(replace(field, shape=shape, order=(0, 1), offset=offset))
            offset += field.size
    return tuple(fields)


def load(
    ensemble: Ensemble, fields: tuple[Field, ...], folder: Path | None, files: ExitStack
) -> State:
    """Read the ensemble, into scratch files in `folder` if there is one, and find its land."""
    stacks, ends, means, meaning = {}, {}, {}, ensemble.understood.meaning
    dtypes = {
        field.name: np.result_type(
            *(part.dtypes[field.name] for part in ensemble.holding(field.name))
        )
        for field in fields
    }
    if folder is None:
        size = ensemble.members * sum(field.size * dtypes[field.name].itemsize for field in fields)
        limits.check_fits("The analysis", size, "Give the prior as files, and a path as out.")
    placing, needed = meaning.placing(fields), meaning.needed(fields)
    for field in fields:
        name, form = field.name, ((ensemble.members, *field.shape), dtypes[field.name])
        stacks[name] = np.empty(*form) if folder is None else Scratch(*form, folder, files)
        ends[name], means[name] = _copy(ensemble, name, stacks[name], name in placing)
    lands, found, constants = lands_of(fields, ends, meaning), [], list(meaning.constants)
    for field in fields:
        field, (low, high) = replace(field, land=HostArray(lands[field.name])), ends[field.name]
        found.append(with_typical(field, means[field.name]) if field.name in placing else field)
        # A term without spread is interpolated once, and not for every member.
        if field.held and field.name in needed and not (low < high).any():
            constants.append(with_typical(field, low))
    declared = {name: _limits(ensemble, name, ends[name], lands[name]) for name in ends}
    bounds = {
        field.name: _common(
            declared[field.name], ensemble.understood.bounds.get(field.name), dtypes[field.name]
        )
        for field in fields
        if not field.held and not field.period
    }
    return State(
        ensemble.members,
        tuple(found),
        stacks,
        {f.name: lands[f.name] | (ends[f.name].low == ends[f.name].high) | f.held for f in fields},
        frozenset(name for name, (low, _) in ends.items() if (low[~lands[name]] < 0).any()),
        declared,
        {name: own for name, own in bounds.items() if np.isfinite(own).any()},
        replace(meaning, constants=tuple(constants)),
    )


def _copy(ensemble: Ensemble, name: str, stack: Any, wants_mean: bool) -> tuple[Ends, Any]:
    """Fill a variable's stack, and give its least and greatest members, and perhaps their mean."""
    ends, land, mean = None, None, 0.0
    for part, rows, values in ensemble.pieces(name):
        land = np.isnan(values[0]) if land is None else land
        if (odd := (np.isnan(values) != land) | np.isinf(values)).any():
            number, slab, column = np.argwhere(odd)[0]
            own = part.fields[name]
            index = np.unravel_index(own.entries()[slab, column], own.shape)
            if land[slab, column]:  # so it is the first member that lacks a value
                part, number = ensemble.holding(name)[0], -rows.start
            raise uneven_land(name, f"{rows.start + number} ({part.label})", index)
        low, high = values.min(axis=0), values.max(axis=0)
        ends = (
            Ends(low, high)
            if ends is None
            else Ends(np.minimum(ends.low, low), np.maximum(ends.high, high))
        )
        mean += values.sum(axis=0, dtype=float) / ensemble.members if wants_mean else 0.0
        if isinstance(stack, Scratch):
            stack.append(values)
        else:
            stack[rows] = values
    assert ends is not None
    return ends, mean


def _limits(ensemble: Ensemble, name: str, ends: Ends, land: np.ndarray) -> tuple[float, float]:
    """A variable's valid range, unless the prior itself breaks it.

    Arithmetic in xarray keeps a range that no longer applies.
    """
    least, most = np.array([part.limits[name] for part in ensemble.holding(name)], ends.low.dtype).T
    is_broken = (ends.low[~land] < least.min()).any() or (ends.high[~land] > most.max()).any()
    if is_broken and not ensemble.is_in_netcdf:
        return -np.inf, np.inf
    return float(least.min()), float(most.max())


def _common(
    declared: tuple[float, float], bounds: tuple[float, float] | None, dtype: np.dtype
) -> tuple[float, float]:
    """The range that both allow, between numbers that this type can hold."""
    low, high = (
        declared if bounds is None else (max(declared[0], bounds[0]), min(declared[1], bounds[1]))
    )
    least, most = np.array([low, high], dtype)
    least = np.nextafter(least, most) if float(least) < low else least
    return float(least), float(np.nextafter(most, least) if float(most) > high else most)


def predictions(state: State, sampling: Sampling) -> np.ndarray:
    """Every member's value of every report, (members, reports), in float64."""
    count, slots = len(sampling.kinds), sampling.slots
    weights, sites = (
        np.asarray(a).reshape(count * slots, -1) for a in (sampling.weights, sampling.sites)
    )
    found = np.zeros((state.members, count * slots))
    for field in state.fields:
        own = (weights != 0) & (sites >= field.offset) & (sites < field.offset + field.size)
        if not len(read := np.flatnonzero(own.any(axis=1))):
            continue
        places = np.nonzero(own[read])[0], sites[own] - field.offset
        matrix = sparse.csr_array((weights[own], places), shape=(len(read), field.size))
        for rows in batches(state.members, 4 * field.size):
            values = state.stacks[field.name][rows].reshape(-1, field.size).T.astype(float)
            if radian := field.period / (2 * np.pi):
                found[rows, read] = radian * np.angle(matrix @ np.exp(1j * values / radian)).T
            else:
                found[rows, read] = (matrix @ values).T
    return np.stack([sampling.operated(member.reshape(count, slots)) for member in found])  # pyright: ignore
