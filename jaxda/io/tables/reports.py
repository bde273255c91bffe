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
from jaxda.core.tables.columns import MISSING_WORDS, Column, Source, matches
from jaxda.core.tables.dates import parse_times
from jaxda.core.tables.numbers import decimal_mark, known_numbers, number_pattern, parse_numbers
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.time_columns import joined, time_columns
from jaxda.errors import AssimilationWarning, InputError
from jaxda.io.options import explain
from jaxda.io.tables.sources import open_source

_REQUIRED = {
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long", "lng"),
    "value": ("value",),
    "error": ("error",),
    "variable": ("variable",),
}
_LEVELS = "level", "lev", "plev", "depth", "height", "altitude", "pressure", "z"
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
    levels: np.ndarray
    level_units: str
    use: np.ndarray
    times: np.ndarray | None
    notes: tuple[str, ...]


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
) -> ReportTable:
    """`level_names` are those of the state's levels; None if it has none. `time` may be empty."""
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    if options.select:
        raise InputError("select does not apply to reports, since every row gets a flag.")
    with open_source(data, list(_REQUIRED), options) as source:
        roles = {role: _find(source, names, True) for role, names in _REQUIRED.items()}
        roles["use"] = _find(source, ["use"])
        if level_names is not None:
            roles["level"] = _find(source, [_LEVELS[0], *level_names, *_LEVELS[1:]])
        places = {role: place for role, place in roles.items() if place is not None}
        # A table of reports often begins with the number of a station.
        clock = [] if time is None else time_columns(source, time, set(places.values()), False)
        if 0 not in [*places.values(), *clock] and not _is_time(source, 0):
            source.labelled = places["lat"], places["lon"]
        headings, whole = source.headings.headings, isinstance(data, pd.DataFrame)
        others = [k for k, heading in enumerate(headings) if heading and not whole]
        wanted = list(dict.fromkeys([*places.values(), *clock, *others]))
        read = dict(zip(wanted, source.read([(headings[k], k) for k in wanted]), strict=True))

    columns = {role: read[place] for role, place in places.items()}
    names = columns.pop("variable").as_text().to_numpy(object)
    if "use" in columns:
        words = columns["use"].cells.map(lambda cell: _USES.get(cell.casefold(), cell))
        columns["use"] = _unread_as_passive(replace(columns["use"], text=words.astype(object)))
    notes = list(source.notes)
    decimal = decimal_mark(list(columns.values()), source.separator, options)
    numbers = {role: _numbers(column, decimal, options, notes) for role, column in columns.items()}
    if whole:
        frame = data.copy()
    else:
        cells = {k: _cells(column) for k, column in sorted(read.items())}
        cells |= {places[role]: values for role, values in numbers.items()}
        frame = pd.DataFrame(cells).set_axis([headings[k] for k in cells], axis=1)
    times = None
    if clock:
        times = parse_times(
            joined([read[k] for k in clock], options, False), decimal, options, notes
        )[0]
    nothing = np.full(len(names), np.nan)
    return ReportTable(
        source.label,
        frame,
        np.c_[numbers["lat"], numbers["lon"]],
        np.array(["" if name.casefold() in MISSING_WORDS else name for name in names]),
        numbers["value"],
        numbers["error"],
        numbers.get("level", nothing),
        columns["level"].units if "level" in columns else "",
        ~(numbers.get("use", nothing) <= 0),
        times,
        tuple(dict.fromkeys(notes)),
    )


def _find(source: Source, names: Sequence[str], required: bool = False) -> int | None:
    known = next((name for name in names if source.headings.candidates(name)), None)
    return source.locate(known or names[0]) if known or required else None


def _cells(column: Column) -> np.ndarray:
    return column.cells.to_numpy() if column.stored is None else column.stored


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
    if level is not None and np.isnan(table.levels).all():
        raise InputError(f"{table.label} has no levels in a column {level!r}.")
    named = table.variables != ""
    return Observations.from_points(
        table.times,
        table.positions,
        np.where(named, table.values, np.nan),
        np.where(table.errors > 0, table.errors**2, np.nan),
        variables=np.where(named, table.variables, table.variables[named.argmax()]),
        levels=table.levels,
        level_units=table.level_units or None,
        use=table.use,
        time_unit=time_unit,
        origin=origin,
    )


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
