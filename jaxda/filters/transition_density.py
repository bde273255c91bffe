"""The Gaussian density of a model's step, for methods that move members and then weigh them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Cycle, Inputs, Layout, Problem, Scalar, StateSpaceModel
from jaxda.core.covariance.pseudo_inverse import PseudoInverse, pseudo_inverse, svd_inverse
from jaxda.errors import InputError
from jaxda.models import Analog, Diffrax, External, Linear, Map
from jaxda.models.affine import Affine
from jaxda.models.sde import SDE, DifferentialEquation
from jaxda.numerics.algebra.linalg import safe_reciprocal
from jaxda.numerics.trees import cast_floats, is_traced, is_zero


def require_noise(who: str, model: StateSpaceModel) -> None:
    model.dynamics.require_plain_noise(who)
    if is_zero(model.dynamics.shock_noise):
        raise InputError(
            f"{who} weighs each move by the density of the model's noise, but "
            f"{type(model.dynamics).__name__} has none. Give it a positive noise=."
        )


def adds_its_noise(model: StateSpaceModel, time: float, inputs: Inputs) -> bool:
    """Whether the noise is added to the state, or to some of its fields, whatever the state is."""
    dynamics, layout = model.dynamics, model.initial.layout
    if dynamics.shapes_noise:
        return False
    if isinstance(dynamics, SDE):
        return dynamics.diffusion is None
    if isinstance(dynamics, DifferentialEquation):
        return type(dynamics).diffuse is DifferentialEquation.diffuse
    if isinstance(dynamics, Map | Linear | Affine | Analog | External | Diffrax) or dynamics.memory:
        return True
    if is_traced((model, inputs)):
        return True
    # A class of the user's own can only be tried.
    with jax.ensure_compile_time_eval():
        x = jax.tree.map(lambda leaf: leaf[0], model.initial.sample(jax.random.key(0), 1))
        dynamics, t, h, inputs = cast_floats(
            (dynamics, float(time), dynamics.dt, inputs), model.initial.dtype
        )
        if dynamics.shock_layout(t, x, inputs) != layout:
            return False
        shocks = jax.tree.map(jnp.ones_like, x), None
        kicked, calm = (layout.flatten(dynamics.advance(t, x, inputs, h, s)) for s in shocks)
        return bool(
            np.allclose(kicked - calm, dynamics.noise_duration(jnp.asarray(h)) ** 0.5, rtol=0.1)
        )


def step_duration(problem: Problem, cycle: Cycle) -> Scalar:
    """What multiplies the noise in one step: an SDE's is per unit time."""
    return problem.model.dynamics.noise_duration(jnp.asarray(cycle.step_size).astype(problem.dtype))


def _noisy_entries(problem: Problem) -> np.ndarray | slice:
    """Where the noise enters the flat state: at the fields with the same names as its own."""
    if problem.shock_layout == problem.layout:
        return slice(None)

    def fields(layout: Layout) -> dict:
        numbered = layout.unflatten(np.arange(layout.size))  # pyright: ignore[reportArgumentType]
        return dict(jax.tree.leaves_with_path(numbered))

    state = fields(problem.layout)
    return np.concatenate([state[path].ravel() for path in fields(problem.shock_layout)])


def added_noise(problem: Problem, white: Float[Array, "*batch k"]) -> Float[Array, "*batch n"]:
    """What these standard normal numbers add to the state in a unit of duration."""
    assert problem.process_noise is not None
    calm = jnp.zeros((*white.shape[:-1], problem.layout.size), white.dtype)
    return calm.at[..., _noisy_entries(problem)].set(problem.process_noise.color(white))


def noise_inverse(problem: Problem, cutoff: Scalar) -> PseudoInverse:
    """The inverse of the covariance of `added_noise`."""
    assert problem.process_noise is not None
    inverse, entries = pseudo_inverse(problem.process_noise, cutoff), _noisy_entries(problem)
    return PseudoInverse(lambda x: inverse.whiten(x[..., entries]), inverse.rank)


def samples_its_covariance(members: Float[Array, "M n"]) -> bool:
    """Whether there are enough members for the inverse of their covariance to be of use."""
    return len(members) > 3 * members.shape[1]


def interval_inverse(
    problem: Problem, cycle: Cycle, departures: Float[Array, "M n"], cutoff: Scalar
) -> PseudoInverse:
    """The inverse covariance of the members' departures from their noise-free forecasts.

    Over one step it is known. Over several it is that of the departures themselves or, if there
    are too few members for that, the noise's, scaled to their size.
    """
    inverse, duration = noise_inverse(problem, cutoff), step_duration(problem, cycle)
    if cycle.stepping.bound == 1 and not cycle.stepping.skips:
        return inverse.times(duration)
    known = cycle.steps == 1
    if not samples_its_covariance(departures):
        fitted = jnp.mean(inverse.distance(departures)) * safe_reciprocal(inverse.rank)
        return inverse.times(jnp.where(known, duration, fitted))
    shape = added_noise(problem, jnp.eye(problem.white_size, dtype=departures.dtype))
    rows = (
        jnp.where(known, jnp.sqrt(duration) * shape, 0),
        jnp.where(known, 0, departures / math.sqrt(len(departures))),
    )
    return svd_inverse(jnp.concatenate(rows).T, cutoff)[0]
