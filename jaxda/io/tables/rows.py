"""Sift the rows of data from the other lines of a delimited text file.

pandas pads short rows silently and loses line numbers, so it gets only rows that have been checked.
Blocks of plain rows are checked at once, and any others one by one.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxda.core.tables.columns import MISSING_WORDS
from jaxda.core.tables.conventions import ndbc_time_columns
from jaxda.errors import InputError
from jaxda.io.tables.dialect import NUMERIC, Header, cut, is_comment, reader

_BLOCK = 2**17
_RULE = re.compile(r"[-=:_+` ]*")
_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'


class Row(NamedTuple):
    """A row, or the first of `length` plain rows on successive lines, which `block` holds."""

    line: int
    cells: list[str]
    block: memoryview | None = None
    length: int = 1


class Rows:
    """The rows below the header, less comments and blank rows.

    With `labelled`, as a `Source` has it, a whole row is data even if its label begins with #.
    """

    def __init__(
        self, path: str, content: bytes, header: Header, labelled: Sequence[int] = ()
    ) -> None:
        self.path, self.header, self.labelled = path, header, labelled
        self.comments, self.marked = [], set[int]()
        self._content, self._stream, self._line = content, io.BytesIO(content), header.line
        for _ in range(header.line):
            self._stream.readline()

    def one_by_one(self, end: int | None = None) -> Iterator[Row]:
        """Until a row ends at or after this byte."""
        spanned: list[str] = []

        def lines() -> Iterator[str]:
            for raw in iter(self._stream.readline, b""):
                spanned.append(line := raw.decode().removesuffix("\n"))
                self._line += 1
                if (commented := is_comment(line)) and self.labelled and self._is_whole(line):
                    commented = False
                    self.marked.add(self._line)
                elif commented:
                    self.comments.append(self._line)
                yield "\n" if commented else line + "\n"

        start = self._line + 1
        try:
            for cells in reader(lines(), self.header.separator):
                if len(spanned) > 1 or (cells and cells[-1].endswith("\n")):
                    _check_quotes(self.path, spanned, start, self.header)
                spanned.clear()
                if not _RULE.fullmatch("".join(cells).strip()):
                    yield Row(start, cells)
                if end is not None and self._stream.tell() >= end:
                    return
                start = self._line + 1
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {start}: {error}. Is a quotation mark unclosed?"
            ) from None

    def _is_whole(self, line: str) -> bool:
        cells, width = cut(line, self.header.separator), len(self.header.cells)
        if len(cells) < width or any(cells[width:]) or not any(map(NUMERIC.match, cells)):
            return False
        return all(
            NUMERIC.match(cells[k]) or cells[k].casefold() in MISSING_WORDS for k in self.labelled
        )

    def in_blocks(self, time: int, marks: Sequence[bytes]) -> Iterator[Row]:
        """`time` is the time's column. A block that holds any of the `marks` is not plain."""
        content, separator = self._content, self.header.separator
        while (start := self._stream.tell()) < len(content):
            end = content.rfind(b"\n", start, start + _BLOCK) + 1
            end = end or content.find(b"\n", start) + 1 or len(content)
            block = memoryview(content)[start:end]
            marked = any(content.find(mark, start, end) >= 0 for mark in marks)
            quoted = content.find(b'"', start, end) >= 0
            count = (
                0
                if marked
                else _plain_rows(np.frombuffer(block, np.uint8), self.header, time, quoted)
            )
            if count and (cells := cut(self._stream.readline().decode(), separator)):
                self._stream.seek(end)
                yield Row(self._line + 1, cells, block, count)
                self._line += count
            else:
                self._stream.seek(start)
                yield from self.one_by_one(end)


def _plain_rows(block: np.ndarray, header: Header, time: int, quoted: bool) -> int:
    """How many lines it has, if all have as many cells and a time that starts with a digit."""
    if block[-1] != _NEWLINE or not header.separator.isascii():
        return 0
    spaced, marked = header.separator == " ", block == _NEWLINE
    count = int(np.count_nonzero(marked))
    # The marks of a row are its separators, or each cell's first letter, and then its end.
    if spaced:
        gaps = marked | (block == _SPACE) | (block == _TAB)
        marked |= ~gaps & np.append(True, gaps[:-1])
    else:
        marked |= block == ord(header.separator)
    marks = np.flatnonzero(marked)
    if len(marks) % count or (block[(grid := marks.reshape(count, -1))[:, -1]] != _NEWLINE).any():
        return 0
    if quoted and (spaced or ((block == _QUOTE).cumsum(dtype=np.uint8)[marks] & 1).any()):
        return 0
    width, named = grid.shape[1] - spaced, len(header.cells)
    # Cells beyond the header's must be empty.
    if width <= time or (width > named and (spaced or (np.diff(grid[:, named - 1 :]) > 1).any())):
        return 0

    def first_letters(k: int) -> np.ndarray:
        places = (
            grid[:, k] if spaced else (grid[:, k - 1] if k else np.append(-1, grid[:-1, -1])) + 1
        )
        while (padded := ((letters := block[places]) == _SPACE) | (letters == _QUOTE)).any():
            places = places + padded
        return letters

    dated = (first_letters(time) - ord("0") < 10).all()
    commented = time > 0 and np.isin(first_letters(0), list(b"#%/")).any()
    return count if dated and not commented else 0


def _check_quotes(path: str, spanned: list[str], start: int, header: Header) -> None:
    """A quoted note may span lines, but a stray quotation mark would swallow rows of data."""
    unclosed = sum(line.count('"') for line in spanned) % 2
    if unclosed or any(
        len(cut(line.replace('"', ""), header.separator)) == len(header.cells)
        and NUMERIC.match(line.lstrip(' "'))
        for line in spanned[1:]
    ):
        raise InputError(f"{path}, line {start}: a quotation mark is not closed. Remove it.")


def _is_prose(cells: list[str]) -> bool:
    """Words alone in a row. A date such as "Jan 5, 2024" is a time whose values are missing."""
    first = cells[0].strip()
    return (
        first[:1].isalpha()
        and not "".join(cells[1:]).strip()
        and not re.match(r"[A-Za-z]+\.?[ -]\d", first)
    )


def sift(
    rows: Rows, time: int, repeats: list[list[str]], notes: list[str]
) -> tuple[np.ndarray, list[Any]]:
    """The line of each row of data, and those rows' bytes. `repeats` are rows to pass over."""
    path, header = rows.path, rows.header
    width = len(header.cells)
    named = max(index for index, cell in enumerate(header.cells) if cell) + 1
    # NDBC added this column in the middle of 2000, and put it in the header of the whole year.
    late = (
        header.separator == " "
        and header.cells[-1] == "TIDE"
        and ndbc_time_columns(header.cells) > 0
    )
    repeated_times = {cells[time] for cells in repeats if time < len(cells)}
    marks = [cell.encode() for cell in repeated_times if cell[:1].isdigit()]
    lines, counts, parts = [], [], []
    widths: dict[int, int] = {}
    footer = None

    def ragged(line: int, count: int) -> InputError:
        first = f"line {header.line + 1}" if header.absent else f"the header on line {header.line}"
        return InputError(
            f"{path}, line {line} has {count} cells, but {first} has {width}. Mend the row (quote "
            "a value that holds the separator), or start it with #."
        )

    for line, cells, block, count in rows.in_blocks(time, marks):
        is_label = rows.labelled and len(cells) == width and " " not in cells[0].strip()
        if _is_prose(cells) and (footer or not is_label):
            footer = footer or line
            continue
        if footer is not None:
            raise InputError(
                f"{path}, line {footer} is text among the rows. Delete it or start it with #."
            )
        if late and len(cells) == width - 1:
            cells = [*cells, ""]
            block = block and memoryview(bytes(block).replace(b"\n", b' ""\n'))
        if len(cells) != width and (len(cells) < named or "".join(cells[width:]).strip()):
            raise ragged(line, len(cells))
        if cells[time].strip() in repeated_times and [c.strip() for c in cells] in repeats:
            continue
        widths.setdefault(len(cells), line)
        lines.append(line)
        counts.append(count)
        parts.append(block or _written(cells, header.separator))
    # Spare separators are harmless on every row, but on a few they may be shifted cells.
    if len(widths) > 1:
        raise ragged(*min((line, count) for count, line in widths.items() if count != width))
    if not lines:
        raise InputError(f"{path} has no rows of data below its header on line {header.line}.")
    if footer is not None:
        notes.append(f"the text from line {footer} on is skipped")
    if comments := sum(line > lines[0] for line in rows.comments):
        notes.append(f"comment lines skipped among the rows: {comments}")
    if rows.marked:
        notes.append(
            f"whole rows that begin like a comment, but are read as reports: {len(rows.marked)}, "
            f"from line {min(rows.marked)}. To leave a report out, delete it or set its use to 0"
        )
    ends = np.cumsum(counts)
    return np.repeat(lines - (ends - counts), counts) + np.arange(ends[-1]), parts


def _written(cells: list[str], separator: str) -> bytes:
    quoted = ('"' + cell.strip().replace('"', '""') + '"' for cell in cells)
    return ((separator if separator.isascii() else ",").join(quoted) + "\n").encode()
