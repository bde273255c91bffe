"""How a record whose positions change reads the model's state, planned on the host."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.core import Covariance, Observations, StateSpaceModel
from jaxda.core.grids.details import Details
from jaxda.core.grids.fields import Field
from jaxda.core.grids.network import Network, check_dimensions, plan_network
from jaxda.core.grids.planning import Places, plan_sampling
from jaxda.core.grids.report_types import to_state_units
from jaxda.core.grids.sampling import UNNAMED, Sampling
from jaxda.core.grids.sphere import Sphere
from jaxda.core.grids.state_space import fields_of, periods_seen
from jaxda.core.observer import GaussianObserver
from jaxda.core.problem import WINDOW_METHODS
from jaxda.core.results.feedback import FEWEST_TO_JUDGE, MISPLACED, Flag, first_flag
from jaxda.errors import AssimilationWarning, InputError
from jaxda.numerics.trees import first_row, is_traced, with_fields
from jaxda.observe.fields import Fields
from jaxda.observe.gaussian import Identity


def noise_in_use(model: StateSpaceModel, observations: Observations) -> object:
    if not isinstance(model.observation, GaussianObserver):
        return None
    return model.observation.noise if observations.noise is None else None


def record_data(model: StateSpaceModel, record: Observations) -> tuple[Any, ...]:
    """The inputs, values, noise and network of `plan_cycles`. A flagged value is missing."""
    if record._ages is not None:
        raise InputError(f"This cannot use windows of observations. {WINDOW_METHODS}")
    network, values = network_of(model, record), record.values
    if isinstance(network, Sampling):
        used = np.asarray(network.flags) == Flag.USED
        values = (jnp if is_traced(values) else np).where(used, values, np.nan)
    return record.inputs, values, record.noise, network


def network_of(model: StateSpaceModel, observations: Observations) -> Network | Sampling | None:
    """How each time's observations read the model's grid, if their positions change."""
    observer, details = model.observation, observations._details
    if isinstance(observer, Fields) and details is None:
        raise InputError(
            "observe.Fields needs reports that name their variables, from read_reports or from "
            "Observations.from_points with variables=."
        )
    if observations.positions is None:
        return None
    if not isinstance(observer, GaussianObserver):
        raise InputError(
            "Observations with positions need an operator that gives a field, such as "
            f"observe.Identity, not a {type(observer).__name__}."
        )
    noise = noise_in_use(model, observations)
    if noise is not None and (isinstance(noise, Covariance) or np.ndim(noise)):  # pyright: ignore
        raise InputError(
            "The observations' positions change, so the operator's noise must be one variance. "
            "Give each observation's own to Observations."
        )
    check_dimensions(grid := model.grid(), observations.positions)
    if details is not None:
        if not isinstance(observer, Fields | Identity) or observer.periods() is not None:
            raise InputError(
                "Reports that name their variables read the state itself, so the operator must be "
                "observe.Fields, which also takes each type's own function and period."
            )
        return _sampling(model, observations, fields_of(model, grid), details)
    if not isinstance(grid, Sphere) and observer.periods() is None:
        return plan_network(grid, observations)
    details = Details.of(UNNAMED, None, np.zeros(observations.values.shape))
    return _sampling(model, observations, [_observed_field(model)], details)


def _observed_field(model: StateSpaceModel) -> Field:
    """The one field that the operator gives, for reports that name no variable."""
    grid, labels = model.grid(), model.initial.labels
    sites = len(grid.positions)
    own = [*getattr(grid, "fields", ())] or [*(labels.fields if labels else ())]
    if own:
        if len(own) > 1 or own[0].slabs > 1 or not isinstance(model.observation, Identity):
            raise InputError(
                "The state is a Dataset, so each report must name its variable: use read_reports, "
                "or give variables= to Observations.from_points."
            )
        field = fields_of(model, grid)[0]
    else:
        field = Field(UNNAMED, (sites,), (0,), grid)
    periods = periods_seen(model, sites)
    if periods is not None and np.ptp(periods):
        raise InputError("Observations with positions read one field, which has one period.")
    return with_fields(field, name=UNNAMED, period=0.0 if periods is None else float(periods[0]))


def _sampling(
    model: StateSpaceModel, record: Observations, fields: Any, details: Details
) -> Sampling:
    assert record.positions is not None
    shape, observer = record.values.shape, model.observation
    names, positions = details.variables.ravel(), record.positions.reshape(math.prod(shape), -1)
    sampling = plan_sampling(
        model.grid(),
        fields,
        Places(names, positions, details.all_levels),
        dict(getattr(observer, "operators", ())),
        dict(getattr(observer, "angles", ())),
        first_row(record.inputs),
    )
    flags = np.where(sampling.flags == Flag.USED, details.flags.ravel(), sampling.flags)
    scales, offsets = to_state_units(sampling.types, names, details.units.ravel(), []).T
    flags = first_flag(flags, (np.isnan(scales), Flag.WRONG_UNIT))
    sampling = with_fields(sampling, flags=flags, sites=sampling.sites.astype(np.int32))
    if ((scales != 1) | (offsets != 0)).any():
        # The record keeps its own units, so the predictions are converted to them.
        scales, offsets = np.nan_to_num(scales, nan=1.0), np.nan_to_num(offsets)
        sampling = with_fields(sampling, conversions=np.c_[1 / scales, -offsets / scales])
    _warn_of_misplaced(names, record.positions, flags)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), sampling)


def _warn_of_misplaced(names: np.ndarray, positions: np.ndarray, flags: np.ndarray) -> None:
    given = ~np.isnan(positions[..., 0]).ravel()
    for name in np.unique(names[given]).tolist():
        own = flags[given & (names == name)]
        if 2 * (lost := np.isin(own, MISPLACED).sum()) > len(own) >= FEWEST_TO_JUDGE:
            warnings.warn(
                f"{lost} of {len(own)} reports of {name!r} cannot be placed, and are left out. "
                "Check that their coordinates are not swapped, and their units and levels.",
                AssimilationWarning,
                stacklevel=2,
            )
