"""Cut the intervals between observations into model steps, and loop over those steps."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxda.core.dynamics import Dynamics
from jaxda.core.grids.network import Network
from jaxda.core.grids.sampling import Sampling
from jaxda.core.layout import Inputs
from jaxda.core.timing.times import TimeAxis
from jaxda.errors import InputError
from jaxda.numerics import limits, open_loop
from jaxda.numerics.loops import Body, Carry, repeat_up_to
from jaxda.numerics.trees import namespace


@dataclass(frozen=True)
class Stepping:
    """What the compiler must know of the step counts: a bound, and how they vary."""

    bound: int
    regular: bool  # every count is `bound` or zero
    skips: bool  # some count is zero

    @staticmethod
    def of(counts: np.ndarray) -> "Stepping":
        longest = int(counts.max())
        if ((counts == longest) | (counts == 0)).all():
            return Stepping(longest, regular=True, skips=bool((counts == 0).any()))
        # A power of two, so that most new records reuse the compiled program.
        return Stepping(1 << (longest - 1).bit_length(), regular=False, skips=True)

    def repeat(self, body: Body[Carry], count: Int[Array, ""], carry: Carry) -> Carry:
        """Apply `body(index, carry)` `count` times, in a loop that `grad` can reverse."""
        if self.bound == 0:
            return carry
        if self == UNKNOWN_STEPS:
            return open_loop.repeat(body, count, carry)
        if not self.regular:
            return repeat_up_to(self.bound, body, count, carry)

        def run(carry: Carry) -> Carry:
            if self.bound == 1:
                return body(jnp.int32(0), carry)
            indices = jnp.arange(self.bound, dtype=jnp.int32)
            return lax.scan(lambda carry, index: (body(index, carry), None), carry, indices)[0]

        return lax.cond(count > 0, run, lambda carry: carry, carry) if self.skips else run(carry)


# For times that are data. Its bound is too large to be the length of any array.
UNKNOWN_STEPS = Stepping(limits.MOST_STEPS_BETWEEN_TIMES, regular=False, skips=True)


class Pace(NamedTuple):
    """All that planning needs to know of the dynamics."""

    dt: float
    continuous: bool
    name: str

    @staticmethod
    def of(dynamics: Dynamics) -> "Pace":
        return Pace(dynamics.dt, dynamics.continuous, type(dynamics).__name__)


class Cycle(eqx.Module):
    """One interval and the observation that ends it. A record is a `Cycle` with T rows."""

    start: Float[Array, ""]
    time: Float[Array, ""]
    step_size: Float[Array, ""]
    steps: Int[Array, ""]
    inputs: Inputs
    value: Float[Array, " p"] | None
    noise: Float[Array, "..."] | None
    stepping: Stepping = eqx.field(static=True)
    network: Network | Sampling | None = None  # if the observations' positions change
    ages: Float[Array, " p"] | None = None  # in a window: how long before `time` each was observed


def plan_cycles(
    dynamics: Dynamics | Pace,
    axis: TimeAxis,
    start: float,
    inputs: Inputs,
    values: Array | None = None,
    noise: Array | None = None,
    network: Network | Sampling | None = None,
) -> Cycle:
    """The cycles from `start` through `axis`. Differences are taken here, in float64."""
    pace = dynamics if isinstance(dynamics, Pace) else Pace.of(dynamics)
    found = cut(pace, axis.values, np.float64(start), axis.rounding)
    _refuse_unusable(pace, axis, found)
    counts = found.counts.astype(np.int32)
    arrays = found.starts, axis.values, found.sizes, counts
    return Cycle(*arrays, inputs, values, noise, Stepping.of(counts), network)  # pyright: ignore


def joined_steps(cycles: Cycle, most: int) -> Cycle:
    """The same cycles, with up to `most` steps joined into one. Windows need every step."""
    if most == 1 or cycles.ages is not None:
        return cycles
    counts, stepping = -(-cycles.steps // most), cycles.stepping
    sizes = cycles.step_size * (cycles.steps + (counts == 0)) / (counts + (counts == 0))
    if stepping != UNKNOWN_STEPS:
        stepping = replace(stepping, bound=-(-stepping.bound // most))
    return replace(cycles, steps=counts, step_size=sizes, stepping=stepping)


def step_axis(cycles: Cycle, axis: TimeAxis, with_start: bool) -> tuple[TimeAxis, np.ndarray]:
    """The time of every model step, and its row when each cycle's steps end a block of `bound`."""
    counts, bound = np.asarray(cycles.steps), cycles.stepping.bound
    total = int(counts.sum(dtype=np.int64))
    remedy = "Check the times and dt, or ask for estimates at the observations' times only."
    limits.check_fits(f"A row for each of {total:.3g} model steps", 64 * total, remedy)
    cycle = np.repeat(np.arange(len(counts)), counts)
    to_go = np.cumsum(counts)[cycle] - 1 - np.arange(len(cycle))
    early = to_go * np.asarray(cycles.step_size)[cycle]
    rows = (cycle + 1) * bound - 1 - to_go
    if with_start:
        cycle = np.concatenate([[0], cycle])
        early = np.concatenate([[counts[0] * np.asarray(cycles.step_size)[0]], early])
    return axis.before(cycle, early), rows


class Cut(NamedTuple):
    """How each interval is cut into steps, and what may be wrong with the times."""

    starts: Any
    counts: Any
    sizes: Any
    is_early: Any  # the first time is before the start
    is_too_long: Any
    off_grid: Any  # for each time, whether a model of whole steps misses it


def cut(pace: Pace, times: Any, start: Any, rounding: Any) -> Cut:
    """Cut the intervals that end at these times, in NumPy or in JAX.

    `rounding` says how far rounding may have moved a time, which must not cost an extra step.
    """
    xp, dt = namespace(times), pace.dt
    starts = xp.concatenate([start[None], times[:-1]])
    ratios, slack = (times - starts) / dt, xp.minimum(0.25, 1e-6 + 2 * rounding / dt)
    is_first = xp.arange(len(times)) == 0
    if pace.continuous:
        least = xp.where(ratios > xp.where(is_first, slack, 0), 1.0, 0.0)
        counts, off_grid = xp.maximum(xp.ceil(ratios - slack), least), xp.zeros_like(is_first)
    else:
        # Against the start as well as the neighbour, so that small offsets cannot add up.
        elapsed = (times - start) / dt
        counts = xp.diff(xp.rint(elapsed), prepend=0.0)
        off_grid = (xp.abs(elapsed - xp.rint(elapsed)) > slack) | (~is_first & (counts == 0))
    sizes = xp.where((counts > 0) & pace.continuous, (times - starts) / xp.maximum(counts, 1), dt)
    is_too_long = (ratios.max() > limits.MOST_STEPS_BETWEEN_TIMES) | (
        ratios.sum() > limits.MOST_STEPS
    )
    return Cut(starts, counts, sizes, ratios[0] < -slack, is_too_long, off_grid)


def _refuse_unusable(pace: Pace, axis: TimeAxis, found: Cut) -> None:
    dt, start = pace.dt, found.starts[0]
    ratios = (axis.values - found.starts) / dt
    if found.is_early:
        raise InputError(
            f"start is at model time {start:.12g}, after the first time, {axis.label(0)}. "
            "Move start back, or drop the earlier times."
        )
    if ratios.max() > limits.MOST_STEPS_BETWEEN_TIMES:
        raise InputError(
            f"Reaching time {axis.label(int(ratios.argmax()))} takes {ratios.max():.3g} steps of "
            f"dt = {dt:g}; the limit is {limits.MOST_STEPS_BETWEEN_TIMES:.0e}. Check that time, "
            "start and their units."
        )
    if found.is_too_long:
        raise InputError(
            f"The times up to {axis.label(-1)} take {ratios.sum():.3g} steps of dt = {dt:g}; the "
            f"limit is {limits.MOST_STEPS:.0e}. Check dt and the units of the times."
        )
    if found.off_grid.any():
        k = int(found.off_grid.argmax())
        raise InputError(
            f"Time {axis.label(k)} is off the grid of {pace.name}, which takes whole steps of dt "
            f"= {dt:g}: it lies {(axis.values[k] - start) / dt:.6g} steps after the start. Change "
            "dt or the times, or use an SDE, which can land on any time."
        )
