from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.exact import finite_difference, linear_problem, random_covariance
from tests.twins import lorenz63

LINEAR = linear_problem()


@pytest.mark.parametrize("points", ["unscented", "cubature", "quadratic"])
def test_a_linear_problem_has_the_exact_filter_and_smoother(points):
    # Singular covariances leave the Cholesky factor undetermined, which must not matter.
    singular = replace(LINEAR, cov=np.diag([1.0, 0, 2]), noise=np.outer([1, 0, 2.0], [1, 0, 2]))
    for exact in LINEAR, singular:
        method = da.UKF(points=points)
        result = da.assimilate(
            exact.model, exact.observations, method, lag="all", save="covariance"
        )
        for estimate, lag in (result, 0), (result.smoothed, "all"):
            assert_allclose(estimate.mean, exact.estimates(lag)[0], atol=1e-9)
            assert_allclose(estimate.covariance, exact.estimates(lag)[1], atol=1e-9)
        assert_allclose(result.log_likelihood, exact.log_likelihood, atol=1e-9)


@pytest.mark.parametrize(("n", "points"), [(1, "unscented"), (4, "quadratic"), (4, "unscented")])
def test_the_moments_of_a_quadratic_observation(n, points):
    rng = np.random.default_rng(1)
    mean, cov, form, slope = rng.normal(size=n), *(random_covariance(rng, n) for _ in "ab"), 1.5
    observe = da.observe.Function(lambda t, x, _: x @ form @ x + slope * x[0], 0.3)
    model = da.StateSpaceModel(da.models.Linear(np.eye(n), 0), observe, da.Gaussian(mean, cov))
    result = da.assimilate(model, da.Observations([0], [2.0]), da.UKF(points=points))

    gradient = 2 * form @ mean + slope * np.eye(n)[0]
    miss = 2 - (mean @ form @ mean + slope * mean[0] + np.trace(form @ cov))
    total = gradient @ cov @ gradient + 2 * np.trace(form @ cov @ form @ cov) + 0.3
    assert_allclose(result.innovation[0, 0], miss, atol=1e-12)
    # Whatever the variance is taken to be, the covariance with the state is exact.
    expected = result.innovation_variance[0, 0]
    assert_allclose(result.mean[0], mean + cov @ gradient * miss / expected, atol=1e-12)
    assert_allclose(result.variance[0], np.diag(cov) - (cov @ gradient) ** 2 / expected, atol=1e-12)
    # 2n + 1 points cannot see the products of two entries.
    assert np.isclose(expected, total, rtol=1e-12) == (n == 1 or points == "quadratic")


def bend(xp):
    return lambda t, x, _: 0.9 * xp.roll(x, 1) + 0.5 * xp.sin(x * x[0])


def textbook(values, alpha, beta, kappa):
    """Sarkka's additive-noise filter and smoother, with weights and covariances."""
    spread = alpha**2 * (3 + kappa)
    weights = np.r_[1 - 3 / spread, np.full(6, 0.5 / spread)]
    second = weights + np.eye(7)[0] * (1 - alpha**2 + beta)

    def through(function, mean, cov):
        offsets = np.sqrt(spread) * np.linalg.cholesky(cov).T
        offsets = np.vstack([np.zeros(3), offsets, -offsets])
        images = np.array([function(mean + offset) for offset in offsets])
        gaps = images - weights @ images
        return weights @ images, gaps.T * second @ gaps, offsets.T * second @ gaps

    mean, cov, steps = np.array([0.5, -1, 0.2]), 0.4 * np.eye(3) + 0.1, []
    for y in values:
        ahead, wide, cross = through(lambda x: bend(np)(0, x, None), mean, cov)
        wide = wide + 0.2 * np.eye(3)
        steps.append((mean, ahead, cross @ np.linalg.inv(wide)))
        seen, total, cross = through(lambda x: x[:2] * x[1:], ahead, wide)
        gain = cross @ np.linalg.inv(total + 0.5 * np.eye(2))
        mean, cov = ahead + gain @ (y - seen), wide - gain @ cross.T
    means = [mean]
    for earlier, ahead, gain in steps[:0:-1]:
        means.insert(0, earlier + gain @ (means[0] - ahead))
    return np.array(means), cov


BENT = da.StateSpaceModel(
    da.models.Map(bend(jnp), 0.2),
    da.observe.Function(lambda t, x, _: x[:2] * x[1:], 0.5),
    da.Gaussian([0.5, -1, 0.2], 0.4 * np.eye(3) + 0.1),
    start=0,
)
RECORD = da.Observations(np.arange(1, 6), np.random.default_rng(0).normal(size=(5, 2)))


@pytest.mark.parametrize(
    ("method", "settings"),
    [(da.UKF(alpha=0.7, beta=2, kappa=1), (0.7, 2, 1)), (da.UKF(points="cubature"), (1, 0, 0))],
)
def test_a_nonlinear_problem_follows_the_textbook(method, settings):
    result = da.assimilate(BENT, RECORD, method, lag="all")
    means, cov = textbook(np.asarray(RECORD.values), *settings)
    assert_allclose(result.smoothed.mean, means, atol=1e-10)
    assert_allclose(result.variance[-1], np.diag(cov), atol=1e-10)


@pytest.mark.slow
def test_the_gradient_follows_the_turning_of_the_points():
    @jax.jit
    def score(noise):
        model = replace(
            BENT, dynamics=da.models.Map(BENT.dynamics.step, jnp.array([noise, 0.2, 1]))
        )
        result = da.assimilate(model, RECORD, da.UKF(beta=2), lag=1)
        return result.log_likelihood + result.smoothed.mean.sum()

    assert_allclose(jax.grad(score)(0.3), finite_difference(score, 0.3), rtol=1e-6)


@pytest.mark.slow
def test_float32_at_every_model_step():
    model, truth, obs = lorenz63(dtype=np.float32, noise=0.5)
    result = da.assimilate(model, obs, da.UKF(), lag_steps=7)
    assert result.smoothed.mean.dtype == np.float32
    assert len(result.smoothed.times) == 61
    assert np.all(np.abs(result.mean - truth) < 4 * result.std)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kappa": -3}, "kappa must exceed -3"),
        ({"points": "cubature", "beta": 2}, "has no alpha, beta or kappa"),
        ({"points": "cubatur"}, "Did you mean 'cubature'"),
        ({"alpha": 0}, "alpha must be positive"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(da.InputError, match=message):
        da.assimilate(BENT, RECORD, da.UKF(**settings))


@pytest.mark.parametrize(
    ("points", "period", "observer"),
    [
        ("unscented", 360.0, da.observe.Subset([0], 4.0, period=360)),
        ("cubature", 2 * np.pi, da.observe.Subset([0], 1e-3, period=2 * np.pi)),
        ("quadratic", 360.0, da.observe.Function(lambda t, x, _: x[:1] % 360, 4.0, period=360)),
    ],
)
def test_an_unknown_heading_has_kalmans_answer_however_it_is_turned(points, period, observer):
    """The heading, its rate of turn and the noise of a step may each span more than a turn."""
    matrix = np.array([[1.0, 1.0], [0.0, 1.0]])

    def run(method, turn, spreads, values):
        variances = (period * spreads) ** 2
        model = da.StateSpaceModel(
            da.models.Linear(matrix, variances[2] * jnp.array([1.0, 0.0])),
            observer,
            da.Gaussian(jnp.array([period * turn, 0.0]), variances[:2]),
        )
        record = da.Observations([0, 1, 2], period * ((values + turn) % 1))
        result = da.assimilate(model, record, method, lag=1).smoothed
        return result.mean / period - jnp.array([[turn, 0.0]]), result.variance

    rng = np.random.default_rng(0)
    turns, spreads = rng.uniform(-1, 1, 50), rng.uniform(0.01, 0.6, (50, 3))
    values = rng.uniform(-0.5, 0.5, (50, 1)) + rng.uniform(-0.1, 0.1, (50, 3))
    values[:, 0] = np.clip(values[:, 0], -0.49, 0.49)
    batched = jax.jit(jax.vmap(run, (None, 0, 0, 0)))
    found = batched(da.UKF(points=points), turns, spreads, values)
    exact = batched(da.Kalman(), 0 * turns, spreads, values)
    assert_allclose((found[0] - exact[0] + 0.5) % 1, 0.5, atol=1e-8)
    assert_allclose(found[1], exact[1], rtol=1e-7)
