import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

from jaxda.apps.flow import bands
from jaxda.apps.flow.background import read_background
from jaxda.apps.flow.divergence import divergence_discount
from jaxda.apps.flow.image_stacks import read_stacks
from jaxda.apps.flow.linearize import Pair, linearize
from jaxda.apps.flow.modes import Basis
from jaxda.errors import InputError
from tests.pictures import film

LAT, LON = 40 + 0.1 * np.arange(10), -3 + 0.1 * np.arange(12)


def test_the_bands_add_up_keep_slopes_out_and_have_their_adjoint():
    rng = np.random.default_rng(0)
    seen, field = rng.random((16, 20)) > 0.1, rng.normal(size=(16, 20))
    own = bands.Bands.of(jnp.asarray(seen))
    parts = own.split(jnp.asarray(field))
    np.testing.assert_allclose(parts.sum(axis=0), field * seen, atol=1e-5)
    other = jnp.asarray(rng.normal(size=parts.shape))
    np.testing.assert_allclose(np.sum(parts * other), np.sum(field * own.merge(other)), rtol=1e-4)
    slope = jnp.asarray(np.add.outer(np.arange(16.0), 2 * np.arange(20)))
    np.testing.assert_allclose(own.split(slope)[:-1], 0, atol=1e-4)


def test_divergence_is_doubted_only_where_rotation_or_heating_could_have_caused_it():
    shape = 32, 32

    @jax.jit
    def judge(basis, images, velocity):
        linear = linearize(basis, Pair.of(images, 1.0, 0 * velocity), velocity)
        return divergence_discount(basis, linear, basis.continued(velocity))

    def discount(diverging, heating):
        def velocity(x, y):
            waves = 0.3 * np.array([np.sin(x / 3), np.cos(y / 4)])
            return np.sqrt(diverging) * waves + np.sqrt(1 - diverging) * waves[::-1]

        images = jnp.asarray(film(velocity, [1], shape))
        patches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
        images = images.at[1].add(heating * patches / patches.std())
        truth = jnp.asarray(velocity(*np.indices(shape)[::-1]))
        return judge(Basis(shape, images.dtype), images, truth)

    assert discount(0.7, heating=0.2) < 1.1
    assert discount(0.1, heating=0.0) < 2
    assert discount(0.1, heating=0.2) > 8
    assert discount(0.001, heating=0.0) > 8


@pytest.fixture
def frames(tmp_path):
    places = {"time": pd.date_range("2024-05-02", periods=3), "lat": LAT, "lon": LON}
    xr.DataArray(np.ones((3, 10, 12)), places, name="sst").to_netcdf(tmp_path / "sea.nc")
    return read_stacks([tmp_path / "sea.nc"], None)


@pytest.fixture
def altimetry():
    """Coarse, upside down, from 0 to 360 degrees and in cm/s. u grows by the day, v northward."""
    lat, lon = np.arange(45.0, 35, -1), np.arange(350.0, 360)
    day, north, _ = np.meshgrid([0, 2, 4], lat, lon, indexing="ij")
    dims, units = ("time", "latitude", "longitude"), {"units": "cm s-1"}
    places = pd.date_range("2024-05-01", periods=3, freq="2D"), lat, lon
    parts = {"ugos": (dims, 10.0 * day, units), "vgos": (dims, north - 40, units)}
    return xr.Dataset(parts, dict(zip(dims, places, strict=True)))


def test_a_background_is_brought_to_the_pixels_and_the_pairs(frames, altimetry, tmp_path):
    altimetry.to_netcdf(tmp_path / "guess.nc")
    guess, told = read_background(tmp_path / "guess.nc", frames)
    east = np.array([0.15, 0.25])[:, None, None] / (11119.5 * np.cos(np.radians(LAT)))[:, None]
    north = (LAT - 40)[:, None] / 100 / 11119.5
    np.testing.assert_allclose(guess[:, 0], 86400 * east + 0 * LON, rtol=1e-3)
    np.testing.assert_allclose(guess[0, 1], 86400 * north + 0 * LON, atol=1e-4)
    assert "'ugos' and 'vgos'" in told


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.rename(ugos="a"), "no eastward and northward currents"),
        (lambda d: d.assign(ugos=d.ugos.assign_attrs(units="knots")), "m/s or cm/s"),
        (lambda d: d.assign_coords(latitude=d.latitude - 30), "no currents where the images are"),
        (lambda d: d.assign_coords(time=d.time + np.timedelta64(99, "D")), "beyond the times"),
        (lambda d: d.expand_dims(depth=[0, 10]), "at most a time besides"),
    ],
)
def test_an_unusable_background_is_refused(frames, altimetry, tmp_path, change, message):
    change(altimetry).to_netcdf(tmp_path / "guess.nc")
    with pytest.raises(InputError, match=message):
        read_background(tmp_path / "guess.nc", frames)
