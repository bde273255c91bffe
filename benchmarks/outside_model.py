"""What a call to an `External` model costs, beside the same model in JAX.

python benchmarks/outside_model.py
"""

import time

import jax
import numpy as np

import jaxda as da

ENTRIES, MEMBERS, STEPS = 40, 40, 500


def step(t, x, inputs):
    return 0.9 * x


def microseconds_per_step(dynamics):
    initial = da.Gaussian(np.ones(ENTRIES), 1.0)
    model = da.StateSpaceModel(dynamics, da.observe.Identity(1.0), initial, start=0)
    taken = []
    for _ in range(4):  # the first compiles
        start = time.process_time()
        jax.block_until_ready(da.forecast(model, None, [STEPS], members=MEMBERS, key=0).mean)
        taken.append(time.process_time() - start)
    return 1e6 * min(taken) / STEPS


if __name__ == "__main__":
    for name, dynamics in {
        "Map": da.models.Map(step, 0),
        "External, vectorized": da.models.External(step, 0, vectorized=True),
        "External": da.models.External(step, 0),
    }.items():
        print(f"{name:21} {microseconds_per_step(dynamics):7.1f} microseconds of CPU a step")
