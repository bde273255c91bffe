"""From cells of text to times: numbers as they stand, dates in UTC."""

import re
import zoneinfo
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxda.core.tables import counted_times
from jaxda.core.tables.columns import Column, matches
from jaxda.core.tables.numbers import known_numbers, number_pattern, to_floats
from jaxda.core.tables.options import ReadOptions
from jaxda.core.timing.times import without_wrapping
from jaxda.errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_ISO = r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z|[-+]\d\d(:?\d\d)?)?)?)?"
_ZONED = r".*[T ]\d.*(Z|[-+]\d\d(:?\d\d)?)"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2}(?:[.,]\d+)?|\.\d\d\.\d\d)"
    r"\s?(?P<half>[AP]M)? ?(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|UTC|GMT)?)?"
)
_FORMS = [
    re.compile(date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<day>\d\d?)[- ]?(?P<month>[a-z]{3,9})\.?,?[- ]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ALL_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_MOST_FORMS = 40
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def holds_numbers(column: Column, options: ReadOptions) -> bool:
    """Whether most of the first times are numbers, so that the odd one out gets the blame."""
    if column.stored is not None:
        return column.stored.dtype.kind not in "Mm"
    if options.time_format is not None:
        return options.time_format in ("number", "excel", "decimal year")
    first = column.first_cells()
    numeric = matches(first, number_pattern(".")) | matches(first, number_pattern(","))
    return 2 * int(numeric.sum()) >= len(first)


def parse_times(
    column: Column, decimal: str, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Numbers, dates or durations in the order of the file, and whether the dates have a zone."""
    stored, quick = column.stored, None
    if column.parsed and column.parsed.raw is not None and options.time_format is None:
        quick = _of_few_forms(column.parsed.raw, options.day_first)
    if quick is None:
        known = known_numbers(column, decimal)
        empty = column.cells.to_numpy() == "" if known is None else np.asarray(pd.isna(known))
        column.refuse(empty, "should hold a time. Fill it in or delete the row.")
    if options.time_origin is not None and not holds_numbers(column, options):
        raise column.fault(0, "is not a number, but time_origin applies to numbers.")
    if stored is not None and stored.dtype.kind == "m":
        return stored, False
    if stored is not None and stored.dtype.kind != "M" and "%" in (options.time_format or ""):
        column, stored = replace(column, text=column.as_text(), stored=None), None
    if quick is not None:
        dates, has_zone, complaint = *quick, ""
    elif stored is not None and stored.dtype.kind == "M":
        dates, has_zone, complaint = stored, False, ""
    elif options.time_origin is not None or options.time_format == "decimal year":
        moments = counted_times.as_dates(column, _numbers(column, decimal), options, notes)
        dates, has_zone, complaint = moments, False, ""
    elif options.time_format == "excel":
        days = _numbers(column, decimal).astype(float)
        # Before day 61, Excel counts a 29 February 1900 that never was.
        seconds = np.where((days >= 61) & (days < 10**5), np.rint(days * 86400), np.nan)
        dates = pd.to_datetime(pd.Series(seconds), unit="s", origin="1899-12-30", utc=True)
        has_zone, complaint = False, "is not the number of a spreadsheet's date."
    elif holds_numbers(column, options):
        times = _numbers(column, decimal)
        _refuse_disguised_dates(column, times, options)
        return times, False
    elif options.time_format is None:
        text = _as_iso(column, options.day_first)
        zoned = matches(text, _ZONED)
        column.refuse(
            zoned != zoned[0],
            f"and the time on {column.where(0)} must both have a zone, or both have none.",
        )
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        has_zone, complaint = bool(zoned[0]), "is not a date in the calendar."
    else:
        form = options.time_format
        try:
            if "%" not in form:
                raise ValueError('it is not "number", "excel" or a pattern like "%d/%m/%Y %H:%M"')
            dates = pd.to_datetime(column.cells, format=form, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"time_format {form!r} cannot be used: {error}.") from None
        has_zone, complaint = "%z" in form.lower(), f"does not fit time_format = {form!r}."
    naive = pd.DatetimeIndex(dates, copy=False)
    naive = naive if naive.tz is None else naive.tz_localize(None)
    column.refuse(np.isnat(naive.to_numpy()), complaint)
    has_zone |= column.zoned
    if options.time_zone is not None and not has_zone:
        naive = _from_local(column, naive, options.time_zone)
    zoned = has_zone or options.time_zone is not None or column.units.upper() == "UTC"
    return naive.to_numpy().astype("datetime64[us]", copy=False), zoned


def local_clock(column: Column, utc: np.ndarray, options: ReadOptions) -> tuple[Any, np.ndarray]:
    """The zone of dates that have one, if it is named, and each row's offset from UTC."""
    zone = column.zone if options.time_zone is None else _zone(options.time_zone)
    if zone is not None:
        local = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None)
        return zone, local.to_numpy() - utc
    parts = column.cells.str.extract(r"\d:\d[\d:.,]* ?(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?$")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    return None, np.where(parts[0] == "-", -minutes, minutes).astype(int).astype("timedelta64[m]")


def _numbers(column: Column, decimal: str) -> np.ndarray:
    times = known_numbers(column, decimal)
    if times is not None and times.dtype.kind != "f":
        return without_wrapping(times)
    if column.stored is not None:
        column.refuse(np.isinf(column.stored), "is not a time.")
        return column.stored
    if times is None:
        cells = column.cells
        if matches(cells, r"[-+]?\d{1,18}").all():
            return cells.to_numpy().astype(np.int64)
        column.refuse(
            ~matches(cells, number_pattern(decimal)),
            "is not a number like the other times. Mend the row or start it with #.",
        )
        times = to_floats(cells, decimal)
    column.refuse(np.isinf(times), "is too large for float64.")
    whole = (times == np.rint(times)) & (np.abs(times) < 2**53)
    return times.astype(np.int64) if whole.all() else times


def _refuse_disguised_dates(column: Column, times: np.ndarray, options: ReadOptions) -> None:
    for option in ("time_zone", "day_first"):
        if getattr(options, option) is not None:
            raise column.fault(0, f"is a number, but {option} applies to dates.")
    if options.time_format is not None:
        return
    form = None
    if _may_be_day_numbers(column, times):
        form = "excel"
    elif times.dtype.kind == "i" and (digits := len(str(times[0]))) in _COMPACT:
        centuries = times // 10 ** (digits - 2)
        if centuries.min() >= 18 and centuries.max() <= 20:
            dates = pd.to_datetime(times.astype(str), format=_COMPACT[digits], errors="coerce")
            form = _COMPACT[digits] if dates.notna().all() else None
    if form is not None:
        raise column.fault(
            0,
            f'may be a date or a number. Add time_format = "{form}" or time_format = "number".'
            + ' If it counts days from a date, add time_origin = "DATE".' * (form == "excel"),
        )


def _may_be_day_numbers(column: Column, times: np.ndarray) -> bool:
    """A spreadsheet writes a date that has lost its format as the days since 1900."""
    low, high = times.min(), times.max()
    if " since " in column.units:
        return False
    if re.search("dat[eu]|fecha", column.name.lower()):
        return bool(low >= 61 and high < 10**5 and not 1000 <= low <= high < 2200)
    # From 1927 to 2091, under any name, unless the file gives units.
    plain = column.stored is None and column.units.upper() in ("", "UTC")
    return bool(plain and low > 10**4 and high < 7 * 10**4)


def _of_few_forms(raw: np.ndarray, day_first: bool | None) -> tuple[np.ndarray, bool] | None:
    """Dates in figures, and whether they have a zone, with each form looked at only once.

    None if anything is in doubt, since reading them one by one names the row and the remedy.
    """
    letters = raw.view(np.uint8).reshape(len(raw), -1)
    words = raw.view(np.uint64).reshape(len(raw), -1).T
    dates, left, kinds = np.empty(len(raw), "datetime64[us]"), np.ones(len(raw), bool), set()
    groups = []
    while left.any():
        first = int(left.argmax())
        # Digits share their upper four bits, with only a few signs that no date can be read from.
        masks = (
            np.where(letters[first] - ord("0") < 10, 0xF0, 0xFF).astype(np.uint8).view(np.uint64)
        )
        same = left.copy()
        for part, mask in zip(words, masks, strict=True):
            same &= part & mask == part[first] & mask
        cell = raw[first].decode(errors="replace")
        found = _FORMS[0].fullmatch(cell) or _FORMS[1].fullmatch(cell)
        if found is None or not cell.isascii() or len(groups) == _MOST_FORMS:
            return None
        rows = slice(None) if same.all() else same
        groups.append((rows, letters[rows], found))
        kinds.add(found["zone"] is not None)
        left &= ~same
    if len(kinds) > 1:
        return None
    if day_first is None and (
        either := [group[1:] for group in groups if group[2].re is _FORMS[1]]
    ):
        over = [any((_figures(c, found, key) > 12).any() for c, found in either) for key in "ab"]
        if over[0] == over[1]:
            return None
        day_first = over[0]
    try:
        for rows, cells, found in groups:
            dates[rows] = _in_utc(cells, found, bool(day_first))
    except ValueError:
        return None
    return dates, kinds.pop()


def _figures(letters: np.ndarray, found: re.Match[str], key: str) -> np.ndarray:
    digits = letters[:, slice(*found.span(key))] - ord("0")
    return digits[:, 0] if digits.shape[1] == 1 else 10 * digits[:, 0] + digits[:, 1]


def _in_utc(letters: np.ndarray, found: re.Match[str], day_first: bool) -> np.ndarray:
    """Cells of the form of `found`: their figures are moved to where ISO 8601 has them."""
    month, day = ("month", "day") if found.re is _FORMS[0] else ("ba" if day_first else "ab")
    form = _iso(found.groupdict() | {"month": "0", "day": "0", "half": "", "zone": ""}).encode()
    if re.fullmatch(_ISO, found[0]) and found["zone"] is None:
        iso = letters
    else:
        iso = np.tile(np.frombuffer(form.translate(_ALL_ZEROS), np.uint8), (len(letters), 1))
        ends = {"year": 4, month: 7, day: 10, "hour": 13, "rest": len(form)}
        for key, end in ends.items():
            for back, place in enumerate(reversed(range(*found.span(key))), 1):
                if found.string[place].isdigit():
                    iso[:, end - back] = letters[:, place]
    dates = iso.view(f"S{iso.shape[1]}")[:, 0].astype("datetime64[us]")
    if found["half"]:
        hours, later = _figures(letters, found, "hour").astype(int), found["half"].upper() == "PM"
        dates += np.where(hours > 12, 0, hours % 12 + 12 * later - hours).astype("timedelta64[h]")
    if found["zone"]:
        zones = np.ascontiguousarray(letters[:, slice(*found.span("zone"))])
        zones = zones.view(f"S{zones.shape[1]}")[:, 0]
        # A zone seldom changes from one row to the next.
        starts = np.flatnonzero(np.r_[True, zones[1:] != zones[:-1]])
        names, which = np.unique(zones[starts], return_inverse=True)
        offsets = [name.decode().upper().lstrip("UTCGM") or "Z" for name in names]
        local = pd.to_datetime(
            [f"1970-01-01T00:00{o}" for o in offsets], format="ISO8601", utc=True
        )
        shifts = local.tz_localize(None).to_numpy().astype("datetime64[us]") - np.datetime64(
            0, "us"
        )
        dates += np.repeat(shifts[which], np.diff(starts, append=len(zones)))
    return dates


def _as_iso(column: Column, day_first: bool | None) -> pd.Series:
    """Rewrite the dates that are not in ISO 8601, so that pandas has nothing to guess."""
    text = column.cells.to_numpy().copy()
    rows = np.flatnonzero(~matches(column.cells, _ISO))
    for row in rows.tolist():
        cell = text[row]
        found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
        if found is None:
            raise column.fault(
                row,
                "is not a number or a date that jaxda knows, such as 2024-01-31T12:00Z. Give its "
                'pattern, as in time_format = "%d/%m/%y %H:%M", or start the row with #.',
            )
        parts = found.groupdict()
        if "a" in parts:
            if day_first is None:
                day_first = _day_comes_first(column)
            parts["day"], parts["month"] = (parts[key] for key in ("ab" if day_first else "ba"))
        text[row] = _iso(parts)
    return pd.Series(text, dtype=object)


def _day_comes_first(column: Column) -> bool:
    doubtful = None
    for row, cell in enumerate(column.cells.to_numpy()):
        if found := _FORMS[1].fullmatch(cell):
            a, b = int(found["a"]), int(found["b"])
            if max(a, b) > 12:
                return a > 12
            if doubtful is None and a != b:
                doubtful = row
    if doubtful is None:
        return True
    raise column.fault(
        doubtful, "may have the day or the month first. Add day_first = true or day_first = false."
    )


def _iso(parts: dict[str, str]) -> str:
    month = parts["month"]
    # An unknown name becomes month 0, which the calendar then refuses.
    number = int(month) if month.isdigit() else _MONTH_NUMBERS.get(month.lower(), 0)
    date = f"{parts['year']}-{number:02}-{int(parts['day']):02}"
    if parts["hour"] is None:
        return date
    hour, rest = int(parts["hour"]), parts["rest"]
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    rest = rest.replace(".", ":") if rest[0] == "." else rest.replace(",", ".")
    zone = (parts["zone"].upper().lstrip("UTCGM") or "Z") if parts["zone"] else ""
    return f"{date}T{hour:02}{rest}{zone}"


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f'time_zone must be a name like "Europe/Paris", not {name!r}.') from None


def _from_local(column: Column, local: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
    zone = _zone(name)
    # The hour that repeats in autumn is told apart by the order of the rows.
    order = slice(None, None, -1 if local.values[0] > local.values[-1] else 1)
    try:
        dates = local[order].tz_localize(zone, ambiguous="infer", nonexistent="NaT")[order]
    except Exception:  # the class of this error differs between versions of pandas
        dates = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    column.refuse(
        np.asarray(dates.isna()),
        f"is skipped or repeated when the clocks change in {name}. Write the times with offsets.",
    )
    return dates.tz_convert(None)
