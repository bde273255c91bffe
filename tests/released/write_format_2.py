"""Write format_2.tar.xz. Run it only with the code of 2861f17, from a checkout of that commit:

    PYTHONPATH=. python path/to/write_format_2.py path/to/format_2.tar.xz

A later jaxda must read these files as they are, so never write them with any other code.
"""

import os
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import jaxda as da  # noqa: E402
from tests.engine import split_runs  # noqa: E402
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, unbroken  # noqa: E402


def write():
    # The methods that were new in this release.
    for name in (name for name, case in METHODS.items() if not case.is_stored):
        half = da.assimilate(MODEL, OBSERVATIONS[:3], METHODS[name].method, **SETTINGS)
        half.state.save(f"{name}.half.nc")
        whole = unbroken(name)
        np.save(f"{name}.whole.npy", [whole.mean, whole.smoothed.mean, whole.smoothed.variance])

    problem, devices = split_runs.plane(8, 4), {"state": 2}
    first = split_runs.run(problem, slice(2), devices=devices)
    first.state.save("split.nc")
    rest = split_runs.run(problem, slice(2, None), devices=devices, resume=first.state)
    np.save("split.npy", split_runs.numbers(rest))

    waves = np.c_[np.sin(np.arange(60) / 3), np.cos(np.arange(60) / 3)]
    record = da.Observations(np.arange(60), waves)
    fitted = da.fit("analog", record, key=0, iterations=3, metric=[1.0, 0.25])
    fitted.save("metric.fit.nc")
    again = da.assimilate(fitted.model, record, da.ETKF(), members=8, key=0, throw=False)
    np.save("metric.fit.npy", again.mean)


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "w:xz") as archive, tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write()
        for file in sorted(Path().iterdir()):
            archive.add(file)
