"""Load a user's Python file, and report its errors by file and line."""

import hashlib
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import jax

from jaxda.errors import InputError, JaxdaError
from jaxda.io.tables.text import read_bytes
from jaxda.numerics.callbacks import CallbackError


class UserCode:
    """The Python files that one experiment names. Each is run once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, types.ModuleType] = {}

    @property
    def files(self) -> list[Path]:
        return list(self._modules)

    def find(self, reference: str) -> Callable[..., Any]:
        """The class or function that "file.py:name" stands for."""
        file, _, name = reference.rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise InputError(
                f'your own code is named like "my_model.py:MyModel", not {reference!r}.'
            )
        path = self._folder / file
        module = self._modules.get(path) or self._load(path)
        if not callable(found := getattr(module, name, None)):
            own = [
                key
                for key, value in vars(module).items()
                if callable(value) and getattr(value, "__module__", None) == module.__name__
            ]
            raise InputError(
                f"{path} has no class or function {name!r}. It defines {', '.join(own) or 'none'}."
            )
        return found

    def _load(self, path: Path) -> types.ModuleType:
        source = read_bytes(path)
        # Dataclasses look their module up by name, and the file's own might hide a real package.
        name = "_jaxda_user_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]
        spec = spec_from_file_location(name, path)
        assert spec is not None
        module = self._modules[path] = sys.modules[name] = module_from_spec(spec)
        folder = str(path.resolve().parent)
        sys.path.append(folder)  # so that it can import its neighbours
        try:
            with self.blamed():
                exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        finally:
            sys.path.remove(folder)
        return module

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn what goes wrong in these files, when loaded, called or traced, into one line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            files = [str(path) for path in self._modules]
            # An outside model fails on another thread, and is the cause of what is raised here.
            origin = error.__cause__ if isinstance(error, CallbackError) else None
            frames = traceback.extract_tb((origin or error).__traceback__)
            places = [f"{f.filename}, line {f.lineno}" for f in frames if f.filename in files]
            message = str(error).strip().split("\n")[0]
            if isinstance(error, SyntaxError) and error.filename:
                places, message = [f"{error.filename}, line {error.lineno}"], error.msg
            if not places and (not files or isinstance(error, JaxdaError)):
                raise
            # A function with the wrong arguments fails in its caller, so it has no line.
            place = places[-1] if places else f"while running {', '.join(files)}"
            if isinstance(error, jax.errors.JAXTypeError):
                message += ". Compute with jax.numpy, not with math, NumPy or if."
            kind = "" if isinstance(error, JaxdaError) else f"{type(error).__name__}: "
            raise UserCodeError(f"{place}: {kind}{message}") from error


class UserCodeError(InputError):
    """An error that already names its place in a user's file."""
