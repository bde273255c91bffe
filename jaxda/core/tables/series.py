"""Read a time series from a source of columns, and say what was read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxda.core.tables import conventions, counted_times
from jaxda.core.tables.columns import Column, Source, first_row
from jaxda.core.tables.dates import holds_numbers, local_clock, parse_times
from jaxda.core.tables.numbers import decimal_mark, parse_numbers, rows_of_totals
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.time_columns import joined, time_columns
from jaxda.core.timing import calendars
from jaxda.errors import InputError

_DURATIONS = {"D": 86_400_000_000, "h": 3_600_000_000, "min": 60_000_000, "s": 10**6, "ms": 1000}
_MOST_LISTED = 8


@dataclass(frozen=True)
class Series:
    """Columns of numbers at increasing times.

    Attributes:
        label: how messages name the source.
        times: (T,) numbers, durations, or dates in UTC. They repeat only in a table of points.
        values: each column by the name it was asked for, with NaN where it is missing: (T,), or
            (T, entries) for a field.
        units: those of each column; empty where the source gives none.
        clock: the time's column, with the line that each row came from.
        zoned: the dates are known moments, and not readings of some unnamed clock.
        notes: what was assumed, skipped or reordered.
        standard_names: CF's name for each column, where the source gives one.
        zone: the time zone of the source's dates, if it is known.
        offsets: how far each row's clock is ahead of UTC, if that was asked for and is known.
    """

    label: str
    times: np.ndarray
    values: dict[str, np.ndarray]
    units: dict[str, str]
    clock: Column
    zoned: bool
    notes: tuple[str, ...]
    standard_names: dict[str, str] = field(default_factory=dict)
    zone: Any = None
    offsets: np.ndarray | None = None

    @property
    def distinct_times(self) -> np.ndarray:
        changes = self.times[1:] != self.times[:-1]
        return self.times if changes.all() else self.times[np.r_[True, changes]]

    @property
    def counted_times(self) -> np.ndarray | calendars.Counted:
        """The distinct times, with their units if they are numbers of days or the like."""
        times, units = self.distinct_times, self.clock.units
        if times.dtype.kind in "Mm" or not (
            calendars.step_of(units) or calendars.has_origin(units)
        ):
            return times
        return calendars.Counted(times, units, self.clock.calendar)

    def stack(self, names: Sequence[str]) -> np.ndarray:
        return np.column_stack([self.values[name] for name in names])

    def observed(self, names: Sequence[str]) -> np.ndarray:
        values = self.stack(names)
        if np.isnan(values).all():
            listed = ", ".join(map(repr, names[:_MOST_LISTED]))
            raise InputError(f"{self.label}: every value of {listed} is missing.")
        return values

    def labels(self, columns: Sequence[str]) -> tuple[list[str], list[str]]:
        """The name and the units of each column of `stack`."""
        names, units = [], []
        for name in columns:
            shape = self.values[name].shape
            entries = [name] if len(shape) == 1 else [f"{name}[{k}]" for k in range(shape[1])]
            names, units = names + entries, units + [self.units[name]] * len(entries)
        return names, units

    def refuse(self, name: str, bad: np.ndarray, complaint: str) -> None:
        """Raise for the first row at which this column is bad."""
        if bad.any():
            value = self.values[name][bad][0]
            shown = "missing" if np.isnan(value) else f"{value:.12g}"
            where = self.clock.where(first_row(bad))
            raise InputError(f"{self.label}, {where}: column {name!r} is {shown}, {complaint}")

    def require_plain(self, names: Sequence[str]) -> None:
        for name in names:
            if self.values[name].ndim > 1:
                raise InputError(
                    f"{self.label}: {name!r} has {self.values[name].shape[1]} values at each "
                    "time, but one is needed. Pick along its other axes, as in "
                    "select = {depth = 0}."
                )

    def common_step(self) -> tuple[str, int] | None:
        """The most common step, as text that `time_unit` accepts, and how many steps differ."""
        steps = np.diff(self.distinct_times)
        if len(steps) == 0:
            return None
        if steps.dtype.kind == "f":
            # 0.3 - 0.2 and 0.2 - 0.1 are the same step.
            scale = 10.0 ** np.floor(np.log10(steps))
            steps = np.round(steps / scale, 5) * scale
        if (steps == steps[0]).all():
            sizes, counts = steps[:1], np.array([len(steps)])
        else:
            sizes, counts = np.unique(steps, return_counts=True)
        step, others = sizes[counts.argmax()], len(steps) - int(counts.max())
        return (_duration(step) if steps.dtype.kind == "m" else f"{step:.12g}"), others

    def describe(self) -> list[str]:
        rows, count = len(self.times), len(self.distinct_times)
        span = f"at {count} times " * (count < rows)
        span += f"from {_moment(self.times[0])} to {_moment(self.times[-1])}"
        span += " UTC" * (self.times.dtype.kind == "M")
        if step := self.common_step():
            span += f", step {step[0]}" + f" ({step[1]} of {count - 1} differ)" * bool(step[1])
        lines = [f"Read {rows} row{'s' * (rows != 1)} of {self.label}, {span}."]
        for name, column in list(self.values.items())[:_MOST_LISTED]:
            gaps = np.isnan(column)
            present = column[~gaps] if gaps.any() else column.ravel()
            units = f" ({self.units[name]})" if self.units[name] else ""
            extent = f"{present.min():.6g} to {present.max():.6g}, " if len(present) else ""
            lines.append(f"  {name}{units}: {extent}{column.size - len(present)} missing")
        if rest := list(self.values.values())[_MOST_LISTED:]:
            missing = sum(int(np.isnan(column).sum()) for column in rest)
            lines.append(f"  {len(rest)} more columns: {missing} missing")
        return lines + [f"  note: {note}" for note in self.notes]


def series_of(
    source: Source,
    time: list[str],
    names: list[str],
    every: bool,
    options: ReadOptions,
    points: bool = False,
    local: bool = False,
) -> Series:
    """The time and the named columns, after `every` other column of numbers if that is asked for.

    With `points`, each row is one observation, so times may repeat and come in any order. With
    `local`, the result also tells the time on the source's own clock.
    """
    if source.mixture is not None and not points:
        raise InputError(source.mixture)
    clock, read = _columns(source, time, names, every, options)
    notes = list(dict.fromkeys(source.notes))
    clock = counted_times.decoded(clock, options, notes)
    if clock.is_joined and options.time_format == "excel":
        options = options.model_copy(update={"time_format": None})  # joining has applied it

    numeric = [*read, *[clock] * holds_numbers(clock, options)]
    decimal = decimal_mark(numeric, source.separator, options)
    if decimal == "," and options.decimal is None:
        notes.append("the decimal mark is a comma")
    times, zoned = parse_times(clock, decimal, options, notes)
    if points:
        rows = np.argsort(times, kind="stable")
    else:
        rows = _increasing_rows(clock, times, options, notes)
    values = {column.name: parse_numbers(column, decimal, options, notes)[rows] for column in read}
    units = {column.name: column.units for column in read}
    zone, offsets = local_clock(clock, times, options) if local and zoned else (None, None)
    # Without its text, which takes far more memory than the times.
    clock = replace(clock, text=pd.Series(), lines=clock.lines[rows], stored=None)
    standard = {column.name: column.standard_name for column in read}
    return Series(
        source.label,
        times[rows],
        values,
        units,
        clock,
        zoned,
        tuple(notes),
        standard,
        zone,
        None if offsets is None else offsets[rows],
    )


def _columns(
    source: Source, time: list[str], names: list[str], every: bool, options: ReadOptions
) -> tuple[Column, list[Column]]:
    """The time as one column, and the others, with their format's conventions applied."""
    headings = source.headings.headings
    taken = {index for name in names for index in source.headings.candidates(name)}
    clock = time_columns(source, time, taken)
    wanted = [(name, source.locate(name)) for name in names]
    if both := [name for name, index in wanted if index in clock]:
        raise InputError(f"{source.label}: {both[0]!r} is the time, so it cannot be a value too.")
    keys = [(name, source.locate(name)) for name in options.select if name not in source.selected]
    if every:
        skipped = taken | {index for _, index in keys}
        found = [headings[k] for k in source.number_columns(clock) if k not in skipped]
        if not found:
            raise InputError(f"{source.label} has no column of numbers beside the time.")
        wanted = [(name, source.locate(name)) for name in found] + wanted
        used = {*clock, *skipped, *(index for _, index in wanted)}
        if left := [name for index, name in enumerate(headings) if name and index not in used]:
            more = " and more" * (len(left) > _MOST_LISTED)
            source.notes.append(f"not read: {', '.join(left[:_MOST_LISTED])}{more} (see columns)")
    titles = time if len(time) == len(clock) else [headings[k] or f"column {k + 1}" for k in clock]
    if len(time) != len(clock) and clock != [source.own_time]:
        source.notes.append(f"the times are from {', '.join(map(repr, titles))} (see time)")
    zone = conventions.USGS_ZONE_COLUMN
    has_zones = source.is_usgs and zone in headings and options.time_zone is None
    zones = [(zone, headings.index(zone))] if has_zones else []

    read = source.read([*zip(titles, clock, strict=True), *wanted, *keys, *zones])
    if totals := rows_of_totals(read[0], read[len(clock) :][: len(wanted)]):
        source.notes.append(f"the totals from {read[0].where(-totals)} on are skipped")
        read = [column.take(np.arange(len(column.lines) - totals)) for column in read]
    for key in read[len(clock) + len(wanted) :][: len(keys)]:
        rows = _selected(key, read[0].lines, options.select[key.name])
        read = [column.take(rows) for column in read]
    ndbc = conventions.ndbc_time_columns(headings) > 0
    times, values = joined(read[: len(clock)], options, ndbc), read[len(clock) :][: len(wanted)]
    if ndbc:
        source.notes.append("NDBC's codes for missing values apply")
        pairs = zip(values, wanted, strict=True)
        values = [conventions.as_ndbc(column, headings[index]) for column, (_, index) in pairs]
    if source.is_usgs:
        source.notes.append("USGS's words for missing values apply, but not its qualifiers")
        values = [conventions.as_usgs(column) for column in values]
    return conventions.with_usgs_zones(times, read[-1]) if zones else times, values


def _selected(key: Column, lines: np.ndarray, value: float | str) -> np.ndarray:
    """Which of the rows at these lines have this value in the key's column."""
    cells: Any = key.as_text()[np.isin(key.lines, lines)]
    if isinstance(value, str):
        hits = np.asarray(cells == value)
    else:
        hits = np.asarray(pd.to_numeric(cells.str.replace(",", "."), errors="coerce")) == value
    if not np.any(hits):
        raise InputError(
            f"{key.label}: no row has {value!r} in column {key.name!r}, so select leaves none. "
            f"It has {', '.join(map(repr, cells.unique()[:_MOST_LISTED]))}."
        )
    return np.flatnonzero(hits)


def _increasing_rows(
    clock: Column, times: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray | slice:
    if (later := times[1:] > times[:-1]).all():
        return slice(None)
    earlier = times[1:] < times[:-1]
    if later.any() and earlier.any():
        if not options.sort:
            row = int((earlier if later.sum() >= earlier.sum() else later).argmax()) + 1
            raise clock.fault(
                row,
                f"is out of order: it follows {clock.shown(row - 1)!r}. Correct it, or add "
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
            f"is a duplicate of the time on {clock.where(rows[k])}. To keep one row of each "
            f'time, add duplicates = "first" or "last"{local}. If the rows are of several '
            "stations, pick one with select; if the hour has a column, name it too under time.",
        )
    notes.append(f"rows dropped for repeating a time: {int(same.sum())}")
    return rows[~np.insert(same, 0 if options.duplicates == "first" else len(same), False)]


def _moment(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return _duration(time) if isinstance(time, np.timedelta64) else str(time)


def _duration(step: np.timedelta64) -> str:
    microseconds = int(step.astype("timedelta64[us]").astype(np.int64))
    for unit, length in _DURATIONS.items():
        if microseconds % length == 0:
            return f"{microseconds // length}{unit}"
    return f"{microseconds}us"
