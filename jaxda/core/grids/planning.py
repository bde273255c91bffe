"""Work out on the host how each report reads the state: its stencil, its recipe and its flag."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.grid import Grid
from jaxda.core.grids.meaning import Meaning, meaning_of
from jaxda.core.grids.reading import Reader
from jaxda.core.grids.recipes import Recipe
from jaxda.core.grids.report_levels import (
    ReportLevels,
    Targets,
    targets_on,
)
from jaxda.core.grids.report_types import Operators, check_known, report_types, voice_unknown
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.sphere import Sphere, embedded, is_on_earth
from jaxda.core.grids.vertical import KINDS
from jaxda.core.layout import Inputs
from jaxda.core.results.feedback import Flag, first_flag
from jaxda.errors import AssimilationWarning
from jaxda.numerics import limits


class Places(NamedTuple):
    """What each report measures, and where."""

    names: np.ndarray
    positions: np.ndarray
    levels: ReportLevels

    def take(self, rows: np.ndarray | slice) -> "Places":
        return Places(self.names[rows], self.positions[rows], self.levels.take(rows))


def plan_sampling(
    grid: Grid,
    fields: Sequence[Field],
    reports: Places,
    operators: Operators,
    angles: Mapping[str, float],
    inputs: Inputs = None,
    notes: list[str] | None = None,
) -> Sampling:
    """How these reports read these fields. No report stops it. What it assumes goes in `notes`."""
    meaning, notes = meaning_of(grid), [] if notes is None else notes
    distinct, codes = np.unique(reports.names, return_inverse=True)
    with_levels = set(distinct[np.unique(codes[reports.levels.are_given])].tolist())
    needs = report_types(fields, meaning, operators, angles, with_levels, inputs)
    types, known = tuple(needs), [kind.name for kind in needs]
    voice_unknown(distinct.tolist(), known)
    check_known("angles names", list(angles), known)
    numbers = [known.index(name) if name in known else 0 for name in distinct.tolist()]
    kinds, positions = np.array(numbers, np.int32)[codes], reports.positions
    placed = is_on_earth(positions) if isinstance(grid, Sphere) else np.isfinite(positions).all(1)
    flags = first_flag(
        np.zeros(len(kinds), np.int32),
        (~placed, Flag.NO_POSITION),
        (~np.isin(distinct, known)[codes], Flag.UNKNOWN_VARIABLE),
    )

    targets: dict[Levels | None, Targets] = {None: targets_on(None, reports.levels, notes)}
    groups, recipes, stated = [], [], np.full((len(kinds), 2), np.nan)
    for number in np.unique(kinds[flags == Flag.USED]):
        kind, own = types[number], np.flatnonzero((flags == Flag.USED) & (kinds == number))
        reader = Reader(fields, meaning, positions[own])
        axes = [reader.levels_of(need) for need in needs[kind]]
        for axis in axes:
            targets[axis] = targets.get(axis) or targets_on(axis, reports.levels, notes)
        # Reports of one type are read alike if their positions are in the same measures, and on
        # the same side of the lowest level.
        wanted = [Targets(*(part[own] for part in targets[axis])) for axis in axes]
        pairs = zip(needs[kind], wanted, strict=True)
        ways = np.array(
            [(one.measures, reader.is_below_the_levels(need, one)) for need, one in pairs]
        )
        for chosen in np.moveaxis(np.unique(ways, axis=2), 2, 0):
            rows = own[(ways == chosen[..., None]).all(axis=(0, 1))]
            reader, parts = Reader(fields, meaning, positions[rows]), []
            for need, axis, (measure, is_low) in zip(needs[kind], axes, chosen, strict=True):
                heights = targets[axis].heights[rows]
                parts.append(reader.read(need, measure, heights, reports.levels.take(rows), is_low))
                if axis is not None and len(axis.heights) > 1:
                    stated[rows, 0], stated[rows, 1] = measure, heights
            groups.append((rows, reader))
            recipes.append(Recipe(tuple(parts), kind.operator))
            flags[rows] = reader.flags
        notes += _notes_on(kind.name, meaning) if kind.operator is None else []

    sound = flags == Flag.USED
    spots = np.where(sound[:, None], embedded(grid, np.where(sound[:, None], positions, 0)), np.nan)
    sites, weights, heights, choices, given = _tables(groups, len(kinds))
    weights[~sound] = 0
    arrays: Any = spots, sites, weights, kinds, heights, stated, flags, choices, given
    return Sampling(*arrays, types=types, recipes=tuple(recipes))


def _notes_on(name: str, meaning: Meaning) -> list[str]:
    """What a user should know of reports that name a vector's component along the grid."""
    if name in meaning.unpaired:
        warnings.warn(
            f"{name!r} lies along the grid, and cannot be turned to east and north without the "
            "other component. Its reports are taken to lie along the grid too.",
            AssimilationWarning,
            stacklevel=5,
        )
    return [
        f"{name!r} lies along the grid, and is turned to face {way} where it meets its reports"
        for vector in meaning.vectors
        for component, way in ((vector.x, "east"), (vector.y, "north"))
        if vector.along_grid and component == name
    ]


def _tables(groups: Sequence[tuple[np.ndarray, Reader]], count: int) -> tuple[Any, ...]:
    """The arrays of a `Sampling`, from what each group of reports reads."""
    slots = max([1, *(sum(s.shape[1] for s, _ in reader.slots) for _, reader in groups)])
    corners = max([1, *(s.shape[2] for _, reader in groups for s, _ in reader.slots)])
    extras = max([0, *(sum(part.shape[1] for part in reader.given) for _, reader in groups)])
    limits.check_fits(
        f"Interpolation to {count} reports, which read up to {slots} values each,",
        count * (16 * slots * corners + 8 * extras),
        "Thin the table, or analyse it in parts.",
    )
    sites, weights = np.zeros((count, slots, corners), np.int64), np.zeros((count, slots, corners))
    heights, given = np.full((count, len(KINDS)), np.nan), np.ones((count, extras))
    choices = np.zeros(count, np.int32)
    for number, (rows, reader) in enumerate(groups):
        heights[rows], choices[rows], slot = reader.heights(), number, 0
        for entries, shares in reader.slots:
            place = rows, slice(slot, slot + entries.shape[1]), slice(entries.shape[2])
            sites[place], weights[place], slot = entries, shares, slot + entries.shape[1]
        if reader.given:
            own = np.nan_to_num(np.hstack(reader.given))
            given[rows, : own.shape[1]] = own
    flat = (array.reshape(count, slots * corners) for array in (sites, weights))
    return *flat, heights, choices, given if extras else None
