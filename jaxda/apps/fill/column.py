"""One column: its spikes, its cycles and its fitted models, and each candidate's estimate of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxda.apps.fill import angles, spikes
from jaxda.apps.fill.check import Candidate
from jaxda.apps.fill.covariates import Helpers
from jaxda.apps.fill.cycles import find_cycles, periods
from jaxda.apps.fill.gaps import Estimate, bridged
from jaxda.apps.fill.imputation import Embedding, best_embedding, impute
from jaxda.apps.fill.limits import Limits
from jaxda.apps.fill.linear_model import LinearModel, Smoothed

# Told of each slow stage as it begins; it answers with the `progress` to give to `fit`.
Announce = Callable[[str], bool | str]
# Each series with its gaps filled from itself alone, and the spread of what was filled in.
Completed = Mapping[str, tuple[np.ndarray, np.ndarray]]

_SPIKE_ROUNDS = 3
_TURNING = 0.1  # the deviation of a direction's cosine and sine from which they are tried
_NOTABLE = 0.01  # the share of the variance from which a cycle is named


class Range(NamedTuple):
    """The values that a column can take: those within limits, or with a period, directions."""

    limits: Limits = Limits()
    period: float = 0.0

    def in_units(self, center: float, scale: float) -> "Range":
        return Range(Limits(*((x - center) / scale for x in self.limits)), self.period / scale)


class Column:
    """A series with mean 0 and variance 1. Its models are fitted when they are first needed."""

    def __init__(
        self,
        values: Float[np.ndarray, " T"],
        seconds: float | None,
        despike: bool,
        seed: int,
        own: Range,
    ) -> None:
        self.values, self.seconds, self.seed, self.range = values, seconds, seed, own
        self.nobody = Helpers.of(len(values))
        despike = despike and not spikes.is_mostly_level(values)
        self.spikes = spikes.gross(values) & despike
        model, smoothed = self._fit_alone()
        for _ in range(_SPIKE_ROUNDS * despike):
            if (more := spikes.surprising(smoothed)).any():
                smoothed = model.smooth(np.where(more, np.nan, self.series), self.nobody)
            found = spikes.confirmed(values, smoothed)
            if (found == self.spikes).all():
                smoothed = model.smooth(self.series, self.nobody) if more.any() else smoothed
                break
            self.spikes = found
            model, smoothed = self._fit_alone()
        self.strengths = smoothed.strengths
        alone = model.with_growth(self.series, self.nobody, smoothed)
        self._models: dict[tuple[tuple[str, ...], bool], LinearModel] = {((), True): alone}

    @property
    def series(self) -> Float[np.ndarray, " T"]:
        return np.where(self.spikes, np.nan, self.values)

    @property
    def has_components(self) -> bool:
        """Whether it is a direction that varies enough for its cosine and sine to add anything."""
        if not (period := self.range.period):
            return False
        return all(np.nanstd(x) > _TURNING for x in angles.components(self.series, period).values())

    @cached_property
    def components(self) -> list[tuple["Column", float, float]]:
        """A direction's cosine and sine, each with the mean and the scale that it had."""
        found = []
        for part in angles.components(self.series, self.range.period).values():
            center, scale = float(np.nanmean(part)), float(np.nanstd(part))
            own = Column((part - center) / scale, self.seconds, False, self.seed, Range())
            found.append((own, center, scale))
        return found

    def _fit_alone(self) -> tuple[LinearModel, Smoothed]:
        self.cycles = find_cycles(self.series, self.seconds)
        rng = np.random.default_rng(self.seed)
        model = LinearModel.fit(self.series, self.cycles.frequencies, self.nobody, rng)
        return model, model.smooth(self.series, self.nobody)

    def model(self, names: tuple[str, ...], cycles: bool, helpers: Helpers) -> LinearModel:
        """Fitted to the whole record, with the helpers of these names."""
        if (names, cycles) not in self._models:
            frequencies = self.cycles.frequencies[: None if cycles else 0]
            rng = np.random.default_rng(self.seed)
            model = LinearModel.fit(self.series, frequencies, helpers, rng)
            smoothed = model.smooth(self.series, helpers)
            self._models[names, cycles] = model.with_growth(self.series, helpers, smoothed)
        return self._models[names, cycles]

    def excuse_spikes(self, others: Completed) -> bool:
        """What the other series explain is an event, and no spike. Tells whether any was."""
        if not (others and (before := self.spikes.sum())):
            return False
        helpers = Helpers.of(len(self.values), list(others.values()))
        smoothed = self.model(tuple(others), True, helpers).smooth(self.series, helpers)
        self.spikes &= spikes.confirmed(self.values, smoothed)
        return bool(self.spikes.sum() < before)

    def periods(self) -> list[float]:
        """Those of the cycles worth naming, in steps, the strongest first."""
        notable = self.cycles.certain & (self.strengths**2 / 2 > _NOTABLE * self._variability)
        order = np.argsort(-self.strengths[notable])
        return periods(self.cycles.frequencies[notable][order], len(self.values), self.seconds)

    @property
    def _variability(self) -> float:
        """The variance about a straight line, since a trend can dwarf a plain cycle."""
        rows = np.flatnonzero(~np.isnan(self.series))
        line = np.polyval(np.polyfit(rows, self.series[rows], 1), rows)
        return float(np.var(self.series[rows] - line))


@dataclass
class Trial:
    """A column with some values hidden, or none, and the other series as they then are.

    Attributes:
        whole: the other series with nothing hidden, to which the models are first fitted.
    """

    column: Column
    hidden: Bool[np.ndarray, " T"]
    others: Completed = field(default_factory=dict)
    whole: Completed = field(default_factory=dict)
    _done: dict[tuple, Smoothed] = field(default_factory=dict)

    @property
    def series(self) -> Float[np.ndarray, " T"]:
        series, period = np.where(self.hidden, np.nan, self.column.series), self.column.range.period
        if not (period and self.hidden.any()):
            return series
        # The whole turns of what is left must not tell which way the hidden values went.
        turned = angles.unwound(series, period)
        return turned - period * np.round(np.nanmean(turned - series) / period)

    def _helpers(self, names: tuple[str, ...], source: Completed) -> Helpers:
        return Helpers.of(len(self.hidden), [source[name] for name in names])

    def smoothed(self, names: tuple[str, ...] = (), cycles: bool = True) -> Smoothed:
        if (names, cycles) not in self._done:
            model = self.column.model(names, cycles, self._helpers(names, self.whole))
            helpers = self._helpers(names, self.others)
            if self.hidden.any():  # so that it forgets the hidden values
                model = model.refitted(
                    self.series, helpers, np.random.default_rng(self.column.seed)
                )
            self._done[names, cycles] = model.smooth(self.series, helpers)
        return self._done[names, cycles]

    def completed(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, noise = self.smoothed().estimate
        lacking = np.isnan(self.series)
        return np.where(lacking, mean, self.series), np.sqrt(variance + noise) * lacking

    def embedding(self) -> Embedding:
        names = tuple(self.others)
        left = self.series - self.smoothed().fixed
        covariates = self._helpers(names, self.others).values
        return best_embedding(left, covariates, self.smoothed(names).innovations)

    def estimate(self, candidate: Candidate, delays: int, progress: bool | str) -> Estimate:
        free = self._estimate(candidate, delays, progress)
        return free._replace(mean=np.clip(free.mean, *self.column.range.limits))

    def _by_components(self) -> Estimate:
        parts, period = [], self.column.range.period
        for column, center, scale in self.column.components:
            trial = Trial(column, self.hidden, self.others, self.whole)
            mean, variance, noise = trial.estimate(Candidate("linear"), 1, False)
            parts.append(Estimate(center + scale * mean, scale**2 * variance, scale**2 * noise))
        phase = angles.mean_phase(self.column.series, period)
        return angles.direction_of(parts[0], parts[1], phase, period)

    def _estimate(self, candidate: Candidate, delays: int, progress: bool | str) -> Estimate:
        if candidate.kind is None:
            return bridged(self.series, self.smoothed().estimate.noise)
        if candidate.arrows:
            return self._by_components()
        names = tuple(name for name in self.others if name not in candidate.without)
        helped, alone = self.smoothed(names, candidate.cycles), self.smoothed()
        estimate = helped.estimate
        if candidate.kind == "analog":
            covariates = self._helpers(names, self.others).values
            left = impute(self.series - alone.fixed, covariates, delays, self.column.seed, progress)
            estimate = Estimate(left.mean + alone.fixed, left.variance + helped.doubt, left.noise)
        if not helped.doubt.any():
            return estimate
        # Where the helpers are absent too, the column's own model knows more.
        own = np.clip(helped.doubt / (alone.estimate.variance + 1e-300), 0, 1)
        mean, variance, noise = own * np.array(alone.estimate) + (1 - own) * np.array(estimate)
        # What the helpers explain elsewhere is signal, though the column alone takes it for noise.
        signal = np.maximum(noise - estimate.noise, 0)
        return Estimate(mean, variance + signal, noise - signal)
