"""From an experiment file to the arguments of `assimilate`."""

import hashlib
import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from jaxda import observe
from jaxda.core import Dynamics, Gaussian, Observations, StateSpaceModel
from jaxda.core.bounded import Bounded
from jaxda.core.observer import Observer
from jaxda.core.tables.options import ReadOptions
from jaxda.core.timing.times import parse_moment
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.io.experiment.building import build, is_users_own
from jaxda.io.experiment.schema import (
    ExperimentFile,
    MethodTable,
    ObservationsTable,
    parse_experiment,
)
from jaxda.io.experiment.user_code import UserCode, UserCodeError
from jaxda.io.tables.observations import Reading, read_record
from jaxda.io.tables.text import read_bytes, read_text

_RUN_KEYS = tuple(key for key in MethodTable.model_fields if key != "name")


@dataclass(frozen=True)
class Experiment:
    """An experiment file, with its objects built and its observations read."""

    path: Path
    text: str
    settings: ExperimentFile
    file: Path
    reading: Reading
    model: StateSpaceModel
    method: Method
    code: UserCode

    @property
    def observations(self) -> Observations:
        return self.reading.observations

    @property
    def files(self) -> list[Path]:
        """Everything that was read, which no output may replace."""
        return [self.path, self.file, *self.code.files]

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of `assimilate` that the file gives."""
        given = {key: getattr(self.settings.method, key) for key in _RUN_KEYS}
        return {"key": self.settings.seed} | {k: v for k, v in given.items() if v is not None}

    def describe(self) -> list[str]:
        """What was read, and what was assumed."""
        return list(self.reading.description)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Report what goes wrong in a run by the file, or the line of code, that it came from."""
        with _named(f"{self.path}:"), self.code.blamed(), _within_memory():
            yield

    @property
    def smooths(self) -> bool:
        return bool(self.settings.method.lag) or self.settings.method.lag_steps is not None

    @property
    def identity(self) -> dict[str, Any]:
        """By dotted key, all that must stay the same for a run to go on."""
        # How the file is named and read does not matter: its values are compared themselves.
        ignored: Any = {"format": True, "observations": {"file", "time", *ReadOptions.model_fields}}
        given = self.settings.model_dump(mode="json", exclude=ignored, exclude_defaults=True)
        for file in self.code.files:
            source = read_bytes(file).replace(b"\r\n", b"\n")
            given[f"the checksum of {file.name}"] = hashlib.sha256(source).hexdigest()[:12]
        return dict(_dotted(given))


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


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
    text, assumed_code_page = read_text(path)
    try:
        return _loaded(path, text)
    except InputError as error:
        if not assumed_code_page:
            raise
        raise type(error)(
            f"{error} ({path} is not UTF-8, so it was taken as Windows-1252. If that garbled a "
            "name, save it as UTF-8.)"
        ) from None


def _loaded(path: Path, text: str) -> Experiment:
    code = UserCode(path.parent)
    with _named(f"{path}:"):
        settings = parse_experiment(text)
        part, table = settings.dynamics, settings.observations
        dynamics = build("dynamics", part.name, part.arguments, Dynamics, code)
        settings = _with_own_gate(settings, code)
        part = settings.method
        method = build("method", part.name, part.arguments, Method, code, _RUN_KEYS)
        with _named("[initial]"):
            initial = Gaussian(settings.initial.mean, settings.initial.cov)

    file = path.parent / os.path.expanduser(table.file)
    reading = read_record(file, table, place=f"{path}: [observations] ")
    with _named(f"{path}: [observations]"):
        observer = _observer(table, reading.observations, initial.layout.size)
    if (start := settings.initial.start) is not None:
        with _named(f"{path}: [initial]"):
            start = reading.observations.axis.locate("start", parse_moment("start", start))
    with _named(f"{path}: [bounds]"):
        bounds = None if settings.bounds is None else Bounded(**settings.bounds.model_dump())
    model = StateSpaceModel(dynamics, observer, initial, start, bounds=bounds)
    return Experiment(path, text, settings, file, reading, model, method, code)


def _with_own_gate(settings: ExperimentFile, code: UserCode) -> ExperimentFile:
    """If a user's method has an argument named `gate`, the file's key is for that."""
    table = settings.method
    if table.gate is None or not is_users_own(table.name):
        return settings
    taken = inspect.signature(code.find(table.name)).parameters.values()
    if not any(each.name == "gate" or each.kind == each.VAR_KEYWORD for each in taken):
        return settings
    own = table.model_copy(update={"gate": None})
    own.__pydantic_extra__ = table.arguments | {"gate": table.gate}
    return settings.model_copy(update={"method": own})


def _observer(table: ObservationsTable, observations: Observations, size: int) -> Observer:
    given = [k for k in ("noise", "noise_columns", "std_columns") if getattr(table, k) is not None]
    if len(given) != 1:
        raise InputError(
            "needs exactly one of noise (the variance of the errors), noise_columns and "
            f"std_columns, but has {' and '.join(given) or 'none'}."
        )
    # Points read a field, which is the whole state or the entries at `indices`.
    count = None if table.positions else observations.values.shape[1]
    if table.indices is not None and count not in (None, len(table.indices)):
        raise InputError(
            f"indices needs one item for each of the {count} columns, but has {len(table.indices)}."
        )
    if table.indices is not None:
        return observe.Subset(table.indices, table.noise)
    if count not in (None, size):
        raise InputError(
            f"columns names {count}, but the state (initial.mean) has {size} entries. Say which "
            "entry each column observes, counting from 0, as in indices = [0]."
        )
    return observe.Identity(table.noise)
