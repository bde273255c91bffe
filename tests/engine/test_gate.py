"""The gate, global parameters and angles, in a cycled run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, every_method

WILD = np.zeros((6, 4), bool)
WILD[[1, 3, 3], [2, 0, 1]] = True


def with_wild(value, observations=OBSERVATIONS):
    values = jnp.where(WILD, value, observations.values)
    return da.Observations(observations.times, values, inputs=observations.inputs)


@pytest.mark.slow
@every_method()
def test_a_gated_value_is_a_missing_one(name):
    def run(value):
        method = METHODS[name].method
        return da.assimilate(MODEL, with_wild(value), method, gate=4.0, throw=False, **SETTINGS)

    gated, missing = run(9999.0), run(np.nan)
    assert_array_equal(gated.gated, WILD)
    assert_array_equal(gated.smoothed.mean, missing.smoothed.mean)
    assert_array_equal(gated.log_likelihoods, missing.log_likelihoods)
    assert gated.status.code == 0


def test_the_threshold_and_the_feedback_are_the_closed_form():
    model = da.StateSpaceModel(
        da.models.Linear(np.eye(3), 0.0), da.observe.Identity(1.0), da.Gaussian(np.zeros(3), 3.0)
    )
    record = da.Observations([0.0], [[7.9, -8.1, np.nan]], names=list("abc"))
    table = da.assimilate(model, record, da.Kalman(), gate=4).feedback(record)
    assert list(table["flag"]) == ["used", "gross", "no_value"]
    assert_allclose(table["prior_spread"], np.sqrt(3))
    assert_allclose(table["analysis_mean"], [0.75 * 7.9, 0, 0])
    assert_allclose(table["analysis_spread"], np.sqrt([0.75, 3, 3]))


@pytest.mark.slow
def test_a_gate_is_mapped_and_differentiated_through():
    def score(inflation, record, gate):
        return da.assimilate(
            MODEL, record, da.ETKF(inflation), gate=gate, **SETTINGS
        ).log_likelihood

    slopes = jax.vmap(jax.grad(score), (None, None, 0))(1.1, with_wild(1e30), jnp.array([4.0, 5.0]))
    assert_allclose(slopes, jax.grad(score)(1.1, with_wild(np.nan), 4.0))


def test_a_gate_that_shuts_out_the_truth_is_reported():
    model = da.StateSpaceModel(
        da.models.Linear(1.0, 0.0), da.observe.Identity(1.0), da.Gaussian(np.zeros(1), 1.0)
    )
    record = da.Observations(np.arange(60), np.full(60, 50.0))
    assert da.assimilate(model, record, da.Kalman(), gate=4, throw=False).status.lost_track


def test_a_likelihood_cannot_be_gated():
    model = replace(MODEL, observation=da.observe.Likelihood(lambda y, t, x, inputs: -abs(y - x)))
    with pytest.raises(da.InputError, match=r"gate .* Likelihood"):
        da.assimilate(model, OBSERVATIONS, da.ParticleFilter(), gate=4, **SETTINGS)


LORENZ = da.StateSpaceModel(
    da.models.Lorenz96(), da.observe.Identity(1.0), da.Gaussian(np.eye(40)[0], 0.001)
)
TIMES = 0.05 * np.arange(1000)
LETKF = da.ETKF(1.04, localization=da.GaspariCohn(7.0))


def forced(t, x, inputs):
    ring = x["x"]
    change = (jnp.roll(ring, -1) - jnp.roll(ring, 2)) * jnp.roll(ring, 1) - ring + x["forcing"]
    return {"x": change, "forcing": 0 * x["forcing"]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [da.ETKF, da.EAKF])
def test_ten_members_find_the_forcing_of_lorenz_96(kind):
    model = da.StateSpaceModel(
        da.models.SDE(forced, 0.0, 0.05, scheme="rk4", grid=LORENZ.grid()),
        da.observe.Subset(np.arange(1, 41), 1.0),
        da.Gaussian(
            {"x": np.eye(40)[0], "forcing": 6.0}, {"x": np.full(40, 0.001), "forcing": 4.0}
        ),
    )
    method = kind(1.04, localization=da.GaspariCohn(7.0))
    record = da.simulate(LORENZ, TIMES, key=0)[1]
    forcing = da.assimilate(model, record, method, members=10, key=0).mean["forcing"]
    assert abs(forcing[500:].mean() - 8) < 0.08


@pytest.mark.slow
def test_the_gate_keeps_lorenz_96_through_gross_errors():
    truth, clean = da.simulate(LORENZ, TIMES, key=0)
    rng, shape = np.random.default_rng(0), clean.values.shape
    errors = (rng.random(shape) < 0.02) * rng.choice([-1, 1], shape) * rng.uniform(5, 50, shape)
    dirty = da.Observations(TIMES, clean.values + errors)

    def rmse(record, gate):
        mean = da.assimilate(LORENZ, record, LETKF, members=10, key=0, gate=gate).mean
        return np.sqrt(np.mean((mean - truth)[200:] ** 2, axis=1)).mean()

    assert rmse(dirty, 4.0) < 1.1 * rmse(clean, np.inf)


@pytest.mark.parametrize("kind", [da.ETKF, pytest.param(da.EAKF, marks=pytest.mark.slow)])
def test_with_an_infinite_taper_a_parameter_has_the_global_analysis(kind):
    members = np.random.default_rng(0).normal(size=(6, 5))
    dynamics = da.models.Map(lambda t, x, inputs: x, 0.0, grid=da.Grid([0, 1, np.nan, 2, 3]))
    model = da.StateSpaceModel(dynamics, da.observe.Subset([0, 4], 1.0), da.Samples(members))
    method = kind(localization=da.GaspariCohn(np.inf))
    result = da.assimilate(model, da.Observations([0.0], [[1.0, -1.0]]), method, key=0)
    cov, seen = np.cov(members.T), [0, 4]
    gain = cov[:, seen] @ np.linalg.inv(cov[seen][:, seen] + np.eye(2))
    assert_allclose(result.mean[0], members.mean(0) + gain @ ([1, -1] - members.mean(0)[seen]))
    assert_allclose(result.variance[0], np.diag(cov - gain @ cov[seen]))


@pytest.mark.parametrize(
    "method",
    [
        da.Kalman(),
        da.ETKF(),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (da.UKF(), da.ParticleFilter())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_series_of_directions_through_north_is_a_plain_one_turned(method):
    values = np.array([-1.0, 1, -3, 4, np.nan, 2, -2, 90, 1])
    members = np.random.default_rng(0).normal(0, 3, (20, 1))

    def run(turn, period):
        model = da.StateSpaceModel(
            da.models.Map(lambda t, x, inputs: turn(x), 4.0),
            da.observe.Identity(4.0, period=period),
            da.Samples(turn(members)),
        )
        record = da.Observations(np.arange(9), turn(values))
        return da.assimilate(model, record, method, lag=2, key=0, gate=5, throw=False)

    plain, angles = run(lambda x: x, None), run(lambda x: x % 360, 360)
    assert_allclose(angles.smoothed.mean, plain.smoothed.mean % 360, atol=1e-6)
    for name in ("variance", "innovation", "log_likelihoods"):
        assert_allclose(getattr(angles, name), getattr(plain, name), atol=1e-6)


def spoiled_walk():
    """A model whose observation noise starts 50 times too small; clean values; and wild ones."""
    model = da.StateSpaceModel(
        da.models.Linear(0.8, 0.1), da.observe.Identity(1.0), da.Gaussian([0.0], 1.0)
    )
    clean = da.simulate(model, np.arange(400), key=0)[1]
    wild = da.Observations(clean.times, np.where(clean.times % 100 == 50, 999, clean.values[:, 0]))
    return replace(model, observation=da.observe.Identity(0.02)), clean, wild


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["likelihood", "observation_crps"])
def test_tuning_with_a_gate_neither_follows_wild_values_nor_gates_good_ones(loss):
    model, clean, wild = spoiled_walk()

    def tuned(record, **options):
        found = da.tune(
            model, record, da.Kalman(), parameters="observation.noise", loss=loss, **options
        )
        return found.values["model.observation.noise"]

    # Each wild value counts about as much as one good value that is 1.4 deviations out.
    assert_allclose(tuned(wild, gate=4, holdout=0), tuned(clean, holdout=0), rtol=0.05)


@pytest.mark.slow
def test_infer_and_sweep_take_a_gate():
    model, clean, wild = spoiled_walk()
    path = "model.observation.noise"
    modes = [
        da.infer(model, record, da.Kalman(), parameters=path, sampler="laplace", key=0, gate=gate)
        for record, gate in ((wild, 4), (clean, None))
    ]
    assert_allclose(modes[0].mode[path], modes[1].mode[path], rtol=0.05)
    assert_allclose(modes[0].standard_errors[path], modes[1].standard_errors[path], rtol=0.1)
    scores = da.sweep(model, wild, da.Kalman(), {path: [1.0]}, gate=4)
    right = replace(model, observation=da.observe.Identity(1.0))
    expected = da.assimilate(right, wild, da.Kalman(), gate=4)
    assert_allclose(scores.log_likelihood.item(), expected.log_likelihood)
    assert scores.gated.item() == int(expected.gated.sum()) == 4
