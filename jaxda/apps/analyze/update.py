"""The update of the ensemble by the reports that passed the quality control.

A method that treats each site on its own works through the grid in tiles. Any other is given the
whole state, as one cycle of `assimilate`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.apps.analyze.blocks import works_by_site
from jaxda.apps.analyze.quality import Predicted, Selection
from jaxda.apps.analyze.state import State
from jaxda.apps.analyze.tiles import Move, moves_by_site
from jaxda.core import Evidence, Grid, Inputs, Observations, Scalar, StateSpaceModel
from jaxda.core.angles import gathered, nearest
from jaxda.core.arguments import instance_of
from jaxda.core.covariance.operators import DiagonalCovariance
from jaxda.core.distributions import Samples
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.vertical import KINDS
from jaxda.core.observer import GaussianObserver
from jaxda.engine.driver import assimilate
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.localization.sites import Places, Rules
from jaxda.localization.tapers import tapers_in
from jaxda.models.maps import Map
from jaxda.numerics import limits
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import cast_floats
from jaxda.observe.gaussian import flat


def check_method(method: Any) -> None:
    instance_of("method", method, Method, 'da.ETKF(localization=da.GaspariCohn("500km"))')
    if not method.has_members or hasattr(method, "resampling"):
        raise _unfit(method)
    for taper in tapers_in(method):
        geometry = taper.geometry
        for name in ("spacing", "autocorrelation", "grid", "observation_positions"):
            if getattr(geometry, name) is not None:
                raise InputError(
                    f"analyze works at every site of the prior's grid: drop the taper's {name}."
                )


def _unfit(method: Method) -> InputError:
    return InputError(
        f"analyze gives members of equal weight, which {type(method).__name__} does not. Use an "
        "ensemble Kalman method, ETPF, NETF or Hybrid."
    )


@dataclass(frozen=True)
class Update:
    """An analysis whose reports are chosen and placed, but whose numbers can still be varied.

    `moves` takes the method and the reports' values and errors, so that `rerun` can differentiate
    by them.
    """

    grid: Grid
    sampling: Sampling
    prior: Predicted
    selection: Selection
    key: PRNGKeyArray

    def moves(
        self,
        state: State,
        method: Any,
        values: Any,
        errors: Any,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Iterator[Move]:
        rows, groups, places = self.selection
        if len(rows) == 0:
            return iter(())
        dtype = jnp.result_type(float)
        method, periods = cast_floats(method, dtype), self.prior.periods[rows]
        departures = values[rows] - self.prior.mean[rows].astype(values.dtype)
        departures = jnp.asarray(nearest(departures, 0.0, periods), dtype)
        noise = jnp.asarray(errors[rows] ** 2, dtype)
        mixer = _Mixer.of(groups, noise, len(places.kinds))
        departures, noise = mixer(departures), mixer(mixer.shares * noise)
        names = [kind.name for kind in self.sampling.types]
        if works_by_site(method):
            anomalies = mixer(jnp.asarray(self.prior.anomalies[:, rows], dtype))
            rules = Rules.of(method.localization, self.grid, state.fields, names)
            arguments = state, self.grid, rules, method, _evidence(anomalies, departures, noise)
            return moves_by_site(*arguments, self._seen(rules), self.key, advance)
        tapers = tapers_in(method)
        places = self._seen(Rules.of(tapers[0], self.grid, state.fields, names) if tapers else None)
        observer = _AtReports(
            sampling=jax.tree.map(lambda leaf: leaf[rows], self.sampling),
            mean=self.prior.mean[rows],  # pyright: ignore[reportArgumentType]
            mixer=mixer,
            noise=noise,
            places=HostArray(np.column_stack(places)),
        )
        return _at_once(state, method, observer, departures, self.key)

    def _seen(self, rules: Rules | None) -> Places:
        """Where the observations lie, with their heights of the kind that the taper measures."""
        places, kind = self.selection.places, rules and rules.vertical
        heights = (
            places.heights[:, KINDS.index(kind)] if kind else np.full(len(places.kinds), np.nan)
        )
        return places._replace(heights=heights)


@jax.jit
def _evidence(anomalies: Array, departures: Array, noise: Array) -> Evidence:
    return Evidence.gaussian(anomalies, departures, DiagonalCovariance.unchecked(noise))


class _Mixer(eqx.Module):
    """Averages each group of reports into one observation, weighted by their precisions.

    Without groups, every report stays an observation of its own.
    """

    groups: Int[Array, " rows"] | None
    shares: Float[Array, " rows"]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(groups: Any, noise: Float[Array, " rows"], count: int) -> "_Mixer":
        if groups is None:
            return _Mixer(None, jnp.ones_like(noise), count)
        return _Mixer(
            groups, 1 / noise / jax.ops.segment_sum(1 / noise, groups, count)[groups], count
        )

    def __call__(self, values: Float[Array, "*members rows"]) -> Float[Array, "*members p"]:
        if self.groups is None:
            return values
        weighted = values * jnp.broadcast_to(self.shares, values.shape)
        return jax.ops.segment_sum(weighted.T, self.groups, self.count).T


class _AtReports(GaussianObserver):
    """The observation operator of the chosen reports, which predicts departures from the prior."""

    sampling: Sampling
    mean: Float[Array, " rows"]
    mixer: _Mixer
    noise: Float[Array, " p"]
    places: HostArray = eqx.field(static=True)

    @property
    def operators(self) -> list[tuple[str, Any]]:
        return [(kind.name, kind.operator) for kind in self.sampling.types if kind.operator]

    def predict(self, t: Scalar, x: Any, inputs: Inputs) -> Float[Array, " p"]:
        departures, periods = self.sampling.interpolate(flat(x)) - self.mean, self.sampling.periods
        return self.mixer(departures if periods is None else nearest(departures, 0.0, periods))

    def locate(self, entries: np.ndarray) -> np.ndarray:
        return self.places.values[:, : entries.shape[1]]


def _stay(t: Scalar, x: Any, inputs: Inputs) -> Any:
    return x


def _at_once(
    state: State, method: Method, observer: _AtReports, departures: Array, key: PRNGKeyArray
) -> Iterator[Move]:
    """One cycle of `assimilate`, for a method that reads the state again as it goes."""
    dtype, arrays = departures.dtype, {}
    limits.check_fits(
        f"{type(method).__name__}, which cannot work in tiles,",
        4 * state.members * sum(field.size for field in state.fields) * dtype.itemsize,
        "Use ETKF with a taper.",
    )
    for field in state.fields:
        values = np.where(field.is_land(), 0, state.stacks[field.name][:]).astype(dtype)
        arrays[field.name] = gathered(values, field.period) if field.period else values
    dynamics = Map(_stay, 0.0, grid=state.grid)
    model = StateSpaceModel(dynamics, observer, Samples(arrays))
    record = Observations([0.0], departures[None])
    result = assimilate(model, record, method, key=key, save="ensemble")
    if result.log_weights is not None:
        raise _unfit(method)
    for field in (field for field in state.fields if not field.held):
        change = result.ensemble[field.name][0] - arrays[field.name]  # pyright: ignore
        yield Move(field, slice(None), slice(None), change)
