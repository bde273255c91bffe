"""What the commands share."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]
ExperimentPath = Annotated[
    Path, typer.Argument(metavar="EXPERIMENT.toml", help="The model, the data and the method.")
]
_CACHE_BYTES = 2**30


def set_up_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()


def _keep_compiled_programs() -> None:
    """Use JAX's persistent cache, unless the user has placed it or switched it off."""
    import jax
    from platformdirs import user_cache_path

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    # A cache is a convenience: a home that cannot be written to must not stop a run.
    with suppress(OSError, RuntimeError):
        folder = user_cache_path("jaxda")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def is_watched() -> bool:
    """Whether a progress bar would reach a person rather than a log."""
    return sys.stderr.isatty()


def print_table(header: list[str], rows: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*row)
    # A log has no width, and a wrapped row would be hard to search for.
    Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 200).print(table)
