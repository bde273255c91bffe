"""The shared steps of a filter whose analysis is an M x M transform of the ensemble.

A method supplies that transform, and names the steps that it takes around it. Each step moves the
whole lag window or only the present, so the method is a smoother as well.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core import Evidence, Scalar
from jaxda.core.ensemble import moments
from jaxda.core.problem import WINDOW_METHODS
from jaxda.core.results.status import Fault, first_fault
from jaxda.engine.beliefs.adaptive_inflation import InflatedBelief
from jaxda.engine.beliefs.belief import Diagnostics
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.context import Context
from jaxda.errors import InputError
from jaxda.localization.local_analysis import Report, update_locally
from jaxda.localization.local_likelihood import local_log_likelihood
from jaxda.localization.tapers import Taper
from jaxda.numerics.normal import standard_normal
from jaxda.transforms.apply import Transform, apply_transform
from jaxda.transforms.inflation import relax_to_prior_spread
from jaxda.transforms.perturb import inflate, random_rotation, rejuvenate
from jaxda.transforms.square_root import perturbed_analysis

Trajectories: TypeAlias = Float[Array, "M window n"]
# From some states, (M, d), and the evidence near them.
FindTransform: TypeAlias = Callable[[Array, Evidence], tuple[Transform, Report]]


class Stage(NamedTuple):
    """An ensemble on its way through one analysis. Each step gives the next stage."""

    forecast: EnsembleBelief
    context: Context
    taper: Taper | None
    key: PRNGKeyArray  # for the transform and the rotation
    noise_key: PRNGKeyArray  # for rejuvenation
    trajectories: Trajectories
    evidence: Evidence  # for the members that the transform is to be given
    powers: tuple[Scalar, ...] = ()  # to which the likelihood has been raised
    report: Report | None = None

    @staticmethod
    def of(forecast: EnsembleBelief, context: Context, taper: Taper | None) -> "Stage":
        evidence, keys = context.evidence(forecast.members), jax.random.split(context.key)
        return Stage(forecast, context, taper, keys[0], keys[1], forecast.trajectories, evidence)

    def tempered(self, power: Scalar) -> "Stage":
        return self._replace(evidence=self.evidence.tempered(power), powers=(*self.powers, power))

    def reobserved(self) -> "Stage":
        """With the evidence of the members as they now are."""
        if self.context.shifts is not None:
            raise InputError(f"A Hybrid cannot use windows of observations. {WINDOW_METHODS}")
        evidence = self.context.evidence(self.trajectories[:, -1])
        return self._replace(evidence=reduce(Evidence.tempered, self.powers, evidence))

    def perturbed(self) -> "Stage":
        """With standard normal numbers for the observations, which every site then shares."""
        if self.evidence.perturbations is not None:  # drawn for a state that comes in parts
            return self
        terms, needed = self.evidence.log_terms, self.evidence.observed.any()
        if self.context.cycle.network is None:
            draws = standard_normal(self.key, terms.shape, terms.dtype, needed)
        else:  # padding must not change them, since a resumed record has its own
            draws = standard_normal(self.key, terms.shape[::-1], terms.dtype, needed).T
        return self._replace(evidence=replace(self.evidence, perturbations=draws))

    def localized(
        self, find: FindTransform, grouping: str = "pathwise", is_etkf: bool = False
    ) -> "Stage":
        """Moved by a transform: one for each site, if there is a taper.

        `grouping` says which times share it: "pathwise", "per_time" or "constant". If it is the
        ETKF's, it may be applied without being formed, and only `scored` then fills the report.
        """

        def update(states: Trajectories, evidence: Evidence) -> tuple[Trajectories, Report]:
            def move(guide: Array, moved: Array) -> tuple[Array, Report]:
                transform, report = find(guide.reshape(len(guide), -1), evidence)
                return apply_transform(transform, moved), report

            if grouping != "per_time":
                return move(states[:, -1] if grouping == "constant" else states, states)
            # At a site, each entry has a transform of its own as well as each time.
            groups = states if self.taper is None else states.reshape(len(states), -1, 1)
            moved, reports = jax.vmap(move, 1, (1, 0))(groups, groups)
            shares = jnp.full(groups.shape[1], 1 / groups.shape[1], groups.dtype)
            return moved.reshape(states.shape), reports.merged(shares)

        moved, report = update_locally(
            update, self.taper, self.trajectories, self.evidence, is_etkf
        )
        return self._replace(trajectories=moved, report=report)

    def scored(self) -> "Stage":
        """With the log-likelihood of a Gaussian forecast, which the sites' own do not add up to."""
        if self.taper is None:
            return self
        members = jnp.asarray(len(self.trajectories), self.trajectories.dtype)
        return self._replace(
            report=Report(local_log_likelihood(self.taper, self.evidence), members)
        )

    def with_present(self, present: Float[Array, "M 1 n"]) -> "Stage":
        past = self.trajectories[:, :-1]
        return self._replace(trajectories=jnp.concatenate([past, present], axis=1))

    @property
    def present(self) -> Float[Array, "M 1 n"]:
        return self.trajectories[:, -1:]

    def relaxed(self, before: "Stage", alpha: Scalar | None) -> "Stage":
        if alpha is None:
            return self
        return self.with_present(relax_to_prior_spread(self.present, before.present, alpha))

    def rotated(self, wanted: bool) -> "Stage":
        if not wanted:
            return self
        rotation = random_rotation(self.key, len(self.trajectories), self.trajectories.dtype)
        return self._replace(trajectories=apply_transform(rotation, self.trajectories))

    def inflated(self, factor: Scalar) -> "Stage":
        # Only the present: the past would otherwise be inflated once for every cycle of the lag.
        return self.with_present(inflate(self.present, factor))

    def rejuvenated(self, beta: Scalar | None) -> "Stage":
        if beta is None:
            return self
        before = self.forecast.trajectories[:, -1:]
        return self.with_present(rejuvenate(self.noise_key, self.present, before, beta))

    def adapted(self, rate: Scalar | None) -> "Stage":
        """Inflated by the factor that the innovations have taught, this cycle's included."""
        if rate is None:
            return self
        if not isinstance(self.forecast, InflatedBelief):
            raise InputError("adaptive_inflation cannot be switched on in a resumed run.")
        analysis = replace(self.forecast, trajectories=self.trajectories)
        analysis = analysis.adapted(self.evidence, self.taper, rate)
        forecast = replace(self.forecast, inflation=analysis.inflation)
        return self._replace(forecast=forecast, trajectories=analysis.trajectories)

    def concluded(self) -> tuple[EnsembleBelief, Diagnostics]:
        evidence, report = self.evidence, self.report
        assert report is not None
        # With nothing observed the forecast stands; inflating it would blow up over a long gap.
        informed = evidence.observed.any()
        trajectories = jnp.where(informed, self.trajectories, self.forecast.trajectories)
        faults = [(evidence.is_invalid(), Fault.OBSERVATION)]
        if evidence.predicted is None:
            faults.append((jnp.isneginf(report.log_likelihood), Fault.ZERO_WEIGHTS))
        return replace(self.forecast, trajectories=trajectories), Diagnostics(
            log_likelihood=jnp.where(informed, report.log_likelihood, 0),
            expected=None if evidence.predicted is None else moments(evidence.predicted),
            ess=report.ess,
            unconverged=None if report.unconverged is None else informed & report.unconverged,
            fault=first_fault(*faults),
        )


def gaussian_report(evidence: Evidence, log_evidence: Scalar | None = None) -> Report:
    """The log-likelihood of the Gaussian with the ensemble's moments, from it less its constant."""
    if log_evidence is None:
        anomalies, innovation = evidence.whitened
        log_evidence = perturbed_analysis(anomalies, innovation, anomalies)[1]
    members = jnp.asarray(len(evidence.log_terms), log_evidence.dtype)
    return Report(log_evidence + evidence.log_constant, members)
