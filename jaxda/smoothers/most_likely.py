"""The most likely path of a model, given observations: 4D-Var, and the path of a rare event."""

import math
import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.core import Cycle, Gaussian, Observations, Problem, Scalar, State, StateSpaceModel
from jaxda.core.arguments import flag, instance_of, real_array, whole_number
from jaxda.core.covariance.noise import as_covariance
from jaxda.core.observations import check_record
from jaxda.core.problem import check_model
from jaxda.core.results.status import after_check
from jaxda.core.timing.schedule import step_axis
from jaxda.core.timing.times import Timed
from jaxda.engine.checks.doubts import note_roots
from jaxda.engine.checks.memory_budget import check_states
from jaxda.engine.checks.problem_checks import planned_record
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.numerics import limits
from jaxda.numerics.trees import first_row, is_zero
from jaxda.variational import control_checks
from jaxda.variational.action import Action, Controls, Reading, white_size
from jaxda.variational.minimizer import Minimizer, at_minimum

# With more numbers than this in the whole path, the reverse pass recomputes instead of storing.
_STORED_ENTRIES = 2**20


class Path(Timed):
    """What `most_likely_path` found. Under `vmap`, every array has the batch's shape in front.

    Attributes:
        states: a pytree like the state, with a row for each of `times`.
        controls: the standard normal numbers that give the path; `guess=` takes them.
        action: |controls|^2 / 2 + `misfit`.
        misfit: the observations' cost: half the whitened squared residuals, or -log p(y | path).
        converged: whether the action is within the tolerance, or its rounding, of a local minimum.
        gap: an estimate of how far above that minimum it lies.
        iterations: how many the optimiser took.
        evaluations: how many times it ran the model with a derivative, less any inner iterations.
    """

    states: State
    controls: Controls
    action: Scalar
    misfit: Scalar
    converged: Bool[Array, ""]
    gap: Scalar
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]


def most_likely_path(
    model: StateSpaceModel,
    observations: Observations,
    *,
    guess: Path | Controls | None = None,
    optimizer: Any = "lbfgs",
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    checkpoint: int | None = None,
    every_step: bool = True,
    throw: bool = True,
) -> Path:
    """Minimise the Freidlin-Wentzell action plus the cost of the observations.

    The unknowns are the standard normal numbers v and u_1..u_N that give the initial state and
    drive each model step, and the action is (|v|^2 + sum |u_i|^2) / 2 - sum log p(y_k | x_k).
    That is weak-constraint 4D-Var; with no model noise, strong-constraint; and from a known state,
    the path of a rare event (Vanden-Eijnden and Weare 2013). The minimum is a local one.

    It works under `jit` and `vmap`, and `grad` passes through the minimum.

    Args:
        model: `model.initial` is the background; `Samples` count by their mean and covariance.
        observations: the record, with any entries missing.
        guess: an earlier path, or its `controls`, to start from. It may end earlier than this
            record. By default the start is the mean's path without noise.
        optimizer: "lbfgs", "gauss-newton" (matrix-free), or any optax optimiser.
        tolerance: stop when the action is estimated to be this near its minimum.
        max_iterations: or after this many iterations.
        checkpoint: keep one state in so many steps for the reverse pass, and recompute the rest.
            By default, the square root of their number if the path holds over a million values.
        every_step: give the state at the start and after every model step. If false, only at the
            observations' times.
        throw: raise `DivergenceError` if the action is not finite, and warn if it has not
            converged. If false, see `converged`.
    """
    check_model(model)
    check_record(observations)
    minimizer = Minimizer(optimizer, tolerance, max_iterations)
    initial, axis = model.initial, observations.axis
    model.dynamics.require_plain_noise("most_likely_path")
    known_start = isinstance(initial, Gaussian) and is_zero(initial.cov)
    if known_start and is_zero(model.dynamics.shock_noise):
        raise InputError(
            "There is no noise to control: the model has none and its initial state is known "
            "exactly, so only one path is possible. Give the dynamics noise, or initial a cov."
        )
    model._require_no_bounds("most_likely_path")
    if observations._ages is not None:
        raise InputError("most_likely_path takes observations at their times, not in windows.")
    model, cycles = planned_record(
        model._for_record(observations), observations, "most_likely_path"
    )
    if throw:
        note_roots(model, "most_likely_path")
    counts = np.asarray(cycles.steps)
    total = int(counts.sum(dtype=np.int64))
    what, remedy = f"A path of {total:.3g} model steps", "Check dt, or split the record."
    limits.check_fits(what, 64 * total, remedy)  # the schedule, which is made on the host
    if every_step or model.dynamics.shock_noise is not None:
        check_states(what, model, total, remedy)
    if checkpoint is None:
        short = total * initial.layout.size <= _STORED_ENTRIES
        checkpoint = max(1, total if short else math.isqrt(total))
    steps, wanted = schedule = Action.schedule(counts, whole_number("checkpoint", checkpoint, 1))
    if flag("every_step", every_step):
        axis = step_axis(cycles, axis, with_start=True)[0]
        wanted = Reading.of(np.arange(total + 1), *steps.owners.shape)

    found = _solve(model, cycles, schedule, total, wanted, _controls_of(guess), minimizer)
    path = Path(axis, *found)
    if flag("throw", throw):
        summary = path.action, path.converged, path.gap, path.iterations
        path = after_check(partial(_announce, minimizer), summary, path)
    return path


def _controls_of(guess: Any) -> Controls | None:
    if guess is None:
        return None
    controls = guess.controls if isinstance(guess, Path) else guess
    instance_of("guess", controls, Controls, "an earlier result of most_likely_path")
    return Controls(*(real_array("guess", part) for part in controls))


def _flat_start(action: Action, guess: Controls | None) -> Float[Array, " size"]:
    dtype = action.origin.dtype
    if guess is None:
        return jnp.zeros(action.size, dtype)
    k0, k = white_size(action.spread), action.problem.white_size
    initial, noise = guess
    if initial.shape != (k0,) or noise.shape[1:] != (k,) or len(noise) > action.count:
        raise InputError(
            f"guess has controls of shapes {initial.shape} and {noise.shape}, but this problem's "
            f"are {(k0,)} and {(action.count, k)}. It must come from a model of the same shape, "
            "over a record that is no longer."
        )
    flat = jnp.concatenate([initial.astype(dtype), noise.astype(dtype).ravel()])
    return jnp.pad(flat, (0, action.size - len(flat)))


@eqx.filter_jit
def _solve(
    model: StateSpaceModel,
    cycles: Cycle,
    schedule: tuple[Any, Reading],
    total: int,
    wanted: Reading,
    guess: Controls | None,
    minimizer: Minimizer,
) -> tuple[Any, ...]:
    problem, initial = Problem(model, first_row(cycles)), model.initial
    if isinstance(initial, Gaussian):  # as an operator, so that no n x n factor is formed
        mean = problem.layout.flatten(initial.mean)
        spread = as_covariance("cov", initial.cov, problem.layout, "mean").factorized()
    else:
        mean, factor = initial.mean_and_factor()
        spread = factor.T
    origin = jnp.repeat(mean[None], model.dynamics.memory + 1, axis=0)
    held = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), cycles.inputs)
    action = Action(problem, cycles, held, origin, spread, *schedule, total)
    control_checks.differentiable(action)

    minimum = minimizer(action, _flat_start(action, guess))
    flat = at_minimum(action, minimum.controls)
    states = action.states(flat, wanted)
    observed = states if len(states) == len(cycles.time) else states[jnp.cumsum(cycles.steps)]
    misfit = jnp.sum(jax.vmap(action.misfit)(observed, cycles))
    return (
        problem.layout.unflatten(states),
        action.unravel(flat),
        jnp.sum(flat**2) / 2 + misfit,
        misfit,
        minimum.converged(jnp.asarray(minimizer.tolerance, flat.dtype)),
        minimum.gap,
        minimum.iterations,
        minimum.evaluations,
    )


def _announce(minimizer: Minimizer, summary: tuple[Any, ...]) -> np.ndarray:
    action, converged, gap, iterations = map(np.asarray, summary)
    if not np.isfinite(action + gap).all():
        raise DivergenceError(
            "The action or its gradient is not finite at the first guess. The model has blown up, "
            "or an observation is impossible there: try a smaller dt, a shorter record or another "
            "guess=, and check the likelihood's domain."
        )
    if not converged.all():
        worst = np.argmax(np.where(converged, -1, gap))
        remedy = "Raise max_iterations, or go on from this path with guess=."
        if iterations.flat[worst] < minimizer.max_iterations:
            remedy = "No step lowers it: the model may be chaotic over so long a record, or rough."
        warnings.warn(
            f"most_likely_path did not converge in {iterations.flat[worst]} iterations: the action "
            f"is {action.flat[worst]:.6g}, up to {gap.flat[worst]:.2g} above a minimum. {remedy}",
            AssimilationWarning,
            stacklevel=4,
        )
    return np.ones(converged.shape, bool)
