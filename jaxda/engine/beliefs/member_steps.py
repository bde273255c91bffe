"""Model steps for the two cases in which a member must carry more than its state along.

A `Coupled` model keeps states of its own, of which the filter sees only some fields. And in a
window of observations, each is compared with the members at its own time, so their predictions are
gathered as the steps pass.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Problem, State
from jaxda.engine.context import Context
from jaxda.errors import InputError
from jaxda.models.coupled import Coupled, CoupledSamples

# The earlier steps that a delay model reads.
Past = Float[Array, "M memory n"] | None
# step(number, members, past, carry) gives the members and the carry one model step later.
Step = Callable[[Int[Array, ""], Float[Array, "M n"], Past, Any], tuple[Float[Array, "M n"], Any]]
# For a coupled model, the arrays of its own states, with the members on their leading axis.
Native = tuple[Array, ...] | None


def initial_native(problem: Problem, key: PRNGKeyArray, members: int) -> Native:
    initial = problem.model.initial
    if not isinstance(problem.model.dynamics, Coupled):
        return None
    if not isinstance(initial, CoupledSamples):
        raise InputError(
            "A Coupled model starts from states of its own: give initial=dynamics.samples(states)."
        )
    return initial.sample_native(key, members)


def increment_to(model: Any, native: tuple[Array, ...], fields: State) -> list[Array | None]:
    """The change to one member's own state that would give it these fields."""
    state = model.initial.rebuilt(native)
    own = jax.tree.map(lambda a, b: a.astype(b.dtype), model.dynamics.to_fields(state), fields)
    return model.dynamics.increment(state, own, fields)


def coupled_step(members: Float[Array, "M n"], native: Native, context: Context) -> Step:
    """The step of a coupled model, whose carry is its own states.

    The last analysis changed only `members`. That change is added to the model's own states, in
    equal parts over the first steps of the interval.
    """
    problem, cycle, inputs, key = context.problem, context.cycle, context.inputs, context.key
    model, layout = problem.model, problem.layout
    dynamics, initial = model.dynamics, model.initial
    if not (isinstance(dynamics, Coupled) and isinstance(initial, CoupledSamples)):
        raise InputError(
            "The earlier run was of a Coupled model, so this one must be too, with "
            "initial=dynamics.samples(states)."
        )
    increments = problem.by_members(
        lambda own, x: increment_to(model, own, layout.unflatten(x)), native, members
    )
    parts = jnp.clip(cycle.steps, 1, dynamics.increment_steps)

    def step(index: Array, members: Array, past: Past, native: Any) -> tuple[Array, Any]:
        t = cycle.start + index.astype(cycle.step_size.dtype) * cycle.step_size
        share = jnp.where(index < parts, 1 / parts.astype(float), 0)

        def one(x: Array, own: tuple, increment: list, white: Array) -> tuple[Array, tuple]:
            state = dynamics.added(initial.rebuilt(own), increment, share)
            state = dynamics.stepped(t, state, inputs)
            if problem.process_noise is not None:
                calm = layout.flatten(dynamics.to_fields(state)).astype(x.dtype)
                both = map(layout.unflatten, (calm, calm + problem.process_noise.color(white)))
                state = dynamics.added(state, dynamics.increment(state, *both))
            return problem.arrived(dynamics.to_fields(state), x), tuple(jax.tree.leaves(state))

        white = problem.white(len(members), cycle, index, key)
        return problem.by_members(one, members, native, increments, white)

    return step


def observing(
    step: Step, members: Float[Array, "M n"], context: Context
) -> tuple[Step, Float[Array, "M p"]]:
    """Extend a step so that it gathers the members' predictions of a window's observations.

    An observation between two steps is predicted by linear interpolation, so each step adds its
    share to a sum.

    Returns:
        The new step, whose carry is the pair of the old carry and that sum; and the share of the
        members at the start of the interval, with which the sum begins.
    """
    cycle = context.cycle
    assert cycle.ages is not None
    back = cycle.ages / cycle.step_size.astype(cycle.ages.dtype)  # in steps

    def share_of(members: Array, to_go: Array) -> Array:
        time = cycle.time - to_go.astype(cycle.time.dtype) * cycle.step_size
        # Covariates change at the end of the interval only.
        inputs = jax.tree.map(lambda a, b: jnp.where(to_go > 0, a, b), context.inputs, cycle.inputs)
        then = replace(cycle, time=time, inputs=inputs, ages=None)
        predicted = context.problem.by_members(lambda x: context.problem.predict(x, then), members)
        oldest = cycle.steps.astype(back.dtype)
        weights = 1 - jnp.abs(jnp.minimum(back, oldest) - to_go.astype(back.dtype))[None]
        return jnp.where(weights > 0, weights * predicted, 0)

    def watched(index: Array, members: Array, past: Past, carry: tuple) -> tuple[Array, tuple]:
        members, inner = step(index, members, past, carry[0])
        return members, (inner, carry[1] + share_of(members, cycle.steps - 1 - index))

    return watched, share_of(members, cycle.steps)
