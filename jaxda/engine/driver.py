"""`assimilate`: plan a run, hand it to the time loop, and make a `Result` of what that gives."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxda.core import Cycle, Estimate, Observations, Result, StateSpaceModel, TimeAxis
from jaxda.core.arguments import flag, keys_for, random_key
from jaxda.core.results.feedback import Flag
from jaxda.core.results.status import Fault, Status, enforce
from jaxda.core.timing.clock import Clock
from jaxda.engine.assimilator import (
    Assimilator,
    FilterState,
    Lag,
    Record,
    check_problem,
    key_argument,
)
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.checkpoints.checkpoint import Checkpoint
from jaxda.engine.checkpoints.fingerprint import Fingerprint
from jaxda.engine.checks.doubts import noises_of, note_roots, prior_variance, with_doubts
from jaxda.engine.chunked import can_run_in_chunks, run_in_chunks
from jaxda.engine.method import Method
from jaxda.engine.run_plan import SHORT_WINDOW, Plan, plan_run
from jaxda.engine.screening import shown
from jaxda.engine.time_loop import run_whole_record
from jaxda.numerics.callbacks import finished
from jaxda.numerics.devices import Devices, readable, splits_state
from jaxda.numerics.progress import progress_bar
from jaxda.numerics.trees import chosen, is_traced, namespace, with_fields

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
    devices: Devices = None,
    throw: bool = True,
    progress: bool = False,
    gate: Any = None,
) -> Result:
    """Filter, and with a lag smooth, a record of observations.

    It works under `jit`, `vmap` and `grad`. Outside them, on a CPU, one compiled loop serves
    records of every length.

    Args:
        model: the state-space model.
        observations: the record. With a stack, every array of the result has a leading axis over
            its records, and each is run as if alone, with the one key or with one of its own.
        method: `Kalman()`, `ETKF()`, `ParticleFilter()` and so on.
        members: the ensemble size; `Kalman` ignores it.
        lag: how many later observations the smoothed estimate uses, or "all".
        lag_steps: count the lag in model steps instead; `smoothed` is then at every model step.
        key: a random key or a seed; `Kalman` needs none, and a resumed run keeps its own.
        save: any of "ensemble", "covariance" and "forecast", to keep as well as the moments.
        resume: the `state` of an earlier result, to go on from instead of `model.initial`.
        devices: share the members among "all" devices of every process, so many, or those listed.
            Or split the state too, as in {"state": 4, "members": 2} or by a `Mesh` with those axes.
        throw: raise `DivergenceError` if the run fails, and warn of doubtful results. If false,
            both are left in `result.status`.
        progress: show a progress bar.
        gate: leave out an entry whose innovation exceeds this many times the root of the
            forecast's variance plus its own. `result.gated` and `result.feedback` show which.
    """
    asked = Lag.of(lag, lag_steps)
    check_problem(model, observations, method, stacks=True)
    if flag("throw", throw) and method._scales_noise():
        note_roots(model, type(method).__name__, method)
    options: Any = {"members": members, "save": save, "devices": devices, "gate": gate}
    plan = plan_run(model, observations, method, asked, resume=resume, **options)
    if not observations._is_stack:
        return _assimilate(model, observations, method, plan, asked, key, throw, progress)

    def one(cycles: Cycle, rest: Plan, key: Any) -> Result:
        own = rest._replace(run=with_fields(plan.run, cycles=cycles))
        return _assimilate(model, observations, method, own, asked, key, False, progress)

    own_start = 0 if resume is not None and np.ndim(resume.axis.lengths) else None
    axes: Any = None, own_start, 0, 0, 0, None, 0
    arguments = plan.run.cycles, plan._replace(run=None), keys_for(len(observations), key)
    result = jax.vmap(one, (0, Plan(*axes), 0))(*arguments)
    check = jax.vmap(enforce) if is_traced((result.status, result.axis)) else enforce
    return check(result.status, result.axis, result) if throw else result


def _assimilate(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    plan: Plan,
    asked: Lag,
    key: Any,
    throw: bool,
    progress: bool,
) -> Result:
    """Run the cycles of the plan, which are those of the record, or of one record of the stack."""
    run, carry, axis, smoothed_axis, seen, rows, refused = plan
    run.budget.check_history(len(axis))
    # A resumed run goes on with its own key, unless it is given another.
    start = key_argument(key, method) if carry is None else carry
    if carry is not None and key is not None:
        start = carry._replace(key=random_key(key))
    name, window = type(method).__name__, run.window.lag
    earlier = len(seen) - len(smoothed_axis)
    slides = window < earlier + len(smoothed_axis) - 1
    extent = _Extent(len(smoothed_axis), min(window, earlier), slides)
    with progress_bar(name, len(axis), flag("progress", progress)) as bar:
        arguments = run, start, bar, extent, rows
        loop = _run
        if axis.is_stacked:
            loop = partial(_run, length=axis.lengths)
        elif can_run_in_chunks(run, start):
            # Records too short to fill a short window share the program of those that do.
            loop = partial(
                _run_on_host, slides or (window == asked.length and window <= SHORT_WINDOW)
            )
        elif run.budget.is_doubtful(method.reruns) and not is_traced(arguments):
            run.budget.check_compiled(_run, arguments, name)
        outcome = finished(lambda: loop(*arguments), progress or model.dynamics.on_host)
    if refused is not False:
        failed = replace(outcome.status, code=np.int32(Fault.TIMES), cycle=np.int32(0))
        outcome = outcome._replace(status=chosen(refused, failed, outcome.status))
    if throw:
        outcome = enforce(outcome.status, axis, outcome)

    labels = model.initial.labels
    common: Any = {
        "gaussian": not method.has_members,
        "_labels": labels,
        "_axes": model.initial._axes,
    }

    def estimate(axis: TimeAxis, marginals: Marginal | None) -> Any:
        marginals = shown(model, marginals)
        return marginals and Estimate(axis, *marginals, **common)

    def own_columns(rows: Array | None) -> Array | None:
        """A resumed run may have been padded to the width of its window."""
        columns = observations.values.shape[-1]
        return rows if rows is None or rows.shape[1] == columns else rows[:, :columns]

    records = outcome.records
    kind = run.layout, name, run.members, *asked.arguments.values()
    if axis.is_stacked and extent.revised:  # the padding of the new times lies before them all
        order = np.arange(len(seen) - extent.revised, len(seen), dtype=np.int32) - axis.lengths
        revised_axis = Clock.of(seen).select((..., order, slice(None)))
    else:
        revised_axis = seen[earlier - extent.revised : earlier]
    return Result(
        axis,
        *shown(model, records.filtered),  # pyright: ignore[reportOptionalIterable]
        **common,
        smoothed=estimate(smoothed_axis, records.smoothed or records.filtered),
        forecast=estimate(axis, records.forecast),
        revised=estimate(revised_axis, outcome.revised),
        log_likelihoods=records.log_likelihood,
        ess=records.ess,
        innovation=own_columns(records.innovation),
        innovation_variance=own_columns(records.innovation_variance),
        status=outcome.status,
        state=Checkpoint(
            outcome.carry,
            Fingerprint.of(model, method, observations),
            seen[-window - 1 :],
            *kind,
            labels=labels,
        ),
        lag=asked.length,
        _feedback=jax.tree.map(own_columns, records.feedback),
    )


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
    start: FilterState | PRNGKeyArray,
    bar: Int[Array, ""] | None,
    extent: _Extent,
    step_rows: np.ndarray | None,
    length: Int[Array, ""] | None = None,
) -> _Outcome:
    """With a `length`, the cycles after so many are padding."""
    carry, records, window = run_whole_record(run, start, bar, extent.slides, length)
    facts = lax.stop_gradient((records, noises_of(run, run.cycles), prior_variance(run)))
    spare = None if length is None else extent.new - length
    status = with_doubts(status_of(records, spare), run, *facts)
    records, revised = _at_own_times(run, records, window, extent, step_rows, spare)
    if splits_state(run.mesh):  # even the moments are too large for one device
        return _Outcome(carry, records, revised, readable(status, run.mesh))
    return _Outcome(carry, *readable((records, revised, status), run.mesh))


def _run_on_host(
    slides: bool,
    run: Assimilator,
    start: FilterState | PRNGKeyArray,
    bar: Int[Array, ""] | None,
    extent: _Extent,
    step_rows: np.ndarray | None,
) -> _Outcome:
    """`_run`, with all that depends on the record's length done in NumPy."""
    wanted = extent.new + extent.revised
    carry, records, window, noises, prior = run_in_chunks(run, start, bar, slides, wanted)
    with np.errstate(all="ignore"):
        status = with_doubts(status_of(records), run, records, noises, prior)
    records, revised = _at_own_times(run, records, window, extent, step_rows)
    return jax.device_put(_Outcome(carry, records, revised, status), may_alias=True)


def _at_own_times(
    run: Assimilator,
    records: Record,
    window: Marginal | None,
    extent: _Extent,
    step_rows: np.ndarray | None,
    spare: Int[Array, ""] | None = None,
) -> tuple[Record, Marginal | None]:
    """The records with each smoothed estimate in the row of its time, and the revised ones."""
    if window is None:
        return records, None
    xp = namespace(records.fault)

    def join(left: Array, inside: Array) -> Array:
        if run.window.by_steps:
            steps = left.reshape(len(left) * left.shape[1], *left.shape[2:])
            return xp.concatenate([steps[step_rows], inside])
        return xp.concatenate([left if spare is None else xp.roll(left, spare, 0), inside[1:]])

    smoothed = jax.tree.map(join, records.smoothed, window) if extent.slides else window
    if spare is not None:  # the rows of padding repeat the last estimate
        count = len(jax.tree.leaves(smoothed)[0])
        order = xp.minimum(xp.arange(count, dtype=np.int32) + spare, count - 1)
        smoothed = jax.tree.map(lambda rows: rows[order], smoothed)
    revised = None
    if extent.revised:
        revised = jax.tree.map(
            lambda rows: rows[-extent.new - extent.revised : -extent.new], smoothed
        )
    newest = jax.tree.map(lambda rows: rows[-extent.new :], smoothed)
    return records._replace(smoothed=newest), revised


def status_of(records: Record, spare: Int[Array, ""] | None = None) -> Status:
    """`spare` counts the rows of padding."""

    def tally(flags: Bool[Array, " T"]) -> Int[Array, ""]:
        return flags.sum(dtype=np.int32)

    status = Status.of(records.fault)
    if spare is not None:  # what follows looks at the last rows
        records = jax.tree.map(lambda rows: jnp.roll(rows, spare, 0), records)
    if records.ess is not None:
        status = replace(status, collapsed=tally(records.ess < _COLLAPSED_ESS))
    if records.unconverged is not None:
        status = replace(status, unconverged=tally(records.unconverged))
    if records.innovation is not None and records.innovation_variance is not None:
        lost = has_lost_track(records.innovation, records.innovation_variance)
        if records.feedback is not None:  # a gate hides the innovations of a filter that is lost
            flags = records.feedback.flag[3 * len(records.fault) // 4 :]
            gross, used = ((flags == flag.value).sum() for flag in (Flag.GROSS, Flag.USED))
            lost |= (gross >= _FEWEST_TO_JUDGE) & (2 * gross > used)
        status = replace(status, lost_track=lost)
    return status


def has_lost_track(
    innovation: Float[Array, "T p"], expected_variance: Float[Array, "T p"]
) -> Bool[Array, ""]:
    late = 3 * len(innovation) // 4
    xp, misfits = namespace(innovation), innovation[late:] ** 2 / expected_variance[late:]
    total, counts = xp.nansum(misfits, 1), xp.sum(~xp.isnan(misfits), 1, dtype=misfits.dtype)
    judged, missed = xp.sum(counts > 0), xp.sum(total > _LOST_MISFIT * counts)
    return (judged >= _FEWEST_TO_JUDGE) & (2 * missed > judged)
