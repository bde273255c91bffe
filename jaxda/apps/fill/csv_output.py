"""The table that `jaxda fill` writes."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxda.core.results.safe_writing import replacing
from jaxda.errors import InputError

_ENDINGS = ("", "_lower", "_upper", "_obs_lower", "_obs_upper", "_spike")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _places(names: Sequence[str]) -> list[tuple[str, int]]:
    """Each output's column and ending. The estimates and their bands come first, for all."""
    groups = range(3), range(3, len(_ENDINGS))
    return [(name, end) for group in groups for name in names for end in group]


def output_headings(names: Sequence[str]) -> list[str]:
    headings = ["time", *(name + _ENDINGS[end] for name, end in _places(names))]
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise InputError(f"The output would have two columns named {repeated[0]!r}. Rename one.")
    # A spreadsheet would run such a name as a formula.
    return ["'" * heading.startswith(_FORMULA) + heading for heading in headings]


def output_columns(
    bands: Mapping[str, Sequence[np.ndarray]], spikes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    parts = {name: [*band, spikes[name]] for name, band in bands.items()}
    return {name + _ENDINGS[end]: parts[name][end] for name, end in _places(list(bands))}


def write_filled(
    path: Path,
    times: np.ndarray,
    bands: Mapping[str, Sequence[np.ndarray]],
    spikes: Mapping[str, np.ndarray],
    zoned: bool,
    local: np.ndarray | None,
) -> None:
    columns = [np.char.mod("%.12g", part) for part in output_columns(bands, spikes).values()]
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(output_headings(list(bands)))
        writer.writerows(zip(_time_cells(times, zoned, local), *columns, strict=True))


def _time_cells(times: np.ndarray, zoned: bool, local: np.ndarray | None) -> np.ndarray:
    if local is not None:
        minutes = (local - times) // np.timedelta64(1, "m")
        offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
        return np.char.add(np.datetime_as_string(local, "s"), offsets)
    if times.dtype.kind != "M":
        return np.char.mod("%d" if times.dtype.kind == "i" else "%.15g", times)
    if not zoned and (times == times.astype("datetime64[D]")).all():
        return np.datetime_as_string(times, "D")
    unit = "s" if (times == times.astype("datetime64[s]")).all() else "us"
    return np.datetime_as_string(times, unit, "UTC" if zoned else "naive")
