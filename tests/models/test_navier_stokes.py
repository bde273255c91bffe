import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da
from jaxda.models import NavierStokes2D

SHAPE = (16, 24)
SPACING = 0.5
Y, X = SPACING * np.indices(SHAPE)
KY, KX = 2 * np.pi / (SPACING * np.array(SHAPE))


def flow(**options):
    return NavierStokes2D(SHAPE, spacing=SPACING, scalar=True, **{"viscosity": 0.0, **options})


@eqx.filter_jit
def tendency(model, state):
    return model.tendency(jnp.zeros(()), state, None)


@eqx.filter_jit
def run(model, state, h, steps):
    def step(_, x):
        return model.advance(jnp.zeros(()), x, None, h, None)

    return jax.lax.fori_loop(0, steps, step, state)


@eqx.filter_jit
def random_fields(model):
    fields = model.random_vorticity(0, speed=0.7, peak=3.0, members=2)
    return fields, model.velocity(fields), model.energy_spectrum(fields)[1]


def test_two_modes_have_their_analytic_tendency():
    a, b = 2 * KX, 3 * KY
    vorticity, dye = np.cos(a * X) + np.cos(b * Y), np.sin(KX * X)
    u, v = -np.sin(b * Y) / b, np.sin(a * X) / a
    model = flow(viscosity=0.1, drag=0.2, diffusivity=0.3)
    found = tendency(model, {"vorticity": vorticity, "scalar": dye})
    advection = (b / a - a / b) * np.sin(a * X) * np.sin(b * Y)
    friction = 0.1 * (a**2 * np.cos(a * X) + b**2 * np.cos(b * Y)) + 0.2 * vorticity
    np.testing.assert_allclose(found["vorticity"], advection - friction, atol=1e-12)
    carried = -u * KX * np.cos(KX * X) - 0.3 * KX**2 * dye
    np.testing.assert_allclose(found["scalar"], carried, atol=1e-12)
    np.testing.assert_allclose(eqx.filter_jit(model.velocity)(vorticity), [u, v], atol=1e-12)


def test_taylor_green_vortices_decay_at_their_rate():
    vortices = np.sin(2 * KX * X) * np.sin(KY * Y)
    state = {"vorticity": vortices, "scalar": vortices}
    end = run(flow(viscosity=0.05, diffusivity=0.02), state, np.array(0.1), np.array(100))
    for name, coefficient in (("vorticity", 0.05), ("scalar", 0.02)):
        decay = np.exp(-coefficient * (4 * KX**2 + KY**2) * 10)
        np.testing.assert_allclose(end[name], decay * vortices, atol=1e-12)


def test_inviscid_flow_conserves_energy_enstrophy_and_dye():
    model = flow()
    vorticity, dye = np.asarray(random_fields(model)[0])
    end = run(model, {"vorticity": vorticity, "scalar": dye}, np.array(0.01), np.array(500))
    squared = np.add.outer(*(np.fft.fftfreq(size) ** 2 for size in SHAPE))
    squared[0, 0] = np.inf

    def invariants(vorticity, dye):
        energy = np.sum(np.abs(np.fft.fft2(vorticity)) ** 2 / squared)
        return energy, np.sum(np.square(vorticity)), np.sum(np.square(dye))

    assert np.corrcoef(np.ravel(end["vorticity"]), vorticity.ravel())[0, 1] < 0.5
    found = invariants(np.asarray(end["vorticity"]), np.asarray(end["scalar"]))
    np.testing.assert_allclose(found, invariants(vorticity, dye), rtol=1e-8)


def test_spectrum_sums_to_the_energy_and_finds_a_wave():
    model = flow()
    _, (u, v), spectra = jax.device_get(random_fields(model))
    np.testing.assert_allclose(np.mean(u**2 + v**2, axis=(1, 2)), 0.7**2)
    np.testing.assert_allclose(spectra.sum(axis=1), 0.7**2 / 2)
    waves, energies = eqx.filter_jit(model.energy_spectrum)(np.cos(5 * KX * X))
    np.testing.assert_allclose(energies, (np.asarray(waves) == 5) / (10 * KX) ** 2, atol=1e-12)


def test_noise_has_its_variance_and_correlation_and_forcing_adds_up():
    def source(t, x, inputs):
        return jnp.asarray(np.cos(2 * np.pi * np.indices((32, 32))[1] / 32))

    dynamics = NavierStokes2D(32, noise=0.01, noise_length=1.5, dt=0.5, forcing=source, viscosity=0)
    initial = da.Gaussian(np.zeros((32, 32), np.float32), 0.0)
    model = da.StateSpaceModel(dynamics, da.observe.Identity(1.0), initial, start=0)
    fields = np.asarray(
        da.forecast(model, None, [0.5], members=200, key=0, save="ensemble").ensemble
    )
    assert fields.dtype == np.float32
    kicks = fields[0] - 0.5 * np.asarray(source(0, None, None))
    # About 200 x 1024 / (pi 1.5^2) independent values: a standard error of 0.8%.
    assert np.mean(kicks**2) == pytest.approx(0.005, rel=0.03)
    mean_share = 2 * np.pi * 1.5**2 / 1024
    expected = (np.exp(-4 / (2 * 1.5**2)) - mean_share) / (1 - mean_share)
    found = np.mean(kicks * np.roll(kicks, 2, axis=1)) / np.mean(kicks**2)
    assert found == pytest.approx(expected, abs=0.02)


def test_bad_arguments_are_named():
    with pytest.raises(da.InputError, match=r"shape must be \(ny, nx\)"):
        NavierStokes2D((8, 8, 8))
    with pytest.raises(da.InputError, match="noise_length shapes a single variance"):
        NavierStokes2D(8, noise=np.ones(64), noise_length=2.0)
    with pytest.raises(da.InputError, match=r"has shape \{'scalar': \(16, 24\), 'vort"):
        flow().tendency(0.0, np.zeros(SHAPE), None)
    with pytest.raises(da.InputError, match="vorticity must end in"):
        flow().velocity(np.zeros((24, 16)))
