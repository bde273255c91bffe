import errno
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.core.timing.times import TimeAxis
from jaxda.engine.assimilator import Lag
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.checkpoints.checkpoint import StoredBelief, arrays_of
from jaxda.engine.checkpoints.fingerprint import Fingerprint
from jaxda.engine.method import Method
from jaxda.engine.run_plan import plan_run
from tests.methods import (
    METHODS,
    MODEL,
    OBSERVATIONS,
    SETTINGS,
    every_method,
    outside,
    stored,
    unbroken,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.nc"


def model_for(name):
    """In NumPy where the method allows, so that the same programs test `External` too."""
    return MODEL if METHODS[name].differentiates else outside()


@cache
def first_half(name):
    """Resumed from the initial state, so that one compiled program serves both halves."""
    model, method = model_for(name), METHODS[name].method
    run = da.Assimilator(model, OBSERVATIONS, method, members=SETTINGS["members"], lag=2)
    carry = run.init(SETTINGS["key"])
    start = replace(unbroken(name).state, carry=carry, axis=TimeAxis.parse([-2, -1, 0]))
    return da.assimilate(model, OBSERVATIONS[:3], method, lag=2, resume=start)


def begun(name, path):
    first_half(name).state.save(path)
    return first_half(name)


def test_the_list_of_methods_lacks_none():
    def is_method(node):
        return isinstance(node, type) and issubclass(node, Method)

    public = {getattr(da, name) for name in da.__all__ if name[0].isupper()}
    assert set(filter(is_method, public)) == {type(case.method) for case in METHODS.values()}


@every_method(runs=True)
def test_a_run_resumed_from_a_file_equals_an_unbroken_one(name, path):
    whole, first = unbroken(name), begun(name, path)
    state, method = da.load_checkpoint(path), METHODS[name].method
    later = da.assimilate(model_for(name), OBSERVATIONS[3:], method, lag=2, resume=state)
    assert_allclose(later.mean, whole.mean[3:], atol=1e-12)
    assert_allclose(later.smoothed.variance, whole.smoothed.variance[3:], atol=1e-12)
    assert_array_equal(later.revised.times, [2, 3])
    assert_allclose(later.revised.mean, whole.smoothed.mean[1:3], atol=1e-12)
    assert_allclose(first.log_likelihood + later.log_likelihood, whole.log_likelihood)


@every_method(runs=True)
def test_a_released_checkpoint_resumes_to_the_released_answer(name, tmp_path):
    state, method = da.load_checkpoint(stored(f"{name}.half.nc", tmp_path)), METHODS[name].method
    model = model_for(name) if METHODS[name].is_stored else MODEL
    later = da.assimilate(model, OBSERVATIONS[3:], method, lag=2, resume=state)
    found = [later.mean, later.smoothed.mean, later.smoothed.variance]
    assert_allclose(found, np.load(stored(f"{name}.whole.npy", tmp_path))[:, 3:], atol=1e-9)


@pytest.mark.parametrize("name", ["Kalman", "ParticleFilter"])
def test_a_forecast_from_a_file(name, path):
    states = begun(name, path).state, da.load_checkpoint(path)
    model = model_for(name)
    own, read = (da.forecast(model, s, [4], inputs={"push": [0.0]}).variance for s in states)
    assert_array_equal(own, read)
    assert_array_equal(states[0].ensemble, states[1].ensemble)


@every_method(lambda case: case.is_stored)
def test_checkpoints_of_the_first_release_still_open(name, tmp_path):
    # Nothing is run, so this holds whatever becomes of the kernels and the random numbers.
    state = da.load_checkpoint(stored(f"{name}.nc", tmp_path))
    later = da.Observations([7], np.zeros((1, 4)), inputs={"push": [0.0]})
    belief = plan_run(MODEL, later, METHODS[name].method, Lag.of(2), resume=state).carry.belief
    expected = np.load(stored(f"{name}.npy", tmp_path))
    assert_allclose(window_means(belief), expected, atol=1e-6)


@eqx.filter_jit
def window_means(belief):
    return belief.oldest(3).mean


def test_an_identity_ignores_last_digits_and_what_is_derived():
    def identity(dynamics):
        return Fingerprint.of(replace(MODEL, dynamics=dynamics), None).as_dict()

    matrix = np.random.default_rng(0).normal(size=(4, 4))
    same, other = (identity(da.models.Linear(matrix * (1 + e), 1.0)) for e in (1e-14, 1e-6))
    assert same == identity(da.models.Linear(matrix, 1.0)) != other
    names = identity(da.models.Analog(matrix.reshape(16, 1), 1.0, k=8))
    assert [name for name in names if "regression." in name] == [
        "dynamics.regression.k",
        "dynamics.regression.linear",
    ]


class Sea(NamedTuple):
    wave: jax.Array
    current: jax.Array


class Counting(EnsembleBelief):
    extras: dict


class CountingFilter(da.ParticleFilter):
    def start(self, context):
        extras = {
            "seen": jnp.zeros(2, bool),
            "key": context.key,
            "phase": jnp.ones(2, jnp.complex64),
        }
        return Counting(**vars(super().start(context)), extras=extras)


@pytest.mark.slow
def test_any_belief_state_and_clock_survive_the_file(path):
    model = da.StateSpaceModel(
        da.models.Map(lambda t, x, u: Sea(x.wave + u[1], x.current + t.astype("f")), 0.1),
        da.observe.Subset([0], 9.0),
        da.Gaussian(Sea(np.zeros(2, np.float32), np.float32(0)), 1.0),
    )
    dates = np.arange("1600-01-01", "1600-01-03", dtype="datetime64[D]")
    obs = da.Observations(dates, [1, 2], inputs=(np.arange(2), np.ones(2)), time_unit="12h")
    state = da.assimilate(model, obs[0], CountingFilter(), members=9, key=0).state
    state.save(path)
    da.load_checkpoint(path).save(path)
    own, read = (
        da.assimilate(model, obs[1], CountingFilter(), resume=s)
        for s in (state, da.load_checkpoint(path))
    )
    assert da.load_checkpoint(path).date == dates[0]
    assert eqx.tree_equal(own, read, typematch=False)


def test_a_window_may_keep_its_times_in_a_higher_precision_than_its_states():
    initial = da.Gaussian(np.zeros(4, np.float32), 1.0)
    model = replace(MODEL, dynamics=da.models.Linear(np.eye(4), 1.0), initial=initial)
    obs = da.Observations([1], np.zeros((1, 4)))
    shapes = eqx.filter_eval_shape(da.assimilate, model, obs, da.IEnKS(), **SETTINGS, throw=False)
    belief = shapes.state.carry.belief
    arrays = dict(sorted(arrays_of(belief).items()))
    assert arrays["history.rows.start"].dtype != arrays["trajectories"].dtype
    carry = shapes.state.carry._replace(belief=StoredBelief(arrays, belief.shape))
    replace(shapes.state, carry=carry).check_continues(model, None, da.IEnKS())


def test_a_checkpoint_of_another_experiment_is_refused(path):
    begun("Kalman", path)
    method, state = da.Kalman(), da.load_checkpoint(path)
    noisier = eqx.tree_at(lambda model: model.dynamics.noise, MODEL, jnp.array(0.3))
    other_step = replace(MODEL, dynamics=da.models.Map(jnp.add, 0.2, dt=0.5))
    for message, model, changed, lag in [
        ("dynamics.noise has changed", noisier, method, 2),
        ("dynamics.step has changed", other_step, method, 2),
        (
            "observation has changed",
            replace(MODEL, observation=da.observe.Subset(range(4), 2.0)),
            method,
            2,
        ),
        ("method.inflation has changed", MODEL, da.Kalman(1.2), 2),
        ("had method Kalman", MODEL, da.ETKF(), 2),
        ("had lag 2", MODEL, method, 3),
        ("had state shape", replace(MODEL, initial=da.Gaussian(np.zeros((2, 2)), 1.0)), method, 2),
    ]:
        with pytest.raises(da.InputError, match=message):
            da.assimilate(model, OBSERVATIONS[3:], changed, lag=lag, resume=state)
    lenient = da.load_checkpoint(path, strict=False)
    later = da.assimilate(noisier, OBSERVATIONS[3:], method, lag=2, resume=lenient)
    assert later.variance.mean() > unbroken("Kalman").variance[3:].mean()


def test_a_damaged_or_newer_file_is_refused(path):
    members = np.asarray(begun("EnKF", path).state.carry.belief.trajectories).tobytes()
    whole = path.read_bytes()
    for content, message in [
        (whole[: len(whole) // 2], "damaged"),
        (whole.replace(members, members[::-1]), "trajectories fails its checksum"),
        (whole.replace(b'"members": 12', b'"members": 13'), "damaged"),
        (b"\x80\x04 a pickle", "not a checkpoint"),
    ]:
        path.write_bytes(content)
        with pytest.raises(da.InputError, match=message):
            da.load_checkpoint(path)
    newer = path.with_name("newer.nc")
    newer.write_bytes(whole)
    with netCDF4.Dataset(newer, "a") as file:
        file["checkpoint"].format_version = 3
    with pytest.raises(da.InputError, match="format 3"):
        da.load_checkpoint(newer)


def test_a_failed_save_leaves_the_earlier_checkpoint(path, monkeypatch):
    state = begun("EnKF", path).state
    diverged = eqx.tree_at(lambda s: s.carry.belief.variance_scale, state, jnp.array(jnp.nan))
    with pytest.raises(da.InputError, match="diverged"):
        diverged.save(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(da.InputError, match="No space"):
        unbroken("EnKF").state.save(path)
    assert da.load_checkpoint(path).time == 3
    assert list(path.parent.iterdir()) == [path]
