"""The working copy of the ensemble, which an analysis reads and updates.

Each variable is copied into a *stack*: an array of shape (members, slabs, columns), in memory or in
a scratch file. A column is a horizontal position, and a slab is one level of all the columns. The
copy is needed because a compressed file is quick to read only a member at a time, whereas an
analysis wants every member of a few columns.
"""

import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxda.core.grids.fields import Field, with_angles
from jaxda.core.grids.labels import uneven_land
from jaxda.core.grids.sampling import Sampling
from jaxda.errors import AssimilationWarning
from jaxda.io.grids.ensembles import Ensemble, batches
from jaxda.numerics import limits
from jaxda.numerics.host_array import HostArray

_FILLS = -999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 9999.0, 99999.0
_HUGE = 1e19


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
        fixed: the entries that no analysis moves: land, and those with no spread.
        signed: the angles that run from minus half a turn.
        limits: the valid range that each variable declares, which the analysis must keep to.
    """

    members: int
    fields: tuple[Field, ...]
    stacks: Mapping[str, Any]
    fixed: Mapping[str, np.ndarray]
    signed: frozenset[str]
    limits: Mapping[str, tuple[float, float]]


def stacked_fields(ensemble: Ensemble, angles: Mapping[str, float]) -> tuple[Field, ...]:
    fields, offset = [], 0
    for field in with_angles(list(ensemble.parts[0].fields.values()), angles):
        fields.append(
            replace(field, shape=(field.slabs, field.columns), order=(0, 1), offset=offset)
        )
        offset += field.size
    return tuple(fields)


def load(
    ensemble: Ensemble, fields: tuple[Field, ...], folder: Path | None, files: ExitStack
) -> State:
    """Read the ensemble, into scratch files in `folder` if there is one, and find its land."""
    stacks, ranges, dtypes = {}, {}, ensemble.parts[0].dtypes
    if folder is None:
        size = ensemble.members * sum(field.size * dtypes[field.name].itemsize for field in fields)
        limits.check_fits("The analysis", size, "Give the prior as files, and a path as out.")
    for field in fields:
        name, shape = field.name, (ensemble.members, *field.shape)
        dtype = np.result_type(*(part.dtypes[name] for part in ensemble.parts))
        stack = np.empty(shape, dtype) if folder is None else Scratch(shape, dtype, folder, files)
        low = high = land = None
        for part, rows, values in ensemble.pieces(name):
            land = np.isnan(values[0]) if land is None else land
            if (odd := (np.isnan(values) != land) | np.isinf(values)).any():
                number, slab, column = np.argwhere(odd)[0]
                own = part.fields[name]
                index = np.unravel_index(own.entries()[slab, column], own.shape)
                if land[slab, column]:  # so it is the first member that lacks a value
                    part, number = ensemble.parts[0], -rows.start
                raise uneven_land(name, f"{rows.start + number} ({part.label})", index)
            low = values.min(axis=0) if low is None else np.minimum(low, values.min(axis=0))
            high = values.max(axis=0) if high is None else np.maximum(high, values.max(axis=0))
            if isinstance(stack, Scratch):
                stack.append(values)
            else:
                stack[rows] = values
        stacks[name], ranges[name] = stack, (low, high)
    lands = _lands(ranges)
    return State(
        ensemble.members,
        tuple(replace(field, land=HostArray(lands[field.name])) for field in fields),
        stacks,
        {name: lands[name] | (low == high) for name, (low, high) in ranges.items()},
        frozenset(name for name, (low, _) in ranges.items() if (low[~lands[name]] < 0).any()),
        {name: _limits(ensemble, name, ranges[name], lands[name]) for name in ranges},
    )


def _limits(
    ensemble: Ensemble, name: str, ends: tuple[np.ndarray, np.ndarray], land: np.ndarray
) -> tuple[float, float]:
    """A range that the prior itself breaks is stale, as xarray leaves it after arithmetic."""
    low, high = ends
    least, most = np.array([part.limits[name] for part in ensemble.parts], low.dtype).T
    is_broken = (low[~land] < least.min()).any() or (high[~land] > most.max()).any()
    if is_broken and not ensemble.paths:
        return -np.inf, np.inf
    return float(least.min()), float(most.max())


def _lands(ranges: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, np.ndarray]:
    """Where each variable is land, given the least and the greatest member of every entry."""
    zeros = {name: (low == 0) & (high == 0) for name, (low, high) in ranges.items()}
    coasts = [zeros[name] for name in ranges if _ends_at_a_coast(zeros[name], *ranges[name])]
    lands = {}
    for name, (low, high) in ranges.items():
        filled = (low == high) & (np.isin(low, np.array(_FILLS, low.dtype)) | (abs(low) > _HUGE))
        if any(np.array_equal(zeros[name], coast) for coast in coasts):
            filled |= zeros[name]
        if filled.any() and (low < high).any():
            warnings.warn(
                f"{name!r} is {low[filled][0]:g} in every member at {filled.sum()} points, unlike "
                "the values beside them. They are taken for land, and left as they are. To say so "
                "yourself, make them NaN.",
                AssimilationWarning,
                stacklevel=5,
            )
        lands[name] = np.isnan(low) | filled
    return lands


def _ends_at_a_coast(zero: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Rain or ice fades out towards where there is none, but a field that was filled in jumps."""
    beside = np.zeros_like(zero)
    beside[:, 1:] |= zero[:, :-1]
    beside[:, :-1] |= zero[:, 1:]
    low, high = (end[beside & (low < high)] for end in (low, high))
    far = (low * high > 0) & (np.minimum(abs(low), abs(high)) > high - low)
    return 2 * far.sum() > len(far)


def predictions(state: State, sampling: Sampling) -> np.ndarray:
    """Every member's value of every report, (members, reports), in float64."""
    count, slots = len(sampling.kinds), sampling.slots
    weights, sites = (
        np.asarray(a).reshape(count * slots, -1) for a in (sampling.weights, sampling.sites)
    )
    found = np.zeros((state.members, count * slots))
    for field in state.fields:
        own = (weights > 0) & (sites >= field.offset) & (sites < field.offset + field.size)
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
    return np.asarray(sampling.operated(found.reshape(state.members, count, slots)))  # pyright: ignore
