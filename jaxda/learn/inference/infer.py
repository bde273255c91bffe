"""Check the arguments of an inference, and run its sampler."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import one_of, random_key, whole_number
from jaxda.engine.assimilator import check_problem
from jaxda.engine.driver import assimilate
from jaxda.engine.method import Method
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.learn.chained import one_run
from jaxda.learn.inference import laplace, mixing
from jaxda.learn.inference.chains import blackjax, scattered
from jaxda.learn.inference.density import (
    Density,
    gives_joint_density,
    value_and_slope_at,
    value_at,
    values_of,
)
from jaxda.learn.inference.nuts import nuts
from jaxda.learn.inference.pmmh import likelihood_noise, pmmh
from jaxda.learn.inference.posterior import Posterior
from jaxda.learn.inference.priors import priors_argument
from jaxda.learn.inference.unbounded import link
from jaxda.learn.tuning import strategy
from jaxda.learn.tuning.parameters import Parts
from jaxda.numerics.callbacks import unwrapped_failures
from jaxda.numerics.trees import is_traced

_FEWEST_DRAWS, _SHORTEST_WARMUP = 10, 20


@unwrapped_failures()
def infer(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    parameters: str | Iterable[str],
    key: Any,
    priors: Mapping[str, Any] | None = None,
    sampler: str = "nuts",
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    members: int | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    gate: Any = None,
) -> Posterior:
    """Draw from the posterior of a model's parameters, with the states integrated out by a filter.

    Args:
        model, observations, method, members: as for `assimilate`. The model's values are the start.
        parameters: paths, as for `tune`.
        key: a random key or a seed.
        priors: by path, the log-density of the value as a JAX function, or anything with a
            `log_prob`. Only "laplace" can do without, and then gives the maximum likelihood.
        sampler: "nuts"; "pmmh", which takes no derivative and is exact with a particle filter; or
            "laplace", the Gaussian at the peak, in the logarithms of positive parameters.
        draws: how many draws each chain keeps.
        warmup: how many steps each chain first takes to adapt, and discards.
        chains: how many chains to run, from scattered starts.
        bounds: (low, high) by path, beside those that a parameter has by its nature.
        gate: as for `tune`.
    """
    check_problem(model, observations, method, stacks=True)
    if is_traced((model, observations, method, key)):
        raise InputError("infer compiles its own loop: call it outside jit, vmap and grad.")
    sampler = one_of("sampler", sampler, ("nuts", "pmmh", "laplace"))
    draws, chains = whole_number("draws", draws, _FEWEST_DRAWS), whole_number("chains", chains, 1)
    warmup = whole_number("warmup", warmup, _SHORTEST_WARMUP)
    _check_method(model, method, sampler)
    if sampler != "laplace":
        blackjax()

    dtype, columns = model.initial.dtype, observations.values.shape[-1]
    parts, chosen = strategy.bounded(Parts(model, method), parameters, bounds, columns)
    if settings := [p.path for p in chosen if p.path.startswith("method.")]:
        raise InputError(f"{settings[0]} is a setting of the filter, with no posterior: tune it.")
    density = Density(
        one_run(parts.model, observations, parts.method, members=members, gate=gate),
        {parameter.path: link(parameter, dtype) for parameter in chosen},
        *priors_argument(priors, parts, chosen, dtype, required=sampler != "laplace"),
    )
    filter_key, start_key, key = jax.random.split(random_key(key), 3)
    _check_start(
        density,
        filter_key,
        sampler,
        lambda: assimilate(model, observations, method, members=members, key=filter_key, gate=gate),
    )
    if sampler == "laplace":
        return _by_laplace(density, (chains, draws), key, filter_key)

    starts = scattered(density, chains, start_key, filter_key)
    found = (nuts if sampler == "nuts" else pmmh)(density, starts, warmup, draws, key, filter_key)
    samples = jax.device_get(values_of(density, found.points))
    rhat, ess = mixing.rhat_and_ess(samples)
    statistics = {"lp": found.log_density, "acceptance_rate": found.acceptance}
    noise = None
    if sampler == "nuts":
        statistics["diverging"] = found.diverging  # pyright: ignore[reportArgumentType]
    else:
        middle = jnp.asarray(np.median(found.points, axis=(0, 1)))
        noise = likelihood_noise(density, middle, start_key)
    posterior = Posterior(
        samples=samples,
        sampler=sampler,
        rhat=rhat,
        ess=ess,
        statistics=jax.device_get(statistics),
        likelihood_noise=noise,
    )
    for doubt in mixing.doubts(posterior):
        warnings.warn(doubt, AssimilationWarning, stacklevel=3)
    return posterior


def _check_method(model: StateSpaceModel, method: Method, sampler: str) -> None:
    if not gives_joint_density(method):
        raise InputError(
            "The log-likelihood of a hybrid, or of a localised filter with weights, is not the "
            "density of the record, so it gives no posterior. Use a global filter or a localised "
            "Kalman method, or da.tune for the best values."
        )
    if sampler == "pmmh":
        return
    if model.dynamics.on_host:
        raise InputError(
            f'sampler="{sampler}" needs derivatives, which an External model has not: use "pmmh".'
        )
    if strategy.weights_members(method):
        raise InputError(
            f'sampler="{sampler}" needs a smooth likelihood, but {type(method).__name__} weights '
            'its members, which makes it rough. Use sampler="pmmh", or a Kalman-type method.'
        )


def _check_start(
    density: Density, key: PRNGKeyArray, sampler: str, run: Callable[[], object]
) -> None:
    if sampler == "laplace":
        value, slope = value_and_slope_at(density, density.origin, key)
    else:
        value, slope = value_at(density, density.origin, key), 0
    if not np.isfinite(value):
        cause = "The log-likelihood is not finite."
        try:
            run()
        except DivergenceError as error:
            cause = error
        raise DivergenceError(f"{cause} Inference needs a start from which the filter runs.")
    if not np.isfinite(slope).all():
        raise DivergenceError(
            "The gradient is not finite at the start. Check the derivatives of the model's "
            'functions and of the priors, or use sampler="pmmh", which takes none.'
        )


def _by_laplace(
    density: Density, shape: tuple[int, int], key: PRNGKeyArray, filter_key: PRNGKeyArray
) -> Posterior:
    found = laplace.curvature(density, laplace.peak(density, filter_key), filter_key)
    if (doubt := laplace.doubt(density, found)) is not None:
        raise DivergenceError(f"There is no Laplace approximation. {doubt}")

    def values(points: np.ndarray) -> dict[str, Array]:
        return jax.device_get(values_of(density, points.astype(density.origin.dtype)))  # pyright: ignore

    white = np.asarray(jax.random.normal(key, (*shape, density.size)))
    return Posterior(
        samples=jax.tree.map(np.asarray, values(found.point + white @ found.root.T)),
        sampler="laplace",
        mode={path: np.asarray(x[0, 0]) for path, x in values(found.point[None, None]).items()},
        standard_errors=laplace.standard_errors(density, found),
    )
