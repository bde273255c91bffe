"""Where an analysis is written, so that no file is replaced until all of them are whole."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxda.core.results.safe_writing import check_outputs, netcdf_errors
from jaxda.errors import InputError
from jaxda.io.grids.ensemble_writing import as_dataset, write_copy, write_joined
from jaxda.io.grids.ensembles import Ensemble, Part
from jaxda.io.grids.file_sets import NOTICE_ENDING, replacing_all
from jaxda.io.grids.sources import opened
from jaxda.io.tables.reports import write_table

NETCDF_SUFFIXES = ".nc", ".nc4", ".cdf", ".netcdf"


def is_folder(out: Path) -> bool:
    return out.is_dir() or not out.suffix


def beside(out: Path, ending: str) -> Path:
    return out / f"analysis{ending}" if is_folder(out) else out.with_name(out.stem + ending)


@dataclass(frozen=True)
class Outputs:
    """One netCDF file, or in a folder one for each of the prior's, and the feedback."""

    files: tuple[Path, ...]
    feedback: Path
    notice: Path  # which is there only while the files are being replaced

    @staticmethod
    def of(out: Any, ensemble: Ensemble, others: Sequence[Any]) -> "Outputs":
        out, inputs = Path(os.path.expanduser(out)), list(ensemble.files)
        if is_folder(out):
            if not all(part.source.origin for part in ensemble.parts):
                raise InputError(
                    f"The prior is not in files, so out must end in .nc, but is {out}."
                )
            files = [out / path.name for path in inputs]
            if len(set(files)) < len(files):  # such as mem001/restart.nc
                root = os.path.commonpath([path.absolute() for path in inputs])
                files = [out / os.path.relpath(path.absolute(), root) for path in inputs]
            is_netcdf = (
                isinstance(parts[0].source.data, Path) for parts in ensemble.files.values()
            )
            pairs = zip(files, is_netcdf, strict=True)
            files = [file if own else file.with_name(f"{file.name}.nc") for file, own in pairs]
            if not out.parent.is_dir():
                raise InputError(f"Cannot write {out}: there is no folder {out.parent}.")
            for file in files:
                file.parent.mkdir(parents=True, exist_ok=True)
        elif out.suffix.lower() in NETCDF_SUFFIXES:
            files = [out]
        else:
            raise InputError(f"out must be a netCDF file that ends in .nc, or a folder, not {out}.")
        sources = [
            getattr(part.source.data, "encoding", {}).get("source") for part in ensemble.parts
        ]
        read = [Path(path) for path in (*others, *sources) if isinstance(path, str | os.PathLike)]
        outputs = Outputs(tuple(files), beside(out, ".feedback.csv"), beside(out, NOTICE_ENDING))
        check_outputs([*files, outputs.feedback], [*inputs, *read])
        return outputs

    def write(
        self, ensemble: Ensemble, stacks: Mapping[str, Any], feedback: pd.DataFrame
    ) -> Callable[[], xr.Dataset]:
        """Write every file, and give a function that reads the ensemble back."""
        is_copied = len(self.files) == len(ensemble.files) and all(
            p.source.origin for p in ensemble.parts
        )
        with replacing_all([*self.files, self.feedback], self.notice) as drafts:
            write_table(feedback, drafts[-1])
            if not is_copied:
                with netcdf_errors(self.files[0]):
                    _write_as_one(ensemble, stacks, drafts[0])
                return partial(opened, self.files[0])
            for path, draft, parts in zip(
                self.files, drafts, ensemble.files.values(), strict=False
            ):
                with netcdf_errors(path):
                    if isinstance(parts[0].source.data, Path):
                        write_copy(parts, stacks, ensemble.understood.bounds, draft)
                    else:
                        as_dataset([parts], stacks).to_netcdf(draft, engine="netcdf4")
        if len(ensemble.parts) == 1 and not ensemble.parts[0].source.group:
            return partial(opened, self.files[0])
        written: dict[Any, Path] = dict(zip(ensemble.files, self.files, strict=True))

        def moved(part: Part) -> Part:
            return replace(part, source=part.source._replace(data=written[part.source.origin]))

        series = [list(map(moved, own)) for own in ensemble.series]
        return partial(as_dataset, series, {})


def _write_as_one(ensemble: Ensemble, stacks: Mapping[str, Any], draft: Path) -> None:
    """Plain files of one time are joined a few members at a time, and anything else in memory."""
    first = ensemble.parts[0]
    if ensemble.is_in_netcdf and len(ensemble.series) == 1 and not (first.at or first.source.group):
        write_joined(ensemble, stacks, draft)
    else:
        as_dataset(ensemble.series, stacks).to_netcdf(draft, engine="netcdf4")
