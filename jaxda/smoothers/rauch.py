"""The Rauch-Tung-Striebel smoother over a chain: exact for a linear model, or by an ensemble.

Unlike `assimilate(lag="all")` these give the joint law of successive states, which EM needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.covariance.operators import LOG_TWO_PI
from jaxda.core.ensemble import center
from jaxda.core.results.status import Fault, first_fault
from jaxda.engine.beliefs.gaussian import GaussianBelief, Link, smoothed_by, step_back
from jaxda.numerics.algebra import lapack, ridge
from jaxda.numerics.algebra.elimination import solve_definite
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.trees import chosen, first_row
from jaxda.smoothers.backward_simulation import Draws, shocks
from jaxda.smoothers.chain import Chain, Node, Noises
from jaxda.transforms.apply import apply_transform
from jaxda.transforms.square_root import perturbed_analysis


class Moments(NamedTuple):
    means: Float[Array, "N n"]
    covariances: Float[Array, "N n n"]
    lagged: Float[Array, "N n n"]  # Cov(x_t, x_t+1); zero where no step follows
    log_likelihood: Float[Array, ""]


def _next(rows: Array) -> Array:
    """Each node's successor. The first node is fresh, so it can stand after the last."""
    return jnp.roll(rows, -1, axis=0)


@full_precision
def exact_moments(
    chain: Chain, noises: Noises, matrix: Float[Array, "n n"], operator: Float[Array, "p n"]
) -> Moments:
    """The smoother of `GaussianBelief`, for dynamics whose linear part is `matrix`."""
    first = GaussianBelief.of(*chain.model.initial.mean_and_factor()).with_lag(1)
    root, (whiteners, log_dets) = lapack.cholesky(noises.model), chain.whiteners(noises)

    def afresh(belief: GaussianBelief) -> GaussianBelief:
        return belief.followed_by(first.mean, first.factor)

    def forward(belief: GaussianBelief, row: tuple[Node, Array]) -> tuple[GaussianBelief, tuple]:
        node, whiten = row
        moved = belief._mapped(chain.move(belief.mean, node), matrix, root)
        belief, y = chosen(node.fresh, afresh(belief), moved), jnp.asarray(node.cycle.value)
        miss = whiten @ jnp.where(jnp.isnan(y), 0, y - operator @ belief.mean)
        found = ridge.solve(whiten @ operator @ belief.factor, miss[:, None])
        belief = belief.conditioned(found.solution[:, 0], found.spread)
        return belief, (first_row(belief.links), found.cost[0] + found.log_det)

    last, (links, costs) = lax.scan(forward, first, (chain.nodes, whiteners))
    # Each link is now that of the node before. The last node is linked to nothing.
    links = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b]), links, afresh(last).links)

    def backward(later: tuple[Array, Array], link: Link) -> tuple[tuple, tuple]:
        now = step_back(later, link)
        return now, (*now, link.factor @ link.gain @ later[1])

    end = jnp.zeros_like(first.mean), jnp.eye(len(matrix), dtype=matrix.dtype)
    centers, spreads, shared = lax.scan(backward, end, links, reverse=True)[1]
    smoothed: Any = jax.vmap(smoothed_by)(links, centers, spreads)
    observed = jnp.sum(~jnp.isnan(chain.values), dtype=costs.dtype)
    return Moments(
        smoothed.mean,
        smoothed.covariance,
        shared @ _next(links.factor @ spreads).mT,
        -0.5 * (costs.sum() + log_dets.sum() + observed * LOG_TWO_PI),
    )


@full_precision
def ensemble_draws(
    chain: Chain, noises: Noises, members: int, paths: int, key: PRNGKeyArray
) -> Draws:
    """The stochastic EnKS over the whole interval, in its linear-time backward form.

    The first `paths` members are kept.
    """
    nodes, keys = chain.nodes, jax.random.split(key, 3)
    centres, factor = chain.starts(members, keys[0])
    kicks = shocks(chain, noises, factor, members, keys[1])
    blurs = jax.random.normal(keys[2], (len(kicks), members, chain.values.shape[1]), kicks.dtype)

    def forward(states: Array, row: tuple) -> tuple[Array, tuple]:
        node, kick, blur, whiten = row
        moved = jax.vmap(lambda x: chain.move(x, node))(states)
        prior = jnp.where(node.fresh, centres[node.record], moved) + kick
        y = jnp.asarray(node.cycle.value)
        mean, anomalies = center(jax.vmap(lambda x: chain.predict(x, node))(prior))
        miss = whiten @ jnp.where(jnp.isnan(y), 0, y - mean)
        states = apply_transform(perturbed_analysis(anomalies @ whiten.T, miss, blur)[0], prior)
        return states, (states, prior)

    rows = nodes, kicks, blurs, chain.whiteners(noises)[0]
    filtered, priors = lax.scan(forward, centres[0], rows)[1]

    def regress(later: Array, now: Array) -> Array:
        later, now = center(later)[1], center(now)[1]
        if members > 2 * later.shape[1]:
            return solve_definite(later.T @ later, later.T @ now)[0]
        return lapack.pinv(later) @ now

    last = _next(nodes.fresh)[:, None, None]
    gains = jnp.where(last, 0, jax.vmap(regress)(_next(priors), filtered))

    def backward(later: Array, row: tuple) -> tuple[Array, Array]:
        states, prior, gain = row
        states = states + (later - prior) @ gain
        return states, states

    rows = filtered[:, :paths], _next(priors)[:, :paths], gains
    drawn = lax.scan(backward, filtered[-1, :paths], rows, reverse=True)[1]
    forecasts = lax.map(
        lambda row: jax.vmap(lambda x: chain.move(x, row[1]))(row[0]),
        (jnp.roll(drawn, 1, axis=0), nodes),
    )
    faults = first_fault(
        (~jnp.isfinite(priors).all(axis=(1, 2)), Fault.FORECAST),
        (~jnp.isfinite(filtered).all(axis=(1, 2)), Fault.ANALYSIS),
    )
    lost = first_fault((~jnp.isfinite(drawn).all(axis=(1, 2)), Fault.ANALYSIS))
    return Draws(drawn, forecasts, jnp.where(faults.any(), faults, lost))
