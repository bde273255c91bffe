"""Where an analysis is written, so that no file is replaced until all of them are whole."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxda.core.results.safe_writing import check_outputs, netcdf_errors
from jaxda.errors import InputError
from jaxda.io.grids.ensemble_writing import as_dataset, write_copy, write_joined
from jaxda.io.grids.ensembles import Ensemble
from jaxda.io.grids.file_sets import NOTICE_ENDING, replacing_all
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
    def of(out: Any, ensemble: Ensemble, table: Any) -> "Outputs":
        out, inputs = Path(os.path.expanduser(out)), ensemble.paths
        if is_folder(out):
            if len(inputs) < len(ensemble.parts):
                raise InputError(
                    f"The prior is not in files, so out must end in .nc, but is {out}."
                )
            files = [out / path.name for path in inputs]
            if len(set(files)) < len(files):  # such as mem001/restart.nc
                root = os.path.commonpath([path.absolute() for path in inputs])
                files = [out / os.path.relpath(path.absolute(), root) for path in inputs]
            if not out.parent.is_dir():
                raise InputError(f"Cannot write {out}: there is no folder {out.parent}.")
            for file in files:
                file.parent.mkdir(parents=True, exist_ok=True)
        elif out.suffix.lower() in NETCDF_SUFFIXES:
            files = [out]
        else:
            raise InputError(f"out must be a netCDF file that ends in .nc, or a folder, not {out}.")
        sources = [getattr(part.source, "encoding", {}).get("source") for part in ensemble.parts]
        read = [Path(path) for path in (table, *sources) if isinstance(path, str | os.PathLike)]
        outputs = Outputs(tuple(files), beside(out, ".feedback.csv"), beside(out, NOTICE_ENDING))
        check_outputs([*files, outputs.feedback], [*inputs, *read])
        return outputs

    def write(self, ensemble: Ensemble, stacks: Mapping[str, Any], feedback: pd.DataFrame) -> None:
        with replacing_all([*self.files, self.feedback], self.notice) as drafts:
            write_table(feedback, drafts[-1])
            for path, draft, (part, start) in zip(
                self.files, drafts, ensemble.spans(), strict=False
            ):
                with netcdf_errors(path):
                    if len(ensemble.paths) < len(ensemble.parts):
                        as_dataset(ensemble, stacks).to_netcdf(draft, engine="netcdf4")
                    elif len(self.files) < len(ensemble.parts):
                        write_joined(ensemble, stacks, draft)
                    else:
                        write_copy(part, start, stacks, draft)
