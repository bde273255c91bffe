"""How each way of filling a column did on artificial gaps, which is best, and how wide its band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxda.apps.fill.gaps import Z95, ArtificialGaps, Estimate
from jaxda.core.angles import nearest

Kind = Literal["analog", "linear"]

_NAMES = {"analog": "npSEM", "linear": "linear model", None: "interpolation"}
_ROUNDING = 1e-20  # two methods that are both exact differ by less
_RESAMPLES = 200


class Candidate(NamedTuple):
    """A model, or with no `kind` interpolation, and what it goes without.

    Attributes:
        arrows: it models a direction's cosine and sine, and not the unwound angle.
    """

    kind: Kind | None
    without: tuple[str, ...] = ()
    cycles: bool = True
    arrows: bool = False

    def __str__(self) -> str:
        lacking = ["cycles"] * (not self.cycles) + list(self.without)
        name = _NAMES[self.kind] + " of the cosine and sine" * self.arrows
        return name + f", without {' or '.join(lacking)}" * bool(lacking)


@dataclass(frozen=True)
class Check:
    """One column's hidden values.

    Attributes:
        numbers: the gap that each lay in.
        misses: each candidate's estimate less the value.
        spreads: the standard deviation that the candidate gave for that.
    """

    numbers: Int[np.ndarray, " n"]
    misses: dict[Candidate, Float[np.ndarray, " n"]]
    spreads: dict[Candidate, Float[np.ndarray, " n"]]

    @staticmethod
    def of(
        series: Float[np.ndarray, " T"],
        column: int,
        folds: Sequence[ArtificialGaps],
        estimates: dict[Candidate, list[Estimate]],
        period: float,
    ) -> "Check":
        """From each candidate's estimate in each fold. An angle errs by at most half its period."""
        hidden = np.array([gaps.hidden[:, column] for gaps in folds])
        numbers = np.array([gaps.numbers + k * len(series) for k, gaps in enumerate(folds)])
        parts = {name: np.swapaxes(rows, 0, 1) for name, rows in estimates.items()}
        return Check(
            np.unique(numbers[hidden], return_inverse=True)[1],
            {
                name: nearest((part[0] - series)[hidden], 0.0, period)
                for name, part in parts.items()
            },
            {name: np.sqrt(part[1] + part[2])[hidden] for name, part in parts.items()},
        )

    @property
    def lengths(self) -> Int[np.ndarray, " gaps"]:
        return np.bincount(self.numbers)

    def rmse(self, candidate: Candidate) -> float:
        return float(np.sqrt(np.mean(self.misses[candidate] ** 2)))

    def covered(self, candidate: Candidate, widening: float = 1.0) -> float:
        """The share of the values inside the 95% band for an observation."""
        margins = Z95 * widening * self.spreads[candidate]
        return float(np.mean(np.abs(self.misses[candidate]) <= margins))

    def lead(self, first: Candidate, second: Candidate) -> float:
        """By how many standard errors the first is better. Each gap counts as one trial."""
        gains = np.bincount(self.numbers, self.misses[second] ** 2 - self.misses[first] ** 2)
        if len(gains) < 2:
            return 0.0
        return float(gains.mean() / (gains.std(ddof=1) / np.sqrt(len(gains)) + _ROUNDING))

    def best(self, usual: Candidate, kind: Kind | None) -> Candidate:
        """The usual model, unless another is better by a standard error, or interpolation at all.

        With `kind`, only models of that kind may be chosen.
        """
        allowed = [c for c in self.misses if kind is None or c.kind == kind]
        chosen = min([usual, *(c for c in allowed if self.lead(c, usual) > 1)], key=self.rmse)
        if kind is None and self.rmse(Candidate(None)) < self.rmse(chosen):
            return min(allowed, key=self.rmse)
        return chosen

    def widening(self, candidate: Candidate) -> float:
        """What multiplies the band, so that it holds 95% of the values.

        One gap's values err together, so the factor is uncertain. It is shrunk towards 1 as by
        James and Stein, with a variance from resampling the gaps.
        """
        sizes = np.abs(self.misses[candidate]) / self.spreads[candidate] / Z95
        order, count = np.argsort(sizes), len(self.lengths)
        shares = np.random.default_rng(0).exponential(size=(_RESAMPLES, count))
        needed = [
            np.quantile(sizes[order], 0.95, weights=row[self.numbers[order]], method="inverted_cdf")
            for row in [np.ones(count), *shares]
        ]
        logs = np.log(np.maximum(needed, 0.01))
        return float(np.exp(logs[0] * max(1 - logs[1:].var() / (logs[0] ** 2 + _ROUNDING), 0)))
