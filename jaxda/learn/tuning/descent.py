"""Follow a gradient with an optax optimiser: noisy ones in one compiled loop, or the exact one."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxda.core.layout import Scalar
from jaxda.filters.assimilator import FilterState
from jaxda.filters.progress import tick
from jaxda.learn.tuning.coordinates import Point, values_at
from jaxda.learn.tuning.estimators import Estimator
from jaxda.learn.tuning.objective import Objective

# A gradient is cut to this many times the running geometric mean of the norms.
_CLIP = 3.0
_MEMORY = 50  # steps, for that mean and for the point to retreat to
_AVERAGED_SHARE = 0.3
_LONGEST_RECORDED = 4  # entries of a parameter whose history is kept


class Descent(NamedTuple):
    point: Point
    losses: Float[Array, " steps"]
    history: dict[str, Array]  # the values of the small parameters before each step
    skipped: Int[Array, ""]  # steps whose loss or gradient was not finite
    felt: dict[str, Bool[Array, ""]]  # whether any gradient was other than zero
    converged: bool = True


@lru_cache
def default_optimizer(rate: float | None, steps: int) -> optax.GradientTransformation:
    """Adam with a falling rate, or without a rate L-BFGS. One object, so that it compiles once."""
    if rate is None:
        return optax.lbfgs()
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.05))


def _recorded(objective: Objective, point: Point) -> dict[str, Array]:
    values = values_at(objective.charts, point)
    return {path: value for path, value in values.items() if value.size <= _LONGEST_RECORDED}


def _choose(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _towards(point: Point, target: Point, share: Scalar | float) -> Point:
    return jax.tree.map(lambda a, b: a + share * (b - a), point, target)


def _update(
    optimizer: optax.GradientTransformation,
    point: Point,
    memory: optax.OptState,
    loss: Scalar,
    gradient: Point,
    loss_at: Callable[[Point], Scalar],
) -> tuple[Point, optax.OptState]:
    with jax.numpy_dtype_promotion("standard"):
        updates, memory = optax.with_extra_args_support(optimizer).update(
            gradient, memory, point, value=loss, grad=gradient, value_fn=loss_at
        )
        return optax.apply_updates(point, updates), memory  # pyright: ignore[reportReturnType]


class _Walk(NamedTuple):
    point: Point
    memory: optax.OptState
    state: FilterState
    sound: Point  # a running mean of the points at which the filter ran
    average: Point
    log_norm: Scalar
    norms_seen: Scalar
    felt: dict[str, Bool[Array, ""]]


@eqx.filter_jit
def descend_noisily(
    estimator: Estimator,
    optimizer: optax.GradientTransformation,
    steps: int,
    key: PRNGKeyArray,
    bar: Int[Array, ""] | None,
) -> Descent:
    """Clipped steps; the answer is the mean of the last ones."""
    objective = estimator.objective
    origin = objective.origin
    dtype = ravel_pytree(origin)[0].dtype
    first_averaged = int((1 - _AVERAGED_SHARE) * steps)

    def step(walk: _Walk, number: Int[Array, ""]) -> tuple[_Walk, tuple]:
        step_key = jax.random.fold_in(key, number)
        loss, gradient, state = estimator(walk.point, walk.state, step_key)
        norm = optax.tree.norm(gradient)
        ran = jnp.isfinite(loss)
        usable = ran & jnp.isfinite(norm)
        sloped = usable & (norm > 0)

        log_norm = jnp.log(jnp.where(sloped, norm, 1))
        limit = jnp.where(walk.norms_seen > 0, walk.log_norm + float(np.log(_CLIP)), log_norm)
        shrink = jnp.exp(jnp.minimum(limit - log_norm, 0))
        gradient = jax.tree.map(lambda leaf: jnp.where(usable, shrink * leaf, 0), gradient)
        seen = walk.norms_seen + sloped.astype(dtype)
        # An explosion counts as a large norm, not as its own size.
        drift = jnp.minimum(log_norm, limit + 2) - walk.log_norm
        typical = walk.log_norm + jnp.where(sloped, drift / jnp.clip(seen, 1, _MEMORY), 0)

        def loss_at(point: Point) -> Scalar:
            return estimator.stretch(point, walk.state, step_key)[0]

        moved = _update(optimizer, walk.point, walk.memory, loss, gradient, loss_at)
        point, memory = _choose(usable, moved, (walk.point, walk.memory))
        # Where the filter blows up there is no gradient to lead out again.
        point = _choose(ran, point, _towards(point, walk.sound, 0.5))
        averaged = jnp.maximum(number + 1 - first_averaged, 1).astype(dtype)
        if bar is not None:
            tick(bar, number + 1, steps)
        return _Walk(
            point,
            memory,
            state,
            _choose(ran, _towards(walk.sound, walk.point, 1 / _MEMORY), walk.sound),
            _towards(walk.average, point, 1 / averaged),
            typical,
            seen,
            jax.tree.map(lambda felt, leaf: felt | (leaf != 0).any(), walk.felt, gradient),
        ), (loss, _recorded(objective, walk.point), ~usable)

    zero, unfelt = jnp.zeros((), dtype), dict.fromkeys(origin, jnp.bool_(False))
    state = estimator.start(key)
    walk = _Walk(origin, optimizer.init(origin), state, origin, origin, zero, zero, unfelt)
    walk, (losses, history, skipped) = lax.scan(step, walk, jnp.arange(steps, dtype=jnp.int32))
    return Descent(walk.average, losses, history, jnp.sum(skipped), walk.felt)


@eqx.filter_jit
def _exact_step(
    objective: Objective,
    end: Int[Array, ""],
    optimizer: optax.GradientTransformation,
    point: Point,
    memory: optax.OptState,
    key: PRNGKeyArray,
) -> tuple[Scalar, Point, dict[str, Array], Point, optax.OptState]:
    def mean_loss(point: Point) -> tuple[Scalar, Scalar]:
        run = objective.at(point)
        advance = objective.scored_step(run)

        def add(_: Array, carry: tuple[FilterState, Scalar]) -> tuple[FilterState, Scalar]:
            state, loss = advance(carry[0])
            return state, carry[1] + loss

        start = run.init(key), jnp.zeros((), run.model.initial.dtype)
        total = lax.fori_loop(jnp.int32(0), end, add, start)[1]
        return (total / end.astype(total.dtype),) * 2

    @jax.jit
    def loss_at(point: Point) -> Scalar:
        # Forward mode keeps no history; this plane through the point hands its slope to `grad`.
        fixed = lax.stop_gradient(point)
        gradient, loss = jax.jacfwd(mean_loss, has_aux=True)(fixed)
        return loss + optax.tree.vdot(gradient, optax.tree.sub(point, fixed))

    loss, gradient = jax.value_and_grad(loss_at)(point)
    moved = _update(optimizer, point, memory, loss, gradient, loss_at)
    return loss, gradient, _recorded(objective, point), *moved


def descend_exactly(
    objective: Objective,
    end: Int[Array, ""],
    optimizer: optax.GradientTransformation,
    steps: int,
    start: Point,
    key: PRNGKeyArray,
    on_step: Callable[[int], None],
) -> Descent:
    """Steps on the exact gradient of the first `end` cycles, until the loss stops changing."""
    point = best = start
    # Without weak types, the first step compiles the same program as the others.
    memory = jax.tree.map(lambda leaf: np.asarray(leaf), optimizer.init(start))
    losses, history, felt, skipped = [], [], dict.fromkeys(start, False), 0
    for number in range(steps):
        loss, gradient, values, moved, memory = jax.device_get(
            _exact_step(objective, end, optimizer, jax.device_get(point), memory, key)
        )
        on_step(number + 1)
        losses.append(loss)
        history.append(values)
        if not (np.isfinite(loss) and all(np.isfinite(x).all() for x in gradient.values())):
            skipped = 1
            break
        felt = {path: felt[path] or bool(gradient[path].any()) for path in felt}
        best, point = point if loss <= min(losses) else best, moved
        rounding = 100 * np.finfo(loss.dtype).eps * max(abs(loss), 1)
        if len(losses) > 2 and np.ptp(losses[-3:]) <= rounding:
            break
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *history)
    steep = max(np.abs(leaf).max() for leaf in gradient.values()) > 0.01 * max(abs(loss), 1)
    return Descent(best, np.stack(losses), stacked, skipped, felt, not steep)  # pyright: ignore
