"""Find what a user's code computes at the time of a call, before a compiled program is reused.

JAX runs a Python function once, to compile it, and reuses that program whenever it is given the
same function. If the function reads a variable that has since changed, the program is stale. A user
who wrote no `jit` does not expect that. So each call of jaxda traces the user's code again, which
takes far less time than compiling.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxda.core.snapshots.programs import comparable, evaluate, literals, outline
from jaxda.numerics.trees import Uncast

Tree = TypeVar("Tree")
# Packages whose code reads no variable of the user's.
_LIBRARIES = {"jaxda", "jax", "jaxlib", "equinox", "optax", "diffrax", "optimistix", "numpy"}
_REMEMBERED = {"scan", "while", "cond", "remat2", "checkpoint"}
# JAX remembers what it has traced separately for each value of this, so a new value forgets all.
_occasion = jax.make_user_context(None)


def snapshot(tree: Tree, exercise: Callable[..., Any], *examples: Any) -> tuple[Tree, Hashable]:
    """The tree as it reads now. `exercise(tree, *examples)` must call its parts as a run will.

    Returns:
        The tree, with each plain function replaced by one that holds the numbers which it has just
        read. They are leaves, so new numbers need no new compilation.

        And a value that changes whenever the rest of the user's code, such as the methods of their
        classes, computes anything else. The caller makes that a static argument of its program.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_plain_function)
    if places := [k for k, leaf in enumerate(leaves) if _is_plain_function(leaf)]:
        calls = _calls_in(exercise, _Signature.of((tree, examples)))
        for place, seen in zip(places, calls, strict=True):
            leaves[place] = _Snapshot.of(leaves[place], seen)
        tree = structure.unflatten(leaves)
    if not holds_user_code(tree):
        return tree, None
    traced, _ = _Signature.of((tree, *examples)).trace(exercise)
    return tree, comparable(traced)


def holds_user_code(part: Any) -> bool:
    """Whether a function or a class in it, not yet in a snapshot, is from outside the libraries."""
    if isinstance(part, functools.partial):
        return holds_user_code((part.func, part.args, part.keywords))
    if isinstance(part, list | tuple | dict) and not callable(part):
        return any(map(holds_user_code, part.values() if isinstance(part, dict) else part))
    if not (dataclasses.is_dataclass(part) or callable(part)) or type(part) is _Snapshot:
        return False
    code = type(part) if dataclasses.is_dataclass(part) and not isinstance(part, type) else part
    if str(getattr(code, "__module__", "numpy")).partition(".")[0] not in _LIBRARIES:
        return True
    if getattr(part, "__closure__", None):  # a library's wrapper, perhaps of a user's function
        return True
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    return any(holds_user_code(getattr(part, field.name, None)) for field in fields)


def _is_plain_function(node: Any) -> bool:
    """Whether this is a user's function, as `arguments.function` wraps it."""
    return isinstance(node, Partial) and not (node.args or node.keywords) and holds_user_code(node)


class _Signature(NamedTuple):
    """A pytree of arguments without the values of its arrays."""

    structure: Any
    leaves: tuple

    @staticmethod
    def of(arguments: PyTree) -> "_Signature":
        def blank(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            kind: Any = jax.typeof(leaf)
            return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

        leaves, structure = jax.tree.flatten(arguments)
        return _Signature(structure, tuple(map(blank, leaves)))

    def trace(self, function: Callable[..., Any]) -> tuple[Any, "_Signature"]:
        """The jaxpr of a call with such arguments, and the signature of its result."""
        found = []

        def flat(*arrays: Any) -> list:
            result = function(*self.filled(iter(arrays)))
            result = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, result)
            found.append(_Signature.of(result))
            return _arrays_in(result)

        # The trace stands for every use, and on a GPU some need more than the default precision.
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"
        with jax.default_matmul_precision(precision):
            return jax.make_jaxpr(flat)(*filter(_is_blank, self.leaves)), found[0]

    def filled(self, arrays: Iterator[Any]) -> PyTree:
        return self.structure.unflatten(next(arrays) if _is_blank(x) else x for x in self.leaves)


def _is_blank(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _arrays_in(tree: PyTree) -> list:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


@dataclasses.dataclass(frozen=True)
class _Program:
    """What a function does with arguments of one signature, whatever numbers it reads."""

    arguments: _Signature
    result: _Signature
    outline: Hashable = dataclasses.field(hash=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False)


@dataclasses.dataclass(eq=False)
class _Calls:
    """The signatures with which one function has been called, in order."""

    signatures: dict[_Signature, None] = dataclasses.field(default_factory=dict)


class _Snapshot(eqx.Module):
    """A user's function, with what it read when the snapshot was taken.

    For each program, `numbers` holds its constants and a vector of its literals of each type.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    calls: _Calls = eqx.field(static=True)
    programs: tuple[_Program, ...] = eqx.field(static=True, default=())
    numbers: Uncast = Uncast(())

    @staticmethod
    def of(function: Partial, calls: _Calls) -> "_Snapshot":
        programs, numbers = [], []
        for signature in list(calls.signatures):
            # A call that fails is left to the run, which says what is wrong with it.
            with suppress(Exception):
                traced, result = _traced_afresh(function, signature)
                if not all(
                    _is_blank(leaf) or isinstance(leaf, str | int) for leaf in result.leaves
                ):
                    # JAX cannot see into this result. A new wrapper is at least compiled anew.
                    return _Snapshot(functools.partial(function.func), calls)
                constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
                jaxpr, vectors = traced.jaxpr.replace(constvars=traced.jaxpr.constvars), {}
                for literal in literals(jaxpr):
                    vectors.setdefault(str(literal.aval.dtype), []).append(literal.val)
                programs.append(_Program(signature, result, outline(jaxpr, False), jaxpr))
                numbers.append((constants, {k: np.array(v, k) for k, v in vectors.items()}))
        return _Snapshot(function.func, calls, tuple(programs), Uncast(numbers))

    def __call__(self, *given: Any, **named: Any) -> Any:
        signature = _Signature.of((given, named))
        self.calls.signatures[signature] = None  # so that the next snapshot has it in any case
        for program, (constants, vectors) in zip(self.programs, self.numbers.tree, strict=True):
            if program.arguments == signature:
                rows = {kind: iter(jnp.asarray(vector)) for kind, vector in vectors.items()}
                values = (next(rows[str(x.aval.dtype)]) for x in literals(program.jaxpr))
                outputs = evaluate(program.jaxpr, constants, values, *_arrays_in((given, named)))
                return program.result.filled(iter(outputs))
        return self.function(*given, **named)


def _traced_afresh(function: Partial, signature: _Signature) -> tuple[Any, _Signature]:
    """JAX also remembers the body of a loop or a branch, and with it what the body once read."""

    def call(given: tuple, named: dict[str, Any]) -> Any:
        return function(*given, **named)

    found = signature.trace(call)
    if not any(step.primitive.name in _REMEMBERED for step in found[0].eqns):
        return found
    with _occasion(object()):
        return signature.trace(call)


@functools.lru_cache(maxsize=256)
def _calls_in(exercise: Callable[..., Any], signature: _Signature) -> list[_Calls]:
    """How the exercise calls each plain function of the tree. It is found once for each shape."""
    found: list[_Calls] = []

    def watched(node: Any) -> Any:
        if not _is_plain_function(node):
            return node
        found.append(_Calls())
        return _Snapshot(node.func, found[-1])

    signature.trace(
        lambda tree, examples: exercise(
            jax.tree.map(watched, tree, is_leaf=_is_plain_function), *examples
        )
    )
    return found
