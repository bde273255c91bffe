"""A diffusion conditioned on both of its ends."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda import observe
from jaxda.core import (
    Cycle,
    Dynamics,
    Estimate,
    Gaussian,
    Inputs,
    Layout,
    Problem,
    State,
    StateSpaceModel,
    TimeAxis,
)
from jaxda.core.alignment import tree_aligned, tree_axes
from jaxda.core.arguments import flag, one_of, random_key, real_tree
from jaxda.core.covariance.pseudo_inverse import CUTOFF
from jaxda.core.ensemble import effective_size, moments, normalize
from jaxda.core.record_parts import covariate
from jaxda.core.results.status import Fault, Status, enforce, first_fault
from jaxda.core.timing.schedule import plan_cycles, step_axis
from jaxda.engine.beliefs.belief import Marginal
from jaxda.engine.checks import problem_checks
from jaxda.engine.user_code import as_it_reads_now
from jaxda.errors import AssimilationWarning, InputError
from jaxda.numerics.callbacks import finished
from jaxda.numerics.trees import all_finite, cast_floats, first_row, is_traced
from jaxda.smoothers.bridge_sampler import Interval, Sampler

_COLLAPSED_ESS = 1.5
_FEWEST_TO_JUDGE = 4


class Bridges(Estimate):
    """The law of the state at every model step, given the first and the last.

    Attributes:
        ensemble, log_weights: with `save="ensemble"`, the paths, (steps + 1, bridges, ...), and
            their normalised log-weights, the same in every row.
        ess: the effective number of bridges.
        status: whether the run failed.
    """

    ess: Float[Array, ""]
    status: Status


def conditioned_diffusion(
    dynamics: Dynamics,
    start: Any,
    end: Any,
    times: Any,
    *,
    key: Any,
    bridges: int = 100,
    proposal: str = "residual",
    inputs: Any = None,
    cutoff: Any = CUTOFF,
    batch: int | None = None,
    save: str | None = None,
    time_unit: Any = None,
    throw: bool = True,
) -> Bridges:
    """Draw paths of a model from one state to another (Delyon and Hu 2006).

    A path follows dx = (f(x) + (aim - x) / (T - t)) dt + sigma(x) dB, and is weighted by the
    density of the model's steps over that of its own. Unlike Girsanov's formula, that ratio has no
    bias from the step. It works under `jit`, `vmap` and `grad`.

    Args:
        dynamics: a model with noise. A step is taken as its noise-free step plus Gaussian noise.
        start: the state at the first time.
        end: the state at the second.
        times: those two times or dates.
        key: a random key or a seed.
        bridges: how many paths to draw.
        proposal: "delyon_hu" aims at `end`. "residual" aims at the noise-free path from `start`,
            shifted so that it arrives at `end`; its weights are more even where there is much
            drift. Both converge to the same law.
        inputs: the covariates that hold over the interval.
        cutoff: modes of the noise with less than this share of the largest one's variance are
            pulled but not weighed.
        batch: how many paths to hold at a time. It bounds the memory and changes no result.
        save: "ensemble" keeps the paths, and so holds them all.
        time_unit: as in `Observations`.
        throw: raise `DivergenceError` if a path is not finite, and warn if the weights collapse.
    """
    end = tree_aligned("end", end, "start", dict(tree_axes(start)))
    start, end = real_tree("start", start), real_tree("end", end)
    if (layout := Layout.of(start)) != Layout.of(end):
        raise InputError(f"start has shape {layout}, but end has shape {Layout.of(end)}.")
    axis = TimeAxis.parse(times, time_unit)
    if len(axis) != 2:
        raise InputError(f"times must be those of start and of end, but there are {len(axis)}.")
    keep = save is not None and bool(one_of("save", save, ("ensemble",)))
    model = StateSpaceModel(dynamics, observe.Identity(), Gaussian(start, 0.0))
    inputs = jax.tree.map(covariate, inputs)
    model, ends, inputs = cast_floats((model, (start, end), inputs), model.initial.dtype)
    rows = jax.tree.map(lambda leaf: leaf[None], inputs)
    cycles = plan_cycles(dynamics, axis[1:], float(axis.values[0]), rows)
    batch = bridges if keep else batch
    sampler = Sampler.of(
        model, cycles, inputs, bridges=bridges, batch=batch, proposal=proposal, cutoff=cutoff
    )
    problem_checks.resolvable_times(model, cycles, axis.values)
    arguments = as_it_reads_now(model, cycles), cycles, inputs, sampler, ends, keep, random_key(key)
    marginals, ess, status = finished(lambda: _run(*arguments), dynamics.on_host)
    if flag("throw", throw):
        marginals, ess = enforce(status, axis[1:], (marginals, ess))
        warn_of_collapse(ess, sampler.bridges)
    return Bridges(step_axis(cycles, axis[1:], True)[0], *marginals, ess=ess, status=status)


def warn_of_collapse(ess: Float[Array, "..."], bridges: int) -> None:
    if is_traced(ess) or bridges < _FEWEST_TO_JUDGE:
        return
    if count := np.sum(np.asarray(ess) < _COLLAPSED_ESS):
        warnings.warn(
            f"The bridges' weights collapsed onto one path in {count} of {ess.size} intervals, so "
            "the law there is little better than the proposal's. Try more bridges, or a larger "
            "cutoff to weigh fewer modes.",
            AssimilationWarning,
            stacklevel=3,
        )


@eqx.filter_jit
def _run(
    model: StateSpaceModel,
    cycles: Cycle,
    inputs: Inputs,
    sampler: Sampler,
    ends: tuple[State, State],
    keep: bool,
    key: PRNGKeyArray,
) -> tuple[Marginal, Float[Array, ""], Status]:
    cycle = first_row(cycles)
    interval = Interval(Problem(model, cycle), cycle, inputs, sampler)
    layout, paths, log_weights = model.initial.layout, None, None
    start, end = map(layout.flatten, ends)
    if keep:
        numbers = jnp.arange(sampler.bridges, dtype=jnp.int32)
        paths, log_weights = interval.draw_many(start, end, interval.aims(start, end), key, numbers)
        log_weights, _ = normalize(log_weights)
        (mean, variance), ess = moments(paths, log_weights), effective_size(log_weights)
        paths = jnp.insert(paths.swapaxes(0, 1), 0, start, axis=0)
        log_weights = jnp.broadcast_to(log_weights, paths.shape[:2])
    else:
        (mean, variance), ess = interval.summarize(start, end, key)
    mean, variance = jnp.concatenate([start[None], mean]), jnp.pad(variance, ((1, 0), (0, 0)))
    fault = first_fault((~all_finite(mean + variance + ess), Fault.FORECAST))
    saved = frozenset(["ensemble"] * keep)
    marginals = Marginal(mean, variance, paths, log_weights).kept(saved, layout)
    return marginals, ess, Status.of(fault[None])
