"""What a record of reports holds beside values and positions: their types, levels and flags."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxda.core.grids.report_levels import LevelColumn, ReportLevels
from jaxda.core.results.feedback import Flag
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray

# The table's columns. Those of the levels come last.
_TYPE, _FLAG, _ROW, _UNIT, _LEVELS = range(5)
_UNUSED = 0.0, float(Flag.NO_POSITION), -1.0, 0.0


@dataclass(frozen=True)
class Details:
    """For each time and place in a record: the report's type, flag, row, unit and levels.

    A type and a unit are stored as their places among `names` and `unit_names`.
    """

    names: tuple[str, ...]
    level_columns: tuple[LevelColumn, ...]
    table: HostArray  # (T, p, columns)
    unit_names: tuple[str, ...] = ("",)

    @staticmethod
    def of(variables: Any, levels: Any, flags: Any, level_units: str | None = None) -> "Details":
        """With the shape of `flags`, to which the others are broadcast."""
        shape, levels = np.shape(flags), np.nan if levels is None else levels
        try:
            variables = np.broadcast_to(np.asarray(variables).astype(str), shape)
            levels = np.broadcast_to(np.asarray(levels, float), shape)
        except ValueError:
            raise InputError(
                f"variables and levels need a name and a number for each of the {shape} "
                f"observations, but have shapes {np.shape(variables)} and {np.shape(levels)}."
            ) from None
        names, kinds = np.unique(variables, return_inverse=True)
        rows = np.arange(levels.size).reshape(shape)
        table = HostArray(np.stack([kinds.reshape(shape), flags, rows, 0 * rows, levels], -1))
        return Details(tuple(names.tolist()), (LevelColumn("level", level_units or ""),), table)

    def with_columns(self, levels: ReportLevels, units: np.ndarray) -> "Details":
        """With the levels and the units of the table that was read, which has a row for each."""
        names, codes = np.unique(np.append(units, ""), return_inverse=True)
        values = levels.values if levels.columns else np.full((len(units), 1), np.nan)
        # Unused room has the row -1, and so takes the row that is added here.
        added = np.c_[codes, np.vstack([values, np.full(values.shape[1], np.nan)])][self.rows]
        table = HostArray(np.concatenate([self.table.values[..., :_UNIT], added], axis=-1))
        columns = levels.columns or self.level_columns
        return Details(self.names, columns, table, tuple(names.tolist()))

    def scattered(self, shape: tuple[int, int], rows: Any, slots: Any) -> "Details":
        """With each report at this time and place of a larger record."""
        table = np.tile([*_UNUSED, *[np.nan] * len(self.level_columns)], (*shape, 1))
        table[rows, slots] = self.table.values
        return replace(self, table=HostArray(table))

    @staticmethod
    def stack(parts: Sequence["Details"], length: int) -> "Details":
        """Those of several records, padded to one length, with one list of types and of units."""
        names = sorted({name for part in parts for name in part.names})
        units, tables = sorted({name for part in parts for name in part.unit_names}), []
        for part in parts:
            count, width = part.table.values.shape[:2]
            part = part.scattered((length, width), slice(count), slice(None))
            tables.append(table := np.array(part.table.values))
            table[..., _TYPE] = np.searchsorted(names, part.variables)
            table[..., _UNIT] = np.searchsorted(units, part.units)
        return Details(tuple(names), parts[0].level_columns, HostArray(tables), tuple(units))

    def widened(self, width: int) -> "Details":
        count, own = self.table.values.shape[:2]
        return self.scattered((count, width), slice(None), slice(own))

    def __getitem__(self, times: Any) -> "Details":
        return replace(self, table=HostArray(self.table.values[times]))

    @property
    def variables(self) -> np.ndarray:
        return np.array(self.names)[self.table.values[..., _TYPE].astype(int)]

    @property
    def units(self) -> np.ndarray:
        return np.array(self.unit_names)[self.table.values[..., _UNIT].astype(int)]

    @property
    def all_levels(self) -> ReportLevels:
        """Those of every time and place, one after another."""
        values = self.table.values[..., _LEVELS:]
        return ReportLevels(self.level_columns, values.reshape(-1, values.shape[-1]))

    @property
    def levels(self) -> np.ndarray:
        """The first level that each report gives."""
        values = self.table.values[..., _LEVELS:]
        return np.take_along_axis(values, np.isnan(values).argmin(-1, keepdims=True), -1)[..., 0]

    @property
    def flags(self) -> np.ndarray:
        return self.table.values[..., _FLAG].astype(np.int32)

    @property
    def rows(self) -> np.ndarray:
        """In the table that was read; -1 for unused room."""
        return self.table.values[..., _ROW].astype(int)
