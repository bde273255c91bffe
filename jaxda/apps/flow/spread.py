"""A pair's result: the ensemble's spread, and that of the motion which no image shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.apps.flow.divergence import rotating_and_diverging
from jaxda.apps.flow.linearize import Linear
from jaxda.apps.flow.modes import Basis, Fields, Modes
from jaxda.numerics.algebra.linalg import safe_reciprocal, safe_sqrt
from jaxda.observe import pixels

# The width in pixels over which the ensemble's variance is averaged, to calm its sampling noise.
_POOLING = 1.5
_NEARBY = 4.0  # pixels, over which the flow's size and the isotherms' direction are judged
# How well a tracer's slopes line up, from 0 to 1: if it is not stirred, and if it is.
_UNSTIRRED, _STIRRED = 0.3, 0.5
_FAST = 0.6  # pixels a frame
# The next three fit the made-up seas of benchmarks/flow_seas.py. Two are the variance that streaks
# add, over the ensemble's: for a fast flow, and for one that only diverges.
_WHEN_FAST, _WHEN_DIVERGING = 4.2, 4.0
_HALF_HIDDEN = 0.24  # the power of the source, over the motion's, that hides half of the most
_MOST_HIDDEN = 1.5  # times the flow found: with a strong source, speeds are up to 60% too low


class Moments(NamedTuple):
    """u, v and the vorticity of one pair, and the pixels that were compared."""

    mean: Float[Array, "3 H W"]
    spread: Float[Array, "3 H W"]
    observed: Bool[Array, "H W"]


def with_vorticity(velocity: Float[Array, "2 H W"]) -> Float[Array, "3 H W"]:
    u, v = velocity
    return jnp.stack([u, v, jnp.gradient(v, axis=1) - jnp.gradient(u, axis=0)])  # pyright: ignore


def add_error(basis: Basis, squares: Float[Array, "3 H W"], error: Modes) -> Float[Array, "3 H W"]:
    return squares + with_vorticity(basis.fields(error)[:2]) ** 2


class Unseen(NamedTuple):
    """The allowance in the spread for flow that leaves the images as they are.

    A current draws a tracer out into streaks and then runs along them, and a source holds a pattern
    still against it. Either way the spectra, which are learned from what shows, are too low, and
    the ensemble is too narrow. A tracer of specks that point every way hides nothing.
    """

    widening: Float[Array, ""]  # of the ensemble's variance
    share: Float[Array, ""]  # of the flow that was found


def judge_unseen(basis: Basis, flow: Modes, linear: Linear) -> Unseen:
    """The allowance for one pair, from how streaked its tracer is and how strong its source.

    Streaks hide more of a fast flow, which has probably drawn them itself. They also hide more of a
    diverging one, whose speed along a streak does not follow from its speed across it.
    """
    fields, own, (x, y) = basis.fields(flow), linear.bands, linear.operator[:2]
    shares = linear.source_power(fields) * safe_reciprocal(linear.motion_power(fields))
    xx, xy, yy = pixels.blur(jnp.stack([x * x, x * y, y * y]), _NEARBY)
    lined_up = safe_sqrt((xx - yy) ** 2 + 4 * xy**2) * safe_reciprocal(xx + yy)
    streaked = (pixels.known_mean(lined_up, own.seen) - _UNSTIRRED) / (_STIRRED - _UNSTIRRED)
    streaked, source = jnp.clip(streaked, 0, 1), shares.mean() ** 2
    hidden = _MOST_HIDDEN * source / (source + _HALF_HIDDEN**2)
    speed = safe_sqrt(pixels.known_mean(fields[:2] ** 2, own.seen).sum())
    parts = rotating_and_diverging(basis, flow)[:, :2]
    energies = pixels.known_mean(jnp.sum(parts**2, axis=1), own.seen)
    diverging = energies[1] * safe_reciprocal(energies.sum())
    added = _WHEN_FAST * jnp.minimum(speed / _FAST, 1) + _WHEN_DIVERGING * diverging**2
    return Unseen(1 + streaked * added, streaked * hidden)


def summarize(
    fields: Fields,
    variance: Float[Array, "3 H W"],
    linear: Linear,
    unseen: Unseen,
    background: Float[Array, "2 H W"],
) -> Moments:
    """A pair's result, from its flow less the background and from the ensemble's variance."""
    seen, squares = linear.bands.seen, with_vorticity(fields[:2]) ** 2
    usual = jnp.where(seen.any(), pixels.known_mean(squares, seen), squares.mean(axis=(1, 2)))
    sizes = (pixels.blur(squares, _NEARBY) + usual[:, None, None]) / 2
    slopes = pixels.blur(linear.operator[:2] ** 2, _NEARBY)
    # Half of the unseen flow has no direction, and half lies along the isotherms, if there are any.
    across = (slopes[0] - slopes[1]) * safe_reciprocal(slopes.sum(axis=0)) / 4
    speed = sizes[0] + sizes[1]
    hidden = jnp.stack([speed * (0.5 - across), speed * (0.5 + across), sizes[2]])
    variance = unseen.widening * pixels.blur(variance, _POOLING) + unseen.share**2 * hidden
    return Moments(with_vorticity(fields[:2] + background), jnp.sqrt(variance), seen)
