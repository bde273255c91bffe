"""The change of variable that frees a bounded variable from its range for an analysis.

The *link* is the logarithm of the distance from the bound, or with two bounds the logit. By itself
it is unsafe: a member that holds a trace is an outlier in the logarithm, the analysis keeps part of
that spread, and the exponential turns it into a flood. So the link is followed only over a window,
and by its tangents outside it. The window depends on how the observations see the variable.

- If they are linear in the link, as those of a logarithm are, an analysis of the link is exact. The
  window then holds all the members and whatever the observations ask for.
- Otherwise it is a narrow one about the members' mean. It is the narrower the more precise the
  observations are, because an analysis can fit a precise one only along a straight line.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxda.core.bounded import Bounded
from jaxda.core.grids.fields import named_shapes
from jaxda.core.layout import Scalar, State
from jaxda.core.observer import GaussianObserver
from jaxda.core.problem import Problem
from jaxda.core.timing.schedule import Cycle

# Of the narrow window, in the link's units. It balances the fit to one gauge, for gamma, lognormal
# and partly dry members, against the scores of a cycled run.
_HALF_WIDTH = 0.75
_MARGIN = 1.5  # of the wide window, in the link's units
_TRACE = 1e-4  # a member this much nearer to a bound than the mean has no useful logarithm
_DEEPEST = 20.0  # e-foldings towards a bound in one analysis, so that no member underflows onto it


def _sides(own: Bounded) -> list[tuple[float, int]]:
    """Each bound, with the sign of the direction that leads from it into the range."""
    return [(bound, sign) for bound, sign in ((own.low, 1), (own.high, -1)) if bound is not None]


def _link(own: Bounded, x: Array) -> Array:
    return jnp.asarray(sum(sign * jnp.log(sign * (x - bound)) for bound, sign in _sides(own)))


def _unlink(own: Bounded, z: Array) -> Array:
    if own.low is not None and own.high is not None:
        return own.low + (own.high - own.low) * jax.nn.sigmoid(z)
    ((bound, sign),) = _sides(own)
    return bound + sign * jnp.exp(sign * z)


def _slope(own: Bounded, z: Array) -> Array:
    """The derivative of `_unlink`."""
    if own.low is not None and own.high is not None:
        return (own.high - own.low) * jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)
    return jnp.exp(z if own.high is None else -z)


def _inside(own: Bounded, x: Array) -> Array:
    """x, kept so far from the bounds that rounding cannot put a window about it on one."""
    precision, sides = jnp.finfo(x.dtype), _sides(own)
    width = sides[1][0] - sides[0][0] if len(sides) == 2 else math.inf
    for bound, sign in sides:
        least = max(float(precision.tiny) ** 0.4, 16 * float(precision.eps) * abs(bound))
        least = min(least, width / 4)
        x = jnp.where(sign * (x - bound) < least, bound + sign * least, x)
    return x


class _Sight(NamedTuple):
    """How one cycle's observations see a variable."""

    is_link: Bool[Array, ""] | bool = False  # whether they are linear in its link
    asked: tuple[Scalar | float, Scalar | float] = (0.0, 0.0)  # the extreme changes of the link
    precision: Scalar | float = 0.0  # one over the least error, in the variable's own units


def _sight(
    own: Bounded,
    members: Float[Array, "M ..."],
    predict: Callable[[Array], Float[Array, " p"]],
    y: Float[Array, " p"],
    variances: Float[Array, " p"],
) -> _Sight:
    """Find it from the predictions for five values of the variable near its mean."""
    precision, mean = jnp.finfo(members.dtype), _inside(own, members.mean(axis=0))
    link, nudge = _link(own, mean), 0.01 * jnp.ptp(members, axis=0).mean()
    far = _unlink(own, link + 1)
    probes = [mean, far, _unlink(own, link + 0.5), (mean + far) / 2, _inside(own, mean + nudge)]
    seen = jax.vmap(predict)(jnp.stack(probes))
    usable = ~jnp.isnan(y) & jnp.isfinite(seen).all(axis=0)
    start, end, by_link, by_value, nudged = jnp.where(usable[None], seen, 0)

    # An operator that is linear in one of the two gives the middle prediction at its midpoint.
    change, middle = end - start, (start + end) / 2
    rounding = 1e-3 * jnp.abs(change) + 16 * precision.eps * jnp.abs(middle)
    tells = (jnp.abs(by_link - by_value) > rounding) & (change != 0)
    agrees = jnp.abs(by_link - middle) < jnp.abs(by_value - middle) / 2
    asked = jnp.where(tells, y - start, 0) / jnp.where(tells, change, 1)
    errors = jnp.sqrt(jnp.maximum(jnp.where(usable, variances, 1), precision.tiny))
    sharpest = jnp.max(jnp.abs(nudged - start) / errors) / jnp.where(nudge > 0, nudge, 1)
    return _Sight(tells.any() & (agrees | ~tells).all(), (asked.min(), asked.max()), sharpest)


class _Curve(eqx.Module):
    """The link over a window for each entry, and its tangents beyond."""

    range: Bounded = eqx.field(static=True)
    window: tuple[Float[Array, "1 ..."], Float[Array, "1 ..."]]  # in the link's units
    # For each bound, the nearest member's distance, and a distance that is only rounding.
    edges: list[tuple[Float[Array, "1 ..."], Float[Array, "1 ..."]]]

    @staticmethod
    def of(own: Bounded, members: Float[Array, "M ..."], sight: _Sight) -> "_Curve":
        mean = _inside(own, members.mean(axis=0, keepdims=True))
        link, eps = _link(own, mean), float(jnp.finfo(members.dtype).eps)
        slope, edges, is_wide = _slope(own, link), [], sight.is_link
        for bound, sign in _sides(own):
            distances = sign * (members - bound)
            nearest = distances.min(axis=0, keepdims=True)
            size = (1 + jnp.abs(link)) * (jnp.abs(members - mean).max(0, keepdims=True) + slope)
            edges.append((nearest, 32 * eps * size + 4 * eps * abs(bound)))
            is_wide &= nearest > _TRACE * slope

        narrow = _HALF_WIDTH / jnp.maximum(sight.precision * slope, 1)
        links = _link(own, jnp.where(is_wide, members, mean))
        lowest = jnp.minimum(links.min(axis=0, keepdims=True), link + sight.asked[0])
        highest = jnp.maximum(links.max(axis=0, keepdims=True), link + sight.asked[1])
        # An observation that hardly depends on the variable may ask for anything.
        lowest, highest = (
            jnp.maximum(lowest, link - _DEEPEST),
            jnp.minimum(highest, link + _DEEPEST),
        )
        window = (
            jnp.where(is_wide, lowest - _MARGIN, link - narrow),
            jnp.where(is_wide, highest + _MARGIN, link + narrow),
        )
        return _Curve(own, window, edges)

    def free(self, x: Float[Array, "count ..."]) -> Float[Array, "count ..."]:
        own = self.range
        within = jnp.clip(x, *(_unlink(own, end) for end in self.window))
        link = _link(own, within)
        return link + (x - within) / _slope(own, link)

    def bound(self, free: Float[Array, "count ..."]) -> Float[Array, "count ..."]:
        own, within = self.range, jnp.clip(free, *self.window)
        x = _unlink(own, within) + _slope(own, within) * (free - within)
        # A tangent would cross the bound. Past the nearest member it gives way to an exponential,
        # so the analysis reaches a bound only where some member of the forecast lay on it.
        for (bound, sign), (nearest, rounding) in zip(_sides(own), self.edges, strict=True):
            distance = sign * (x - bound)
            length = jnp.maximum(sign * (_unlink(own, self.window[sign < 0]) - bound), rounding)
            edge = jnp.minimum(nearest, length)
            tail = edge * jnp.exp(jnp.clip(distance - edge, -_DEEPEST * length, 0) / length)
            x = jnp.where(distance < jnp.where(edge > 0, edge, rounding), bound + sign * tail, x)
        return x


class _Map(eqx.Module):
    """The way back for one array, as fitted to its members."""

    curve: _Curve | None
    # The members in order, as normal quantiles and as free values.
    knots: tuple[Float[Array, "M ..."], Float[Array, "M ..."]] | None

    def __call__(self, free: Float[Array, "count ..."]) -> Float[Array, "count ..."]:
        if self.knots is not None:
            free = _by_entry(_through_knots, free, *self.knots)
        return free if self.curve is None else self.curve.bound(free)


def _freed(own: Bounded, members: Float[Array, "M ..."], sight: _Sight) -> tuple[Array, _Map]:
    free, curve = members, None
    if _sides(own):
        inner = members
        for bound, sign in _sides(own):
            inner = jnp.where(sign * (inner - bound) < 0, bound, inner)
        curve = _Curve.of(own, inner, sight)
        free = jnp.where(jnp.isfinite(members), curve.free(inner), members)  # a failure stays one
    if not own.quantiles:
        return free, _Map(curve, None)
    ordered = jnp.sort(free, axis=0)
    scores = _by_entry(_normal_scores, free, ordered)
    return scores, _Map(curve, (jnp.sort(scores, axis=0), ordered))


def _by_entry(function: Callable[..., Array], *arrays: Array) -> Array:
    columns = (array.reshape(len(array), -1) for array in arrays)
    return jax.vmap(function, 1, 1)(*columns).reshape(arrays[0].shape)


def _normal_scores(values: Float[Array, " M"], ordered: Float[Array, " M"]) -> Float[Array, " M"]:
    """Equal values share their middle rank."""
    twice = sum(jnp.searchsorted(ordered, values, side) for side in ("left", "right"))
    return ndtri(jnp.asarray(twice, values.dtype) / (2 * len(values)))


def _through_knots(scores: Array, knots: Float[Array, " M"], values: Float[Array, " M"]) -> Array:
    """Linear between the members, and beyond them at the slope from the first to the last."""
    span = knots[-1] - knots[0]
    slope = (values[-1] - values[0]) / jnp.where(span > 0, span, 1)
    inner = jnp.where(scores < knots[0], knots[0], jnp.where(scores > knots[-1], knots[-1], scores))
    return jnp.interp(inner, knots, values) + slope * (scores - inner)


def unbounded(
    problem: Problem, cycle: Cycle, trajectories: Float[Array, "M slots n"]
) -> tuple[State, list[_Map | None]]:
    """The trajectories as free values, and for each of the state's arrays the way back."""
    layout, ranges = problem.layout, dict(problem.model.bounds or ())
    arrays, structure = jax.tree.flatten(layout.unflatten(trajectories))
    means, cycle = [array[:, -1].mean(axis=0) for array in arrays], replace(cycle, ages=None)

    def freed(place: int, own: Bounded) -> tuple[Array, _Map]:
        def predict(value: Array) -> Array:
            state = jax.tree.unflatten(structure, [*means[:place], value, *means[place + 1 :]])
            return problem.predict(layout.flatten(state), cycle)

        sight = _Sight()
        if _sides(own) and isinstance(problem.model.observation, GaussianObserver):
            assert cycle.value is not None
            variances = problem.noise_at(cycle).diagonal()
            sight = _sight(own, arrays[place][:, -1], predict, cycle.value, variances)
        return _freed(own, arrays[place], sight)

    pairs = [
        freed(place, ranges[name]) if name in ranges else (arrays[place], None)
        for place, name in enumerate(named_shapes(layout))
    ]
    return jax.tree.unflatten(structure, [pair[0] for pair in pairs]), [pair[1] for pair in pairs]


def bounded(maps: list[_Map | None], free: State) -> State:
    arrays, structure = jax.tree.flatten(free)
    back = [array if own is None else own(array) for own, array in zip(maps, arrays, strict=True)]
    return jax.tree.unflatten(structure, back)
