"""`assimilate`, checks and planning included: means, variances, innovations, log-likelihood."""

from dataclasses import replace

import jax
import numpy as np

import jaxda as da
from suite.cases import AUTOREGRESSION, TRACKING, TRACKING_NOISE

jax.config.update("jax_enable_x64", True)


def model_of(case, start):
    dynamics = {
        "lorenz63": lambda: da.models.Lorenz63(dt=0.01),
        "lorenz96": lambda: da.models.Lorenz96(case.variables, dt=0.05),
        "autoregression": lambda: da.models.Linear(AUTOREGRESSION, noise=1.0),
        "tracking": lambda: da.models.Linear(TRACKING, noise=TRACKING_NOISE),
    }[case.model]()
    observation = da.observe.Identity(case.error)
    if case.model == "tracking":
        observation = da.observe.Linear(np.eye(2, 4), case.error)
    return da.StateSpaceModel(dynamics, observation, da.Gaussian(start, case.spread), start=0.0)


def times_of(case):
    return case.interval * np.arange(1, case.cycles + 1)


def settled_start(case):
    """A state on the attractor of a chaotic model; else the origin."""
    if not case.model.startswith("lorenz"):
        return np.zeros(case.variables)
    cold = model_of(replace(case, spread=9.0), np.full(case.variables, 2.0))
    return np.asarray(da.simulate(cold, [10.0], key=0)[0][0])


def twin(case, start, seed):
    truth, observations = da.simulate(model_of(case, start), times_of(case), key=seed)
    return np.asarray(truth), np.asarray(observations.values)


def contender(case, start):
    model = model_of(case, start)
    taper = case.half_width and da.GaspariCohn(case.half_width)
    method = {
        "etkf": lambda: da.ETKF(case.inflation, localization=taper),
        "enkf": lambda: da.EnKF(case.inflation),
        "etps": lambda: da.ETPF(rejuvenation=0.2, localization=taper),
        "particles": da.ParticleFilter,
        "kalman": da.Kalman,
    }[case.method]()
    settings = {"members": case.members, "lag": case.lag}
    if case.method == "kalman":
        settings = {"lag": "all", "save": "covariance"}

    def load(values, seed):
        observations = da.Observations(times_of(case), values)
        return lambda: jax.block_until_ready(
            da.assimilate(model, observations, method, key=seed, **settings).smoothed.mean
        )

    return load
