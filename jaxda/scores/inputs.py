"""Check what is to be scored, and flatten it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxda.core import Estimate, Layout, Result, Scalar, State, TimeAxis
from jaxda.core.alignment import (
    TreeAxes,
    aligned,
    as_tree,
    members_aligned,
    tree_aligned,
    tree_axes,
)
from jaxda.core.arguments import (
    flag,
    hyperparameter,
    instance_of,
    is_number_list,
    real_array,
    whole_number,
)
from jaxda.core.ensemble import normalize
from jaxda.core.grids.fields import named_shapes
from jaxda.core.record_parts import time_axis
from jaxda.errors import InputError
from jaxda.numerics.trees import is_traced

# Ensemble values scored at once: enough to vectorise, few enough to stay in the cache.
_BATCH = 2**15


class Marginals(NamedTuple):
    """An estimate over the flattened state."""

    mean: Float[Array, "T n"]
    variance: Float[Array, "T n"]
    members: Float[Array, "T M n"] | None
    log_weights: Float[Array, "T M"] | None


def check_estimate(estimate: Estimate) -> None:
    instance_of("estimate", estimate, Estimate, "a result of da.assimilate, or its .smoothed")
    shape = jnp.shape(jax.tree.leaves(estimate.mean)[0])
    stacked = isinstance(estimate, Result) and estimate.log_likelihoods.ndim > 1
    if stacked or shape[:1] != (len(estimate.axis),):
        raise InputError(
            f"The estimate has {len(estimate.axis)} times, but its mean has shape {shape}: it is a "
            "batch of runs. Take one of them, or score them with jax.vmap."
        )


def marginals(estimate: Estimate) -> Marginals:
    check_estimate(estimate)
    flatten = Layout.of(estimate.mean, leading=1).flatten
    members = None if estimate.ensemble is None else flatten(estimate.ensemble)
    return Marginals(
        flatten(estimate.mean), flatten(estimate.variance), members, estimate.log_weights
    )


def whole_law(score: str, estimate: Estimate, gaussian: bool) -> Marginals:
    """For a score that moments alone do not fix. Without members, the law is the Gaussian."""
    law = marginals(estimate)
    if flag("gaussian", gaussian):
        return law._replace(members=None, log_weights=None)
    if law.members is None and not estimate.gaussian:
        raise InputError(
            f"{score} needs the whole law, but this estimate holds only means and variances. Run "
            'an ensemble method with save="ensemble", or pass gaussian=True to score the Gaussian '
            "with these moments."
        )
    return law


def real_leaves(name: str, value: PyTree) -> PyTree[Array]:
    """Arrays of one precision. NaN is let through, since a run with `throw=False` may hold it."""
    leaves, structure = jax.tree.flatten(value, is_leaf=is_number_list)
    if not leaves:
        raise InputError(f"{name} must hold at least one number, but is {value!r}.")
    arrays = [real_array(name, leaf, allow_nan=True, allow_inf=True) for leaf in leaves]
    if any(array.ndim == 0 or len(array) == 0 for array in arrays):
        raise InputError(f"{name} needs a leading axis, but has shape {Layout.of(arrays)}.")
    if len({len(array) for array in arrays}) > 1:
        raise InputError(f"The leading axes of {name} must agree, but are {Layout.of(arrays)}.")
    dtype = max((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)
    return jax.tree.unflatten(structure, [array.astype(dtype) for array in arrays])


def matching(name: str, value: PyTree, like: State, remedy: str, *, finite: bool = True) -> State:
    """`value` in the precision of `like`, whose structure and shapes it must have."""
    expected = Layout.of(like)
    try:
        parts = expected.structure.flatten_up_to(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must have the structure {expected}, but has {Layout.of(value)}. {remedy}"
        ) from None
    arrays = [real_array(name, part, allow_nan=not finite, allow_inf=not finite) for part in parts]
    value = jax.tree.unflatten(expected.structure, arrays)
    if Layout.of(value) != expected:
        raise InputError(f"{name} must have shape {expected}, but has {Layout.of(value)}. {remedy}")
    return jax.tree.map(lambda leaf, model: leaf.astype(model.dtype), value, like)


def flat_truth(truth: PyTree, estimate: Estimate) -> Float[Array, "T n"]:
    """The truth at the estimate's times, paired with it by any labels that both have."""
    truth = truth_aligned(truth, estimate.axis, estimate._axes, estimate.mean)
    return flat_states(truth, estimate.mean)


def truth_aligned(truth: PyTree, axis: TimeAxis, axes: TreeAxes, like: State) -> PyTree:
    """A labelled truth, in the order of these times and of states with these axes."""
    if not tree_axes(truth := as_tree(truth)):
        return truth
    times, shapes = time_axis(axis), named_shapes(Layout.of(like, leading=1))
    if hasattr(truth, "columns") and set(shapes) <= set(truth.columns):  # a table, for a dict
        truth = {name: truth[name] for name in shapes}
    found = {path: (times, *dict(axes).get(path, ())) for path in shapes}
    return tree_aligned("truth", truth, "the estimate", found)


def flat_states(truth: PyTree, like: State) -> Float[Array, "T n"]:
    remedy = "Give one whole state for each of the estimate's times, as da.simulate returns."
    return Layout.of(like, leading=1).flatten(matching("truth", truth, like, remedy))


def ensemble_arguments(members: PyTree, log_weights: Any) -> tuple[State, Array | None]:
    """One time's members, and their log-weights normalised."""
    members = members_aligned("members", as_tree(members))
    if found := tree_axes(members):
        log_weights = aligned("log_weights", log_weights, "members", found[0][1][:1])
    members = real_leaves("members", members)
    if log_weights is None:
        return members, None
    first = jax.tree.leaves(members)[0]
    log_weights = real_array("log_weights", log_weights, allow_inf=True)
    if log_weights.shape != first.shape[:1]:
        raise InputError(
            f"log_weights must have shape ({len(first)},), one for each member on the leading "
            f"axis, but has {log_weights.shape}."
        )
    if not is_traced(log_weights):
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(log_weights.max()):
                raise InputError("The largest of log_weights must be finite.")
    return members, normalize(log_weights)[0].astype(first.dtype)


def level_argument(level: Any, dtype: Any) -> Scalar:
    level = hyperparameter("level", level, high=1.0, positive=True)
    if not is_traced(level) and float(level) == 1:
        raise InputError("level must be below 1, such as 0.95, but is 1.")
    return level.astype(dtype)


def burn_in_argument(burn_in: Any, rows: int) -> int:
    burn_in = whole_number("burn_in", burn_in, 0)
    if burn_in >= rows:
        raise InputError(f"burn_in counts rows and must be below {rows}, but is {burn_in}.")
    return burn_in


def in_batches(kernel: Callable[..., PyTree], members: Float[Array, "T M n"], *rest: Any) -> PyTree:
    """`kernel` on each row, a batch at once, so that its memory does not grow with their number."""
    count = len(members)
    batches = batched((members, *rest), max(_BATCH * count // members.size, 1))
    found = lax.map(lambda batch: jax.vmap(kernel)(*batch), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def batched(rows: PyTree, size: int) -> PyTree:
    """Leading axes cut into batches of at most `size`."""

    def cut(leaf: Array) -> Array:
        # The last batch repeats the last row: a shorter one would be compiled a second time.
        length = min(size, len(leaf))
        filler = jnp.repeat(leaf[-1:], -len(leaf) % length, axis=0)
        return jnp.concatenate([leaf, filler]).reshape(-1, length, *leaf.shape[1:])

    return jax.tree.map(cut, rows)
