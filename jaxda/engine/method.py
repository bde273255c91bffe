"""What the time loop asks of a method, and what a method declares of itself."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.arguments import instance_of
from jaxda.engine.beliefs.belief import Belief, Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.beliefs.gaussian import GaussianBelief
from jaxda.engine.context import Context
from jaxda.localization.tapers import Taper

# Each of these flags is a promise about one step. A class that replaces the step must make it anew.
_PROMISES = {"forecast": "follows_model", "analyze": "analyzes_by_site"}


class Method(eqx.Module):
    """The base of any filter: write `analyze`, and `start` and `forecast` if you need your own.

    The belief keeps the lag window, so a method is a smoother too without ever seeing the lag.
    A taper in any of its fields is placed on the model's grid before the run.

    The flags tell jaxda what the method can do. A class that writes its own `forecast` or `analyze`
    does not inherit the flag that describes that step.

    Attributes:
        has_members: whether the belief is an ensemble, or else a Gaussian.
        needs_gaussian_noise: whether `observe.Likelihood` is refused.
        is_serial: whether a taper is to be read about each observation, by `Context.reach`.
        follows_model: whether `forecast` moves the belief by its `advance` alone, and does not look
            at the coming observation. Bounds, windows and `Coupled` models need that.
        analyzes_by_site: whether `analyze`, with the taper in its field `localization`, needs only
            the belief's own entries and `context.evidence` of the forecast. `da.analyze` then gives
            it a large state a few sites at a time.
    """

    has_members: ClassVar[bool] = True
    needs_gaussian_noise: ClassVar[bool] = True
    is_serial: ClassVar[bool] = False
    follows_model: ClassVar[bool] = True
    analyzes_by_site: ClassVar[bool] = False

    # The rest are for jaxda's own methods.
    # An analysis runs the model again through the intervals of the lag window.
    reruns: ClassVar[bool] = False
    # It takes the observations' density although their noise is Gaussian.
    needs_density: ClassVar[bool] = False
    # It holds an array with a row for each model step of a cycle.
    _counts_steps: ClassVar[bool] = False
    # Each device can analyse its own block of a split state, with a taper or without.
    _splits: ClassVar[bool] = False
    # It reads `Evidence.perturbations`, which must be the same at every site.
    _perturbs: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for step, flag in _PROMISES.items():
            owner = next(kind for kind in cls.__mro__ if step in vars(kind) or flag in vars(kind))
            if flag not in vars(owner):
                setattr(cls, flag, False)

    def __check_init__(self) -> None:
        if (taper := getattr(self, "localization", None)) is not None:
            instance_of("localization", taper, Taper, "da.GaspariCohn(half_width)")

    def _probes(self, size: int) -> int | None:
        """How many draws stand for the covariance of a Gaussian that is held without a matrix."""
        return None

    def _with_covariance(self) -> Self:
        """The method, for a run that needs the whole of its covariance."""
        return self

    def _takes_constraints(self) -> bool:
        """Whether an observation may have no error at all."""
        return self.needs_gaussian_noise and not self.needs_density

    def _all_at_once(self) -> Callable[..., Any] | None:
        """A function that takes the place of the time loop, if the method has one."""
        return None

    def _learns_inflation(self) -> bool:
        """Whether its belief holds an inflation factor, which needs the whole state."""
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
