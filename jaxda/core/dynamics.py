"""What every model of the dynamics provides."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.alignment import LABELS
from jaxda.core.covariance.noise import Noise
from jaxda.core.grids.grid import Grid
from jaxda.core.labelled_parts import PartAxes
from jaxda.core.layout import Inputs, Layout, Scalar, State
from jaxda.errors import InputError


class Dynamics(eqx.Module):
    """One step of one state, as a deterministic function of the noise that drives it.

    The methods draw that noise, map over members and loop over steps. Because the noise is an
    argument, they can also linearise about it or steer it.
    """

    dt: eqx.AbstractVar[float]
    noise: eqx.AbstractVar[Noise | None]
    # The labels of any arguments that had them.
    _axes: PartAxes = eqx.field(init=False, **LABELS)

    # Whether a step may be shorter than dt, to land on any time.
    continuous: ClassVar[bool] = False
    # Whether a step calls code outside JAX, and so has no derivative.
    on_host: ClassVar[bool] = False
    # Whether a step draws its own noise, from a random key that it gets as its shock.
    draws_noise: ClassVar[bool] = False

    @property
    def shapes_noise(self) -> bool:
        """Whether a shock is standard normal, and the step itself gives it a covariance."""
        return False

    @property
    def shock_noise(self) -> Noise | None:
        """The covariance of a shock."""
        return np.ones(()) if self.shapes_noise else self.noise

    def require_plain_noise(self, who: str) -> None:
        """Refuse, for a method that cannot do with a step's random draws alone."""
        if self.draws_noise:
            raise InputError(
                f"{who} needs to know the model's noise, or to run the model without it, but a "
                "Stochastic model draws its own. Use ParticleFilter or an ensemble Kalman filter "
                "such as ETKF, or write the model as a Map or an SDE."
            )

    @property
    def memory(self) -> int:
        """How many earlier steps one step reads."""
        return 0

    @property
    def steps_at_once(self) -> int:
        """How many steps `advance` would rather take in one call, if only their end is needed."""
        return 1

    @abc.abstractmethod
    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        """The state at t + h. `shock` is a draw from N(0, noise), or None if there is no noise."""

    def noise_duration(self, h: Float[Array, "*steps"]) -> Float[Array, "*steps"]:
        """What multiplies `noise` in the covariance that a step of this length adds."""
        return h if self.continuous else jnp.ones_like(h)

    def shock_layout(self, t: Scalar, x: State, inputs: Inputs) -> Layout:
        """The shape of what `noise` is the covariance of."""
        return Layout.of(x)

    def sites(self) -> Grid | None:
        """Where the state's entries lie, if the model knows."""
        return None


class DelayDynamics(Dynamics):
    """A model whose step reads the `memory` states before the present one."""

    @abc.abstractmethod
    def advance_from(
        self, t: Scalar, x: State, past: State, inputs: Inputs, h: Scalar, shock: State | None
    ) -> State:
        """As `advance`. `past` has a leading axis over those earlier steps, oldest first."""

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        raise InputError(
            f"{type(self).__name__} has a delay, and this method does not carry a history. "
            "Use an ensemble filter, such as ETKF, ETPF or ParticleFilter."
        )
