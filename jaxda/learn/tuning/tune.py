"""Tune parameters by gradient."""

import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxda.core.arguments import flag, is_traced, one_of, random_key, whole_number
from jaxda.core.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.core.observations import Observations
from jaxda.core.problem import StateSpaceModel
from jaxda.filters.assimilator import Assimilator, check_problem
from jaxda.filters.driver import assimilate
from jaxda.filters.method import Method
from jaxda.filters.progress import progress_bar, show
from jaxda.learn.tuning import descent, plan
from jaxda.learn.tuning.coordinates import chart, values_at
from jaxda.learn.tuning.descent import Descent
from jaxda.learn.tuning.estimators import Smoothed, Windows
from jaxda.learn.tuning.losses import WITH_TRUTH, WITHOUT_TRUTH, Loss, truth_argument
from jaxda.learn.tuning.objective import Objective
from jaxda.learn.tuning.parameters import Parameter, Parts
from jaxda.learn.tuning.tuned import Tuned
from jaxda.scores.averages import TimeMean, time_mean
from jaxda.transforms.localization import Taper

_FEWEST_CYCLES = 2


def tune(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    parameters: str | Iterable[str],
    members: int | None = None,
    truth: Any = None,
    key: Any = None,
    loss: str | None = None,
    lag: int = 0,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    holdout: float = 0.2,
    gradient: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    window: int | None = None,
    progress: bool = False,
) -> Tuned:
    """Tune continuous parameters of the method or the model, from the values that they have.

    Args:
        model, observations, method, members, key: as for `assimilate`.
        parameters: paths, such as "method.inflation" or "model.dynamics.forcing". A path to a
            module, such as a network, names every parameter in it.
        truth: the true states at the observations' times, if they are known.
        loss: with a truth "crps" (the default) or "rmse"; without one "likelihood" (the default)
            or "observation_crps".
        lag: score the estimate smoothed with this lag against the truth.
        bounds: (low, high) by path, beside those that a parameter has by its nature.
        holdout: the share of the record, at its end, that is kept to score the result.
        gradient: "exact", "windows" or "smoothed"; by default, the one that suits the problem.
        optimizer: any optax optimiser. It acts on coordinates in which 1 is a large step.
        steps: how many steps it takes; the exact gradient stops sooner if it has converged.
        window: how many cycles make one step of a "windows" or "smoothed" gradient.
        progress: show a progress bar.
    """
    check_problem(model, observations, method)
    if is_traced((observations, truth, key)):
        raise InputError("Tuning compiles its own loop: call it outside jit, vmap and grad.")
    given, dtype, cycles = Parts(model, method), model.initial.dtype, len(observations)
    parts, chosen = plan.bounded(given, parameters, bounds, observations.values.shape[1])
    name = ("likelihood" if truth is None else "crps") if loss is None else loss
    name, lag = one_of("loss", name, WITH_TRUTH + WITHOUT_TRUTH), whole_number("lag", lag, 0)
    end = _tuned_cycles(observations, holdout, lag, needs_values=name in WITHOUT_TRUTH)
    save = "ensemble" if method.has_members else None
    objective = Objective(
        Assimilator(parts.model, observations, parts.method, members=members, lag=lag, save=save),
        {parameter.path: chart(parameter, dtype) for parameter in chosen},
        Loss.of(name, truth_argument(truth, model, cycles), lag, model, method),
    )
    key = random_key(0 if key is None and not method.has_members else key)
    descent_key, score_key = jax.random.split(key)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be one of optax's, like optax.adam(0.05): {optimizer!r}.")
    flag("progress", progress)

    def descend(
        gradient: str | None, end: int, start: Descent | None = None
    ) -> tuple[str, Descent]:
        how = plan.choose(method, chosen, gradient, lag, name in WITH_TRUTH)
        how = how._replace(
            steps=how.steps if steps is None else whole_number("steps", steps, 1),
            window=min(how.window if window is None else whole_number("window", window, 1), end),
        )
        return how.gradient, _descend(objective, end, how, optimizer, start, descent_key, progress)

    used, found = descend(gradient and one_of("gradient", gradient, plan.GRADIENTS), end)
    if used == "exact" and (gradient, optimizer, steps) == (None,) * 3 and _is_stuck(found):
        used, found = descend("windows", end)
    if found.skipped == len(found.losses):
        # If it is the filter that fails, its own error says where and why.
        assimilate(model, observations, method, members=members, key=score_key)
        raise DivergenceError(
            f'No step had a finite {used} gradient. Try gradient="smoothed", which needs no '
            "derivative, or check the derivatives of the model's functions."
        )

    initial = {parameter.path: parameter.value for parameter in chosen}
    first = end if end < cycles else lag
    before, after = (
        np.asarray(objective.losses(_cast(values, dtype), score_key))[first:]
        for values in (initial, values_at(objective.charts, found.point))
    )
    if used == "exact" and end < cycles:
        # The held-out data has done its job, and a second descent from here is short.
        found = _joined(found, descend(used, cycles, found)[1])
    values = jax.device_get(values_at(objective.charts, found.point))
    result = given.with_values(_cast(values, dtype))
    for parameter in chosen:
        value = values[parameter.path]
        result = result.with_room(parameter, float(value.min()), float(value.max()))
    tuned = Tuned(
        model=result.model,
        method=result.method,
        values=values,
        initial=initial,
        loss=name,
        gradient=used,
        losses=np.asarray(found.losses),
        history=jax.device_get(found.history),
        before=_mean(before),
        after=_mean(after),
        gain=_gain(before, after),
        held_out=cycles - end,
        non_finite=int(found.skipped),
    )
    for doubt in _doubts(tuned, chosen, found.felt):
        warnings.warn(doubt, AssimilationWarning, stacklevel=2)
    return tuned


def _cast(values: Mapping[str, Any], dtype: Any) -> dict[str, Array]:
    return {path: jnp.asarray(np.asarray(value, dtype)) for path, value in values.items()}


def _tuned_cycles(observations: Observations, holdout: Any, lag: int, needs_values: bool) -> int:
    if not isinstance(holdout, numbers.Real) or not 0 <= float(holdout) < 1:
        raise InputError(f"holdout must be a share, at least 0 and below 1, but is {holdout!r}.")
    cycles = len(observations)
    held = max(round(float(holdout) * cycles), _FEWEST_CYCLES) if holdout else 0
    if cycles - held < lag + _FEWEST_CYCLES:
        raise InputError(
            f"The record is too short to tune on: it has {cycles} times, of which {held} are held "
            f"out, and the lag is {lag}."
        )
    observed = ~np.isnan(np.asarray(observations.values)).all(axis=1)
    if not observed[: cycles - held].any():
        raise InputError(f"Nothing is observed in the {cycles - held} times that are tuned on.")
    if needs_values and held and not observed[-held:].any():
        raise InputError(
            f"Nothing is observed in the last {held} times, which are held out to score the "
            "result. Drop them, or change holdout."
        )
    return cycles - held


def _descend(
    objective: Objective,
    end: int,
    how: plan.Plan,
    optimizer: optax.GradientTransformation | None,
    start: Descent | None,
    key: PRNGKeyArray,
    progress: bool,
) -> Descent:
    optimizer = optimizer or descent.default_optimizer(how.rate, how.steps)
    with progress_bar("Tuning", how.steps) if progress else nullcontext() as bar:
        if how.gradient == "exact":
            point = objective.origin if start is None else start.point
            return descent.descend_exactly(
                objective, jnp.int32(end), optimizer, how.steps, point, key, lambda n: show(bar, n)
            )
        kind = Windows if how.gradient == "windows" else Smoothed
        estimator = kind(objective, jnp.int32(end), how.window)
        return jax.device_get(descent.descend_noisily(estimator, optimizer, how.steps, key, bar))


def _is_stuck(found: Descent) -> bool:
    """A Kalman filter that has lost a chaotic system has a gradient that leads nowhere."""
    return bool(found.skipped) or not found.converged


def _joined(first: Descent, second: Descent) -> Descent:
    losses, history = jax.tree.map(
        lambda *pair: np.concatenate(pair),
        (first.losses, first.history),
        (second.losses, second.history),
    )
    return Descent(second.point, losses, history, first.skipped + second.skipped, first.felt)


def _mean(losses: np.ndarray) -> TimeMean:
    if not np.isfinite(losses).all():
        return TimeMean(jnp.asarray(math.inf), jnp.asarray(0.0))
    return time_mean(losses)


def _gain(before: np.ndarray, after: np.ndarray) -> TimeMean:
    if not np.isfinite(after).all():
        return TimeMean(jnp.asarray(-math.inf), jnp.asarray(0.0))
    return _mean(before - after)


def _doubts(tuned: Tuned, parameters: list[Parameter], felt: Mapping[str, Any]) -> Iterable[str]:
    if unfelt := [path for path, was_felt in felt.items() if not was_felt]:
        yield f"The loss does not depend on {', '.join(unfelt)}: every gradient was zero."
    if tuned.non_finite:
        yield (
            f"{tuned.non_finite} of {len(tuned.losses)} steps were skipped, since their loss or "
            "gradient was not finite."
        )
    for parameter in parameters:
        high, value = parameter.bounds.high, tuned.values[parameter.path]
        if isinstance(parameter.owner, Taper) and value > 0.9 * high:
            yield (
                f"{parameter.path} ended at {value:.3g}, near the most that there was room for, "
                f"{high:.3g}. Tune again from there, or raise max_half_width."
            )
    if not tuned.helped:
        yield (
            f"Tuning did not help: the {tuned.loss} loss went from {tuned.before:.4g} to "
            f"{tuned.after:.4g}, a gain of {tuned.gain:.2g}. The start may already be good, or the "
            "record too short to tell."
        )
