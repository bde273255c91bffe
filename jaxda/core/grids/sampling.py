"""Reports of several types, and how each of them reads the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core.angles import mean_angle, numpy_for
from jaxda.core.grids.recipes import Recipe
from jaxda.core.grids.vertical import KINDS
from jaxda.core.layout import Inputs

UNNAMED = "the operator's field"


class Kind(NamedTuple):
    """A type of report: a variable, a quantity of the layout, or what an operator gives."""

    name: str
    variables: tuple[str, ...]  # those that it reads
    units: str = ""
    period: float = 0.0
    operator: Callable[..., Any] | None = None


class Sampling(eqx.Module):
    """One time's reports. Each has slots, and each slot is a weighted sum over the flat state.

    Attributes:
        positions: embedded; NaN for a report that cannot be placed.
        kinds: each report's place among `types`, which start with the state's variables.
        heights: for vertical distances, in each of the `KINDS`; NaN where there is none.
        stated: the measure in which each report's level was given, and its height in that.
        flags: what is known against a report before any forecast.
        choices: each report's place among `recipes`, which turn its slots into its value.
        given: the numbers that its recipe needs beside the slots.
        conversions: the scale and the offset that take its type's unit to the report's own.
    """

    positions: Float[Array, "p dimensions"]
    sites: Int[Array, "p slots*corners"]
    weights: Float[Array, "p slots*corners"]
    kinds: Int[Array, " p"]
    heights: Float[Array, "p 3"]
    stated: Float[Array, "p 2"]
    flags: Int[Array, " p"]
    choices: Int[Array, " p"]
    given: Float[Array, "p given"] | None
    types: tuple[Kind, ...] = eqx.field(static=True)
    recipes: tuple[Recipe, ...] = eqx.field(static=True)
    conversions: Float[Array, "p 2"] | None = None

    @property
    def is_typed(self) -> bool:
        """Whether the reports read the state, or else one field that an operator gives."""
        return self.types[0].name != UNNAMED

    @property
    def slots(self) -> int:
        return max([1, *(len(recipe.periods) for recipe in self.recipes)])

    @property
    def periods(self) -> Float[Array, " p"] | None:
        """Each report's, if any type is an angle."""
        if not any(periods := [kind.period for kind in self.types]):
            return None
        own = numpy_for(self.kinds).asarray(periods)[self.kinds]
        return own if self.conversions is None else own * self.conversions[..., 0]

    def heights_in(self, kind: str | None) -> Float[Array, " p"]:
        """The heights of one kind. For None, which is no vertical localisation, they are NaN."""
        return self.heights[..., KINDS.index(kind)] if kind else self.heights[..., 0] * np.nan

    def interpolate(
        self, state: Float[Array, " n"], t: Any = 0.0, inputs: Inputs = None
    ) -> Float[Array, " p"]:
        shape = len(self.kinds), self.slots, -1
        corners = jnp.asarray(state)[self.sites].reshape(shape)
        weights = jnp.asarray(self.weights, corners.dtype).reshape(shape)
        corners = jnp.where(weights != 0, corners, 0)
        slots = jnp.sum(corners * weights, axis=2)
        table = np.array([(one.periods + [0.0] * shape[1])[: shape[1]] for one in self.recipes])
        if table.any():
            periods = jnp.asarray(table, slots.dtype)[self.choices]
            slots = jnp.where(periods > 0, mean_angle(corners, weights, periods, 2), slots)
        return self.operated(slots, t, inputs)

    def operated(
        self, slots: Float[Array, "p slots"], t: Any = 0.0, inputs: Inputs = None
    ) -> Float[Array, " p"]:
        """What each report would be, given its slots."""
        values, xp = slots[:, 0], numpy_for(slots)
        given = slots[:, :0] if self.given is None else xp.asarray(self.given, slots.dtype)
        for number, recipe in enumerate(self.recipes):
            if not recipe.is_first_slot:
                own = (self.choices == number) & ~xp.isnan(self.positions[:, 0])
                # The others get a harmless state, or their NaN would reach the gradient.
                read, known = (xp.where(own[:, None], table, 1) for table in (slots, given))
                values = xp.where(own, recipe.values(read, known, t, inputs), values)
        if self.conversions is None:
            return values
        scales, offsets = xp.asarray(self.conversions, values.dtype).T
        return scales * values + offsets
