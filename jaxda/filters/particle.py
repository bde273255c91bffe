"""The bootstrap particle filter."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxda.core.arguments import whole_number
from jaxda.engine import settings
from jaxda.engine.settings import Number
from jaxda.extend import Context, Diagnostics, EnsembleBelief, Method
from jaxda.filters.particle_score import ScoredBelief
from jaxda.filters.weighting import resampled, weigh


def _score_lag(value: Any) -> int | None:
    return None if value is None else whole_number("score_lag", value, 0)


class ParticleFilter(Method):
    """The bootstrap particle filter (Gordon, Salmond and Smith 1993).

    Members follow the model and are weighted by the likelihood; with a lag, whole trajectories are
    weighted and resampled. Resampling waits until the next forecast, so that estimates use the
    weights themselves. Without regularisation, exp(log_likelihood) is unbiased.

    Args:
        resampling: "systematic", "stratified" or "multinomial".
        threshold: resample when the effective size is below this share of the members. 0 is never
            and 1 is always.
        regularization: move the copies that resampling makes by Gaussian noise, with this many
            times Scott's bandwidth, M^(-1 / (n + 4)) times the weighted spread. A model without
            noise needs it.
        score_lag: for the derivative of the log-likelihood, count what each cycle adds by the
            weights of this many cycles later. No value changes. The variance then grows with the
            record's length T, and without it with T squared. Either way there is a bias, of order
            T / members; the lag adds one that fades as fast as the filter forgets.
    """

    _: KW_ONLY
    resampling: str = settings.resampling()
    threshold: Number = settings.threshold(0.5)
    regularization: Number = settings.regularization()
    score_lag: int | None = eqx.field(default=None, converter=_score_lag, static=True)

    needs_gaussian_noise: ClassVar[bool] = False
    follows_model: ClassVar[bool] = True

    def start(self, context: Context) -> EnsembleBelief:
        belief = EnsembleBelief.initial(context, weighted=True)
        return belief if self.score_lag is None else ScoredBelief.of(belief, self.score_lag)

    def forecast(self, belief: EnsembleBelief, context: Context) -> EnsembleBelief:
        key, model_key = jax.random.split(context.key)
        belief = belief.aged() if isinstance(belief, ScoredBelief) else belief
        kept = resampled(belief, key, self.resampling, self.threshold, self.regularization)
        return kept.advance(context.with_key(model_key))

    def analyze(
        self, belief: EnsembleBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        weighed, report = weigh(belief, context)
        return weighed.since(belief) if isinstance(weighed, ScoredBelief) else weighed, report
