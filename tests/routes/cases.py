"""A small problem for each built-in model, and for each family of methods."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from tests import methods

ETKF = da.ETKF(1.05)
RING = da.Grid.regular(8, periodic=True)


class Case(NamedTuple):
    model: da.StateSpaceModel
    record: da.Observations
    method: object


def haloed(t, x, inputs):
    ring = jnp.pad(x, 1, mode="wrap")
    return 0.5 * ring[:-2] + 0.4 * jnp.sin(ring[2:] + t)


def twin(dynamics, mean, spread=1.0, observation=None, initial=None):
    """Six times, which are from one to three steps apart, and one missing value."""
    observation = observation or da.observe.Identity(spread**2)
    initial = initial or da.Gaussian(mean, spread**2)
    model = da.StateSpaceModel(dynamics, observation, initial, start=0.0)
    seen = observation.predict(0.0, jnp.asarray(mean), None)
    values = np.asarray(seen)[None] + spread * np.random.default_rng(0).normal(size=(6, len(seen)))
    values[2, 0] = np.nan
    return Case(model, da.Observations(dynamics.dt * np.array([1, 2, 4, 7, 8, 9]), values), ETKF)


def wave(size):
    return np.sin(2.0 * np.arange(size))


def analog():
    states = np.random.default_rng(1).normal(size=(200, 2)).cumsum(axis=0) / 10
    return twin(da.models.Analog(states, 0.1, k=20), np.zeros(2), 0.5)


def coupled():
    def step(t, modes, inputs):
        return jnp.fft.rfft(haloed(t, jnp.fft.irfft(modes), inputs))

    dynamics = da.models.Coupled(
        step, 1.0, jnp.fft.irfft, lambda x, _: jnp.fft.rfft(x), grid=RING, noise=0.1
    )
    states = np.fft.rfft(np.random.default_rng(2).normal(size=(methods.SETTINGS["members"], 8)))
    return twin(dynamics, wave(8), initial=dynamics.samples(states))


def by_diffrax():
    import diffrax

    term = diffrax.ODETerm(lambda t, x, inputs: haloed(t, x, inputs) - x)
    return twin(da.models.Diffrax(term, diffrax.Heun(), 0.2, 0.1, grid=RING), wave(8))


def kuroshio():
    dynamics = da.models.Kuroshio()
    station = da.observe.Subset([1200, 1500], 1e-12)
    return twin(dynamics, np.zeros((33, 73)), 1e-6, observation=station)


def stochastic(t, x, inputs, key):
    return haloed(t, x, inputs) + 0.1 * jax.random.laplace(key, x.shape)


def in_numpy(t, x, inputs):
    return 0.5 * np.roll(x, 1) + 0.4 * np.sin(x + t)


MODELS = {
    "Analog": analog,
    "Coupled": coupled,
    "Diffrax": by_diffrax,
    "DoubleWell": lambda: twin(da.models.DoubleWell(), wave(4), 0.3),
    "External": lambda: twin(da.models.External(in_numpy, 0.1, grid=RING), wave(8)),
    "KuramotoSivashinsky": lambda: twin(da.models.KuramotoSivashinsky(16, 22.0), wave(16), 0.3),
    "Kuroshio": kuroshio,
    "Linear": lambda: twin(da.models.Linear(0.9 * np.roll(np.eye(4), 1, 0), 0.1), wave(4)),
    "Lorenz63": lambda: twin(da.models.Lorenz63(noise=0.1), np.array([1.5, -1.5, 25.0])),
    "Lorenz96": lambda: twin(da.models.Lorenz96(40), 3 * wave(40)),
    "MackeyGlass": lambda: twin(da.models.MackeyGlass(delay=2.0, dt=0.5), 1 + wave(2) / 9, 0.1),
    "Map": lambda: twin(da.models.Map(haloed, 0.1, grid=RING), wave(8)),
    "NavierStokes2D": lambda: twin(
        da.models.NavierStokes2D(8, noise=0.01), wave(64).reshape(8, 8) / 9, 0.1
    ),
    "OrnsteinUhlenbeck": lambda: twin(da.models.OrnsteinUhlenbeck(rate=0.3, noise=0.1), wave(4)),
    "SDE": lambda: twin(da.models.SDE(haloed, 0.1, 0.1, lambda t, x, _: jnp.cos(x)), wave(8)),
    "SineDiffusion": lambda: twin(da.models.SineDiffusion(), wave(4)),
    "Stochastic": lambda: twin(da.models.Stochastic(stochastic, grid=RING), wave(8)),
}


# A family is a file in jaxda/filters. The LETKF has routes of its own, and so is one more.
FAMILIES = {type(case.method).__module__: name for name, case in reversed(methods.METHODS.items())}
METHODS = [*sorted(FAMILIES.values()), "LETKF"]


def case_named(name):
    if name in MODELS:
        return MODELS[name]()
    if name == "EnKF":  # without the rejuvenation that so small a split state would refuse
        return Case(methods.MODEL, methods.OBSERVATIONS, da.EnKF(1.1))
    return Case(methods.MODEL, methods.OBSERVATIONS, methods.METHODS[name].method)


def filled_halo(t, x, inputs):
    """The way of writing a ring that jaxlib 0.10 divides wrongly between two devices."""
    ring = jnp.zeros(len(x) + 3).at[2:-1].set(x).at[:2].set(x[-2:]).at[-1].set(x[0])
    return 0.1 * (ring[3:] - ring[:-3]) * ring[1:-2]


def with_filled_halo():
    case = MODELS["Lorenz96"]()
    dynamics = da.models.Map(filled_halo, 0.0, 0.05, grid=case.model.grid())
    return case._replace(model=replace(case.model, dynamics=dynamics))
