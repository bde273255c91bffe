"""A delimited text file as a source of columns, which pandas' parser reads."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxda.core.tables import conventions
from jaxda.core.tables.columns import (
    MISSING_WORDS,
    SAMPLED,
    Column,
    Headings,
    Parsed,
    Source,
    split_units,
)
from jaxda.core.tables.numbers import number_pattern
from jaxda.core.tables.options import ReadOptions
from jaxda.io.tables.dialect import cut, find_header
from jaxda.io.tables.rows import Rows, sift
from jaxda.io.tables.text import as_utf8

_FEW_COLUMNS = 4
# Before 3.1, pandas rounds long numbers correctly only when asked to.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


def open_text(
    path: Path, content: bytes, names: Sequence[str], options: ReadOptions
) -> "Delimited":
    content, assumed = as_utf8(path, content, options.encoding)
    return Delimited(str(path), content, names, options, assumed)


class Delimited(Source):
    """Lines of UTF-8, in which the header is found by the names that it should hold."""

    def __init__(
        self,
        label: str,
        content: bytes,
        names: Sequence[str],
        options: ReadOptions,
        assumed_code_page: bool = False,
        row_word: str = "line",
    ) -> None:
        self.row_word, self._options = row_word, options
        self._content, self._assumed = content, assumed_code_page
        self._header = header = find_header(label, content, names, options)
        self.label, self.place, self.notes = label, f"{label}, {row_word} {header.line}", []
        self.headings, self.separator = Headings(header.cells), header.separator
        if header.absent:
            self.place = label
            self.notes.append("there is no header, so the columns are numbered from 1 (see header)")
        if assumed_code_page:
            self.hint = ' If names look garbled, set the code page, as in encoding = "cp1251".'
        self._top = [
            row.cells for row in islice(Rows(label, content, header).one_by_one(), SAMPLED)
        ]
        self.is_usgs = bool(self._top) and conventions.is_usgs_format_row(self._top[0])
        self._is_ndbc = conventions.ndbc_time_columns(header.cells) > 0

    def sample(self, index: int) -> list[str]:
        units = self.is_usgs or not any(re.search(r"\d\d", cell) for cell in chain(*self._top[:1]))
        rows = self._top[units and not self._header.absent :] or self._top
        return [row[index].strip() for row in rows if index < len(row)]

    def number_columns(self, clock: Sequence[int]) -> list[int]:
        if self.is_usgs:
            return [k for k, form in enumerate(self._top[0]) if form.strip()[-1] in "nN"]
        if self._is_ndbc:
            named = enumerate(self._header.cells)
            skipped = "", *conventions.NDBC_NOT_DATA
            return [k for k, name in named if name not in skipped and k not in clock]
        return super().number_columns(clock)

    def read(self, wanted: Sequence[tuple[str, int]]) -> list[Column]:
        header, notes = self._header, self.notes
        names, indices = [name for name, _ in wanted], [index for _, index in wanted]
        rows = Rows(self.label, self._content, header, self.labelled)
        first = None if header.absent else next(rows.one_by_one(), None)
        units = [split_units(header.cells[index])[1] for index in indices]
        repeats = [] if header.absent else [header.cells]
        if first is not None and self.is_usgs:
            repeats.append([cell.strip() for cell in first.cells])
        elif first is not None and _is_units_row(
            first.cells, header.cells, indices, bool(self.labelled)
        ):
            units = [first.cells[index].strip().strip("[]") for index in indices]
            repeats.append([cell.strip() for cell in first.cells])
            notes.append(f"{self.row_word} {first.line} is taken as the units")
        else:
            rows = Rows(self.label, self._content, header, self.labelled)
            line = next(islice(io.BytesIO(self._content), header.line, None), b"")
            if self._is_ndbc and (below := cut(line.decode(), header.separator))[:1] == ["#yr"]:
                units = [below[index] if index < len(below) else "" for index in indices]
        if self._assumed and not all(text.isascii() for text in (*units, *names)):
            notes.append("the file is not UTF-8, so it is taken as Windows-1252 (see encoding)")

        lines, parts = sift(rows, indices[0], repeats, notes)
        words = [*self._options.missing, *["MM"] * self._is_ndbc]
        parsed = _Body(parts, header.separator, indices).parsed(self._options.decimal, words)
        return [
            Column(self.label, name, unit, parsed[index], lines, self.row_word)
            for name, unit, index in zip(names, units, indices, strict=True)
        ]


class _Chain:
    """Pieces of bytes as one file, with no copy made of the whole."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = iter(parts)

    def __iter__(self) -> Iterator[Any]:
        return self._parts

    def read(self, _: int = -1) -> bytes:
        return bytes(next(self._parts, b""))


class _Body:
    """Rows of data with nothing between them. The first of the `indices` is the time's."""

    def __init__(self, parts: list[Any], separator: str, indices: list[int]) -> None:
        self._parts, self._indices, self._texts = parts, indices, {}
        self._separator = r"\s+" if separator == " " else separator if separator.isascii() else ","

    def _read(self, indices: list[int], **options: Any) -> dict[int, Any]:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = pd.read_csv(
                cast(Any, _Chain(self._parts)), sep=self._separator, header=None, usecols=indices,
                skipinitialspace=True, keep_default_na=False, skip_blank_lines=False, **options,
            )  # fmt: skip
        return {index: table[index] for index in indices}

    def _as_text(self, indices: list[int], rows: int | None = None) -> dict[int, pd.Series]:
        table = self._read(indices, dtype=object, na_filter=False, nrows=rows)
        return {
            index: pd.Series(list(map(str.strip, cells.to_numpy())), dtype=object)
            for index, cells in table.items()
        }

    def text(self, index: int) -> pd.Series:
        if index not in self._texts:
            # Every pass goes through the whole file, so a wide one gets only one.
            few = len(self._indices) <= _FEW_COLUMNS
            self._texts |= self._as_text([index] if few else self._indices)
        return self._texts[index]

    def parsed(self, decimal: str | None, missing: Sequence[float | str]) -> dict[int, Parsed]:
        heads, time = self._as_text(self._indices, SAMPLED + 1), self._indices[0]
        commas = any(re.fullmatch(r"-?\d+,\d+", cell) for cell in chain(*heads.values()))
        decimal = decimal or ("," if commas and self._separator != "," else ".")
        words = {word.strip() for word in missing if isinstance(word, str)}
        # Such as "1e20" or "-9,99", which stand for that very text and no other of the same value.
        odd = [w for w in words if re.search(r"\d", w) and not re.fullmatch(r"-?\d+(\.\d*)?", w)]
        if odd or decimal == self._separator:
            return {index: Parsed(partial(self.text, index), heads[index]) for index in heads}
        # A spreadsheet's errors are left as text, to be counted.
        words = {w for w in words | MISSING_WORDS if not re.search(r"[#\d]", w)} | {"NaN"}
        spelt = {spell(word) for word in words for spell in (str, str.upper, str.title)}
        options: dict[str, Any] = {"na_values": {k: [] if k == time else spelt for k in heads}}
        if not re.fullmatch(number_pattern(decimal), heads[time].iloc[0]):
            longest = max(len(cell.encode()) for cell in heads[time])
            options["dtype"] = {time: f"S{min(longest // 8 * 8 + 8, 64)}"}
        table = self._read(self._indices, decimal=decimal, **options, **_PRECISION)

        def kept(index: int) -> Parsed:
            # pandas 2 hands bytes back as objects.
            kind = options.get("dtype", {}).get(index)
            values, known = np.ascontiguousarray(table[index].to_numpy(), kind), {}
            if values.dtype.kind == "i" or (
                values.dtype.kind == "f" and not np.isinf(values).any()
            ):
                known = {"numbers": values}
            elif values.dtype.kind == "S":
                # A cell that fills the width may have been cut short.
                whole = not values.view(np.uint8)[values.itemsize - 1 :: values.itemsize].any()
                known = {"raw": values} if whole else {}
            return Parsed(partial(self.text, index), heads[index], decimal, **known)

        return {index: kept(index) for index in heads}


def _is_units_row(
    cells: list[str], headings: list[str], indices: list[int], labelled: bool
) -> bool:
    if len(cells) <= max(indices) or len(cells) > len(headings):
        return False
    if labelled and cells[0].strip() and cells[indices[0]].strip().casefold() in MISSING_WORDS:
        return False  # a station that has reported nothing
    time, *others = (cells[index].strip() for index in indices)
    # Units may hold digits ("1", "1e-3", "m s-1"), but then the time's cell must be a word.
    if re.search(r"\d", time) and " since " not in time:
        return False
    words = [cell for cell in others if cell and cell.casefold() not in MISSING_WORDS]
    plain = [cell for cell in words if re.fullmatch(r"[-+]?[\d.,]+", cell)]
    return not plain or (bool(time) and set(plain) <= {"1", "0.001"})
