"""A loop whose length is data and has no bound, with derivatives in both modes.

JAX differentiates a `while_loop` forwards only, and a `custom_vjp` backwards only. Here the tangent
is one linear operation that knows its own transpose, so each mode finds its rule.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, PyTree

from jaxda.numerics import limits
from jaxda.numerics.loops import Body, Carry
from jaxda.numerics.trees import chosen

_SLOTS = int(limits.MOST_STEPS_BETWEEN_TIMES).bit_length()


def repeat(body: Body[Carry], count: Int[Array, ""], carry: Carry) -> Carry:
    """Apply `body(index, carry)` `count` times."""

    # Under `vmap`, all take as many steps as the longest, and keep only their own.
    def step(index: Array, carry: Carry) -> Carry:
        return chosen(index < count, body(index, carry), carry)

    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    converted = eqx.filter_closure_convert(step, jnp.int32(0), carry)
    return _loop(converted, carry, unvmap_max(jnp.asarray(count, jnp.int32)))


@eqx.filter_custom_jvp
def _loop(step: Any, carry: Carry, count: Array) -> Carry:
    return lax.fori_loop(jnp.int32(0), count, lambda *both: step(*both), carry)


@_loop.def_jvp
def _loop_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (step, carry, count), (step_change, change, _) = primals, tangents

    def absent(leaf: Any) -> bool:
        return leaf is None

    moves = jax.tree.map(lambda leaf: leaf is not None, step_change, is_leaf=absent)
    constants, held = eqx.partition(step, moves, is_leaf=absent)
    real = eqx.filter(carry, eqx.is_inexact_array)
    change = eqx.combine(change, jax.tree.map(jnp.zeros_like, real))
    fixed = constants, held, carry, count
    return _loop(*primals), _linear_map(_forwards, _backwards, fixed, (step_change, change))


def _one_step(held: Any, index: Array, carry: PyTree) -> tuple[Callable, PyTree]:
    """The step as a function of its constants and the carry's real part, and that part."""
    real, rest = eqx.partition(carry, eqx.is_inexact_array)

    def step(constants: Any, real: PyTree) -> tuple[PyTree, PyTree]:
        after = eqx.combine(constants, held)(index, eqx.combine(real, rest))
        return eqx.filter(after, eqx.is_inexact_array), after

    return step, real


def _forwards(fixed: tuple, changes: tuple) -> PyTree:
    constants, held, carry, count = fixed

    def body(index: Array, both: tuple) -> tuple:
        step, real = _one_step(held, index, both[0])
        _, change, after = jax.jvp(step, (constants, real), (changes[0], both[1]), has_aux=True)
        return after, change

    return lax.fori_loop(jnp.int32(0), count, body, (carry, changes[1]))[1]


def _backwards(fixed: tuple, weight: PyTree) -> tuple:
    """By bisection, for n log2(n) / 2 more steps in all.

    The carry before step k is kept in the slot that counts the ones in k's binary form. The slots
    then always hold the carries at the leading bits of the step that is being reversed.
    """
    constants, held, carry, count = fixed
    advance = eqx.combine(constants, held)

    def before(index: Array, kept: PyTree) -> PyTree:
        return jax.tree.map(lambda slots: slots[lax.population_count(index)], kept)

    def keep_next(index: Array, kept: PyTree) -> PyTree:
        slot, after = lax.population_count(index + 1), advance(index, before(index, kept))
        return jax.tree.map(lambda slots, leaf: slots.at[slot].set(leaf), kept, after)

    def body(done: Array, state: tuple) -> tuple:
        kept, total, weight = state
        index = count - 1 - done
        kept = lax.fori_loop(jnp.where(done == 0, 0, index & (index + 1)), index, keep_next, kept)
        step, real = _one_step(held, index, before(index, kept))
        part, weight = jax.vjp(step, constants, real, has_aux=True)[1](weight)
        return kept, jax.tree.map(jnp.add, total, part), weight

    kept = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)), carry)
    start = kept, jax.tree.map(jnp.zeros_like, constants), weight
    return lax.fori_loop(jnp.int32(0), count, body, start)[1:]


def _linear_map(forward: Callable, backward: Callable, fixed: PyTree, changes: tuple) -> PyTree:
    """`forward(fixed, changes)`, which is like `changes[1]`, with `backward` as its transpose."""
    arrays, static = eqx.partition(fixed, eqx.is_array)
    (arrays, fixed_tree), (flat, tree) = jax.tree.flatten(arrays), jax.tree.flatten(changes)
    out_tree = jax.tree.structure(changes[1])

    def flattened(function: Callable, tree: Any, arrays: Sequence, flat: Sequence) -> list[Array]:
        fixed = eqx.combine(fixed_tree.unflatten(arrays), static)
        return jax.tree.leaves(function(fixed, tree.unflatten(flat)))

    pair = partial(flattened, forward, tree), partial(flattened, backward, out_tree)
    outputs = _linear_p.bind(*arrays, *flat, pair=pair, fixed=len(arrays), made=out_tree.num_leaves)
    return out_tree.unflatten(outputs)


def _apply(*arguments: Array, pair: tuple, fixed: int, made: int) -> list[Array]:
    return pair[0](list(arguments[:fixed]), list(arguments[fixed:]))


def _transpose(weights: list, *arguments: Any, pair: tuple, fixed: int, made: int) -> list:
    parts = pair[1](list(arguments[:fixed]), list(map(ad.instantiate_zeros, weights)))
    wanted = map(ad.is_undefined_primal, arguments[fixed:])
    return [None] * fixed + [x if want else None for x, want in zip(parts, wanted, strict=True)]


def _batch(batch: Any, arguments: tuple, axes: tuple, pair: tuple, fixed: int, made: int) -> tuple:
    if all(axis is None for axis in axes):
        return _linear_p.bind(*arguments, pair=pair, fixed=fixed, made=made), [None] * made
    linear = [
        batching.bdim_at_front(x, axis, batch.size)
        for x, axis in zip(arguments[fixed:], axes[fixed:], strict=True)
    ]
    pair = tuple(jax.vmap(function, (list(axes[:fixed]), 0)) for function in pair)
    outputs = _linear_p.bind(*arguments[:fixed], *linear, pair=pair, fixed=fixed, made=made)
    return outputs, [0] * made


def _jvp(primals: tuple, tangents: tuple, **settings: Any) -> tuple:
    tangents = tuple(None if isinstance(change, ad.Zero) else change for change in tangents)
    return eqx.filter_jvp(partial(_apply, **settings), tuple(primals), tangents)


_linear_p = Primitive("jaxda_loop_tangent")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *shapes, made, **_: list(shapes[len(shapes) - made :]))
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_linear_p] = _transpose
ad.primitive_jvps[_linear_p] = _jvp
batching.fancy_primitive_batchers[_linear_p] = _batch
