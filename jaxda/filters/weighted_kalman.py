"""Particle filters that propose by an ensemble Kalman update."""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda import observe
from jaxda.core import Covariance, Observations, StateSpaceModel
from jaxda.core.covariance.operators import DiagonalCovariance
from jaxda.core.covariance.pseudo_inverse import CUTOFF
from jaxda.core.ensemble import center, effective_size, moments, normalize
from jaxda.core.evidence import Whitener
from jaxda.core.results.status import Fault, first_fault
from jaxda.engine import settings
from jaxda.engine.settings import Number
from jaxda.engine.stage import FindTransform, Stage
from jaxda.errors import InputError
from jaxda.extend import Context, Diagnostics, EnsembleBelief, Evidence, Method, parameter
from jaxda.filters import transition_density
from jaxda.filters.ensemble_kalman import perturbed_update, square_root_update
from jaxda.filters.weighting import resampled
from jaxda.localization.tapers import Taper
from jaxda.numerics.trees import chosen, first_row
from jaxda.transforms import importance
from jaxda.transforms.perturb import inflate, rejuvenate

# A state that needs localisation has too many dimensions for exact weights.
_LOCAL_MIN_ESS = 0.8


class CenteredBelief(EnsembleBelief):
    """Weighted members, and where each would be had its last forecast been free of noise."""

    centers: Float[Array, "M n"]

    def advance(self, context: Context) -> Self:
        calm = replace(context, problem=context.problem.without_noise("This method"))
        centers = EnsembleBelief.advance(self.with_lag(0), calm).members
        # An observation at the start meets the initial law, which is taken to be Gaussian.
        centers = jnp.where(context.cycle.steps > 0, centers, centers.mean(axis=0, keepdims=True))
        return replace(super().advance(context), centers=centers)


class _Proposal(NamedTuple):
    """What the density of an update may depend on; see `transforms.importance`."""

    noise: Float[Array, "M k"]
    spread: Float[Array, "M k"]
    evidence: Evidence
    responses: Callable[[], Float[Array, "M p"]]


class _WeightedKalman(Method):
    inflation: Number = settings.inflation()
    _: KW_ONLY
    localization: Taper | None = None
    rejuvenation: Number = settings.rejuvenation()
    min_ess: Number = parameter(None, high=1.0, start=0.5)
    cutoff: Number = parameter(CUTOFF, high=1.0, positive=True, jumps=True)
    resampling: str = settings.resampling()
    threshold: Number = settings.threshold(1.0)

    needs_density: ClassVar[bool] = True
    # The update that is the proposal.
    _update: ClassVar[FindTransform]

    def __post_init__(self) -> None:
        if self.min_ess is None and self.localization is not None:
            self.min_ess = _LOCAL_MIN_ESS

    @abc.abstractmethod
    def _log_proposal(self, proposal: _Proposal) -> Float[Array, " M"]: ...

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        name = type(self).__name__
        transition_density.require_noise(name, model)
        inputs = first_row(observations.inputs)
        time = 0.0 if observations.axis.is_hidden else observations.times[0]
        if not transition_density.adds_its_noise(model, time, inputs):
            raise InputError(
                f"{name} needs noise that is added to the state, but that of "
                f"{type(model.dynamics).__name__} varies or passes through a diffusion. Use "
                "ParticleFilter, or give the covariance that is added as noise=."
            )
        return self

    def start(self, context: Context) -> CenteredBelief:
        drawn = EnsembleBelief.initial(context, weighted=True)
        return CenteredBelief(**vars(drawn), centers=drawn.members)

    def forecast(self, belief: CenteredBelief, context: Context) -> EnsembleBelief:
        key, model_key = jax.random.split(context.key)
        kept = resampled(belief, key, self.resampling, self.threshold)
        return kept.advance(context.with_key(model_key))

    def analyze(
        self, belief: CenteredBelief, context: Context
    ) -> tuple[CenteredBelief, Diagnostics]:
        assert belief.log_weights is not None
        problem, cycle = context.problem, context.cycle
        y, forecast, (count, size) = context.value, belief.members, belief.members.shape
        predict = jax.vmap(context.predict)
        predicted = predict(forecast)
        errors = _observation_noise(context, forecast, predicted)
        evidence = Evidence.gaussian(predicted, y, errors)

        guide, shrinkage = evidence, jnp.ones_like(y)
        linear = observe.Identity | observe.Subset | observe.Linear
        if count > size and not isinstance(problem.model.observation, linear):
            guide, shrinkage = importance.linearized(evidence, forecast)
        stage = Stage.of(belief, context, self.localization)._replace(evidence=guide).perturbed()
        assert stage.evidence.perturbations is not None
        guide = replace(guide, perturbations=center(stage.evidence.perturbations)[1])
        stage = stage._replace(evidence=guide).localized(self._update)
        moved, report = stage.trajectories, stage.report
        assert report is not None
        members = inflate(moved[:, -1], self.inflation)

        def responses() -> Array:
            anomalies, innovation = guide.whitened
            missed = Whitener.of(y, errors)(y[None] - predict(belief.centers)) * shrinkage[None]
            return anomalies - innovation[None] + missed

        departures = forecast - belief.centers
        inverse = transition_density.interval_inverse(problem, cycle, departures, self.cutoff)
        noise, spread = inverse.whiten(departures), inverse.whiten(center(forecast)[1])
        outcome = Evidence.gaussian(predict(members), y, errors)
        log_factors, offset = outcome.log_likelihoods()
        log_factors -= 0.5 * inverse.distance(members - belief.centers)
        log_factors -= self._log_proposal(_Proposal(noise, spread, guide, responses))
        # Before any step, too few members give the initial law no density: the update stands.
        weighable = (cycle.steps > 0) | transition_density.samples_its_covariance(forecast)
        log_factors = jnp.where(weighable, log_factors, 0)
        log_weights, log_evidence = normalize(belief.log_weights + log_factors)

        log_likelihood, power = report.log_likelihood, weighable.astype(forecast.dtype)
        if self.min_ess is not None:
            log_factors -= log_factors.max()
            power *= importance.tempering_power(belief.log_weights, log_factors, self.min_ess)
            log_weights, _ = normalize(belief.log_weights + power * log_factors)
        elif self.localization is None:
            # Elsewhere the proposal's determinant is unknown, and the Kalman estimate serves.
            exact = log_evidence + offset + size * jnp.log(self.inflation)
            log_likelihood = jnp.where(weighable & (inverse.rank == size), exact, log_likelihood)
        if self.rejuvenation is not None:
            members = rejuvenate(stage.noise_key, members, forecast, self.rejuvenation)
        # What tempered weights no longer tell the past, the Kalman smoother's update does.
        trajectories = belief.trajectories + (1 - power) * (moved - belief.trajectories)
        analysis = replace(belief, trajectories=trajectories, log_weights=log_weights)

        informed = evidence.observed.any()
        analysis = chosen(informed, analysis.with_members(members), belief)
        return analysis, Diagnostics(
            log_likelihood=jnp.where(informed, log_likelihood, 0),
            expected=moments(predicted, belief.log_weights),
            fault=first_fault((evidence.is_invalid() | outcome.is_invalid(), Fault.OBSERVATION)),
            ess=effective_size(analysis.log_weights),
        )


def _observation_noise(
    context: Context, members: Float[Array, "M n"], predicted: Float[Array, "M p"]
) -> Covariance:
    """R, with whatever the operator estimates from the forecast ensemble."""
    problem, cycle, noise = context.problem, context.cycle, context.noise
    estimate = getattr(problem.model.observation, "added_variance", lambda *_: None)
    added = estimate(predicted, cycle.time, problem.layout.unflatten(members), cycle.inputs)
    if added is None:
        return noise
    return DiagonalCovariance.unchecked(noise.diagonal() + added.astype(members.dtype))


class WEnKF(_WeightedKalman):
    """The weighted ensemble Kalman filter (Papadakis, Memin, Cuzol and Gengembre 2010).

    The stochastic EnKF moves the members, and each is then weighted by likelihood x transition
    density / proposal density. Given a member's noise-free forecast f, the proposal is
    N(f + K (y - H f), (I - K H) Q (I - K H)' + K R K'). With one model step between observations
    and definite Q the filter converges to the exact posterior, for nonlinear dynamics and
    observations alike. Over several steps, the transition is approximated by a Gaussian about f.

    Args:
        inflation: multiplies the proposal's anomalies; the weights allow for it.
        localization: a taper, for a separate update at every site. The weights stay global.
        rejuvenation: adds noise with this many times the forecast's spread after the weighting.
        min_ess: temper the weights, by the power that keeps this share of the effective size.
            0 leaves them exact, and they then collapse in high dimension; 1 gives the Kalman
            update alone. By default 0, or 0.8 with `localization`.
        cutoff: modes of the model's noise with less than this share of the largest one's variance
            are moved but not weighed.
        resampling: "systematic", "stratified" or "multinomial".
        threshold: resample when the effective size is below this share of the members.
    """

    _update = staticmethod(perturbed_update)

    def _log_proposal(self, proposal: _Proposal) -> Float[Array, " M"]:
        noise, spread, evidence, responses = proposal
        anomalies, perturbations = evidence.anomalies, evidence.perturbations
        assert anomalies is not None and perturbations is not None
        if self.localization is None:
            return importance.perturbed_log_proposal(noise, spread, anomalies, perturbations)
        return importance.local_perturbed_log_proposal(noise, responses(), perturbations)


class WETKF(_WeightedKalman):
    """The weighted ensemble transform Kalman filter (Beyou, Cuzol, Gorthi and Memin 2013).

    As `WEnKF`, which lists the arguments, with the ETKF's update. With m the forecast's mean and
    K~ the square-root gain, the proposal has the mean f + K (y - H m) - K~ H (f - m) and the
    covariance (I - K~ H) Q (I - K~ H)'. That is too narrow, and the weights have a heavy tail,
    where the variance of H f exceeds that of the two noises together; `inflation` widens it.
    """

    _update = staticmethod(square_root_update)

    def _log_proposal(self, proposal: _Proposal) -> Float[Array, " M"]:
        assert proposal.evidence.anomalies is not None
        return importance.square_root_log_proposal(proposal.noise, proposal.evidence.anomalies)
