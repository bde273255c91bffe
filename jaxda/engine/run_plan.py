"""All that is decided on the host before the time loop, for a new run or a resumed one."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxda.core import Observations, StateSpaceModel, TimeAxis
from jaxda.core.arguments import instance_of
from jaxda.core.timing.clock import Clock
from jaxda.core.timing.schedule import Stepping, plan_cycles, step_axis
from jaxda.core.timing.timetable import Timetable, timetable
from jaxda.engine.assimilator import Assimilator, FilterState, Lag
from jaxda.engine.checkpoints.checkpoint import Checkpoint, arrays_of
from jaxda.engine.checkpoints.network_padding import of_one_width
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.localization.tapers import tapers_in
from jaxda.numerics.devices import Devices
from jaxda.numerics.trees import is_traced, with_fields

# A window this short is never cut to fit the record, so that a run fed one observation at a time
# keeps one shape, and one compiled program.
SHORT_WINDOW = 64


class Plan(NamedTuple):
    run: Assimilator
    carry: FilterState | None  # to go on from
    axis: TimeAxis  # on the clock of the run that is resumed
    smoothed_axis: TimeAxis
    seen: TimeAxis  # the times of that run's window, and then those of `smoothed_axis`
    step_rows: np.ndarray | None  # with `lag_steps`: see `step_axis`


def timetable_for(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    lag: Lag,
    resume: Checkpoint | None,
    devices: Devices,
) -> Timetable | None:
    """The plan of a run whose times are data, or None if they may as well be read."""
    if resume is not None:
        instance_of("resume", resume, Checkpoint, "result.state or da.load_checkpoint(path)")
    clock, earlier = Clock.of(observations.axis), None if resume is None else Clock.of(resume.axis)
    # These need the times in order to be traced.
    refused = {
        "lag_steps": lag.by_steps,
        "devices": devices is not None,
        "positions that change": observations.positions is not None,
        "windows": observations._ages is not None,
    }
    counted = method.reruns or method._counts_steps or model.dynamics.memory > 0
    counted |= any(taper.geometry.autocorrelation is not None for taper in tapers_in(method))
    if clock.is_stacked or (earlier is not None and earlier.is_stacked):
        if names := [name for name, asked in refused.items() if asked]:
            raise InputError(f"A stack cannot be run with {names[0]}. Run each of its unstack().")
        if earlier is not None and np.shape(earlier.lengths) not in ((), np.shape(clock.lengths)):
            raise InputError(
                f"The earlier run was of a stack of {np.size(earlier.lengths)} records, so this "
                "must be too. To go on with one of them, take it from result.unstack()."
            )
    elif counted or any(refused.values()) or not is_traced((clock, earlier)):
        return None
    return timetable(model, clock, earlier, on_host=counted, reruns=method.reruns)


def plan_run(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    lag: Lag,
    table: Timetable | None = None,
    *,
    members: int | None = None,
    save: str | Iterable[str] | None = None,
    resume: Checkpoint | None = None,
    devices: Devices = None,
    gate: Any = None,
) -> Plan:
    """Check the arguments of `assimilate`, and fix the shapes of its loop."""
    length, by_steps = lag
    axis = observations.axis.plain if table is None else table.axis
    earlier = 0 if resume is None else len(resume.axis)
    if resume is not None:
        if table is None:
            axis = axis.following(resume.axis)
            observations = with_fields(observations, axis=axis)
            model = replace(model, start=resume.time)
        members = resume.members if members is None else members
        settings = lag.arguments | {"members": members if method.has_members else 0}
        resume.check_continues(model, observations.inputs, method, observations, **settings)
        resume, observations = of_one_width(resume, observations)
        method = method._with_covariance() if "factor" in arrays_of(resume.carry.belief) else method

    smoothed_axis, rows = axis, None
    if by_steps:
        cycles = plan_cycles(model.dynamics, axis, model.start_time(axis), None)
        smoothed_axis, rows = step_axis(cycles, axis, with_start=resume is None)
    # A window needs no more room than every time so far, with the initial state and its history.
    room = earlier + len(smoothed_axis) + by_steps * model.dynamics.memory
    window = room if length == "all" else min(length, max(room, SHORT_WINDOW))
    lags = Lag(window, by_steps).arguments
    options: Any = {"members": members, "save": save, "devices": devices, "gate": gate}
    run = Assimilator(model, observations, method, _timetable=table, **options, **lags)
    if resume is not None and method.reruns and table is None:
        # The window still holds intervals of the earlier record, which may be longer than these.
        held = plan_cycles(model.dynamics, resume.axis, resume.axis.values[0], None).steps[1:]
        stepping = Stepping.of(np.concatenate([held, run.cycles.steps]))
        run = with_fields(run, cycles=replace(run.cycles, stepping=stepping))
    carry = None if resume is None else resume.on(run.layout).carry_for(observations.inputs, run)
    if table is not None:
        return Plan(run, carry, axis, axis, table.seen, None)
    seen = smoothed_axis if resume is None else resume.axis.joined(smoothed_axis)
    return Plan(run, carry, axis, smoothed_axis, seen, rows)
