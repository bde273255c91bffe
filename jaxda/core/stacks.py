"""Put separate records into one `Observations` with a leading axis, and take them out again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core.arguments import whole_number
from jaxda.core.grids.details import Details
from jaxda.core.observations import Observations, check_record, check_records
from jaxda.core.timing.clock import Clock
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced, with_fields


def stacked(records: list[Observations], length: int | None) -> Observations:
    """See `Observations.stack`."""
    for record in records:
        check_record(record)
    if len({(r._ages is None, r._details and r._details.level_columns) for r in records}) > 1:
        raise InputError(
            "The records must be of one kind: all in windows or none, and all with named "
            "variables, whose levels are of one kind and unit, or none."
        )
    if records and records[0]._is_padded and len({_columns(record) for record in records}) == 1:
        width = max(record.values.shape[1] for record in records)
        records = [widened(record, width) for record in records]
    check_records(records)
    clocks, longest = [Clock.of(record.axis) for record in records], max(map(len, records))
    for name in ("names", "units"):
        if len({getattr(record, name) for record in records} - {None}) > 1:
            raise InputError(f"The records' columns have different {name}: give them the same.")
    if len({clock.scale for clock in clocks}) > 1:
        raise InputError("The records' times must have the same units and calendar.")
    length = longest if length is None else whole_number("length", length, longest)

    def on_device(*arrays: Any, **fill: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return jnp.asarray(_joined(arrays, length, **fill))

    def on_host(name: str, fill: float) -> HostArray | None:
        tables = [getattr(record, name) for record in records]
        return tables[0] and HostArray(
            _joined([table.values for table in tables], length, constant_values=fill)
        )

    others = [(record.noise, record.inputs) for record in records]
    noise, inputs = jax.tree.map(partial(on_device, mode="edge"), *others)
    details: Any = [record._details for record in records]
    return with_fields(
        records[0],
        axis=Clock.stack(clocks, length),
        values=on_device(*(record.values for record in records), constant_values=np.nan),
        noise=noise,
        inputs=inputs,
        _positions=on_host("_positions", np.nan),
        _ages=on_host("_ages", 0.0),
        _details=details[0] and Details.stack(details, length),
    )


def _columns(record: Observations) -> tuple[int, ...]:
    """What must agree before padding: a fixed network's size, or a position's dimensions."""
    if record.positions is None:
        return (record.values.shape[1] // record._repeats,)
    return (0, record.positions.shape[-1])


def _joined(arrays: Sequence[Any], length: int, **fill: Any) -> Any:
    xp, ends = jnp if is_traced(arrays) else np, [(0, 0)] * (arrays[0].ndim - 1)
    return xp.stack([xp.pad(x, [(0, length - len(x)), *ends], **fill) for x in arrays])  # pyright: ignore


def widened(record: Observations, width: int) -> Observations:
    """A record or a stack whose rows hold varying numbers of values, with room for this many."""
    axis, own = record.values.ndim - 1, record.values.shape[-1]
    if width == own:
        return record
    if record.noise is not None and record.noise.ndim > record.values.ndim:
        raise InputError("Records of different widths need independent errors: give variances.")

    def pad(array: Any, fill: float) -> Any:
        padding = [(0, (width - own) * (k == axis)) for k in range(array.ndim)]
        return (jnp if is_traced(array) else np).pad(array, padding, constant_values=fill)

    details, repeats = record._details, record._repeats
    if details is not None:
        shape = details.table.values.shape
        rows = replace(details, table=HostArray(details.table.values.reshape(-1, *shape[-2:])))
        table = rows.widened(width).table.values.reshape(*shape[:-2], width, -1)
        details = replace(details, table=HostArray(table))
    labels: Any = {}
    if record.positions is None:
        columns, repeats = own // repeats, repeats * width // own
        named = {"names": record.names, "units": record.units}
        labels = {name: given and given[:columns] * repeats for name, given in named.items()}
    return with_fields(
        record,
        values=pad(record.values, np.nan),
        noise=None if record.noise is None else pad(record.noise, 1.0),
        _positions=record._positions and HostArray(pad(record.positions, np.nan)),
        _ages=record._ages and HostArray(pad(record._ages.values, 0.0)),
        _details=details,
        _repeats=repeats,
        **labels,
    )


def with_tables(record: Observations, change: Callable[[np.ndarray], np.ndarray]) -> Observations:
    """Change the rows of the positions, ages and details, which `jax.tree.map` does not reach."""

    def changed(table: Any) -> Any:
        return table and HostArray(change(table.values))

    details = record._details and replace(record._details, table=changed(record._details.table))
    tables = {"_positions": changed(record._positions), "_ages": changed(record._ages)}
    return with_fields(record, _details=details, **tables)


def with_rows(stack: Observations, change: Callable[[Any], Any]) -> Observations:
    """Apply `change` to every array that has a row for each record and time."""
    return with_tables(jax.tree.map(change, stack), change)
