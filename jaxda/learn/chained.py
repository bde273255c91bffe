"""The records of a stack as one run, end to end, for what sums a loss over their cycles."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxda.core import Cycle, Observations, Problem, StateSpaceModel
from jaxda.core.stacks import with_rows
from jaxda.core.timing.clock import Clock
from jaxda.core.timing.timetable import timetable
from jaxda.engine.assimilator import Assimilator, FilterState, Record
from jaxda.engine.context import Stream
from jaxda.engine.method import Method
from jaxda.numerics.trees import with_fields


class Chained(Assimilator):
    """The filter starts anew, with random numbers of its own, wherever a record begins."""

    places: Int[Array | np.ndarray, " T"]  # each cycle's row in its own record

    def __init__(
        self, model: StateSpaceModel, stack: Observations, method: Method, **options: Any
    ) -> None:
        clock, joined = Clock.of(stack.axis), partial(end_to_end, stack)
        table = timetable(model, clock, None, reruns=False)
        table = with_fields(table, cycles=jax.tree.map(joined, table.cycles))
        super().__init__(model, with_rows(stack, joined), method, _timetable=table, **options)
        self.places = np.nonzero(clock.known[..., 0])[1].astype(np.int32)

    def _place(self, number: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.asarray(self.places)[number]

    def _step(
        self, problem: Problem, state: FilterState, cycle: Cycle
    ) -> tuple[FilterState, Record]:
        def anew() -> FilterState:
            run = with_fields(self, cycles=jax.tree.map(lambda leaf: leaf[None], cycle))
            begun = run.init(Stream.INITIAL.key(state.key, state.cycles_done))
            return state._replace(belief=begun.belief, inputs=begun.inputs)

        begins = (self._place(state.cycles_done) == 0) & (state.cycles_done > 0)
        return super()._step(problem, lax.cond(begins, anew, lambda: state), cycle)


def end_to_end(stack: Observations, rows: Any) -> Any:
    """An array with a stack's two leading axes, as one sequence with no padding."""
    return rows[np.arange(len(stack.axis)) < np.asarray(stack.lengths)[:, None]]


def one_run(
    model: StateSpaceModel, observations: Observations, method: Method, **options: Any
) -> Assimilator:
    """Of a record or a stack."""
    kind = Chained if observations.axis.is_stacked else Assimilator
    return kind(model, observations, method, **options)
