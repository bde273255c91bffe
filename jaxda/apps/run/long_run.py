"""Run an experiment a stretch of times at a time, with its results streamed to disk."""

import math
import re
import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxda.apps.run.journal import Journal
from jaxda.apps.run.result_joining import first_change, stacked_inputs
from jaxda.core import Observations, Result
from jaxda.core.results.conventions import text_labels, unit_attributes
from jaxda.core.results.status import enforce
from jaxda.engine.assimilator import Assimilator, Lag
from jaxda.engine.driver import assimilate
from jaxda.engine.run_plan import plan_run
from jaxda.errors import InputError
from jaxda.io.experiment.loading import Experiment
from jaxda.numerics import limits
from jaxda.numerics.devices import Devices
from jaxda.numerics.progress import as_part_of, progress_bar
from jaxda.numerics.trees import with_fields

_STRETCH_BYTES = 2**28
_STRETCH_OPERATIONS = 5e10  # roughly a minute of one core
_MOST_CHECKPOINTS = 1000


def run_to_file(
    experiment: Experiment,
    journal: Journal,
    *,
    resume: bool,
    stretch: int | None,
    devices: Devices,
    progress: bool,
    say: Callable[[str], None],
) -> bool:
    """Assimilate the rows that the journal lacks, and write its result. False if it lacks none."""
    observations, total = experiment.observations, len(experiment.observations)
    with journal.opened():
        journal.resume() if resume else journal.start_anew()
        done = _rows_done(experiment, journal)
        if resume and journal.state is None:
            say("There is no checkpoint, so the run starts from the first row.")
        elif journal.state is not None:
            say(f"Resuming after time {journal.state.axis.label(-1)}; rows to go: {total - done}.")
        if done < total:
            run = _checked(experiment, journal, done, devices)
            stretch = stretch or _stretch(run, experiment.options)
            model, method = experiment.model, experiment.method
            options = experiment.options | {
                "devices": devices,
                "progress": progress,
                "throw": False,
            }
            with progress_bar(type(method).__name__, total, progress) as bar:
                for first in range(done, total, stretch):
                    rows = observations[first : first + stretch]
                    with as_part_of(bar, first), experiment.running():
                        result = assimilate(model, rows, method, resume=journal.state, **options)
                        jax.block_until_ready(result)
                    if not result.status.ok:
                        failed = replace(result.status, cycle=result.status.cycle + first)
                        enforce(failed, observations.axis, None)
                    journal.add(_dataset(experiment, result, rows), result.state, result.status)
        if not journal.entry.pieces:
            return False
        journal.finish()
        return True


def _rows_done(experiment: Experiment, journal: Journal) -> int:
    if journal.state is None:
        return 0
    axis, earlier = experiment.observations.axis, journal.state.axis
    if (axis.unit is None) != (earlier.unit is None):
        raise InputError(
            f"The times in {experiment.file} and in the checkpoint must both be dates, or both "
            "numbers. Run without --resume to start again."
        )
    done = int(np.searchsorted(axis.labels, earlier.labels[-1], side="right"))
    if (time := first_change(journal.pieces, experiment.observations, done)) is not None:
        again = f"delete the folder {journal.folder}" if journal.entry.pieces else "drop --resume"
        raise InputError(
            f"{experiment.file} has changed at time {time}, which the checkpoint has passed. A run "
            f"can go on only with later rows: put the earlier ones back, or {again} to start again."
        )
    return done


def _checked(experiment: Experiment, journal: Journal, done: int, devices: Devices) -> Assimilator:
    """Refuse now whatever would stop the run at a later row, or at its end."""
    rest = experiment.observations[done:]
    model, method, table = experiment.model, experiment.method, experiment.settings.method
    options = {"members": table.members, "save": table.save, "devices": devices, "gate": table.gate}
    with experiment.running(), warnings.catch_warnings(action="ignore"):
        lag = Lag.of(table.lag or 0, table.lag_steps)
        run = plan_run(model, rest, method, lag, resume=journal.state, **options).run
    budget = run.budget._replace(steps=int(np.mean(run.cycles.steps)), devices=1)
    # The pieces, and then the result that is made of them.
    needed, free = 2 * len(rest) * budget.bytes_per_time, shutil.disk_usage(journal.folder).free
    if needed > free:
        raise InputError(
            f"Writing {journal.out} needs {limits.in_bytes(needed)} of disk, but "
            f"{limits.in_bytes(free)} is free. Save less, or choose an --out on another disk."
        )
    return run


def _stretch(run: Assimilator, options: dict[str, Any]) -> int:
    """How many times to take between checkpoints. It depends on sizes, and never on the clock."""
    budget, times = run.budget, len(run.cycles.time)
    entries, members, steps = budget.entries, budget.members, float(np.mean(run.cycles.steps))
    work = (steps + 1) * (2000 + (100 * members * entries or 10 * entries**3))
    work += 20 * members**2 * entries * hasattr(run.method, "localization")
    # Nothing is known of what an outside model costs.
    rows = max(10, times / 100) if run.model.dynamics.on_host else _STRETCH_OPERATIONS / work
    # Each stretch rewrites the smoothed rows of the window, and compiles anew while that grows.
    window = run.window.lag / (max(steps, 1) if run.window.by_steps else 1)
    whole = "all" in (options.get("lag"), options.get("lag_steps"))
    rows = max(rows, times / _MOST_CHECKPOINTS, window / 8 if whole else window)
    room = min(_STRETCH_BYTES, budget.memory // 16) / budget.bytes_per_time
    return max(1, math.ceil(min(rows, max(room, window / 8))))


def _dataset(experiment: Experiment, result: Result, rows: Observations) -> xr.Dataset:
    """The result, with the observations and all that is needed to trace where it came from."""
    # Every stretch of a run has the same variables, whatever its own times.
    shown = with_fields(result, lag="all") if experiment.smooths else result
    dataset = shown.to_xarray(observations=rows)
    dataset["time"].attrs["long_name"] = experiment.reading.time_name
    if result.gated is not None:
        meaning = {"long_name": "1 where the gate left the observation out", "units": "1"}
        dataset["gated"] = ("time", "column"), np.asarray(result.gated, np.float32), meaning
    if rows.inputs:
        dataset["inputs"] = ("time", "input"), stacked_inputs(rows), {"long_name": "covariates"}
        dataset.coords["input"] = text_labels(
            "input", sorted(rows.inputs), "names of the covariates"
        )
    _describe(dataset, experiment)
    dataset.attrs.update(lag=result.lag, experiment=experiment.text)
    return dataset


def _describe(dataset: xr.Dataset, experiment: Experiment) -> None:
    """Where every entry of the state is observed directly, it is what the observations are."""
    units, standard = set(experiment.observations.units or [""]), experiment.reading.standard_name
    if len(units) > 1:
        return
    direct = experiment.settings.observations.indices is None
    for name, item in dataset.data_vars.items():
        field = re.sub("^(smoothed|forecast|revised)_", "", str(name))
        is_value = field == "observations" or (direct and field in ("mean", "ensemble"))
        if is_value or (direct and field in ("variance", "covariance")):
            item.attrs |= unit_attributes(min(units), 1 if is_value else 2)
        if is_value and standard and "units" in item.attrs:
            item.attrs["standard_name"] = standard
