"""Plan the cycles of a stack of records, or of a record that is an argument of a jitted function.

Times that can be read are planned on the host, as any record's are. Times that are traced are
planned by the same formulas inside the compiled program, which then serves any times.
"""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxda.core.problem import StateSpaceModel
from jaxda.core.timing.clock import ORIGIN, Clock, Digits, Memory, Scale, encode
from jaxda.core.timing.schedule import UNKNOWN_STEPS, Cycle, Pace, Stepping, cut, plan_cycles


class Timetable(eqx.Module):
    """The times and steps of each cycle. For a stack, every array has a leading axis of records.

    A short record of a stack is padded with cycles that take no steps.

    Attributes:
        cycles: with no observations or inputs yet.
        axis: the times, on the clock of the run that is resumed.
        seen: that run's times and then these, with any padding in front.
        refused: whether traced times would have been refused, had they been known.
        interval: the typical time between observations, if the times are known.
    """

    cycles: Cycle
    axis: Clock
    seen: Clock
    refused: Bool[Array | np.ndarray, "*records"]
    interval: float | None = eqx.field(static=True)


class _Rows(NamedTuple):
    reals: Any  # (T, 3): the start, the time and the step's size
    steps: Any
    axis: Any  # digits
    seen: Any
    refused: Any


class _Planner(NamedTuple):
    pace: Pace
    start: Any
    scale: Scale
    earlier_scale: Scale | None

    def on_host(self, *digits: Digits) -> _Rows:
        """From the digits of the records, and of the earlier run if there is one."""
        batch = np.broadcast_shapes(*(np.shape(part)[:-2] for part in digits))
        parts = [np.broadcast_to(part, (*batch, *np.shape(part)[-2:])) for part in digits]
        rows = [self._known(*(part[index] for part in parts)) for index in np.ndindex(batch)]
        return _Rows(*(np.reshape(x, (*batch, *x[0].shape)) for x in zip(*rows, strict=True)))

    def _known(self, digits: np.ndarray, earlier: np.ndarray | None = None) -> _Rows:
        axis = seen = self.scale.decode(digits)
        if earlier is None or self.earlier_scale is None:
            start = axis.values[0] if self.start is None else axis.locate("start", self.start)
        else:
            before = self.earlier_scale.decode(earlier)
            axis, start = axis.following(before), before.values[-1]
            seen = before.joined(axis)
        cycles, spare = plan_cycles(self.pace, axis, start, None), len(digits) - len(axis)
        idle = np.tile([axis.values[-1], axis.values[-1], self.pace.dt], (spare, 1))
        unseen = len(digits) + (0 if earlier is None else len(earlier)) - len(seen)
        return _Rows(
            np.concatenate([np.c_[cycles.start, cycles.time, cycles.step_size], idle]),
            np.pad(cycles.steps, (0, spare)),
            np.pad(encode(axis), ((0, spare), (0, 0))),
            np.pad(encode(seen), ((unseen, 0), (0, 0))),
            np.False_,
        )

    def in_program(self, *digits: Digits) -> _Rows:
        """As `on_host`, in JAX. Differences of times need float64, whatever the run's precision."""
        plan, dtype = self._traced, jax.dtypes.canonicalize_dtype(float)
        batch = np.broadcast_shapes(*(part.shape[:-2] for part in digits))
        parts = [jnp.broadcast_to(part, (*batch, *part.shape[-2:])) for part in digits]
        for _ in batch:
            plan = jax.vmap(plan)
        with jax.enable_x64(True):
            rows = plan(*(part.astype(jnp.int32) for part in parts))
            return rows._replace(reals=rows.reals.astype(dtype))

    def _traced(self, digits: Array, earlier: Array | None = None) -> _Rows:
        real, seen = digits[:, 0] > 0, digits
        if earlier is not None:
            rebased = digits.at[:, ORIGIN].set(earlier[-1:, ORIGIN])
            digits = jnp.where(real[:, None], rebased, 0)
            seen = jnp.roll(jnp.concatenate([earlier, digits]), jnp.sum(~real), axis=0)
        times, rounding = self.scale.model_times(digits)
        times = jnp.where(real, times, times[jnp.sum(real) - 1])
        if earlier is not None:
            start = self.scale.model_times(earlier[-1:])[0][0]
        elif self.start is None or isinstance(self.start, Real):
            start = times[0] if self.start is None else jnp.float64(self.start)
        else:
            start = self.scale.model_times(digits[:1], self.start)[0][0]
        found = cut(self.pace, times, start, rounding)
        refused = found.is_early | found.is_too_long | (found.off_grid & real).any()
        refused |= earlier is not None and times[0] <= start
        steps = jnp.where(refused, 0, found.counts).astype(jnp.int32)
        return _Rows(jnp.stack([found.starts, times, found.sizes], 1), steps, digits, seen, refused)


def timetable(
    model: StateSpaceModel, clock: Clock, earlier: Clock | None, reruns: bool
) -> Timetable:
    """Plan the records of `clock`, each from the end of `earlier` or from the model's start.

    Args:
        reruns: the method takes the steps of `earlier`'s intervals again.
    """
    clocks = [clock] if earlier is None else [clock, earlier]
    pace, first = Pace.of(model.dynamics), clocks[-1].scale
    planner = _Planner(pace, model.start, clock.scale, None if earlier is None else first)
    scale = first._replace(stacked=any(each.is_stacked for each in clocks))
    if not any(each.is_hidden for each in clocks):
        rows = planner.on_host(*(each.known for each in clocks))
        counts = [rows.steps.ravel()]
        for axis in earlier.records() if earlier is not None and reruns else []:
            counts.append(np.asarray(plan_cycles(pace, axis, axis.values[0], None).steps[1:]))
        lengths = np.diff(rows.reals[..., 1])
        interval = float(np.median(lengths[lengths > 0])) if lengths.any() else pace.dt
        stepping, memories = Stepping.of(np.concatenate(counts)), (None, None)
    else:
        if earlier is None:  # the times of this first call can be refused at once
            planner.on_host(clock.memory.digits)
        rows = planner.in_program(*(each.digits for each in clocks))
        stepping, interval = UNKNOWN_STEPS, None

        def recall(name: str, *digits: Digits) -> Digits:
            return getattr(planner.on_host(*digits), name)

        sources = [each.memory for each in clocks]
        memories = (Memory(partial(recall, name), *sources) for name in ("axis", "seen"))
    start, time, size = (rows.reals[..., k] for k in range(3))
    axis, seen = map(Clock, rows[2:4], (first._replace(stacked=clock.is_stacked), scale), memories)
    cycles = Cycle(start, time, size, rows.steps, None, None, None, stepping)
    return Timetable(cycles, axis, seen, rows.refused, interval)
