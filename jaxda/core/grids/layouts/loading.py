"""Find the layout of a model's files: the user's, a built-in one, or none beyond CF."""

import fnmatch
import inspect
import os
import re
import runpy
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxda.core.grids.formulas import Formula, Functions
from jaxda.core.grids.layouts.schema import FORMAT, LayoutFile, Signs
from jaxda.errors import InputError

_BUILT_IN = Path(__file__).with_name("builtin")
_TABLES = "bounds", "variables", "grids", "levels", "vectors", "quantities", "near_surface"


@dataclass(frozen=True)
class ModelLayout:
    """A layout's entries, with those of the layout that it extends.

    Attributes:
        stated: the entries that the user wrote. A built-in entry is passed over if the files lack
            its variables, since no file has them all, but one of these is an error.
    """

    entries: LayoutFile
    stated: LayoutFile = LayoutFile()  # noqa: RUF009
    label: str = "The layout"
    functions: Functions = ()

    def first_known(
        self, texts: Iterable[str], has: Callable[[str], bool], key: str | None = None
    ) -> Formula | None:
        """The first of these formulas whose variables all exist. With a `key`, one has to."""
        formulas = [Formula(text, self.functions) for text in texts]
        found = next((formula for formula in formulas if all(map(has, formula.names))), None)
        if found is None and formulas and key is not None:
            name = next(name for name in formulas[0].names if not has(name))
            raise InputError(
                f"{self.label}: {key} reads {name!r}, which the files lack. If it is in a mesh "
                "or grid file, give that as grid."
            )
        return found

    def key(self, table: str, name: str) -> str | None:
        """What messages call an entry, if the user wrote it."""
        return f"[{table}.{name}]" if name in getattr(self.stated, table) else None

    def with_options(
        self, state: Any = None, bounds: Mapping[str, str] | None = None
    ) -> "ModelLayout":
        """With the state and the bounds that a call gives."""
        if isinstance(state, str):
            state = [name.strip() for name in state.split(",") if name.strip()]
        if state is not None and not (
            isinstance(state, list | tuple | set)
            and state
            and all(isinstance(n, str) for n in state)
        ):
            raise InputError(
                f'state must name variables, such as ["T", "U"], but is {state!r:.60}.'
            )

        def changed(old: LayoutFile) -> LayoutFile:
            chosen = {} if state is None else {"state": sorted(state)}
            return old.model_copy(update=chosen | {"bounds": old.bounds | dict(bounds or {})})

        return replace(self, entries=changed(self.entries), stated=changed(self.stated))


def is_among(name: str, patterns: Iterable[str]) -> bool:
    """Whether a name is one of these, in which * stands for any letters."""
    return any(name == one or fnmatch.fnmatchcase(name, one) for one in patterns)


def layout_for(dataset: Any, given: Any = None) -> ModelLayout:
    """The layout that is `given` by its path or name, or else the one that the file is known by."""
    known = _built_in()
    if given is None:
        fitting = (one for one in known.values() if any(_shows(s, dataset) for s in one.recognize))
        found = next(fitting, LayoutFile())
        # A file that only has the model's grid, with variables of its own, is analysed whole.
        has_state = any(is_among(str(name), found.state or ()) for name in dataset.data_vars)
        return ModelLayout(found if has_state else found.model_copy(update={"state": None}))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"layout must be a path or a model's name, not a {type(given).__name__}.")
    if str(given).casefold() in known:
        return ModelLayout(known[str(given).casefold()])
    path = Path(os.path.expanduser(given))
    if not path.is_file():
        raise InputError(f"There is no layout {path}. The built-in ones are {', '.join(known)}.")
    stated = _parsed(path)
    if stated.extends is not None and stated.extends.casefold() not in known:
        raise InputError(f"{path}: extends must be one of {', '.join(known)}.")
    base = known[(stated.extends or "cf").casefold()]
    changes = {key: getattr(stated, key) for key in stated.model_fields_set}
    # The user's entries come first, since the first grid that fits a variable is its own.
    changes |= {k: getattr(stated, k) | getattr(base, k) | getattr(stated, k) for k in _TABLES}
    changes |= {"name": stated.name if "name" in changes else path.stem}
    if stated.functions is not None:
        changes["functions"] = str((path.parent / stated.functions).absolute())
    return ModelLayout(base.model_copy(update=changes), stated, str(path), _functions(path, stated))


def grid_files(given: Any, files: ExitStack) -> list[Any]:
    """The mesh or grid files as datasets, from a path, a dataset, or a list of those."""
    import xarray as xr

    found = []
    for item in given if isinstance(given, list | tuple) else [given] * (given is not None):
        if isinstance(item, str | os.PathLike):
            options: Any = {"engine": "netcdf4", "decode_times": False, "decode_timedelta": False}
            try:
                item = files.enter_context(xr.open_dataset(os.path.expanduser(item), **options))
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or error
                raise InputError(f"The grid file {item} cannot be read: {reason}.") from None
        if not isinstance(item, xr.Dataset):
            raise InputError(
                f"grid must be a netCDF file or a Dataset, not a {type(item).__name__}."
            )
        found.append(item)
    return found


@cache
def _built_in() -> dict[str, LayoutFile]:
    found = {path.stem: _parsed(path) for path in sorted(_BUILT_IN.glob("*.toml"))}
    return found | {"cf": LayoutFile()}


def _shows(signs: Signs, dataset: Any) -> bool:
    has_names = all(name in dataset.variables or name in dataset.dims for name in signs.names)
    texts = {key: str(dataset.attrs.get(key, "")) for key in signs.attributes}
    return has_names and all(re.search(form, texts[key]) for key, form in signs.attributes.items())


def _parsed(path: Path) -> LayoutFile:
    raw = path.read_bytes()
    try:
        # Windows' shell writes UTF-16 when the output of `jaxda inspect` is sent to a file.
        content = tomllib.loads(raw.decode("utf-16" if raw[:2] == b"\xff\xfe" else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The layout {path} is not valid TOML in UTF-8: {error}.") from None
    if isinstance(version := content.get("format"), int) and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, but this jaxda reads up to format {FORMAT}. Upgrade "
            "jaxda."
        )
    try:
        return LayoutFile.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves one missing, so it is named first.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        complaints = {"extra_forbidden": "is not a key of a layout", "missing": "is missing"}
        complaint = complaints.get(first["type"]) or first["msg"].replace("Input should", "must")
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))} {complaint}.") from None


def _functions(path: Path, stated: LayoutFile) -> Functions:
    """Those of the Python file that a layout names, which this runs."""
    if stated.functions is None:
        return ()
    if not (file := path.parent / stated.functions).is_file():
        raise InputError(f"{path}: there is no file {file}, which functions names.")
    try:
        found = runpy.run_path(str(file))
    except Exception as error:
        raise InputError(f"{file} fails: {type(error).__name__}: {error}") from error
    is_own = (inspect.isfunction(f) and f.__code__.co_filename == str(file) for f in found.values())
    return tuple(item for item, own in zip(found.items(), is_own, strict=True) if own)
