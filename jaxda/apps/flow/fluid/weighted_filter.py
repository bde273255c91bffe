"""The localised WETKF of Cuzol, Marchand and Memin, for images with land, cloud and heating.

The statistical filter runs first. Its spectra give the model's noise and damping, and each pair
of images is linearised about its flow.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.interpolate import CubicSpline

from jaxda import observe
from jaxda.apps.flow.fluid.open_sea import OpenSea, Velocity, incompressible
from jaxda.apps.flow.linearize import Linear, Pair, linearize
from jaxda.apps.flow.modes import Basis, Modes, padded_size, power
from jaxda.apps.flow.sequence import Filtered
from jaxda.apps.flow.spread import Moments, Unseen, summarize, with_vorticity
from jaxda.core import Gaussian, Observations, StateSpaceModel
from jaxda.core.covariance.operators import SpectralCovariance
from jaxda.engine.driver import assimilate
from jaxda.filters.weighted_kalman import WETKF
from jaxda.localization.tapers import GaspariCohn
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal, safe_sqrt

_MOST_CELLS = 80  # along the images' longer side
_MOST_STEPS = 8  # in a frame
_LAG = 8  # pairs
_HALF_WIDTHS = 2.0, 8.0  # the least and the most, in cells
_TURNOVERS = 2.0  # the least life of an eddy
_STILL = 0.2  # the speed that is allowed on land, as a share of the sea's
_CAUTION = 2.0  # neighbouring misfits are not independent


class _Cells(NamedTuple):
    """The model's grid. The images lie in its corner, with `side` x `side` pixels to a cell."""

    side: int
    pixels: tuple[int, int]

    @property
    def inner(self) -> tuple[int, int]:
        return -(-self.pixels[0] // self.side), -(-self.pixels[1] // self.side)

    @property
    def shape(self) -> tuple[int, int]:
        return padded_size(self.inner[0]), padded_size(self.inner[1])

    def total(self, fields: Float[Array, "k H W"]) -> Float[Array, "k ny nx"]:
        """The sum over each cell's pixels."""
        (rows, columns), side = self.inner, self.side
        extra = (0, 0), (0, rows * side - self.pixels[0]), (0, columns * side - self.pixels[1])
        return jnp.pad(fields, extra).reshape(-1, rows, side, columns, side).sum(axis=(2, 4))

    def mean(self, fields: Float[Array, "k H W"]) -> Float[Array, "k ny nx"]:
        return self.total(fields) / self.total(jnp.ones_like(fields[:1]))

    @full_precision
    def on_pixels(self, velocity: Velocity) -> Float[Array, "2 H W"]:
        def refinement(cells: int, size: int) -> Array:
            values = np.eye(cells)[np.arange(cells + 1) % cells]
            curve = CubicSpline(np.arange(cells + 1), values, bc_type="periodic")
            return jnp.asarray(curve((np.arange(size) + 0.5) / self.side - 0.5), velocity.dtype)

        rows, columns = map(refinement, self.shape, self.pixels)
        return self.side * jnp.einsum("ih,chw,jw->cij", rows, velocity, columns)


def _linearized(basis: Basis, images: Array, number: Array, row: tuple) -> tuple[Array, Linear]:
    modes, interval, usable = row
    fields = basis.fields(modes)
    pair = Pair.of(lax.dynamic_slice_in_dim(images, number, 2), interval, 0 * fields[:2])
    return fields, linearize(basis, pair._replace(known=pair.known & usable), fields[:2])


@partial(jax.jit, static_argnums=0)
def _evidence(
    cells: _Cells, basis: Basis, images: Array, rows: tuple, stillness: Float[Array, "ny nx"]
) -> tuple[Float[Array, "T 2 ny nx"], Float[Array, "T 3 ny nx"]]:
    """Each cell's pixels as two observations of its velocity, with errors of variance 1.

    They are R (u, v), where R' R is the pixels' information. R is a triangle with three entries.
    Land has the information `stillness` on a velocity of zero.
    """

    def one(row: tuple) -> tuple[Array, Array]:
        fields, linear = _linearized(basis, images, *row)
        misfit = linear.value - linear.predict(fields)
        # The broadest band reaches far beyond a cell.
        weights = linear.bands.precision(misfit**2).at[-1].set(0) / _CAUTION
        x, y = cells.side * lax.map(linear.bands.split, linear.operator[:2])
        products = jnp.stack([x * x, x * y, y * y, x * misfit, y * misfit])
        xx, xy, yy, pull_x, pull_y = cells.total(jnp.sum(weights[None] * products, axis=1))
        u, v = cells.mean(fields[:2]) / cells.side
        pull_x, pull_y = pull_x + xx * u + xy * v, pull_y + xy * u + yy * v
        floor = stillness + 1e-4 * (xx + yy)
        first = safe_sqrt(xx + floor)
        mixed = xy * safe_reciprocal(first)
        second = safe_sqrt(jnp.maximum(yy + floor - mixed**2, 0))
        along = pull_x * safe_reciprocal(first)
        values = jnp.stack([along, (pull_y - mixed * along) * safe_reciprocal(second)])
        return jnp.where(first[None] > 0, values, jnp.nan), jnp.stack([first, mixed, second])

    return lax.map(one, (jnp.arange(len(images) - 1), rows))


def _observed(t: Array, x: Velocity, roots: Float[Array, "3 ny nx"]) -> Array:
    u, v = incompressible(x)[:, : roots.shape[1], : roots.shape[2]]
    return jnp.stack([roots[0] * u + roots[1] * v, roots[2] * v])


class _Climate(NamedTuple):
    """The flow's statistics as the statistical filter found them, in cells and frames.

    They set the fluid model's noise and damping, so they are given on that model's modes.
    """

    spectrum: Float[np.ndarray, "ny nx"]
    damping: Float[np.ndarray, "ny nx"]
    speed: float
    eddy: float  # a wavelength over 2 pi

    @staticmethod
    def of(cells: _Cells, basis: Basis, filtered: Filtered) -> "_Climate":
        assert filtered.modes is not None
        shares = np.asarray(filtered.moments.observed).mean(axis=(1, 2))
        found: Modes = jnp.tensordot(jnp.asarray(shares / shares.sum()), power(filtered.modes), 1)
        modes = basis.by_octave(jnp.ones_like(found))
        sizes = basis.by_octave(found) * safe_reciprocal(modes)
        sizes = np.asarray(sizes + np.average(filtered.remaining, axis=0, weights=shares), float)
        persistence = np.average(filtered.persistence, axis=0, weights=shares)
        waves = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, cells.shape[::-1])))
        knots = np.log(np.maximum(np.asarray(basis.frequencies) * cells.side, 1e-9))

        def by_mode(values: np.ndarray) -> np.ndarray:
            between = np.interp(np.log(np.maximum(waves, 1e-9)), knots[1:], values[1:])
            return np.where(waves > 0, between, values[0])

        spectrum = np.exp(by_mode(np.log(sizes[0]))) / cells.side**4
        eddies = spectrum * (waves > 0)
        spectrum[0, 0] = sizes[:2, 0].mean() / basis.area * waves.size / cells.side**2
        eddy = eddies.sum() / np.sum(2 * np.pi * waves * eddies)
        damping = -np.log(by_mode(np.maximum(persistence, 0.1)))
        # The statistical filter takes an eddy that has moved on for one that has gone.
        slowest = math.sqrt(eddies.mean()) / eddy / _TURNOVERS
        damping = np.where(waves > 0, np.minimum(damping, slowest), damping)
        return _Climate(spectrum, damping, math.sqrt(spectrum.mean()), eddy)


def _model(
    cells: _Cells, climate: _Climate, land: Bool[np.ndarray, "ny nx"], dtype: np.dtype
) -> StateSpaceModel:
    # The friction rises from nothing at the images' edge to its most in the margin's middle.
    rows, columns = (
        np.pad(np.sin(np.linspace(0, np.pi, whole - inner)) ** 4, (inner, 0)) / (whole - inner)
        for whole, inner in zip(cells.shape, cells.inner, strict=True)
    )
    friction = 4 * np.maximum(rows[:, None], columns)
    friction[: len(land), : land.shape[1]] = 2 * land

    def covariance(spectrum: np.ndarray) -> SpectralCovariance:
        return SpectralCovariance(np.stack([spectrum, spectrum]).astype(dtype))

    dynamics = OpenSea(
        damping=jnp.asarray(climate.damping[:, : cells.shape[1] // 2 + 1], dtype),
        friction=jnp.asarray(climate.speed * friction, dtype),
        noise=covariance(2 * climate.damping * climate.spectrum),
        dt=1 / min(math.ceil(2 * climate.speed), _MOST_STEPS),
    )
    positions = np.tile(np.indices(cells.inner, float).reshape(2, -1).T, (2, 1))
    camera = observe.Function(_observed, np.ones((), dtype), positions=positions)  # pyright: ignore
    initial = Gaussian(np.zeros((2, *cells.shape), dtype), covariance(climate.spectrum))
    return StateSpaceModel(dynamics, camera, initial)


@partial(jax.jit, static_argnums=0)
def _moments(
    cells: _Cells,
    basis: Basis,
    images: Array,
    rows: tuple,
    unseen: Unseen,
    members: Array,
    log_weights: Array,
) -> Moments:
    def one(row: tuple) -> Moments:
        fields, linear = _linearized(basis, images, *row[:2])
        flows, weights = jax.vmap(incompressible)(row[2]), jnp.exp(row[3])
        mean = jnp.sum(weights[:, None, None, None] * flows, axis=0)

        def add(total: Array, member: tuple) -> tuple[Array, None]:
            return total + member[1] * with_vorticity(cells.on_pixels(member[0] - mean)) ** 2, None

        variance = lax.scan(add, jnp.zeros_like(fields), (flows, weights))[0]
        fields = fields.at[:2].set(cells.on_pixels(mean))
        return summarize(fields, variance, linear, row[4], 0 * fields[:2])

    return lax.map(one, (jnp.arange(len(members)), rows, members, log_weights, unseen))


def run_fluid(
    basis: Basis,
    images: Float[Array, "T+1 H W"],
    intervals: Float[Array, " T"],
    filtered: Filtered,
    key: PRNGKeyArray,
    members: int,
    smooth: bool,
    progress: bool,
) -> Moments:
    """The flow of every pair. What is hidden in every image is taken for land."""
    cells = _Cells(max(2, math.ceil(max(basis.shape) / _MOST_CELLS)), basis.shape)
    climate = _Climate.of(cells, basis, filtered)
    land = np.asarray(cells.mean(jnp.isnan(images).all(axis=0)[None].astype(images.dtype))[0] == 1)
    rows = filtered.modes, intervals, filtered.moments.observed.any(axis=(1, 2))
    stillness = jnp.asarray(land / (_STILL * climate.speed) ** 2, images.dtype)
    values, roots = _evidence(cells, basis, images, rows, stillness)
    spans = np.asarray(intervals, float)
    record = Observations(np.cumsum(spans) - spans / 2, values, inputs=roots)
    width = float(np.clip(round(2 * climate.eddy), *_HALF_WIDTHS))
    result = assimilate(
        _model(cells, climate, land, images.dtype),
        record,
        WETKF(localization=GaspariCohn(width, spacing=width)),
        members=members,
        lag=min(_LAG, len(spans) - 1) * smooth,
        key=key,
        save="ensemble",
        progress=progress,
    )
    estimate = result.smoothed if smooth and len(spans) > 1 else result
    assert estimate is not None
    return _moments(
        cells, basis, images, rows, filtered.unseen, estimate.ensemble, estimate.log_weights
    )
