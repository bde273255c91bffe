"""Weighted paths of a model between two given states, and their moments, a batch at a time."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Cycle, Inputs, Problem, Scalar, StateSpaceModel
from jaxda.core.arguments import hyperparameter, one_of, whole_number
from jaxda.core.covariance.pseudo_inverse import svd_inverse
from jaxda.core.ensemble import effective_size, moments, normalize
from jaxda.errors import InputError
from jaxda.filters import transition_density
from jaxda.numerics import limits
from jaxda.numerics.algebra.linalg import full_precision

PROPOSALS = ("delyon_hu", "residual")
# How many numbers the paths of one batch may hold, and on a CPU their present states, for cache.
_PATH_ENTRIES = {"cpu": 2**23, "other": 2**27}
_CACHED_ENTRIES = 2**15


class Sampler(eqx.Module):
    """How bridges are drawn: how many for a pair of end points, and how many at a time."""

    cutoff: Scalar
    bridges: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    proposal: str = eqx.field(static=True)
    additive: bool = eqx.field(static=True)

    @staticmethod
    def of(
        model: StateSpaceModel,
        cycles: Cycle,
        inputs: Inputs,
        *,
        bridges: int,
        batch: int | None,
        proposal: str,
        cutoff: Any,
    ) -> "Sampler":
        """From the user's arguments; `inputs` are the covariates of any one time."""
        if model.dynamics.memory:
            raise InputError(
                f"{type(model.dynamics).__name__} has a delay, so two states do not pin its path. "
                "Use smooth_trajectories."
            )
        transition_density.require_noise("A bridge", model)
        if cycles.stepping.bound == 0:
            raise InputError("There is no interval to bridge: give a time after the start.")
        additive = transition_density.adds_its_noise(model, float(cycles.start[0]), inputs)
        size = model.initial.layout.size
        held = cycles.stepping.bound * size + (0 if additive else size**2)
        if batch is None:
            on_cpu = jax.default_backend() == "cpu"
            batch = _PATH_ENTRIES["cpu" if on_cpu else "other"] // held
            batch = max(1, min(batch, _CACHED_ENTRIES // (size + 8)) if on_cpu else batch)
        bridges, batch = whole_number("bridges", bridges, 1), whole_number("batch", batch, 1)
        limits.check_fits(
            f"A batch of {min(batch, bridges)} paths of {cycles.stepping.bound} steps",
            min(batch, bridges) * held * np.dtype(model.initial.dtype).itemsize,
            "Use a smaller batch, do not save the paths, or bridge a shorter interval.",
            limits.device_memory(),
        )
        return Sampler(
            hyperparameter("cutoff", cutoff, high=1.0, positive=True).astype(model.initial.dtype),
            bridges,
            batch,
            one_of("proposal", proposal, PROPOSALS),
            additive,
        )


class PathMoments(NamedTuple):
    """The moments after each step of the interval; rows beyond its end mean nothing."""

    mean: Float[Array, "bound n"]
    variance: Float[Array, "bound n"]

    def mixed(self, other: "PathMoments", share: Scalar) -> "PathMoments":
        """Those of the mixture in which `other` has this share."""
        gap = other.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return PathMoments(self.mean + share * gap, variance)


class Interval(NamedTuple):
    """One cycle of a model, to draw bridges across."""

    problem: Problem
    cycle: Cycle
    inputs: Inputs
    sampler: Sampler

    def blank(self) -> Float[Array, "bound n"]:
        return jnp.zeros((self.cycle.stepping.bound, self.problem.layout.size), self.problem.dtype)

    def _calm_step(self, x: Float[Array, " n"], index: Int[Array, ""]) -> Float[Array, " n"]:
        calm = self.problem.without_noise("A bridge")
        return calm.step(x, x[:0], self.cycle, index, self.inputs)

    def aims(self, start: Float[Array, " n"], end: Float[Array, " n"]) -> Float[Array, "bound n"]:
        """The state towards which a bridge is pulled at each step."""
        if self.sampler.proposal == "delyon_hu":
            return self.blank() + end[None]

        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, path = carry
            return self._calm_step(x, index), lax.dynamic_update_index_in_dim(path, x, index, 0)

        arrival, path = self.cycle.stepping.repeat(step, self.cycle.steps, (start, self.blank()))
        return path + (end - arrival)[None]

    @full_precision
    def draw(
        self,
        start: Float[Array, " n"],
        end: Float[Array, " n"],
        aims: Float[Array, "bound n"],
        key: PRNGKeyArray,
    ) -> tuple[Float[Array, "bound n"], Scalar]:
        """One path, and the log of the model's density over the proposal's, up to a constant."""
        problem, cycle, inputs, sampler = self
        duration, zero = (
            transition_density.step_duration(problem, cycle),
            jnp.zeros((), start.dtype),
        )
        calm = jnp.zeros(problem.white_size, start.dtype)
        constant = (
            transition_density.noise_inverse(problem, sampler.cutoff) if sampler.additive else None
        )

        def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, path, log_weight = carry
            # The branch keeps XLA from repeating the draw in each of its uses.
            white = lax.cond(
                cycle.steps >= 0,
                lambda: jax.random.normal(jax.random.fold_in(key, index), calm.shape, calm.dtype),
                lambda: calm,
            )
            if constant is not None:
                kick = jnp.sqrt(duration) * transition_density.added_noise(problem, white)
                inverse, log_det = constant.times(duration), zero
            else:
                factor = jax.jacfwd(lambda w: problem.step(x, w, cycle, index, inputs))(calm)
                kick, (inverse, log_det) = factor @ white, svd_inverse(factor, sampler.cutoff)
            drifted, left = self._calm_step(x, index), (cycle.steps - index).astype(x.dtype)
            last = left == 1
            # A Brownian bridge's steps have this smaller variance; without it the weights would
            # vary even where there is no drift.
            guided = (aims[index] - x) / left + jnp.sqrt(1 - 1 / left) * kick
            move = jnp.where(last, end - drifted, guided)
            taken, drawn = inverse.whiten(move), jnp.where(last, 0, inverse.whiten(kick))
            cost = jnp.sum((taken - drawn) * (taken + drawn)) + jnp.where(last, log_det, 0)
            x = jnp.where(last, end, drifted + move)
            return x, lax.dynamic_update_index_in_dim(path, x, index, 0), log_weight - cost / 2

        return cycle.stepping.repeat(step, cycle.steps, (start, self.blank(), zero))[1:]

    def draw_many(
        self,
        start: Float[Array, " n"],
        end: Float[Array, " n"],
        aims: Float[Array, "bound n"],
        key: PRNGKeyArray,
        numbers: Int[Array, " B"],
    ) -> tuple[Float[Array, "B bound n"], Float[Array, " B"]]:
        """The bridges with these numbers. Each has its own key, so batches change no result."""
        return jax.vmap(lambda j: self.draw(start, end, aims, jax.random.fold_in(key, j)))(numbers)

    def summarize(
        self, start: Float[Array, " n"], end: Float[Array, " n"], key: PRNGKeyArray
    ) -> tuple[PathMoments, Scalar]:
        """The weighted moments of all the bridges of one pair, and their effective number."""
        count, aims = self.sampler.bridges, self.aims(start, end)
        batches = math.ceil(count / self.sampler.batch)
        size = math.ceil(count / batches)

        def batch(first: Array) -> tuple[PathMoments, Scalar, Scalar]:
            numbers = first + jnp.arange(size, dtype=jnp.int32)
            paths, log_weights = self.draw_many(start, end, aims, key, numbers)
            log_weights, log_total = normalize(jnp.where(numbers < count, log_weights, -jnp.inf))
            return PathMoments(*moments(paths, log_weights)), effective_size(log_weights), log_total

        def add(carry: tuple[PathMoments, Scalar, Scalar], first: Array) -> tuple[Any, None]:
            (so_far, ess, log_total), (new, new_ess, new_log_total) = carry, batch(first)
            share = jax.nn.sigmoid(new_log_total - log_total)
            ess = 1 / ((1 - share) ** 2 / ess + share**2 / new_ess)
            return (so_far.mixed(new, share), ess, jnp.logaddexp(log_total, new_log_total)), None

        if batches == 1:
            return batch(jnp.int32(0))[:2]
        one = jnp.ones((), start.dtype)
        nothing = PathMoments(self.blank(), self.blank()), one, one * jnp.finfo(one.dtype).min
        return lax.scan(add, nothing, jnp.arange(0, count, size, dtype=jnp.int32))[0][:2]
