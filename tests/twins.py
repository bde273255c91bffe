"""Small chaotic twin experiments."""

from functools import cache

import numpy as np

import jaxda as da


@cache
def lorenz63(cycles=12, dtype=np.float64, noise=0.0):
    model = da.StateSpaceModel(
        da.models.Lorenz63(dt=0.02, noise=noise),
        da.observe.Subset([0, 2], noise=2.0),
        da.Gaussian(np.array([1.5, -1.5, 25.5], dtype), 2.0),
        start=0.0,
    )
    return model, *da.simulate(model, 0.1 * np.arange(1, cycles + 1), key=0)


@cache
def lorenz96(cycles=8, dim=12, dtype=np.float64, seed=0):
    mean = 2 + 3 * np.random.default_rng(0).normal(size=dim)
    model = da.StateSpaceModel(
        da.models.Lorenz96(dim),
        da.observe.Subset(range(0, dim, 2), noise=1.0),
        da.Gaussian(mean.astype(dtype), 1.0),
        start=0.0,
    )
    return model, *da.simulate(model, 0.05 * np.arange(1, cycles + 1), key=seed)
