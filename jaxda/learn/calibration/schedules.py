"""The methods of `calibrate`. They differ in how much each step trusts the data."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Scalar
from jaxda.core.alignment import LABELS, Axes, axes_of
from jaxda.core.arguments import hyperparameter, real_array, whole_number
from jaxda.errors import InputError
from jaxda.localization.tapers import Taper
from jaxda.numerics.trees import is_traced


class Schedule(eqx.Module):
    """Repeated stochastic Kalman updates against the same data."""

    localization: eqx.AbstractVar[Taper | Float[Array, "n p"] | None]
    _axes: Axes = eqx.field(init=False, **LABELS)  # of that matrix

    @abc.abstractmethod
    def powers(self) -> Float[Array, " steps"]:
        """The power of the likelihood in each step, which divides the noise's covariance."""


class ESMDA(Schedule):
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    Step k multiplies the noise's covariance by a_k, where sum(1 / a_k) = 1, so the data count once
    in all. For a linear model and a Gaussian prior, the members tend to draws from the posterior.

    Args:
        steps: how many equal steps to take, or the factors a_k, which are scaled to that sum.
        localization: a taper with `observation_positions`, or weights from 0 to 1 with a row for
            each entry of the flattened parameters and a column for each datum.
    """

    factors: Float[Array, " steps"]
    localization: Taper | Float[Array, "n p"] | None

    def __init__(self, steps: Any = 4, *, localization: Any = None) -> None:
        if np.ndim(steps) == 0:
            steps = np.ones(whole_number("steps", steps, 1))
        factors = real_array("steps", steps)
        positive = is_traced(factors) or (np.asarray(factors) > 0).all()
        if factors.ndim != 1 or not factors.size or not positive:
            raise InputError(f"steps must be a count or a list of positive factors: {steps!r:.60}.")
        self.factors = factors
        self.localization, self._axes = _localization_argument(localization), axes_of(localization)

    def powers(self) -> Float[Array, " steps"]:
        return 1 / self.factors / jnp.sum(1 / self.factors)


class EKI(Schedule):
    """Ensemble Kalman inversion (Iglesias, Law and Stuart 2013), a least-squares optimiser.

    The data count `steps * step_size` times, so the members close in on the best fit, and their
    spread is no measure of uncertainty.

    Args:
        steps: how many updates to take.
        step_size: each update divides the noise's covariance by this.
        localization: as for `ESMDA`.
    """

    steps: int = eqx.field(static=True)
    step_size: Scalar
    localization: Taper | Float[Array, "n p"] | None

    def __init__(self, steps: int = 20, step_size: Any = 1.0, *, localization: Any = None) -> None:
        self.steps = whole_number("steps", steps, 1)
        self.step_size = hyperparameter("step_size", step_size, positive=True)
        self.localization, self._axes = _localization_argument(localization), axes_of(localization)

    def powers(self) -> Float[Array, " steps"]:
        return jnp.full(self.steps, self.step_size)


def _localization_argument(value: Any) -> Taper | Float[Array, "n p"] | None:
    if value is None or isinstance(value, Taper):
        return value
    weights = real_array("localization", value)
    inside = is_traced(weights) or (np.abs(np.asarray(weights) - 0.5) <= 0.5).all()
    if weights.ndim != 2 or not inside:
        raise InputError(
            "localization must be a taper, such as da.GaspariCohn(half_width, "
            "observation_positions=...), or a (parameters, data) matrix of weights from 0 to 1."
        )
    return weights
