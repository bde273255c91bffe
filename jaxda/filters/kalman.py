"""The Kalman filter and smoother, extended by autodiff."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import flag
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.engine import settings
from jaxda.engine.checks.problem_checks import may_be_exact
from jaxda.engine.settings import Number
from jaxda.errors import InputError
from jaxda.extend import Context, Diagnostics, GaussianBelief, Method
from jaxda.filters.parallel_kalman import run_in_parallel
from jaxda.numerics.trees import is_traced, with_fields


class Kalman(Method):
    """The Kalman filter; with a lag, the Rauch-Tung-Striebel smoother.

    It is exact for a linear Gaussian model. Otherwise it is the extended filter and smoother: each
    model step and the observation operator are linearised about the mean by autodiff. It carries
    a square root of the covariance, so variances cannot turn negative and may be zero.

    Args:
        inflation: multiplies the analysis's standard deviations; 1 is none.
        parallel: take all times at once, by an associative scan, which suits a long record on a
            GPU. The model and the operator must be linear, though they may change in time, and
            there can be no inflation, `gate`, `lag_steps` or exact observation.
    """

    inflation: Number = settings.inflation()
    _: KW_ONLY
    parallel: bool = eqx.field(
        default=False, converter=partial(flag, "parallel"), static=True, metadata=INCIDENTAL
    )

    has_members: ClassVar[bool] = False

    def _all_at_once(self) -> Callable[..., Any] | None:
        return run_in_parallel if self.parallel else None

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        if not self.parallel:
            return self
        if not is_traced(self.inflation) and np.asarray(self.inflation) != 1:
            raise InputError("Kalman(parallel=True) cannot inflate. Use parallel=False for that.")
        if may_be_exact(model, observations):
            raise InputError(
                "Kalman(parallel=True) needs observation noise that is positive definite. Give a "
                "small variance, or use parallel=False, which takes an exact observation."
            )
        # The scan knows nothing of it, so a derivative would be that of one cycle only.
        return with_fields(self, inflation=lax.stop_gradient(self.inflation))

    def analyze(
        self, belief: GaussianBelief, context: Context
    ) -> tuple[GaussianBelief, Diagnostics]:
        analysis, diagnostics = belief.analyzed(context)
        return analysis.inflated(jnp.where(context.is_observed, self.inflation, 1)), diagnostics
