"""What a model's files mean: true levels, land, vectors, meshes, units and times."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxda as da
from jaxda.core.grids.units import conversion
from tests import earth
from tests.earth import MEMBERS, assert_same, globe, letkf, reports

LAT, LON = np.arange(30.0, 36), np.arange(10.0, 16)
METHOD = da.ETKF(localization=da.GaspariCohn("500km"))
SPREAD = np.linspace(-1, 1, MEMBERS)
PLANE = "member", "lat", "lon"
A, B = np.array([0.2, 0.1, 0.05, 0.0]), np.array([0.0, 0.4, 0.75, 0.99])


def members(mean, spread=1.0):
    return np.asarray(mean) + spread * SPREAD.reshape(-1, *[1] * np.ndim(mean))


def columns(axis, levels, attrs, profile):
    field = members(np.asarray(profile, float)[:, None, None] + np.zeros((6, 6)))
    coords = {axis: (axis, levels, attrs), "lat": LAT, "lon": LON}
    return xr.Dataset({"T": (("member", axis, "lat", "lon"), field, {"units": "K"})}, coords)


def analysis(prior, method=METHOD, options=None, **table):
    table = {"lat": 32.0, "lon": 12.0, "variable": "T", "value": 0.0, "error": 1.0} | table
    rows = pd.DataFrame(table, range(max(map(np.size, table.values()))))
    return da.analyze(prior, rows, method, **{"gate": None} | (options or {}))


def seen(prior, options=None, **table):
    """The feedback of passive reports whose values do not matter."""
    with pytest.warns(da.AssimilationWarning, match="No report can be used"):
        return analysis(prior, METHOD, options, use=0, error=1e9, **table).feedback


def hybrid():
    """Over a slope, with a surface pressure and a temperature that differ by member."""
    rng = np.random.default_rng(0)
    ps = 700 + 50 * np.arange(6) + 20 * earth.smooth(0, LAT[:, None], LON)
    terms = {"units": "hPa", "formula_terms": "a: ak b: bk p0: p00 ps: ps"}
    terms["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
    prior = columns("lev", 1000 * (A + B), terms, [220, 250, 270, 285])
    prior["T"] += rng.normal(size=prior["T"].shape)
    return prior.assign(ak=("lev", A), bk=("lev", B), p00=1e5, ps=(PLANE, ps, {"units": "hPa"}))


def test_each_member_has_levels_of_its_own_for_interpolation_and_localisation():
    prior, hectopascals = hybrid(), np.array([300.0, 600.0])
    logs = np.log(1000 * A[:, None, None] + B[:, None, None] * prior["ps"].values[:, None])
    pairs = zip(logs[..., 2, 2], prior["T"].values[..., 2, 2], strict=True)
    predicted = np.array([np.interp(np.log(hectopascals), *pair) for pair in pairs])
    table = {"pressure": 100 * hectopascals, "value": predicted.mean(axis=0) + 1}
    method = da.ETKF(localization=da.GaspariCohn("500km", vertical="0.4lnp"))
    found = analysis(prior, method, **table)
    assert_allclose(found.feedback["prior_spread"], predicted.std(axis=0, ddof=1))
    mean = 1000 * A + B * prior["ps"].values[:, 3, 5].mean()
    near = earth.gaspari_cohn(earth.distances(LAT[3], LON[5], found.feedback) / 500)
    old = np.c_[prior["T"][..., 3, 5], prior["ps"][:, 3, 5]]
    new = np.c_[found.ensemble["T"][..., 3, 5], found.ensemble["ps"][:, 3, 5]]
    for x, y, level in zip(old.T, new.T, [*mean, old[:, -1].mean()], strict=True):
        weights = near * earth.gaspari_cohn(np.log(level / hectopascals) / 0.4)
        assert_allclose(
            y, x.mean() + (x - x.mean()) @ earth.transform(predicted, found.feedback, weights)
        )


def cycled(prior, table, method, **options):
    dynamics = da.models.Map(lambda t, x, inputs: x, 0.0)
    model = da.StateSpaceModel(dynamics, da.observe.Fields(), da.Samples(prior, **options))
    record = da.read_reports(table.assign(time=0.0))
    return da.assimilate(model, record, method, key=0, save="ensemble"), record


@pytest.mark.parametrize("kind", [da.ETKF, pytest.param(da.EAKF, marks=pytest.mark.slow)])
def test_assimilate_understands_what_analyze_does(kind):
    prior = hybrid()
    prior["T"][..., 0] = -999
    table = pd.DataFrame({"lat": [33.1, 32.2, 31], "lon": [14.5, 12.4, 10.5], "variable": "T"})
    table = table.assign(value=[0, -25.0, 0], error=1.0, units="degC")
    table["pressure (hPa)"] = 700, 400, 500
    method = kind(localization=da.GaspariCohn("500km", vertical="0.4lnp"))
    with pytest.warns(da.AssimilationWarning, match="taken for land"):
        found, (result, record) = (
            da.analyze(prior, table, method, gate=None),
            cycled(prior, table, method),
        )
    feedback = result.feedback(record)
    assert list(feedback["flag"]) == list(found.feedback["flag"]) == ["used", "used", "on_land"]
    assert_allclose(feedback["prior_mean"][:2] + 273.15, found.feedback["prior_mean"][:2])
    expected = found.ensemble[["T", "ps"]].where(lambda d: d != -999)
    assert_same(result.to_xarray("ensemble").isel(time=0), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_an_analysis_on_moving_levels_differentiates(x64):
    def score(found):
        return jnp.sum(jnp.asarray(found.feedback["analysis_mean"].to_numpy()))

    def run(change):
        method = da.ETKF(localization=da.GaspariCohn("500km", vertical="0.4lnp"))
        return analysis(hybrid(), method, pressure=[4e4, 6e4], value=[245 + change, 265])

    expected = (score(run(1e-3)) - score(run(-1e-3))) / 2e-3
    with jax.enable_x64(x64):
        first = run(0.0)
        slope = jax.jit(jax.grad(lambda v: first.rerun(v).predicted.mean(axis=0).sum()))
        assert_allclose(slope(np.array([245.0, 265]))[0], expected, rtol=1e-5 if x64 else 1e-3)


S, C = np.array([-0.9, -0.5, -0.1]), np.array([-0.8, -0.3, -0.02])
STRETCHED = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * S + 2.5) / np.tanh(2.5) - 1) / 2
G1 = 20 * S + 180 * C


@pytest.mark.parametrize(
    ("name", "terms", "z"),
    [
        ("ocean_sigma_coordinate", "sigma: k", 2 + S * 202),
        ("ocean_s_coordinate", "s: k a: five b: bee", 2 * (1 + S) + 20 * S + 180 * STRETCHED),
        ("ocean_s_coordinate_g1", "s: k C: c", G1 + 2 * (1 + G1 / 200)),
        ("ocean_s_coordinate_g2", "s: k C: c", 2 + 202 * (20 * S + 200 * C) / 220),
    ],
)
def test_the_oceans_parametric_coordinates(name, terms, z):
    attrs = {"standard_name": name, "formula_terms": f"{terms} eta: eta depth: h depth_c: hc"}
    prior = columns("k", S, attrs, z).assign(c=("k", C), hc=20.0, five=5.0, bee=0.4)
    flat = np.ones((6, 6))
    prior = prior.assign(eta=(PLANE[1:], 200 * flat, {"units": "cm"}), h=(PLANE[1:], 200 * flat))
    feedback = seen(prior, depth=[0, 40, 120, 199])
    assert_allclose(feedback["prior_mean"], [z[-1], -40, -120, np.nan])


HPA, DOWN = {"units": "hPa"}, {"units": "m", "positive": "down"}


@pytest.mark.parametrize(
    ("axis", "attrs", "levels", "column", "position"),
    [
        ("z", {"units": "m", "positive": "up"}, [-5, -100], "depth", 100),
        ("z", {"units": "m", "positive": "up"}, [-5, -100], "depth", -100),
        ("z", DOWN, [5, 100], "height (km)", -0.1),
        ("z_t", {"units": "centimeters", "positive": "down"}, [500, 10000], "depth", 100),
        ("z_t", {"units": "centimeters", "positive": "down"}, [500, 10000], "level", 10000),
        ("lev", {"units": "m"}, [5, 100], "depth", 100),
        ("deptht", {}, [5, 100], "depth (m)", 100),
        ("lev", HPA, [850, 500], "pressure", 500),
        ("lev", HPA, [850, 500], "pressure", 50000),
        ("lev", {"units": "decibar"}, [5, 100], "pressure (kPa)", 1000),
        ("lev", HPA, [850, 500], "pressure\uff08kPa\uff09", 50),
        ("k", {}, [1, 2], "level", 2),
    ],
)
def test_positions_are_reconciled_with_the_axis(axis, attrs, levels, column, position):
    feedback = seen(columns(axis, levels, attrs, [1, 7]), **{column: position})
    assert_allclose(feedback["prior_mean"], 7)


@pytest.mark.parametrize(
    ("attrs", "levels", "column"),
    [
        ({}, [1, 2, 3], "depth"),
        ({}, [0.5, 1.5, 2.5], "height (m)"),
        ({"units": "K"}, [1, 3, 9], "pressure"),
        (HPA, [1, 3, 9], "height"),
        (DOWN, [1, 3, 9], "pressure"),
        (HPA | {"long_name": "hybrid level"}, [1, 3, 9], "pressure (hPa)"),
    ],
)
def test_a_position_that_cannot_be_converted_is_never_read_as_a_level(attrs, levels, column):
    with pytest.warns(da.AssimilationWarning, match=r"cannot be converted.*\[levels.k\]"):
        feedback = seen(columns("k", levels, attrs, [1, 2, 3]), **{column: 2})
    assert list(feedback["flag"]) == ["no_level"]


def test_heights_do_not_make_a_hybrid_axis_one_of_pressures():
    prior = hybrid().drop_vars("ps")
    heights = np.broadcast_to(np.array([9e3, 6e3, 3e3, 1e3])[:, None, None], prior["T"].shape)
    prior["z"] = prior["T"].dims, heights, {"standard_name": "altitude", "units": "m"}
    with pytest.warns(da.AssimilationWarning, match="lack 'ps', which their formula_terms name"):
        flags = seen(prior, pressure=[5e4, np.nan], height=[np.nan, 4e3])["flag"]
    assert list(flags) == ["no_level", "passive"]


def test_a_field_at_one_level_says_nothing_of_another():
    prior = columns("lev", [850.0], HPA, [1])
    for own in (prior, prior.squeeze("lev")):
        flags = seen(own, pressure=[850, 200, np.nan])["flag"]
        assert list(flags) == ["passive", "off_grid", "passive"]
    screen = columns("height", [2.0], {"units": "m", "positive": "up"}, [1])
    assert list(seen(screen, height=450)["flag"]) == ["passive"]


def test_a_variable_of_heights_places_numbered_levels():
    prior = columns("k", [1, 2], {}, [0, 10])
    heights = members(np.array([1.0, 2])[:, None, None] + np.zeros((6, 6)), 0.1)
    prior["z"] = prior["T"].dims, heights, {"standard_name": "altitude", "units": "km"}
    assert_allclose(seen(prior, height=1300)["prior_spread"], 0, atol=1e-9)


def polar():
    """A polar stereographic grid with a steady flow along its x axis, in CF's terms."""
    axis = {"units": "km", "standard_name": "projection_{}_coordinate"}
    mapping = {"grid_mapping_name": "polar_stereographic", "earth_radius": 6371000.0}
    mapping |= {"latitude_of_projection_origin": 90.0, "scale_factor_at_projection_origin": 1.0}
    mapping |= {"straight_vertical_longitude_from_pole": 0.0}
    fields = {
        name: (
            ("member", "y", "x"),
            members(np.full((20, 20), speed)),
            {"standard_name": f"{xy}_wind", "grid_mapping": "crs"},
        )
        for name, xy, speed in (("u", "x", 10.0), ("v", "y", 0.0))
    }
    coords = {
        n: (n, np.linspace(-950, 950, 20), {k: v.format(n) for k, v in axis.items()}) for n in "xy"
    }
    return xr.Dataset(fields | {"crs": ((), 0, mapping)}, coords)


@pytest.mark.parametrize("flipped", [False, True])
def test_vectors_are_turned_to_the_earths_axes_even_beside_a_pole(flipped):
    prior, lon = polar(), np.array([0.0, 50, 130, -100])
    prior = prior.isel(x=slice(None, None, -1)).transpose(..., "y") if flipped else prior
    kinds = np.repeat(["eastward_wind", "northward_wind", "wind_speed", "x_wind"], 4)
    feedback = seen(
        prior, lat=np.tile([84, 86, 89.9, 88.7], 4), lon=np.tile(lon, 4), variable=kinds
    )
    east, north = 10 * np.cos(np.radians(lon)), -10 * np.sin(np.radians(lon))
    speed = np.full(4, np.hypot(10 + SPREAD, SPREAD).mean())
    assert_allclose(feedback["prior_mean"], np.r_[east, north, speed, [10] * 4], atol=0.03)


def test_one_component_alone_cannot_be_turned():
    with pytest.warns(da.AssimilationWarning, match="without the other component"):
        assert_allclose(seen(polar().drop_vars("v"), lat=85, variable="u")["prior_mean"], 10)


def test_a_flow_over_the_pole_of_a_regular_grid():
    lat, lon = np.arange(-87.5, 90, 5), np.arange(0.0, 360, 5)
    y, x = np.radians(np.meshgrid(lat, lon, indexing="ij"))
    u = PLANE, members(-10 * np.sin(x)), {"standard_name": "eastward_wind"}
    v = PLANE, members(-10 * np.cos(x) * np.sin(y)), {"standard_name": "northward_wind"}
    prior = xr.Dataset({"u": u, "v": v}, {"lat": lat, "lon": lon})
    feedback = seen(prior, lat=[89.5, 89.5, 42.5], lon=[60, 60, 30], variable=["u", "v", "u"])
    assert_allclose(feedback["prior_mean"], [-10 * np.sin(np.pi / 3), -5, -5], atol=0.01)


def test_a_rotated_pole_whose_axes_are_called_lat_and_lon():
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40.0}
    field = PLANE, members(LAT[:, None] - 32 + 0 * LON), {"grid_mapping": "pole"}
    prior = xr.Dataset({"T": field}, {"lat": LAT - 32, "lon": LON - 12})
    prior["pole"] = (), 0, pole | {"grid_north_pole_longitude": -160.0}
    # Along the central meridian, a rotated latitude is the true one less 50 degrees.
    assert_allclose(seen(prior, lat=[1, 51.5], lon=[1, 20])["prior_mean"], [np.nan, 1.5], atol=1e-3)
    with pytest.raises(da.InputError, match=r"rotated or projected.*grid_mapping"):
        analysis(prior.rename(lat="rlat", lon="rlon").drop_vars("pole"))


def test_the_fold_of_a_tripolar_grid_is_no_edge():
    w = 1500 * np.cosh(
        0.15 * (np.arange(6)[::-1, None] + 0.5) + 2j * np.pi * (np.arange(36) + 0.5) / 36
    )
    lat, lon = 90 - 2 * np.degrees(np.arctan(abs(w) / 12742)), np.degrees(np.angle(w))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    prior = xr.Dataset({"T": (("member", "y", "x"), members(w.real + w.imag))}, coords)
    reach = 12742 * np.tan(np.radians(1.5))
    feedback = seen(prior, lat=[90, 87, 87], lon=[0, 0, 180])
    assert_allclose(feedback["prior_mean"], [0, reach, -reach], atol=1)


def test_a_mesh_file_gives_the_cells_and_so_the_coast():
    lon, lat = np.array([[0.0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1]])
    topology = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
    mesh = xr.Dataset({"x": ("node", lon), "y": ("node", lat), "mesh": ((), 0, topology)})
    mesh["faces"] = ("face", "corner"), [[1, 2, 5, 4], [2, 3, 5, -1]], {"start_index": 1}
    on_nodes, on_faces = (("member", d) for d in ("node", "face"))
    prior = xr.Dataset({"T": (on_nodes, members(lon), {"mesh": "mesh"})})
    prior["S"] = on_faces, members([3.0, 4.0]), {"mesh": "mesh"}
    places = {"lat": [0.8, 0.2, 0.9] * 2, "lon": [0.3, 1.4, 1.9] * 2, "variable": list("TTTSSS")}
    feedback = seen(prior, {"grid": mesh}, **places)
    assert_allclose(feedback["prior_mean"], [0.3, 1.4, np.nan, 3, 4, np.nan], atol=1e-3)


def test_a_land_mask_counts_for_the_sea_but_not_for_the_air():
    land = np.broadcast_to(LON < 12, (6, 6))
    fields = {
        "T": (PLANE, members(np.ones((6, 6)))),
        "sea": (PLANE, members(np.ones((6, 6))) * ~land),
    }
    prior = xr.Dataset(fields, {"lat": LAT, "lon": LON})
    prior["lsm"] = PLANE[1:], land * 1.0, {"standard_name": "land_binary_mask"}
    assert list(seen(prior, lon=11.5, variable=["T", "sea"])["flag"]) == ["passive", "on_land"]


def test_zeros_under_the_sea_floor_are_land():
    prior = columns("depth", [5.0, 50, 100], DOWN, [35.0] * 3)
    prior["T"][:, 2] = 0
    with pytest.warns(da.AssimilationWarning, match="taken for land"):
        assert list(seen(prior, depth=[40, 60])["flag"]) == ["passive", "on_land"]


def test_only_the_state_is_analysed_and_it_keeps_within_its_bounds(tmp_path):
    prior, table = globe(), reports()
    options = {"state": ["q"], "bounds": {"q": da.Bounded(-0.1, 0.7)}}
    found = da.analyze(prior, table, earth.LETKF, **options)
    assert_array_equal(found.ensemble["t"], prior["t"])
    expected = letkf(prior, table)["q"].clip(-0.1, 0.7)
    assert_allclose(found.ensemble["q"], expected, atol=1e-9)
    assert_allclose(found.rerun().ensemble["q"], expected, atol=1e-9)
    for encoding in ({"dtype": "f4"}, {"dtype": "i2", "scale_factor": 0.013, "_FillValue": -999}):
        prior.to_netcdf(tmp_path / "prior.nc", encoding={"q": encoding})
        found = da.analyze(
            tmp_path / "prior.nc", table, earth.LETKF, out=tmp_path / "a.nc", **options
        )
        with found.ensemble as written:
            assert -0.1 <= float(written["q"].min()) < float(written["q"].max()) <= 0.7


def test_a_method_without_tiles_keeps_to_the_state_too():
    found = da.analyze(globe(), reports(), da.ETKF(), state="q").ensemble
    assert_array_equal(found["t"], globe()["t"])
    assert_same(found, letkf(globe(), reports(), np.inf), ["q"])


def test_units_are_converted_or_flagged():
    table = reports(names=["t"])
    other = table.assign(value=1.8 * (table["value"] - 273.15) + 32, error=1.8 * table["error"])
    other = pd.concat([other.assign(units="degF"), table[:1].assign(units="m")])
    with pytest.warns(da.AssimilationWarning, match="'m', which cannot become 'K'"):
        found = da.analyze(globe(), other, earth.LETKF)
    assert list(found.feedback["flag"]) == ["used"] * 30 + ["wrong_unit"]
    assert_allclose(found.feedback["converted_value"][:30], table["value"])
    assert_same(found.ensemble, letkf(globe(), table))
    with pytest.raises(da.InputError, match="'cm', which cannot become 'K'"):
        da.analyze(globe(), table.rename(columns={"value": "value (cm)"}), earth.LETKF)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("C", "K", (1, 273.15)),
        ("\u2103", "K", (1, 273.15)),
        ("cm s\u207b\u00b9", "m/s", (0.01, 0)),
        ("\u00b5m", "m", (1e-6, 0)),
        ("mb", "Pa", (100, 0)),
        ("g/kg", "kg kg-1", (1e-3, 0)),
        ("psu", "1", (1, 0)),
        ("knots", "m s**-1", (1852 / 3600, 0)),
        ("Hz", "s", None),
        ("furlongs or so", "m", None),
    ],
)
def test_conversions(old, new, expected):
    assert conversion(old, new) == (expected and pytest.approx(expected))


def dated(*times):
    return globe().expand_dims(time=np.array(times, "datetime64[ns]"))


def test_a_report_far_from_the_priors_time_is_flagged():
    table = reports(4).assign(
        time=["2017-01-01T02:00", "2017-01-01T09:00", "2013-06-01T00:00", None]
    )
    with pytest.warns(da.AssimilationWarning, match="2013.*valid at 2017"):
        flags = da.analyze(dated("2017-01-01"), table, earth.LETKF).feedback["flag"]
    assert list(flags) == ["used", "used", "off_time", "used"]
    flags = da.analyze(dated("2017-01-01"), table, earth.LETKF, window="3h").feedback["flag"]
    assert list(flags) == ["used", "off_time", "off_time", "used"]
    assert set(
        da.analyze(dated("2017-01-01"), table, earth.LETKF, time="any").feedback["flag"]
    ) == {"used"}


def test_of_several_times_only_that_of_the_reports_is_analysed():
    prior = dated("2017-01-01", "2017-01-02")
    for table, time in (
        (reports().assign(time="2017-01-01T23:00"), None),
        (reports(), "2017-01-02"),
    ):
        found = da.analyze(prior, table, earth.LETKF, time=time).ensemble
        assert_same(found.isel(time=0), globe())
        assert_same(found.isel(time=1), letkf(globe(), reports()))


def test_a_member_of_another_time_is_refused():
    days = np.array(["2017-01-02"] * 5 + ["2017-01-01"], "datetime64[ns]")
    prior = globe().assign_coords(time=("member", days))
    for own in (prior, [prior.isel(member=k) for k in range(MEMBERS)]):
        with pytest.raises(da.InputError, match=r"Member 5 .*valid at 2017-01-01"):
            da.analyze(own, reports(), earth.LETKF)


@pytest.mark.parametrize("form", ["files", "groups", "lists"])
def test_a_member_may_be_several_files_or_groups(form, tmp_path):
    prior, paths = globe().drop_vars("member"), []
    for k in range(MEMBERS):
        for name in "tq":
            path = tmp_path / f"{name if form != 'groups' else ''}_{k}.nc"
            group = {"group": "air", "mode": "a"} if form == "groups" and name == "q" else {}
            prior[[name]].isel(member=k).to_netcdf(path, **group)
            paths += [path] * (not group)
    given = {"files": paths[::2] + paths[::-2], "groups": paths}.get(form)
    given = given or [paths[k : k + 2] for k in range(0, len(paths), 2)]
    for out in (None, tmp_path / "new", tmp_path / "joined.nc"):
        assert_same(
            da.analyze(given, reports(), earth.LETKF, out=out).ensemble, letkf(prior, reports())
        )
    if form == "files":
        with pytest.raises(da.InputError, match="Is a file missing"):
            da.analyze(given[1:], reports(), earth.LETKF)


LAYOUT = """
state = ["th", "dz"]
functions = "mine.py"
bounds = { dz = "1:" }

[grids.cells]
dims = ["j", "i"]
lat = "degrees(phi)"
lon = "degrees(lam)"
sea = "level < wet"

[levels.k]
depth = "cumsum(dz) - dz / 2"

[quantities.temperature]
formula = "shifted(th, base)"
units = "degC"
"""


@pytest.fixture
def new_model(tmp_path):
    lat, lon = np.radians(np.meshgrid(LAT, LON, indexing="ij"))
    dims, shape = ("member", "k", "j", "i"), (3, 6, 6)
    fields = {
        "th": members(np.arange(3.0)[:, None, None] + np.zeros(shape)),
        "dz": members(np.full(shape, 10.0)),
    }
    prior = xr.Dataset(
        {name: (dims, values) for name, values in fields.items()}, attrs={"base": 20.0}
    )
    wet = np.where(lon > np.radians(13.5), 2, 3)
    mesh = xr.Dataset({"phi": (dims[2:], lat), "lam": (dims[2:], lon), "wet": (dims[2:], wet)})
    (tmp_path / "mine.toml").write_text(LAYOUT)
    (tmp_path / "mine.py").write_text("def shifted(theta, base):\n    return theta + base\n")
    return prior, {"layout": tmp_path / "mine.toml", "grid": mesh}


def test_a_new_model_needs_only_a_layout(new_model):
    feedback = seen(*new_model, lon=[12, 14.5, 14.5], depth=[20, 10, 20], variable="temperature")
    expected = [np.mean(20 + SPREAD + depth / (10 + SPREAD) - 0.5) for depth in (20, 10)]
    assert_allclose(feedback["prior_mean"], [*expected, np.nan])
    assert feedback["flag"][2] == "on_land"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("degrees(phi)", "degrees(psi)", r"\[grids.cells\] reads 'psi', which the files lack"),
        ("depth =", "dept =", "levels.k.dept is not a key"),
        ("cumsum(dz)", "dz.cumsum()", "cannot use"),
        ("cumsum(dz) - dz / 2", "middles(dz)", "gives 2 positions, but there are 3"),
        ('"th", "dz"', '"tg"', "state names the variable 'tg'"),
        ('"1:"', '"1"', "must be LOW:HIGH"),
        ("functions", "format = 2\nfunctions", "Upgrade"),
    ],
)
def test_a_faulty_layout_is_named(new_model, old, new, message):
    prior, options = new_model
    options["layout"].write_text(LAYOUT.replace(old, new))
    with pytest.raises(da.InputError, match=message):
        analysis(prior, METHOD, options, depth=10, variable="th")


def test_mpas_is_known_by_its_names_and_its_radians():
    lat, lon = (np.radians(a).ravel() for a in np.meshgrid([31.0, 33], [11.0, 13]))
    dims, ones = ("member", "nCells", "nVertLevels"), np.ones((4, 1))
    prior = xr.Dataset({"theta": (dims, members(ones * [300.0, 310]))})
    with pytest.raises(da.InputError, match="MPAS, whose positions are latCell"):
        analysis(prior)
    prior = prior.assign(latCell=("nCells", lat), lonCell=("nCells", lon))
    prior["pressure"] = dims, members(ones * [9e4, 7e4], 0)
    prior["zgrid"] = ("nCells", "nVertLevelsP1"), ones * [0.0, 2000, 4000]
    prior["cellsOnVertex"] = ("nVertices", "vertexDegree"), [[1, 2, 3], [2, 4, 3], [1, 2, 0]]
    feedback = seen(
        prior, variable="air_temperature", pressure=[9e4, np.nan], height=[np.nan, 3000]
    )
    assert_allclose(feedback["prior_mean"], np.array([300, 310]) * np.array([0.9, 0.7]) ** (2 / 7))


def test_cam_without_formula_terms():
    prior = hybrid().rename(ak="hyam", bk="hybm", ps="PS")
    prior["PS"] = (100 * prior["PS"]).assign_attrs(units="Pa")
    prior["lev"].attrs = HPA
    found = seen(prior, variable="air_temperature", pressure=5e4)
    assert_allclose(found["prior_mean"], seen(hybrid(), pressure=5e4)["prior_mean"])


def test_croco_keeps_its_terms_in_attributes_and_has_no_staggered_positions():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    rho, z = ("eta_rho", "xi_rho"), 100 * (10 * S + 100 * C) / 110
    prior = xr.Dataset(
        {
            "temp": (("member", "s_rho", *rho), members(z[:, None, None] + 0 * lat)),
            "u": (
                ("member", "s_rho", "eta_rho", "xi_u"),
                members(np.zeros((3, 6, 1)) + LON[1:] - 0.5),
            ),
            "v": (("member", "s_rho", "eta_v", "xi_rho"), members(np.zeros((3, 5, 6)))),
            "zeta": (("member", *rho), members(0 * lat, 1e-6)),
        },
        attrs={"hc": 10.0, "Cs_r": C, "sc_r": S, "Vtransform": 2},
    )
    mesh = xr.Dataset({"lat_rho": (rho, lat), "lon_rho": (rho, lon), "h": (rho, 100 + 0 * lat)})
    mesh["mask_rho"] = rho, 1.0 * (lon < 15)
    feedback = seen(
        prior, {"grid": mesh}, lon=[12.2, 12.2, 13.7], variable=["temp", "u", "u"], depth=50
    )
    assert_allclose(feedback["prior_mean"], [-50, 12.2, np.nan], atol=1e-3)


def test_a_thermometer_reads_more_than_the_potential_temperature():
    prior = columns("depth", [10.0, 5000], DOWN, [2.0, 2.0])
    prior["T"].attrs = {"standard_name": "sea_water_potential_temperature", "units": "degC"}
    # By TEOS-10, water of 2 degrees warms by 0.48 in sinking to 5,000 m.
    assert_allclose(
        seen(prior, depth=5000, variable="sea_water_temperature")["prior_mean"], 2.48, atol=0.02
    )


def test_wrf_reaches_the_ground_by_its_values_at_two_metres():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    plane, flat = ("south_north", "west_east"), np.ones((6, 6))

    def levels(*values, dim="bottom_top", spread=0.0):
        return ("member", dim, *plane), members(np.multiply.outer(values, flat), spread)

    fields = {"T": levels(0, -5, spread=1), "P": levels(0, 0), "PB": levels(1e5, 9e4)}
    fields |= {"PH": levels(0, 0, 0, dim="bottom_top_stag")}
    fields |= {"PHB": levels(*9.81 * np.array([100, 200, 2000]), dim="bottom_top_stag")}
    fields |= {"T2": (("member", *plane), members(290 * flat)), "HGT": (plane, 100 * flat)}
    prior = xr.Dataset(fields, {"XLAT": (plane, lat), "XLONG": (plane, lon)})
    feedback = seen(prior, variable="air_temperature", height=[99, 101, 126, 150])
    assert_allclose(feedback["prior_mean"], [np.nan, 290, 295, 300])
