from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from jaxda.cli import main
from tests.optimized import optimized

QUICK = "--model", "linear", "--no-check", "--no-figure"
ENDINGS = "", "_lower", "_upper", "_obs_lower", "_obs_upper", "_spike"
WAVE = 2 + np.sin(np.arange(60) / 4) + 0.05 * np.random.default_rng(0).normal(size=60)


@pytest.fixture
def fill(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fill(columns, *arguments, code=0):
        pd.DataFrame(columns).to_csv("in.csv", index=False)
        with pytest.raises(SystemExit) as stop:
            main(["fill", "in.csv", *arguments])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        if code:
            assert not Path("filled.csv").exists()
            return printed.err
        return printed.out, pd.read_csv("filled.csv")

    return fill


@pytest.mark.slow
@optimized()
def test_npsem_finds_a_nonlinear_covariate_that_the_linear_model_misses(fill, monkeypatch):
    monkeypatch.setattr("jaxda.apps.fill.imputation._ITERATIONS", (10, 15))
    rng = np.random.default_rng(0)
    wind, truth = rng.uniform(-1, 1, 300), np.zeros(300)
    for t in range(1, 300):
        truth[t] = 0.5 * truth[t - 1] + 2 * wind[t] ** 2 + 0.05 * rng.normal()
    gap = np.arange(300) % 30 >= 26
    gap[-5:] = False
    table = pd.DataFrame({"station": "A", "date": pd.date_range("2024-01-01", periods=300)})
    table["$h_$"], table["wind"] = np.exp(truth + 0.1 * rng.normal(size=300)), wind
    table.loc[gap, "$h_$"], wind[7] = np.nan, np.nan
    printed, filled = fill(table.drop(57), "--column", "$h_$", "--covariate", "wind", "--log")

    assert list(filled) == ["time", *("$h_$" + end for end in ENDINGS)]
    assert filled.time.tolist() == table.date.dt.strftime("%Y-%m-%d").tolist()
    mean, lower, upper = np.log(filled.to_numpy()[:, 1:4].astype(float)).T
    assert np.sqrt(np.mean((mean - truth)[gap] ** 2)) < truth.std() / 2
    assert np.mean((lower < truth) & (truth < upper)) > 0.88
    assert (upper - lower)[gap].mean() > 1.3 * (upper - lower)[~gap].mean()
    for text in ("interpolation", "linear model", "Using wind helps.", "Filled with npSEM."):
        assert text in printed
    assert imread("filled.png").std() > 0


def test_a_gappy_covariate_or_a_second_column_fills_a_gap_and_admits_a_shared_one(fill):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=200)
    a, b = truth + 0.05 * rng.normal(size=(2, 200))
    a[50:60] = a[100:110] = b[100:110] = np.nan
    columns = {"t": np.arange(200), "a": 1e9 + a, "b": b}
    printed, alone = fill(columns, "--column", "a", "--covariate", "b", *QUICK)
    assert "'b' has gaps" in printed
    assert np.abs(alone.a - 1e9 - truth)[50:60].max() < 0.3
    assert ((alone.a_upper - alone.a_lower)[100:110] > 3).all()
    _, both = fill(columns, "--column", "a", "--column", "b", *QUICK)
    assert list(both)[:7] == ["time", "a", "a_lower", "a_upper", "b", "b_lower", "b_upper"]
    pd.testing.assert_frame_equal(both[list(alone)], alone)


@pytest.mark.slow
@optimized()
def test_cycles_and_spikes_are_told_unless_spikes_are_kept(fill):
    t = np.arange(500)
    x = np.sin(2 * np.pi * t / 24) + 0.1 * np.random.default_rng(0).normal(size=500)
    x[100], x[200:210] = 3, np.nan
    columns = {"time": pd.date_range("2024", periods=500, freq="h"), "x": x}
    printed, filled = fill(columns, "--column", "x")
    assert "a cycle of 24 h" in printed
    assert "1 spike, flagged" in printed
    assert np.flatnonzero(filled.x_spike).tolist() == [100]
    assert not fill(columns, "--column", "x", "--keep-spikes", *QUICK)[1].x_spike.any()


def test_a_constant_column_gets_its_value_and_a_formula_stays_text(fill):
    printed, filled = fill({"t": [1, 2, 4], "=A1": [7, None, 7]}, "--column", "=A1", "--no-figure")
    assert "is constant" in printed
    assert list(filled) == ["time", *("'=A1" + end for end in ENDINGS)]
    assert filled.to_numpy().tolist() == [[t, 7, 7, 7, 7, 7, 0] for t in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("times", "every", "expected"),
    [
        ([0.1, 0.2, 0.5], None, [0.1, 0.2, 0.3, 0.4, 0.5]),
        ([0.1, 0.3, 0.45], "0.1", [0.1, 0.2, 0.3, 0.4]),
        (["2024-01-31", "2024-03-31", "2024-04-30"], None, ["01-31", "02-29", "03-31", "04-30"]),
        (["2024-01-01", "2024-04-01", "2024-10-01"], None, ["01-01", "04-01", "07-01", "10-01"]),
        (["2024-01-09", "2024-01-20", "2024-03-02"], "1mo", ["01-01", "02-01", "03-01"]),
        (["2024-01-01 00:50+01:00", "2024-01-01 02:10+01:00"], "1h", ["23:00:00Z", "00Z", "00Z"]),
        (
            ["2024-01-01 00:04", "2024-01-01 01:05", "2024-01-01 03:05"],
            None,
            ["04:00", *["05:00"] * 3],
        ),
    ],
)
def test_the_grid_of_times(fill, times, every, expected):
    arguments = ("--every", every) if every else ()
    _, filled = fill({"time": times, "x": 1}, "--column", "x", "--no-figure", *arguments)
    assert all(str(a).endswith(str(b)) for a, b in zip(filled.time, expected, strict=True))


def test_limits_angles_and_local_days(fill):
    days = pd.date_range("2024-03-01", periods=60, freq="D", tz="Europe/Paris")
    noise = np.random.default_rng(0).normal(size=(2, 60))
    columns = {"time": days.astype(str), "x": 5 + noise[0], "y": (1 + noise[1] / 9) % 1}
    names = "--column", "x", "--column", "y", "--no-figure", "--no-check"
    _, filled = fill(columns, *names, "--limits", "x=4:", "--angle", "y=1", "--every", "1D")
    assert filled.time.tolist() == [day.isoformat() for day in days]
    assert filled.x_obs_lower.min() == 4
    assert np.abs((filled.y + 0.5) % 1 - 0.5).max() < 0.3


def test_every_averages_the_values_of_a_step(fill):
    columns = {"t": np.arange(6), "x": [1, 3, 2, None, 0, 4]}
    _, filled = fill(columns, "--column", "x", "--every", "2", "--no-figure")
    assert filled.x.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"x": np.nan}, [], "'x' is empty"),
        ({"z": np.nan}, ["--covariate", "z"], "covariate 'z' is empty"),
        ({"x": np.r_[WAVE[:9], [np.nan] * 51]}, [], "too short to learn from: it has 9 values"),
        ({"x": np.r_[WAVE[:59], 0]}, ["--log"], "line 61: column 'x' is 0, but a logarithm"),
        (
            {"x": np.r_[WAVE[:59], -999]},
            [],
            "add --missing -999; if it is a measurement, add --keep",
        ),
        ({"t": np.r_[0:59, 58]}, [], 'add --duplicates "first"'),
        ({"t": np.r_[0:59, 59.5]}, [], "line 61: the times are not evenly spaced"),
        ({"t": np.r_[0:59, 10**9]}, [], "check the time on line 61"),
        ({}, ["--every", "1h"], "must be a positive number"),
        ({"t": pd.date_range("2024", periods=60)}, ["--every", "1m"], "a duration such as"),
        ({}, ["--covariate", "x"], "named twice"),
        ({}, ["--covariate", "X"], "is the same as 'x'"),
        ({}, ["--column", "x_lower"], "two columns named 'x_lower'"),
        ({}, ["--column", "y"], "there is no column 'y'"),
        ({}, ["--out", "in.csv"], "an input of this run"),
    ],
)
def test_mistakes_get_a_clear_message(fill, changes, arguments, message):
    columns = {"t": np.arange(60), "x": WAVE} | changes
    assert message in fill(columns, "--column", "x", *arguments, code=1)
