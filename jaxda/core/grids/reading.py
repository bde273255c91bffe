"""What a group of like reports reads of the state: the entries, their weights, and the flags."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.formulas import Formula, quoted
from jaxda.core.grids.meaning import TURN, Meaning
from jaxda.core.grids.network import on_plane
from jaxda.core.grids.recipes import AXIS, TARGET, WET, Ingredient, Read
from jaxda.core.grids.report_levels import MEASURES, NONE, OWN, ReportLevels, Targets, why_unplaced
from jaxda.core.grids.report_types import Need
from jaxda.core.grids.sphere import Sphere
from jaxda.core.grids.stencils import Stencil, between, on_sphere
from jaxda.core.grids.vectors import turns
from jaxda.core.grids.vertical import KINDS, at_height, heights_at, surface_at
from jaxda.core.results.feedback import Flag, first_flag
from jaxda.errors import AssimilationWarning, InputError

# How far a report may lie from a field's only level: in the logarithm of pressure, and in km.
_NEAR_THE_ONLY_LEVEL = {"pressure": 0.05, "length": 0.01}
_ROUNDING = 1e-7  # of a column's height


class Reader:
    """Collects the slots and the given numbers of some reports, one quantity after another.

    Attributes:
        slots: for each variable read, its entries and weights, as (reports, slots, corners).
        given: for each constant read, its values, as (reports, values).
    """

    def __init__(self, fields: Sequence[Field], meaning: Meaning, points: np.ndarray) -> None:
        self.slots: list[tuple[np.ndarray, np.ndarray]] = []
        self.given: list[np.ndarray] = []
        self.flags = np.zeros(len(points), np.int32)
        self._fields, self._meaning, self._points = fields, meaning, points
        self._terms, self._constants = meaning.terms(fields), {f.name for f in meaning.constants}
        self._stencils: dict[object, Stencil] = {}
        self._heights: np.ndarray | None = None

    def levels_of(self, need: Need) -> Levels | None:
        """The levels among which a report of this quantity must be placed."""
        if need.is_column:
            return None
        return need.quantity.levels or self._term(need.quantity.formula.names[0]).only_level

    def is_below_the_levels(self, need: Need, targets: Targets) -> np.ndarray:
        """Which reports lie under the levels of a quantity that is also known near the ground."""
        found, lowest = np.zeros(len(self._points), bool), need.quantity.lowest
        if lowest and lowest.levels and (levels := self.levels_of(need)):
            for measure in (
                m for m, kind in MEASURES.items() if kind in dict(lowest.levels.positions)
            ):
                floor = np.nanmin(self._columns(levels, measure), axis=1)
                found |= (targets.measures == measure) & (targets.heights < floor)
        return found

    def read(
        self, need: Need, measure: int, targets: np.ndarray, stated: ReportLevels, is_low: bool
    ) -> Ingredient:
        """Read a quantity at heights in this measure. `is_low` says they are under its levels."""
        quantity, levels = need.quantity, self.levels_of(need)
        count = 1 if levels is None else len(levels.heights)
        if need.slabs != count and not need.is_column:
            raise InputError(
                f"{quantity.name!r} has an axis that is neither horizontal nor its levels, so a "
                "report does not say which value it is. Select one, or give the type an "
                "operator. If the axis is of times, give the reports a time, or one date as time."
            )
        for name in quantity.formula.names:
            if TURN + "sin" not in name:
                self._flag(~self._stencil(self._term(name)).inside, Flag.OFF_GRID)
        plain = Ingredient(
            quantity.name, quantity.formula, (), (), None, need.is_column, quantity.period
        )
        if levels is None:
            # An operator of whole columns has no vertical position, and so reaches every level.
            if need.is_column and quantity.levels and self._heights is None:
                self._heights = np.full((len(targets), len(KINDS)), np.nan)
            return self._by_terms(plain, None)
        if measure == NONE and quantity.levels and not levels.is_surface:
            if (unplaced := stated.are_given).any():
                message = f"Reports of {quantity.name!r} are flagged no_level: "
                message += why_unplaced(levels, stated.take(unplaced))
                warnings.warn(message, AssimilationWarning, stacklevel=5)
            self._flag(unplaced | (count > 1), Flag.NO_LEVEL)
        if count == 1:
            self._at_the_only_level(levels, measure, targets)
            return self._by_terms(plain, None)
        self._note_heights(levels, measure, targets)
        if (lowest := quantity.lowest) and lowest.levels and is_low:
            return self._by_columns(
                plain._replace(formula=lowest.formula), lowest.levels, measure, targets
            )
        if levels.is_sea and MEASURES.get(measure, levels.kind) == "length":
            # The sea's top layer reaches its surface.
            top = np.nanmax(self._columns(levels, measure), axis=1)
            is_top = (targets > top) & (targets <= 0)
            targets = np.where(is_top, top if measure == OWN else np.inf, targets)
        terms = [self._term(name) for name in quantity.formula.names]
        is_aligned = all(term.slabs == 1 or term.levels == levels for term in terms)
        if measure == NONE or (measure == OWN and is_aligned and quantity.formula.is_pointwise):
            upward = between(levels.heights, targets)
            self._flag(~upward.inside, Flag.OFF_GRID)
            if is_aligned and quantity.formula.is_pointwise:
                return self._by_terms(plain, upward)
        return self._by_columns(plain, levels, measure, targets)

    def heights(self) -> np.ndarray:
        """The reports' heights in each of the `KINDS`. Those without levels lie at the surface."""
        if self._heights is not None:
            return self._heights
        found = (surface_at(self._fields, self._meaning, kind, self._points) for kind in KINDS)
        return np.stack(np.broadcast_arrays(self.flags, *found)[1:], axis=1)

    def _at_the_only_level(self, levels: Levels, measure: int, targets: np.ndarray) -> None:
        only = self._columns(levels, measure)[:, 0]
        if measure != NONE and not levels.is_surface:
            kind = MEASURES.get(measure, levels.kind)
            near = _NEAR_THE_ONLY_LEVEL.get(kind, _ROUNDING)
            near = np.maximum(near, 0.05 * np.abs(only)) if kind == "length" else near
            self._flag(~(np.abs(targets - only) <= near), Flag.OFF_GRID)
        self._note_heights(levels, OWN, np.full(len(targets), levels.heights[0]))

    def _by_terms(self, ingredient: Ingredient, upward: Stencil | None) -> Ingredient:
        """Read each variable between the same two levels in every member, or at all its levels."""
        reads, given = [], []
        for name in ingredient.formula.names:
            dry = self._add(name, upward if self._term(name).slabs > 1 else None, reads, given)
            # Reading a shorter stencil would make a report at the coast stand for the open sea.
            self._flag(dry.any(axis=1), Flag.ON_LAND)
        return ingredient._replace(reads=tuple(reads), given=tuple(given))

    def _by_columns(
        self, ingredient: Ingredient, levels: Levels, measure: int, targets: np.ndarray
    ) -> Ingredient:
        """Read whole columns, so that each member is interpolated between levels of its own."""
        formula = dict(levels.positions).get(MEASURES.get(measure, ""), Formula(quoted(AXIS)))
        reads, given, typical = [], [], self._columns(levels, measure)
        wet = np.isfinite(typical)
        for name in dict.fromkeys([*ingredient.formula.names, *formula.names]):
            if name != AXIS:
                dry = self._add(name, None, reads, given)
                wet = wet & ~(dry if dry.shape == wet.shape else dry.all(axis=1, keepdims=True))
        low = np.where(wet, typical, np.inf).min(axis=1)
        high = np.where(wet, typical, -np.inf).max(axis=1)
        slack, is_top = _ROUNDING * np.ptp(np.nan_to_num(typical), axis=1), np.isposinf(targets)
        outside = ~((targets >= low - slack) & (targets <= high + slack)) & ~is_top
        self._flag(~wet.any(axis=1) | ((targets < low - slack) & ~wet.all(axis=1)), Flag.ON_LAND)
        self._flag(outside, Flag.OFF_GRID)
        # A report above the sea's top level has that level's value in every member.
        extras = {TARGET: np.where(is_top, high + 1, targets)[:, None]}
        extras |= {} if wet.all() else {WET: wet.astype(float)}
        extras |= {AXIS: typical} if AXIS in formula.names else {}
        given += [Read(name, values.shape[1]) for name, values in extras.items()]
        self.given += extras.values()
        return ingredient._replace(reads=tuple(reads), given=tuple(given), heights=formula)

    def _add(
        self, name: str, upward: Stencil | None, reads: list[Read], given: list[Read]
    ) -> np.ndarray:
        """Read one variable, and say which of its slots touch land, as (reports, slots)."""
        field, count = self._term(name), len(self._points)
        across = self._stencil(field)
        shares = across.weights * self._turned(name, field, across)
        self._flag(~across.inside & (shares != 0).any(axis=1), Flag.OFF_GRID)
        if upward is None:
            slabs = np.broadcast_to(np.arange(field.slabs)[:, None], (count, field.slabs, 1))
            weights = np.broadcast_to(shares[:, None, None], (*slabs.shape, shares.shape[1]))
        else:
            slabs = upward.sites[:, None]
            weights = upward.weights[:, None, :, None] * shares[:, None, None]
        place, shape = (slabs[..., None], across.sites[:, None, None]), (count, slabs.shape[1], -1)
        land = field.is_land()[place]
        dry, weights = (land & (weights != 0)).any(axis=(2, 3)), np.where(land, 0, weights)
        if field.name in self._constants:
            assert field.typical is not None
            self.given.append(np.sum(field.typical.values[place] * weights, axis=(2, 3)))
            given.append(Read(name, shape[1]))
        else:
            self.slots.append((field.entries()[place].reshape(shape), weights.reshape(shape)))
            reads.append(Read(name, shape[1], field.period))
        return dry

    def _term(self, name: str) -> Field:
        return self._terms.get(name) or self._terms[name.rpartition(TURN)[0]]

    def _stencil(self, field: Field) -> Stencil:
        mesh, points, count = field.mesh, self._points, len(self._points)
        if mesh is None:
            return Stencil(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))
        if mesh not in self._stencils:
            is_sphere = isinstance(mesh, Sphere)
            self._stencils[mesh] = on_sphere(mesh, points) if is_sphere else on_plane(mesh, points)
        return self._stencils[mesh]

    def _turned(self, name: str, field: Field, across: Stencil) -> np.ndarray | float:
        """The factor on each corner of a vector's component, and 1 for any other variable."""
        if name == field.name:
            return 1.0
        vector = next(v for v in self._meaning.vectors if field.name in (v.x, v.y))
        assert isinstance(field.mesh, Sphere)
        angles = turns(vector, field.mesh, self._terms, across, self._points)
        return np.cos(angles) if name.endswith("cos") else np.sin(angles)

    def _columns(self, levels: Levels, measure: int) -> np.ndarray:
        """The levels' heights at each report in the mean state, in this measure."""
        found = levels.heights
        if measure in MEASURES:
            found = heights_at(levels, MEASURES[measure], self._terms, self._points)
        return np.broadcast_to(found, (len(self._points), len(levels.heights)))  # pyright: ignore

    def _note_heights(self, levels: Levels, measure: int, targets: np.ndarray) -> None:
        """Convert the reports' heights to every kind that the levels have, by the mean state."""
        if self._heights is not None:
            return
        own, found = self._columns(levels, measure), []
        is_plain = measure in MEASURES or levels.kind not in dict(levels.positions)
        for kind in KINDS:
            if is_plain and kind == MEASURES.get(measure, levels.kind):
                found.append(targets)
            elif (other := heights_at(levels, kind, self._terms, self._points)) is None:
                found.append(surface_at(self._fields, self._meaning, kind, self._points))
            else:
                found.append(at_height(own, other, targets[:, None], np.isfinite(own))[:, 0])
        self._heights = np.stack(np.broadcast_arrays(targets, *found)[1:], axis=1)

    def _flag(self, holds: Any, flag: Flag) -> None:
        self.flags = first_flag(self.flags, (holds, flag))
