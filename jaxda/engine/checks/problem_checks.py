"""Checks, made before a run, that a method can handle the problem."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from jaxda.core import Covariance, Cycle, Observations, Problem, StateSpaceModel, TimeAxis
from jaxda.core.covariance.operators import DenseCovariance, DiagonalCovariance, SpectralCovariance
from jaxda.core.grids.state_space import with_gathered_start
from jaxda.core.observer import GaussianObserver
from jaxda.core.timing.clock import Clock
from jaxda.core.timing.schedule import plan_cycles
from jaxda.core.timing.timetable import Timetable
from jaxda.engine.user_code import as_it_reads_now
from jaxda.errors import AssimilationWarning, InputError
from jaxda.models.coupled import Coupled, CoupledSamples
from jaxda.numerics.trees import cast_floats, first_row, is_traced, with_fields
from jaxda.observe.networks import noise_in_use, record_data

_DATA = "inputs", "value", "noise", "network"


def prepared(method: Any, model: StateSpaceModel, observations: Observations) -> Any:
    if method.needs_gaussian_noise and not isinstance(model.observation, GaussianObserver):
        raise InputError(
            f"{type(method).__name__} needs observations with Gaussian noise, so it cannot use a "
            f"{type(model.observation).__name__}. Use a method that weights its members, such as "
            "ParticleFilter, or describe the observations with observe.Function."
        )
    asked = {
        "a Coupled model": isinstance(model.dynamics, Coupled),
        "bounds": model.bounds is not None,
        "windows of observations": observations._ages is not None,
    }
    names = [name for name, used in asked.items() if used]
    if names and not (method.has_members and method.follows_model):
        raise InputError(
            f"{type(method).__name__} cannot be used with {names[0]}. Use an ensemble filter whose "
            "members follow the model, such as ETKF, EnKF, EnVar or ParticleFilter. A class "
            "of your own says so with follows_model = True, if its forecast does."
        )
    return method.prepare(model, observations)


def planned(
    model: StateSpaceModel, axis: TimeAxis, start: float | Cycle, *data: Any
) -> tuple[StateSpaceModel, Cycle]:
    """The model and the cycles, in the run's precision. `data` are as for `plan_cycles`.

    A timetable's cycles may take the place of the start.
    """
    model, data = cast_floats((with_gathered_start(model), data), model.initial.dtype)
    if isinstance(start, Cycle):
        cycles = replace(start, **dict(zip(_DATA, data, strict=True)))
        times = Clock.of(axis).glimpse()
    else:
        cycles, times = plan_cycles(model.dynamics, axis, start, *data), axis.values
    resolvable_times(model, cycles, times)
    # The cycles now hold the start, which would otherwise be compiled into the loop.
    return as_it_reads_now(replace(model, start=None), cycles), cycles


def planned_record(
    model: StateSpaceModel, record: Observations, who: str | None, table: Timetable | None = None
) -> tuple[StateSpaceModel, Cycle]:
    """`who` is as for `invertible_noise`."""
    invertible_noise(model, record, who)
    data = record_data(model, with_fields(record, _ages=None))
    start = model.start_time(record.axis) if table is None else table.cycles
    model, cycles = planned(model, record.axis, start, *data)
    if record._ages is None:
        return model, cycles
    ages, intervals = record._ages.values, np.asarray(cycles.time) - np.asarray(cycles.start)
    if (early := ages.max(axis=1) > intervals + 1e-6 * model.dynamics.dt).any():
        row = int(early.argmax())
        raise InputError(
            f"The window that ends at {record.axis.label(row)} holds observations from before the "
            f"model {'starts' if row == 0 else 'was last analysed'}. Give StateSpaceModel an "
            "earlier start, or leave them out."
        )
    return model, replace(cycles, ages=ages.astype(model.initial.dtype))


def independent_observations(model: StateSpaceModel, observations: Observations) -> None:
    noise, in_time = noise_in_use(model, observations), observations.noise
    if isinstance(noise, Covariance):
        independent = isinstance(noise, DiagonalCovariance)
    elif isinstance(noise, jax.Array | np.ndarray) and noise.ndim == 2:
        independent = _is_diagonal(noise)
    else:
        independent = in_time is None or in_time.ndim == 2 or _is_diagonal(in_time)
    if not independent:
        raise InputError(
            "Localisation tapers each observation's precision separately, so it needs independent "
            "errors, but the observation noise is not diagonal. Give one variance per observation, "
            "or run without localisation."
        )


def _is_diagonal(matrices: jax.Array | np.ndarray) -> bool:
    if is_traced(matrices):
        return matrices.shape[-1] == 1
    off_diagonal = ~np.eye(*matrices.shape[-2:], dtype=bool)
    return not np.nan_to_num(np.asarray(matrices)[..., off_diagonal]).any()


def may_be_exact(model: StateSpaceModel, observations: Observations) -> bool | None:
    """Whether the observation noise is singular; None if tracing hides that."""
    noise, in_time = noise_in_use(model, observations), observations.noise
    if is_traced((noise, in_time)):
        return None
    if isinstance(noise, Covariance) and not isinstance(noise, DenseCovariance):
        return not noise.is_definite()
    if in_time is None and noise is None:
        return False
    host = np.asarray(in_time if noise is None else getattr(noise, "matrix", noise))
    if in_time is not None and not is_traced(observations.values):
        missing = np.isnan(np.asarray(observations.values))
        if host.ndim == 3:
            missing = missing[:, :, None] | missing[:, None]
        host = np.where(
            missing, np.eye(host.shape[1], dtype=host.dtype) if host.ndim == 3 else 1, host
        )
    if host.ndim < 2 + (in_time is not None) or host.shape[-1] != host.shape[-2]:
        return bool((host == 0).any())
    std = np.sqrt(np.diagonal(host, axis1=-2, axis2=-1))
    if not (std > 0).all():
        return True
    values = np.linalg.eigvalsh(host / std[..., None] / std[..., None, :])
    return bool(values.min() <= host.shape[-1] * np.finfo(host.dtype).eps)


def invertible_noise(model: StateSpaceModel, observations: Observations, who: str | None) -> None:
    """`who` needs the density of the observations. Without one, exact ones are constraints."""
    noise, exact = noise_in_use(model, observations), may_be_exact(model, observations)
    if exact and who is not None:
        raise InputError(
            f"{who} needs the density of the observations, so their noise must be positive "
            "definite, but it is zero or singular. Give a small variance, or use Kalman or an "
            "ensemble Kalman method, which take an exact observation as a constraint."
        )
    if (
        exact
        and isinstance(noise, Covariance)
        and not isinstance(noise, DiagonalCovariance | DenseCovariance)
    ):
        raise InputError(
            f"A singular {type(noise).__name__} cannot be the observation noise. Pass its matrix, "
            "noise.dense(), or give it a positive variance everywhere."
        )
    if isinstance(noise, SpectralCovariance) and not is_traced(observations.values):
        missing = np.isnan(np.asarray(observations.values))
        if (missing.any(axis=1) != missing.all(axis=1)).any():
            raise InputError(
                "A SpectralCovariance cannot be the noise of partly missing fields, which are not "
                "stationary. Pass its matrix, noise.dense(), or a LowRankCovariance."
            )


def resolvable_times(model: StateSpaceModel, cycles: Cycle, times: np.ndarray) -> None:
    """Without 64-bit JAX, a user's function can only be handed t in float32: warn if that hurts."""
    gap = float(np.spacing(np.float32(np.abs(times).max())))
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64 or gap < 0.1 * model.dynamics.dt:
        return

    def use(t: jax.Array) -> object:
        cycle = jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], cycles)
        cycle = replace(cycle, start=t, time=t)
        if isinstance(model.dynamics, Coupled) and isinstance(model.initial, CoupledSamples):
            own = model.dynamics.stepped(t, first_row(model.initial.native.tree), cycle.inputs)
            return own, model.dynamics.to_fields(own)
        problem = Problem(model, cycle)
        x, white = jnp.zeros(problem.layout.size), jnp.zeros(problem.white_size)
        past = jnp.zeros((model.dynamics.memory, len(x))) if model.dynamics.memory else None
        x = problem.step(x, white, cycle, jnp.int32(0), cycle.inputs, past)
        return x if cycle.value is None else (x, problem.evidence(x[None], cycle))

    program = jax.make_jaxpr(use)(jnp.float32(0)).jaxpr
    needed = {value for value in program.outvars if isinstance(value, Var)}
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars):
            needed.update(value for value in equation.invars if isinstance(value, Var))
    if program.invars[0] in needed:
        warnings.warn(
            f"The model reads t, and float32 rounds these times to the nearest {gap:g}, against a "
            f"step of {model.dynamics.dt:g}. Count time from a nearer origin, or set "
            'jax.config.update("jax_enable_x64", True): t is then float64, whatever the state is.',
            AssimilationWarning,
            stacklevel=6,
        )
