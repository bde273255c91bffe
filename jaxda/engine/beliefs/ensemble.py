"""A belief held as an ensemble of trajectories."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxda.core import Cycle, Scalar
from jaxda.core import ensemble as statistics
from jaxda.core.grids.blocks import flat_sample
from jaxda.engine.beliefs.belief import Belief, Marginal, Window
from jaxda.engine.beliefs.member_steps import Native, Step, coupled_step, initial_native, observing
from jaxda.engine.context import Context
from jaxda.numerics.fusion import kept
from jaxda.numerics.trees import all_finite


class EnsembleBelief(Belief):
    """An ensemble of trajectories over the lag window.

    Attributes:
        trajectories: (M, slots, n), from the oldest time to the present. An analysis that moves
            them all is a smoother.
        log_weights: (M,), normalised; None if the members count equally.
    """

    trajectories: Float[Array, "M slots n"]
    log_weights: Float[Array, " M"] | None
    variance_scale: Scalar  # from the divisor M - 1 to the one that the method matches
    shape: Window = eqx.field(static=True)
    # Internal: a coupled model's own states, as the last forecast left them.
    native: Native = eqx.field(default=None, kw_only=True)
    # Internal: from a forecast to its analysis, the predictions at the observations' own times.
    seen: Float[Array, "M p"] | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    def initial(context: Context, weighted: bool = False) -> "EnsembleBelief":
        """Draws from the model's initial law, with equal weights or with none."""
        problem, members = context.problem, context.members
        states = flat_sample(problem.model.initial, problem.layout, context.key, members)
        log_weights = jnp.full(members, -jnp.log(members), states.dtype) if weighted else None
        # A delay model starts from a constant history.
        shape = Window(memory=problem.model.dynamics.memory)
        trajectories = jnp.repeat(states[:, None], shape.slots, axis=1)
        return EnsembleBelief(
            trajectories=trajectories,
            log_weights=log_weights,
            variance_scale=jnp.ones((), states.dtype),
            shape=shape,
            native=initial_native(problem, context.key, members),
        )

    @property
    def members(self) -> Float[Array, "M n"]:
        """The present states."""
        return self.trajectories[:, -1]

    @property
    def recent(self) -> Float[Array, "M memory+1 n"]:
        """What the next step reads."""
        return self.trajectories[:, -self.shape.memory - 1 :]

    def with_members(self, members: Float[Array, "M n"]) -> Self:
        """The same past with a new present."""
        past = self.trajectories[:, :-1]
        return replace(self, trajectories=jnp.concatenate([past, members[:, None]], axis=1))

    def descended(self, ancestors: Int[Array, " M"]) -> Self:
        """With each member's past taken from its ancestor. The weights stay as they are."""
        paths, own = jax.tree.map(
            lambda rows: jnp.asarray(rows).at[ancestors].get(wrap_negative_indices=False),
            (self.trajectories, self.native),
        )
        return replace(self, trajectories=paths, native=own)

    def with_divisor(self, lost_members: Scalar | float) -> Self:
        count = len(self.trajectories)
        scale = jnp.asarray((count - 1) / (count - lost_members), self.trajectories.dtype)
        return replace(self, variance_scale=scale)

    def marginal(self, members: Float[Array, "M n"]) -> Marginal:
        mean, variance = statistics.moments(members, self.log_weights)
        covariance = self.variance_scale * statistics.covariance(members, self.log_weights)
        return Marginal(mean, self.variance_scale * variance, members, self.log_weights, covariance)

    def window(self) -> Float[Array, "M lag+1 n"]:
        """The states that are smoothed, which end with the present."""
        lag = self.shape.lag
        if self.shape.by_steps:
            return self.trajectories[:, -lag - 1 :]
        return jnp.concatenate([self.trajectories[:, :lag], self.members[:, None]], axis=1)

    def present(self) -> Marginal:
        return self.marginal(self.members)

    def oldest(self, count: int) -> Marginal:
        return jax.vmap(self.marginal, in_axes=1)(self.window()[:, :count])

    def with_lag(self, lag: int, by_steps: bool = False) -> Self:
        shape = Window(lag, by_steps, self.shape.memory)
        # Zeros stand for the times before the start: no transform is moved by them.
        padding = (0, 0), (max(shape.slots - self.shape.slots, 0), 0), (0, 0)
        trajectories = jnp.pad(self.trajectories, padding)[:, -shape.slots :]
        return replace(self, trajectories=trajectories, shape=shape)

    def advance(self, context: Context) -> Self:
        """Run every member to the cycle's time, with noise from the context's key."""
        problem, cycle, inputs, key = context.problem, context.cycle, context.inputs, context.key

        def plain(index: Array, members: Array, past: Any, _: None) -> tuple[Array, None]:
            return problem.step_ensemble(members, cycle, index, inputs, key, past), None

        step = plain if self.native is None else coupled_step(self.members, self.native, context)
        if cycle.ages is None:
            arrived, native = self.stepped(step, cycle, self.native)
            return replace(arrived, native=native)
        step, seen = observing(step, self.members, context)
        arrived, (native, seen) = self.stepped(step, cycle, (self.native, seen))
        return replace(arrived, native=native, seen=seen)

    def stepped(self, step: Step, cycle: Cycle, carry: Any) -> tuple[Self, Any]:
        """`advance`, by a step of the caller's own, which carries something along."""
        lag, by_steps, memory = self.shape
        if by_steps:
            path, carry = _extend(step, self.trajectories, memory, cycle, carry)
            longer = Window(lag + cycle.stepping.bound, True, memory)
            return replace(self, trajectories=path[:, -longer.slots :], shape=longer), carry
        if memory:
            path, carry = _extend(step, self.recent, memory, cycle, carry)
            recent = path[:, -memory - 1 :]
        else:
            members, carry = cycle.stepping.repeat(
                lambda index, both: step(index, both[0], None, both[1]),
                cycle.steps,
                (self.members, carry),
            )
            # Each reader of the forecast would otherwise repeat the end of the last step.
            recent = kept(members)[:, None]
        trajectories = jnp.concatenate([self.window()[:, 1:], recent], axis=1)
        return replace(self, trajectories=trajectories), carry

    def is_finite(self) -> Bool[Array, ""]:
        # The analysis needs this sum too, and it is finite only if all its terms are.
        return all_finite(jnp.sum(self.members, axis=0))


def _extend(
    step: Step, steps: Float[Array, "M slots n"], memory: int, cycle: Cycle, carry: Any
) -> tuple[Float[Array, "M slots+bound n"], Any]:
    """Consecutive model steps, followed by the cycle's. Unused room comes first, as zeros."""
    slots, bound = steps.shape[1], cycle.stepping.bound

    def body(index: Array, both: tuple[Array, Any]) -> tuple[Array, Any]:
        path, carry = both
        recent = lax.dynamic_slice_in_dim(path, slots - 1 - memory + index, memory + 1)
        past = jnp.swapaxes(recent[:-1], 0, 1) if memory else None
        arrived, carry = step(index, recent[-1], past, carry)
        return lax.dynamic_update_index_in_dim(path, arrived, slots + index, 0), carry

    # Time first, so that a step writes one contiguous row, in place.
    path = jnp.pad(jnp.swapaxes(steps, 0, 1), ((0, bound), (0, 0), (0, 0)))
    path, carry = cycle.stepping.repeat(body, cycle.steps, (path, carry))
    if cycle.stepping.skips:
        path = jnp.roll(path, bound - cycle.steps, axis=0)
    return jnp.swapaxes(path, 0, 1), carry
