"""Filters for rare events, which steer their members by optimal control.

Algorithms 3 and 4 of Vanden-Eijnden and Weare (2013).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import one_of, whole_number
from jaxda.core.ensemble import center, normalize
from jaxda.core.evidence import Whitener
from jaxda.core.observer import GaussianObserver
from jaxda.engine import settings
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.beliefs.member_steps import Past
from jaxda.engine.settings import Number
from jaxda.errors import InputError
from jaxda.extend import Context, Diagnostics, EnsembleBelief, Method
from jaxda.filters.refit import COVARIANCES, GaussianFit
from jaxda.filters.weighting import resampled, weigh
from jaxda.numerics.devices import by_shares, sharing
from jaxda.numerics.loops import map_in_blocks
from jaxda.variational import control_checks
from jaxda.variational.action import Action, white_size
from jaxda.variational.minimizer import Minimizer

# The controls of an interval's steps: for each member, or one for all.
Plan = Float[Array, "#M bound k"]
Replan = Callable[[Int[Array, ""], Float[Array, "M n"], Past, Plan], Plan]
# How many members try the interval first, to tell whether the observation is a surprise.
SCOUTS = 4


class SteeredBelief(EnsembleBelief):
    """A controlled forecast. `log_weights` are those from before the interval, and `corrections`
    are what each of its steps adds to them. Idle steps come first, as zeros.
    """

    corrections: Float[Array, "bound M"]

    def _weighted(self, age: Int[Array, ""] | int = 0) -> EnsembleBelief:
        """With the weights of `age` steps ago, since later corrections would only add noise."""
        assert self.log_weights is not None
        taken = jnp.arange(len(self.corrections), 0, -1) > age
        log_weights = self.log_weights + jnp.sum(self.corrections, axis=0, where=taken[:, None])
        same = {name: getattr(self, name) for name in ("trajectories", "variance_scale", "shape")}
        return EnsembleBelief(log_weights=log_weights, **same)

    def _at(self, members: Float[Array, "M n"], age: Int[Array, ""] | int) -> Marginal:
        belief = self._weighted(age)
        assert belief.log_weights is not None
        return replace(belief, log_weights=normalize(belief.log_weights)[0]).marginal(members)

    def present(self) -> Marginal:
        return self._at(self.members, 0)

    def oldest(self, count: int) -> Marginal:
        ages = self.shape.lag - jnp.arange(count)
        return jax.vmap(self._at, in_axes=(1, 0))(self.window()[:, :count], ages)

    def weighed(self, context: Context) -> tuple[EnsembleBelief, Diagnostics]:
        """The analysis. Members that aim at the observation cannot say what was expected of it."""
        posterior, report = weigh(self._weighted(), context)
        return posterior, report._replace(expected=None)


class ControlledPF(Method):
    """A particle filter in which every particle aims at the next observation (Algorithm 3).

    A particle's noise is shifted by the control u of the most likely path from where it is, and
    its weight is multiplied by exp(-u . e - |u|^2 / 2), with e the noise that it drew. That is
    exact for any control: exp(log_likelihood) is unbiased whether or not the optimiser converged,
    and a poor control shows only in `result.degeneracy`. The result has no innovations.

    Args:
        replans: how many times in an interval the controls are found, from the particles' present
            states; at most once a step. The cost grows about in proportion.
        surprise: steer only if a trial forecast of four members misses the observation by more than
            this many standard deviations of its error, in the root mean square; 2 is a good start.
            Other cycles are the bootstrap filter's. By default every cycle is steered.
        optimizer: as in `most_likely_path`. By default Gauss-Newton, or L-BFGS for a `Likelihood`.
        tolerance: a plan is good enough when its action is this near the minimum.
        max_iterations: for each plan, which starts from the one before.
        resampling, threshold, regularization: as in `ParticleFilter`.
    """

    replans: int = eqx.field(static=True)
    minimizer: Minimizer
    resampling: str = settings.resampling()
    threshold: Number = settings.threshold(0.5)
    regularization: Number = settings.regularization()
    surprise: Number = settings.parameter(None, jumps=True)

    needs_gaussian_noise: ClassVar[bool] = False
    _counts_steps: ClassVar[bool] = True

    def __init__(
        self,
        replans: int = 5,
        *,
        surprise: Any = None,
        optimizer: Any = None,
        tolerance: float = 0.01,
        max_iterations: int = 30,
        resampling: str = "systematic",
        threshold: Any = 0.5,
        regularization: Any = 0.0,
    ) -> None:
        self.resampling, self.threshold, self.regularization = resampling, threshold, regularization
        self.replans, self.surprise = whole_number("replans", replans, 1), surprise
        self.minimizer = Minimizer(optimizer, tolerance, max_iterations)

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        control_checks.model_noise(self, model)
        if self.surprise is not None and not isinstance(model.observation, GaussianObserver):
            raise InputError(
                "surprise is counted in standard deviations of the observation's error, but a "
                f"{type(model.observation).__name__} has none. Drop it, to steer in every cycle."
            )
        return self

    def start(self, context: Context) -> EnsembleBelief:
        return EnsembleBelief.initial(context, weighted=True)

    def forecast(self, belief: EnsembleBelief, context: Context) -> SteeredBelief:
        key, model_key = jax.random.split(context.key)
        belief = resampled(belief, key, self.resampling, self.threshold, self.regularization)
        problem, cycle, inputs = context.problem, context.cycle, context.inputs
        bound, (count, size) = cycle.stepping.bound, belief.members.shape
        control_checks.differentiable(Action.ahead(problem, cycle, inputs, belief.recent[0], None))
        replans, wanted = min(self.replans, bound), context.is_observed
        if self.surprise is not None:
            trial = context.with_key(jax.random.fold_in(context.key, 2))
            wanted &= _is_surprising(belief, trial, self.surprise)

        def replan(index: Array, members: Array, past: Past, plan: Plan) -> Plan:
            def optimize(origin: Array, guess: Float[Array, "bound k"]) -> Array:
                action = Action.ahead(problem, cycle, inputs, origin, None, index)
                to_come = jnp.where(jnp.arange(bound, dtype=index.dtype)[:, None] < index, 0, guess)
                return self.minimizer(action, to_come.ravel()).proposal.reshape(guess.shape)

            def revised() -> Plan:
                now = members[:, None]
                origins = now if past is None else jnp.concatenate([past, now], axis=1)
                each = size * (1 + bound // 4)
                return by_shares(lambda *rows: map_in_blocks(optimize, rows, each), origins, plan)

            due = index * replans % cycle.steps < replans
            return lax.cond(due & wanted, revised, lambda: plan)

        idle = jnp.zeros((count, bound, problem.white_size), problem.dtype)
        return steer(belief, context.with_key(model_key), idle, replan)

    def analyze(
        self, belief: SteeredBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        return belief.weighed(context)


class ControlledGaussianFilter(Method):
    """A filter with a Gaussian analysis and one optimal control a cycle (Algorithm 4).

    It fits N(m, P) to the weighted members, and finds the most likely path to the next observation
    with its start free under that law. New members are drawn about that start with covariance P,
    follow the path's control, and are weighted to make up for both. The forecast is not taken to be
    Gaussian, which is its advantage over an ensemble Kalman filter. The result has no innovations.

    Args:
        covariance: "full", or "diagonal" to keep only P's variances, as the paper does.
        optimizer, tolerance, max_iterations: as in `ControlledPF`.
    """

    covariance: str = eqx.field(static=True)
    minimizer: Minimizer

    needs_gaussian_noise: ClassVar[bool] = False
    _counts_steps: ClassVar[bool] = True

    def __init__(
        self,
        covariance: str = "full",
        *,
        optimizer: Any = None,
        tolerance: float = 0.01,
        max_iterations: int = 100,
    ) -> None:
        self.covariance = one_of("covariance", covariance, COVARIANCES)
        self.minimizer = Minimizer(optimizer, tolerance, max_iterations)

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        control_checks.model_noise(self, model)
        return self

    def start(self, context: Context) -> EnsembleBelief:
        return EnsembleBelief.initial(context, weighted=True)

    def forecast(self, belief: EnsembleBelief, context: Context) -> SteeredBelief:
        problem, (start_key, past_key, model_key) = (
            context.problem,
            jax.random.split(context.key, 3),
        )
        fit, count = GaussianFit(belief, self.covariance), len(belief.members)
        origin = center(belief.recent, belief.log_weights)[0]
        action = Action.ahead(problem, context.cycle, context.inputs, origin, fit.spread)
        control_checks.differentiable(action)
        controls = action.unravel(
            self.minimizer(action, jnp.zeros(action.size, problem.dtype)).proposal
        )

        white = jax.random.normal(start_key, (count, white_size(fit.spread)), problem.dtype)
        drawn = fit.redrawn(controls.initial[None] + white, past_key)
        log_weights = girsanov(controls.initial[None], white) - math.log(count)
        drawn = replace(drawn, log_weights=log_weights)
        return steer(drawn, context.with_key(model_key), controls.noise[None], None)

    def analyze(
        self, belief: SteeredBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        return belief.weighed(context)


def _is_surprising(belief: EnsembleBelief, context: Context, limit: Number) -> Bool[Array, ""]:
    """The trial is thrown away: a choice that saw the members' noise would bias their weights."""
    assert belief.log_weights is not None
    pick_key, model_key = jax.random.split(context.key)
    picked = jax.random.categorical(pick_key, belief.log_weights, shape=(SCOUTS,))
    scouts = replace(belief, trajectories=belief.trajectories[picked], log_weights=None)
    with sharing(None):  # too few to divide among devices
        arrived = scouts.with_lag(0).advance(context.with_key(model_key)).members
    whiten = Whitener.of(context.value, context.noise)
    misses = whiten(jax.vmap(context.predict)(arrived) - context.value[None])
    return jnp.sum(misses**2) > limit**2 * SCOUTS * jnp.sum(whiten.observed, dtype=misses.dtype)


def girsanov(control: Float[Array, "#M k"], white: Float[Array, "M k"]) -> Float[Array, " M"]:
    """log N(control + white; 0, I) - log N(white; 0, I): exact for any control and step size."""
    return -jnp.sum(control * (white + control / 2), axis=1)


def steer(
    belief: EnsembleBelief, context: Context, plan: Plan, replan: Replan | None
) -> SteeredBelief:
    """Drive each step by its control plus the usual noise. `replan` may revise the plan first."""
    problem, cycle, inputs = context.problem, context.cycle, context.inputs
    count, bound = len(belief.members), cycle.stepping.bound

    def step(index: Array, members: Array, past: Past, carry: tuple) -> tuple[Array, tuple]:
        plan, corrections = carry
        if replan is not None:
            plan = replan(index, members, past, plan)
        # Held constant, a control is still one that depends on the past alone, so the weights
        # stay exact and the log-likelihood's gradient needs no derivative of the optimiser.
        control = lax.stop_gradient(plan[:, index])
        white = problem.white(count, cycle, index, context.key)
        move = jax.vmap(lambda x, w, past: problem.step(x, w, cycle, index, inputs, past))
        corrections = corrections.at[bound - cycle.steps + index].set(girsanov(control, white))
        return by_shares(move, members, control + white, past), (plan, corrections)

    start = plan, jnp.zeros((bound, count), plan.dtype)
    moved, (_, corrections) = belief.stepped(step, cycle, start)
    return SteeredBelief(**vars(moved), corrections=corrections)
