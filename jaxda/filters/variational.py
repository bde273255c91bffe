"""Cycled 3D-Var and 4D-Var: one state, and a background covariance that does not evolve."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxda.core import Cycle, Inputs, Noise, Observations, Problem, Scalar, StateSpaceModel
from jaxda.core.alignment import LABELS, noise_aligned
from jaxda.core.arguments import flag, hyperparameter, one_of, whole_number
from jaxda.core.covariance.noise import as_covariance, noise_argument
from jaxda.core.covariance.operators import DenseCovariance
from jaxda.core.labelled_parts import PartAxes, part_axes
from jaxda.core.parameter_ranges import POSITIVE
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.beliefs.gaussian import gaussian_marginal
from jaxda.engine.beliefs.history import History, refuse_lag_steps, resized, run_calmly
from jaxda.engine.free_run import CLIMATE_STATES, climatological_covariance
from jaxda.errors import InputError
from jaxda.extend import Context, Diagnostics, GaussianBelief, Method
from jaxda.filters.matrix_free import MatrixFree3D, MatrixFree4D
from jaxda.numerics.algebra.linalg import square_factor
from jaxda.numerics.trees import is_zero, with_fields
from jaxda.variational.laplace import laplace, window_action
from jaxda.variational.minimizer import Minimizer, at_minimum

OBSERVATIONS = ("all", "newest")


# Up to this many entries, matrices are faster than iterations, and their variances are exact.
_SMALL = 512


def cov_argument(cov: Any) -> Noise | None:
    """None stands for the climatology."""
    if isinstance(cov, str):
        one_of("cov", cov, ["climatology"])
    return None if cov is None or isinstance(cov, str) else noise_argument("cov", cov)


def static_covariance(method: Any, model: StateSpaceModel, observations: Observations) -> Noise:
    cov, name, initial = method.cov, type(method).__name__, model.initial
    if cov is not None:
        for _, own in method._axes:
            cov = noise_aligned("cov", cov, own, "the state", initial._axes, initial._entries)
        as_covariance(f"{name}'s cov", cov, model.initial.layout)
        return cov
    if jax.tree.leaves(observations.inputs):
        raise InputError(
            f"The model has inputs, so {name} cannot run it on its own to find a climatology. "
            "Pass cov=da.climatology(model, times, inputs=inputs).cov, or a cov of your own."
        )
    # The derivative of a long free run of a chaotic model is noise, or overflows.
    arrays, rest = eqx.partition(model, eqx.is_array)
    return climatological_covariance(eqx.combine(jax.lax.stop_gradient(arrays), rest))


class _Variational(Method):
    cov: Noise | None
    scale: Scalar = eqx.field(metadata=POSITIVE)
    minimizer: Minimizer
    matrix_free: bool | None = eqx.field(static=True)
    probes: int = eqx.field(static=True)
    _axes: PartAxes = eqx.field(init=False, **LABELS)

    has_members: ClassVar[bool] = False
    needs_density: ClassVar[bool] = True

    def __init__(
        self, cov: Any, scale: Any, minimizer: Minimizer, matrix_free: bool | None, probes: int
    ) -> None:
        self.cov, self._axes = cov_argument(cov), part_axes(noise=cov)
        self.scale = hyperparameter("scale", scale, positive=True)
        self.minimizer = minimizer
        self.matrix_free = None if matrix_free is None else flag("matrix_free", matrix_free)
        self.probes = whole_number("probes", probes, 1)

    def _probes(self, size: int) -> int | None:
        if self.cov is None:
            is_matrix = size <= CLIMATE_STATES
        else:
            shape = getattr(self.cov, "shape", None)
            is_matrix = isinstance(self.cov, DenseCovariance) or shape == (size, size)
        chosen = size > _SMALL and not is_matrix if self.matrix_free is None else self.matrix_free
        return self.probes if chosen else None

    def _with_covariance(self) -> Self:
        if self.matrix_free:
            raise InputError(
                "With matrix_free=True there is no covariance matrix to save, or to resume from."
            )
        return with_fields(self, matrix_free=False)

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Any:
        cov = static_covariance(self, model, observations)
        if self._probes(model.initial.layout.size) is None:
            return with_fields(self, cov=cov, _axes=())
        return self._without_matrices(cov, self.scale, self.minimizer, self.probes)

    def _without_matrices(self, *settings: Any) -> Method:
        return MatrixFree3D(*settings)

    def _background_factor(self, problem: Problem) -> Float[Array, "n n"]:
        factor = as_covariance("cov", self.cov, problem.layout).factor()
        return jnp.sqrt(self.scale) * square_factor(factor)

    def _minimize(
        self, problem: Problem, origin: Float[Array, " n"], cycles: Cycle, held: Inputs
    ) -> tuple[Float[Array, "slots n"], Float[Array, "slots n n"], Bool[Array, ""]]:
        """The mean and a covariance factor at each of the cycles' times; whether it fell short."""
        action = window_action(problem, cycles, held, origin, self._background_factor(problem).T)
        minimum = self.minimizer(action, jnp.zeros(action.size, origin.dtype))
        means, factors = laplace(action, at_minimum(action, minimum.controls))
        converged = minimum.converged(jnp.asarray(self.minimizer.tolerance, origin.dtype))
        return means, jax.vmap(square_factor)(factors), ~converged


def _diagnose(prior: GaussianBelief, context: Context, unconverged: Array) -> Diagnostics:
    """The observation against the forecast, with the operator linearised there."""
    _, diagnostics = GaussianBelief.of(prior.mean, prior.factor).analyzed(context)
    return diagnostics._replace(unconverged=unconverged)


class Var3D(_Variational):
    """Cycled 3D-Var. With a linear observation operator, it is optimal interpolation.

    The model carries one state x_f forward, without noise and without a derivative. The analysis
    minimises |x - x_f|^2_B / 2 + |y - h(x)|^2_R / 2, with B = scale cov, and its covariance is the
    inverse of the Gauss-Newton Hessian. B ties no time to another, so a lag changes nothing.

    Args:
        cov: a covariance of the state, in any form that `Gaussian` takes; it may be singular. Or
            "climatology", for `climatology(model).cov`, which each run computes anew.
        scale: multiplies `cov`. A climatology needs a small one, such as 0.02.
        optimizer: "gauss-newton", "lbfgs" or any optax optimiser.
        tolerance: stop when the cost is estimated to be this near its minimum.
        max_iterations: or after this many, which is reported.
        matrix_free: form no matrix, and solve by conjugate gradients, in memory that is linear in
            the state. By default this is done above 512 entries, unless `cov` is a matrix or the
            covariance is to be saved.
        probes: without matrices, the variances are estimated from this many random draws.
    """

    def __init__(
        self,
        cov: Any = "climatology",
        scale: Any = 1.0,
        *,
        optimizer: Any = "gauss-newton",
        tolerance: float = 1e-3,
        max_iterations: int = 100,
        matrix_free: bool | None = None,
        probes: int = 16,
    ) -> None:
        super().__init__(
            cov, scale, Minimizer(optimizer, tolerance, max_iterations), matrix_free, probes
        )

    def forecast(self, belief: GaussianBelief, context: Context) -> GaussianBelief:
        refuse_lag_steps(belief.shape.by_steps)
        mean = run_calmly(belief.mean[None], context)[0]
        return belief.followed_by(mean, self._background_factor(context.problem))

    def analyze(
        self, belief: GaussianBelief, context: Context
    ) -> tuple[GaussianBelief, Diagnostics]:
        cycles = jax.tree.map(lambda leaf: leaf[None], context.cycle)
        (mean,), (factor,), unconverged = self._minimize(context.problem, belief.mean, cycles, None)
        return replace(belief, mean=mean, factor=factor), _diagnose(belief, context, unconverged)


class WindowBelief(GaussianBelief):
    """A Gaussian for each time of the window, as the last minimisation left it.

    The links hold the past ones, oldest first. `backgrounds` are the states from which a window
    starts once it begins at their time.
    """

    backgrounds: Float[Array, "lag+1 n"]
    history: History

    def with_lag(self, lag: int, by_steps: bool = False) -> Self:
        history, backgrounds = self.history.with_lag(lag, by_steps), self.backgrounds
        changed = super().with_lag(lag)
        return replace(changed, history=history, backgrounds=resized(backgrounds, lag + 1))

    def oldest(self, count: int) -> Marginal:
        means = jnp.concatenate([self.links.mean, self.mean[None]])
        factors = jnp.concatenate([self.links.factor, self.factor[None]])
        return jax.vmap(gaussian_marginal)(means[:count], factors[:count])


class Var4D(_Variational):
    """Cycled 4D-Var over the run's `lag`, with the tangent and adjoint models by autodiff.

    Every cycle minimises |x - x_b|^2_B / 2 + sum_k |y_k - h(x_k)|^2_R / 2 over the state x of `lag`
    observations ago, with B = scale cov. If the model has noise, that of every step is estimated
    too (weak constraint). The result is the path's end, and `smoothed` its start, each with the
    covariance that the Gauss-Newton Hessian gives. With lag 0 the analysis is that of `Var3D`.

    Args:
        observations: which ones a window fits; neither choice counts any twice. With "all", it
            fits its lag + 1, and x_b is the forecast that was made for its start. With "newest",
            it fits that one, and x_b lies on the previous window's path (Bocquet and Sakov's
            single data assimilation), for a model without noise.
        cov, scale, optimizer, tolerance, max_iterations, matrix_free, probes: as in `Var3D`.
    """

    observations: str = eqx.field(static=True)

    reruns: ClassVar[bool] = True

    def __init__(
        self,
        cov: Any = "climatology",
        scale: Any = 1.0,
        *,
        observations: str = "all",
        optimizer: Any = "gauss-newton",
        tolerance: float = 1e-3,
        max_iterations: int = 100,
        matrix_free: bool | None = None,
        probes: int = 16,
    ) -> None:
        super().__init__(
            cov, scale, Minimizer(optimizer, tolerance, max_iterations), matrix_free, probes
        )
        self.observations = one_of("observations", observations, OBSERVATIONS)

    def prepare(self, model: StateSpaceModel, observations: Observations) -> Any:
        if self.observations == "newest" and not is_zero(model.dynamics.shock_noise):
            raise InputError(
                'With observations="newest", earlier ones act only through the window\'s start, so '
                'what they say of the model\'s noise would be lost. Use "all", or noise=0.'
            )
        return super().prepare(model, observations)

    def _without_matrices(self, *settings: Any) -> Method:
        return MatrixFree4D(*settings, newest=self.observations == "newest")

    def start(self, context: Context) -> WindowBelief:
        initial, history = (
            GaussianBelief.initial(context),
            History.like(context.cycle, observed=True),
        )
        return WindowBelief(**vars(initial), backgrounds=initial.mean[None], history=history)

    def forecast(self, belief: WindowBelief, context: Context) -> WindowBelief:
        ahead = GaussianBelief.of(belief.mean, belief.factor).advance(context)
        backgrounds = jnp.concatenate([belief.backgrounds[1:], ahead.mean[None]])
        # Where the window starts at this very time, the forecast's covariance is B.
        inside = belief.history.begun & (belief.lag > 0)
        return replace(
            belief,
            mean=ahead.mean,
            factor=jnp.where(inside, ahead.factor, self._background_factor(context.problem)),
            backgrounds=jnp.where(belief.history.begun, backgrounds, ahead.mean[None]),
            history=belief.history.after(context.cycle, context.inputs),
        )

    def analyze(self, belief: WindowBelief, context: Context) -> tuple[WindowBelief, Diagnostics]:
        (cycles, held), newest = belief.history.cycles(context.cycle), self.observations == "newest"
        if newest:
            cycles = replace(cycles, value=jnp.asarray(cycles.value).at[:-1].set(jnp.nan))
        means, factors, unconverged = self._minimize(
            context.problem, belief.backgrounds[0], cycles, held
        )
        return replace(
            belief,
            mean=means[-1],
            factor=factors[-1],
            links=belief.links._replace(mean=means[:-1], factor=factors[:-1]),
            backgrounds=means if newest else belief.backgrounds,
        ), _diagnose(belief, context, unconverged)
