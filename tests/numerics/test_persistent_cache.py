import os
import subprocess
import sys

import pytest

import jaxda as da

SCRIPT = """
import sys, jax, jaxda as da
jax.monitoring.register_event_listener(lambda event, **_: print(event))
model = da.StateSpaceModel(da.models.Linear(0.9, 1.0), da.observe.Identity(1.0), da.Gaussian(0, 1))
jax.numpy.ones(3).sum()  # JAX has then made up its mind about the cache
da.cache_compilation(sys.argv[1])
times = list(range(int(sys.argv[2])))
da.assimilate(model, da.Observations(times, times), da.Kalman())
"""


@pytest.mark.slow
def test_a_later_process_finds_the_loop_even_for_another_length(tmp_path):
    def events(length):
        environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
        command = [sys.executable, "-c", SCRIPT, tmp_path / "cache", str(length)]
        return subprocess.check_output(command, env=environment, text=True)

    assert "cache_hits" not in events(5)
    assert "cache_hits" in events(9)
    assert len(list(tmp_path.glob("cache/jit__run_chunk*-cache"))) == 1


def test_a_folder_that_cannot_be_used_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(da.InputError, match="needs another folder"):
        da.cache_compilation(tmp_path / "file")
    with pytest.raises(da.InputError, match="must be a path"):
        da.cache_compilation(True)
