"""Feed a record to the time loop a chunk at a time, so that its length needs no new compilation.

JAX compiles a program for one shape of its arguments. Here the loop is compiled for a chunk of a
fixed number of cycles, and is told how many of them to run. NumPy joins what the chunks give. That
needs Python between the chunks, so it is only for a call outside `jit`, `vmap` and `grad`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxda.core import Cycle, State
from jaxda.engine.assimilator import Assimilator, FilterState, Record
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.beliefs.gaussian import GaussianBelief, smoothed_by, step_back
from jaxda.engine.checks.doubts import Noises, noises_of, prior_variance
from jaxda.engine.time_loop import Progress, Start, begun, last_window, time_loop
from jaxda.numerics.scans.chunks import at_top_level, chunk_size, over_chunks, scan_some
from jaxda.numerics.trees import first_row, with_fields


class Joined(NamedTuple):
    """What the chunks gave, in NumPy but for the last state. `with_doubts` reads the last two."""

    carry: FilterState
    records: Record
    window: Marginal | None
    noises: Noises
    prior_variance: State | None


def can_run_in_chunks(run: Assimilator, start: Start) -> bool:
    """Results are joined on the host, so only a run on the first CPU device can gain by this."""
    if not at_top_level() or run.mesh is not None or jax.default_backend() != "cpu":
        return False
    if run.method._all_at_once():
        return False
    arrays = [leaf for leaf in jax.tree.leaves((run, start)) if isinstance(leaf, jax.Array)]
    home = jax.local_devices()[0]
    has_keys = any(  # which NumPy cannot hold
        jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(run.cycles)
    )
    return not has_keys and all(leaf.devices() == {home} for leaf in arrays)


def run_in_chunks(
    run: Assimilator, start: Start, bar: Int[Array, ""] | None, slides: bool, wanted: int
) -> Joined:
    """Run every cycle.

    Args:
        slides: whether to record the smoothed estimates that leave the lag window.
        wanted: if none leave it, how many of the window's newest estimates are needed.
    """
    cycles = jax.tree.map(np.asarray, run.cycles)
    run = with_fields(run, cycles=jax.tree.map(lambda leaf: leaf[:1], cycles))
    lag, by_steps, _ = run.window
    linked = lag and not (slides or by_steps or run.method.has_members or run.method.reruns)
    if linked and (whole := _smoothed_by_links(run, start, cycles, bar, wanted)) is not None:
        return whole
    *handed, prior = _begin(run, start)
    carry, (records, noises) = _forwards(run, handed, cycles, bar, "smoothed" if slides else None)
    window = _last_window(run, carry.belief) if lag or by_steps else None
    window, prior = jax.tree.map(np.asarray, (window, prior))
    return Joined(carry, records, window, noises, prior)


_last_window = eqx.filter_jit(last_window)


@eqx.filter_jit
def _begin(run: Assimilator, start: Start) -> tuple[FilterState, State | None]:
    return begun(run, start), prior_variance(run)


def _forwards(
    run: Assimilator, handed: list[FilterState], cycles: Cycle, bar: Any, keep: str | None
) -> tuple[FilterState, tuple[Record, Noises]]:
    """Run the chunks in turn. `keep` is as for `_run_chunk`.

    The first state comes in a list and is taken out of it. If the caller held on to it, a large
    ensemble would stay in memory for the whole run.
    """
    budget, total = run.budget, np.int32(len(cycles.time))

    def advance(carry: FilterState, chunk: Cycle, count: Any, done: Any) -> tuple[FilterState, Any]:
        arguments = run, carry, chunk, count, Progress(bar, done, total), keep
        if done == 0 and budget.is_doubtful(run.method.reruns):
            budget.check_compiled(_run_chunk, arguments, type(run.method).__name__)
        return _run_chunk(*arguments)

    each = budget.bytes_per_time + 3 * cycles.value[0].nbytes  # pyright: ignore
    each += 3 * budget.belief_bytes * (keep == "link")
    return over_chunks(advance, handed.pop(), cycles, chunk_size(cycles, each))


@eqx.filter_jit
def _run_chunk(
    run: Assimilator,
    carry: FilterState,
    chunk: Cycle,
    count: Int[Array, ""],
    progress: Progress,
    keep: str | None,
) -> tuple[FilterState, tuple[Record, Noises]]:
    """Run the first `count` cycles of a chunk.

    `keep` says what `Record.smoothed` is to hold: the "smoothed" estimate that leaves the lag
    window, the "link" from a Gaussian's present to its past, or with None, nothing.
    """
    cycle_of = run.step

    def step(carry: FilterState, cycle: Cycle) -> tuple[FilterState, Record]:
        carry, record = cycle_of(carry, cycle)
        if keep == "link":
            return carry, record._replace(smoothed=first_row(carry.belief.links))  # pyright: ignore
        return carry, record if keep else record._replace(smoothed=None)

    carry, records = time_loop(step, carry, chunk, progress, partial(scan_some, count=count))
    return carry, (records, noises_of(run, chunk))


def _smoothed_by_links(
    run: Assimilator, start: Start, cycles: Cycle, bar: Any, wanted: int
) -> Joined | None:
    """Smooth a whole record with a `GaussianBelief`. For any other belief, this gives None.

    A lag window as long as the record would bring that length into the program. So the filter runs
    with a window of one time, and records each cycle's link. A second pass goes back along them.
    """
    window, earlier = run.window, None
    run = with_fields(run, window=window._replace(lag=1))
    if isinstance(start, FilterState):
        if type(belief := start.belief) is not GaussianBelief:
            return None
        turn = -1 - int(np.asarray(belief.newest))
        earlier = jax.tree.map(lambda ring: np.roll(np.asarray(ring), turn, 0), belief.links)
        links = jax.tree.map(lambda rows: rows[:0], earlier)
        start = start._replace(belief=replace(belief, links=links, shape=type(window)()))
    carry, prior = _begin(run, start)
    if type(carry.belief) is not GaussianBelief:
        return None
    carry, (records, noises) = _forwards(run, [carry], cycles, bar, "link")

    def in_window(*parts: np.ndarray) -> np.ndarray:
        missing = window.lag - sum(map(len, parts))
        if len(parts) == 1 and missing == 0:
            return parts[0]
        padding = np.zeros((max(missing, 0), *parts[0].shape[1:]), parts[0].dtype)
        return np.concatenate([padding, *parts])[-window.lag :]

    links = jax.tree.map(in_window, *filter(None, (earlier, records.smoothed)))
    rows = jax.tree.map(lambda leaf: leaf[::-1][:wanted], links)
    n, dtype = links.mean.shape[1], links.mean.dtype
    _, past = over_chunks(
        lambda later, chunk, count, _: _backwards(run, later, chunk, count),
        (np.zeros(n, dtype), np.eye(n, dtype=dtype)),
        rows,
        chunk_size(rows, run.budget.bytes_per_time),
    )
    smoothed = jax.tree.map(lambda a, b: np.concatenate([a[::-1], b[-1:]]), past, records.filtered)
    belief = replace(carry.belief, links=links, newest=np.int32(window.lag - 1), shape=window)
    records = records._replace(smoothed=None)
    return Joined(carry._replace(belief=belief), records, smoothed, noises, prior)


@eqx.filter_jit
def _backwards(run: Assimilator, later: Any, links: Any, count: Any) -> tuple:
    def body(later: Any, link: Any) -> tuple[Any, Marginal]:
        later = step_back(later, link)
        return later, smoothed_by(link, *later).kept(run.save, run.model.initial.layout)

    return scan_some(body, jax.tree.map(jnp.asarray, later), links, count)
