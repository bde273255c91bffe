"""Reports of several types, and how each reads the state: its stencil, operator and flag."""

import difflib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.angles import mean_angle, numpy_for
from jaxda.core.grids.conventions import in_units_of
from jaxda.core.grids.directions import period_of
from jaxda.core.grids.fields import Field, surface_of
from jaxda.core.grids.grid import Grid
from jaxda.core.grids.network import on_plane
from jaxda.core.grids.sphere import Sphere, embedded, is_on_earth
from jaxda.core.grids.stencils import Stencil, between, on_sphere
from jaxda.core.layout import Inputs
from jaxda.core.results.feedback import Flag
from jaxda.errors import AssimilationWarning, InputError

UNNAMED = "the operator's field"


class Read(NamedTuple):
    """A variable that a type of report reads: one value, or with `profile` one for each level."""

    name: str
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    profile: bool
    period: float


class Kind(NamedTuple):
    """A type of report. Without an operator it is the one variable that it reads."""

    name: str
    operator: Callable[..., Any] | None
    reads: tuple[Read, ...]
    period: float

    @property
    def periods(self) -> list[float]:
        return [read.period for read in self.reads for _ in range(read.count)]


class Sampling(eqx.Module):
    """One time's reports. Each has slots, and each slot is a weighted sum over the flat state.

    Attributes:
        positions: embedded; NaN for a report that cannot be placed.
        kinds: each report's place among `types`, which start with the state's variables.
        heights: for vertical distances; NaN for a report that has no vertical position.
        flags: what is known against a report before any forecast.
    """

    positions: Float[Array, "p dimensions"]
    sites: Int[Array, "p slots*corners"]
    weights: Float[Array, "p slots*corners"]
    kinds: Int[Array, " p"]
    heights: Float[Array, " p"]
    flags: Int[Array, " p"]
    types: tuple[Kind, ...] = eqx.field(static=True)

    @property
    def is_typed(self) -> bool:
        """Whether the reports read the state, or else one field that an operator gives."""
        return self.types[0].name != UNNAMED

    @property
    def slots(self) -> int:
        return max(1, *(len(kind.periods) for kind in self.types))

    @property
    def periods(self) -> Float[Array, " p"] | None:
        """Each report's, if any type is an angle."""
        periods = [kind.period for kind in self.types]
        return numpy_for(self.kinds).asarray(periods)[self.kinds] if any(periods) else None

    def interpolate(
        self, state: Float[Array, " n"], t: Any = 0.0, inputs: Inputs = None
    ) -> Float[Array, " p"]:
        shape = len(self.kinds), self.slots, -1
        corners = jnp.asarray(state)[self.sites].reshape(shape)
        weights = jnp.asarray(self.weights, corners.dtype).reshape(shape)
        corners = jnp.where(weights > 0, corners, 0)
        slots = jnp.sum(corners * weights, axis=2)
        table = np.array([(kind.periods + [0.0] * shape[1])[: shape[1]] for kind in self.types])
        if table.any():
            periods = jnp.asarray(table, slots.dtype)[self.kinds]
            slots = jnp.where(periods > 0, mean_angle(corners, weights, periods, 2), slots)
        return self.operated(slots, t, inputs)

    def operated(
        self, slots: Float[Array, "*batch p slots"], t: Any = 0.0, inputs: Inputs = None
    ) -> Float[Array, "*batch p"]:
        """What each report would be, given its interpolated variables."""
        values, xp = slots[..., 0], numpy_for(slots)
        for number, kind in enumerate(self.types):
            if kind.operator is not None:
                own = (self.kinds == number) & ~xp.isnan(self.positions[:, 0])
                own = xp.broadcast_to(own, values.shape)
                # The others get a harmless state, or their NaN would reach the gradient.
                rows = xp.where(own[..., None], slots, 1).reshape(-1, slots.shape[-1])
                found = jax.vmap(lambda row, kind=kind: _operate(kind, row, t, inputs))(rows)
                values = xp.where(own, xp.asarray(found, values.dtype).reshape(own.shape), values)
        return values


def _operate(kind: Kind, row: Float[Array, " slots"], t: Any, inputs: Inputs) -> Float[Array, ""]:
    assert kind.operator is not None
    x, first = {}, 0
    for read in kind.reads:
        x[read.name] = row[first : first + read.count] if read.profile else row[first]
        first += read.count
    return jnp.reshape(kind.operator(t, x, inputs), ())


class _Spy(Mapping[str, Array]):
    """A state at one place, which notes the variables that an operator asks for."""

    def __init__(self, kind: str, reads: Mapping[str, Read]) -> None:
        self.kind, self.reads, self.asked = kind, reads, set[str]()

    def __getitem__(self, name: str) -> Array:
        if name not in self.reads:
            raise InputError(
                f"The operator of {self.kind!r} reads {name!r}, but the state's variables are "
                f"{list(self.reads)}."
            )
        self.asked.add(name)
        return jnp.ones((self.reads[name].count,) * self.reads[name].profile)

    def __iter__(self) -> Iterator[str]:
        return iter(self.reads)

    def __len__(self) -> int:
        return len(self.reads)


def _kinds(
    fields: Sequence[Field],
    operators: Mapping[str, Callable[..., Any]],
    angles: Mapping[str, float],
    with_levels: set[str],
    inputs: Inputs,
) -> tuple[Kind, ...]:
    kinds = {
        f.name: Kind(f.name, None, (Read(f.name, 1, False, f.period),), f.period) for f in fields
    }
    for name, operator in operators.items():
        reads = {}
        for field in fields:
            whole = field.slabs > 1 and (name not in with_levels or not _has_one_axis(field))
            reads[field.name] = Read(field.name, field.slabs if whole else 1, whole, field.period)
        spy = _Spy(name, reads)
        shape = jax.eval_shape(lambda f=operator, x=spy: jnp.asarray(f(0.0, x, inputs))).shape
        if np.prod(shape) != 1 or not spy.asked:
            raise InputError(
                f"The operator of {name!r} sees the variables at one report, and must give one "
                f"number from them, but reads {sorted(spy.asked)} and gives shape {shape}."
            )
        asked = tuple(reads[key] for key in sorted(spy.asked))
        kind = Kind(name, operator, asked, kinds[name].period if name in kinds else 0.0)
        if name not in angles and not kind.period:
            found = period_of(lambda row, k=kind: _operate(k, row, 0.0, inputs), kind.periods)
            kind = kind._replace(period=found)
        kinds[name] = kind._replace(period=angles.get(name, kind.period))
    return tuple(kinds.values())


def _has_one_axis(field: Field) -> bool:
    return field.slabs == (1 if field.levels is None else len(field.levels.heights))


def check_known(what: str, names: Sequence[str], known: Sequence[str], remedy: str = "") -> None:
    for name in names:
        if name not in known:
            raise InputError(_unknown(what, name, known) + remedy)


def _unknown(what: str, name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return (
        f"{what} the variable {name!r}, which is unknown. The variables are "
        f"{', '.join(map(repr, known))}.{guess}"
    )


def _voice_unknown(names: Sequence[str], known: Sequence[str]) -> None:
    """A table of which no type is known is the wrong table. Any other has its rows flagged."""
    if not (unknown := [name for name in names if name not in known]):
        return
    message = _unknown("The reports have", unknown[0], known)
    if len(unknown) == len(names):
        raise InputError(f"{message} Rename it, or give it an operator.")
    others = f" So are those of {len(unknown) - 1} other types." * (len(unknown) > 1)
    message += f" Its reports are flagged unknown_variable.{others}"
    warnings.warn(message, AssimilationWarning, stacklevel=5)


def plan_sampling(
    grid: Grid,
    fields: Sequence[Field],
    names: np.ndarray,
    positions: np.ndarray,
    levels: np.ndarray,
    operators: Mapping[str, Callable[..., Any]],
    angles: Mapping[str, float],
    level_units: str = "",
    inputs: Inputs = None,
) -> Sampling:
    """On the host, for reports of these types at these places. No report stops it."""
    distinct, codes = np.unique(names, return_inverse=True)
    with_levels = set(distinct[np.unique(codes[~np.isnan(levels)])].tolist())
    types = _kinds(fields, operators, angles, with_levels, inputs)
    known = [kind.name for kind in types]
    _voice_unknown(distinct.tolist(), known)
    check_known("angles names", list(angles), known)
    numbers = [known.index(name) if name in known else 0 for name in distinct.tolist()]
    kinds, is_known = np.array(numbers, np.int32)[codes], np.isin(distinct, known)[codes]

    placed = is_on_earth(positions) if isinstance(grid, Sphere) else np.isfinite(positions).all(1)
    flags = np.where(placed, Flag.USED, Flag.NO_POSITION).astype(np.int32)
    flags[placed & ~is_known], placed = Flag.UNKNOWN_VARIABLE, placed & is_known
    by_name, heights = {field.name: field for field in fields}, np.full(len(kinds), np.nan)
    across = 4 if isinstance(grid, Sphere) else 2 ** grid.positions.shape[1]
    corners = across * (1 + any(field.levels for field in fields))
    shape = len(kinds), max(len(kind.periods) for kind in types), corners
    sites, weights = np.zeros(shape, np.int64), np.zeros(shape)
    for number in np.unique(kinds[placed]):
        rows, slot = np.flatnonzero(placed & (kinds == number)), 0
        reads = [(read, by_name[read.name]) for read in types[number].reads]
        axis = next((field.levels for _, field in reads if field.levels), None)
        own = levels[rows] * (1 if axis is None else in_units_of(axis, level_units))
        for read, field in reads:
            entries, shares, faults = _stencil(field, read, positions[rows], own)
            place = rows, slice(slot, slot + read.count), slice(entries.shape[2])
            sites[place], weights[place], slot = entries, shares, slot + read.count
            flags[rows] = np.where(flags[rows] == Flag.USED, faults, flags[rows])
        if axis is None:
            heights[rows] = surface_of(fields)
        elif len(axis.heights) == 1:
            heights[rows] = axis.heights[0]
        else:
            heights[rows] = axis.height(own)
    sound = flags == Flag.USED
    weights[~sound] = 0
    spots = np.where(sound[:, None], embedded(grid, np.where(sound[:, None], positions, 0)), np.nan)
    flat = (array.reshape(len(kinds), shape[1] * corners) for array in (sites, weights))
    return Sampling(spots, *flat, kinds, heights, flags, types)  # pyright: ignore


def _stencil(
    field: Field, read: Read, points: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries and weights, each (reports, slots, corners), and the reports' flags."""
    count, mesh = len(points), field.mesh
    if mesh is None:
        across = Stencil(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))
    else:
        across = on_sphere(mesh, points) if isinstance(mesh, Sphere) else on_plane(mesh, points)
    flags = np.where(across.inside, Flag.USED, Flag.OFF_GRID)
    if read.profile or field.slabs == 1:
        slabs = np.broadcast_to(np.arange(field.slabs)[:, None], (count, field.slabs, 1))
        shares = np.ones(slabs.shape)
    elif field.levels is None or not _has_one_axis(field):
        raise InputError(
            f"{field.name!r}, of shape {field.shape}, has an axis that is neither horizontal nor "
            "its levels, so a report does not say which value it is. Select one, such as one time, "
            "or give the type an operator."
        )
    else:
        own, wanted = field.levels.heights, field.levels.height(levels)
        if field.levels.scale < 0:  # the sea's top layer reaches its surface
            wanted = np.where(wanted <= 0, np.minimum(wanted, own.max()), wanted)
        upward = between(own, wanted)
        slabs, shares = upward.sites[:, None], upward.weights[:, None]
        flags = np.where(upward.inside, flags, Flag.OFF_GRID)
        flags = np.where(np.isnan(levels) & across.inside, Flag.NO_LEVEL, flags)
    place = slabs[..., None], across.sites[:, None, None]
    weights = shares[..., None] * across.weights[:, None, None]
    # Reading a shorter stencil would make a report at the coast stand for the open sea.
    dry = (field.is_land()[place] & (weights > 0)).any(axis=(1, 2, 3))
    flags = np.where(dry & (flags == Flag.USED), Flag.ON_LAND, flags)
    shape = count, read.count, -1
    return field.entries()[place].reshape(shape), weights.reshape(shape), flags
