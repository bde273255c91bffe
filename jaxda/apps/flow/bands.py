"""The misfit between two images, split into bands of wavelength that are an octave wide.

Heating and mixing change a tracer smoothly, and more in some places than in others. So each band of
the misfit is an observation of its own, with a variance that is learned place by place. Where the
misfit is white noise, the bands' weights add up to that of the pixel.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.observe import pixels

_MOST_DETAILS = 4
# The width in pixels over which the finest octave's variance is judged.
_LOCAL = 3.0
# No pixel is trusted beyond this variance, in units of the images' own.
_LEAST_NOISE = 1e-6
_STUDENT_DEGREES = 6.0

Banded = Float[Array, "B H W"]


def count(shape: tuple[int, ...]) -> int:
    """The number of bands: up to four octaves of detail, and one for everything broader."""
    return 1 + min(_MOST_DETAILS, int(math.log2(min(shape) / 4)))


def shares(bands: int) -> Float[np.ndarray, " B"]:
    """The share of an image's degrees of freedom that each band holds."""
    return -np.diff(4.0 ** -np.arange(bands), append=0)


def white_variances(bands: int) -> Float[np.ndarray, " B"]:
    """What white noise puts into each band, over what it puts into the finest."""
    blur = np.cos(np.pi * np.outer(2.0 ** np.arange(bands - 1), np.arange(256) / 256)) ** 2
    kept = np.vstack([np.ones(256), np.cumprod(blur, axis=0), np.zeros(256)])
    variances = np.mean(np.diff(kept[:, :, None] * kept[:, None], axis=0) ** 2, axis=(1, 2))
    return variances / variances[0]


def gains(frequencies: Float[Array, " K"], bands: int) -> Float[Array, "B K"]:
    """The share of a wave's amplitude that each band holds."""
    steps = jnp.asarray(2.0 ** np.arange(bands - 1), frequencies.dtype)[:, None]
    # Beyond its first zero, a blur acts on what the finer ones have already removed.
    kept = jnp.cos(np.pi * jnp.minimum(steps * frequencies[None], 0.5)) ** 2
    kept = jnp.pad(jnp.cumprod(kept, axis=0), ((1, 1), (0, 0)), constant_values=((1, 0), (0, 0)))
    return -jnp.diff(kept, axis=0)


def _sides(field: Array, step: int, axis: int) -> tuple[Array, Array]:
    zero, edges = jnp.zeros((), field.dtype), [(0, 0, 0)] * 2
    shifts = [[*edges[:axis], (k, -k, 0), *edges[axis + 1 :]] for k in (step, -step)]
    return lax.pad(field, zero, shifts[0]), lax.pad(field, zero, shifts[1])


def _bend(field: Array, step: int, axis: int) -> Array:
    before, after = _sides(field, step, axis)
    return (before + after - 2 * field) / 4


class Bands(NamedTuple):
    """Differences of ever wider blurs (the "a trous" transform), in an image with holes.

    A pixel is blurred along an axis only if it has both neighbours there. A blur to one side would
    let a broad slope into the fine octaves, all along a cloud's edge.
    """

    inner: Bool[Array, "B-1 2 H W"]
    seen: Bool[Array, "H W"]

    @staticmethod
    def of(seen: Bool[Array, "H W"]) -> "Bands":
        inner = [
            [seen & jnp.logical_and(*_sides(seen, 2**level, axis)) for axis in (0, 1)]
            for level in range(count(seen.shape) - 1)
        ]
        return Bands(jnp.array(inner), seen)

    @property
    def known(self) -> Bool[Array, "B H W"]:
        return jnp.concatenate([self.inner.any(axis=1), self.seen[None]])

    def split(self, field: Float[Array, "H W"]) -> Banded:
        field, details = jnp.where(self.seen, field, 0), []
        for level, inner in enumerate(self.inner):
            finer = field
            for axis in (0, 1):
                # Without the barrier, XLA would recompute every earlier blur for each neighbour.
                field = lax.optimization_barrier(
                    field + jnp.where(inner[axis], _bend(field, 2**level, axis), 0)
                )
            details.append(finer - field)
        return jnp.stack([*details, field])

    def merge(self, bands: Banded) -> Float[Array, "H W"]:
        """The adjoint of `split`."""
        field = bands[-1]
        for level in reversed(range(len(self.inner))):
            field -= bands[level]
            for axis in (1, 0):
                bent = _bend(jnp.where(self.inner[level, axis], field, 0), 2**level, axis)
                field = lax.optimization_barrier(field + bent)
            field += bands[level]
        return jnp.where(self.seen, field, 0)

    def mean(self, values: Banded) -> Float[Array, " B"]:
        known = self.known
        total = jnp.sum(jnp.where(known, values, 0), axis=(1, 2))
        return total / jnp.maximum(jnp.sum(known, axis=(1, 2), dtype=values.dtype), 1)

    def precision(self, squares: Banded) -> Banded:
        """The weight of each band and pixel in the fit, given the squares of the misfit.

        It is about one over the local variance. A value far above its neighbours gets less, as it
        would under Student's distribution, so that one bad pixel cannot drag the flow.
        """
        known, levels = self.known, np.arange(len(squares))
        widths = _LOCAL * jnp.asarray(2.0**levels, squares.dtype)
        local = lax.map(
            lambda row: pixels.local_mean(row[0][None], *row[1:])[0][0], (squares, known, widths)
        )
        share = jnp.asarray(shares(len(squares)), squares.dtype)[:, None, None]
        noise = 0.9 * local + 0.1 * self.mean(squares)[:, None, None] + _LEAST_NOISE * share
        weights = (_STUDENT_DEGREES + 1) / (_STUDENT_DEGREES * noise + squares)
        return jnp.where(known, share * weights, 0)
