"""Luminance conservation between two images, as a linear observation of the flow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.apps.flow.bands import Banded, Bands, white_variances
from jaxda.apps.flow.modes import Basis, Fields, power, scaled
from jaxda.numerics.algebra.linalg import safe_reciprocal, safe_sqrt
from jaxda.observe import pixels

# The width in pixels over which the quality of the gradients is judged.
_LOCAL = 4.0
_MARGIN = 4  # pixels, over which an image is continued beyond its edges
# Motion and source are compared in these bands. Noise fills the finest, and heating the broadest.
_TELLING = slice(1, 3)


def _continued(image: Float[Array, "H W"]) -> Float[Array, "rows columns"]:
    """The image with a margin that continues its slope.

    A plain mirror would leave a crease at the edge, which would stand still in every image.
    """
    return jnp.pad(image, _MARGIN, "reflect", reflect_type="odd")


def _gradient(image: Float[Array, "H W"]) -> Float[Array, "2 H W"]:
    return pixels.gradient(_continued(image))[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


class Pair(NamedTuple):
    first: Float[Array, "H W"]
    second: Float[Array, "rows columns"]  # as a spline, with a margin
    known: Bool[Array, "2 H W"]
    interval: Float[Array, ""]
    background: Float[Array, "2 H W"]  # a velocity here is the departure from this

    @staticmethod
    def of(
        images: Float[Array, "2 H W"], interval: Float[Array, ""], background: Float[Array, "2 H W"]
    ) -> "Pair":
        first, second = jax.vmap(lambda x: pixels.fill_holes(pixels.standardize(x)))(images)
        spline = pixels.spline(_continued(second))
        return Pair(first, spline, ~jnp.isnan(images), interval, background)


class Linear(NamedTuple):
    """A pair of images as a linear observation of the fields (u, v, diffusivity).

    The observed `value` is sum(operator * fields), plus the source and the noise, split into bands.
    The operator holds the tracer's two slopes, and its curvature for the diffusivity.
    """

    value: Banded
    operator: Fields
    bands: Bands
    likeness: Float[Array, " B"]  # the correlation of the two images, once they are lined up

    def predict(self, fields: Fields) -> Banded:
        return self.bands.split(jnp.sum(self.operator * fields, axis=0))

    def pull_back(self, misfit: Banded) -> Fields:
        """The adjoint of `predict`."""
        return self.operator * self.bands.merge(misfit)[None]

    def motion_power(self, fields: Fields) -> Float[Array, " b"]:
        """The mean square of the change that this flow makes in the images, in the middle bands."""
        return self.bands.mean(self.predict(fields.at[2].set(0)) ** 2)[_TELLING]

    def source_power(self, fields: Fields) -> Float[Array, " b"]:
        """The same for the change that is neither motion nor noise, such as heating and mixing."""
        left = self.bands.mean((self.value - self.predict(fields)) ** 2)
        mixed = self.bands.mean(self.predict(fields.at[:2].set(0)) ** 2)
        noise = left[0] * jnp.asarray(white_variances(len(left)), left.dtype)
        return (jnp.maximum(left - noise, 0) + mixed)[_TELLING]


def linearize(basis: Basis, pair: Pair, velocity: Float[Array, "2 H W"]) -> Linear:
    at = pixels.pixel_positions(basis.shape, velocity.dtype)
    at += pair.interval * (pair.background + velocity)
    seen = pair.known[0] & pixels.lands_on(pair.known[1], at)
    images, bands = (
        jnp.stack([pair.first, pixels.sample(pair.second, at + _MARGIN)]),
        Bands.of(seen),
    )
    # Matching the mean and the contrast removes any drift in the camera's offset and gain.
    images -= pixels.known_mean(images, seen)[:, None, None]
    parts = jax.lax.map(bands.split, images)
    scales = _scales(parts, seen)[:, None, None]
    images, (first, second) = scales * images, scales[:, None] * parts
    slope = pair.interval * _shared_gradient(basis, images, seen)
    value = first - second + bands.split(jnp.sum(slope * velocity, axis=0))
    # The finest band is minus a quarter of the Laplacian.
    mixing = 2 * pair.interval * (first + second)[:1]
    likeness = 2 * bands.mean(first * second) * safe_reciprocal(bands.mean(first**2 + second**2))
    return Linear(value, jnp.concatenate([slope, mixing]), bands, likeness)


def _scales(parts: Float[Array, "2 B H W"], seen: Bool[Array, "H W"]) -> Float[Array, " 2"]:
    """The factors that give two images the same contrast in their details, and a variance near 1.

    Heating changes the broad contrast, and the finest octave is the noisiest, so neither counts.
    """
    whole = pixels.known_mean(parts.sum(axis=1) ** 2, seen)
    details = pixels.known_mean(parts[:, 1:-1][:, :2].sum(axis=1) ** 2, seen) + 1e-6 * whole
    sizes = details * jnp.mean(whole * safe_reciprocal(details))
    return safe_reciprocal(safe_sqrt(jnp.where(whole > 1e-6, sizes, 0)))


def _shared_gradient(
    basis: Basis, images: Float[Array, "2 H W"], seen: Bool[Array, "H W"]
) -> Float[Array, "2 H W"]:
    """The gradient of what the two images have in common, octave by octave and place by place.

    The gradient of noise says nothing of the motion, but would pass for information. The noise in
    the images' mean is as large as in half their difference, and uncorrelated with it.
    """
    halves = jnp.stack([images[0] + images[1], images[0] - images[1]]) / 2
    slopes = jnp.where(seen[None, None], jax.vmap(_gradient)(halves), 0)
    modes = basis.transform(slopes.reshape(4, *basis.shape))
    total, noise = basis.by_octave(power(modes).reshape(2, 2, *modes.shape[1:]).sum(axis=1))
    wiener = basis.by_mode(_signal_share(total, noise)[None])
    slopes = basis.invert(scaled(wiener, modes)).reshape(slopes.shape)
    energies = jnp.sum(slopes**2, axis=1)
    here = _signal_share(*pixels.local_mean(energies, seen, _LOCAL)[0])
    overall = _signal_share(*pixels.known_mean(energies, seen))
    return slopes[0] * jnp.minimum(here * safe_reciprocal(overall), 1)[None]


def _signal_share(total: Array, noise: Array) -> Array:
    return jnp.maximum(total - noise, 0) * safe_reciprocal(jnp.where(total > 1e-20, total, 0))
