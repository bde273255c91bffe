"""The bases of a method that needs nothing of its own but a transform of the ensemble."""

import abc
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxda.core import Evidence
from jaxda.core.ensemble import effective_size, normalize
from jaxda.engine import settings
from jaxda.engine.beliefs.adaptive_inflation import initial_members
from jaxda.engine.beliefs.belief import Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.engine.method import Method
from jaxda.engine.settings import Number, option
from jaxda.engine.stage import Stage, gaussian_report
from jaxda.errors import InputError
from jaxda.localization.local_analysis import Report
from jaxda.localization.tapers import Taper
from jaxda.transforms.apply import LowRankTransform, Transform


class KalmanTransform(Method):
    """The base of an ensemble Kalman method of your own: write `matrix`.

    The arguments of `ETKF`, smoothing and the log-likelihood come with it.
    """

    inflation: Number = settings.inflation()
    rotate: bool = option(False)
    _: KW_ONLY
    localization: Taper | None = None
    rejuvenation: Number = settings.rejuvenation()
    relaxation: Number = settings.relaxation()
    adaptive_inflation: Number = settings.adaptive_inflation()

    analyzes_by_site: ClassVar[bool] = True
    _splits: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's quicker way to its own transform would leave a new `matrix` unused.
        if "matrix" in vars(cls) and "_transformed" not in vars(cls):
            cls._transformed = KalmanTransform._transformed

    @abc.abstractmethod
    def matrix(
        self, anomalies: Float[Array, "M p"], innovation: Float[Array, " p"], key: PRNGKeyArray
    ) -> Transform:
        """The M x M matrix D, with columns that sum to 1: new member j is sum_i D[i, j] member i.

        `anomalies` are R^(-1/2) (h(member) - mean of h), and `innovation` R^(-1/2) (y - mean of h).
        Both are zero at missing entries, and tapered if the analysis is local.
        """

    def _learns_inflation(self) -> bool:
        return self.adaptive_inflation is not None

    def start(self, context: Context) -> EnsembleBelief:
        return initial_members(context, self.adaptive_inflation, self.localization)

    def analyze(
        self, belief: EnsembleBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        stage = self.update(Stage.of(belief, context, self.localization))
        return stage.rejuvenated(self.rejuvenation).adapted(self.adaptive_inflation).concluded()

    def update(self, stage: Stage) -> Stage:
        moved = self._transformed(stage).relaxed(stage, self.relaxation)
        return moved.rotated(self.rotate).inflated(self.inflation)

    def _transformed(self, stage: Stage) -> Stage:
        """The members, moved by `matrix`. A method of jaxda's may have a quicker way."""
        key = jax.random.fold_in(stage.key, 2)  # neither the rotation's, nor a second stage's

        def find(states: Float[Array, "M d"], evidence: Evidence) -> tuple[Transform, Report]:
            transform, members = self.matrix(*evidence.whitened, key), len(states)
            if not isinstance(transform, LowRankTransform):
                if (shape := getattr(transform, "shape", None)) != (members, members):
                    raise InputError(
                        f"{type(self).__name__}.matrix must return an array of shape "
                        f"{(members, members)}, a row and a column for each member, not {shape}."
                    )
                transform = transform.astype(states.dtype)
            return transform, gaussian_report(evidence)

        return stage.localized(find).scored()


class WeightedTransform(Method):
    """The base of a method that takes weighted members to equal weights: write `equalize`.

    It takes `temporal`, `inflation`, `localization` and `rejuvenation`, as `ETPF` does.
    """

    temporal: str | None = option(None, ("pathwise", "per_time", "constant"))
    _: KW_ONLY
    inflation: Number = settings.inflation()
    localization: Taper | None = None
    rejuvenation: Number = settings.rejuvenation()

    needs_gaussian_noise: ClassVar[bool] = False
    analyzes_by_site: ClassVar[bool] = True

    @abc.abstractmethod
    def equalize(
        self, states: Float[Array, "M d"], log_weights: Float[Array, " M"], key: PRNGKeyArray
    ) -> tuple[Transform, Bool[Array, ""] | None]:
        """The transform, and whether its solvers converged, if it has any."""

    def start(self, context: Context) -> EnsembleBelief:
        return EnsembleBelief.initial(context).with_divisor(0.0)

    def analyze(
        self, belief: EnsembleBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        stage = self.update(Stage.of(belief, context, self.localization))
        return stage.rejuvenated(self.rejuvenation).concluded()

    def update(self, stage: Stage) -> Stage:
        def find(states: Float[Array, "M d"], evidence: Evidence) -> tuple[Transform, Report]:
            log_likelihoods, offset = evidence.log_likelihoods()
            log_weights, log_total = normalize(log_likelihoods)
            transform, converged = self.equalize(states, log_weights, stage.key)
            return transform, Report(
                log_likelihood=log_total + offset - math.log(len(states)),
                ess=effective_size(log_weights),
                unconverged=None if converged is None else ~converged,
            )

        grouping = self.grouping(local=stage.taper is not None)
        return stage.localized(find, grouping).inflated(self.inflation)

    def grouping(self, local: bool) -> str:
        return self.temporal or ("per_time" if local else "pathwise")

    def moves_one_entry(self, states: Float[Array, "M d"]) -> bool:
        """Whether the transform is for a single number, where closed forms exist."""
        return states.shape[1] == 1 and self.temporal != "constant"
