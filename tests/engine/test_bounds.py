"""Bounded variables, analysed in a transformed space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxda as da
from tests.exact import finite_difference

STILL = da.models.Map(lambda t, x, inputs: x, 0)
NORMAL = np.random.default_rng(0).normal(size=(20, 3)).cumsum(axis=1)


def analysis(members, observer, value, bounds, method=None):
    model = da.StateSpaceModel(STILL, observer, da.Samples(members), bounds=bounds)
    record = da.Observations([0.0], jnp.reshape(value, (1, 1)))
    return da.assimilate(model, record, method or da.ETKF(), key=0).state.ensemble


@pytest.mark.parametrize(
    ("bounds", "bind", "free"),
    [
        (da.Bounded(1), lambda z: 1 + np.exp(z), lambda x: jnp.log(x - 1)),
        (da.Bounded(high=2), lambda z: 2 - np.exp(-z), lambda x: -jnp.log(2 - x)),
        (da.Bounded(0, 1), expit, jax.scipy.special.logit),
    ],
)
def test_it_is_the_kalman_analysis_of_the_free_variable(bounds, bind, free):
    observer = da.observe.Function(lambda t, x, inputs: free(x["q"][0]), 0.3)
    found = analysis({"q": bind(NORMAL), "u": NORMAL}, observer, -2.0, {"q": bounds})
    cov = np.cov(NORMAL.T)
    exact = NORMAL.mean(0) + cov[0] / (cov[0, 0] + 0.3) * (-2 - NORMAL[:, 0].mean())
    assert_allclose(free(found["q"]).mean(0), exact)
    assert_allclose(found["u"].mean(0), exact)


@pytest.mark.parametrize("quantiles", [False, True])
def test_members_on_a_bound_stay_in_range_and_survive_a_gap(quantiles):
    members, bounds = np.clip(0.3 + 0.4 * NORMAL, 0, 1), da.Bounded(0, 1, quantiles)
    members[:, 2] = 0
    observer, method = da.observe.Subset([0], 1e-4), da.EnKF(1.3, rejuvenation=0.3)
    assert_allclose(analysis(members, observer, np.nan, bounds, method), members, atol=1e-12)
    found = analysis(members, observer, -0.5, bounds, method)
    assert (found.min(), found[:, 2].max()) == (0, 0)
    assert found.max() <= 1
    assert found[:, 0].mean() < 0.05


@pytest.mark.slow
def test_quantiles_follow_a_monotone_change_of_variable():
    # Exact normal quantiles, bent in a way that no logarithm undoes.
    normal = jax.scipy.special.ndtri((np.arange(400.0) + 0.5) / 400)[:, None]
    observer = da.observe.Function(lambda t, x, inputs: jnp.arcsinh(x), 1.0)
    found = analysis(np.sinh(normal), observer, 1.0, da.Bounded(quantiles=True))
    assert_allclose(np.arcsinh(found), 0.5 + normal / 2**0.5, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("quantiles", [False, True])
def test_the_gradient_matches_finite_differences(quantiles):
    @jax.jit
    def mean(scale):
        members, bounds = jax.nn.sigmoid(scale * NORMAL), da.Bounded(0, 1, quantiles)
        return analysis(members, da.observe.Subset([0], 0.01), 0.1, bounds).mean()

    assert_allclose(jax.grad(mean)(1.0), finite_difference(mean, 1.0), rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_passes_traces_and_an_entry_that_is_dry_in_every_member():
    rain = np.outer(np.r_[np.zeros(12), 1e-300, np.linspace(0.1, 4, 27)], [1, 0])

    @jax.jit
    def mean(scale):
        observer = da.observe.Subset([0], 0.09 * scale)
        model = da.StateSpaceModel(STILL, observer, da.Samples(scale * rain), bounds=da.Bounded(0))
        record = da.Observations([0, 1, 2], [2.0, np.nan, 2.2])
        return da.assimilate(model, record, da.ETKF(scale), key=0, lag=1).smoothed.mean.sum()

    assert_allclose(jax.grad(mean)(1.05), finite_difference(mean, 1.05), rtol=1e-5)


def test_bad_bounds_are_refused():
    with pytest.raises(da.InputError, match="low must be below high"):
        da.Bounded(1, 0)
    with pytest.raises(da.InputError, match=r"names 'Q'.*\['q'\]"):
        analysis({"q": NORMAL}, da.observe.Subset([0], 1.0), 0.0, {"Q": da.Bounded(0)})
    with pytest.raises(da.InputError, match="Kalman cannot be used with bounds"):
        analysis(NORMAL, da.observe.Subset([0], 1.0), 0.0, da.Bounded(0), da.Kalman())


def skewed(rng, count):
    """Rain in three correlated places, of which any share may be dry or hold a trace."""
    shape = rng.choice([0.2, 0.5, 2.0])
    rain = rng.gamma(shape, size=(count, 1)) + rng.gamma(shape, size=(count, 3)) * [0, 0.1, 1]
    traces = 10.0 ** rng.uniform(-300, -3, rain.shape) * (rng.random(rain.shape) < rng.random())
    dry = rng.random(rain.shape) < rng.choice([0, 0.05, 0.3, 0.7])
    dry[:2] = False
    return np.where(dry, traces, rain / rain.max(axis=0))


@pytest.mark.parametrize(
    ("bounds", "bound", "unit", "method", "dtype"),
    [
        (da.Bounded(0), 0, 4.0, da.ETKF(), "float64"),
        (da.Bounded(0), 0, 1e-12, da.EnKF(1.1), "float32"),
        (da.Bounded(high=100), 100, -30.0, da.ETKF(), "float64"),
        (da.Bounded(0, 1), 0, 0.04, da.ETKF(), "float64"),
        (da.Bounded(0, 1), 1, -1.0, da.EAKF(), "float32"),
        (da.Bounded(0, 1, quantiles=True), 0, 0.04, da.ETKF(), "float64"),
    ],
)
def test_no_analysis_lies_far_outside_the_members_and_the_observation(
    bounds, bound, unit, method, dtype
):
    rng, cases = np.random.default_rng(1), 200
    rain = np.array([skewed(rng, 40) for _ in range(cases)])
    values, errors = rng.uniform(0, 1, cases), 10 ** rng.uniform(-3, -0.5, cases)

    def analyzed(members, value, error):
        return analysis(members, da.observe.Subset([0], error**2), value, bounds, method)

    given = bound + unit * rain, bound + unit * values, abs(unit) * errors
    found = jax.jit(jax.vmap(analyzed))(*(jnp.asarray(x, dtype) for x in given))
    found = (np.asarray(found, float) - bound) / unit
    assert found.min() >= 0
    assert found.max() < (4 if bounds.quantiles else 2.5)  # the wettest member has 1
    if not bounds.quantiles:
        assert found[..., 0].mean(axis=1).max() < 1.1
        precise = errors < 0.01
        assert_allclose(found[precise, :, 0].mean(axis=1), values[precise], atol=0.03)


@pytest.mark.parametrize("trace", [0.0, 1e-300, 1e-100, 1e-12, 1e-6])
def test_a_trace_counts_as_nothing_and_the_answer_is_that_of_bayes(trace):
    rain = np.r_[np.zeros(12), trace, np.linspace(0.1, 4, 27)]
    found = analysis(rain[:, None], da.observe.Identity(0.09), 3.0, da.Bounded(0))
    weights = np.exp(-0.5 * (rain - 3) ** 2 / 0.09)
    assert_allclose(found.mean(), weights @ rain / weights.sum(), atol=0.15)
    assert 0.25 < found.std() < 0.5


def test_a_logarithm_is_followed_far_beyond_the_members_and_keeps_them_positive():
    observer = da.observe.Function(lambda t, x, inputs: jnp.log(x), 1e-4)
    for value in (-12.0, 8.0):
        found = analysis(np.exp(NORMAL[:, :1]), observer, value, da.Bounded(0))
        assert_allclose(np.log(found), value, atol=0.03)
    assert analysis(np.exp(NORMAL), da.observe.Subset([0], 1e-6), -50.0, da.Bounded(0)).min() > 0
