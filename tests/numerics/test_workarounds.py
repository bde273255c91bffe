"""Each fault of JAX that jaxda works around, shown in plain JAX.

Every test here asks for the right behaviour, and is expected to fail. When pytest reports one as
XPASS with the oldest JAX that jaxda supports, the workaround that it names can be deleted.
"""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax


def needs(workaround, raises=AssertionError):
    return pytest.mark.xfail(reason=f"the fault that needs {workaround}", raises=raises)


def assert_ends_well(program):
    own = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    start = "import jax, jax.numpy as jnp, numpy as np\n"
    done = subprocess.run([sys.executable, "-c", start + program], env=own, timeout=20)
    assert done.returncode == 0


def compiled(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text()


@needs("numerics/open_loop.py", ValueError)
def test_grad_reverses_a_loop_whose_length_is_data():
    def power(x, count):
        return lax.fori_loop(0, count, lambda _, y: x * y, 1.0)

    assert jax.jit(jax.grad(power))(2.0, 3) == 12


@needs("numerics/fusion.py")
def test_a_barrier_keeps_work_from_being_repeated_for_each_reader():
    def two_readers(x):
        kept = lax.optimization_barrier(jnp.abs(x))
        return kept[1:] + kept[:-1], 2 * kept[::2]

    assert compiled(two_readers, np.ones(64)).count(" abs(") == 1


@needs("numerics/normal.py")
def test_random_numbers_are_drawn_without_a_loop():
    assert not re.search(
        r" while\(", compiled(lambda key: jax.random.normal(key, (4096,)), jax.random.key(0))
    )


@pytest.mark.slow
@needs("engine/checks/split_step.py")
def test_a_filled_halo_is_divided_rightly():
    assert_ends_well("""
jax.config.update("jax_num_cpu_devices", 2)
def step(x):
    ring = jnp.zeros(43).at[2:-1].set(x).at[:2].set(x[-2:]).at[-1].set(x[0])
    return (ring[3:] - ring[:-3]) * ring[1:-2]
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("state",))
cut, x = jax.NamedSharding(mesh, jax.P(None, "state")), np.sin(np.arange(120.0)).reshape(3, 40)
split = jax.jit(jax.vmap(step), in_shardings=cut, out_shardings=cut)
assert np.allclose(split(x), jax.vmap(step)(x), atol=1e-5)
""")


@pytest.mark.slow
@needs("needs_whole in engine/checks/split_step.py")
def test_a_fourier_transform_can_cross_the_cut():
    assert_ends_well("""
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("state",))
cut = jax.NamedSharding(mesh, jax.P(None, "state"))
smooth = jax.jit(lambda x: jnp.fft.irfft2(jnp.fft.rfft2(jnp.sin(x)) / 2), in_shardings=cut)
assert np.allclose(smooth(np.ones((4, 8, 8))), np.sin(1) / 2)
""")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it chooses its cores")
@needs("numerics/algebra/lapack.py", subprocess.TimeoutExpired)
def test_batched_factorisations_can_run_side_by_side_on_two_cores():
    assert_ends_well("""
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
solve = jax.scipy.linalg.solve_triangular
several = jax.jit(lambda a: sum(solve(a + k, a * k, lower=True) for k in range(1, 9)))
for _ in range(10):
    several(jnp.broadcast_to(jnp.eye(40) + 0.5, (512, 40, 40))).block_until_ready()
""")


@needs("buffer_callback in numerics/callbacks.py")
def test_a_callback_gets_its_arguments_without_waiting_for_jax():
    """Making JAX arrays of them needs XLA's threads, which may all be waiting for the callback."""
    given = []
    jax.pure_callback(lambda x: given.append(x) or x, jnp.ones(3), jnp.ones(3)).block_until_ready()
    assert not isinstance(given[0], jax.Array)
