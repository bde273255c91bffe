"""The keys of a layout file, which the guide to models' files explains."""

# pydantic gives every instance its own copy of a default.
# ruff: noqa: RUF012

from typing import Annotated

from pydantic import BeforeValidator, Field

from jaxda.core.tables.options import Strict, listed

FORMAT = 1

Names = Annotated[list[str], BeforeValidator(listed)]
# Alternatives, of which the first whose variables are all in the files is used.
Formulas = Names


class Signs(Strict):
    """One way to recognise a model's files: they have all these names and global attributes."""

    names: Names = []
    attributes: dict[str, str] = {}


class GridEntry(Strict):
    """The horizontal positions of the variables that have these dimensions."""

    dims: Names
    variables: Names | None = None
    needs: Names = []
    lat: Formulas = []
    lon: Formulas = []
    mapping: str | None = None
    beside: str | None = None
    along: str | None = None
    cells: Names = []
    first_index: int = 1
    faces_of: str | None = None
    sea: Formulas = []


class Surface(Strict):
    """A vertical position: in pascals, or in metres above or below sea level."""

    pressure: Formulas = []
    height: Formulas = []
    depth: Formulas = []


class LevelsEntry(Surface):
    """The levels along one dimension."""

    values: Names = []
    sea: bool | None = None


class VectorEntry(Strict):
    x: Names
    y: Names
    along_grid: bool = True
    angle: Formulas = []


class QuantityEntry(Strict):
    formula: Formulas
    units: str = ""


class NearSurfaceEntry(Strict):
    """A quantity's value at this many metres above the ground."""

    formula: Formulas
    above: float


class LayoutFile(Strict):
    format: Annotated[int, Field(ge=1)] = FORMAT
    name: str = "CF"
    extends: str | None = None
    functions: str | None = None
    recognize: list[Signs] = []
    state: Names | None = None
    fill: Annotated[list[float], BeforeValidator(listed)] | None = None
    time: Names = []
    window: str | None = None
    bounds: dict[str, str] = {}
    variables: dict[str, dict[str, str]] = {}
    grids: dict[str, GridEntry] = {}
    levels: dict[str, LevelsEntry] = {}
    surface: Surface = Surface()
    vectors: dict[str, VectorEntry] = {}
    quantities: dict[str, QuantityEntry] = {}
    near_surface: dict[str, NearSurfaceEntry] = {}
