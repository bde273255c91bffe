"""A model that JAX cannot trace, run on the host through a callback."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core import Dynamics, Grid, Inputs, Layout, Noise, Scalar, State
from jaxda.core.arguments import flag, is_number_list, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument
from jaxda.core.labelled_parts import part_axes
from jaxda.core.parameter_ranges import INCIDENTAL
from jaxda.errors import InputError
from jaxda.models.sde import grid_argument
from jaxda.numerics.callbacks import CallbackError, call_host


class External(Dynamics):
    """x(t + dt) = step(t, x(t), inputs) + N(0, noise), where `step` is NumPy or compiled code.

    It works with every method that takes no derivative of the model.

    Args:
        step: gets a float and NumPy arrays, which it may overwrite, and gives the next state. It
            must give the same result for the same arguments: leave the randomness to `noise`.
        noise: the covariance added at each step; 0 for none.
        dt: the time that one step takes. Observations must lie on this grid.
        grid: where the state's entries lie, for localisation.
        vectorized: `step` takes and gives many states at once, on a leading axis.
        workers: how many threads share the members. It helps if `step` releases the interpreter
            lock, as a ctypes call or a subprocess does.
    """

    step: Callable[[float, Any, Any], Any] = eqx.field(static=True)
    noise: Noise | None
    dt: float = eqx.field(static=True)
    grid: Grid | None = eqx.field(static=True)
    vectorized: bool = eqx.field(static=True, metadata=INCIDENTAL)
    workers: int = eqx.field(static=True, metadata=INCIDENTAL)

    on_host: ClassVar[bool] = True

    def __init__(
        self,
        step: Callable[[float, Any, Any], Any],
        noise: Any,
        dt: float = 1.0,
        *,
        grid: Grid | None = None,
        vectorized: bool = False,
        workers: int = 1,
    ) -> None:
        if not callable(step):
            raise InputError(f"step must be a function, but is {step!r:.60}.")
        self.step = _Opaque(step)
        self.noise, self._axes = model_noise_argument(noise), part_axes(noise=noise)
        self.dt = static_float("dt", dt)
        self.grid = grid_argument(grid)
        self.vectorized = flag("vectorized", vectorized)
        self.workers = whole_number("workers", workers, 1)

    def sites(self) -> Grid | None:
        return self.grid

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        layout = Layout.of(x)
        host = _Host(self.step, layout, self.vectorized, self.workers)

        @jax.custom_jvp
        def call(t: Scalar, flat: Float[Array, " n"], inputs: Inputs) -> Float[Array, " n"]:
            return call_host(host, flat, t, inputs)

        call.defjvp(_no_derivative)
        x = layout.unflatten(call(jnp.asarray(t), layout.flatten(x), inputs))
        return x if shock is None else jax.tree.map(jnp.add, x, shock)


def _no_derivative(primals: Any, tangents: Any) -> NoReturn:
    raise InputError(
        "An External model runs outside JAX, so it has no derivative, which jax.grad, Kalman, "
        "Var4D and the methods that steer a model need. Use an ensemble method such as ETKF, IEnKS "
        'or ParticleFilter, tune with gradient="smoothed", or write the model in JAX as a Map.'
    )


class _Opaque:
    """A callable that compares by identity, so that it can be static whatever it holds."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function
        # Each mention of `model.step` makes a new object.
        self._identity = (
            id(getattr(function, "__self__", None)),
            id(getattr(function, "__func__", function)),
        )

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self._identity == other._identity


class _Host:
    """Step every state of a batch. Each `vmap` adds a leading axis, of length 1 if it is shared."""

    def __init__(
        self, step: Callable[..., Any], layout: Layout, vectorized: bool, workers: int
    ) -> None:
        self.step, self.layout, self.vectorized, self.workers = step, layout, vectorized, workers

    def __call__(self, states: np.ndarray, t: np.ndarray, inputs: Any) -> np.ndarray:
        rank = t.ndim
        shared = np.broadcast_shapes(t.shape, *(u.shape[:rank] for u in jax.tree.leaves(inputs)))
        batch = np.broadcast_shapes(shared, states.shape[:rank])
        states = np.broadcast_to(states, (*batch, self.layout.size)).copy()
        rows = states.reshape(-1, self.layout.size)
        groups = np.broadcast_to(np.arange(math.prod(shared)).reshape(shared), batch).ravel()
        # A run that has diverged is reported by the filter; compiled code might crash on it.
        sound = np.isfinite(rows).all(axis=1)

        spread = jax.tree.map(lambda u: np.broadcast_to(u, shared + u.shape[rank:]), (t, inputs))

        def advance(task: tuple[Any, np.ndarray, Any]) -> None:
            chosen, time, held = task
            held = jax.tree.map(np.array, held)
            rows[chosen] = self._stepped(float(time), rows[chosen].copy(), held)

        tasks: list[Any] = []
        for group in np.unique(groups[sound]):
            members = np.flatnonzero(sound & (groups == group))
            given = jax.tree.map(itemgetter(np.unravel_index(group, shared)), spread)
            parts = min(self.workers, len(members))
            shares = np.array_split(members, parts) if self.vectorized else members
            tasks += [(chosen, *given) for chosen in shares]
        if self.workers == 1:
            list(map(advance, tasks))
        else:
            with ThreadPoolExecutor(self.workers) as pool:
                list(pool.map(advance, tasks))
        return states

    def _stepped(self, t: float, flat: Any, inputs: Any) -> np.ndarray:
        state = self.layout.unflatten(flat)
        shapes = tuple(flat.shape[:-1] + shape for shape in self.layout.shapes)
        expected = Layout(self.layout.structure, shapes)
        try:
            stepped = self.step(t, state, inputs)
        except (Exception, SystemExit) as error:
            raise CallbackError(
                f"The External model's step failed at t = {t:.12g}: {type(error).__name__}: {error}"
            ) from error
        # The usual case, without the cost of a pytree for each member.
        if type(stepped) is type(state) is np.ndarray and (
            stepped.shape == shapes[0] and stepped.dtype.kind == "f"
        ):
            return stepped.reshape(flat.shape)
        stepped = jax.tree.map(np.asarray, stepped, is_leaf=is_number_list)
        leaves = jax.tree.leaves(stepped)
        if Layout.of(stepped) != expected or any(leaf.dtype.kind not in "fiu" for leaf in leaves):
            kinds = ", ".join(sorted({leaf.dtype.name for leaf in leaves})) or "nothing"
            raise CallbackError(
                f"The External model's step must return real numbers in the state's shape, "
                f"{expected}, but returned {Layout.of(stepped)} ({kinds})."
            )
        return np.concatenate([leaf.reshape(*flat.shape[:-1], -1) for leaf in leaves], axis=-1)
