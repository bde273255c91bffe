"""What a run returns."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.core.alignment import TreeAxes
from jaxda.core.arguments import one_of
from jaxda.core.grids.labels import Labels
from jaxda.core.layout import State
from jaxda.core.results.feedback import Feedback, Flag, feedback_table
from jaxda.core.results.status import Status
from jaxda.core.timing.times import Timed
from jaxda.errors import InputError
from jaxda.numerics.algebra.linalg import safe_sqrt
from jaxda.numerics.trees import with_fields

if TYPE_CHECKING:
    import pandas
    import xarray


class Estimate(Timed):
    """The law of the state at each of T times.

    Attributes:
        mean, variance: pytrees like the state, with a leading axis of length T.
        ensemble: the members, (T, M, ...), with `save="ensemble"`.
        log_weights: their normalised log-weights, (T, M), if the method has weights.
        covariance: (T, n, n) over the flattened state, with `save="covariance"`.
        gaussian: whether the law is the Gaussian with these moments, as it is for `Kalman`.
    """

    mean: State
    variance: State
    ensemble: State | None
    log_weights: Float[Array, "T M"] | None
    covariance: Float[Array, "T n n"] | None
    gaussian: bool = eqx.field(static=True, default=False, kw_only=True)
    _labels: Labels | None = eqx.field(static=True, default=None, kw_only=True)
    _axes: TreeAxes = eqx.field(static=True, default=(), kw_only=True, repr=False)  # of the state

    @property
    def std(self) -> State:
        return jax.tree.map(safe_sqrt, self.variance)

    def to_xarray(self, part: str | None = None, **names: Any) -> "xarray.Dataset":
        """A labelled dataset of one run, over the user's own times.

        Args:
            part: for a state that was given as a Dataset: "mean", "std" or "ensemble" alone, with
                that Dataset's variables, coordinates and attributes.
            observations: the record to include, at the same times.
            names, units: for each observed column; by default those of `observations`.
            dims: names for the axes of the state, such as ("y", "x"). For a pytree, a mapping from
                the names of its leaves to such names.
        """
        from jaxda.core.results.dataset import to_dataset

        labels = self._labels
        if part is None:
            if labels is None or "dims" in names:
                return to_dataset(self, **names)
            return labels.described(to_dataset(self, dims=labels.state_dims(), **names))
        state = getattr(self, one_of("part", part, ("mean", "std", "ensemble")))
        if labels is None or names:
            raise InputError("part needs an initial state that is a Dataset, and no other option.")
        if state is None:
            raise InputError('The members were not kept: run with save="ensemble".')
        leading = ["time", *[labels.member or "member"] * (part == "ensemble")]
        return labels.dataset(state, leading).assign_coords(time=self.axis.labels)


class Result(Estimate):
    """The filtered estimate, given the observations up to each time, and all else from a run.

    Attributes:
        smoothed: the estimate given up to `lag` later observations; at lag 0, the filtered one.
            With `lag_steps` it is at every model step, and has its own `times`.
        forecast: the estimate just before each analysis, with `save="forecast"`.
        revised: after `resume=`, new smoothed estimates for the earlier run's last `lag` times.
        log_likelihoods: log p(y_k | earlier observations), (T,).
        ess: the effective sample size after each analysis, (T,); None for `Kalman`.
        innovation: each observation less its forecast, (T, p); NaN where it is missing, and None
            for a `Likelihood`.
        innovation_variance: the variance that the filter expected of it, (T, p).
        status: whether the run failed, and its doubts.
        state: the point from which `assimilate(resume=)` and `forecast` go on.
        lag: the `lag` or `lag_steps` of the run.
    """

    smoothed: Estimate
    forecast: Estimate | None
    revised: Estimate | None
    log_likelihoods: Float[Array, " T"]
    ess: Float[Array, " T"] | None
    innovation: Float[Array, "T p"] | None
    innovation_variance: Float[Array, "T p"] | None
    status: Status
    state: Any  # a checkpoint, which only the engine looks into
    lag: int | Literal["all"] = eqx.field(static=True)
    _feedback: Feedback | None = eqx.field(default=None, kw_only=True)

    def _trimmed(self) -> Self:
        whole: Any = dict.fromkeys(("smoothed", "forecast", "revised", "status", "state"))
        rows: Any = Timed._trimmed(with_fields(self, **whole))
        for name in ("smoothed", "forecast", "revised"):
            whole[name] = (part := getattr(self, name)) and part._trimmed()
        state = replace(self.state, axis=self.state.axis.records()[0])
        return with_fields(rows, **whole | {"status": self.status, "state": state})

    @property
    def gated(self) -> Bool[Array, "T p"] | None:
        """The observations that `gate` left out. Their innovations are NaN."""
        return None if self._feedback is None else self._feedback.flag == Flag.GROSS.value

    def feedback(self, observations: Any) -> "pandas.DataFrame":
        """A row for each of the run's observations, with the columns of `Analysis.feedback`.

        It is kept by a run with a `gate`, or with reports of named variables or on the sphere.
        """
        if self._feedback is None:
            raise InputError("This run kept no feedback. Give it a gate, which may be infinite.")
        return feedback_table(self._feedback, observations)

    @property
    def smooths(self) -> bool:
        """Whether `smoothed` holds anything that the filtered estimate does not."""
        return self.lag != 0 or self.smoothed.axis != self.axis

    @property
    def degeneracy(self) -> Float[Array, " T"] | None:
        """R = members / ess: 1 for equal weights, and the ensemble's size if one holds them all."""
        return None if self.ess is None else self.state.members / self.ess

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-density of this call's observations, given those of any run that it resumed."""
        return jnp.sum(self.log_likelihoods, axis=-1)


class Flow(eqx.Module):
    """The motion in each pair of consecutive images, at the pixels of the pair's first image.

    What lies at (row, column) in image k lies at (row + intervals[k] v, column + intervals[k] u)
    in image k + 1. A frame is the median time between images.

    Attributes:
        u, v: pixels per frame, towards later columns and towards later rows.
        vorticity: dv/dcolumn - du/drow, per frame.
        u_spread, v_spread, vorticity_spread: the ensemble's standard deviations.
        intervals: the length of each pair, in frames.
        observed: the pixels that were compared. A pair with none is a forecast only.
    """

    u: Float[Array, "pairs H W"]
    v: Float[Array, "pairs H W"]
    vorticity: Float[Array, "pairs H W"]
    u_spread: Float[Array, "pairs H W"]
    v_spread: Float[Array, "pairs H W"]
    vorticity_spread: Float[Array, "pairs H W"]
    intervals: Float[Array, " pairs"]
    observed: Bool[Array, "pairs H W"]
