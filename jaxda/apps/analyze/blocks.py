"""Run a method's analysis on a block of sites. Blocks take few shapes, to compile seldom."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core import Evidence
from jaxda.engine.beliefs.belief import Window
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.engine.method import Method
from jaxda.localization.local_analysis import site_votes
from jaxda.localization.tapers import Neighborhood, weights_of
from jaxda.numerics.trees import with_fields

_BLOCK_SITES = {"cpu": 256, "other": 2**13}
# Compiling for a narrower table takes about as long as this many unused places in a wider one.
_WORTH_COMPILING = 2e6


class Moved(NamedTuple):
    """A block's moves. That of the global parameters is a sum over the sites, by their votes."""

    states: Float[Array, "M K sites"]
    parameters: Float[Array, "M G"]
    votes: Float[Array, ""]
    unconverged: Any


def works_by_site(method: Method) -> bool:
    """Whether the method can be given the state a block of sites at a time."""
    is_local = getattr(method, "localization", None) is not None
    return method.analyzes_by_site and is_local and not method._learns_inflation()


@eqx.filter_jit
def _block(
    method: Any,
    rows: Evidence,
    states: Float[Any, "M K sites"],
    parameters: Float[Any, "M G"],
    near: Neighborhood,
    key: PRNGKeyArray,
) -> Moved:
    members, count, sites = states.shape
    copies = jnp.broadcast_to(parameters[..., None], (*parameters.shape, sites))
    both = jnp.concatenate([states, copies], axis=1)
    belief = EnsembleBelief(
        trajectories=both.reshape(members, 1, -1),
        log_weights=None,
        variance_scale=jnp.ones((), both.dtype),
        shape=Window(),
    )
    taper = with_fields(method.localization, neighborhood=near)
    context = Context.of_evidence(key, rows.transposed())
    posterior, report = with_fields(method, localization=taper).analyze(belief, context)
    moves = posterior.trajectories.reshape(both.shape) - both
    votes = site_votes(near.indices, weights_of(taper), rows.observed)
    shared = jnp.sum(moves[:, count:] * votes[None, None], axis=2)
    return Moved(moves[:, :count], shared, votes.sum(), report.unconverged)


class _Widths:
    """Table widths from a short ladder. A new one is compiled only once it has paid for itself."""

    def __init__(self) -> None:
        self._compiled: set[tuple[int, int]] = set()
        self._wasted = Counter[tuple[int, int]]()

    def choose(self, needed: int, entries: int, sites: int) -> int:
        octave = 2 ** max(3, math.ceil(math.log2(max(needed, 1))) - 3)
        rung = entries, octave * max(1, -(-needed // octave))
        if wider := [width for own, width in self._compiled if own == entries and width >= rung[1]]:
            self._wasted[rung] += sites * (min(wider) - rung[1])
            if self._wasted[rung] < _WORTH_COMPILING:
                return min(wider)
        self._compiled.add(rung)
        return rung[1]


class Blocks:
    """One analysis, which sites join a block at a time. `parameters` are anomalies, (M, G)."""

    def __init__(
        self, method: Any, evidence: Evidence, parameters: np.ndarray, key: PRNGKeyArray
    ) -> None:
        self.dtype, (self._members, self._reports) = (
            evidence.log_terms.dtype,
            evidence.log_terms.shape,
        )
        if method._perturbs:
            draws = jax.random.normal(
                jax.random.fold_in(key, 3), evidence.log_terms.shape, self.dtype
            )
            evidence = with_fields(evidence, perturbations=draws)
        self._method, self._rows, self._key = method, evidence.transposed(), key
        self._parameters, self._widths = parameters.astype(self.dtype), _Widths()

    def size(self, columns: int) -> int:
        most = _BLOCK_SITES["cpu" if jax.default_backend() == "cpu" else "other"]
        # With fewer entries than members, rejuvenation would draw in the other space.
        return max(min(most, 2 ** math.ceil(math.log2(columns))), self._members)

    def moved(
        self,
        states: Float[np.ndarray, "M K columns"],
        columns: Int[np.ndarray, " sites"],
        indices: Int[np.ndarray, "sites q"],
        distances: Float[np.ndarray, "sites q"],
        factors: Float[np.ndarray, "sites q"] | None,
        size: int,
    ) -> Iterator[tuple[np.ndarray, Moved]]:
        """These columns, the fullest first and `size` at a time, and their moves."""
        useful = np.isfinite(distances)
        if factors is not None:
            useful &= factors > 0
        counts = useful.sum(axis=1)
        order = np.argsort(-counts, kind="stable")
        for first in range(0, len(order), size):
            chosen = order[first : first + size]
            width = self._widths.choose(int(counts[chosen[0]]), states.shape[1], size)
            filled = np.arange(width) < np.pad(counts[chosen], (0, size - len(chosen)))[:, None]
            near, far = np.zeros(filled.shape, np.int32), np.full(filled.shape, np.inf, self.dtype)
            own = useful[chosen]
            near[filled], far[filled] = indices[chosen][own], distances[chosen][own]
            table: Any = near, far, self._reports
            weights: Any = None if factors is None else np.zeros(filled.shape, self.dtype)
            if factors is not None:
                weights[filled] = factors[chosen][own]
            found = Neighborhood(*table, factors=weights, reads_stored=True)
            given = states.take(np.resize(columns[chosen], size), axis=2)
            yield (
                columns[chosen],
                _block(self._method, self._rows, given, self._parameters, found, self._key),
            )
