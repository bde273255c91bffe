"""Quality control: which reports an analysis takes, and the flag of each that it does not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxda.core import Grid
from jaxda.core.angles import gathered, nearest
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.sphere import positions_of, unit_vectors
from jaxda.core.results.feedback import Flag, first_flag
from jaxda.io.tables.reports import ReportTable
from jaxda.localization.search import Search
from jaxda.localization.sites import Places


class Predicted(NamedTuple):
    """What the ensemble predicts for each report, as a mean and each member's departure from it.

    The members of an angle are first brought within half a turn of each other.
    """

    mean: np.ndarray
    anomalies: np.ndarray
    periods: np.ndarray

    @staticmethod
    def of(members: np.ndarray, sampling: Sampling) -> "Predicted":
        periods = np.zeros(members.shape[1]) if sampling.periods is None else sampling.periods
        periods = np.asarray(periods)
        if (turning := periods > 0).any():
            members[:, turning] = gathered(members[:, turning], periods[turning])
        members[:, np.asarray(sampling.flags) != Flag.USED] = np.nan
        mean = members.mean(axis=0)
        members -= mean
        return Predicted(mean, members, periods)

    @property
    def spread(self) -> np.ndarray:
        squares = np.einsum("mp,mp->p", self.anomalies, self.anomalies)
        return np.sqrt(squares / (len(self.anomalies) - 1))

    def departures(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(nearest(values - self.mean, 0.0, self.periods))


class Selection(NamedTuple):
    """The observations of the analysis, in an order that does not depend on the table's.

    Attributes:
        rows: the rows of the table that take part.
        groups: with averaging, the observation that each of those is part of.
        places: where each observation lies.
    """

    rows: np.ndarray
    groups: np.ndarray | None
    places: Places


class Screened(NamedTuple):
    flags: np.ndarray
    repeated: np.ndarray  # whether an earlier row says the same
    surprise: np.ndarray  # each innovation, in standard deviations
    selection: Selection


def screen(
    grid: Grid,
    table: ReportTable,
    sampling: Sampling,
    prior: Predicted,
    gate: float | None,
    radius: float | None,
    average: bool,
    faults: Sequence[tuple[np.ndarray, Flag]],
) -> Screened:
    """Flag every report, and choose those that the analysis takes.

    With a `radius`, reports of one type and level that lie this near are thinned or averaged.
    `faults` are the rows that are known to be of no use, with the flag for each.
    """
    kinds, heights = np.asarray(sampling.kinds), np.asarray(sampling.heights)
    stated = np.asarray(sampling.stated)
    with np.errstate(all="ignore"):  # of rows that an earlier check has taken out
        surprise = np.abs(prior.departures(table.values)) / np.hypot(prior.spread, table.errors)
    flags = first_flag(
        np.asarray(sampling.flags),
        *faults,
        (np.isnan(table.values) | (table.variables == ""), Flag.NO_VALUE),
        (~np.isfinite(prior.mean), Flag.NO_PREDICTION),
        (~table.use, Flag.PASSIVE),
        (~(table.errors > 0), Flag.NO_ERROR),
        (surprise > (np.inf if gate is None else gate), Flag.GROSS),
    )
    lat, lon = table.positions[:, 0], np.round(table.positions[:, 1] % 360, 9)
    # Unknown types share one kind, but do not repeat each other.
    types = np.where(flags == Flag.UNKNOWN_VARIABLE, -1 - pd.factorize(table.variables)[0], kinds)
    same = pd.DataFrame(np.c_[types, lat, lon, table.levels.values, table.values, table.use])
    repeated = same.duplicated().to_numpy() & ~np.isnan(lat + lon + table.values)
    # The most precise first. Equals are not ranked by value, which would bias what is kept.
    shuffled = pd.util.hash_array(table.values)  # pyright: ignore
    keys = shuffled, lon, lat, table.errors, *stated.T[::-1], kinds
    rows = np.lexsort(keys)
    rows, groups = rows[flags[rows] == Flag.USED], None
    if radius is not None and len(rows):
        again = same.iloc[rows].duplicated().to_numpy()
        flags[rows[again]], rows = Flag.REPEATED, rows[~again]
        leaders = _leaders(grid, table.positions[rows], kinds[rows], stated[rows], radius)
        if average:
            _, groups, counts = np.unique(leaders, return_inverse=True, return_counts=True)
            flags[rows[counts[groups] > 1]] = Flag.AVERAGED
        else:
            kept = leaders == np.arange(len(rows))
            flags[rows[~kept]], rows = Flag.THINNED, rows[kept]
    places = Places(table.positions[rows], heights[rows], kinds[rows])
    if groups is not None:
        places = _centers(places, groups, table.errors[rows] ** -2.0)
    return Screened(flags, repeated, surprise, Selection(rows, groups, places))


def _leaders(
    grid: Grid, positions: np.ndarray, kinds: np.ndarray, levels: np.ndarray, radius: float
) -> np.ndarray:
    """For each report, the one that stands for its cluster.

    The reports are taken in order, and each that is in no cluster yet gathers the free ones within
    the radius. Boxes of latitude and longitude are not used, because they shrink at the poles.
    """
    leaders = np.full(len(kinds), -1)
    codes = np.unique(np.nan_to_num(np.c_[kinds, levels], nan=np.inf), axis=0, return_inverse=True)[
        1
    ]
    for rows in pd.Series(kinds).groupby(codes.ravel()).indices.values():
        rows = np.asarray(rows)
        search = Search(grid, positions[rows])
        alone = search.counts(positions[rows], radius) == 1
        leaders[rows[alone]] = rows[alone]
        for row in rows[~alone]:
            if leaders[row] < 0:
                near = rows[search.within(positions[row], radius)]
                leaders[near[leaders[near] < 0]] = row
    return leaders


def _centers(places: Places, groups: np.ndarray, weights: np.ndarray) -> Places:
    sums = [np.bincount(groups, weights * axis) for axis in unit_vectors(places.positions).T]
    first = np.unique(groups, return_index=True)[1]
    positions = positions_of(np.stack(sums, axis=1))
    return Places(positions, places.heights[first], places.kinds[first])
