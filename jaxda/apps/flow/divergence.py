"""How far to believe the diverging flow that a fit has found.

A fit finds some divergence even in a sea that has none. A flow that spreads or gathers can move the
isotherms in any way, so it can imitate heating, and it also picks up a little of the rotating
flow. Left alone, this false divergence takes the place of real eddies. But internal tides and
fronts do diverge, so no fixed rule against it suits every sea. We doubt it only when it is small
enough to be false: when it explains little of the images' change, beside the rotating flow.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxda.apps.flow.linearize import Linear
from jaxda.apps.flow.modes import Basis, Modes
from jaxda.numerics.algebra.linalg import safe_reciprocal

# These are empirical, and benchmarks/flow_seas.py checks them.
_LEAK = 0.08  # the share of the rotating flow's change that passes for divergence, with no source
_CLEAR_LEAD = 2.0  # of rotation over divergence, below which a source casts no doubt
_SOURCE_DOUBT = 20.0  # the weight of a source that changes the images as much as the motion does
_MOST_DISCOUNT = 20.0


def rotating_and_diverging(basis: Basis, flow: Modes) -> Float[Array, "2 3 H W"]:
    """The fields of the flow's two parts. A uniform drift belongs to neither."""
    eddies, parts = flow.at[:, 0, 0].set(0), jnp.eye(2, 3, dtype=bool)[:, :, None, None]
    return lax.map(lambda part: basis.fields(jnp.where(part, eddies, 0)), parts)


def divergence_discount(basis: Basis, linear: Linear, flow: Modes) -> Float[Array, ""]:
    """The factor by which the evidence for divergence is divided when the spectra are fitted.

    It is near 1 if the diverging flow explains a fair part of the change. Otherwise it shrinks that
    flow's spectrum, so the flow explains still less in the next round, and fades away.
    """
    rotating, diverging = lax.map(linear.motion_power, rotating_and_diverging(basis, flow))
    lead = jnp.mean(rotating * safe_reciprocal(diverging))
    source = linear.source_power(basis.fields(flow)) * safe_reciprocal(rotating + diverging)
    from_source = _SOURCE_DOUBT * source.mean() ** 2 * jnp.maximum(lead - _CLEAR_LEAD, 0)
    return jnp.minimum(1 + _LEAK * lead + from_source, _MOST_DISCOUNT)
