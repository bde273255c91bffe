"""Time per cycle and accuracy beside DAPPER, on the same observations, in float64.

    pip install ".[benchmark]" && python benchmarks/against_dapper.py

Both are timed through their public calls, `jaxda.assimilate` and DAPPER's `assimilate`, with the
statistics that each computes by default. The two take turns, one record each, and the medians are
compared. Compilation is jaxda's first call less its median call; it includes tracing.
"""

import os

os.environ.setdefault("MPLBACKEND", "Agg")

import dapper
import dapper.da_methods as theirs
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz63.sakov2012 import HMM as DAPPER_63
from dapper.mods.Lorenz96.sakov2008 import HMM as DAPPER_96
from timing import describe_machine, print_table, record_options, seconds

import jaxda as da
from jaxda.experiments.standard_filters import lorenz63_setup, lorenz96_setup


def cases():
    lorenz63, lorenz96 = lorenz63_setup(), lorenz96_setup()
    yield (
        "Lorenz 63, ETKF, 10",
        lorenz63,
        da.ETKF(1.02),
        DAPPER_63,
        theirs.EnKF("Sqrt", N=10, infl=1.02),
    )
    yield (
        "Lorenz 96, ETKF, 24",
        lorenz96,
        da.ETKF(1.02),
        DAPPER_96,
        theirs.EnKF("Sqrt", N=24, infl=1.02),
    )
    # DAPPER's radius times 1.82 is the Gaspari-Cohn half-width.
    local = da.ETKF(1.04, localization=da.GaspariCohn(4 * 1.82))
    yield "Lorenz 96, LETKF, 7", lorenz96, local, DAPPER_96, theirs.LETKF(N=7, infl=1.04, loc_rad=4)


def compare(setup, method, hmm, peer, cycles, records):
    hmm = hmm.copy()
    hmm.tseq.Ko = cycles - 1
    times = hmm.tseq.tto
    measured = {"ours": [], "theirs": []}
    for record in range(records):
        dapper.set_seed(3000 + record)
        states, values = hmm.simulate()
        truth, observations = states[hmm.tseq.kko], da.Observations(times, np.stack(values))

        def ours(observations=observations, key=record):
            return da.assimilate(setup.model, observations, method, members=peer.N, key=key).mean

        def score(means, truth=truth):
            return np.sqrt(np.mean((np.asarray(means) - truth) ** 2, axis=1))[
                setup.burn_in :
            ].mean()

        if record == 0:
            first_call, _ = seconds(ours)
        elapsed, means = seconds(ours)
        measured["ours"].append((elapsed, score(means)))
        elapsed, _ = seconds(lambda: peer.assimilate(hmm, states, values))  # noqa: B023
        measured["theirs"].append((elapsed, score(peer.stats.mu.a)))

    (our_times, our_errors), (their_times, their_errors) = (
        np.transpose(x) for x in measured.values()
    )
    our_time, their_time = np.median(our_times), np.median(their_times)
    return [
        f"{1e6 * their_time / cycles:.0f}",
        f"{1e6 * our_time / cycles:.1f}",
        f"{their_time / our_time:.0f}",
        f"{first_call - our_time:.1f}",
        *(
            f"{e.mean():.3f} ± {e.std(ddof=1) / np.sqrt(records):.3f}"
            for e in (their_errors, our_errors)
        ),
    ]


def main():
    options = record_options(__doc__)
    dapper.tools.progressbar.disable_progbar = True

    print(describe_machine("dapper"))
    print(f"{options.records} records of {options.cycles} cycles\n")
    header = ["Case, members", "DAPPER, µs a cycle", "jaxda, µs a cycle", "Speed-up"]
    header += ["Compilation, s", "RMSE, DAPPER", "RMSE, jaxda"]
    print_table(
        header,
        [[name, *compare(*case, options.cycles, options.records)] for name, *case in cases()],
    )


if __name__ == "__main__":
    main()
