"""A function reads, in each call, what its variables hold at that call."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxda as da

RECORD = da.Observations([1.0], [[np.nan]])
held = SimpleNamespace(rate=0.0, table=np.zeros(1))


def hold(rate):
    held.rate, held.table[:] = rate, rate


@contextmanager
def compilations():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_follows(run, expected, change=hold, compiles_once=True):
    change(0.25)
    assert_allclose(run(), expected(0.25), rtol=1e-6)
    with compilations() as events:
        for rate in 0.8, 0.25, -1.5:
            change(rate)
            assert_allclose(run(), expected(rate), rtol=1e-6)
    assert not (compiles_once and events)


def model_of(dynamics, observation=None, variance=1.0):
    observation = observation or da.observe.Identity(1.0)
    return da.StateSpaceModel(dynamics, observation, da.Gaussian([3.0], variance), start=0.0)


def forecast_by(dynamics):
    return lambda: da.assimilate(model_of(dynamics), RECORD, da.Kalman()).mean[0, 0]


def scaled(t, x, inputs):
    return held.rate * x


def body(_, x):
    return held.rate * x


def with_rules(t, x, inputs):
    """Operations that hold functions and programs of their own, which each trace makes anew."""
    same = jax.checkpoint(lambda x: jax.nn.relu(x))(jnp.linalg.solve(jnp.eye(1), x))
    return held.rate * eqx.error_if(same, False, "never")


def in_loops(t, x, inputs):
    x, rows = lax.scan(lambda x, row: (held.rate * x + row, x), x, jnp.zeros((1, 1)))
    x = lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] + held.rate), (0, x))[1]
    return lax.cond(t >= 0, lambda: x - held.rate, lambda: rows[0])


@pytest.mark.parametrize(
    "step",
    [
        scaled,
        in_loops,
        with_rules,
        lambda t, x, _: lax.fori_loop(0, 1, body, x),
        lambda t, x, _: held.table * x,
        lambda t, x, _: x / (1 / held.rate),
    ],
)
def test_a_models_function_follows_its_variables_and_compiles_once(step):
    assert_follows(forecast_by(da.models.Map(step, 0.0)), lambda rate: 3 * rate)


def test_an_operator_gives_a_likelihood_profile_that_is_not_flat():
    model = model_of(da.models.Linear(1.0, 0.0), da.observe.Function(scaled, 1.0))
    record = da.Observations([0.0], [[2.0]])
    assert_follows(
        lambda: da.assimilate(model, record, da.Kalman()).log_likelihood,
        lambda rate: -((2 - 3 * rate) ** 2 / (1 + rate**2) + np.log(2 * np.pi * (1 + rate**2))) / 2,
    )


@pytest.mark.parametrize("closed_over", [True, False])
def test_an_nnx_network_that_is_updated_in_place(closed_over):
    nnx = pytest.importorskip("flax.nnx")

    class Network(nnx.Module):
        def __init__(self):
            self.weight = nnx.Param(jnp.zeros((1, 1)))

        def __call__(self, t, x, inputs):
            return self.weight[...] @ x

    def train(rate):
        nnx.update(network, jax.tree.map(lambda w: jnp.array([[rate]]), nnx.state(network)))

    network = Network()
    step = (lambda t, x, inputs: network(t, x, inputs)) if closed_over else network
    assert_follows(forecast_by(da.models.Map(step, 0.0)), lambda rate: 3 * rate, train)


def test_a_variable_that_chooses_what_is_computed_is_followed_too():
    def step(t, x, inputs):
        return jnp.sin(x) if held.rate > 0.5 else x**2

    run = forecast_by(da.models.Map(step, 0.0))
    assert_follows(run, lambda rate: np.sin(3) if rate > 0.5 else 9, compiles_once=False)


def test_a_variable_may_hold_a_tracer():
    run = forecast_by(da.models.Map(scaled, 0.0))

    def loss(rate):
        held.rate = rate
        return run() ** 2

    assert_allclose([jax.grad(loss)(rate) for rate in (0.5, 2.0)], [9, 36])


class Scaled(eqx.Module):
    def __call__(self, t, x, inputs):
        return held.rate * x


class OwnDynamics(da.extend.Dynamics):
    noise: None = None
    dt: float = eqx.field(static=True, default=1.0)

    def advance(self, t, x, inputs, h, shock):
        return held.table * x


class OwnMethod(da.extend.Method):
    def analyze(self, belief, context):
        return belief.with_members(held.rate * belief.members), da.extend.Diagnostics(jnp.zeros(()))


def by_own_method():
    model = model_of(da.models.Linear(1.0, 0.0), variance=0.0)
    return da.assimilate(model, RECORD, OwnMethod(), members=2, key=0).mean[0, 0]


@pytest.mark.parametrize(
    "run", [forecast_by(da.models.Map(Scaled(), 0.0)), forecast_by(OwnDynamics()), by_own_method]
)
def test_the_methods_of_a_users_classes_follow_their_variables(run):
    assert_follows(run, lambda rate: 3 * rate, compiles_once=False)
    with compilations() as events:
        run()
    assert not events


KNOWN = model_of(da.models.Map(scaled, 1e-20), variance=1e-20)
PRIOR = np.array([[3.0], [3.0 + 1e-9], [3.0 - 1e-9]])
VERBS = {
    "simulate": lambda: da.simulate(KNOWN, [1.0], key=0)[0][0, 0],
    "forecast": lambda: da.forecast(KNOWN, None, [1.0], members=2, key=0).mean[0, 0],
    "sample_paths": lambda: da.sample_paths(KNOWN, RECORD, key=0, sweeps=1).mean[0, 0],
    "most_likely_path": lambda: da.most_likely_path(KNOWN, RECORD, throw=False).states[-1, 0],
    "sweep": lambda: 3 * np.sign(held.rate) * swept(),
    "calibrate": lambda: calibrated().predictions.mean(),
}


def swept():
    model = replace(KNOWN, initial=da.Gaussian([3.0], 1.0))
    return da.sweep(model, RECORD, da.Kalman(), {}).spread.item()


def forward(parameters):
    return held.rate * parameters


def calibrated():
    return da.calibrate(forward, PRIOR, np.zeros(1), 1.0, da.ESMDA(1), key=0)


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_follows_them(verb):
    assert_follows(VERBS[verb], lambda rate: 3 * rate, compiles_once=False)


@pytest.mark.slow
def test_a_function_inside_diffrax_compiles_once():
    diffrax = pytest.importorskip("diffrax")
    dynamics = da.models.Diffrax(diffrax.ODETerm(scaled), diffrax.Euler(), 1.0)
    assert_follows(forecast_by(dynamics), lambda rate: 3 * (1 + rate))


def test_a_callback_that_is_made_anew_in_each_call_is_not_compiled_anew():
    def step(t, x, inputs):
        return held.rate * jax.pure_callback(lambda x: x, x, x, vmap_method="expand_dims")

    model = model_of(da.models.Map(step, 0.0), variance=0.0)
    assert_follows(lambda: da.simulate(model, [1.0], key=0)[0][0, 0], lambda rate: 3 * rate)
