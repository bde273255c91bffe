"""Wherever two labelled inputs meet, shuffling the labels of one changes nothing."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxda as da
from tests.exact import random_covariance

NAMES, SEEN = ["oil", "gas", "water", "brine"], ["well", "dam", "pipe"]
DATES = pd.date_range("2024-01-01", periods=6, freq="D", tz="Europe/Paris")
RNG = np.random.default_rng(0)


def table(rows, columns):
    return pd.DataFrame(RNG.uniform(0.2, 1, (len(rows), len(columns))), rows, columns)


def covariance(names):
    return pd.DataFrame(random_covariance(RNG, len(names)), names, names)


def field(**coords):
    return xr.DataArray(RNG.uniform(0.2, 1, [len(own) for own in coords.values()]), coords)


@pytest.fixture(params=[1, 2])
def shuffled(request):
    """Reorders every axis of a labelled array, and the dimensions of a DataArray too."""
    rng = np.random.default_rng(request.param)

    def order(count):
        return np.roll(rng.permutation(count) if count > 3 else np.arange(count), 1)

    def shuffled(x):
        if isinstance(x, xr.DataArray):
            return x.isel({dim: order(n) for dim, n in x.sizes.items()}).T
        return x.iloc[order(len(x))] if x.ndim == 1 else x.iloc[order(len(x)), order(x.shape[1])]

    with warnings.catch_warnings():
        warnings.simplefilter("error", da.AssimilationWarning)
        yield shuffled


def plain(x):
    return x.to_numpy()


@pytest.mark.parametrize("data", [table(NAMES, ["a"])["a"], field(lat=[1.1, 2.2], lon=[3.3, 4.4])])
def test_calibrate(shuffled, data):
    prior = np.random.default_rng(0).normal(size=(20, 4))
    noise = covariance(NAMES) if data.ndim == 1 else data / 7
    weights = table(range(4), NAMES)

    def mean(given, change):
        def forward(p):
            return change(0 * data + p.reshape(data.shape) ** 3)

        taper = change(weights.T).T.sort_index() if change is not plain else plain(weights)
        local = da.ESMDA(2, localization=taper) if data.ndim == 1 else da.ESMDA(2)
        runs = (noise, da.ESMDA(2)), (data, local)
        return [
            da.calibrate(forward, prior, given, change(own), method, key=0, external=True).mean
            for own, method in runs
        ]

    assert_allclose(mean(data, shuffled), mean(plain(data), plain))


def test_every_argument_of_a_model_and_of_its_record(shuffled):
    mean, offset = (table(NAMES, ["a"])["a"] for _ in "ab")
    cov, noise, errors = covariance(NAMES), covariance(NAMES), covariance(SEEN)
    step, reads, values = table(NAMES, NAMES) / 3, table(SEEN, NAMES), table(DATES, SEEN)
    in_time, rain, truth = table(DATES, SEEN), table(DATES, ["a"])["a"], table(DATES, NAMES)

    def run(change, first):
        model = da.StateSpaceModel(
            da.models.Linear(change(step), change(noise), offset=change(offset)),
            da.observe.Linear(change(reads), change(errors)),
            da.Gaussian(first, change(cov)),
        )
        record = da.Observations(DATES, change(values), inputs=change(rain), time_unit="1D")
        noisy = da.Observations(DATES, change(values), change(in_time), time_unit="1D")
        results = [da.assimilate(model, own, da.Kalman()) for own in (record, noisy)]
        scores = [
            da.scores.rmse(results[0], change(truth)),
            da.scores.crps(results[0], change(truth)),
        ]
        return np.c_[results[0].mean, results[1].mean, *scores, record.inputs]

    assert_allclose(run(shuffled, mean), run(plain, plain(mean)))


@pytest.mark.parametrize("kind", ["identity", "subset", "function"])
def test_a_state_of_named_numbers_is_read_from_the_columns_of_those_names(shuffled, kind):
    names = sorted(NAMES)
    values, errors, noise = table(range(3), names), table(names, ["a"])["a"], covariance(names)

    def run(change):
        observer = {
            "identity": da.observe.Identity(change(errors), period=[0, 0, 0, 0.5]),
            "subset": da.observe.Subset(range(4), plain(errors)),
            "function": da.observe.Function(lambda t, x, inputs: x, change(errors)),
        }[kind]
        dynamics = da.models.Map(lambda t, x, inputs: x, change(noise))
        model = da.StateSpaceModel(dynamics, observer, da.Gaussian(dict.fromkeys(names, 0.0), 1.0))
        columns = plain(values) if change is plain else change(values).sort_index()
        record = da.Observations([0, 1, 2], columns)
        result = jax.jit(lambda *both: da.assimilate(*both, da.Kalman()).mean)(model, record)
        return jax.tree.leaves(result)

    assert_allclose(run(shuffled), run(plain))


def test_covariance_objects_and_the_static_covariance_of_a_method(shuffled):
    mean, cov, static = table(NAMES, ["a"])["a"], table(NAMES, ["a"])["a"], covariance(NAMES)

    def run(change):
        still = da.models.Map(lambda t, x, inputs: x, da.DenseCovariance(change(static)))
        initial = da.Gaussian(mean, da.DiagonalCovariance(change(cov)))
        model = da.StateSpaceModel(still, da.observe.Subset([1], 1.0), initial)
        methods = da.Kalman(), da.Var3D(change(static)), da.EnVar(change(static))
        record, options = da.Observations([0, 1], [1, 2]), {"members": 4, "key": 0}
        return [da.assimilate(model, record, own, **options).mean for own in methods]

    assert_allclose(run(shuffled), run(plain))


def test_fields_and_their_scores(shuffled):
    grid = {"lat": np.float32([10.1, 20.2, 30.3]), "lon": [1.0, 2.0, 3.0]}
    mean, cov, noise = (field(**grid) for _ in "abc")
    truth = field(time=[0.5, 1.5, 2.5], **grid | {"lat": [10.1, 20.2, 30.3]})
    members, weights = field(member=list("abc"), **grid), field(member=list("abc"))

    def run(change):
        model = da.StateSpaceModel(
            da.models.Map(lambda t, x, inputs: x, {"T": change(noise)}),
            da.observe.Subset([1], 1.0),
            da.Gaussian(xr.Dataset({"T": mean}), {"T": change(cov)}),
        )
        result = da.assimilate(model, da.Observations([0.5, 1.5, 2.5], [1.0, 2, 3]), da.Kalman())
        both = da.Samples({"a": members, "b": change(weights)}).ensemble["b"]
        return [
            da.scores.crps(result, {"T": change(truth)}),
            da.scores.rmse(truth**2, change(truth)),
            *da.scores.ensemble_crps(members, change(mean), change(weights)),
            *da.scores.gaussian_crps(mean, change(cov), change(noise)),
            both,
        ]

    assert_allclose(run(shuffled), run(plain))


def test_the_columns_of_a_long_table_and_the_sequences_of_a_catalogue(shuffled):
    rows = table(list("abcde"), ["x", "y", "noise"]).assign(time=[0, 1, 0, 2, 1])
    first, second = table(DATES, SEEN), table(DATES, SEEN)

    def run(change):
        record = da.Observations.from_points(
            rows.time, *(change(rows[c]) for c in ("x", "y", "noise"))
        )
        later = plain(second) if change is plain else change(second).sort_index()
        catalog = da.models.Analog([first, later], 0.1, k=5).catalog
        return [record.positions, record.values, record.noise, catalog.after]

    for found, expected in zip(run(shuffled), run(plain), strict=True):
        assert_allclose(found, expected)


def test_a_later_record_in_another_order_is_refused(tmp_path):
    values, inputs = table(range(4), SEEN), table(range(4), ["rain", "sun"])

    def model(names=SEEN):
        still = da.models.Map(lambda t, x, inputs: x, 1.0)
        reads = da.observe.Function(lambda t, x, inputs: x, 1.0)
        return da.StateSpaceModel(still, reads, da.Gaussian(pd.Series(0.0, names), 1.0))

    def record(rows, values=values, inputs=inputs):
        return da.Observations(values.index[rows], values[rows], inputs=inputs[rows])

    early, late = slice(2), slice(2, 4)
    da.assimilate(model(), record(early), da.Kalman()).state.save(tmp_path / "state.nc")
    state = da.load_checkpoint(tmp_path / "state.nc")
    whole = da.assimilate(model(), record(slice(4)), da.Kalman())
    assert_allclose(
        da.assimilate(model(), record(late), da.Kalman(), resume=state).mean, whole.mean[2:]
    )
    turned = record(late, values.iloc[:, ::-1]), record(late, inputs=inputs.iloc[:, ::-1])
    for own, later in (model(), turned[0]), (model(), turned[1]), (model(SEEN[::-1]), record(late)):
        with pytest.raises(da.InputError, match=r"labels of .* in another order"):
            da.assimilate(own, later, da.Kalman(), resume=state)
    with pytest.raises(da.InputError, match="inputs are those of the earlier run"):
        da.forecast(model(), state, [2, 3], inputs=inputs.iloc[2:, ::-1])
    for later in turned:
        with pytest.raises(da.InputError, match="same order"):
            da.Observations.stack([record(early), later])


def test_labels_that_do_not_pair_are_taken_by_position_with_a_warning():
    mean = pd.Series([1.0, 2.0], ["oil", "gas"])
    with pytest.warns(da.AssimilationWarning, match="lacks oil, so they are paired by position"):
        assert_allclose(da.Gaussian(mean, pd.Series([3.0, 4.0], ["gas", "tar"])).cov, [3, 4])
    sorted_table = pd.DataFrame({"t": [2, 0, 1], "y": [5.0, 3.0, 4.0]}).sort_values("t")
    with pytest.warns(da.AssimilationWarning, match="may only number the rows"):
        assert_allclose(da.Observations([0, 1, 2], sorted_table.y).values[:, 0], [3, 4, 5])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(da.Observations(sorted_table.t, sorted_table.y).values[:, 0], [3, 4, 5])
        assert_allclose(da.Gaussian(mean, pd.Series([3.0, 4.0])).cov, jnp.array([3, 4]))
        da.Observations(np.arange(6), table(DATES, SEEN))
