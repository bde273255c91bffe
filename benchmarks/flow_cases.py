"""`estimate_flow` beside Lucas-Kanade on pairs of images whose motion is known exactly.

python benchmarks/flow_cases.py
"""

import jax
import numpy as np
from scipy import ndimage

import jaxda as da

SHAPE, BORDER, WINDOWS = (96, 128), 8, (1.5, 3.0, 6.0)
Y, X = np.indices(SHAPE, float)


def texture(rng, step):
    """Waves of 5 to 60 pixels, evaluated where each pixel goes and where it is."""
    size, angle = 2 * np.pi / (5 * 12 ** rng.random(200)), rng.uniform(0, 2 * np.pi, 200)
    k, phase = size * [np.cos(angle), np.sin(angle)], rng.uniform(0, 2 * np.pi, 200)
    places = np.stack([[X, Y] + step, [X, Y]])
    return np.cos(np.einsum("tchw,cn->thwn", places, k) + phase).sum(axis=-1) / 10


def eddies(rng, width, speed):
    down, across = np.gradient(ndimage.gaussian_filter(rng.normal(size=SHAPE), width, mode="wrap"))
    return np.stack([down, -across]) * speed / np.sqrt(np.mean(down**2 + across**2))


def cases(rng):
    def filmed(step, noise=0.02):
        return texture(rng, step) + noise * rng.normal(size=(2, *SHAPE)), step

    x, y = X - X.mean(), Y - Y.mean()
    yield "drift of 12 pixels", *filmed(np.stack([10 + 0 * x, -6.6 + 0 * y]))
    yield "rotation", *filmed(0.06 * np.stack([-y, x]))
    yield "expansion", *filmed(0.04 * np.stack([x, y]))
    yield "thin shear layer", *filmed(np.stack([2 * np.tanh(y / 3), 0 * y]))
    yield "eddies", *filmed(eddies(rng, 8, 2))
    yield "eddies, 30% noise", *filmed(eddies(rng, 8, 2), noise=0.3)
    images, step = filmed(eddies(rng, 8, 2))
    cloud = ndimage.gaussian_filter(rng.normal(size=images.shape), (0, 5, 5))
    yield "eddies, 25% cloud", np.where(cloud > np.quantile(cloud, 0.75), np.nan, images), step
    images, step = filmed(eddies(rng, 8, 2))
    images[1] = 1.3 * images[1] + 5 + np.sin(x / 30) + y / 50
    yield "eddies, changing light", images, step
    step = eddies(rng, 5, 1)
    images = da.observe.particle_images(step, key=0, density=0.03, noise=0.02**2)
    yield "small eddies, sparse particles", np.asarray(images), step


def length(vectors):
    inner = np.asarray(vectors)[:, BORDER:-BORDER, BORDER:-BORDER]
    return np.sqrt(np.mean(np.sum(inner**2, axis=0)))


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"{'RMS, in pixels':32}motion   error  spread  Lucas-Kanade, best window")
    for name, images, step in cases(np.random.default_rng(0)):
        flow = da.estimate_flow(images)
        error = length(np.stack([flow.u[0], flow.v[0]]) - step)
        spread = length([flow.u_spread[0], flow.v_spread[0]])
        local = min(length(da.observe.lucas_kanade(*images, w)[0] - step) for w in WINDOWS)
        print(f"{name:32}{length(step):6.2f}{error:8.3f}{spread:8.3f}{local:8.3f}", flush=True)


if __name__ == "__main__":
    main()
