"""The bootstrap filter of particles: means, variances and log-likelihood."""

import numpy as np
import particles
from particles import collectors, kalman, state_space_models

from suite.cases import AUTOREGRESSION


def contender(case, start):
    # Its first state is the first one observed, a step after the start.
    first = np.sqrt(AUTOREGRESSION**2 * case.spread + 1)
    model = kalman.LinearGauss(rho=AUTOREGRESSION, sigmaX=1.0, sigmaY=case.error**0.5, sigma0=first)

    def load(values, seed):
        def run():
            np.random.seed(seed)
            problem = state_space_models.Bootstrap(ssm=model, data=values[:, 0])
            smc = particles.SMC(fk=problem, N=case.members, collect=[collectors.Moments()])
            smc.run()
            return np.array([[moments["mean"]] for moments in smc.summaries.moments])

        return run

    return load
