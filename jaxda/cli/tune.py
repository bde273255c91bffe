"""`jaxda tune`: tune an experiment on its observations, and write the tuned one."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from jaxda.cli import runtime
from jaxda.cli.figures import FigurePath, NoFigure, figure_path, write_figure

_MOST_SHOWN = 16


def tune(
    experiment: runtime.ExperimentPath,
    parameter: Annotated[
        list[str],
        typer.Option(help="A key to tune, such as method.inflation. Repeat it for several."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The tuned experiment to write.", show_default="EXPERIMENT.tuned.toml"),
    ] = None,
    loss: Annotated[str, typer.Option(help="likelihood or observation_crps.")] = "likelihood",
    holdout: Annotated[
        float, typer.Option(help="The share of the record, at its end, that scores the result.")
    ] = 0.2,
    gradient: Annotated[
        str | None,
        typer.Option(help="exact, windows or paired.", show_default="the one that suits"),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="The optimiser's steps.")] = None,
    figure: FigurePath = None,
    no_figure: NoFigure = False,
) -> None:
    """Tune an experiment's parameters on its observations, and write the tuned experiment."""
    out = out or experiment.parent / f"{experiment.stem}.tuned.toml"
    figure = figure_path(out, figure, no_figure)
    runtime.set_up_jax()
    import jaxda
    from jaxda.apps.tune import experiment_keys
    from jaxda.core.arguments import one_of
    from jaxda.core.results.safe_writing import check_outputs, replacing
    from jaxda.io.experiment.loading import load_experiment
    from jaxda.learn.tuning.losses import WITHOUT_TRUTH

    one_of("--loss", loss, WITHOUT_TRUTH)
    loaded = load_experiment(experiment)
    check_outputs([out] if figure is None else [out, figure], loaded.files)
    with loaded.running():
        model, paths = experiment_keys.tunable_model(loaded, parameter)
        print(*loaded.describe(), sep="\n", flush=True)
        tuned = jaxda.tune(
            model,
            loaded.observations,
            loaded.method,
            parameters=paths,
            members=loaded.settings.method.members,
            key=loaded.settings.seed,
            loss=loss,
            holdout=holdout,
            gradient=gradient,
            steps=steps,
            gate=loaded.settings.method.gate,
            progress=runtime.is_watched(),
        )
    by_key = {
        field: {
            experiment_keys.key_of(path): value for path, value in getattr(tuned, field).items()
        }
        for field in ("values", "initial", "history")
    }
    shown = replace(tuned, **by_key)
    print(shown)
    with replacing(out) as draft:
        draft.write_bytes(experiment_keys.tuned_text(loaded, tuned.values, out).encode())
    with loaded.running():
        errors = tuned.standard_errors
    for path, error in (errors or {}).items():
        if error.size <= _MOST_SHOWN:
            numbers = ", ".join(f"{x:.3g}" for x in error.flat)
            print(f"  standard error of {experiment_keys.key_of(path)}: {numbers}")
    print(f"Wrote {out}")
    if figure is not None:
        write_figure(shown.plot(), figure)
