"""Check a calibration's arguments, and take its steps."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxda.core import Covariance, Layout, StateSpaceModel
from jaxda.core.alignment import aligned, as_tree, entries_of, noise_aligned, tree_axes
from jaxda.core.arguments import (
    flag,
    function,
    instance_of,
    is_number_list,
    random_key,
    real_array,
    whole_number,
)
from jaxda.core.covariance.noise import as_covariance, noise_argument
from jaxda.core.covariance.operators import DiagonalCovariance, SpectralCovariance
from jaxda.core.distributions import Samples
from jaxda.core.evidence import Whitener
from jaxda.core.grids.fields import named_shapes
from jaxda.core.snapshots.snapshot import snapshot
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.learn.calibration.calibrated import Calibrated
from jaxda.learn.calibration.forward import HostForward, TracedForward
from jaxda.learn.calibration.schedules import Schedule
from jaxda.learn.calibration.update import Reach, Runs, Target, survivors, updated
from jaxda.localization.neighborhoods import placed
from jaxda.localization.tapers import Taper
from jaxda.models import Map
from jaxda.numerics.trees import cast_floats, is_traced
from jaxda.observe import Identity

# Far from the small numbers with which a user may have drawn the prior from the same key.
_STREAM = 0x6A79_0001
_TOO_FEW = "The forward model ran for fewer than two members"
_REMEDY = "Check it on one member, or narrow the prior to where it runs."


def calibrate(
    forward: Callable[[Any], Any],
    prior: Any,
    data: Any,
    noise: Any,
    method: Schedule,
    *,
    key: Any,
    external: bool = False,
    workers: int = 1,
    throw: bool = True,
) -> Calibrated:
    """Fit the parameters of any forward model to data, with an ensemble and no derivatives.

    The model is data = forward(parameters) + N(0, noise). It runs for every member once a step,
    and once more at the end. A member whose run fails is replaced by a copy of one that ran.

    Args:
        forward: gives a pytree like `data` from one member's parameters. NaN marks a failed run.
        prior: draws of the parameters: any pytree, with members on the leading axis of every leaf.
        data: an array or a pytree of arrays, with NaN where a value is missing. If it has the
            labels of pandas or xarray, so may `noise` and what `forward` gives, in any order.
        noise: a variance, one for each datum, a matrix over the flattened data, or a `Covariance`.
        method: `ESMDA()` for the posterior, or `EKI()` for the best fit.
        key: a random key or a seed.
        external: `forward` is not JAX code. It gets NumPy arrays, and may fail by raising.
        workers: how many threads share the members of an external model.
        throw: warn of failed runs, and raise `DivergenceError` if fewer than two members ran. If
            false, both are left in `failed`.
    """
    instance_of("method", method, Schedule, "da.ESMDA(steps=4)")
    function("forward", forward)
    prior = prior if isinstance(prior, Samples) else _prior_argument(prior)
    if prior.labels is not None:
        raise InputError("calibrate keeps no coordinates: give prior as a dict of plain arrays.")
    members = prior.layout.flatten(cast_floats(prior.ensemble, prior.dtype))
    method = cast_floats(method, prior.dtype)
    axes = tree_axes(data := as_tree(data))
    target, shape = _target(data, noise, method, prior)
    key = jax.random.fold_in(random_key(key), _STREAM)
    workers, throw = whole_number("workers", workers, 1), flag("throw", throw)

    errors = []
    if flag("external", external):
        if is_traced((members, target, method, key)):
            raise InputError("An external forward model cannot run under jit, vmap or grad.")
        host = HostForward(forward, prior.layout, shape, workers, axes)
        runs, errors = _on_host(host, target, members, method.powers(), key), host.errors
    elif workers > 1:
        raise InputError("workers share an external model's runs: pass external=True as well.")
    else:
        traced = TracedForward(function("forward", forward), prior.layout, shape, axes)
        runs = _compiled(
            *snapshot(traced, TracedForward.__call__, members),
            target,
            members,
            method.powers(),
            key,
        )

    if throw and is_traced(runs):
        runs = eqx.error_if(runs, _too_few(runs.failed).any(), f"{_TOO_FEW}. {_REMEDY}")
    elif throw:
        _report(np.asarray(runs.failed), errors[0] if errors else None)
    ensemble, predictions = prior.layout.unflatten(runs.members), shape.unflatten(runs.predicted)
    return Calibrated(ensemble, predictions, runs.misfit, runs.failed)


def _prior_argument(prior: Any) -> Samples:
    try:
        return Samples(prior)
    except InputError as error:
        raise InputError(f"prior must be an ensemble of draws of the parameters: {error}") from None


def _target(data: Any, noise: Any, method: Schedule, prior: Samples) -> tuple[Target, Layout]:
    axes, noise = tree_axes(data), as_tree(noise)
    data = jax.tree.map(
        lambda leaf: real_array("data", leaf, allow_nan=True).astype(prior.dtype),
        data,
        is_leaf=is_number_list,
    )
    shape = Layout.of(data)
    values = shape.flatten(data) if shape.size else jnp.zeros(0)
    missing = np.zeros(1, bool) if is_traced(values) else np.isnan(np.asarray(values))
    if missing.all():
        raise InputError("data holds no value to calibrate against.")
    entries = entries_of(axes, named_shapes(shape))
    noise = noise_aligned("noise", noise, tree_axes(noise), "data", axes, entries)
    noise = cast_floats(noise_argument("noise", noise, shape), prior.dtype)
    errors = as_covariance("noise", noise, shape, "the data")
    if missing.any() and isinstance(errors, SpectralCovariance):
        raise InputError("A SpectralCovariance cannot have missing data: pass noise.dense().")
    whiten = Whitener.of(values, errors)
    if not whiten.noise.is_definite():
        raise InputError("noise must be positive definite: give exact data a small variance.")
    wanted = prior._entries._replace(dim=None), entries._replace(dim=None)
    weights = aligned("localization", method.localization, "the problem", wanted, method._axes)
    return Target(values, whiten, _reach(weights, prior, errors)), shape


def _reach(localization: Taper | Array | None, prior: Samples, noise: Covariance) -> Reach | None:
    if localization is None:
        return None
    if not isinstance(noise, DiagonalCovariance):
        raise InputError(
            "Localisation weighs each datum separately, so it needs independent errors: give "
            "noise as one variance for each datum."
        )
    if not isinstance(localization, Taper):
        if localization.shape != (shape := (prior.layout.size, noise.size)):
            raise InputError(
                f"localization needs a row for each parameter and a column for each datum, "
                f"{shape}, but has shape {localization.shape}."
            )
        return Reach(jnp.broadcast_to(jnp.arange(noise.size), shape), localization)
    localization.require_every_site("calibrate updates each site on its own")
    if localization.geometry.observation_positions is None:
        raise InputError("Say where the data lie: give the taper observation_positions=.")
    if localization.geometry.grid is None and len(set(prior.layout.shapes)) > 1:
        raise InputError("Say where the parameters lie: give the taper grid=da.Grid(positions).")
    # A taper is placed on a model, and parameters are a state that stands still.
    still = StateSpaceModel(Map(lambda t, x, inputs: x, 0), Identity(1.0), prior)
    taper = placed(localization, still, noise.size, np.zeros(1), False)
    found = taper.neighborhood
    assert found is not None
    if found.owned is not None or found.factors is not None:
        raise InputError(
            "calibrate's taper takes fields on one grid, with no land, levels, variables= or "
            "global parameters. Give localization as a (parameters, data) matrix of weights."
        )
    return Reach(jnp.asarray(found.indices), taper(found.distances))


def _keys(key: PRNGKeyArray, steps: int) -> PRNGKeyArray:
    """For each round of runs, one key to replace members and one to perturb the data."""
    return jax.random.split(key, (steps + 1, 2))


def _moved(target: Target, runs: Runs, power: Array, key: PRNGKeyArray) -> Float[Array, "M n"]:
    white = jax.random.normal(key, runs.predicted.shape, runs.predicted.dtype)
    return updated(target, runs, power, white)


@eqx.filter_jit
def _compiled(
    forward: TracedForward,
    reads: Hashable,  # see `snapshot`
    target: Target,
    members: Array,
    powers: Array,
    key: PRNGKeyArray,
) -> Runs:
    """The last runs, with the failures and the misfits of every round."""

    def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (members, _), (power, keys) = carry, row
        runs = survivors(target, members, forward(members), keys[0])
        members = lax.cond(
            power > 0, lambda: _moved(target, runs, power, keys[1]), lambda: runs.members
        )
        return (members, runs.predicted), (runs.failed, runs.misfit)

    # A last round with no update, so that the forward model is compiled only once.
    rows = jnp.pad(powers, (0, 1)), _keys(key, len(powers))
    blank = jnp.zeros((len(members), len(target.data)), members.dtype)
    last, history = lax.scan(step, (members, blank), rows)
    return Runs(*last, *history)


def _on_host(
    forward: HostForward, target: Target, members: Array, powers: Array, key: PRNGKeyArray
) -> Runs:
    keys = _keys(key, len(powers))
    runs = survivors(target, members, forward(members), keys[0, 0])
    history = [(runs.failed, runs.misfit)]
    for step, power in enumerate(powers):
        if not _too_few(runs.failed):  # otherwise, further runs would be wasted
            members = _moved(target, runs, power, keys[step, 1])
            runs = survivors(target, members, forward(members), keys[step + 1, 0])
        history.append((runs.failed, runs.misfit))
    return Runs(runs.members, runs.predicted, *map(jnp.stack, zip(*history, strict=True)))


def _too_few(failed: Bool[Array | np.ndarray, "*rounds M"]) -> Any:
    return (~failed).sum(axis=-1) < 2


def _report(failed: Bool[np.ndarray, "rounds M"], error: BaseException | None) -> None:
    cause = "Their predictions were not finite."
    if error is not None:
        cause = f"The first error was {type(error).__name__}: {error}."
    if (stopped := _too_few(failed)).any():
        when = f"after step {stopped.argmax()}" if stopped.argmax() else "of the prior"
        raise DivergenceError(f"{_TOO_FEW} {when}; the others failed. {cause} {_REMEDY}") from error
    if failed.any():
        warnings.warn(
            f"{failed.sum()} of {failed.size} runs of the forward model failed, and copies of "
            f"other members took their place, so the result avoids where it fails. {cause}",
            AssimilationWarning,
            stacklevel=3,
        )
