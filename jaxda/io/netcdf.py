"""Open a netCDF file as it is stored, with nothing decoded."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from jaxda.errors import InputError


@contextmanager
def open_raw(path: Path, unpacked: bytes | None = None, group: str = "") -> Iterator[xr.Dataset]:
    """`unpacked` is the content of a compressed file. Any other is read a variable at a time."""
    try:
        with netCDF4.Dataset(path, memory=unpacked) as file:
            if unpacked is None and file.data_model.startswith("NETCDF3"):
                # The library would give zeros for the part that is cut off.
                size = sum(v.size * np.dtype(v.dtype).itemsize for v in file.variables.values())
                if size > path.stat().st_size:
                    raise OSError("it is cut short")
            yield xr.open_dataset(NetCDF4DataStore(file[group] if group else file), decode_cf=False)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is a damaged netCDF file: {reason}.") from None
