"""The exact smoothing distribution of a whole path, from one dense Gaussian in NumPy."""

import numpy as np
from scipy.linalg import block_diag


def joint_posterior(problem):
    """The mean and covariance of the stacked states at every step, and then of all the errors."""
    steps, (p, n) = np.arange(problem.times[-1] + 1), problem.operator.shape
    mean, cov = problem.prior(steps)
    count = len(problem.times)
    mean, cov = np.r_[mean, np.zeros(count * p)], block_diag(cov, *[problem.errors] * count)
    at_times = np.kron(np.eye(len(steps))[problem.times], problem.operator)
    seen = ~np.isnan(problem.values).ravel()
    design = np.hstack([at_times, np.eye(count * p)])[seen]
    gain = np.linalg.solve(design @ cov @ design.T, design @ cov).T
    mean = mean + gain @ (problem.values.ravel()[seen] - design @ mean)
    return mean, cov - gain @ design @ cov, len(steps) * n


def exact_em_step(problem):
    """The full Q and R after one iteration of EM."""
    mean, cov, size = joint_posterior(problem)
    squares, (p, n) = cov + np.outer(mean, mean), problem.operator.shape
    step = np.hstack([-problem.matrix, np.eye(n)])
    pairs = [squares[i : i + 2 * n, i : i + 2 * n] for i in range(0, size - n, n)]
    rows = np.flatnonzero(~np.isnan(problem.values).all(axis=1))
    errors = [squares[i : i + p, i : i + p] for i in size + p * rows]
    return step @ np.mean(pairs, axis=0) @ step.T, np.mean(errors, axis=0)
