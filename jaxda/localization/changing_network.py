"""Localisation for observations whose positions change.

The host counts how many observations a tile of sites can have within reach. Each cycle then finds
them on the device, since a table for every time would be far larger than the ensemble.
"""

import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxda.core import Grid, StateSpaceModel
from jaxda.core.grids.network import Network
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.sphere import arc, chord, embedded, periods_of
from jaxda.errors import AssimilationWarning, InputError
from jaxda.localization.lattice import lattice_over
from jaxda.localization.neighborhoods import joined, placed, rules_for, with_factors
from jaxda.localization.search import Search
from jaxda.localization.sites import Places, sites_of
from jaxda.localization.tapers import Taper
from jaxda.localization.tiles import Cover, Tiles, balls_about, grouped
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.loops import map_in_blocks
from jaxda.numerics.trees import with_fields

_ROOM_STEP = 4  # so that similar networks share one compiled program


def with_room(
    taper: Taper, model: StateSpaceModel, positions: np.ndarray, ages: np.ndarray, serial: bool
) -> Taper:
    """The taper, placed with room for the network of any time. Unused positions are NaN."""
    geometry, columns = taper.geometry, positions.shape[1]
    if geometry.observation_positions is not None or geometry.grid not in (None, model.grid()):
        raise InputError(
            "The observations have positions of their own, on the model's grid. Give the grid "
            "to the model, and give the taper neither grid nor observation_positions."
        )
    centers = _centers(taper, model)
    sites = centers.positions
    chosen = np.linspace(0, len(sites) - 1, columns).astype(int)
    taper = placed(taper, model, columns, ages, serial, Places(*(part[chosen] for part in centers)))
    grid, reach = model.grid(), taper.support * taper.max_half_width
    _warn_of_unreached(grid, sites, positions, reach)
    assert taper.neighborhood is not None
    if serial or geometry.spacing is not None or geometry.max_observations is not None:
        most = _most_within_reach(grid, sites, positions, reach, serial)
        tiles, count = None, min(columns + serial * len(sites), most + -most % _ROOM_STEP)
        count = min(count, geometry.max_observations or count)
    else:
        tiles = tiles_with_room(grid, sites, positions, reach)
        count = tiles.covers[-1].room
    room = {"indices": np.zeros((0, count), np.int32), "distances": np.zeros((0, count))}
    found = replace(taper.neighborhood, **room, factors=None, tiles=tiles)
    return with_fields(taper, neighborhood=found)


def tiles_with_room(
    grid: Grid, sites: np.ndarray, positions: np.ndarray, reach: float, size: int | None = None
) -> Tiles:
    points = embedded(grid, sites)
    members, places = grouped(HostArray(points), reach, size)
    space, (centers, radii) = (
        Grid(points, periods_of(grid)),
        zip(*balls_about(points, members), strict=True),
    )
    # The device may measure in float32, and must not find more than there is room for.
    slack, line = 1e-6 * np.abs(points).max(), chord(grid, reach)
    radii, rooms = [own + line + slack for own in radii], np.ones(len(radii), int)
    for row in positions:
        if len(row := row[~np.isnan(row[:, 0])]):
            search = Search(space, embedded(grid, row))
            found = [search.counts(c, r + slack).max() for c, r in zip(centers, radii, strict=True)]
            rooms = np.maximum(rooms, found)
    steps = np.maximum(_ROOM_STEP, 2 ** np.log2(rooms).astype(int) // 16)
    rooms = np.minimum(rooms + -rooms % steps, positions.shape[1]).tolist()
    return Tiles(members, places, None, covers=tuple(map(Cover, centers, radii, rooms)))  # pyright: ignore


def at_network(taper: Taper, model: StateSpaceModel, network: Network | Sampling) -> Taper:
    """The taper with its neighbourhood for this cycle."""
    found, (grid, rules) = taper.neighborhood, rules_for(taper, model)
    assert found is not None
    if found.subdomain is None:
        sites = _centers(taper, model)
        sites = sites._replace(positions=embedded(grid, sites.positions))
    else:
        sites = found.subdomain.places
    own, count = jnp.asarray(sites.positions, network.positions.dtype), found.indices.shape[1]
    sites = sites._replace(positions=own)
    if isinstance(network, Sampling):
        heights = network.heights_in(rules.vertical)
        seen = Places(jnp.asarray(network.positions), heights, network.kinds)
    elif rules.is_detailed:
        raise InputError(
            "Localisation in the vertical or between variables needs each observation's variable: "
            "give variables= to Observations.from_points."
        )
    else:
        seen = Places(jnp.asarray(network.positions), *np.zeros((2, len(network.positions))))
    centers, others = (sites, seen) if found.sites is None else (seen, joined(sites, seen))

    def nearest(center: Float[Array, " dimensions"]) -> tuple[Array, Array]:
        closeness, indices = lax.top_k(-_squares(grid, center, others.positions), count)
        return indices, -closeness

    if (tiles := found.tiles) is None:
        indices, squares = map_in_blocks(nearest, (centers.positions,), len(others.positions))
    else:
        listed, places = _near_tiles(grid, tiles, others.positions)
        tiles, own_tile = replace(tiles, observations=listed), tiles.places // tiles.sites.shape[1]
        indices, squares = (
            listed[own_tile],
            jax.vmap(partial(_squares, grid))(own, places[own_tile]),
        )
    found = replace(found, indices=indices, distances=arc(grid, jnp.sqrt(squares)), tiles=tiles)
    return with_fields(taper, neighborhood=with_factors(taper, rules, found, centers, others))


def _squares(
    grid: Grid, center: Float[Array, " dimensions"], places: Float[Array, "p dimensions"]
) -> Float[Array, " p"]:
    """Of the straight lines from the centre, which are infinite to unused room."""
    squares = jnp.zeros_like(places[:, 0])
    for axis, period in enumerate(periods_of(grid)):
        gaps = places[:, axis] - center[axis]
        squares += (gaps if period is None else gaps - period * jnp.round(gaps / period)) ** 2
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def _near_tiles(
    grid: Grid, tiles: Tiles, places: Float[Array, "p dimensions"]
) -> tuple[Int[Array, "tiles shared"], Float[Array, "tiles shared dimensions"]]:
    """Sift the observations for each region, and those for each of its tiles, with no sorting."""

    def sift(room: int, center: Array, radius: Array, listed: Array, places: Array) -> tuple:
        if room == len(listed):
            return listed, places
        counts = jnp.cumsum(_squares(grid, center, places) < radius**2, dtype=jnp.int32)
        ranks = jnp.arange(1, room + 1, dtype=jnp.int32)
        chosen = jnp.searchsorted(counts, ranks, method="scan_unrolled")
        kept = places.at[chosen].get(mode="fill", fill_value=jnp.nan)
        return listed.at[chosen].get(mode="fill", fill_value=0), kept

    def in_region(center: Array, radius: Array, centers: Array, radii: Array) -> tuple:
        near = sift(regions.room, center, radius, jnp.arange(len(places), dtype=jnp.int32), places)
        return jax.vmap(lambda *ball: sift(small.room, *ball, *near))(centers, radii)

    regions, small = tiles.covers
    count = len(regions.radii)
    inside = small.centers.reshape(count, -1, places.shape[1]), small.radii.reshape(count, -1)
    found = map_in_blocks(in_region, (regions.centers, regions.radii, *inside), 4 * len(places))
    return jax.tree.map(lambda rows: lax.collapse(rows, 0, 2)[: len(tiles.sites)], found)


def _centers(taper: Taper, model: StateSpaceModel) -> Places:
    """Where the local analyses are made."""
    grid, rules = rules_for(taper, model)
    sites, owned, _ = sites_of(grid, rules)
    if taper.geometry.spacing is None or owned is not None:
        return sites
    nodes = lattice_over(grid, taper.geometry.spacing)[0].positions
    return Places(nodes, np.zeros(len(nodes)), np.zeros(len(nodes), int))


def _warn_of_unreached(grid: Grid, sites: np.ndarray, positions: np.ndarray, reach: float) -> None:
    used = ~np.isnan(positions[..., 0])
    if unreached := int(np.sum(Search(grid, sites).nearest(positions[used], 1)[1] >= reach)):
        warnings.warn(
            f"{unreached} of {used.sum()} observations are out of the taper's reach from every "
            "site and will be ignored. Check the half-width against the grid's spacing.",
            AssimilationWarning,
            stacklevel=2,
        )


def _most_within_reach(
    grid: Grid, sites: np.ndarray, positions: np.ndarray, reach: float, serial: bool
) -> int:
    most = 1
    for row, own in zip(positions, ~np.isnan(positions[..., 0]), strict=True):
        centers, places = (row[own], np.vstack([sites, row[own]])) if serial else (sites, row[own])
        if own.any() and len(places) > most:
            most = max(most, int(np.max(Search(grid, places).counts(centers, reach))))
    return most
