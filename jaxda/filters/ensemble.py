"""A belief held as an ensemble of trajectories."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxda.core import ensemble as statistics
from jaxda.core.layout import Inputs, Scalar
from jaxda.core.problem import Problem
from jaxda.core.schedule import Cycle
from jaxda.filters.method import Belief, Marginal, Window, all_finite


class EnsembleBelief(Belief):
    """Each member's states, oldest first: see `Window` for what the slots hold.

    Members without log-weights count equally, and `variance_scale` turns their variance with the
    divisor M - 1 into the one that the method matches.
    """

    trajectories: Float[Array, "M slots n"]
    log_weights: Float[Array, " M"] | None
    variance_scale: Scalar
    shape: Window = eqx.field(static=True)

    @staticmethod
    def draw(
        problem: Problem, members: int, key: PRNGKeyArray, weighted: bool = False
    ) -> "EnsembleBelief":
        states = problem.layout.flatten(problem.model.initial.sample(key, members))
        log_weights = jnp.full(members, -jnp.log(members), states.dtype) if weighted else None
        # A delay model starts from a constant history.
        shape = Window(memory=problem.model.dynamics.memory)
        trajectories = jnp.repeat(states[:, None], shape.slots, axis=1)
        return EnsembleBelief(
            trajectories=trajectories,
            log_weights=log_weights,
            variance_scale=jnp.ones((), states.dtype),
            shape=shape,
        )

    @property
    def members(self) -> Float[Array, "M n"]:
        return self.trajectories[:, -1]

    def with_members(self, members: Float[Array, "M n"]) -> Self:
        """The same past with a new present."""
        past = self.trajectories[:, :-1]
        return replace(self, trajectories=jnp.concatenate([past, members[:, None]], axis=1))

    def with_divisor(self, lost_members: Scalar | float) -> Self:
        count = len(self.trajectories)
        scale = jnp.asarray((count - 1) / (count - lost_members), self.trajectories.dtype)
        return replace(self, variance_scale=scale)

    def _marginal(self, members: Float[Array, "M n"]) -> Marginal:
        mean, variance = statistics.moments(members, self.log_weights)
        covariance = self.variance_scale * statistics.covariance(members, self.log_weights)
        return Marginal(mean, self.variance_scale * variance, members, self.log_weights, covariance)

    def _lagged(self) -> Float[Array, "M lag n"]:
        lag = self.shape.lag
        return (
            self.trajectories[:, -lag - 1 : -1]
            if self.shape.by_steps
            else self.trajectories[:, :lag]
        )

    def present(self) -> Marginal:
        return self._marginal(self.members)

    def oldest(self, count: int) -> Marginal:
        states = jnp.concatenate([self._lagged(), self.members[:, None]], axis=1)
        return jax.vmap(self._marginal, in_axes=1)(states[:, :count])

    def with_lag(self, lag: int, by_steps: bool = False) -> Self:
        shape = Window(lag, by_steps, self.shape.memory)
        # Zeros stand for the times before the start: no transform is moved by them.
        padding = (0, 0), (max(shape.slots - self.shape.slots, 0), 0), (0, 0)
        trajectories = jnp.pad(self.trajectories, padding)[:, -shape.slots :]
        return replace(self, trajectories=trajectories, shape=shape)

    def advance(self, problem: Problem, cycle: Cycle, inputs: Inputs, key: PRNGKeyArray) -> Self:
        lag, by_steps, memory = self.shape
        if by_steps:
            path = _extend(problem, self.trajectories, cycle, inputs, key)
            longer = Window(lag + cycle.stepping.bound, True, memory)
            return replace(self, trajectories=path[:, -longer.slots :], shape=longer)
        if memory:
            recent = _extend(problem, self.trajectories[:, lag:], cycle, inputs, key)[
                :, -memory - 1 :
            ]
        else:
            recent = problem.propagate(self.members, cycle, inputs, key)[:, None]
        lagged = jnp.concatenate([self._lagged(), self.members[:, None]], axis=1)[:, 1:]
        return replace(self, trajectories=jnp.concatenate([lagged, recent], axis=1))

    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.members)


def _extend(
    problem: Problem,
    steps: Float[Array, "M slots n"],
    cycle: Cycle,
    inputs: Inputs,
    key: PRNGKeyArray,
) -> Float[Array, "M slots+bound n"]:
    """Consecutive model steps, followed by the cycle's. Unused room comes first, as zeros."""
    slots, bound, memory = steps.shape[1], cycle.stepping.bound, problem.model.dynamics.memory

    def step(index: Array, path: Array) -> Array:
        recent = lax.dynamic_slice_in_dim(path, slots - 1 - memory + index, memory + 1)
        past = jnp.swapaxes(recent[:-1], 0, 1) if memory else None
        arrived = problem.step_ensemble(recent[-1], cycle, index, inputs, key, past)
        return lax.dynamic_update_index_in_dim(path, arrived, slots + index, 0)

    # Time first, so that a step writes one contiguous row, in place.
    path = jnp.pad(jnp.swapaxes(steps, 0, 1), ((0, bound), (0, 0), (0, 0)))
    path = cycle.stepping.repeat(step, cycle.steps, path)
    if cycle.stepping.skips:
        path = jnp.roll(path, bound - cycle.steps, axis=0)
    return jnp.swapaxes(path, 0, 1)
