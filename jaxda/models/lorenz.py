"""Lorenz's two chaotic test models."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxda.core import Grid, Inputs, Layout, Scalar, State
from jaxda.core.arguments import hyperparameter, real_array, whole_number
from jaxda.core.parameter_ranges import PHYSICAL
from jaxda.errors import InputError
from jaxda.models.schemes import warn_if_unstable
from jaxda.models.sde import DifferentialEquation
from jaxda.numerics.trees import is_traced


def check_vector(name: str, x: State, size: int) -> None:
    if not isinstance(x, jax.Array) or x.shape != (size,):
        raise InputError(
            f"{name} needs a state of shape ({size},), but the initial state has shape "
            f"{Layout.of(x)}."
        )


class Lorenz63(DifferentialEquation):
    """x' = sigma (y - x), y' = x (rho - z) - y, z' = x y - beta z (Lorenz 1963)."""

    sigma: Scalar = eqx.field(metadata=PHYSICAL)
    rho: Scalar = eqx.field(metadata=PHYSICAL)
    beta: Scalar = eqx.field(metadata=PHYSICAL)

    def __init__(
        self,
        *,
        sigma: Any = 10.0,
        rho: Any = 28.0,
        beta: Any = 8 / 3,
        noise: Any = 0.0,
        dt: float = 0.01,
        scheme: str = "rk4",
    ) -> None:
        super().__init__(noise, dt, scheme)
        self.sigma = hyperparameter("sigma", sigma)
        self.rho = hyperparameter("rho", rho)
        self.beta = hyperparameter("beta", beta)
        if not is_traced(self):  # the fastest decay at the origin, which the flow keeps passing
            sigma, rho, beta = map(float, (self.sigma, self.rho, self.beta))
            fastest = (sigma + 1 + ((sigma - 1) ** 2 + 4 * sigma * rho) ** 0.5) / 2
            warn_if_unstable(self, "this sigma, rho and beta", max(fastest, beta))

    def tendency(self, t: Scalar, x: Float[Array, " 3"], inputs: Inputs) -> Float[Array, " 3"]:
        check_vector("Lorenz63", x, 3)
        a, b, c = x[0], x[1], x[2]
        return jnp.stack([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c])


class Lorenz96(DifferentialEquation):
    """x_i' = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, on a ring (Lorenz 1996).

    `forcing` is one number or one per variable. Variable i lies at position i.
    """

    forcing: Float[Array, "*#dim"]
    dim: int = eqx.field(static=True)

    def __init__(
        self,
        dim: int = 40,
        forcing: Any = 8.0,
        dt: float = 0.05,
        *,
        noise: Any = 0.0,
        scheme: str = "rk4",
    ) -> None:
        super().__init__(noise, dt, scheme)
        self.dim = whole_number("dim", dim, 4)
        self.forcing = real_array("forcing", forcing)
        if self.forcing.shape not in ((), (dim,)):
            raise InputError(
                f"forcing must be one number or {dim}, but has shape {self.forcing.shape}."
            )

    def sites(self) -> Grid:
        return Grid.regular(self.dim, periodic=True)

    def tendency(self, t: Scalar, x: Float[Array, " dim"], inputs: Inputs) -> Float[Array, " dim"]:
        check_vector("Lorenz96", x, self.dim)
        # One padded copy is quicker than three rolls, into which XLA would otherwise turn it.
        ring = lax.optimization_barrier(jnp.concatenate([x[-2:], x, x[:1]]))
        return (ring[3:] - ring[:-3]) * ring[1:-2] - ring[2:-1] + self.forcing
