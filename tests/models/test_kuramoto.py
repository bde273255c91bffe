import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxda as da

DIM, LENGTH = 32, 22.0
PHASE = 2 * np.pi * np.arange(DIM) / DIM
START = np.cos(PHASE) * (1 + np.sin(2 * PHASE)) + 0.3


@jax.jit
def step_and_slope(x, h, length=LENGTH):
    def step(length):
        return da.models.KuramotoSivashinsky(DIM, length).advance(0.0, x, None, h, None)

    return jax.jvp(step, (length,), (np.float64(1),))


def run(x, steps, h):
    for _ in range(steps):
        x = np.asarray(step_and_slope(x, h, LENGTH)[0])
    return x


@pytest.mark.parametrize("wave", [0, 1, 3, 4, 7])
def test_a_small_wave_grows_at_the_linear_rate_whatever_the_step(wave):
    k, x = 2 * np.pi * wave / LENGTH, 1e-9 * np.cos(wave * PHASE)
    assert_allclose(run(x, 1, 0.7), np.exp(0.7 * (k**2 - k**4)) * x, atol=1e-16)


def test_it_converges_to_an_implicit_solver_at_about_fourth_order():
    k = 2 * np.pi * np.fft.rfftfreq(DIM, LENGTH / DIM)

    def tendency(t, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    exact = solve_ivp(tendency, (0, 2), START, "LSODA", rtol=1e-12, atol=1e-13).y[:, -1]
    coarse, fine = (np.abs(run(START, steps, 2 / steps) - exact).max() for steps in (32, 64))
    assert fine < 1e-6
    assert coarse / fine > 10


def test_the_derivative_in_the_length_matches_finite_differences():
    above, below = (step_and_slope(START, 0.5, LENGTH + d)[0] for d in (1e-5, -1e-5))
    assert_allclose(step_and_slope(START, 0.5, LENGTH)[1], (above - below) / 2e-5, atol=1e-8)


def test_a_state_of_another_size_is_refused():
    with pytest.raises(da.InputError, match=r"shape \(32,\)"):
        step_and_slope(np.zeros(16), 0.5, LENGTH)
