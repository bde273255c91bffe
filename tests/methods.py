"""Every method, for the tests that hold of them all, and one small problem that they can run."""

import tarfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da


class Case(NamedTuple):
    method: object
    differentiates: bool = False  # it takes derivatives of the model
    calls_host: bool = False
    is_stored: bool = True  # false for a method that the first release lacked


# A new method needs one line here.
METHODS = {
    "Kalman": Case(da.Kalman(), differentiates=True),
    "EnKF": Case(da.EnKF(1.1, rejuvenation=0.1)),
    "LETKF": Case(da.ETKF(rotate=True, localization=da.GaspariCohn(1.0))),
    "ParticleFilter": Case(da.ParticleFilter(threshold=1.0, regularization=0.5)),
    "ETPF, exact": Case(da.ETPF(second_order=False, transport="exact"), calls_host=True),
    "NETF": Case(da.NETF()),
    "Hybrid": Case(da.Hybrid(da.ETPF(), da.ETKF())),
    "WEnKF": Case(da.WEnKF(min_ess=0.5)),
    "WETKF": Case(da.WETKF(min_ess=0.5)),
    "ControlledPF": Case(da.ControlledPF(replans=2), differentiates=True),
    "ControlledGaussianFilter": Case(da.ControlledGaussianFilter(), differentiates=True),
    "GaussianRefitFilter": Case(da.GaussianRefitFilter()),
    "DEnKF": Case(da.DEnKF(relaxation=0.3, adaptive_inflation=0.5)),
    "EnKFN": Case(da.EnKFN()),
    "IEnKS": Case(da.IEnKS(max_iterations=30)),
    "Var3D": Case(da.Var3D(1.0)),
    "Var4D": Case(da.Var4D(1.0), differentiates=True),
    "EnVar": Case(da.EnVar(0.5, localization=da.GaspariCohn(1.0)), is_stored=False),
    "Var4D, no matrix": Case(da.Var4D(1.0, matrix_free=True, probes=2), True, is_stored=False),
    "UKF": Case(da.UKF(), is_stored=False),
    "EAKF": Case(da.EAKF(1.1, True, localization=da.GaspariCohn(1.0)), is_stored=False),
}
SETTINGS = {"members": 12, "lag": 2, "key": 3}


def every_method(where=lambda case: True, runs=False):
    """If the test `runs` the methods, one of each kind of belief is among the quick tests."""
    quick = "Kalman", "EnKF", "ParticleFilter", "IEnKS"
    cases = [
        pytest.param(name, marks=[pytest.mark.slow] * (runs and name not in quick))
        for name, case in METHODS.items()
        if where(case)
    ]
    return pytest.mark.parametrize("name", cases)


def ring(xp):
    """One step of four entries on a ring, in NumPy or in JAX."""
    return lambda t, x, inputs: 0.8 * xp.roll(x, 1, -1) + 0.3 * xp.sin(x + t) + inputs["push"]


MODEL = da.StateSpaceModel(
    da.models.Map(ring(jnp), 0.2, dt=0.5),
    da.observe.Identity(2.0),
    da.Gaussian(np.zeros(4), 1.0),
    0,
)
OBSERVATIONS = da.Observations(
    np.arange(1, 7),
    np.where(np.eye(6, 4), np.nan, np.random.default_rng(0).normal(size=(6, 4))),
    inputs={"push": np.linspace(-0.2, 0.3, 6)},
)


def in_place(t, x, inputs):
    assert (type(t), type(x)) == (float, np.ndarray)
    x[...] = ring(np)(t, x, inputs)
    return x


def outside(step=in_place, **options):
    """`MODEL` in NumPy."""
    return replace(MODEL, dynamics=da.models.External(step, 0.2, dt=0.5, **options))


def stored(name, folder):
    """A file that a release wrote. Never write these again: teach the reader instead.

    For each method, NAME.nc is the state of `unbroken`, and NAME.npy its last three smoothed means.
    result.nc is from the first three rows of the experiment in cli/test_resume.py. The others are
    described by released/write_format_1.py and write_format_2.py.
    """
    for path in Path(__file__).with_name("released").glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            if name in archive.getnames():
                own = [file for file in archive if file.name.startswith(name) and file.isfile()]
                for file in own:  # with the folder of a split state
                    (folder / file.name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / file.name).write_bytes(archive.extractfile(file).read())
    return folder / name


@cache
def unbroken(name):
    return da.assimilate(MODEL, OBSERVATIONS, METHODS[name].method, **SETTINGS)
