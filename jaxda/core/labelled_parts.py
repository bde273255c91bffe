"""Put the labelled arguments of a model's parts in the order of its state and of its record.

The dynamics and the operator are built before the state and the record are known. So each keeps
the labels of its arguments in `_axes`, by the name of the field that holds the plain array.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxda.core.alignment import Axis, TreeAxes, aligned, as_tree, noise_aligned, squared, tree_axes
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import with_fields

PartAxes: TypeAlias = tuple[tuple[str, TreeAxes], ...]


def part_axes(**arguments: Any) -> PartAxes:
    """The labels of those arguments that have any."""
    found = (
        (name, tree_axes(as_tree(squared(value) if name == "noise" else value)))
        for name, value in arguments.items()
    )
    return tuple((name, axes) for name, axes in found if axes)


def with_labelled(part: Any, fields: Mapping[str, Any], axes: Mapping[str, TreeAxes]) -> Any:
    """A copy with new fields, which have these labels. A field that is not in `axes` has none."""
    kept = {name: own for name, own in part._axes if name not in fields}
    labels = tuple((name, own) for name, own in (kept | dict(axes)).items() if own)
    return with_fields(part, **fields, _axes=labels)


def dynamics_for(dynamics: Any, axes: TreeAxes, entries: Axis) -> Any:
    """The dynamics, in the order of a state with these axes and entries."""
    own = dict(dynamics._axes)
    if getattr(dynamics, "diffusion", None) is not None:
        own.pop("noise", None)  # it may be the covariance of something other than the state
    if not own:
        return dynamics
    other = "the state"
    if entries.labels is None and "matrix" in own:
        entries, other = own["matrix"][0][1][0], "the matrix"
    fields = {
        name: noise_aligned(
            f"The model's {name}", getattr(dynamics, name), found, other, axes, entries
        )
        for name, found in own.items()
    }
    # They are in the state's order now, and must not be moved again when the model is rebuilt.
    return with_labelled(dynamics, fields, {})


def operator_for_state(operator: Any, entries: Axis) -> Any:
    """The operator, with the columns of its matrix in the order of the state's entries."""
    own: Any = dict(operator._axes).get("matrix")
    if own is None or entries.labels is None:
        return operator
    rows, columns = (Axis(), *own[0][1])[-2:]
    wanted = Axis(), entries._replace(dim=None)
    matrix = aligned(
        "The observation matrix", operator.matrix, "the state", wanted, (rows, columns)
    )
    return with_labelled(operator, {"matrix": matrix}, {"matrix": (("", (rows, Axis())),)})


def operator_in_order(operator: Any, rows: Axis, other: str | None) -> Any:
    """The operator, with its labelled noise and positions in the order of its values, `rows`."""
    own, fields = dict(operator._axes), {}
    rows = rows._replace(dim=None)
    if "noise" in own:
        fields["noise"] = noise_aligned("noise", operator.noise, own["noise"], other, (), rows)
    if "positions" in own:
        places = aligned(
            "positions", operator.positions.values, other, (rows,), own["positions"][0][1]
        )
        fields["positions"] = HostArray(places)
    return with_labelled(operator, fields, {}) if fields else operator
