"""Ensemble Kalman filters and smoothers."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.arguments import flag
from jaxda.core.evidence import Evidence
from jaxda.core.problem import StateSpaceModel
from jaxda.filters import requirements
from jaxda.filters.local import Report
from jaxda.filters.transform import SingleTransform, Stage, Trajectories, TransformFilter
from jaxda.transforms.apply import Transform, apply_transform
from jaxda.transforms.localization import Taper
from jaxda.transforms.perturb import random_rotation
from jaxda.transforms.square_root import perturbed_analysis, square_root_analysis


class _KalmanTransform(SingleTransform):
    def check(self, model: StateSpaceModel) -> None:
        requirements.gaussian_observations(self, model)

    def lost_members(self) -> float:
        return 1.0


def _report(evidence: Evidence, log_evidence: Float[Array, ""]) -> Report:
    assert evidence.log_normalizers is not None
    members = jnp.asarray(len(evidence.log_terms), log_evidence.dtype)
    return Report(log_evidence + jnp.sum(evidence.log_normalizers), members)


class EnKF(_KalmanTransform):
    """The stochastic ensemble Kalman filter; with a lag, the ensemble Kalman smoother (EnKS).

    Member i moves by K (y + e_i - h(x_i)), with K the ensemble's Kalman gain and e_i centred draws
    of the observation noise (Burgers, van Leeuwen and Evensen 1998).

    Args:
        inflation: multiplies the analysis anomalies; 1 is none.
        localization: a taper, such as `GaspariCohn`, for a separate analysis at every site.
        rejuvenation: adds noise with this many times the forecast's spread after each analysis.
    """

    if TYPE_CHECKING:  # a type checker would otherwise make one up from the fields
        __init__ = TransformFilter.__init__

    def update(
        self, trajectories: Trajectories, stage: Stage, key: PRNGKeyArray
    ) -> tuple[Trajectories, Report]:
        # Drawn here, so that every site perturbs a given observation in the same way.
        draws = jax.random.normal(key, stage.evidence.log_terms.shape, trajectories.dtype)
        evidence = replace(stage.evidence, perturbations=draws)
        return super().update(trajectories, stage._replace(evidence=evidence), key)

    def transform(
        self, states: Float[Array, "M d"], evidence: Evidence, key: PRNGKeyArray
    ) -> tuple[Transform, Report]:
        anomalies, innovation, draws = (
            evidence.anomalies,
            evidence.innovation,
            evidence.perturbations,
        )
        assert anomalies is not None and innovation is not None and draws is not None
        transform, log_evidence = perturbed_analysis(anomalies, innovation, draws)
        return transform, _report(evidence, log_evidence)


class ETKF(_KalmanTransform):
    """The ensemble transform Kalman filter, with the symmetric square root.

    With a lag it is the ensemble square-root smoother (ESRS), and with a taper the LETKF. The
    analysis has exactly the Kalman mean and covariance of the forecast ensemble; see
    `transforms.square_root_transform`.

    Args:
        inflation: multiplies the analysis anomalies; 1 is none.
        rotate: follow each analysis by a random rotation that keeps its mean and covariance.
        localization: a taper, such as `GaspariCohn`, for a separate analysis at every site.
        rejuvenation: adds noise with this many times the forecast's spread after each analysis.
    """

    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        inflation: Any = 1.0,
        rotate: bool = False,
        *,
        localization: Taper | None = None,
        rejuvenation: Any = 0.0,
    ) -> None:
        super().__init__(inflation, localization=localization, rejuvenation=rejuvenation)
        self.rotate = flag("rotate", rotate)

    def update(
        self, trajectories: Trajectories, stage: Stage, key: PRNGKeyArray
    ) -> tuple[Trajectories, Report]:
        trajectories, report = super().update(trajectories, stage, key)
        if self.rotate:
            rotation = random_rotation(key, len(trajectories), trajectories.dtype)
            trajectories = apply_transform(rotation, trajectories)
        return trajectories, report

    def transform(
        self, states: Float[Array, "M d"], evidence: Evidence, key: PRNGKeyArray
    ) -> tuple[Transform, Report]:
        assert evidence.anomalies is not None and evidence.innovation is not None
        transform, log_evidence = square_root_analysis(evidence.anomalies, evidence.innovation)
        return transform, _report(evidence, log_evidence)
