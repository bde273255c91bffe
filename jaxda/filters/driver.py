"""The time loop."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxda.core.arguments import flag, instance_of, is_traced, random_key, whole_number
from jaxda.core.errors import InputError
from jaxda.core.observations import Observations
from jaxda.core.problem import StateSpaceModel
from jaxda.core.result import Estimate, Result
from jaxda.core.schedule import Cycle
from jaxda.core.status import Status, enforce
from jaxda.core.times import TimeAxis
from jaxda.filters.assimilator import Assimilator, FilterState, Record, check_problem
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
        key: a random key or a seed; `Kalman` needs none, and a resumed run keeps its own.
        save: any of "ensemble", "covariance" and "forecast", to keep as well as the moments.
        resume: the `state` of an earlier result, to go on from instead of `model.initial`.
        throw: raise `DivergenceError` if the run fails, and warn of doubtful results. If false,
            both are left in `result.status`.
        progress: show a progress bar.
    """
    check_problem(model, observations, method)
    if lag != "all":
        if isinstance(lag, str):
            raise InputError(f'lag must be a number of observations or "all", but is {lag!r}.')
        lag = whole_number("lag", lag, 0)
    name, axis, earlier = type(method).__name__, observations.axis, 0
    if resume is not None:
        instance_of("resume", resume, Checkpoint, "the state of an earlier result, result.state")
        axis, earlier = axis.following(resume.axis), len(resume.axis)
        observations = _on_axis(observations, axis)
        model = replace(model, start=resume.time)
        members = resume.members if members is None else members
        key = resume.carry.key if key is None else key

    longest = earlier + len(axis) - 1
    window = longest if lag == "all" else min(lag, max(longest, _SHORT_WINDOW))
    run = Assimilator(model, observations, method, members=members, lag=window, save=save)
    if resume is not None:
        resume.check_continues(
            model, observations.inputs, method=name, members=run.members, lag=lag
        )
    key = random_key(0 if key is None and not method.has_members else key)

    revisions = min(window, earlier)
    carry = None if resume is None else resume.carry
    with progress_bar(name, len(axis)) if flag("progress", progress) else nullcontext() as bar:
        outcome = _run(run, carry, key, bar, window < longest, revisions)
        if progress and not is_traced(outcome):
            jax.block_until_ready(outcome)
    if flag("throw", throw):
        outcome = enforce(outcome.status, axis, outcome)

    records = outcome.records
    revised, seen = None, axis
    if resume is not None:
        seen = resume.axis.joined(axis)
        if outcome.revised is not None:
            revised = Estimate(resume.axis[-revisions:], *outcome.revised)
    layout = model.initial.layout
    return Result(
        axis,
        *records.filtered,
        smoothed=Estimate(axis, *(records.smoothed or records.filtered)),
        forecast=None if records.forecast is None else Estimate(axis, *records.forecast),
        revised=revised,
        log_likelihoods=records.log_likelihood,
        ess=records.ess,
        innovation=records.innovation,
        innovation_variance=records.innovation_variance,
        status=outcome.status,
        state=Checkpoint(outcome.carry, seen[-window - 1 :], layout, name, run.members, lag),
        lag=lag,
    )


def _on_axis(observations: Observations, axis: TimeAxis) -> Observations:
    if axis == observations.axis:
        return observations
    return Observations(axis, observations.values, observations.noise, observations.inputs)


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
    window_slides: bool,
    revisions: int,
) -> _Outcome:
    if carry is None:
        carry = run.init(key)
    else:
        carry = carry._replace(belief=carry.belief.with_lag(run.lag), key=key)
    step, count = run.step, len(run.cycles.time)

    def body(carry: FilterState, row: tuple[Cycle, Array]) -> tuple[FilterState, Record]:
        carry, record = step(carry, row[0])
        if bar is not None:
            tick(bar, row[1] + 1, count)
        # If the window holds every time, it is enough to read it once, at the end.
        return carry, record if window_slides else record._replace(smoothed=None)

    carry, records = lax.scan(body, carry, (run.cycles, jnp.arange(count, dtype=jnp.int32)))

    revised = None
    if run.lag:
        smoothed = carry.belief.window().kept(run.save, run.model.initial.layout)
        if window_slides:
            smoothed = jax.tree.map(
                lambda left, inside: jnp.concatenate([left, inside[1:]]), records.smoothed, smoothed
            )
        records = records._replace(smoothed=jax.tree.map(lambda rows: rows[-count:], smoothed))
        if revisions:
            revised = jax.tree.map(lambda rows: rows[-count - revisions : -count], smoothed)
    return _Outcome(carry, records, revised, _status(records))


def _status(records: Record) -> Status:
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
