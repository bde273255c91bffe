"""Open a file by what it holds, whatever its name, or take a table that is already in memory."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxda.core.tables.columns import Source
from jaxda.core.tables.frames import open_labelled
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.series import Series, series_of
from jaxda.errors import InputError
from jaxda.io.tables.delimited import open_text
from jaxda.io.tables.text import NETCDF_MARKS, ZIP_MARK, is_netcdf, read_bytes
from jaxda.io.tables.workbook import open_workbook


def read_series(
    data: Any,
    time: str | Sequence[str] | None,
    columns: Sequence[str] | None,
    options: ReadOptions | None = None,
    *,
    others: Sequence[str] = (),
    points: bool = False,
    local: bool = False,
) -> Series:
    """The time and the named columns of a file or a table. What is ambiguous raises `InputError`.

    Args:
        time: one column, several, or None to find them.
        columns: None is every column of numbers.
        others: more columns to read, which come last.
        points: each row is one observation, so times may repeat and come in any order.
        local: also find the time on the source's own clock.
    """
    options = options or ReadOptions()
    time = [time] if isinstance(time, str) else list(time or ())
    names = list(dict.fromkeys([*(columns or ()), *others]))
    with open_source(data, list(dict.fromkeys([*time, *names])), options) as source:
        return series_of(source, time, names, columns is None, options, points, local)


@contextmanager
def open_source(data: Any, names: Sequence[str], options: ReadOptions) -> Iterator[Source]:
    """`names` are columns that it should have, by which a header or a sheet is found."""
    if (labelled := open_labelled(data, options)) is not None:
        yield labelled
    elif isinstance(data, str | os.PathLike):
        path = Path(os.path.expanduser(data))
        content = None if is_netcdf(path) else read_bytes(path)
        if content is None or content.startswith(NETCDF_MARKS):
            from jaxda.core.tables.variables import Variables
            from jaxda.io.netcdf import open_raw

            with open_raw(path, content) as raw:
                source = Variables(raw, options, str(path))
                if not source.headings.headings:
                    raise InputError(
                        f"{path} has no series at its top level. If they are in a group, read "
                        'xarray.open_dataset(path, group="NAME"), or save that as a file.'
                    )
                yield source
            return
        opener = open_workbook if content.startswith(ZIP_MARK) else open_text
        source = opener(path, content, names, options)
        del content
        yield source
    else:
        raise InputError(
            "Observations are read from a path, a pandas DataFrame or Series, or an xarray "
            f"Dataset or DataArray, not from a {type(data).__name__}. For arrays, use "
            "da.Observations(times, values)."
        )
