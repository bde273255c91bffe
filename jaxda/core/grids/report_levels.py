"""The vertical positions in a table of reports, and what they are on a state's levels.

The columns `pressure`, `height` and `depth` are true positions. `level`, or a column that is named
after the state's axis, holds values of that axis. A position that cannot be converted is left
out, so that its report is flagged: it is never read as the number of a level.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxda.core.grids.fields import Levels
from jaxda.core.grids.units import size_in
from jaxda.errors import AssimilationWarning

# The usual headings, and what each holds.
ROLES = {
    **{"level": "own", "lev": "own", "plev": "pressure", "depth": "depth", "height": "height"},
    **{"altitude": "height", "pressure": "pressure", "z": "own"},
}
# What a report's position is measured in. "own" is the height of `Levels` along the axis itself.
NONE, OWN, PRESSURE, LENGTH = range(4)
MEASURES = {PRESSURE: "pressure", LENGTH: "length"}
_WORDS = {"depth": "depth", "height": "height|alt", "pressure": "pres|plev|isobaric"}
_MOST_PASCALS = 1.1e5  # in the air


class LevelColumn(NamedTuple):
    name: str
    unit: str = ""

    def __str__(self) -> str:
        return repr(f"{self.name} ({self.unit})" if self.unit else self.name)


class ReportLevels(NamedTuple):
    """The table's columns of vertical positions, and their values as (reports, columns)."""

    columns: tuple[LevelColumn, ...]
    values: np.ndarray

    @property
    def are_given(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    def take(self, rows: np.ndarray | slice) -> "ReportLevels":
        return ReportLevels(self.columns, self.values[rows])


class Targets(NamedTuple):
    """Each report's measure, and its position in that: -log of pascals, or kilometres upward."""

    measures: np.ndarray
    heights: np.ndarray


def targets_on(levels: Levels | None, given: ReportLevels, notes: list[str]) -> Targets:
    """Where the reports lie on these levels. Each takes the first of its positions that serves."""
    count = len(given.values)
    found = Targets(np.full(count, NONE), np.full(count, np.nan))
    if levels is None:
        return found
    roles = [_role(column) for column in given.columns]
    axis = {"pressure": ["pressure"], "length": ["depth", "height"]}.get(levels.kind, [])
    ranks = ["own", *axis, "pressure", "depth", "height"]
    for k in sorted(range(len(roles)), key=lambda k: ranks.index(roles[k])):
        values = given.values[:, k]
        if (free := (found.measures == NONE) & ~np.isnan(values)).any():
            measure, heights = _converted(levels, given.columns[k], roles[k], values, notes)
            found.measures[free], found.heights[free] = measure, heights[free]
    return found


def true_kinds(levels: Levels) -> set[str]:
    """The kinds of height in which the levels' true positions are known."""
    return {*dict(levels.positions), *([] if levels.lacks else [levels.kind])} - {"other"}


def why_unplaced(levels: Levels, given: ReportLevels) -> str:
    """What to tell a user whose reports have a position, but none that fits these levels."""
    columns = [
        str(c) for c, v in zip(given.columns, given.values.T, strict=True) if np.isfinite(v).any()
    ]
    kinds = {"pressure": "pressure", "length": "height or depth"}
    known = [kinds[kind] for kind in kinds if kind in true_kinds(levels)]
    has = f"are known only by their {known[0]}" if known else "have no unit of length or pressure"
    has = "have no true position" if levels.lacks and not known else has
    return (
        f"{' and '.join(columns)} cannot be converted to the levels {levels.name!r}, which {has}. "
        + (f"{levels.lacks} " if levels.lacks else "")
        + "Give a column 'level' with values of that axis, or a layout whose "
        f"[levels.{levels.dim}] states their pressure, height or depth."
    )


def _role(column: LevelColumn) -> str:
    return "pressure" if size_in(column.unit, "Pa") else ROLES.get(column.name.casefold(), "own")


def _converted(
    levels: Levels, column: LevelColumn, role: str, values: np.ndarray, notes: list[str]
) -> tuple[int, np.ndarray]:
    nothing, formulas = (NONE, values * np.nan), dict(levels.positions)
    kind = "pressure" if role == "pressure" else "length"
    if role == "own" and (not column.unit or levels.kind == "length"):
        size = size_in(column.unit, "km") if column.unit else abs(levels.scale)
        return (OWN, levels.height(values * size / abs(levels.scale))) if size else nothing
    if role == "own" and (column.unit == levels.unit or not size_in(column.unit, "m")):
        return (OWN, values) if levels.kind == "other" else nothing
    if role == "own" or kind not in true_kinds(levels):
        return (OWN, values) if _shares_its_unit(levels, column, role, notes) else nothing

    base = "Pa" if role == "pressure" else "km"
    size = (
        size_in(column.unit, base) if column.unit else _assumed(levels, column, role, values, notes)
    )
    if size is None:
        return nothing
    measure = OWN if kind not in formulas else PRESSURE if role == "pressure" else LENGTH
    if role == "pressure":
        return measure, -np.log(np.where(values > 0, size * values, np.nan))
    if measure == OWN and not levels.is_directed:
        notes.append(f"the levels {levels.name!r} have no direction, and are taken as {role}s")
        return OWN, size * values
    # Some tables count depths as a file's axis does, in negative numbers.
    counts_up = role == "height" or (levels.scale > 0 and np.nanmax(values) <= 0)
    return measure, size * values * (1 if counts_up else -1)


def _assumed(
    levels: Levels, column: LevelColumn, role: str, values: np.ndarray, notes: list[str]
) -> float:
    """The size of the unit of a column that names none: Pa or m, unless the axis has another."""
    unit, size = ("Pa", 1.0) if role == "pressure" else ("m", 1e-3)
    own = abs(levels.scale)
    if levels.kind != ("pressure" if role == "pressure" else "length") or own == size:
        return size
    axis = np.abs(levels.values.values) * own
    if role == "pressure":
        is_own = np.nanmedian(values) * own <= max(_MOST_PASCALS, 2 * axis.max())
    else:
        readings = abs(values) * own, abs(values) * size
        inside = [np.sum((km >= axis.min()) & (km <= axis.max())) for km in readings]
        is_own = inside[0] > inside[1] or column.name.casefold() == levels.name.casefold()
    notes.append(
        f"the column {column} has no unit, and is taken in {levels.unit if is_own else unit}"
    )
    return own if is_own else size


def _shares_its_unit(levels: Levels, column: LevelColumn, role: str, notes: list[str]) -> bool:
    """Whether an axis that states no unit can be taken to be in that of the column.

    It cannot if it only numbers the levels, or runs from 0 to 1 as a sigma coordinate does.
    """
    if levels.kind != "other" or levels.unit or levels.positions or levels.lacks:
        return False
    values = levels.values.values
    is_named = role != "own" and re.search(_WORDS[role], levels.name, re.I) is not None
    is_numbered = len(set(np.diff(values))) <= 1 and (values % 0.5 == 0).all()
    if not levels.has_values or (not is_named and (is_numbered or np.abs(values).max() <= 1)):
        return False
    if not is_named and any(re.search(word, levels.name, re.I) for word in _WORDS.values()):
        return role == "own"
    message = f"the levels {levels.name!r} have no unit, and are taken to be in that of {column}"
    if column.unit and not is_named:
        warnings.warn(f"T{message[1:]}. Give them their units.", AssimilationWarning, 6)
    else:
        notes.append(message)
    return True
