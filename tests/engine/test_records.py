"""Records as data: stacks, and one compiled program whatever the times."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxda as da
from jaxda.core.timing.timetable import timetable
from jaxda.learn.chained import one_run
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, unbroken

RECORDS = [OBSERVATIONS, OBSERVATIONS[[1, 2, 5]], OBSERVATIONS[3:4]]
STACK = da.Observations.stack(RECORDS)


def pendulum(rate=0.7):
    dynamics = da.models.SDE(lambda t, x, _: -rate * jnp.sin(x), noise=0.3, dt=0.1)
    return da.StateSpaceModel(dynamics, da.observe.Identity(0.1), da.Gaussian([0.5], 1.0))


def irregular(seed, count=5, first=0.0):
    rng = np.random.default_rng(seed)
    gaps = rng.uniform(0.01, 0.05 * 1.6**seed, count) if seed % 3 else np.full(count, 0.1 + seed)
    return da.Observations(first + gaps.cumsum(), rng.normal(size=count))


def counted(function):
    """The function under `jit`, and a list that grows whenever it is traced."""
    traces = []
    return jax.jit(lambda *arguments: traces.append(0) or function(*arguments)), traces


def assert_same(found, expected):
    for name in ("smoothed", "revised"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        if theirs is not None:
            assert_array_equal(ours.times, theirs.times)
            assert_allclose(ours.mean, theirs.mean, atol=1e-7)
    assert_allclose(found.mean, expected.mean, atol=1e-7)
    assert_allclose(found.log_likelihoods, expected.log_likelihoods, atol=1e-7)
    assert found.state.axis == expected.state.axis


def test_a_training_step_compiles_once_for_ten_minibatches():
    def loss(rate, batch):
        return da.assimilate(pendulum(rate), batch, da.Kalman()).log_likelihood.sum()

    step, traces = counted(jax.value_and_grad(loss))
    for seed in range(10):
        records = [irregular(seed, 5, first=seed), irregular(seed + 1, 2 + seed % 3)]
        value, slope = step(0.7, da.Observations.stack(records))
    assert len(traces) == 1

    def separately(rate):
        model = replace(pendulum(), dynamics=da.models.SDE(Swing(rate), 0.3, 0.1))
        return sum(da.assimilate(model, record, da.Kalman()).log_likelihood for record in records)

    assert_allclose(value, separately(0.7), rtol=1e-10)
    assert_allclose(slope, (separately(0.70001) - separately(0.69999)) / 2e-5, rtol=1e-6)


class Swing(eqx.Module):
    rate: float

    def __call__(self, t, x, inputs):
        return -self.rate * jnp.sin(x)


def test_ten_resumed_windows_compile_once_and_keep_every_digit_of_the_times():
    with jax.enable_x64(False):
        model, whole = pendulum(), irregular(4, 33, first=1.7e9)

        def run(record, state=None):
            key = 0 if state is None else None
            return da.assimilate(model, record, da.EnKF(), members=5, lag=2, key=key, resume=state)

        step, traces = counted(run)
        result = run(whole[:3])
        for first in range(3, 33, 3):
            result = step(whole[first : first + 3], result.state)
        assert len(traces) == 1
        assert_array_equal(result.times, whole.times[-3:])
        assert_array_equal(result.revised.times, whole.times[-5:-3])
        assert_allclose(result.smoothed.mean, run(whole).smoothed.mean[-3:], atol=1e-5)
        with pytest.raises(Exception, match="new times must come after"):
            jax.block_until_ready(step(whole[:3], result.state))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Kalman", "ParticleFilter", "IEnKS"])
def test_a_stacked_run_equals_the_separate_runs(name):
    def run(record):
        return da.assimilate(MODEL, record, METHODS[name].method, **SETTINGS, throw=False)

    together, alone = run(STACK), [run(record) for record in RECORDS]
    assert_allclose(together.log_likelihood, [each.log_likelihood for each in alone], atol=1e-7)
    assert_array_equal(together.times[1], [2, 3, 6, np.nan, np.nan, np.nan])
    assert np.isfinite(together.smoothed.mean).all()
    for found, expected in zip(together.unstack(), alone, strict=True):
        assert_same(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "wrap"), [("all", lambda f: f), (1, jax.jit)])
def test_a_stack_is_resumed_record_by_record(lag, wrap):
    def run(record, state):
        return da.assimilate(pendulum(), record, da.Kalman(), lag=lag, resume=state)

    wholes = irregular(1, 7), irregular(2, 6)
    firsts, seconds = (wholes[0][:4], wholes[1][:1]), (wholes[0][4:], wholes[1][1:])
    state = run(da.Observations.stack(firsts), None).state
    found = wrap(run)(da.Observations.stack(seconds), state)
    assert_array_equal(found.state.time, [whole.times[-1] for whole in wholes])
    for ours, first, second in zip(found.unstack(), firsts, seconds, strict=True):
        assert_same(ours, run(second, run(first, None).state))
    later = da.Observations([9.0], [1.0])
    assert_allclose(run(later, ours.state).mean, run(later, run(wholes[1], None).state).mean)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["WEnKF", "ControlledPF"])
def test_a_record_passed_to_jit_gives_the_same_run(name):
    def run(record):
        return da.assimilate(MODEL, record, METHODS[name].method, **SETTINGS)

    assert_same(jax.jit(run)(OBSERVATIONS), unbroken(name))


def test_a_function_that_reads_the_times_is_compiled_for_those_times():
    inner, traces = counted(lambda record: record[1:].times.sum() + record.values.sum())
    outer = jax.jit(lambda record: inner(record))
    for times in ([0, 1, 2], [0, 1, 5], [0, 1, 2]):
        for function in (inner, outer):
            assert function(da.Observations(times, np.zeros(3))) == sum(times)
    assert len(traces) == 2


def test_records_have_equal_structures_in_a_way_that_is_transitive():
    def structure(last):
        return jax.tree.structure(da.Observations([0, 1, last], np.zeros(3)))

    jax.jit(lambda record: record.times.sum())(da.Observations([0, 1, 11.5], np.zeros(3)))
    found = [structure(last) for last in (11.5, 11.5, 12.5, 13.5)]
    equal = np.array([[a == b for b in found] for a in found])
    assert_array_equal(equal, np.kron(np.eye(2), np.ones((2, 2))))


DAY = np.datetime64("2024-02-27T00:00")
TIMES = {
    "far from zero": (1.7e9 + np.array([0.25, 2.5, 5.0]), {}, 1.7e9),
    "float32": (np.float32([100.1, 100.3, 101.0]), {}, None),
    "whole": (np.array([2**40 + 1, 2**40 + 3, 2**40 + 4]), {}, 2**40),
    "dates": (DAY + np.array([30, 45, 200], "m8[m]"), {"time_unit": "1h"}, DAY),
    "durations": (np.array([30, 45, 200], "m8[m]"), {"time_unit": "1h"}, np.timedelta64(6, "m")),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", TIMES)
def test_the_program_plans_traced_times_as_the_host_does(kind, wide):
    times, options, start = TIMES[kind]
    with jax.enable_x64(wide):
        model = replace(pendulum(), start=start)
        rows = da.Observations(times, np.ones(3), **options)
        later = da.Observations(times[1:], np.ones(2), **options)

        def plans(rows, first, later):
            new = timetable(model, rows.axis, None, False)
            both = new, timetable(model, later.axis, first.axis, False)
            return [jax.tree.leaves((t.cycles, t.seen.digits, t.refused)) for t in both]

        arguments = rows, rows[:1], later
        twice = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arguments)
        mapped = jax.tree.map(lambda leaf: leaf[1], jax.vmap(jax.jit(plans))(*twice))
        for found in jax.jit(plans)(*arguments), mapped:
            for ours, theirs in zip(*map(jax.tree.leaves, (found, plans(*arguments))), strict=True):
                assert_allclose(ours, np.asarray(theirs, ours.dtype), rtol=1e-15)


def test_traced_times_that_cannot_be_used_are_a_fault():
    model = replace(pendulum(), dynamics=da.models.Linear(0.9, 0.1))
    run = jax.jit(lambda record: da.assimilate(model, record, da.Kalman(), throw=False).status)
    assert run(da.Observations([0.0, 1, 3], np.ones(3))).ok
    assert "must lie on the model's steps" in run(da.Observations([0, 1, 2.5], np.ones(3))).message


def moving_records(windows):
    rng = np.random.default_rng(0)
    for count, names in (14, ["u", "v"]), (8, ["v"]):
        times, places = rng.integers(1, 2 + count // 3, count), rng.uniform(0, 5, count)
        kinds = {"variables": rng.choice(names, count)}
        record = da.Observations.from_points(times, places, rng.normal(size=count), **kinds)
        yield record.in_windows(np.arange(2, times.max() + 2, 2)) if windows else record


def fixed_windows():
    values = np.random.default_rng(0).normal(size=(6, 12))
    record = da.Observations(np.arange(1, 7), values, names=list("abcdefghijkl"))
    return record.in_windows([2, 4, 6]), record[:4].in_windows([3, 4])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["moving", "moving, in windows", "fixed, in windows"])
def test_a_stack_takes_moving_observations_and_windows(kind):
    def step(t, x, inputs):
        return {"u": 0.8 * jnp.roll(x["v"], 1), "v": jnp.sin(x["u"])}

    moves = kind.startswith("moving")
    model = da.StateSpaceModel(
        da.models.Map(step, 0.1, grid=da.Grid.regular(6)),
        da.observe.Fields(noise=0.5) if moves else da.observe.Identity(0.5),
        da.Gaussian({"u": np.ones(6), "v": np.zeros(6)}, 1.0),
        start=0,
    )
    records = list(moving_records("windows" in kind) if moves else fixed_windows())
    stack, method = da.Observations.stack(records), da.ETKF(localization=da.GaspariCohn(2.0))

    def run(record, **options):
        return da.assimilate(model, record, method, members=8, lag=1, key=0, gate=5, **options)

    for found, padded, record in zip(run(stack).unstack(), stack.unstack(), records, strict=True):
        expected = run(record)
        for name in "uv":
            assert_allclose(found.smoothed.mean[name], expected.smoothed.mean[name], atol=1e-9)
        assert_allclose(found.log_likelihoods, expected.log_likelihoods, atol=1e-9)
        if moves:
            assert_frame_equal(found.feedback(padded), expected.feedback(record), atol=1e-9)
        assert_frame_equal(found.feedback(record), expected.feedback(record), atol=1e-9)
        assert found.to_xarray(observations=record).observations.shape == padded.values.shape
    firsts, rests = ([record[rows] for record in records] for rows in (slice(1), slice(1, None)))
    resumed = run(da.Observations.stack(rests), resume=run(da.Observations.stack(firsts)).state)
    assert_allclose(resumed.unstack()[0].mean["u"], run(records[0]).mean["u"][1:], atol=1e-9)
    chained = one_run(model, stack, method, members=8, gate=5)  # as tune and infer take a stack
    totals = jax.lax.scan(chained.step, chained.init(0), chained.cycles)[1].log_likelihood
    assert_allclose(totals[: len(records[0])], run(records[0]).log_likelihoods, atol=1e-9)
    with pytest.raises(da.InputError, match="Select its records before"):
        jax.jit(lambda number: stack[number].values)(0)


def test_times_that_changed_after_they_were_read_are_an_error():
    first, second = da.Observations([0, 1], [0, 0]), da.Observations([0, 2], [0, 0])

    @jax.jit
    def last_time(which, first, second):
        return jax.lax.cond(which, lambda: first, lambda: second).times[-1] + 0 * which.astype(
            float
        )

    with pytest.raises(Exception, match="needs the times themselves"):
        jax.block_until_ready([last_time(which, first, second) for which in (True, False)])


@pytest.mark.slow
def test_lag_steps_and_forecasts_still_work_on_a_traced_record():
    def run(record):
        result = da.assimilate(pendulum(), record, da.Kalman())
        steps = da.assimilate(pendulum(), record, da.Kalman(), lag_steps=2).smoothed
        return da.forecast(pendulum(), result, [9.0]).mean, steps.mean

    for record in irregular(1), irregular(2):
        jax.tree.map(assert_allclose, jax.jit(run)(record), run(record))
    slopes = jax.grad(lambda obs: da.assimilate(pendulum(), obs, da.Kalman()).mean[-1, 0])(record)
    assert 0.1 < slopes.values[-1, 0] < 1


def test_dates_come_back_from_jit_and_from_a_stack():
    days = np.datetime64("2024-02-27T00:00:00.000001") + np.arange(4) * np.timedelta64(1, "D")
    records = [da.Observations(days[k:], np.ones(4 - k), time_unit="1h") for k in (0, 1)]
    same, traces = counted(lambda stack: stack[np.array([1, 0])])
    for order in (records, records[::-1]):
        back = same(da.Observations.stack(order, length=5))
        assert_array_equal(back.lengths, [len(order[1]), len(order[0])])
        assert back[0].axis == order[1].axis
        assert np.isnat(back.dates[:, -1]).all()
    assert len(traces) == 1


@pytest.mark.slow
def test_vmap_takes_integer_seeds_and_a_stack_a_key_for_each_record():
    def run(record, key):
        return da.assimilate(MODEL, record, METHODS["EnKF"].method, **SETTINGS | {"key": key}).mean

    expected = run(OBSERVATIONS, 7)
    assert_allclose(jax.vmap(lambda seed: run(OBSERVATIONS, seed))(jnp.array([5, 7]))[1], expected)
    assert_allclose(run(STACK, [7, 8, 9])[0], expected)


@pytest.mark.slow
def test_tune_infer_and_fit_find_the_same_peak_on_a_stack():
    def model(q, r):
        return da.StateSpaceModel(
            da.models.Linear(0.8, q), da.observe.Identity(r), da.Gaussian([3.0], 0.5)
        )

    twins = [da.simulate(model(1, 0.5), k + np.arange(8 + k), key=k) for k in range(8)]
    stack, start = da.Observations.stack([obs for _, obs in twins]), model(9.0, 9.0)
    paths = ["model.dynamics.noise", "model.observation.noise"]
    tuned = da.tune(start, stack, da.Kalman(), parameters=paths, holdout=0)
    peak = [tuned.values[path] for path in paths]

    def total(values):
        return da.assimilate(model(*values), stack, da.Kalman()).log_likelihood.sum()

    assert_allclose(jax.grad(total)(np.array(peak)), 0, atol=1e-3)
    found = da.infer(start, stack, da.Kalman(), parameters=paths, sampler="laplace", key=0)
    for path in paths:
        assert_allclose(found.mode[path], tuned.values[path], rtol=1e-3)
        assert_allclose(found.standard_errors[path], tuned.standard_errors[path], rtol=1e-2)
    fitted = da.fit(start, stack, smoother="kalman", iterations=300).model
    assert_allclose(np.ravel([fitted.dynamics.noise, fitted.observation.noise]), peak, rtol=1e-2)
    truths = [truth for truth, _ in twins]
    tuned = da.tune(start, stack, da.Kalman(), parameters=paths, truth=truths, lag=1, holdout=0)
    runs = da.assimilate(start, stack, da.Kalman(), lag=1).unstack()
    scores = [da.scores.crps(run.smoothed, x)[:-1] for run, x in zip(runs, truths, strict=True)]
    assert_allclose(tuned.before.mean, np.hstack(scores).sum() / (stack.lengths.sum() - 1))


def test_a_failure_names_its_record_and_time():
    model = replace(pendulum(), dynamics=da.models.Map(lambda t, x, _: x / (t - 11), 0.1))
    records = [da.Observations(np.arange(k, k + 4), np.ones(4)) for k in (0, 10)]
    with pytest.raises(da.DivergenceError, match=r"Run 1 of 2 diverged at cycle 2 \(time 12\)"):
        da.assimilate(model, da.Observations.stack(records), da.Kalman())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: da.Observations.stack([]), "at least one record"),
        (lambda: da.Observations.stack(OBSERVATIONS), "a list of records"),
        (lambda: da.Observations.stack([OBSERVATIONS, irregular(1)]), "same columns"),
        (lambda: da.Observations.stack(RECORDS, length=2), "at least 6"),
        (lambda: da.assimilate(MODEL, RECORDS, da.Kalman()), r"Observations.stack\(records\)"),
        (lambda: da.assimilate(MODEL, STACK, da.Kalman(), lag_steps=1), "with lag_steps"),
        (lambda: da.assimilate(MODEL, STACK, da.EnKF(), members=4, key=[0, 1]), "each of the 3"),
        (lambda: da.sample_paths(MODEL, STACK, key=0), r"unstack\(\)"),
        (lambda: OBSERVATIONS.unstack(), "Only a stack"),
    ],
)
def test_mistakes_get_their_remedy(mistake, message):
    with pytest.raises(da.InputError, match=message):
        mistake()
