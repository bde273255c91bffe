"""Pair two pandas or xarray inputs by their labels, and not by their positions.

The library computes with plain arrays. So the labels of an input are noted as it comes in, and
whatever meets it later is first put in the same order. One with no labels is taken by position.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxda.core.arguments import is_number_list
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.errors import AssimilationWarning
from jaxda.numerics.host_array import HostArray


class Axis(NamedTuple):
    """What is known of one axis of an array. It compares by content, to be a static field.

    Attributes:
        dim: its name, in xarray.
        is_counted: whether the labels are pandas' own row numbers, which may mean nothing.
    """

    labels: HostArray | None = None
    dim: str | None = None
    is_counted: bool = False

    @staticmethod
    def of(labels: Any, dim: str | None = None) -> "Axis":
        """From a pandas index, or any other sequence of labels, or None."""
        if labels is None:
            return Axis(None, dim)
        if getattr(labels, "nlevels", 1) == 1 and hasattr(labels, "to_timestamp"):  # periods
            labels = labels.to_timestamp()
        values = np.asarray(
            labels if getattr(labels, "tz", None) is None else labels.tz_convert(None)
        )
        if values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[us]")
        elif values.dtype.kind not in "iuf":
            values = np.array([str(label) for label in values])
        is_unnamed = dim is None and getattr(labels, "name", "") is None
        return Axis(HostArray(values), dim, is_unnamed and values.dtype.kind in "iu")

    def __str__(self) -> str:
        assert self.labels is not None
        values = self.labels.values
        return f"[{', '.join(map(str, values[:6]))}{', ...' * (len(values) > 6)}]"


Axes: TypeAlias = tuple[Axis, ...]
# The axes of each labelled array of a pytree, by its path; a lone array's path is "".
TreeAxes: TypeAlias = tuple[tuple[str, Axes], ...]
# The options of a field in which a module keeps labels. It is no setting of an experiment.
LABELS: dict[str, Any] = {"static": True, "default": (), "repr": False, "metadata": INCIDENTAL}


def axes_of(value: Any) -> Axes:
    """Those of a Series, a DataFrame or a DataArray; none for anything else."""
    if hasattr(value, "iloc"):
        return tuple(map(Axis.of, value.axes))
    if hasattr(value, "indexes") and hasattr(value, "variable"):
        return tuple(Axis.of(value.indexes.get(dim), str(dim)) for dim in value.dims)
    return ()


def path_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def tree_axes(tree: PyTree) -> TreeAxes:
    if own := getattr(tree, "_given_axes", None):  # a covariance that was made from such an array
        return (("", own),)
    found = jax.tree.leaves_with_path(tree, is_leaf=is_number_list)
    return tuple((path_name(path), axes) for path, leaf in found if (axes := axes_of(leaf)))


def as_tree(value: Any) -> PyTree:
    """A Dataset as a dict of its variables; anything else as it is."""
    return dict(value.data_vars) if hasattr(value, "data_vars") else value


def squared(matrix: Any) -> Any:
    """A table whose columns have the labels of its rows, with both in the same order."""
    if not hasattr(matrix, "columns") or len(matrix) != len(matrix.columns):
        return matrix
    rows, columns = axes_of(matrix)
    if rows.is_counted or columns.is_counted:
        return matrix
    return aligned("The matrix", matrix, None, (Axis(), rows))


def _places(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted label lies among those given, or -1."""
    kinds = {"f" if own.dtype.kind in "iu" else own.dtype.kind for own in (given, wanted)}
    if len(kinds) > 1:
        given, wanted = given.astype(str), wanted.astype(str)
    lowest = highest = wanted
    if "f" in (given.dtype.kind, wanted.dtype.kind):  # one may have been rounded to float32
        gaps = np.diff(np.unique(wanted))
        slack = np.minimum(1e-6 * np.abs(wanted).max(), gaps.min(initial=1e9) / 4)
        lowest, highest = wanted - slack, wanted + slack
    order = np.argsort(given, kind="stable")
    found = order[np.minimum(np.searchsorted(given[order], lowest), len(given) - 1)]
    return np.where((given[found] >= lowest) & (given[found] <= highest), found, -1)


def order_of(name: str, given: Axis, other: str | None, wanted: Axis) -> np.ndarray | None:
    """The indices that put `given` in the order of `wanted`, or None if it stays as it is.

    Args:
        name, other: what the two belong to. Without `other`, they need not label the same things,
            and labels that do not match are passed over in silence.
    """
    if given.labels is None or wanted.labels is None or given.labels == wanted.labels:
        return None
    mine, theirs = given.labels.values, wanted.labels.values
    if not (len(mine) and len(theirs)):
        return None
    if wanted.dim == "time" and (mine.dtype.kind == "M") != (theirs.dtype.kind == "M"):
        return None  # dates say nothing of times that are plain numbers
    places = _places(mine, theirs)
    is_counted, is_whole = given.is_counted or wanted.is_counted, bool((places >= 0).all())
    if np.array_equal(mine[places], mine) and is_whole:
        return None
    if is_counted and not (is_whole and len(mine) == len(theirs)):
        return None
    both = f"{name} has the labels {given}, and {other or 'its counterpart'} {wanted}."
    if is_whole and len(np.unique(mine)) == len(mine):
        # Sorting a table leaves its row numbers shuffled, and a new Series counts from 0 again.
        if given.is_counted and wanted.dim == "time":
            _warn(f"{both} Its index may only number the rows, so they are paired by position.")
            return None
        if is_counted and any(np.array_equal(own, np.arange(len(own))) for own in (mine, theirs)):
            _warn(f"{both} They are paired by label, though an index may only number the rows.")
        return places
    if other is not None:
        cause = "repeats some" if is_whole else f"lacks {theirs[places < 0][0]}"
        _warn(f"{both} The first {cause}, so they are paired by position and not by label.")
    return None


def shares_labels(axes: TreeAxes, other: Axis) -> bool:
    """Whether the first of these axes has all the labels of the other."""
    if not axes or axes[0][1][0].labels is None or other.labels is None:
        return False
    return bool((_places(axes[0][1][0].labels.values, other.labels.values) >= 0).all())


def _warn(message: str) -> None:
    remedy = "To pair by position without this warning, pass the input's .to_numpy()."
    warnings.warn(f"{message} {remedy}", AssimilationWarning, stacklevel=4)


def aligned(name: str, value: Any, other: str | None, wanted: Axes, own: Axes | None = None) -> Any:
    """`value`, with its leading axes in the order and with the labels that are wanted.

    `own` gives its labels, if it has been made a plain array already.
    """
    own = axes_of(value) if own is None else own
    if not own or not wanted:
        return value
    mine, theirs = [axis.dim for axis in own], [axis.dim for axis in wanted[: len(own)]]
    shared = [dim for dim in theirs if dim is not None and dim in mine]
    rest = [k for k, dim in enumerate(mine) if dim not in shared]
    turn = [mine.index(dim) if dim in shared else rest.pop(0) for dim in theirs] + rest
    orders = [order_of(name, own[k], other, axis) for k, axis in zip(turn, wanted, strict=False)]
    if turn == sorted(turn) and all(order is None for order in orders):
        return value
    value = value.transpose(*turn) if isinstance(value, jax.Array | np.ndarray) else value
    if hasattr(value, "variable"):
        value = value.transpose(*(value.dims[k] for k in turn))
    for number, order in enumerate(orders):
        if order is not None:
            rows = value.iloc if hasattr(value, "iloc") else value
            value = rows[(slice(None),) * number + (order,)]
    return value


def tree_aligned(name: str, tree: PyTree, other: str | None, wanted: Mapping[str, Axes]) -> PyTree:
    """Each array of a pytree, aligned with the axes that `wanted` has for its path."""
    if not wanted or not tree_axes(tree):
        return tree
    return jax.tree.map_with_path(
        lambda path, leaf: aligned(name, leaf, other, wanted.get(path_name(path), ())),
        tree,
        is_leaf=is_number_list,
    )


def rows_aligned(name: str, tree: PyTree, other: str | None, rows: Axis) -> PyTree:
    """Each array of a pytree, with its leading axis aligned with `rows`."""
    return tree_aligned(name, tree, other, {path: (rows,) for path, _ in tree_axes(tree)})


def members_aligned(name: str, tree: PyTree) -> PyTree:
    """An ensemble whose arrays all list the members as its first labelled one does."""
    if len(found := tree_axes(tree)) < 2:
        return tree
    return rows_aligned(name, tree, f"its {found[0][0]!r}", found[0][1][0])


def less_leading(axes: TreeAxes) -> TreeAxes:
    """Those of one member, or of one time."""
    return tuple((path, own[1:]) for path, own in axes if own[1:])


def entries_of(axes: TreeAxes, shapes: Mapping[str, Sequence[int]]) -> Axis:
    """The labels of a flattened state: those of a lone vector, or the names of single numbers."""
    if len(axes) == len(shapes) == 1 and len(axes[0][1]) == 1:
        return axes[0][1][0]
    is_named = "" not in shapes and all(np.prod(shape) == 1 for shape in shapes.values())
    return Axis.of(list(shapes)) if is_named else Axis()


def noise_aligned(
    name: str, noise: PyTree, own: TreeAxes, other: str | None, axes: TreeAxes, entries: Axis
) -> PyTree:
    """Variances like a state with these axes, or a vector or a matrix over its `entries`."""
    mine, theirs = dict(own), dict(axes)
    if len(axes) == 1 and list(mine) == [""]:  # the one variable need not be named
        theirs = {"": axes[0][1]}

    def one(path: tuple, leaf: Any) -> Any:
        given, wanted = mine.get(path_name(path), ()), theirs.get(path_name(path), ())
        if len(given) == len(wanted) or path:
            return aligned(name, leaf, other, wanted, given)
        return aligned(name, leaf, other, (entries._replace(dim=None),) * len(given), given)

    if own and hasattr(noise, "_given_axes"):
        return noise._rearranged(lambda array: one((), array))
    return jax.tree.map_with_path(one, noise, is_leaf=is_number_list) if own else noise
