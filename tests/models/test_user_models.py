"""Linear models that change in time, simulators that draw their own noise, and diffrax."""

import sys
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxda as da
from tests.exact import finite_difference

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(5, 2, 2))
INPUTS = {"matrix": RNG.normal(size=(5, 2, 2)), "noise": ROOTS @ ROOTS.mT}
RECORD = da.Observations([0, 1, 3, 4, 5], RNG.normal(size=5), inputs=INPUTS)
SHORT = da.Observations([0.0, 1.0, 2.0, 4.0], [0.3, -0.5, 1.2, 0.4])


def observed(dynamics, mean=(0.5,), cov=1.0):
    return da.StateSpaceModel(dynamics, da.observe.Subset([0], 0.4), da.Gaussian(list(mean), cov))


def changing(noise=lambda t, x, inputs: inputs["noise"]):
    dynamics = da.models.Linear(
        lambda t, x, inputs: inputs["matrix"], noise, offset=lambda t, x, _: [jnp.sin(t), 1.0]
    )
    return observed(dynamics, (0.5, -1.0))


def test_a_changing_linear_model_gives_the_textbook_filter():
    mean, cov, total, means = np.array([0.5, -1.0]), np.eye(2), 0.0, []
    for k, y in enumerate(np.ravel(RECORD.values)):
        for t in range(*RECORD.times[[max(k - 1, 0), k]].astype(int)):
            matrix = INPUTS["matrix"][k - 1]
            mean = matrix @ mean + [np.sin(t), 1]
            cov = matrix @ cov @ matrix.T + INPUTS["noise"][k - 1]
        total += stats.norm.logpdf(y, mean[0], np.sqrt(cov[0, 0] + 0.4))
        gain = cov[0] / (cov[0, 0] + 0.4)
        mean, cov = mean + gain * (y - mean[0]), cov - np.outer(gain, cov[0])
        means.append(mean)
    result = da.assimilate(changing(), RECORD, da.Kalman())
    assert_allclose(result.mean, means, rtol=1e-9)
    assert_allclose(result.log_likelihood, total, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [-1.0, [[1.0, 2.0], [2.0, 1.0]]])
def test_a_function_that_gives_no_covariance_fails_the_run(noise):
    with pytest.raises(da.DivergenceError, match="functions and noise"):
        da.assimilate(changing(lambda t, x, _: noise), RECORD, da.Kalman())


class Seasonal(eqx.Module):
    variances: float

    def __call__(self, t, x, inputs):
        return self.variances * (1.5 + jnp.sin(t))


@pytest.mark.slow
def test_a_changing_noise_is_tuned_and_em_allows_for_a_known_offset():
    def model(noise):
        return observed(da.models.Linear(0.6, noise, offset=lambda t, x, _: 3 * jnp.cos(t)))

    _, record = da.simulate(model(Seasonal(2.0)), np.arange(400), key=0)
    path = "model.dynamics.noise.variances"
    tuned = da.tune(model(Seasonal(20.0)), record, da.Kalman(), parameters=path)
    assert abs(tuned.values[path] - 2) < 3 * tuned.standard_errors[path] < 1

    fitted = da.fit(model(1.0), record, smoother="kalman", iterations=500).model
    slopes = jax.grad(lambda model: da.assimilate(model, record, da.Kalman()).log_likelihood)(
        fitted
    )
    assert_allclose(slopes.dynamics.noise, 0, atol=0.1)


def simulator(rate=0.8):
    def step(t, x, inputs, key):
        return rate * x + 0.5 * jax.random.normal(key, x.shape, x.dtype)

    return observed(da.models.Stochastic(step))


def test_a_simulator_gives_the_kalman_answer_and_resumes():
    exact = da.assimilate(observed(da.models.Linear(0.8, 0.25)), SHORT, da.Kalman())
    model, method = simulator(), da.ParticleFilter()
    first = da.assimilate(model, SHORT[:2], method, members=20000, key=0)
    later = da.assimilate(model, SHORT[2:], method, members=20000, resume=first.state)
    assert_allclose(later.mean, exact.mean[2:], atol=0.03)
    assert_allclose(later.variance, exact.variance[2:], rtol=0.08)
    assert_allclose(later.mean, da.assimilate(model, SHORT, method, members=20000, key=0).mean[2:])


@pytest.mark.slow
def test_a_simulator_is_differentiated_through_a_stack_in_float32():
    def total(rate, stack, make, method):
        return da.assimilate(make(rate), stack, method, members=5000, key=0).log_likelihood.sum()

    with jax.enable_x64(False):
        records = [da.Observations(SHORT.times[k:], np.array(SHORT.values)[k:]) for k in (0, 1)]
        slope, stack = eqx.filter_jit(jax.grad(total)), da.Observations.stack(records)
        rate = jnp.float32(0.8)
        exact = slope(rate, stack, lambda a: observed(da.models.Linear(a, 0.25)), da.Kalman())
        assert_allclose(slope(rate, stack, simulator, da.DEnKF()), exact, rtol=0.2)


def run_with(method):
    return lambda model: da.assimilate(model, RECORD, method, members=5, key=0)


@pytest.mark.parametrize(
    "run",
    [
        *map(run_with, [da.Kalman(), da.UKF(), da.IEnKS(), da.WEnKF(), da.ControlledPF()]),
        *map(run_with, [da.Var3D(1.0), da.Var4D(1.0)]),
        lambda model: da.most_likely_path(model, RECORD),
        lambda model: da.sample_paths(model, RECORD, key=0),
        lambda model: da.fit(model, RECORD, key=0),
    ],
)
def test_methods_that_need_the_noise_refuse_a_simulator(run):
    with pytest.raises(da.InputError, match="Stochastic model draws its own"):
        run(simulator())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: da.models.Stochastic(lambda t, x, inputs: x), r"step\(t, x, inputs, key\)"),
        (lambda: da.models.Linear(lambda t: t, 1.0), r"matrix\(t, x, inputs\)"),
        (lambda: da.models.Linear(ROOTS, 1.0), "changes in time, give a function"),
        (lambda: run_with(da.EnKF())(observed(da.models.Linear(1, 1, offset=[1, 2]))), "offset"),
        (lambda: run_with(da.WEnKF())(changing()), "Linear varies"),
        (lambda: da.sample_paths(changing(), RECORD, key=0), "Linear varies"),
        (lambda: da.fit(changing(1.0), RECORD, smoother="kalman"), "constant matrix"),
    ],
)
def test_mistakes_get_their_remedy(mistake, message):
    with pytest.raises(da.InputError, match=message):
        mistake()


@pytest.fixture
def diffrax():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield pytest.importorskip("diffrax")


def likelihood(dynamics):
    return da.assimilate(observed(dynamics), SHORT, da.Kalman()).log_likelihood


def forced_decay(rate):
    """The exact step of x' = t - rate x."""

    def offset(t, x, inputs):
        return (t + 1 - 1 / rate - (t - 1 / rate) * jnp.exp(-rate)) / rate

    return da.models.Linear(jnp.exp(-rate), 0.3, offset=offset)


@pytest.mark.slow
def test_kalman_linearises_a_default_solve_inside_a_map(diffrax):
    def step(t, x, inputs):
        terms = diffrax.ODETerm(lambda t, x, _: t - 0.7 * x)
        return diffrax.diffeqsolve(terms, diffrax.Bosh3(), t, t + 1, 0.005, x).ys[0]

    assert_allclose(likelihood(da.models.Map(step, 0.3)), likelihood(forced_decay(0.7)), rtol=1e-6)


@pytest.mark.slow
def test_kalman_and_its_gradient_pass_through_an_adaptive_solve(diffrax):
    options = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9), "max_steps": 64}

    def solved(rate):
        terms = diffrax.ODETerm(lambda t, x, _: t - rate * x)
        return likelihood(da.models.Diffrax(terms, diffrax.Tsit5(), 1.0, 0.3, **options))

    value, slope = jax.value_and_grad(solved)(0.7)
    assert_allclose(value, likelihood(forced_decay(0.7)), rtol=1e-6)
    assert_allclose(slope, finite_difference(lambda r: likelihood(forced_decay(r)), 0.7), rtol=1e-5)


@pytest.mark.slow
def test_a_brownian_term_has_its_levy_area_and_a_draw_for_each_member(diffrax):
    path = diffrax.VirtualBrownianTree(0, 1, 0.1, (), jax.random.key(0), diffrax.SpaceTimeLevyArea)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, _: jnp.array([x[1], 0])),
        diffrax.ControlTerm(lambda t, x, _: jnp.array([0.0, 1.0]), path),
    )
    model = observed(da.models.Diffrax(terms, diffrax.ShARK(), dt=2.0), (0.0, 0.0), 0.0)
    blank = da.Observations([0.0, 2.0], [np.nan, np.nan])
    result = da.assimilate(model, blank, da.Kalman(), save="covariance")
    # Integrated Brownian motion, which one step gets exactly only with the area.
    assert_allclose(result.covariance[-1], [[8 / 3, 2], [2, 2]], rtol=1e-10)
    drawn = da.forecast(replace(model, start=0.0), None, [2.0], members=5000, key=0)
    assert_allclose(drawn.variance[0], [8 / 3, 2], rtol=0.08)


@pytest.mark.slow
def test_a_solver_that_runs_out_of_steps_fails_the_run(diffrax):
    terms, controller = diffrax.ODETerm(lambda t, x, _: -x), diffrax.PIDController(1e-9, 1e-9)
    dynamics = da.models.Diffrax(
        terms, diffrax.Heun(), 1.0, stepsize_controller=controller, max_steps=2
    )
    with pytest.raises(da.DivergenceError, match="smaller dt"):
        da.simulate(observed(dynamics), [0.0, 1.0], key=0)


def ahead(dynamics, start, times, mean=(0.0,), method=None, **options):
    model = da.StateSpaceModel(
        dynamics, da.observe.Subset([0], 1.0), da.Gaussian(np.asarray(mean), 1.0), start=start
    )
    blank = da.Observations(times, np.full(len(times), np.nan))
    return da.assimilate(model, blank, method or da.Kalman(), **options)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "dtype"), [(0.0, "float64"), (1e6, "float32")])
def test_a_controllers_times_are_model_times(diffrax, start, dtype):
    def area(begin):
        def pulses(t, x, _):
            is_on = ((t >= begin) & (t < start + 2.31)) | ((t > start + 3) & (t <= start + 3.01))
            return jnp.where(is_on, 100.0, 0.0) + 0 * x

        jumps = jnp.array([begin, start + 2.31, start + 3, start + 3.01])
        steps = diffrax.ClipStepSizeController(diffrax.PIDController(1e-5, 1e-6), jump_ts=jumps)
        dynamics = da.models.Diffrax(
            diffrax.ODETerm(pulses), diffrax.Bosh3(), 1.0, stepsize_controller=steps, max_steps=32
        )
        return ahead(dynamics, start, [start + 4], np.zeros(1, dtype)).mean[0, 0]

    assert_allclose([area(start + 2.3), area(start + 2.29)], [2, 3], rtol=1e-5)
    assert_allclose(jax.jit(jax.value_and_grad(area))(start + 2.3), [2, -100], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Tsit5", "Kvaerno5"])
def test_the_controller_sees_the_covariance_of_a_state_at_rest(diffrax, solver):
    def variances(rate):
        dynamics = da.models.Diffrax(
            diffrax.ODETerm(lambda t, x, _: -rate * jnp.array([1, 0.1]) * x),
            getattr(diffrax, solver)(),
            1.0,
            stepsize_controller=diffrax.PIDController(1e-8, 1e-10),
        )
        return ahead(dynamics, 0.0, [1.0], [0.0, 7.0]).variance[0]

    assert_allclose(variances(5.0), np.exp([-10, -1]), rtol=1e-5)
    if solver == "Tsit5":
        assert_allclose(jax.grad(lambda r: variances(r)[0])(5.0), -2 * np.exp(-10), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multistep solver")
@pytest.mark.parametrize("solver", ["LeapfrogMidpoint", "ReversibleHeun"])
def test_a_multistep_solver_keeps_its_past_from_one_time_to_the_next(diffrax, solver):
    solver = getattr(diffrax, solver)()

    def term(rate):
        return diffrax.ODETerm(lambda t, x, _: t - rate * x)

    def solved(rate):
        first = diffrax.diffeqsolve(term(rate), solver, 0, 1, 0.125, jnp.ones(1)).ys[0]
        return diffrax.diffeqsolve(term(rate), solver, 1, 1.5, 0.125, first).ys[0, 0]

    def run(rate, times=(1.0, 1.5), **options):
        return ahead(da.models.Diffrax(term(rate), solver, 0.125), 0.0, times, [1.0], **options)

    found = jax.value_and_grad(lambda rate: run(rate, lag=1).mean[1, 0])(1.0)
    assert_allclose(found, jax.value_and_grad(solved)(1.0), rtol=1e-10)
    with pytest.warns(da.AssimilationWarning, match="multistep solver, and starts afresh"):
        dynamics = da.models.Diffrax(term(1.0), solver, 0.125)
    earlier = ahead(dynamics, 0.0, [1.0], [1.0]).state
    assert_allclose(ahead(dynamics, 0.0, [1.5], [1.0], resume=earlier).mean, found[0], rtol=1e-10)
    model = replace(observed(dynamics, (1.0,), 0.0), start=0.0)
    assert_allclose(da.simulate(model, [1.0, 1.5], key=0)[0][1], found[0], rtol=1e-10)
    # Started at every step, it is still of the second order: Euler's scheme would be 0.04 out.
    by_steps = ahead(dynamics, 0.0, [1.0, 1.5], [1.0], lag_steps=2)
    assert len(by_steps.smoothed.mean) == 13
    assert_allclose(by_steps.mean[1], 0.5 + 2 * np.exp(-1.5), atol=0.003)


def test_mistakes_with_diffrax_get_their_remedy(diffrax, monkeypatch):
    term = diffrax.ControlTerm(lambda t, x, _: x, diffrax.UnsafeBrownianPath((), jax.random.key(0)))
    with pytest.raises(da.InputError, match="put the noise in the diffusion"):
        da.models.Diffrax(term, diffrax.Euler(), 0.1, noise=1.0)
    with pytest.raises(da.InputError, match=r"ODETerm\(vector_field\)"):
        da.models.Diffrax(lambda t, x, _: x, diffrax.Euler(), 0.1)
    monkeypatch.setitem(sys.modules, "diffrax", None)
    with pytest.raises(da.InputError, match=r'pip install "jaxda\[diffrax\]"'):
        da.models.Diffrax(term, diffrax.Euler(), 0.1)
