"""`da.analyze` against a NumPy LETKF, and under the symmetries of the sphere."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.apps.analyze import tiles
from jaxda.core.grids.directions import period_of
from tests import earth
from tests.earth import LETKF, assert_same, globe, layered, layered_reports, letkf, reports


@cache
def usual():
    return da.analyze(globe(), reports(), LETKF)


def test_it_is_the_letkf_and_keeps_the_labels():
    prior, table, found = globe(), reports(), usual()
    expected = letkf(prior, table)
    assert_same(found.ensemble, expected)
    xr.testing.assert_identical(found.ensemble * 0, prior * 0)
    assert (found.ensemble.attrs, found.ensemble["t"].attrs) == (prior.attrs, prior["t"].attrs)
    for stage, ensemble in (("prior", prior), ("analysis", expected)):
        predicted = earth.interpolated(ensemble, table)
        assert_allclose(found.feedback[f"{stage}_mean"], predicted.mean(axis=0), atol=1e-9)
        assert_allclose(found.feedback[f"{stage}_spread"], predicted.std(0, ddof=1), atol=1e-9)
    own = found.feedback.query("variable == 'q'")
    before, after = own["value"] - own["prior_mean"], own["value"] - own["analysis_mean"]
    expected = before.mean(), np.sqrt((after**2).mean()), np.sqrt((before * after).mean())
    assert_allclose(
        found.summary.loc["q", ["prior_bias", "analysis_rms", "desroziers_error"]], expected
    )


def test_each_pole_has_one_value():
    assert np.ptp(usual().ensemble["t"].isel(lat=[0, -1]).values, axis=2).max() < 1e-10


@pytest.mark.parametrize("columns", [1, 5, 11])
def test_turning_the_globe_turns_the_analysis(columns):
    table = reports()
    table["lon"] = (table["lon"] + 30 * columns) % 360
    turned = da.analyze(globe().roll(lon=columns), table, LETKF).ensemble
    assert_same(turned, usual().ensemble.roll(lon=columns))


def _signed(lon):
    return (lon + 180) % 360 - 180


LAYOUTS = {
    "flipped": lambda d: d.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "transposed": lambda d: d.transpose("lon", "member", "lat"),
    "from -180": lambda d: d.assign_coords(lon=_signed(d["lon"])).sortby("lon"),
    "a list of members": lambda d: [d.isel(member=k) for k in range(earth.MEMBERS)],
    "one time": lambda d: d.expand_dims(time=[np.datetime64("2020-01-01", "ns")]),
    "the seam twice": lambda d: xr.concat([d, d.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_layout_changes_nothing(name):
    table = reports().sample(frac=1, random_state=0)
    found = da.analyze(LAYOUTS[name](globe()), table.assign(lon=_signed(table["lon"])), LETKF)
    back = found.ensemble.squeeze(drop=True)
    back = back.assign_coords(lon=back["lon"] % 360).drop_duplicates("lon").sortby(["lat", "lon"])
    assert_same(back, usual().ensemble)
    assert_allclose(found.feedback.sort_index()["analysis_mean"], usual().feedback["analysis_mean"])


def test_bands_change_nothing(monkeypatch):
    monkeypatch.setattr(tiles, "BAND_NUMBERS", 200)
    assert_same(da.analyze(globe(), reports(), LETKF).ensemble, usual().ensemble)


def test_two_dimensional_coordinates_by_their_cf_names():
    lat, lon = xr.broadcast(globe()["lat"], globe()["lon"])
    prior = globe().drop_vars(["lat", "lon", "member"]).rename(lat="j", lon="i", member="draw")
    prior = prior.assign_coords(
        phi=(("i", "j"), lat.values.T, {"units": "degrees_north"}),
        lam=(("i", "j"), lon.values.T, {"standard_name": "longitude"}),
    )
    found = da.analyze(prior, reports(), LETKF, member_dim="draw").ensemble
    assert_allclose(found["t"], usual().ensemble["t"], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"vertical": 0.4, "variables": {"sst": {"sst": 1, "t": 0.5}, "u": {"u": 1}}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_levels_staggering_and_land(options):
    prior, table = layered(), layered_reports()
    method = da.ETKF(localization=da.GaspariCohn("1500km", **options))
    found = da.analyze(prior, table, method)
    assert set(found.feedback["flag"]) == {"used"}
    expected = letkf(prior, table, 1500, options.get("vertical"), options.get("variables"))
    assert_same(found.ensemble, expected, ["t", "u", "sst"])


def test_with_an_infinite_taper_a_parameter_has_the_global_analysis():
    prior, table = layered(), layered_reports()
    found = da.analyze(prior, table, da.ETKF(localization=da.GaspariCohn(np.inf))).ensemble
    drag = prior["drag"].values
    matrix = earth.transform(earth.interpolated(prior, table), table, 1.0)
    assert_allclose(found["drag"], drag.mean() + (drag - drag.mean()) @ matrix, atol=1e-9)


def _speed(t, x, inputs):
    return jnp.hypot(x["t"], x["u"])


def _column(t, x, inputs):
    return x["t"] @ jnp.array([0.5, 0.3, 0.2])


@pytest.mark.slow
def test_types_with_operators_of_their_own():
    prior, table = layered(), layered_reports()

    def read(name, **level):
        return earth.interpolated(prior, table.assign(variable=name, **level))

    table["level"] = np.where(table["variable"] == "u", table["level"], 500)
    column = sum(
        w * read("t", level=p) for w, p in zip((0.5, 0.3, 0.2), earth.PRESSURES, strict=True)
    )
    predicted = np.where(table["variable"] == "u", np.hypot(read("t"), read("u")), column)
    table["variable"] = np.where(table["variable"] == "u", "speed", "radiance")
    table.loc[table["variable"] == "radiance", "level"] = np.nan
    found = da.analyze(prior, table, LETKF, operators={"speed": _speed, "radiance": _column})
    assert_same(found.ensemble, letkf(prior, table, predicted=predicted), ["t", "u", "sst"])


def test_directions_wrap():
    """Turned by half a circle, the same problem has no seam."""
    attrs = {"units": "degree", "standard_name": "wind_from_direction"}
    table, prior = reports(t=0.0), globe()
    prior["t"] = (prior["t"] - 280).assign_attrs(attrs)

    def turned(by):
        own = table.assign(value=np.where(table["variable"] == "t", (table["value"] + by) % 360, 0))
        return da.analyze(prior.assign(t=((prior["t"] + by) % 360).assign_attrs(attrs)), own, LETKF)

    north, south = turned(0), turned(180)
    assert set(north.feedback["flag"]) == {"used"}
    assert_allclose((north.ensemble["t"] + 180) % 360, south.ensemble["t"], atol=1e-9)
    assert_allclose(north.summary["analysis_rms"], south.summary["analysis_rms"])
    assert ((north.ensemble["t"] >= 0) & (north.ensemble["t"] <= 360)).all()


DIRECTIONS = {
    "compass": (360, lambda t, x, inputs: jnp.degrees(jnp.arctan2(x["t"], x["q"])) % 360),
    "radians": (2 * np.pi, lambda t, x, inputs: jnp.arctan2(x["t"], x["q"])),
}


@pytest.mark.parametrize("name", DIRECTIONS)
def test_turning_the_wind_turns_the_analysis_by_an_operators_directions(name):
    (period, operator), rng = DIRECTIONS[name], np.random.default_rng(0)
    wind = 8 + globe()["q"] + 1j * (globe()["t"] - 280)
    table = reports(12, names=["d"]).assign(error=period / 72)

    def analysis(share):
        turn = np.exp(2j * np.pi * share)
        prior = xr.Dataset({"q": (wind * turn).real, "t": (wind * turn).imag})
        own = table.assign(value=period * (share + table["value"] / 50) % period)
        found = da.analyze(prior, own, LETKF, operators={"d": operator})
        assert set(found.feedback["flag"]) == {"used"}
        assert "gives an angle" in found.notes[0]
        return (found.ensemble["q"] + 1j * found.ensemble["t"]) / turn

    expected = analysis(0.25)  # where no member is near a seam
    for share in (0, 0.5, *rng.uniform(size=2)):
        assert_allclose(analysis(share), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("operator", "periods", "period"),
    [
        (lambda x: x[0] + 10, [360], 360),
        (lambda x: (270 - jnp.degrees(jnp.arctan2(x[0] - 20, x[1]))) % 360, [0, 0], 360),
        (lambda x: x[1] * jnp.cos(jnp.radians(x[0])), [360, 0], 0),
        (lambda x: 180 * jnp.cos(jnp.arctan2(x[0], x[1])), [0, 0], 0),
        (lambda x: jnp.clip(x[0], 0, 360), [0], 0),
    ],
)
def test_only_an_operator_with_a_seam_is_a_direction(operator, periods, period):
    assert period_of(operator, periods) == period


TAPER = da.GaspariCohn("1500km", vertical="0.5lnp")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        da.ETKF(1.1, True, localization=TAPER, relaxation=0.3),
        da.EnKFN(localization=TAPER),
        da.ETPF(localization=TAPER),
    ],
    ids=lambda method: type(method).__name__,
)
def test_tiles_give_what_a_cycle_of_assimilate_does(method):
    prior, table = layered(), layered_reports()
    model = da.StateSpaceModel(
        da.models.Map(lambda t, x, inputs: x, 0.0), da.observe.Identity(), da.Samples(prior)
    )
    record = da.read_reports(table.assign(time=0.0))
    cycled = da.assimilate(model, record, method, key=0, save="ensemble").to_xarray("ensemble")
    found, cycled = da.analyze(prior, table, method).ensemble, cycled.isel(time=0)
    if getattr(method, "rotate", False):  # each has its own random rotation
        found, cycled = (d.std("member") + d.mean("member") for d in (found, cycled))
        found, cycled = found.drop_vars("drag"), cycled.drop_vars("drag")
    assert_same(found, cycled, atol=1e-8)


@pytest.mark.slow
def test_the_serial_eakf_is_the_textbooks():
    prior, table = globe(), reports(12).sort_values(["variable", "error"], ignore_index=True)
    lat, lon = (np.tile(a.values.ravel(), 2) for a in xr.broadcast(prior["lat"], prior["lon"]))
    places = pd.DataFrame({"lat": np.r_[lat, table["lat"]], "lon": np.r_[lon, table["lon"]]})
    state = np.hstack([prior[name].values.reshape(earth.MEMBERS, -1) for name in "tq"])
    joint = np.hstack([state, earth.interpolated(prior, table)])
    for k, row in enumerate(table.itertuples(), len(lat)):
        y, noise = joint[:, k] - joint[:, k].mean(), row.error**2
        share = noise / (noise + y.var(ddof=1))
        change = (1 - share) * (row.value - joint[:, k].mean()) + (np.sqrt(share) - 1) * y
        taper = earth.gaspari_cohn(earth.distances(row.lat, row.lon, places) / 2500)
        joint = joint + np.outer(change, taper * (y @ joint) / (y @ y))
    found = da.analyze(prior, table[::-1], da.EAKF(localization=LETKF.localization)).ensemble
    assert_allclose(
        found["t"].values.reshape(earth.MEMBERS, -1), joint[:, : len(lat) // 2], atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        da.EnKF(localization=LETKF.localization),
        da.Hybrid(da.NETF(), da.ETKF(), 0.0, localization=LETKF.localization),
    ],
    ids=lambda method: type(method).__name__,
)
def test_other_methods_have_the_letkfs_mean(method):
    found = da.analyze(globe(), reports(), method).ensemble.mean("member")
    # The EnKF's perturbations are centred at each site.
    assert_same(found, usual().ensemble.mean("member"), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [da.ETKF, da.EAKF])
def test_gradients_are_the_finite_differences_of_whole_analyses(kind):
    prior, table = layered(), layered_reports(12).assign(use=np.arange(12) % 4 > 0)
    table.loc[1, ["lat", "value"]] = np.nan
    passive, values, errors = (
        np.flatnonzero(~table["use"]),
        table["value"].values,
        table["error"].values,
    )

    def analysis(values, errors, width):
        method = kind(localization=da.GaspariCohn(width, 2000, unit="km"))
        return da.analyze(prior, table.assign(value=values, error=errors), method, average="600km")

    first = analysis(values, errors, 1500.0)

    def score(*arguments):
        rerun = first.rerun(*arguments)
        misses = rerun.predicted.mean(axis=0)[passive] - values[passive]
        return jnp.sum(misses**2) + jnp.nanmean(rerun.ensemble["sst"] ** 2)

    def plain(*arguments):
        found = analysis(*arguments)
        misses = found.feedback["analysis_mean"].values[passive] - values[passive]
        return np.sum(misses**2) + np.nanmean(found.ensemble["sst"] ** 2)

    point = values, errors, 1500.0
    value, gradients = jax.jit(jax.value_and_grad(score, (0, 1, 2)))(*point)
    assert_allclose(value, plain(*point))
    for k, step in enumerate([1e-5 * np.cos(np.arange(12)), 1e-5 * np.sin(np.arange(12)), 1e-2]):
        ends = [plain(*point[:k], point[k] + side * step, *point[k + 1 :]) for side in (1, -1)]
        assert_allclose(np.sum(gradients[k] * step), (ends[0] - ends[1]) / 2, rtol=1e-5)


@pytest.mark.slow
def test_rerun_maps_over_half_widths_and_refuses_one_beyond_its_room():
    means = jax.vmap(lambda width: usual().rerun(half_width=width).ensemble["q"])
    assert_allclose(
        means(jnp.array([1000.0, 2500.0]))[0], letkf(globe(), reports(), 1000)["q"], atol=1e-9
    )
    with pytest.raises(Exception, match="max_half_width"):
        means(jnp.array([1000.0, 9000.0])).block_until_ready()


@pytest.mark.slow
def test_float32_keeps_the_digits_of_a_large_mean():
    prior, table = globe(), reports(t=280 + 1e7)
    with jax.enable_x64(False):
        method = da.ETKF(localization=da.GaspariCohn("2500km"))
        found = da.analyze(prior.assign(t=prior["t"] + 1e7), table, method).ensemble
    assert_allclose(found["t"] - 1e7, usual().ensemble["t"], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": da.ETKF(localization=da.GaspariCohn(500.0))}, "needs its unit"),
        ({"method": da.ParticleFilter()}, "equal weight, which ParticleFilter"),
        ({"method": da.ETKF(localization=da.GaspariCohn("5km", spacing=1))}, "spacing"),
        ({"method": da.ETKF(localization=da.GaspariCohn("5km", vertical=1))}, "has none"),
        ({"method": da.ETKF(localization=da.GaspariCohn("5km", variables={"t": "z"}))}, "'z'"),
        ({"prior": globe().isel(member=[0])}, "has 1 member"),
        ({"prior": globe().isel(member=0)}, "no member dimension"),
        (
            {"prior": [globe().isel(member=0), globe(lon=range(12)).isel(member=1)]},
            "different grids",
        ),
        ({"prior": globe().rename(lat="lon", lon="lat")}, "swapped"),
        ({"prior": globe().drop_vars("lat")}, "latitude"),
        ({"prior": globe().where(lambda d: (d["member"] != 2) | (d["lat"] != 0))}, "member 2"),
        ({"prior": globe().expand_dims(time=2)}, "Select one"),
        ({"table": reports(names=["qq"])}, "'qq', which is unknown.*Did you mean 'q'"),
        ({"table": reports().drop(columns="error")}, "no column 'error'"),
        ({"thin": 50}, "needs its unit"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(da.InputError, match=message):
        da.analyze(**{"prior": globe(), "table": reports(), "method": LETKF} | change)
