"""Take a traced function apart into its operations and its numbers, and run it with other numbers.

JAX records a function as a *jaxpr*, a list of operations. An array that the function read becomes
one of the jaxpr's constants, and a single number is written into the operation that uses it, as a
*literal*. Two traces that differ only in those can share a compiled program that takes them as
arguments.
"""

import dataclasses
import enum
import functools
import inspect
import numbers
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from jaxda.numerics.host_array import HostArray

# The compiler turns these powers into products and roots, which are many times as quick.
_QUICK_POWERS = (-1, 0.5, 2, 3)
_DEEPEST_CLOSURE = 4


def literals(jaxpr: Jaxpr) -> Iterator[Any]:
    """The literals that become arguments, in the order in which `evaluate` takes them."""
    for equation in jaxpr.eqns:
        yield from (x for place, x in enumerate(equation.invars) if _is_free(x, equation, place))
        for body in _bodies(equation):
            yield from literals(body.jaxpr)
    yield from filter(_is_free, jaxpr.outvars)


def _is_free(operand: Any, equation: JaxprEqn | None = None, place: int = 0) -> Any:
    """Whole numbers stay in the program, as most are indices, unless they are made real at once."""
    if not isinstance(operand, Literal) or np.ndim(operand.val):
        return False
    name = equation and equation.primitive.name
    if name == "pow" and place == 1 and operand.val in _QUICK_POWERS:
        return False
    used_as: Any = equation.outvars[0] if equation and name == "convert_element_type" else operand
    return jnp.issubdtype(used_as.aval.dtype, jnp.inexact)


def _bodies(equation: JaxprEqn) -> Sequence[ClosedJaxpr]:
    """The parts of a loop or a branch, which `evaluate` builds anew around their own numbers."""
    name, parts = equation.primitive.name, equation.params
    if name == "cond" and parts.get("branches_platforms") is None:
        return parts["branches"]
    keys = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}.get(name, [])
    return [parts[key] for key in keys]


def evaluate(jaxpr: Jaxpr, constants: Sequence, values: Iterator[Array], *arguments: Any) -> list:
    """Run the jaxpr, with these values in the place of its `literals`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(operand: Any, *where: Any) -> Any:
        if _is_free(operand, *where):
            return next(values)
        return operand.val if isinstance(operand, Literal) else known[operand]

    for equation in jaxpr.eqns:
        inputs = [read(x, equation, place) for place, x in enumerate(equation.invars)]
        if bodies := _bodies(equation):
            own = [[next(values) for _ in literals(body.jaxpr)] for body in bodies]
            parts = [functools.partial(_run_body, *pair) for pair in zip(bodies, own, strict=True)]
            outputs = _control_flow(equation, parts, inputs)
        else:
            ins: Any = [Var(x.aval) for x in equation.invars]
            outs = [Var(x.aval) for x in equation.outvars]
            alone = [equation.replace(invars=ins, outvars=outs)]
            alone = jaxpr.replace(constvars=[], invars=ins, outvars=outs, eqns=alone)
            outputs = eval_jaxpr(alone, [], *inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _run_body(body: ClosedJaxpr, values: list[Array], *arguments: Any) -> list:
    return evaluate(body.jaxpr, body.consts, iter(values), *arguments)


def _control_flow(equation: JaxprEqn, parts: list, inputs: list) -> list:
    settings = equation.params
    if equation.primitive.name == "cond":
        return lax.switch(inputs[0], parts, *inputs[1:])
    if equation.primitive.name == "while":
        first, second = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )
        return lax.while_loop(
            lambda carry: parts[0](*inputs[:first], *carry)[0],
            lambda carry: parts[1](*inputs[first:second], *carry),
            inputs[second:],
        )

    def unscanned(outer: Sequence, inner: Sequence) -> int:
        """What is scanned over comes last, and has one more axis outside the loop."""
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = settings["jaxpr"].jaxpr
    carried, rows = (
        unscanned(equation.outvars, body.outvars),
        unscanned(equation.invars, body.invars),
    )

    def step(carry: list, row: list) -> tuple[list, list]:
        outputs = parts[0](*inputs[: rows - carried], *carry, *row)
        return outputs[:carried], outputs[carried:]

    options = {name: settings[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, inputs[rows - carried : rows], inputs[rows:], **options)
    return [*last, *stacked]


def outline(jaxpr: Jaxpr, with_literals: bool) -> Hashable:
    """A value that is equal for two jaxprs if they do the same, perhaps with other `literals`."""
    places = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(operand: Any, *where: Any) -> Hashable:
        if not isinstance(operand, Literal):
            return places[operand]
        is_left_out = not with_literals and _is_free(operand, *where)
        return comparable((operand.aval, None if is_left_out else operand.val))

    rows: list[Hashable] = [comparable([variable.aval for variable in places])]
    for equation in jaxpr.eqns:
        bodies = _bodies(equation)
        others = {k: v for k, v in equation.params.items() if not (bodies and _holds_jaxpr(k))}
        rows += [equation.primitive, comparable(others)]
        rows += [(outline(body.jaxpr, with_literals), comparable(body.consts)) for body in bodies]
        rows += [named(x, equation, place) for place, x in enumerate(equation.invars)]
        places |= {variable: (len(rows), k) for k, variable in enumerate(equation.outvars)}
    return *rows, *map(named, jaxpr.outvars)


def _holds_jaxpr(name: str) -> bool:
    return name.endswith(("jaxpr", "branches"))


def comparable(value: Any, depth: int = 0) -> Hashable:
    """A hashable form of a setting or a constant, which two traces of the same code agree on."""
    if isinstance(value, str | bool | None | np.dtype):
        return value
    if isinstance(value, ShapedArray):
        return value.shape, value.dtype
    if isinstance(value, ClosedJaxpr | Jaxpr):
        inner: Any = getattr(value, "jaxpr", value)
        return outline(inner, True), comparable(getattr(value, "consts", ()))
    if isinstance(value, Tracer):  # its value is not known, so it is equal to nothing
        return object()
    if isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Number):
        is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        return HostArray(jax.random.key_data(value) if is_key else value)  # pyright: ignore
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return tuple((str(name), comparable(item, depth)) for name, item in items)
    if depth == _DEEPEST_CLOSURE:
        return type(value)
    # Functions, such as a callback, are made anew in each trace. They count by what they hold.
    if inspect.isfunction(value):
        return value.__code__, comparable(list(_held_by(value)), depth + 1)
    if isinstance(value, functools.partial):
        return comparable((value.func, value.args, value.keywords), depth + 1)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return type(value), comparable(fields, depth + 1)
    # Anything else, such as a derivative's rule, may be a new object in each trace.
    return value if isinstance(value, enum.Enum | np.ufunc) else type(value)


def _held_by(function: Any) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            if not isinstance(cell.cell_contents, Tracer):
                yield cell.cell_contents
