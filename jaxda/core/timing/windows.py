"""Regroup a record so that each row holds all the observations of one window."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.observations import Observations, check_record
from jaxda.core.timing.times import parse_moment, time_labels
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced, with_fields


def in_windows(record: Observations, ends: Any, inputs: Any) -> Observations:
    _check(record, inputs)
    axis, labels = record.axis.plain, np.atleast_1d(time_labels("ends", ends))
    ends = np.array([axis.locate("ends", parse_moment("ends", end)) for end in labels])
    if len(ends) == 0 or (np.diff(ends) <= 0).any():
        raise InputError("ends must be at least one time, in increasing order.")
    owners = np.searchsorted(ends + 4 * axis.rounding, axis.values)
    if owners[-1] == len(ends):
        raise InputError(
            f"The observations from {axis.label(int(owners.argmax()))} on come after the last of "
            "the ends. Add a later end, or select the earlier times first."
        )
    positions, details = record.positions, record._details
    # A fixed network keeps whole rows, so that a column is still one instrument.
    kept = np.ones(record.values.shape, bool) if positions is None else ~np.isnan(positions[..., 0])
    times, columns = np.nonzero(kept if details is None else details.rows >= 0)
    windows = owners[times]
    slots = np.arange(len(windows)) - np.searchsorted(windows, windows)
    shape = len(ends), int(slots.max(initial=0)) + 1

    def regrouped(table: Any, fill: float = np.nan) -> Any:
        if is_traced(table):
            empty = jnp.full((*shape, *table.shape[2:]), fill, table.dtype)
            return empty.at[windows, slots].set(table[times, columns])
        empty = np.full((*shape, *table.shape[2:]), fill, table.dtype)
        empty[windows, slots] = np.asarray(table)[times, columns]
        return empty

    ages = np.broadcast_to(np.maximum(ends[owners] - axis.values, 0)[:, None], kept.shape)
    repeats = shape[1] // kept.shape[1] if positions is None else 1
    named: Any = {
        name: None if own is None or positions is not None else own * repeats
        for name, own in (("names", record.names), ("units", record.units))
    }
    if details is not None:
        listed = HostArray(details.table.values[times, columns])
        details = replace(details, table=listed)
        details = details.scattered(shape, windows, slots)
    grouped = Observations(
        axis.before(np.zeros(len(ends), int), axis.values[0] - ends),
        regrouped(record.values),
        None if record.noise is None else regrouped(record.noise, 1.0),
        inputs,
        positions=None if positions is None else regrouped(positions),
        **named,
    )
    ages = HostArray(regrouped(ages, 0.0))
    return with_fields(grouped, _details=details, _ages=ages, _repeats=repeats, _axes=record._axes)


def _check(record: Observations, inputs: Any) -> None:
    check_record(record)
    if record._ages is not None:
        raise InputError("The record is in windows already. Start from the one that it came from.")
    if record.noise is not None and record.noise.ndim == 3:
        raise InputError("Windows of observations need independent errors: give variances.")
    if jax.tree.leaves(record.inputs) and inputs is None:
        raise InputError(
            "Covariates hold over a whole window, so give in_windows the inputs at its ends."
        )
