"""Take a snapshot of a model, so that a run uses the values which its functions read now."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxda.core import Cycle, Problem, StateSpaceModel
from jaxda.core.snapshots.snapshot import holds_user_code, snapshot
from jaxda.core.timing.schedule import Stepping
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.numerics.trees import with_fields

ONE_STEP = Stepping(1, regular=True, skips=False)


def as_it_reads_now(model: StateSpaceModel, cycles: Cycle) -> StateSpaceModel:
    """The model for one run through these cycles. Every verb calls this before it compiles."""
    if not holds_user_code((model, cycles)):
        return model
    rows = jax.tree.map(lambda leaf: leaf[:1], replace(cycles, stepping=ONE_STEP))
    model, reads = snapshot(model, _exercise, rows)
    return with_fields(model, _reads=reads)


def _exercise(model: StateSpaceModel, rows: Cycle) -> list[Any]:
    """Use each part of the model once, in the ways in which the methods do."""
    cycle, key, found = jax.tree.map(lambda leaf: leaf[0], rows), jax.random.key(0), []

    def attempt(use: Callable[[], Any]) -> None:
        # Few models allow every use. If the run needs one that fails, it will say why.
        with suppress(Exception):
            found.append(use())

    attempt(lambda: Problem(model, cycle))
    if not found:
        return []
    problem: Problem = found.pop()
    context, x = Context(key, 2, problem, cycle, cycle.inputs), jnp.zeros(problem.layout.size)
    x = x.astype(problem.dtype)
    attempt(lambda: EnsembleBelief.initial(context))
    if found and not model.dynamics.on_host:  # which runs its Python in every step
        attempt(lambda: found[0].advance(context))
    if cycle.value is None:
        attempt(lambda: problem.draw_observation(x, cycle, key))
    else:
        attempt(lambda: problem.evidence(x[None], replace(cycle, ages=None)))
    return found
