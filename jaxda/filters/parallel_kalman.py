"""The Kalman filter and smoother of a linear model, at all times at once.

What a stretch of the record does to the state is a `_Span`, and spans join associatively (Särkkä
and García-Fernández 2021), here in square-root form. A scan of them gives the filter at every time.
One ordinary cycle from each of those then gives the records, and shows that the scan was right.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxda.core import Cycle, Problem
from jaxda.core.evidence import Whitener
from jaxda.core.results.status import Fault
from jaxda.engine.assimilator import Assimilator, FilterState, Record
from jaxda.engine.beliefs.belief import Marginal, Window
from jaxda.engine.beliefs.gaussian import GaussianBelief, Link, smoothed_by, step_back
from jaxda.engine.context import Context
from jaxda.errors import InputError
from jaxda.numerics.algebra import lapack, ridge
from jaxda.numerics.algebra.linalg import (
    full_precision,
    polar_factor,
    safe_reciprocal,
    square_factor,
)
from jaxda.numerics.scans.prefix import prefix_scan
from jaxda.numerics.trees import with_fields


class _Span(NamedTuple):
    """With z the state at the start, less an origin, and after it a 1.

    Given z and the span's observations, the state at the end, less the origin, is
    N(affine z, factor factor'). Their likelihood is in proportion to exp(-|misfit z|^2 / 2).
    """

    affine: Float[Array, "n n+1"]
    factor: Float[Array, "n n"]
    misfit: Float[Array, "n+1 n+1"]


def run_in_parallel(
    run: Assimilator, carry: FilterState, slides: bool, length: Int[Array, ""] | None
) -> tuple[FilterState, Record, Marginal | None]:
    """As `run_whole_record`."""
    if run.gate is not None or run.window.by_steps:
        name = "lag_steps" if run.window.by_steps else "gate"
        raise InputError(f"Kalman(parallel=True) cannot take {name}. Use parallel=False for it.")
    start: Any = carry.belief
    cycles, lag = jax.tree.map(jnp.asarray, run.cycles), run.window.lag
    count = len(cycles.time) if length is None else length
    inputs = _joined(_as_rows(carry.inputs), cycles.inputs)
    held = _taken(inputs, slice(-1))
    means, factors = _filtered(run._problem(), carry, cycles, held)
    step = with_fields(run, window=Window(min(lag, 1))).step

    def cycle_from(mean: Array, factor: Array, held: Any, cycle: Cycle) -> tuple[Any, Record]:
        belief = GaussianBelief.of(mean, factor).with_lag(min(lag, 1))
        after, record = step(carry._replace(belief=belief, inputs=held), cycle)
        return after.belief, record._replace(smoothed=None)

    after, records = jax.vmap(cycle_from)(means[:-1], factors[:-1], held, cycles)
    agrees = jax.vmap(_agrees)(*lax.stop_gradient((after, means[1:], factors[1:])))
    unsound = (records.fault == 0) & ~agrees
    records = records._replace(fault=jnp.where(unsound, Fault.PARALLEL.value, records.fault))
    belief, window = replace(start, mean=means[count], factor=factors[count]), None
    if lag:
        links = _joined(start.in_order(), jax.vmap(_link_to)(after, factors[1:]))
        newest = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, count, lag), links)
        belief = replace(belief, links=newest, newest=jnp.int32(lag - 1))
        layout = run.model.initial.layout
        window = _window(belief).kept(run.save, layout)
        if slides:
            records = records._replace(smoothed=_lagged(links, lag).kept(run.save, layout))
    last = FilterState(belief, _taken(inputs, count), carry.cycles_done + count, carry.key)
    return last, records, window


def _filtered(
    problem: Problem, carry: FilterState, cycles: Cycle, held: Any
) -> tuple[Float[Array, "T+1 n"], Float[Array, "T+1 n n"]]:
    """The means and factors before the first cycle and after each."""
    start: Any = carry.belief
    origin, n = lax.stop_gradient(start.mean), len(start.mean)
    zeros = partial(jnp.zeros, dtype=origin.dtype)

    @full_precision
    def span_of(cycle: Cycle, inputs: Any) -> _Span:
        context = Context(carry.key, 0, problem, cycle, inputs)

        def forecast(x: Array) -> tuple[Array, GaussianBelief]:
            belief = GaussianBelief.of(x, zeros((n, n))).advance(context)
            return belief.mean, belief

        matrix, prior = jax.jacfwd(forecast, has_aux=True)(origin)
        slopes, miss = jax.jacfwd(context.predict)(origin), context.predict(origin) - context.value
        misfit = Whitener.of(context.value, context.noise)(jnp.c_[slopes, miss].T).T
        unseen = _Span(jnp.c_[matrix, prior.mean - origin], prior.factor, zeros((0, n + 1)))
        return _observed(unseen, misfit)

    nothing = _Span(jnp.eye(n, n + 1, dtype=origin.dtype), zeros((n, n)), zeros((n + 1, n + 1)))
    first = _Span(jnp.c_[zeros((n, n)), start.mean - origin], start.factor, nothing.misfit)
    spans = _joined(_as_rows(first), jax.vmap(span_of)(cycles, held))
    # The start keeps its own factor, to which the links of a resumed window refer.
    spans = _joined(_as_rows(first), _taken(prefix_scan(_join, spans, nothing), slice(1, None)))
    return origin[None] + spans.affine[:, :, -1], spans.factor


def _through(matrix: Float[Array, "k n+1"], affine: Float[Array, "n n+1"]) -> Array:
    """One affine map after another."""
    return (matrix[:, :-1] @ affine).at[:, -1].add(matrix[:, -1])


def _observed(span: _Span, misfit: Float[Array, "k n+1"]) -> _Span:
    """The span, with a likelihood of the state at its end as well."""
    design, rhs = misfit[:, :-1] @ span.factor, -_through(misfit, span.affine)
    found = ridge.solve(design, rhs)
    rows = jnp.vstack([span.misfit, rhs - design @ found.solution, found.solution])
    affine = span.affine + span.factor @ found.solution
    return _Span(affine, span.factor @ found.spread, square_factor(rows.T).T)


@full_precision
def _join(earlier: _Span, later: _Span) -> _Span:
    seen = _observed(earlier, later.misfit)
    factor = square_factor(jnp.hstack([later.affine[:, :-1] @ seen.factor, later.factor]))
    return _Span(_through(later.affine, seen.affine), factor, seen.misfit)


def _agrees(belief: GaussianBelief, mean: Array, factor: Array) -> Bool[Array, ""]:
    eps = float(jnp.finfo(mean.dtype).eps)
    ours, theirs = (jnp.linalg.norm(root, axis=1) for root in (factor, belief.factor))
    rounding = 1e3 * eps * (jnp.abs(belief.mean).max() + theirs.max())
    allowed = 1e2 * eps**0.5 * theirs + rounding
    return (jnp.abs(mean - belief.mean) + jnp.abs(ours - theirs) <= allowed).all()


@full_precision
def _link_to(belief: GaussianBelief, factor: Float[Array, "n n"]) -> Link:
    """The belief's one link, in the coordinates of another root of the same covariance."""
    # Whitened, as far as their rank allows, the two roots differ by a plain rotation.
    fixed, eps = lax.stop_gradient(factor), float(jnp.finfo(factor.dtype).eps)
    scale = safe_reciprocal(jnp.linalg.norm(fixed, axis=1, keepdims=True))
    floor = eps**0.5 * jnp.eye(len(factor), dtype=factor.dtype)
    lower = square_factor(jnp.hstack([scale * fixed, floor]))
    ours, theirs = (
        lapack.solve_triangular(lower, scale * root, True) for root in (factor, belief.factor)
    )
    link = _taken(belief.links, 0)
    return link._replace(gain=link.gain @ polar_factor(theirs.T @ ours))


def _window(belief: GaussianBelief) -> Marginal:
    """`belief.oldest` of the whole window."""

    @full_precision
    def join(later: tuple, earlier: tuple) -> tuple:
        shift, residual = step_back((later[0], later[2]), Link(None, None, *earlier))  # pyright: ignore
        return shift, earlier[1] @ later[1], residual

    links, identity = belief.links, jnp.eye(len(belief.mean), dtype=belief.mean.dtype)
    nothing = jnp.zeros_like(belief.mean), identity, jnp.zeros_like(identity)
    backwards = slice(None, None, -1)
    shift, gain, residual = _taken(
        prefix_scan(join, _taken(tuple(links[2:]), backwards), nothing), backwards
    )
    spread = jax.vmap(square_factor)(jnp.concatenate([gain, residual], axis=2))
    return _joined(jax.vmap(smoothed_by)(links, shift, spread), _as_rows(belief.present()))


def _lagged(links: Link, lag: int) -> Marginal:
    """The estimate that leaves the window in each cycle. `links` start with the first window's."""
    count, n = len(links.mean) - lag, links.mean.shape[1]

    def back(later: tuple, first: Array) -> tuple[tuple, None]:
        rows = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, count), links)
        return jax.vmap(step_back)(later, rows), None

    identity = jnp.broadcast_to(jnp.eye(n, dtype=links.mean.dtype), (count, n, n))
    standard = jnp.zeros_like(identity[:, 0]), identity
    coordinates, _ = lax.scan(back, standard, jnp.arange(lag, 0, -1, dtype=jnp.int32))
    return jax.vmap(smoothed_by)(_taken(links, slice(1, count + 1)), *coordinates)


def _as_rows(row: Any) -> Any:
    return _taken(jax.tree.map(jnp.asarray, row), None)


def _taken(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def _joined(*parts: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
