"""The keys of an experiment file."""

import datetime
import re
import tomllib
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from jaxda.core.tables.options import Strict, listed
from jaxda.errors import InputError
from jaxda.io.options import Names, RecordOptions, explain

FORMAT = 1


def holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(holds_only_numbers, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _numbers(value: Any) -> Any:
    if not holds_only_numbers(value):
        raise ValueError("a number or a list of numbers")
    return value


Numbers = Annotated[Any, BeforeValidator(_numbers)]


class Part(Strict):
    """A class by name. The other keys are its constructor's arguments."""

    model_config = ConfigDict(extra="allow")

    name: str

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_extra or {}


class MethodTable(Part):
    """The method. Its declared keys other than the name are arguments of `assimilate`."""

    members: int | None = None
    lag: int | Literal["all"] | None = None
    lag_steps: int | Literal["all"] | None = None
    save: Names | None = None
    gate: Any = None  # `assimilate` checks it


class InitialTable(Strict):
    mean: Numbers
    cov: Numbers
    start: float | str | datetime.datetime | datetime.date | None = None


class ObservationsTable(RecordOptions):
    file: str
    columns: Annotated[Names, Field(min_length=1)]  # pyright: ignore[reportGeneralTypeIssues]
    noise: Numbers = None
    indices: Annotated[list[int], BeforeValidator(listed)] | None = None


class BoundsTable(Strict):
    low: float | None = None
    high: float | None = None
    quantiles: bool = False


class ExperimentFile(Strict):
    format: Annotated[int, Field(ge=1)] = FORMAT
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    dynamics: Part
    initial: InitialTable
    observations: ObservationsTable
    method: MethodTable
    bounds: BoundsTable | None = None


def parse_experiment(text: str) -> ExperimentFile:
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " In a path, write / for \\." if "'\\'" in str(error) or "hex" in str(error) else ""
        if not hint and (place := re.search(r"at line (\d+)", str(error))):
            # Its repr shows what an editor hides, such as a no-break space.
            line = text.split("\n")[int(place[1]) - 1]
            hint = f" The line is {line!r:.100}."
        raise InputError(f"not valid TOML: {error}.{hint}") from None
    # Before the keys, which a newer format may have changed.
    if isinstance(version := content.get("format"), int) and version > FORMAT:
        raise InputError(
            f"the file has format {version}, but this jaxda reads up to format {FORMAT}. "
            "Upgrade jaxda."
        )
    try:
        return ExperimentFile.model_validate(content)
    except ValidationError as error:
        raise InputError(explain(error, ExperimentFile)) from None
