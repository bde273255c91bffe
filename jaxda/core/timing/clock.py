"""A record's times as an array, so that one compiled program serves records with different times.

JAX would round a time to float32, so a `Clock` holds the 64 bits of each as three small whole
numbers, its *digits*. Under `jit` the digits are traced like any other array.

Some code needs the times themselves while it is being traced, as when they fix an array's length.
A clock therefore brings along a `Memory` of the times that it had before it was traced. Once a
traced function has read some times from there, they count as static, and `jit` keeps a separate
program for them.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, DTypeLike, Int, Shaped

from jaxda.core.timing.times import Count, TimeAxis, time_labels
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced

# A row holds the type of its label, then the label and the origin in three digits each.
Digits = Shaped[Array | np.ndarray, "*records T 7"]
COLUMNS, LABEL, ORIGIN = 7, slice(1, 4), slice(4, 7)
_BITS = 22  # so that a digit is exact in float32 too
_SHIFTS = _BITS * np.arange(3, dtype=np.uint64)
_TYPES = None, np.dtype("f8"), np.dtype("f4"), np.dtype("i8"), np.dtype("M8[us]")  # 0 is padding
_REMEDY = (
    "Let the jitted function close over the record, or pass it straight to the outermost jit as "
    "an argument."
)


class Scale(NamedTuple):
    """What is static about a clock."""

    unit: np.timedelta64 | None
    counting: Count | None  # without its zero
    stacked: bool  # whether it comes from a stack, and so may have rows of padding

    @staticmethod
    def of(axis: TimeAxis) -> "Scale":
        return Scale(axis.unit, axis.count and replace(axis.count, zero=0.0), False)

    def decode(self, digits: Int[np.ndarray, "T 7"]) -> TimeAxis:
        """The times of one record, without its padding."""
        rows = np.asarray(digits).astype(np.uint64)
        if not len(rows := rows[rows[:, 0] > 0]):
            raise InputError("This object has lost its times, as the gradient by a record does.")
        bits, zero = (_bits(rows[:, part]) for part in (LABEL, ORIGIN))
        # A resumed run joins the times of two records, which may be of different types.
        kinds: Any = [_TYPES[code] for code in np.unique(rows[:, 0])]
        labels, kind = np.empty(len(rows), np.result_type(*kinds)), kinds[0]
        for each in kinds:
            own = rows[:, 0] == _TYPES[1:].index(each) + 1
            labels[own] = bits[own].view(float if each.kind == "f" else each)
        origin = None if self.unit is None else zero.view(kind)[0]
        count = self.counting and replace(self.counting, zero=float(zero.view(float)[0]))
        return TimeAxis(HostArray(labels), origin, self.unit, count)

    def model_times(self, digits: Int[Array, "T 7"], moment: Any = None) -> tuple[Array, Array]:
        """`values` and `rounding` of the decoded axis, in JAX with 64 bits.

        With a date or a duration as `moment`, the time is that of the moment on this clock.
        """
        bits, zero = (_bits(digits[:, part].astype(jnp.uint64)) for part in (LABEL, ORIGIN))
        if self.unit is not None:
            ticks = bits.view(jnp.int64)
            if moment is not None:
                ticks = jnp.full_like(ticks, int(time_labels("start", moment).astype(np.int64)))
            unit = self.unit / np.timedelta64(1, "us")
            times, offset = (ticks - zero.view(jnp.int64)).astype(float) / unit, 0.0
        else:
            is_whole = digits[:, 0] == _TYPES[1:].index(np.dtype("i8")) + 1
            labels = jnp.where(is_whole, bits.view(jnp.int64).astype(float), bits.view(float))
            if moment is not None and self.counting is not None:
                labels = jnp.full_like(labels, self.counting.number("start", moment))
            unit = (self.counting and self.counting.per_unit) or 1.0
            times, offset = (labels - zero.view(float)) / unit, zero.view(float)[0] / unit
        is_narrow = digits[0, 0] == _TYPES[1:].index(np.dtype("f4")) + 1
        eps = jnp.where(is_narrow, float(np.finfo("f4").eps), float(np.finfo("f8").eps))
        return times, eps * (jnp.where(digits[:, 0] > 0, jnp.abs(times), 0).max() + abs(offset))


def _bits(digits: Any) -> Any:
    return (digits << _SHIFTS[None]).sum(axis=1, dtype=np.uint64)


def encode(axis: TimeAxis) -> Int[np.ndarray, "T 7"]:
    labels, zero = time_labels("times", axis.labels), axis.count.zero if axis.count else 0.0
    origin = np.array([zero], float) if axis.origin is None else np.array([axis.origin], "M8[us]")
    digits = np.full((len(labels), COLUMNS), _TYPES[1:].index(labels.dtype) + 1, np.int32)
    for k, wide in (1, labels.astype(float) if labels.dtype.kind == "f" else labels), (4, origin):
        digits[:, k : k + 3] = (wide.view(np.uint64)[:, None] >> _SHIFTS) % 2**_BITS
    return digits


# The checksums of all the times that a traced function has read.
_READ: set[bytes] = set()


class Memory:
    """The digits that a clock had before it was traced, as a static part of that clock.

    `jit` reuses a program if the static parts of its arguments are equal. Two memories are equal if
    they have the same `key`, which is None unless their times have been read.

    Args:
        recall: gives the digits, from those of the `sources`. A clock that is made from traced
            ones, as by slicing, has their memories as its sources.
        of: the array that is remembered, if there are no sources.
    """

    def __init__(self, recall: Callable[..., Any], *sources: "Memory", of: Any = None) -> None:
        self._recall, self._sources, self.of, self._was_read = recall, sources, of, False

    @cached_property
    def digits(self) -> Int[np.ndarray, "*records T 7"]:
        return np.asarray(self._recall(*(source.digits for source in self._sources)), np.int32)

    @cached_property
    def _checksum(self) -> bytes:
        return hashlib.blake2b(self.digits.tobytes(), digest_size=16).digest()

    def read(self) -> Int[np.ndarray, "*records T 7"]:
        """The digits, for a traced function whose program will depend on them."""
        self._was_read = True
        for source in self._sources:
            source.read()
        if not self._sources:
            _READ.add(self._checksum)
        return self.digits

    @property
    def key(self) -> bytes | None:
        if self._was_read:
            return self._checksum
        if self._sources or not _READ or (isinstance(self.of, jax.Array) and self.of.is_deleted()):
            return None
        # A new record with times that have been read can use the program that was made for them.
        return self._checksum if self._checksum in _READ else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Memory) and self.key == other.key

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Clock(TimeAxis):
    """A time axis whose times are a leaf. With a leading axis, it is that of several records."""

    digits: Digits
    scale: Scale
    memory: Memory

    def __init__(self, digits: Any, scale: Scale, memory: Memory | None = None) -> None:
        visible = isinstance(digits, np.ndarray | jax.Array) and not is_traced(digits)
        if memory is None or (visible and memory.of is not digits):
            memory = Memory(partial(np.asarray, digits), of=digits)
        vars(self).update(digits=digits, scale=scale, memory=memory)
        vars(self).update(is_hidden=not visible, is_stacked=scale.stacked)

    @staticmethod
    def of(axis: TimeAxis, dtype: DTypeLike = np.int32) -> "Clock":
        if isinstance(axis, Clock):
            return axis
        clock = Clock(encode(axis).astype(dtype), Scale.of(axis))
        vars(clock)["plain"] = axis
        return clock

    @staticmethod
    def stack(clocks: Sequence["Clock"], length: int) -> "Clock":
        def stacked(*digits: Any) -> Any:
            xp = jnp if is_traced(digits) else np
            padded = [xp.pad(rows, ((0, length - len(rows)), (0, 0))) for rows in digits]
            return xp.stack([rows.astype(digits[0].dtype) for rows in padded])

        memory = Memory(stacked, *(clock.memory for clock in clocks))
        scale = clocks[0].scale._replace(stacked=True)
        return Clock(stacked(*(clock.digits for clock in clocks)), scale, memory)

    def tree_flatten(self) -> tuple[tuple[Digits], tuple[Scale, Memory]]:
        return (self.digits,), (self.scale, self.memory)

    @classmethod
    def tree_unflatten(cls, static: tuple[Scale, Memory], leaves: Sequence[Any]) -> "Clock":
        return cls(leaves[0], *static)

    @property
    def lengths(self) -> Int[Array | np.ndarray, "*records"]:
        return (self.digits[..., 0] > 0).sum(axis=-1, dtype=np.int32)

    def recalled(self) -> tuple["Clock", Any]:
        """The clock with times that can be read, and whether the traced ones differ from those.

        They differ only if JAX has put other times in their place, as `lax.cond` can.
        """
        if not self.is_hidden:
            return self, False
        digits, shape = self.memory.read(), getattr(self.digits, "shape", None)
        if shape is not None and digits.shape != shape:
            # Under `vmap` or `scan` over records, it is not known which of them this is.
            first = digits.reshape(-1, *digits.shape[-2:])[0]
            if first.shape != shape[-2:] or (digits != first).any():
                _refuse("these are traced, and differ from one record to another")
            digits = np.broadcast_to(first, shape)
        changed = is_traced(self.digits) and jnp.any(jnp.asarray(self.digits, np.int32) != digits)
        return Clock(digits, self.scale), changed

    @cached_property
    def known(self) -> Int[np.ndarray, "*records T 7"]:
        """The digits on the host. Reading traced ones ties the program to them."""
        clock, changed = self.recalled()
        refuse = partial(_refuse, "they have changed since it was traced")
        if is_traced(changed := changed is not False and unvmap_any(changed)):
            jax.lax.cond(changed, lambda: jax.debug.callback(refuse), lambda: None)
        elif changed:
            refuse()
        return clock.memory.digits

    def glimpse(self) -> np.ndarray:
        """Model times that are typical of these, for a warning. They do not count as read."""
        return self.scale.decode(self.memory.digits.reshape(-1, COLUMNS)).values

    def records(self) -> list[TimeAxis]:
        return [self.scale.decode(rows) for rows in self.known.reshape(-1, len(self), COLUMNS)]

    @cached_property
    def plain(self) -> TimeAxis:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The times of the one record, or those that all have in common."""
        rows = self.known.reshape(-1, len(self), COLUMNS)
        if (rows != rows[:1]).any() or not rows[..., 0].all():
            raise InputError(
                "This is a stack of records with different times. Take them apart with unstack()."
            )
        return self.scale.decode(rows[0])

    def settled(self) -> TimeAxis:
        unread = self.is_hidden and "known" not in vars(self)
        return self if self.is_stacked or unread else self.plain

    host = property(lambda self: self.plain.host)  # pyright: ignore[reportAssignmentType]
    origin = property(lambda self: self.plain.origin)  # pyright: ignore[reportAssignmentType]
    count = property(lambda self: self.plain.count)  # pyright: ignore[reportAssignmentType]
    unit = property(lambda self: self.scale.unit)  # pyright: ignore[reportAssignmentType]

    @property
    def labels(self) -> np.ndarray:
        return self._padded("labels") if self.is_stacked else self.plain.labels

    @property
    def values(self) -> np.ndarray:
        return self._padded("values") if self.is_stacked else self.plain.values

    def _padded(self, name: str) -> np.ndarray:
        blank = np.datetime64("NaT", "us") if name == "labels" and self.unit else np.nan
        table = np.full(self.known.shape[:-1], blank)
        table[self.known[..., 0] > 0] = np.concatenate([getattr(a, name) for a in self.records()])
        return table

    def select(self, index: Any) -> "Clock":
        """The clock of `digits[index]`."""
        if is_traced(index):
            return Clock(jnp.asarray(self.digits)[index], self.scale, self.memory)
        memory = Memory(lambda digits: digits[index], self.memory) if self.is_hidden else None
        return Clock(self.digits[index], self.scale, memory)

    def __getitem__(self, rows: Any) -> TimeAxis:
        if self.is_hidden or self.is_stacked:
            return self.select((..., rows, slice(None)))
        return self.plain[rows]

    def __len__(self) -> int:
        return np.shape(self.digits)[-2] if hasattr(self.digits, "shape") else len(self.plain)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Clock):
            return not self.is_stacked and self.plain == other
        if self.digits is other.digits:
            return True
        return self.scale == other.scale and np.array_equal(self.known, other.known)

    def __hash__(self) -> int:
        return hash(self.plain)

    def __repr__(self) -> str:
        return f"Clock{list(np.shape(self.digits)[:-1])}"


def _refuse(why: str) -> NoReturn:
    raise InputError(f"This needs the times themselves, but {why}. {_REMEDY}")
