"""One cycle of any method: the pure init/step pair that the time loop scans."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxda.core import Cycle, Inputs, Layout, Observations, Problem, Scalar, StateSpaceModel
from jaxda.core.arguments import instance_of, one_of, random_key, whole_number
from jaxda.core.distributions import Samples
from jaxda.core.grids.blocks import Blocks, layout_on
from jaxda.core.grids.sampling import Sampling
from jaxda.core.observations import check_record
from jaxda.core.problem import check_model
from jaxda.core.results.feedback import Feedback
from jaxda.core.results.status import Fault, first_fault
from jaxda.core.snapshots.snapshot import holds_user_code, snapshot
from jaxda.core.timing.schedule import joined_steps
from jaxda.core.timing.timetable import Timetable
from jaxda.engine import screening
from jaxda.engine.beliefs.belief import Belief, Diagnostics, Marginal, Window
from jaxda.engine.checks import problem_checks
from jaxda.engine.checks.memory_budget import Budget
from jaxda.engine.checks.split_step import checked_when_split
from jaxda.engine.context import Context, Stream
from jaxda.engine.method import Method
from jaxda.engine.split_analysis import check_splits
from jaxda.errors import InputError
from jaxda.localization.changing_network import at_network, with_room
from jaxda.localization.neighborhoods import placed
from jaxda.localization.subdomains import dealt
from jaxda.localization.tapers import Taper, each_taper, tapers_in
from jaxda.numerics.devices import Devices, check_divides, mesh_of, sharing, split
from jaxda.numerics.trees import all_finite, cast_floats, first_row, with_fields
from jaxda.observe.repeated import for_windows

SAVE_OPTIONS = ("ensemble", "covariance", "forecast")


class FilterState(NamedTuple):
    """All that one cycle hands to the next."""

    belief: Belief
    inputs: Inputs  # the covariates that hold until the next time
    cycles_done: Int[Array, ""]
    key: PRNGKeyArray


class Record(NamedTuple):
    """What one cycle gives.

    `smoothed` is for the time `lag` observations earlier. With `lag_steps` it is a stack that ends
    with the model steps which left the window in this cycle.
    """

    filtered: Marginal
    smoothed: Marginal | None
    forecast: Marginal | None
    log_likelihood: Float[Array, ""]
    ess: Float[Array, ""] | None
    innovation: Float[Array, " p"] | None
    innovation_variance: Float[Array, " p"] | None
    fault: Int[Array, ""]
    unconverged: Bool[Array, ""] | None
    feedback: Feedback | None = None
    gross: screening.Gross | None = None


def save_argument(save: str | Iterable[str] | None, has_members: bool) -> frozenset[str]:
    names = save if isinstance(save, Iterable) and not isinstance(save, str) else [save]
    chosen = frozenset(one_of("save", name, SAVE_OPTIONS) for name in names if name is not None)
    if "ensemble" in chosen and not has_members:
        raise InputError('A Gaussian filter has no ensemble to save; save="covariance" instead.')
    return chosen


def members_argument(members: int | None, model: StateSpaceModel, who: str) -> int:
    if members is None and isinstance(model.initial, Samples):
        return model.initial.members
    if members is None:
        raise InputError(f"{who} needs an ensemble size: pass members=, such as members=40.")
    return whole_number("members", members, 2)


class Lag(NamedTuple):
    """The user's `lag` or `lag_steps`, checked."""

    length: int | Literal["all"]
    by_steps: bool

    @staticmethod
    def of(lag: Any = 0, lag_steps: Any = None) -> "Lag":
        if lag_steps is not None and lag != 0:
            raise InputError(
                "Give lag, in observations, or lag_steps, in model steps, but not both."
            )
        name, value = ("lag", lag) if lag_steps is None else ("lag_steps", lag_steps)
        if isinstance(value, str) and value != "all":
            raise InputError(f'{name} must be a whole number or "all", but is {value!r}.')
        length = "all" if isinstance(value, str) else whole_number(name, value, 0)
        return Lag(length, lag_steps is not None)

    @property
    def arguments(self) -> dict[str, Any]:
        lag, lag_steps = (0, self.length) if self.by_steps else (self.length, None)
        return {"lag": lag, "lag_steps": lag_steps}


def key_argument(key: Any, method: Method) -> PRNGKeyArray:
    return random_key(0 if key is None and not method.has_members else key)


class Assimilator(eqx.Module):
    """A checked problem, cut into cycles, for a loop of your own.

        run = da.Assimilator(model, obs, method, members=24, lag=4)
        state, records = jax.lax.scan(run.step, run.init(key), run.cycles)

    `init` and `step` are pure and never raise on a diverged run: read `Record.fault`. The arguments
    are those of `assimilate`, except that a lag must be a number.
    """

    model: StateSpaceModel
    method: Method
    cycles: Cycle
    gate: Scalar | None
    members: int = eqx.field(static=True)
    window: Window = eqx.field(static=True)
    save: frozenset[str] = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)  # of the belief's flat states
    _exact: bool = eqx.field(static=True)  # whether the observation noise may be singular
    _reads: Hashable = eqx.field(static=True)  # what a user's method computes: see `snapshot`

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Observations,
        method: Method,
        *,
        members: int | None = None,
        lag: int = 0,
        lag_steps: int | None = None,
        save: str | Iterable[str] | None = None,
        devices: Devices = None,
        gate: Any = None,
        _timetable: Timetable | None = None,
    ) -> None:
        check_problem(model, observations, method, stacks=_timetable is not None)
        name = type(method).__name__
        self.members = members_argument(members, model, name) if method.has_members else 0
        length, by_steps = Lag.of(lag, lag_steps)
        self.window = Window(whole_number("lag", length, 0), by_steps, model.dynamics.memory)
        self.save = save_argument(save, method.has_members)
        self.mesh = mesh_of(devices)
        self.gate = screening.gate_argument(gate, model, observations)
        check_divides(self.mesh, self.members, name)
        self.layout = layout_on(model, self.mesh)
        check_splits(method, self.layout, self.members, self.save)
        who = None if method._takes_constraints() else name
        model = for_windows(model._for_record(observations), observations)
        self.model, self.cycles = problem_checks.planned_record(
            model, observations, who, _timetable
        )
        if not by_steps:
            self.cycles = joined_steps(self.cycles, model.dynamics.steps_at_once)
        self._exact = who is None and problem_checks.may_be_exact(model, observations) is not False
        self.method = method = method._with_covariance() if "covariance" in self.save else method
        self.budget.check_belief()
        self.layout, self.cycles = checked_when_split(self.model, self.cycles, self.layout)

        if _timetable is None:
            intervals = np.diff(observations.times)
            lone = self.cycles.time[0] - self.cycles.start[0] or model.dynamics.dt
            interval = float(np.median(intervals) if len(intervals) else lone)
        else:
            interval = _timetable.interval or model.dynamics.dt
        ages = self.window.ages(interval, model.dynamics.dt)
        method = _placed(method, model, observations, self.cycles, ages, self.layout)
        self.method, self._reads = cast_floats(method, model.initial.dtype), None
        if holds_user_code(self.method):
            short = with_fields(self, cycles=jax.tree.map(lambda leaf: leaf[:1], self.cycles))
            rest = with_fields(short, method=None)
            self.method, self._reads = snapshot(self.method, _first_cycle, rest)

    @property
    def budget(self) -> Budget:
        steps = self.cycles.stepping.bound
        budget = Budget.of(self.model, self.members, self.window, steps, self.save, self.mesh)
        return budget._replace(probes=self.method._probes(budget.entries))

    def _place(self, number: Int[Array, ""]) -> Int[Array, ""]:
        """The row of a cycle in its own record."""
        return number

    def _problem(self) -> Problem:
        gaussian = not self.method._scales_noise()
        return Problem(
            self.model,
            first_row(self.cycles),
            exact=self._exact,
            gaussian=gaussian,
            split=self.layout,
        )

    def init(self, key: Any = None) -> FilterState:
        """The state before the first cycle."""
        key, cycle = key_argument(key, self.method), first_row(self.cycles)
        problem = self._problem()
        with sharing(self.mesh):
            context = Context(Stream.INITIAL.key(key), self.members, problem, cycle, cycle.inputs)
            belief = self.method.start(context)
            belief = split(belief.with_lag(self.window.lag, self.window.by_steps), self.members)
        return FilterState(belief, cycle.inputs, jnp.int32(0), key)

    @property
    def step(self) -> Callable[[FilterState, Cycle], tuple[FilterState, Record]]:
        """`step(state, cycle)` forecasts to the cycle's time and assimilates its observation."""
        # A property, so that the covariances are factorised once and not in every cycle.
        problem = self._problem()

        def step(state: FilterState, cycle: Cycle) -> tuple[FilterState, Record]:
            with sharing(self.mesh):
                return self._step(problem, state, cycle)

        return step

    def _step(
        self, problem: Problem, state: FilterState, cycle: Cycle
    ) -> tuple[FilterState, Record]:
        belief, inputs, number, key = state
        method = self.method
        if cycle.network is not None and not isinstance(self.layout, Blocks):
            method = each_taper(
                partial(at_network, model=self.model, network=cycle.network), method
            )
        context = Context(Stream.FORECAST.key(key, number), self.members, problem, cycle, inputs)
        whole, gross, before = context, False, None
        if self.gate is not None or isinstance(cycle.network, Sampling):
            prior, context, gross, before = screening.screened(method, belief, context, self.gate)
        else:
            prior, context = screening.forecast(method, belief, context)
        prior, smoothed = split(prior, self.members), None
        if self.window.by_steps:
            smoothed = prior.oldest(cycle.stepping.bound)
            prior = prior.with_lag(self.window.lag, by_steps=True)
        posterior, report = screening.analyzed(
            method, prior, context.with_key(Stream.ANALYSIS.key(key, number))
        )
        posterior = split(screening.in_one_turn(self.model, posterior), self.members)
        if self.window.lag and not self.window.by_steps:
            smoothed = first_row(posterior.oldest(1))

        def keep(marginal: Marginal) -> Marginal:
            return marginal.kept(self.save, problem.layout)

        innovation = innovation_variance = feedback = left_out = None
        if before is not None:
            after = screening.expectation(method, posterior, context)
            feedback = screening.feedback_of(whole, gross, before, after)
            if self.gate is not None:
                left_out = screening.Gross.of(whole, gross, before, self.gate)
        if report.expected is not None:
            innovation = screening.innovation_of(context, report.expected[0])
            total = report.expected[1] + context.noise.diagonal()
            innovation_variance = jnp.where(jnp.isnan(context.value), jnp.nan, total)

        filtered = posterior.present()
        return FilterState(posterior, cycle.inputs, number + 1, key), Record(
            filtered=keep(filtered),
            smoothed=None if smoothed is None else keep(smoothed),
            forecast=keep(prior.present()) if "forecast" in self.save else None,
            log_likelihood=report.log_likelihood,
            ess=report.ess,
            innovation=innovation,
            innovation_variance=innovation_variance,
            fault=_fault(method, context, prior, filtered, report),
            unconverged=report.unconverged,
            feedback=feedback,
            gross=left_out,
        )


def _first_cycle(method: Method, run: Assimilator) -> tuple[FilterState, Record]:
    run = with_fields(run, method=method)
    return Assimilator._step(run, run._problem(), run.init(0), first_row(run.cycles))


def _fault(
    method: Method, context: Context, prior: Belief, filtered: Marginal, report: Diagnostics
) -> Int[Array, ""]:
    """The first thing that went wrong in a cycle, or 0."""
    checks: list[tuple[Array, Any]] = [(~prior.is_finite(), Fault.FORECAST)]
    checks += [(taper.exceeds_its_room(), Fault.TAPER) for taper in tapers_in(method)]
    if report.fault is not None:
        checks.append((report.fault != 0, report.fault))
    elif report.expected is not None:
        expected = jnp.where(jnp.isnan(context.value), 0, report.expected[0])
        checks.append((~all_finite(expected), Fault.OBSERVATION))
    sound = all_finite(filtered.variance + filtered.mean) & jnp.isfinite(report.log_likelihood)
    return first_fault(*checks, (~sound, Fault.ANALYSIS))


def _placed(
    method: Method,
    model: StateSpaceModel,
    observations: Observations,
    cycles: Cycle,
    ages: np.ndarray,
    layout: Layout,
) -> Method:
    """The method, ready for this problem, with the neighbourhoods of its tapers found."""

    def place(taper: Taper) -> Taper:
        problem_checks.independent_observations(model, observations)
        positions, columns = observations.positions, observations.values.shape[-1]
        if positions is None or cycles.network is None:
            taper, positions = placed(taper, model, columns, ages, method.is_serial), None
        else:
            positions = np.where(np.isnan(cycles.network.positions[..., :1]), np.nan, positions)
            taper = with_room(taper, model, positions, ages, method.is_serial)
        return dealt(taper, model, layout, positions) if isinstance(layout, Blocks) else taper

    return each_taper(place, problem_checks.prepared(method, model, observations))


def check_problem(
    model: StateSpaceModel, observations: Observations, method: Method, stacks: bool = False
) -> None:
    check_model(model)
    check_record(observations, stacks)
    instance_of("method", method, Method, "da.ETKF()")
