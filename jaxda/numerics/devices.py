"""Share the rows of an array, such as the members of an ensemble, among devices."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxda.errors import InputError

Devices: TypeAlias = Literal["all"] | int | Sequence[Any] | Mapping[str, int] | Mesh | None

ROWS, STATE = "rows", "state"
BLOCKS = STATE, ROWS  # the order in which all the devices take the blocks of a split state
_ROWS = PartitionSpec(ROWS)
# Set while a cycle is traced, so that no method has to pass the devices on.
_active: ContextVar[Mesh | None] = ContextVar("mesh", default=None)


def mesh_of(devices: Devices) -> Mesh | None:
    """A count, like "all", is of the devices of every process."""
    if devices is None:
        return None
    if isinstance(devices, Mapping | Mesh):
        return _named_mesh(devices)
    known = jax.devices()
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= len(known):
            raise InputError(
                f"devices is {devices}, but JAX sees {len(known)} ({known[0].platform}). To split "
                "a CPU, set JAX_NUM_CPU_DEVICES in the environment before Python starts."
            )
        chosen = known[: int(devices)]
    elif isinstance(devices, str):
        chosen = known if devices == "all" else []
    else:
        chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    kinds_right = all(isinstance(device, jax.Device) for device in chosen)
    if not chosen or not kinds_right or len(set(chosen)) < len(chosen):
        raise InputError(
            f'devices must be "all", a count, or a list of different devices from jax.devices(), '
            f"not {devices!r:.60}."
        )
    if jax.process_index() not in {device.process_index for device in chosen}:
        raise InputError('devices holds none of this process\'s own. Use devices="all".')
    return Mesh(np.array(chosen), tuple(_ROWS))


def _named_mesh(devices: Mapping[str, int] | Mesh) -> Mesh | None:
    counts = dict(devices.shape if isinstance(devices, Mesh) else devices)
    whole = all(isinstance(count, numbers.Integral) and count > 0 for count in counts.values())
    if not (counts and whole and set(counts) <= {"members", STATE}):
        raise InputError(
            'devices may name the axes "members" and "state", each with a count, as in '
            f'{{"state": 4}}, but has {counts}.'
        )
    given = list(devices.devices.flat) if isinstance(devices, Mesh) else math.prod(counts.values())
    line = mesh_of(given)
    if line is None or STATE not in counts:
        return line
    counts.setdefault("members", 1)
    grid = line.devices.reshape(tuple(counts.values()))
    return Mesh(grid.T if next(iter(counts)) == STATE else grid, (ROWS, STATE))


def splits_state(mesh: Mesh | None) -> bool:
    return mesh is not None and STATE in mesh.shape


def cut_along(mesh: Mesh, axis: int) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, STATE))


def along(array: Any, axis: int, mesh: Mesh, name: Any = STATE) -> Any:
    """The array, cut along one axis. The compiler chooses for the others."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # inside `by_shares`, it is one device's own
        return array
    parts: list[Any] = [PartitionSpec.UNCONSTRAINED] * np.ndim(array)
    parts[axis] = name
    if not isinstance(array, Tracer):  # on the host, nothing is left to choose
        parts = [None if part is PartitionSpec.UNCONSTRAINED else part for part in parts]
    return lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec(*parts)))


def check_divides(mesh: Mesh | None, members: int, who: str) -> None:
    if mesh is None:
        return
    if members == 0:
        raise InputError(f"{who} has no members to share among devices. Leave devices out.")
    if members % (count := mesh.shape[ROWS]):
        raise InputError(
            f"{members} members cannot be shared equally among {count} devices. Use "
            f"members={members + -members % count}."
        )


@contextmanager
def sharing(mesh: Mesh | None) -> Iterator[None]:
    token = _active.set(mesh)
    try:
        yield
    finally:
        _active.reset(token)


def device_count() -> int:
    """Among how many devices the work that is being traced is shared."""
    mesh = _active.get()
    return 1 if mesh is None else mesh.size


def split(tree: PyTree, rows: int) -> PyTree:
    """Give each device its share of every array that has this many rows."""
    if (mesh := _active.get()) is None or rows % mesh.shape[ROWS]:
        return tree

    def place(leaf: Any) -> Any:
        if np.shape(leaf)[:1] != (rows,):
            return leaf
        if splits_state(mesh):
            return along(leaf, 0, mesh, ROWS)
        return lax.with_sharding_constraint(leaf, NamedSharding(mesh, _ROWS))

    return jax.tree.map(place, tree)


def readable(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Results that every process can read. On one machine, they may stay shared."""
    if mesh is None or not mesh.is_multi_process:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def by_shares(function: Callable[..., PyTree], *arguments: PyTree, whole: bool = False) -> PyTree:
    """Apply a function that treats each row on its own, with each device taking its own rows.

    The compiler would do this unasked for most models, but it gathers every row for an FFT or a
    callback. A split state stays split, unless the function needs each row `whole`.
    """
    mesh = _active.get()
    if mesh is None or (splits_state(mesh) and not whole):
        return function(*arguments)
    if len(jax.tree.leaves(arguments)[0]) % mesh.size == 0:
        rows = PartitionSpec(mesh.axis_names)
    elif whole:
        rows = PartitionSpec()  # every device takes them all
    else:
        return function(*arguments)
    shared = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    with sharing(None):
        return shared(*arguments)


def on_host(array: Any) -> np.ndarray:
    """The whole array. If it spans processes, every one of them must call this."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        from jax.experimental.multihost_utils import process_allgather

        return np.asarray(process_allgather(array, tiled=True))
    return np.asarray(array)
