"""What one cycle costs, with a truth or without."""

from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Layout, Observations, Scalar, StateSpaceModel, TimeAxis
from jaxda.core.covariance.operators import LOG_TWO_PI
from jaxda.core.observer import GaussianObserver
from jaxda.engine.assimilator import Record
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.filters.hybrid import Hybrid
from jaxda.numerics.algebra.linalg import safe_sqrt
from jaxda.scores.inputs import flat_states, truth_aligned
from jaxda.scores.kernels import normal_crps, sorted_crps

WITH_TRUTH, WITHOUT_TRUTH = ("crps", "rmse"), ("likelihood", "observation_crps")


def truth_argument(
    truth: Any, model: StateSpaceModel, times: int, axis: TimeAxis
) -> Float[Array, "T n"] | None:
    if truth is None:
        return None
    layout = model.initial.layout
    flat = jax.ShapeDtypeStruct((times, layout.size), model.initial.dtype)
    like = jax.eval_shape(layout.unflatten, flat)
    truth = truth_aligned(truth, axis, model.initial._axes, like)
    return flat_states(truth, like).astype(flat.dtype)


def stacked_truth(truth: Any, stack: Observations) -> Any:
    """The truths of a stack's records end to end, from a list of them or from padded arrays."""
    if truth is None:
        return None
    lengths = list(map(int, stack.lengths))
    parts = truth
    if not isinstance(truth, list):
        parts = []
        if {np.shape(leaf)[:2] for leaf in jax.tree.leaves(truth)} == {stack.values.shape[:2]}:
            parts = [jax.tree.map(itemgetter((k, slice(n))), truth) for k, n in enumerate(lengths)]
    found = [{np.shape(leaf)[:1] for leaf in jax.tree.leaves(part)} for part in parts]
    if found != [{(length,)} for length in lengths]:
        raise InputError(f"truth must list the states of each record, at {lengths!s:.60} times.")
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def state_loss(
    name: str, marginal: Marginal, truth: Float[Array, " n"], layout: Layout, fair: bool = True
) -> Scalar:
    """The fair CRPS is the one whose best spread is the right one, whatever the ensemble's size."""
    mean = layout.flatten(marginal.mean)
    if name == "rmse":
        return safe_sqrt(jnp.mean((mean - truth) ** 2))
    if marginal.ensemble is None:
        return jnp.mean(normal_crps(mean, layout.flatten(marginal.variance), truth))
    # With weights on one member, the fair score is unbounded below, and tuning would seek that.
    fair = fair and marginal.log_weights is None
    members = layout.flatten(marginal.ensemble)
    return jnp.mean(sorted_crps(members, truth, marginal.log_weights, fair))


def innovation_loss(name: str, record: Record) -> Scalar:
    """Summed over the observed entries, each judged by the Gaussian that the filter expected."""
    assert record.innovation is not None and record.innovation_variance is not None
    miss, variance = record.innovation, record.innovation_variance
    if record.gross is not None and name != "likelihood":  # a wild value barely moves its slope
        miss = jnp.where(jnp.isnan(miss), record.gross.innovation, miss)
        variance = jnp.where(jnp.isnan(variance), record.gross.variance, variance)
    seen = ~jnp.isnan(miss)
    miss, variance = jnp.where(seen, miss, 0), jnp.where(seen, variance, 1)
    if name == "likelihood":
        terms = (miss**2 / variance + jnp.log(variance) + LOG_TWO_PI) / 2
    else:
        terms = normal_crps(jnp.zeros_like(miss), variance, miss)
    return jnp.sum(jnp.where(seen, terms, 0))


class Loss(eqx.Module):
    """A named loss, with the truth if it needs one."""

    truth: Float[Array, "T n"] | None
    name: str = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    # Whether to use the method's own log-likelihood. That of a hybrid or of a localised particle
    # method is no predictive density, and tuning could raise it without forecasting any better.
    own_likelihood: bool = eqx.field(static=True)

    @staticmethod
    def of(
        name: str, truth: Array | None, lag: int, model: StateSpaceModel, method: Method
    ) -> "Loss":
        gaussian = isinstance(model.observation, GaussianObserver)
        if name in WITH_TRUTH and truth is None:
            raise InputError(
                f'loss="{name}" needs truth=. Without one, use "likelihood" or "observation_crps".'
            )
        if name in WITHOUT_TRUTH and lag:
            raise InputError(
                f'loss="{name}" scores forecasts, which a lag does not change: leave lag out.'
            )
        if name == "observation_crps" and not gaussian:
            raise InputError('A Likelihood gives no forecast to score: use loss="likelihood".')
        split = isinstance(method, Hybrid) or getattr(method, "localization", None) is not None
        truth = truth if name in WITH_TRUTH else None
        return Loss(truth, name, lag, model.initial.layout, not (split and gaussian))

    def __call__(self, record: Record, cycle: Array, place: Array) -> Scalar:
        """NaN if the cycle failed. `place` is its row in its own record."""
        if self.truth is not None:
            marginal, time = record.smoothed or record.filtered, cycle - self.lag
            value = state_loss(self.name, marginal, self.truth[jnp.maximum(time, 0)], self.layout)
            value = jnp.where(place >= self.lag, value, 0)
        elif self.name == "likelihood" and self.own_likelihood:
            value = -record.log_likelihood
        else:
            value = innovation_loss(self.name, record)
        if self.name == "likelihood" and record.gross is not None:
            value -= record.gross.log_density
        return jnp.where(record.fault == 0, value, jnp.nan)
