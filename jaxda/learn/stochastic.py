"""Stochastic EM, and npSEM: Algorithms 1 and 2 of Chau, Ailliot and Monbet."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.errors import DivergenceError
from jaxda.core.linalg import full_precision
from jaxda.core.status import Status
from jaxda.filters.streams import Stream
from jaxda.learn.noise import Structures, maximize
from jaxda.models.analog import Analog
from jaxda.models.catalog import Catalog, flat_inputs
from jaxda.smoothers.backward import sweep
from jaxda.smoothers.chain import Chain, Node, Noises
from jaxda.smoothers.rauch import ensemble_draws


class Sampler(NamedTuple):
    """The E-step."""

    smoother: str
    members: int
    paths: int


class Learner(NamedTuple):
    """How an `Analog` is made from paths over a chain."""

    k: int | None
    regression: str
    exclude: int
    exact: bool
    max_catalog: int

    def __call__(self, chain: Chain, paths: Float[np.ndarray, "N S n"]) -> Analog:
        nodes, dynamics = chain.nodes, chain.model.dynamics
        inputs = np.asarray(flat_inputs(nodes.cycle.inputs, paths.dtype, (len(paths),)))
        # Paths of one sweep are much alike, so thinning drops whole paths before it drops times.
        paths = paths[:, : max(1, self.max_catalog // len(paths))]
        catalog = Catalog.of(paths, inputs, ~np.asarray(nodes.fresh)[1:])
        if len(catalog.steps) > self.max_catalog:
            rows = np.linspace(0, len(catalog.steps) - 1, self.max_catalog).astype(int)
            catalog = Catalog(*(part[rows] for part in catalog))
        options = {"regression": self.regression, "exclude": self.exclude, "exact": self.exact}
        return Analog(catalog, dynamics.noise, dynamics.dt, k=self.k, **options)


def on_own_clock(chain: Chain) -> Chain:
    """Number the steps through all the records, as the catalogue's exclusion window does."""
    starts = chain.model.dynamics.dt * (np.arange(len(chain.nodes.fresh)) - 1.0)
    return eqx.tree_at(lambda chain: chain.nodes.cycle.start, chain, jnp.asarray(starts))


def with_dynamics(chain: Chain, dynamics: Analog) -> Chain:
    return eqx.tree_at(lambda chain: chain.model.dynamics, chain, dynamics)


class Sampled(NamedTuple):
    chain: Chain  # with the learned dynamics
    history: list[Noises]
    draws: Float[np.ndarray, "N S n"]
    neighbors: list[int]


def stochastic_em(
    chain: Chain,
    noises: Noises,
    reference: Float[Array, "N n"] | None,
    structures: Structures,
    sampler: Sampler,
    learner: Learner | None,
    iterations: int,
    keep: int,
    key: PRNGKeyArray,
    done: Callable[[], None],
) -> Sampled:
    """With a `learner`, each iteration's paths are the next one's catalogue."""
    initial, history, kept, neighbors = chain.model.initial, [noises], [], []
    conditioned = jnp.bool_(reference is not None)
    if reference is None:
        reference = jnp.zeros((len(chain.nodes.fresh), initial.layout.size), initial.dtype)
    for number in range(iterations):
        if isinstance(chain.model.dynamics, Analog):
            neighbors.append(chain.model.dynamics.k)
        paths, reference, noises, status = _iterate(
            chain, noises, reference, conditioned, structures, sampler, key, np.asarray(number)
        )
        if int(status.code):
            raise DivergenceError(
                f"Iteration {number + 1} of EM failed, counting each model step as a cycle. "
                + status.message
            )
        conditioned, paths = jnp.bool_(True), np.asarray(paths)
        if learner is not None:
            chain = with_dynamics(chain, learner(chain, paths))
        history.append(noises)
        if number >= iterations - keep:
            kept.append(paths)
        done()
    draws = np.concatenate(kept, axis=1)
    if learner is not None:
        # Paths of iterations far apart, whose Monte Carlo errors partly cancel.
        spread = np.linspace(draws.shape[1] - 1, 0, sampler.paths).astype(int)
        chain = with_dynamics(chain, learner(chain, draws[:, spread]))
    return Sampled(chain, history, draws, neighbors)


@eqx.filter_jit
@full_precision
def _iterate(
    chain: Chain,
    noises: Noises,
    reference: Float[Array, "N n"],
    conditioned: Array,
    structures: Structures,
    sampler: Sampler,
    key: PRNGKeyArray,
    number: np.ndarray,
) -> tuple[Float[Array, "N S n"], Float[Array, "N n"], Noises, Status]:
    (smoother, members, count), key = sampler, Stream.ANALYSIS.key(key, jnp.asarray(number))
    if smoother == "enks":
        paths, forecasts, faults = ensemble_draws(chain, noises, members, count, key)
    else:
        paths, forecasts, faults = sweep(
            chain, noises, reference, conditioned, members, count, True, key
        )

    def squares(residuals: Array) -> Array:
        return jnp.einsum("tsi,tsj->tij", residuals, residuals) / count

    def predict(states: Array, node: Node) -> Array:
        return jax.vmap(lambda x: chain.predict(x, node))(states)

    misses = None
    if structures.observation != "fixed":
        misses = squares(chain.values[:, None] - jax.vmap(predict)(paths, chain.nodes))
    noises = maximize(chain, noises, structures, squares(paths - forecasts), misses)
    return paths, paths[:, 0], noises, Status.of(faults)
