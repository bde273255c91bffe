"""The Kuramoto-Sivashinsky equation."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxda.core import Dynamics, Grid, Inputs, Noise, Scalar
from jaxda.core.arguments import hyperparameter, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.core.parameter_ranges import PHYSICAL
from jaxda.models.lorenz import check_vector

_SERIES_TERMS = 16  # enough for float64 where |z| < 1


def _phi(z: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """phi_j(z) = sum_i z^i / (i + j)! for j = 1, 2, 3. Near 0, their closed forms cancel."""
    small = jnp.abs(z) < 1
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = jnp.zeros_like(z)
    for i in reversed(range(_SERIES_TERMS)):
        series = series * near + 1 / math.factorial(i + 3)
    first = jnp.where(small, 1 + near * (1 / 2 + near * series), jnp.expm1(far) / far)
    second = jnp.where(small, 1 / 2 + near * series, (first - 1) / far)
    return first, second, jnp.where(small, series, (second - 1 / 2) / far)


class KuramotoSivashinsky(Dynamics):
    """u_t = -u u_x - u_xx - u_xxxx on a periodic interval, the simplest chaotic PDE.

    It is pseudo-spectral, without dealiasing, and stepped by ETDRK4 (Cox and Matthews 2002), which
    is exact for the stiff linear part. Variable i lies at position i, so a taper's half-width is
    in grid points.

    Args:
        dim: the number of grid points. Keep it above `length`, to resolve the damped scales.
        length: that of the interval.
        dt: the longest step.
        noise: the covariance, per unit time, of the noise added after each step.
    """

    length: Scalar = eqx.field(metadata=PHYSICAL)
    noise: Noise | None
    dim: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    continuous: ClassVar[bool] = True

    def __init__(
        self, dim: int = 128, length: Any = 32 * math.pi, dt: float = 0.25, *, noise: Any = 0.0
    ) -> None:
        self.dim = whole_number("dim", dim, 4)
        self.length = hyperparameter("length", length, positive=True)
        self.dt = static_float("dt", dt)
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)

    def sites(self) -> Grid:
        return Grid.regular(self.dim, periodic=True)

    def advance(
        self, t: Scalar, x: Float[Array, " dim"], inputs: Inputs, h: Scalar, shock: Array | None
    ) -> Float[Array, " dim"]:
        check_vector("KuramotoSivashinsky", x, self.dim)
        v, h, waves = jnp.fft.rfft(x), h.astype(x.dtype), np.arange(self.dim // 2 + 1)
        k = jnp.asarray(2 * np.pi * waves, x.dtype) / self.length.astype(x.dtype)
        z = h * (k**2 - k**4)
        one, two, three = _phi(z)
        real = (
            jnp.exp(z),
            jnp.exp(z / 2),
            h * _phi(z / 2)[0] / 2,
            h * (one - 3 * two + 4 * three),
            h * (2 * two - 4 * three),
            h * (4 * three - two),
            jnp.where(2 * waves == self.dim, 0, k),  # the shortest wave has no slope on the grid
        )
        whole, half, midway, early, middle, late, slope = (c.astype(v.dtype) for c in real)

        def advection(v: Complex[Array, " k"]) -> Complex[Array, " k"]:
            return -0.5j * slope * jnp.fft.rfft(jnp.fft.irfft(v, self.dim) ** 2)

        first = advection(v)
        second = advection(ahead := half * v + midway * first)
        third = advection(half * v + midway * second)
        fourth = advection(half * ahead + midway * (2 * third - first))
        v = whole * v + early * first + middle * (second + third) + late * fourth
        moved = jnp.fft.irfft(v, self.dim)
        return moved if shock is None else moved + jnp.sqrt(h) * shock
