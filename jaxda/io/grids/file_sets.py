"""Replace a set of files, so that old ones and new ones never stand side by side.

No file system renames several files at once, and a model would restart from a mixed set without
complaint. So the old files are put aside before the first new one takes its name. A run that is
killed in between leaves some files missing, and a notice that says where they are.
"""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxda.core.results.safe_writing import resolved, sync_file, sync_folder
from jaxda.errors import InputError

NOTICE_ENDING = ".incomplete.txt"
_NOTICE = """jaxda was stopped while it replaced the files below, so some of them may be missing.
Run the same command again. Until then, each old file that was put aside is hidden beside
its place as .NAME.{token}.old, and each new one that was not put in place as .NAME.{token}.new.

"""


@contextmanager
def replacing_all(paths: Sequence[Path], notice: Path) -> Iterator[list[Path]]:
    """A draft for each path. The drafts take the paths' places only if the block succeeds."""
    targets, token = [resolved(path) for path in paths], secrets.token_hex(6)
    drafts, olds = ([_hidden(t, token, ending) for t in targets] for ending in ("new", "old"))
    is_swapping = False
    try:
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            sync_file(draft)
            if target.exists():
                shutil.copymode(target, draft)
        names = (os.path.relpath(path, notice.parent) for path in paths)
        notice.write_text(_NOTICE.format(token=token) + "\n".join(names) + "\n", encoding="utf-8")
        is_swapping = True
        _swap(targets, drafts, olds, notice)
    except OSError as error:
        raise InputError(f"Cannot write {paths[0]}: {error.strerror or error}.") from None
    finally:
        if not (is_swapping and notice.exists()):
            for draft in drafts:
                draft.unlink(missing_ok=True)
    # The old files go, and with them whatever a killed run has left.
    for target in targets:
        pattern = glob.escape(f".{target.name}.") + "[0-9a-f]" * len(token) + ".*"
        for path in target.parent.glob(pattern):
            path.unlink()


def _hidden(target: Path, token: str, ending: str) -> Path:
    return target.with_name(f".{target.name}.{token}.{ending}")


def _swap(targets: list[Path], drafts: list[Path], olds: list[Path], notice: Path) -> None:
    """The first file is replaced in one step, and is therefore never missing."""
    folders = {notice.parent, *(target.parent for target in targets)}
    try:
        for target, old in zip(targets[1:], olds[1:], strict=True):
            if target.exists():
                target.replace(old)
        for folder in folders:
            sync_folder(folder)
        drafts[0].replace(targets[0])
    finally:
        # If the first file is new, the others follow it. If not, the old ones come back.
        for source, target in zip(olds if drafts[0].exists() else drafts, targets, strict=True):
            if source.exists():
                source.replace(target)
        for folder in folders:
            sync_folder(folder)
        notice.unlink()


def check_complete(path: Path) -> None:
    """Refuse a file that belongs to a set whose replacement was cut short."""
    for folder in Path(os.path.abspath(path)).parents:
        notice = folder / f"analysis{NOTICE_ENDING}"
        if os.path.isfile(notice):
            listed = notice.read_text(encoding="utf-8").splitlines()
            if os.path.relpath(path, folder) in listed:
                raise InputError(
                    f"{path} belongs to an analysis that was stopped while it wrote its files, so "
                    f"members may be missing. Run that analysis again, or see {notice}."
                )
