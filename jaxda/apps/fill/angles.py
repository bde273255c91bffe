"""Directions, for which 359 lies beside 1: which columns hold them, and how they are modelled.

A direction is *unwound*: each value is moved by whole turns to lie beside its neighbours. The
models then see an ordinary series, and their estimate is put back into one turn. A wind that often
goes right round is better modelled by its cosine and sine, so the check tries that as well.
"""

import math
import re

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxda.apps.fill.gaps import Estimate
from jaxda.core.angles import nearest
from jaxda.core.tables.columns import split_units
from jaxda.core.tables.series import Series

_NAME = re.compile(
    r"direction|dir(?![a-z])|heading|bearing|azimuth|(?<![a-z])(m?wd|cog|course|phase)(?![a-z])",
    re.I,
)
_NOT_A_DIRECTION = re.compile(r"spread|std|sigma|dev|err|var|qc|flag", re.I)
_COMPASS = re.compile(r"deg(rees?)?[ _]?t(rue)?", re.I)
_DEGREES, _RADIANS = re.compile(r"deg(rees?)?|°", re.I), re.compile(r"rad(ians?)?", re.I)
_SHORTEST = 0.3  # an arrow this short says next to nothing of the direction
_NEIGHBORS = 5  # values, whose mean direction a spike cannot turn round


def period_of(series: Series, name: str) -> float:
    """A full turn if the column's name, its units or its jumps show a direction, and else 0."""
    values, unit = series.values[name], series.units[name].strip()
    values = values[~np.isnan(values)]
    words = f"{split_units(name)[0]} {series.standard_names.get(name, '')}"
    if len(values) < 2 or _NOT_A_DIRECTION.search(words):
        return 0.0
    is_compass = bool(_COMPASS.fullmatch(unit))
    is_named = is_compass or bool(_NAME.search(words))
    # Without a unit, a name may be that of anything, and small values may be radians or codes.
    if is_compass or _DEGREES.fullmatch(unit) or (not unit and np.abs(values).max() > 2 * math.pi):
        turn, is_named = 360.0, is_named and (bool(unit) or np.ptp(values) > 180)
    elif _RADIANS.fullmatch(unit) or (not unit and is_named and (values % 1).any()):
        turn, is_named = 2 * math.pi, is_named and bool(unit)
    else:
        return 0.0
    low = lowest_angle(values, turn)
    if np.mean(np.abs(values - low - turn / 2) > 0.501 * turn) > 0.01:
        return 0.0
    return turn if is_named or _has_a_seam((values - low) / turn) else 0.0


def _has_a_seam(shares: Float[np.ndarray, " n"]) -> bool:
    """Whether values from 0 to 1 jump from one end to the other, and seldom by half as much."""
    steps = np.abs(np.diff(shares))
    whole, half = np.sum(steps > 0.9), np.sum(np.abs(steps - 0.5) < 0.15)
    fills_the_turn = 0 <= shares.min() + 1e-3 < 0.02 and 0.98 < shares.max() <= 1.001
    return bool(fills_the_turn and whole >= max(3, 3 * half) and len(np.unique(shares)) > 8)


def lowest_angle(values: np.ndarray, period: float) -> float:
    """Where the turn starts in which these angles are written: at 0, or half a turn before."""
    return -period / 2 if np.sum(values < 0) > np.sum(values > 0.501 * period) else 0.0


def unwound(series: Float[np.ndarray, " T"], period: float) -> Float[np.ndarray, " T"]:
    """The angles without their jumps. A gap is crossed the short way, less any steady turning."""
    rows, result = np.flatnonzero(~np.isnan(series)), series.copy()
    if not period or len(rows) < 2:
        return result
    steps = nearest(np.diff(series[rows]), 0.0, period)[np.diff(rows) == 1]
    rate = steps.mean() if len(steps) else 0.0
    is_steady = len(steps) > 0 and abs(rate) > steps.std() * max(0.25, 5 / math.sqrt(len(steps)))
    drift, radian = rate * is_steady * rows, period / (2 * math.pi)
    arrows = np.exp(1j * (series[rows] - drift) / radian)
    course = np.angle(ndimage.uniform_filter1d(arrows, _NEIGHBORS, mode="mirror"))
    result[rows] = nearest(series[rows], radian * np.unwrap(course) + drift, period)
    return result


def mean_phase(series: Float[np.ndarray, " T"], period: float) -> float:
    """The mean direction, in radians."""
    return float(np.angle(np.nansum(np.exp(2j * math.pi * series / period))))


def components(series: Float[np.ndarray, " T"], period: float) -> dict[str, np.ndarray]:
    """The cosine and the sine, about the mean direction so that north is not special."""
    phases = 2 * math.pi * series / period - mean_phase(series, period)
    return {"cos": np.cos(phases), "sin": np.sin(phases)}


def direction_of(cosine: Estimate, sine: Estimate, phase: float, period: float) -> Estimate:
    """The angle that has these `components`. Only their errors across the arrow turn it."""
    angle, radian = np.arctan2(sine.mean, cosine.mean), period / (2 * math.pi)
    squared_length = np.clip(cosine.mean**2 + sine.mean**2, _SHORTEST**2, 1)
    across = np.sin(angle) ** 2 * np.array(cosine[1:]) + np.cos(angle) ** 2 * np.array(sine[1:])
    return Estimate(radian * (angle + phase), *(radian**2 * across / squared_length))
