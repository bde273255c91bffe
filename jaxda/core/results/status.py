"""How a run ended, and telling the user when it ended badly."""

import enum
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxda.core.timing.times import TimeAxis
from jaxda.errors import AssimilationWarning, DivergenceError
from jaxda.numerics.trees import is_traced, namespace


class Fault(enum.IntEnum):
    NONE = 0
    FORECAST = 1
    OBSERVATION = 2
    ZERO_WEIGHTS = 3
    ANALYSIS = 4
    TAPER = 5
    PARALLEL = 6
    TIMES = 7


_CAUSES = {
    Fault.FORECAST: (
        "the forecast is not finite. The model has blown up or returned NaN: try a smaller dt or "
        "less inflation, and check the model's functions and noise"
    ),
    Fault.OBSERVATION: (
        "the observation operator or the likelihood is not finite (NaN or overflow) for some "
        "member. Check its domain, and that the observation noise is positive"
    ),
    Fault.ZERO_WEIGHTS: (
        "all weights are zero, since no member can explain the observation. Check that "
        "observation, or use more members or a likelihood with heavier tails"
    ),
    Fault.ANALYSIS: (
        "the analysis is not finite. The state or its spread has overflowed: check the model's "
        "stability, dt, the inflation and the observation noise, or use float64"
    ),
    Fault.TAPER: "the taper's half_width is not between 0 and its max_half_width; raise the latter",
    Fault.PARALLEL: (
        "the parallel scan does not agree with a step of the Kalman filter. The model or the "
        "operator is not linear, or the scan has lost too many digits: use parallel=False"
    ),
    Fault.TIMES: (
        "its times, which were traced, cannot be used. They must lie on the model's steps and not "
        "before its start, and new times must come after those of a resumed run. A run that needs "
        "the times themselves must get them straight from the arguments of the outermost jit"
    ),
}


class Status(eqx.Module):
    """How a run went. Under `vmap`, every field has the batch's shape.

    Attributes:
        code: 0 if the run is sound; otherwise `message` says what failed.
        cycle: the index of the first time at which it failed, or -1.
        collapsed: in how many cycles the weight fell on a single member.
        unconverged: in how many cycles an iterative solver stopped at its cap.
        lost_track: whether the final forecasts miss the observations by far more than they expect.
        unresolved: 32 or 64 if floats of that many bits are too coarse for the result, or else 0.
        contradicted: in how many cycles the exact observations could not all be met.
    """

    code: Int[Array, ""]
    cycle: Int[Array, ""]
    collapsed: Int[Array, ""]
    unconverged: Int[Array, ""]
    lost_track: Bool[Array, ""]
    unresolved: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(0))
    contradicted: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(0))

    @staticmethod
    def of(faults: Int[Array, " T"]) -> "Status":
        """The status of a run with these faults and nothing else to report."""
        xp = namespace(faults)
        first = xp.argmax(faults != 0).astype(xp.int32)
        code, none = faults[first], xp.int32(0)
        cycle = xp.where(code != 0, first, xp.int32(-1))
        return Status(code, cycle, none, none, xp.bool_(False), none, none)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.code == 0

    @property
    def message(self) -> str:
        """What went wrong; for a batch, in the first run that failed."""
        return _failure(self, None) or "ok"


def first_fault(*checks: tuple[Bool[Array, ""], Fault]) -> Int[Array, ""]:
    """The fault of the first check that failed, or 0."""
    code = jnp.int32(0)
    for failed, fault in reversed(checks):
        code = jnp.where(failed, jnp.int32(fault), code)
    return code


def _failure(status: Status, axis: TimeAxis | None) -> str | None:
    codes, cycles = np.asarray(status.code).ravel(), np.asarray(status.cycle).ravel()
    if not codes.any():
        return None
    run = int(np.flatnonzero(codes)[0])
    cycle = int(cycles[run])
    subject = "The run" if len(codes) == 1 else f"Run {run} of {len(codes)}"
    records = [] if axis is None else axis.records()
    when = f" (time {records[run % len(records)].label(cycle)})" if records else ""
    return f"{subject} diverged at cycle {cycle}{when}: {_CAUSES[Fault(codes[run])]}."


def _announce(facts: tuple[Status, TimeAxis]) -> np.ndarray:
    status, axis = facts
    if (failure := _failure(status, axis)) is not None:
        raise DivergenceError(failure)
    doubts = []
    if count := int(np.asarray(status.collapsed).max()):
        doubts.append(
            f"The weights collapsed onto one member in {count} of {len(axis)} cycles (see "
            "result.ess). Look for outliers, or use more members or localisation."
        )
    if count := int(np.asarray(status.unconverged).max()):
        doubts.append(
            f"An iterative solver did not converge in {count} of {len(axis)} cycles. "
            "Raise its iteration cap or its tolerance."
        )
    if count := int(np.asarray(status.contradicted).max()):
        doubts.append(
            f"In {count} of {len(axis)} cycles the exact observations contradict each other or "
            "what is already known, or outnumber the directions that the members span. Give them a "
            "positive noise, or the model more noise or members."
        )
    if bits := int(np.asarray(status.unresolved).max()):
        wider = " Or use float64: set jax_enable_x64, and give the initial state in float64."
        doubts.append(
            f"float{bits} cannot resolve this result: its rounding is over a tenth of a standard "
            "deviation, of the state or of an observation's error. Subtract a reference value from "
            f"the state and the observations, or narrow a very wide prior.{wider * (bits < 64)}"
        )
    elif np.asarray(status.lost_track).any():
        doubts.append(
            "The filter seems to have diverged from the observations: in the last quarter of the "
            "run its innovations are far larger than it expects. Try more members, inflation, "
            "localisation or model noise, and check the observation noise."
        )
    for doubt in doubts:
        warnings.warn(doubt, AssimilationWarning, stacklevel=5)
    return np.ones(np.shape(status.code), bool)


def enforce(status: Status, axis: TimeAxis, outputs: PyTree) -> PyTree:
    """Raise if the run failed and warn of its doubts, under `jit` and `vmap` too."""
    return after_check(_announce, (status, axis), outputs)


def after_check(check: Callable[[Any], np.ndarray], facts: PyTree, outputs: PyTree) -> PyTree:
    """`outputs`, once `check(facts)` has run on the host. It raises, or gives True for each run."""
    if not is_traced(facts):
        check(facts)
        return outputs
    passed = jax.pure_callback(
        check,
        jax.ShapeDtypeStruct((), bool),
        jax.lax.stop_gradient(facts),
        vmap_method="broadcast_all",
    )
    # The compiler drops a callback unless what the caller uses depends on it.
    return jax.tree.map(
        lambda leaf: jnp.where(passed, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf,
        outputs,
    )
