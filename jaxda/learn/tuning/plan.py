"""Choose how to tune, so that the user need not."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxda.core.errors import InputError
from jaxda.filters.method import Method
from jaxda.filters.particle import ParticleFilter
from jaxda.filters.weighted import WeightedTransform
from jaxda.learn.tuning.coordinates import narrowed
from jaxda.learn.tuning.parameters import Parameter, Parts, select
from jaxda.transforms.localization import Taper
from jaxda.transforms.transport import smallest_kernel_epsilon

GRADIENTS = ("exact", "windows", "smoothed")

# The cost of the exact gradient, and the noise of the smoothed one, grow with these numbers.
_MOST_EXACT, _MOST_SMOOTHED = 32, 8
# With up to this many state entries times observations, every site may read every observation.
_SMALL_DOMAIN = 10_000
_TAPER_GROWTH = 4.0


class Plan(NamedTuple):
    gradient: str
    window: int
    steps: int
    rate: float | None  # of Adam; None is L-BFGS


def _weights_members(method: Method) -> bool:
    def weights(node: Any) -> bool:
        return isinstance(node, WeightedTransform | ParticleFilter)

    return any(map(weights, jax.tree.leaves(method, is_leaf=weights)))


def choose(
    method: Method, parameters: list[Parameter], gradient: str | None, lag: int, has_truth: bool
) -> Plan:
    count, weighted = sum(p.value.size for p in parameters), _weights_members(method)
    if gradient is None:
        # Importance weights amplify a perturbation so fast that only two cycles can be
        # differentiated. That is too few to see what a parameter does to a forecast or over a lag.
        unseen = weighted and (lag > 0 or not has_truth or isinstance(method, ParticleFilter))
        if any(p.bounds.jumps for p in parameters) or (unseen and count <= _MOST_SMOOTHED):
            gradient = "smoothed"
        else:
            gradient = "windows" if method.has_members or count > _MOST_EXACT else "exact"
    if gradient == "exact":
        return Plan(gradient, window=1, steps=200, rate=None)
    if gradient == "smoothed":
        return Plan(gradient, window=50 + lag, steps=600, rate=0.1)
    if weighted:
        return Plan(gradient, window=2 + lag, steps=3000, rate=0.05)
    return Plan(gradient, window=10 + lag, steps=600, rate=0.1)


def bounded(
    parts: Parts, names: Any, bounds: Mapping[str, Any] | None, columns: int
) -> tuple[Parts, list[Parameter]]:
    """The named parameters within the user's bounds, and within what the loop is compiled for."""
    chosen = {parameter.path: parameter for parameter in select(parts, names)}
    for name, pair in (bounds or {}).items():
        low, high = _interval(name, pair)
        for parameter in select(parts, name):
            if parameter.path not in chosen:
                raise InputError(f"bounds names {parameter.path}, which is not being tuned.")
            chosen[parameter.path] = narrowed(chosen[parameter.path], low, high)

    for path, parameter in chosen.items():
        low, high, owner = parameter.bounds.low, parameter.bounds.high, parameter.owner
        if isinstance(owner, Taper):
            if owner.has_chosen_room:
                high = min(high, owner.max_half_width)
            elif high == math.inf and parts.model.initial.layout.size * columns > _SMALL_DOMAIN:
                high = _TAPER_GROWTH * float(parameter.value)
        elif parameter.is_epsilon and low == 0:
            # Sinkhorn's fast form, unless the start is already at or beyond its edge.
            fast = 1.01 * smallest_kernel_epsilon(parts.model.initial.dtype)
            low = fast if parameter.value > 2 * fast else float(parameter.value) / 10
        else:
            parts = parts.with_room(parameter, low, high)
            continue
        chosen[path], parts = narrowed(parameter, low, high), parts.with_room(parameter, low, high)
    return parts, list(chosen.values())


def _interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if np.isnan(ends).any():
        raise InputError(f"bounds[{name!r}] must be (low, high), with None for no end: {pair!r}.")
    return ends
