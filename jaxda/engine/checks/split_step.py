"""Check that the compiler splits a model correctly, before a run trusts it to.

The user writes a model for the whole grid, and XLA divides each operation among the devices. Some
releases of jaxlib do that wrongly, and say nothing. One known fault is with values that are written
into part of an array whose length the devices do not divide, as when a halo is filled. So one step
and one observation are computed both ways, whatever the release.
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
from jaxda.numerics.trees import first_row, is_traced

# How many states a step may hold at once, for each member.
_WORK_SPACE = 16
# A member is shaken by this share of its size, so that no two neighbours are alike.
_SHAKE = 0.01


def checked_when_split(model: StateSpaceModel, cycles: Cycle, layout: Layout) -> Cycle:
    """The cycles, once the model is known to give the same split by this layout as whole."""
    if not isinstance(layout, Blocks):
        return cycles
    members = max(2, layout.mesh.shape[ROWS])
    size = _WORK_SPACE * members * layout.size * np.dtype(model.initial.dtype).itemsize
    if size > limits.device_memory(layout.count):
        warnings.warn(
            "The state is too large to check a split step against a whole one, and some releases "
            "of jaxlib split a model wrongly. Run the model split on a smaller grid first.",
            AssimilationWarning,
            stacklevel=5,
        )
        return cycles
    hidden = is_traced((model, cycles))
    with nullcontext() if hidden else eval_context():
        first = jax.tree.map(lambda leaf: leaf[:1], replace(cycles, stepping=ONE_STEP))
        model, first = jax.tree.map(_constant, (model, first))
        agrees = _agrees(model, first, layout, members)
    return replace(cycles, step_size=after_check(_refuse_unless, agrees, cycles.step_size))


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


@eqx.filter_jit
def _agrees(
    model: StateSpaceModel, cycles: Cycle, layout: Blocks, members: int
) -> Bool[Array, "2"]:
    """Whether the step is the same split as whole, and whether the observation is."""
    cycle, key = replace(first_row(cycles), steps=jnp.int32(1), ages=None), jax.random.key(0)

    def context_in(own: Layout) -> Context:
        return Context(key, members, Problem(model, cycle, split=own), cycle, cycle.inputs)

    def outcome(belief: EnsembleBelief, own: Layout) -> tuple[Any, Any]:
        context = context_in(own)
        seen = None if cycle.value is None else context.evidence(belief.members).predicted
        return own.unflatten(belief.advance(context).members), seen

    def on_every_device(tree: Any) -> Any:
        return lax.with_sharding_constraint(tree, NamedSharding(layout.mesh, PartitionSpec()))

    with sharing(layout.mesh):
        belief = EnsembleBelief.initial(context_in(layout))
        states = belief.trajectories
        states += _SHAKE * jnp.abs(states) * layout.normal(key, members, states.dtype)[:, None]
        belief = split(replace(belief, trajectories=states), members)
        ours = on_every_device(outcome(belief, layout))
    states, native = on_every_device((layout.unflatten(states), belief.native))
    belief = replace(belief, trajectories=layout.plain.flatten(states), native=native)
    theirs = on_every_device(outcome(belief, layout.plain))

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
