"""The analysis of one pair of images: the most likely flow, and the errors of an ensemble.

This is a Kalman update. The state is the flow's Fourier modes, and the observation is the
difference between the two images. H turns a flow into that difference, B is the covariance of the
forecast's errors, and R is that of whatever no motion explains.

Nobody knows B or R beforehand, and H depends on the flow. So `learn` works in rounds, each of which
finds the flow and then fits all three again. `analyze_errors` then updates the members with the
last round's gain, to give the spread.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxda.apps.flow import bands
from jaxda.apps.flow.bands import Banded, Bands
from jaxda.apps.flow.divergence import divergence_discount
from jaxda.apps.flow.linearize import Linear, Pair, linearize
from jaxda.apps.flow.modes import Basis, Modes, Spectrum, power, scaled
from jaxda.numerics.algebra import lapack
from jaxda.numerics.algebra.linalg import full_precision, safe_reciprocal

ROUNDS = 12
_PROBES = 2
# Conjugate gradients: the most iterations while learning, and for the final ensemble.
_QUICK, _THOROUGH = 12, 60
# They stop sooner if the cost can fall by only this much more. A mode's spread is worth 1.
_TOLERANCE = 0.01
# Standard deviations of the hyperpriors: a log-spectrum's bend from one octave to the next, its
# distance from where it began, and the same for the persistence.
_BEND, _DRIFT, _PERSISTENCE_DRIFT = 0.7, 3.0, 0.3
# Once a spectrum has been learnt, a pair that shows little must not make the filter sure.
_FALL = 0.7
_STEEPEST = 6 * math.log(2)  # the fall of a log-spectrum, in an average octave
_MIXING_FALL = 4 * math.log(2)  # the least, for the diffusivity
_MOST_DOUBT = 1.5  # a log-normal's mean grows without bound with its variance
# The diverging flow starts small, and has this many rounds to grow before it is doubted.
_UNJUDGED_ROUNDS = 3
MOST_PERSISTENCE = 0.98


class Prior(NamedTuple):
    """What is believed of a pair's flow before its images are used.

    The flow is `persistence` times the last pair's, plus a random field with this spectrum. Both
    are given at K wavelengths, an octave apart. The spectrum's three rows are the rotating flow,
    the diverging flow and the diffusivity.
    """

    log_spectrum: Float[Array, "3 K"]
    persistence: Float[Array, " K"]
    doubt: Float[Array, "3 K"]  # the variance of the log-spectrum's estimate

    def spectrum(self, basis: Basis) -> Spectrum:
        return jnp.exp(basis.by_mode(self.log_spectrum))

    def damping(self, basis: Basis) -> Spectrum:
        """The factor that turns each of the last pair's modes into its forecast.

        It is zero for the diffusivity, which is estimated afresh for each pair.
        """
        share = basis.by_mode(self.persistence[None])
        return jnp.concatenate([share, share, jnp.zeros_like(share)])


def minimize(
    slope: Callable[[Array, Array], Array],
    innovation: Array,
    easing: Array,
    inner: Callable[[Array, Array], Array],
    start: Array,
    iterations: Any,
) -> Array:
    """The minimum of a quadratic cost, found by preconditioned conjugate gradients.

    The cost's gradient at x is `slope(x, innovation)`, so `slope(x, 0)` is its Hessian times x. The
    Hessian is too large to store, and this method needs only such products. `easing` is the
    preconditioner, a guess at the diagonal of the Hessian's inverse, and `inner` is the inner
    product of two states.
    """

    def iterate(carry: tuple) -> tuple:
        x, residual, direction, size, done = carry
        # The first pass finds the residual, so that `slope` is compiled only once.
        first = done < 0
        curved = slope(jnp.where(first, x, direction), jnp.where(first, innovation, 0))
        step = jnp.where(first, 1, size * safe_reciprocal(inner(direction, curved)))
        x, residual = x + scaled(step, direction), residual - scaled(step, curved)
        eased = scaled(easing, residual)
        new = inner(residual, eased)
        direction = eased + scaled(new * safe_reciprocal(size), direction)
        return x, residual, direction, new, done + 1

    def unfinished(carry: tuple) -> Array:
        # Not `>`: a NaN must go on, and reach the result.
        return ~(carry[3] <= _TOLERANCE) & (carry[4] < iterations)

    zero = jnp.zeros_like(start)
    return lax.while_loop(unfinished, iterate, (start, zero, zero, jnp.ones((), easing.dtype), -1))[
        0
    ]


def information(
    basis: Basis, own: Bands, weights: Banded, slopes: Float[Array, "3 B H W"]
) -> Float[Array, "3 K"]:
    """The precision with which a pair of images measures one mode, for each part and octave.

    This approximates the diagonal of H' R^(-1) H, as if the tracer's `slopes` and the misfit's
    `weights` were the same all over the image. A flow changes the image by its product with the
    slopes, and a product is as fine as its finer factor. So the sum has two terms: each band's own
    slopes, and the broader slopes times the share of the mode that falls in the band.
    """

    def of_field(parts: Banded) -> Array:
        broader = jnp.cumsum(parts[::-1], axis=0)[::-1] - parts
        passed = bands.gains(basis.frequencies, len(parts)) ** 2
        return own.mean(weights * parts**2).sum() + own.mean(weights * broader**2) @ passed

    u, v, mixing = lax.map(of_field, slopes)
    return jnp.stack([(u + v) / 2, (u + v) / 2, mixing])


class Update(NamedTuple):
    """The Kalman gain K = B H' (H B H' + R)^(-1), as a function that applies it to an innovation.

    B is diagonal in Fourier space, where it is `spectrum`. H is `linear`. R is diagonal over the
    bands and pixels, and `precision` is its inverse. No one basis makes them all diagonal, so the
    gain is applied by iteration and is never formed.
    """

    spectrum: Spectrum
    linear: Linear
    precision: Banded

    @staticmethod
    def without_data(basis: Basis, prior: Prior) -> "Update":
        """An update that changes nothing, for a pair in which no pixel can be compared."""
        blank = jnp.zeros((3, *basis.shape), basis.count.dtype)
        nothing = jnp.zeros((bands.count(basis.shape), *basis.shape), blank.dtype)
        return Update(
            prior.spectrum(basis),
            Linear(nothing, blank, Bands.of(blank[0] > 0), nothing[:, 0, 0]),
            nothing,
        )

    def information(self, basis: Basis) -> Float[Array, "3 K"]:
        """The typical diagonal of H' R^(-1) H, where the images are seen."""
        own = self.linear.bands
        return information(basis, own, self.precision, lax.map(own.split, self.linear.operator))

    def __call__(self, basis: Basis, innovation: Banded, start: Modes, iterations: Any) -> Modes:
        """K times the innovation, by preconditioned conjugate gradients from a guess."""
        linear, inverse = self.linear, 1 / self.spectrum

        def slope(x: Modes, innovation: Banded) -> Modes:
            misfit = self.precision * (linear.predict(basis.fields(x)) - innovation)
            return scaled(inverse, x) + basis.modes(linear.pull_back(misfit))

        # This would be exact if the information were even.
        easing = 1 / (inverse + basis.by_mode(self.information(basis)))
        return minimize(slope, innovation, easing, basis.inner, start, iterations)

    def noise(self, key: PRNGKeyArray) -> Banded:
        """A random draw of the observation's error, whose covariance is R."""
        draws = jax.random.normal(key, self.precision.shape, self.precision.dtype)
        return draws * jnp.sqrt(safe_reciprocal(self.precision))


class _Round(NamedTuple):
    """What one round of `learn` hands to the next."""

    prior: Prior
    velocity: Float[Array, "2 H W"]
    mean: Modes
    increments: Complex[Array, "probes 3 P Q"]
    squares: Banded  # of the misfit, expected over the ensemble


def learn(
    basis: Basis,
    pair: Pair,
    last: Modes,
    expected: Prior,
    widest: Prior,
    begun: Bool[Array, ""],
    guess: Float[Array, "2 H W"],
    key: PRNGKeyArray,
    report: Callable[[Array], None],
) -> tuple[Prior, Modes, Update]:
    """Fit the flow of one pair together with its covariances. Returns the prior, flow and gain.

    Each round lines up the images with the present flow, and solves the Kalman update. It then fits
    R to the misfit that is left, and B to the size of the increment. To know what size to expect,
    it also solves for a few probes, which are made-up innovations drawn from B and R.

    `last` is the flow of the pair before, and `expected` is the prior that the earlier pairs
    suggest, if there were any (`begun`). The rounds start from the prior `widest` and the velocity
    `guess`. Every round updates the same `last`, so the images count only once.
    """
    keys = jax.random.split(key, (_PROBES, 2))
    whites = lax.map(basis.white, keys[:, 0])

    def advance(number: Array, now: _Round) -> tuple[_Round, Update]:
        report(number)
        linear = linearize(basis, pair, now.velocity)
        change = linear.value - linear.predict(jnp.pad(now.velocity, ((0, 1), (0, 0), (0, 0))))
        squares = jnp.where(number == 0, change**2, now.squares)
        update = Update(now.prior.spectrum(basis), linear, linear.bands.precision(squares))
        forecast = scaled(now.prior.damping(basis), last)
        errors = scaled(jnp.sqrt(update.spectrum)[None], whites)

        real = linear.value - linear.predict(basis.fields(forecast))
        noises = jax.vmap(update.noise)(keys[:, 1])
        simulated = noises - lax.map(lambda error: linear.predict(basis.fields(error)), errors)
        innovations = jnp.concatenate([real[None], simulated])
        starts = jnp.concatenate([(now.mean - forecast)[None], now.increments])

        def solve(row: tuple[Array, Modes]) -> tuple[Modes, Array]:
            increment = update(basis, *row, jnp.where(number == 0, 2 * _QUICK, _QUICK))
            misfit = row[0] - linear.predict(basis.fields(increment))
            return increment, misfit

        increments, misfits = lax.map(solve, (innovations, starts))
        mean = forecast + increments[0]
        # The fit absorbs some of the noise; the probes, whose noise is known, tell how much.
        absorbed = linear.bands.mean(update.precision * ((noises - misfits[1:]) ** 2).mean(axis=0))
        left = 1 - absorbed / jnp.asarray(bands.shares(len(absorbed)), absorbed.dtype)
        squares = misfits[0] ** 2 / jnp.clip(left, 0.2, 1)[:, None, None]
        sizes = power(increments) / update.spectrum[None]
        discount = jnp.where(number < _UNJUDGED_ROUNDS, 1, divergence_discount(basis, linear, mean))
        spectrum, doubt = fit_spectrum(
            basis, now.prior.log_spectrum, expected.log_spectrum, begun, sizes, discount
        )
        prior = Prior(
            spectrum, _fit_persistence(basis, update.spectrum, expected, last, mean), doubt
        )
        # A probe's next increment is about this one, scaled by its errors and by the gain.
        ratio = prior.spectrum(basis) / update.spectrum
        starts = scaled(jnp.minimum(ratio, jnp.sqrt(ratio))[None], increments[1:])
        return _Round(prior, basis.fields(mean)[:2], mean, starts, squares), update

    mean, blank = basis.continued(guess), Update.without_data(basis, widest)
    start = _Round(widest, guess, mean, jnp.zeros_like(whites), blank.precision)
    end, update = lax.fori_loop(0, ROUNDS, lambda n, both: advance(n, both[0]), (start, blank))
    return end.prior, end.mean, update


def analyze_errors(
    basis: Basis,
    update: Update,
    errors: Complex[Array, "M 3 P Q"],
    key: PRNGKeyArray,
    report: Callable[[Array], None],
) -> Complex[Array, "M 3 P Q"]:
    """Turn each member's forecast error into its error after the analysis.

    An error is a member's departure from the mean. Each gets the Kalman update with its own random
    draw of the observation's noise, without which the ensemble would be too narrow.
    """

    def move(number: Array, errors: Array) -> Array:
        report(ROUNDS + number)
        innovation = update.noise(jax.random.fold_in(key, number))
        innovation -= update.linear.predict(basis.fields(errors[number]))
        return errors.at[number].add(
            update(basis, innovation, jnp.zeros_like(errors[0]), _THOROUGH)
        )

    return lax.fori_loop(0, len(errors), move, errors)


@full_precision
def fit_spectrum(
    basis: Basis,
    now: Float[Array, "3 K"],
    expected: Float[Array, "3 K"],
    begun: Any,
    sizes: Float[Array, "1+probes 3 P Q"],
    discount: Float[Array, ""],
) -> tuple[Float[Array, "3 K"], Float[Array, "3 K"]]:
    """One step towards the most likely log-spectrum. Returns the new one, and its variance.

    `sizes` holds each mode's squared increment over its prior variance, first for the real images
    and then for the probes. If the spectrum is right, the two are equally large in every octave, so
    we multiply the spectrum by their ratio (MacKay 1992). The real size of the diverging flow is
    first divided by `discount`.

    The probes' total is also the number of modes that the images determine. An octave with few of
    them is poorly measured, so it follows its neighbours and the `expected` spectrum instead.
    """
    real, determined = basis.by_octave(sizes[0]), basis.by_octave(sizes[1:].mean(axis=0))
    real = real.at[1, 1:].divide(discount)
    step = jnp.clip(jnp.log((real + 1e-6) / (determined + 1e-6)), -2, 2)
    knots = real.shape[1]
    bends = np.diff(np.eye(knots)[1:], 2, axis=0) / _BEND  # the uniform part stands alone
    stiffness = jnp.asarray(bends.T @ bends, real.dtype)

    def fit(target: Array, weight: Array, centre: Array) -> tuple[Array, Array]:
        pull = jnp.where(begun & (target < centre), _FALL**-2, jnp.full_like(weight, _DRIFT**-2))
        lower = lapack.cholesky(jnp.diag(weight + pull) + stiffness)
        cov = lapack.cho_solve(lower, jnp.eye(knots, dtype=real.dtype))
        return centre + cov @ (weight * (target - centre)), jnp.diagonal(cov)

    fitted, doubt = jax.vmap(fit)(now + step, determined / 2, expected)
    # A shear across the whole picture has to come round in the padding, which takes finer modes.
    octaves = jnp.arange(knots - 1, dtype=real.dtype)
    fitted = fitted.at[:, 1:].max(fitted[:, 1:2] - _STEEPEST * octaves[None])
    # A diffusivity with fine detail could mimic any motion.
    fitted = fitted.at[2, 1:].min(fitted[2, 1] - _MIXING_FALL * octaves)
    return fitted, jnp.minimum(doubt, _MOST_DOUBT)


def _fit_persistence(
    basis: Basis, spectrum: Spectrum, expected: Prior, last: Modes, mean: Modes
) -> Float[Array, " K"]:
    """The share of the last pair's flow that is still there in this one, octave by octave.

    It is the slope of a regression, pulled towards the `expected` value where the flow is weak.
    """
    shared = basis.by_octave(((mean * last.conj()).real / spectrum)[:2]).sum(axis=0)
    size = basis.by_octave((power(last) / spectrum)[:2]).sum(axis=0)
    weight = _PERSISTENCE_DRIFT**-2
    return jnp.clip((shared + weight * expected.persistence) / (size + weight), 0, MOST_PERSISTENCE)
