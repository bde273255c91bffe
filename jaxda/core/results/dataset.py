"""Estimates and results as labelled datasets."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxda.core.arguments import instance_of
from jaxda.core.observations import Observations
from jaxda.core.results.conventions import (
    file_attributes,
    text_labels,
    time_variable,
    unit_attributes,
)
from jaxda.core.results.result import Estimate, Result
from jaxda.core.stacks import widened
from jaxda.core.timing.times import TimeAxis
from jaxda.errors import InputError
from jaxda.numerics.devices import on_host
from jaxda.numerics.trees import is_traced

FORMAT_VERSION = 1

Dims = Sequence[str] | Mapping[str, Sequence[str]] | None

_DIAGNOSTICS = {
    "log_likelihoods": "log-density of the observations at this time, given the earlier ones",
    "ess": "effective sample size",
    "degeneracy": "members over the effective sample size",
    "innovation": "observation less its forecast",
    "innovation_variance": "variance that the filter expected of the innovation",
}


def to_dataset(
    estimate: Estimate,
    *,
    observations: Observations | None = None,
    names: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
    dims: Dims = None,
) -> xr.Dataset:
    """`Estimate.to_xarray`, which describes the options."""
    instance_of("estimate", estimate, Estimate, "the result of da.assimilate")
    _check_single(estimate)
    dataset = xr.Dataset(attrs=file_attributes(FORMAT_VERSION, "Estimates of a state"))
    if (unit := estimate.axis.unit) is not None:
        dataset.attrs["time_origin"] = str(estimate.axis.origin)
        dataset.attrs["time_unit_seconds"] = float(unit / np.timedelta64(1, "s"))
    is_result = isinstance(estimate, Result)
    _add_estimate(dataset, estimate, "", "filtered " * is_result, estimate.axis, dims)
    if is_result:
        _add_result(dataset, estimate, dims)
    if observations is not None:
        observations = _add_observations(dataset, observations, estimate.axis)
        names = observations.names if names is None else names
        units = observations.units if units is None else units
    _label_columns(dataset, names, units)
    if any(own.encoding.get("dtype", own.dtype) == np.int64 for own in dataset.variables.values()):
        dataset.attrs["Conventions"] = "CF-1.9"  # the first to allow such integers
    return dataset


def _check_single(estimate: Estimate) -> None:
    if is_traced(estimate):
        raise InputError("A traced estimate has no values: call to_xarray outside jit and vmap.")
    batched = isinstance(estimate, Result) and estimate.log_likelihoods.ndim != 1
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(estimate.mean)}
    if batched or lengths != {(len(estimate.axis),)}:
        raise InputError(
            "This is a batch of runs. Take one, with jax.tree.map(lambda x: x[0], result), and "
            "join their datasets with xarray.concat."
        )


def _add(dataset: xr.Dataset, name: str, dims: Sequence[str], values: Any, meaning: str) -> None:
    if name in dataset.variables:
        raise InputError(f"Two arrays would both be named {name!r}: rename a leaf of the state.")
    shape = np.shape(values)
    for dim, size in zip(dims, shape, strict=True):
        if dims.count(dim) > 1 or dataset.sizes.get(dim, size) != size:
            raise InputError(
                f"{name}, of shape {shape}, cannot have the dimensions {tuple(dims)}: {dim!r} is "
                "already in use."
            )
    # A copy, since JAX's own buffers are read-only.
    dataset[name] = xr.Variable(dims, np.array(on_host(values)), {"long_name": meaning})


def _leaves(state: Any) -> list[tuple[str, Any]]:
    """Each array of a state, and a name that netCDF accepts; "" if the state is one array."""
    return [
        (re.sub(r"\W", "_", jax.tree_util.keystr(path, simple=True, separator="_")), leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def leaf_names(state: Any) -> list[str]:
    return [name for name, _ in _leaves(state)]


def _state_dims(state: Any, dims: Dims) -> dict[str, list[str]]:
    ranks = {name: leaf.ndim - 1 for name, leaf in _leaves(state)}
    if isinstance(dims, Mapping) and (unknown := set(dims) - set(ranks)):
        raise InputError(f"dims names {sorted(unknown)}, but the state's leaves are {list(ranks)}.")
    chosen = {}
    for name, rank in ranks.items():
        given = dims.get(name) if isinstance(dims, Mapping) else dims
        stem = f"state_{name}" if name else "state"
        default = [stem] if rank == 1 else [f"{stem}_{axis}" for axis in range(rank)]
        chosen[name] = default if given is None else _strings(given)
        if len(chosen[name]) != rank:
            raise InputError(
                f"dims must name the {rank} axes of {name or 'the state'}, but is {given!r}."
            )
    return chosen


def _strings(items: Sequence[str]) -> list[str]:
    return [items] if isinstance(items, str) else [str(item) for item in items]


def _times(dim: str, axis: TimeAxis) -> xr.Variable:
    labels, count = axis.labels, axis.count
    if count is None:
        return time_variable(dim, labels, "time" if axis.unit is None else "time in UTC")
    if count.durations:
        labels = np.rint(labels * count.tick.astype(np.int64)).astype("timedelta64[us]")
    return time_variable(dim, labels, "time", count.units, count.calendar)


def _add_estimate(
    dataset: xr.Dataset, estimate: Estimate, prefix: str, kind: str, main: TimeAxis, dims: Dims
) -> None:
    time = "time" if estimate.axis == main else f"{prefix}time"
    if time not in dataset.coords:
        dataset[time] = _times(time, estimate.axis)
    axes = _state_dims(estimate.mean, dims)
    for field, leading in (("mean", [time]), ("variance", [time]), ("ensemble", [time, "member"])):
        for leaf, values in _leaves(getattr(estimate, field)):
            name = prefix + field + f"_{leaf}" * bool(leaf)
            meaning = kind + field + f" of {leaf}" * bool(leaf)
            _add(dataset, name, leading + axes[leaf], values, meaning)
    for field, trailing in (("log_weights", ["member"]), ("covariance", ["entry", "other_entry"])):
        if (values := getattr(estimate, field)) is not None:
            _add(dataset, prefix + field, [time, *trailing], values, kind + field.replace("_", "-"))


def _add_result(dataset: xr.Dataset, result: Result, dims: Dims) -> None:
    smoothing = result.smooths
    for kind, estimate in (
        ("smoothed", result.smoothed if smoothing else None),
        ("forecast", result.forecast),
        ("revised", result.revised),
    ):
        if estimate is not None:
            _add_estimate(dataset, estimate, f"{kind}_", f"{kind} ", result.axis, dims)
    for name, meaning in _DIAGNOSTICS.items():
        if (values := getattr(result, name)) is not None:
            _add(dataset, name, ["time", "column"][: values.ndim], values, meaning)
            dataset[name].attrs |= {"units": "1"} if values.ndim == 1 else {}
    dataset.attrs.update(
        log_likelihood=float(result.log_likelihood), lag=result.lag, status=result.status.message
    )


def _add_observations(
    dataset: xr.Dataset, observations: Observations, axis: TimeAxis
) -> Observations:
    instance_of("observations", observations, Observations, "da.Observations(times, values)")
    mine, theirs = axis.labels, observations.axis.labels
    if (mine.dtype.kind == "M") != (theirs.dtype.kind == "M") or not np.array_equal(mine, theirs):
        raise InputError("observations must be at the same times as the estimate.")
    if observations._is_padded:  # the result of a stack has the width of its fullest record
        width = max(dataset.sizes.get("column", 0), observations.values.shape[1])
        observations = widened(observations, width)
    _add(dataset, "observations", ["time", "column"], observations.values, "observations")
    if (noise := observations.noise) is not None:
        dims = ["time", "column", "other_column"][: noise.ndim]
        _add(dataset, "observation_noise", dims, noise, "variance of the observation errors")
    if (positions := observations.positions) is not None:
        dims = ["time", "column", "coordinate"]
        _add(dataset, "observation_positions", dims, positions, "where each observation lies")
    return observations


def _label_columns(
    dataset: xr.Dataset, names: Sequence[str] | None, units: Sequence[str] | None
) -> None:
    count = dataset.sizes.get("column", 0)
    for option, coordinate, given in (("names", "column", names), ("units", "column_units", units)):
        if given is None:
            continue
        if len(labels := _strings(given)) != count:
            raise InputError(
                f"{option} needs one item for each of the {count} observed columns, but has "
                f"{len(labels)}."
            )
        if any(labels):
            meaning = f"{option} of the observed columns"
            dataset.coords[coordinate] = text_labels("column", labels, meaning)
    if units is not None and len(shared := set(_strings(units))) == 1:
        powers = {"observations": 1, "innovation": 1}
        powers |= {"observation_noise": 2, "innovation_variance": 2}
        for name in powers.keys() & dataset.data_vars.keys():
            dataset[name].attrs |= unit_attributes(
                min(shared), powers[name], name == "observations"
            )
