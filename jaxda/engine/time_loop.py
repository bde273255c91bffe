"""The time loop, which calls `Assimilator.step` once for each cycle of a record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxda.core import Cycle
from jaxda.engine.assimilator import Assimilator, FilterState, Record
from jaxda.engine.beliefs.belief import Belief, Marginal
from jaxda.numerics.progress import tick
from jaxda.numerics.scans.checkpointing import checkpointed_scan
from jaxda.numerics.trees import chosen

# A new run starts from a random key, and a resumed one from the state that the earlier run left.
Start = FilterState | PRNGKeyArray
Step = Callable[[FilterState, Cycle], tuple[FilterState, Record]]


class Progress(NamedTuple):
    """The progress bar, if there is one, and how many of the record's cycles have been run."""

    bar: Int[Array, ""] | None
    done: Int[ArrayLike, ""]
    total: Int[ArrayLike, ""]


def time_loop(
    step: Step, carry: FilterState, cycles: Cycle, progress: Progress, scan: Callable[..., Any]
) -> tuple[FilterState, Record]:
    """The state after these cycles, and a record of each. `scan` is a form of `lax.scan`."""
    before = carry.cycles_done - progress.done

    def body(carry: FilterState, cycle: Cycle) -> tuple[FilterState, Record]:
        carry, record = step(carry, cycle)
        tick(progress.bar, carry.cycles_done - before, progress.total)
        return carry, record._replace(gross=None)  # which only a loss reads

    return scan(body, carry, cycles)


def begun(run: Assimilator, start: Start) -> FilterState:
    """The state before the first cycle."""
    if not isinstance(start, FilterState):
        return run.init(start)
    held = jax.tree.map(lambda old, new: old.astype(new.dtype), start.inputs, run.cycles.inputs)
    return start._replace(belief=start.belief.with_lag(*run.window[:2]), inputs=held)


def last_window(run: Assimilator, belief: Belief) -> Marginal:
    """The smoothed estimates of the times that are still in the lag window when the run ends."""
    return belief.oldest(run.window.lag + 1).kept(run.save, run.layout)


def run_whole_record(
    run: Assimilator,
    start: Start,
    bar: Int[Array, ""] | None,
    slides: bool,
    length: Int[Array, ""] | None = None,
) -> tuple[FilterState, Record, Marginal | None]:
    """Run every cycle in one program, which `jit`, `vmap` and `grad` can transform.

    Args:
        slides: whether to record the smoothed estimates that leave the lag window.
        length: for a record of a stack, how many cycles are real. The rest are padding.

    Returns:
        The last state, the records and the last window.
    """
    carry, count = begun(run, start), len(run.cycles.time)
    if all_at_once := run.method._all_at_once():
        tick(bar, jnp.int32(count), count)
        carry, records, window = all_at_once(run, carry, slides, length)
        if length is not None:
            real = jnp.arange(count, dtype=jnp.int32) < length
            records = jax.vmap(chosen)(real, records, _idle(records, run.members))
        return carry, records, window
    cycle_of, first = run.step, carry.cycles_done

    def step(carry: FilterState, cycle: Cycle) -> tuple[FilterState, Record]:
        after, record = cycle_of(carry, cycle)
        if length is not None:
            is_real = carry.cycles_done - first < length
            after, record = chosen(is_real, (after, record), (carry, _idle(record, run.members)))
        return after, record if slides else record._replace(smoothed=None)

    # A Gaussian window that holds every time costs more to keep than the steps that fill it.
    outgrows = run.window.lag and not (slides or run.method.has_members)
    scan = lax.scan if outgrows or run.model.dynamics.on_host else checkpointed_scan
    carry, records = time_loop(step, carry, run.cycles, Progress(bar, 0, count), scan)
    return carry, records, last_window(run, carry.belief) if any(run.window[:2]) else None


def _idle(record: Record, members: int) -> Record:
    """A record that adds nothing to the likelihood or to the status."""
    names = "log_likelihood", "fault", "unconverged"
    zeros = jax.tree.map(jnp.zeros_like, {name: getattr(record, name) for name in names})
    ess = None if record.ess is None else jnp.full_like(record.ess, members)
    return record._replace(ess=ess, **zeros)
