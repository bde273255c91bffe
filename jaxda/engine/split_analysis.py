"""The analysis of a split state: each device analyses its own block, given all the observations."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxda.core import Layout
from jaxda.core.grids.blocks import Blocks
from jaxda.engine.beliefs.belief import Belief, Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.localization.changing_network import at_network
from jaxda.localization.tapers import each_taper, tapers_in
from jaxda.numerics.devices import BLOCKS, ROWS, STATE, along, sharing
from jaxda.numerics.trees import first_row, with_fields


def check_splits(method: Method, layout: Layout, members: int, save: frozenset[str]) -> None:
    if not isinstance(layout, Blocks):
        return
    if not method._splits:
        raise InputError(
            f"{type(method).__name__} cannot analyse a split state. Use ETKF, EnKF, DEnKF or "
            'EnKFN, or share the members alone, with devices="all".'
        )
    refused = {
        "adaptive_inflation": method._learns_inflation(),
        'save="covariance"': "covariance" in save,
        "rejuvenation on blocks with fewer entries than members": (
            getattr(method, "rejuvenation", None) is not None
            and layout.size < members * layout.count
        ),
    }
    if names := [name for name, asked in refused.items() if asked]:
        raise InputError(f"A split state does not allow {names[0]}.")


def analyzed_by_blocks(
    method: Method, prior: Belief, context: Context, layout: Blocks
) -> tuple[Belief, Diagnostics]:
    assert isinstance(prior, EnsembleBelief)
    tables = [taper.neighborhood for taper in tapers_in(method)]
    bare = each_taper(partial(with_fields, neighborhood=None), method)
    evidence, rest = context.evidence(prior.members), replace(prior, trajectories=None, native=None)
    common, static = eqx.partition((bare, rest, evidence, context.cycle, context.key), eqx.is_array)

    def in_block(states: Array, tables: list, common: Any) -> tuple[Array, Array, Diagnostics]:
        (local, belief, evidence, cycle, key), own = (
            eqx.combine(common, static),
            iter(first_row(tables)),
        )
        local = each_taper(lambda taper: with_fields(taper, neighborhood=next(own)), local)
        if cycle.network is not None:
            place = partial(at_network, model=context.problem.model, network=cycle.network)
            local = each_taper(place, local)
        inside = replace(context, cycle=cycle, key=key, given=evidence)
        posterior, report = local.analyze(replace(belief, trajectories=states), inside)
        return posterior.trajectories, report.log_likelihood[None], report

    # With the members shared as well, each device trades them for a thinner block.
    states, each, whole = PartitionSpec(None, None, BLOCKS), PartitionSpec(BLOCKS), PartitionSpec()
    specs: Any = {"in_specs": (states, each, whole), "out_specs": (states, each, whole)}
    run = jax.shard_map(in_block, mesh=layout.mesh, check_vma=False, **specs)
    with sharing(None):
        trajectories, parts, report = run(prior.trajectories, tables, common)
    trajectories = along(along(trajectories, 2, layout.mesh, STATE), 0, layout.mesh, ROWS)
    return replace(prior, trajectories=trajectories), report._replace(log_likelihood=parts.mean())
