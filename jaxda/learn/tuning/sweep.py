"""Score a grid of parameter values."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core import Cycle, Observations, StateSpaceModel
from jaxda.core.arguments import flag, random_key, real_array, whole_number
from jaxda.core.results.status import Fault, Status
from jaxda.engine.assimilator import Assimilator, FilterState, check_problem
from jaxda.engine.driver import status_of
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.learn.tuning.losses import innovation_loss, state_loss, truth_argument
from jaxda.learn.tuning.objective import with_values
from jaxda.learn.tuning.parameters import Parameter, Parts, full_path, select
from jaxda.localization.tapers import Taper
from jaxda.numerics.callbacks import unwrapped_failures
from jaxda.numerics.devices import Devices, by_shares, mesh_of, readable, sharing, splits_state
from jaxda.numerics.progress import progress_bar, show
from jaxda.scores.inputs import burn_in_argument

if TYPE_CHECKING:
    import xarray

# A CPU gains little from a large batch, and loses when iterative solvers wait for the slowest run.
_LARGEST_BATCH = {"cpu": 8, "other": 1024}
_BATCH_BYTES = 2**30


def sweep(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    grid: Mapping[str, Any],
    *,
    members: int | None = None,
    truth: Any = None,
    seeds: int | Iterable[int] = 1,
    lag: int = 0,
    burn_in: int = 0,
    batch: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    gate: Any = None,
) -> "xarray.Dataset":
    """Run every combination of the values in `grid`, once for each seed, under `vmap`.

    A run that fails has NaN scores and a `status` other than "ok"; it raises nothing.

    Args:
        model, observations, method, members: as for `assimilate`.
        grid: values by path, such as {"method.inflation": [1.0, 1.05]}; see `tune` for the paths.
        truth: the true states, for the scores that need them.
        seeds: how many, or which; the run for a seed is that of `assimilate(key=seed)`.
        lag: how many later observations the smoothed scores use.
        burn_in: how many leading times to leave out of the scores.
        batch: how many runs to make at once; by default as many as fit in about a gigabyte on
            each device.
        devices: share the runs among "all" devices of every process, so many, or those listed.
        progress: show a progress bar.
        gate: as for `assimilate`. `gated` then counts what each run left out of its likelihood.

    Returns:
        Scores and statuses, with one dimension for each path and one for the seed.
    """
    import xarray

    check_problem(model, observations, method)
    if not isinstance(grid, Mapping):
        raise InputError('grid must map paths to values, as in {"method.inflation": [1.0, 1.1]}.')
    parts, dtype, axes = Parts(model, method), model.initial.dtype, {}
    for name, values in grid.items():
        parameter, values = _axis(Parts(model, method), name, values)
        if parameter.path in axes:
            raise InputError(f"grid names {parameter.path} twice.")
        parts = parts.with_room(parameter, values.min(), values.max())
        parts = parts.with_values({parameter.path: _filled(parameter, values[:1], dtype)[0]})
        axes[parameter.path] = parameter, values
    seeds, lag = _seeds(seeds), whole_number("lag", lag, 0)
    burn_in = burn_in_argument(burn_in, len(observations))
    truth = truth_argument(truth, model, len(observations), observations.axis)
    if burn_in + lag >= len(observations):
        raise InputError(f"burn_in and lag leave none of the {len(observations)} times to score.")
    save = "ensemble" if method.has_members else None
    run = Assimilator(
        parts.model, observations, parts.method, members=members, lag=lag, save=save, gate=gate
    )

    shape = (*(len(values) for _, values in axes.values()), len(seeds))
    total = math.prod(shape)
    if splits_state(mesh := mesh_of(devices)):
        raise InputError("sweep shares whole runs among devices, and cannot split the state.")
    shares = 1 if mesh is None else mesh.size
    size = shares * _batch_size(run) if batch is None else whole_number("batch", batch, 1)
    size = -(-total // -(-total // size))  # equal batches, so that one program serves them all
    size += -size % shares
    keys, found = jnp.stack([random_key(seed) for seed in seeds]), []
    with progress_bar("Sweep", total, flag("progress", progress)) as bar:
        for first in range(0, total, size):
            *places, seed = np.unravel_index(
                np.arange(first, first + size).clip(0, total - 1), shape
            )
            values = {
                path: _filled(parameter, values[place], dtype)
                for (path, (parameter, values)), place in zip(axes.items(), places, strict=True)
            }
            with unwrapped_failures():
                found.append(jax.device_get(_score(run, values, keys[seed], truth, burn_in, mesh)))
            show(bar, min(first + size, total))

    scores, status = jax.tree.map(lambda *rows: np.concatenate(rows)[:total].reshape(shape), *found)
    causes = np.array(["ok" if fault == Fault.NONE else fault.name.lower() for fault in Fault])
    variables = {name: np.where(status.code == 0, score, np.nan) for name, score in scores.items()}
    variables |= {"status": causes[status.code], "failed_cycle": status.cycle}
    variables |= {
        name: getattr(status, name) for name in ("lost_track", "collapsed", "unconverged")
    }
    coordinates = dict(zip(grid, (values for _, values in axes.values()), strict=True))
    coordinates["seed"] = np.array(seeds)
    attributes = {"method": type(method).__name__, "members": run.members}
    return xarray.Dataset(
        {name: (list(coordinates), values) for name, values in variables.items()},
        coordinates,
        attributes | {"lag": lag, "burn_in": burn_in},
    )


def _axis(parts: Parts, name: str, values: Any) -> tuple[Parameter, np.ndarray]:
    if full_path(name) == "model.dynamics.noise" and parts.model.dynamics.noise is None:
        parts = parts.with_values({"model.dynamics.noise": 1.0})
    parameter = select(parts, name)[0]
    if parameter.path != full_path(name) or parameter.value.size != 1:
        raise InputError(f"A sweep varies single numbers, but {name} holds several.")
    real_array(name, values, allow_inf=name.endswith("half_width"))
    values = np.atleast_1d(np.asarray(values, np.float64))
    if values.ndim != 1 or not len(values) or len(set(values)) < len(values):
        raise InputError(f"{name} needs a list of different numbers, but has {values!r:.60}.")
    low, high = parameter.bounds.low, parameter.bounds.high
    if values.min() < low or values.max() > high:
        raise InputError(f"The values of {name} must lie between {low:g} and {high:g}.")
    is_observations = parameter.path == "model.observation.noise"
    if values.min() == 0 and (parameter.bounds.open or is_observations):
        raise InputError(f"The values of {name} must be positive.")
    taper = parameter.owner
    if isinstance(taper, Taper) and taper.has_chosen_room and values.max() > taper.max_half_width:
        raise InputError(f"The values of {name} exceed max_half_width, {taper.max_half_width:g}.")
    return parameter, values


def _filled(parameter: Parameter, values: np.ndarray, dtype: Any) -> np.ndarray:
    return values.astype(dtype).reshape(-1, *parameter.value.shape)


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, numbers.Number) or not isinstance(seeds, Iterable):
        return list(range(whole_number("seeds", seeds, 1)))
    listed = [whole_number("Each seed", seed, 0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a count or a list of different seeds, but is {listed}.")
    return listed


def _batch_size(run: Assimilator) -> int:
    """From a generous estimate of one run's memory: its window, its transforms and its records."""
    belief = jax.eval_shape(lambda: run.init(0).belief)
    numbers = 32 * sum(leaf.size for leaf in jax.tree.leaves(belief))
    if hasattr(run.method, "localization"):
        numbers += 16 * run.members**2 * run.window.slots
    assert run.cycles.value is not None
    numbers += 4 * run.cycles.value.size + 16 * len(run.cycles.time)
    largest = _LARGEST_BATCH["cpu" if jax.default_backend() == "cpu" else "other"]
    return max(1, min(largest, _BATCH_BYTES // (8 * numbers)))


@eqx.filter_jit
def _score(
    run: Assimilator,
    values: dict[str, Any],
    keys: PRNGKeyArray,
    truth: Float[Array, "T n"] | None,
    burn_in: int,
    mesh: Mesh | None,
) -> tuple[dict[str, Array], Status]:
    layout, lag = run.model.initial.layout, run.window.lag

    def one(values: dict[str, Array], key: PRNGKeyArray) -> tuple[dict[str, Array], Status]:
        varied = with_values(run, values)
        step = varied.step

        def body(state: FilterState, cycle: Cycle) -> tuple[FilterState, tuple]:
            number = state.cycles_done
            state, record = step(state, cycle)
            found = {"spread": jnp.sqrt(layout.flatten(record.filtered.variance).mean())}
            if record.innovation is not None:
                found["observation_crps"] = innovation_loss("observation_crps", record)
            for prefix, marginal, age in (
                ("", record.filtered, 0),
                ("smoothed_", record.smoothed, lag),
            ):
                if truth is not None and marginal is not None:
                    true = truth[jnp.maximum(number - age, 0)]
                    for name in ("rmse", "crps"):
                        found[prefix + name] = state_loss(name, marginal, true, layout, fair=False)
            return state, (found, record)

        found, records = lax.scan(body, varied.init(key), run.cycles)[1]
        scores = {
            name: series[burn_in + lag * name.startswith("smoothed_") :].mean()
            for name, series in found.items()
        }
        scores["log_likelihood"] = records.log_likelihood[burn_in:].sum()
        if records.gross is not None:
            left_out = ~jnp.isnan(records.gross.innovation[burn_in:])
            scores["gated"] = left_out.sum(dtype=records.log_likelihood.dtype)
        return scores, status_of(records)

    with sharing(mesh):
        return readable(by_shares(jax.vmap(one), values, keys), mesh)
