"""The local analysis of a grid that is too large to be held in memory at once.

A local analysis updates each site from the reports near it, and needs nothing of the other sites
but the prior's values of those reports. The grid can therefore be analysed piece by piece:

1. A *band* is a run of grid columns. Every member's values in one band are read into memory.
2. A k-d tree finds the reports within the taper's reach of each column of the band.
3. The band's sites go to the method a *block* at a time. Blocks have a few fixed shapes, so that
   the method is compiled only a few times.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.apps.analyze.blocks import Blocks, Moved
from jaxda.apps.analyze.state import State
from jaxda.core import Evidence, Grid
from jaxda.core.angles import gathered
from jaxda.core.grids.fields import Field
from jaxda.errors import AssimilationWarning
from jaxda.localization.search import Search
from jaxda.localization.sites import Layer, Places, Rules, factors_between
from jaxda.numerics.trees import is_traced

# These bound the memory: the ensemble's values in a band, and the pairs of a site and a report.
BAND_NUMBERS = 2**24
_PAIRS = 2**22


class Move(NamedTuple):
    """What an analysis adds to each member, in some slabs and columns of one field."""

    field: Field
    slabs: np.ndarray | slice
    columns: slice
    change: Any


def anomalies_of(state: State, field: Field, slabs: Any, columns: slice) -> np.ndarray:
    """Each member less the ensemble's mean, in these slabs and columns, and 0 where nothing moves.

    The mean is taken off here in float64, because a method that works in float32 would lose the
    last digits of a quantity with a large mean, such as a pressure.
    """
    values = state.stacks[field.name][:, slabs, columns].astype(np.float64)
    values[:, state.fixed[field.name][slabs, columns]] = 0
    values = np.asarray(gathered(values, field.period)) if field.period else values
    values -= values.mean(axis=0)
    return values


def moves_by_site(
    state: State,
    grid: Grid,
    rules: Rules,
    method: Any,
    evidence: Evidence,
    seen: Places,
    key: PRNGKeyArray,
    advance: Callable[[int], None],
) -> Iterator[Move]:
    """The moves of the whole analysis, one band after another.

    A parameter with no position is analysed at every site, and moves by a weighted mean of those
    analyses, which comes last. `advance` is told how many entries each band has finished.
    """
    taper, xp = method.localization, jnp if is_traced((method, evidence, key)) else np
    own = [anomalies_of(state, field, slice(None), slice(None)) for field in rules.parameters]
    parameters = np.hstack([np.zeros((state.members, 0)), *(part[..., 0] for part in own)])
    blocks, search = Blocks(method, evidence, parameters, key), Search(grid, seen.positions)
    del evidence
    width = taper.max_half_width if is_traced(taper) else float(taper.half_width)
    reach = taper.support * width * (1 - 1e-12)
    layers, shared, votes, doubted = rules.layers(), 0, 0, False
    for mesh in dict.fromkeys(layer.mesh for layer in layers):
        on_mesh = [layer for layer in layers if layer.mesh == mesh]
        factors = [_factors(taper, rules, seen, layer) for layer in on_mesh]
        lands = [np.all([f.is_land()[s].all(0) for f, s in layer.slabs], 0) for layer in on_mesh]
        depth = sum(len(slabs) for layer in on_mesh for _, slabs in layer.slabs)
        size = blocks.size(len(mesh.positions))
        step = max(1, BAND_NUMBERS // (state.members * depth))
        step = step if step < size else step - step % size
        for first in range(0, len(mesh.positions), step):
            band = slice(first, first + step)
            parts = ([anomalies_of(state, *part, band) for part in one.slabs] for one in on_mesh)
            states = [np.concatenate(stacks, axis=1, dtype=blocks.dtype) for stacks in parts]
            # No result is read until the band is done, so the host works while the device does.
            done: list[list[tuple[np.ndarray, Moved]]] = [[] for _ in on_mesh]
            wet = np.flatnonzero(~np.all([land[band] for land in lands], axis=0))
            limits = reach, taper.geometry.max_observations, size
            for columns, reports, gaps in _neighbors(search, mesh.positions[band], wet, *limits):
                for k, land in enumerate(lands):
                    kept = ~land[band][columns]
                    table = columns[kept], reports[kept], gaps[kept]
                    shares = factors[k](first + table[0], table[1])
                    done[k] += blocks.moved(states[k], *table, shares, size)
            for layer, pieces in zip(on_mesh, done, strict=True):
                yield from _by_field(layer, band, pieces, states[0].shape[2], xp)
                for _, moved in pieces:
                    shared, votes = (
                        shared + xp.asarray(moved.parameters),
                        votes + xp.asarray(moved.votes),
                    )
                    doubted |= xp is np and bool(moved.unconverged)
            advance(depth * states[0].shape[2])

    if rules.parameters:
        change = shared / xp.where(votes > 0, votes, 1)
        parts = xp.split(change, np.cumsum([field.size for field in rules.parameters])[:-1], axis=1)
        for field, part in zip(rules.parameters, parts, strict=True):
            yield Move(field, slice(None), slice(None), part[..., None])
    if doubted:
        warnings.warn(
            f"{type(method).__name__}'s solver stopped at max_iterations at some sites.",
            AssimilationWarning,
            stacklevel=4,
        )


def _factors(
    taper: Any, rules: Rules, seen: Places, layer: Layer
) -> Callable[[np.ndarray, np.ndarray], np.ndarray | None]:
    """What gives the factor on the weight of each report near each column of this layer.

    The factor is from the report's vertical distance and its type. It is None if the taper depends
    only on the horizontal distance.
    """

    def between(reports: np.ndarray, heights: np.ndarray) -> np.ndarray:
        # JAX compiles for each new length, so the pairs are padded to one of a few.
        size = 4 ** math.ceil(math.log(max(reports.size, 1), 4))
        own, levels = (np.resize(a, size) for a in np.broadcast_arrays(reports, heights))
        there = Places(None, seen.heights[own], seen.kinds[own])
        here = Places(None, levels, np.full(size, layer.kind))
        with jax.ensure_compile_time_eval():
            found = np.asarray(factors_between(taper, rules.couplings, there, here))
        return found[: reports.size].reshape(reports.shape)

    if not rules.is_detailed:
        return lambda columns, reports: None
    if len(layer.heights) > 1:
        return lambda columns, reports: between(reports, layer.heights[columns, None])
    # On a level layer each report has one factor, which all the columns share.
    shared = between(np.arange(len(seen.kinds)), layer.heights)
    return lambda columns, reports: shared[reports]


def _neighbors(
    search: Search, positions: np.ndarray, wet: np.ndarray, reach: float, cap: int | None, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Groups of the `wet` columns, with the reports near each column and their distances.

    A group's table is as wide as its fullest row. The columns are therefore sorted by how many
    reports they have, so that those of one group have about as many and little is padding.
    """
    counts = search.counts(positions[wet], reach).clip(0, cap)
    order = np.argsort(-counts, kind="stable")
    while len(order):
        most = max(1, int(counts[order[0]]))
        some, order = np.split(order, [size * max(1, _PAIRS // (most * size))])
        yield wet[some], *search.nearest(positions[wet[some]], most, reach)


def _by_field(
    layer: Layer, band: slice, pieces: list[tuple[np.ndarray, Moved]], columns: int, xp: Any
) -> Iterator[Move]:
    """A move for each field of the layer, with the blocks' columns back in the grid's order."""
    if not pieces:
        return
    sites = np.concatenate([own for own, _ in pieces])
    moves = [xp.asarray(moved.states)[..., : len(own)] for own, moved in pieces]
    places = np.full(columns, len(sites))
    places[sites] = np.arange(len(sites))
    joined = xp.concatenate([*moves, xp.zeros_like(moves[0][..., :1])], axis=2)
    first = 0
    for field, slabs in layer.slabs:
        yield Move(field, slabs, band, joined[:, first : first + len(slabs)].take(places, axis=2))
        first += len(slabs)
