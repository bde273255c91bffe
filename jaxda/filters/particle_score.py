"""Particles whose derivative is the fixed-lag estimate of the score.

By Fisher's identity, the score is a sum over the cycles: each term is the derivative of the log of
that cycle's transition and observation densities, averaged over the paths given all the data. Here
a term is averaged with the weights of `lag` cycles later, and then set aside, before resampling has
left it one ancestor (Olsson, Cappé, Douc and Moulines 2008).

The terms are held as the derivatives of zeros, so no value changes, and either mode finds them.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxda.core import Scalar
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.beliefs.member_steps import Past
from jaxda.engine.context import Context
from jaxda.numerics import devices
from jaxda.numerics.algebra.elimination import solve_definite
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal


class ScoredBelief(EnsembleBelief):
    """`terms` has a column for each of the last lag + 1 cycles, oldest first."""

    terms: Float[Array, "M cycles"]

    @staticmethod
    def of(belief: EnsembleBelief, lag: int) -> "ScoredBelief":
        terms = jnp.zeros((len(belief.members), lag + 1), belief.members.dtype)
        return ScoredBelief(**vars(belief), terms=terms)

    def descended(self, ancestors: Int[Array, " M"]) -> Self:
        return replace(super().descended(ancestors), terms=self.terms[ancestors])

    def aged(self) -> Self:
        """With the oldest term replaced, in the weights, by its mean over the members."""
        assert self.log_weights is not None
        oldest, weights = self.terms[:, 0], jnp.exp(lax.stop_gradient(self.log_weights))
        log_weights = self.log_weights - oldest + jnp.sum(weights * oldest)
        terms = jnp.pad(self.terms[:, 1:], ((0, 0), (0, 1)))
        return replace(self, log_weights=log_weights, terms=terms)

    def since(self, earlier: EnsembleBelief) -> Self:
        """With the change in the weights counted in the newest term."""
        assert self.log_weights is not None and earlier.log_weights is not None
        change = _derivative_of(self.log_weights) - _derivative_of(earlier.log_weights)
        return replace(self, terms=self.terms.at[:, -1].add(change))

    def advance(self, context: Context) -> Self:
        problem, cycle = context.problem, context.cycle
        # With a state or an observation between the steps' ends, only the paths are differentiated.
        if not problem.white_size or self.native is not None or cycle.ages is not None:
            return super().advance(context)

        def step(index: Array, members: Array, past: Past, total: Array) -> tuple[Array, Array]:
            white = problem.white(len(members), cycle, index, context.key)
            each = jax.vmap(partial(_pinned_step, context, index))
            members, log_densities = devices.by_shares(each, members, white, past)
            return members, total + log_densities

        moved, total = self.stepped(step, cycle, jnp.zeros_like(self.terms[:, 0]))
        return replace(moved, log_weights=self.log_weights + total).since(self)


@full_precision
def _pinned_step(
    context: Context, index: Array, x: Float[Array, " n"], white: Float[Array, " k"], past: Past
) -> tuple[Float[Array, " n"], Scalar]:
    """One step, and the derivative of the log of its density with the arrival held fixed.

    The noise is changed so as to undo any change in the arrival, and pays for that with its own
    density and a Jacobian. This is exact whatever `undo` is, because it does not depend on the
    noise. What the noise cannot undo stays in the arrival's derivative.
    """

    def move(white: Array) -> tuple[Array, Array]:
        arrival = context.problem.step(x, white, context.cycle, index, context.inputs, past)
        return arrival, arrival

    undo = _inverse(lax.stop_gradient(jax.jacfwd(move, has_aux=True)(jnp.zeros_like(white))[0]))
    slopes, arrival = jax.jacfwd(move, has_aux=True)(white)
    change = -undo @ _derivative_of(arrival)
    log_density = -white @ change - jnp.sum(undo.T * _derivative_of(slopes))
    return arrival + _finite(lax.stop_gradient(slopes)) @ change, log_density


def _inverse(slopes: Float[Array, "n k"]) -> Float[Array, "k n"]:
    """By least squares, whatever the units of the state's entries."""
    scale = safe_reciprocal(jnp.linalg.norm(slopes, axis=1, keepdims=True))
    rows, count = scale * slopes, slopes.shape[1]
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.5 * jnp.eye(count, dtype=rows.dtype)
    return _finite(solve_definite(rows.T @ rows + ridge, rows.T)[0] * scale.T)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _derivative_of(array: Array) -> Array:
    """Zeros, with the derivative of the array where that is finite."""
    array = _finite(array)
    return array - lax.stop_gradient(array)
