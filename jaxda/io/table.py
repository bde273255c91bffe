"""Columns of text that remember where they came from. Every file format is read into these."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxda.core.errors import InputError

_MOST_LISTED = 60
_WITH_UNITS = re.compile(r"(.*\S)\s*(?:\(([^()]+)\)|\[([^\[\]]+)\])")


@dataclass(frozen=True)
class Column:
    """One column's trimmed cells, and the line of the file on which each stands."""

    path: Path
    name: str
    units: str
    cells: pd.Series
    lines: np.ndarray

    def fault(self, row: int, complaint: str) -> InputError:
        cell = self.cells.iloc[row]
        shown = repr(cell if len(cell) <= 40 else cell[:40] + "...") if cell else "the empty cell"
        return InputError(
            f"{self.path}, line {self.lines[row]}: {shown} in column {self.name!r} {complaint}"
        )

    def refuse(self, bad: np.ndarray, complaint: str) -> None:
        """Raise for the first row that is bad."""
        if bad.any():
            raise self.fault(int(bad.argmax()), complaint)


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, and what was assumed or skipped to get them."""

    columns: dict[str, Column]
    separator: str | None
    notes: tuple[str, ...]


def matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Which cells are wholly this pattern."""
    whole = re.compile(pattern, re.ASCII).fullmatch
    return np.fromiter((whole(cell) is not None for cell in cells.to_numpy()), bool, len(cells))


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


def split_units(heading: str) -> tuple[str, str]:
    """The name and the units of a heading such as "depth (m)"."""
    found = _WITH_UNITS.fullmatch(heading) if len(heading) < 200 else None
    return (found[1], found[2] or found[3]) if found else (heading, "")


class Headings:
    """A header row, in which a name is found exactly, or else loosely, or else without units."""

    def __init__(self, headings: Sequence[str]) -> None:
        self.headings = list(headings)
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        self._bare: dict[str, list[int]] = {}
        for index, heading in enumerate(headings):
            self._exact.setdefault(heading, []).append(index)
            self._loose.setdefault(_plain(heading), []).append(index)
            self._bare.setdefault(_plain(split_units(heading)[0]), []).append(index)

    def candidates(self, name: str) -> list[int]:
        plain = _plain(name)
        return self._exact.get(name) or self._loose.get(plain) or self._bare.get(plain, [])

    def locate(self, name: str, place: str, hint: str = "") -> int:
        found = self.candidates(name)
        if len(found) > 1:
            both = " and ".join(f"{i + 1} ({self.headings[i]!r})" for i in found[:2])
            raise InputError(
                f"{place}: {name!r} could be columns {both}. Give the exact name, or rename one."
            )
        if not found:
            named = [heading[:60] for heading in self.headings if heading]
            listed = ", ".join(map(repr, named[:_MOST_LISTED]))
            more = f" and {len(named) - _MOST_LISTED} more" if len(named) > _MOST_LISTED else ""
            close = difflib.get_close_matches(name, named, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"{place}: there is no column {name!r}. "
                f"The columns are {listed}{more}.{guess}{hint}"
            )
        return found[0]
