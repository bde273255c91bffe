"""jit, vmap, grad and precision through `assimilate`."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.exact import finite_difference
from tests.twins import lorenz63, lorenz96


@contextmanager
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_trace_duration")):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_jit_takes_every_argument_and_returns_the_result():
    model, _, obs = lorenz63()

    def run(model, obs, method, key):
        return da.assimilate(model, obs, method, members=8, lag=2, key=key)

    arguments = model, obs, da.ETKF(1.02, rotate=True), jax.random.key(0)
    jitted, plain = jax.jit(run)(*arguments), run(*arguments)
    assert_allclose(jitted.smoothed.mean, plain.smoothed.mean, atol=1e-10)
    assert_allclose(jitted.times, obs.times)


@pytest.mark.slow
def test_vmap_over_keys_and_hyperparameters():
    model, _, obs = lorenz96()

    def run(key, inflation, width):
        method = da.ETKF(inflation, localization=da.GaspariCohn(width, max_half_width=3))
        return da.assimilate(model, obs, method, members=5, key=key).mean

    arguments = (
        jax.random.split(jax.random.key(0), 3),
        jnp.array([1, 1.1, 1.2]),
        jnp.array([1, 2, 3.0]),
    )
    one_by_one = [run(*row) for row in zip(*arguments, strict=True)]
    assert_allclose(jax.vmap(run)(*arguments), one_by_one, atol=1e-10)


@pytest.mark.slow
def test_whole_twin_experiments_under_vmap():
    model, _, obs = lorenz63()

    def error(key):
        truth, observations = da.simulate(model, obs.times, key=key)
        return da.assimilate(model, observations, da.EnKF(), members=8, key=key).mean - truth

    keys = jax.random.split(jax.random.key(0), 2)
    assert_allclose(jax.vmap(error)(keys)[1], error(keys[1]), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("twin", "members", "local"),
    [(lorenz63, 10, False), (lorenz96, 4, False), (lorenz96, 8, True)],
    ids=["fewer observations than members", "more", "local"],
)
def test_etkf_gradients_match_finite_differences(twin, members, local):
    model, truth, obs = twin()
    # Missing entries add zero eigenvalues to the repeated ones.
    obs = da.Observations(obs.times, obs.values.at[2].set(jnp.nan).at[4, 0].set(jnp.nan))

    def loss(parameters):
        inflation, noise, width, shift = parameters
        taper = da.GaspariCohn(width, max_half_width=2) if local else None
        changed = eqx.tree_at(
            lambda m: (m.observation.noise, m.initial.mean),
            model,
            (noise, model.initial.mean + shift),
        )
        method = da.ETKF(inflation, localization=taper)
        result = da.assimilate(changed, obs, method, members=members, lag=2, key=0)
        return (
            jnp.mean((result.smoothed.mean - truth) ** 2 + result.variance) - result.log_likelihood
        )

    point = jnp.array([1.05, 1.5, 1.7, 0.1])
    expected = [finite_difference(lambda s, e=e: loss(point + s * e), 0.0) for e in jnp.eye(4)]
    assert_allclose(jax.grad(loss)(point), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_gradient_reaches_a_closure_through_irregular_steps():
    obs = da.Observations([0.0, 0.1, 1.37, 1.4], [0.2, 0.5, 1.0, 0.7])

    def loss(rate):
        dynamics = da.models.SDE(lambda t, x, _: rate * jnp.sin(x + t), noise=0.3, dt=0.1)
        model = da.StateSpaceModel(dynamics, da.observe.Identity(0.1), da.Gaussian(0.0, 1.0))
        return da.assimilate(model, obs, da.EnKF(), members=10, key=0).log_likelihood

    assert_allclose(jax.grad(loss)(0.7), finite_difference(jax.jit(loss), 0.7), rtol=1e-6)


def test_new_values_do_not_compile_again():
    def run(scale, key):
        model = da.StateSpaceModel(
            da.models.Lorenz96(13, forcing=8 * scale),
            da.observe.Identity(scale),
            da.Gaussian(scale * np.arange(13.0) / 3, scale),
            start=scale,
        )
        values = np.where(np.arange(13) > 11.5 * scale, np.nan, np.full((5, 13), scale))
        obs = da.Observations(scale + 0.05 * np.arange(1, 6), values)
        method = da.ETKF(scale, localization=da.GaspariCohn(2.1 * scale))
        return da.assimilate(model, obs, method, members=6, lag=1, key=key).log_likelihood

    with compilations() as first:
        before = run(1.0, 0)
    with compilations() as second:
        after = run(1.05, 1)
    assert first
    assert not second
    assert before != after


def test_a_python_float_in_a_users_module_is_data():
    class Decay(eqx.Module):
        rate: float

        def __call__(self, t, x, inputs):
            return -self.rate * x

    def run(rate):
        model = da.StateSpaceModel(
            da.models.SDE(Decay(rate), 0, 1.0), da.observe.Identity(1.0), da.Gaussian(1.0, 0)
        )
        return da.assimilate(model, da.Observations([0, 1], [0, 0]), da.Kalman()).mean

    run(0.1)
    with compilations() as events:
        mean = run(0.25)
    assert not any("compile_duration" in event for event in events)
    assert_allclose(mean, [1, 0.75])


@pytest.mark.parametrize(
    "method",
    [
        da.Kalman(),
        da.EnKF(),
        da.ETKF(1.02, True, localization=da.GaspariCohn(3)),
        da.ParticleFilter(regularization=1),
    ],
    ids=lambda method: type(method).__name__,
)
def test_float32_follows_the_initial_state(method):
    model, _, obs = lorenz96(dtype=np.float32)
    result = da.assimilate(model, obs, method, members=500, lag=1, key=0)
    assert {leaf.dtype for leaf in jax.tree.leaves(result) if eqx.is_inexact_array(leaf)} == {
        np.dtype("float32")
    }
    wide = replace(model, initial=da.Gaussian(np.asarray(model.initial.mean, float), 1.0))
    reference = da.assimilate(wide, obs, da.Kalman(), lag=1).smoothed
    gap = (np.asarray(result.smoothed.mean) - np.asarray(reference.mean)) / np.asarray(
        reference.std
    )
    assert np.sqrt(np.mean(gap**2)) < (1e-4 if isinstance(method, da.Kalman) else 0.7)


DEFAULT_PRECISION = """
import warnings
import jax, numpy as np
before = dict(jax.config.values)
import jaxda as da
da.assimilate, da.models, da.scores
assert {name: jax.config.values[name] for name in before} == before

def run(offset, drift):
    model = da.StateSpaceModel(
        da.models.SDE(drift, 0.1, 0.1), da.observe.Identity(1.0), da.Gaussian(1.0, 1.0)
    )
    obs = da.Observations(offset + np.array([0, 0.25, 1.0]), [1.0, 2.0, 3.0])
    return da.assimilate(model, obs, da.ETKF(), members=9, key=0)

warnings.simplefilter("error", da.AssimilationWarning)
decay = lambda t, x, inputs: -x
near, far = run(0, decay), run(1.7e9, decay)
assert far.mean.dtype == np.float32 and far.times[1] == 1.7e9 + 0.25
assert (near.mean == far.mean).all()
try:
    run(1.7e9, lambda t, x, inputs: jax.numpy.sin(t) - x)
except da.AssimilationWarning as warning:
    print(warning)
"""


@pytest.mark.slow
def test_without_x64_absolute_times_keep_their_digits():
    done = subprocess.run([sys.executable, "-c", DEFAULT_PRECISION], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "float32 rounds these times" in done.stdout
