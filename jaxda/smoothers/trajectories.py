"""Smooth between observations with the trajectories that the filter itself drew."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Cycle, Estimate, Observations, StateSpaceModel
from jaxda.core.arguments import flag
from jaxda.core.results.status import Status, enforce
from jaxda.core.timing.schedule import plan_cycles, step_axis
from jaxda.engine.assimilator import Assimilator, FilterState, Record, check_problem, key_argument
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.driver import status_of
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.numerics.callbacks import finished


class SmoothedPaths(Estimate):
    """The law of the state at every model step, given the observations up to the next one.

    Attributes:
        filtered: the filter's estimate, at the T observation times.
        ess: the filter's effective sample size, (T,).
        log_likelihood: the filter's.
        status: whether the run failed, and the filter's doubts.
    """

    filtered: Estimate
    ess: Float[Array, " T"] | None
    log_likelihood: Float[Array, ""]
    status: Status


def smooth_trajectories(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    key: Any = None,
    members: int | None = None,
    throw: bool = True,
) -> SmoothedPaths:
    """Trajectory reweighting: equation (7) of Cuzol and Memin (2014).

    Each member's path over an interval takes the weight that the member has at its end. It is what
    `smooth_bridges` improves on: few paths keep any weight, and those of `WEnKF` jump at the
    update. A Kalman or transform method moves the paths instead, as its smoother does.

    Unlike `assimilate(..., lag_steps=)`, it looks as far ahead as the next observation however
    irregular the times are, and reads the paths before they are resampled.

    Args:
        model, observations, method, key, members, throw: as in `assimilate`.
    """
    check_problem(model, observations, method)
    axis = observations.axis
    longest = plan_cycles(model.dynamics, axis, model.start_time(axis), None).stepping.bound
    if longest == 0:
        raise InputError("There is no interval to smooth: give a time after the start.")
    run = Assimilator(model, observations, method, members=members, lag_steps=longest)
    run.budget.check_history(len(axis))
    steps, rows = step_axis(run.cycles, axis, with_start=True)
    key = key_argument(key, method)
    smoothed, records, status = finished(lambda: _run(run, rows, key), model.dynamics.on_host)
    if flag("throw", throw):
        smoothed, records = enforce(status, axis, (smoothed, records))
    gaussian = not method.has_members
    return SmoothedPaths(
        steps,
        *smoothed,
        gaussian=gaussian,
        _axes=model.initial._axes,
        filtered=Estimate(axis, *records.filtered, gaussian=gaussian, _axes=model.initial._axes),
        ess=records.ess,
        log_likelihood=jnp.sum(records.log_likelihood),
        status=status,
    )


@eqx.filter_jit
def _run(
    run: Assimilator, rows: Int[np.ndarray, " steps"], key: PRNGKeyArray
) -> tuple[Marginal, Record, Status]:
    step, bound = run.step, run.cycles.stepping.bound

    def body(state: FilterState, cycle: Cycle) -> tuple[FilterState, tuple[Marginal, Record]]:
        state, record = step(state, cycle)
        window = state.belief.oldest(bound + 1).kept(run.save, run.model.initial.layout)
        return state, (window, record._replace(smoothed=None))

    windows, records = lax.scan(body, run.init(key), run.cycles)[1]
    smoothed = jax.tree.map(lambda leaf: joined(leaf, run.cycles, rows), windows)
    return smoothed, records, status_of(records)


def joined(
    windows: Float[Array, "T bound+1 ..."], cycles: Cycle, rows: Int[np.ndarray, " steps"]
) -> Float[Array, "steps+1 ..."]:
    """The start and every step, from windows that each end with one cycle's steps."""
    start = windows[0, cycles.stepping.bound - cycles.steps[0]]
    return jnp.concatenate([start[None], lax.collapse(windows[:, 1:], 0, 2)[rows]])
