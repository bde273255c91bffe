"""Transforms from weighted to equally weighted members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxda import transforms
from jaxda.transforms.apply import as_matrix
from jaxda.transforms.correction import variance_correction
from jaxda.transforms.moment_matching import nearest_moment_transform, scalar_moment_transform
from jaxda.transforms.transport import _by_pot, _by_scipy, debiased_transform
from tests.exact import finite_difference

M = 12
sinkhorn = jax.jit(transforms.sinkhorn_transform, static_argnames=["tolerance", "log_domain"])


def case(seed, kind, entries=3):
    rng = np.random.default_rng(seed)
    states = 50 + rng.normal(size=(M, entries)) * rng.uniform(0.1, 10, entries)
    weights = rng.dirichlet(np.full(M, 0.3 if kind == "skewed" else 3.0))
    if kind == "zeros":
        weights[rng.permutation(M)[: rng.integers(1, M - 1)]] = 0
    if kind == "one near 1":
        weights[rng.integers(M)] = 10 ** rng.uniform(2, 8)
    if kind == "ties":
        states[: M // 2] = states[0]
    weights /= weights.sum()
    with np.errstate(divide="ignore"):
        return states, weights, np.log(weights) - 700


@jax.jit
def every_transform(states, log_weights):
    """The first-order transforms, the second-order ones, and whether every solver converged."""
    entropic, converged = transforms.sinkhorn_transform(states, log_weights)
    first = {"Sinkhorn": entropic, "exact": transforms.exact_transform(states, log_weights)}
    second = {
        "optimal": transforms.optimal_moment_transform(states, log_weights),
        "random": transforms.random_moment_transform(jax.random.key(0), log_weights),
    }
    if states.shape[1] == 1:
        first["sorted"] = transforms.sorted_transform(states, log_weights)
        second["stretched"] = variance_correction(first["sorted"], log_weights, states)
        second["scalar"] = as_matrix(scalar_moment_transform(states, log_weights))
    for name, plan in first.items():
        second[name], corrected = transforms.second_order_correction(plan, log_weights, states)
        converged &= corrected
    return first, second, converged


def covariance_error(transform, states, weights):
    anomalies = states - weights @ states
    wanted = anomalies.T @ (weights[:, None] * anomalies)
    moved = np.asarray(transform).T @ anomalies
    return np.linalg.norm(moved.T @ moved / len(moved) - wanted) / (np.linalg.norm(wanted) + 1e-18)


@pytest.mark.parametrize("entries", [1, 3])
@pytest.mark.parametrize("kind", ["even", "skewed", "zeros", "one near 1", "ties"])
@given(seed=st.integers(0, 2**32))
@example(seed=0)
def test_moments_are_the_weighted_ones(entries, kind, seed):
    states, weights, log_weights = case(seed, kind, entries)
    first, second, converged = jax.device_get(every_transform(states, log_weights))
    assert converged
    for name, transform in [*first.items(), *second.items()]:
        assert_allclose(transform.sum(axis=0), 1, atol=1e-8, err_msg=name)
        assert_allclose((transform.T @ states).mean(0), weights @ states, atol=1e-7, err_msg=name)
    assert min(plan.min() for plan in first.values()) >= 0
    for name, transform in second.items():
        assert covariance_error(transform, states, weights) < 0.01, name


def test_without_the_correction_the_spread_is_too_small():
    states, weights, log_weights = case(0, "skewed")
    plans = every_transform(states, log_weights)[0].values()
    assert min(covariance_error(plan, states, weights) for plan in plans) > 0.02


@pytest.mark.parametrize(("epsilon", "log_domain"), [(1 / 40, False), (1 / 500, True)])
def test_sinkhorn_agrees_with_pot(epsilon, log_domain):
    ot = pytest.importorskip("ot")
    states, weights, log_weights = case(1, "even")
    cost = ot.dist(states)
    peer = ot.sinkhorn(
        weights, np.full(M, 1 / M), cost / cost.max(), epsilon, "sinkhorn_log", 10**5, 1e-10
    )
    plan, _ = sinkhorn(states, log_weights, epsilon, tolerance=1e-7, log_domain=log_domain)
    assert_allclose(plan, M * peer, atol=1e-3)


@pytest.mark.parametrize("kind", ["even", "skewed", "zeros", "one near 1"])
def test_scipy_finds_the_plan_that_pot_finds(kind):
    ot = pytest.importorskip("ot")
    states, weights, _ = case(0, kind)
    cost = ot.dist(states)
    assert_allclose(_by_scipy(cost, M * weights), _by_pot(cost, M * weights), atol=1e-9)


def test_sorting_is_exact_transport():
    states, _, log_weights = case(2, "zeros", entries=1)
    first = every_transform(states, log_weights)[0]
    assert_allclose(first["sorted"], first["exact"], atol=1e-12)


def test_the_correction_is_where_the_riccati_flow_ends():
    states, weights, log_weights = case(3, "even")
    first, second, _ = jax.device_get(every_transform(states, log_weights))
    b, x = first["Sinkhorn"] - weights[:, None], np.zeros((M, M))
    c = M * (np.diag(weights) - np.outer(weights, weights)) - b @ b.T
    for _ in range(2000):
        x += 0.1 * (c - b @ x - x @ b.T - x @ x)
    assert np.abs(x).max() > 0.1
    assert_allclose(second["Sinkhorn"], first["Sinkhorn"] + x, atol=5e-3)


@pytest.mark.parametrize("members", [50, 150])
def test_the_correction_of_a_shift_converges(members):
    """Sorting moves every member a few ranks on: a plan as far from symmetric as any."""
    states = np.random.default_rng(0).normal(size=(members, 1))

    @jax.jit
    def correct(log_weights):
        plan = transforms.sorted_transform(states, log_weights)
        return transforms.second_order_correction(plan, log_weights, states)

    for slope in (0.02, 0.1, 0.3, 1.0, 3.0):
        transform, converged = correct(slope * states[:, 0])
        weights = np.asarray(jax.nn.softmax(slope * states[:, 0]))
        assert converged
        assert covariance_error(transform, states, weights) < 0.01


def test_the_optimal_rotation_moves_the_members_least():
    states, _, log_weights = case(4, "even")
    second = jax.device_get(every_transform(states, log_weights)[1])
    moved = {name: np.sum((plan.T @ states - states) ** 2) for name, plan in second.items()}
    assert moved.pop("optimal") < min(moved.values())
    line, _, log_weights = case(4, "even", entries=1)
    second = every_transform(line, log_weights)[1]
    assert_allclose(second["scalar"].T @ line, second["optimal"].T @ line, atol=1e-5)


def test_the_debiased_plan_agrees_with_pot_where_a_float32_kernel_would_underflow():
    ot = pytest.importorskip("ot")
    members = 450  # epsilon is 1/120
    states = (
        np.random.default_rng(0).normal(size=(members, 2)) + 40 * (np.arange(members) % 2)[:, None]
    )
    weights = np.where(states[:, 0] > 20, 3, 1) / (2 * members)
    cost, uniform = ot.dist(states), np.full(members, 1 / members)
    there, back = (
        members * ot.sinkhorn(masses, uniform, cost / cost.max(), 1 / 120)
        for masses in (weights, uniform)
    )
    plan, converged = jax.jit(debiased_transform)(np.float32(states), np.float32(np.log(weights)))
    assert converged
    assert_allclose(plan, there + np.eye(members) - back, atol=1e-4)


@pytest.mark.parametrize("kind", ["even", "zeros", "one near 1", "ties"])
def test_the_nearest_transform_has_the_weighted_moments_whatever_the_columns(kind):
    states, weights, log_weights = case(6, kind, entries=5)
    states[:, 0], states[:, 1], states[:, 2] = 0, states[:, 3], 1e-6 * states[:, 2]
    plan = transforms.exact_transform(states, log_weights)
    nearest = jax.jit(nearest_moment_transform, static_argnames="moves_others")
    thin, full = (nearest(plan, log_weights, states, moves_others=flag) for flag in (False, True))
    moved = np.asarray(thin).T @ states
    assert_allclose(moved.mean(0), weights @ states)
    assert_allclose(moved.var(0), weights @ (states - weights @ states) ** 2, rtol=1e-6)
    assert_allclose(moved, full.T @ states, atol=5e-3)
    assert covariance_error(full, np.eye(M), weights) < 1e-6


@pytest.mark.slow
def test_the_debiased_transform_has_the_derivative_of_finite_differences():
    states = np.random.default_rng(0).normal(size=(60, 3)) * [0, 1, 2]

    def third_moment(scale):
        scaled = states * jnp.array([[1, scale, 1]])
        log_weights = -((scaled[:, 1] - 1) ** 2)
        plan, _ = debiased_transform(scaled, log_weights)
        return jnp.mean((nearest_moment_transform(plan, log_weights, scaled).T @ scaled) ** 3)

    both = jax.jit(jax.value_and_grad(third_moment))
    assert_allclose(both(0.8)[1], finite_difference(lambda x: both(x)[0], 0.8), rtol=1e-5)


def test_float32_keeps_the_moments():
    states, weights, log_weights = case(5, "one near 1")
    narrow = jnp.float32(states - 50), jnp.float32(log_weights + 700)
    _, second, converged = every_transform(*narrow)
    assert converged
    for transform in second.values():
        assert transform.dtype == np.float32
        assert covariance_error(transform, states, weights) < 0.01
