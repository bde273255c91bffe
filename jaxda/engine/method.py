"""What the time loop asks of a method."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import instance_of
from jaxda.engine.beliefs.belief import Belief, Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.beliefs.gaussian import GaussianBelief
from jaxda.engine.context import Context
from jaxda.localization.tapers import Taper


class Method(eqx.Module):
    """The base of any filter: write `analyze`, and `start` and `forecast` if you need your own.

    The belief keeps the lag window, so a method is a smoother too without ever seeing the lag.
    A taper in any of its fields is placed on the model's grid before the run.

    Attributes:
        has_members: whether the belief is an ensemble, or else a Gaussian.
        needs_gaussian_noise: whether `observe.Likelihood` is refused.
        is_serial: whether a taper is to be read about each observation, by `Context.reach`.
    """

    has_members: ClassVar[bool] = True
    needs_gaussian_noise: ClassVar[bool] = True
    is_serial: ClassVar[bool] = False
    # Internal: whether an analysis runs the model again through the intervals of the lag window,
    # and whether it takes the observations' density although their noise is Gaussian.
    reruns: ClassVar[bool] = False
    needs_density: ClassVar[bool] = False
    # Internal: whether it holds an array with a row for each model step of a cycle.
    _counts_steps: ClassVar[bool] = False
    # Internal: whether each entry's analysis needs the evidence and no other entry.
    _splits: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if (taper := getattr(self, "localization", None)) is not None:
            instance_of("localization", taper, Taper, "da.GaspariCohn(half_width)")

    def _only_advances(self) -> bool:
        """Whether its members reach each time by the model alone, as `advance` takes them."""
        return self.has_members and type(self).forecast is Method.forecast

    def _probes(self, size: int) -> int | None:
        """How many draws stand for the covariance of a Gaussian that is held without a matrix."""
        return None

    def _with_covariance(self) -> Self:
        """The method, for a run that needs the whole of its covariance."""
        return self

    def _takes_constraints(self) -> bool:
        return self.needs_gaussian_noise and not self.needs_density

    def _is_parallel(self) -> bool:
        return False

    def _scales_noise(self) -> bool:
        """Whether the result depends on the roots of the covariances, and not only on them."""
        return self.has_members or self.needs_density

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        """On the host, before the run: refuse what the method cannot do, and fix its shapes."""
        return self

    def start(self, context: Context) -> Belief:
        """The belief before the first cycle."""
        return (EnsembleBelief if self.has_members else GaussianBelief).initial(context)

    def forecast(self, belief: Any, context: Context) -> Belief:
        """Reach the cycle's time. A proposal may look ahead to the cycle's observation."""
        return belief.advance(context)

    @abc.abstractmethod
    def analyze(self, belief: Any, context: Context) -> tuple[Belief, Diagnostics]:
        """Condition the whole window on the cycle's observation."""
