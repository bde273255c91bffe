"""Check that the compiler splits a model correctly, before a run trusts it to.

The user writes a model for the whole grid, and XLA divides each operation among the devices. Some
releases of jaxlib do that wrongly, and say nothing. One known fault is with values that are written
into part of an array whose length the devices do not divide, as when a halo is filled. So one step
and one observation are computed both ways, whatever the release.

A Fourier transform across the cut is not left to XLA at all. It would gather every member on every
device, and on a CPU it then often fails, as it gives the transform an array in the wrong order.
"""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from jaxda.core import Cycle, Layout, Problem, StateSpaceModel
from jaxda.core.grids.blocks import Blocks
from jaxda.core.results.status import after_check
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.engine.user_code import ONE_STEP
from jaxda.errors import AssimilationWarning, InputError
from jaxda.numerics import limits
from jaxda.numerics.devices import ROWS, sharing, split
from jaxda.numerics.trees import is_traced

# How many states a step may hold at once, for each member.
_WORK_SPACE = 16
# A member is shaken by this share of its size, so that no two neighbours are alike.
_SHAKE = 0.01


def checked_when_split(
    model: StateSpaceModel, cycles: Cycle, layout: Layout
) -> tuple[Layout, Cycle]:
    """The layout in which the model can be trusted, and the cycles, which wait for the check."""
    if not isinstance(layout, Blocks):
        return layout, cycles
    context = nullcontext if is_traced((model, cycles)) else eval_context
    with context():
        first = jax.tree.map(lambda leaf: leaf[0], replace(cycles, stepping=ONE_STEP, ages=None))
        model, first = jax.tree.map(_constant, (model, replace(first, steps=np.int32(1))))
    belief = eqx.filter_eval_shape(_first_members, model, first, layout.plain, 2)
    if _has_fft(eqx.filter_make_jaxpr(_outcome)(model, first, layout.plain, belief)[0].jaxpr):
        return replace(layout, needs_whole=True), cycles
    members = max(2, layout.mesh.shape[ROWS])
    size = _WORK_SPACE * members * layout.size * np.dtype(model.initial.dtype).itemsize
    if size > limits.device_memory(layout.count):
        warnings.warn(
            "The state is too large to check a split step against a whole one, and some releases "
            "of jaxlib split a model wrongly. Run the model split on a smaller grid first.",
            AssimilationWarning,
            stacklevel=5,
        )
        return layout, cycles
    with context():
        agrees = _agrees(model, first, layout, members)
    return layout, replace(cycles, step_size=after_check(_refuse_unless, agrees, cycles.step_size))


def _has_fft(jaxpr: Jaxpr) -> bool:
    return any(
        step.primitive.name == "fft" or any(map(_has_fft, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _context(model: StateSpaceModel, cycle: Cycle, layout: Layout, members: int) -> Context:
    problem = Problem(model, cycle, split=layout)
    return Context(jax.random.key(0), members, problem, cycle, cycle.inputs)


def _first_members(*setting: Any) -> EnsembleBelief:
    return EnsembleBelief.initial(_context(*setting))


def _outcome(model: StateSpaceModel, cycle: Cycle, layout: Layout, belief: EnsembleBelief) -> tuple:
    """The members after one step, and what they predicted of the observation before it."""
    context = _context(model, cycle, layout, len(belief.members))
    seen = None if cycle.value is None else context.evidence(belief.members).predicted
    return layout.unflatten(belief.advance(context).members), seen


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


@eqx.filter_jit
def _agrees(model: StateSpaceModel, cycle: Cycle, layout: Blocks, members: int) -> Bool[Array, "2"]:
    """Whether the step is the same split as whole, and whether the observation is."""

    def on_every_device(tree: Any) -> Any:
        return lax.with_sharding_constraint(tree, NamedSharding(layout.mesh, PartitionSpec()))

    with sharing(layout.mesh):
        belief = _first_members(model, cycle, layout, members)
        states = belief.trajectories
        shakes = layout.normal(jax.random.key(1), members, states.dtype)[:, None]
        states += _SHAKE * jnp.abs(states) * shakes
        belief = split(replace(belief, trajectories=states), members)
        ours = on_every_device(_outcome(model, cycle, layout, belief))
    states, native = on_every_device((layout.unflatten(states), belief.native))
    belief = replace(belief, trajectories=layout.plain.flatten(states), native=native)
    theirs = on_every_device(_outcome(model, cycle, layout.plain, belief))

    def is_close(found: Array, expected: Array) -> Array:
        known = jnp.isfinite(expected)
        slack = float(jnp.finfo(found.dtype).eps) ** 0.5 * jnp.where(known, abs(expected), 0).max()
        return (~known | (abs(found - expected) <= slack)).all()

    close = jax.tree.map(is_close, ours, theirs)
    return jnp.stack([jnp.array([True, *jax.tree.leaves(part)]).all() for part in close])


def _refuse_unless(agrees: Any) -> np.ndarray:
    agrees = np.asarray(agrees)
    if not agrees.all():
        part = "observation operator" if agrees[..., 0].all() else "model's step"
        raise InputError(
            f"The {part} gives other values on a split state than on a whole one: JAX "
            f"{jax.__version__} divides it among the devices wrongly. Upgrade JAX, which may "
            "need a newer Python. Or, where it writes into part of an array with .at[].set or "
            "dynamic_update_slice, use jnp.roll, jnp.pad or jnp.concatenate. Or divide only the "
            'members, with devices="all".'
        )
    return agrees.all(axis=-1)
