"""Models in discrete time."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxda.core import Dynamics, Grid, Inputs, Noise, Scalar, State
from jaxda.core.arguments import function, static_float
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.core.layout import conform
from jaxda.models.sde import StateFunction, grid_argument


def _add(x: State, shock: State | None) -> State:
    return x if shock is None else jax.tree.map(jnp.add, x, shock)


class Map(Dynamics):
    """Your own map, x(t + dt) = step(t, x(t), inputs) + N(0, noise).

    Args:
        step: gives a pytree like the state. It may be an Equinox module with parameters.
        noise: the covariance added at each step; 0 for none.
        dt: the time that one step takes. Observations must lie on this grid.
        grid: where the state's entries lie, for localisation.
    """

    step: StateFunction
    noise: Noise | None
    dt: float = eqx.field(static=True)
    grid: Grid | None = eqx.field(static=True)

    def __init__(
        self, step: StateFunction, noise: Any, dt: float = 1.0, *, grid: Grid | None = None
    ) -> None:
        self.step = function("step", step)
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.dt = static_float("dt", dt)
        self.grid = grid_argument(grid)

    def sites(self) -> Grid | None:
        return self.grid

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        return _add(conform("step", self.step(t, x, inputs), x), shock)


class Stochastic(Dynamics):
    """Your own simulator, x(t + dt) = step(t, x(t), inputs, key), which draws its own noise.

    It serves the methods that only run their members: the ensemble Kalman and transform methods,
    and `ParticleFilter`. A derivative holds the key fixed, so it misses draws that are discrete.

    Args:
        step: gives a pytree like the state. Each member gets a new key at each step.
        dt: the time that one step takes. Observations must lie on this grid.
        grid: where the state's entries lie, for localisation.
    """

    step: Callable[[Scalar, State, Inputs, PRNGKeyArray], State]
    dt: float = eqx.field(static=True)
    grid: Grid | None = eqx.field(static=True)

    noise: ClassVar[None] = None
    draws_noise: ClassVar[bool] = True

    def __init__(self, step: Callable, dt: float = 1.0, *, grid: Grid | None = None) -> None:
        self.step = function("step", step, "t, x, inputs, key")
        self.dt = static_float("dt", dt)
        self.grid = grid_argument(grid)

    def sites(self) -> Grid | None:
        return self.grid

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: Any) -> State:
        if shock is None:
            self.require_plain_noise("This method")
        assert shock is not None
        return conform("step", self.step(t, x, inputs, shock), x)
