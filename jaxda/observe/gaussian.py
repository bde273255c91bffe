"""Observations with additive Gaussian noise.

`noise` is a variance, one per observed entry, a matrix or a `Covariance`. It may be left out when
`Observations` carries its own. `positions`, (p,) or (p, dimensions), serve localisation.
`period`, such as 360, makes the observations angles. It may be a list, with None for an entry that
is no angle.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Covariance, Inputs, Layout, Noise, Scalar, State
from jaxda.core.alignment import LABELS, Axes, Axis, order_of, shares_labels
from jaxda.core.angles import period_argument
from jaxda.core.arguments import function, real_array
from jaxda.core.covariance.noise import noise_argument
from jaxda.core.covariance.operators import DiagonalCovariance
from jaxda.core.grids.grid import points
from jaxda.core.labelled_parts import operator_in_order, part_axes
from jaxda.core.observer import GaussianObserver
from jaxda.errors import InputError
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced, named_leaves, with_fields


def observation_noise(noise: Any) -> Noise | None:
    if noise is None:
        return None
    noise = noise_argument("noise", noise)
    if not isinstance(noise, jax.Array | Covariance):
        raise InputError("noise must be a variance, a vector of them, a matrix or a Covariance.")
    return noise


def positions_argument(positions: Any) -> HostArray | None:
    return None if positions is None else HostArray(points("positions", positions))


def flat(x: State) -> Float[Array, " n"]:
    x = jax.tree.map(jnp.asarray, x)
    return Layout.of(x).flatten(x)


class _Periodic(GaussianObserver):
    period: eqx.AbstractVar[HostArray | None]

    def periods(self) -> np.ndarray | None:
        return None if self.period is None else self.period.values

    def _rows(self, entries: Axis) -> Axis:
        """The labels of the operator's own values, for a state with these entries."""
        return Axis()

    def _with_rows(self, order: np.ndarray) -> "_Periodic":
        """With its values in this order, but its noise and periods as they were."""
        raise NotImplementedError

    def _for_columns(self, columns: Axis, entries: Axis) -> Any:
        if (rows := self._rows(entries)).labels is None:
            return operator_in_order(self, columns, None)
        own = operator_in_order(self, rows, None)
        # The noise may be labelled as the record is, by names that the state does not have.
        is_placed = shares_labels(dict(self._axes).get("noise", ()), rows)
        order = order_of("The operator", rows, None, columns)
        if order is None or len(order) != len(rows.labels.values):
            return own if is_placed else operator_in_order(self, columns, None)
        noise, moved = own.noise, {}
        if isinstance(noise, Covariance):
            is_diagonal = isinstance(noise, DiagonalCovariance)
            noise = noise.diagonal() if is_diagonal else noise.dense()
        if noise is not None and np.shape(noise)[:1] == order.shape:
            moved["noise"] = noise[order] if np.ndim(noise) == 1 else noise[order][:, order]
        for name in ("period", "positions"):
            if (each := getattr(own, name, None)) is not None and len(each.values) == len(order):
                moved[name] = HostArray(each.values[order])
        return with_fields(own._with_rows(order), **moved, _axes=())


class Identity(_Periodic):
    """Observe every entry of the flattened state. With a `period`, such as 360, they are angles."""

    noise: Noise | None
    period: HostArray | None = eqx.field(static=True)

    gives_whole_state: ClassVar[bool] = True

    def __init__(self, noise: Any = None, *, period: Any = None) -> None:
        self.noise, self._axes = observation_noise(noise), part_axes(noise=noise)
        self.period = period_argument(period)

    def _rows(self, entries: Axis) -> Axis:
        return entries

    def _with_rows(self, order: np.ndarray) -> "Subset":
        return with_fields(Subset(order), noise=self.noise, period=self.period)

    def copied(self, size: int) -> np.ndarray:
        return np.arange(size)

    def predict(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, " p"]:
        return flat(x)

    def locate(self, entries: np.ndarray) -> np.ndarray:
        return entries


class Subset(_Periodic):
    """Observe the entries of the flattened state at `indices`, counted from 0."""

    _indices: HostArray = eqx.field(static=True)
    noise: Noise | None
    period: HostArray | None = eqx.field(static=True)

    def __init__(self, indices: Any, noise: Any = None, *, period: Any = None) -> None:
        self.period = period_argument(period)
        if is_traced(indices):
            raise InputError("indices cannot be traced: build them with NumPy or range.")
        host = np.atleast_1d(np.asarray(indices))
        if host.dtype == bool:
            host = np.flatnonzero(host)
        if host.ndim != 1 or host.size == 0 or host.dtype.kind not in "iu":
            raise InputError(f"indices must be a list of whole numbers, but is {indices!r:.60}.")
        self._indices = HostArray(host.astype(np.int64))
        self.noise, self._axes = observation_noise(noise), part_axes(noise=noise)

    def _rows(self, entries: Axis) -> Axis:
        if entries.labels is None:
            return entries
        labels = entries.labels.values
        return entries._replace(labels=HostArray(labels[self.copied(len(labels))]))

    def _with_rows(self, order: np.ndarray) -> "Subset":
        return with_fields(self, _indices=HostArray(self.indices[order]))

    @property
    def indices(self) -> np.ndarray:
        return self._indices.values

    def copied(self, size: int) -> np.ndarray:
        # JAX would clamp such an index and observe the wrong entry.
        outside = (self.indices >= size) | (self.indices < -size)
        if outside.any():
            raise InputError(
                f"indices holds {self.indices[outside][0]}, but the state has {size} entries, "
                f"numbered 0 to {size - 1}."
            )
        return self.indices % size

    def predict(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, " p"]:
        vector = flat(x)
        return vector[self.copied(len(vector))]

    def locate(self, entries: np.ndarray) -> np.ndarray:
        return entries[self.copied(len(entries))]


class Linear(_Periodic):
    """Observe `matrix`, (p, n), times the flattened state."""

    matrix: Float[Array, "p n"]
    noise: Noise | None
    positions: HostArray | None = eqx.field(static=True)
    period: HostArray | None = eqx.field(static=True)

    def __init__(
        self, matrix: Any, noise: Any = None, *, positions: Any = None, period: Any = None
    ) -> None:
        self._axes = part_axes(matrix=matrix, noise=noise, positions=positions)
        matrix = real_array("matrix", matrix)
        if matrix.ndim > 2:
            raise InputError(f"matrix must have shape (p, n), but has {matrix.shape}.")
        self.matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, -1)
        self.noise = observation_noise(noise)
        self.positions = positions_argument(positions)
        self.period = period_argument(period)

    def _rows(self, entries: Axis) -> Axis:
        own = dict(self._axes).get("matrix")
        return own[0][1][0] if own and len(own[0][1]) == 2 else Axis()

    def _with_rows(self, order: np.ndarray) -> "Linear":
        return with_fields(self, matrix=self.matrix[order])

    @full_precision
    def predict(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, " p"]:
        vector = flat(x)
        if self.matrix.shape[1] != len(vector):
            raise InputError(
                f"The observation matrix has shape {self.matrix.shape}, but the state has "
                f"{len(vector)} entries; it needs one column for each."
            )
        return self.matrix @ vector

    def locate(self, entries: np.ndarray) -> np.ndarray | None:
        if self.positions is not None:
            return self.positions.values
        if is_traced(self.matrix) or self.matrix.shape[1] != len(entries):
            return None
        # A row that reads a single entry lies where that entry does.
        reads = np.asarray(self.matrix) != 0
        return entries[reads.argmax(axis=1)] if (reads.sum(axis=1) == 1).all() else None


class Function(_Periodic):
    """Observe `fn(t, x, inputs)`, flattened."""

    fn: Callable[[Scalar, State, Inputs], Any]
    noise: Noise | None
    positions: HostArray | None = eqx.field(static=True)
    period: HostArray | None = eqx.field(static=True)
    _columns: Axes = eqx.field(init=False, **LABELS)  # of the record

    def __init__(
        self,
        fn: Callable[[Scalar, State, Inputs], Any],
        noise: Any = None,
        *,
        positions: Any = None,
        period: Any = None,
    ) -> None:
        self.fn, self._axes = function("fn", fn), part_axes(noise=noise, positions=positions)
        self.noise = observation_noise(noise)
        self.positions = positions_argument(positions)
        self.period = period_argument(period)

    def predict(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, " p"]:
        value = self.fn(t, x, inputs)
        if not jax.tree.leaves(value):
            raise InputError(f"fn must return the observed values, but returned {value!r}.")
        values = flat(value)
        if self._columns and isinstance(value, dict) and len(value) == len(values):
            names = Axis.of(list(named_leaves(jax.tree.map(jnp.asarray, value))))
            order = order_of("fn", names, None, self._columns[0])
            values = values if order is None or len(order) != len(values) else values[order]
        return values

    def _for_columns(self, columns: Axis, entries: Axis) -> Any:
        own = operator_in_order(self, columns, None)
        return own if columns.labels is None else with_fields(own, _columns=(columns,))

    def locate(self, entries: np.ndarray) -> np.ndarray | None:
        return None if self.positions is None else self.positions.values
