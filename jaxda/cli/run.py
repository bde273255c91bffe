"""`jaxda run`: assimilate a file of observations."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxda.cli import runtime
from jaxda.cli.figures import FigurePath, NoFigure, figure_path, write_figure

if TYPE_CHECKING:
    from jaxda.core.observations import Observations
    from jaxda.core.results.result import Result
    from jaxda.io.experiment.loading import Experiment

_MOST_LISTED = 8


def run(
    experiment: runtime.ExperimentPath,
    out: Annotated[Path, typer.Option(help="The netCDF file to write.")] = Path("result.nc"),
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on after an interruption, or with the file's new rows."),
    ] = False,
    checkpoint_every: Annotated[
        int | None,
        typer.Option(
            min=1, help="Times between checkpoints.", show_default="about a minute's work"
        ),
    ] = None,
    no_checkpoint: Annotated[
        bool, typer.Option("--no-checkpoint", help="Keep no state, which may be large.")
    ] = False,
    devices: Annotated[
        str | None, typer.Option(help="Share the members among so many devices, or all.")
    ] = None,
    figure: FigurePath = None,
    no_figure: NoFigure = False,
) -> None:
    """Assimilate a file of observations, and write the result and a figure."""
    figure = figure_path(out, figure, no_figure)
    runtime.set_up_jax()
    from jaxda.apps.run.journal import Journal
    from jaxda.apps.run.long_run import run_to_file
    from jaxda.apps.run.result_reading import read_result
    from jaxda.core.results.safe_writing import check_outputs
    from jaxda.core.results.status import enforce
    from jaxda.core.timing.calendars import is_far
    from jaxda.io.experiment.loading import load_experiment

    loaded = load_experiment(experiment)
    outputs = [out] if figure is None else [out, figure]
    check_outputs(outputs, loaded.files)
    print(*loaded.describe(), sep="\n", flush=True)

    journal = Journal(out, loaded.identity, keeps_state=not no_checkpoint)
    shared: Any = int(devices) if devices and devices.isdecimal() else devices
    wrote = run_to_file(
        loaded,
        journal,
        resume=resume,
        stretch=checkpoint_every,
        devices=shared,
        progress=runtime.is_watched(),
        say=partial(print, flush=True),
    )
    assert journal.state is not None
    result, observed = read_result(out, loaded, journal.state, journal.entry, figure is not None)
    enforce(result.status, result.axis, None)
    print(*_summary(loaded, result, observed), sep="\n")
    print(f"Wrote {out}" if wrote else f"{out} is up to date.", flush=True)
    if figure is not None and result.mean is None:
        print("The result is too large to draw, so there is no figure.")
    elif figure is not None and result.dates is not None and is_far(result.dates):
        print("Dates beyond the years 1 to 9999 cannot be drawn, so there is no figure.")
    elif figure is not None:
        _draw(loaded, result, observed, figure)


def _summary(experiment: "Experiment", result: "Result", observed: "Observations") -> list[str]:
    import numpy as np

    method = [type(experiment.method).__name__]
    if experiment.method.has_members:
        method.append(f"{result.state.members} members")
    method += [f"{k} {v}" for k, v in experiment.options.items() if k.startswith("lag") and v]
    lines = [f"Ran {', '.join(method)}.", f"  log-likelihood: {float(result.log_likelihood):.10f}"]
    if result.innovation is None or result.innovation_variance is None:
        return lines

    misses, expected = np.asarray(result.innovation), np.asarray(result.innovation_variance)
    if experiment.settings.method.gate is not None:
        given, used = (np.isfinite(rows).sum() for rows in (np.asarray(observed.values), misses))
        lines.append(f"  the gate left out {given - used} of {given} observations")
    names = experiment.observations.names
    if names is None or len(names) > _MOST_LISTED:
        groups = [(f"all {len(names)} columns" if names else "all points", misses, expected)]
    else:
        groups = list(zip(names, misses.T, expected.T, strict=True))
    for name, miss, variance in groups:
        if (seen := ~np.isnan(miss)).any():
            squares = miss[seen] ** 2
            lines.append(
                f"  innovations of {name}: mean {miss[seen].mean():.4g}, RMS "
                f"{np.sqrt(squares.mean()):.4g}, mean square over expected "
                f"{np.mean(squares / variance[seen]):.3g} (ideally 1)"
            )
    return lines


def _draw(experiment: "Experiment", result: "Result", observed: "Observations", path: Path) -> None:
    from jaxda import plot

    if experiment.observations.positions is None:
        figure = plot.estimate(result, observed, model=experiment.model, names=observed.names)
    else:
        figure = plot.estimate(result)
    write_figure(figure, path)
