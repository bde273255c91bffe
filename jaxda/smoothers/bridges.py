"""Smooth between observations with bridges from each member's ancestor to the member."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Cycle, Estimate, Observations, Problem, Scalar, StateSpaceModel
from jaxda.core.arguments import flag, hyperparameter, one_of, random_key, whole_number
from jaxda.core.covariance.pseudo_inverse import CUTOFF
from jaxda.core.observer import GaussianObserver
from jaxda.core.results.status import Fault, Status, enforce
from jaxda.core.timing.schedule import step_axis
from jaxda.engine.assimilator import Assimilator, FilterState, check_problem
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.checks.memory_budget import check_states
from jaxda.engine.checks.problem_checks import may_be_exact
from jaxda.engine.context import Stream
from jaxda.engine.driver import status_of
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal
from jaxda.numerics.callbacks import finished
from jaxda.numerics.loops import repeat_up_to
from jaxda.numerics.progress import progress_bar, tick
from jaxda.numerics.trees import all_finite, first_row
from jaxda.smoothers.bridge_sampler import PROPOSALS, Interval, PathMoments, Sampler
from jaxda.smoothers.conditioned_diffusion import warn_of_collapse
from jaxda.smoothers.gaussian_bridges import ITERATIONS, GaussianBridges
from jaxda.smoothers.linearized_interval import Leg
from jaxda.smoothers.trajectories import SmoothedPaths, joined
from jaxda.variational import control_checks

# Folded into a cycle's key, far from the numbers that a method's own splits take.
_BRIDGE_STREAM = 0x6A780100


class BridgedPaths(SmoothedPaths):
    """`SmoothedPaths`, with how well the bridges did.

    Attributes:
        bridge_ess: the effective number of bridges of a pair in the interval before each
            observation, averaged over the pairs by their weights, (T,).
        pairs: how many pairs of end points were bridged, (T,).
    """

    bridge_ess: Float[Array, " T"]
    pairs: Int[Array, " T"]


def smooth_bridges(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    key: Any,
    members: int | None = None,
    bridges: int = 100,
    proposal: str = "residual",
    lag: int | str = 1,
    iterations: int = ITERATIONS,
    negligible: Any = 1e-3,
    pairs: int | None = None,
    cutoff: Any = CUTOFF,
    batch: int | None = None,
    throw: bool = True,
    progress: bool = False,
) -> BridgedPaths:
    """Fixed-lag smoothing by conditional simulation (Cuzol and Memin 2014).

    After each analysis, new paths join every member's ancestor to the member, as in
    `conditioned_diffusion`. A path's weight is its member's, times its share among the bridges of
    that pair. At the observation times the result is the filter's. It works under `jit`, `vmap`
    and `grad`.

    In thousands of dimensions those weights collapse. Gaussian bridges have none: they run to the
    next observation itself, in the model linearised about the members' mean path. The filter gives
    only that path and the covariance at the start, so they can improve on it at every step.

    Args:
        model: the state-space model; its dynamics need noise.
        observations: the record.
        method: a weighted filter, such as `ParticleFilter`, `WEnKF` or `ControlledPF`. Any other
            ensemble method gives equally weighted pairs, those of its smoother with a lag of 1.
        key: a random key or a seed. The filter's run is that of `assimilate` with it and `lag=1`.
        members: the ensemble size.
        bridges: how many paths to draw for each pair, or in all if they are Gaussian. Gaussian
            ones serve only the variance, and each costs about as much as 50 members.
        proposal: "residual" or "delyon_hu", as in `conditioned_diffusion`, or "gaussian".
        lag: 1 conditions on the observations up to the next one. With Gaussian bridges, "all"
            conditions on the whole record, which leaves no jump at an observation.
        iterations: of conjugate gradients, for each Gaussian bridge.
        negligible: skip the lightest members, up to this much weight in all.
        pairs: the most pairs to bridge. If more remain, this many are drawn by their weights.
        cutoff: see `conditioned_diffusion`.
        batch: how many paths to hold at a time. It bounds the memory and changes no result.
        throw: raise `DivergenceError` if the run fails, and warn of collapsed weights.
        progress: show a progress bar.
    """
    check_problem(model, observations, method)
    if not method.has_members:
        raise InputError(
            f"{type(method).__name__} has no members to bridge. Use ParticleFilter or WEnKF, or "
            "smooth at every step with smooth_trajectories."
        )
    gaussian = one_of("proposal", proposal, (*PROPOSALS, "gaussian")) == "gaussian"
    chained = isinstance(lag, str) and lag == "all"
    if not (gaussian if chained else np.ndim(lag) == 0 and lag == 1):
        raise InputError(f'lag must be 1, or "all" with proposal="gaussian", but is {lag!r:.60}.')
    if gaussian and pairs is not None:
        raise InputError("Gaussian bridges join no pairs of members: drop pairs.")
    iterations = whole_number("iterations", iterations, 1)
    run = Assimilator(model, observations, method, members=members, lag=1)
    options = {"bridges": bridges, "batch": batch, "cutoff": cutoff}
    options["proposal"] = "residual" if gaussian else proposal
    sampler = Sampler.of(run.model, run.cycles, first_row(run.cycles.inputs), **options)
    choice = _Choice(
        hyperparameter("negligible", negligible, high=0.5).astype(model.initial.dtype),
        run.members if pairs is None else min(whole_number("pairs", pairs, 1), run.members),
    )
    axis = observations.axis
    steps, rows = step_axis(run.cycles, axis, with_start=True)
    check_states("The moments at every model step", model, 2 * len(steps), "Split the record.")
    if gaussian:
        _check_errors(model, observations)
        bound = run.cycles.stepping.bound
        run = Assimilator(model, observations, method, members=members, lag_steps=bound)
        held = len(axis) * (6 * bound + 2 * run.members)
        check_states("The analyses and the paths between them", model, held, "Split the record.")
        solver = GaussianBridges(sampler.bridges, sampler.batch, iterations)
        smooth = partial(_run_gaussian, run, solver, chained, rows)
    else:
        smooth = partial(_run, run, sampler, choice, len(steps))
    with progress_bar("Bridges", len(axis), flag("progress", progress)) as bar:
        on_host = progress or model.dynamics.on_host
        outcome = finished(lambda: smooth(random_key(key), bar), on_host)
    if flag("throw", throw):
        outcome = enforce(outcome.status, axis, outcome)
        warn_of_collapse(outcome.bridge_ess, sampler.bridges)
    fields = outcome._asdict() | {
        "filtered": Estimate(axis, *outcome.filtered, _axes=model.initial._axes)
    }
    return BridgedPaths(steps, *fields.pop("smoothed"), **fields, _axes=model.initial._axes)


def _check_errors(model: StateSpaceModel, observations: Observations) -> None:
    if not isinstance(model.observation, GaussianObserver):
        kind = f"have a {type(model.observation).__name__}"
    elif may_be_exact(model, observations):
        kind = "have errors with a variance of 0"
    else:
        return
    raise InputError(
        f"Gaussian bridges need observations with Gaussian noise, but these {kind}. Use "
        'proposal="residual".'
    )


class _Choice(NamedTuple):
    """Which members to bridge."""

    negligible: Scalar
    most: int

    def weights(self, weights: Float[Array, " M"], key: PRNGKeyArray) -> Float[Array, " M"]:
        """The members' weights in the mixture, with zero for those that are skipped."""
        order = jnp.argsort(weights)
        lighter = jnp.zeros_like(weights).at[order].set(jnp.cumsum(weights[order]))
        weights = jnp.where(lighter > self.negligible, weights, 0)
        weights = weights / jnp.sum(weights)
        if self.most == len(weights):
            return weights
        # A systematic draw is unbiased, where keeping the heaviest would not be.
        fixed = lax.stop_gradient(weights)
        edges = self.most * jnp.cumsum(fixed) + jax.random.uniform(key, (), weights.dtype)
        copies = jnp.diff(jnp.minimum(jnp.floor(edges), self.most), prepend=fixed[0] * 0)
        drawn = copies * weights * safe_reciprocal(fixed)
        return jnp.where(jnp.sum(weights > 0) > self.most, drawn / jnp.sum(drawn), weights)


class _Outcome(NamedTuple):
    smoothed: Marginal
    filtered: Marginal
    ess: Float[Array, " T"] | None
    bridge_ess: Float[Array, " T"]
    pairs: Int[Array, " T"]
    log_likelihood: Scalar
    status: Status


@full_precision
def _bridge_pairs(
    interval: Interval, belief: EnsembleBelief, choice: _Choice, key: PRNGKeyArray
) -> tuple[PathMoments, Scalar, Int[Array, ""]]:
    """The mixture's moments, the mean effective number of bridges, and the number of pairs."""
    choice_key, path_key = jax.random.split(key)
    ends, sampler = belief.trajectories, interval.sampler
    equal = jnp.zeros(len(ends), ends.dtype)
    weights = jax.nn.softmax(equal if belief.log_weights is None else belief.log_weights)
    weights = jnp.where(interval.cycle.steps > 0, choice.weights(weights, choice_key), 0)
    count = jnp.sum(weights > 0, dtype=jnp.int32)

    groups = math.ceil(choice.most / max(1, sampler.batch // sampler.bridges))
    size = math.ceil(choice.most / groups)
    order = jnp.argsort(-weights).astype(jnp.int32)

    def one_pair(member: Array) -> tuple[PathMoments, Scalar]:
        start, end = ends[member]
        return interval.summarize(start, end, jax.random.fold_in(path_key, member))

    def add(group: Array, carry: tuple[PathMoments, Scalar, Scalar]) -> Any:
        so_far, ess, total = carry
        ranks = group * size + jnp.arange(size, dtype=jnp.int32)
        # A group is filled up with the heaviest pair, since a skipped one might not be finite.
        members = order[jnp.where(ranks < count, ranks, 0)]
        masses = jnp.where(ranks < count, weights[members], 0)
        (means, variances), sizes = jax.vmap(one_pair)(members)
        mass = jnp.sum(masses)
        shares = masses * safe_reciprocal(mass)
        mean = means[0] + jnp.tensordot(shares, means - means[:1], axes=1)
        new = PathMoments(mean, jnp.tensordot(shares, variances + (means - mean[None]) ** 2, 1))
        mixed = so_far.mixed(new, mass * safe_reciprocal(total + mass))
        return mixed, ess + masses @ sizes, total + mass

    nothing = PathMoments(interval.blank(), interval.blank()), equal[0], equal[0]
    if groups == 1:
        mixture, ess, _ = add(jnp.int32(0), nothing)
    else:
        mixture, ess, _ = repeat_up_to(groups, add, -(-count // size), nothing)
    return mixture, jnp.where(count > 0, ess, sampler.bridges), count


@eqx.filter_jit
def _run(
    run: Assimilator,
    sampler: Sampler,
    choice: _Choice,
    rows: int,
    key: PRNGKeyArray,
    bar: Int[Array, ""] | None,
) -> _Outcome:
    problem, step = Problem(run.model, first_row(run.cycles)), run.step
    layout, indices = problem.layout, jnp.arange(run.cycles.stepping.bound, dtype=jnp.int32)

    def body(carry: tuple, cycle: Cycle) -> tuple[tuple, tuple]:
        before, table, done = carry
        after, record = step(before, cycle)
        assert isinstance(after.belief, EnsembleBelief)
        own = jax.random.fold_in(Stream.ANALYSIS.key(key, before.cycles_done), _BRIDGE_STREAM)
        interval = Interval(problem, cycle, before.inputs, sampler)
        between, ess, count = _bridge_pairs(interval, after.belief, choice, own)

        # The interval's own start has been written already, unless it is the record's.
        first = jnp.where(before.cycles_done == 0, 0, rows)
        inner = jnp.where(indices < cycle.steps - 1, done + 1 + indices, rows)

        def write(column: Array, start: Array, middle: Array, end: Array) -> Array:
            column = column.at[first].set(start[0], mode="drop").at[inner].set(middle, mode="drop")
            return column.at[done + cycle.steps].set(end)

        start, end = after.belief.oldest(1), after.belief.present()
        table = PathMoments(
            write(table.mean, start.mean, between.mean, end.mean),
            write(table.variance, start.variance, between.variance, end.variance),
        )
        failed = (record.fault == 0) & ~all_finite(between.mean + between.variance + ess)
        fault = jnp.where(failed, jnp.int32(Fault.FORECAST), record.fault)
        tick(bar, after.cycles_done, len(run.cycles.time))
        record = record._replace(smoothed=None, fault=fault)
        return (after, table, done + cycle.steps), (record, ess, count)

    blank = jnp.zeros((rows, layout.size), problem.dtype)
    start = run.init(key), PathMoments(blank, blank), jnp.int32(0)
    (_, table, _), (records, ess, counts) = lax.scan(body, start, run.cycles)
    smoothed = Marginal(*map(layout.unflatten, table))
    log_likelihood = jnp.sum(records.log_likelihood)
    return _Outcome(
        smoothed, records.filtered, records.ess, ess, counts, log_likelihood, status_of(records)
    )


@eqx.filter_jit
def _run_gaussian(
    run: Assimilator,
    solver: GaussianBridges,
    chained: bool,
    rows: Int[np.ndarray, " steps"],
    key: PRNGKeyArray,
    bar: Int[Array, ""] | None,
) -> _Outcome:
    first, step = first_row(run.cycles), run.step
    problem = Problem(run.model, first)
    control_checks.linearizable(problem, first, 'proposal="residual"')

    def body(before: FilterState, cycle: Cycle) -> tuple[FilterState, tuple]:
        after, record = step(before, cycle)
        tick(bar, after.cycles_done, len(run.cycles.time))
        return after, (Leg.of(problem, cycle, before, after), record._replace(smoothed=None))

    legs, records = lax.scan(body, run.init(key), run.cycles)[1]
    forward_key, backward_key = jax.random.split(jax.random.fold_in(key, _BRIDGE_STREAM))
    ahead = solver.forward(problem, legs, forward_key)
    between = (solver.backward(problem, legs, ahead, backward_key) if chained else ahead).moments
    # The way back spreads a failure to every interval, so the way forward tells where it began.
    early, late = (~jax.vmap(all_finite)(m.mean + m.variance) for m in (ahead.moments, between))
    failed = jnp.where(early.any(), early, late) & (records.fault == 0)
    records = records._replace(fault=jnp.where(failed, jnp.int32(Fault.FORECAST), records.fault))
    smoothed = (problem.layout.unflatten(joined(table, run.cycles, rows)) for table in between)
    pairs = jnp.where(run.cycles.steps > 0, jnp.int32(1), 0)
    ess = jnp.full(len(pairs), solver.bridges, problem.dtype)
    log_likelihood, status = jnp.sum(records.log_likelihood), status_of(records)
    return _Outcome(
        Marginal(*smoothed), records.filtered, records.ess, ess, pairs, log_likelihood, status
    )
