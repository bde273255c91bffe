"""`jaxda reproduce`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxda.cli.figures import check_figure_path, write_figure
from jaxda.cli.runtime import Seed, print_table, set_up_jax
from jaxda.experiments import STUDIES

if TYPE_CHECKING:
    from jaxda.experiments.report import Measurement


def reproduce(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Where to write the figure.", show_default="NAME.png")
    ] = None,
    full: Annotated[bool, typer.Option("--full", help="The long size, not the quick one.")] = False,
    repeats: Annotated[int | None, typer.Option(min=2, help="Independent repeats.")] = None,
    cycles: Annotated[int | None, typer.Option(min=1, help="Cycles after the burn-in.")] = None,
    seed: Seed = 0,
    data: Annotated[Path | None, typer.Option(help="The folder of a study's real data.")] = None,
) -> None:
    """Rerun a published experiment: our figures beside the expected ones, and the plot."""
    if name is None:
        print_table(
            ["name", "experiment"], [[key, study.summary] for key, study in STUDIES.items()]
        )
        return
    set_up_jax()
    from jaxda.core.arguments import one_of
    from jaxda.experiments.report import Effort

    study = STUDIES[one_of("NAME", name, STUDIES)]
    out = out or Path(f"{name}.png")
    check_figure_path(out)
    report = study.run(Effort(full, repeats, cycles, seed, _announce, data))

    print(report.setting)
    header = ["", "ours ± s.e.", "median", "expected", "off by", ""]
    print_table(header, [_row(measurement) for measurement in report.measurements])
    for finding in report.findings:
        print(finding)
    write_figure(report.figure, out)


def _announce(part: str) -> None:
    print(f"running: {part}", file=sys.stderr, flush=True)


def _row(measurement: "Measurement") -> list[str]:
    import numpy as np

    from jaxda.experiments.report import mean_and_error

    mean, error = mean_and_error(measurement.repeats)
    departure = measurement.departure
    return [
        measurement.label,
        f"{mean:.3f}" + f" ± {error:.3f}" * (len(measurement.repeats) > 1),
        f"{np.median(measurement.repeats):.3f}",
        " to ".join(f"{value:g}" for value in measurement.expected),
        "" if departure is None else f"{departure:+.1%}",
        measurement.note,
    ]
