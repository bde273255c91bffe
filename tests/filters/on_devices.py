"""Run by test_devices.py in processes of their own, since JAX fixes its devices when it starts.

python on_devices.py FOLDER [PORT PROCESS]
"""

import re
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxda as da

MEMBERS, ENTRIES = 52, 10


def problem():
    rng = np.random.default_rng(0)
    model = da.StateSpaceModel(
        da.models.Lorenz96(ENTRIES, noise=0.1, scheme="euler", dt=0.01),
        da.observe.Subset([0, 3, 6], 4.0),
        da.Gaussian(rng.normal(size=ENTRIES), 1.0),
        start=0,
    )
    methods = {
        "LETKF": da.ETKF(1.05, localization=da.GaspariCohn(1.5)),
        "ParticleFilter": da.ParticleFilter(threshold=1.0),
    }
    return model, da.Observations(0.02 * np.arange(1, 5), rng.normal(size=(4, 3))), methods


def results(devices, folder):
    model, obs, methods = problem()
    found = {}
    for name, method in methods.items():
        result = da.assimilate(model, obs, method, members=MEMBERS, lag=1, key=1, devices=devices)
        result.state.save(folder / f"{name}.nc")
        found[name] = np.c_[result.smoothed.mean, result.variance, result.log_likelihoods]
    return found


def swept(devices):
    model, obs, methods = problem()
    method = methods["ParticleFilter"]
    return da.sweep(
        model, obs, method, {}, members=8, seeds=5, devices=devices
    ).log_likelihood.values


def rows_held_by_the_forecast():
    """The leading sizes of the ensemble-shaped arrays in one device's program."""
    spectral = da.models.Map(lambda t, x, _: jax.numpy.fft.irfft(jax.numpy.fft.rfft(x)), 0.1)
    model = da.StateSpaceModel(spectral, da.observe.Identity(1.0), problem()[0].initial, 0)

    @jax.jit
    def forecast(key):
        return da.forecast(
            model, None, [2, 4], members=MEMBERS, key=key, devices=4, throw=False
        ).std

    program = forecast.lower(jax.random.key(0)).compile().as_text()
    assert "all-gather" not in program
    return sorted({int(rows) for rows in re.findall(rf"\[(\d+),(?:1,)?{ENTRIES}\]", program)})


def join(port, process):
    from jax._src.lib import _jax

    # JAX has no option for this address, and would use that of the machine's name.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=process,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


if __name__ == "__main__":
    folder, *place = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if place:
        join(*map(int, place))
    found = results("all", Path(folder)) | {"devices": jax.device_count()}
    if not place:
        found |= {"rows": rows_held_by_the_forecast(), "sweep": swept(4)}
    np.savez(Path(folder) / f"{jax.process_index()}.npz", **found)
