"""From an experiment file to the arguments of `assimilate`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxda import observe
from jaxda.core.distributions import Gaussian
from jaxda.core.dynamics import Dynamics
from jaxda.core.errors import InputError
from jaxda.core.observations import Observations
from jaxda.core.observer import Observer
from jaxda.core.problem import StateSpaceModel
from jaxda.core.result import Result
from jaxda.core.times import TimeAxis, parse_moment
from jaxda.filters.driver import assimilate
from jaxda.filters.method import Method
from jaxda.io.dataset import to_dataset
from jaxda.io.parts import build
from jaxda.io.schema import ExperimentFile, MethodTable, ObservationsTable, parse_experiment
from jaxda.io.series import Series, read_series
from jaxda.io.text import read_text
from jaxda.io.user_code import UserCode, UserCodeError

_RUN_KEYS = tuple(key for key in MethodTable.model_fields if key != "name")


@dataclass(frozen=True)
class Experiment:
    """An experiment file, with its objects built and its observations read."""

    path: Path
    text: str
    settings: ExperimentFile
    series: Series
    model: StateSpaceModel
    observations: Observations
    method: Method
    code: UserCode

    @property
    def files(self) -> list[Path]:
        """Everything that was read, which no output may replace."""
        return [self.path, self.series.path, *self.code.files]

    @property
    def names(self) -> list[str]:
        """What each observed column holds."""
        return [self._transformed(name) for name in self.settings.observations.columns]

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `assimilate` that the file gives."""
        given = {key: getattr(self.settings.method, key) for key in _RUN_KEYS}
        return {"key": self.settings.seed} | {k: v for k, v in given.items() if v is not None}

    def _transformed(self, text: str) -> str:
        transform = self.settings.observations.transform
        return f"{transform}({text})" if transform and text else text

    def describe(self) -> list[str]:
        """What was read, and what was assumed."""
        lines, table = self.series.describe(), self.settings.observations
        if self.observations.dates is not None and table.time_unit is None:
            lines.append(
                f"  note: one unit of model time is {_time_unit(table, self.series)}, the most "
                "common step (see time_unit)"
            )
        if table.transform:
            lines.append("  note: the state, the noise and the results are of the logarithms")
        return lines

    def run(self, *, progress: bool = False) -> Result:
        with _named(f"{self.path}:"), self.code.blamed(), _within_memory():
            return assimilate(
                self.model, self.observations, self.method, progress=progress, **self.options
            )

    def dataset(self, result: Result) -> xr.Dataset:
        """The result, with the observations and all that is needed to trace where it came from."""
        table = self.settings.observations
        units = [self._transformed(self.series.units[name]) for name in table.columns]
        dataset = to_dataset(result, observations=self.observations, names=self.names, units=units)
        # Not as `units`, which readers of netCDF would try to decode as a calendar.
        time_units = self.series.units[table.time] * (result.dates is None)
        dataset["time"].attrs["long_name"] = table.time + f" ({time_units})" * bool(time_units)
        dataset.attrs["experiment"] = self.text
        return dataset


@contextmanager
def _named(place: str) -> Iterator[None]:
    """Say where in the experiment an argument that the library refuses came from."""
    try:
        yield
    except UserCodeError:
        raise
    except InputError as error:
        raise InputError(f"{place} {error}") from None


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise InputError("the run does not fit in memory. Reduce members, lag or save.") from None


def load_experiment(path: Path) -> Experiment:
    """Read and check an experiment. This runs any Python file that it names."""
    text, code = read_text(path)[0], UserCode(path.parent)
    with _named(f"{path}:"):
        settings = parse_experiment(text)
        part, table = settings.dynamics, settings.observations
        dynamics = build("dynamics", part.name, part.arguments, Dynamics, code)
        part = settings.method
        method = build("method", part.name, part.arguments, Method, code, _RUN_KEYS)
        with _named("[initial]"):
            initial = Gaussian(settings.initial.mean, settings.initial.cov)
        with _named("[observations]"):
            observer = _observer(table, initial.layout.size)

    errors = table.noise_columns or table.std_columns or []
    file = path.parent / os.path.expanduser(table.file)
    series = read_series(file, table.time, [*table.columns, *errors, *table.inputs], table)
    with _named(f"{path}: [observations]"):
        axis = TimeAxis.parse(series.times, _time_unit(table, series))
    if (start := settings.initial.start) is not None:
        with _named(f"{path}: [initial]"):
            start = axis.locate("start", parse_moment("start", start))
    model = StateSpaceModel(dynamics, observer, initial, start)
    observations = Observations(
        axis, _values(table, series), _noise(table, series), _inputs(table, series, axis)
    )
    return Experiment(path, text, settings, series, model, observations, method, code)


def _observer(table: ObservationsTable, size: int) -> Observer:
    count = len(table.columns)
    if len(set(table.columns)) < count:
        raise InputError("columns names a column twice, which would count its values twice.")
    if table.time in table.columns:
        raise InputError(f"columns holds {table.time!r}, which is the time.")
    given = [k for k in ("noise", "noise_columns", "std_columns") if getattr(table, k) is not None]
    if len(given) != 1:
        raise InputError(
            "needs exactly one of noise (the variance of the errors), noise_columns and "
            f"std_columns, but has {' and '.join(given) or 'none'}."
        )
    for key in ("noise_columns", "std_columns", "indices"):
        if (items := getattr(table, key)) is not None and len(items) != count:
            raise InputError(
                f"{key} needs one item for each of the {count} columns, but has {len(items)}."
            )
    if table.transform and table.noise is None:
        raise InputError(
            f"{given[0]} cannot be used with transform, which changes the units of the errors. "
            "Give noise, the variance of the logarithm."
        )
    if table.indices is not None:
        return observe.Subset(table.indices, table.noise)
    if count != size:
        raise InputError(
            f"columns names {count}, but the state (initial.mean) has {size} entries. Say which "
            "entry each column observes, counting from 0, as in indices = [0]."
        )
    return observe.Identity(table.noise)


def _time_unit(table: ObservationsTable, series: Series) -> str | None:
    if table.time_unit is not None or series.times.dtype.kind != "M":
        return table.time_unit
    if (step := series.common_step()) is None:
        raise InputError('one date has no step, so add time_unit, as in time_unit = "1h".')
    return step[0]


def _values(table: ObservationsTable, series: Series) -> np.ndarray:
    values = series.stack(table.columns)
    if np.isnan(values).all():
        raise InputError(
            f"{series.path}: every value of {', '.join(map(repr, table.columns[:8]))} is missing."
        )
    if table.transform is None:
        return values
    for name in table.columns:
        series.refuse(
            name,
            series.values[name] <= 0,
            "which has no logarithm. List it under missing, or remove transform.",
        )
    return np.log(values)


def _noise(table: ObservationsTable, series: Series) -> np.ndarray | None:
    if (names := table.noise_columns or table.std_columns) is None:
        return None
    for name, observed in zip(names, table.columns, strict=True):
        unusable = ~np.isnan(series.values[observed]) & ~(series.values[name] > 0)
        series.refuse(name, unusable, f"but the error of {observed!r} must be positive.")
    return series.stack(names) ** (2 if table.std_columns else 1)


def _inputs(
    table: ObservationsTable, series: Series, axis: TimeAxis
) -> dict[str, np.ndarray] | None:
    inputs = {}
    for name in table.inputs:
        values = series.values[name]
        gaps = np.isnan(values)
        if gaps.all():
            raise InputError(f"{series.path}: every value of the input {name!r} is missing.")
        if not table.interpolate_inputs:
            series.refuse(
                name,
                gaps,
                "but the model needs its inputs at every time. Add interpolate_inputs = true.",
            )
        inputs[name] = np.interp(axis.values, axis.values[~gaps], values[~gaps])
    return inputs or None
