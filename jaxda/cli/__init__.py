"""The command line. Commands import the library inside their bodies, so that --help is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from jaxda import __version__
from jaxda.cli import analyze, demo, example, fill, flow, inspect, reproduce, run, tune
from jaxda.errors import AssimilationWarning, JaxdaError


class _PlainFlags:
    """Typer would show a flag as taking a `<bool>`, though it takes nothing."""

    def get_params(self, ctx: Any) -> list[Any]:
        params = super().get_params(ctx)  # pyright: ignore[reportAttributeAccessIssue]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_PlainFlags, TyperCommand): ...


class _Group(_PlainFlags, TyperGroup): ...


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
_command = app.command(cls=_Command)
_command(demo.demo)
_command(example.example)
_command(analyze.analyze)
_command(inspect.inspect)
_command(run.run)
_command(tune.tune)
_command(fill.fill)
_command(flow.flow)
_command(reproduce.reproduce)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxda {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Differentiable data assimilation in JAX."""


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. What the user can mend is reported without a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        warnings.simplefilter("default", AssimilationWarning)
        try:
            app(arguments, prog_name="jaxda")
        except (JaxdaError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(1) from None
