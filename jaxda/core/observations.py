"""A record of observations."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.arguments import is_number_list, is_traced, real_array
from jaxda.core.covariance import check_matrices
from jaxda.core.errors import InputError
from jaxda.core.layout import Inputs
from jaxda.core.times import TimeAxis


class Observations(eqx.Module):
    """Values at increasing, possibly irregular times. NaN marks a missing entry.

    Args:
        times: (T,) numbers, or dates together with `time_unit`.
        values: (T,) or (T, p). Further axes are flattened, row-major.
        noise: variances that change in time and replace the operator's own: (T,), (T, p), or
            matrices (T, p, p). They may be NaN where the value is missing.
        inputs: covariates, any pytree of arrays with T rows. A row holds from its own time until
            the next.
        time_unit: the length of one unit of model time, such as "1h", when `times` are dates.
        origin: the date of model time 0; by default the first date.

    Indexing selects times: `obs[:100]`, `obs[mask]`.
    """

    axis: TimeAxis = eqx.field(static=True)
    values: Float[Array, "T p"]
    noise: Float[Array, "T ..."] | None
    inputs: Inputs

    def __init__(
        self,
        times: Any,
        values: Any,
        noise: Any = None,
        inputs: Any = None,
        *,
        time_unit: Any = None,
        origin: Any = None,
    ) -> None:
        axis = times if isinstance(times, TimeAxis) else TimeAxis.parse(times, time_unit, origin)
        values = real_array("values", values, allow_nan=True)
        _check_rows("values", values, len(axis))
        if values.size == 0:
            raise InputError(f"values needs at least one column, but has shape {values.shape}.")
        with jax.ensure_compile_time_eval():
            self.values = values.reshape(len(axis), math.prod(values.shape[1:]))
            self.noise = None if noise is None else _noise_in_time(noise, values)
        self.axis = axis
        self.inputs = covariates(inputs, len(axis))

    @property
    def times(self) -> np.ndarray:
        """Model times, in float64."""
        return self.axis.values

    @property
    def dates(self) -> np.ndarray | None:
        """The dates in UTC, if the times were given as dates."""
        return None if self.axis.unit is None else self.axis.labels

    def __len__(self) -> int:
        return len(self.axis)

    def __getitem__(self, rows: Any) -> "Observations":
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        if len(chosen) == 0 or (np.diff(chosen) <= 0).any():
            raise InputError("Select at least one time, and keep the times in increasing order.")
        values, noise, inputs = jax.tree.map(
            lambda leaf: leaf[chosen], (self.values, self.noise, self.inputs)
        )
        return Observations(self.axis[chosen], values, noise, inputs)


def _check_rows(name: str, array: Array, count: int) -> None:
    if array.shape[:1] != (count,):
        raise InputError(
            f"{name} must have one row for each of the {count} times, but has shape {array.shape}."
        )


def covariates(inputs: Any, count: int) -> Inputs:
    """Checked covariates. Integers and booleans keep their type, to serve as indices or masks."""

    def convert(leaf: Any) -> Array:
        discrete = getattr(getattr(leaf, "dtype", None), "kind", "f") in "iub"
        array = jnp.asarray(leaf) if discrete else real_array("inputs", leaf)
        _check_rows("inputs", array, count)
        return array

    return jax.tree.map(convert, inputs, is_leaf=is_number_list)


def _noise_in_time(value: Any, values: Array) -> Array:
    noise = real_array("noise", value, allow_nan=True)
    count, p = len(values), math.prod(values.shape[1:])
    if noise.shape in ((), (count,)):
        noise = jnp.broadcast_to(noise.reshape(-1, 1), (count, p))
    elif noise.shape in ((count, p), values.shape) or noise.shape == (count, 1, 1) == (count, p, p):
        noise = noise.reshape(count, p)
    elif noise.shape != (count, p, p):
        raise InputError(
            f"noise must have shape ({count},), ({count}, {p}) or ({count}, {p}, {p}), but has "
            f"{noise.shape}. Noise that is constant in time belongs to the observation operator."
        )
    if is_traced((noise, values)):
        return noise
    host, observed = np.asarray(noise), ~np.isnan(np.asarray(values)).reshape(count, p)
    if noise.ndim == 2:
        unusable = (observed & ~(host > 0)).any(axis=1)
    else:
        host = np.where(
            observed[:, :, None] & observed[:, None, :], host, np.eye(p, dtype=host.dtype)
        )
        check_matrices("noise", real_array("noise", host))
        unusable = np.linalg.slogdet(host)[0] <= 0
    if unusable.any():
        raise InputError(
            "noise must be a positive variance (a positive definite matrix) wherever a value is "
            f"observed, but row {unusable.argmax()} is zero, negative, singular or NaN."
        )
    return noise
