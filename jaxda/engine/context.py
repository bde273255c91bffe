"""One cycle, as a method sees it, and where its random key comes from."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxda.core import Covariance, Cycle, Evidence, Inputs, Problem
from jaxda.localization.neighborhoods import near_observations
from jaxda.localization.tapers import Taper


@dataclass(frozen=True)
class Context:
    """What a method may know of the present cycle. States are flat vectors of n entries.

    Attributes:
        key: a random key of this call's own.
        members: the ensemble size; 0 for a method that has none.
    """

    key: PRNGKeyArray
    members: int
    # The rest are internal.
    problem: Problem
    cycle: Cycle
    inputs: Inputs  # the covariates that hold over the interval
    shifts: Float[Array, "M p"] | None = None  # see `Problem.evidence`
    # From the space in which bounded variables are analysed, back to the model's.
    restore: Callable[[Float[Array, "count n"]], Float[Array, "count n"]] = lambda states: states
    # For a belief that holds only some of the state's entries: the evidence of the whole members.
    given: Evidence | None = None

    @staticmethod
    def of_evidence(key: PRNGKeyArray, evidence: Evidence) -> "Context":
        """For an analysis outside any run, by a method that `analyzes_by_site`."""
        absent: Any = None
        return Context(key, len(evidence.log_terms), absent, absent, None, given=evidence)

    @property
    def value(self) -> Float[Array, " p"]:
        """The observation, with NaN where an entry is missing."""
        assert self.cycle.value is not None
        return self.cycle.value

    @property
    def noise(self) -> Covariance:
        """The covariance of the observation's error."""
        return self.problem.noise_at(self.cycle)

    @property
    def is_observed(self) -> Bool[Array, ""]:
        """Whether any entry is. If none is, an analysis should leave the forecast as it stands."""
        return ~jnp.isnan(self.value).all() if self.given is None else self.given.observed.any()

    def predict(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """The noise-free observation of one state."""
        return self.problem.predict(self.restore(x[None])[0], self.cycle)

    def evidence(self, members: Float[Array, "M n"]) -> Evidence:
        """The observation, set against these members."""
        if self.given is not None:
            return self.given
        return self.problem.evidence(self.restore(members), self.cycle, self.shifts)

    def reach(self, taper: Taper) -> tuple[Int[Array, "p K"], Float[Array, "p K"]]:
        """For a serial method: the places near each observation, and the taper's weights there.

        Places number the state's n entries and then the p observations. Rows end in weights of 0.
        """
        return near_observations(taper, self.problem.layout.size)

    def with_key(self, key: PRNGKeyArray) -> Self:
        return replace(self, key=key)


class Stream(enum.IntEnum):
    """Independent random streams from one key.

    A twin experiment may give one key to `simulate` and `assimilate`, and no member then shares the
    truth's noise. A cycle's key depends on its number alone, so resuming changes nothing.
    """

    # Far from small numbers, which `jax.random.split` and users' own `fold_in` take.
    INITIAL = 0x6A780001
    FORECAST = enum.auto()
    ANALYSIS = enum.auto()
    TRUE_INITIAL = enum.auto()
    TRUE_FORECAST = enum.auto()
    TRUE_OBSERVATION = enum.auto()

    def key(self, key: PRNGKeyArray, cycle: Int[Array, ""] | int = 0) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.fold_in(key, self.value), cycle)
