"""Motion from two images by local least squares, with its uncertainty."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxda.core.arguments import flag, static_float
from jaxda.observe import pixels

_ITERATIONS = 4
# The coarsest window is at most this share of the image's shorter side.
_WIDEST_WINDOW = 1 / 4


class Motion(NamedTuple):
    """A displacement in pixels, along the columns and along the rows, and each part's variance."""

    displacement: Float[Array, "2 H W"]
    variance: Float[Array, "2 H W"]


def lucas_kanade(first: Any, second: Any, window: float = 3.0, *, periodic: bool = False) -> Motion:
    """The displacement d for which first(x) = second(x + d), taken as uniform within a window.

    The estimator of Lucas and Kanade (1981), iterated from coarse scales to fine ones. With g the
    image's gradient and s^2 the misfit that remains, the covariance is s^2 (sum of g g')^(-1) over
    the window, as in Corpetti and Memin (2012). Where the images are blank or hidden, the coarser
    scale's estimate and variance stand. An offset in brightness is fitted in each window.

    Args:
        first: an image, (H, W), with NaN where it is hidden.
        second: the next one.
        window: the standard deviation of the Gaussian window, in pixels.
        periodic: whether the images wrap round.
    """
    pair = pixels.image_stack("first and second", [first, second])
    guess = jnp.zeros_like(pair)
    return refine(pair, guess, static_float("window", window), flag("periodic", periodic))


@partial(jax.jit, static_argnums=(2, 3))
def refine(
    pair: Float[Array, "2 H W"], guess: Float[Array, "2 H W"], window: float, periodic: bool
) -> Motion:
    """`lucas_kanade` from a first guess."""
    shape, dtype = pair.shape[1:], pair.dtype
    coarsest = max(0, math.floor(math.log2(_WIDEST_WINDOW * min(shape) / window)))
    scales = jnp.asarray(2.0 ** np.arange(coarsest, -1, -1), dtype)
    known, grid = ~jnp.isnan(pair), pixels.pixel_positions(shape, dtype)
    first, second = jax.vmap(lambda x: pixels.fill_holes(pixels.standardize(x), periodic))(pair)
    second = pixels.spline(second, periodic)

    def at_scale(coarser: Motion, scale: Array) -> tuple[Motion, None]:
        # A coarser window misses what varies within it, so its own variance is not the whole doubt.
        doubt = coarser.variance.mean(axis=0) + scale**2

        def iterate(_: Array, motion: Motion) -> Motion:
            at = grid + motion.displacement
            seen = known[0] & pixels.lands_on(known[1], at, periodic)
            images = jnp.stack([first, pixels.sample(second, at, periodic)])
            images = _band(images, seen, scale, periodic)
            slope = pixels.gradient(images.mean(axis=0), periodic)
            # Relative to the coarser estimate, so that the window smooths the whole correction.
            so_far = motion.displacement - coarser.displacement
            change = images[0] - images[1] + jnp.sum(slope * so_far, axis=0)
            step = _regress(change, slope, seen, window * scale, window, doubt, periodic)
            return Motion(coarser.displacement + step.displacement, step.variance)

        motion = lax.fori_loop(0, _ITERATIONS, iterate, coarser)
        width = jnp.where(scale > 1, window * scale / 2, 0.1)
        return motion._replace(displacement=pixels.blur(motion.displacement, width, periodic)), None

    return lax.scan(at_scale, Motion(guess, jnp.zeros_like(guess) + scales[0] ** 2), scales)[0]


def _band(images: Float[Array, "2 H W"], seen: Array, scale: Array, periodic: bool) -> Array:
    """The detail at this scale, at one contrast. The lighting, which is broader, drops out."""
    widths = jnp.stack([0.7 * scale - 0.4, 2 * scale + 6])
    fine, broad = jax.vmap(lambda w: pixels.local_mean(images, seen, w, periodic)[0])(widths)
    contrast = jnp.sqrt(pixels.known_mean((fine - broad) ** 2, seen))
    return (fine - broad) / jnp.maximum(contrast, 1e-3)[:, None, None]


def _regress(
    change: Float[Array, "H W"],
    slope: Float[Array, "2 H W"],
    seen: Array,
    width: Array,
    window: float,
    doubt: Float[Array, "H W"],
    periodic: bool,
) -> Motion:
    """Fit change = slope . step + offset in each window, with a prior variance `doubt`."""
    x, y = slope
    terms = jnp.stack([x, y, change, x * x, x * y, y * y, x * change, y * change, change**2])
    (x, y, c, xx, xy, yy, xc, yc, cc), share = pixels.local_mean(terms, seen, width, periodic)
    xx, xy, yy, xc, yc, cc = (
        xx - x * x, xy - x * y, yy - y * y, xc - x * c, yc - y * c, cc - c * c
    )  # fmt: skip
    # Neighbours' errors are correlated: about one pixel in four counts.
    count = math.pi * window**2 * share
    floor = 1e-4 * (xx + yy) + 1e-5

    def solve(misfit: Array) -> Motion:
        weight = count / (jnp.maximum(misfit, 0) + floor)
        a, b, d = weight * xx + 1 / doubt, weight * xy, weight * yy + 1 / doubt
        det = jnp.maximum(a * d - b * b, 1 / doubt**2)
        step = jnp.stack([d * xc - b * yc, a * yc - b * xc]) * (weight / det)[None]
        return Motion(step, jnp.stack([d, a]) / det[None])

    u, v = solve(cc).displacement
    return solve(cc - 2 * (u * xc + v * yc) + u * u * xx + 2 * u * v * xy + v * v * yy)
