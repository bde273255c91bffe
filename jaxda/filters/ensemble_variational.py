"""An ensemble filter whose covariance is partly the members' own and partly static."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from jaxda.core import Observations, StateSpaceModel
from jaxda.core.alignment import LABELS
from jaxda.core.covariance.noise import as_covariance
from jaxda.core.ensemble import center
from jaxda.core.evidence import Whitener
from jaxda.core.labelled_parts import PartAxes, part_axes
from jaxda.engine import settings
from jaxda.engine.settings import Number
from jaxda.engine.stage import Stage
from jaxda.errors import InputError
from jaxda.extend import Context, Diagnostics, EnsembleBelief, Method, parameter
from jaxda.filters.variational import cov_argument, static_covariance
from jaxda.localization.local_analysis import Report
from jaxda.localization.tapers import Taper
from jaxda.numerics.algebra.linalg import full_precision
from jaxda.numerics.loops import map_in_blocks
from jaxda.numerics.trees import with_fields
from jaxda.variational.background import separate_log_evidence

_MOST_ITERATIONS = 1000
_DRAWS = 32  # for the static part of each observation's forecast variance

Product = Callable[[Float[Array, " p"]], Array]


class EnVar(Method):
    """The hybrid ensemble-variational filter (Hamill and Snyder 2000), for small ensembles.

    The forecast covariance is B = weight (C o P) + (1 - weight) scale cov, where P is the members'
    and C the taper. The mean moves to the minimum of 3D-Var's cost with that B, and the anomalies
    by half of its gain, as in `DEnKF`. Conjugate gradients solve for both in the space of the
    observations, so no matrix is formed. With a lag, the past moves by the members' part alone.

    Args:
        cov, scale: the static covariance, as in `Var3D`.
        weight: the members' share. 0 is 3D-Var, and 1 is an ensemble Kalman filter.
        localization: a taper, which multiplies the members' covariances.
        inflation, relaxation: as in `ETKF`.
    """

    cov: Any = "climatology"
    scale: Number = parameter(1.0, positive=True)
    _: KW_ONLY
    weight: Number = parameter(0.5, high=1.0)
    inflation: Number = settings.inflation()
    localization: Taper | None = None
    relaxation: Number = settings.relaxation()
    _axes: PartAxes = eqx.field(init=False, **LABELS)

    is_serial: ClassVar[bool] = True  # the taper is read about each observation
    needs_density: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.cov, self._axes = cov_argument(self.cov), part_axes(noise=self.cov)

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Self:
        if self.localization is not None and self.localization.geometry.variables is not None:
            raise InputError("EnVar needs a symmetric taper, so drop the taper's variables.")
        return with_fields(self, cov=static_covariance(self, model, observations), _axes=())

    @full_precision
    def analyze(
        self, belief: EnsembleBelief, context: Context
    ) -> tuple[EnsembleBelief, Diagnostics]:
        stage, rest = Stage.of(belief, context, self.localization), (1 - self.weight) * self.scale
        anomalies, innovation = stage.evidence.whitened
        root, mean = math.sqrt(context.members - 1), belief.members.mean(axis=0)
        reach = None if self.localization is None else context.reach(self.localization)
        among, across = _covariances(center(belief.trajectories)[1] / root, anomalies / root, reach)

        # In a window, the static part takes every observation to be of the window's end.
        now = replace(context, cycle=replace(context.cycle, ages=None))
        cov = as_covariance("cov", self.cov, context.problem.layout).factorized()
        draws = jax.random.normal(stage.key, (_DRAWS, cov.white_size), mean.dtype)
        push, whiten = jax.linearize(now.predict, mean)[1], Whitener.of(now.value, now.noise)
        pull = jax.vjp(lambda white: whiten(push(cov.color(white))), 0 * draws[0])[1]

        def static(z: Float[Array, " p"]) -> Float[Array, " n"]:
            return rest * cov.color(pull(z)[0])

        def total(z: Float[Array, " p"]) -> Float[Array, " p"]:
            return z + self.weight * among(z) + whiten(push(static(z)))

        def move(misfit: Float[Array, " p"]) -> tuple[Float[Array, "slots n"], Array]:
            tolerance = float(jnp.finfo(mean.dtype).eps) ** 0.5
            z = cg(total, misfit, tol=tolerance, maxiter=_MOST_ITERATIONS)[0]
            short = jnp.sum((total(z) - misfit) ** 2) > tolerance * jnp.sum(misfit**2)
            return (self.weight * across(z)).at[-1].add(static(z)), short

        moves, short = jax.vmap(move)(innovation[None] - anomalies / 2)
        responses = jax.vmap(push)(cov.color(draws))
        spread = self.weight * jnp.sum(anomalies**2, axis=0) / root**2
        spread += rest * jnp.mean(whiten(responses) ** 2, axis=0)
        log_likelihood = separate_log_evidence(innovation, spread) + stage.evidence.log_constant
        report = Report(log_likelihood, jnp.asarray(context.members, mean.dtype), short.any())
        moved = stage._replace(trajectories=belief.trajectories + moves, report=report)
        posterior, found = (
            moved.relaxed(stage, self.relaxation).inflated(self.inflation).concluded()
        )
        assert found.expected is not None
        variance = self.weight * found.expected[1] + rest * jnp.mean(responses**2, axis=0)
        return posterior, found._replace(expected=(found.expected[0], variance))


def _covariances(
    states: Float[Array, "M slots n"],
    seen: Float[Array, "M p"],
    reach: tuple[Int[Array, "p K"], Float[Array, "p K"]] | None,
) -> tuple[Product, Product]:
    """Products with the tapered covariances among the observations, and of the states with them."""
    if reach is None:
        return lambda z: (seen @ z) @ seen, lambda z: jnp.tensordot(seen @ z, states, 1)
    (places, weights), (members, slots, n) = reach, states.shape
    joint = jnp.concatenate([states.T, jnp.repeat(seen.T[:, None], slots, axis=1)])

    def row(near: Int[Array, " K"], own: Float[Array, " M"]) -> Float[Array, "K slots"]:
        return joint[near] @ own

    table = weights[..., None] * map_in_blocks(
        row, (places, seen.T), places[0].size * slots * members
    )

    def among(z: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.sum(table[..., -1] * jnp.pad(z, (n, 0))[places], axis=1)

    def across(z: Float[Array, " p"]) -> Float[Array, "slots n"]:
        return jnp.zeros_like(joint[..., 0]).at[places].add(table * z[:, None, None])[:n].T

    return among, across
