from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, every_method, ring, unbroken


def in_place(t, x, inputs):
    assert (type(t), type(x)) == (float, np.ndarray)
    x[...] = ring(np)(t, x, inputs)
    return x


def outside(step=in_place, **options):
    return replace(MODEL, dynamics=da.models.External(step, 0.2, dt=0.5, **options))


@every_method(lambda case: not case.differentiates)
def test_a_numpy_model_gives_what_the_same_model_in_jax_does(name):
    model = outside(vectorized=True, workers=2) if name == "EnKF" else outside()
    result = da.assimilate(model, OBSERVATIONS, METHODS[name].method, **SETTINGS)
    assert_allclose(result.smoothed.mean, unbroken(name).smoothed.mean, atol=1e-9)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_pytree_under_nested_vmaps_with_their_own_times_and_inputs(vectorized):
    def step(t, x, inputs):
        return {"a": x["a"] * inputs + t, "b": x["b"] - x["a"].sum(axis=-1)}

    def stepped(dynamics):
        inner = jax.vmap(lambda t, x, u: dynamics.advance(t, x, u, 1.0, None), (None, 0, None))
        x = {"a": jnp.arange(6.0).reshape(3, 2), "b": jnp.ones(3)}
        return jax.vmap(inner, (0, None, 0))(jnp.array([1.0, 2.0]), x, jnp.array([3.0, 5.0]))

    ours = stepped(da.models.External(step, 0, vectorized=vectorized))
    jax.tree.map(assert_allclose, ours, stepped(da.models.Map(step, 0)))


@every_method(lambda case: case.differentiates)
def test_a_method_that_needs_a_derivative_says_so(name):
    with pytest.raises(da.InputError, match="no derivative"):
        da.assimilate(outside(), OBSERVATIONS, METHODS[name].method, **SETTINGS)


def test_a_gradient_is_refused_and_tuning_takes_none(monkeypatch):
    def log_likelihood(inflation):
        return da.assimilate(outside(), OBSERVATIONS, da.EnKF(inflation), **SETTINGS).log_likelihood

    with pytest.raises(da.InputError, match="no derivative"):
        jax.grad(log_likelihood)(1.1)

    def choose(method, parameters, gradient, *rest):
        raise LookupError(gradient)

    monkeypatch.setattr("jaxda.learn.tuning.plan.choose", choose)
    with pytest.raises(LookupError, match="smoothed"):
        da.tune(outside(), OBSERVATIONS, da.EnKF(), parameters="method.inflation", members=4)


def test_a_failure_in_the_model_comes_back_as_one_error(caplog):
    outcomes = []

    def step(t, x, inputs):
        assert np.isfinite(x).all()
        return x if t < 1 else outcomes[-1](x)

    for outcome, message, cause in [
        (lambda x: {}["depth"], "failed at t = 1: KeyError: 'depth'", KeyError),
        (lambda x: x[:2], r"shape, \(4,\), but returned \(2,\)", type(None)),
        (lambda x: x * np.nan, "forecast is not finite", type(None)),
    ]:
        outcomes.append(outcome)
        with pytest.raises(da.JaxdaError, match=message) as failure:
            da.forecast(outside(step), None, [1, 2], members=2, key=0, inputs={"push": [0, 0]})
        assert type(failure.value.__cause__) is cause
    assert not caplog.records
