"""A linear Gaussian problem, and its exact answer from one dense joint Gaussian in NumPy."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import jaxda as da


def random_covariance(rng, n, rank=None):
    factor = rng.normal(size=(n, rank or 2 * n))
    return factor @ factor.T / factor.shape[1]


@dataclass(eq=False)
class LinearProblem:
    matrix: np.ndarray
    noise: np.ndarray
    operator: np.ndarray
    errors: np.ndarray  # (p, p), or (T, p, p)
    mean: np.ndarray
    cov: np.ndarray
    times: np.ndarray  # whole steps after time 0
    values: np.ndarray

    @property
    def model(self):
        errors = self.errors if self.errors.ndim == 2 else None
        return da.StateSpaceModel(
            da.models.Linear(self.matrix, self.noise),
            da.observe.Linear(self.operator, errors),
            da.Gaussian(self.mean, self.cov),
            start=0,
        )

    @property
    def observations(self):
        return da.Observations(
            self.times, self.values, self.errors if self.errors.ndim == 3 else None
        )

    def prior(self, times):
        """The mean and covariance of the states at these times, stacked."""
        n, steps = len(self.mean), int(max(times))
        power = [np.linalg.matrix_power(self.matrix, k) for k in range(steps + 1)]
        zero = np.zeros((n, n))
        response = np.block(
            [[power[t - s] if s <= t else zero for s in range(steps + 1)] for t in times]
        )
        shocks = block_diag(self.cov, *[self.noise] * steps)
        return response[:, :n] @ self.mean, response @ shocks @ response.T

    def posterior(self, time, until):
        """Mean and covariance at `time`, and the log-likelihood, given the data up to `until`."""
        n, count = len(self.mean), len(self.times)
        mean, cov = self.prior([time, *self.times])
        errors = np.broadcast_to(self.errors, (count, *self.errors.shape[-2:]))
        seen = (~np.isnan(self.values) & (self.times <= until)[:, None]).ravel()
        if not seen.any():
            return mean[:n], cov[:n, :n], 0.0
        operator = block_diag(np.zeros((0, n)), *[self.operator] * count)[seen]
        total = operator @ cov @ operator.T + block_diag(*errors)[np.ix_(seen, seen)]
        gain = np.linalg.solve(total, operator @ cov).T
        y = self.values.ravel()[seen]
        return (
            (mean + gain @ (y - operator @ mean))[:n],
            (cov - gain @ operator @ cov)[:n, :n],
            multivariate_normal.logpdf(y, operator @ mean, total),
        )

    def estimates(self, lag):
        """Means (T, n) and covariances (T, n, n), given `lag` later observations."""
        last = len(self.times) - 1
        lag = last if lag == "all" else lag
        rows = [self.posterior(t, self.times[min(k + lag, last)]) for k, t in enumerate(self.times)]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    @property
    def log_likelihood(self):
        return self.posterior(0, self.times[-1])[2]


@cache
def linear_problem(n=3, p=2, times=(0, 1, 2, 4, 5, 6, 17, 18), correlated=True):
    """Irregular times, with partly missing rows and a wholly missing one."""
    rng = np.random.default_rng(0)
    matrix = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    errors = random_covariance(rng, p) + np.eye(p)
    problem = LinearProblem(
        matrix=matrix,
        noise=0.3 * random_covariance(rng, n),
        operator=rng.normal(size=(p, n)),
        errors=errors if correlated else np.diag(np.diag(errors)),
        mean=rng.normal(size=n),
        cov=random_covariance(rng, n),
        times=np.array(times),
        values=np.empty(0),
    )
    states = rng.multivariate_normal(*problem.prior(times)).reshape(-1, n)
    values = states @ problem.operator.T + rng.multivariate_normal(
        np.zeros(p), problem.errors, len(times)
    )
    values[1, 0] = values[3] = values[-2, -1] = np.nan
    problem.values = values
    return problem


def variances(covariances):
    return np.diagonal(covariances, axis1=-2, axis2=-1)


def z_scores(repeats, exact):
    """How many standard errors the mean over the leading axis lies from the exact value."""
    repeats = np.asarray(repeats)
    return (repeats.mean(0) - exact) / (repeats.std(0, ddof=1) / np.sqrt(len(repeats)))


def finite_difference(function, x, step=1e-6):
    return (function(x + step) - function(x - step)) / (2 * step)
