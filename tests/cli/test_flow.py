"""`estimate_flow` and its command. Every run has one size, so that it is compiled once."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy import ndimage

import jaxda as da
from jaxda.numerics import limits
from tests.pictures import film, rms, swirl

SHAPE = 36, 45
DAYS = np.array([0, 1, 3, 4, 5])
TRUTH = np.array(swirl(*np.indices(SHAPE)[::-1]))
INNER = np.s_[..., 5:-5, 5:-5]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def images():
    """With uneven steps, drifting light, a cloud in the third image and nothing in the last."""
    stack = film(swirl, np.diff(DAYS), SHAPE, noise=0.05)
    light = DAYS[:, None, None] * (1 + np.linspace(0, 0.5, SHAPE[1]))
    stack = stack * (1 + 0.1 * DAYS[:, None, None]) + light
    stack[2, 10:26, 14:32] = stack[4] = np.nan
    return stack


@pytest.fixture(scope="module")
def flow(images):
    return jax.device_get(da.estimate_flow(images, DAYS))


def errors(flow):
    return np.stack([flow.u, flow.v]) - TRUTH[:, None]


def spreads(flow):
    return np.stack([flow.u_spread, flow.v_spread])


@pytest.mark.slow
def test_the_flow_is_found_and_its_spread_matches_its_error(flow):
    np.testing.assert_array_equal(flow.intervals, [1, 2, 1, 1])
    for pair in range(3):
        assert rms(errors(flow)[:, pair][INNER]) < 0.06
    # The first pair knows least of the spectra, and its spread errs on the wide side.
    assert 1 / 3 < rms(errors(flow)[:, 0][INNER]) / rms(spreads(flow)[:, 0][INNER]) < 2
    y, x = np.indices(SHAPE)
    vorticity = -0.8 / 9 * np.sin(x / 9) - np.cos(y / 7) / 7
    assert np.std((flow.vorticity[0] - vorticity)[INNER]) < 0.15 * vorticity.std()


@pytest.mark.slow
def test_cloud_is_not_compared_and_widens_the_spread(flow):
    assert flow.observed[0][INNER].all()
    assert not flow.observed[2, 10:26, 14:32].any()
    clear = jax.device_get(da.estimate_flow(film(swirl, np.diff(DAYS), SHAPE, noise=0.05), DAYS))
    assert rms(spreads(flow)[:, 2, 18, 23]) > 1.5 * rms(spreads(clear)[:, 2, 18, 23])


def test_a_wholly_clouded_image_gives_a_forecast(flow):
    assert not flow.observed[3].any()
    assert rms(errors(flow)[:, 3][INNER]) < 0.2 * rms(TRUTH)
    assert rms(spreads(flow)[:, 3][INNER]) > 2 * rms(spreads(flow)[:, 2][INNER])


def test_a_clouded_start_admits_that_it_knows_nothing_and_recovers():
    stack = film(swirl, np.ones(4), SHAPE, noise=0.05)
    stack[0], stack[4] = np.nan, 3.0
    flow = jax.device_get(da.estimate_flow(1e-9 * stack))
    assert flow.observed.any(axis=(1, 2)).tolist() == [False, True, True, False]
    assert not flow.u[0].any()
    assert rms(spreads(flow)[:, 0]) > rms(TRUTH)
    assert rms(errors(flow)[:, 1:3][INNER]) < 0.06


@pytest.mark.slow
def test_a_stack_gives_metres_per_second_and_a_figure(command, images, flow):
    lat, lon = 60.35 - 0.02 * np.arange(SHAPE[0]), 0.03 * np.arange(SHAPE[1])
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(DAYS, "D")
    coordinates = {"time": dates, "lat": lat, "lon": lon}
    xr.DataArray(images, coordinates, name="SST").to_netcdf("sea.nc")
    code, printed, error = command("flow", "sea.nc", "--variable", "SST")
    assert code == 0, error
    assert "RMS speed (m/s)" in printed
    assert printed.count("forecast only") == 1
    assert np.asarray(Image.open("flow.png")).std() > 10

    result = xr.load_dataset("flow.nc")
    assert result.attrs["format_version"] == 1
    assert result.u.dims == ("time", "y", "x")
    np.testing.assert_array_equal(result.end_time, dates[1:])
    np.testing.assert_allclose(result.u, flow.u, atol=1e-5)
    np.testing.assert_allclose(result.v_spread, flow.v_spread, atol=1e-5)
    east, north = 0.03 * 111195 * np.cos(np.radians(lat))[:, None], -0.02 * 111195
    np.testing.assert_allclose(result.u_si, flow.u * east / 86400, rtol=1e-4)
    np.testing.assert_allclose(result.v_si, flow.v * north / 86400, rtol=1e-4)


def test_pictures_take_their_scale_from_the_options(command, images, flow):
    names = [f"{number}.tif" for number in range(8, 13)]
    for name, image in zip(names, images, strict=True):
        Image.fromarray(np.nan_to_num(image, nan=-99).astype(np.float32)).save(name)
    options = "--missing", -99, "--times", "0,2,6,8,10", "--pixel-size", 0.5, "--no-figure"
    code, printed, error = command("flow", *sorted(names), *options)
    assert (code, error) == (0, "")
    assert "from 8.tif to 12.tif" in printed
    assert not Path("flow.png").exists()
    result = xr.load_dataset("flow.nc")
    np.testing.assert_allclose(result.u, flow.u, atol=0.01)
    np.testing.assert_allclose(result.v_si, -0.25 * result.v, rtol=1e-5)


@pytest.mark.slow
def test_an_undeclared_code_for_holes_is_pointed_out(command, images):
    xr.DataArray(np.nan_to_num(images, nan=-999), name="SST").to_netcdf("sea.nc")
    _, printed, error = command("flow", "sea.nc", "--no-figure")
    assert "give --missing -999.0" in error
    assert "steps are taken as even" in printed


def test_the_figure_draws_the_flow_and_keeps_titles_as_text(images, flow):
    titles = ["$a_$", "b", "c", r"$\d$"]
    figure = da.plot.flow(flow, images, pairs=[0, 3], y=-np.arange(SHAPE[0]), titles=titles)
    figure.draw_without_rendering()
    shown = [panel.get_title("left") for panel in figure.axes]
    assert shown == ["$a_$", r"$\d$ (forecast only)"]
    arrows = figure.axes[0].collections[1]
    at = -arrows.Y.astype(int), arrows.X.astype(int)
    np.testing.assert_allclose([arrows.U, -arrows.V], [flow.u[0][at], flow.v[0][at]])
    with pytest.raises(da.InputError, match="pairs must be numbers from 0 to 3"):
        da.plot.flow(flow, images, pairs=[4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.png", "at least two images, but there is only a.png"),
        ("a.png small.png", "a.png has 12 rows and 16 columns and small.png has 12 rows and 9"),
        ("a.png c.png", "There is no file c.png"),
        ("a.png flow.nc", "it is an input of this run"),
        ("a.png b.png --figure b.png", "it is an input of this run"),
        ("--out a.png b.png small.png", "must end in .nc"),
        ("a.png b.png --variable SST", "--variable is for netCDF files"),
        ("a.png b.png --times 0,1,2", "needs 2 times"),
        ("a.png b.png --times 1,1", "must increase"),
        ("a.png b.png --times 1/2/24,3/2/24", "seconds, or dates"),
        ("a.png b.png --times 20240531,20240601", "could be seconds or dates"),
        ("a.png b.png --times 0,1 --time-step 1", "not both"),
        ("a.png b.png --pixel-size 0", "must be a positive number"),
        ("a.png b.png --mask small.png", "--mask must be one picture of 12 rows and 16"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(command, arguments, message):
    for name, size in {"a.png": (16, 12), "b.png": (16, 12), "small.png": (9, 12)}.items():
        Image.new("L", size).save(name)
    Path("flow.nc").write_text("an earlier result")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, error = command("flow", *arguments.split())
    assert code == 1
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_bad_arrays_are_refused(images, monkeypatch):
    for arguments, options, message in [
        ([images[0]], {}, "at least two images"),
        ([[images[0], images[1, :20]]], {}, "one size"),
        ([images, DAYS[1:]], {}, "one entry for each of the 5 images"),
        ([images], {"mask": np.zeros(SHAPE)}, "true where a pixel is hidden"),
        ([images], {"mask": np.ones(SHAPE, bool)}, "show no motion"),
    ]:
        with pytest.raises(da.InputError, match=message):
            da.estimate_flow(*arguments, **options)
    monkeypatch.setattr(limits, "device_memory", lambda: 10**6)
    with pytest.raises(da.InputError, match="Crop or shrink"):
        da.estimate_flow(images)


@pytest.mark.slow
def test_unrelated_images_are_pointed_out(images):
    stack = images.copy()
    stack[0] = stack[0, ::-1]
    with pytest.warns(da.AssimilationWarning, match=r"Images 0 and 1 \(.* too far apart"):
        da.estimate_flow(stack, DAYS)


def test_a_background_gives_the_motion_along_stripes():
    rows = np.indices(SHAPE)[0] - 0.5 * np.arange(5)[:, None, None]
    noise = 0.02 * np.random.default_rng(0).normal(size=rows.shape)
    guess = np.stack([np.full(SHAPE, 2.0), np.zeros(SHAPE)])
    flow = da.estimate_flow(np.sin(rows / 2) + np.sin(rows / 3.3) + noise, background=guess)
    assert np.mean(flow.u) == pytest.approx(2, abs=0.3)
    assert np.mean(flow.v) == pytest.approx(0.5, abs=0.05)
    with pytest.raises(da.InputError, match="background must hold u and v"):
        da.estimate_flow(rows, background=guess[0])


@pytest.mark.slow
def test_later_images_show_the_flow_under_a_clouded_start(images):
    stack = film(swirl, np.diff(DAYS), SHAPE, noise=0.05)
    stack[0] = np.nan
    flow = jax.device_get(da.estimate_flow(stack, DAYS, smooth=True))
    assert not flow.observed[0].any()
    assert rms(errors(flow)[:, 0][INNER]) < 0.15 * rms(TRUTH)
    assert rms(errors(flow)[:, 1:][INNER]) < 0.05
    assert 0.4 < rms(errors(flow)[:, 1:][INNER]) / rms(spreads(flow)[:, 1:][INNER]) < 2


@pytest.mark.slow
def test_heating_and_diffusion_are_not_taken_for_motion():
    rng, stack = np.random.default_rng(0), film(swirl, np.ones(4), SHAPE, noise=0.02)
    heating = ndimage.gaussian_filter(rng.normal(size=stack.shape), (0, 4, 4))
    mixed = [ndimage.gaussian_filter(image, np.sqrt(0.3 * k)) for k, image in enumerate(stack)]
    flow = jax.device_get(da.estimate_flow(mixed + 0.5 * heating / heating.std()))
    assert rms(errors(flow)[INNER]) < 0.1 * rms(TRUTH)
    assert np.mean(np.abs(errors(flow)) < 1.96 * spreads(flow)) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize("diverging", [0, 0.5, 1])
def test_the_images_decide_how_much_of_a_slow_flow_diverges(diverging):
    def velocity(x, y):
        waves = 0.15 * np.array([np.sin(x / 3), np.cos(y / 4)])
        return np.sqrt(diverging) * waves + np.sqrt(1 - diverging) * waves[::-1]

    rng, stack = np.random.default_rng(0), film(velocity, np.ones(4), SHAPE, noise=0.03)
    heating = ndimage.gaussian_filter(rng.normal(size=stack.shape), (0, 3, 3))
    flow = jax.device_get(da.estimate_flow(stack + 0.05 * heating / heating.std()))
    truth = velocity(*np.indices(SHAPE)[::-1])
    error = np.stack([flow.u, flow.v]) - truth[:, None]
    # A fixed rule against divergence leaves an error of 0.6 in the flow that only diverges.
    assert rms(error) < 0.35 * rms(truth)
    assert np.mean(np.abs(error) < 1.96 * spreads(flow)) > 0.88


@pytest.mark.slow
def test_a_distant_pair_and_a_lasting_cloud_are_told(command):
    stack = film(swirl, np.ones(4), SHAPE, noise=0.05)
    stack[:, :, :15] = np.nan
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta([0, 1, 2, 3, 90], "D")
    places = {"lat": 0.02 * np.arange(SHAPE[0]), "lon": 0.02 * np.arange(SHAPE[1])}
    xr.DataArray(stack, {"time": dates} | places, name="SST").to_netcdf("sea.nc")
    code, printed, error = command("flow", "sea.nc", "--no-figure")
    assert code == 0, error
    assert "are 87 days apart" in error
    assert 55 < int(re.findall(r"(\d+)%", printed.split("compared")[1])[0]) <= 67
