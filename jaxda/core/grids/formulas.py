"""Formulas in a model's variables, such as `P + PB`, which work on NumPy's arrays and on JAX's.

Each variable is an array whose last axis is its levels, of length 1 if it has none. A name that is
not a Python identifier is written in quotes. The text is parsed, and is never run as Python.
"""

import ast
import keyword
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxda.core.angles import numpy_for
from jaxda.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.Pow: operator.pow, ast.Mod: operator.mod},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.BitAnd: operator.and_},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.BitOr: operator.or_},
}
_POINTWISE = (
    *("abs", "sqrt", "exp", "log", "sin", "cos", "sinh", "cosh", "tanh", "arctan2", "hypot"),
    *("degrees", "radians", "minimum", "maximum", "where", "isnan"),
)


def _middles(x: Any) -> Any:
    return (x[..., 1:] + x[..., :-1]) / 2


def _edges(x: Any) -> Any:
    inner = _middles(x)
    ends = 2 * x[..., :1] - inner[..., :1], 2 * x[..., -1:] - inner[..., -1:]
    return numpy_for(x).concatenate([ends[0], inner, ends[1]], axis=-1)


def _joined(*parts: Any) -> Any:
    xp, rows = numpy_for(*parts), np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(x, (*rows, x.shape[-1])) for x in parts], axis=-1)


# These work along the levels.
_BY_COLUMN: dict[str, Callable[..., Any]] = {
    "middles": _middles,
    "edges": _edges,
    "joined": _joined,
    "cumsum": lambda x: x.cumsum(axis=-1),
    "sum": lambda x: x.sum(axis=-1, keepdims=True),
    "first": lambda x: x[..., :1],
    "last": lambda x: x[..., -1:],
}

Functions = tuple[tuple[str, Callable[..., Any]], ...]


def quoted(name: str) -> str:
    """A variable's name as it is written in a formula."""
    return (
        name
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        else repr(name)
    )


@dataclass(frozen=True)
class Formula:
    """An expression, and the user's own functions that it may call."""

    text: str
    functions: Functions = ()

    @cached_property
    def _tree(self) -> ast.expr:
        try:
            return ast.parse(self.text.strip(), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"The formula {self.text!r} cannot be read: {error.args[0]}."
            ) from None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads, in the order of the text."""
        found: list[str] = []
        self._walk(self._tree, found.append, None)
        return tuple(dict.fromkeys(found))

    @property
    def variable(self) -> str | None:
        """The one variable that it is, if it computes nothing."""
        return _name_of(self._tree)

    @property
    def is_pointwise(self) -> bool:
        """Whether each level of the result depends only on that level of the variables."""
        calls = (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        return all(_name_of(call.func) in _POINTWISE for call in calls)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):  # of land, and of reports that are flagged anyway
                return self._walk(self._tree, values.__getitem__, numpy_for(*values.values()))
        except (TypeError, ValueError) as error:
            levels = {name: np.shape(values[name])[-1:] for name in self.names}
            raise InputError(
                f"The formula {self.text!r} fails: {error}. Its variables have these numbers of "
                f"levels: {', '.join(f'{name} {max(n, default=1)}' for name, n in levels.items())}."
            ) from None

    def with_terms(self, terms: Mapping[str, "Formula"]) -> "Formula":
        """The formula with these variables replaced by formulas of their own."""

        class Replacer(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if isinstance(node, ast.Call):
                    return ast.Call(node.func, list(map(self.visit, node.args)), [])  # pyright: ignore
                name = _name_of(node)
                return terms[name]._tree if name and name in terms else self.generic_visit(node)

        if not set(terms) & set(self.names):
            return self
        functions = dict(self.functions)
        for term in terms.values():
            functions |= dict(term.functions)
        tree = Replacer().visit(Formula(self.text)._tree)
        return Formula(ast.unparse(tree), tuple(functions.items()))

    def _walk(self, node: ast.AST, read: Callable[[str], Any], xp: Any) -> Any:
        """The value of a part of the formula. With no `xp`, it is only checked."""
        if (name := _name_of(node)) is not None:
            return read(name)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return node.value
        function, parts = None, []
        if isinstance(node, ast.BinOp):
            function, parts = _OPERATORS.get(type(node.op)), [node.left, node.right]
        elif isinstance(node, ast.UnaryOp):
            function, parts = _OPERATORS.get(type(node.op)), [node.operand]
        elif isinstance(node, ast.Compare) and len(node.ops) == 1:
            function, parts = _OPERATORS.get(type(node.ops[0])), [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and not node.keywords:
            called, parts = _name_of(node.func) or "", node.args
            function = (_BY_COLUMN | dict(self.functions)).get(called)
            function = getattr(xp or np, called) if called in _POINTWISE else function
        if function is None:
            known = ", ".join([*_POINTWISE, *_BY_COLUMN, *dict(self.functions)])
            raise InputError(
                f"The formula {self.text!r} cannot use {ast.unparse(node)!r}. A formula has "
                f"variables, numbers, arithmetic, comparisons and the functions {known}."
            )
        arguments = [self._walk(part, read, xp) for part in parts]
        if xp is None:
            return None
        result = function(*arguments)
        # A function of numbers alone must not fix the precision of the arrays that it meets.
        return result if any(map(np.ndim, arguments)) else np.asarray(result).item()


def _name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return node.id if isinstance(node, ast.Name) else None
