"""The filter that carries the flow from one pair of images to the next."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxda.apps.flow.analysis import MOST_PERSISTENCE, ROUNDS, Prior, Update, analyze_errors, learn
from jaxda.apps.flow.divergence import divergence_discount
from jaxda.apps.flow.linearize import Pair
from jaxda.apps.flow.modes import Basis, Modes, scaled
from jaxda.apps.flow.spread import Moments, Unseen, add_error, judge_unseen, summarize
from jaxda.numerics.progress import tick
from jaxda.numerics.trees import chosen
from jaxda.observe import pixels
from jaxda.observe.local_motion import refine

FEWEST_PIXELS = 32
_GUESS_WINDOW = 4.0
_FIRST_PERSISTENCE = 0.9


class Filtered(NamedTuple):
    """One pair's flow, and what a smoother starts from."""

    moments: Moments
    modes: Modes | None
    remaining: Float[Array, "3 K"]
    persistence: Float[Array, " K"]
    unseen: Unseen
    likeness: Float[Array, " B"]
    discount: Float[Array, ""]  # of the evidence for divergence


class _Model(NamedTuple):
    """The model of the flow in time that the pairs so far have taught, octave by octave.

    It is an autoregression: each frame keeps a share of the flow, and adds a new random field.
    """

    persistence: Float[Array, " K"]  # over one frame
    renewal: Float[Array, "3 K"]  # the power that one frame adds
    remaining: Float[Array, "3 K"]  # the power of the errors, where the images were seen
    begun: Bool[Array, ""]  # whether any pair has been analysed

    def kept(self, persistence: Float[Array, " K"]) -> Float[Array, "3 K"]:
        """The power of the last analysis's errors that is carried into the forecast."""
        return (self.remaining * persistence[None] ** 2).at[2].set(0)

    def after(self, frames: Array) -> tuple[Float[Array, " K"], Float[Array, "3 K"]]:
        """The share of the flow that is kept over this many frames, and the power that is added."""
        persistence = jnp.where(self.begun, self.persistence**frames, 0)
        growth = jnp.where(self.begun, (1 - persistence**2) / (1 - self.persistence**2), 1)
        return persistence, self.renewal.at[:2].multiply(growth[None])

    def taught(self, prior: Prior, information: Float[Array, "3 K"], frames: Array) -> "_Model":
        """The model that agrees with the `prior` fitted to a pair, `frames` after the last one."""
        spectrum = jnp.exp(prior.log_spectrum)
        renewal = jnp.maximum(spectrum - self.kept(prior.persistence), 0.1 * spectrum)
        each = jnp.where(self.begun, prior.persistence ** (1 / frames), _FIRST_PERSISTENCE)
        each = jnp.minimum(each, MOST_PERSISTENCE)
        renewal = renewal.at[:2].multiply(((1 - each**2) / (1 - prior.persistence**2))[None])
        remaining = spectrum / (1 + spectrum * information)
        return _Model(each, renewal, remaining, jnp.array(True))


class _Belief(NamedTuple):
    mean: Modes
    errors: Complex[Array, "M 3 P Q"]  # the members, less the mean
    model: _Model
    unseen: Unseen  # as the last pair that was compared left it


def _vague_spectrum(basis: Basis, uniform: Array, eddies: Array) -> Float[Array, "3 K"]:
    """A broad spectrum to start from, with these mean squared speeds of a drift and of eddies.

    Its diverging part is a tenth of the rotating one, until the images say otherwise.
    """
    shape = (1 + (basis.frequencies / (2 * basis.frequencies[1])) ** 2) ** -2
    shape /= jnp.sum(basis.by_mode(shape[None]) * basis.count[None]) / basis.area
    spectrum = jnp.stack([eddies * shape, 0.1 * eddies * shape, 1e-3 * shape])
    return spectrum.at[:2, 0].add(basis.area * uniform).at[2, 0].add(basis.area * 1e-2)


def _analyze(
    basis: Basis,
    last: Modes,
    expected: Prior,
    begun: Array,
    images: Array,
    interval: Array,
    background: Array,
    key: PRNGKeyArray,
    report: Callable[[Array], None],
) -> tuple[Prior, Modes, Update]:
    ahead = basis.fields(scaled(expected.damping(basis), last))[:2]
    guess = refine(images, interval * (background + ahead), _GUESS_WINDOW, False).displacement
    guess = guess / interval - background
    both = ~jnp.isnan(images).any(axis=0)
    drift = pixels.known_mean(guess - ahead, both)[:, None, None]
    eddies = pixels.known_mean((guess - ahead - drift) ** 2, both).sum()
    vague = jnp.log(_vague_spectrum(basis, jnp.sum(drift**2), eddies + 0.01))
    expected = expected._replace(log_spectrum=jnp.where(begun, expected.log_spectrum, vague))
    # Begin wide enough for the guess, or a sudden change would be pulled back before it is seen.
    start = expected._replace(log_spectrum=jnp.maximum(expected.log_spectrum, vague))
    return learn(
        basis,
        Pair.of(images, interval, background),
        last,
        expected,
        start,
        begun,
        guess,
        key,
        report,
    )


def _step(
    basis: Basis,
    belief: _Belief,
    images: Array,
    interval: Array,
    background: Array,
    gap: Array,
    key: PRNGKeyArray,
    report: Callable[[Array], None],
) -> tuple[_Belief, Filtered]:
    learn_key, noise_key, member_key = jax.random.split(key, 3)
    model, usable = belief.model, _is_usable(images)
    persistence, renewal = model.after(gap)
    expected = Prior(jnp.log(model.kept(persistence) + renewal), persistence, 0 * renewal)
    forecast = scaled(expected.damping(basis), belief.mean)
    prior, mean, update = lax.cond(
        usable,
        lambda: _analyze(
            basis,
            belief.mean,
            expected,
            model.begun,
            images,
            interval,
            background,
            learn_key,
            report,
        ),
        lambda: (expected, forecast, Update.without_data(basis, expected)),
    )

    spectrum = jnp.exp(prior.log_spectrum)
    added = jnp.maximum(spectrum - model.kept(prior.persistence), 0.1 * spectrum)
    # The members are drawn from the spectrum's mean, and not from its most likely value.
    root = jnp.exp(basis.by_mode(jnp.log(jnp.where(usable, added, renewal)) + prior.doubt / 2) / 2)
    damping = prior.damping(basis)
    errors = lax.map(
        lambda row: scaled(damping, row[0]) + scaled(root, basis.white(row[1])),
        (belief.errors, jax.random.split(noise_key, len(belief.errors))),
    )
    errors, model = lax.cond(
        usable,
        lambda: (
            analyze_errors(basis, update, errors, member_key, report),
            model.taught(prior, update.information(basis), gap),
        ),
        lambda: (errors, model._replace(remaining=spectrum)),
    )
    squares = jnp.zeros((3, *basis.shape), images.dtype)
    squares = lax.scan(lambda total, x: (add_error(basis, total, x), None), squares, errors)[0]
    fields, linear = basis.fields(mean), update.linear
    unseen = chosen(usable, judge_unseen(basis, mean, linear), belief.unseen)
    moments = summarize(fields, squares / len(errors), linear, unseen, background)
    discount = divergence_discount(basis, linear, mean)
    result = Filtered(
        moments, mean, model.remaining, model.persistence, unseen, linear.likeness, discount
    )
    return _Belief(mean, errors, model, unseen), result


def _is_usable(pair: Float[Array, "2 H W"]) -> Bool[Array, ""]:
    """Whether two images have enough pixels in common, and any contrast there."""
    both = ~jnp.isnan(pair).any(axis=0, keepdims=True)
    highest = jnp.max(jnp.where(both, pair, -jnp.inf), axis=(1, 2))
    lowest = jnp.min(jnp.where(both, pair, jnp.inf), axis=(1, 2))
    return (jnp.sum(both) >= FEWEST_PIXELS) & (highest > lowest).all()


def work(pairs: Any, members: int) -> Any:
    """How many steps a progress bar counts."""
    return pairs * (ROUNDS + members)


@partial(jax.jit, static_argnames=("members", "keep_modes"))
def run_filter(
    basis: Basis,
    images: Float[Array, "T H W"],
    intervals: Float[Array, " T-1"],
    background: Float[Array, "T-1 2 H W"],
    key: PRNGKeyArray,
    bar: Int[Array, ""] | None,
    members: int,
    keep_modes: bool,
) -> Filtered:
    """The flow of every pair, given the images up to its second. Intervals are in frames."""
    mean = jnp.zeros((3, *basis.count.shape), basis.direction.dtype)
    # Before any image: a motion of about a tenth of the picture.
    unknown = jnp.asarray(min(basis.shape) / 10, images.dtype) ** 2
    vague = _vague_spectrum(basis, unknown / 4, unknown / 2)
    persistence = jnp.full_like(basis.frequencies, _FIRST_PERSISTENCE)
    errors = jnp.zeros((members, *mean.shape), mean.dtype)
    nothing = Unseen(jnp.ones_like(unknown), jnp.zeros_like(unknown))
    start = _Belief(mean, errors, _Model(persistence, vague, vague, jnp.array(False)), nothing)

    def body(belief: _Belief, number: Array) -> tuple[_Belief, Filtered]:
        pair = lax.dynamic_slice_in_dim(images, number, 2)
        gap = (intervals[number] + intervals[jnp.maximum(number - 1, 0)]) / 2
        step_key = jax.random.fold_in(key, number)

        def report(done: Array) -> None:
            tick(bar, work(number, members) + jnp.int32(done), work(len(intervals), members))

        belief, result = _step(
            basis, belief, pair, intervals[number], background[number], gap, step_key, report
        )
        return belief, result if keep_modes else result._replace(modes=None)

    return lax.scan(body, start, jnp.arange(len(intervals), dtype=jnp.int32))[1]
