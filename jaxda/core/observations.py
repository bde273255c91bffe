"""A record of observations."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.alignment import (
    LABELS,
    Axis,
    TreeAxes,
    aligned,
    axes_of,
    less_leading,
    order_of,
    tree_axes,
)
from jaxda.core.arguments import instance_of, real_array
from jaxda.core.grids.details import Details
from jaxda.core.layout import Inputs, Layout
from jaxda.core.record_parts import (
    by_label,
    check_rows,
    checked_positions,
    column_labels,
    covariates,
    host_numbers,
    noise_in_time,
)
from jaxda.core.results.feedback import Flag, first_flag
from jaxda.core.timing.clock import Clock
from jaxda.core.timing.times import TimeAxis, Timed, time_labels
from jaxda.errors import InputError
from jaxda.numerics import limits
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import is_traced, with_fields

_ON_THE_HOST = "A stack in windows, or with positions that change, is planned on the host."


class Observations(Timed):
    """Values at increasing, possibly irregular times. NaN marks a missing entry.

    Args:
        times: (T,) numbers, or dates together with `time_unit`. Or, with no `values`, a pandas or
            xarray object, which is read as `read_observations` reads it.
        values: (T,) or (T, p). Further axes are flattened, row-major.
        noise: variances that change in time and replace the operator's own: (T,), (T, p), or
            matrices (T, p, p). They may be NaN where the value is missing.
        inputs: covariates, any pytree of arrays with T rows. A row holds from its own time until
            the next.
        time_unit: the length of one unit of model time, such as "1h", when `times` are dates.
        origin: the date of model time 0; by default the first date.
        positions: for a network that changes, where each value lies: (T, p) or (T, p, dimensions),
            NaN where there is none. The operator then gives a field on the model's grid, which is
            interpolated to these positions. `from_points` builds this from a long table.
        names, units: a label for each column.

    Indexing selects times: `obs[:100]`, `obs[mask]`. The times are data, so a jitted function that
    assimilates a record compiles once for each shape.
    """

    axis: TimeAxis  # a `Clock`
    values: Float[Array, "T p"]
    noise: Float[Array, "T ..."] | None
    inputs: Inputs
    _positions: HostArray | None = eqx.field(static=True)
    _details: Details | None = eqx.field(static=True)
    # In windows: how long before its row's time each value was observed, and for a fixed network
    # how many times a row holds its columns.
    _ages: HostArray | None = eqx.field(static=True)
    _repeats: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    units: tuple[str, ...] | None = eqx.field(static=True)
    # The labels along the columns of `values` and of `inputs`, if they came with any.
    _axes: TreeAxes = eqx.field(init=False, **LABELS)

    def __init__(
        self,
        times: Any,
        values: Any = None,
        noise: Any = None,
        inputs: Any = None,
        *,
        time_unit: Any = None,
        origin: Any = None,
        positions: Any = None,
        names: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
    ) -> None:
        if values is None:
            from jaxda.core.tables.frames import read_labelled

            times, values, own_names, own_units = read_labelled(times)
            names, units = names or own_names, units or own_units
        axis = times if isinstance(times, TimeAxis) else TimeAxis.parse(times, time_unit, origin)
        values, noise, inputs, positions = by_label(
            times, axis, values, noise, inputs, positions, names
        )
        self._axes = less_leading(tree_axes({"values": values, "inputs": inputs}))
        values = real_array("values", values, allow_nan=True)
        check_rows("values", values, len(axis))
        if values.size == 0:
            raise InputError(f"values needs at least one column, but has shape {values.shape}.")
        with jax.ensure_compile_time_eval():
            self.values = values.reshape(len(axis), math.prod(values.shape[1:]))
            self.noise = None if noise is None else noise_in_time(noise, values)
        # In reals, so that `grad` takes a record.
        self.axis = Clock.of(axis, np.promote_types(values.dtype, np.float32))
        self.inputs = covariates(inputs, len(axis))
        self._positions = None if positions is None else checked_positions(positions, self.values)
        self._details, self._ages, self._repeats = None, None, 1
        self.names = column_labels("names", names, self.values.shape[1])
        self.units = column_labels("units", units, self.values.shape[1])

    @staticmethod
    def from_points(
        times: Any,
        positions: Any,
        values: Any,
        noise: Any = None,
        *,
        inputs: Any = None,
        time_unit: Any = None,
        origin: Any = None,
        variables: Any = None,
        levels: Any = None,
        level_units: str | None = None,
        use: Any = None,
    ) -> "Observations":
        """A network that changes, from a long table with one row for each observation.

        Args:
            times: (N,), in any order. The rows of one time are assimilated together.
            positions: (N,) or (N, dimensions), in the coordinates of the model's grid.
            values: (N,). NaN is missing.
            noise: the variance of each value's error, (N,); by default the operator's.
            inputs: covariates, with a row for each distinct time, in increasing order.
            variables: what each row observes: a variable of a state that is a dict or a Dataset,
                or a type of `observe.Fields`. A row that cannot be used is then flagged in
                `Result.feedback`, and never refused.
            levels, level_units: with `variables`, each row's level, by default in the state's unit.
            use: with `variables`, false for a row that is only compared with the estimates.
        """
        labels = time_labels("times", times)
        index = next(filter(None, map(axes_of, (times, values, positions))), ())[:1]
        variables = aligned("variables", variables, "times", index)
        levels = aligned("levels", levels, "times", index)
        if labels.ndim != 1 or len(labels) == 0:
            raise InputError(f"times must be a non-empty 1-D array, but has shape {labels.shape}.")
        distinct, rows, counts = np.unique(labels, return_inverse=True, return_counts=True)
        axis = TimeAxis.parse(distinct, time_unit, origin)
        shape = len(distinct), int(counts.max())
        limits.check_fits(
            f"{shape[0]} times with room for {shape[1]} observations each",
            64 * math.prod(shape),
            "Round the times to the model's step, or split the record.",
        )
        order, slots = np.argsort(rows, kind="stable"), np.empty(len(rows), int)
        slots[order] = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)

        def padded(name: str, column: Any, most_axes: int = 1) -> np.ndarray:
            column = host_numbers(name, aligned(name, column, "times", index))
            if column.shape[:1] != rows.shape or column.ndim > most_axes:
                raise InputError(
                    f"{name} needs one item for each of the {len(rows)} rows, but has shape "
                    f"{column.shape}."
                )
            table = np.full((*shape, *column.shape[1:]), np.nan)
            table[rows, slots] = column
            return table

        if noise is not None:
            noise = padded("noise", np.full(len(rows), noise) if np.ndim(noise) == 0 else noise)
        places = padded("positions", positions, most_axes=2)
        values = padded("values", values)
        if variables is None:
            if not (levels is None and use is None and level_units is None):
                raise InputError("levels and use are for rows that name their variables.")
            return Observations(axis, values, noise, inputs, positions=places)
        nowhere = ~np.isfinite(places.reshape(*shape, -1)).all(axis=2)
        unsure = np.zeros(shape, bool) if noise is None else ~(np.isfinite(noise) & (noise >= 0))
        flags = first_flag(
            np.zeros(shape, np.int32),
            (nowhere, Flag.NO_POSITION),
            (~np.isfinite(values), Flag.NO_VALUE),
            (padded("use", np.ones(len(rows)) if use is None else use) <= 0, Flag.PASSIVE),
            (unsure, Flag.NO_ERROR),
        )
        values = np.where(nowhere | np.isinf(values), np.nan, values)
        noise = None if noise is None else np.where(unsure, 1.0, noise)
        details = Details.of(variables, levels, flags[rows, slots], level_units)
        record = Observations(axis, values, noise, inputs, positions=places)
        return with_fields(record, _details=details.scattered(shape, rows, slots))

    @staticmethod
    def stack(records: Sequence["Observations"], length: int | None = None) -> "Observations":
        """Separate records of one system, with any lengths and times, along a new leading axis.

        `assimilate`, `tune`, `fit` and `infer` take a stack. Indexing one selects records, as in
        `stack[rng.choice(len(stack), 8)]`.

        Args:
            records: with the same columns and inputs. If their positions change, or they are in
                windows, each row is padded with NaN to the width of the fullest.
            length: the number of rows to which each is padded with NaN; by default the longest's.
        """
        if isinstance(records, Observations) or not isinstance(records, Iterable):
            raise InputError("stack takes a list of records: Observations.stack([first, second]).")
        from jaxda.core.stacks import stacked

        return stacked(list(records), length)

    def in_windows(self, ends: Any, inputs: Any = None) -> "Observations":
        """The same observations, to be analysed together at the end of each window.

        Each is still compared with the members at its own time, between model steps if need be.
        With `ETKF` and a taper this is the 4-D LETKF (Hunt, Kostelich and Szunyogh 2007).

        Args:
            ends: the times of the analyses, as model times or dates. A window holds the
                observations after the previous end, up to and including its own.
            inputs: covariates at `ends`, if the model has any.
        """
        from jaxda.core.timing.windows import in_windows

        return in_windows(self, ends, inputs)

    @property
    def _column_axis(self) -> Axis:
        """The labels of the columns, of which a record in windows may hold several runs."""
        if len(own := dict(self._axes).get("values", ())) == 1 and not own[0].is_counted:
            return own[0]
        return Axis.of(self.names and self.names[: len(self.names) // self._repeats])

    @property
    def positions(self) -> np.ndarray | None:
        """(T, p, dimensions), for a network that changes."""
        return None if self._positions is None else self._positions.values

    @property
    def _is_padded(self) -> bool:
        """Whether the rows hold varying numbers of values, in windows or at changing positions."""
        return self._positions is not None or self._ages is not None

    def __len__(self) -> int:
        return len(self.values) if self._is_stack else len(self.axis)

    @property
    def _is_stack(self) -> bool:
        """Under `vmap`, each record of a stack is not one, although its times may have padding."""
        return self.axis.is_stacked and self.values.ndim > 2

    def _record(self, number: int) -> Any:
        return self._records(number)

    def _trimmed(self) -> Any:
        from jaxda.core.stacks import with_tables

        record = super()._trimmed()
        record = with_tables(record, lambda rows: rows[: len(record.axis)])
        return with_fields(record, axis=Clock.of(record.axis, record.values.dtype))

    def _records(self, index: Any) -> "Observations":
        from jaxda.core.stacks import with_rows

        if isinstance(index, tuple):
            raise InputError("A stack's index selects records. Select times before stacking.")
        if not is_traced(index):
            index = np.arange(len(self))[index]
            if index.size == 0 or index.ndim > 1:
                raise InputError("Select at least one record, by a number or a list of them.")
        elif self._is_padded:
            raise InputError(f"{_ON_THE_HOST} Select its records before the jitted function.")
        chosen = with_rows(with_fields(self, axis=None), lambda rows: rows[index])
        chosen = with_fields(chosen, axis=Clock.of(self.axis).select(index))
        return chosen if chosen._is_stack or chosen.axis.is_hidden else chosen._trimmed()

    def __getitem__(self, rows: Any) -> "Observations":
        if self._is_stack:
            return self._records(rows)
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        if len(chosen) == 0 or (np.diff(chosen) <= 0).any():
            raise InputError("Select at least one time, and keep the times in increasing order.")
        values, noise, inputs = jax.tree.map(
            lambda leaf: leaf[chosen], (self.values, self.noise, self.inputs)
        )
        positions = None if self.positions is None else self.positions[chosen]
        labels: Any = {"positions": positions, "names": self.names, "units": self.units}
        record = Observations(self.axis[chosen], values, noise, inputs, **labels)
        ages = None if self._ages is None else HostArray(self._ages.values[chosen])
        details = self._details and self._details[chosen]
        return with_fields(
            record, _details=details, _ages=ages, _repeats=self._repeats, _axes=self._axes
        )


def check_record(observations: Any, stacks: bool = False) -> None:
    """`stacks` says whether the caller takes those too."""
    example = "da.Observations(times, values)"
    if stacks and issubclass(type(observations), list | tuple):
        example = "da.Observations.stack(records)"
    instance_of("observations", observations, Observations, example)
    if observations.axis.is_stacked and not stacks:
        raise InputError(
            "This takes one record, and only assimilate, tune, fit and infer take a stack. Take it "
            "apart with unstack()."
        )
    if observations.values.ndim != 2 + observations._is_stack:
        raise InputError(
            f"The observations are a batch, of shape {observations.values.shape}: "
            "pass them through jax.vmap."
        )
    shape, tables = observations.values.shape, (observations._ages, observations._positions)
    if any(table and table.values.shape[: len(shape)] != shape for table in tables):
        raise InputError(f"{_ON_THE_HOST} Give it to assimilate whole, and not through jax.vmap.")


def check_records(records: Sequence[Observations]) -> None:
    if not records:
        raise InputError("observations must hold at least one record, but the list is empty.")
    for record in records:
        check_record(record)
    kinds = {(Layout.of((r.values, r.noise, r.inputs), leading=1), r.axis.unit) for r in records}
    if len(kinds) > 1 or len({record.positions is None for record in records}) > 1:
        raise InputError("All the records must have the same columns, inputs, noise and time_unit.")
    for record in records[1:]:
        theirs = dict(records[0]._axes) | {"values": (records[0]._column_axis,)}
        for name, axes in (dict(record._axes) | {"values": (record._column_axis,)}).items():
            for mine, first in zip(axes, theirs.get(name, ()), strict=False):
                if order_of(name, mine, None, first) is not None:
                    raise InputError(
                        f"The records' {name} are labelled {first} in one and {mine} in another. "
                        "Put the columns of all in the same order."
                    )
