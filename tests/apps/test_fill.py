import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal

import jaxda as da
from jaxda.apps.fill import angles, limits
from jaxda.apps.fill.check import Candidate, Check
from jaxda.apps.fill.cycles import find_cycles, periods
from jaxda.apps.fill.imputation import best_embedding
from jaxda.apps.fill.kalman import Smoother, System
from jaxda.apps.fill.memory import Memory
from jaxda.apps.fill.regular_times import regular_grid
from jaxda.io.tables.sources import read_series
from tests.optimized import optimized

LINEAR, LINES = Candidate("linear"), Candidate(None)


def red(rng, length, memory=0.9):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=length))


def hourly(values, **options):
    return pd.Series(
        values, pd.date_range("2024", periods=len(values), freq="h", **options), name="x"
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_smoother_gives_the_conditional_law_of_a_dense_gaussian():
    rng = np.random.default_rng(0)
    move, shocks, read = 0.4 * rng.normal(size=(3, 3)), np.array([1, 0, 0.5]), rng.normal(size=3)
    start, vigor, noise = rng.normal(size=(3, 3)), rng.uniform(0.5, 2, 20), rng.uniform(0.1, 1, 20)
    noise[[0, 7, 8, 19]] = np.inf
    state, rows = np.hstack([start, np.zeros((3, 60))]), []
    for t in range(20):
        rows.append(read @ state)
        state = move @ state
        state[:, 3 + 3 * t : 6 + 3 * t] = np.diag(shocks * np.sqrt(vigor[t]))
    cov, seen, values = np.inner(rows, rows), np.isfinite(noise), rng.normal(size=(20, 1))
    inverse = np.linalg.inv(cov[seen][:, seen] + np.diag(noise[seen]))
    gain = cov[:, seen] @ inverse

    with jax.enable_x64(True):
        smoother = Smoother(System(move, shocks, start, read), noise, vigor)
        residuals, scores = smoother.residuals(smoother.innovations(values))
        variance, precision = smoother.variances()
        draws = smoother.simulate(20_000, rng)
    np.testing.assert_allclose(values - residuals, gain @ values[seen], atol=1e-10)
    np.testing.assert_allclose(variance, np.diag(cov - gain @ cov[seen]), atol=1e-10)
    np.testing.assert_allclose(scores[seen], inverse @ values[seen], atol=1e-10)
    np.testing.assert_allclose(precision[seen], np.diag(inverse), atol=1e-10)
    np.testing.assert_allclose(np.cov(draws), cov, atol=0.05 * cov.max())


def test_the_memory_recovers_an_autoregression_and_its_noise():
    rng = np.random.default_rng(0)
    series = signal.lfilter([1], [1, -1.6, 0.8], rng.normal(size=6000)) + 2 * rng.normal(size=6000)
    memory = Memory.of(series, 1.0, 16, np.zeros(1))
    assert memory.noise == pytest.approx(4, rel=0.1)
    move, _, start, read = memory.system()
    found = [read @ np.linalg.matrix_power(move, lag) @ start @ start.T @ read for lag in range(9)]
    true = np.array([[1.6, -0.8], [1, 0]])
    cov = linalg.solve_discrete_lyapunov(true, np.diag([1.0, 0]))
    expected = [(np.linalg.matrix_power(true, lag) @ cov)[0, 0] for lag in range(9)]
    np.testing.assert_allclose(found, expected, atol=0.1 * expected[0])


def test_cycles_are_found_through_regular_gaps_and_not_in_red_noise():
    rng, t = np.random.default_rng(0), np.arange(2000)
    series = (
        np.sin(2 * np.pi * t / 12.4206) + 0.4 * np.cos(2 * np.pi * t / 37.3) + red(rng, 2000) / 4
    )
    series[t % 24 > 15] = np.nan
    found = find_cycles(series, 3600.0)
    assert periods(found.frequencies[found.certain], 2000, 3600.0) == pytest.approx(
        [12.4206, 37.3], rel=1e-3
    )
    alarms = [find_cycles(red(rng, 1000, 0.98), None).certain.any() for _ in range(40)]
    assert sum(alarms) <= 3


def test_analogs_are_promising_only_for_nonlinear_dynamics():
    rng, henon = np.random.default_rng(0), np.zeros(600)
    for t in range(2, 600):
        henon[t] = 1 - 1.4 * henon[t - 1] ** 2 + 0.3 * henon[t - 2]
    for series, expected in [(henon, True), (red(rng, 600), False)]:
        past = np.column_stack([np.roll(series, k) for k in (1, 2, 3)] + [np.ones(600)])
        innovations = series - past @ np.linalg.lstsq(past, series)[0]
        embedding = best_embedding(series, np.zeros((600, 0)), innovations)
        assert embedding.promising == expected
        assert (embedding.delays > 1) == expected


def test_a_model_that_loses_to_interpolation_is_used_only_on_request():
    misses = {LINES: np.array([1.0, 3, 1, 1]), LINEAR: np.array([3.1, 1, 1, 1])}
    check = Check(np.arange(4), misses, {})
    assert check.best(LINEAR, None) == LINES
    assert check.best(LINEAR, "linear") == LINEAR


def test_the_band_is_scaled_until_it_holds():
    misses = 3 * np.random.default_rng(0).normal(size=4000)
    check = Check(np.arange(4000) // 10, {LINEAR: misses}, {LINEAR: np.ones(4000)})
    assert check.widening(LINEAR) == pytest.approx(3, rel=0.05)


def test_the_result_lines_up_with_the_index_and_leaves_jax_as_it_was():
    zoned = hourly([2.0, np.nan, 2, 2], tz="Asia/Tokyo")
    with jax.enable_x64(False):
        filled = da.fill(zoned.drop(zoned.index[2]))
        assert not jax.config.values["jax_enable_x64"]
    assert list(filled) == ["x", "x_lower", "x_upper", "x_obs_lower", "x_obs_upper", "x_spike"]
    assert filled.index.tolist() == zoned.index.tolist()
    assert str(filled.index.tz) == "Asia/Tokyo"  # pyright: ignore
    monthly = pd.Series([1, -9, 1], pd.period_range("2024-01", periods=3, freq="M"))
    assert da.fill(monthly, missing=-9).value.to_dict() == dict.fromkeys(monthly.index, 1)
    table = pd.DataFrame({"date": zoned.index, "a": 1, "b": 2, "c": 3})
    assert list(da.fill(table, covariates="c"))[:6:3] == ["a", "b"]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (np.ones(40), {}, "must be a pandas Series or DataFrame"),
        (hourly(np.arange(9.0)), {}, "too short"),
        (hourly(np.arange(40.0)), {"log": True}, "Go without log or log_covariates"),
        (hourly(np.arange(40.0)), {"model": "analogue"}, "Did you mean 'analog'"),
        (hourly(np.arange(40.0)), {"mising": 1}, "mising"),
        (hourly(np.arange(40.0)), {"columns": "x", "covariates": "x"}, "named twice"),
        (hourly(np.arange(40.0)), {"limits": (0, 1)}, "like most others it is not at least 0 and"),
        (hourly(np.arange(40.0)), {"limits": {"y": (0, 1)}}, "limits names 'y'"),
        (hourly(np.arange(40.0)), {"limits": 0}, "limits must be a pair"),
        (hourly(np.arange(40.0)), {"angles": "y"}, "'y' is named as an angle"),
        (hourly(np.arange(40.0)), {"key": 1, "seed": 2}, "seed or key"),
        (pd.Series(np.arange(40.0), np.r_[0:39, 39.5]), {}, 'as in every="1"'),
    ],
)
def test_mistakes_get_a_clear_message(given, options, message):
    with pytest.raises(da.InputError, match=message):
        da.fill(given, **options)


@pytest.mark.slow
@optimized()
def test_a_trend_and_drifting_cycles_cross_long_gaps_and_spikes_are_not_followed():
    rng, t = np.random.default_rng(0), np.arange(2400)
    daily = (3 + red(rng, 2400, 0.998)) * np.sin(2 * np.pi * t / 24)
    truth = t / 300 + daily + np.cos(2 * np.pi * t / 168) + 0.2 * red(rng, 2400)
    values, gap = truth + 0.2 * rng.normal(size=2400), t % 200 // 30 == 3
    given, spikes = np.where(gap, np.nan, values), [20, 333, 334, 1000, 1777]
    given[spikes] += [4, -9, -9, 1e4, 2.5]
    filled = da.fill(hourly(given), keep=given[1000])
    assert filled.attrs["x"]["cycles"] == ["24 h", "7 days"]
    assert np.flatnonzero(filled.x_spike).tolist() == spikes
    misses = filled.x.to_numpy() - truth
    assert np.abs(misses[spikes]).max() < 0.5
    assert rms(misses[gap]) < 0.35
    assert rms(misses[~gap]) < 0.13
    assert 0.9 < np.mean((filled.x_lower < truth) & (truth < filled.x_upper)) < 0.99
    assert (
        0.9 < np.mean(((filled.x_obs_lower < values) & (values < filled.x_obs_upper))[gap]) < 0.99
    )


@pytest.mark.slow
@optimized()
def test_a_step_and_a_flood_are_no_spikes():
    t = np.arange(600)
    values = red(np.random.default_rng(0), 600, 0.99) + 5 * (t > 200)
    values += 6 * (t > 400) * 0.8 ** np.abs(t - 401)
    assert not da.fill(hourly(values), check=False).x_spike.any()


@pytest.mark.slow
@optimized()
def test_the_band_follows_noise_that_grows_with_the_level():
    rng, t = np.random.default_rng(0), np.arange(2400)
    truth = 6 + 5 * np.sin(2 * np.pi * t / 300)
    values, gap = truth * (1 + 0.1 * rng.normal(size=2400)), t % 70 < 20
    filled = da.fill(hourly(np.where(gap, np.nan, values)))
    inside = (filled.x_obs_lower < values) & (values < filled.x_obs_upper)
    for part in (truth < 4, truth > 8):
        assert 0.9 < inside[gap & part].mean() < 0.995
    assert not filled.x_spike.any()


@pytest.mark.slow
@optimized()
@pytest.mark.parametrize("shape", [lambda t: 2.0 * t, lambda t: np.sin(t / 3), lambda t: t % 7.0])
def test_a_series_without_noise_is_filled_exactly(shape):
    t = np.arange(300)
    filled = da.fill(pd.Series(np.where(t // 10 == 12, np.nan, shape(t))))
    np.testing.assert_allclose(filled.value, shape(t), atol=0.01 * shape(t).std())


@pytest.mark.slow
@optimized()
def test_the_tide_beats_an_autoregression(shared_data):
    truth = np.loadtxt(shared_data / "cycles" / "HNL2010.asc")[:3000, 1]
    gap = (np.arange(3000) - 250) % 500 < 48
    filled = da.fill(hourly(np.where(gap, np.nan, truth)))
    assert rms((filled.x - truth)[gap]) < 21.4  # the figure of the data's README
    assert (
        0.9 <= np.mean(((filled.x_obs_lower < truth) & (truth < filled.x_obs_upper))[gap]) <= 0.98
    )
    assert filled.attrs["x"]["cycles"][:2] == ["12.42 h", "23.93 h"]


def veering(rng, length=300):
    """A wind about north, with gaps."""
    hours = np.arange(length)
    truth = 25 * np.sin(2 * np.pi * hours / 53) + 10 * red(rng, length, 0.98)
    return truth, np.where(hours % 37 > 32, np.nan, truth + 2 * rng.normal(size=length))


def turns_apart(first, second):
    return (np.asarray(first) - second + 180) % 360 - 180


def test_turning_every_direction_by_a_constant_turns_the_answer_by_it():
    rng = np.random.default_rng(0)
    truth, seen = veering(rng)
    seen[100] += 170
    plain = da.fill(hourly(seen + 180), check=False)
    for turn, low in zip([0, *rng.uniform(0, 360, 2)], (0, -180, 0), strict=True):
        given = hourly((seen + turn - low) % 360 + low).rename("wind_dir (degrees)")
        filled = da.fill(given, check=False).set_axis(plain.columns, axis=1)
        assert filled.x.between(low, low + 360).all()
        assert np.abs(turns_apart(filled.x, truth + turn)).max() < 10
        assert np.flatnonzero(filled.x_spike).tolist() == [100]
        np.testing.assert_allclose(turns_apart(filled.x, plain.x + turn - 180), 0, atol=0.1)
        np.testing.assert_allclose(filled.x_upper - filled.x, plain.x_upper - plain.x, atol=0.1)


@pytest.mark.parametrize(
    ("name", "change", "period"),
    [
        ("x", lambda x: x % 360, 360),
        ("WDIR", lambda x: np.round(x, -1) % 360, 360),
        ("x (degrees_true)", lambda x: x + 100, 360),
        ("phase (rad)", lambda x: np.radians(x), 2 * np.pi),
        ("lon", lambda x: x % 360 - 180, 360),
        ("x", lambda x: x + 100, 0),
        ("x", lambda x: 359.0 * (x > 0), 0),
        ("direction_spread (degrees)", np.abs, 0),
        ("direct (W m-2)", lambda x: x % 360, 0),
        ("heading (degrees)", lambda x: 30 * x, 0),
    ],
)
def test_a_direction_is_known_by_its_name_its_units_or_its_seam(name, change, period):
    given = hourly(change(veering(np.random.default_rng(0))[1])).rename(name)
    series = read_series(given, None, None)
    assert angles.period_of(series, *series.values) == period


@pytest.mark.slow
@optimized()
def test_a_rotating_current_and_a_direction_as_a_covariate_and_averaged():
    rng, t = np.random.default_rng(0), np.arange(600)
    truth, gap = 29.0 * t + 10 * np.sin(t / 9), t % 60 > 49
    seen = (truth + 3 * rng.normal(size=600)) % 360
    filled = da.fill(hourly(np.where(gap, np.nan, seen)), angles="x")
    assert rms(turns_apart(filled.x, truth)) < 3
    assert filled.attrs["x"]["rmse"] < 5
    wind = np.cumsum(30 * rng.normal(size=600)) % 360
    surge = np.cos(np.radians(wind - 20))
    table = pd.DataFrame(
        {"x": np.where(gap, np.nan, surge + 0.05 * rng.normal(size=600)), "wd": wind}
    )
    assert rms((da.fill(table, covariates="wd", check=False).x - surge)[gap]) < 0.06
    north = da.fill(hourly(np.tile([350.0, 20], 40)), angles={"x": 360}, every="2h")
    np.testing.assert_allclose(north.x, 5)


@pytest.mark.slow
@optimized()
def test_a_wind_that_goes_right_round_is_filled_by_its_cosine_and_sine():
    rng, t = np.random.default_rng(0), np.arange(1500)
    arrows = 0.6 + np.exp(2j * np.pi * t / 24) / 2 + 0.6 * (red(rng, 1500) + 1j * red(rng, 1500))
    truth, gap = np.angle(arrows, deg=True) % 360, t % 100 > 79
    seen = hourly(np.where(gap, np.nan, truth))
    by_check, unwound = (da.fill(seen, angles="x", check=check) for check in (True, False))
    assert by_check.attrs["x"]["model"] == "linear model of the cosine and sine"
    misses = np.abs(turns_apart(by_check.x, truth))[gap]
    assert rms(misses) < rms(turns_apart(unwound.x, truth)[gap])
    assert np.mean(misses <= (by_check.x_obs_upper - by_check.x)[gap]) > 0.88


def test_estimates_and_bands_keep_to_limits_that_are_given_or_that_the_values_show():
    rng, hours = np.random.default_rng(0), np.arange(300)
    wave = 14 * np.sin(2 * np.pi * hours / 24) + 2 * rng.normal(size=300)
    wave[100:110] = np.nan
    saturated = hourly(np.minimum(wave + 60.0, 67.5))
    free = da.fill(saturated, check=False, limits=(None, None))
    found = da.fill(saturated, check=False)
    assert free.x.max() > 67.5 == found.to_numpy().max()
    assert found.attrs["x"]["limits"] == (None, 67.5)
    np.testing.assert_allclose(found.x, np.minimum(free.x, 67.5))
    given = da.fill(hourly(wave + 60), check=False, log=True, limits={"x": (47, 70)}).iloc[:, :5]
    assert (given.min(axis=None), given.max(axis=None)) == (47, 70)


@pytest.mark.parametrize(
    ("name", "change", "expected"),
    [
        ("x", lambda z: z, (-np.inf, np.inf)),
        ("x", lambda z: np.round(3 * z + 40), (-np.inf, np.inf)),
        ("x", lambda z: np.round(np.maximum(z - 1, 0), 1), (0, np.inf)),
        ("x", lambda z: np.round(2 * z**2), (0, np.inf)),
        ("x", lambda z: np.r_[101, np.minimum(np.round(90 + 9 * z), 100)], (-np.inf, 100)),
        ("x", lambda z: np.clip(z, -1.8, 1.5), (-1.8, 1.5)),
        ("Humidity", lambda z: 70 + 8 * z, (0, 100)),
        ("rain anomaly", lambda z: z, (-np.inf, np.inf)),
    ],
)
def test_a_pile_at_an_edge_is_a_limit_and_rounding_is_not(name, change, expected):
    for seed in range(5):
        values = change(red(np.random.default_rng(seed), 1000, 0.5))
        series = read_series(hourly(values).rename(name), None, None)
        assert limits.inferred(series, name, True, []) == expected


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Havana", "Asia/Kolkata"])
@pytest.mark.parametrize(("step", "every"), [("D", None), ("D", "1D"), ("MS", None), ("MS", "1mo")])
def test_local_days_and_months_keep_their_dates(zone, step, every):
    dates = pd.date_range("2024-01-01", "2024-12-01", freq=step)
    days = dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward")
    kept = ~dates.month.isin([3, 10]) | (dates.day == 10)
    given = pd.Series(1.0, days)[kept]
    assert da.fill(given, every=every).index.tolist() == days.tolist()
    changes = pd.to_datetime(["2024-03-10", "2024-11-03"])  # Havana has no one midnight then
    table = pd.DataFrame({"time": dates[kept & ~dates.isin(changes)], "x": 1.0})
    assert da.fill(table, every=every, time_zone=zone).index.tolist() == days.tolist()
    text = pd.DataFrame({"time": [day.isoformat() for day in given.index], "x": 1.0})
    assert da.fill(text, every=every).index.date.tolist() == dates.date.tolist()  # pyright: ignore


def test_every_day_averages_from_local_midnight():
    hours = pd.date_range("2024-03-29", "2024-04-02", freq="h", tz="Europe/Paris", inclusive="left")
    series = read_series(pd.Series(hours.day, hours, name="x"), None, None, local=True)
    assert regular_grid(series, "1D").gather(series.values["x"]).tolist() == [29, 30, 31, 1]


def test_a_key_does_as_its_seed():
    given = hourly(veering(np.random.default_rng(0))[1])
    same = [{"seed": 3}, {"key": 3}, {"key": jax.random.key(3)}]
    first, *others, last = (da.fill(given, check=False, **own) for own in (*same, {}))
    assert all(first.equals(other) for other in others)
    assert not first.equals(last)
