"""Differential equations that diffrax solves."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxda.core import Dynamics, Grid, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import function, instance_of, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.core.layout import conform
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.errors import AssimilationWarning, InputError
from jaxda.models import diffrax_solving as solving
from jaxda.models.diffrax_solving import import_diffrax
from jaxda.models.sde import grid_argument
from jaxda.numerics.trees import Uncast, cast_floats

# The variance per unit time of a Brownian increment and of its Levy areas, which are independent.
_VARIANCES = {"W": 1.0, "H": 1 / 12, "K": 1 / 720}


class Diffrax(Dynamics):
    """An ordinary or a stochastic differential equation, solved by diffrax.

    A vector field's `args` are the inputs. Of a Brownian path only the shape and the kind of Levy
    area are used, since each member gets its own noise from the run's key. As in diffrax, the
    solver decides whether the equation is Ito's or Stratonovich's.

    Args:
        terms: an `ODETerm`, a `ControlTerm`, or a `MultiTerm` or tuple of them.
        solver: such as `diffrax.Tsit5()`.
        dt: the longest model step. Without a controller, it is one step of the solver.
        noise: for an ordinary equation, a covariance per unit time, added after each model step.
        stepsize_controller: such as `diffrax.PIDController(rtol, atol)`, to cut each model step.
        max_steps: the most steps that a controller may try in one model step. If it needs more,
            the forecast is NaN. It is also the most that a multistep solver takes before it starts
            afresh. A derivative costs more if this is larger.
        grid: where the state's entries lie, for localisation.
    """

    terms: Any
    noise: Noise | None
    solver: Any = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    stepsize_controller: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    grid: Grid | None = eqx.field(static=True)
    # The controller's arrays, if it was built under `jit`. They may be times, so they are not cast.
    _traced: Uncast = eqx.field(metadata=INCIDENTAL)
    _is_multistep: bool = eqx.field(init=False, static=True, metadata=INCIDENTAL)

    continuous: ClassVar[bool] = True

    def __init__(
        self,
        terms: Any,
        solver: Any,
        dt: float,
        noise: Any = 0.0,
        *,
        stepsize_controller: Any = None,
        max_steps: int = 256,
        grid: Grid | None = None,
        _traced: Uncast | None = None,
    ) -> None:
        diffrax = import_diffrax()
        instance_of("solver", solver, diffrax.AbstractSolver, "diffrax.Tsit5()")
        if _traced is not None and jax.tree.leaves(_traced):  # from `dataclasses.replace`
            stepsize_controller = solving.joined_controller(stepsize_controller, _traced.tree)
        if isinstance(stepsize_controller, diffrax.ConstantStepSize):
            stepsize_controller = None
        if stepsize_controller is not None:
            kind, example = diffrax.AbstractAdaptiveStepSizeController, "diffrax.PIDController(...)"
            instance_of("stepsize_controller", stepsize_controller, kind, example)
        self.terms = _rebuilt(terms, lambda field: function("A vector field", field), _keyless)
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.stepsize_controller, traced = solving.split_controller(stepsize_controller)
        self.solver, self._traced = solver, Uncast(traced)
        # A controller keeps to its tolerance however the solver starts.
        self._is_multistep = stepsize_controller is None and solving.is_multistep(solver)
        self.dt = static_float("dt", dt)
        self.max_steps = whole_number("max_steps", max_steps, 1)
        self.grid = grid_argument(grid)
        if self.shapes_noise and (self.noise is not None or stepsize_controller is not None):
            raise InputError(
                "With a Brownian term, Diffrax takes neither noise= nor a stepsize_controller: "
                "put the noise in the diffusion, and choose the step with dt."
            )
        if self._is_multistep:
            each = "time of the record" if self.steps_at_once > 1 else "model step"
            warnings.warn(
                f"{type(solver).__name__} is a multistep solver, and starts afresh at each {each}, "
                "where the state may be changed. So it can differ from one unbroken solve, by "
                "about its own error. A Runge-Kutta solver, such as diffrax.Heun(), does not.",
                AssimilationWarning,
                stacklevel=3,
            )

    @property
    def _motions(self) -> list["_Brownian"]:
        nodes = jax.tree.leaves(self.terms, is_leaf=lambda node: isinstance(node, _Brownian))
        return [node for node in nodes if isinstance(node, _Brownian)]

    @property
    def shapes_noise(self) -> bool:
        return bool(self._motions)

    @property
    def steps_at_once(self) -> int:
        is_unbroken = self._is_multistep and self.noise is None and not self.shapes_noise
        return self.max_steps if is_unbroken else 1

    def sites(self) -> Grid | None:
        return self.grid

    def shock_layout(self, t: Scalar, x: State, inputs: Inputs) -> Layout:
        return Layout.of([motion.calm(float) for motion in self._motions] or x)

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        diffrax, dtype = import_diffrax(), jax.tree.leaves(x)[0].dtype
        t, h = jnp.asarray(t), jnp.asarray(h, dtype)
        draws = [motion.calm(dtype) for motion in self._motions]
        draws = iter(shock if draws and shock is not None else draws)

        controller = solving.joined_controller(self.stepsize_controller, self._traced.tree)
        controller, model_time = solving.counting_from(controller, t, h)

        def from_now(field: Callable) -> Callable:
            return lambda s, y, args: cast_floats(field(model_time(s), y, args), dtype)

        def path_from_now(path: Any) -> Any:
            if isinstance(path, _Brownian):
                return _one_step_path()(next(draws), path.levy_area)
            return lambda *ends: cast_floats(path.evaluate(*(t + s for s in ends)), dtype)

        def solve(terms: Any, solver: Any, controller: Any, start: State) -> State:
            first, most = self._fixed_steps(h) if controller is None else (None, self.max_steps)
            solution = diffrax.diffeqsolve(
                terms,
                solver,
                jnp.zeros_like(h),
                h,
                first,
                start,
                inputs,
                stepsize_controller=controller or diffrax.ConstantStepSize(),
                max_steps=most,
                adjoint=diffrax.DirectAdjoint(),  # the one with derivatives in both modes
                throw=False,
            )
            solved = solution.result == diffrax.RESULTS.successful
            return jax.tree.map(lambda rows: jnp.where(solved, rows[0], jnp.nan), solution.ys)

        terms = _rebuilt(self.terms, from_now, path_from_now)
        if controller is None:
            end = solve(terms, self.solver, None, x)
        else:
            end = solving.with_controlled_derivative(solve, terms, self.solver, controller, x)
        end = conform("The solver", end, x)
        if shock is None or self.shapes_noise:
            return end
        return jax.tree.map(lambda leaf, kick: leaf + jnp.sqrt(h) * kick, end, shock)

    def _fixed_steps(self, h: Scalar) -> tuple[Scalar, int]:
        """The length of the solver's steps over a time h, and a bound on their number."""
        if not self._is_multistep or self.shapes_noise:
            return h, 1
        # The first step of a multistep solver is of a lower order, so it must not be the only one.
        most, eps = max(self.steps_at_once, 2), jnp.finfo(h.dtype).eps
        count = jnp.clip(jnp.ceil(h / self.dt * (1 - 1e-6 - 4 * eps)), 2, most)
        return h / count * (1 + 4 * eps), most


class _Brownian(eqx.Module):
    """What is kept of a Brownian path."""

    layout: Layout = eqx.field(static=True)
    levy_area: Any = eqx.field(static=True)

    def calm(self, dtype: Any) -> dict[str, State]:
        """Zeros in place of the standard normal numbers that drive one step."""
        zeros = self.layout.unflatten(jnp.zeros(self.layout.size, dtype))
        return {name: zeros for name in _VARIANCES if name in self.levy_area.__dataclass_fields__}


def _keyless(path: Any) -> Any:
    if not isinstance(path, import_diffrax().AbstractBrownianPath):
        return path
    return _Brownian(Layout.of(jax.eval_shape(lambda: path.evaluate(0.0, 1.0))), path.levy_area)


def _rebuilt(terms: Any, change_field: Callable, change_control: Callable) -> Any:
    diffrax = import_diffrax()
    if type(terms) is diffrax.ODETerm:
        return diffrax.ODETerm(change_field(terms.vector_field))
    if type(terms) is diffrax.ControlTerm:
        control = change_control(terms.control)
        term = diffrax.ControlTerm(change_field(terms.vector_field), control)
        # The constructor would take this stand-in for a function.
        is_kept = isinstance(control, _Brownian)
        return eqx.tree_at(lambda term: term.control, term, control) if is_kept else term
    if type(terms) is diffrax.MultiTerm:
        return diffrax.MultiTerm(*_rebuilt(terms.terms, change_field, change_control))
    if isinstance(terms, tuple):
        return tuple(_rebuilt(term, change_field, change_control) for term in terms)
    raise InputError(
        "terms must be diffrax.ODETerm(vector_field), a ControlTerm, or a MultiTerm or tuple of "
        f"them, not a {type(terms).__name__}."
    )


@cache
def _one_step_path() -> Callable:
    class OneStep(import_diffrax().AbstractBrownianPath):
        """Brownian motion over one step, from standard normal numbers."""

        white: dict[str, State]
        levy_area: Any = eqx.field(static=True)
        t0: ClassVar[float] = 0.0
        t1: ClassVar[float] = jnp.inf

        def evaluate(self, t0: Any, t1: Any, left: bool = True, use_levy: bool = False) -> Any:
            def scaled(name: str) -> State:
                std = jnp.sqrt(_VARIANCES[name] * (t1 - t0))
                return jax.tree.map(lambda leaf: std.astype(leaf.dtype) * leaf, self.white[name])

            parts = {name: scaled(name) for name in self.white}
            return self.levy_area(dt=t1 - t0, **parts) if use_levy else parts["W"]

    return OneStep
