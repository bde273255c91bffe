"""The options with which a command is told what a model's files mean."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from jaxda.errors import InputError

Layout = Annotated[
    str | None,
    typer.Option(help="A layout file, or a built-in layout's name. Default: known from the files."),
]
Grid = Annotated[
    list[Path] | None, typer.Option(help="A mesh or grid file with what the members' files lack.")
]
State = Annotated[
    str | None, typer.Option(help="The variables to analyse, such as T,U,V. Default: the layout's.")
]
Bounds = Annotated[
    list[str] | None, typer.Option(help="VARIABLE=LOW:HIGH, such as QRAIN=0:, once for each.")
]
Time = Annotated[
    str | None,
    typer.Option(help="The date to take from files that hold several, or any to ignore times."),
]
MemberDim = Annotated[str | None, typer.Option(help="The dimension of the members.")]

_FLAGS = {
    r"\bmember_dim\b": "--member-dim",
    r'time="any"': "--time any",
    r"\bas (grid|state|time)\b": r"as --\1",
    r"^(state|bounds|time|window|layout)(?= (names|must))": r"--\1",
}


def bounds_of(items: list[str] | None) -> dict[str, str]:
    found = {}
    for item in (part for text in items or [] for part in text.split(",")):
        name, equals, ends = item.partition("=")
        if not equals:
            raise InputError(f"--bounds must be VARIABLE=LOW:HIGH, such as QRAIN=0:, not {item!r}.")
        found[name.strip()] = ends
    return found


@contextmanager
def hints_as_flags() -> Iterator[None]:
    """Name the command's options in messages, where the library names its arguments."""
    try:
        yield
    except InputError as error:
        message = str(error)
        for pattern, flag in _FLAGS.items():
            message = re.sub(pattern, flag, message)
        raise InputError(message) from None
