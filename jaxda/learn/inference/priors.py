"""Match the user's priors to the parameters, and try each one at the start."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from jaxda.core.arguments import function
from jaxda.core.snapshots.snapshot import snapshot
from jaxda.errors import InputError
from jaxda.learn.tuning.parameters import Parameter, Parts, select

_EXAMPLE = "lambda x: jax.scipy.stats.gamma.logpdf(x, 2.0, scale=1000.0)"


def priors_argument(
    priors: Any, parts: Parts, chosen: list[Parameter], dtype: DTypeLike, *, required: bool
) -> tuple[dict[str, Callable[[Array], Array]], Hashable]:
    """A `snapshot` of each path's log-density. One given for a module holds for all its leaves."""
    if not isinstance(priors, Mapping | None):
        raise InputError(f'Give priors by path, such as {{"{chosen[0].path}": {_EXAMPLE}}}.')
    paths, found = [parameter.path for parameter in chosen], {}
    for name, prior in (priors or {}).items():
        for parameter in select(parts, name):
            if parameter.path not in paths:
                raise InputError(f"priors names {parameter.path}: add it to parameters.")
            if parameter.path in found:
                raise InputError(f"priors names {parameter.path} twice: give it one prior.")
            found[parameter.path] = _tried(getattr(prior, "log_prob", prior), parameter, dtype)
    if required and (bare := [path for path in paths if path not in found]):
        raise InputError(
            f"{', '.join(bare)} has no prior, and a chain may then drift for ever. Give the "
            f'log-density of its value, such as priors={{"{bare[0]}": {_EXAMPLE}}}.'
        )
    return snapshot(found, _densities, {p.path: np.asarray(p.value, dtype) for p in chosen})


def _densities(priors: dict[str, Callable[[Array], Any]], values: dict[str, Array]) -> list:
    return [prior(values[path]) for path, prior in priors.items()]


def _tried(prior: Any, parameter: Parameter, dtype: DTypeLike) -> Callable[[Array], Any]:
    path, value = parameter.path, jnp.asarray(np.asarray(parameter.value, dtype))
    remedy = (
        f"The prior of {path} must be a log-density written in JAX, such as {_EXAMPLE}, or have "
        "one as its log_prob"
    )
    if not callable(prior):
        raise InputError(f"{remedy}, but is {prior!r:.60}.")
    try:
        shape = jax.eval_shape(lambda value: jnp.asarray(prior(value)), value).shape
    except (TypeError, ValueError) as error:
        raise InputError(f"{remedy}, but it raised {type(error).__name__}.") from error
    if np.prod(shape) > value.size:
        raise InputError(f"{remedy}, but it gives shape {shape} for a value of {value.shape}.")
    if not np.isfinite(total := np.sum(np.asarray(prior(value)))):
        start = np.array2string(parameter.value, threshold=6, precision=6).rstrip(".")
        raise InputError(
            f"The prior of {path} is {total} at the start, {start}. Build the model with a value "
            "that the prior allows, or widen the prior. It is the log-density of the value itself."
        )
    return function("A prior", prior)
