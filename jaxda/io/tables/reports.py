"""A table with one row for each report: its place, its variable, its value and its error."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxda.core import Observations
from jaxda.core.grids.report_levels import ROLES, LevelColumn, ReportLevels
from jaxda.core.grids.units import conversion
from jaxda.core.tables.columns import MISSING_WORDS, Column, Source, matches
from jaxda.core.tables.dates import parse_times
from jaxda.core.tables.numbers import decimal_mark, known_numbers, number_pattern, parse_numbers
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.time_columns import joined, time_columns
from jaxda.errors import AssimilationWarning, InputError
from jaxda.io.options import explain
from jaxda.io.tables.sources import open_source
from jaxda.numerics.trees import with_fields

_REQUIRED = {
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long", "lng"),
    "value": ("value",),
    "error": ("error",),
    "variable": ("variable",),
}
_USES = dict.fromkeys(("true", "yes", "y", "t"), "1") | dict.fromkeys(
    ("false", "no", "n", "f"), "0"
)
_FORMULA = "=", "+", "-", "@", "\t", "\r"


@dataclass(frozen=True)
class ReportTable:
    """The columns that an analysis reads, with NaN where a cell is empty, and the whole table."""

    label: str
    frame: pd.DataFrame
    positions: np.ndarray  # (rows, 2): latitude and longitude
    variables: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    levels: ReportLevels
    units: np.ndarray  # of each value; empty where the table does not say
    error_units: np.ndarray
    use: np.ndarray
    times: np.ndarray | None
    notes: tuple[str, ...]
    is_converted: bool = False  # the values and the errors are no longer in the table's units


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    try:
        return ReadOptions(**{key: value for key, value in options.items() if value is not None})
    except ValidationError as error:
        message = explain(error, ReadOptions).replace(" at the top level", "")
        raise InputError(message.replace("key", "option")) from None


def read_table(
    data: Any,
    options: ReadOptions,
    level_names: Sequence[str] | None,
    time: Sequence[str] | None = None,
    needs_times: bool = True,
) -> ReportTable:
    """Read a table of reports.

    Args:
        level_names: those of the state's levels, or None if it has none.
        time: the columns of the time, or an empty list to find them. None reads no times.
        needs_times: a table without a time in every row is refused.
    """
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    if options.select:
        raise InputError("select does not apply to reports, since every row gets a flag.")
    with open_source(data, list(_REQUIRED), options) as source:
        roles = {role: _find(source, names, True) for role, names in _REQUIRED.items()}
        roles["use"] = _find(source, ["use"])
        roles["units"] = _find(source, ["units", "unit"])
        places = {role: place for role, place in roles.items() if place is not None}
        vertical = []
        for name in () if level_names is None else dict.fromkeys(["level", *level_names, *ROLES]):
            if (place := _find(source, [name])) not in (None, *places.values()):
                places[f"level {name}"] = place
                vertical.append(name)
        clock = [] if time is None else _clock(source, time, set(places.values()), needs_times)
        if 0 not in [*places.values(), *clock] and not _is_time(source, 0):
            source.labelled = places["lat"], places["lon"]
        headings, whole = source.headings.headings, isinstance(data, pd.DataFrame)
        others = [k for k, heading in enumerate(headings) if heading and not whole]
        wanted = list(dict.fromkeys([*places.values(), *clock, *others]))
        read = dict(zip(wanted, source.read([(headings[k], k) for k in wanted]), strict=True))

    columns = {role: read[place] for role, place in places.items()}
    names = columns.pop("variable").as_text().to_numpy(object)
    units, error_units = _units(columns.pop("units", None), columns["value"], columns["error"])
    if "use" in columns:
        words = columns["use"].cells.map(lambda cell: _USES.get(cell.casefold(), cell))
        columns["use"] = _unread_as_passive(replace(columns["use"], text=words.astype(object)))
    notes = list(source.notes)
    for name in [name for name in vertical[1:] if _holds_only_words(columns[f"level {name}"])]:
        vertical.remove(name)
        del columns[f"level {name}"]
    decimal = decimal_mark(list(columns.values()), source.separator, options)
    numbers = {role: _numbers(column, decimal, options, notes) for role, column in columns.items()}
    if whole:
        frame = data.copy()
    else:
        cells = {k: _cells(column) for k, column in sorted(read.items())}
        cells |= {places[role]: values for role, values in numbers.items()}
        frame = pd.DataFrame(cells).set_axis([headings[k] for k in cells], axis=1)
    times = None
    if clock and needs_times:
        column = joined([read[k] for k in clock], options, False)
        times = parse_times(column, decimal, options, notes)[0]
    elif clock:
        times = _dates_if_any([read[k] for k in clock], decimal, options, notes)
    nothing = np.full(len(names), np.nan)
    levels = ReportLevels(
        tuple(LevelColumn(name, columns[f"level {name}"].units) for name in vertical),
        np.column_stack([nothing, *(numbers[f"level {name}"] for name in vertical)])[:, 1:],
    )
    return ReportTable(
        source.label,
        frame,
        np.c_[numbers["lat"], numbers["lon"]],
        np.array(["" if name.casefold() in MISSING_WORDS else name for name in names]),
        numbers["value"],
        numbers["error"],
        levels,
        units,
        error_units,
        ~(numbers.get("use", nothing) <= 0),
        times,
        tuple(dict.fromkeys(notes)),
    )


def _find(source: Source, names: Sequence[str], required: bool = False) -> int | None:
    known = next((name for name in names if source.headings.candidates(name)), None)
    return source.locate(known or names[0]) if known or required else None


def _cells(column: Column) -> np.ndarray:
    return column.cells.to_numpy() if column.stored is None else column.stored


def _holds_only_words(column: Column) -> bool:
    return column.stored is None and not matches(column.cells, r"[-+]?[.,]?\d.*").any()


def _clock(source: Source, time: Sequence[str], taken: set[int], is_needed: bool) -> list[int]:
    try:
        # A table of reports often begins with the number of a station.
        return time_columns(source, time, taken, False)
    except InputError:
        if is_needed:
            raise
        return []


def _dates_if_any(
    columns: list[Column], decimal: str, options: ReadOptions, notes: list[str]
) -> np.ndarray | None:
    """Each row's date, or NaT if it has none. Times that cannot be read stop nothing."""
    cells = columns[0].as_text()
    rows = np.flatnonzero([cell.casefold() not in MISSING_WORDS for cell in cells])
    dates, column = np.full(len(cells), np.datetime64("NaT", "s")), None
    try:
        if len(rows):
            column = joined([own.take(rows) for own in columns], options, False)
            found = parse_times(column, decimal, options, notes)[0]
            if found.dtype.kind != "M":
                return None
            dates[rows] = found
    except InputError as error:
        warnings.warn(f"The reports' times are not checked. {error}", AssimilationWarning, 4)
    return None if np.isnat(dates).all() else dates


def _units(own: Column | None, values: Column, errors: Column) -> tuple[np.ndarray, np.ndarray]:
    """Those of each value and of each error, from a column of units or else from the headings."""
    units = np.full(len(values.lines), values.units, object)
    if own is not None:
        cells = own.as_text().to_numpy(object)
        units = np.where([cell.casefold() in MISSING_WORDS for cell in cells], units, cells)
    units = units.astype(str)
    return units, np.full(len(units), errors.units) if errors.units else units


def _is_time(source: Source, place: int) -> bool:
    return any(place in source.headings.named(name) for name in ("time", "date", "datetime"))


def _unread_as_passive(column: Column) -> Column:
    """A report whose `use` cannot be read is not assimilated, since the word may mean no."""
    if column.stored is not None:
        return column
    odd = ~matches(column.cells, r"[-+]?\d+([.,]\d*)?")
    odd[odd] = [cell.casefold() not in MISSING_WORDS for cell in column.cells[odd]]
    if odd.any():
        complaint = f"is neither 1 nor 0. Reports like it are passive: {odd.sum()} in all."
        warnings.warn(str(column.fault(int(odd.argmax()), complaint)), AssimilationWarning, 4)
    return replace(column, text=column.cells.mask(odd, "0"))


def _numbers(column: Column, decimal: str, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """A few cells that are no numbers count as empty, so that their rows are flagged."""
    # A code such as 9999 is left to the quality control, which says what became of it.
    column = replace(column, codes_known=True)
    if column.stored is not None:
        if column.stored.ndim > 1:
            raise column.fault(0, "is a field, but a table of reports has one number in each row.")
        if column.stored.dtype.kind == "f":
            column = replace(
                column, stored=np.where(np.isinf(column.stored), np.nan, column.stored)
            )
    elif known_numbers(column, decimal) is None:
        words = MISSING_WORDS | {str(word).casefold() for word in options.missing}
        odd = ~matches(column.cells, number_pattern(decimal))
        plain = np.sum(~odd)
        odd[odd] = [cell.casefold() not in words for cell in column.cells[odd]]
        if 0 < odd.sum() < plain:
            complaint = f"is not a number. Cells like it count as empty: {odd.sum()} in all."
            warnings.warn(str(column.fault(int(odd.argmax()), complaint)), AssimilationWarning, 4)
            column = replace(column, text=column.cells.mask(odd, ""))
    return parse_numbers(column, decimal, options, notes)


def read_reports(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    level: str | None = None,
    time_unit: Any = None,
    origin: Any = None,
    **options: Any,
) -> Observations:
    """Read the table of `analyze`, with a time in each row, as a record for `assimilate`.

    Args:
        source: a path, or a DataFrame, with `lat`, `lon`, `variable`, `value` and `error`, which
            is a standard deviation. A level and `use`, which is 0 for a passive row, are optional.
        time, time_unit, origin, options: as for `read_observations`.
        level: the column of levels, if it has none of the usual names.
    """
    time = [time] if isinstance(time, str) else list(time or ())
    table = read_table(source, read_options(options), [level] if level else [], time)
    if level is not None and not any(column.name == level for column in table.levels.columns):
        raise InputError(f"{table.label} has no levels in a column {level!r}.")
    named = table.variables != ""
    errors = table.errors * _error_scales(table)
    record = Observations.from_points(
        table.times,
        table.positions,
        np.where(named, table.values, np.nan),
        np.where(errors > 0, errors**2, np.nan),
        variables=np.where(named, table.variables, table.variables[named.argmax()]),
        use=table.use,
        time_unit=time_unit,
        origin=origin,
    )
    assert record._details is not None
    return with_fields(record, _details=record._details.with_columns(table.levels, table.units))


def _error_scales(table: ReportTable) -> np.ndarray:
    """The factors that take the errors to the units of their values."""
    scales = np.ones(len(table.units))
    for unit in np.unique(table.units[table.units != table.error_units]).tolist():
        if not unit:
            message = f"The errors are in {table.error_units[0]}, and the values state no unit."
            warnings.warn(f"{message} Both are taken in the state's.", AssimilationWarning, 3)
        elif (change := conversion(str(table.error_units[0]), unit)) is not None:
            scales[table.units == unit] = change.scale
        else:
            raise InputError(
                f"{table.label}: errors in {table.error_units[0]} cannot be those of values in "
                f"{unit}."
            )
    return scales


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """As CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cells: pd.Series) -> pd.Series:
        if cells.dtype.kind in "biufM":
            return cells
        text: Any = cells.astype(object).where(cells.notna(), "").map(str).astype(object)
        risky = np.array([cell.lstrip(" ").startswith(_FORMULA) for cell in text], bool)
        risky[risky] = ~matches(text[risky], r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
        return text.mask(risky, "'" + text[risky])

    columns = [inert(frame.iloc[:, k].reset_index(drop=True)) for k in range(frame.shape[1])]
    safe = pd.concat(columns, axis=1).set_axis(inert(pd.Series(frame.columns)), axis=1)
    safe.to_csv(path, index=False, float_format="%.12g", lineterminator="\n")
