"""`jaxda analyze`: one analysis of an ensemble in netCDF by a table of reports."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxda.cli import model_files, reading, runtime
from jaxda.cli.figures import FigurePath, NoFigure, figure_path, write_figure
from jaxda.errors import InputError

if TYPE_CHECKING:
    import pandas

Method = Literal["ETKF", "LETKF", "EnKF", "DEnKF", "EnKFN", "EAKF", "ETPF", "NETF"]


def analyze(
    prior: Annotated[
        list[Path],
        typer.Argument(
            metavar="PRIOR...", help="One netCDF or GRIB file, or those of every member."
        ),
    ],
    observations: Annotated[
        Path, typer.Option(help="A table with lat, lon, variable, value and error.")
    ],
    half_width: Annotated[
        str, typer.Option(help="The taper's half-width with its unit, such as 500km.")
    ],
    out: Annotated[
        Path, typer.Option(help="A netCDF file, or a folder for a file for each of the prior's.")
    ] = Path("analysis.nc"),
    method: Annotated[
        Method,
        typer.Option(
            case_sensitive=False, help="ETKF (the LETKF), EnKF, DEnKF, EnKFN, EAKF, ETPF or NETF."
        ),
    ] = "ETKF",
    vertical: Annotated[
        str | None, typer.Option(help="A vertical half-width: 2km, 50m, 0.4lnp, or model levels.")
    ] = None,
    updates: Annotated[
        list[str] | None,
        typer.Option(help="TYPE=VARIABLE,... lists all that a type of report may update."),
    ] = None,
    inflation: Annotated[
        float, typer.Option(help="The factor by which to widen the analysed ensemble.")
    ] = 1.0,
    relaxation: Annotated[
        float, typer.Option(help="From 0 to 1, how much of the lost spread to give back.")
    ] = 0.0,
    gate: Annotated[
        float, typer.Option(help="Leave out reports this many standard deviations from the prior.")
    ] = 4.0,
    thin: Annotated[
        str | None, typer.Option(help="Keep one report within this distance; 0km drops repeats.")
    ] = None,
    average: Annotated[
        str | None, typer.Option(help="Average reports within this distance.")
    ] = None,
    angle: Annotated[
        list[str] | None, typer.Option(help="A variable that is an angle in degrees.")
    ] = None,
    member_dim: model_files.MemberDim = None,
    layout: model_files.Layout = None,
    grid: model_files.Grid = None,
    state: model_files.State = None,
    bounds: model_files.Bounds = None,
    time: model_files.Time = None,
    window: Annotated[
        str | None, typer.Option(help="Leave out reports further than this from the prior's time.")
    ] = None,
    figure: FigurePath = None,
    no_figure: NoFigure = False,
    seed: runtime.Seed = 0,
    missing: reading.Missing = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    sheet: reading.Sheet = None,
) -> None:
    """Analyse an ensemble on the sphere by a table of reports, and say what became of each."""
    runtime.set_up_jax()
    import jaxda as da
    from jaxda.apps.analyze.outputs import beside, is_folder
    from jaxda.core.grids.sphere import kilometers
    from jaxda.core.results.safe_writing import check_outputs

    figure = figure_path(beside(out, ".nc"), figure, no_figure)
    kilometers("--half-width", half_width)
    if figure is not None and (figure.parent != out or out.is_dir() or not is_folder(out)):
        check_outputs([figure], [*prior, observations])
    taper = da.GaspariCohn(half_width, vertical=vertical, variables=_couplings(updates))
    settings: dict[str, Any] = {"inflation": inflation, "localization": taper}
    if relaxation:
        if method in ("ETPF", "NETF"):
            raise InputError(f"{method} has no relaxation. Use --inflation.")
        settings["relaxation"] = relaxation
    chosen = getattr(da, "ETKF" if method == "LETKF" else method)(**settings)
    table: Any = {"missing": missing, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    table |= {"separator": separator}
    meaning: Any = {"member_dim": member_dim, "layout": layout, "grid": grid, "state": state}
    meaning |= {"bounds": model_files.bounds_of(bounds), "time": time, "window": window}
    with model_files.hints_as_flags(), reading.hints_as_flags():
        analysis = da.analyze(
            *(prior, observations, chosen),
            **{"gate": gate, "thin": thin, "average": average, "angles": angle},
            **{"out": out, "key": seed, **meaning, **table},
            progress=runtime.is_watched(),
        )

    print("\n".join(analysis.description))
    for note in analysis.notes:
        print(f"note: {note}")
    _print_summary(analysis.summary)
    *files, feedback = analysis.files
    print(f"Wrote {files[0]}" if len(files) == 1 else f"Wrote {len(files)} files in {out}")
    if len(files) < len(prior):
        print("For a file for each member instead, give a folder as --out.")
    print(f"Wrote {feedback}")
    if figure is not None:
        write_figure(analysis.plot(), figure)


def _couplings(updates: list[str] | None) -> dict[str, list[str]] | None:
    found: dict[str, list[str]] = {}
    for item in updates or []:
        kind, equals, names = item.partition("=")
        if not equals:
            raise InputError(f"--updates must be TYPE=VARIABLE,..., such as t=t,q, not {item!r}.")
        found.setdefault(kind.strip(), []).extend(filter(None, map(str.strip, names.split(","))))
    return found or None


def _print_summary(summary: "pandas.DataFrame") -> None:
    """A column for each type, and one for them all."""
    counts = summary.select_dtypes("integer")
    rows = [
        [str(name).replace("_", " "), *map(str, column), str(column.sum())]
        for name, column in counts.items()
        if column.any() or name == "used"
    ]
    for name, column in summary.drop(columns=counts.columns).items():
        if column.notna().any():
            label = str(name).replace("_", " ").replace("rms", "RMS").replace("desr", "Desr")
            rows.append(
                [label, *(f"{value:.4g}" if value == value else "" for value in column), ""]
            )
    runtime.print_table(["", *map(str, summary.index), "all"], rows)
