"""Time and memory of a localised filter on Lorenz 96, against the number of variables.

    python benchmarks/local_scaling.py

Each size runs in a process of its own, so that its peak memory is its own; that peak includes
Python, JAX and the compiler.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from timing import describe_machine, print_table, seconds

import jaxda as da

jax.config.update("jax_enable_x64", True)

# Each is a method and a lag.
METHODS = {
    "letkf": (da.ETKF(1.04, localization=da.GaspariCohn(7.28)), 0),
    "etps": (da.ETPF(rejuvenation=0.2, localization=da.GaspariCohn(2.0)), 2),
}


def measure(name, dim, members, cycles):
    dynamics, observe = da.models.Lorenz96(dim), da.observe.Identity(1.0)
    cold = da.StateSpaceModel(dynamics, observe, da.Gaussian(np.full(dim, 2.0), 9.0), start=0.0)
    on_attractor = da.simulate(cold, [10.0], key=0)[0][0]
    model = da.StateSpaceModel(dynamics, observe, da.Gaussian(on_attractor, 0.1), start=0.0)
    truth, observations = da.simulate(model, 0.05 * np.arange(1, cycles + 1), key=1)
    method, lag = METHODS[name]

    def run():
        result = da.assimilate(model, observations, method, members=members, lag=lag, key=1)
        return result.smoothed.mean

    first, mean = seconds(run)
    elapsed = np.median([seconds(run)[0] for _ in range(3)])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return [
        f"{dim:,}",
        f"{1e3 * elapsed / cycles:.0f}",
        f"{1e6 * elapsed / cycles / dim:.1f}",
        f"{peak / 1e9:.2f}",
        f"{first - elapsed:.1f}",
        f"{da.scores.rmse(mean, truth)[-1]:.3f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=METHODS, default="letkf")
    parser.add_argument("--sizes", type=int, nargs="+", default=[4000, 12000, 40000])
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--cycles", type=int, default=8)
    options = parser.parse_args()

    rows = []
    for dim in options.sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(
                pool.submit(measure, options.method, dim, options.members, options.cycles).result()
            )
    print(describe_machine())
    print(f"{options.method}, {options.members} members, {options.cycles} cycles\n")
    header = [
        "Variables",
        "ms a cycle",
        "µs a variable",
        "Peak memory, GB",
        "Compilation, s",
        "Last RMSE",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
