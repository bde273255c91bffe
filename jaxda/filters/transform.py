"""Filters whose analysis is an M x M transform of the ensemble.

A subclass supplies only that transform. Smoothing, localisation, inflation and rejuvenation are
written here, once.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.arguments import hyperparameter, instance_of, optional_hyperparameter
from jaxda.core.ensemble import moments
from jaxda.core.evidence import Evidence
from jaxda.core.layout import Scalar
from jaxda.core.observations import Observations
from jaxda.core.problem import Problem, StateSpaceModel
from jaxda.core.schedule import Cycle
from jaxda.core.status import Fault, first_fault
from jaxda.filters import requirements
from jaxda.filters.ensemble import EnsembleBelief
from jaxda.filters.local import Report, update_locally
from jaxda.filters.method import Belief, Diagnostics, Method
from jaxda.transforms.apply import Transform, apply_transform
from jaxda.transforms.localization import Taper
from jaxda.transforms.perturb import inflate, rejuvenate


class TransformFilter(Method):
    """Base of the ensemble transform filters and smoothers."""

    inflation: Scalar
    rejuvenation: Scalar | None
    localization: Taper | None

    # Whether the transform matches importance weights, as opposed to the Kalman update.
    weighted: ClassVar[bool] = False

    def __init__(
        self, inflation: Any = 1.0, *, localization: Taper | None = None, rejuvenation: Any = 0.0
    ) -> None:
        self.inflation = hyperparameter("inflation", inflation, positive=True)
        self.rejuvenation = optional_hyperparameter("rejuvenation", rejuvenation)
        if localization is not None:
            instance_of("localization", localization, Taper, "da.GaspariCohn(half_width)")
        self.localization = localization

    @abc.abstractmethod
    def transform(
        self, states: Float[Array, "M d"], evidence: Evidence, key: PRNGKeyArray
    ) -> tuple[Transform, Report]:
        """The transform of these states, which are all that it will be applied to."""

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        if not self.weighted:
            requirements.gaussian_observations(self, model)
        if self.localization is None:
            return self
        requirements.independent_observations(model, observations)
        placed = self.localization.placed(model, observations.values.shape[-1])
        return eqx.tree_at(lambda method: method.localization, self, placed)

    def start(self, problem: Problem, members: int, key: PRNGKeyArray) -> EnsembleBelief:
        return EnsembleBelief.draw(problem, members, key, self.weighted)

    def update(
        self, trajectories: Float[Array, "M window n"], evidence: Evidence, key: PRNGKeyArray
    ) -> tuple[Float[Array, "M window n"], Report]:
        """The trajectories after the transform, global or local."""

        def update(states: Array, evidence: Evidence) -> tuple[Array, Report]:
            transform, report = self.transform(states.reshape(len(states), -1), evidence, key)
            return apply_transform(transform, states), report

        if self.localization is None:
            return update(trajectories, evidence)
        return update_locally(update, self.localization, trajectories, evidence)

    def analyze(
        self, problem: Problem, belief: Belief, cycle: Cycle, key: PRNGKeyArray
    ) -> tuple[EnsembleBelief, Diagnostics]:
        assert isinstance(belief, EnsembleBelief)
        assert cycle.value is not None
        update_key, rejuvenation_key = jax.random.split(key)
        evidence = problem.evidence(belief.members, cycle)
        trajectories, report = self.update(belief.trajectories, evidence, update_key)

        # Only the present: the past would otherwise be inflated once for every cycle of the lag.
        members = inflate(trajectories[:, -1], self.inflation)
        if self.rejuvenation is not None:
            members = rejuvenate(rejuvenation_key, members, belief.members, self.rejuvenation)
        analysis = replace(belief, trajectories=trajectories).with_members(members)
        # With nothing observed the forecast stands; inflating it would blow up over a long gap.
        unobserved = jnp.isnan(cycle.value).all()
        trajectories = jnp.where(unobserved, belief.trajectories, analysis.trajectories)

        faults = [(evidence.is_invalid(), Fault.OBSERVATION)]
        if self.localization is not None:
            faults.append((self.localization.exceeds_its_room(), Fault.TAPER))
        if self.weighted:
            faults.append((jnp.isneginf(report.log_likelihood), Fault.ZERO_WEIGHTS))
        predicted = evidence.predicted
        return replace(belief, trajectories=trajectories), Diagnostics(
            log_likelihood=jnp.where(unobserved, 0, report.log_likelihood),
            expected=None if predicted is None else moments(predicted, belief.log_weights),
            fault=first_fault(*faults),
            ess=report.ess,
            unconverged=report.unconverged,
        )
