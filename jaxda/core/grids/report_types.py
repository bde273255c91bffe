"""The types of report that a state can predict, and the units in which it predicts them."""

import difflib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxda.core.grids.directions import period_of
from jaxda.core.grids.fields import Field
from jaxda.core.grids.formulas import Formula, quoted
from jaxda.core.grids.meaning import TURN, Meaning, Quantity
from jaxda.core.grids.sampling import Kind
from jaxda.core.grids.units import Conversion, conversion
from jaxda.core.layout import Inputs
from jaxda.errors import AssimilationWarning, InputError

Operators = Mapping[str, Callable[..., Any]]


class Need(NamedTuple):
    """A quantity that a type reads: at the report's level, or as a column of `slabs` values."""

    quantity: Quantity
    slabs: int
    is_column: bool = False


def type_names(fields: Sequence[Field], meaning: Meaning, operators: Sequence[str]) -> list[str]:
    """The state's variables, then the layout's quantities, and then the types with operators."""
    names = (*(f.name for f in fields), *(q.name for q in meaning.quantities), *operators)
    return list(dict.fromkeys(names))


def report_types(
    fields: Sequence[Field],
    meaning: Meaning,
    operators: Operators,
    angles: Mapping[str, float],
    with_levels: set[str],
    inputs: Inputs,
) -> dict[Kind, tuple[Need, ...]]:
    """Each type, in the order of `type_names`, and what it reads."""
    plain = {
        f.name: Need(
            Quantity(f.name, Formula(quoted(f.name)), f.units, f.period, f.levels), f.slabs
        )
        for f in fields
    }
    derived = {}
    for quantity in meaning.quantities:
        terms = [plain[n] for n in _variables(quantity) if n in plain]
        slabs = 1 if quantity.levels is None else len(quantity.levels.heights)
        # A variable's other axes, such as several times, are those of the quantity too.
        slabs *= max(
            [
                1,
                *(
                    term.slabs // _count(term.quantity)
                    for term in terms
                    if term.quantity.levels or quantity.formula.variable
                ),
            ]
        )
        own = plain[alias].quantity if (alias := quantity.formula.variable) in plain else quantity
        period = angles.get(quantity.name, own.period)
        derived[quantity.name] = Need(quantity._replace(period=period), slabs)
    found = {}
    for name, need in (plain | derived).items():
        quantity = need.quantity
        found[name] = Kind(name, _variables(quantity), quantity.units, quantity.period), (need,)
    # An operator sees a vector's components as the file holds them.
    stored = {
        n: plain[n] for v in meaning.vectors if v.along_grid for n in (v.x, v.y) if n in plain
    }
    for name, operator in operators.items():
        offered = {
            key: need._replace(
                is_column=need.slabs > 1
                and (name not in with_levels or need.slabs != _count(need.quantity))
            )
            for key, need in (plain | derived | stored).items()
        }
        needs = _needs_of(name, operator, offered, list(plain), inputs)
        period = angles.get(name, found[name][0].period if name in found else 0.0)
        if name not in angles and not period:
            period = _period_of(operator, needs, inputs)
        variables = tuple(key for need in needs for key in _variables(need.quantity))
        found[name] = Kind(name, variables, "", period, operator), needs
    return dict(found.values())


def _variables(quantity: Quantity) -> tuple[str, ...]:
    names = quantity.formula.names
    return tuple(name.removesuffix(f"{TURN}cos").removesuffix(f"{TURN}sin") for name in names)


def _count(quantity: Quantity) -> int:
    return 1 if quantity.levels is None else len(quantity.levels.heights)


class _Spy(Mapping[str, Array]):
    """A state at one place, which notes the quantities that an operator asks for."""

    def __init__(self, kind: str, offered: Mapping[str, Need], variables: list[str]) -> None:
        self.kind, self.offered, self.variables, self.asked = kind, offered, variables, set[str]()

    def __getitem__(self, name: str) -> Array:
        if name not in self.offered:
            raise InputError(
                f"The operator of {self.kind!r} reads {name!r}, but the state's variables are "
                f"{list(self.offered)}."
            )
        self.asked.add(name)
        return jnp.ones((self.offered[name].slabs,) * self.offered[name].is_column)

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)


def _needs_of(
    name: str, operator: Any, offered: Mapping[str, Need], variables: list[str], inputs: Inputs
) -> tuple[Need, ...]:
    spy = _Spy(name, offered, variables)
    shape = jax.eval_shape(lambda: jnp.asarray(operator(0.0, spy, inputs))).shape
    if np.prod(shape) != 1 or not spy.asked:
        raise InputError(
            f"The operator of {name!r} sees the variables at one report, and must give one "
            f"number from them, but reads {sorted(spy.asked)} and gives shape {shape}."
        )
    return tuple(offered[key] for key in sorted(spy.asked))


def _period_of(operator: Any, needs: Sequence[Need], inputs: Inputs) -> float:
    counts = [need.slabs if need.is_column else 1 for need in needs]

    def of_row(row: Array) -> Array:
        parts = zip(needs, jnp.split(row, np.cumsum(counts)[:-1]), strict=True)
        x = {need.quantity.name: part if need.is_column else part[0] for need, part in parts}
        return jnp.reshape(operator(0.0, x, inputs), ())

    return period_of(of_row, np.repeat([need.quantity.period for need in needs], counts).tolist())


def check_known(what: str, names: Sequence[str], known: Sequence[str], remedy: str = "") -> None:
    for name in names:
        if name not in known:
            raise InputError(_unknown(what, name, known) + remedy)


def _unknown(what: str, name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return (
        f"{what} the variable {name!r}, which is unknown. The variables are "
        f"{', '.join(map(repr, known))}.{guess}"
    )


def voice_unknown(names: Sequence[str], known: Sequence[str]) -> None:
    """A table of which no type is known is the wrong table. Any other has its rows flagged."""
    if not (unknown := [name for name in names if name not in known]):
        return
    message = _unknown("The reports have", unknown[0], known)
    if len(unknown) == len(names):
        raise InputError(
            f"{message} Give it an operator, or its formula in a layout's [quantities]."
        )
    others = f" So are those of {len(unknown) - 1} other types." * (len(unknown) > 1)
    message += f" Its reports are flagged unknown_variable.{others}"
    warnings.warn(message, AssimilationWarning, stacklevel=5)


def to_state_units(
    types: Sequence[Kind], names: np.ndarray, units: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The scale and offset that take each report's unit to its type's. NaN is a unit that fails."""
    found, known = np.tile(Conversion(), (len(names), 1)), {kind.name: kind for kind in types}
    stated = np.flatnonzero(units != "")
    pairs = pd.DataFrame({"name": names[stated], "unit": units[stated]}).groupby(["name", "unit"])
    faults = []
    for (name, unit), rows in pairs.indices.items():  # pyright: ignore[reportGeneralTypeIssues]
        if name not in known:
            continue
        if not (own := known[name].units):
            notes.append(f"{name!r} has no unit, and is taken to be in {unit}, as its reports are")
        elif (change := conversion(unit, own)) is None:
            found[stated[rows]] = np.nan
            faults.append(f"Reports of {name!r} are in {unit!r}, which cannot become {own!r}.")
        elif change != Conversion():
            found[stated[rows]] = change
            notes.append(f"reports of {name!r} are converted from {unit} to {own}")
    if faults and np.isnan(found).all():
        raise InputError(f"{faults[0]} Mend the table's unit, or the variable's in a layout.")
    for fault in faults:
        warnings.warn(f"{fault} They are flagged wrong_unit.", AssimilationWarning, stacklevel=4)
    return found
