"""The time loop."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxda.core.arguments import flag, instance_of, is_traced, random_key
from jaxda.core.bounds import with_fields
from jaxda.core.observations import Observations
from jaxda.core.problem import StateSpaceModel
from jaxda.core.result import Estimate, Result
from jaxda.core.schedule import Cycle, plan_cycles, step_axis
from jaxda.core.status import Status, enforce
from jaxda.core.times import TimeAxis
from jaxda.filters.assimilator import Assimilator, FilterState, Record, check_problem, lag_argument
from jaxda.filters.checkpoint import Checkpoint
from jaxda.filters.method import Marginal, Method
from jaxda.filters.progress import progress_bar, tick

# A window this short is never cut to fit the record, so that a run fed one observation at a time
# keeps one shape, and one compiled program.
_SHORT_WINDOW = 64
_COLLAPSED_ESS = 1.5
_LOST_MISFIT = 6.0
_FEWEST_TO_JUDGE = 10


def assimilate(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    members: int | None = None,
    lag: int | Literal["all"] = 0,
    lag_steps: int | Literal["all"] | None = None,
    key: Any = None,
    save: str | Iterable[str] | None = None,
    resume: Checkpoint | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Result:
    """Filter, and with a lag smooth, a record of observations.

    The loop is compiled once for each set of shapes, and works under `jit`, `vmap` and `grad`.

    Args:
        model: the state-space model.
        observations: the record.
        method: `Kalman()`, `ETKF()`, `ParticleFilter()` and so on.
        members: the ensemble size; `Kalman` ignores it.
        lag: how many later observations the smoothed estimate uses, or "all".
        lag_steps: count the lag in model steps instead; `smoothed` is then at every model step.
        key: a random key or a seed; `Kalman` needs none, and a resumed run keeps its own.
        save: any of "ensemble", "covariance" and "forecast", to keep as well as the moments.
        resume: the `state` of an earlier result, to go on from instead of `model.initial`.
        throw: raise `DivergenceError` if the run fails, and warn of doubtful results. If false,
            both are left in `result.status`.
        progress: show a progress bar.
    """
    check_problem(model, observations, method)
    length, by_steps = lag_argument(lag, lag_steps)
    name, axis, earlier = type(method).__name__, observations.axis, 0
    if resume is not None:
        instance_of("resume", resume, Checkpoint, "the state of an earlier result, result.state")
        axis, earlier = axis.following(resume.axis), len(resume.axis)
        observations = _on_axis(observations, axis)
        model = replace(model, start=resume.time)
        members = resume.members if members is None else members
        key = resume.carry.key if key is None else key

    smoothed_axis, rows = axis, None
    if by_steps:
        cycles = plan_cycles(model.dynamics, axis, model.start_time(axis), None)
        smoothed_axis, rows = step_axis(cycles, axis, with_start=resume is None)
    # A window needs no more room than every time so far, with the initial state and its history.
    times = earlier + len(smoothed_axis)
    room = times + by_steps * model.dynamics.memory
    window = room if length == "all" else min(length, max(room, _SHORT_WINDOW))
    lags: dict[str, Any] = {"lag_steps" if by_steps else "lag": window}
    run = Assimilator(model, observations, method, members=members, save=save, **lags)
    if resume is not None:
        settings = {"method": name, "members": run.members, "lag": lag, "lag_steps": lag_steps}
        resume.check_continues(model, observations.inputs, **settings)
    key = random_key(0 if key is None and not method.has_members else key)

    extent = _Extent(len(smoothed_axis), min(window, earlier), slides=window < times - 1)
    carry = None if resume is None else resume.carry
    with progress_bar(name, len(axis)) if flag("progress", progress) else nullcontext() as bar:
        outcome = _run(run, carry, key, bar, extent, rows)
        if progress and not is_traced(outcome):
            jax.block_until_ready(outcome)
    if flag("throw", throw):
        outcome = enforce(outcome.status, axis, outcome)

    def estimate(axis: TimeAxis, marginals: Marginal | None) -> Any:
        return marginals and Estimate(axis, *marginals, gaussian=not method.has_members)

    records = outcome.records
    seen = smoothed_axis if resume is None else resume.axis.joined(smoothed_axis)
    settings = model.initial.layout, name, run.members, lag, lag_steps
    return Result(
        axis,
        *records.filtered,
        gaussian=not method.has_members,
        smoothed=estimate(smoothed_axis, records.smoothed or records.filtered),
        forecast=estimate(axis, records.forecast),
        revised=estimate(seen[earlier - extent.revised : earlier], outcome.revised),
        log_likelihoods=records.log_likelihood,
        ess=records.ess,
        innovation=records.innovation,
        innovation_variance=records.innovation_variance,
        status=outcome.status,
        state=Checkpoint(outcome.carry, seen[-window - 1 :], *settings),
        lag=length,
    )


def _on_axis(observations: Observations, axis: TimeAxis) -> Observations:
    return with_fields(observations, axis=axis)


class _Extent(NamedTuple):
    """How many smoothed rows there are, for new times and for earlier ones."""

    new: int
    revised: int
    slides: bool  # if not, the window holds every time, and is read once, at the end


class _Outcome(NamedTuple):
    carry: FilterState
    records: Record  # with `smoothed` moved to the rows of its own times
    revised: Marginal | None
    status: Status


@eqx.filter_jit
def _run(
    run: Assimilator,
    carry: FilterState | None,
    key: PRNGKeyArray,
    bar: Int[Array, ""] | None,
    extent: _Extent,
    step_rows: np.ndarray | None,
) -> _Outcome:
    lag, by_steps, _ = run.window
    if carry is None:
        carry = run.init(key)
    else:
        carry = carry._replace(belief=carry.belief.with_lag(lag, by_steps), key=key)
    step, count = run.step, len(run.cycles.time)

    def body(carry: FilterState, row: tuple[Cycle, Array]) -> tuple[FilterState, Record]:
        carry, record = step(carry, row[0])
        if bar is not None:
            tick(bar, row[1] + 1, count)
        return carry, record if extent.slides else record._replace(smoothed=None)

    carry, records = lax.scan(body, carry, (run.cycles, jnp.arange(count, dtype=jnp.int32)))
    if not (lag or by_steps):
        return _Outcome(carry, records, None, status_of(records))

    def join(left: Array, inside: Array) -> Array:
        if by_steps:
            return jnp.concatenate([lax.collapse(left, 0, 2)[step_rows], inside])
        return jnp.concatenate([left, inside[1:]])

    smoothed = carry.belief.oldest(lag + 1).kept(run.save, run.model.initial.layout)
    if extent.slides:
        smoothed = jax.tree.map(join, records.smoothed, smoothed)
    revised = None
    if extent.revised:
        revised = jax.tree.map(
            lambda rows: rows[-extent.new - extent.revised : -extent.new], smoothed
        )
    records = records._replace(smoothed=jax.tree.map(lambda rows: rows[-extent.new :], smoothed))
    return _Outcome(carry, records, revised, status_of(records))


def status_of(records: Record) -> Status:
    def tally(flags: Bool[Array, " T"]) -> Int[Array, ""]:
        return jnp.sum(flags, dtype=jnp.int32)

    status = Status.of(records.fault)
    if records.ess is not None:
        status = replace(status, collapsed=tally(records.ess < _COLLAPSED_ESS))
    if records.unconverged is not None:
        status = replace(status, unconverged=tally(records.unconverged))
    if records.innovation is not None and records.innovation_variance is not None:
        late = 3 * len(records.fault) // 4
        misfit = jnp.nanmean(records.innovation[late:] ** 2 / records.innovation_variance[late:], 1)
        judged, missed = tally(~jnp.isnan(misfit)), tally(misfit > _LOST_MISFIT)
        status = replace(status, lost_track=(judged >= _FEWEST_TO_JUDGE) & (2 * missed > judged))
    return status
