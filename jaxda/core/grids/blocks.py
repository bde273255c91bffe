"""A state that is split among devices: the order of its flat form, and reading from it.

The grid is cut along its first axis into equal blocks. The flat state holds the first block of
every array, then the second, and so on. A device's part of it is thus a whole subdomain, and going
between the two forms moves nothing between devices.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core.covariance.operators import Covariance, DiagonalCovariance
from jaxda.core.distributions import Distribution, Gaussian
from jaxda.core.grids.fields import Field
from jaxda.core.grids.network import Network
from jaxda.core.grids.state_space import fields_of, state_periods
from jaxda.core.layout import Layout, State
from jaxda.core.timing.schedule import Cycle
from jaxda.errors import InputError
from jaxda.numerics.devices import along, cut_along, on_host, splits_state
from jaxda.numerics.normal import normal_at
from jaxda.numerics.trees import is_traced, namespace


@dataclass(frozen=True)
class Blocks(Layout):
    """There is a block for each device, and `axes` says which axis of each array is cut.

    If the model `needs_whole` states, the devices trade their blocks for whole members to run it.
    """

    axes: tuple[int, ...]
    mesh: Mesh
    needs_whole: bool = False

    def __post_init__(self) -> None:
        for shape, axis in zip(self.shapes, self.axes, strict=True):
            if shape[axis] % self.count:
                raise InputError(
                    f"An array of shape {shape} cannot be split among {self.count} devices: their "
                    f"number must divide {shape[axis]}, the length of the grid's first axis."
                )

    @property
    def count(self) -> int:
        return self.mesh.size

    @property
    def plain(self) -> Layout:
        return Layout(self.structure, self.shapes)

    def _cuts(self) -> list[tuple[int, int]]:
        """For each array, how many entries lie before the cut axis, and in a block after it."""
        return [
            (math.prod(shape[:axis]), math.prod(shape[axis:]) // self.count)
            for shape, axis in zip(self.shapes, self.axes, strict=True)
        ]

    def flatten(self, state: State) -> Float[Array, "*batch n"]:
        leaves = jax.tree.leaves(state)
        batch, parts = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])], []
        for leaf, axis, (outer, inner) in zip(leaves, self.axes, self._cuts(), strict=True):
            cut = along(leaf, len(batch) + axis, self.mesh).reshape(
                *batch, outer, self.count, inner
            )
            parts.append(cut.swapaxes(-3, -2).reshape(*batch, self.count, outer * inner))
        return along(jnp.concatenate(parts, axis=-1).reshape(*batch, self.size), -1, self.mesh)

    def unflatten(self, vector: Float[Array, "*batch n"]) -> State:
        batch, sizes = vector.shape[:-1], [outer * inner for outer, inner in self._cuts()]
        blocks = along(vector, -1, self.mesh).reshape(*batch, self.count, sum(sizes))
        parts, leaves = jnp.split(blocks, list(accumulate(sizes))[:-1], axis=-1), []
        for part, shape, axis, cut in zip(parts, self.shapes, self.axes, self._cuts(), strict=True):
            leaf = part.reshape(*batch, self.count, *cut).swapaxes(-3, -2).reshape(*batch, *shape)
            leaves.append(along(leaf, len(batch) + axis, self.mesh))
        return jax.tree.unflatten(self.structure, leaves)

    def reordered(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """From the usual flat order."""
        return self.flatten(self.plain.unflatten(vector))

    def places(self, entries: Int[Any, "..."]) -> Int[Any, "..."]:
        """Where these entries of the usual flat order lie."""
        xp, found, first = namespace(entries), 0 * entries, 0
        for outer, inner in self._cuts():
            slab, site = xp.divmod(entries - first, self.count * inner)
            block, site = xp.divmod(site, inner)
            place = block * (self.size // self.count) + first // self.count + slab * inner + site
            found, first = (
                xp.where(entries >= first, place, found),
                first + outer * inner * self.count,
            )
        return found

    def normal(self, key: PRNGKeyArray, members: int, dtype: Any) -> Float[Array, "M n"]:
        """The numbers that one device would draw, each drawn where it is needed."""
        numbers, first = [], 0
        for shape in self.shapes:
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            indices = jnp.indices(shape, jnp.uint32, sparse=True)
            numbers.append(
                sum(np.uint32(a) * b for a, b in zip(strides, indices, strict=True))
                + np.uint32(first)
            )
            first += math.prod(shape)
        return normal_at(key, (members, self.size), self.flatten(numbers), dtype)

    def diagonal(self, cov: Covariance) -> DiagonalCovariance | None:
        """The covariance in this order, if it is diagonal."""
        if not isinstance(cov, DiagonalCovariance):
            return None
        return DiagonalCovariance.unchecked(self.reordered(cov.variances))

    def read(self, model: Any, x: Float[Array, " n"], cycle: Cycle) -> Float[Array, " p"] | None:
        """The noise-free observation, if the operator only picks entries and so needs no others."""
        observer, network = model.observation, cycle.network
        if network is not None and observer.gives_whole_state:
            sites = network.sites
        elif (copied := observer.copied(self.size)) is None:
            return None
        elif network is None:
            return x[self.places(copied)]
        else:
            sites = jnp.asarray(copied)[network.sites]
        change = Network._replace if isinstance(network, Network) else replace
        return change(network, sites=self.places(sites)).interpolate(x, cycle.time, cycle.inputs)  # pyright: ignore


def layout_on(model: Any, mesh: Mesh | None) -> Layout:
    layout = model.initial.layout
    if mesh is None or not splits_state(mesh):
        return layout
    if state_periods(model) is not None:
        raise InputError("A state that holds angles cannot be split. Use their sines and cosines.")
    axes = tuple(map(_cut_axis, fields_of(model, model.grid())))
    return Blocks(layout.structure, layout.shapes, axes, mesh)


def _cut_axis(field: Field) -> int:
    if field.mesh is None or field.columns == 1:
        raise InputError(
            f"A state cannot be split if it holds a global parameter, such as {field.name!r}. Make "
            "it a field, or a parameter of the model."
        )
    lengths = [field.shape[axis] for axis in field.order]
    return field.order[
        max(k for k in range(len(lengths)) if math.prod(lengths[k:]) == field.columns)
    ]


def flat_sample(
    initial: Distribution, layout: Layout, key: PRNGKeyArray, members: int
) -> Float[Array, "M n"]:
    is_split = isinstance(layout, Blocks) and isinstance(initial, Gaussian)
    if is_split and (cov := layout.diagonal(initial._operator)) is not None:  # pyright: ignore
        draws = cov.color(layout.normal(key, members, cov.variances.dtype))  # pyright: ignore
        return layout.flatten(initial.mean)[None] + draws.astype(initial.dtype)  # pyright: ignore
    return layout.flatten(initial.sample(key, members))


def moved(states: Float[Array, "*batch n"], old: Layout, new: Layout) -> Float[Array, "*batch n"]:
    """Flat states in another layout of the same arrays, and so on other devices."""
    if getattr(old, "mesh", None) == getattr(new, "mesh", None):
        return states
    leaves = jax.tree.leaves(jax.jit(old.unflatten)(states))
    lead = states.ndim - 1
    if isinstance(new, Blocks):
        leaves = [
            jax.device_put(leaf, cut_along(new.mesh, lead + axis))
            for leaf, axis in zip(leaves, new.axes, strict=True)
        ]
    else:
        leaves = [leaf if is_traced(leaf) else on_host(leaf) for leaf in leaves]
    return jax.jit(new.flatten)(leaves)
