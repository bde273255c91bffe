"""Ensemble Kalman filters and smoothers."""

from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.engine.settings import Number
from jaxda.engine.stage import Stage, gaussian_report
from jaxda.extend import (
    Evidence,
    KalmanTransform,
    parameter,
)
from jaxda.localization.local_analysis import Report
from jaxda.transforms.apply import Transform
from jaxda.transforms.inflation import finite_size_inflation, finite_size_transform
from jaxda.transforms.square_root import perturbed_analysis, square_root_analysis


class EnKF(KalmanTransform):
    """The stochastic ensemble Kalman filter; with a lag, the ensemble Kalman smoother (EnKS).

    Member i moves by K (y + e_i - h(x_i)), with K the ensemble's Kalman gain and e_i centred draws
    of the observation noise (Burgers, van Leeuwen and Evensen 1998). The arguments are those of
    `ETKF`, less `rotate`.
    """

    rotate: bool = eqx.field(default=False, init=False, static=True, repr=False)

    _perturbs: ClassVar[bool] = True

    def matrix(
        self, anomalies: Float[Array, "M p"], innovation: Float[Array, " p"], key: PRNGKeyArray
    ) -> Transform:
        draws = jax.random.normal(key, anomalies.shape, anomalies.dtype)
        return perturbed_analysis(anomalies, innovation, draws)[0]

    def _transformed(self, stage: Stage) -> Stage:
        # Unlike `matrix`, this perturbs each observation alike at every site.
        return stage.perturbed().localized(perturbed_update).scored()


def perturbed_update(states: Float[Array, "M d"], evidence: Evidence) -> tuple[Transform, Report]:
    assert evidence.perturbations is not None
    transform, log_evidence = perturbed_analysis(*evidence.whitened, evidence.perturbations)
    return transform, gaussian_report(evidence, log_evidence)


class ETKF(KalmanTransform):
    """The ensemble transform Kalman filter, with the symmetric square root.

    With a lag it is the ensemble square-root smoother (ESRS), and with a taper the LETKF. The
    analysis has exactly the Kalman mean and covariance of the forecast ensemble; see
    `transforms.square_root_transform`.

    Args:
        inflation: multiplies the analysis anomalies; 1 is none.
        rotate: follow each analysis by a random rotation that keeps its mean and covariance.
        localization: a taper, such as `GaspariCohn`, for a separate analysis at every site.
        rejuvenation: adds noise with this many times the forecast's spread after each analysis.
        relaxation: from 0 to 1, how much of the spread that an analysis removes is given back,
            entry by entry (RTPS).
        adaptive_inflation: learn a further factor of at least 1 from the innovations, at each
            site if there is a taper. A number is how fast it moves; True is 0.04.
    """

    def matrix(
        self, anomalies: Float[Array, "M p"], innovation: Float[Array, " p"], key: PRNGKeyArray
    ) -> Transform:
        return square_root_analysis(anomalies, innovation)[0]

    def _transformed(self, stage: Stage) -> Stage:
        # Unlike `matrix`, this has the log-likelihood from the same factorisation.
        return stage.localized(square_root_update, is_etkf=True).scored()


def square_root_update(states: Float[Array, "M d"], evidence: Evidence) -> tuple[Transform, Report]:
    transform, log_evidence = square_root_analysis(*evidence.whitened)
    return transform, gaussian_report(evidence, log_evidence)


class DEnKF(KalmanTransform):
    """The deterministic ensemble Kalman filter (Sakov and Oke 2008).

    The mean moves by the ensemble's gain K and the anomalies by half of it, A - K H A / 2. The
    covariance is then the Kalman one plus K H P H' K' / 4. The arguments are those of `ETKF`.
    """

    def matrix(
        self, anomalies: Float[Array, "M p"], innovation: Float[Array, " p"], key: PRNGKeyArray
    ) -> Transform:
        return perturbed_analysis(anomalies, innovation, anomalies / 2)[0]


class EnKFN(KalmanTransform):
    """The finite-size ensemble Kalman filter, EnKF-N (Bocquet 2011), which needs no inflation.

    It takes the forecast's mean and covariance to be uncertain, as those of a sample are. That
    amounts to an ETKF whose forecast is inflated by a factor found anew in each analysis, and at
    each site; see `transforms.finite_size_inflation`. With a lag, only the present is inflated.

    Args:
        certainty: trust the ensemble as if it had this many times its members. 2 suits a nearly
            linear cycle, and the ETKF is the limit. The other arguments are those of `ETKF`.
    """

    _: KW_ONLY
    certainty: Number = parameter(1.0, positive=True)

    def matrix(
        self, anomalies: Float[Array, "M p"], innovation: Float[Array, " p"], key: PRNGKeyArray
    ) -> Transform:
        return finite_size_transform(anomalies, innovation, self.certainty)

    def _transformed(self, stage: Stage) -> Stage:
        def for_the_past(states: Array, evidence: Evidence) -> tuple[Transform, Report]:
            anomalies, innovation = evidence.whitened
            factor = finite_size_inflation(anomalies, innovation, self.certainty)
            return square_root_analysis(factor * anomalies, innovation)[0], gaussian_report(
                evidence
            )

        moved = super()._transformed(stage)
        if stage.trajectories.shape[1] == 1:
            return moved
        # Inflated once for every cycle of the lag, the past would drift far from the truth.
        return stage.localized(for_the_past).scored().with_present(moved.present)
