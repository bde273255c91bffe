"""`jaxda fill`: denoise series and fill their gaps, with no model given."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxda.cli import reading, runtime
from jaxda.cli.figures import FigurePath, NoFigure, figure_path, write_figure
from jaxda.errors import InputError


def fill(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Text, xlsx or netCDF.")],
    column: Annotated[
        list[str], typer.Option(help="A column to fill, by name or place; repeat it for several.")
    ],
    covariate: Annotated[
        list[str] | None, typer.Option(help="A column that may help; it can have gaps too.")
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(help="The column of times; repeat it for several. Default: found by name."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The CSV file to write.")] = Path("filled.csv"),
    log: Annotated[
        bool,
        typer.Option("--log", help="Model the columns' logarithms, which keeps them positive."),
    ] = False,
    log_covariate: Annotated[
        list[str] | None, typer.Option(help="A covariate whose logarithm is used.")
    ] = None,
    every: Annotated[
        str | None, typer.Option(help="Average over steps of this length, such as 1h or 1mo.")
    ] = None,
    model: Annotated[
        Literal["auto", "analog", "linear"],
        typer.Option(help="auto lets the check choose among linear, analog (npSEM) and lines."),
    ] = "auto",
    no_check: Annotated[
        bool, typer.Option("--no-check", help="Skip the test on artificial gaps.")
    ] = False,
    keep_spikes: Annotated[
        bool, typer.Option("--keep-spikes", help="Take every value for real, however wild.")
    ] = False,
    limits: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LOW:HIGH",
            help="Limits of the columns, or of one, as in 0:100 or flow=0:. Default: found.",
        ),
    ] = None,
    angle: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=TURN]",
            help="A direction, in degrees or with this full turn; 0 for none. Default: found.",
        ),
    ] = None,
    figure: FigurePath = None,
    no_figure: NoFigure = False,
    seed: runtime.Seed = 0,
    missing: reading.Missing = None,
    keep: reading.Keep = None,
    decimal: reading.Decimal = None,
    day_first: reading.DayFirst = None,
    time_format: reading.TimeFormat = None,
    time_origin: reading.TimeOrigin = None,
    time_zone: reading.TimeZone = None,
    sort: reading.Sort = False,
    duplicates: reading.Duplicates = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    header: reading.Header = None,
    sheet: reading.Sheet = None,
    select: reading.Select = None,
    min_quality: reading.MinQuality = 4,
    ignore_flags: reading.IgnoreFlags = False,
) -> None:
    """Denoise series and fill their gaps, with a 95% band. It needs no model and no tuning."""
    figure = figure_path(out, figure, no_figure)
    runtime.set_up_jax()
    from jaxda.apps.fill.csv_output import write_filled
    from jaxda.apps.fill.request import Request, fill_series
    from jaxda.cli.fill_report import print_report
    from jaxda.core.results.safe_writing import check_outputs
    from jaxda.core.tables.options import ReadOptions
    from jaxda.io.tables.sources import read_series

    request = Request(
        column, covariate or [], log_covariate or [], log, every, model, not no_check, keep_spikes,
        seed, _limits(limits or [], column), _angles(angle or [], column + (covariate or [])),
    )  # fmt: skip
    request.check_roles(time or [])
    check_outputs([out] if figure is None else [out, figure], [file])
    options = ReadOptions(
        missing=list(missing or []), keep=keep or [], decimal=decimal, day_first=day_first,
        time_format=time_format, time_zone=time_zone, sort=sort, duplicates=duplicates,
        encoding=encoding, separator=separator, sheet=sheet, select=reading.selection(select),
        time_origin=time_origin, header=header, min_quality=min_quality, ignore_flags=ignore_flags,
    )  # fmt: skip
    with reading.hints_as_flags():
        series = read_series(file, time, request.names, options, local=True)
        series.require_plain(request.names)
    print(*series.describe(), sep="\n", flush=True)

    outcome = fill_series(series, request, _announce)
    print_report(outcome, log)
    spikes = outcome.filled.spikes
    write_filled(out, outcome.times, outcome.bands, spikes, series.zoned, outcome.local)
    print(f"Wrote {out}")
    if figure is not None:
        from jaxda.apps.fill.figure import filled

        times = outcome.times if outcome.local is None else outcome.local
        write_figure(filled(times, outcome.observed, outcome.bands, spikes), figure)


def _limits(items: list[str], columns: list[str]) -> Any:
    """As `da.fill` takes them: one pair, or a pair for each of some columns."""
    pairs = {}
    for item in items:
        name, _, text = item.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in text.split(":"))
        except ValueError:
            raise InputError(
                f"--limits must be LOW:HIGH or NAME=LOW:HIGH, such as 0:100 or 0:, not {item!r}."
            ) from None
        pairs[name] = low, high
    if (common := pairs.pop("", None)) is None:
        return pairs
    return dict.fromkeys(columns, common) | pairs if pairs else common


def _angles(items: list[str], names: list[str]) -> dict[str, float]:
    periods = {}
    for item in items:
        has_turn = "=" in item and item not in names
        name, turn = item.rsplit("=", 1) if has_turn else (item, "360")
        try:
            periods[name] = float(turn)
        except ValueError:
            raise InputError(
                f"--angle must be NAME or NAME=TURN, such as phase=6.2832, not {item!r}."
            ) from None
    return periods


def _announce(stage: str) -> bool | str:
    if runtime.is_watched():
        return stage
    print(stage, file=sys.stderr, flush=True)
    return False
