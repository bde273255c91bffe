"""What a user can say about a file of observations."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class Strict(BaseModel):
    """A table of settings that refuses unknown keys and converts no types."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class ReadOptions(Strict):
    """Each option settles something that a file can leave ambiguous."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] = []
    keep: list[float] = []
    day_first: bool | None = None
    time_format: str | None = None
    time_zone: str | None = None
    sort: bool = False
    duplicates: Literal["first", "last"] | None = None
