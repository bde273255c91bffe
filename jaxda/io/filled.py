"""The files of `jaxda fill`: which column holds the time, and the table that it writes."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxda.core.errors import InputError
from jaxda.io.delimited import read_delimited, read_headings
from jaxda.io.options import ReadOptions
from jaxda.io.output import replacing
from jaxda.io.table import Headings

_TIME_NAMES = ("datetime", "date time", "timestamp", "time", "date", "year")
_ZONED = re.compile(r".*\d[:.]\d\d.*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)", re.IGNORECASE)
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def find_time(path: Path, names: Sequence[str], options: ReadOptions) -> str:
    """The heading that names a time, or else the first one."""
    headings = Headings(read_headings(path, names, options))
    found = [index for name in _TIME_NAMES for index in headings.candidates(name)]
    asked = {index for name in names for index in headings.candidates(name)}
    others = [index for index in [*found, 0] if index not in asked]
    if not others:
        raise InputError(f"Cannot tell which column of {path} holds the time. Give --time NAME.")
    return headings.headings[others[0]]


def has_zone(path: Path, time: str, names: Sequence[str], options: ReadOptions) -> bool:
    """Whether the file's dates are known moments, and not readings of some unnamed clock."""
    cells = read_delimited(path, [time, *names], options).columns[time].cells
    return options.time_zone is not None or _ZONED.fullmatch(cells.iloc[0]) is not None


def output_headings(names: Sequence[str]) -> list[str]:
    headings = ["time", *(name + end for name in names for end in ("", "_lower", "_upper"))]
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise InputError(f"The output would have two columns named {repeated[0]!r}. Rename one.")
    # A spreadsheet would run such a name as a formula.
    return ["'" * heading.startswith(_FORMULA) + heading for heading in headings]


def write_filled(
    path: Path, times: np.ndarray, bands: Mapping[str, Sequence[np.ndarray]], zoned: bool
) -> None:
    columns = [np.char.mod("%.12g", part) for band in bands.values() for part in band]
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(output_headings(list(bands)))
        writer.writerows(zip(_time_cells(times, zoned), *columns, strict=True))


def _time_cells(times: np.ndarray, zoned: bool) -> np.ndarray:
    if times.dtype.kind != "M":
        return np.char.mod("%d" if times.dtype.kind == "i" else "%.15g", times)
    if not zoned and (times == times.astype("datetime64[D]")).all():
        return np.datetime_as_string(times, "D")
    unit = "s" if (times == times.astype("datetime64[s]")).all() else "us"
    return np.datetime_as_string(times, unit, "UTC" if zoned else "naive")
