"""What it takes for diffrax to solve one model step as it would a part of the whole run.

The solver counts time from the start of the step, in the state's precision, so the times that its
controller knows are moved to that clock. A derivative gets an error control of its own.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from jaxda.core import Scalar, State
from jaxda.errors import InputError
from jaxda.numerics.host_array import HostArray


def import_diffrax() -> Any:
    try:
        import diffrax
    except ImportError as error:
        raise InputError(
            'da.models.Diffrax needs diffrax: run pip install "jaxda[diffrax]", or use '
            "da.models.SDE, which does not."
        ) from error
    return diffrax


def is_multistep(solver: Any) -> bool:
    """Whether a step reads more of the past than the present state."""
    diffrax = import_diffrax()
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_multistep(solver.solver)
    if isinstance(solver, diffrax.AbstractRungeKutta):  # it keeps only a slope, to save work
        return False
    term = diffrax.ODETerm(lambda t, y, args: y)
    try:
        kept = eqx.filter_eval_shape(solver.init, term, 0.0, 1.0, jnp.zeros(1), None)
    except Exception:
        return False  # it needs special terms, as the one-step solvers of Langevin's equation do
    return bool(jax.tree.leaves(kept))


def split_controller(controller: Any) -> tuple[Any, PyTree]:
    """The controller in a form that can be a static field, and any arrays of it that are traced."""
    traced, known = eqx.partition(controller, lambda leaf: isinstance(leaf, Tracer))
    return jax.tree.map(lambda x: HostArray(x) if eqx.is_array(x) else x, known), traced


def joined_controller(static: Any, traced: PyTree) -> Any:
    """The inverse of `split_controller`."""
    known = jax.tree.map(lambda x: jnp.asarray(x.values) if isinstance(x, HostArray) else x, static)
    return eqx.combine(known, traced)


def counting_from(controller: Any, start: Scalar, h: Scalar) -> tuple[Any, Callable]:
    """The controller on the clock of a step of length h, and the map from that to model time."""
    clipping, jumps = import_diffrax().ClipStepSizeController, [jnp.zeros(0, start.dtype)]

    def elapsed(times: Any) -> Any:
        return None if times is None else (times.astype(start.dtype) - start).astype(h.dtype)

    def moved(own: Any) -> Any:
        if not isinstance(own, clipping):
            return own
        jumps.extend([] if own.jump_ts is None else [own.jump_ts.astype(start.dtype)])
        return eqx.tree_at(
            lambda own: (own.controller, own.step_ts, own.jump_ts),
            own,
            (moved(own.controller), elapsed(own.step_ts), elapsed(own.jump_ts)),
            is_leaf=lambda node: node is None,
        )

    controller = moved(controller)
    times = jax.lax.stop_gradient(jnp.concatenate(jumps))

    def model_time(s: Scalar) -> Scalar:
        t = start + s.astype(start.dtype)
        if not len(times):
            return t
        # The solver stops just short of a jump, and rounding must not carry the sum across it.
        # It does land on the end of the step, so a jump that lies there is left to the next one.
        passed = elapsed(times) <= jnp.minimum(s, h * (1 - 128 * jnp.finfo(h.dtype).eps))
        earliest = jnp.where(passed, jnp.nextafter(times, jnp.inf), -jnp.inf).max()
        latest = jnp.where(passed, jnp.inf, jnp.nextafter(times, -jnp.inf)).min()
        return t + jax.lax.stop_gradient(jnp.clip(t, earliest, latest) - t)

    return controller, model_time


def with_controlled_derivative(
    solve: Callable, terms: Any, solver: Any, controller: Any, x: State
) -> State:
    """`solve(terms, solver, controller, x)`, with a derivative that meets the tolerance too.

    A state at rest makes no error, so the controller takes steps that are far too long for any
    departure from it, and so for a covariance. Whenever a derivative is taken, one departure is
    therefore solved beside the state, for the controller to see.
    """

    def watched(x: State) -> State:
        def departure(leaf: Array) -> Array:
            # It is irregular so as to stir every mode, and large so that atol does not hide it.
            pattern = np.random.default_rng(0).uniform(0.5, 1.5, leaf.shape)
            pattern *= np.random.default_rng(1).choice([-1, 1], leaf.shape)
            size = 1 + jnp.abs(leaf) + 1e3 * jnp.max(jnp.asarray(controller.atol or 0.0))
            return jax.lax.stop_gradient((size * pattern).astype(leaf.dtype))

        both = x, jax.tree.map(departure, x)
        paired = _linearized(terms), _solver_for_pairs(solver, controller), _for_pairs(controller)
        return solve(*paired, both)[0]

    # A custom derivative must be handed all that it depends on, such as a field's parameters.
    plain = eqx.filter_closure_convert(lambda x: solve(terms, solver, controller, x), x)
    return _solved((plain, eqx.filter_closure_convert(watched, x), x))


@eqx.filter_custom_jvp
def _solved(parts: tuple[Callable, Callable, State]) -> State:
    return parts[0](parts[2])


@_solved.def_jvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    return eqx.filter_jvp(lambda watched, x: watched(x), primals[0][1:], tangents[0][1:])


def _solver_for_pairs(solver: Any, controller: Any) -> Any:
    """An implicit solver whose iterations stop as they would for the state alone."""
    diffrax = import_diffrax()
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(
            lambda own: own.solver, solver, _solver_for_pairs(solver.solver, controller)
        )
    if not hasattr(finder := getattr(solver, "root_finder", None), "norm"):
        return solver
    norm = finder.norm if callable(finder.norm) else controller.norm  # pyright: ignore
    return eqx.tree_at(lambda own: own.root_finder.norm, solver, lambda pair: norm(pair[0]))


def _for_pairs(controller: Any) -> Any:
    """The controller for a state and a departure, each of which must meet its tolerance."""
    diffrax = import_diffrax()
    if isinstance(controller, diffrax.ClipStepSizeController):
        return eqx.tree_at(
            lambda own: own.controller, controller, _for_pairs(controller.controller)
        )
    if not isinstance(controller, diffrax.PIDController):
        return controller
    norm = controller.norm
    return eqx.tree_at(lambda own: own.norm, controller, lambda pair: jnp.maximum(*map(norm, pair)))


def _linearized(terms: Any) -> Any:
    diffrax = import_diffrax()
    if isinstance(terms, diffrax.MultiTerm):
        return diffrax.MultiTerm(*_linearized(terms.terms))
    if isinstance(terms, tuple):
        return tuple(map(_linearized, terms))
    return _linearized_term()(terms)


@cache
def _linearized_term() -> Callable:
    class Linearized(import_diffrax().AbstractTerm):
        """A term for a pair: the state, and a small departure from it."""

        term: Any

        def vf(self, t: Scalar, y: tuple[State, State], args: Any) -> tuple[Any, Any]:
            return jax.jvp(lambda state: self.term.vf(t, state, args), y[:1], y[1:])

        def contr(self, t0: Scalar, t1: Scalar, **options: Any) -> Any:
            return self.term.contr(t0, t1, **options)

        def prod(self, vf: tuple[Any, Any], control: Any) -> tuple[State, State]:
            return self.term.prod(vf[0], control), self.term.prod(vf[1], control)

    return Linearized
