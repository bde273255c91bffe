"""When the images of netCDF files were taken."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.apps.flow.image_sequence import COMPACT_DATE
from jaxda.core.timing import calendars
from jaxda.errors import InputError
from jaxda.io.grids.coordinates import from_nearest, role_of


def times_of(field: xr.DataArray) -> xr.Variable | None:
    # Of several, one with units tells more than a count of the frames.
    clocks = {
        ("units" in item.attrs, name == "time", name in field.dims): item.variable
        for name, item in field.coords.items()
        if item.dims == field.dims[:-2]
        and (name in field.dims or role_of(name, item.variable) == "time")
    }
    if not clocks:
        return None
    times = clocks[max(clocks)]
    attrs = {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}
    numbers, units = times.values.reshape(-1), str(attrs.get("units", ""))
    dates = None
    if np.isfinite(numbers).all():
        if calendars.has_origin(units):
            dates = calendars.real_dates(numbers, units, str(attrs.get("calendar", "standard")))
        elif not units or re.search("%Y%m%d|yyyymmdd", units, re.IGNORECASE):
            dates = _compact_dates(numbers.astype(float))
    # Months since a date, or a model's calendar, still give the steps between the images.
    return xr.Variable("time", numbers, attrs) if dates is None else xr.Variable("time", dates)


def _compact_dates(numbers: np.ndarray) -> np.ndarray | None:
    """The dates that numbers such as 20240517 or 2024051712 spell, or None if they spell none.

    A fraction is part of a day, as in CDO's "day as %Y%m%d.%f".
    """
    digits = [f"{number:.0f}" for number in np.floor(numbers)]
    if not all(re.fullmatch(COMPACT_DATE, item) for item in digits):
        return None
    padded = [item.ljust(14, "0") for item in digits]
    dates = pd.to_datetime(padded, format="%Y%m%d%H%M%S", errors="coerce").to_numpy()
    seconds = np.rint(86400 * (numbers % 1)).astype("timedelta64[s]")
    return None if np.isnat(dates).any() else dates + seconds


def joined_times(
    parts: Sequence[xr.Variable | None], sources: Sequence[str]
) -> tuple[xr.Variable, np.ndarray, bool]:
    """The times of all the files, the same as plain numbers, and whether those are seconds."""
    known = [part for part in parts if part is not None]
    if not known:
        numbers = np.arange(len(sources))
        meaning = {"long_name": "number of the image, from 0"}
        return xr.Variable("time", numbers, meaning), numbers.astype(float), False
    for part in known:
        if part.dtype.kind == "f" and not np.isfinite(part.values).all():
            raise InputError("An image has no time: its entry in the time coordinate is missing.")
    known = [_in_units_of(known[0], part) for part in known]
    kinds = {
        (*map(part.attrs.get, ("units", "calendar")), part.dtype.kind == "M") for part in known
    }
    if len(known) < len(parts) or len(kinds) > 1:
        raise InputError("The files' times cannot be compared: give them all the same units.")
    times = xr.Variable("time", np.concatenate([part.values for part in known]), known[0].attrs)
    if times.dtype.kind == "M":
        return times, (times.values - times.values[0]) / np.timedelta64(1, "s"), True
    step = calendars.step_of(str(times.attrs.get("units", "")))
    seconds = calendars.MICROSECONDS[step] / 1e6 if step else 1
    return times, (times.values.astype(float) - times.values[0]) * seconds, step is not None


def _counted(times: xr.Variable) -> calendars.Counted:
    units, calendar = times.attrs.get("units", ""), times.attrs.get("calendar", "standard")
    return calendars.Counted(times.values, str(units), str(calendar))


def _in_units_of(first: xr.Variable, times: xr.Variable) -> xr.Variable:
    """`times` in the units of `first`, since each file of a run may count from its own start."""
    old, new = _counted(times), _counted(first)
    numbers = calendars.recounted(times.values, old, new)
    return times if numbers is None else xr.Variable("time", numbers, first.attrs)


def date_labels(times: xr.Variable) -> list[str] | None:
    """The dates, in their own calendar."""
    dates, said = times.values, _counted(times)
    if dates.dtype.kind != "M":
        dates = calendars.calendar_dates(dates, said.units, said.calendar)
    return None if dates is None else [_date(value) for value in dates]


def _date(value: object) -> str:
    text = str(value).replace("T", " ")
    return re.sub(r"( 00:00)?:00$", "", re.sub(r"\.?0*$", "", text) if "." in text else text)


def when_seen(times: xr.Variable, delays: np.ndarray) -> tuple[xr.Variable, np.ndarray]:
    """Each image's time as that of its median pixel, and each pixel's delay after that."""
    whole = np.array([np.nan_to_num(from_nearest(one, ~np.isnan(one))) for one in delays])
    seen = [one[~np.isnan(one)] for one in delays]
    middle = np.rint([np.median(one) if one.size else 0 for one in seen])
    dates = times.values + middle.astype("timedelta64[s]")
    return xr.Variable("time", dates), whole - middle[:, None, None]
