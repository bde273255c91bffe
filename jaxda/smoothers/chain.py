"""Records laid out as one chain of model steps, each with a Gaussian transition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxda import observe
from jaxda.core import (
    Cycle,
    Gaussian,
    Inputs,
    Observations,
    Problem,
    StateSpaceModel,
    problem,
)
from jaxda.core.grids.state_space import state_periods
from jaxda.core.observations import check_records
from jaxda.core.problem import check_model
from jaxda.core.timing.schedule import Stepping, plan_cycles
from jaxda.engine.checks import problem_checks
from jaxda.engine.checks.memory_budget import check_states
from jaxda.engine.user_code import as_it_reads_now
from jaxda.errors import InputError
from jaxda.models import Analog, Diffrax, External, Linear, Map
from jaxda.models.affine import Affine
from jaxda.models.sde import DifferentialEquation
from jaxda.numerics.algebra import lapack
from jaxda.numerics.algebra.elimination import solve_definite
from jaxda.numerics.algebra.linalg import cholesky_log_det, full_precision
from jaxda.numerics.trees import cast_floats, first_row, is_traced
from jaxda.observe.networks import record_data

_MOST_NODES = 10**7


class Node(eqx.Module):
    """One model step and what is observed at its end, if anything."""

    cycle: Cycle
    held: Inputs  # the covariates of the time that the step leaves
    fresh: Bool[Array, ""]  # a record begins here, so there is no step
    record: Int[Array, ""]


class Noises(NamedTuple):
    """Q and R as matrices. R is None for a `Likelihood`, or if the records carry their own."""

    model: Float[Array, "n n"]
    observation: Float[Array, "p p"] | None


class Chain(eqx.Module):
    """A model and N nodes. Separate records follow one another, each from `model.initial`."""

    model: StateSpaceModel
    nodes: Node
    records: int = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return Problem(self.model, first_row(self.nodes.cycle))

    @property
    def values(self) -> Float[Array, "N p"]:
        assert self.nodes.cycle.value is not None
        return self.nodes.cycle.value

    def check_room(self, members: int, kept: int) -> None:
        """A sweep holds each particle, its forecast and its noise at every node."""
        count = len(self.nodes.fresh)
        what = f"{members} members at {count} model steps, and the paths that are kept,"
        remedy = "Use fewer members, keep fewer paths, or split the record."
        check_states(what, self.model, 3 * members * count + kept, remedy)

    def noises(self) -> Noises:
        problem = self.problem
        assert problem.process_noise is not None
        errors = problem.observation_noise
        return Noises(problem.process_noise.dense(), None if errors is None else errors.dense())

    def durations(self) -> Float[Array, " N"]:
        """What multiplies Q at each node: an SDE's noise is per unit time."""
        sizes = jnp.asarray(self.nodes.cycle.step_size).astype(self.model.initial.dtype)
        return self.model.dynamics.noise_duration(sizes)

    def move(self, x: Float[Array, " n"], node: Node) -> Float[Array, " n"]:
        """The mean of the state at `node`, given the one before."""
        layout, cycle = self.model.initial.layout, node.cycle
        state = layout.unflatten(x)
        state = self.model.dynamics.advance(cycle.start, state, node.held, cycle.step_size, None)
        return layout.flatten(state).astype(x.dtype)

    def predict(self, x: Float[Array, " n"], node: Node) -> Float[Array, " p"]:
        """The noise-free observation of one state."""
        return problem.observe(self.model, self.model.initial.layout.unflatten(x), node.cycle)

    def operator(self) -> Float[Array, "p n"] | None:
        """The matrix of the observation operator, if it is known to be linear and constant."""
        linear = observe.Identity | observe.Subset | observe.Linear
        if self.nodes.cycle.network is not None or not isinstance(self.model.observation, linear):
            return None
        initial, node = self.model.initial, first_row(self.nodes)
        return jax.jacfwd(self.predict)(jnp.zeros(initial.layout.size, initial.dtype), node)

    def errors(self, noises: Noises) -> Float[Array, "N p p"]:
        """R at each node, with the identity at the missing entries."""
        given, seen = self.nodes.cycle.noise, ~jnp.isnan(self.values)
        if given is None:
            assert noises.observation is not None
            given = noises.observation[None]
        elif given.ndim == 2:
            given = jax.vmap(jnp.diag)(given)
        identity = jnp.eye(seen.shape[1], dtype=given.dtype)[None]
        return jnp.where(seen[:, :, None] & seen[:, None, :], given, identity)

    def whiteners(
        self, noises: Noises, rows: Any = ...
    ) -> tuple[Float[Array, "N p p"], Float[Array, " N"]]:
        """R^(-1/2) at each node, with zeros at the missing entries, and log det R."""

        def of(errors: Array, seen: Array) -> tuple[Array, Array]:
            if len(errors) == 1:
                return jnp.where(seen[None], errors**-0.5, 0), jnp.log(errors[0, 0])
            lower, kept = lapack.cholesky(errors), jnp.diag(seen.astype(errors.dtype))
            return lapack.solve_triangular(lower, kept, lower=True), cholesky_log_det(lower)

        return jax.vmap(of)(self.errors(noises)[rows], ~jnp.isnan(self.values)[rows])

    def starts(
        self, members: int, key: PRNGKeyArray
    ) -> tuple[Float[Array, "records M n"], Float[Array, "n k"]]:
        """The initial law as a mixture: centres, and the factor of a covariance about each."""
        initial = self.model.initial
        shape = (self.records, members, initial.layout.size)
        if isinstance(initial, Gaussian):
            mean, factor = initial.mean_and_factor()
            return jnp.broadcast_to(mean, shape), factor
        # One at a time, since `Samples` would not draw a whole ensemble independently.
        keys = jax.random.split(key, self.records * members)
        draws = jax.vmap(lambda key: initial.layout.flatten(initial.sample(key, 1)))(keys)
        return draws.reshape(shape), jnp.zeros((shape[2], 1), initial.dtype)


@full_precision
def observed_precision(
    covariance: Float[Array, "p p"], seen: Bool[Array, " p"]
) -> Float[Array, "p p"]:
    """The inverse of the observed block, with zeros elsewhere."""
    both, identity = seen[:, None] & seen[None, :], jnp.eye(len(seen), dtype=covariance.dtype)
    return jnp.where(both, solve_definite(jnp.where(both, covariance, identity), identity)[0], 0)


def build_chain(
    model: StateSpaceModel, records: Sequence[Observations]
) -> tuple[Chain, list[np.ndarray]]:
    """The chain, and the nodes at which each record's times lie."""
    check_model(model)
    check_records(records)
    if model.dynamics.memory:
        raise InputError(
            f"{type(model.dynamics).__name__} has a delay, and paths are drawn for models whose "
            "step reads one state. Smooth with assimilate(..., lag=)."
        )
    model.dynamics.require_plain_noise("Drawing paths")
    if model.dynamics.shock_noise is None:
        raise InputError(
            "Drawing paths needs a model with noise, since it weighs each step by its density. "
            "Give the dynamics a positive noise=; for fit, it is the first guess."
        )
    if model.initial.labels is not None or state_periods(model) is not None:
        raise InputError(
            "Paths are drawn in plain arrays, so the state can be neither a Dataset nor an angle. "
            "Use assimilate with a lag."
        )
    model, parts, rows, count = model._for_record(records[0]), [], [], 0
    for number, record in enumerate(records):
        problem_checks.invertible_noise(model, record, "Drawing paths")
        nodes, places = _nodes(model, record, number)
        parts.append(nodes)
        rows.append(count + places)
        count += len(nodes.fresh)

    def join(*leaves: Any) -> Array:
        return (jnp if is_traced(leaves) else np).concatenate(leaves)  # pyright: ignore

    plain = cast_floats(replace(model, start=None), model.initial.dtype)
    nodes = jax.tree.map(join, *parts)
    chain = Chain(as_it_reads_now(plain, nodes.cycle), jax.device_put(nodes), len(records))
    _check_additive(chain)
    return chain, rows


def _nodes(model: StateSpaceModel, record: Observations, number: int) -> tuple[Node, np.ndarray]:
    model._require_no_bounds("Sampling whole paths")
    start = model.start_time(record.axis)
    cycles = plan_cycles(model.dynamics, record.axis, start, None)
    places = np.cumsum(cycles.steps, dtype=np.int64)
    if (count := int(places[-1]) + 1) > _MOST_NODES:
        raise InputError(
            f"The record spans {count} steps of dt = {model.dynamics.dt:g}, and paths are drawn at "
            "every step. Check dt and the times, or split the record at its long gaps."
        )
    index = np.arange(count)
    ahead = np.searchsorted(places, index)  # the row that ends each node's interval
    observed = places[ahead] == index
    sizes = np.asarray(cycles.step_size)[ahead]
    times = record.times[ahead] - (places[ahead] - index) * sizes
    current = np.maximum(ahead - ~observed, 0)

    def take(rows: np.ndarray, tree: Any) -> Any:
        return jax.tree.map(
            lambda leaf: (leaf if is_traced(leaf) else np.asarray(leaf))[rows], tree
        )

    inputs, *data = cast_floats(record_data(model, record), model.initial.dtype)
    values, noise, network = take(ahead, data)
    values = (jnp if is_traced(values) else np).where(observed[:, None], values, np.nan)
    steps, stepping = np.ones(count, np.int32), Stepping(1, regular=True, skips=False)
    arrays: Any = (times - sizes, times, sizes, steps, take(current, inputs), values, noise)
    marks: Any = (index == 0, np.full(count, number, np.int32))
    held = take(current[np.maximum(index - 1, 0)], inputs)
    return Node(Cycle(*arrays, stepping=stepping, network=network), held, *marks), places


def _check_additive(chain: Chain) -> None:
    dynamics, layout = chain.model.dynamics, chain.model.initial.layout
    with jax.ensure_compile_time_eval():
        node = jax.tree.map(lambda leaf: leaf[-1], chain.nodes)
        problem = Problem(chain.model, node.cycle)
        additive = problem.shock_layout == layout and getattr(dynamics, "diffusion", None) is None
        additive &= not dynamics.shapes_noise
        known = isinstance(
            dynamics, Map | Linear | Affine | Analog | External | Diffrax | DifferentialEquation
        )
        if additive and not known and not is_traced(chain):
            x = chain.model.initial.mean_and_factor()[0]
            t, h, shock = node.cycle.start, node.cycle.step_size, jnp.ones_like(x)
            moved = dynamics.advance(t, layout.unflatten(x), node.held, h, layout.unflatten(shock))
            effect = (layout.flatten(moved) - chain.move(x, node)) / chain.durations()[-1] ** 0.5
            additive = bool(jnp.allclose(effect, shock, rtol=0.1))
        if not additive:
            raise InputError(
                "Drawing paths needs noise that is added to the state, but that of "
                f"{type(dynamics).__name__} varies or passes through a diffusion. "
                "Transform the state, or smooth with assimilate(..., lag=) and learn with tune."
            )
        if problem.process_noise is None or not problem.process_noise.is_definite():
            raise InputError(
                "Drawing paths needs positive definite model noise, but it is singular. "
                "Give every entry of the state a small variance."
            )
        if isinstance(chain.model.observation, observe.Likelihood):
            return
        problem.noise_at(node.cycle)  # raises if there is no observation noise
