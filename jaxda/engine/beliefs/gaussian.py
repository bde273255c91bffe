"""A Gaussian belief in square-root form, with the links that smoothing needs.

The state at each time is mean + factor u, with u standard normal under the filter. A link gives
that u in terms of the next time's: u = shift + gain u_next + residual e. Forecasts and analyses
change these coordinates by orthogonal and triangular factors only, so the Rauch-Tung-Striebel
pass is a chain of products: it inverts no covariance, and singular ones need no special case.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxda.core import Scalar
from jaxda.core.angles import nearest
from jaxda.core.evidence import Whitener
from jaxda.core.grids.state_space import state_periods
from jaxda.core.results.status import Fault, first_fault
from jaxda.core.timing.schedule import Stepping
from jaxda.engine.beliefs.belief import Belief, Diagnostics, Marginal, Window
from jaxda.engine.beliefs.linearization import Linearize, expand
from jaxda.engine.context import Context
from jaxda.numerics.algebra import ridge
from jaxda.numerics.algebra.linalg import (
    compress_factor,
    full_precision,
    square_factor,
    square_product,
)
from jaxda.numerics.trees import all_finite


class Link(NamedTuple):
    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]
    shift: Float[Array, " n"]
    gain: Float[Array, "n n"]
    residual: Float[Array, "n n"]


def _put(place: Int[Array, ""], ring: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(ring, row, place, 0, allow_negative_indices=False)


@full_precision
def gaussian_marginal(mean: Float[Array, " n"], factor: Float[Array, "n n"]) -> Marginal:
    return Marginal(mean, jnp.sum(factor**2, axis=1), covariance=square_product(factor, factor.T))


@full_precision
def step_back(later: tuple[Array, Array], link: Link) -> tuple[Array, Array]:
    """The smoothed mean and factor of u at the link's time, from those at the next."""
    center = link.shift + link.gain @ later[0]
    return center, square_factor(jnp.hstack([square_product(link.gain, later[1]), link.residual]))


@full_precision
def smoothed_by(link: Link, center: Float[Array, " n"], spread: Float[Array, "n n"]) -> Marginal:
    return gaussian_marginal(link.mean + link.factor @ center, square_product(link.factor, spread))


def _with_noise(moved: Float[Array, "n n"], noise: Float[Array, "n k"]) -> tuple[Array, ...]:
    """The factor of moved u + noise e, and the gain and residual of u's link to it."""
    factor, kept, dropped = compress_factor(jnp.hstack([moved, noise]))
    return factor, kept[: len(moved)], dropped[: len(moved)]


class GaussianBelief(Belief):
    """A Gaussian over the lag window, whose present is mean + factor u with u standard normal.

    `advance` and `analyzed` take functions to be linear about the mean, unless they are given
    `linearize(function, size)`. That gets a function of `size` standard normal numbers v, and
    returns `center`, `slopes` and `scatter` such that function(v) is about
    center + slopes v + scatter e, for further standard normal numbers e.
    """

    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]
    # A ring costs the same per cycle however long it is, so that lag="all" takes linear time.
    links: Link
    newest: Int[Array, ""]  # the place of the latest link
    shape: Window = eqx.field(static=True)

    @staticmethod
    def of(mean: Float[Array, " n"], factor: Float[Array, "n k"]) -> "GaussianBelief":
        factor = square_factor(factor)
        link = Link(mean, factor, mean, factor, factor)
        links = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), link)
        return GaussianBelief(
            mean=mean, factor=factor, links=links, newest=jnp.int32(0), shape=Window()
        )

    @staticmethod
    def initial(context: Context) -> "GaussianBelief":
        """The mean and covariance of the model's initial law."""
        return GaussianBelief.of(*context.problem.model.initial.mean_and_factor())

    @property
    def lag(self) -> int:
        return self.shape.lag

    def in_order(self) -> Link:
        if self.lag == 0:
            return self.links
        return jax.tree.map(lambda leaf: jnp.roll(leaf, -1 - self.newest, axis=0), self.links)

    def with_lag(self, lag: int, by_steps: bool = False) -> Self:
        def resize(leaf: Array) -> Array:
            padding = jnp.zeros((max(lag - self.lag, 0), *leaf.shape[1:]), leaf.dtype)
            return jnp.concatenate([padding, leaf[max(self.lag - lag, 0) :]])

        links = jax.tree.map(resize, self.in_order())
        return replace(self, links=links, newest=jnp.int32(lag - 1), shape=Window(lag, by_steps))

    def present(self) -> Marginal:
        return gaussian_marginal(self.mean, self.factor)

    def oldest(self, count: int) -> Marginal:
        def back(later: tuple[Array, Array], link: Link) -> tuple[tuple, tuple]:
            earlier = step_back(later, link)
            return earlier, earlier

        standard = jnp.zeros_like(self.mean), jnp.eye(len(self.mean), dtype=self.mean.dtype)
        links = self.in_order()
        _, coordinates = lax.scan(back, standard, links, reverse=True)
        wanted = jax.tree.map(lambda leaf: leaf[:count], (links, *coordinates))
        past = jax.vmap(smoothed_by)(*wanted)
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a, b[None]])[:count], past, self.present()
        )

    def advance(self, context: Context, linearize: Linearize | None = None) -> Self:
        """Run the model to the cycle's time, linearising each of its steps."""
        cycle = context.cycle
        if not self.shape.by_steps:
            return self._link(context, linearize)

        def one_step(index: Array, belief: Self) -> Self:
            start = cycle.start + index.astype(cycle.start.dtype) * cycle.step_size
            single = replace(cycle, start=start, stepping=Stepping(1, regular=True, skips=False))
            return belief._link(replace(context, cycle=single), linearize)

        longer = self.with_lag(self.lag + cycle.stepping.bound, by_steps=True)
        return cycle.stepping.repeat(one_step, cycle.steps, longer)

    @full_precision
    def _link(self, context: Context, linearize: Linearize | None) -> Self:
        """Take the cycle's steps, and join their two ends by one link."""
        n, dtype = len(self.mean), self.mean.dtype
        problem, cycle = context.problem, context.cycle
        periods = state_periods(problem.model)

        def step(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, factor, gain, residual = carry
            move = partial(problem.step, cycle=cycle, index=index, inputs=context.inputs)
            mean, factor, noise = expand(move, mean, factor, problem.white_size, linearize, periods)
            if noise.size == 0:
                return mean, factor, gain, residual
            factor, kept, dropped = _with_noise(factor, noise)
            if cycle.stepping.bound == 1:  # there is no earlier step to join this one to
                return mean, factor, kept, square_factor(dropped)
            lost = jnp.hstack([residual, gain @ dropped])
            return mean, factor, gain @ kept, square_factor(lost)

        start = self.mean, self.factor, jnp.eye(n, dtype=dtype), jnp.zeros((n, n), dtype)
        mean, factor, gain, residual = cycle.stepping.repeat(step, cycle.steps, start)
        return self._followed_by(mean, factor, gain, residual)

    def followed_by(self, mean: Float[Array, " n"], factor: Float[Array, "n n"]) -> Self:
        """The belief with a new present, which is independent of its past."""
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        return self._followed_by(mean, factor, jnp.zeros_like(identity), identity)

    @full_precision
    def _mapped(self, mean: Array, matrix: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Self:
        """After a linear step that arrives at this mean, and whose noise has this factor."""
        return self._followed_by(mean, *_with_noise(matrix @ self.factor, noise))

    def _followed_by(self, mean: Array, factor: Array, gain: Array, residual: Array) -> Self:
        if self.lag == 0:
            return replace(self, mean=mean, factor=factor)
        newest = (self.newest + 1) % self.lag
        link = Link(self.mean, self.factor, jnp.zeros_like(mean), gain, residual)
        links = jax.tree.map(partial(_put, newest), self.links, link)
        return replace(self, mean=mean, factor=factor, links=links, newest=newest)

    @full_precision
    def conditioned(self, shift: Float[Array, " n"], spread: Float[Array, "n n"]) -> Self:
        """The whole window, once the present's u is known to be N(shift, spread spread')."""
        links, newest = self.links, self.newest
        if self.lag:
            gain = links.gain[newest]
            # A fused product would read the ring while it is written, and so make XLA copy it.
            links = links._replace(
                shift=_put(newest, links.shift, links.shift[newest] + gain @ shift),
                gain=_put(newest, links.gain, gain @ spread),
            )
        mean = self.mean + self.factor @ shift
        return replace(self, mean=mean, factor=square_product(self.factor, spread), links=links)

    @full_precision
    def analyzed(
        self, context: Context, linearize: Linearize | None = None
    ) -> tuple[Self, Diagnostics]:
        """The Kalman update by the cycle's observation."""
        # Without a value, angles stay in the operator's own turn, and only their center is moved.
        periods, blank = context.problem.periods(context.cycle), replace(context.cycle, value=None)
        predicted, slopes, scatter = expand(
            lambda x, _: context.problem.predict(x, blank),
            self.mean,
            self.factor,
            0,
            linearize,
            periods,
        )
        predicted = predicted if periods is None else nearest(predicted, context.value, periods)
        scatter = square_factor(scatter) if scatter.shape[1] > len(scatter) else scatter
        responses, n = jnp.hstack([slopes, scatter]).T, len(self.mean)
        variance, spread = jnp.sum(responses**2, axis=0), jnp.sum(self.factor**2, axis=1)
        noise = context.problem.noise_near(context.cycle, self.mean, spread, variance)
        whiten = Whitener.of(context.value, noise)
        design, innovation = whiten(responses).T, whiten(context.value - predicted)
        found = ridge.solve(design, innovation[:, None])
        return self.conditioned(
            found.solution[:n, 0], square_factor(found.spread[:n])
        ), Diagnostics(
            log_likelihood=whiten.log_normalizers().sum() - (found.cost[0] + found.log_det) / 2,
            expected=(predicted, variance),
            fault=first_fault((~(all_finite(design) & all_finite(innovation)), Fault.OBSERVATION)),
        )

    def inflated(self, factor: Scalar) -> Self:
        """With the present's standard deviations multiplied by `factor`."""
        return replace(self, factor=factor * self.factor)

    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.mean) & all_finite(self.factor)
