import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.filters import on_devices
from tests.filters.on_devices import MEMBERS


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    return folder, on_devices.results(None, folder)


def run(folder, devices_each, *places):
    own = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    own |= {"JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, on_devices.__file__, str(folder)]
    children = [subprocess.Popen([*command, *map(str, place)], env=own) for place in places]
    try:
        assert [child.wait(240) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    return [np.load(folder / f"{process}.npz") for process in range(len(children))]


def assert_same(found, folder, single):
    for name, expected in single[1].items():
        assert_allclose(found[name], expected, atol=1e-10)
        ours, theirs = (da.load_checkpoint(place / f"{name}.nc") for place in (folder, single[0]))
        assert_allclose(ours.ensemble, theirs.ensemble, atol=1e-10)


def test_four_devices_give_the_result_of_one_and_each_holds_a_quarter(tmp_path, single):
    (found,) = run(tmp_path, 4, ())
    assert found["devices"] == 4
    assert_same(found, tmp_path, single)
    assert found["rows"].max() == MEMBERS // 4
    assert_allclose(found["sweep"], on_devices.swept(None), atol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="processes on a CPU need Gloo")
def test_two_processes_give_the_result_of_one(tmp_path, single):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    for found in run(tmp_path, 1, (port, 0), (port, 1)):
        assert found["devices"] == 2
        assert_same(found, tmp_path, single)


@pytest.mark.parametrize(
    ("method", "devices", "message"),
    [
        (da.ETKF(), 999, "devices is 999, but JAX sees"),
        (da.ETKF(), "gpu", 'must be "all", a count'),
        (da.Kalman(), 1, "Kalman has no members"),
    ],
)
def test_refusals(method, devices, message):
    model, obs, _ = on_devices.problem()
    with pytest.raises(da.InputError, match=message):
        da.assimilate(model, obs, method, members=4, key=0, devices=devices)
