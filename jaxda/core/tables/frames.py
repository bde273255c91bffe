"""Tables that are already in memory, as sources of columns."""

import datetime
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxda.core.tables.columns import SAMPLED, Column, Headings, Source, split_units
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.series import series_of
from jaxda.core.timing import calendars
from jaxda.core.timing.times import in_microseconds
from jaxda.errors import InputError

_TIME_NAMES = ("datetime", "date time", "timestamp", "time", "date", "year", "t", "YY", "#YY")


class Frame(Source):
    """The columns of a DataFrame or Series, with its index among them."""

    def __init__(self, table: pd.DataFrame | pd.Series) -> None:
        self.label = self.place = f"the {type(table).__name__}"
        self.notes, self.row_word = [], "row"
        frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
        names = [str(name).strip() for name in frame.columns]
        self._columns: list[Any] = [frame.iloc[:, k] for k in range(len(names))]

        index, own = frame.index, Headings(names)
        dated = [k for k, column in enumerate(self._columns) if column.dtype.kind == "M"]
        dated = dated or [k for k, column in enumerate(self._columns) if _is_dated(column)]
        # What is left of the row numbers after a selection is not a time, if a column is.
        numbered = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
        if numbered and (dated or any(map(own.candidates, _TIME_NAMES))):
            if len(dated) == 1 and not any(map(own.candidates, _TIME_NAMES)):
                self.own_time = dated[0]
        else:
            levels = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
            self._columns = levels + self._columns
            names = [str("index" if name is None else name) for name in index.names] + names
            real = any(frame.iloc[:, k].dtype.kind == "M" for k in dated)
            if index.nlevels == 1 and (_is_dated(levels[0]) or not real):
                self.own_time = 0
        self.headings = Headings(names)

    def sample(self, index: int) -> list[str]:
        return self._column("", index, self._columns[index].iloc[:SAMPLED]).as_text().tolist()

    def read(self, wanted: Sequence[tuple[str, int]]) -> list[Column]:
        return [self._column(name, index, self._columns[index]) for name, index in wanted]

    def _column(self, name: str, index: int, values: Any) -> Column:
        units, stored, zone = split_units(self.headings.headings[index])[1], None, None
        values = values.reset_index(drop=True)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        values = values.infer_objects()
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.start_time
        cells = pd.Series("", values.index, object)
        if values.dtype.kind in "Mm":
            # Arrow's dates and zones have no form in NumPy.
            values = (
                pd.Series(values.tolist()) if isinstance(values.dtype, pd.ArrowDtype) else values
            )
            values = pd.to_datetime(values) if values.dtype.kind == "O" else values
            zone = getattr(values.dtype, "tz", None)
            stored = (values.dt.tz_convert(None) if zone else values).to_numpy()
            stored = in_microseconds(f"The times of {self.label}", stored)
        elif values.dtype.kind in "iu" and not values.isna().any():
            stored = values.to_numpy(np.int64 if values.dtype.kind == "i" else np.uint64)
        elif values.dtype.kind in "biuf":
            narrow = str(values.dtype).lower() in ("float32", "float[pyarrow]")
            stored = values.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
        elif calendars.holds_dates(values.to_numpy()):
            stored = values.to_numpy()
        else:
            cells = pd.Series([_text(value) for value in values], dtype=object)
        rows = np.arange(len(values))
        parts = self.label, name, units, cells, rows, self.row_word, stored
        return Column(*parts, zoned=zone is not None, zone=zone)


def _is_dated(values: pd.Series) -> bool:
    if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    return calendars.holds_dates(values.iloc[:1].to_numpy())


def _text(value: Any) -> str:
    if value is np.ma.masked or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).strip()


def open_labelled(data: Any, options: ReadOptions) -> Source | None:
    if isinstance(data, pd.DataFrame | pd.Series):
        if data.empty:
            raise InputError(f"The {type(data).__name__} is empty.")
        return Frame(data)
    if not (hasattr(data, "dims") and hasattr(data, "coords")):
        return None
    from jaxda.core.tables.variables import Variables

    return Variables(data, options, f"the {type(data).__name__}")


def read_labelled(table: Any) -> tuple[Any, np.ndarray, list[str], list[str]]:
    """The times, values, names and units that `Observations(table)` holds."""
    if isinstance(table, str | os.PathLike):
        raise InputError("To read a file, use da.read_observations(path).")
    if (source := open_labelled(table, ReadOptions())) is None:
        raise InputError("Give times and values, or one pandas or xarray object that has both.")
    series = series_of(source, [], [], True, ReadOptions())
    columns = list(series.values)
    return series.counted_times, series.observed(columns), *series.labels(columns)
