"""The DEnKF, the EnKF-N, relaxation and adaptive inflation, against their formulas in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxda as da
from jaxda.transforms import finite_size_inflation

RNG = np.random.default_rng(0)
MEMBERS = RNG.normal(size=(6, 4))
MODEL = da.StateSpaceModel(
    da.models.Linear(np.eye(4), 0), da.observe.Identity(1.0), da.Samples(MEMBERS)
)


def gain(cov):
    return cov @ np.linalg.inv(cov + np.eye(len(cov)))


def primal_inflation(anomalies, innovation, certainty):
    """From the minimum of Bocquet's cost over the members' weights."""
    count = len(anomalies)
    strength = certainty * count / (count - 1)

    def cost(w):
        misfit = innovation - w @ anomalies
        value = misfit @ misfit + (count - 1) * strength * np.log(strength + w @ w)
        return value / 2, (count - 1) * strength * w / (strength + w @ w) - anomalies @ misfit

    w = minimize(cost, np.zeros(count), jac=True, options={"gtol": 1e-10}).x
    return np.sqrt(1 + w @ w / strength)


@pytest.mark.parametrize("observed", [3, 9])
def test_the_finite_size_factor_and_its_derivative_are_those_of_the_primal_cost(observed):
    rng = np.random.default_rng(observed)
    (anomalies, tilt), innovation = rng.normal(size=(2, 6, observed)), rng.normal(size=observed)
    anomalies, tilt = anomalies - anomalies.mean(0), tilt - tilt.mean(0)

    def arguments(s, size):
        return size * (anomalies + s * tilt), (2 + s) * innovation, 1.5 - s

    ours = jax.jit(jax.value_and_grad(lambda *at: finite_size_inflation(*arguments(*at))))
    below, at, above = (primal_inflation(*arguments(s, 1.0)) for s in (-1e-3, 0, 1e-3))
    assert at > 1.05
    assert_allclose(ours(0.0, 1.0), (at, (above - below) / 2e-3), rtol=1e-4)
    assert_allclose(ours(0.0, 0.0), (1, 0))  # with no spread, every eigenvalue is repeated


def test_the_finite_size_filter_inflates_the_present_but_not_the_past():
    y, mean, cov = np.array([3.0, -2.0, 1.0, 2.0]), MEMBERS.mean(0), np.cov(MEMBERS.T)
    observations = da.Observations([0, 1], [np.full(4, np.nan), y])
    result = da.assimilate(MODEL, observations, da.EnKFN(), lag=1, key=0, save="covariance")
    factor = primal_inflation(MEMBERS - mean, y - mean, 1.0)
    weights = gain(factor**2 * cov)
    assert factor > 1.1
    assert_allclose(result.mean[1], mean + weights @ (y - mean), atol=1e-6)
    assert_allclose(result.covariance[1], weights, atol=1e-6)
    # Nothing moves, so the past is the present without the factor on its anomalies.
    assert_allclose(result.smoothed.mean[0], mean + weights @ (y - mean) / factor, atol=1e-6)
    assert_allclose(result.smoothed.covariance[0], weights / factor**2, atol=1e-6)


def cycled(members, values, relaxation, rate):
    """The DEnKF of a state that stands still and is observed with unit noise."""
    variance_factor = 1.0
    for y in values:
        if np.isnan(y).all():
            continue
        mean, cov = members.mean(0), np.atleast_2d(np.cov(members.T))
        anomalies = (members - mean) @ (np.eye(len(y)) - gain(cov) / 2).T
        anomalies *= 1 - relaxation + relaxation * members.std(0) / anomalies.std(0)
        # Miyoshi's scalar Kalman filter for the factor.
        count, spread = len(y), np.trace(cov)
        seen = (np.sum((y - mean) ** 2) - count) / spread
        error = 2 / count * ((spread + count) / spread) ** 2
        variance_factor = max(1, variance_factor * (1 + rate**2 / (rate**2 + error) * (seen - 1)))
        members = mean + gain(cov) @ (y - mean) + np.sqrt(variance_factor) * anomalies
    return members


@pytest.mark.parametrize("local", [False, True])
def test_the_denkf_with_relaxation_and_adaptive_inflation(local):
    values = np.array([[2, -2, 0.3, 3], [np.nan] * 4, [-1, 1, 0, 0.5], [2.5, -2, 0, 3]])
    taper = da.GaspariCohn(0.4) if local else None  # each site sees its own observation alone
    method = da.DEnKF(relaxation=0.3, adaptive_inflation=0.6, localization=taper)
    result = da.assimilate(MODEL, da.Observations(range(4), values), method, key=0, save="ensemble")

    def expected(*settings):
        groups = np.arange(4).reshape(4 if local else 1, -1)
        return np.hstack([cycled(MEMBERS[:, g], values[:, g], *settings) for g in groups])

    assert_allclose(result.ensemble[-1], expected(0.3, 0.6), atol=1e-12)
    assert np.abs(expected(0.3, 0.6) - expected(0.3, 0.0)).max() > 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.ETKF(relaxation=1.5), "relaxation must be between 0 and 1"),
        (lambda: da.EnKF(adaptive_inflation=-0.1), "adaptive_inflation must be between"),
        (lambda: da.EnKFN(certainty=0), "certainty must be positive"),
        (lambda: da.Hybrid(da.ETPF(), da.ETKF(adaptive_inflation=True)), "second sets adaptive"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(da.InputError, match=message):
        build()


def test_a_likelihood_is_refused():
    model = replace(MODEL, observation=da.observe.Likelihood(lambda y, t, x, _: -((y - x) ** 2)))
    with pytest.raises(da.InputError, match="DEnKF"):
        da.assimilate(model, da.Observations([0], np.ones((1, 4))), da.DEnKF(), key=0)
