"""A checksum of each setting of a model and a method, to tell one experiment from another.

Files hold these, so only what a user chose may count: not the name of a helper class or function,
nor how many fields it has, nor what is computed from the choices. A field of that last kind, or one
that changes no result, is marked `INCIDENTAL`.
"""

import dataclasses
import functools
import inspect
import numbers
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, UInt32

from jaxda.core import Covariance, Dynamics, Grid, Observations, StateSpaceModel
from jaxda.core.observer import Observer
from jaxda.engine.method import Method
from jaxda.localization.tapers import Taper
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced

_UNKNOWN = 0  # hidden by jit, vmap or grad
_LABELS, _ORDER = "labels of ", "order of "
_BITS = 24  # as in float32
_CHOSEN_BY_NAME = Dynamics, Observer, Method, Taper, Covariance, Grid


class Fingerprint(eqx.Module):
    """The checksums are data, so that a new value of a setting compiles nothing anew."""

    names: tuple[str, ...] = eqx.field(static=True)
    checksums: UInt32[Array | np.ndarray, " settings"]

    @staticmethod
    def of(
        model: StateSpaceModel, method: Method | None, record: Observations | None = None
    ) -> "Fingerprint":
        """Without a method, as in a forecast, only the dynamics count."""
        parts: dict[str, Any] = {"dynamics": model.dynamics}
        if method is not None:
            parts |= {"observation": model.observation, "method": method}
            parts |= {} if model.bounds is None else {"bounds": model.bounds}
        found = dict(item for name, part in parts.items() for item in _settings(name, part))
        found |= _orders(model, record)
        return Fingerprint(tuple(found), np.array(list(found.values()), np.uint32))

    @staticmethod
    def of_labels(model: StateSpaceModel, record: Observations | None) -> "Fingerprint":
        """Only the part that `first_reordered` reads."""
        found = _orders(model, record)
        return Fingerprint(tuple(found), np.array(list(found.values()), np.uint32))

    def as_dict(self) -> dict[str, int]:
        return dict(zip(self.names, np.asarray(self.checksums).tolist(), strict=True))

    def first_difference(self, other: "Fingerprint") -> str | None:
        """A setting that only one has is none, since a later version may add some."""
        theirs = other.as_dict()
        for name, mine in self.as_dict().items():
            if name.startswith((_LABELS, _ORDER)):
                continue
            if mine != _UNKNOWN and theirs.get(name, _UNKNOWN) not in (_UNKNOWN, mine):
                return name
        return None

    def first_reordered(self, other: "Fingerprint") -> str | None:
        """Something that has the same labels in both, but in another order."""
        if not other.names or is_traced(self) or self.checksums.ndim > 1:
            return None
        mine, theirs = self.as_dict(), other.as_dict()
        for what in (name.removeprefix(_ORDER) for name in mine if name.startswith(_ORDER)):
            is_same = mine[_LABELS + what] == theirs.get(_LABELS + what)
            if is_same and mine[_ORDER + what] != theirs[_ORDER + what]:
                return what
        return None


def _orders(model: StateSpaceModel, record: Observations | None) -> dict[str, int]:
    """For all that has labels, a checksum of them as a set, and one of them in their order."""
    labelled = {f"the state {name}".strip(): axes for name, axes in model.initial._axes}
    if record is not None:
        labelled |= {f"the record's {name}": axes for name, axes in record._axes}
        labelled["the record's values"] = (record._column_axis,)
    found = {}
    for what, axes in labelled.items():
        lists = [np.zeros(0) if axis.labels is None else axis.labels.values for axis in axes]
        texts = [
            own.astype(np.float32 if own.dtype.kind == "f" else own.dtype).astype(str)
            for own in lists
        ]
        texts = [[axis.dim or "", *own.tolist()] for axis, own in zip(axes, texts, strict=True)]
        if any(axis.dim or axis.labels is not None for axis in axes):
            found[_LABELS + what] = _checksum(repr(sorted(map(sorted, texts))))
            found[_ORDER + what] = _checksum(repr(texts))
    return found


def _checksum(content: str | np.ndarray) -> int:
    return zlib.crc32(content.encode() if isinstance(content, str) else content.data) or 1


def _comparable(values: np.ndarray) -> np.ndarray:
    """Without the last digits, in which exp or a product differs from one machine to another."""
    if values.dtype.kind in "biu":
        return values.astype("<f8")
    if values.dtype.kind == "c":
        values = np.concatenate([np.real(values), np.imag(values)])
    mantissas, exponents = np.frexp(values.astype(np.float64))
    # Adding zero drops the sign of a zero.
    return (np.ldexp(np.rint(mantissas * 2**_BITS), exponents - _BITS) + 0.0).astype("<f8")


def _settings(name: str, value: Any) -> Iterator[tuple[str, int]]:
    value = value.values if isinstance(value, HostArray) else value
    if isinstance(value, Tracer) or not getattr(value, "is_fully_addressable", True):
        yield name, _UNKNOWN
    elif isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Number):
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # pyright: ignore[reportArgumentType]
        yield name, _checksum(_comparable(np.asarray(value).ravel()))
    elif isinstance(value, functools.partial):
        yield from _settings(name, value.func)
        yield from _settings(f"{name}.arguments", {**dict(enumerate(value.args)), **value.keywords})
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        if isinstance(value, _CHOSEN_BY_NAME) or not _is_internal(type(value)):
            yield name, _checksum(type(value).__name__)
        else:
            yield name, _checksum("a part")
        for field in dataclasses.fields(value):
            if not field.metadata.get("incidental"):
                part = getattr(value, field.name, None)
                yield from _settings(f"{name}.{field.name.lstrip('_')}", part)
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        yield name, _checksum("a part")
        for key, item in zip(value._fields, value, strict=True):  # pyright: ignore
            yield from _settings(f"{name}.{key}", item)
    elif isinstance(value, Mapping | list | tuple):
        yield name, _checksum(f"{len(value)} items")
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _settings(f"{name}.{key}", item)
    elif value is None or isinstance(value, str):
        yield name, _checksum(repr(value))
    else:
        # Code is known by its name alone: its bytes change with the version of Python.
        named = inspect.unwrap(value) if callable(value) else value
        label = getattr(named, "__name__", type(named).__name__)
        yield name, _checksum("a part" if _is_internal(named) else str(label))


def _is_internal(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] in ("jaxda", "optax")
