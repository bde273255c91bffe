"""Work out the shapes of a run before it starts: its cycles, its lag window and its first state."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxda.core import Observations, StateSpaceModel, TimeAxis
from jaxda.core.arguments import instance_of
from jaxda.core.stacks import widened, with_rows
from jaxda.core.timing.clock import Clock
from jaxda.core.timing.schedule import Stepping, plan_cycles, step_axis
from jaxda.core.timing.timetable import Timetable, timetable
from jaxda.engine.assimilator import Assimilator, FilterState, Lag
from jaxda.engine.checkpoints.checkpoint import Checkpoint, arrays_of
from jaxda.engine.checkpoints.network_padding import common_width, with_width
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.localization.tapers import tapers_in
from jaxda.numerics.devices import Devices
from jaxda.numerics.trees import with_fields

# A window this short is never cut to fit the record, so that a run fed one observation at a time
# keeps one shape, and one compiled program.
SHORT_WINDOW = 64


class Plan(NamedTuple):
    """A run that is ready to start. For a stack, the cycles and the axes have a row a record.

    Attributes:
        carry: the state that a resumed run goes on from.
        axis: the times of the observations, counted as the resumed run counts its own.
        smoothed_axis: the times of the smoothed estimates, which `lag_steps` makes more.
        seen: the times that are still in the resumed run's lag window, and then those.
        step_rows: with `lag_steps`, where the loop's output holds each model step.
        refused: whether traced times have turned out to be unusable. It becomes a fault.
    """

    run: Assimilator
    carry: FilterState | None
    axis: TimeAxis
    smoothed_axis: TimeAxis
    seen: TimeAxis
    step_rows: np.ndarray | None
    refused: Any


def plan_run(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    lag: Lag,
    *,
    members: int | None = None,
    save: str | Iterable[str] | None = None,
    resume: Checkpoint | None = None,
    devices: Devices = None,
    gate: Any = None,
) -> Plan:
    """Check the arguments of `assimilate`, and fix the shapes of its loop."""
    if resume is not None:
        instance_of("resume", resume, Checkpoint, "result.state or da.load_checkpoint(path)")
    refused: Any = False
    if _needs_the_times(model, observations, method, lag, resume, devices):
        clock, refused = Clock.of(observations.axis).recalled()
        observations = with_fields(observations, axis=clock)
        if resume is not None:
            clock, changed = Clock.of(resume.axis).recalled()
            resume, refused = replace(resume, axis=clock), refused | changed
    table = _timetable_for(model, observations, method, lag, resume)
    axis = observations.axis.plain if table is None else table.axis
    inputs, width = observations.inputs, None
    if resume is not None:
        if table is None:
            axis = axis.following(resume.axis)
            observations = with_fields(observations, axis=axis)
            model = replace(model, start=resume.time)
        if observations._is_stack:
            inputs = jax.tree.map(lambda leaf: leaf[0], inputs)
        members = resume.members if members is None else members
        settings = lag.arguments | {"members": members if method.has_members else 0}
        arguments = model, inputs, method, observations
        _by_record(lambda own: own.check_continues(*arguments, **settings), resume)
        if (width := common_width(resume, observations)) is not None:
            observations = widened(observations, width)
        method = method._with_covariance() if "factor" in arrays_of(resume.carry.belief) else method

    smoothed_axis, rows = axis, None
    if lag.by_steps:
        cycles = plan_cycles(model.dynamics, axis, model.start_time(axis), None)
        smoothed_axis, rows = step_axis(cycles, axis, with_start=resume is None)
    # A window needs no more room than every time so far, with the initial state and its history.
    room = len(smoothed_axis) + lag.by_steps * model.dynamics.memory
    room += 0 if resume is None else len(resume.axis)
    window = room if lag.length == "all" else min(lag.length, max(room, SHORT_WINDOW))
    options: Any = {"members": members, "save": save, "devices": devices, "gate": gate}
    options |= Lag(window, lag.by_steps).arguments
    if observations._is_stack:
        assert table is not None
        run = _for_all_records(model, observations, method, table, options)
    else:
        run = Assimilator(model, observations, method, _timetable=table, **options)
    if resume is not None and method.reruns and table is None:
        # The window still holds intervals of the earlier record, which may be longer than these.
        held = plan_cycles(model.dynamics, resume.axis, resume.axis.values[0], None).steps[1:]
        stepping = Stepping.of(np.concatenate([held, run.cycles.steps]))
        run = with_fields(run, cycles=replace(run.cycles, stepping=stepping))
    carry = resume and _by_record(
        lambda own: with_width(own, width).on(run.layout).carry_for(inputs, run), resume
    )
    if table is None:
        seen = smoothed_axis if resume is None else resume.axis.joined(smoothed_axis)
        return Plan(run, carry, axis, smoothed_axis, seen, rows, refused)
    if observations._is_stack:
        shape = observations.values.shape[:2]
        cycles = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), run.cycles)
        run = with_fields(run, cycles=cycles)
    return Plan(run, carry, axis, axis, table.seen, None, refused | table.refused)


def _needs_the_times(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    lag: Lag,
    resume: Checkpoint | None,
    devices: Devices,
) -> bool:
    """Whether the program depends on the times, so that traced ones must be read to compile it."""
    scales = {Clock.of(part.axis).scale[:2] for part in (observations, resume) if part is not None}
    return (
        # Each of these makes an array with a row for each model step.
        (lag.by_steps or method.reruns or method._counts_steps or model.dynamics.memory > 0)
        # These are planned with NumPy.
        or any(taper.geometry.autocorrelation is not None for taper in tapers_in(method))
        or (observations._is_padded or devices is not None or len(scales) > 1)
    )


def _timetable_for(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    lag: Lag,
    resume: Checkpoint | None,
) -> Timetable | None:
    """The cycles of a stack or of traced times. One record with known times needs no table."""
    clock, earlier = Clock.of(observations.axis), None if resume is None else Clock.of(resume.axis)
    clocks = [clock] if earlier is None else [clock, earlier]
    if any(each.is_stacked for each in clocks):
        if lag.by_steps:
            raise InputError("A stack cannot be run with lag_steps. Run each of its unstack().")
        if earlier is not None and np.shape(earlier.lengths) not in ((), np.shape(clock.lengths)):
            raise InputError(
                f"The earlier run was of a stack of {np.size(earlier.lengths)} records, so this "
                "must be too. To go on with one of them, take it from result.unstack()."
            )
    elif not any(each.is_hidden for each in clocks):
        return None
    return timetable(model, clock, earlier, method.reruns)


def _for_all_records(
    model: StateSpaceModel, stack: Observations, method: Method, table: Timetable, options: Any
) -> Assimilator:
    """The records share one program, so it is prepared for all their cycles, laid end to end."""

    def end_to_end(rows: Any) -> Any:
        return rows.reshape(rows.shape[0] * rows.shape[1], *rows.shape[2:])

    table = with_fields(table, cycles=jax.tree.map(end_to_end, table.cycles))
    return Assimilator(model, with_rows(stack, end_to_end), method, _timetable=table, **options)


def _by_record(function: Callable[[Checkpoint], Any], resume: Checkpoint) -> Any:
    """Apply the function to the state of each record, if the earlier run was of a stack."""
    return jax.vmap(function)(resume) if np.ndim(resume.axis.lengths) else function(resume)
