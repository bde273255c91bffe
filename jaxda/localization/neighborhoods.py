"""Place a taper on the model's grid, by finding the observations within reach of each site."""

import warnings
from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.core import Grid, StateSpaceModel
from jaxda.core.grids.sphere import Sphere, embedded, is_on_earth
from jaxda.core.grids.state_space import fields_of
from jaxda.errors import AssimilationWarning, InputError
from jaxda.localization.autocorrelation import Autocorrelation
from jaxda.localization.lattice import lattice_over
from jaxda.localization.search import Search
from jaxda.localization.sites import Places, Rules, factors_between, sites_of
from jaxda.localization.tapers import Neighborhood, Taper, weights_of
from jaxda.localization.tiles import tiles_over
from jaxda.numerics import limits
from jaxda.numerics.host_array import HostArray
from jaxda.numerics.trees import with_fields


def rules_for(taper: Taper, model: StateSpaceModel) -> tuple[Grid, Rules]:
    grid = taper.geometry.grid or model.grid()
    types = [name for name, _ in getattr(model.observation, "operators", ())]
    return grid, Rules.of(taper, grid, fields_of(model, grid), types)


def placed(
    taper: Taper,
    model: StateSpaceModel,
    columns: int,
    ages: np.ndarray,
    serial: bool,
    stand_ins: Places | None = None,
) -> Taper:
    """The taper with its neighbourhood, for this many observed entries and slots this old."""
    taper.check_width()
    geometry, (grid, rules) = taper.geometry, rules_for(taper, model)
    sites, owned, free = sites_of(grid, rules)
    seen = stand_ins or _observed_places(taper, model, grid, rules, columns)
    if owned is not None:
        taper.require_every_site("The state has land, levels, global parameters or several grids")
    if geometry.spacing is not None and isinstance(grid, Sphere):
        raise InputError("A lattice cannot cover the sphere, so drop the taper's spacing.")
    centers, others = (seen, joined(sites, seen)) if serial else (sites, seen)
    if serial:
        taper.require_every_site("A serial method moves each entry on its own")
        if geometry.max_observations is not None:
            raise InputError("A serial method takes every observation: drop max_observations.")
        if np.isnan(seen.positions).any():
            raise InputError(
                "A serial method cannot localise an observation that has no position, such as one "
                "of a global parameter. Use ETKF."
            )
    nodes, patches = centers.positions, None
    if geometry.spacing is not None:
        lattice, patches = lattice_over(grid, geometry.spacing)
        nodes = lattice.positions
    reach = taper.support * taper.max_half_width
    tiled = not serial and patches is None and stand_ins is None
    tables = HostArray(nodes), HostArray(others.positions)
    found = _find_neighbors(
        grid, *tables, reach, geometry.max_observations, tiled, model.initial.dtype
    )
    count = len(sites.positions) if serial else None
    found = replace(found, patches=patches, sites=count, owned=owned, free=free)
    # Observations of land are out of reach, and are missing anyway.
    has_land = any(field.is_land().any() for field in rules.fields)
    if not has_land and geometry.max_observations is None:
        _warn_of_unreached(found)
    if patches is None:
        found = with_factors(taper, rules, found, centers, others)
    if geometry.autocorrelation is not None:
        found = _follow_the_flow(found, geometry.autocorrelation, ages, model.initial.layout.size)
    return with_fields(taper, neighborhood=found)


def joined(sites: Places, seen: Places) -> Places:
    """The places that a serial method updates."""
    join = np.concatenate if isinstance(seen.positions, np.ndarray) else jnp.concatenate
    return Places(*(join([a.astype(b.dtype), b]) for a, b in zip(sites, seen, strict=True)))


def with_factors(
    taper: Taper, rules: Rules, found: Neighborhood, centers: Places, others: Places
) -> Neighborhood:
    if not rules.is_detailed:
        return found
    shape = found.indices.shape
    rows = Places(None, *(jnp.broadcast_to(part[:, None], shape) for part in centers[1:]))
    near = Places(None, *(jnp.asarray(part)[found.indices] for part in others[1:]))
    pair = (near, rows) if found.sites is None else (rows, near)
    return replace(found, factors=factors_between(taper, rules.couplings, *pair))


def near_observations(taper: Taper, size: int) -> tuple[Int[Array, "p K"], Float[Array, "p K"]]:
    """`Context.reach`, for a state of this size, which may hold several fields on the sites."""
    found = taper.neighborhood
    if found is None or (sites := found.sites) is None:
        raise InputError("reach needs a taper that is a field of a method with is_serial = True.")
    indices, weights = jnp.asarray(found.indices), weights_of(taper)
    owned = jnp.arange(size).reshape(-1, sites).T if found.owned is None else found.owned
    is_site, fields = indices < sites, jax.vmap(lambda row: row[indices], 1, 1)(jnp.asarray(owned))
    is_entry = is_site[:, None] & (fields < size)
    # The first field's table holds the other observations too.
    is_other = ~is_site[:, None] & (jnp.arange(owned.shape[1]) == 0)[None, :, None]
    others = (indices + (size - sites))[:, None]
    places = jnp.where(is_entry, fields.astype(indices.dtype), jnp.where(is_other, others, 0))
    shares = jnp.where(is_entry | is_other, weights[:, None], 0)
    places, shares = places.reshape(len(places), -1), shares.reshape(len(places), -1)
    if found.free is None:
        return places, shares
    # A global parameter moves as the sites do on average.
    mean = jnp.sum(jnp.where(is_site, weights, 0), axis=1, keepdims=True) / sites
    shape = len(places), len(found.free)
    free, mean = jnp.broadcast_to(found.free, shape), jnp.broadcast_to(mean, shape)
    return jnp.hstack([free, places]), jnp.hstack([mean, shares])


def _observed_places(
    taper: Taper, model: StateSpaceModel, grid: Grid, rules: Rules, columns: int
) -> Places:
    """An operator that reads single entries hands on their heights and variables as well."""
    axes = grid.positions.shape[1]
    entries = np.full((model.initial.layout.size, axes + 2), np.nan)
    for number, field in enumerate(rules.fields):
        own = field.entries()
        entries[own, -1] = number
        if field.mesh is not None:
            entries[own, :axes] = field.mesh.positions
            entries[own, axes] = np.nan if field.held else rules.heights(field)
    given, detailed = taper.geometry.observation_positions, rules.is_detailed
    table = model.observation.locate(entries if detailed else entries[:, :axes])
    if given is not None and not (detailed and getattr(table, "shape", ()) == (columns, axes + 2)):
        table = given.values
    if table is None:
        raise InputError(
            "Localisation needs to know where the observations lie: pass positions= to "
            f"{type(model.observation).__name__}, or observation_positions= to the taper."
        )
    if detailed and table.shape == (columns, axes):
        raise InputError(
            "Localisation in the vertical or between variables needs each observation's level and "
            f"variable, which {type(model.observation).__name__} does not give. Use Identity or "
            "Subset, or reports that name their variables."
        )
    if table.shape != (columns, axes + 2 * detailed):
        raise InputError(
            f"Localisation needs {columns} observation positions with {axes} coordinates each, to "
            f"match the observations and the grid, but has shape {table.shape}."
        )
    positions = table[:, :axes] if given is None else given.values
    if isinstance(grid, Sphere) and not is_on_earth(np.nan_to_num(positions)).all():
        raise InputError(
            "On the sphere an observation's position is its latitude and then its longitude, but "
            f"one is {positions[is_on_earth(np.nan_to_num(positions)).argmin()].tolist()}."
        )
    rest = table[:, axes:] if detailed else np.zeros((columns, 2))
    return Places(positions, rest[:, 0], rest[:, 1].astype(np.int32))


@lru_cache(maxsize=4)
def _find_neighbors(
    grid: Grid,
    centers: HostArray,
    others: HostArray,
    reach: float,
    most: int | None,
    tiled: bool,
    dtype: np.dtype,
) -> Neighborhood:
    sites, nowhere = centers.values, np.isnan(others.values).any(axis=1)
    # An observation with no position is near to every site.
    indices = np.tile(np.flatnonzero(nowhere).astype(np.int32), (len(sites), 1))
    distances = np.zeros(indices.shape)
    if not nowhere.all():
        search = Search(grid, others.values[~nowhere])
        # Those exactly at the reach have no weight; leaving them out shortens every row.
        reach *= 1 - 1e-12
        count = max(1, int(np.max(search.counts(sites, reach))))
        count = min(count, most or count)
        what = f"A table of {count} neighbours for each of {len(sites)} places"
        remedy = "Use a narrower taper, or its max_observations."
        limits.check_fits(what, 32 * count * len(sites), remedy)
        near, far = search.nearest(sites, count, reach)
        near = np.flatnonzero(~nowhere).astype(np.int32)[near]
        indices, distances = np.hstack([indices, near]), np.hstack([distances, far])
    used = np.isfinite(distances)
    tiles = tiles_over(embedded(grid, sites), reach, indices, used) if tiled else None
    distances = distances.astype(dtype, copy=False)
    return Neighborhood(indices, distances, len(nowhere), tiles=tiles)  # pyright: ignore[reportArgumentType]


def _follow_the_flow(
    found: Neighborhood, autocorrelation: Autocorrelation, ages: np.ndarray, size: int
) -> Neighborhood:
    """Hand each entry of the window to the site of its most correlated present entry."""
    if (given := len(autocorrelation.partners(0))) != size:
        raise InputError(f"The free run's state has {given} entries, but the model's has {size}.")
    sites = len(found.indices)
    owners = np.concatenate([autocorrelation.partners(age) for age in ages]) % sites
    counts, fields = np.bincount(owners, minlength=sites), size // sites
    width = fields * -(-counts.max() // fields)
    order = np.argsort(owners, kind="stable")
    from_the_end = np.cumsum(counts)[owners[order]] - np.arange(len(order))
    places = np.empty(len(order), np.int32)
    places[order] = (owners[order] + 1) * width - from_the_end
    entries = np.full(sites * width, -1, np.int32)
    entries[places] = np.arange(len(places))
    return replace(found, entries=entries.reshape(sites, width), places=places)


def _warn_of_unreached(found: Neighborhood) -> None:
    near = np.isfinite(found.distances)
    if found.sites is None:
        reached = np.bincount(np.asarray(found.indices)[near], minlength=found.columns) > 0
    else:
        reached = (near & (found.indices < found.sites)).any(axis=1)
    if not reached.all():
        warnings.warn(
            f"{np.sum(~reached)} of {reached.size} observations (from column {reached.argmin()}) "
            "are out of the taper's reach from every site and will be ignored. Check their "
            "positions and the half-width.",
            AssimilationWarning,
            stacklevel=6,
        )
