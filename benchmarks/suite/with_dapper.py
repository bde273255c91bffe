"""DAPPER's `assimilate`, with the statistics that it keeps by default, which are more than ours."""

import dapper
import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz63.sakov2012 import HMM as LORENZ_63
from dapper.mods.Lorenz96.sakov2008 import HMM as LORENZ_96

dapper.tools.progressbar.disable_progbar = True
HALF_WIDTH_PER_RADIUS = 1.82


def contender(case, start):
    hmm = {"lorenz63": LORENZ_63, "lorenz96": LORENZ_96}[case.model].copy()
    hmm.tseq.Ko = case.cycles - 1
    hmm.X0 = modelling.GaussRV(mu=start, C=case.spread)
    settings = {"N": case.members, "infl": case.inflation}
    if case.half_width:
        method = methods.LETKF(loc_rad=case.half_width / HALF_WIDTH_PER_RADIUS, **settings)
    else:
        method = methods.EnKF({"etkf": "Sqrt", "enkf": "PertObs"}[case.method], **settings)
    # It scores itself against a truth as it goes. Only its means are read here.
    truth = np.zeros((hmm.tseq.K + 1, case.variables))

    def load(values, seed):
        def run():
            dapper.set_seed(3000 + seed)
            method.assimilate(hmm, truth, values)
            return method.stats.mu.a

        return run

    return load
