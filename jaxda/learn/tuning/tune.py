"""Tune parameters by gradient."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import flag, one_of, whole_number
from jaxda.engine.assimilator import check_problem, key_argument
from jaxda.engine.driver import assimilate
from jaxda.engine.method import Method
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.learn.chained import end_to_end, one_run
from jaxda.learn.inference.tuned_errors import errors_at
from jaxda.learn.tuning import strategy, verdict
from jaxda.learn.tuning.coordinates import chart, values_at
from jaxda.learn.tuning.losses import WITH_TRUTH, WITHOUT_TRUTH, Loss, stacked_truth, truth_argument
from jaxda.learn.tuning.objective import Objective
from jaxda.learn.tuning.parameters import Parts
from jaxda.learn.tuning.search import Search
from jaxda.learn.tuning.tuned import Tuned
from jaxda.numerics.callbacks import unwrapped_failures
from jaxda.numerics.trees import is_traced

_FEWEST_CYCLES = 2


@unwrapped_failures()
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
    gate: Any = None,
) -> Tuned:
    """Tune continuous parameters of the method or the model, from the values that they have.

    Args:
        model, observations, method, members, key: as for `assimilate`. The records of a stack
            are taken one after another, each from `model.initial`.
        parameters: paths, such as "method.inflation" or "model.dynamics.forcing". A path to a
            module, such as a network, names every parameter in it.
        truth: the true states at the observations' times, if they are known; for a stack, a list.
        loss: with a truth "crps" (the default) or "rmse"; without one "likelihood" (the default)
            or "observation_crps".
        lag: score the estimate smoothed with this lag against the truth.
        bounds: (low, high) by path, beside those that a parameter has by its nature.
        holdout: the share of the record, at its end, that is kept to score the result.
        gradient: "exact", "windows" or "paired"; by default, the one that suits the problem.
            "paired" may also be spelled "smoothed", as it is in the result.
        optimizer: any optax optimiser. It acts on coordinates in which 1 is a large step.
        steps: how many steps it takes; by default, until the parameters have settled.
        window: how many cycles make one step of a "windows" or "paired" gradient.
        progress: show a progress bar.
        gate: as for `assimilate`. An observation that it leaves out still counts in the loss, as
            one from a heavy tail, so that nothing is gained by leaving more of them out.
    """
    check_problem(model, observations, method, stacks=True)
    if is_traced((observations, truth, key)):
        raise InputError("Tuning compiles its own loop: call it outside jit, vmap and grad.")
    values = np.asarray(observations.values)
    if observations.axis.is_stacked:
        values, truth = end_to_end(observations, values), stacked_truth(truth, observations)
    given, dtype, cycles = Parts(model, method), model.initial.dtype, len(values)
    parts, chosen = strategy.bounded(given, parameters, bounds, values.shape[1])
    name = ("likelihood" if truth is None else "crps") if loss is None else loss
    name, lag = one_of("loss", name, WITH_TRUTH + WITHOUT_TRUTH), whole_number("lag", lag, 0)
    gradient = None if gradient is None else one_of("gradient", gradient, strategy.GRADIENTS)
    if gradient == "paired" or (gradient is None and model.dynamics.on_host):
        gradient = "smoothed"  # the one that takes no derivative

    def plan(gradient: str | None) -> strategy.Plan:
        how = strategy.choose(method, chosen, gradient, lag, name in WITH_TRUTH)
        # In a stack, starts come all the way through.
        return how._replace(start_only=how.start_only and not observations.axis.is_stacked)

    how = plan(gradient)
    # By the end of the record the filter has forgotten its start, so that cannot score it.
    holdout = 0 if how.start_only else holdout
    end = _tuned_cycles(~np.isnan(values), holdout, lag, needs_values=name in WITHOUT_TRUTH)
    save = "ensemble" if method.has_members else None
    objective = Objective(
        one_run(
            parts.model, observations, parts.method, members=members, lag=lag, save=save, gate=gate
        ),
        {parameter.path: chart(parameter, dtype) for parameter in chosen},
        Loss.of(name, truth_argument(truth, model, cycles, observations.axis), lag, model, method),
    )
    key = key_argument(key, method)
    search_key, score_key = jax.random.split(key)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be one of optax's, like optax.adam(0.05): {optimizer!r}.")
    steps = None if steps is None else whole_number("steps", steps, 1)
    window = None if window is None else whole_number("window", window, 1)
    search = Search(objective, search_key, optimizer, steps, window, flag("progress", progress))

    if gate is not None and gradient is None and how.gradient == "exact" and not how.start_only:
        # The loss jumps where a value crosses the gate, which stops a line search from far off.
        found = search.descend(how, end, search.settle(plan("windows"), end))
    else:
        found = search.settle(how, end)
    stuck = found.skipped or (found.moving and optimizer is None and steps is None)
    if gradient is None and how.gradient == "exact" and stuck:
        # A Kalman filter that has lost a chaotic system has a gradient that leads nowhere.
        how = plan("windows")
        found = search.settle(how, end)
    if found.skipped == len(found.losses):
        options = {"members": members, "key": score_key, "gate": gate}
        _no_usable_step(how.gradient, lambda: assimilate(model, observations, method, **options))

    initial = {parameter.path: parameter.value for parameter in chosen}
    first = end if end < cycles else lag
    before, after = (
        np.asarray(objective.losses(_cast(values, dtype), score_key))[first:]
        for values in (initial, values_at(objective.charts, found.point))
    )
    if how.gradient == "exact" and end < cycles:
        # The held-out data has done its job, and a second descent from here is short.
        found = search.descend(how, cycles, found)
    values = {path: np.asarray(x) for path, x in values_at(objective.charts, found.point).items()}
    result = given.with_values(_cast(values, dtype))
    for parameter in chosen:
        value = values[parameter.path]
        result = result.with_room(parameter, float(value.min()), float(value.max()))
    errors = partial(errors_at, result, observations, list(values), members, search_key, gate)
    tuned = Tuned(
        model=result.model,
        method=result.method,
        values=values,
        initial=initial,
        loss=name,
        gradient=how.gradient,
        losses=np.asarray(found.losses),
        history={path: found.history[path] for path in values if path in found.history},
        before=verdict.mean_loss(before),
        after=verdict.mean_loss(after),
        gain=verdict.gain(before, after),
        held_out=cycles - end,
        non_finite=int(found.skipped),
        _find_errors=errors if name == "likelihood" and how.gradient == "exact" else None,
    )
    for doubt in verdict.doubts(tuned, chosen, found):
        warnings.warn(doubt, AssimilationWarning, stacklevel=3)
    return tuned


def _cast(values: Mapping[str, Any], dtype: Any) -> dict[str, Array]:
    return {path: jnp.asarray(np.asarray(value, dtype)) for path, value in values.items()}


def _tuned_cycles(observed: np.ndarray, holdout: Any, lag: int, needs_values: bool) -> int:
    if not isinstance(holdout, numbers.Real) or not 0 <= float(holdout) < 1:
        raise InputError(f"holdout must be a share, at least 0 and below 1, but is {holdout!r}.")
    cycles = len(observed)
    held = max(round(float(holdout) * cycles), _FEWEST_CYCLES) if holdout else 0
    if cycles - held < lag + _FEWEST_CYCLES:
        raise InputError(
            f"The record is too short to tune on: it has {cycles} times, of which {held} are held "
            f"out, and the lag is {lag}."
        )
    if not observed[: cycles - held].any():
        raise InputError(f"Nothing is observed in the {cycles - held} times that are tuned on.")
    if needs_values and held and not observed[-held:].any():
        raise InputError(
            f"Nothing is observed in the last {held} times, which are held out to score the "
            "result. Drop them, or change holdout."
        )
    return cycles - held


def _no_usable_step(gradient: str, run: Callable[[], object]) -> NoReturn:
    try:
        run()
    except DivergenceError as error:
        raise DivergenceError(f"{error} Tuning needs a start from which the filter runs.") from None
    raise DivergenceError(
        f'No step had a finite {gradient} gradient. Try gradient="paired", which needs no '
        "derivative, or check the derivatives of the model's functions."
    )
