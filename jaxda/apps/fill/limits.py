"""The limits that a column cannot pass: as the user gives them, or as its values show them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxda.apps.fill import spikes
from jaxda.core.bounded import Bounded
from jaxda.core.tables.series import Series
from jaxda.errors import InputError

_FEWEST = 5  # values at an edge, for it to be a limit
_STRAYS = 0.01  # the share of the values that may lie beyond 0 or 100, as a sensor's noise does
_BY_NAME = {
    r"humidity|(?<![a-z])rh(?![a-z])": (0.0, 100.0),
    r"(?<![a-z])rain|precip|(?<![a-z])prcp": (0.0, math.inf),
}


class Limits(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        sides = ("at least", self.low), ("at most", self.high)
        return " and ".join(
            f"{words} {value:.6g}" for words, value in sides if math.isfinite(value)
        )


def limits_argument(given: Any, columns: Sequence[str]) -> dict[str, Limits]:
    """From one pair for all the columns, or from a mapping with a pair for some."""
    if given is None:
        return {}
    pairs: Any = given if isinstance(given, Mapping) else dict.fromkeys(columns, given)
    found = {}
    for name, pair in pairs.items():
        if str(name) not in columns:
            raise InputError(f"limits names {name!r}, but the columns to fill are {list(columns)}.")
        try:
            low, high = (pair.low, pair.high) if isinstance(pair, Bounded) else pair
            own = Limits(
                -math.inf if low is None else float(low), math.inf if high is None else float(high)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"limits must be a pair, such as (0, 100) or (0, None), but is {pair!r:.60}."
            ) from None
        if not own.low < own.high:
            raise InputError(
                f"The limits of {name!r} must rise, but are {own.low:g} and {own.high:g}."
            )
        found[str(name)] = own
    return found


def checked(series: Series, name: str, limits: Limits, notes: list[str]) -> Limits:
    """The user's limits, unless the values contradict them."""
    values = series.values[name]
    beyond = (values < limits.low) | (values > limits.high)
    if 2 * beyond.sum() > np.sum(~np.isnan(values)):
        complaint = f"and like most others it is not {limits}. Check the limits and their unit."
        series.refuse(name, beyond, complaint)
    if beyond.any():
        notes.append(f"{name!r} is to be {limits}, but {beyond.sum()} of its values are not")
    return limits


def inferred(series: Series, name: str, despike: bool, notes: list[str]) -> Limits:
    """The edges at which the values pile up, or else the limits of a humidity or of rain."""
    values = series.values[name][~np.isnan(series.values[name])]
    if len(values) < 2 * _FEWEST or not np.ptp(values):
        return Limits()
    if despike and not spikes.is_mostly_level(values):
        values = values[~spikes.gross(values)]
    piles = Limits(_floor(values, [0.0]), 0.0 - _floor(-values, [0.0, -1.0, -100.0]))
    words, known = f"{name} {series.standard_names.get(name, '')}", Limits()
    for pattern, (low, high) in _BY_NAME.items():
        if re.search(pattern, words, re.I) and low <= values.min() and values.max() <= high:
            known = Limits(low, high)
    found = Limits(max(piles.low, known.low), min(piles.high, known.high))
    if found != Limits():
        cause = "by its name" if piles == Limits() else "since its values pile up at an edge"
        notes.append(f"{name!r} is taken to be {found}, {cause} (see --limits)")
    return found


def _floor(values: Float[np.ndarray, " n"], usual: list[float]) -> float:
    """The value at which they pile up from above, or -inf. `usual` limits need less evidence."""
    levels, counts = np.unique(values, return_counts=True)
    for edge in [0, *np.flatnonzero(np.isin(levels, usual))]:
        count, strays, next_counts = counts[edge], counts[:edge].sum(), counts[edge + 1 : edge + 4]
        if (
            count < _FEWEST
            or not len(next_counts)
            or strays > min(_STRAYS * len(values), count / 10)
        ):
            continue
        # Rounded values repeat too, but they thin out towards an edge that is no limit.
        if count >= (0.5 * next_counts.mean() if levels[edge] in usual else 3 * next_counts.max()):
            return float(levels[edge]) + 0.0
    return -math.inf
