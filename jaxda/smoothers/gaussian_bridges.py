"""Bridges that need no weights: Gaussian ones, in the model linearised about a filter's members.

A free path starts from a Gaussian with the filter's covariance. It becomes a bridge by the least
change of its start and its noise that takes it to the next observation, or to a given state. For a
linear model that is a draw from the exact law. The mean is one more bridge, with nothing random.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Problem
from jaxda.core.ensemble import center
from jaxda.core.evidence import Whitener
from jaxda.filters.transition_density import samples_its_covariance
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.trees import first_row
from jaxda.smoothers.bridge_sampler import PathMoments
from jaxda.smoothers.linearized_interval import Leg, LinearizedInterval, Path

ITERATIONS = 15
# With few members, a bridge may miss a given state by this share of the filter's covariance. The
# miss is made up late, by this power of the time gone, since it is in scales that soon decay.
_SLACK, _LATE = 0.3, 4
# The share of the largest variance by which any part of that state may be missed.
_LEAST_SLACK = 1e-4

# Row 0 is the mean's, and the others are the bridges' departures from it.
States = Float[Array, "bridges+1 n"]


class Sweep(NamedTuple):
    """The moments in each interval, (T, bound + 1, n), and where the bridges left off."""

    moments: PathMoments
    last: States


class GaussianBridges(eqx.Module):
    """How many bridges give the variance, how many are held at a time, and their iterations."""

    bridges: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    @full_precision
    def forward(self, problem: Problem, legs: Leg, key: PRNGKeyArray) -> Sweep:
        """To each observation, about the mean at which the interval before ended."""

        def one(before: States, row: tuple[Leg, PRNGKeyArray]) -> tuple[States, PathMoments]:
            leg, key = row
            interval, cycle, y = LinearizedInterval(problem, leg), leg.cycle, leg.cycle.value
            assert y is not None
            whiten = Whitener.of(y, problem.noise_at(cycle))
            predicted, respond = jax.linearize(
                lambda x: problem.predict(x, cycle), leg.reference[-1]
            )

            def seen(x: Array) -> Array:
                return whiten(respond(x))

            def back(misfit: Array) -> Array:
                return jax.linear_transpose(seen, before[0])(misfit)[0]

            def bridge(number: Array) -> Path:
                path_key, error_key = jax.random.split(jax.random.fold_in(key, number))
                path = interval.free(before[0], path_key, number == 0)
                error = jax.random.normal(error_key, y.shape, path.dtype)
                misfit = jnp.where(number == 0, whiten(y - predicted), error) - seen(path[-1])
                steps = self._iterations(leg)
                return path + interval.correction(lambda x: back(seen(x)), back(misfit), steps)

            return self._moments(bridge, leg.reference, -1)

        start = center(*first_row(legs.start))[0]
        rows = legs, jax.random.split(key, len(legs.reference))
        last, moments = lax.scan(one, jnp.tile(start, (self.bridges + 1, 1)), rows)
        return Sweep(moments, last)

    @full_precision
    def backward(self, problem: Problem, legs: Leg, ahead: Sweep, key: PRNGKeyArray) -> Sweep:
        """To the states from which the next interval's bridges began. That joins them into paths
        through the whole record.
        """

        def one(ends: States, row: tuple[Leg, Path, PRNGKeyArray]) -> tuple[States, PathMoments]:
            leg, mean, key = row
            interval, steps = LinearizedInterval(problem, leg), leg.cycle.steps

            def free(number: Array) -> Path:
                return interval.free(mean[0], jax.random.fold_in(key, number), jnp.bool_(False))

            share = 0.0 if samples_its_covariance(leg.end.members) else _SLACK
            scale = free(jnp.int32(0))[-1] ** 2
            precision = leg.end.covariance(problem).inverse(share, _LEAST_SLACK, scale)
            to_go = jnp.arange(len(mean) - 1, -1, -1, dtype=mean.dtype)
            late = jnp.maximum(1 - to_go / jnp.maximum(steps, 1).astype(mean.dtype), 0) ** _LATE

            def bridge(number: Array) -> Path:
                path, end = free(number), ends[number]
                path = jnp.where(number == 0, mean, path)
                pull = precision(end - path[-1])
                path += interval.correction(precision, pull, self._iterations(leg))
                return path + late[:, None] * (end - path[-1])[None]

            return self._moments(bridge, jnp.zeros_like(mean), interval.first)

        rows = legs, ahead.moments.mean, jax.random.split(key, len(legs.reference))
        last, moments = lax.scan(one, ahead.last, rows, reverse=True)
        return Sweep(moments, last)

    def _iterations(self, leg: Leg) -> int:
        """A state that is small beside its ensemble is solved for in full."""
        members = leg.end.members
        return max(self.iterations, 2 * members.shape[1] * samples_its_covariance(members))

    def _moments(
        self, bridge: Callable[[Array], Path], origin: Path, row: Int[Array, ""] | int
    ) -> tuple[States, PathMoments]:
        """Every bridge's state in one row, and their moments. The mean's is about `origin`."""
        count = self.bridges + 1

        def add(sums: PathMoments, numbers: Array) -> tuple[PathMoments, Array]:
            paths = jax.vmap(bridge)(jnp.minimum(numbers, self.bridges))
            numbers = numbers[:, None, None]
            mean = jnp.sum(paths, axis=0, where=numbers == 0)
            squares = jnp.sum(paths**2, axis=0, where=(numbers > 0) & (numbers < count))
            sums = PathMoments(sums.mean + mean, sums.variance + squares / self.bridges)
            return sums, paths[:, row]

        batches = math.ceil(count / self.batch)
        numbers = jnp.arange(batches * math.ceil(count / batches), dtype=jnp.int32)
        blank = PathMoments(origin, jnp.zeros_like(origin))
        moments, states = lax.scan(add, blank, numbers.reshape(batches, -1))
        return lax.collapse(states, 0, 2)[:count].at[0].set(moments.mean[row]), moments
