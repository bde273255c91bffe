"""What is known of the state before any observation."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.alignment import (
    LABELS,
    Axis,
    TreeAxes,
    as_tree,
    entries_of,
    less_leading,
    members_aligned,
    noise_aligned,
    tree_axes,
)
from jaxda.core.arguments import real_tree
from jaxda.core.covariance.noise import Noise, as_covariance, noise_argument
from jaxda.core.covariance.operators import Covariance
from jaxda.core.ensemble import center
from jaxda.core.grids.fields import named_shapes
from jaxda.core.grids.labels import Labels, is_labelled
from jaxda.core.layout import Layout, State
from jaxda.errors import InputError


class Distribution(eqx.Module):
    """A law of the state. Its structure and precision are those of the whole run."""

    # The labels along the axes of one state, if it came as pandas or xarray objects.
    _axes: TreeAxes = eqx.field(init=False, **LABELS)

    @property
    def _entries(self) -> Axis:
        return entries_of(self._axes, named_shapes(self.layout))

    @property
    def labels(self) -> Labels | None:
        """The coordinates, attributes and land of a state that was given as a Dataset."""
        return getattr(self, "_labels", None)

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, members: int) -> State:
        """An ensemble, with members on the leading axis of every leaf."""

    @abc.abstractmethod
    def mean_and_factor(self) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
        """The flat mean, and a matrix G for which G G' is the covariance."""

    def flat_mean(self) -> Float[Array, " n"]:
        return self.mean_and_factor()[0]


def _widest_dtype(state: State) -> Any:
    return max((leaf.dtype for leaf in jax.tree.leaves(state)), key=lambda dtype: dtype.itemsize)


class Gaussian(Distribution):
    """N(mean, cov).

    `mean` is any pytree of arrays. `cov` is a variance, one variance per entry, a pytree of
    variances like `mean`, a matrix over the flattened state, or a `Covariance`. It may be zero.
    A `mean` that is an xarray Dataset gives a labelled state, as for `Samples`.
    """

    mean: State
    cov: Noise
    _labels: Labels | None = eqx.field(static=True)

    def __init__(self, mean: Any, cov: Any) -> None:
        axes = tree_axes(mean)
        self._labels, mean = Labels.of(mean, members=False) if is_labelled(mean) else (None, mean)
        self.mean = real_tree("mean", mean)
        layout = Layout.of(self.mean)
        if layout.size == 0:
            raise InputError("mean must hold at least one number, but is empty.")
        self._axes, cov = axes if self._labels is None else self._labels.axes(), as_tree(cov)
        if own := tree_axes(cov):
            cov = noise_aligned("cov", cov, own, "mean", self._axes, self._entries)
        self.cov = noise_argument("cov", cov, layout)
        as_covariance("cov", self.cov, layout, "mean")

    @property
    def layout(self) -> Layout:
        return Layout.of(self.mean)

    @property
    def dtype(self) -> Any:
        return _widest_dtype(self.mean)

    @property
    def _operator(self) -> Covariance:
        return as_covariance("cov", self.cov, self.layout, "mean")

    def sample(self, key: PRNGKeyArray, members: int) -> State:
        draws = self._operator.sample(key, (members,)).astype(self.dtype)
        return self.layout.unflatten(self.layout.flatten(self.mean)[None] + draws)

    def mean_and_factor(self) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
        return self.flat_mean(), self._operator.factor()

    def flat_mean(self) -> Float[Array, " n"]:
        return self.layout.flatten(self.mean)


class Samples(Distribution):
    """An ensemble of your own, with members on the leading axis of every leaf.

    A run with as many members starts from exactly these; any other size draws among them.

    An xarray Dataset with a member dimension, which `member_dim` may name, is an ensemble too. The
    model then sees a dict of its variables, and has its grid. NaN in every member is land: the
    model sees 0 there, and the results hold NaN. The dataset is understood as by `analyze`, whose
    `layout` and `grid` it takes.
    """

    ensemble: State
    _labels: Labels | None = eqx.field(static=True)

    def __init__(
        self, ensemble: Any, *, member_dim: str | None = None, layout: Any = None, grid: Any = None
    ) -> None:
        self._labels = None
        if is_labelled(ensemble) or any(x is not None for x in (member_dim, layout, grid)):
            self._labels, ensemble = Labels.of(ensemble, True, member_dim, layout, grid)
        ensemble = members_aligned("ensemble", ensemble)
        self._axes = self._labels.axes() if self._labels else less_leading(tree_axes(ensemble))
        self.ensemble = real_tree("ensemble", ensemble)
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(self.ensemble)}
        if len(counts) != 1 or min(counts) < (2,):
            raise InputError(
                "ensemble needs the same number of members, at least 2, on the leading axis of "
                f"every array, but has shape {Layout.of(self.ensemble)}."
            )

    @property
    def members(self) -> int:
        return len(jax.tree.leaves(self.ensemble)[0])

    @property
    def layout(self) -> Layout:
        return Layout.of(self.ensemble, leading=1)

    @property
    def dtype(self) -> Any:
        return _widest_dtype(self.ensemble)

    def sample(self, key: PRNGKeyArray, members: int) -> State:
        return self._picked(self.ensemble, key, members)

    def _picked(self, rows: State, key: PRNGKeyArray, members: int) -> State:
        if members == self.members:
            return rows
        chosen = jax.random.choice(key, self.members, (members,), replace=members > self.members)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], rows)

    def mean_and_factor(self) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
        mean, anomalies = center(self.layout.flatten(self.ensemble))
        return mean, anomalies.T / math.sqrt(self.members - 1)
