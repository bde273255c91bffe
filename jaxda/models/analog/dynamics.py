"""Dynamics learned from examples."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxda.core import Dynamics, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import flag, one_of, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.errors import InputError
from jaxda.models.affine import predictors
from jaxda.models.analog.catalog import Catalog, read_sequences
from jaxda.models.analog.metric import metric_of
from jaxda.models.analog.regression import Regression

REGRESSIONS = ("linear", "constant")


class Analog(Dynamics):
    """x(t + dt) = m(x(t), inputs(t)) + N(0, noise), with m read from a catalogue of examples.

    m is a regression on the k examples nearest to (x, inputs), each variable in units of its
    standard deviation, with weights (1 - (r / h)^3)^3, where h is the distance of example k + 1
    (Cleveland and Devlin 1988; Chau, Ailliot and Monbet). Far outside the catalogue, m levels off.

    Args:
        sequences: states at successive steps, (T, ...), or a list of separate sequences. NaN is
            missing.
        noise: the covariance added at each step; 0 for none.
        dt: the time that one step takes.
        inputs: covariates, with a row for each state, or a list like `sequences`. Row t drives the
            step that leaves time t: move the rows up by one to use those of the arrival time.
        k: the number of neighbours; by default it is chosen by cross-validation.
        regression: "linear" for a local plane, or "constant" for the plain mean of the analogs.
        exclude: a step from time t ignores the examples less than this many steps from t, for a
            run over the very record that the catalogue came from. The sequences are taken to
            follow one another from time 0.
        exact: search the whole catalogue, and not only the part that its index offers.
        metric: how much each entry of the state, and then each covariate, counts in the distance.
            "learned" chooses by cross-validation. By default they count alike.
    """

    catalog: Catalog
    _regression: Regression
    noise: Noise | None
    dt: float = eqx.field(static=True)
    regression: str = eqx.field(static=True)
    exclude: Int[Array, ""]
    exact: bool = eqx.field(static=True)

    def __init__(
        self,
        sequences: Any,
        noise: Any,
        dt: float = 1.0,
        *,
        inputs: Any = None,
        k: int | None = None,
        regression: str = "linear",
        exclude: int = 0,
        exact: bool = False,
        metric: Any = None,
    ) -> None:
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.dt = static_float("dt", dt)
        self.regression = one_of("regression", regression, REGRESSIONS)
        exclude = whole_number("exclude", exclude, 0)
        self.exact = flag("exact", exact)
        catalog = sequences if isinstance(sequences, Catalog) else read_sequences(sequences, inputs)
        k = None if k is None else whole_number("k", k, 1)
        _check_size(catalog, k, exclude)
        weights = metric_of(metric, catalog, exclude)
        with jax.ensure_compile_time_eval():
            self.catalog = Catalog(*map(jnp.asarray, catalog))
            self.exclude = jnp.asarray(np.int32(exclude))
            linear = regression == "linear"
            self._regression = Regression.build(catalog, k, exclude, linear, self.exact, weights)

    @property
    def k(self) -> int:
        """The number of neighbours, as given or as chosen."""
        return int(self._regression.k)

    @property
    def metric(self) -> np.ndarray:
        """The weight of each predictor in the distance, as given or as learned."""
        spread = np.std(np.asarray(self.catalog.before), axis=0, dtype=float)
        weights = np.asarray(self._regression.scale, float) * spread
        return np.array([float(f"{weight:.6g}") or 1.0 for weight in weights])

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        layout, n = Layout.of(x), self.catalog.after.shape[1]
        point = predictors(x, inputs, n, self.catalog.before.shape[1] - n)
        step = jnp.rint(jnp.asarray(t) / self.dt)
        moved = self._regression(point.astype(self.catalog.after.dtype), step, self.exclude)
        moved = moved.astype(point.dtype)
        return layout.unflatten(moved if shock is None else moved + layout.flatten(shock))


def _check_size(catalog: Catalog, k: int | None, exclude: int) -> None:
    pairs, times = len(catalog.steps), len(np.unique(catalog.steps))
    if times < (needed := 2 * exclude + 2):
        raise InputError(
            f"The sequences are too short to learn from: they hold {times} pairs of successive "
            f"states with nothing missing, and at least {needed} are needed"
            + f" with exclude={exclude}" * bool(exclude)
            + "."
        )
    if k is not None and k > pairs:
        raise InputError(f"k is {k}, but the catalogue holds only {pairs} pairs. Lower k.")
