"""The work that the engine does around a method's two steps, so that no method has to.

Around the forecast, it keeps angles within one turn and leaves out observations that fail the gate.
Around the analysis, it moves bounded variables to a space without bounds, and divides a split state
into its blocks. A run with none of those goes straight to the method.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.core import Observations, Scalar, StateSpaceModel
from jaxda.core.angles import gathered, nearest, wrapped
from jaxda.core.arguments import hyperparameter
from jaxda.core.covariance.operators import LOG_TWO_PI, SpectralCovariance
from jaxda.core.ensemble import moments, weights_of
from jaxda.core.grids.blocks import Blocks
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.state_space import presented, state_periods
from jaxda.core.observer import GaussianObserver
from jaxda.core.results.feedback import Feedback, Flag
from jaxda.core.unbounded import bounded, unbounded
from jaxda.engine.beliefs.belief import Belief, Diagnostics, Marginal
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.engine.method import Method
from jaxda.engine.split_analysis import analyzed_by_blocks
from jaxda.errors import InputError

Expected = tuple[Float[Array, " p"], Float[Array, " p"]]


class Gross(NamedTuple):
    """The entries that the gate left out, for a loss that must not gain by leaving more out.

    Attributes:
        innovation, variance: as in a `Record`, and NaN at all other entries.
        log_density: their total under a forecast whose Gaussian has tails like 1 / innovation^2
            beyond the gate. That is continuous at the gate, and no wild value can pull it far.
    """

    innovation: Float[Array, " p"]
    variance: Float[Array, " p"]
    log_density: Float[Array, ""]

    @staticmethod
    def of(context: Context, entries: Any, expected: Expected, gate: Scalar) -> "Gross":
        miss = jnp.where(entries, innovation_of(context, expected[0]), 1)
        variance = jnp.where(entries, expected[1] + context.noise.diagonal(), 1)
        edge = jnp.where(entries, gate, 1)
        logs = (jnp.log(variance) - edge**2 - LOG_TWO_PI) / 2 + 2 * jnp.log(edge / jnp.abs(miss))
        hidden = (jnp.where(entries, part, jnp.nan) for part in (miss, variance))
        return Gross(*hidden, log_density=jnp.where(entries, logs, 0).sum())


def gate_argument(gate: Any, model: StateSpaceModel, observations: Observations) -> Scalar | None:
    if gate is None:
        return None
    if not isinstance(model.observation, GaussianObserver):
        raise InputError(
            "gate compares an innovation with its variance, so it needs Gaussian noise, and not a "
            f"{type(model.observation).__name__}. Give that heavy tails instead."
        )
    if observations.noise is None and isinstance(model.observation.noise, SpectralCovariance):
        raise InputError(
            "gate leaves out single entries, which a SpectralCovariance cannot do without. Pass "
            "its matrix, noise.dense()."
        )
    return hyperparameter("gate", gate, positive=True, allow_inf=True).astype(model.initial.dtype)


def forecast(method: Method, belief: Belief, context: Context) -> tuple[Belief, Context]:
    """The method's forecast, and the context for its analysis.

    For a window of observations, that context knows what each member predicted at their own times.
    """
    prior = method.forecast(belief, context)
    # A weight may depend on how far the member has come, which a whole turn would change.
    if getattr(prior, "log_weights", None) is None:
        prior = in_one_turn(context.problem.model, prior)
    if not isinstance(prior, EnsembleBelief) or prior.seen is None:
        return prior, context
    at_the_end = context.problem.evidence(prior.members, replace(context.cycle, ages=None))
    predicted = at_the_end.predicted
    assert predicted is not None
    return replace(prior, seen=None), replace(context, shifts=prior.seen - predicted)


def analyzed(method: Method, prior: Belief, context: Context) -> tuple[Belief, Diagnostics]:
    """The method's analysis. Bounded variables are mapped to the whole line for it, and back."""
    ranges, layout = context.problem.model.bounds, context.problem.layout
    if ranges is None:
        return _analyzed(method, prior, context)
    assert isinstance(prior, EnsembleBelief)
    free, maps = unbounded(context.problem, context.cycle, prior.trajectories)
    present = jax.tree.map(lambda leaf: leaf[:, -1], maps)

    def restore(states: Array, maps: Any = present) -> Array:
        return layout.flatten(bounded(maps, layout.unflatten(states)))

    prior = replace(prior, trajectories=layout.flatten(free))
    posterior, report = _analyzed(method, prior, replace(context, restore=restore))
    assert isinstance(posterior, EnsembleBelief)
    return replace(posterior, trajectories=restore(posterior.trajectories, maps)), report


def _analyzed(method: Method, prior: Belief, context: Context) -> tuple[Belief, Diagnostics]:
    if isinstance(layout := context.problem.layout, Blocks):
        return analyzed_by_blocks(method, prior, context, layout)
    return method.analyze(prior, context)


def screened(
    method: Method, belief: Belief, context: Context, gate: Scalar | None
) -> tuple[Belief, Context, Bool[Array, " p"] | bool, Expected]:
    """`forecast`, for a run that has a gate or keeps feedback.

    Returns:
        The forecast; a context in which the entries that fail the gate are missing; which entries
        those are; and the mean and variance that the forecast gave each entry.
    """
    # A forecast that steers towards the observation is made twice: blind, and then without them.
    looks_ahead = not method.follows_model
    prior, found = forecast(method, belief, _without(context, True) if looks_ahead else context)
    context = replace(context, shifts=found.shifts)
    expected = expectation(method, prior, context)
    gross = False if gate is None else _is_gross(context, expected, gate)
    context = _without(context, gross)
    if looks_ahead:
        prior, context = forecast(method, belief, context)
    return prior, context, gross, expected


def _without(context: Context, entries: Bool[Array, " p"] | bool) -> Context:
    """The context in which these entries of the observation are missing."""
    cycle = replace(context.cycle, value=jnp.where(entries, jnp.nan, context.value))
    return replace(context, cycle=cycle)


def expectation(method: Method, belief: Belief, context: Context) -> Expected:
    """The mean and variance of the noise-free observation under a belief."""
    if isinstance(belief, EnsembleBelief):
        predicted = context.evidence(belief.members).predicted
        assert predicted is not None
        return moments(predicted, belief.log_weights)
    # The method's own, by whatever linearisation it uses. The compiler drops the rest of this.
    if (expected := method.analyze(belief, context)[1].expected) is None:
        raise InputError(
            f"{type(method).__name__} reports no expected observation in its Diagnostics, so it "
            "can neither be gated nor take reports of several types."
        )
    return expected


def innovation_of(context: Context, mean: Float[Array, " p"]) -> Float[Array, " p"]:
    periods, innovation = context.problem.periods(context.cycle), context.value - mean
    return innovation if periods is None else nearest(innovation, 0.0, periods)


def _is_gross(context: Context, expected: Expected, gate: Scalar) -> Bool[Array, " p"]:
    mean, variance = lax.stop_gradient(expected)
    deviation = jnp.sqrt(variance + lax.stop_gradient(context.noise.diagonal()))
    return jnp.abs(innovation_of(context, mean)) > gate * deviation


def feedback_of(
    context: Context, gross: Bool[Array, " p"] | bool, before: Expected, after: Expected
) -> Feedback:
    """Each entry's flag, and its expectation before and after. `context` still has every entry."""
    network, periods = context.cycle.network, context.problem.periods(context.cycle)
    flags = jnp.where(jnp.isnan(context.value), Flag.NO_VALUE.value, Flag.USED.value)
    flags = jnp.where(gross, Flag.GROSS.value, flags).astype(jnp.int32)
    if isinstance(network, Sampling):
        flags = jnp.where(network.flags == Flag.USED.value, flags, network.flags)
    nowhere = False if network is None else jnp.isnan(network.positions[:, 0])
    columns = []
    for mean, variance in lax.stop_gradient((before, after)):
        columns += [mean if periods is None else wrapped(mean, periods), jnp.sqrt(variance)]
    return Feedback(flags, *(jnp.where(nowhere, jnp.nan, column) for column in columns))


def in_one_turn(model: StateSpaceModel, belief: Belief) -> Belief:
    """Shift angles by whole turns until the members lie together, so that they can be averaged."""
    if not isinstance(belief, EnsembleBelief) or (periods := state_periods(model)) is None:
        return belief
    weights = 1.0 if belief.log_weights is None else weights_of(belief.log_weights)[:, None, None]
    angles = np.flatnonzero(periods)
    turned = gathered(belief.trajectories[..., angles], periods[angles], weights)
    return replace(belief, trajectories=belief.trajectories.at[..., angles].set(turned))


def shown(model: StateSpaceModel, marginals: Marginal | None) -> Marginal | None:
    """The estimates as users get them, with NaN on land and angles within one turn."""
    return marginals and marginals._replace(
        mean=presented(model, marginals.mean),
        variance=presented(model, marginals.variance, is_variance=True),
        ensemble=presented(model, marginals.ensemble),
    )
