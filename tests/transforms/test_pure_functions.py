import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxda import transforms
from tests.exact import z_scores

KEYS = jax.random.split(jax.random.key(0), 4000)
resample = jax.jit(transforms.resample, static_argnums=2)


@pytest.mark.parametrize("p", [2, 9])
def test_kalman_transforms_equal_the_gain_form(p):
    rng = np.random.default_rng(0)
    members, operator = rng.normal(size=(6, 4)), rng.normal(size=(p, 4))
    y, noise = rng.normal(size=p), rng.normal(size=(6, p))
    predicted, cov = members @ operator.T, np.cov(members.T)
    gain = cov @ operator.T @ np.linalg.inv(operator @ cov @ operator.T + np.eye(p))
    whitened = jnp.asarray(predicted - predicted.mean(0)), jnp.asarray(y - predicted.mean(0))

    square_root = transforms.square_root_transform(*whitened)
    analysis = np.asarray(transforms.apply_transform(square_root, {"x": members})["x"])
    assert_allclose(square_root.sum(axis=0), 1)
    assert_allclose(analysis.mean(0), members.mean(0) + gain @ (y - predicted.mean(0)))
    assert_allclose(np.cov(analysis.T), cov - gain @ operator @ cov, atol=1e-12)

    perturbed = transforms.perturbed_transform(*whitened, jnp.asarray(noise))
    expected = members + (y + noise - noise.mean(0) - predicted) @ gain.T
    assert_allclose(transforms.apply_transform(perturbed, members), expected)


def test_random_rotations_are_uniform_and_keep_the_mean():
    rotations = np.asarray(jax.vmap(lambda key: transforms.random_rotation(key, 5))(KEYS))
    assert_allclose(rotations[0] @ rotations[0].T, np.eye(5), atol=1e-12)
    assert_allclose(rotations.sum(axis=1), 1)
    assert np.abs(z_scores(rotations, 1 / 5)).max() < 4.5


@pytest.mark.parametrize("size", [2, 7])
def test_rejuvenation_adds_the_scaled_forecast_covariance(size):
    forecast = jnp.asarray(np.random.default_rng(0).normal(size=(5, size)))
    added = np.asarray(
        jax.vmap(lambda key: transforms.rejuvenate(key, 0 * forecast, forecast, 0.3))(KEYS)
    )
    added = added.reshape(-1, size)
    products = added[:, :, None] * added[:, None, :]
    assert np.abs(z_scores(products, 0.09 * np.cov(forecast.T))).max() < 4.5


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
def test_resampling_is_unbiased_with_its_own_variance(scheme):
    weights = np.array([0.0, 0.07, 0.33, 0.0, 0.15, 0.45, 0.0])
    ancestors = np.asarray(jax.vmap(lambda key: resample(key, jnp.log(weights), scheme))(KEYS))
    counts = (ancestors[:, :, None] == np.arange(7)).sum(axis=1)
    live, expected = weights > 0, 7 * weights
    assert not counts[:, ~live].any()
    assert np.abs(z_scores(counts[:, live], expected[live])).max() < 4

    edges = np.concatenate([[0], np.cumsum(expected)])
    overlap = np.diff(np.clip(edges[:, None] - np.arange(7), 0, 1), axis=0)
    variance = {
        "systematic": expected % 1 * (1 - expected % 1),
        "stratified": np.sum(overlap * (1 - overlap), axis=1),
        "multinomial": expected * (1 - weights),
    }[scheme]
    assert np.abs(z_scores((counts - expected)[:, live] ** 2, variance[live])).max() < 4


@given(st.integers(0, 9999), st.floats(0, 200))
def test_systematic_counts_are_within_one_of_their_expectation(seed, sharpness):
    log_weights = sharpness * np.random.default_rng(seed).normal(size=50) - 1e4
    ancestors = np.asarray(resample(jax.random.key(seed), log_weights, "systematic"))
    expected = 50 * np.asarray(jax.nn.softmax(log_weights))
    assert (np.diff(ancestors) >= 0).all()
    assert np.abs(np.bincount(ancestors, minlength=50) - expected).max() < 1
