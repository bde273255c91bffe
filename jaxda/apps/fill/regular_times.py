"""Put a series on a regular grid of times."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxda.core.tables.series import Series
from jaxda.errors import InputError

MOST_STEPS = 10**6
_DAY = 86400 * 10**6  # microseconds
_JITTER = 0.2  # of a step
_SPARSEST = 100  # steps for each row of the file
_MONTHS = re.compile(r"(\d*)\s*(mo|months?|MS|y|years?|YS)")


class Regular(NamedTuple):
    """A time for each step, and the step in which each row of the file lies.

    Attributes:
        local: the same times on the source's own clock, if the steps are its days or months.
    """

    times: np.ndarray
    steps: np.ndarray
    local: np.ndarray | None = None

    def gather(self, values: np.ndarray, period: float = 0.0) -> np.ndarray:
        """The mean of each step's values, or with a period their mean direction; NaN if none."""
        if period:
            phases = 2 * np.pi * (values % period) / period
            sines, cosines = self.gather(np.sin(phases)), self.gather(np.cos(phases))
            return period / (2 * np.pi) * np.arctan2(sines, cosines)
        seen, count = ~np.isnan(values), len(self.times)
        steps = self.steps[seen]
        sums, counts = np.bincount(steps, values[seen], count), np.bincount(steps, minlength=count)
        return np.divide(sums, counts, out=np.full(count, np.nan), where=counts > 0)


def regular_grid(series: Series, every: str | None) -> Regular:
    """The steps to fill. Days and months are those of the source's clock, and others are of UTC."""

    def grid_of(series: Series) -> Regular:
        return own_grid(series) if every is None else binned_grid(series, every)

    if series.offsets is None or not series.offsets.any():
        return grid_of(series)
    local = (series.times + series.offsets).astype(series.times.dtype)
    if every is None:
        # Where the clocks skip midnight, a day starts an hour late.
        days = local.astype("datetime64[D]")
        hour = (local - days).min()
        is_late = np.diff(series.offsets, prepend=series.offsets[0]) > np.timedelta64(0)
        is_local = np.all((local == days + hour) | is_late) and len(local) > is_late.sum() + 1
        local = days + hour
    else:
        unit, count = _length(every)
        is_local = unit == "M" or count % _DAY == 0
    if not is_local:
        return grid_of(series)
    grid = grid_of(replace(series, times=local))
    if series.zone is None:  # each step has the offset of its first row, or of the row before
        steps = np.arange(len(grid.times))
        rows = np.searchsorted(grid.steps, steps)
        rows -= grid.steps[rows] != steps
        utc = grid.times - series.offsets[rows]
    else:
        summer = np.ones(len(grid.times), bool)
        zoned = pd.DatetimeIndex(grid.times).tz_localize(series.zone, summer, "shift_forward")
        utc = zoned.tz_convert(None).to_numpy()
        grid = grid._replace(times=zoned.tz_localize(None).to_numpy())
    return Regular(utc.astype(local.dtype), grid.steps, grid.times.astype(local.dtype))


def own_grid(series: Series) -> Regular:
    """The file's own times, and those of the rows that it leaves out."""
    times = series.times
    if len(times) == 1:
        return Regular(times, np.zeros(1, int))
    if times.dtype.kind == "M" and (grid := _calendar_grid(series)) is not None:
        return grid
    elapsed = (times - times[0]).astype(float)
    intervals = np.diff(elapsed)
    short = np.quantile(intervals, 0.1, method="lower")
    ratios = intervals / np.median(intervals[np.abs(intervals / short - 1) < 2 * _JITTER])
    counts = np.maximum(np.rint(ratios), 1)
    # After a long gap, a clock may well have been set again.
    uneven = (np.abs(ratios - counts) > _JITTER) & (counts < 10)
    if uneven.any():
        common, _ = series.common_step() or ("1", 0)
        raise InputError(
            f"{series.label}, {series.clock.where(int(uneven.argmax()) + 1)}: the times are not "
            f"evenly spaced. Choose a step to average them over, as in --every {common}."
        )
    steps = _checked(series, np.concatenate([[0], np.cumsum(counts)]))
    offsets = np.interp(np.arange(steps[-1] + 1), steps, elapsed)
    if times.dtype.kind == "M":
        tick = 10**6 if not (elapsed % 10**6).any() else 1
        grid = times[0] + (np.rint(offsets / tick) * tick).astype("timedelta64[us]")
    elif times.dtype.kind == "i":
        grid = times[0] + np.rint(offsets).astype(np.int64)
    else:
        grid = times[0] + offsets
    grid[steps] = times
    return Regular(grid, steps)


def _calendar_grid(series: Series) -> Regular | None:
    """Months, quarters or years, if every row has the same place in its month."""
    months = series.times.astype("datetime64[M]")
    numbers = (months - months[0]).astype(np.int64)
    for side in (0, 1):  # counted from the start of the month, or back from its end
        offsets = series.times - (months + side)
        if (offsets == offsets[0]).all():
            stride = int(np.gcd.reduce(numbers))
            steps = _checked(series, numbers // stride)
            return Regular(months[0] + side + stride * np.arange(steps[-1] + 1) + offsets[0], steps)
    return None


def binned_grid(series: Series, every: str) -> Regular:
    """Intervals of a chosen length, each named by its start."""
    times = series.times
    if times.dtype.kind != "M":
        width = _number(every)
        # 0.3 belongs to the interval that starts there, whichever way it was rounded.
        numbers = np.floor(np.round(times / width, 6))
    else:
        unit, width = _length(every)
        numbers = times.astype(f"datetime64[{unit}]").astype(np.int64) // width
    steps = _checked(series, numbers - numbers[0])
    starts = (numbers[0] + np.arange(steps[-1] + 1)) * width
    if times.dtype.kind == "M":
        starts = starts.astype(f"datetime64[{_length(every)[0]}]").astype(times.dtype)
    return Regular(starts, steps)


def _number(every: str) -> float:
    try:
        width = float(every)
    except ValueError:
        width = np.nan
    if not 0 < width < np.inf:
        raise InputError(
            f"The times are numbers, so --every must be a positive number too, not {every!r}."
        )
    return width


def _length(every: str) -> tuple[str, int]:
    """A NumPy unit, and how many of them."""
    if found := _MONTHS.fullmatch(every.strip()):
        unit, count = "M", int(found[1] or 1) * (12 if found[2][0] in "yY" else 1)
    else:
        unit, count = "us", 0
        # pandas takes a bare number for nanoseconds, and "1m" may mean a minute or a month.
        if re.search(r"[a-z]", every, re.I) and not re.fullmatch(r"[\d. ]*m", every, re.I):
            text = re.sub(r"(?<=[\d ])[dwHS]$", lambda letter: letter[0].swapcase(), every)
            with suppress(ValueError, OverflowError):
                count = int(pd.Timedelta(text) // pd.Timedelta(1, "us"))  # pyright: ignore
    if count <= 0:
        raise InputError(
            f"--every must be a duration such as 10min, 1h, 1D, 1mo or 1y, not {every!r}."
        )
    return unit, count


def _checked(series: Series, steps: np.ndarray) -> np.ndarray:
    count = float(steps[-1]) + 1
    if not count <= min(MOST_STEPS, _SPARSEST * len(steps)):
        after = int(np.diff(steps).argmax()) + 1
        raise InputError(
            f"{series.label} would span {count:.6g} steps for its {len(steps)} rows, which is too "
            f"many to fill. Choose a longer step with --every, or check the time on "
            f"{series.clock.where(after)}, which ends the longest gap."
        )
    return steps.astype(np.int64)


def refuse_copies(series: Series, columns: list[str], covariates: list[str]) -> None:
    """Two spellings can find one heading, and a column would then predict itself perfectly."""
    for name in columns:
        values = series.values[name]
        for other in covariates:
            same = np.array_equal(values, series.values[other], equal_nan=True)
            if same and len(np.unique(values[~np.isnan(values)])) > 1:
                raise InputError(f"The covariate {other!r} is the same as {name!r}. Leave it out.")


def on_grid(series: Series, grid: Regular, name: str, log: bool, period: float) -> np.ndarray:
    values = series.values[name]
    if not log:
        return grid.gather(values, period)
    series.refuse(
        name,
        values <= 0,
        "but a logarithm needs positive values. Go without --log or --log-covariate, or if the "
        "value marks a gap, name it with --missing.",
    )
    return np.log(grid.gather(values))
