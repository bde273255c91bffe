"""`estimate_flow` on made-up seas: a temperature that is carried, heated, mixed and clouded.

python benchmarks/flow_seas.py [--seed 100] [--methods default smooth fluid] [--only TEXT]

Each sea is filmed several times, and a score pools every pixel of every film.
"""

import argparse
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage
from timing import describe_machine, print_table

import jaxda as da

# A window on a larger, periodic sea, so that water enters and leaves.
WINDOW, WHOLE = (50, 50), (80, 96)
_STEPS, _SPIN_UP = 2, 12
_PAIR_FILMS, _RECORD_FILMS = 8, 2
_STIRRING = 0.7  # the least speed before the film starts, which stands for a slow sea's long past
_TIDE_FRAMES, _TIDE_TURNING = 6.2, 0.35  # the period, and the Coriolis frequency over the tide's


class Sea(NamedTuple):
    """Lengths are in pixels and times in frames. The temperature begins with a variance of 1."""

    images: int = 9
    speed: float = 0.7
    diverging: float = 0.0  # the share of the eddies' energy that spreads and gathers
    eddy: float = 5.0
    lifetime: float = 30.0  # of the eddies
    jet: float = 0.0  # along a front
    inertial: float = 0.0  # the speed of a drift that turns round in six frames
    tide: float = 0.0  # the speed of internal waves
    wavelength: float = 18.0  # of those waves
    cooling: float = 0.0  # in a frame, and the same everywhere
    heating: float = 0.0  # in a frame
    patch: float = 12.0  # the heating's width
    upwelling: float = 0.0  # the cooling where the divergence is 1
    restoring: float = 0.0  # the rate at which the first pattern comes back
    diffusion: float = 0.02
    noise: float = 0.002
    cloud: float = 0.0


# With pixels of 6 km and frames of two hours, this one runs at 0.1 m/s. Its divergence is about
# 1.5 times its vorticity.
_SHELF = Sea(2, speed=0.07, tide=0.09, inertial=0.03, cooling=0.05, diffusion=0.005, noise=5e-4)
_HEATINGS = {"no heating": {}, "heating": {"heating": 0.05, "patch": 6.0, "cooling": 0.05}}
SEAS = {
    **{
        f"pair, {share:.0%} diverging, {name}": Sea(2, 0.4, share, lifetime=8.0, **heating)
        for name, heating in _HEATINGS.items()
        for share in (0, 0.1, 0.3, 0.7, 1)
    },
    "pair, shelf with internal tides": _SHELF,
    "pair, shelf, uneven cooling": _SHELF._replace(heating=0.01, patch=5.0, upwelling=0.1),
    "pair, shelf, noisy": _SHELF._replace(noise=0.005),
    "pair, shelf, short waves": _SHELF._replace(wavelength=10.0, speed=0.1, heating=0.003),
    "pair, shelf, no tide, uneven cooling": _SHELF._replace(
        tide=0.0, speed=0.12, heating=0.01, patch=5.0
    ),
    **{
        f"record, {share:.0%} diverging, {name}": Sea(9, 0.4, share, lifetime=8.0, **heating)
        for name, heating in _HEATINGS.items()
        for share in (0.5, 1)
    },
    "record, shelf with internal tides": _SHELF._replace(images=9, heating=0.003),
    "record, carried only": Sea(),
    "record, broad heating": Sea(heating=0.3),
    "record, heating as fine as the eddies": Sea(heating=0.1, patch=4.0),
    "record, upwelling that stays in place": Sea(restoring=0.15, heating=0.05),
    "record, strong mixing": Sea(diffusion=0.3, heating=0.05, patch=6.0),
    "record, a jet and inertial motion": Sea(speed=0.4, jet=1.0, inertial=0.4, heating=0.1),
    "record, fast, noisy, 30% cloud": Sea(speed=2.0, eddy=7.0, heating=0.2, noise=0.05, cloud=0.3),
}


def slopes(field):
    """Along the columns and along the rows, as (u, v) are."""
    return np.stack([(np.roll(field, -1, k) - np.roll(field, 1, k)) / 2 for k in (1, 0)])


def turned(vectors):
    return np.stack([vectors[1], -vectors[0]])


def internal_tide(wavelength, rng):
    """The complex amplitude of waves that run roughly one way, with a mean squared speed of 1."""
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, WHOLE[::-1])))
    size, off = np.hypot(*k) + 1e-9, np.arctan2(k[1], k[0]) - rng.uniform(0, 2 * np.pi)
    sizes = np.exp(-((np.log(size * wavelength) / 0.4) ** 2) + 2 * np.cos(off))
    modes = sizes * (rng.normal(size=WHOLE) + 1j * rng.normal(size=WHOLE))
    waves = np.fft.ifft2(modes * (k + 1j * _TIDE_TURNING * turned(k)) / size)
    return waves / np.sqrt(np.mean(np.abs(waves) ** 2))


def film(sea, rng):
    """The images, and the mean velocity between each two."""

    def smooth(width):
        field = ndimage.gaussian_filter(rng.normal(size=WHOLE), width, mode="wrap")
        return (field - field.mean()) / field.std()

    def renewed(field, width, lifetime):
        kept = np.exp(-1 / _STEPS / lifetime)
        return kept * field + np.sqrt(1 - kept**2) * smooth(width)

    def read(field, step):
        return ndimage.map_coordinates(field, places - step[::-1], mode="grid-wrap")

    places = np.indices(WHOLE, float)
    across = np.sin(2 * np.pi * (places[0] - WINDOW[0] / 2) / WHOLE[0])
    first = smooth(8) + 0.3 * smooth(3) + 2 * sea.jet * np.tanh(3 * across)
    tracer, heat, waves = first, smooth(sea.patch), internal_tide(sea.wavelength, rng)
    stream, potential, images, velocities = smooth(sea.eddy), smooth(sea.eddy), [], []
    for step in range((_SPIN_UP + sea.images) * _STEPS):
        images.append(tracer)
        stream, potential = (renewed(x, sea.eddy, sea.lifetime) for x in (stream, potential))
        heat, turn = renewed(heat, sea.patch, 2.0), 2 * np.pi * step / _STEPS
        speed = sea.speed if step >= _SPIN_UP * _STEPS else max(sea.speed, _STIRRING)
        eddies = np.sqrt(1 - sea.diverging) * turned(slopes(stream))
        velocity = speed * sea.eddy * (eddies + np.sqrt(sea.diverging) * slopes(potential))
        velocity += sea.inertial * np.array([np.cos(turn / 6), -np.sin(turn / 6)])[:, None, None]
        velocity += sea.tide * np.real(waves * np.exp(-1j * turn / _TIDE_FRAMES))
        velocity[0] += sea.jet / np.cosh(3 * across) ** 2
        velocities.append(velocity)
        move = velocity / _STEPS
        tracer = read(tracer, np.stack([read(part, move / 2) for part in move]))
        change = sea.heating * heat - sea.cooling + sea.restoring * (first - tracer)
        change -= sea.upwelling * (slopes(velocity[0])[0] + slopes(velocity[1])[1])
        tracer = tracer + (change + sea.diffusion * ndimage.laplace(tracer, mode="wrap")) / _STEPS

    window = np.s_[..., : WINDOW[0], : WINDOW[1]]
    images = np.array(images[_SPIN_UP * _STEPS :: _STEPS])
    images += sea.noise * rng.normal(size=images.shape)
    clouds = np.array([smooth(5) for _ in images])
    images[clouds > np.quantile(clouds, 1 - sea.cloud)] = np.nan
    means = np.reshape(velocities, (-1, _STEPS, 2, *WHOLE)).mean(axis=1)
    return images[window], means[_SPIN_UP:-1][window]


def films(name, seed):
    """The images and the true velocities of each film of a sea."""
    sea, rng = SEAS[name], np.random.default_rng([seed, list(SEAS).index(name)])
    made = [film(sea, rng) for _ in range(_PAIR_FILMS if sea.images == 2 else _RECORD_FILMS)]
    return tuple(map(np.array, zip(*made, strict=True)))


METHODS = {"default": {}, "smooth": {"smooth": True}, "fluid": {"model": "fluid"}}


def scores(records, truth, methods):
    """The error over that of no current, and in brackets what the 95% band covers."""

    def error(mean):
        return np.sqrt(np.mean((mean - truth) ** 2) / np.mean(truth**2))

    def local(images, window):
        return [da.observe.lucas_kanade(*pair, window)[0] for pair in pairwise(images)]

    tried = ([local(images, window) for images in records] for window in (2.0, 4.0, 8.0))
    yield f"{min(error(np.nan_to_num(steps)) for steps in tried):.3f}"
    for name in methods:
        flows = [da.estimate_flow(images, **METHODS[name]) for images in records]
        mean = np.array([np.stack([flow.u, flow.v], 1) for flow in flows])
        spread = np.array([np.stack([flow.u_spread, flow.v_spread], 1) for flow in flows])
        yield f"{error(mean):.3f} ({np.mean(np.abs(mean - truth) <= 1.96 * spread):.0%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default"])
    parser.add_argument("--only", default="", help="run the seas that have this in their names")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    names = [name for name in SEAS if options.only in name]
    rows = [[name, *scores(*films(name, options.seed), options.methods)] for name in names]
    print_table(["Sea", "Lucas-Kanade, best window", *options.methods], rows)


if __name__ == "__main__":
    main()
