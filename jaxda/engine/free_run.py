"""Run a model with no analysis: for a twin experiment, a forecast or a climatology."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core import (
    Cycle,
    Estimate,
    Gaussian,
    Layout,
    Noise,
    Observations,
    Problem,
    Result,
    State,
    StateSpaceModel,
    TimeAxis,
)
from jaxda.core.arguments import flag, instance_of, random_key
from jaxda.core.covariance.operators import LowRankCovariance
from jaxda.core.ensemble import center, covariance
from jaxda.core.grids.blocks import layout_on
from jaxda.core.grids.details import Details
from jaxda.core.grids.state_space import land_of, presented
from jaxda.core.problem import check_model
from jaxda.core.record_parts import covariates, host_numbers
from jaxda.core.results.status import Fault, Status, enforce, first_fault
from jaxda.core.timing.schedule import joined_steps, step_axis
from jaxda.engine.assimilator import FilterState, members_argument, save_argument
from jaxda.engine.beliefs.belief import Marginal, Window
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.beliefs.probed import ProbedBelief
from jaxda.engine.checkpoints.checkpoint import Checkpoint
from jaxda.engine.checks.memory_budget import Budget, check_states
from jaxda.engine.checks.problem_checks import planned
from jaxda.engine.checks.split_step import checked_when_split
from jaxda.engine.context import Context, Stream
from jaxda.engine.screening import in_one_turn, shown
from jaxda.errors import InputError
from jaxda.numerics import limits
from jaxda.numerics.callbacks import finished
from jaxda.numerics.devices import (
    Devices,
    check_divides,
    mesh_of,
    readable,
    sharing,
    split,
    splits_state,
)
from jaxda.numerics.trees import all_finite, first_row, with_fields
from jaxda.observe.networks import network_of

_SAMPLES, _STEPS_BETWEEN, _MEMBERS = 400, 10, 20  # of a climatology
CLIMATE_STATES = _MEMBERS * (_SAMPLES - _SAMPLES // 4)


def simulate(
    model: StateSpaceModel,
    times: Any,
    *,
    key: Any,
    inputs: Any = None,
    noise: Any = None,
    positions: Any = None,
    variables: Any = None,
    levels: Any = None,
    time_unit: Any = None,
    every_step: bool = False,
    throw: bool = True,
) -> tuple[State, Observations]:
    """Draw one true trajectory from the model, and noisy observations of it.

    `inputs`, `noise`, `positions` and `time_unit` are as in `Observations`. The key may be the one
    that you give to `assimilate`: the two draw from separate streams. With `every_step`, the truth
    is given at the start and at every model step: the times of `smoothed` under `lag_steps`.
    `variables` and `levels` are as in `Observations.from_points`, for each position or each column.

    Returns:
        The true states, with a leading axis of length T, and the observations.
    """
    check_model(model)
    axis, key = TimeAxis.parse(times, time_unit), random_key(key)
    inputs = covariates(inputs, axis)
    start = model.start_time(axis)
    network = details = None
    if positions is None and not (variables is None and levels is None):
        raise InputError("variables and levels are for observations with positions.")
    if positions is not None:
        places = np.atleast_3d(host_numbers("positions", positions))
        blank = np.where(np.isfinite(places).all(axis=2), 0, np.nan)
        if variables is not None:
            details = Details.of(variables, levels, np.zeros(blank.shape))
        record = Observations(axis, blank, noise, inputs, positions=places)
        record = with_fields(record, _details=details)
        noise, network = record.noise, network_of(model, record)
    elif noise is not None:
        columns = _columns(*planned(model, axis, start, inputs))
        noise = Observations(axis, np.zeros((len(axis), columns)), noise).noise
    model, cycles = planned(model, axis, start, inputs, None, noise, network)
    count = len(axis) * (max(1, cycles.stepping.bound) if flag("every_step", every_step) else 1)
    check_states("The true states", model, count, "Simulate fewer times.")
    rows = step_axis(cycles, axis, True)[1] if every_step else None
    cycles = cycles if every_step else joined_steps(cycles, model.dynamics.steps_at_once)
    waits = model.dynamics.on_host
    truth, values, status = finished(lambda: _simulate(model, cycles, key, rows), waits)
    if flag("throw", throw):
        truth, values = enforce(status, axis, (truth, values))
    # Infinities are refused as observations; without `throw`, a failed run is all missing instead.
    values = jnp.where(jnp.isinf(values), jnp.nan, values)
    land, size = land_of(model), model.initial.layout.size
    if network is None and land is not None and (own := model.observation.copied(size)) is not None:
        values = jnp.where(land[own][None], jnp.nan, values)
    record = Observations(axis, values, noise, inputs, positions=positions)
    return presented(model, truth), with_fields(record, _details=details)


def _columns(model: StateSpaceModel, cycles: Cycle) -> int:
    def draw() -> Array:
        cycle = first_row(cycles)
        problem = Problem(model, cycle)
        return problem.predict(jnp.zeros(problem.layout.size, problem.dtype), cycle)

    return jax.eval_shape(draw).size


@eqx.filter_jit
def _simulate(
    model: StateSpaceModel, cycles: Cycle, key: PRNGKeyArray, step_rows: np.ndarray | None
) -> tuple[State, Float[Array, "T p"], Status]:
    first, by_steps = first_row(cycles), step_rows is not None
    problem = Problem(model, first)

    def body(state: FilterState, cycle: Cycle) -> tuple[FilterState, tuple[Array, ...]]:
        belief, inputs, number, _ = state
        belief = belief.advance(
            Context(Stream.TRUE_FORECAST.key(key, number), 1, problem, cycle, inputs)
        )
        assert isinstance(belief, EnsembleBelief)
        x = belief.members[0]
        y = problem.draw_observation(x, cycle, Stream.TRUE_OBSERVATION.key(key, number))
        unused = False if cycle.network is None else jnp.isnan(cycle.network.positions[:, 0])
        sound, y = all_finite(jnp.where(unused, 0, y)), jnp.where(unused, jnp.nan, y)
        fault = first_fault((~all_finite(x), Fault.FORECAST), (~sound, Fault.OBSERVATION))
        if by_steps:
            x = belief.trajectories[0, belief.shape.slots - cycle.stepping.bound :]
            belief = belief.with_lag(0, by_steps)
        return FilterState(belief, cycle.inputs, number + 1, key), (x, y, fault)

    belief = EnsembleBelief.initial(Context(Stream.TRUE_INITIAL.key(key), 1, problem, first, None))
    start = FilterState(belief.with_lag(0, by_steps), first.inputs, jnp.int32(0), key)
    _, (truth, values, faults) = lax.scan(body, start, cycles)
    if by_steps:
        truth = jnp.concatenate([belief.members, lax.collapse(truth, 0, 2)[step_rows]])
    return problem.layout.unflatten(truth), values, Status.of(faults)


def forecast(
    model: StateSpaceModel,
    state: Any,
    times: Any,
    *,
    members: int | None = None,
    key: Any = None,
    inputs: Any = None,
    save: str | Iterable[str] | None = None,
    time_unit: Any = None,
    devices: Devices = None,
    throw: bool = True,
) -> Estimate:
    """The law of the state at later times, with no further observations.

    Args:
        model: the state-space model.
        state: a result or its `state`. Its members keep their weights, and a Gaussian stays one.
            With None, `members` members are drawn from `model.initial`.
        times: increasing times or dates, after the last analysis.
        key: a random key or a seed; by default, that of the run which is continued.
        inputs: the covariates at `times`, if the model has any.
        save: "ensemble" or "covariance", to keep as well as the moments.
        time_unit: as in `Observations`; by default, that of the run which is continued.
        devices: as for `assimilate`.
        throw: raise `DivergenceError` if the forecast is not finite.
    """
    check_model(model)
    state, mesh = state.state if isinstance(state, Result) else state, mesh_of(devices)
    if state is None:
        axis = TimeAxis.parse(times, time_unit)
        inputs = covariates(inputs, axis)
        start, carry = model.start_time(axis), None
        count = members_argument(members, model, "forecast")
    else:
        instance_of("state", state, Checkpoint, "a result, its state, or None")
        unit = state.axis.unit if time_unit is None else time_unit
        axis = TimeAxis.parse(times, unit).following(state.axis)
        blank = Observations(axis, np.zeros(len(axis)), inputs=inputs)
        inputs = blank.inputs
        settings = {} if members is None or not state.members else {"members": members}
        state.check_continues(model, inputs, None, blank, **settings)
        start, carry, count = (
            state.time,
            state.on(layout_on(model, mesh)).carry_for(inputs),
            state.members,
        )
        key = carry.key if key is None else key
    chosen = save_argument(save, has_members=count > 0)
    model, cycles = planned(model, axis, start, inputs)
    cycles = joined_steps(cycles, model.dynamics.steps_at_once)
    if splits_state(mesh) and "covariance" in chosen:
        raise InputError('A split state does not allow save="covariance".')
    check_divides(mesh, count, "A Gaussian")
    window = Window(memory=model.dynamics.memory)
    budget = Budget.of(model, count, window, cycles.stepping.bound, chosen, mesh)
    if carry is not None and isinstance(carry.belief, ProbedBelief):
        budget = budget._replace(probes=len(carry.belief.deviations))
    budget.check_belief()
    budget.check_history(len(axis))
    layout, cycles = checked_when_split(model, cycles, layout_on(model, mesh))
    arguments = model, cycles, carry, count, chosen, random_key(key), mesh, layout
    marginals, status = finished(lambda: _forecast(*arguments), model.dynamics.on_host)
    if flag("throw", throw):
        marginals = enforce(status, axis, marginals)
    labels: Any = {"_labels": model.initial.labels, "_axes": model.initial._axes}
    return Estimate(axis, *shown(model, marginals), gaussian=count == 0, **labels)  # pyright: ignore


@eqx.filter_jit
def _forecast(
    model: StateSpaceModel,
    cycles: Cycle,
    carry: FilterState | None,
    members: int,
    save: frozenset[str],
    key: PRNGKeyArray,
    mesh: Mesh | None,
    layout: Layout,
) -> tuple[Marginal, Status]:
    problem = Problem(model, first := first_row(cycles), split=layout)
    if carry is None:
        belief = EnsembleBelief.initial(
            Context(Stream.INITIAL.key(key), members, problem, first, None)
        )
        carry = FilterState(belief, first.inputs, jnp.int32(0), key)

    def body(state: FilterState, cycle: Cycle) -> tuple[FilterState, tuple[Marginal, Array]]:
        belief, inputs, number, _ = state
        own = Stream.FORECAST.key(key, number)
        belief = belief.advance(Context(own, members, problem, cycle, inputs))
        belief = split(in_one_turn(model, belief), members)
        marginal = belief.present()
        fault = first_fault((~all_finite(marginal.mean + marginal.variance), Fault.FORECAST))
        state = FilterState(belief, cycle.inputs, number + 1, key)
        return state, (marginal.kept(save, problem.layout), fault)

    with sharing(mesh):
        carry = carry._replace(belief=split(carry.belief.with_lag(0), members))
        _, (marginals, faults) = lax.scan(body, carry, cycles)
    status = readable(Status.of(faults), mesh)
    return marginals if splits_state(mesh) else readable(marginals, mesh), status


def climatology(
    model: StateSpaceModel,
    times: Any = None,
    *,
    members: int = _MEMBERS,
    key: Any = 0,
    inputs: Any = None,
    time_unit: Any = None,
) -> Gaussian:
    """The mean and covariance of the states that the model visits, as `Var3D` needs them.

    Members from `model.initial` run with no observations. The first quarter of the times is their
    spin-up, and the rest are pooled. `cov` is a matrix over the flattened state.

    Args:
        model: the state-space model.
        times: when to sample. By default, every 10 steps for 4,000, from model time 0. A quarter
            of them must be long enough to forget the initial state.
        members, key, inputs, time_unit: as in `forecast`.
    """
    check_model(model)
    layout = model.initial.layout
    size = layout.size**2 * np.dtype(model.initial.dtype).itemsize
    remedy = "Describe it by a LowRankCovariance or a SpectralCovariance."
    limits.check_fits(f"The covariance of {layout.size} entries", size, remedy)
    options = {"members": members, "key": key, "inputs": inputs, "time_unit": time_unit}
    mean, cov = _moments(_visited(model, times, **options))
    return Gaussian(layout.unflatten(mean), cov)


def climatological_covariance(model: StateSpaceModel) -> Noise:
    """The default climatology's: as the states themselves, where those are the smaller."""
    if model.initial.layout.size <= CLIMATE_STATES:
        return climatology(model).cov
    anomalies = center(_visited(model, None, members=_MEMBERS, key=0))[1]
    return LowRankCovariance(anomalies.T / (len(anomalies) - 1) ** 0.5)


def _visited(model: StateSpaceModel, times: Any, **options: Any) -> Float[Array, "count n"]:
    if times is None:
        model = replace(model, start=0.0)
        times = model.dynamics.dt * _STEPS_BETWEEN * np.arange(1, _SAMPLES + 1)
    states = forecast(model, None, times, save="ensemble", **options).ensemble
    labels = model.initial.labels
    return _pooled(states if labels is None else labels.on_land(states, 0.0))


@jax.jit
def _pooled(ensembles: State) -> Float[Array, "count n"]:
    states = Layout.of(ensembles, leading=2).flatten(ensembles)
    return jax.lax.collapse(states[len(states) // 4 :], 0, 2)


@jax.jit
def _moments(states: Float[Array, "count n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    return states.mean(axis=0), covariance(states)
