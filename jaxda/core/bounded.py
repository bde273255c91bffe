"""Variables with a range, as a user declares them. `unbounded.py` frees them for an analysis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from jaxda.core.arguments import flag, instance_of
from jaxda.core.grids.fields import named_shapes
from jaxda.core.layout import Layout
from jaxda.errors import InputError


@dataclass(frozen=True)
class Bounded:
    """The range of a variable, such as `Bounded(0)` for humidity or `Bounded(0, 1)` for a fraction.

    The analysis is of the logarithm of the distance from the bound, or with two bounds of the
    logit. That curve is continued by straight lines wherever it could make the analysis overshoot.
    Members may lie on a bound, and those beyond one are put on it.

    Args:
        low, high: the bounds; None for none on that side.
        quantiles: go on to replace each entry's members by the normal quantiles of their ranks
            (Gaussian anamorphosis). This suits skewed variables, and needs some 20 members or more.
    """

    low: float | None = None
    high: float | None = None
    quantiles: bool = False

    def __post_init__(self) -> None:
        for name, unbounded in (("low", -math.inf), ("high", math.inf)):
            try:
                value = unbounded if (given := getattr(self, name)) is None else float(given)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be one plain number, or None.") from None
            object.__setattr__(self, name, None if value == unbounded else value)
        low, high = -math.inf if self.low is None else self.low, self.high
        if not low < (math.inf if high is None else high):
            raise InputError(f"low must be below high, but they are {self.low} and {high}.")
        if not flag("quantiles", self.quantiles) and self.low is None and high is None:
            raise InputError("Bounded needs low, high or quantiles=True.")


Ranges: TypeAlias = tuple[tuple[str, Bounded], ...]


def ranges_argument(bounds: Any, layout: Layout) -> Ranges | None:
    names = list(named_shapes(layout))
    if isinstance(bounds, Bounded):
        bounds = dict.fromkeys(names, bounds)
    elif isinstance(bounds, tuple) and all(isinstance(pair, tuple) for pair in bounds):
        bounds = dict(bounds)
    if bounds is None:
        return None
    instance_of("bounds", bounds, Mapping, 'da.Bounded(0, 1), or {"humidity": da.Bounded(0)}')
    bounds = dict(bounds)
    for name, own in bounds.items():
        instance_of(f"bounds[{name!r}]", own, Bounded, "da.Bounded(0, 1)")
        if name not in names:
            has = "one array with no name" if names == [""] else f"made of {names}"
            raise InputError(f"bounds names {name!r}, but the state is {has}.")
    return tuple(sorted(bounds.items())) or None
