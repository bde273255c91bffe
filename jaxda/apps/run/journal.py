"""The folder in which an unfinished run keeps its rows and its latest checkpoint.

Rows are written first, and count only once a checkpoint that lists them has replaced the one
before. The finished result holds the last checkpoint, so wherever a run is killed, the folder or
the result is a whole account of it.
"""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr
from filelock import FileLock, Timeout

from jaxda import __version__
from jaxda.apps.run.result_joining import join_pieces
from jaxda.core.results.safe_writing import netcdf_errors, replacing, resolved, write_netcdf
from jaxda.core.results.status import Status
from jaxda.engine.checkpoints.checkpoint import Checkpoint
from jaxda.engine.checkpoints.checkpoint_file import pack, read_checkpoint, save_checkpoint
from jaxda.errors import InputError

_LOCK = "lock"
_OWN_FILES = "rows-*.nc", ".jaxda-*"


@dataclass(frozen=True)
class Entry:
    """What a checkpoint of `jaxda run` says of its run.

    Attributes:
        settings: the experiment, by dotted key.
        token: tells this checkpoint from any other.
        base: the token of the finished result that holds the rows before the pieces.
        pieces: the files of rows, in order.
        collapsed, unconverged: as in `Status`, over all rows so far.
        version: that of the jaxda which wrote it.
    """

    settings: dict[str, Any]
    token: str = ""
    base: str | None = None
    pieces: list[str] = field(default_factory=list)
    collapsed: int = 0
    unconverged: int = 0
    version: str = ""


class Journal:
    """`keeps_state` false writes only the rows, from which nothing can go on."""

    def __init__(self, out: Path, settings: dict[str, Any], keeps_state: bool) -> None:
        self.out, self.keeps_state = out, keeps_state
        self.folder = resolved(out).with_name(f"{resolved(out).name}.partial")
        self._checkpoint = self.folder / "checkpoint.nc"
        self.entry, self.state = Entry(settings), None

    @property
    def pieces(self) -> list[Path]:
        names = self.entry.pieces
        return [self.out] * (self.entry.base is not None) + [self.folder / name for name in names]

    @contextmanager
    def opened(self) -> Iterator[None]:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.folder}: {error.strerror}.") from None
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, self.folder)
            stack.enter_context(_locked(self.folder, self.out))
            try:
                yield
            finally:
                if not self._checkpoint.exists():
                    self._sweep([])
                    with suppress(OSError):  # on Windows, releasing the lock removes its file
                        (self.folder / _LOCK).unlink()

    def start_anew(self) -> None:
        """Refuse to throw away the progress of this same experiment for want of an option."""
        try:
            state, entry = self._read(self._checkpoint)
        except InputError:
            return
        if entry.settings == self.entry.settings and entry.token != self._finished_token():
            raise InputError(
                f"An unfinished run of this experiment has reached time {state.axis.label(-1)}. "
                f"Add --resume to go on with it, or delete the folder {self.folder} to start again."
            )

    def resume(self) -> None:
        """Take up the unfinished run, or else the finished one, if there is either."""
        finished, unfinished = self._finished_token(), self._checkpoint.exists()
        if not unfinished and not self.out.exists():
            return
        source = self._checkpoint if unfinished else self.out
        try:
            state, entry = self._read(source)
        except InputError as error:
            raise InputError(f"{error} Run without --resume to start again.") from None
        now = self.entry.settings
        for key in sorted({*now, *entry.settings}):
            if now.get(key) != entry.settings.get(key):
                values = (repr(found.get(key, "not set"))[:60] for found in (entry.settings, now))
                raise InputError(
                    f"The checkpoint in {source} is of a different experiment: {key} was "
                    f"{', but is now '.join(values)}. Put that back, or run without --resume to "
                    "start again."
                )
        if entry.token == finished:
            self._checkpoint.unlink(missing_ok=True)
            entry = replace(entry, base=finished, pieces=[])
        elif entry.base not in (None, finished):
            raise InputError(
                f"The unfinished run goes on from rows in {self.out}, which has been moved or "
                f"replaced since. Put it back, or delete the folder {self.folder} to start again."
            )
        self.entry, self.state = entry, state

    def _read(self, path: Path) -> tuple[Checkpoint, Entry]:
        state, run = read_checkpoint(path, strict=True)
        if run is None:
            raise InputError(f"{path} is a checkpoint, but not one of jaxda run.")
        entry = Entry(**run)
        # A release may change a default, which no edit of the experiment could then put back.
        return replace(state, strict=entry.version == __version__), entry

    def _finished_token(self) -> str | None:
        with suppress(InputError):
            return self._read(self.out)[1].token
        return None

    def add(self, rows: xr.Dataset, state: Checkpoint, status: Status) -> None:
        token, entry = secrets.token_hex(8), self.entry
        write_netcdf(rows, self.folder / f"rows-{token}.nc")
        entry = replace(
            entry,
            token=token,
            version=__version__,
            pieces=[*entry.pieces, f"rows-{token}.nc"],
            collapsed=entry.collapsed + int(status.collapsed),
            unconverged=entry.unconverged + int(status.unconverged),
        )
        if self.keeps_state:
            save_checkpoint(state, self._checkpoint, asdict(entry))
            self._sweep(entry.pieces)
        self.entry, self.state = entry, state

    def finish(self) -> None:
        assert self.state is not None
        entry = replace(self.entry, base=None, pieces=[])
        checkpoint = pack(self.state, asdict(entry)) if self.keeps_state else None
        with replacing(self.out, self.folder) as draft, netcdf_errors(self.out):
            join_pieces(self.pieces, draft, checkpoint)
        self._checkpoint.unlink(missing_ok=True)

    def _sweep(self, kept: list[str]) -> None:
        """Delete what a killed or an abandoned run has left."""
        found = {file.name for pattern in _OWN_FILES for file in self.folder.glob(pattern)}
        for name in found - set(kept):
            (self.folder / name).unlink(missing_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _locked(folder: Path, out: Path) -> Iterator[None]:
    """Keep out a second run, as when a scheduler starts one before the last has ended."""
    lock = FileLock(folder / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing {out}. Wait for it, or choose another --out."
        ) from None
    except (OSError, NotImplementedError):  # some network file systems have no locks
        pass
    try:
        yield
    finally:
        lock.release()
