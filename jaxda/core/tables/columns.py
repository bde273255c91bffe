"""Columns that remember where they came from. Every file format is read into these."""

import abc
import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxda.errors import InputError

MISSING_WORDS = frozenset(["", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#nv", "<na>"])
SAMPLED = 100
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?")
_MOST_LISTED = 60
_BLOCK = 2**15
_DIGITS_ALIKE = str.maketrans("2345678", "1111111")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_WITH_UNITS = re.compile(r"(.*\S)\s*(?:\(([^()]+)\)|\[([^\[\]]+)\])")


@dataclass(frozen=True)
class Parsed:
    """What a parser made of a column. Its text is slow to make, and so waits until it is needed.

    Attributes:
        load: gives the text. `head` is its first cells.
        numbers: the values, if every cell is missing or a plain number with the mark `decimal`.
        raw: the cells as bytes of one width, if they are to be read as dates.
    """

    load: Callable[[], pd.Series]
    head: pd.Series
    decimal: str = "."
    numbers: np.ndarray | None = None
    raw: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Parsed":
        numbers, raw = (None if part is None else part[rows] for part in (self.numbers, self.raw))

        def load() -> pd.Series:
            if raw is None:
                return self.load().iloc[rows].reset_index(drop=True)
            return pd.Series([cell.decode().strip() for cell in raw.tolist()], dtype=object)

        head = self.head.iloc[rows[: int(np.argmax(np.r_[rows, len(self.head)] >= len(self.head)))]]
        return Parsed(load, head.reset_index(drop=True), self.decimal, numbers, raw)


@dataclass(frozen=True)
class Column:
    """One column's trimmed cells, and the line of the source on which each stands.

    Attributes:
        stored: the values, if the source holds them as numbers or dates; the cells are then empty.
            A field has an axis of entries after that of the rows.
        zoned: its dates are known to be in UTC.
        zone: the time zone that they had, if the source holds them as dates.
        missing: what its format writes for a missing value.
        codes_known: no other value can be such a code.
        is_joined: it is a time made of several columns.
        calendar, standard_name: as in CF.
    """

    label: str
    name: str
    units: str
    text: pd.Series | Parsed
    lines: np.ndarray
    row_word: str = "line"
    stored: np.ndarray | None = None
    zoned: bool = False
    missing: tuple[str | float, ...] = ()
    codes_known: bool = False
    is_joined: bool = False
    calendar: str = "standard"
    standard_name: str = ""
    zone: Any = None

    @cached_property
    def cells(self) -> pd.Series:
        return self.text.load() if isinstance(self.text, Parsed) else self.text

    @property
    def parsed(self) -> Parsed | None:
        return self.text if isinstance(self.text, Parsed) else None

    def first_cells(self) -> pd.Series:
        head = self.parsed.head if self.parsed else ()
        return head if len(head) else self.cells.iloc[: SAMPLED + 1]  # pyright: ignore

    def where(self, row: int) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def shown(self, row: int) -> str:
        return self.take(np.array([row])).as_text().iloc[0]

    def as_text(self) -> pd.Series:
        if self.stored is None:
            return self.cells
        values = self.stored.reshape(len(self.stored), -1)[:, 0]
        text = values.astype("datetime64[s]" if values.dtype.kind == "M" else values.dtype)
        return pd.Series(np.where(pd.isna(values), "", text.astype(str)), dtype=object)

    def take(self, rows: np.ndarray) -> "Column":
        stored = None if self.stored is None else self.stored[rows]
        text = (
            self.parsed.take(rows) if self.parsed else self.cells.iloc[rows].reset_index(drop=True)
        )
        return replace(self, text=text, lines=self.lines[rows], stored=stored)

    def fault(self, row: int, complaint: str) -> InputError:
        cell = self.shown(row)
        shown = repr(cell if len(cell) <= 40 else cell[:40] + "...") if cell else "the empty cell"
        if self.stored is not None and self.stored.ndim > 1:
            shown = "a value"
        return InputError(
            f"{self.label}, {self.where(row)}: {shown} in column {self.name!r} {complaint}"
        )

    def refuse(self, bad: np.ndarray, complaint: str) -> None:
        """Raise for the first row that is bad."""
        if bad.any():
            raise self.fault(first_row(bad), complaint)


def first_row(bad: np.ndarray) -> int:
    return int(np.unravel_index(bad.argmax(), bad.shape)[0])


class Source(abc.ABC):
    """A table whose headings are known, and whose columns are read when they are asked for.

    Attributes:
        label, place: how messages name it, and its header.
        notes: what was assumed or skipped.
        own_time: the column that the format itself marks as the time.
        nameless_time: its first column is no more likely to be the time than any other.
        selected: the keys of `select` that it has applied itself.
        mixture: why its rows are not one series, if they are of several stations.
        labelled: if its first column holds names, which may begin as a comment does, the columns
            whose numbers tell a row from a comment.
    """

    label: str
    place: str
    headings: "Headings"
    notes: list[str]
    row_word = "line"
    hint = ""
    separator: str | None = None
    own_time: int | None = None
    nameless_time = False
    is_usgs = False
    selected: frozenset[str] = frozenset()
    mixture: str | None = None
    labelled: Sequence[int] = ()

    @abc.abstractmethod
    def sample(self, index: int) -> list[str]:
        """A column's first cells."""

    @abc.abstractmethod
    def read(self, wanted: Sequence[tuple[str, int]]) -> list[Column]:
        """The columns at these places, under these names. The first is that of the time."""

    def locate(self, name: str) -> int:
        return self.headings.locate(name, self.place, self.hint)

    def number_columns(self, clock: Sequence[int]) -> list[int]:
        """The named columns, other than the time's, whose first rows hold a number or nothing."""

        def holds_numbers(index: int) -> bool:
            cells = [cell for cell in self.sample(index) if cell.casefold() not in MISSING_WORDS]
            return not cells or any(map(_NUMBER.fullmatch, cells))

        named = (index for index, heading in enumerate(self.headings.headings) if heading)
        return [index for index in named if index not in clock and holds_numbers(index)]


def rewritten(cells: pd.Series, change: Callable[[str], str]) -> Iterator[str]:
    """Each cell after a change that goes by characters, which is far quicker on many at once."""
    texts = cells.to_numpy()

    def block(start: int) -> Iterable[str]:
        some = texts[start : start + _BLOCK].tolist()
        changed = change("\0".join(some)).split("\0")
        return changed if len(changed) == len(some) else map(change, some)

    return chain.from_iterable(map(block, range(0, len(texts), _BLOCK)))


def matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Which cells are wholly this pattern, which must treat the digits 1 to 8 alike."""
    whole = re.compile(pattern, re.ASCII).fullmatch
    # A column of numbers or dates then has few different forms.
    fits = lru_cache(_BLOCK)(lambda form: whole(form) is not None)
    forms = rewritten(cells, lambda text: text.translate(_DIGITS_ALIKE))
    return np.fromiter(map(fits, forms), bool, len(cells))


def is_place(name: str) -> bool:
    return re.fullmatch("0|[1-9][0-9]{0,5}", name) is not None


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


def split_units(heading: str) -> tuple[str, str]:
    """The name and the units of a heading such as "depth (m)"."""
    plain = heading.translate(_WIDE_BRACKETS)
    found = _WITH_UNITS.fullmatch(plain) if len(heading) < 200 else None
    return (found[1], found[2] or found[3]) if found else (heading, "")


class Headings:
    """A header row, in which a name is found exactly, or else loosely, or else without units.

    A whole number that is no name is a place, counted from 1.
    """

    def __init__(self, headings: Sequence[str]) -> None:
        self.headings = list(headings)
        # Where columns are named by numbers, such as depths, another number is a mistake.
        self._has_places = not any(map(is_place, headings))
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        self._bare: dict[str, list[int]] = {}
        for index, heading in enumerate(headings):
            self._exact.setdefault(heading, []).append(index)
            self._loose.setdefault(_plain(heading), []).append(index)
            self._bare.setdefault(_plain(split_units(heading)[0]), []).append(index)

    def candidates(self, name: str) -> list[int]:
        placed = self._has_places and is_place(name) and 0 < int(name) <= len(self.headings)
        return self.named(name) or ([int(name) - 1] if placed else [])

    def named(self, name: str) -> list[int]:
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
            guess = " Columns are counted from 1." if name == "0" else guess
            raise InputError(
                f"{place}: there is no column {name!r}. "
                f"The columns are {listed}{more}.{guess}{hint}"
            )
        return found[0]
