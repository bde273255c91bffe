"""What `analyze` returns."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jaxda.apps.analyze.state import State, load
from jaxda.apps.analyze.update import Update
from jaxda.core.angles import gathered, nearest
from jaxda.core.arguments import hyperparameter
from jaxda.core.grids.fields import Field
from jaxda.core.results.feedback import Flag
from jaxda.errors import AssimilationWarning, InputError
from jaxda.io.grids.ensembles import Ensemble
from jaxda.io.tables.reports import ReportTable
from jaxda.localization.tapers import Taper, each_taper, tapers_in
from jaxda.numerics.trees import is_traced, with_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Rerun(NamedTuple):
    """An analysis as JAX arrays.

    Attributes:
        ensemble: each variable, with its members first and NaN on land. An angle is not wrapped.
        predicted: each member's value of each row of the table; NaN if the row cannot be placed.
            An angle lies in the turn that is nearest to the report.
    """

    ensemble: dict[str, Float[Array, "M ..."]]
    predicted: Float[Array, "M rows"]


class Workings(NamedTuple):
    """What an analysis keeps so as to be run again, and drawn."""

    prior: Ensemble
    fields: tuple[Field, ...]
    table: ReportTable
    method: Any
    update: Update
    flags: np.ndarray
    increments: Mapping[str, np.ndarray]  # of the mean, (slabs, columns)
    dataset: Callable[[], xr.Dataset]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The analysed ensemble, and what became of every report.

    Attributes:
        feedback: the table, with `flag`, `prior_mean`, `prior_spread`, `analysis_mean`,
            `analysis_spread`, and `repeated`, which is true if an earlier row says the same.
        summary: for each type, the count of each flag; the bias and RMS of report less prior and
            report less analysis, for the used rows and the passive ones; and the error as it was
            given and as Desroziers' method estimates it.
        files: what was written: the ensemble's files, and then the feedback.
        notes: what was assumed or skipped in reading the prior and the table.
        description: a few lines on what was understood of the prior.
    """

    feedback: pd.DataFrame = field(repr=False)
    summary: pd.DataFrame
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    _workings: Workings = field(repr=False)
    description: tuple[str, ...] = field(default=(), repr=False)

    @cached_property
    def ensemble(self) -> xr.Dataset:
        """A Dataset like the prior. If it was written to files, it is read from them."""
        return self._workings.dataset()

    def plot(self) -> "Figure":
        """A map of the increment of the mean, and of the reports, for each variable."""
        from jaxda.apps.analyze.figure import draw_increments

        own = self._workings
        kinds = own.update.sampling.kinds, own.update.sampling.types
        return draw_increments(own.fields, own.increments, own.table, own.flags, *kinds)

    def rerun(self, values: Any = None, errors: Any = None, half_width: Any = None) -> Rerun:
        """The same analysis as a function for `grad`, `vmap` and `jit`, with the flags held fixed.

        Args:
            values, errors: one for each row of the table, in the prior's units; by default the
                table's.
            half_width: in km. A traced one must not exceed the taper's `max_half_width`.
        """
        own, state = self._workings, self._prior
        method = own.method
        if half_width is not None:
            if not tapers_in(method):
                raise InputError("half_width needs a method with a taper, but this one has none.")
            method = each_taper(lambda taper: _with_width(taper, half_width), method)
        values = _column("values", values, own.table.values)
        errors = _column("errors", errors, own.table.errors)
        dtype, stacks = jnp.result_type(float), {}
        for part in state.fields:
            stack = np.where(part.is_land(), 0, state.stacks[part.name])
            stacks[part.name] = jnp.asarray(
                gathered(stack, part.period) if part.period else stack, dtype
            )  # pyright: ignore
        for part, slabs, columns, change in own.update.moves(state, method, values, errors):
            fixed = np.broadcast_to(state.fixed[part.name][slabs, columns], change.shape)
            change = jnp.where(fixed, 0, change)
            stacks[part.name] = stacks[part.name].at[:, slabs, columns].add(change)
        stacks |= {name: jnp.clip(stacks[name], *ends) for name, ends in state.bounds.items()}

        sampling, members = own.update.sampling, state.members
        flat = jnp.hstack([stacks[part.name].reshape(members, -1) for part in state.fields])
        predicted = jax.vmap(sampling.interpolate)(flat)
        if (periods := sampling.periods) is not None:
            predicted = gathered(predicted, periods)
            mean = predicted.mean(axis=0)
            predicted += jax.lax.stop_gradient(nearest(mean, values, periods) - mean)[None]
        ensemble, layouts = {}, own.prior.understood.fields
        for part in state.fields:
            land = np.broadcast_to(part.is_land(), stacks[part.name].shape)
            ensemble[part.name] = layouts[part.name].unstacked(
                jnp.where(land, jnp.nan, stacks[part.name])
            )  # pyright: ignore
        placed = np.broadcast_to(np.asarray(sampling.flags) == Flag.USED, predicted.shape)
        return Rerun(ensemble, jnp.where(placed, predicted, jnp.nan))

    @cached_property
    def _prior(self) -> State:
        # Its doubts were voiced when it was first read.
        with warnings.catch_warnings(action="ignore", category=AssimilationWarning):
            return load(self._workings.prior, self._workings.fields, None, ExitStack())


def _column(name: str, given: Any, default: np.ndarray) -> Any:
    if given is None:
        return default
    column = given if is_traced(given) else np.asarray(given, float)
    if column.shape != default.shape:
        raise InputError(
            f"{name} needs one number for each of the table's {len(default)} rows, but has shape "
            f"{column.shape}."
        )
    return column


def _with_width(taper: Taper, half_width: Any) -> Taper:
    width = hyperparameter("half_width", half_width, positive=True)
    if not is_traced(width):
        return with_fields(taper.with_room(float(width)), half_width=width)
    message = (
        f"half_width must be positive and at most max_half_width, {taper.max_half_width:g} km. "
        "Give the taper of the analysis a larger max_half_width."
    )
    width = eqx.error_if(width, with_fields(taper, half_width=width).exceeds_its_room(), message)
    return with_fields(taper, half_width=width)
