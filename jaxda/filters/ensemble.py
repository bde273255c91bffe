"""A belief held as an ensemble of trajectories."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxda.core import ensemble as statistics
from jaxda.core.layout import Inputs
from jaxda.core.problem import Problem
from jaxda.core.schedule import Cycle
from jaxda.filters.method import Belief, Marginal, all_finite


class EnsembleBelief(Belief):
    """Each member's states over the window, oldest first.

    Without log-weights the members count equally and variances have the divisor M - 1.
    """

    trajectories: Float[Array, "M window n"]
    log_weights: Float[Array, " M"] | None

    @staticmethod
    def draw(problem: Problem, members: int, key: PRNGKeyArray, weighted: bool) -> "EnsembleBelief":
        states = problem.layout.flatten(problem.model.initial.sample(key, members))
        log_weights = jnp.full(members, -jnp.log(members), states.dtype) if weighted else None
        return EnsembleBelief(states[:, None], log_weights)

    @property
    def lag(self) -> int:
        return self.trajectories.shape[1] - 1

    @property
    def members(self) -> Float[Array, "M n"]:
        return self.trajectories[:, -1]

    def with_members(self, members: Float[Array, "M n"]) -> Self:
        """The same past with a new present."""
        past = self.trajectories[:, :-1]
        return replace(self, trajectories=jnp.concatenate([past, members[:, None]], axis=1))

    def _marginal(self, members: Float[Array, "M n"]) -> Marginal:
        mean, variance = statistics.moments(members, self.log_weights)
        covariance = statistics.covariance(members, self.log_weights)
        return Marginal(mean, variance, members, self.log_weights, covariance)

    def present(self) -> Marginal:
        return self._marginal(self.members)

    def oldest(self) -> Marginal:
        return self._marginal(self.trajectories[:, 0])

    def window(self) -> Marginal:
        return jax.vmap(self._marginal, in_axes=1)(self.trajectories)

    def with_lag(self, lag: int) -> Self:
        # Zeros stand for the times before the start: no transform is moved by them.
        padded = jnp.pad(self.trajectories, ((0, 0), (max(lag - self.lag, 0), 0), (0, 0)))
        return replace(self, trajectories=padded[:, -lag - 1 :])

    def advance(self, problem: Problem, cycle: Cycle, inputs: Inputs, key: PRNGKeyArray) -> Self:
        arrived = problem.propagate(self.members, cycle, inputs, key)
        shifted = jnp.concatenate([self.trajectories[:, 1:], arrived[:, None]], axis=1)
        return replace(self, trajectories=shifted)

    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.members)
