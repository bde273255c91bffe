"""The shared steps of a filter with weights: weigh, and resample."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Scalar
from jaxda.core.ensemble import center, effective_size, moments, normalize
from jaxda.core.results.status import Fault, first_fault
from jaxda.engine.beliefs.belief import Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.numerics.algebra.linalg import safe_reciprocal, safe_sqrt
from jaxda.numerics.fusion import stored
from jaxda.numerics.trees import chosen
from jaxda.transforms.perturb import draw_like
from jaxda.transforms.resampling import ancestors_by


def weigh(belief: EnsembleBelief, context: Context) -> tuple[EnsembleBelief, Diagnostics]:
    """Multiply the weights by the likelihood. Their sum afterwards is the evidence."""
    assert belief.log_weights is not None
    evidence = context.evidence(belief.members)
    log_likelihoods, offset = evidence.log_likelihoods()
    log_weights, log_evidence = normalize(belief.log_weights + log_likelihoods)
    # Their exponentials would otherwise be found in place, which XLA does not vectorise.
    log_weights, predicted = stored(log_weights, log_evidence), evidence.predicted
    return replace(belief, log_weights=log_weights), Diagnostics(
        log_likelihood=log_evidence + offset,
        expected=None if predicted is None else moments(predicted, belief.log_weights),
        fault=first_fault(
            (evidence.is_invalid(), Fault.OBSERVATION),
            (jnp.isneginf(log_evidence), Fault.ZERO_WEIGHTS),
        ),
        ess=effective_size(log_weights),
    )


def resampled(
    belief: EnsembleBelief,
    key: PRNGKeyArray,
    scheme: str,
    threshold: Scalar,
    regularization: Scalar | None = None,
) -> EnsembleBelief:
    """Whole trajectories drawn by their weights, if the effective size is below the threshold."""
    weights = belief.log_weights
    assert weights is not None
    shares = jnp.exp(weights)

    def draw() -> EnsembleBelief:
        ancestor_key, jitter_key = jax.random.split(key)
        ancestors = ancestors_by(ancestor_key, shares, scheme)
        drawn = replace(belief.descended(ancestors), log_weights=_equalized(weights[ancestors]))
        if regularization is None:
            return drawn
        jitter = _jitter(jitter_key, belief.members, weights, ancestors)
        return drawn.with_members(drawn.members + regularization * jitter)

    # Equal weights, as in a gap, are left alone even at a threshold of 1.
    needed = (weights != weights[0]).any() & (effective_size(weights) < threshold * len(weights))
    drawn = jax.jit(draw, inline=True)  # traced once
    # A CPU skips the work by a branch. A GPU would wait for the host to take one, so it goes on.
    return lax.platform_dependent(
        cpu=lambda: lax.cond(needed, drawn, lambda: belief),
        default=lambda: chosen(needed, drawn(), belief),
    )


@jax.custom_jvp
def _equalized(inherited: Float[Array, " M"]) -> Float[Array, " M"]:
    """Equal log-weights that still carry the ancestors' derivatives.

    That makes the gradient of the log-likelihood consistent (Scibior and Wood 2021).
    """
    return jnp.full_like(inherited, -math.log(len(inherited)))


@_equalized.defjvp
def _equalized_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _equalized(*primals), jnp.where(jnp.isfinite(primals[0]), tangents[0], 0)


def _jitter(
    key: PRNGKeyArray,
    members: Float[Array, "M n"],
    log_weights: Float[Array, " M"],
    ancestors: Int[Array, " M"],
) -> Float[Array, "M n"]:
    """Kernel noise for every copy of an ancestor but the first."""
    count, size = members.shape
    _, anomalies = center(members, log_weights)
    # The unbiased covariance: as the weights collapse, it tends to that of the leading members
    # rather than to zero, from which a model without noise would never recover.
    weights = jnp.exp(log_weights)
    shares = weights * safe_reciprocal(jnp.sum(weights * -jnp.expm1(jnp.minimum(log_weights, 0))))
    noise = draw_like(key, safe_sqrt(shares)[:, None] * anomalies, count)
    is_copy = jnp.diff(ancestors, prepend=jnp.int32(-1)) == 0
    return jnp.where(is_copy[:, None], count ** (-1 / (size + 4)) * noise, 0)
