"""The end of a run, from which another can go on."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core.errors import InputError
from jaxda.core.layout import Inputs, Layout, State
from jaxda.core.problem import StateSpaceModel
from jaxda.core.times import TimeAxis
from jaxda.filters.assimilator import FilterState
from jaxda.filters.ensemble import EnsembleBelief


class Checkpoint(eqx.Module):
    """`Result.state`: the filter after its last analysis, with its lag window."""

    carry: FilterState
    axis: TimeAxis = eqx.field(static=True)  # the times that are still in the window
    layout: Layout = eqx.field(static=True)
    method: str = eqx.field(static=True)
    members: int = eqx.field(static=True)
    lag: int | Literal["all"] = eqx.field(static=True)
    lag_steps: int | Literal["all"] | None = eqx.field(static=True)

    @property
    def time(self) -> float:
        """The model time of the last analysis."""
        return float(self.axis.values[-1])

    @property
    def ensemble(self) -> State | None:
        """The members at that time, on the leading axis; None for a Gaussian filter."""
        belief = self.carry.belief
        if not isinstance(belief, EnsembleBelief):
            return None
        return self.layout.unflatten(belief.trajectories[..., -1, :])

    @property
    def log_weights(self) -> Float[Array, " M"] | None:
        belief = self.carry.belief
        return belief.log_weights if isinstance(belief, EnsembleBelief) else None

    def check_continues(self, model: StateSpaceModel, inputs: Inputs, **settings: Any) -> None:
        """Refuse to go on with a run that is not this one's kind."""
        earlier_inputs = self.carry.inputs
        pairs = {
            "state shape": (self.layout, model.initial.layout),
            "precision": (
                jax.tree.leaves(self.carry.belief)[0].dtype,
                jnp.dtype(model.initial.dtype),
            ),
            "inputs": (Layout.of(earlier_inputs), Layout.of(inputs, leading=1)),
        }
        pairs |= {name: (getattr(self, name), value) for name, value in settings.items()}
        for name, (earlier, now) in pairs.items():
            if earlier != now:
                raise InputError(
                    f"The earlier run had {name} {earlier}, but this one has {now}: they differ."
                )
