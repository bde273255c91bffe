"""Weighted Kalman filters and bridges against laws that are known exactly.

python benchmarks/against_exact_laws.py
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxda as da

REPEATS = 32


def repeated(run):
    return jax.device_get(jax.lax.map(run, jax.random.split(jax.random.key(0), REPEATS)))


def with_errors(runs):
    means, errors = runs.mean(axis=0), runs.std(axis=0, ddof=1) / REPEATS**0.5
    return " | ".join(f"{m:.4f} ± {e:.4f}" for m, e in zip(means, errors, strict=True))


def one_step():
    """x ~ N(0, 1) goes to 1.2 tanh(2 x) + N(0, 0.3), which is seen as 1 with the variance 0.5."""
    model = da.StateSpaceModel(
        da.models.Map(lambda t, x, inputs: 1.2 * jnp.tanh(2 * x), 0.3),
        da.observe.Identity(0.5),
        da.Gaussian([0.0], 1.0),
        start=0,
    )
    grid = np.linspace(-7, 7, 1401)
    law = norm.pdf(grid[:, None], 1.2 * np.tanh(2 * grid), 0.3**0.5) @ norm.pdf(grid)
    law *= norm.pdf(1.0, grid, 0.5**0.5)
    mean = np.average(grid, weights=law)
    variance = np.average((grid - mean) ** 2, weights=law)
    print("One nonlinear step | members | mean | variance | RMS error of a run's variance")
    print(f"quadrature | | {mean:.4f} | {variance:.4f}")
    for name, method in {
        "EnKF": da.EnKF(),
        "WEnKF": da.WEnKF(),
        "WETKF": da.WETKF(),
        "WETKF(1.5)": da.WETKF(1.5),
    }.items():
        for members in (1000, 100_000):

            def run(key, method=method, members=members):
                result = da.assimilate(
                    model, da.Observations([1], [1.0]), method, members=members, key=key
                )
                return jnp.concatenate([result.mean[0], result.variance[0]])

            runs = repeated(run)
            error = np.sqrt(np.mean((runs[:, 1] - variance) ** 2))
            print(f"{name} | {members} | {with_errors(runs)} | {error:.4f}")


def bridge():
    """dx = -2 x dt + sqrt(0.5) dB from 1.5 to 1, in 20 Euler steps over a time of 1."""
    dynamics = da.models.SDE(lambda t, x, inputs: -2 * x, 0.5, 0.05)
    half, whole = 0.025 * (1 - 0.81 ** np.array([10, 20])) / (1 - 0.81)
    gain = 0.9**10 * half / whole
    print("\nA bridge's midpoint | mean | variance | ESS / bridges")
    mean = 1.5 * 0.9**10 + gain * (1 - 1.5 * 0.9**20)
    print(f"closed form | {mean:.4f} | {half - gain**2 * whole:.4f}")
    for proposal in ("delyon_hu", "residual"):

        def run(key, proposal=proposal):
            paths = da.conditioned_diffusion(
                dynamics, 1.5, 1.0, [0, 1], key=key, bridges=50_000, proposal=proposal
            )
            return jnp.array([paths.mean[10], paths.variance[10], paths.ess / 50_000])

        print(f"{proposal} | {with_errors(repeated(run))}")


def linear_sde():
    """A damped oscillator, one entry of which is seen every 8 steps."""
    drift = np.array([[-0.6, 1.0], [-1.0, -0.3]])
    model = da.StateSpaceModel(
        da.models.SDE(lambda t, x, inputs: drift @ x, 0.5, 0.1),
        da.observe.Subset([0], 0.2),
        da.Gaussian([1.0, -0.5], 0.3),
        start=0,
    )
    _, observations = da.simulate(model, 0.8 * np.arange(1, 5), key=0)
    exact = da.smooth_trajectories(model, observations, da.Kalman())
    print("\nAgainst RTS, RMS over steps | bridges | mean, in std | variance, relative | largest z")
    methods = da.ParticleFilter(), da.WEnKF(), da.WETKF(1.2), da.ControlledPF(2)
    for method, bridges in product(methods, (30, 300)):

        def run(key, method=method, bridges=bridges):
            paths = da.smooth_bridges(
                model, observations, method, members=500, bridges=bridges, key=key, throw=False
            )
            misses = (paths.mean - exact.mean) / exact.std, paths.variance / exact.variance - 1
            return jnp.stack(misses)

        runs = repeated(run)
        bias, error = runs.mean(axis=0), runs.std(axis=0, ddof=1) / REPEATS**0.5
        mean, variance = np.sqrt(np.mean(bias**2, axis=(1, 2)))
        largest = np.abs(bias / error).max()
        print(f"{type(method).__name__} | {bridges} | {mean:.3f} | {variance:.3f} | {largest:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    one_step()
    bridge()
    linear_sde()
