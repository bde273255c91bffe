"""The state-space model as users write it, and as the methods use it."""

import datetime
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Scalar
from jaxda.core.angles import gathered, nearest, wrapped
from jaxda.core.arguments import instance_of
from jaxda.core.bounded import Ranges, ranges_argument
from jaxda.core.covariance.noise import as_covariance
from jaxda.core.covariance.operators import Covariance, DenseCovariance, DiagonalCovariance
from jaxda.core.covariance.singular import as_constraints, differentiable, least_variance
from jaxda.core.distributions import Distribution, Gaussian
from jaxda.core.dynamics import DelayDynamics, Dynamics
from jaxda.core.ensemble import moments
from jaxda.core.evidence import Evidence
from jaxda.core.grids.blocks import Blocks
from jaxda.core.grids.fields import is_parameter
from jaxda.core.grids.grid import Grid
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.state_space import periods_seen, settled
from jaxda.core.labelled_parts import dynamics_for, operator_for_state
from jaxda.core.layout import Inputs, Layout, State
from jaxda.core.observer import DensityObserver, GaussianObserver, Observer
from jaxda.core.timing.schedule import Cycle
from jaxda.core.timing.times import TimeAxis, parse_moment
from jaxda.errors import InputError
from jaxda.numerics import devices
from jaxda.numerics.normal import is_counted, normal_row, standard_normal
from jaxda.numerics.trees import cast_floats, is_traced, with_fields

_NUDGE = 1e-3
WINDOW_METHODS = "Use an ensemble filter such as ETKF, or give the record without in_windows."

# One such state keeps a device busy, so members take turns and share the model's working space.
_LARGE_STATE = 10**6


class StateSpaceModel(eqx.Module):
    """Dynamics, an observation operator and the law of the initial state.

    Args:
        dynamics: a model from `jaxda.models`.
        observation: an operator from `jaxda.observe`.
        initial: a `Gaussian` or `Samples`. Its structure and precision are those of the run.
        start: the time or date at which `initial` holds; by default, that of the first
            observation, just before it is assimilated.
        bounds: a `Bounded` for the whole state, or a dict with one for some of its variables.
            Ensemble filters then analyse those in a space where no member can leave its range.
    """

    dynamics: Dynamics
    observation: Observer
    initial: Distribution
    start: float | datetime.datetime | None = eqx.field(static=True)
    bounds: Ranges | None = eqx.field(static=True)
    # Within a run: what the user's classes computed when it began. See `engine/user_code.py`.
    _reads: Hashable = eqx.field(static=True, default=None, init=False, repr=False)

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Observer,
        initial: Distribution,
        start: Any = None,
        *,
        bounds: Any = None,
    ) -> None:
        instance_of("dynamics", dynamics, Dynamics, "da.models.SDE(drift, noise, dt)")
        instance_of("observation", observation, Observer, "da.observe.Identity(noise=1.0)")
        instance_of("initial", initial, Distribution, "da.Gaussian(mean, cov)")
        if dynamics._axes or observation._axes:
            dynamics = dynamics_for(dynamics, initial._axes, initial._entries)
            observation = operator_for_state(observation, initial._entries)
        self.dynamics = dynamics
        self.observation = observation
        self.initial = initial
        self.start = None if start is None else parse_moment("start", start)
        self.bounds = ranges_argument(bounds, initial.layout)

    def start_time(self, axis: TimeAxis) -> float:
        """The model time at which `initial` holds, for a record with these times."""
        return float(axis.values[0]) if self.start is None else axis.locate("start", self.start)

    def _for_record(self, record: Any) -> "StateSpaceModel":
        """The model whose operator gives its values in the order of the record's named columns."""
        observer = self.observation._for_columns(record._column_axis, self.initial._entries)
        return with_fields(self, observation=observer)

    def _require_no_bounds(self, who: str) -> None:
        if self.bounds is not None:
            raise InputError(
                f"{who} cannot keep to the model's bounds. Write the model in the transformed "
                "variable, such as a logarithm, and leave bounds out."
            )

    def grid(self) -> Grid:
        """The dynamics' sites, those of a labelled state, or else the indices of its arrays."""
        if (own := self.dynamics.sites()) is not None:
            return own
        if (labels := self.initial.labels) is not None and (own := labels.grid()) is not None:
            return own
        sites = max(map(math.prod, shapes := set(self.initial.layout.shapes)))
        if len(shapes := {s for s in shapes if not is_parameter(s, sites)} or shapes) > 1:
            raise InputError(
                "Say where the state's entries lie: give the model grid=da.Grid(positions)."
            )
        return Grid.regular(shapes.pop() or (1,))


def check_model(model: Any) -> None:
    example = "da.StateSpaceModel(dynamics, observation, initial)"
    instance_of("model", model, StateSpaceModel, example)


class Problem(eqx.Module):
    """A model on flat states, with its covariances factorised. Build it outside the time loop."""

    model: StateSpaceModel
    process_noise: Covariance | None
    observation_noise: Covariance | None
    layout: Layout = eqx.field(static=True)
    shock_layout: Layout = eqx.field(static=True)
    least_variance: Scalar | None  # in the model, if some observations may be exact

    def __init__(
        self,
        model: StateSpaceModel,
        cycle: Cycle,
        *,
        exact: bool = False,
        gaussian: bool = False,
        split: Layout | None = None,
    ) -> None:
        """`cycle` is any one cycle of the record; only its shapes are used.

        Args:
            exact: the observation noise may be singular.
            gaussian: no noise is drawn, so there is a derivative by a singular covariance too.
            split: the layout of a state that is split among devices.
        """
        self.layout = layout = model.initial.layout
        dynamics, observer, cycle = model.dynamics, model.observation, replace(cycle, ages=None)
        example = (
            cycle.time,
            layout.unflatten(jnp.zeros(layout.size, model.initial.dtype)),
            cycle.inputs,
        )

        self.shock_layout = dynamics.shock_layout(*example)
        noise = errors = None
        if (shocks := dynamics.shock_noise) is not None:
            what = "the state" if self.shock_layout == layout else "the diffusion's noise"
            shocks = cast_floats(shocks, model.initial.dtype) if dynamics.shapes_noise else shocks
            noise = as_covariance("The model's noise", shocks, self.shock_layout, what)

        if isinstance(observer, GaussianObserver):
            predicted = jax.eval_shape(lambda: observer.predict(*example))
            if cycle.network is not None:
                typed = isinstance(cycle.network, Sampling) and cycle.network.is_typed
                if not typed and predicted.size != (sites := len(model.grid().positions)):
                    raise InputError(
                        "Observations with positions read one field, so the operator must give a "
                        f"value for each of the grid's {sites} sites, but it gives "
                        f"{predicted.size}. Pick the field with observe.Subset or observe.Function."
                    )
                predicted = jax.eval_shape(lambda: observe(model, example[1], cycle))
            if cycle.value is not None and predicted.shape != cycle.value.shape:
                raise InputError(
                    f"The observation operator gives {predicted.size} values at a time (shape "
                    f"{predicted.shape}), but the observations have {cycle.value.size} columns."
                )
            if cycle.noise is None and observer.noise is not None:
                errors = as_covariance(
                    "The observation noise", observer.noise, Layout.of(predicted), "an observation"
                )

        initial, least = model.initial, None
        prior = initial._operator if isinstance(initial, Gaussian) else None
        if exact or (gaussian and is_traced((prior, noise))):
            least = least_variance(filter(None, (prior, noise, errors)), initial.dtype)
        if gaussian and least is not None:
            noise = noise and differentiable(noise, least)
            if prior is not None:
                initial = with_fields(initial, cov=differentiable(prior, least))
        self.model, self.least_variance = (
            with_fields(model, initial=initial),
            least if exact else None,
        )
        if isinstance(split, Blocks):
            self.layout = split
            if noise and self.shock_layout == layout and (own := split.diagonal(noise)):
                self.shock_layout, noise = split, own
        self.process_noise = noise and noise.factorized()
        self.observation_noise = errors and errors.factorized()

    @property
    def dtype(self) -> Any:
        return self.model.initial.dtype

    def by_members(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Map a function of one member over them all, on whichever devices hold them."""
        whole = isinstance(self.layout, Blocks) and self.layout.needs_whole
        return devices.by_shares(jax.vmap(function), *arguments, whole=whole)

    def without_noise(self, who: str) -> "Problem":
        self.model.dynamics.require_plain_noise(who)
        return with_fields(self, process_noise=None)

    @property
    def white_size(self) -> int:
        """How many standard normal numbers drive one step of one state."""
        return 0 if self.process_noise is None else self.process_noise.white_size

    def step(
        self,
        x: Float[Array, " n"],
        white: Float[Array, " k"],
        cycle: Cycle,
        index: Int[Array, ""],
        inputs: Inputs,
        past: Float[Array, "memory n"] | None = None,
    ) -> Float[Array, " n"]:
        """Model step number `index` of the cycle, driven by standard normal numbers.

        A model that draws its own noise takes a random key in their place.
        """
        dynamics, h = self.model.dynamics, cycle.step_size
        shock = white if jnp.issubdtype(white.dtype, jax.dtypes.prng_key) else None
        if self.process_noise is not None:
            shock = self.shock_layout.unflatten(self.process_noise.color(white))
        t, state = cycle.start + index.astype(h.dtype) * h, self.layout.unflatten(x)
        if past is None:
            state = dynamics.advance(t, state, inputs, h, shock)
        else:
            assert isinstance(dynamics, DelayDynamics)
            state = dynamics.advance_from(t, state, self.layout.unflatten(past), inputs, h, shock)
        return self.arrived(state, x)

    def arrived(self, state: State, before: Float[Array, " n"]) -> Float[Array, " n"]:
        """The flat form of a state that a step has given."""
        if not isinstance(self.layout, Blocks):
            return settled(self.model, self.layout.flatten(state).astype(before.dtype), before)
        labels = self.model.initial.labels
        state = state if labels is None else labels.on_land(state, 0)
        return self.layout.flatten(state).astype(before.dtype)

    def white(
        self, count: int, cycle: Cycle, index: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "count k"]:
        """The standard normal numbers that drive one step of `count` members, or their keys."""
        shape, key = (count, self.white_size), jax.random.fold_in(key, index)
        if self.model.dynamics.draws_noise:
            return jax.random.split(key, count)
        if not self.white_size:
            return jnp.zeros(shape, self.dtype)
        if isinstance(self.shock_layout, Blocks):
            return devices.split(self.shock_layout.normal(key, count, self.dtype), count)
        return devices.split(standard_normal(key, shape, self.dtype, cycle.steps >= 0), count)

    def step_ensemble(
        self,
        members: Float[Array, "M n"],
        cycle: Cycle,
        index: Int[Array, ""],
        inputs: Inputs,
        key: PRNGKeyArray,
        past: Float[Array, "M memory n"] | None = None,
    ) -> Float[Array, "M n"]:
        """`step` for every member, with noise drawn from the cycle's key."""
        dynamics, shape = self.model.dynamics, (len(members), self.white_size)
        is_plain = not (dynamics.draws_noise or dynamics.on_host or isinstance(self.layout, Blocks))
        is_large = members.shape[1] >= _LARGE_STATE and devices.device_count() == 1
        if is_large and is_plain and is_counted(key, shape):

            def alone(member: tuple) -> Array:
                white = normal_row(jax.random.fold_in(key, index), shape, member[0], self.dtype)
                return self.step(member[1], white, cycle, index, inputs, member[2])

            return jax.lax.map(alone, (jnp.arange(len(members), dtype=jnp.uint32), members, past))
        white = self.white(len(members), cycle, index, key)
        return self.by_members(
            lambda x, w, past: self.step(x, w, cycle, index, inputs, past), members, white, past
        )

    def predict(self, x: Float[Array, " n"], cycle: Cycle) -> Float[Array, " p"]:
        """The noise-free observation of one state."""
        if (
            isinstance(self.layout, Blocks)
            and (values := self.layout.read(self.model, x, cycle)) is not None
        ):
            return _near_the_value(self.model, values, cycle)
        return observe(self.model, self.layout.unflatten(x), cycle)

    def periods(self, cycle: Cycle) -> Any:
        """Those of the cycle's observation, (p,), if any of its entries is an angle."""
        assert cycle.value is not None
        return _periods(self.model, cycle, len(cycle.value))

    def noise_at(self, cycle: Cycle) -> Covariance:
        """The covariance of the cycle's observation."""
        if cycle.noise is not None:
            kind = DiagonalCovariance if cycle.noise.ndim == 1 else DenseCovariance
            return kind.unchecked(cycle.noise)
        if self.observation_noise is None:
            raise InputError(
                "The observations have no noise variance: give noise= to the observation "
                "operator, or to Observations if it changes in time."
            )
        return self.observation_noise

    def noise_near(
        self,
        cycle: Cycle,
        mean: Float[Array, " n"],
        variance: Float[Array, " n"],
        predicted_variance: Float[Array, " p"],
    ) -> Covariance:
        """`noise_at`, in a form that can be inverted, for a forecast with these moments."""
        noise = self.noise_at(cycle)
        if self.least_variance is None:
            return noise
        # How a prediction answers to a change in every entry tells what cancels within it.
        mean, variance = lax.stop_gradient((mean, variance))
        signs = jnp.cos(
            jnp.outer(
                jnp.array([1.0, 2.6], mean.dtype), jnp.arange(len(mean), dtype=mean.dtype) + 0.3
            )
        )
        nudges = _NUDGE * signs * (jnp.abs(mean) + jnp.sqrt(variance))[None]
        points = mean[None] + jnp.pad(nudges, ((1, 0), (0, 0)))
        values = jax.vmap(lambda x: self.predict(x, cycle))(points)
        changes = jnp.nan_to_num(jnp.abs(values[1:] - values[:1])).sum(axis=0) / _NUDGE
        magnitude = jnp.abs(values[0]) + jnp.sqrt(lax.stop_gradient(predicted_variance)) + changes
        return as_constraints(noise, magnitude, predicted_variance, self.least_variance)

    def evidence(
        self, members: Float[Array, "M n"], cycle: Cycle, shifts: Float[Array, "M p"] | None = None
    ) -> Evidence:
        """The cycle's observation, set against these members.

        In a window, `shifts` take each member's predictions back to the observations' own times.
        """
        cycle = cycle if shifts is None else replace(cycle, ages=None)
        observer, y = self.model.observation, cycle.value
        assert y is not None
        if isinstance(observer, DensityObserver):
            terms = jax.vmap(lambda x: observer.log_terms(y, cycle.time, x, cycle.inputs))(
                self.layout.unflatten(members)
            ).astype(members.dtype)
            observed = ~jnp.isnan(y).reshape(terms.shape[1], -1).all(axis=1)
            return Evidence(terms, jnp.zeros_like(terms[0]), observed)
        predicted = self.by_members(lambda x: self.predict(x, cycle), members)
        predicted, noise = predicted if shifts is None else predicted + shifts, self.noise_at(cycle)
        if self.least_variance is not None:
            noise = self.noise_near(cycle, *moments(members), moments(predicted)[1])
        evidence = Evidence.gaussian(predicted, y, noise)
        if (periods := self.periods(cycle)) is None:
            return evidence
        # Each member's likelihood is by its own nearest turn, but their spread is within one.
        predicted = gathered(predicted, periods)
        mean = lax.stop_gradient(predicted.mean(axis=0))
        together = Evidence.gaussian(predicted + (nearest(mean, y, periods) - mean)[None], y, noise)
        return replace(together, log_terms=evidence.log_terms, log_offsets=evidence.log_offsets)

    def draw_observation(
        self, x: Float[Array, " n"], cycle: Cycle, key: PRNGKeyArray
    ) -> Float[Array, " p"]:
        observer = self.model.observation
        if isinstance(observer, DensityObserver):
            drawn = observer.draw(key, cycle.time, self.layout.unflatten(x), cycle.inputs)
            return drawn.astype(x.dtype)
        drawn = self.predict(x, cycle) + self.noise_at(cycle).sample(key)
        if (periods := _periods(self.model, cycle, len(drawn))) is not None:
            drawn = wrapped(drawn, periods)
        return drawn


def observe(model: StateSpaceModel, state: State, cycle: Cycle) -> Float[Array, " p"]:
    """The noise-free observation. An angle is in the turn that is nearest to the cycle's value."""
    observer = model.observation
    assert isinstance(observer, GaussianObserver)
    if cycle.ages is not None:
        raise InputError(f"This method cannot use windows of observations. {WINDOW_METHODS}")
    dtype = jnp.result_type(*jax.tree.leaves(state))
    values = observer.predict(cycle.time, state, cycle.inputs).astype(dtype)
    if cycle.network is not None:
        values = cycle.network.interpolate(values, cycle.time, cycle.inputs)
    return _near_the_value(model, values, cycle)


def _near_the_value(model: StateSpaceModel, values: Array, cycle: Cycle) -> Float[Array, " p"]:
    if cycle.value is None or (periods := _periods(model, cycle, values.size)) is None:
        return values
    return nearest(values, cycle.value, periods)


def _periods(model: StateSpaceModel, cycle: Cycle, count: int) -> Any:
    if cycle.network is None:
        return periods_seen(model, count)
    return cycle.network.periods if isinstance(cycle.network, Sampling) else None
