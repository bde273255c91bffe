"""Run the user's forward model for every member, in JAX or on the host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Layout
from jaxda.core.alignment import (
    Axis,
    TreeAxes,
    as_tree,
    entries_of,
    order_of,
    shares_labels,
    tree_aligned,
)
from jaxda.core.arguments import is_number_list, unmasked
from jaxda.core.grids.fields import named_shapes
from jaxda.errors import InputError

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def _check_shape(predicted: Any, data: Layout) -> None:
    if Layout.of(predicted) != data:
        raise InputError(
            f"forward must return the data's shape, {data}, but returned {Layout.of(predicted)}. "
            "It sees one member, not the ensemble."
        )


def _by_label(predicted: Any, data: Layout, axes: TreeAxes) -> Any:
    """The prediction, in the order of the data wherever both have labels."""
    predicted, wanted = as_tree(predicted), dict(axes)
    names = entries_of(axes, named_shapes(data))
    if isinstance(predicted, dict) and "" in wanted and names.labels is not None:
        keys, values = Axis.of(list(predicted)), list(predicted.values())
        if shares_labels((("", (keys,)),), names):  # a dict of numbers, for a Series
            order = order_of("What forward gives", keys, "data", names)
            return values if order is None else [values[k] for k in order]
    return tree_aligned("What forward gives", predicted, "data", wanted)


class TracedForward(eqx.Module):
    function: Callable[[Any], Any]
    parameters: Layout = eqx.field(static=True)
    data: Layout = eqx.field(static=True)
    axes: TreeAxes = eqx.field(static=True)  # the data's labels

    def __call__(self, members: Float[Array, "M n"]) -> Float[Array, "M p"]:
        return jax.vmap(self._one)(members)

    def _one(self, member: Float[Array, " n"]) -> Float[Array, " p"]:
        try:
            predicted = self.function(self.parameters.unflatten(member))
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace forward ({type(error).__name__}). If it is NumPy code, or calls "
                "another program, pass external=True."
            ) from error
        predicted = _by_label(predicted, self.data, self.axes)
        predicted = jax.tree.map(
            lambda leaf: jnp.asarray(leaf).astype(member.dtype), predicted, is_leaf=is_number_list
        )
        _check_shape(predicted, self.data)
        return self.data.flatten(predicted)


@dataclass
class HostForward:
    """A member that raises or returns None predicts NaN. `errors` keeps the first one raised."""

    function: Callable[[Any], Any]
    parameters: Layout
    data: Layout
    workers: int
    axes: TreeAxes
    errors: list[BaseException] = field(default_factory=list)

    def __call__(self, members: Float[Array, "M n"]) -> Float[Array, "M p"]:
        rows = np.array(members)  # a copy, which the function may overwrite
        if self.workers == 1:
            return jnp.asarray(np.array(list(map(self._one, rows)), rows.dtype))
        with ThreadPoolExecutor(self.workers) as pool:
            return jnp.asarray(np.array(list(pool.map(self._one, rows)), rows.dtype))

    def _one(self, member: Any) -> np.ndarray:
        try:
            predicted = self.function(self.parameters.unflatten(member))
        except (Exception, SystemExit) as error:
            predicted, self.errors = None, self.errors or [error]
        if predicted is None or (isinstance(predicted, float) and np.isnan(predicted)):
            return np.full(self.data.size, np.nan)
        predicted = _by_label(predicted, self.data, self.axes)
        predicted = jax.tree.map(unmasked, predicted, is_leaf=is_number_list)
        _check_shape(predicted, self.data)
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(predicted)])
