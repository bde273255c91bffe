"""Stochastic differential equations."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxda.core import Dynamics, Grid, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import function, instance_of, one_of, static_float
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.core.layout import conform
from jaxda.errors import InputError
from jaxda.models.schemes import SCHEMES

StateFunction: TypeAlias = Callable[[Scalar, State, Inputs], Any]


def grid_argument(grid: Grid | None) -> Grid | None:
    if grid is not None:
        instance_of("grid", grid, Grid, "da.Grid.regular((32, 32), periodic=True)")
    return grid


class DifferentialEquation(Dynamics):
    """dx = drift dt + noise^(1/2) dW, stepped by a named scheme."""

    noise: Noise | None
    dt: float = eqx.field(static=True)
    scheme: str = eqx.field(static=True)

    continuous: ClassVar[bool] = True

    def __init__(self, noise: Any, dt: float, scheme: str) -> None:
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.dt = static_float("dt", dt)
        self.scheme = one_of("scheme", scheme, SCHEMES)

    @abc.abstractmethod
    def tendency(self, t: Scalar, x: State, inputs: Inputs) -> State:
        """The drift."""

    def diffuse(self, t: Scalar, x: State, inputs: Inputs, shock: State) -> State:
        """The diffusion applied to a draw from N(0, noise)."""
        return shock

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        kick = None
        if shock is not None:
            kick = self.diffuse(t, x, inputs, shock)
            kick = jax.tree.map(lambda leaf: jnp.sqrt(h).astype(leaf.dtype) * leaf, kick)
        return SCHEMES[self.scheme](lambda t, x: self.tendency(t, x, inputs), t, x, h, kick)


class SDE(DifferentialEquation):
    """Your own Ito equation, dx = drift(t, x, inputs) dt + diffusion(t, x, inputs) dB.

    Args:
        drift: gives a pytree like the state. It may be an Equinox module with parameters.
        noise: the covariance of B per unit time; 0 for an ordinary differential equation.
        dt: the longest step. Each interval is cut into equal steps no longer than this.
        diffusion: state-dependent noise. It gives a number or a pytree like the state, which
            multiplies dB entry by entry, or an (n, k) matrix for a B with k components.
        scheme: "euler" (Euler-Maruyama), "heun" or "rk4".
        grid: where the state's entries lie, for localisation.
    """

    drift: StateFunction
    diffusion: StateFunction | None
    grid: Grid | None = eqx.field(static=True)

    def __init__(
        self,
        drift: StateFunction,
        noise: Any,
        dt: float,
        diffusion: StateFunction | None = None,
        *,
        scheme: str = "euler",
        grid: Grid | None = None,
    ) -> None:
        super().__init__(noise, dt, scheme)
        self.drift = function("drift", drift)
        self.diffusion = None if diffusion is None else function("diffusion", diffusion)
        self.grid = grid_argument(grid)

    def sites(self) -> Grid | None:
        return self.grid

    def tendency(self, t: Scalar, x: State, inputs: Inputs) -> State:
        return conform("drift", self.drift(t, x, inputs), x)

    def shock_layout(self, t: Scalar, x: State, inputs: Inputs) -> Layout:
        layout = Layout.of(x)
        if (diffusion := self.diffusion) is None:
            return layout
        scale = jax.eval_shape(lambda: diffusion(t, x, inputs))
        shape = getattr(scale, "shape", None)
        if shape == () or Layout.of(scale) == layout:
            return layout
        if shape is not None and len(shape) == 2 and shape[0] == layout.size:
            return Layout.of(jnp.zeros(shape[1]))
        raise InputError(
            f"diffusion must return a number, the state's shape, {layout}, or a matrix with "
            f"{layout.size} rows, but returned shape {Layout.of(scale)}."
        )

    def diffuse(self, t: Scalar, x: State, inputs: Inputs, shock: State) -> State:
        if self.diffusion is None:
            return shock
        layout, dtype = Layout.of(x), jax.tree.leaves(x)[0].dtype
        scale = self.diffusion(t, x, inputs)
        scale = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), scale)
        if Layout.of(scale) == layout:
            return jax.tree.map(jnp.multiply, scale, shock)
        if scale.ndim == 0:
            return jax.tree.map(lambda leaf: scale * leaf, shock)
        return layout.unflatten(scale @ shock)
