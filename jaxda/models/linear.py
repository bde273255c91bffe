"""The linear model, whose coefficients may change with time and inputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core import Covariance, Dynamics, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import function, real_array, real_tree, static_float
from jaxda.core.covariance.noise import as_covariance, model_noise_argument
from jaxda.core.covariance.operators import DenseCovariance
from jaxda.core.labelled_parts import part_axes
from jaxda.errors import InputError
from jaxda.models.sde import StateFunction
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.trees import cast_floats


class Linear(Dynamics):
    """x(t + dt) = matrix x(t) + offset + N(0, noise), on the flattened state.

    Each of `matrix`, `offset` and `noise` is a constant, or a function `f(t, x, inputs)` that gives
    its value for the step from t. The model is linear as long as none of them reads x.

    Args:
        matrix: (n, n), or a number if n is 1.
        noise: the covariance added at each step; 0 for none.
        dt: the time that one step takes. Observations must lie on this grid.
        offset: one number, n of them, or a pytree like the state.
    """

    matrix: Float[Array, "n n"] | StateFunction
    noise: Noise | StateFunction | None
    dt: float = eqx.field(static=True)
    offset: State | StateFunction | None

    def __init__(self, matrix: Any, noise: Any, dt: float = 1.0, *, offset: Any = None) -> None:
        self.matrix = _varying("matrix", matrix) if callable(matrix) else _square(matrix)
        self.noise = _varying("noise", noise) if callable(noise) else model_noise_argument(noise)
        self.dt = static_float("dt", dt)
        self._axes = part_axes(matrix=matrix, noise=noise, offset=offset)
        if callable(offset):
            self.offset = _varying("offset", offset)
        else:
            self.offset = None if offset is None else real_tree("offset", offset)

    @property
    def shapes_noise(self) -> bool:
        return callable(self.noise)

    def shock_layout(self, t: Scalar, x: State, inputs: Inputs) -> Layout:
        if not self.shapes_noise:
            return Layout.of(x)
        size = eqx.filter_eval_shape(lambda: self._covariance(t, x, inputs).white_size)
        return Layout.of(jnp.zeros(size))

    @full_precision
    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        layout = Layout.of(x)
        flat = layout.flatten(x)
        matrix = _square(self.matrix(t, x, inputs)) if callable(self.matrix) else self.matrix
        if layout.size != len(matrix):
            raise InputError(
                f"The model's matrix has shape {matrix.shape}, but the state has "
                f"{layout.size} entries (shape {layout})."
            )
        moved = matrix.astype(flat.dtype) @ flat
        if self.offset is not None:
            moved += self._offset(t, x, inputs).astype(flat.dtype)
        if shock is not None and self.shapes_noise:
            moved += _colored(cast_floats(self._covariance(t, x, inputs), flat.dtype), shock)
        elif shock is not None:
            moved += layout.flatten(shock)
        return layout.unflatten(moved)

    def _offset(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, "*#n"]:
        layout, offset = Layout.of(x), self.offset
        offset = real_tree("offset", offset(t, x, inputs) if callable(offset) else offset)
        if Layout.of(offset) == layout:
            return layout.flatten(offset)
        if isinstance(offset, jax.Array) and offset.shape in ((), (layout.size,)):
            return offset
        raise InputError(
            f"offset has shape {Layout.of(offset)}, but the state has shape {layout}. For one that "
            'changes in time, give a function, such as lambda t, x, inputs: inputs["offset"].'
        )

    def _covariance(self, t: Scalar, x: State, inputs: Inputs) -> Covariance:
        assert callable(self.noise)
        noise = self.noise(t, x, inputs)
        noise = noise if isinstance(noise, Covariance) else real_tree("noise", noise)
        return as_covariance("The model's noise", noise, Layout.of(x))


def _varying(name: str, coefficient: Any) -> StateFunction:
    return function(name, coefficient, "t, x, inputs")


def _square(matrix: Any) -> Float[Array, "n n"]:
    matrix = real_array("matrix", matrix)
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"matrix must be square, but has shape {matrix.shape}. For one that changes in time, "
            'give a function, such as lambda t, x, inputs: inputs["matrix"].'
        )
    return matrix


def _colored(noise: Covariance, white: Float[Array, " k"]) -> Float[Array, " n"]:
    """A draw, or NaN if the matrix, whose values nothing could check, is no covariance."""
    if not isinstance(noise, DenseCovariance):
        return noise.color(white)
    factor, std = noise.factor(), jnp.sqrt(noise.diagonal())
    allowed = 10 * float(jnp.finfo(std.dtype).eps) ** 0.5 * jnp.outer(std, std)
    sound = (jnp.abs(factor @ factor.T - noise.matrix) <= allowed).all()
    return jnp.where(sound, factor @ white, jnp.nan)
