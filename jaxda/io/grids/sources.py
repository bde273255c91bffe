"""Open what a prior is made of: netCDF files and their groups, GRIB files, and datasets."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import xarray as xr

from jaxda.core.grids.axes import role_of
from jaxda.core.grids.labels import as_dataset
from jaxda.errors import InputError
from jaxda.io.grids.file_sets import check_complete
from jaxda.io.grids.packing import SCALING
from jaxda.io.netcdf import open_raw


class Source(NamedTuple):
    """A dataset, or one group of a file.

    Attributes:
        data: the netCDF file from which values are read, or else the dataset that holds them.
        origin: the file that the user named, if any.
        renamed: the variables that are called "group/name", because another group has the name.
    """

    data: Path | xr.Dataset
    label: str
    origin: Path | None = None
    group: str = ""
    renamed: tuple[str, ...] = ()

    def path_of(self, name: str) -> str:
        """Where a variable lies in the netCDF file."""
        is_renamed = name.removeprefix(f"{self.group}/") in self.renamed
        return name if is_renamed or not self.group else f"{self.group}/{name}"

    def named(self, dataset: xr.Dataset) -> xr.Dataset:
        return dataset.rename({name: f"{self.group}/{name}" for name in self.renamed})

    def loaded(self) -> xr.Dataset:
        """A copy that may be changed, and that holds no file open."""
        if not isinstance(self.data, Path):
            return self.data.copy()
        with opened(self.data, self.group) as dataset:
            return self.named(dataset.load())


def open_source(
    given: Any, label: str, files: ExitStack
) -> Iterator[tuple[Source, xr.Dataset, list[xr.Dataset]]]:
    """Each dataset in a file, with its values unread, and the groups from which it inherits."""
    if not isinstance(given, str | os.PathLike):
        dataset = _decoded(as_dataset("prior", given))
        yield Source(dataset, label), dataset, []
        return
    path = Path(os.path.expanduser(given))
    check_complete(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        start = file.read(128)  # a bulletin's heading may come before the first message
    if b"GRIB" in start and not start.startswith((b"CDF", b"\x89HDF")):
        dataset = _from_grib(path)
        yield Source(dataset, str(path), path), dataset, []
        return
    groups, taken = {"": files.enter_context(open_raw(path))}, set()
    with netCDF4.Dataset(path) as file:
        names = list(_group_names(file))
    groups |= {name: files.enter_context(open_raw(path, group=name)) for name in names}
    for group, raw in groups.items():
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            groups[group] = dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
        own = {str(n) for n, v in dataset.data_vars.items() if role_of(n, v) not in ("lat", "lon")}
        label = f"{path}, group {group}" if group else str(path)
        source = Source(path, label, path, group, tuple(sorted(own & taken)))
        taken |= own
        parents = [
            groups[key]
            for key in ("", *names)
            if key != group and f"{group}/".startswith(f"{key}/".lstrip("/"))
        ]
        # A group's own dimension hides its parent's.
        parents = [
            p.drop_dims([d for d, n in p.sizes.items() if dataset.sizes.get(d, n) != n])
            for p in parents
        ]
        yield source, source.named(dataset), parents[::-1]


def _group_names(group: Any) -> Iterator[str]:
    for child in group.groups.values():
        yield child.path.lstrip("/")
        yield from _group_names(child)


def opened(path: Path, group: str = "") -> xr.Dataset:
    """A file as xarray reads it. Times that it cannot read, such as months, stay numbers."""
    options: Any = {"group": group or None, "decode_timedelta": False, "engine": "netcdf4"}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        try:
            dataset = xr.open_dataset(path, **options)
        except (ValueError, OverflowError):
            dataset = xr.open_dataset(path, decode_times=False, **options)
    for name in dataset.coords:
        dataset.variables[name].encoding.setdefault("_FillValue", None)
    return dataset


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset unpacked, if it was opened with `mask_and_scale=False`."""
    keys = {*SCALING, "_FillValue", "missing_value"}
    if not any(keys & set(variable.attrs) for variable in dataset.variables.values()):
        return dataset
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _from_grib(path: Path) -> xr.Dataset:
    try:
        import cfgrib
        from eccodes import GribInternalError
    except (ImportError, RuntimeError):
        raise InputError(f"{path} is GRIB, which needs the extra: install jaxda[grib].") from None
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            # With no index file, nothing is written beside the user's data.
            options = {"indexpath": "", "errors": "raise"}
            datasets = cfgrib.open_datasets(str(path), backend_kwargs=options)
    except (GribInternalError, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path} is a damaged GRIB file: {error}.") from None
    if not datasets:
        raise InputError(f"{path} holds no GRIB message that can be read.")
    return merged(datasets)


def merged(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """Datasets of different variables as one. A name that means two things gets a number."""
    whole = xr.Dataset(attrs=datasets[0].attrs)
    for number, dataset in enumerate(datasets, 1):
        shared = (name for name in dataset.variables if name in whole.variables)
        names = [n for n in shared if not dataset.variables[n].equals(whole.variables[n])]
        names += [dim for dim, size in dataset.sizes.items() if whole.sizes.get(dim, size) != size]
        dataset = dataset.rename({name: f"{name}_{number}" for name in names}).copy()
        # In one dataset, only this attribute says which coordinates are a variable's own.
        for name, array in dataset.data_vars.items():
            own = " ".join(str(key) for key in array.coords if key not in array.dims)
            dataset.variables[name].encoding["coordinates"] = own or None
        whole = whole.merge(dataset, compat="override", join="override", combine_attrs="override")
    return whole
