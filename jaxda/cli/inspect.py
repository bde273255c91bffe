"""`jaxda inspect`: what jaxda understands of a model's files."""

from pathlib import Path
from typing import Annotated

import typer

from jaxda.cli import model_files


def inspect(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The files of one member, or of several."),
    ],
    layout: model_files.Layout = None,
    grid: model_files.Grid = None,
    state: model_files.State = None,
    bounds: model_files.Bounds = None,
    time: model_files.Time = None,
    member_dim: model_files.MemberDim = None,
) -> None:
    """Print what a model's files mean, as a layout that can be edited and given to analyze."""
    import numpy as np

    from jaxda.apps.analyze import description
    from jaxda.io.grids.opening import Choices

    def earliest() -> np.datetime64:
        return np.datetime64("-9999", "s")

    limits = model_files.bounds_of(bounds)
    with model_files.hints_as_flags():
        choices = Choices(member_dim, layout, grid, state, limits, time, earliest)
        print(description.inspect(files, choices), end="")
