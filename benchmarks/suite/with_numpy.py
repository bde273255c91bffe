"""Lean NumPy, written for these cases alone and vectorised over members and sites: means only."""

import numpy as np

from suite.cases import AUTOREGRESSION, TRACKING, TRACKING_NOISE


def lorenz63(state):
    x, y, z = state.T
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T


def lorenz96(x, xp=np):
    ring = xp.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
    return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + 8


def runge_kutta(tendency, x, dt):
    a = tendency(x)
    b = tendency(x + dt / 2 * a)
    c = tendency(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * (b + c) + tendency(x + dt * c))


def gaspari_cohn(r):
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, near, np.where(r < 2, far, 0))


def transforms(anomalies, innovation, precisions):
    """The ETKF's matrix for each row of precisions."""
    count = len(anomalies)
    weighted = anomalies * precisions[..., None, :]
    values, vectors = np.linalg.eigh(weighted @ anomalies.T)
    root = vectors / np.sqrt(1 + values / (count - 1))[..., None, :] @ vectors.swapaxes(-1, -2)
    return root + root @ (root @ (weighted @ innovation)[..., None]) / (count - 1)


def ensemble_filter(case, start, values, rng):
    tendency, dt = {"lorenz63": (lorenz63, 0.01), "lorenz96": (lorenz96, 0.05)}[case.model]
    count, size = case.members, case.variables
    precisions = np.full(size, 1 / case.error)
    if case.half_width:
        offsets = np.abs(np.arange(size) - np.arange(size)[:, None])
        distances = np.minimum(offsets, size - offsets)
        precisions = precisions * gaspari_cohn(distances / case.half_width)
    members = start + case.spread**0.5 * rng.standard_normal((count, size))
    for y in values:
        for _ in range(round(case.interval / dt)):
            members = runge_kutta(tendency, members, dt)
        mean = members.mean(0)
        anomalies = members - mean
        if case.method == "enkf":
            covariance = anomalies.T @ anomalies / (count - 1)
            noise = case.error**0.5 * rng.standard_normal(members.shape)
            gain = np.linalg.solve(covariance + case.error * np.eye(size), covariance)
            members = members + (y + noise - noise.mean(0) - members) @ gain
        elif case.half_width:
            local = transforms(anomalies, y - mean, precisions)
            members = mean + np.einsum("sij,is->js", local, anomalies)
        else:
            members = mean + transforms(anomalies, y - mean, precisions).T @ anomalies
        mean = members.mean(0)
        members = mean + case.inflation * (members - mean)
        yield mean


def particle_filter(case, start, values, rng):
    count = case.members
    members = start + case.spread**0.5 * rng.standard_normal(count)
    weights = np.full(count, 1 / count)
    for y in values:
        if weights @ weights > 2 / count:
            edges = np.floor(count * np.cumsum(weights) + rng.random()).astype(int)
            members = np.repeat(members, np.diff(edges, prepend=0))[:count]
            weights = np.full(len(members), 1 / len(members))
        members = AUTOREGRESSION * members + rng.standard_normal(len(members))
        weights = weights * np.exp(-0.5 / case.error * (y - members) ** 2)
        weights /= weights.sum()
        yield [weights @ members]


def kalman_smoother(case, start, values, rng):
    mean, cov, kept = start, case.spread * np.eye(4), []
    noise, error = TRACKING_NOISE * np.eye(4), case.error * np.eye(2)
    for y in values:
        prior_mean, prior_cov = TRACKING @ mean, TRACKING @ cov @ TRACKING.T + noise
        gain = np.linalg.solve(prior_cov[:2, :2] + error, prior_cov[:2]).T
        mean, cov = prior_mean + gain @ (y - prior_mean[:2]), prior_cov - gain @ prior_cov[:2]
        kept.append((mean, cov, prior_mean, prior_cov))
    means, covs, prior_means, prior_covs = map(np.array, zip(*kept, strict=True))
    gains = np.linalg.solve(prior_covs[1:], TRACKING @ covs[:-1])
    for t in reversed(range(len(gains))):
        means[t] += (means[t + 1] - prior_means[t + 1]) @ gains[t]
    return means


def contender(case, start):
    special = {"particles": particle_filter, "kalman": kalman_smoother}
    run = special.get(case.method, ensemble_filter)

    def load(values, seed):
        return lambda: np.array(list(run(case, start, values, np.random.default_rng(seed))))

    return load
