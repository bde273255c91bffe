"""The public surface as a list of lines. `python tests/released/surface.py` prints it.

A line states one fact that a program may rely on, so a later release may only add lines.
"""

import dataclasses
import importlib
import inspect

import typer.main

import jaxda as da
from jaxda.cli import app

MODULES = "", ".extend", ".models", ".observe", ".plot", ".scores", ".transforms"
MADE_BY_JAXDA = BaseException, dict, da.Estimate, da.Status
# What a method's class offers to its users. The rest of it is between the method and the engine.
OF_METHODS = "matrix", "equalize"
OF_THE_BASE = "start", "forecast", "analyze", "prepare"
OF_THE_BASE += "has_members", "needs_gaussian_noise", "is_serial"
# The engine's own ways into other public classes, which no doc has ever named.
INTERNAL = {"placed", "neighborhood", "geometry", "budget", "window", "mesh", "unchecked"}


def arguments(path, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        if p.kind == p.VAR_KEYWORD:
            continue
        yield f"{path}({p.name}=)" if p.kind == p.KEYWORD_ONLY else f"{path}({p.name} at {place})"
        if p.default is not p.empty and not inspect.isfunction(p.default):
            yield f"{path}({p.name}={p.default!r})"


def attributes(path, kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    if hasattr(kind, "has_members"):
        taken = inspect.signature(kind.__init__).parameters
        names = [name for name in fields if name in taken] + [
            n for n in OF_METHODS if hasattr(kind, n)
        ]
        names += OF_THE_BASE * (kind is da.extend.Method)
    else:
        own = (vars(base) for base in kind.__mro__ if base.__module__.startswith("jaxda"))
        names = [*fields, *(name for space in own for name in space)]
    return (f"{path}.{name}" for name in names if name[0] != "_" and name not in INTERNAL)


def lines():
    for suffix in MODULES:
        module = importlib.import_module(f"jaxda{suffix}")
        for name in module.__all__:
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            yield path
            if isinstance(thing, type):
                yield from attributes(path, thing)
                if not issubclass(thing, MADE_BY_JAXDA):
                    yield from arguments(path, thing.__init__)
            elif callable(thing):
                yield from arguments(path, thing)
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in option.opts + option.secondary_opts:
                yield f"jaxda {name} {flag}, by default {option.default}"


if __name__ == "__main__":
    print(*sorted(set(lines())), sep="\n")
