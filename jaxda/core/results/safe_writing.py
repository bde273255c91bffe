"""Write files so that a failure never leaves half of one."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxda.errors import InputError

if TYPE_CHECKING:
    import xarray


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    taken = dict.fromkeys(inputs, "an input of this run")
    for path in outputs:
        target = resolved(path)
        for other, role in taken.items():
            if _is_same(target, resolved(other)):
                raise InputError(f"Cannot write {path}: it is {role}. Choose another name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        with _draft(path):
            taken[path] = "another output of this run"


def resolved(path: Path) -> Path:
    """Where a link leads: the file there is replaced, and the link stays."""
    return Path(os.path.realpath(path))


def _is_same(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


@contextmanager
def _draft(path: Path, folder: Path | None = None) -> Iterator[Path]:
    # Beside the target, because a rename is atomic only within one file system.
    draft = (folder or resolved(path).parent) / f".jaxda-{secrets.token_hex(6)}{path.suffix}"
    try:
        draft.touch(exist_ok=False)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def replacing(path: Path, drafts: Path | None = None) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block succeeds.

    `drafts` is a folder for it, on the same file system.
    """
    target = resolved(path)
    with _draft(path, drafts) as draft:
        yield draft
        sync_file(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
        sync_folder(target.parent)


def sync_file(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system allows."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def netcdf_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # how the netCDF library reports a full disk
        raise InputError(f"Cannot write {path}: {error}. Is the disk full?") from None


def write_netcdf(dataset: "xarray.Dataset", path: Path) -> None:
    with replacing(path) as draft, netcdf_errors(path):
        dataset.to_netcdf(draft, engine="netcdf4")
