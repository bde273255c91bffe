"""The variables that a layout's formulas read, and the true positions of their levels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxda.core.grids.fields import Field, Levels
from jaxda.core.grids.formulas import Formula
from jaxda.core.grids.layouts.cf_levels import inferred_levels
from jaxda.core.grids.layouts.loading import ModelLayout
from jaxda.core.grids.layouts.quantities import (
    levels_in,
)
from jaxda.core.grids.layouts.scan import Scan
from jaxda.core.grids.layouts.schema import (
    LevelsEntry,
    Surface,
)
from jaxda.core.grids.meaning import with_typical
from jaxda.errors import InputError

# A layout's positions, as the heights that `vertical` describes.
_AS_HEIGHTS = {
    "pressure": ("pressure", Formula("-log(x)")),
    "height": ("length", Formula("x / 1000")),
    "depth": ("length", Formula("-x / 1000")),
}


class Terms:
    """Every variable and global attribute of a member's files, for formulas to read."""

    def __init__(self, scans: Sequence[Scan], layout: ModelLayout) -> None:
        self.fields: dict[str, Field] = {}
        self.levels: dict[str, LevelsEntry] = {}
        self.surface = Surface()
        self._scans, self._layout, self._placed = scans, layout, dict[Levels, Levels]()

    def has(self, name: str) -> bool:
        return self._scan_of(name) is not None or self._attribute(name) is not None

    def get(self, name: str) -> Field | None:
        if name in self.fields:
            return self.fields[name]
        if (scan := self._scan_of(name)) is not None:
            return self.placed(scan.field(name), scan)
        values = self._attribute(name)
        return None if values is None else Field(name, values.shape, (0,), None, held=True)

    def constant(self, name: str) -> Field:
        if (scan := self._scan_of(name)) is not None:
            return self.placed(scan.constant(name), scan)
        return with_typical(self.get(name), self._attribute(name)[:, None])  # pyright: ignore

    def placed(self, field: Field, scan: Scan) -> Field:
        """The field, with the formulas of its levels' true positions."""
        if (levels := field.levels) is None:
            return field
        if levels not in self._placed:
            self._placed[levels] = self._with_positions(levels, scan)
        return replace(field, levels=self._placed[levels])

    def positions(
        self, entry: Surface, key: str | None
    ) -> tuple[tuple[tuple[str, Formula], ...], dict[str, str]]:
        """The formula of each kind of height that an entry gives, and the texts that were used."""
        found, texts = {}, {}
        for name, (kind, as_height) in _AS_HEIGHTS.items():
            formula = self._layout.first_known(getattr(entry, name), self.has, key)
            if formula is not None and kind not in found:
                found[kind], texts[name] = as_height.with_terms({"x": formula}), formula.text
        return tuple(found.items()), texts

    def _with_positions(self, levels: Levels, scan: Scan) -> Levels:
        dim, axis = levels.dim, scan.dataset[levels.name]
        inferred = inferred_levels(scan.dataset, dim, axis, self._variable)
        entry = self._layout.entries.levels.get(dim, LevelsEntry())
        # A user's entry overrules the file's own attributes, and a built-in one completes them.
        key = self._layout.key("levels", dim)
        sources = [self.positions(entry, key), self.positions(inferred.levels, None)]
        found, texts = {}, {}
        for formulas, own in sources if key else sources[::-1]:
            for (kind, formula), (name, text) in zip(formulas, own.items(), strict=True):
                if kind in found:
                    continue
                try:
                    self._check_count(formula, levels)
                except InputError:
                    if key:  # any other formula may be for levels that were since cut or replaced
                        raise
                else:
                    found[kind], texts[name] = formula, text
        self.surface = inferred.surface if self.surface == Surface() else self.surface
        is_sea = (
            entry.sea
            if entry.sea is not None
            else levels.is_sea or "depth" in texts or bool(inferred.levels.sea)
        )
        values = {"values": levels.name} if levels.name != dim else {}
        self.levels[dim] = LevelsEntry.model_validate(
            texts | values | ({"sea": True} if is_sea else {})
        )
        # The values of a hybrid axis are only nominal pressures, whatever else is known of it.
        is_placed = levels.kind in found or (found and levels.kind == "other")
        lacks = "" if is_placed else inferred.lacks or self._lacking(entry)
        return replace(levels, positions=tuple(found.items()), is_sea=is_sea, lacks=lacks)

    def _lacking(self, entry: LevelsEntry) -> str:
        texts = [*entry.pressure, *entry.height, *entry.depth]
        names = [name for name in Formula(texts[0]).names if not self.has(name)] if texts else []
        return (
            f"The files lack {', '.join(names)}: add those, or give a grid file that has them."
            * bool(names)
        )

    def _check_count(self, formula: Formula, levels: Levels) -> None:
        def count(name: str) -> int:
            scan = self._scan_of(name)
            return levels_in(scan.field(name) if scan else self.get(name))

        found = np.shape(formula({name: np.ones((1, count(name))) for name in formula.names}))
        if found[-1:] != levels.heights.shape:
            raise InputError(
                f"The formula {formula.text} gives {max(found[-1:], default=1)} positions, but "
                f"there are {len(levels.heights)} levels along {levels.dim!r}."
            )

    def _scan_of(self, name: str) -> Scan | None:
        own = (scan for scan in self._scans if name in scan.own)
        return next(own, None) or next((scan for scan in self._scans if scan.has(name)), None)

    def _variable(self, name: str) -> Any:
        scan = self._scan_of(name)
        return None if scan is None else scan.dataset.variables[name]

    def _attribute(self, name: str) -> np.ndarray | None:
        values = (np.ravel(scan.dataset.attrs.get(name, "")) for scan in self._scans)
        return next((own.astype(float) for own in values if own.dtype.kind in "iuf"), None)
