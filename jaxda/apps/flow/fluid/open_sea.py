"""Two-dimensional flow on an open domain with land."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxda.apps.flow.modes import scaled
from jaxda.core import Dynamics, Grid, Inputs, Noise, Scalar
from jaxda.observe import pixels

Velocity = Float[Array, "2 ny nx"]


def _wavenumbers(velocity: Velocity) -> Float[Array, "2 ny kx"]:
    rows, columns = velocity.shape[1:]
    k = np.stack(np.meshgrid(np.fft.rfftfreq(columns), np.fft.fftfreq(rows)))
    # The Nyquist modes are left out: their derivatives have no sign.
    return jnp.asarray(2 * np.pi * k * (np.abs(k) < 0.5).all(axis=0), velocity.dtype)


def _vorticity(velocity: Velocity) -> Complex[Array, "ny kx"]:
    slopes = 1j * scaled(_wavenumbers(velocity), jnp.fft.rfft2(velocity[::-1]))
    return slopes[0] - slopes[1]


def _velocity(vorticity: Complex[Array, "ny kx"], like: Velocity) -> Velocity:
    """The flow that has this vorticity, no divergence, and the uniform drift of `like`."""
    kx, ky = _wavenumbers(like)
    inverse = 1 / jnp.maximum(kx**2 + ky**2, 1e-12)
    modes = 1j * scaled(jnp.stack([ky * inverse, -kx * inverse]), vorticity[None])
    return jnp.fft.irfft2(modes, like.shape[1:]) + like.mean(axis=(1, 2), keepdims=True)


def incompressible(velocity: Velocity) -> Velocity:
    return _velocity(_vorticity(velocity), velocity)


class OpenSea(Dynamics):
    """dw = (-u . grad w - damping w - curl(friction u)) dt + noise, for the vorticity w.

    The box is periodic, but larger than the part of interest. Friction in the margin makes the
    water forget its eddies before it comes round again, and friction on land turns it aside.

    The state is (u, v) in cells per unit time, of which only the `incompressible` part counts: a
    local analysis cannot set a broad current through its vorticity. The vorticity is carried
    along backward paths, which is stable for any step.

    Attributes:
        damping: the rate for each mode, in the order of `rfft2`.
        friction: the rate at each cell.
    """

    damping: Float[Array, "ny kx"]
    friction: Float[Array, "ny nx"]
    noise: Noise | None
    dt: float = eqx.field(static=True)

    continuous: ClassVar[bool] = True

    def sites(self) -> Grid:
        return Grid.regular(self.friction.shape, periodic=True)

    def advance(
        self, t: Scalar, x: Velocity, inputs: Inputs, h: Scalar, shock: Velocity | None
    ) -> Velocity:
        shape, h = self.friction.shape, jnp.asarray(h, x.dtype)

        def upstream(field: Array, step: Velocity) -> Array:
            at = pixels.pixel_positions(shape, x.dtype) - step
            return pixels.sample(pixels.spline(field, True), at, True)

        vorticity = _vorticity(x)
        step = h * _velocity(vorticity, x)
        step = jax.vmap(upstream, (0, None))(step, step / 2)
        moved = _velocity(jnp.fft.rfft2(upstream(jnp.fft.irfft2(vorticity, shape), step)), x)
        damped = scaled(jnp.exp(-h * self.damping)[None], jnp.fft.rfft2(moved))
        x = jnp.exp(-h * self.friction)[None] * jnp.fft.irfft2(damped, shape)
        return x if shock is None else x + jnp.sqrt(h) * shock
