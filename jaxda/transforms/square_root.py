"""Kalman-type transforms.

Both take whitened quantities: `anomalies`, (M, p), are R^(-1/2) (h(member) - mean of h) and
`innovation`, (p,), is R^(-1/2) (y - mean of h). They work in the smaller of the two spaces, that of
the members or that of the observations. The Gram matrix of that space is the fast way; where it
would lose digits, `numerics.ridge` works on the anomalies themselves.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.numerics.algebra import lapack, linalg, ridge
from jaxda.numerics.algebra.linalg import saturating_square
from jaxda.transforms.apply import LowRankTransform, Transform, as_matrix

T = TypeVar("T")


def _in_observation_space(anomalies: Float[Array, "M p"]) -> bool:
    return anomalies.shape[1] < anomalies.shape[0]


def _log_evidence(
    scaled: Float[Array, "M p"],
    innovation: Float[Array, " p"],
    weights: Float[Array, " M"],
    log_det: Float[Array, ""],
) -> Float[Array, ""]:
    """log N(innovation; 0, I + scaled' scaled), less its constant.

    The quadratic form is the minimum of the analysis's cost function: a sum of squares, which
    does not cancel as the Woodbury form does when the observations are precise.
    """
    misfit = saturating_square(innovation - weights @ scaled).sum()
    return -0.5 * (misfit + saturating_square(weights).sum() + log_det)


def by_gram(scaled: Float[Array, "M p"], fast: Callable[[Array], T], stable: Callable[[], T]) -> T:
    """`fast` of the smaller Gram matrix, unless that is too ill-conditioned."""
    gram = scaled.T @ scaled if _in_observation_space(scaled) else scaled @ scaled.T
    if len(gram) == 1:
        return fast(gram)
    return ridge.unless_stiff(jnp.sqrt(jnp.sum(gram**2)), lambda: fast(gram), stable)


def stable_solution(
    scaled: Float[Array, "M p"], rhs: Float[Array, "p k"]
) -> tuple[Float[Array, "M p"] | None, ridge.Ridge]:
    # What rounding left of the mean would count as a direction that is observed.
    return ridge.in_row_space((scaled - scaled.mean(axis=0, keepdims=True)).T, rhs)


@linalg.full_precision
def square_root_analysis(
    anomalies: Float[Array, "M p"], innovation: Float[Array, " p"]
) -> tuple[Transform, Float[Array, ""]]:
    """The ETKF's transform in its cheapest form, and the log-evidence less its constant."""
    norm = math.sqrt(len(anomalies) - 1)
    scaled = anomalies / norm

    def fast(gram: Array) -> tuple[Transform, Array]:
        root = linalg.shifted_inverse_root(gram, True)
        if _in_observation_space(anomalies):
            weights = scaled @ (root @ (root @ innovation))
            coefficients = -scaled @ linalg.inverse_root_core(root)
            transform = LowRankTransform(scaled, coefficients, weights / norm)
        else:
            weights = root @ (root @ (scaled @ innovation))
            transform = root + weights[:, None] / norm
        log_det = linalg.shifted_log_det(gram, root)
        return transform, _log_evidence(scaled, innovation, weights, log_det)

    def stable() -> tuple[Transform, Array]:
        basis, (spread, weights, cost, log_det) = stable_solution(scaled, innovation[:, None])
        root, log_evidence = spread @ linalg.polar_factor(spread).T, -(cost[0] + log_det) / 2
        if basis is None:
            return root + weights / norm, log_evidence
        return LowRankTransform(basis, basis @ root.T - basis, weights[:, 0] / norm), log_evidence

    return by_gram(scaled, fast, stable)


@linalg.full_precision
def perturbed_analysis(
    anomalies: Float[Array, "M p"],
    innovation: Float[Array, " p"],
    perturbations: Float[Array, "M p"],
) -> tuple[Transform, Float[Array, ""]]:
    """The stochastic EnKF's transform in its cheapest form, and the log-evidence."""
    norm, few = math.sqrt(len(anomalies) - 1), _in_observation_space(anomalies)
    scaled, identity = anomalies / norm, jnp.eye(min(anomalies.shape), dtype=anomalies.dtype)
    # Centred, the perturbations leave the mean's update exact.
    departures = innovation[None] + perturbations - perturbations.mean(0, keepdims=True) - anomalies

    def fast(gram: Array) -> tuple[Transform, Array]:
        lower = linalg.shifted_cholesky(gram)
        if few:
            solved = lapack.cho_solve(lower, departures.T).T
            weights = scaled @ solved.mean(axis=0)
            transform = LowRankTransform(scaled, solved / norm)
        else:
            solved = lapack.cho_solve(lower, scaled @ departures.T)
            weights, transform = solved.mean(axis=1), identity + solved / norm
        return transform, _log_evidence(scaled, innovation, weights, linalg.cholesky_log_det(lower))

    def stable() -> tuple[Transform, Array]:
        # With few observations, this solves for the gain itself.
        _, found = stable_solution(scaled, jnp.c_[innovation, identity if few else departures.T])
        solved, log_evidence = found.solution[:, 1:] / norm, -(found.cost[0] + found.log_det) / 2
        return LowRankTransform(solved, departures) if few else identity + solved, log_evidence

    return by_gram(scaled, fast, stable)


@linalg.full_precision
def conditional_log_evidence(
    rows: Float[Array, "q M+1"], weights: Float[Array, " q"], own: Float[Array, "r M+1"]
) -> Float[Array, ""]:
    """The log-density of the observations `own`, less its constant, given the weighted `rows`.

    A row is an observation's whitened anomalies over the root of M - 1, and then its innovation.
    """
    size, is_one = rows.shape[1], len(own) == 1

    def earlier() -> Array:
        return rows * linalg.safe_sqrt(weights)[:, None]

    def in_observation_space() -> Array:
        both = jnp.vstack([earlier(), own])
        lower = linalg.shifted_cholesky(both[:, :-1] @ both[:, :-1].T)
        misses = lapack.solve_triangular(lower, both[:, -1:], lower=True)[len(rows) :]
        return -saturating_square(misses).sum() / 2 - jnp.log(jnp.diag(lower)[len(rows) :]).sum()

    def difference(pivots: Float[Array, "2 M+1"]) -> Array:
        before, after = jnp.log(pivots[:, :-1]).sum(axis=1) + pivots[:, -1]
        return (before - after) / 2

    def fast() -> Array:
        gram = linalg.weighted_gram(rows, weights)
        if is_one:
            return _one_given(gram, own[0])
        return difference(jax.vmap(linalg.shifted_pivots)(jnp.stack([gram, gram + own.T @ own])))

    def stable() -> Array:
        known = ridge.by_rows(earlier()[:, :-1], earlier()[:, -1:])
        seen, values = own[:, :-1], own[:, -1:]
        new = ridge.by_rows(seen @ known.spread, values - seen @ known.solution)
        return -(new.cost[0] + new.log_det) / 2

    few = len(rows) + len(own) < size
    # In the difference of two densities the innovations count too, since their squares cancel.
    counted = slice(-1 if few or is_one else None)
    bound = weights @ jnp.sum(rows[:, counted] ** 2, axis=1)
    bound += 0 if is_one else jnp.sum(own[:, counted] ** 2)
    return ridge.unless_stiff(bound, in_observation_space if few else fast, stable)


def _one_given(gram: Float[Array, "M+1 M+1"], own: Float[Array, " M+1"]) -> Float[Array, ""]:
    forms = linalg.shifted_forms(gram[:-1, :-1], jnp.c_[own[:-1], gram[:-1, -1]])
    variance = 1 + forms[0, 0]
    return -(saturating_square(own[-1] - forms[0, 1]) / variance + jnp.log(variance)) / 2


def square_root_transform(
    anomalies: Float[Array, "M p"], innovation: Float[Array, " p"]
) -> Float[Array, "M M"]:
    """The ETKF's transform (Hunt, Kostelich and Szunyogh 2007), from whitened Y and d.

    D = S + S^2 Y d 1' / (M - 1), where S = (I + Y Y' / (M - 1))^(-1/2).
    """
    return as_matrix(square_root_analysis(anomalies, innovation)[0])


def perturbed_transform(
    anomalies: Float[Array, "M p"],
    innovation: Float[Array, " p"],
    perturbations: Float[Array, "M p"],
) -> Float[Array, "M M"]:
    """The stochastic EnKF's transform, from whitened Y and d and standard normal E.

    D = I + ((M - 1) I + Y Y')^(-1) Y (d 1' + E' - Y'), with E centred over the members.
    """
    return as_matrix(perturbed_analysis(anomalies, innovation, perturbations)[0])
