import gc
import itertools
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The test processes, the commands that they start and later runs share their compiled programs.
# Without a place of their own, the commands would also fill the user's cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{Path(__file__).parents[1]}/.pytest_cache/jax")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Idle BLAS threads spin, and would starve the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# These halve the time to compile. An XLA that does not know a flag aborts, hence the version.
if version("jaxlib").startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The tests' time goes to compiling many small programs, not to running them.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and JAX's caches keep them

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
_tests = itertools.count()


@pytest.fixture
def shared_data():
    """The folder of real files, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files in ../shared/data are absent")
    return folder


@pytest.fixture
def command(capsys):
    """Run the command line; give its exit code, its output and its errors."""
    from jaxda.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel maps memory, and Linux ends a process that has 65,530 maps."""
    maps = Path("/proc/self/maps")
    if next(_tests) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
