"""A state that came as an xarray Dataset: what takes it to arrays, and results back to datasets."""

import hashlib
import pickle
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxda.core.alignment import Axis, TreeAxes
from jaxda.core.grids.axes import member_dimension
from jaxda.core.grids.fields import Field
from jaxda.core.grids.land import Ends, lands_of
from jaxda.core.grids.meaning import Meaning, with_typical
from jaxda.core.grids.sphere import Sphere
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray


def is_labelled(value: Any) -> bool:
    return hasattr(value, "data_vars") and hasattr(value, "coords")


def as_dataset(name: str, value: Any) -> Any:
    if hasattr(value, "to_dataset") and getattr(value, "name", None) is not None:
        return value.to_dataset()
    if not is_labelled(value):
        raise InputError(
            f"{name} must be an xarray Dataset or a DataArray with a name, not a "
            f"{type(value).__name__}."
        )
    return value


def required_members(dataset: Any, named: str | None, label: str) -> str:
    member = member_dimension(dataset, named)
    if member is None:
        raise InputError(
            f"{label} has no member dimension among {list(dataset.dims)}, so it is one member. An "
            "ensemble needs at least 2: name their dimension with member_dim, or give one file "
            "for each."
        )
    if dataset.sizes[member] < 2:
        raise InputError(
            f"{label} has {dataset.sizes[member]} member along {member!r}, but an ensemble needs "
            "at least 2."
        )
    return member


def uneven_land(name: str, member: int | str, index: Sequence[Any]) -> InputError:
    return InputError(
        f"{name!r} is missing or infinite at index {[int(i) for i in index]} in member {member}, "
        "but not missing there in every member. Land must be NaN in all of them: mend that "
        "member, or leave it out."
    )


def sphere_of(fields: Sequence[Field], meaning: Meaning) -> Sphere | None:
    """The grid of these fields together. Its own sites are those of the first."""
    mesh = next((field.mesh for field in fields if field.mesh is not None), None)
    if not isinstance(mesh, Sphere):
        return None
    return Sphere(*mesh.positions.T.reshape(2, *mesh.shape), fields=tuple(fields), meaning=meaning)


def _members_of(dataset: Any, field: Field, member: str | None) -> np.ndarray:
    """A variable as (members, slabs, columns), which is missing in all the members or in none."""
    variable = dataset.variables[field.name]
    values = variable.values[None] if member is None else variable.transpose(member, ...).values
    if (odd := ~np.isfinite(values) & ~np.isnan(values).all(axis=0)).any():
        number, *index = np.argwhere(odd)[0]
        raise uneven_land(field.name, number, index)
    return field.stacked(values)


def _plain(name: str) -> str:
    return re.sub(r"\W", "_", name)


class Labels:
    """All of a dataset but the state's numbers. It compares by content, to be a static field."""

    def __init__(
        self,
        dataset: Any,
        member: str | None,
        fields: Sequence[Field],
        meaning: Meaning,
        complaint: str,
    ) -> None:
        """`complaint` says why the fields do not make a grid, if they do not."""
        self.member, self.fields = member, tuple(fields)
        self._meaning, self._complaint = meaning, complaint
        self._names = list(dataset.data_vars)
        self._own = {
            field.name: (own.dims, dict(own.attrs))
            for field in fields
            for own in [dataset.variables[field.name]]
        }
        self._rest = dataset.drop_vars(list(self._own)).compute().drop_encoding()
        plain = self._rest.to_dict(data="array"), self._own
        self._identity = hashlib.blake2b(pickle.dumps(plain)).digest(), self.fields, meaning

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self._identity == other._identity

    @staticmethod
    def of(
        dataset: Any,
        members: bool | None,
        member_dim: str | None = None,
        layout: Any = None,
        grid: Any = None,
    ) -> tuple["Labels", dict[str, np.ndarray]]:
        """The labels, and the arrays with any members first and 0 on land."""
        # These import libraries that a run with plain arrays does not need.
        from jaxda.core.grids.layouts.loading import grid_files, layout_for
        from jaxda.core.grids.layouts.scan import Scan
        from jaxda.core.grids.layouts.understanding import no_positions, understand

        dataset = as_dataset("The dataset", dataset)
        member = member_dimension(dataset) if members is None else None
        if members:
            member = required_members(dataset, member_dim, "The ensemble")
        with ExitStack() as files:
            scan = Scan(dataset, member, layout_for(dataset, layout), grid_files(grid, files))
            understood = understand([scan], scan.layout)
        found, meaning, complaint = list(understood.fields.values()), understood.meaning, ""
        if not found:
            raise InputError(f"None of {list(dataset.data_vars)} holds a state's real numbers.")
        if not any(field.mesh for field in found):
            complaint = str(no_positions("The dataset", scan))
        elif understood.lost:
            complaint = (
                f"{understood.lost[0]!r} is a field, but has no latitude and longitude. Give it "
                "those coordinates, or drop it."
            )
        stacks = {field.name: _members_of(dataset, field, member) for field in found}
        ends = {name: Ends(stack.min(axis=0), stack.max(axis=0)) for name, stack in stacks.items()}
        lands, placing = lands_of(found, ends, meaning), meaning.placing(found)
        fields, arrays = [], {}
        for field in found:
            stack, land = stacks[field.name], lands[field.name]
            field = replace(field, land=HostArray(field.unstacked(land)) if land.any() else None)
            fields.append(
                with_typical(field, stack.mean(axis=0, dtype=float))
                if field.name in placing
                else field
            )
            values = field.unstacked(np.where(land, 0, stack))
            arrays[field.name] = values[0] if member is None else values
        return Labels(dataset, member, fields, meaning, complaint), arrays

    def grid(self) -> Sphere | None:
        if (grid := sphere_of(self.fields, self._meaning)) is not None and self._complaint:
            raise InputError(self._complaint)
        return grid

    def required_grid(self) -> Sphere:
        if (grid := self.grid()) is None:
            raise InputError(self._complaint)
        return grid

    def on_land(self, state: Any, value: float) -> Any:
        """A state, with any leading axes, that holds this value on land."""
        lands = {field.name: field.land for field in self.fields if field.land is not None}
        return state and state | {
            name: jnp.where(np.broadcast_to(land.values, state[name].shape), value, state[name])
            for name, land in lands.items()
        }

    def dims(self, name: str) -> list[str]:
        return [dim for dim in self._own[name][0] if dim != self.member]

    def axes(self) -> TreeAxes:
        """The labels along each variable's axes."""
        indexes = self._rest.indexes
        return tuple(
            (name, tuple(Axis.of(indexes.get(dim), dim) for dim in self.dims(name)))
            for name in sorted(self._own)
        )

    def state_dims(self) -> dict[str, list[str]]:
        """By the names that a result's dataset gives the variables."""
        return {
            _plain(name): ["state_time" if dim == "time" else dim for dim in self.dims(name)]
            for name in self._own
        }

    def described(self, results: Any) -> Any:
        """A result's dataset, with the state's coordinates and units."""
        for name, (_, attrs) in self._own.items():
            own = re.compile(rf"((smoothed|forecast|revised)_)?(mean|ensemble)_{_plain(name)}")
            for key in filter(own.fullmatch, map(str, results.data_vars)):
                results[key].attrs.update({k: v for k, v in attrs.items() if k != "long_name"})
        dims = set(results.dims) - {"time", self.member}
        coords = self._rest.coords.items()
        kept = {key: c.variable for key, c in coords if set(c.dims) <= dims and key not in results}
        return results.assign_coords(kept).assign_attrs(self._rest.attrs | results.attrs)

    def dataset(self, state: Mapping[str, Any], leading: Sequence[str]) -> Any:
        """The state's arrays, which have these further dimensions, as the dataset had them."""
        rest, sizes = self._rest, dict(zip(leading, np.shape(state[min(state)]), strict=False))
        if sizes.get(self.member or "") != rest.sizes.get(self.member):
            rest = rest.drop_dims(self.member, errors="ignore")
        # The one time at which the first state was given is not that of a result.
        stale = [dim for dim in sizes if dim != self.member]
        rest = rest.drop_vars([name for name in stale if name in rest.variables])
        rest = rest.squeeze([dim for dim in stale if rest.sizes.get(dim) == 1], drop=True)
        arrays = {}
        for name, (dims, attrs) in self._own.items():
            values, own = np.array(state[name]), self.dims(name)
            single = [len(leading) + own.index(dim) for dim in stale if dim in own]
            if any(values.shape[axis] != 1 for axis in single):
                raise InputError(f"{name!r} has a dimension of its own among {stale}: rename it.")
            axes = [*leading, *(dim for dim in own if dim not in stale)]
            order = [*stale, *(dim for dim in dims if dim in axes and dim not in stale)]
            order = order if len(order) == len(axes) else axes
            turned = values.squeeze(tuple(single)).transpose(list(map(axes.index, order)))
            arrays[name] = order, turned, dict(attrs)
        whole = rest.assign(arrays)
        return whole[[name for name in self._names if name in whole]].assign_coords(rest.coords)
