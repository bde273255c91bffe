"""Fit a table of reports to a prior: its types, its units and its times."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxda.apps.analyze.state import stacked_fields
from jaxda.core.bounded import Bounded
from jaxda.core.grids.fields import Field
from jaxda.core.grids.report_types import to_state_units, type_names
from jaxda.core.grids.sampling import Kind
from jaxda.core.tables.options import ReadOptions
from jaxda.errors import AssimilationWarning, InputError
from jaxda.io.grids.ensembles import Ensemble
from jaxda.io.grids.valid_times import window_argument
from jaxda.io.tables.reports import ReportTable, read_table
from jaxda.observe.fields import Fields

# How far a report may lie from the prior's time, if neither the user nor the layout says.
_WINDOW_IN_THE_AIR, _WINDOW_AT_SEA = "1d", "10d"


@dataclass(frozen=True)
class Reader:
    """A table that is yet to be read, since which of its columns count depends on the prior."""

    table: Any
    options: ReadOptions

    def usual_time(self) -> np.datetime64 | None:
        """The median of the reports' dates, if they have any."""
        return self._median

    @cached_property
    def _median(self) -> np.datetime64 | None:
        with warnings.catch_warnings(action="ignore", category=AssimilationWarning):
            times = read_table(self.table, self.options, None, [], False).times
        if times is None:
            return None
        times = np.sort(times[~np.isnat(times)])
        return times[len(times) // 2]

    def for_prior(
        self, ensemble: Ensemble, observer: Fields
    ) -> tuple[ReportTable, np.ndarray, tuple[Field, ...]]:
        """The table, each row's type, and the fields that an analysis of it has to read."""
        understood = ensemble.understood
        every = list(understood.fields.values())
        axes = [axis.name for field in every if (axis := field.levels or field.only_level)]
        time = None if ensemble.span is None else []
        reports = read_table(self.table, self.options, axes or None, time, False)
        known = type_names(every, understood.meaning, list(dict(observer.operators)))
        names = _spelled_as(known, reports.variables)
        named = set(np.unique(names).tolist())
        if lost := understood.lost:
            complaint = (
                f"{', '.join(map(repr, lost))} cannot be analysed, for want of latitude and "
                "longitude."
            )
            if set(lost) & named:
                raise InputError(
                    f"{complaint} Give the prior those coordinates, or a file with them as grid."
                )
            warnings.warn(f"{complaint} It is copied as it is.", AssimilationWarning, stacklevel=3)
        wanted = None if observer.operators else named | set(dict(observer.angles))
        return reports, names, stacked_fields(ensemble, dict(observer.angles), wanted)


def _spelled_as(known: Sequence[str], given: np.ndarray) -> np.ndarray:
    """Each row's type, in the capitals that the prior gives it.

    A row that names no type is flagged later, and is counted under the table's first type.
    """
    distinct, codes = np.unique(given, return_inverse=True)
    folded = [name.casefold() for name in known]

    def spelled(name: str) -> str:
        # A variable in a group is known by its own name, unless another group has that too.
        own = name.casefold() if name.casefold() in folded else name.rpartition("/")[2].casefold()
        return known[folded.index(own)] if folded.count(own) == 1 else name

    names = list(map(spelled, distinct.tolist()))
    first = next((name for name in names if name in known), max(names) or known[0])
    return np.array([name or first for name in names])[codes]


def in_state_units(
    reports: ReportTable, names: np.ndarray, types: Sequence[Kind], notes: list[str]
) -> tuple[ReportTable, np.ndarray]:
    """The table with its values and errors in the prior's units, and the rows that cannot be."""
    scales, offsets = to_state_units(types, names, reports.units, notes).T
    factors = scales
    if (reports.error_units != reports.units).any():
        factors = to_state_units(types, names, reports.error_units, []).T[0]
    if not ((scales != 1) | (offsets != 0) | (factors != 1)).any():
        return reports, np.zeros(len(names), bool)
    values, errors = scales * reports.values + offsets, factors * reports.errors
    converted = replace(reports, values=values, errors=errors, is_converted=True)
    return converted, np.isnan(scales + factors)


def off_time(reports: ReportTable, ensemble: Ensemble, window: Any, notes: list[str]) -> np.ndarray:
    """Which reports lie too far from the time at which the prior is valid."""
    understood, stated = ensemble.understood, window is not None
    at_sea = any(field.levels and field.levels.is_sea for field in understood.fields.values())
    usual = understood.used.window or (_WINDOW_AT_SEA if at_sea else _WINDOW_IN_THE_AIR)
    length = window_argument(window := window if stated else usual)
    if reports.times is None or ensemble.span is None:
        if stated:
            whose = "the prior has" if ensemble.span is None else "the reports have"
            warnings.warn(
                f"The window is not applied, since {whose} no date.", AssimilationWarning, 3
            )
        return np.zeros(len(reports.values), bool)
    first, last = ensemble.span
    far = (reports.times < first - length) | (reports.times > last + length)
    if far.any():
        message = (
            f"{far.sum()} of {len(far)} reports, such as one of {reports.times[far][0]}, are more "
            "than "
            f"{window} from the prior, which is valid at {last}"
        )
        if stated:
            notes.append(message)
        else:
            advice = (
                'They are flagged off_time. To use them, widen the window, or give the time "any".'
            )
            warnings.warn(f"{message}. {advice}", AssimilationWarning, stacklevel=3)
    return far


def bounds_as_text(bounds: Any) -> dict[str, str]:
    """The argument `bounds` as a layout writes it."""
    if not isinstance(bounds, Mapping | None):
        raise InputError(
            f'bounds must be a mapping, such as {{"rain": (0, None)}}, not {bounds!r:.60}.'
        )
    found = {}
    for name, own in (bounds or {}).items():
        if isinstance(own, Bounded):
            if own.quantiles:
                raise InputError(
                    "analyze holds values within bounds, and cannot use quantiles=True."
                )
            own = own.low, own.high
        if isinstance(own, list | tuple):
            own = ":".join("" if end is None else str(end) for end in own)
        found[str(name)] = str(own)
    return found
