"""Time and memory of `read_observations` against the number of rows.

python benchmarks/reading.py
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 250_000, 500_000, 1_000_000


def write(kind, rows, path):
    rng = np.random.default_rng(0)
    index = pd.date_range("2000-01-01", periods=rows, freq="min", name="time")
    table = pd.DataFrame(rng.normal(size=(rows, 3)).round(5), index, list("abc"))
    if kind == "ISO CSV":
        table.to_csv(path)
    elif kind == "day-first CSV":
        table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    else:
        table.to_xarray().to_netcdf(path)


def read(path):
    import jaxda as da

    da.read_observations(pd.Series([1.0, 2.0]).to_xarray(), quiet=True)  # imports, and JAX's start
    memory, start = peak_memory(), (time.process_time(), time.perf_counter())
    rows = len(da.read_observations(path, quiet=True))
    cpu, wall = time.process_time() - start[0], time.perf_counter() - start[1]
    print(f"{rows:9} rows: {cpu:5.2f} s CPU, {wall:5.2f} s wall, {peak_memory() - memory:4.0f} MB")


def peak_memory():
    """In MB. Linux's `ru_maxrss` would start from that of the parent process."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    if len(sys.argv) > 1:
        read(sys.argv[1])
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("ISO CSV", "day-first CSV", "netCDF"):
            print(kind, flush=True)
            for rows in ROWS:
                write(kind, rows, path := Path(folder) / "table")
                subprocess.run([sys.executable, __file__, path], check=True)
