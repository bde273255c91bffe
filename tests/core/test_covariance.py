import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxda as da
from tests.exact import finite_difference, random_covariance, z_scores

RNG = np.random.default_rng(0)
DIAGONAL, MATRIX, MODES = RNG.uniform(1, 2, 6), random_covariance(RNG, 6), RNG.normal(size=(6, 2))
KERNEL = np.array([[3.0, 0.7, 0.7], [0.5, 0.2, 0.2]])  # by offset on a periodic 2 x 3 grid
CIRCULANT = np.array([np.roll(KERNEL, shift, (0, 1)).ravel() for shift in np.ndindex(2, 3)])
CASES = {
    "diagonal": (da.DiagonalCovariance(DIAGONAL), np.diag(DIAGONAL)),
    "dense": (da.DenseCovariance(MATRIX), MATRIX),
    "low rank": (da.LowRankCovariance(MODES, DIAGONAL), MODES @ MODES.T + np.diag(DIAGONAL)),
    "spectral": (da.SpectralCovariance(np.fft.fft2(KERNEL).real), CIRCULANT),
}


@pytest.mark.parametrize("name", CASES)
def test_an_operator_acts_as_its_matrix(name):
    operator, matrix = CASES[name]
    x = np.random.default_rng(1).normal(size=(4, 6))
    assert_allclose(operator.dense(), matrix, atol=1e-12)
    assert_allclose(operator.diagonal(), np.diag(matrix))
    assert_allclose(operator.log_density(jnp.asarray(x)), multivariate_normal.logpdf(x, cov=matrix))
    draws = np.asarray(operator.sample(jax.random.key(0), (20000,)))
    assert np.abs(z_scores(draws[:, :, None] * draws[:, None, :], matrix)).max() < 4.5


@pytest.mark.parametrize("name", CASES)
def test_an_operator_serves_as_every_noise_of_a_model(name):
    operator, matrix = CASES[name]
    values = np.random.default_rng(1).normal(size=(3, 6))
    values[1] = np.nan
    if name != "spectral":
        values[2, [0, 4]] = np.nan

    def run(noise):
        model = da.StateSpaceModel(
            da.models.Linear(0.5 * np.eye(6), noise),
            da.observe.Identity(noise),
            da.Gaussian(np.zeros(6), noise),
        )
        return da.assimilate(model, da.Observations(range(3), values), da.Kalman())

    ours, dense = run(operator), run(matrix)
    assert_allclose(ours.mean, dense.mean, atol=1e-12)
    assert_allclose(ours.log_likelihood, dense.log_likelihood)


def test_a_spectral_noise_refuses_a_field_with_holes():
    model = da.StateSpaceModel(
        da.models.Linear(np.eye(6), 0),
        da.observe.Identity(CASES["spectral"][0]),
        da.Gaussian(np.zeros(6), 1),
    )
    with pytest.raises(da.InputError, match="partly missing"):
        da.assimilate(model, da.Observations([0], [[np.nan, 0, 0, 0, 0, 0]]), da.Kalman())


def test_gaussian_shaped_spectrum():
    covariance = da.SpectralCovariance.gaussian((32,), length=3.0, variance=2.0).dense()
    assert_allclose(covariance[0, :8], 2 * np.exp(-(np.arange(8) ** 2) / 18), atol=1e-9)


def test_a_singular_matrix_in_mixed_units_keeps_its_small_variables():
    units = np.array([1e8, 1.0, 1e-8, 0.0])
    correlation = random_covariance(np.random.default_rng(0), 4, rank=2)
    matrix = correlation * np.outer(units, units)
    factor = da.DenseCovariance(matrix).factor()
    assert_allclose(factor @ factor.T, matrix, rtol=1e-10)

    def draw(scale):
        return da.DenseCovariance(scale * correlation).color(jnp.ones(4)).sum()

    assert_allclose(jax.grad(draw)(2.0), finite_difference(draw, 2.0), rtol=1e-6)
