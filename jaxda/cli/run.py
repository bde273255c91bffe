"""`jaxda run`: assimilate a file of observations."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxda.cli import runtime
from jaxda.cli.figures import FigurePath, NoFigure, figure_path, write_figure

if TYPE_CHECKING:
    from jaxda.core.result import Result
    from jaxda.io.experiment import Experiment

_MOST_LISTED = 8


def run(
    experiment: runtime.ExperimentPath,
    out: Annotated[Path, typer.Option(help="The netCDF file to write.")] = Path("result.nc"),
    figure: FigurePath = None,
    no_figure: NoFigure = False,
) -> None:
    """Assimilate a file of observations, and write the result and a figure."""
    figure = figure_path(out, figure, no_figure)
    runtime.use_float64()
    from jaxda.io.experiment import load_experiment
    from jaxda.io.output import check_outputs, write_netcdf

    loaded = load_experiment(experiment)
    outputs = [out] if figure is None else [out, figure]
    check_outputs(outputs, loaded.files)
    print(*loaded.describe(), sep="\n", flush=True)

    result = loaded.run(progress=runtime.is_watched())
    print(*_summary(loaded, result), sep="\n", flush=True)
    write_netcdf(loaded.dataset(result), out)
    print(f"Wrote {out}")
    if figure is not None:
        _draw(loaded, result, figure)


def _summary(experiment: "Experiment", result: "Result") -> list[str]:
    import numpy as np

    method = [type(experiment.method).__name__]
    if experiment.method.has_members:
        method.append(f"{result.state.members} members")
    method += [f"{k} {v}" for k, v in experiment.options.items() if k.startswith("lag") and v]
    lines = [f"Ran {', '.join(method)}.", f"  log-likelihood: {float(result.log_likelihood):.10f}"]
    if result.innovation is None or result.innovation_variance is None:
        return lines

    misses, expected = np.asarray(result.innovation), np.asarray(result.innovation_variance)
    groups = list(zip(experiment.observations.names, misses.T, expected.T, strict=True))
    if len(groups) > _MOST_LISTED:
        groups = [(f"all {len(groups)} columns", misses, expected)]
    for name, miss, variance in groups:
        if (seen := ~np.isnan(miss)).any():
            squares = miss[seen] ** 2
            lines.append(
                f"  innovations of {name}: mean {miss[seen].mean():.4g}, RMS "
                f"{np.sqrt(squares.mean()):.4g}, mean square over expected "
                f"{np.mean(squares / variance[seen]):.3g} (ideally 1)"
            )
    return lines


def _draw(experiment: "Experiment", result: "Result", path: Path) -> None:
    from jaxda import plot

    figure = plot.estimate(
        result, experiment.observations, model=experiment.model, names=experiment.observations.names
    )
    write_figure(figure, path)
