"""What CF's attributes say of a variable's grid, as the entry that a layout would have for it."""

from collections.abc import Mapping
from typing import Any

from jaxda.core.grids.axes import attribute
from jaxda.core.grids.formulas import quoted
from jaxda.core.grids.layouts.schema import GridEntry
from jaxda.errors import InputError


def inferred_grids(
    dataset: Any, name: str, roles: Mapping[str, str | None], member: str | None
) -> list[GridEntry]:
    """The grid of a variable, after that of its mesh's nodes if it lies on the faces.

    The list is empty if nothing says where the variable lies.
    """
    variable = dataset.variables[name]
    mesh = dataset.variables.get(attribute(variable, "mesh"))
    if mesh is not None and (found := _on_a_mesh(dataset, mesh, variable)):
        return found
    mapping = attribute(variable, "grid_mapping").partition(":")[0].strip()
    kind = dataset[mapping].attrs.get("grid_mapping_name") if mapping in dataset.variables else None
    true, mapped = (
        [_coordinate(dataset, name, roles, role, member) for role in pair]
        for pair in (("lat", "lon"), ("y", "x") if kind else ())
    )
    for pair in (true, mapped):
        if len(pair) < 2 or pair[0] is None or pair[1] is None:
            continue
        y, x = (squeezed(dataset.variables[key], member) for key in pair)
        if not 1 <= len(dims := list(dict.fromkeys([*y.dims, *x.dims]))) <= 2:
            continue
        # Two separate axes cannot be the Earth's on a rotated grid, whatever they are called.
        is_rotated = kind == "rotated_latitude_longitude" and y.dims != x.dims
        own = mapping if is_rotated or (pair is mapped and kind != "latitude_longitude") else None
        return [GridEntry(dims=dims, lat=[quoted(pair[0])], lon=[quoted(pair[1])], mapping=own)]
    return []


def squeezed(coordinate: Any, member: str | None) -> Any:
    """Without the member or the one time that some models give their coordinates."""
    extra = [dim for dim in coordinate.dims[:-1] if dim == member or coordinate.sizes[dim] == 1]
    return coordinate.isel(dict.fromkeys(extra, 0))


def _coordinate(
    dataset: Any, name: str, roles: Mapping[str, str | None], role: str, member: str | None
) -> str | None:
    variable = dataset.variables[name]
    fitting = [
        key
        for key, own in roles.items()
        if own == role and set(squeezed(dataset.variables[key], member).dims) <= set(variable.dims)
    ]
    listed = attribute(variable, "coordinates").split()
    fitting = [key for key in fitting if key in listed] or fitting
    most = max((dataset.variables[key].ndim for key in fitting), default=0)
    fitting = [key for key in fitting if dataset.variables[key].ndim == most]
    if any(not dataset.variables[key].equals(dataset.variables[fitting[0]]) for key in fitting[1:]):
        raise InputError(
            f"The {role} of {name!r} could be any of {fitting}. Name its own in its attribute "
            "'coordinates', or in a layout's [grids]."
        )
    return fitting[0] if fitting else None


def _on_a_mesh(dataset: Any, mesh: Any, variable: Any) -> list[GridEntry]:
    """By the UGRID conventions, which are part of CF."""
    nodes, cells = (
        attribute(mesh, "node_coordinates").split(),
        attribute(mesh, "face_node_connectivity"),
    )
    if len(nodes) != 2 or not all(name in dataset.variables for name in (*nodes, cells)):
        return []
    lon, lat = nodes[::-1] if "lat" in str(dataset[nodes[0]].attrs) + nodes[0] else nodes
    if attribute(dataset[lat], "standard_name").startswith("projection"):
        return []
    own = GridEntry(
        dims=list(dataset[lat].dims),
        lat=[quoted(lat)],
        lon=[quoted(lon)],
        cells=[cells],
        first_index=int(dataset[cells].attrs.get("start_index", 0)),
    )
    if set(own.dims) <= set(variable.dims):
        return [own]
    faces = [dim for dim in dataset[cells].dims if dim in variable.dims]
    return [own, GridEntry(dims=faces, faces_of=own.dims[0])] if len(faces) == 1 else []
