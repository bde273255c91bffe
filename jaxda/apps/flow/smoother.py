"""The smoother of `--smooth`, which estimates the flows of all the pairs together.

A source is any change in the tracer that is not motion. One that stays in place, such as upwelling,
holds a pattern still against the current, so in a single pair it looks like a slower current. But
it is much the same in every pair, while the features that the current carries come and go. The
whole record can therefore tell the two apart.

The method is that of `analysis.py`, with two additions. `_Time` gives the flow a prior in time, as
the sum of a part that passes within a few frames and a part that lasts. `_Source` takes out of each
pair's misfit the source that the earlier pairs predict.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxda.apps.flow.analysis import fit_spectrum, information, minimize
from jaxda.apps.flow.bands import Bands
from jaxda.apps.flow.linearize import Linear, Pair, linearize
from jaxda.apps.flow.modes import Basis, power, scaled
from jaxda.apps.flow.sequence import Filtered
from jaxda.apps.flow.spread import Moments, Unseen, add_error, summarize
from jaxda.numerics.algebra import lapack
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal
from jaxda.observe import pixels

_ROUNDS = 8
_QUICK, _THOROUGH = 15, 40
# In frames: the memories of the flow's passing and lasting parts, and that of the source.
_PASSING, _LASTING, _SOURCE = 2.0, 256.0, 128.0
# The source's variance, over that of the images' noise, where the misfit shows no such noise.
_LASTING_SOURCE = 300.0
_CAUTION = 2.0  # neighbouring misfits are not independent
_LONG = 10  # pairs; a longer record shows about half of what the filter leaves unseen

Paths = Complex[Array, "T 3 P Q"]  # the weights of the patterns in time
Series = Float[Array, "T B H W"]


class _Time(NamedTuple):
    """The flow's prior in time, written as T patterns with independent weights.

    A pattern has one value for each pair, and the history of a Fourier mode is a weighted sum of
    the patterns. The passing and the lasting parts each have a T x T covariance between the pairs.
    The patterns are the generalised eigenvectors of those two matrices, so they make both diagonal
    at once. The prior is then one variance for each weight, which is cheap to invert.
    """

    patterns: Float[Array, "T T"]
    lasting: Float[Array, " T"]  # each one's variance in the lasting part; in the other it is 1
    fading: Float[Array, " T"]  # what is left of the source, from the pair before

    @staticmethod
    @full_precision
    def of(intervals: Float[Array, " T"]) -> "_Time":
        middles = jnp.cumsum(intervals) - intervals / 2
        apart = jnp.abs(middles[:, None] - middles[None])
        root = lapack.cholesky(jnp.exp(-apart / _PASSING))
        half = lapack.solve_triangular(root, jnp.exp(-apart / _LASTING), lower=True)
        sizes, axes = lapack.eigh(lapack.solve_triangular(root, half.T, lower=True))
        fading = jnp.exp(-jnp.diff(middles, prepend=middles[0]) / _SOURCE)
        return _Time(root @ axes, jnp.maximum(sizes, 0), fading)

    def parts(self, basis: Basis, log_spectra: Float[Array, "2 3 K"]) -> Float[Array, "2 T 3 P Q"]:
        """The prior variance of each weight, from the passing part and from the lasting part."""
        passing, lasting = jnp.exp(jax.vmap(basis.by_mode)(log_spectra))[:, None]
        lasting = self.lasting[:, None, None, None] * lasting
        return jnp.stack([jnp.broadcast_to(passing, lasting.shape), lasting])


@full_precision
def _mixed(matrix: Float[Array, "T T"], paths: Paths) -> Paths:
    """Multiply by a matrix along the time axis. `patterns` turns weights into each pair's modes."""
    return lax.complex(*(jnp.tensordot(matrix, part, 1) for part in (paths.real, paths.imag)))


def _known(bands: Bands, like: Series) -> Series:
    """1 where a pair has a value in a band and at a pixel, and 0 elsewhere."""
    return jax.vmap(lambda each: each.known)(bands).astype(like.dtype)


class _Source(NamedTuple):
    """A Kalman filter in time for the source, run separately in each band and at each pixel.

    A lasting source makes the errors of successive pairs alike, so they cannot be weighed as
    independent observations. The innovations of this filter are independent, so the smoother fits
    those instead.
    """

    gains: Series  # 0 where the pixel is hidden
    fading: Float[Array, " T"]

    @staticmethod
    def of(misfits: Series, known: Series, fading: Array) -> "_Source":
        """Work out the filter's gains. Variances are in units of the misfit's short-lived part.

        The gains depend on the source's variance, which the misfits do not reveal, because a wrong
        flow can absorb a lasting source entirely. So we take it to be large in any band whose
        misfit is more than the images' noise. That noise is easy to recognise: an image ends one
        pair and begins the next, so its noise gives successive misfits a correlation of -1/2.
        """
        both = known[1:] * known[:-1]
        size = misfits[1:] ** 2 + misfits[:-1] ** 2
        # Each place counts alike, however strong its source.
        weights = both * safe_reciprocal(pixels.blur(both * size, 3.0))
        shared = 4 * jnp.sum(weights * misfits[1:] * misfits[:-1], axis=(0, 2, 3))
        whole = jnp.sum(weights * size, axis=(0, 2, 3))
        share = jnp.clip((whole + shared) * safe_reciprocal(whole), 0, 1)[:, None, None]
        usual = _LASTING_SOURCE * share**2

        def step(variance: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            variance = usual + row[1] ** 2 * (variance - usual)
            gain = row[0] * variance / (variance + 1)
            return variance * (1 - gain), gain

        start = jnp.broadcast_to(usual, misfits.shape[1:])
        return _Source(lax.scan(step, start, (known, fading))[1], fading)

    def precision(self, bands: Bands, misfits: Series) -> Series:
        """The inverse variance of each innovation that `removed` returns.

        A large gain means that the source is not yet known, as in the first pair. Such an
        innovation gets little weight, and its variance is judged mostly from the other pairs.
        """
        own = (1 - self.gains) * _known(bands, misfits)
        own *= safe_reciprocal(own.max(axis=(0, 2, 3), keepdims=True))
        squares = own * self.removed(misfits) ** 2
        usual = jnp.sum(own * squares, axis=0) * safe_reciprocal(own.sum(axis=0))
        rows = bands, own * squares + (1 - own) * usual[None]
        return own * lax.map(lambda row: Bands.precision(*row), rows) / _CAUTION

    def removed(self, misfits: Series) -> Series:
        """The innovations: each pair's misfit, less the source that the earlier pairs predict."""

        def step(source: Array, row: tuple) -> tuple[Array, Array]:
            misfit, gain, fading = row
            new = misfit - fading * source
            return fading * source + gain * new, new

        return lax.scan(step, jnp.zeros_like(misfits[0]), (misfits, *self))[1]

    def pull_back(self, weighted: Series) -> Series:
        """The adjoint of `removed`."""

        def step(later: Array, row: tuple) -> tuple[Array, Array]:
            own, gain, fading = row
            total = own + gain * later
            return fading * (later - total), total

        return lax.scan(step, jnp.zeros_like(weighted[0]), (weighted, *self), reverse=True)[1]


class _Record(NamedTuple):
    """All the pairs as one linear observation of the paths, with the precision of its errors."""

    time: _Time
    linear: Linear  # stacked over the pairs
    source: _Source
    precision: Series

    def predict(self, basis: Basis, paths: Paths) -> Series:
        """The change that these paths would make in each pair of images."""
        rows = self.linear, _mixed(self.time.patterns, paths)
        return lax.map(lambda row: row[0].predict(basis.fields(row[1])), rows)

    def easing(self, basis: Basis, spectrum: Array) -> Array:
        """The preconditioner for `solve`: a rough posterior variance of each weight.

        Removing the source also removes any change that is the same in every pair. What a flow does
        to the images is its product with the tracer's slopes, so a weight can still show in two
        ways: its pattern varies in time, or the slopes do. The information is the sum of both.
        """

        def total(slopes: Float[Array, "T 3 B H W"]) -> Float[Array, "T 3 K"]:
            rows = self.linear.bands, self.precision, slopes
            return lax.map(lambda row: information(basis, *row), rows)

        slopes = lax.map(lambda pair: lax.map(pair.bands.split, pair.operator), self.linear)
        changes = jax.vmap(self.source.removed, 1, 1)(slopes)
        patterns, (gains, fading) = self.time.patterns, self.source
        usual = gains[:, 0].sum(axis=(1, 2)) * safe_reciprocal(
            jnp.sum(gains[:, 0] > 0, axis=(1, 2), dtype=gains.dtype)
        )
        new = _Source(usual[:, None], fading).removed(patterns)
        shown = jnp.tensordot(new.T**2, total(slopes), 1)
        shown += jnp.tensordot((usual[:, None] * patterns).T ** 2, total(changes), 1)
        return 1 / (1 / spectrum + jax.vmap(basis.by_mode)(shown))

    def solve(
        self, basis: Basis, spectrum: Array, easing: Array, new: Series, start: Paths, most: Any
    ) -> Paths:
        """The most likely paths, given misfits from which the source has been `removed`."""

        def slope(paths: Paths, new: Series) -> Paths:
            misfit = self.precision * (self.source.removed(self.predict(basis, paths)) - new)
            rows = self.linear, self.source.pull_back(misfit)
            pulled = lax.map(lambda row: basis.modes(row[0].pull_back(row[1])), rows)
            return scaled(1 / spectrum, paths) + _mixed(self.time.patterns.T, pulled)

        def inner(first: Paths, second: Paths) -> Array:
            return jax.vmap(basis.inner)(first, second).sum()

        return minimize(slope, new, easing, inner, start, most)

    def simulate(self, basis: Basis, spectrum: Array, key: PRNGKeyArray) -> tuple[Paths, Series]:
        """Draw paths from the prior, and the noisy innovations that they would cause.

        Solving for such made-up data, whose truth is known, shows how large the errors are.
        """
        keys = jax.random.split(key, len(spectrum) + 1)
        paths = scaled(jnp.sqrt(spectrum), lax.map(basis.white, keys[1:]))
        noise = jax.random.normal(keys[0], self.precision.shape, self.precision.dtype)
        noise *= jnp.sqrt(safe_reciprocal(self.precision))
        return paths, self.source.removed(self.predict(basis, paths)) + noise


class _Round(NamedTuple):
    """What one round of the smoother hands to the next."""

    log_spectra: Float[Array, "2 3 K"]
    doubt: Float[Array, "2 3 K"]
    solutions: Complex[Array, "2 T 3 P Q"]  # for the real images, and for simulated ones
    record: _Record


def _first_spectra(
    basis: Basis, found: Paths, errors: Float[Array, "3 K"]
) -> Float[Array, "2 3 K"]:
    """The log-spectra of the passing and the lasting parts, from which the rounds start.

    The lasting part is the time mean of the flow that the filter `found`, and the passing part is
    the rest. The power of the filter's `errors` is added to both, for the flow that it missed.
    """
    lasting = found.mean(axis=0)
    parts = power(found - lasting[None]).mean(axis=0), power(lasting)
    modes = basis.by_octave(jnp.ones_like(parts[0]))
    sizes = jnp.stack([basis.by_octave(part) * safe_reciprocal(modes) for part in parts])
    return jnp.log(sizes + errors[None])


@partial(jax.jit, static_argnames="members")
def run_smoother(
    basis: Basis,
    images: Float[Array, "T+1 H W"],
    intervals: Float[Array, " T"],
    background: Float[Array, "T 2 H W"],
    filtered: Filtered,
    key: PRNGKeyArray,
    members: int,
) -> Moments:
    """The flow of every pair, given all the images.

    It starts from the filter's flow. Each round lines up the images, solves for the paths and fits
    the spectra again. The spread is the error made in solving for `members` simulated records.
    """
    assert filtered.modes is not None
    usable = filtered.moments.observed.any(axis=(1, 2))
    each = usable[:, None, None, None]
    modes = jnp.where(each, filtered.modes, jnp.mean(filtered.modes, axis=0, where=each)[None])
    time, first = _Time.of(intervals), _first_spectra(basis, modes, filtered.remaining.min(axis=0))
    discount = jnp.exp(jnp.mean(jnp.log(filtered.discount), where=usable))
    probe_key, member_key = jax.random.split(jax.random.fold_in(key, len(intervals)))

    def observe(paths: Paths) -> _Record:
        def one(row: tuple) -> tuple[Linear, Array]:
            number, modes = row
            pair = lax.dynamic_slice_in_dim(images, number, 2)
            pair = Pair.of(pair, intervals[number], background[number])
            fields = basis.fields(modes)
            linear = linearize(basis, pair._replace(known=pair.known & usable[number]), fields[:2])
            return linear, linear.value - linear.predict(fields)

        linear, misfits = lax.map(one, (jnp.arange(len(paths)), _mixed(time.patterns, paths)))
        source = _Source.of(misfits, _known(linear.bands, misfits), time.fading)
        return _Record(time, linear, source, source.precision(linear.bands, misfits))

    def advance(_: Array, now: _Round) -> _Round:
        record, parts = observe(now.solutions[0]), time.parts(basis, now.log_spectra)
        spectrum = parts.sum(axis=0)
        easing = record.easing(basis, spectrum)
        given = (
            record.source.removed(record.linear.value),
            record.simulate(basis, spectrum, probe_key)[1],
        )
        solutions = lax.map(
            lambda row: record.solve(basis, spectrum, easing, row[0], row[1], _QUICK),
            (jnp.stack(given), now.solutions),
        )
        sizes = jnp.sum((parts / spectrum[None] ** 2)[:, None] * power(solutions)[None], axis=2)
        fitted = lax.map(
            lambda row: fit_spectrum(basis, row[0], row[1], False, row[2], discount),
            (now.log_spectra, first, sizes),
        )
        ratio = time.parts(basis, fitted[0]).sum(axis=0) / spectrum
        probe = scaled(jnp.minimum(ratio, jnp.sqrt(ratio)), solutions[1])
        return _Round(fitted[0], fitted[1], solutions.at[1].set(probe), record)

    paths = _mixed(lapack.pinv(time.patterns), modes)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, paths))
    start = _Round(first, 0 * first, jnp.stack([paths, 0 * paths]), blank)
    log_spectra, doubt, (paths, _), record = lax.fori_loop(0, _ROUNDS, advance, start)
    spectrum = time.parts(basis, log_spectra).sum(axis=0)
    wider = time.parts(basis, log_spectra + doubt / 2).sum(axis=0)
    easing = record.easing(basis, spectrum)

    def add_member(number: Array, squares: Array) -> Array:
        truth, given = record.simulate(basis, wider, jax.random.fold_in(member_key, number))
        error = record.solve(basis, spectrum, easing, given, 0 * truth, _THOROUGH) - truth
        return lax.map(lambda row: add_error(basis, *row), (squares, _mixed(time.patterns, error)))

    squares = lax.fori_loop(0, members, add_member, jnp.zeros_like(filtered.moments.mean))
    unseen = Unseen(*(jnp.mean(part, where=usable) for part in filtered.unseen))
    left = (1 + 1 / (1 + (usable.sum(dtype=images.dtype) / _LONG) ** 2)) / 2
    unseen = Unseen(1 + left**2 * (unseen.widening - 1), left * unseen.share)
    rows = _mixed(time.patterns, paths), squares / members, record.linear, background
    return lax.map(lambda x: summarize(basis.fields(x[0]), x[1], x[2], unseen, x[3]), rows)
