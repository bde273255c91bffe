"""The covariance of the members at one end of a bridge, as far as their number can tell it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core import Problem
from jaxda.core.covariance.operators import SpectralCovariance
from jaxda.core.ensemble import center
from jaxda.filters.transition_density import samples_its_covariance
from jaxda.numerics.algebra.linalg import safe_reciprocal, safe_sqrt


class EndCovariance(NamedTuple):
    """The members' own covariance, if they are many. Otherwise only its diagonal: for the Fourier
    modes of each field where the model's noise is stationary, and for the entries elsewhere.

    Attributes:
        variances: by field and mode, or by entry.
        root: the G of the whole covariance, G' G; None if only the diagonal is kept.
        grid: the shape of a field; () if the entries stand for themselves.
    """

    variances: Float[Array, "..."]
    root: Float[Array, "M n"] | None
    grid: tuple[int, ...]

    @staticmethod
    def of(
        problem: Problem, members: Float[Array, "M n"], log_weights: Float[Array, " M"]
    ) -> "EndCovariance":
        weights = jnp.exp(log_weights)
        shares = weights * safe_reciprocal(jnp.sum(weights * jnp.abs(1 - weights)))
        root = safe_sqrt(shares)[:, None] * center(members, log_weights)[1]
        whole, noise = samples_its_covariance(members), problem.process_noise
        grid = noise.spectrum.shape if isinstance(noise, SpectralCovariance) else ()
        if whole or set(problem.layout.shapes) != {grid} or not grid:
            return EndCovariance(jnp.sum(root**2, axis=0), root if whole else None, ())
        modes = jax.vmap(lambda x: _modes(x, grid))(root)
        return EndCovariance(jnp.sum(modes.real**2 + modes.imag**2, axis=0), None, grid)

    def times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._scaled(self.variances, x) if self.root is None else self.root @ x @ self.root

    def sample(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        dtype = self.variances.dtype
        if self.root is not None:
            return jax.random.normal(key, self.root.shape[:1], dtype) @ self.root
        white = jax.random.normal(key, (len(self.variances), *self.grid), dtype)
        return self._scaled(safe_sqrt(self.variances), white.ravel())

    def inverse(
        self, share: float, floor: float, others: Float[Array, " n"]
    ) -> Callable[[Array], Array]:
        """Of `share` times the diagonal, plus `floor` times the scale of it and of `others`."""
        axes = tuple(range(1, 1 + len(self.grid)))
        scales = self.variances.max(axes, keepdims=True)
        scales += others.reshape(-1, *self.grid).mean(axes, keepdims=True)
        gains = safe_reciprocal(share * self.variances + floor * scales)
        return lambda x: self._scaled(gains, x)

    def _scaled(self, gains: Array, x: Float[Array, " n"]) -> Float[Array, " n"]:
        if not self.grid:
            return gains * x
        modes, axes = _modes(x, self.grid), tuple(range(-len(self.grid), 0))
        return jnp.fft.irfftn(gains.astype(modes.dtype) * modes, self.grid, axes, "ortho").ravel()


def _modes(x: Float[Array, " n"], grid: tuple[int, ...]) -> Array:
    return jnp.fft.rfftn(x.reshape(-1, *grid), axes=tuple(range(-len(grid), 0)), norm="ortho")
