"""The steps that `fill` and its command share, from a series that has been read to its bands."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxda.apps.fill import angles, limits
from jaxda.apps.fill.column import Announce, Range
from jaxda.apps.fill.csv_output import output_headings
from jaxda.apps.fill.limits import Limits
from jaxda.apps.fill.model_choice import Band, Filled, fill_gaps
from jaxda.apps.fill.regular_times import on_grid, refuse_copies, regular_grid
from jaxda.core.angles import angles_argument, nearest
from jaxda.core.tables.series import Series
from jaxda.errors import InputError

Model = Literal["auto", "analog", "linear"]

_UNITS = {"years": 365.2422 * 86400, "days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}
_FROM = {"years": 0.99, "days": 2, "h": 1, "min": 2, "s": 0}
_MOST_NAMED = 4


class Request(NamedTuple):
    columns: Sequence[str]
    covariates: Sequence[str]
    log_covariates: Sequence[str]
    log: bool
    every: str | None
    model: Model
    check: bool
    keep_spikes: bool
    seed: int
    limits: Any = None  # both as in `fill`
    angles: Any = None

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.covariates, *self.log_covariates]

    def check_roles(self, time: Sequence[str]) -> None:
        roles = [*self.names, *time]
        if repeated := [name for name in roles if roles.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} is named twice. Give each column one role.")
        output_headings(self.columns)


class Outcome(NamedTuple):
    """The observations and the bands are in the columns' own units. Dates are in UTC.

    Attributes:
        local: the times on the source's own clock, if the steps are its days or months.
    """

    times: np.ndarray
    local: np.ndarray | None
    observed: dict[str, np.ndarray]
    bands: dict[str, Band]
    ranges: dict[str, Range]
    filled: Filled

    def cycles(self, name: str) -> list[str]:
        """The periods of a column's main cycles, with their units if the times are dates."""
        step, texts = _step(self.times), []
        for period in self.filled.findings[name].periods[:_MOST_NAMED]:
            if self.times.dtype.kind != "M":
                texts.append(f"{period * step:.4g}")
                continue
            unit = next(unit for unit in _UNITS if period * step >= _FROM[unit] * _UNITS[unit])
            texts.append(f"{period * step / _UNITS[unit]:.4g} {unit}")
        return ["1 year" if text == "1 years" else text for text in texts]


def _step(times: np.ndarray) -> float:
    """In seconds, if the times are dates."""
    span = times[-1] - times[0]
    span = span / np.timedelta64(1, "s") if times.dtype.kind == "M" else span
    return float(span) / max(len(times) - 1, 1)


def fill_series(series: Series, request: Request, announce: Announce) -> Outcome:
    columns, notes = list(request.columns), []
    grid = regular_grid(series, request.every)
    refuse_copies(series, columns, request.names[len(columns) :])
    periods = _periods(series, request, notes)
    ranges = _ranges(series, request, periods, notes)
    logged = [*request.log_covariates, *(n for n in columns if request.log and not periods[n])]
    values = {n: on_grid(series, grid, n, n in logged, periods[n]) for n in request.names}
    helpers = {}
    for name in request.names[len(columns) :]:
        parts = angles.components(values[name], periods[name]) if periods[name] else {}
        helpers |= {f"{part}({name})": x for part, x in parts.items()} or {name: values[name]}
    filled = fill_gaps(
        {name: angles.unwound(values[name], periods[name]) for name in columns},
        helpers,
        ranges={n: _logarithms(own) if n in logged else own for n, own in ranges.items()},
        seconds=_step(grid.times) if grid.times.dtype.kind == "M" else None,
        kind=None if request.model == "auto" else request.model,
        check=request.check,
        despike=not request.keep_spikes,
        seed=request.seed,
        announce=announce,
    )
    filled.notes[:0] = notes
    observed, bands = {}, {}
    for name, (own, period) in ranges.items():
        undo = np.exp if name in logged else np.asarray
        observed[name] = undo(values[name])
        bands[name] = Band(*(np.clip(undo(curve), *own) for curve in filled.bands[name]))
        if period:
            bands[name] = _in_one_turn(bands[name], series.values[name], period)
            observed[name] = nearest(observed[name], bands[name].mean, period)
    return Outcome(grid.times, grid.local, observed, bands, ranges, filled)


def _periods(series: Series, request: Request, notes: list[str]) -> dict[str, float]:
    """A full turn for each column or covariate that is a direction, and 0 for the others."""
    periods = dict(angles_argument(request.angles))
    for name, period in periods.items():
        if name not in request.names:
            raise InputError(f"{name!r} is named as an angle, but is not among {request.names}.")
        if period and name in request.log_covariates:
            raise InputError(f"{name!r} is an angle, which has no logarithm.")
    named = request.limits if isinstance(request.limits, Mapping) else ()
    for name in request.names:
        if name in periods:
            continue
        is_plain = name in request.log_covariates or name in named
        periods[name] = turn = 0.0 if is_plain else angles.period_of(series, name)
        if turn:
            notes.append(f"{name!r} is taken for an angle with a turn of {turn:.4g} (see --angle)")
    return periods


def _ranges(
    series: Series, request: Request, periods: Mapping[str, float], notes: list[str]
) -> dict[str, Range]:
    given, ranges = limits.limits_argument(request.limits, request.columns), {}
    for name in request.columns:
        if periods[name]:
            if isinstance(request.limits, Mapping) and name in given:
                raise InputError(f"{name!r} is an angle, which has no limits.")
            ranges[name] = Range(period=periods[name])
        elif name in given:
            ranges[name] = Range(limits.checked(series, name, given[name], notes))
        else:
            ranges[name] = Range(limits.inferred(series, name, not request.keep_spikes, notes))
    return ranges


def _logarithms(own: Range) -> Range:
    return Range(Limits(*(np.log(x) if x > 0 else -np.inf for x in own.limits)))


def _in_one_turn(band: Band, given: np.ndarray, period: float) -> Band:
    """The estimate as the file writes its angles. The bands go with it, and span at most a turn."""
    low = angles.lowest_angle(given, period)
    mean = low + (band.mean - low) % period
    mean[mean >= low + period] = low  # the remainder of a tiny negative number rounds up
    return Band(*(mean + np.clip(curve - band.mean, -period / 2, period / 2) for curve in band))
