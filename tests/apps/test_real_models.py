"""Real models' files, against calculations in plain NumPy that know each model's conventions."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from tests import earth
from tests.earth import MEMBERS

# ROMS's file has a fill value that its packed type cannot hold.
pytestmark = pytest.mark.filterwarnings(
    "ignore::xarray.SerializationWarning", "ignore:.*_FillValue not used", "ignore:.*in cast"
)


@pytest.fixture
def models(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shared_data / "models"


def waves(seed, lat, lon, scale):
    """Smooth perturbations of every member, with about `scale` degrees between crests."""
    rng = np.random.default_rng(seed)
    phases = [rng.normal(size=(MEMBERS, *[1] * np.ndim(lat))) for _ in range(3)]
    return np.sin(6 * (phases[0] * lat + phases[1] * lon) / scale + 3 * phases[2])


def make_members(path, sizes, lat, lon, scale, stem="m", keep_zeros=False):
    """Copies of a file, byte for byte but for perturbations of these sizes."""
    names = [f"{stem.replace('m', f'm{k}', 1)}.nc" for k in range(MEMBERS)]
    for k, name in enumerate(names):
        shutil.copyfile(path, name)
        with netCDF4.Dataset(name, "r+") as file:
            for seed, (key, size) in enumerate(sizes.items()):
                old, own = np.asarray(file[key][:]), (lat(file[key]), lon(file[key]))
                new = old + size * waves(seed, *own, scale)[k]
                new = new.clip(old.min(), old.max()) if file[key].dtype.kind == "i" else new
                file[key][:] = np.where(keep_zeros & (old == 0), 0, new)
    return names


def joined(names, **options):
    """Every member's variables, in float64, with the members first."""
    datasets = [xr.load_dataset(name, decode_times=False).isel(**options) for name in names]
    numeric = (key for key, v in datasets[0].variables.items() if v.dtype.kind in "fi")
    return {key: np.stack([d[key].values for d in datasets]).astype(float) for key in numeric}


def in_columns(heights, values, targets):
    """Each member's profile at these heights, as (members, reports)."""
    orders = np.argsort(heights, axis=1)
    return np.array(
        [np.interp(targets, z[k], v[k]) for z, v, k in zip(heights, values, orders, strict=True)]
    )


def assert_letkf(found, prior, lat, lon, predicted, table, width, factors=1.0, atol=1e-4):
    """For the entries of one column, (members, levels). `factors` are by level and report."""
    horizontal = earth.gaspari_cohn(earth.distances(lat, lon, table) / width)
    weights = np.broadcast_to(horizontal * factors, (prior.shape[1], len(table)))
    expected = [
        x.mean() + (x - x.mean()) @ earth.transform(predicted, table, own)
        for x, own in zip(prior.T, weights, strict=True)
    ]
    assert np.abs(np.transpose(expected) - prior).max() > 20 * atol
    assert_allclose(found, np.transpose(expected), rtol=0, atol=atol)


def assert_only_these_differ(old, new, names):
    with netCDF4.Dataset(old) as before, netCDF4.Dataset(new) as after:
        before.set_auto_maskandscale(False), after.set_auto_maskandscale(False)
        assert str(before.__dict__) == str(after.__dict__)
        for key, variable in before.variables.items():
            room = dict.fromkeys(("scale_factor", "add_offset") if key in names else ())
            assert str(variable.__dict__ | room) == str(after[key].__dict__ | room)
        changed = {k for k, v in before.variables.items() if not np.array_equal(v[:], after[k][:])}
    assert changed == set(names)


def run(command, names, table, *options):
    table.to_csv("reports.csv", index=False)
    arguments = "--observations", "reports.csv", "--out", "new", "--no-figure"
    code, text, errors = command("analyze", *names, *arguments, *options)
    assert (code, errors) == (0, "")
    return pd.read_csv("new/analysis.feedback.csv"), text


def with_values(table, predicted, error):
    misses = error * np.cos(np.arange(len(table)))
    return table.assign(value=predicted.mean(axis=0) + misses, error=error)


@pytest.mark.slow
def test_a_sounding_goes_into_wrf(command, models):
    sizes = {"T": 1, "U": 2, "V": 2, "P": 80, "PH": 30, "QRAIN": 1e-4, "RAINNC": 1, "T2": 1}
    places = (lambda v, k=k: np.indices(v.shape[-2:])[k] for k in (0, 1))
    names = make_members(models / "wrfout_katrina.nc", sizes, *places, 60)
    x, (j, i) = joined(names, Time=1), (20, 25)
    p = x["P"] + x["PB"]
    kelvins = ((x["T"] + 300) * (p / 1e5) ** (287 / 1004.5))[..., j, i]
    edges = (x["PH"] + x["PHB"])[..., j, i] / 9.81
    east = (x["U"][..., j, i] + x["U"][..., j, i + 1]) / 2
    pascals, metres = np.array([92500.0, 85000, 70000, 60000]), np.array([300.0, 2000])
    middles, logs = (edges[:, 1:] + edges[:, :-1]) / 2, np.log(p[..., j, i])
    predicted = np.c_[in_columns(logs, kelvins, np.log(pascals)), in_columns(middles, east, metres)]
    table = pd.DataFrame({"variable": ["air_temperature"] * 4 + ["eastward_wind"] * 2})
    table = table.assign(lat=x["XLAT"][0, j, i], lon=x["XLONG"][0, j, i], time="2005-08-28T15:10")
    table = table.assign(pressure=[*pascals, np.nan, np.nan], height=[*pascals * np.nan, *metres])
    table = with_values(table, predicted, 1.0)
    low = table.iloc[[4, 4]].assign(height=[10.0, -5], use=0)
    options = "--half-width", "100km", "--vertical", "0.2lnp"
    feedback, text = run(command, names, pd.concat([table, low]), *options)
    assert list(feedback["flag"]) == ["used"] * 6 + ["passive", "off_grid"]
    assert_allclose(feedback["prior_mean"][:6], predicted.mean(axis=0), atol=2e-3)
    assert_allclose(feedback["prior_spread"][:6], predicted.std(axis=0, ddof=1), atol=2e-3)
    assert_allclose(feedback["prior_mean"][6], x["U10"][:, j, i].mean(), atol=2e-3)
    assert "layout: WRF" in text

    new = joined([f"new/{name}" for name in names], Time=1)
    mean = np.log(p.mean(axis=0))
    seen = np.r_[np.log(pascals), np.interp(metres, middles.mean(axis=0), mean[:, j, i])]
    factors = earth.gaspari_cohn((mean[:, 24, 22, None] - seen) / 0.2)
    column = new["T"][..., 24, 22], x["T"][..., 24, 22], x["XLAT"][0, 24, 22], x["XLONG"][0, 24, 22]
    assert_letkf(*column, predicted, table, 100, factors, 2e-3)
    assert new["QRAIN"].min() == 0
    assert_only_these_differ(names[0], f"new/{names[0]}", set(sizes) - {"RAINNC"})
    others = [joined([name], Time=[0, 2, 3])["T"] for name in (names[0], f"new/{names[0]}")]
    assert_array_equal(*others)


@pytest.mark.slow
def test_a_profile_goes_into_roms(command, models):
    sizes = {"temp": 0.3, "u": 0.05, "v": 0.05, "zeta": 0.05}
    places = (lambda v, k=k: np.indices(v.shape[-2:])[k] for k in (0, 1))
    names = make_members(models / "Nordic_subset_day1.nc", sizes, *places, 30)
    x, (j, i), depths = joined(names, ocean_time=0), (15, 15), np.array([0.1, 10, 50, 100])
    h, zeta, hc = x["h"][:, j, i, None], x["zeta"][:, j, i, None], x["hc"][:, None]
    z = zeta + (zeta + h) * (hc * x["s_rho"] + h * x["Cs_r"]) / (hc + h)
    u, v = x["u"][..., j, i - 1 : i + 1].mean(-1), x["v"][..., j - 1 : j + 1, i].mean(-1)
    current = (u + 1j * v) * np.exp(1j * x["angle"][0, j, i])
    profiles = x["temp"][..., j, i], current.real, current.imag
    predicted = np.hstack([in_columns(z, profile, -depths) for profile in profiles])
    kinds = "temp", "eastward_sea_water_velocity", "northward_sea_water_velocity"
    table = pd.DataFrame({"variable": np.repeat(kinds, 4), "depth": np.tile(depths, 3)})
    table = table.assign(lat=x["lat_rho"][0, j, i], lon=x["lon_rho"][0, j, i])
    table = with_values(table, predicted, 0.1)
    ashore = table.iloc[[1]].assign(lat=x["lat_rho"][0, 1, 1], lon=x["lon_rho"][0, 1, 1])
    feedback = run(command, names, pd.concat([table, ashore]), "--half-width", "30km")[0]
    assert list(feedback["flag"]) == ["used"] * 12 + ["on_land"]
    assert_allclose(feedback["prior_mean"][:12], predicted.mean(axis=0), atol=1e-3)

    new = joined([f"new/{name}" for name in names], ocean_time=0)
    place = x["lat_rho"][0, 17, 12], x["lon_rho"][0, 17, 12]
    assert_letkf(
        new["temp"][..., 17, 12], x["temp"][..., 17, 12], *place, predicted, table, 30, atol=2e-3
    )
    land = x["mask_rho"][0] < 0.5
    assert_allclose(new["temp"][..., land], x["temp"][..., land], rtol=0, atol=1e-4)
    assert_only_these_differ(names[0], f"new/{names[0]}", sizes)


def test_a_profile_goes_into_nemos_three_files(command, models):
    places = (lambda v, k=k: np.indices(v.shape[-2:])[k] for k in (0, 1))
    places, files = tuple(places), {}
    for point, name, size in (("T", "toce", 0.5), ("U", "uoce", 0.05), ("V", "voce", 0.05)):
        path = models / f"nemo_grid_{point}.nc"
        files[point] = make_members(path, {name: size}, *places, 30, f"m_{point}", keep_zeros=True)
    t, u, v = (joined(names, time_counter=0) for names in files.values())
    (j, i), depths = (10, 12), np.array([2.0, 10, 20])
    lat, lon = t["nav_lat"][0], t["nav_lon"][0]
    steps = (
        (lon[j, i + 1] - lon[j, i - 1]) * np.cos(np.radians(lat[j, i])),
        lat[j, i + 1] - lat[j, i - 1],
    )
    along = u["uoce"][..., j, i - 1 : i + 1].mean(-1) + 1j * v["voce"][..., j - 1 : j + 1, i].mean(
        -1
    )
    east = (along * np.exp(1j * np.arctan2(steps[1], steps[0]))).real
    predicted = np.hstack(
        [in_columns(t["deptht"], x, depths) for x in (t["toce"][..., j, i], east)]
    )
    kinds = "sea_water_potential_temperature", "eastward_sea_water_velocity"
    table = pd.DataFrame({"variable": np.repeat(kinds, 3), "depth": np.tile(depths, 2)})
    table = with_values(table.assign(lat=lat[j, i], lon=lon[j, i]), predicted, 0.1)
    names = [*files["T"], *files["U"][::-1], *files["V"]]
    rock = table.iloc[[0]].assign(depth=30.0)
    feedback = run(command, names, pd.concat([table, rock]), "--half-width", "300km")[0]
    assert list(feedback["flag"]) == ["used"] * 6 + ["on_land"]
    assert_allclose(feedback["prior_mean"][:6], predicted.mean(axis=0), atol=1e-3)

    new = joined([f"new/{name}" for name in files["U"]], time_counter=0)["uoce"]
    place = u["nav_lat"][0, 11, 13], u["nav_lon"][0, 11, 13]
    assert_letkf(
        new[:, :3, 11, 13], u["uoce"][:, :3, 11, 13], *place, predicted, table, 300, atol=5e-4
    )
    assert not new[u["uoce"] == 0].any()
    assert_only_these_differ(files["T"][0], f"new/{files['T'][0]}", ["toce"])


def test_a_profile_goes_into_fesom(command, models):
    mesh = xr.load_dataset(grid := models / "fesom.mesh.diag.nc")
    lat, lon = mesh["lat"].values, mesh["lon"].values
    places = (lambda v, own=own: own[:, None] for own in (lat, lon))
    names = make_members(models / "temp.fesom.1948.nc", {"temp": 0.5}, *places, 90)
    temp, depths = joined(names, time=0)["temp"], np.array([1.0, 100, 1000])
    corners = mesh["elements"].values[:, int(mesh["nlevels"].argmax("elem"))] - 1
    x, y, z = earth.vectors(lat[corners], lon[corners]).sum(axis=0)
    middle = {"lat": np.degrees(np.arctan2(z, np.hypot(x, y))), "lon": np.degrees(np.arctan2(y, x))}
    levels = np.tile(-mesh["nz1"].values, (MEMBERS, 1))
    predicted = in_columns(levels, temp[:, corners].mean(axis=1), depths)
    table = pd.DataFrame({"variable": "temp", "depth": depths, **middle})
    table = with_values(table, predicted, 0.3)
    alice_springs = table.iloc[[0]].assign(lat=-23.7, lon=133.9)
    shelf = int(mesh["nlevels_nod2D"].argmin("nod2"))
    rock = table.iloc[[2]].assign(lat=lat[shelf], lon=lon[shelf])
    rows, options = pd.concat([table, alice_springs, rock]), ("--half-width", "1000km")
    feedback = run(command, names, rows, *options, "--grid", grid)[0]
    assert list(feedback["flag"]) == ["used"] * 3 + ["off_grid", "on_land"]
    assert_allclose(feedback["prior_mean"][:3], predicted.mean(axis=0), atol=1e-5)

    new, node = joined([f"new/{name}" for name in names], time=0)["temp"], corners[0]
    assert_letkf(
        new[:, node, :30], temp[:, node, :30], lat[node], lon[node], predicted, table, 1000
    )
    dry = np.arange(47) >= mesh["nlevels_nod2D"].values[:, None] - 1
    assert_array_equal(new[:, dry], temp[:, dry])
    code, _, errors = command("analyze", *names, "--observations", "reports.csv", *options)
    assert (code, "mesh or grid file that has them as --grid" in errors) == (1, True)


@pytest.mark.slow
def test_a_sounding_goes_into_a_grib_ensemble(command, models):
    pytest.importorskip("cfgrib")
    path = models / "era5-levels-members.grib"
    prior = xr.load_dataset(path, engine="cfgrib", indexpath="").astype(float)
    column = prior.isel(time=2).sel(latitude=51, longitude=9)
    logs = np.tile(np.log([850.0, 500]), (10, 1))
    by_pressure = in_columns(logs, column["t"].values, np.log([850, 700]))
    predicted = np.c_[
        by_pressure, in_columns(column["z"].values / 9.80665, column["t"].values, [3000])
    ]
    table = pd.DataFrame({"pressure": [85000, 70000, np.nan], "height": [np.nan, np.nan, 3000]})
    table = table.assign(lat=51, lon=9, variable="air_temperature", time="2017-01-02T00:00")
    table = with_values(table, predicted, 0.2)
    feedback = run(command, [path], table, "--half-width", "500km")[0]
    assert_allclose(feedback["prior_mean"], predicted.mean(axis=0), atol=1e-4)

    new = xr.load_dataset(f"new/{path.name}.nc")
    found, old = (
        one["t"].isel(time=2).sel(latitude=54, longitude=6).values for one in (new, prior)
    )
    assert_letkf(found, old, 54, 6, predicted, table, 500)
    assert_array_equal(new["t"].drop_isel(time=2), prior["t"].drop_isel(time=2))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([f"Nordic_subset_day{day}.nc" for day in (1, 2, 3)], "differ in time.*2016-02-03"),
        (["wrfout_katrina.nc"], "If the grid moves in time"),
        (["nemo_grid_T.nc", "nemo_grid_U.nc"], "no member dimension"),
    ],
)
def test_files_that_are_no_ensemble(models, names, message):
    with pytest.raises(da.InputError, match=message):
        da.analyze([models / name for name in names], earth.reports(), earth.LETKF)


@pytest.mark.parametrize("pattern", ["wrfout*", "Nordic*1.nc", "nemo*", "temp.fesom*"])
def test_what_inspect_prints_is_a_layout_that_means_the_same(command, models, pattern, tmp_path):
    grid = ["--grid", models / "fesom.mesh.diag.nc"] * ("fesom" in pattern)
    code, text, _ = command("inspect", *sorted(models.glob(pattern)), *grid)
    (tmp_path / "mine.toml").write_text(text)
    again = command("inspect", *sorted(models.glob(pattern)), *grid, "--layout", "mine.toml")
    assert (code, again) == (0, (0, text, ""))
