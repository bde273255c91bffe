"""The time at which a model's file is valid, and the choice of one where it holds several."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.core.grids.axes import attribute, role_of
from jaxda.core.timing import calendars
from jaxda.errors import InputError

_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[_T ](\d\d:\d\d:\d\d)")


class Clock(NamedTuple):
    """A file's times, to the second, and the ends of the period that each is a mean over."""

    times: xr.Variable
    ends: xr.Variable | None

    def at(self, index: dict[str, slice]) -> "Clock":
        own = (None if v is None else v.isel(index, missing_dims="ignore") for v in self)
        return Clock(*own)  # pyright: ignore[reportArgumentType]

    def nearest(self, moment: np.datetime64, member: str | None) -> dict[str, slice]:
        """The index of the time nearest to this one, along each dimension that has several."""
        times = self.times.isel({member: 0}) if member in self.times.dims else self.times
        place = np.unravel_index(np.abs(times.values - moment).argmin(), times.shape)
        pairs = zip(times.dims, map(int, place), strict=True)
        return {str(dim): slice(k, k + 1) for dim, k in pairs if times.sizes[dim] > 1}

    def has_several(self, member: str | None) -> bool:
        return any(size > 1 for dim, size in self.times.sizes.items() if dim != member)

    @property
    def span(self) -> tuple[np.datetime64, np.datetime64]:
        values = (self.times if self.ends is None else self.ends).values
        return values.min(), values.max()


def clock_of(dataset: xr.Dataset, named: Sequence[str]) -> Clock | None:
    """By the variables that a layout names, or else by CF. None if no date can be read."""

    def rank(name: Any) -> int | None:
        variable = dataset.variables[name]
        standard = attribute(variable, "standard_name")
        if name in named:
            return list(named).index(name) - len(named)
        if standard == "time":
            return int(name not in dataset.dims)
        is_dated = variable.dtype.kind == "M" or role_of(name, variable, True) == "time"
        # The start of a forecast is not the time at which it is valid.
        is_start = re.search(r"reference|reftime|init|start", f"{standard} {name}", re.I)
        return 2 if name in dataset.coords and is_dated and not is_start else None

    ranks = {name: own for name in dataset.variables if (own := rank(name)) is not None}
    for name in sorted(ranks, key=ranks.__getitem__):
        variable = dataset.variables[name]
        if (times := _dates(variable, variable)) is not None:
            bounds = dataset.variables.get(attribute(variable, "bounds"))
            return Clock(times, None if bounds is None else _dates(bounds, variable))
    return None


def _dates(variable: xr.Variable, described: xr.Variable) -> xr.Variable | None:
    values: Any = variable.values
    if values.dtype.kind in "iuf":
        unit, calendar = attribute(described, "units"), attribute(described, "calendar")
        is_counted = calendars.has_origin(unit) and np.isfinite(values).all()
        values = (
            calendars.calendar_dates(values, unit, calendar or "standard") if is_counted else None
        )
    if values is None or not (values := np.asarray(values)).size:
        return None
    if values.dtype.kind != "M":
        found = [_date(value) for value in values.flat]
        values = np.array(found, "datetime64[s]").reshape(values.shape)
    # Half a second takes up the rounding of a time that was stored as a fraction of a day.
    if values.dtype != np.dtype("datetime64[s]"):
        values = (values + np.timedelta64(500, "ms")).astype("datetime64[s]")
    return None if np.isnat(values).any() else xr.Variable(variable.dims, values)


def _date(value: Any) -> np.datetime64:
    """From text, or from a date of any calendar, which keeps its year, month and day."""
    if hasattr(value, "calendar"):
        seconds = ((value.day - 1) * 24 + value.hour) * 3600 + value.minute * 60 + value.second
        month = np.datetime64((value.year - 1970) * 12 + value.month - 1, "M")
        return month + np.timedelta64(seconds + round(value.microsecond / 1e6), "s")
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if found := _DATE.match(text.strip()):
        with suppress(ValueError):
            return np.datetime64(f"{found[1]}T{found[2]}")
    return np.datetime64("NaT", "s")


def moment_argument(time: Any) -> np.datetime64:
    """A date from text or from any library's type, in UTC."""
    with suppress(ValueError, TypeError):
        stamp: Any = pd.NaT if isinstance(time, int | float) else pd.Timestamp(time)
        if stamp is not pd.NaT:
            return (
                (stamp.tz_convert(None) if stamp.tz else stamp)
                .to_datetime64()
                .astype("datetime64[s]")
            )
    raise InputError(f'time must be a date, such as "2024-03-01T06:00", or "any", not {time!r}.')


def window_argument(window: Any) -> np.timedelta64:
    with suppress(ValueError, TypeError):
        if re.search(
            r"[a-z:]", str(window), re.I
        ):  # pandas would take a bare number for nanoseconds
            length: Any = pd.Timedelta(
                re.sub(r"(?<=\d)d$", "D", window) if isinstance(window, str) else window
            )
            if length >= pd.Timedelta(0):
                return length.to_timedelta64().astype("timedelta64[s]")
    raise InputError(f'window must be a length of time, such as "3h" or "5d", not {window!r}.')
