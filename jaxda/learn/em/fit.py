"""Learn the noises, and the dynamics too, by expectation-maximisation."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxda.core import Estimate, Observations, StateSpaceModel
from jaxda.core.arguments import flag, instance_of, one_of, random_key, static_float, whole_number
from jaxda.core.covariance.noise import model_noise_argument, noise_argument
from jaxda.core.labelled_parts import part_axes, with_labelled
from jaxda.core.observations import check_records
from jaxda.core.observer import GaussianObserver
from jaxda.errors import InputError
from jaxda.learn.em.catalog_update import Learner
from jaxda.learn.em.first_model import first_guess, shortest_step
from jaxda.learn.em.kalman_em import Solved, kalman_em
from jaxda.learn.em.noise_update import STRUCTURES, Structures, compact
from jaxda.learn.em.stochastic_em import (
    Sampler,
    Schedule,
    on_own_clock,
    stochastic_em,
    with_dynamics,
)
from jaxda.models import Analog, Linear
from jaxda.models.affine import Affine
from jaxda.models.analog.dynamics import REGRESSIONS
from jaxda.models.analog.metric import metric_of
from jaxda.numerics.progress import progress_bar, show
from jaxda.numerics.trees import is_traced, with_fields
from jaxda.smoothers.chain import Chain, Noises, build_chain
from jaxda.smoothers.path_sampling import summarize

_KALMAN_ITERATIONS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` learned.

    Attributes:
        model: the fitted model, for `assimilate`, `sample_paths`, `forecast` and `simulate`.
        smoothed: the state given the learning record; a list if several records were given.
            Its `ensemble` holds the paths of the last `keep` iterations, unless EM was exact.
            It is not saved, so after `load_fit` it is None.
        model_noises: Q before the first iteration and after each.
        observation_noises: R likewise; None if the observations have no constant R.
        neighbors: the k of each iteration, for `Analog` dynamics.
        log_likelihoods: before the first iteration and after each, with the Kalman smoother.
    """

    model: StateSpaceModel
    smoothed: Any
    model_noises: Float[np.ndarray, "iterations+1 n n"]
    observation_noises: Float[np.ndarray, "iterations+1 p p"] | None
    neighbors: np.ndarray | None = None
    log_likelihoods: np.ndarray | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load_fit` reads."""
        from jaxda.learn.em.fit_file import save_fit

        save_fit(self, Path(path))

    def __repr__(self) -> str:
        dynamics, errors = self.model.dynamics, getattr(self.model.observation, "noise", None)
        return (
            f"Fit({type(dynamics).__name__}, {len(self.model_noises) - 1} iterations, "
            f"Q={dynamics.noise}, R={errors})"
        )


def fit(
    model: StateSpaceModel | Literal["analog", "linear"],
    observations: Observations | Sequence[Observations],
    *,
    key: Any = None,
    smoother: Literal["cpf-bs", "enks", "kalman"] | None = None,
    model_noise: Any = "diagonal",
    observation_noise: Any = None,
    update: bool | None = None,
    iterations: int = 150,
    keep: int | None = None,
    members: int | None = None,
    paths: int = 5,
    k: int | None = None,
    regression: Literal["linear", "constant"] | None = None,
    metric: Any = None,
    exclude: int = 5,
    max_catalog: int = 50_000,
    dt: float | None = None,
    progress: bool | str = False,
) -> Fit:
    """Estimate the noise covariances Q and R, and the dynamics if they are unknown.

    Each iteration smooths the record with the present model, and then sets the model to what best
    explains the smoothed paths (Chau, Ailliot and Monbet). It cannot be traced.

    Args:
        model: a model, whose noises are the first guess. Or none, for columns that observe the
            state directly: "linear" learns x' = A x + B inputs + b, and "analog" starts from that
            and learns `Analog` dynamics (npSEM).
        observations: a record, or a list or a stack of separate records of one system.
        key: a random key or a seed; the Kalman smoother needs none.
        smoother: "cpf-bs" (the default), "enks", or "kalman" (the default for "linear").
        model_noise: the form of Q: "scalar", "diagonal" or "full". "fixed" keeps the model's own,
            and a variance, vector or matrix fixes it there.
        observation_noise: likewise for R. By default "diagonal"; "scalar" for a network that
            changes; "fixed" where the observations carry their own noise or have a `Likelihood`.
        update: learn the dynamics again at each iteration: the catalogue of an `Analog`, or with
            "kalman" the matrices. By default, only for "analog" and "linear". Without it, the
            catalogue of "analog" is the noisy record itself.
        iterations: how many to run.
        keep: over how many final iterations Q, R and the paths are averaged; by default a third.
        members: particles (default 10) or EnKS members (default 20).
        paths: how many paths each iteration draws.
        k, regression, metric: as in `Analog`, for the catalogues that are learned. A "learned"
            metric is that of the first of them.
        exclude: while learning, a step ignores the examples less than this many steps from it.
        max_catalog: the most pairs that a learned catalogue holds.
        dt: the step of "analog" and "linear"; by default, the shortest between two times.
        progress: show a progress bar; a string is its label.
    """
    if isinstance(observations, Observations) and observations._is_stack:
        observations = observations.unstack()
    several = isinstance(observations, list | tuple)
    records: Any = list(observations) if several else [observations]  # pyright: ignore
    check_records(records)
    if is_traced((model, records, key)):
        raise InputError("fit loops on the host, so it cannot run under jit, vmap or grad.")
    kind = one_of("model", model, ("analog", "linear")) if isinstance(model, str) else None
    method = smoother or ("kalman" if kind == "linear" else "cpf-bs")
    method = one_of("smoother", method, ("cpf-bs", "enks", "kalman"))
    update = kind is not None if update is None else flag("update", update)
    iterations = whole_number("iterations", iterations, 1)
    keep = -(-iterations // 3) if keep is None else min(whole_number("keep", keep, 1), iterations)
    members = (20 if method == "enks" else 10) if members is None else members
    sampler = Sampler(method, whole_number("members", members, 2), whole_number("paths", paths, 1))

    given = [None if isinstance(v, str) else v for v in (model_noise, observation_noise)]
    if isinstance(model, str):
        if records[0].positions is not None:
            raise InputError(
                f'"{model}" takes each column for one entry of the state, but these observations '
                "have positions that change. Give a model with a grid."
            )
        step = shortest_step(records) if dt is None else static_float("dt", dt)
        start = first_guess(records, step, *given)
    elif dt is not None:
        raise InputError('dt applies to "analog" and "linear"; a model has its own.')
    else:
        start = with_noises(model, *given)
    chain, rows = build_chain(start, records)
    structures = _structures(chain, model_noise, observation_noise, kind is not None)
    _check_method(chain, sampler, kind, update)
    analog = start.dynamics if isinstance(start.dynamics, Analog) else None
    learner = Learner(
        None if k is None else whole_number("k", k, 1),
        one_of("regression", regression or getattr(analog, "regression", "linear"), REGRESSIONS),
        whole_number("exclude", exclude, 0),
        analog is not None and analog.exact,
        whole_number("max_catalog", max_catalog, 100),
        getattr(analog, "metric", None) if metric is None else metric,
    )

    if metric is not None and kind != "analog" and not (update and analog is not None):
        raise InputError('metric applies to catalogues that are learned, as with "analog".')

    if method == "kalman":
        with _counter(progress, "Kalman EM", iterations) as done:
            solved = kalman_em(chain, structures, update, iterations, done)
        smoothed = [
            _exact_estimate(start, solved, *pair) for pair in zip(records, rows, strict=True)
        ]
        fitted = _fitted(start, solved.chain, solved.history[-1], structures)
        histories = _stack(solved.history)
        return Fit(
            fitted, smoothed if several else smoothed[0], *histories, None, solved.log_likelihoods
        )

    key, noises, reference = random_key(key), chain.noises(), None
    if kind == "analog":
        solved = kalman_em(chain, structures, True, _KALMAN_ITERATIONS, lambda: None)
        noises, reference = solved.history[-1], solved.moments.means
        first = np.asarray(reference if update else chain.values)[:, None]
        # As many copies as later catalogues have paths, so that one program serves them all.
        first = np.repeat(first, sampler.paths if update else 1, axis=1)
        chain = with_dynamics(chain, learner(chain, first))
        learner = learner._replace(metric=cast(Analog, chain.model.dynamics).metric)
    elif isinstance(metric, str) and analog is not None:
        learner = learner._replace(metric=metric_of(metric, analog.catalog, learner.exclude))
    if update or kind is not None:
        chain = on_own_clock(chain)
    with _counter(progress, "npSEM" if update else "Stochastic EM", iterations) as done:
        plan = sampler, learner if update else None, Schedule(iterations, keep, done)
        sampled = stochastic_em(chain, noises, reference, structures, *plan, key)
    layout = start.initial.layout
    smoothed = [
        Estimate(
            *summarize(record.axis, layout, jnp.asarray(sampled.draws[places])),
            _axes=start.initial._axes,
        )
        for record, places in zip(records, rows, strict=True)
    ]
    mean = jax.tree.map(lambda *last: np.mean(last, axis=0), *sampled.history[-keep:])
    fitted = _fitted(start, sampled.chain, mean, structures, learned=update or kind is not None)
    neighbors = np.array(sampled.neighbors) if sampled.neighbors else None
    return Fit(fitted, smoothed if several else smoothed[0], *_stack(sampled.history), neighbors)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def with_noises(model: Any, model_noise: Any, observation_noise: Any) -> StateSpaceModel:
    """The model with these noises, checked; None leaves one as it is."""
    instance_of("model", model, StateSpaceModel, 'a da.StateSpaceModel, "analog" or "linear"')
    if model_noise is not None:
        noise = model_noise_argument(model_noise)
        model = eqx.tree_at(lambda m: m.dynamics.noise, model, noise, is_leaf=_is_none)
        if axes := part_axes(noise=model_noise):
            model = replace(model, dynamics=with_fields(model.dynamics, _axes=axes))
    if observation_noise is not None:
        if not isinstance(model.observation, GaussianObserver):
            raise InputError("A Likelihood has no observation_noise to set. Leave the option out.")
        noise = noise_argument("observation_noise", observation_noise)
        axes = dict(part_axes(noise=observation_noise))
        model = with_fields(
            model, observation=with_labelled(model.observation, {"noise": noise}, axes)
        )
    return model


def _structures(
    chain: Chain, model_noise: Any, observation_noise: Any, guessed: bool
) -> Structures:
    first = chain.noises()
    constant, moving = first.observation is not None, chain.nodes.cycle.network is not None
    if observation_noise is None:
        observation_noise = ("scalar" if moving else "diagonal") if constant else "fixed"
    elif (
        moving and isinstance(observation_noise, str) and observation_noise in ("diagonal", "full")
    ):
        raise InputError(
            "The observations' positions change, so a column is no one instrument. Use "
            'observation_noise="scalar".'
        )
    elif not constant and not (isinstance(observation_noise, str) and observation_noise == "fixed"):
        raise InputError(
            "observation_noise cannot be learned or set when the observations carry their own "
            "noise or have a Likelihood. Leave the option out."
        )
    forms = []
    for name, value, exists in (
        ("model_noise", model_noise, True),
        ("observation_noise", observation_noise, constant),
    ):
        named = isinstance(value, str)
        forms.append(one_of(name, value, STRUCTURES) if named else "fixed")
        if guessed and exists and named and value == "fixed":
            raise InputError(
                f'{name}="fixed" needs a model. Give the value itself: {name}=0.1, say.'
            )
    if np.isnan(chain.values).all() or np.all(chain.nodes.fresh):
        raise InputError(
            "There is nothing to learn from: it takes two times and some observed value."
        )
    return Structures.of(forms[0], forms[1], first)


def _check_method(chain: Chain, sampler: Sampler, kind: str | None, update: bool) -> None:
    dynamics = chain.model.dynamics
    if sampler.smoother == "kalman":
        if (
            kind == "analog"
            or not isinstance(dynamics, Linear | Affine)
            or callable(dynamics.matrix)
            or chain.operator() is None
        ):
            raise InputError(
                'smoother="kalman" needs models.Linear or "linear", with a constant matrix, '
                "observed through Identity, Subset or observe.Linear at positions that do not "
                'change. Use "cpf-bs" or "enks".'
            )
    elif kind == "linear":
        raise InputError('"linear" is fitted exactly: leave smoother out.')
    elif update and kind is None and not isinstance(dynamics, Analog):
        raise InputError(
            f'update=True relearns Analog dynamics, or linear ones with smoother="kalman", but the '
            f"model's are {type(dynamics).__name__}. To learn their parameters, use da.tune."
        )
    if sampler.smoother == "enks":
        if not isinstance(chain.model.observation, GaussianObserver):
            raise InputError('The EnKS cannot use a Likelihood: use smoother="cpf-bs".')
        if sampler.paths > sampler.members:
            raise InputError(f"The EnKS has {sampler.members} members, so paths cannot be more.")


@contextmanager
def _counter(shown: bool | str, label: str, total: int) -> Iterator[Callable[[], None]]:
    """A function to call after each iteration."""
    if isinstance(shown, str):
        label = shown
    elif not flag("progress", shown):
        yield lambda: None
        return
    numbers = iter(range(1, total + 1))
    with progress_bar(label, total) as bar:
        yield lambda: show(bar, next(numbers))


def _stack(history: list[Noises]) -> tuple[np.ndarray, np.ndarray | None]:
    return jax.tree.map(lambda *rows: np.stack(rows), *history)


def _exact_estimate(
    model: StateSpaceModel, solved: Solved, record: Observations, rows: np.ndarray
) -> Estimate:
    means, covariances = (np.asarray(part)[rows] for part in solved.moments[:2])
    moments = means, np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0)
    mean, variance = (model.initial.layout.unflatten(jnp.asarray(part)) for part in moments)
    return Estimate(
        record.axis,
        mean,
        variance,
        None,
        None,
        jnp.asarray(covariances),
        gaussian=True,
        _axes=model.initial._axes,
    )


def _fitted(
    start: StateSpaceModel, chain: Chain, noises: Noises, forms: Structures, learned: bool = False
) -> StateSpaceModel:
    dynamics = chain.model.dynamics
    if learned and isinstance(dynamics, Analog):
        # The window served the learning record alone; on new data it would only drop examples.
        options = {"k": dynamics.k, "regression": dynamics.regression, "exact": dynamics.exact}
        dynamics = Analog(
            dynamics.catalog, dynamics.noise, dynamics.dt, metric=dynamics.metric, **options
        )
    values = [
        None if matrix is None or form == "fixed" else compact(matrix, form)
        for matrix, form in zip(noises, forms[:2], strict=True)
    ]
    return with_noises(replace(start, dynamics=dynamics), *values)
