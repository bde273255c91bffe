"""Images whose motion is known exactly: a sum of waves, evaluated at any point."""

import numpy as np


def texture(x, y, period=None):
    """Waves of 6 to 24 pixels, of variance 1. With a `period`, they fit a square of that side."""
    rng = np.random.default_rng(0)
    angle, phase = rng.uniform(0, 2 * np.pi, (2, 50))
    k = np.stack([np.cos(angle), np.sin(angle)]) / (6 * 4 ** rng.random(50))
    k = 2 * np.pi * (k if period is None else np.round(k * period) / period)
    return np.cos(x[..., None] * k[0] + y[..., None] * k[1] + phase).sum(axis=-1) / 5


def film(velocity, intervals, shape, noise=0.0):
    """Images in which each pixel moves by its interval times `velocity(x, y)` to the next."""
    images = []
    for first in range(len(intervals) + 1):
        at = np.indices(shape, float)[::-1]
        for interval in intervals[first:]:
            at = at + interval * np.array(velocity(*at))
        images.append(texture(*at))
    return np.stack(images) + noise * np.random.default_rng(1).normal(size=(len(images), *shape))


def swirl(x, y):
    """A drift and eddies, periodic over no image."""
    return 1.2 + np.sin(y / 7), -0.5 + 0.8 * np.cos(x / 9)


def rms(vectors):
    """The root mean square length of vectors along the first axis."""
    return float(np.sqrt(np.mean(np.sum(np.square(vectors), axis=0))))
