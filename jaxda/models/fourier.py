"""Fourier modes of real fields on a periodic rectangle."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

Modes = Complex[Array, "*batch ny kx"]


def scaled(gain: np.ndarray | Array, modes: Modes) -> Modes:
    """Each mode times its gain, in the modes' precision."""
    return modes * jnp.broadcast_to(jnp.asarray(gain).astype(modes.dtype), modes.shape)


@dataclass(frozen=True)
class PeriodicBox:
    """Fields over (y, x), and their modes in the order of `numpy.fft.rfft2`."""

    shape: tuple[int, int]
    spacing: float

    @property
    def fundamental(self) -> float:
        """The lowest wavenumber."""
        return 2 * math.pi / (max(self.shape) * self.spacing)

    @property
    def highest(self) -> float:
        """Products of modes below this wavenumber, along each axis, alias only beyond it."""
        return 2 * math.pi / (3 * self.spacing)

    def _full_wavenumbers(self) -> list[np.ndarray]:
        axes = (2 * np.pi * np.fft.fftfreq(size, self.spacing) for size in self.shape)
        return list(np.meshgrid(*axes, indexing="ij"))

    def _halved(self, array: np.ndarray) -> np.ndarray:
        return array[:, : self.shape[1] // 2 + 1]

    def _full_kept(self) -> Bool[np.ndarray, "ny nx"]:
        return np.abs(self._full_wavenumbers()).max(axis=0) < self.highest * (1 - 1e-9)

    def full_squared(self) -> Float[np.ndarray, "ny nx"]:
        """|k|^2 in the order of `numpy.fft.fft2`."""
        ky, kx = self._full_wavenumbers()
        return kx**2 + ky**2

    def wavenumbers(self) -> list[Float[np.ndarray, "ny kx"]]:
        """ky and kx."""
        return [self._halved(k) for k in self._full_wavenumbers()]

    def kept(self) -> Bool[np.ndarray, "ny kx"]:
        """The modes that the two-thirds rule keeps."""
        return self._halved(self._full_kept())

    def normalized(self, log_spectrum: Float[Array, "ny nx"]) -> Float[Array, "ny nx"]:
        """A spectrum with mean 1 and this shape on the kept modes, and 0 for the field's mean."""
        active = self._full_kept() & (self.full_squared() > 0)
        return active.size * jax.nn.softmax(log_spectrum, axis=(0, 1), where=active)

    def forward(self, field: Float[Array, "*batch ny nx"]) -> Modes:
        return jnp.fft.rfft2(field)

    def inverse(self, modes: Modes) -> Float[Array, "*batch ny nx"]:
        return jnp.fft.irfft2(modes, self.shape)

    def velocity(self, vorticity: Modes) -> tuple[Modes, Modes]:
        """The modes of the divergence-free (u, v) with dv/dx - du/dy = vorticity."""
        ky, kx = self.wavenumbers()
        squared = kx**2 + ky**2
        # The shortest wave of an even grid has no slope at the grid's points.
        slopes = [np.where(np.isclose(np.abs(k) * self.spacing, np.pi), 0, k) for k in (ky, -kx)]
        u, v = (scaled(1j * k / np.where(squared > 0, squared, 1), vorticity) for k in slopes)
        return u, v

    def shell_power(self, modes: Modes) -> Float[Array, "*batch shells"]:
        """The field's mean square, split by the nearest multiple of the lowest wavenumber."""
        shells = np.rint(np.sqrt(self._halved(self.full_squared())) / self.fundamental).astype(int)
        columns = np.arange(shells.shape[1])
        mirrored = (columns > 0) & (2 * columns < self.shape[1])
        counted = scaled(np.sqrt(1 + mirrored) / math.prod(self.shape), modes)
        power = counted.real**2 + counted.imag**2
        empty = jnp.zeros((*power.shape[:-2], shells.max() + 1), power.dtype)
        return empty.at[..., shells].add(power)
