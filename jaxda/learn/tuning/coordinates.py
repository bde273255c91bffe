"""Free coordinates in which a parameter cannot leave its bounds, and a unit step is a fair one."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from jaxda.core.bounds import Bounds
from jaxda.core.errors import InputError
from jaxda.core.linalg import full_precision
from jaxda.learn.tuning.parameters import Parameter

# Coordinates by path. The start is at zero.
Point: TypeAlias = dict[str, Array]

# A start on the end of an interval moves this share of it inside, where it has a slope.
_MARGIN = 0.02
# A unit step, as a share of the starting size of one number and of an array of weights.
_SCALAR_PACE, _ARRAY_PACE = 0.3, 0.1


class Chart(eqx.Module):
    """The value is `link` of origin + pace x coordinate."""

    origin: Array
    pace: Array
    low: Array
    high: Array
    link: str = eqx.field(static=True)

    @full_precision
    def __call__(self, coordinate: Array) -> Array:
        if self.link == "covariance":
            # About the start's Cholesky factor, so that the variables' units do not matter.
            step = jnp.tril(coordinate, -1) + jnp.diag(jnp.exp(jnp.diagonal(coordinate)))
            factor = self.origin @ step
            return factor @ factor.T
        if self.link == "spectrum":
            mirrored = jnp.roll(jnp.flip(coordinate), 1, tuple(range(coordinate.ndim)))
            return jnp.exp(self.origin + (coordinate + mirrored) / 2)
        free = self.origin + self.pace * coordinate
        if self.link == "interval":
            return self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        if self.link == "above":
            return self.low + jnp.exp(free)
        return self.high - jnp.exp(free) if self.link == "below" else free


def chart(parameter: Parameter, dtype: DTypeLike) -> Chart:
    path, bounds = parameter.path, parameter.bounds
    low, high, pace = bounds.low, bounds.high, bounds.pace
    value = np.asarray(parameter.value, np.float64)
    if bounds.start is not None and value == 0:
        value = np.asarray(min(max(bounds.start, low), high))
    if not np.isfinite(value).all() or (
        parameter.kind != "covariance" and ((value < low) | (value > high)).any()
    ):
        raise InputError(f"{path} must start from a finite value between {low:g} and {high:g}.")

    if parameter.kind == "covariance":
        link, pace = "covariance", 1.0
        try:
            origin = np.linalg.cholesky(value)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{path} is singular: tuning must start from a definite one."
            ) from None
    elif math.isfinite(low) and math.isfinite(high):
        share = (value - low) / (high - low)
        share = np.where((share > 0) & (share < 1), share, np.clip(share, _MARGIN, 1 - _MARGIN))
        link, origin = "interval", np.log(share / (1 - share))
    elif math.isfinite(low) or math.isfinite(high):
        link, edge = ("above", low) if math.isfinite(low) else ("below", high)
        if (value == edge).any():
            raise InputError(
                f"{path} is or holds {edge:g}, its bound, from which it cannot move in proportion: "
                f"start it {link} that."
            )
        origin = np.log(np.abs(value - edge))
        link = "spectrum" if parameter.kind == "spectrum" else link
    else:
        size = np.sqrt(np.mean(value**2)) or 1.0
        link, origin, pace = "free", value, size * (_ARRAY_PACE if value.size > 1 else _SCALAR_PACE)
    origin, pace, low, high = (jnp.asarray(np.asarray(x, dtype)) for x in (origin, pace, low, high))
    return Chart(origin, pace, low, high, link)


def narrowed(parameter: Parameter, low: float, high: float) -> Parameter:
    """The parameter with these bounds as well as its own."""
    own: Bounds = parameter.bounds
    if parameter.kind != "entries":
        raise InputError(f"{parameter.path} is a covariance, which takes no other bounds.")
    low, high = max(low, own.low), min(high, own.high)
    if not low < high:
        raise InputError(f"The bounds of {parameter.path} leave no room: {low:g} to {high:g}.")
    # A pace is for a logarithm; an interval has a scale of its own.
    pace = 1.0 if math.isfinite(high) and math.isfinite(low) else own.pace
    return parameter._replace(bounds=own._replace(low=low, high=high, pace=pace))


def values_at(charts: Mapping[str, Chart], point: Point) -> dict[str, Array]:
    return {path: chart(point[path]) for path, chart in charts.items()}
