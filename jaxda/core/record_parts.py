"""Check and convert the parts of a record: its noise, covariates, positions and labels."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxda.core.alignment import (
    Axis,
    aligned,
    as_tree,
    axes_of,
    rows_aligned,
    tree_axes,
)
from jaxda.core.arguments import is_number_list, real_array, unmasked
from jaxda.core.covariance.operators import check_matrices
from jaxda.core.layout import Inputs
from jaxda.core.timing.times import TimeAxis
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced, would_wrap


def time_axis(axis: TimeAxis) -> Axis:
    """The times, as labels with which the rows of another input can be paired."""
    return Axis() if axis.is_hidden or axis.is_stacked else Axis.of(axis.labels, "time")


def by_label(
    times: Any, axis: TimeAxis, values: Any, noise: Any, inputs: Any, positions: Any, names: Any
) -> tuple[Any, Any, Any, Any]:
    """The last four arrays, with their rows and columns in one order wherever they have labels."""
    if not tree_axes((values, noise, inputs := as_tree(inputs), positions)):
        return values, noise, inputs, positions
    # The times are a column of a table, with an index that the others share, or are the index.
    rows, own = axes_of(times)[:1], axes_of(values)
    if not rows or (rows[0].is_counted and own and not own[0].is_counted):
        rows = (time_axis(axis),)
    values = aligned("values", values, None, rows)
    other, own = "values" if own else None, axes_of(values) or rows
    if len(own) == 1 and names is not None and not isinstance(names, str):
        own = (*own, Axis.of(list(names)))
    square = (own[-1]._replace(dim=None),) * (len(axes_of(noise)) == 3 and len(own) == 2)
    return (
        values,
        aligned("noise", noise, other, own + square),
        rows_aligned("inputs", inputs, other, own[0]),
        aligned("positions", positions, other, own),
    )


def host_numbers(name: str, value: Any) -> np.ndarray:
    try:
        return unmasked(value).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be plain numbers: {error}") from None


def checked_positions(value: Any, values: Array) -> HostArray:
    positions = host_numbers("positions", value)
    if positions.shape[:2] != values.shape or positions.ndim > 3 or positions.size == 0:
        raise InputError(
            f"positions must have the shape of the values, {values.shape}, perhaps with an axis of "
            f"coordinates after it, but has {positions.shape}."
        )
    positions = positions.reshape(*values.shape, -1)
    nowhere = np.asarray(~np.isfinite(positions).all(axis=2))
    if not is_traced(values) and (lost := nowhere & ~np.isnan(np.asarray(values))).any():
        row, column = np.argwhere(lost)[0]
        raise InputError(
            f"positions must be finite wherever a value is observed, but observation {column} of "
            f"time number {row} lies at {positions[row, column].tolist()}."
        )
    return HostArray(np.where(nowhere[..., None], np.nan, positions))


def column_labels(name: str, given: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    labels = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(labels) != count:
        raise InputError(
            f"{name} needs one item for each of the {count} columns, but has {len(labels)}."
        )
    return labels


def check_rows(name: str, array: Array, count: int) -> None:
    if array.shape[:1] != (count,):
        raise InputError(
            f"{name} must have one row for each of the {count} times, but has shape {array.shape}."
        )


def covariate(leaf: Any) -> Array:
    """Integers and booleans stay so, to serve as indices or masks, unless they would wrap."""
    if isinstance(leaf, jax.Array) and leaf.dtype.kind in "iub":
        return leaf
    if getattr(getattr(leaf, "dtype", None), "kind", "f") not in "iub":
        return real_array("inputs", leaf)
    host = unmasked(leaf)
    if host.dtype.kind not in "iub" or would_wrap(host):
        return real_array("inputs", host)
    # In 8 or 16 bits, as images and packed files come, the model's own sums would wrap.
    return jnp.asarray(host, jnp.int32 if host.dtype.kind != "b" and host.itemsize < 4 else None)


def covariates(inputs: Any, times: int | TimeAxis) -> Inputs:
    """Checked covariates, with a row for each of these times, or of so many."""
    count = times if isinstance(times, int) else len(times)
    if isinstance(times, TimeAxis) and tree_axes(inputs := as_tree(inputs)):
        inputs = rows_aligned("inputs", inputs, None, time_axis(times))

    def convert(leaf: Any) -> Array:
        array = covariate(leaf)
        check_rows("inputs", array, count)
        return array

    return jax.tree.map(convert, inputs, is_leaf=is_number_list)


def noise_in_time(value: Any, values: Array) -> Array:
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
    if noise.ndim == 3:
        both = observed[:, :, None] & observed[:, None, :]
        check_matrices(
            "noise", real_array("noise", np.where(both, host, np.eye(p, dtype=host.dtype)))
        )
    elif (unusable := (observed & ~(host >= 0)).any(axis=1)).any():
        raise InputError(
            f"noise must be a variance wherever a value is observed, but row {unusable.argmax()} "
            "is negative or NaN."
        )
    return noise
