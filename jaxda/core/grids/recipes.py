"""How a report's value is computed from the state's variables, once they are interpolated to it.

Interpolation across the grid fills a report's *slots*. A slot is one variable at the report's
level, or one level of its column. The numbers that depend on the report but not on the state, such
as the depth of the sea there, are *given*. A recipe turns the two into the report's value.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxda.core.angles import numpy_for
from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.vertical import at_height

# The names of the given numbers that are no variables.
TARGET, WET, AXIS = "<target>", "<wet>", "<axis>"


class Read(NamedTuple):
    """A variable that takes `count` successive slots, or given numbers."""

    name: str
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    period: float = 0.0


class Ingredient(NamedTuple):
    """One quantity at a report.

    Attributes:
        heights: the formula of its levels' heights, if it is interpolated to the report's level
            for each member. Otherwise its slots hold the variables at that level already.
        is_column: the quantity is wanted at all its levels.
    """

    name: str
    formula: Formula
    reads: tuple[Read, ...]
    given: tuple[Read, ...] = ()
    heights: Formula | None = None
    is_column: bool = False
    period: float = 0.0

    def value(self, slots: Float[Any, "rows slots"], given: Float[Any, "rows given"]) -> Any:
        terms = _named(self.reads, slots) | _named(self.given, given)
        values = self.formula(terms)
        if self.heights is not None:
            wet = terms[WET] > 0 if WET in terms else True
            values = at_height(self.heights(terms), values, terms[TARGET], wet, self.period)
        return values if self.is_column else values[:, 0]


class Recipe(NamedTuple):
    """A report's value is its one ingredient, or what a user's operator makes of several."""

    ingredients: tuple[Ingredient, ...]
    operator: Callable[..., Any] | None = None

    @property
    def periods(self) -> list[float]:
        """That of each slot."""
        reads = (read for part in self.ingredients for read in part.reads)
        return [read.period for read in reads for _ in range(read.count)]

    @property
    def is_first_slot(self) -> bool:
        first = self.ingredients[0]
        plain = first.formula.variable is not None and not (first.heights or first.given)
        return plain and self.operator is None

    def values(
        self, slots: Float[Any, "rows slots"], given: Float[Any, "rows given"], t: Any, inputs: Any
    ) -> Float[Any, " rows"]:
        x = {}
        for part in self.ingredients:
            x[part.name] = part.value(slots, given)
            slots, given = slots[:, width(part.reads) :], given[:, width(part.given) :]
        if (operator := self.operator) is None:
            return x[self.ingredients[0].name]
        found = jax.vmap(lambda one: jnp.reshape(operator(t, one, inputs), ()))(x)
        return numpy_for(slots).asarray(found, slots.dtype)


def width(reads: Sequence[Read]) -> int:
    return sum(read.count for read in reads)


def _named(reads: Sequence[Read], table: Any) -> dict[str, Any]:
    found, first = {}, 0
    for read in reads:
        found[read.name], first = table[:, first : first + read.count], first + read.count
    return found
