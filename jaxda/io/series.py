"""Read a time series from a file, and say what was read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxda.core.errors import InputError
from jaxda.io.dates import holds_numbers, parse_times
from jaxda.io.delimited import read_delimited
from jaxda.io.numbers import decimal_mark, parse_numbers
from jaxda.io.options import ReadOptions
from jaxda.io.table import Column

_DURATIONS = {"D": 86_400_000_000, "h": 3_600_000_000, "min": 60_000_000, "s": 10**6, "ms": 1000}
_MOST_LISTED = 8


@dataclass(frozen=True)
class Series:
    """Columns of numbers at increasing times.

    Attributes:
        times: (T,) integers, floats, or dates in UTC.
        values: each column by the name it was asked for, (T,), with NaN where it is missing.
        units: those of each column and of the time; empty where the file gives none.
        lines: (T,) the line of the file that each row came from.
        notes: what was assumed, skipped or reordered.
    """

    path: Path
    times: np.ndarray
    values: dict[str, np.ndarray]
    units: dict[str, str]
    lines: np.ndarray
    notes: tuple[str, ...]

    def stack(self, names: Sequence[str]) -> np.ndarray:
        return np.stack([self.values[name] for name in names], axis=1)

    def refuse(self, name: str, bad: np.ndarray, complaint: str) -> None:
        """Raise for the first row at which this column is bad."""
        if bad.any():
            row = int(bad.argmax())
            value = self.values[name][row]
            shown = "missing" if np.isnan(value) else f"{value:.12g}"
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column {name!r} is {shown}, {complaint}"
            )

    def common_step(self) -> tuple[str, int] | None:
        """The most common step, as text that `time_unit` accepts, and how many steps differ."""
        steps = np.diff(self.times)
        if len(steps) == 0:
            return None
        if steps.dtype.kind == "f":
            # 0.3 - 0.2 and 0.2 - 0.1 are the same step.
            scale = 10.0 ** np.floor(np.log10(steps))
            steps = np.round(steps / scale, 5) * scale
        sizes, counts = np.unique(steps, return_counts=True)
        step, others = sizes[counts.argmax()], len(steps) - int(counts.max())
        return (_duration(step) if steps.dtype.kind == "m" else f"{step:.12g}"), others

    def describe(self) -> list[str]:
        rows = len(self.times)
        span = f"from {_moment(self.times[0])} to {_moment(self.times[-1])}"
        span += " UTC" * (self.times.dtype.kind == "M")
        if step := self.common_step():
            span += f", step {step[0]}" + f" ({step[1]} of {rows - 1} differ)" * bool(step[1])
        lines = [f"Read {rows} row{'s' * (rows != 1)} of {self.path}, {span}."]
        for name, column in list(self.values.items())[:_MOST_LISTED]:
            present = column[~np.isnan(column)]
            units = f" ({self.units[name]})" if self.units[name] else ""
            extent = f"{present.min():.6g} to {present.max():.6g}, " if len(present) else ""
            lines.append(f"  {name}{units}: {extent}{rows - len(present)} missing")
        if rest := list(self.values.values())[_MOST_LISTED:]:
            lines.append(f"  {len(rest)} more columns: {int(np.isnan(rest).sum())} missing")
        return lines + [f"  note: {note}" for note in self.notes]


def read_series(
    path: Path, time: str, columns: Sequence[str], options: ReadOptions | None = None
) -> Series:
    """The time and the named columns of a file. What is ambiguous raises `InputError`."""
    options = options or ReadOptions()
    names = list(dict.fromkeys(columns))
    table = read_delimited(path, list(dict.fromkeys([time, *names])), options)
    clock, notes = table.columns[time], list(table.notes)

    numeric = [table.columns[name] for name in names] + [clock] * holds_numbers(clock, options)
    decimal = decimal_mark(numeric, table.separator, options)
    if decimal == "," and options.decimal is None:
        notes.append("the decimal mark is a comma")
    times = parse_times(clock, decimal, options)
    values = {name: parse_numbers(table.columns[name], decimal, options) for name in names}

    rows = _increasing_rows(clock, times, options, notes)
    return Series(
        path,
        times[rows],
        {name: column[rows] for name, column in values.items()},
        {name: column.units for name, column in table.columns.items()},
        clock.lines[rows],
        tuple(notes),
    )


def _increasing_rows(
    clock: Column, times: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    later, earlier = times[1:] > times[:-1], times[1:] < times[:-1]
    if later.any() and earlier.any():
        if not options.sort:
            row = int((earlier if later.sum() >= earlier.sum() else later).argmax()) + 1
            raise clock.fault(
                row,
                f"is out of order: it follows {clock.cells.iloc[row - 1]!r}. Correct it, or add "
                "sort = true if the times are right.",
            )
        notes.append("the rows were sorted by time")
    elif earlier.any():
        notes.append("the file has the newest row first")

    rows = np.argsort(times, kind="stable")
    same = times[rows[1:]] == times[rows[:-1]]
    if not same.any():
        return rows
    if options.duplicates is None:
        k = int(same.argmax())
        local = ", or time_zone if the clocks went back" * (times.dtype.kind == "M")
        raise clock.fault(
            int(rows[k + 1]),
            f"is a duplicate of the time on line {clock.lines[rows[k]]}. To keep one row of each "
            f'time, add duplicates = "first" or "last"{local}.',
        )
    notes.append(f"rows dropped for repeating a time: {int(same.sum())}")
    return rows[~np.insert(same, 0 if options.duplicates == "first" else len(same), False)]


def _moment(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return str(time)


def _duration(step: np.timedelta64) -> str:
    microseconds = int(step.astype("timedelta64[us]").astype(np.int64))
    for unit, length in _DURATIONS.items():
        if microseconds % length == 0:
            return f"{microseconds // length}{unit}"
    return f"{microseconds}us"
