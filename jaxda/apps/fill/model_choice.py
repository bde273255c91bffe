"""Fill the gaps of series with no model given, choosing among models on artificial gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxda.apps.fill import spikes
from jaxda.apps.fill.check import Candidate, Check, Kind
from jaxda.apps.fill.column import Announce, Column, Completed, Range, Trial
from jaxda.apps.fill.covariates import is_gappy
from jaxda.apps.fill.gaps import Z95, ArtificialGaps, artificial_gaps, interpolate
from jaxda.errors import InputError

FEWEST_VALUES = 30
_MOST_FOLDS, _ENOUGH_GAPS, _ENOUGH_VALUES = 4, 50, 500

Columns = Mapping[str, Float[np.ndarray, " T"]]


class Band(NamedTuple):
    """The noise-free value with its 95% band, and the band for an observation."""

    mean: Float[np.ndarray, " T"]
    lower: Float[np.ndarray, " T"]
    upper: Float[np.ndarray, " T"]
    obs_lower: Float[np.ndarray, " T"]
    obs_upper: Float[np.ndarray, " T"]


@dataclass(frozen=True)
class Findings:
    """What was learned of a column.

    Attributes:
        scale: the unit of the check's errors.
        periods: of its main cycles, in steps.
        growth: its noise's deviation where that is largest, over that where it is smallest.
        widening: what the check multiplied the bands by.
    """

    chosen: Candidate
    check: Check | None
    scale: float
    periods: list[float]
    growth: float
    widening: float


@dataclass(frozen=True)
class Filled:
    bands: dict[str, Band]
    spikes: dict[str, Bool[np.ndarray, " T"]]
    findings: dict[str, Findings]  # a constant column has none
    covariates: tuple[str, ...]  # those that vary
    notes: list[str]


def fill_gaps(
    columns: Columns,
    covariates: Columns,
    *,
    ranges: Mapping[str, Range],
    seconds: float | None = None,
    kind: Kind | None = None,
    check: bool = True,
    despike: bool = True,
    seed: int = 0,
    announce: Announce = lambda _: False,
) -> Filled:
    """The noise-free value of each column at every row, with bands. Rows are `seconds` apart.

    Directions must come unwound. Only the estimates, and not the bands, keep to the `ranges`.
    """
    notes: list[str] = []
    varying, helpers = _varying(columns, "column", notes), _varying(covariates, "covariate", notes)
    result = Filled(
        {name: Band(*[np.full_like(x, np.nanmax(x))] * 5) for name, x in columns.items()},
        {name: np.zeros(len(x), bool) for name, x in columns.items()},
        {},
        tuple(helpers),
        notes,
    )
    if not varying:
        return result
    units = {name: _units(x) for name, x in (varying | helpers).items()}
    series = {
        name: (x - units[name][0]) / units[name][1] for name, x in (varying | helpers).items()
    }
    targets = np.column_stack([series[name] for name in varying])
    gappy = [name for name in helpers if is_gappy(series[name], targets)]
    notes += [f"covariate {name!r} has gaps, so it is filled first" for name in gappy]

    with jax.enable_x64(True):
        modeled = {}
        for name in [*varying, *gappy]:
            announce(f"learning: {name}")
            own = ranges.get(name, Range()).in_units(*units[name])
            modeled[name] = Column(series[name], seconds, despike and name in varying, seed, own)
        record = _Record(series, modeled, list(varying))
        folds = record.folds(np.random.default_rng(seed)) if check else []
        for name in varying:
            trial, tested = record.trial(name), [f for f in folds if f.hides(name)]
            if check and not tested:
                notes.append(f"no artificial gaps fit into {name!r}, so its error is not known")
            delays, promising = (1, False) if kind == "linear" else trial.embedding()
            analog = kind == "analog" or (promising and bool(tested))
            chosen, checked, widening = Candidate(kind or "linear"), None, 1.0
            if tested:
                candidates = _candidates(trial, tuple(helpers), analog)
                # npSEM is too slow to be fitted many times.
                checked = _check(
                    name, tested[: 1 if analog else None], candidates, delays, announce
                )
                chosen = checked.best(chosen, kind)
                widening = checked.widening(chosen)
            mean, variance, noise = trial.estimate(chosen, delays, announce(f"filling: {name}"))
            center, scale = units[name]
            near, far = Z95 * widening * np.sqrt([variance, variance + noise])
            curves = mean, mean - near, mean + near, mean - far, mean + far
            result.bands[name] = Band(*(center + scale * curve for curve in curves))
            result.spikes[name] = modeled[name].spikes
            periods = modeled[name].periods() if chosen.kind and chosen.cycles else []
            used = tuple(other for other in trial.others if other not in chosen.without)
            own = trial.smoothed(used, chosen.cycles).estimate.noise
            is_plain = chosen.kind == "linear" and not chosen.arrows
            growth = float(np.sqrt(own.max() / own.min())) if is_plain else 1.0
            result.findings[name] = Findings(chosen, checked, scale, periods, growth, widening)
    return result


def _varying(columns: Columns, role: str, notes: list[str]) -> dict[str, np.ndarray]:
    """The columns that there is something to learn from."""
    varying = {}
    for name, values in columns.items():
        present = values[~np.isnan(values)]
        if not len(present):
            raise InputError(f"The {role} {name!r} is empty: it has no values. Leave it out.")
        if len(present) > 1 and np.ptp(present) <= 1e-13 * np.abs(present).max():
            outcome = "its gaps get that value" if role == "column" else "it is left out"
            notes.append(f"{role} {name!r} is constant, so {outcome}")
        elif len(present) < FEWEST_VALUES:
            raise InputError(
                f"The {role} {name!r} is too short to learn from: it has {len(present)} "
                f"value{'s' * (len(present) > 1)}, and at least {FEWEST_VALUES} are needed."
            )
        else:
            varying[name] = values
    return varying


def _units(values: Float[np.ndarray, " T"]) -> tuple[float, float]:
    """The mean and the standard deviation, which a wild value must not set."""
    # Dividing by the largest value first keeps the squares from overflowing.
    peak = np.nanmax(np.abs(values))
    usual = values / peak
    if not spikes.is_mostly_level(usual):
        usual = usual[~spikes.gross(usual)]
    size = np.nanmax(np.abs(usual))
    return peak * np.nanmean(usual), peak * size * np.nanstd(usual / size)


class _Record:
    """Every series, with the values of one set of artificial gaps hidden, or with none."""

    def __init__(
        self,
        series: Columns,
        modeled: Mapping[str, Column],
        columns: list[str],
        gaps: ArtificialGaps | None = None,
        whole: Completed | None = None,
    ) -> None:
        self.series, self.modeled, self.columns = series, modeled, columns
        shape = len(series[columns[0]]), len(series)
        self.gaps = gaps or ArtificialGaps(np.zeros(shape, bool), np.zeros(shape[0], int))
        hidden = dict(zip(series, self.gaps.hidden.T, strict=True))
        self._trials = {name: Trial(column, hidden[name]) for name, column in modeled.items()}
        self.completed = {}
        for name, values in series.items() if len(series) > 1 else ():
            if name in modeled:
                self.completed[name] = self._trials[name].completed()
            else:
                lines = interpolate(np.where(hidden[name], np.nan, values)[:, None])[:, 0]
                self.completed[name] = lines, np.zeros(shape[0])
        self.whole = whole or self.completed
        for name in columns if gaps is None else ():
            if modeled[name].excuse_spikes(self._others(name)):
                self._trials[name] = Trial(modeled[name], hidden[name])

    def _others(self, name: str) -> Completed:
        return {other: both for other, both in self.completed.items() if other != name}

    def hides(self, name: str) -> bool:
        return bool(self._trials[name].hidden.any())

    def trial(self, name: str) -> Trial:
        trial = self._trials[name]
        trial.others, trial.whole = self._others(name), self.whole
        return trial

    def folds(self, rng: np.random.Generator) -> list["_Record"]:
        """Sets of artificial gaps, until there are enough to judge by."""
        known = [self.modeled[n].series if n in self.modeled else x for n, x in self.series.items()]
        missing, count = np.isnan(known).T, len(self.columns)
        sets: list[ArtificialGaps] = []
        for _ in range(_MOST_FOLDS):
            gaps = artificial_gaps(missing, count, rng, sets)
            for values, hidden in zip(known, gaps.hidden.T, strict=True):
                left = values[~np.isnan(values) & ~hidden]
                if len(left) < 2 * FEWEST_VALUES // 3 or np.ptp(left) == 0:
                    hidden[:] = False
            sets += [gaps] * bool(gaps.hidden[:, :count].any())
            sizes = sum(np.array([len(g.lengths), g.lengths.sum()]) for g in sets)
            if np.all(sizes >= count * np.array([_ENOUGH_GAPS, _ENOUGH_VALUES])):
                break
        return [_Record(self.series, self.modeled, self.columns, g, self.completed) for g in sets]


def _candidates(trial: Trial, covariates: tuple[str, ...], analog: bool) -> list[Candidate]:
    lacking = [(), tuple(trial.others), covariates, *((name,) for name in covariates)]
    candidates = [
        Candidate(None),
        *(Candidate("linear", names) for names in dict.fromkeys(lacking)),
    ]
    if len(trial.column.cycles.frequencies):
        candidates.append(Candidate("linear", cycles=False))
    if trial.column.has_components:
        candidates.append(Candidate("linear", arrows=True))
    if analog:
        candidates += [Candidate("analog", names) for names in dict.fromkeys([(), covariates])]
    return candidates


def _check(
    name: str, folds: list[_Record], candidates: list[Candidate], delays: int, announce: Announce
) -> Check:
    estimates, trials = {}, [fold.trial(name) for fold in folds]
    for candidate in candidates:
        progress = bool(candidate.kind) and announce(f"checking {name}: {candidate}")
        estimates[candidate] = [trial.estimate(candidate, delays, progress) for trial in trials]
    column = folds[0].columns.index(name)
    own, gaps = trials[0].column, [fold.gaps for fold in folds]
    return Check.of(own.series, column, gaps, estimates, own.range.period)
