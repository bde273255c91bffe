"""Angles, for which 359 lies beside 1. A period of 0 marks a number that is no angle."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.arguments import static_float
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray

_STRIDES = 5


def numpy_for(*arrays: Any) -> Any:
    """NumPy for arrays on the host, which so keep float64, and else JAX."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _like(x: Any, value: Any) -> Any:
    xp = numpy_for(x, value)
    return xp.broadcast_to(xp.asarray(value).astype(x.dtype), x.shape)


def nearest(x: Float[Any, "*shape"], reference: Any, period: Any) -> Float[Any, "*shape"]:
    """x, moved by whole turns to lie within half a turn of the reference, unless that is NaN."""
    xp, period = numpy_for(x, reference, period), _like(x, period)
    turns = xp.round((x - _like(x, reference)) / xp.where(period > 0, period, 1))
    return x - period * xp.where(xp.isfinite(turns), turns, 0)


def wrapped(x: Float[Any, "*shape"], period: Any, low: float = 0.0) -> Float[Any, "*shape"]:
    """x in the turn that starts at `low`."""
    return nearest(x, low + _like(x, period) / 2, period)


def mean_angle(x: Float[Any, "..."], weights: Any, period: Any, axis: int) -> Float[Any, "..."]:
    """The direction of the weighted sum of unit vectors. `period` has the result's shape."""
    xp = numpy_for(x, weights, period)
    period = _like(x.sum(axis=axis), period)
    radian = xp.where(period > 0, period, 1) / (2 * math.pi)
    phases, weights = x / xp.expand_dims(radian, axis), _like(x, weights)
    sine, cosine = (xp.sum(weights * part(phases), axis=axis) for part in (xp.sin, xp.cos))
    # The angle of no vector at all has no derivative.
    return radian * xp.arctan2(sine, xp.where((sine == 0) & (cosine == 0), 1, cosine))


def gathered(members: Float[Any, "M ..."], period: Any, weights: Any = 1.0) -> Float[Any, "M ..."]:
    """The members within half a turn of their mean direction, so that plain moments hold."""
    center = nearest(mean_angle(members, weights, period, 0), members[0], period)
    return nearest(members, center, period)


def followed(function: Callable[[Array], Array], period: Any, x: Array) -> Array:
    """`function(x)`, with its angles in the turn that they reach along the line from 0 to x.

    The line is walked in a few strides. The function may wrap its angles on some of them, which
    shows as a change that differs by whole turns from the usual one.
    """
    shares = np.linspace(0, 1, _STRIDES + 1)[:, None].astype(x.dtype)
    values = jax.vmap(function)(x[None] * shares)
    changes = jax.lax.stop_gradient(jnp.diff(values, axis=0))
    turns = nearest(changes, jnp.median(changes, axis=0), period) - changes
    return values[-1] + turns.sum(axis=0)


def period_argument(period: Any) -> HostArray | None:
    """One period, or one for each observed entry with None or 0 for those that are no angles."""
    if period is None:
        return None
    items = list(period) if np.ndim(period) else [period]
    return HostArray([static_float("period", item) if item else 0.0 for item in items])


def angles_argument(angles: Any) -> tuple[tuple[str, float], ...]:
    """Names of angles in degrees, or a mapping from names to periods, in which 0 is no angle."""
    if angles is None:
        return ()
    if not isinstance(angles, Mapping):
        names = [angles] if isinstance(angles, str) else angles
        if not isinstance(names, list | tuple | set):
            raise InputError(f'angles must be names, such as ["direction"], but is {angles!r:.60}.')
        angles = dict.fromkeys(sorted(names), 360.0)
    return tuple(
        (str(name), static_float(f"The period of {name!r}", period) if period else 0.0)
        for name, period in angles.items()
    )
