"""A JAX model from another library, whose own state is not the one that is analysed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxda.core import Dynamics, Grid, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import function, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.distributions import Samples
from jaxda.core.labelled_parts import part_axes
from jaxda.errors import InputError
from jaxda.models.sde import grid_argument
from jaxda.numerics.trees import Uncast, named_leaves


def _itself(state: PyTree) -> PyTree:
    return state


def _the_fields(fields: PyTree, state: PyTree) -> PyTree:
    return fields


class CoupledSamples(Samples):
    """The fields of some of a model's own states, and those states."""

    native: Uncast

    def __init__(self, fields: State, native: PyTree) -> None:
        super().__init__(fields)
        self.native = Uncast(native)

    def sample_native(self, key: PRNGKeyArray, members: int) -> tuple[Array, ...]:
        """The arrays of the members that `sample` picks with this key."""
        return tuple(jax.tree.leaves(self._picked(self.native.tree, key, members)))

    def rebuilt(self, arrays: tuple[Array, ...]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.native.tree), arrays)


class Coupled(Dynamics):
    """A model that steps a state of its own, while jaxda analyses fields computed from it.

    The model's state is any pytree of arrays, which may be complex, integers or random keys. Each
    member keeps its own from cycle to cycle. Operators, tapers and results see only the fields.
    After an analysis the state moves by from_fields(analysis) - from_fields(forecast), so whatever
    the fields do not hold is kept, and the two functions need not be exact inverses.

    Args:
        step: `step(t, state, inputs)` gives the model's state `dt` later.
        dt: the time that one call of `step` takes. Analyses must lie on this grid.
        to_fields: `to_fields(state)` gives real arrays on the grid, such as a dict of variables.
        from_fields: `from_fields(fields, state)` gives the state with these fields put in. Put them
            in every time level that should move, and leave the other arrays as they are.
        grid: where the fields lie.
        noise: a covariance of the fields that is added at each step; 0 for none.
        increment_steps: add an analysis increment in equal parts over this many steps, or over the
            whole interval if that is shorter, so that it is no shock to the model (Bloom and others
            1996).
    """

    step: Callable[[Scalar, PyTree, Inputs], PyTree]
    to_fields: Callable[[PyTree], State]
    from_fields: Callable[[State, PyTree], PyTree]
    noise: Noise | None
    dt: float = eqx.field(static=True)
    grid: Grid | None = eqx.field(static=True)
    increment_steps: int = eqx.field(static=True)

    def __init__(
        self,
        step: Callable[[Scalar, PyTree, Inputs], PyTree],
        dt: float,
        to_fields: Callable[[PyTree], State] | None = None,
        from_fields: Callable[[State, PyTree], PyTree] | None = None,
        *,
        grid: Grid | None = None,
        noise: Any = 0,
        increment_steps: int = 1,
    ) -> None:
        if (to_fields is None) != (from_fields is None):
            raise InputError("Give both to_fields and from_fields, or neither.")
        self.step = function("step", step, "t, state, inputs")
        self.to_fields = function("to_fields", to_fields or _itself, "state")
        self.from_fields = function("from_fields", from_fields or _the_fields, "fields, state")
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.dt = static_float("dt", dt)
        self.grid = grid_argument(grid)
        self.increment_steps = whole_number("increment_steps", increment_steps, 1)

    def samples(self, states: PyTree) -> Samples:
        """The `initial` of a `StateSpaceModel`, from the model's states with members first.

        A single member will do for `simulate`.
        """
        states = jax.tree.map(jnp.asarray, states)
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(states)}
        if len(counts) != 1 or min(counts) < (1,):
            raise InputError(
                "states needs the members on the leading axis of every array, as jax.vmap gives "
                f"them, but has shape {Layout.of(states)}."
            )
        if counts == {(1,)}:
            states = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), states)
        fields = jax.vmap(self.to_fields)(states)
        for name, leaf in named_leaves(fields).items():
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise InputError(
                    f"Only real arrays can be analysed, but to_fields gives {name or 'one'} of "
                    f"type {leaf.dtype}. Transform it to the grid, or leave it out."
                )
        return CoupledSamples(fields, states)

    def sites(self) -> Grid | None:
        return self.grid

    def stepped(self, t: Scalar, state: PyTree, inputs: Inputs) -> PyTree:
        return _like("step", self.step(t, state, inputs), state)

    def increment(self, state: PyTree, before: State, after: State) -> list[Array | None]:
        """For each array of the state, what this change of the fields adds to it."""
        old, new = (
            jax.tree.leaves(_like("from_fields", self.from_fields(fields, state), state))
            for fields in (before, after)
        )
        # An array that is left alone may hold NaN, as on land.
        return [
            jnp.where(jnp.isfinite(a), b - a, 0) if eqx.is_inexact_array(a) else None
            for a, b in zip(old, new, strict=True)
        ]

    @staticmethod
    def added(state: PyTree, increment: list[Array | None], share: Any = 1.0) -> PyTree:
        arrays, structure = jax.tree.flatten(state)
        moved = [
            array if change is None else array + jnp.asarray(share).astype(array.dtype) * change
            for array, change in zip(arrays, increment, strict=True)
        ]
        return jax.tree.unflatten(structure, moved)

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        raise InputError(
            "A Coupled model steps states of its own, which this method does not carry. Use an "
            "ensemble filter such as ETKF. If the fields alone determine the model's state, a "
            "da.models.Map from fields to fields works with every method."
        )


def _like(name: str, new: PyTree, old: PyTree) -> PyTree:
    if Layout.of(new) != Layout.of(old):
        raise InputError(
            f"{name} must return a state of the model, of shape {Layout.of(old)}, but returned "
            f"{Layout.of(new)}. It sees one state, not the ensemble."
        )
    return jax.tree.map(
        lambda a, b: jnp.asarray(a).astype(b.dtype) if eqx.is_inexact_array(b) else a, new, old
    )
