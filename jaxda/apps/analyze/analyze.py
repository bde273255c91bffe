"""One analysis, from the checks of its arguments to its files."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.apps.analyze.analysis import Analysis, Workings
from jaxda.apps.analyze.outputs import Outputs
from jaxda.apps.analyze.quality import Predicted, Screened, screen
from jaxda.apps.analyze.state import State, load, predictions, stacked_fields
from jaxda.apps.analyze.summary import summarize, voice_doubts
from jaxda.apps.analyze.tiles import Move
from jaxda.apps.analyze.update import Update, check_method
from jaxda.core.angles import wrapped
from jaxda.core.arguments import flag, random_key, static_float
from jaxda.core.grids.fields import Field
from jaxda.core.grids.labels import sphere_of
from jaxda.core.grids.sampling import Sampling, plan_sampling
from jaxda.core.grids.sphere import kilometers
from jaxda.core.results.feedback import Feedback, Flag
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.io.grids.ensemble_writing import as_dataset, opened
from jaxda.io.grids.ensembles import open_ensemble
from jaxda.io.tables.reports import ReportTable, read_options, read_table
from jaxda.localization.sites import Rules
from jaxda.localization.tapers import tapers_in
from jaxda.numerics.progress import progress_bar, show
from jaxda.numerics.trees import is_traced
from jaxda.observe.fields import Fields


def analyze(
    prior: Any,
    table: Any,
    method: Any,
    *,
    gate: float | None = 4.0,
    thin: str | None = None,
    average: str | None = None,
    operators: Mapping[str, Callable[..., Any]] | None = None,
    angles: Any = None,
    member_dim: str | None = None,
    out: Any = None,
    key: Any = 0,
    progress: bool = False,
    **options: Any,
) -> Analysis:
    """Analyse an ensemble on the sphere by a table of reports. No report stops the run.

    Args:
        prior: an xarray Dataset or a netCDF file with a member dimension, or a list with one for
            each member. NaN in every member is land.
        table: a DataFrame or a file with `lat`, `lon`, `variable`, `value` and `error`, which is a
            standard deviation. A level and `use`, which is 0 for a passive row, are optional.
        method: such as `ETKF(localization=GaspariCohn("500km"))`.
        gate: leave out a report whose innovation exceeds this many times the root of the prior's
            variance plus its own. None leaves out none.
        thin, average: a distance, such as "50km". Reports of one type and level this near are
            reduced to the most precise one, or to their mean. Either drops exact repeats.
        operators, angles: as for `observe.Fields`.
        member_dim: the member dimension, if it has no usual name.
        out: a netCDF file to write, or a folder for one file for each of the prior's. The feedback
            goes beside it. A prior in files then need not fit in memory.
        key: a random key or a seed, for a method that draws.
        progress: show a progress bar.
        options: for a table that is ambiguous, as for `read_observations`.
    """
    check_method(method)
    if is_traced((method, key)):
        raise InputError("analyze cannot be traced: run it once, and differentiate its rerun.")
    if thin is not None and average is not None:
        raise InputError("Give thin or average, not both.")
    radius = None if thin is None else kilometers("thin", thin)
    radius = radius if average is None else kilometers("average", average)
    gate = None if gate is None or gate == np.inf else static_float("gate", gate)
    key, shown, observer = (
        random_key(key),
        flag("progress", progress),
        Fields(operators, angles=angles),
    )

    ensemble = open_ensemble(prior, member_dim)
    fields = stacked_fields(ensemble, dict(observer.angles))
    axes = [field.levels.name for field in fields if field.levels]
    reports = read_table(table, read_options(options), axes or None)
    grid = sphere_of(fields)
    assert grid is not None
    known = [*(field.name for field in fields), *dict(observer.operators)]
    names = _spelled_as(known, reports.variables)
    if lost := ensemble.parts[0].lost:
        complaint = (
            f"{', '.join(map(repr, lost))} cannot be analysed, for want of latitude and longitude."
        )
        if set(lost) & set(names.tolist()):
            raise InputError(f"{complaint} Give the prior those coordinates.")
        warnings.warn(f"{complaint} It is copied as it is.", AssimilationWarning, stacklevel=2)

    def plan(fields: Sequence[Field], rows: Any, order: int = 1) -> Sampling:
        where = names[rows], reports.positions[rows, ::order], reports.levels[rows]
        operators, angles = dict(observer.operators), dict(observer.angles)
        return plan_sampling(grid, fields, *where, operators, angles, reports.level_units)

    # A row of each type shows what would be refused, before the ensemble is read.
    samples = np.unique(np.strings.add(names, np.isnan(reports.levels).astype(str)), True)[1]
    with warnings.catch_warnings(action="ignore", category=AssimilationWarning):
        plan(fields, samples)
    for taper in tapers_in(method):
        Rules.of(taper, grid, fields, known)
    outputs = None if out is None else Outputs.of(out, ensemble, table)

    with ExitStack() as scratch:
        streams = outputs is not None and len(ensemble.paths) == len(ensemble.parts)
        state = load(
            ensemble, fields, outputs.feedback.parent if outputs and streams else None, scratch
        )
        sampling = plan(state.fields, slice(None))
        before = Predicted.of(predictions(state, sampling), sampling)
        screened = screen(grid, reports, sampling, before, gate, radius, average is not None)

        def placed_if_swapped(rows: np.ndarray) -> int:
            return int(np.sum(plan(state.fields, rows, -1).flags == Flag.USED))

        units = ensemble.parts[0].units
        voice_doubts(reports, names, screened, before, gate, units, placed_if_swapped)
        update = Update(grid, sampling, before, screened.selection, key)
        moves = partial(update.moves, state, method, reports.values, reports.errors)
        increments = _apply(state, moves, type(method).__name__, shown)
        after = Predicted.of(predictions(state, sampling), sampling)
        feedback = _feedback(reports, screened, before, after)
        changed = {
            name: stack for name, stack in state.stacks.items() if not state.fixed[name].all()
        }
        if outputs is not None:
            outputs.write(ensemble, changed, feedback)
        if outputs is not None and streams:
            dataset = partial(_reopened, outputs.files, member_dim)
        else:
            dataset = partial(as_dataset, ensemble, changed)
    workings = Workings(
        ensemble, fields, reports, method, update, screened.flags, increments, dataset
    )
    files = () if outputs is None else (*outputs.files, outputs.feedback)
    summary = summarize(reports, names, screened, before, after)
    notes = [
        f"the operator of {kind.name!r} gives an angle, with a full turn of {kind.period:.4g}"
        for kind in sampling.types
        if kind.operator and kind.period and kind.name not in dict(observer.angles)
    ]
    return Analysis(feedback, summary, files, (*reports.notes, *notes), workings)


def _spelled_as(known: Sequence[str], given: np.ndarray) -> np.ndarray:
    """Each row's type, in the capitals that the prior gives it.

    A row that names no type is flagged later, and is counted under the table's first type.
    """
    distinct, codes = np.unique(given, return_inverse=True)
    folded = [name.casefold() for name in known]
    names = [
        known[folded.index(name.casefold())] if folded.count(name.casefold()) == 1 else name
        for name in distinct.tolist()
    ]
    first = next((name for name in names if name in known), max(names) or known[0])
    return np.array([name or first for name in names])[codes]


def _apply(
    state: State, moves: Callable[..., Iterator[Move]], label: str, shown: bool
) -> dict[str, np.ndarray]:
    """Add the moves to the members, and give the change in each field's mean."""
    increments = {field.name: np.zeros(field.shape, np.float32) for field in state.fields}
    beyond = dict.fromkeys(increments, 0)
    total, done = sum(field.size for field in state.fields), 0
    with progress_bar(label, total, shown) as bar:

        def advance(entries: int) -> None:
            nonlocal done
            show(bar, done := done + entries)

        for field, slabs, columns, change in moves(advance):
            name, change = field.name, np.asarray(change)
            change = np.where(state.fixed[name][slabs, columns], 0, change)
            if not np.isfinite(change).all():
                raise DivergenceError(
                    f"The analysis of {name!r} is not finite. Check the reports' values and "
                    "errors, and use a gate."
                )
            values = state.stacks[name][:, slabs, columns] + change
            if field.period:
                low = -field.period / 2 if name in state.signed else 0.0
                values = np.where(change == 0, values, wrapped(values, field.period, low))
            low, high = state.limits[name]
            if (outside := (change != 0) & ((values < low) | (values > high))).any():
                held = np.where(outside, values.clip(low, high), values)
                change, values = change + np.where(outside, held - values, 0), held
                beyond[name] += int(outside.sum())
            state.stacks[name][:, slabs, columns] = values
            increments[name][slabs, columns] = change.mean(axis=0)
        show(bar, total)
    for name in filter(beyond.get, beyond):
        warnings.warn(
            f"{beyond[name]} analysed values of {name!r} lay beyond the valid range that it "
            "declares, where they would read as missing. They are set to the range's end.",
            AssimilationWarning,
            stacklevel=3,
        )
    return {f.name: np.where(f.is_land(), np.nan, increments[f.name]) for f in state.fields}


def _feedback(
    reports: ReportTable, screened: Screened, before: Predicted, after: Predicted
) -> pd.DataFrame:
    def moments(predicted: Predicted) -> tuple[Any, Any]:
        return wrapped(predicted.mean, predicted.periods), predicted.spread

    columns = Feedback(screened.flags, *moments(before), *moments(after)).columns()  # pyright: ignore
    columns["repeated"] = screened.repeated
    # The table's own column of such a name, as in a feedback that is read again, is kept too.
    frame = reports.frame
    if clashes := [name for name in frame.columns if name in columns]:
        frame = frame.rename(columns={name: f"input_{name}" for name in clashes})
    return frame.assign(**columns)


def _reopened(files: Sequence[Path], member_dim: str | None) -> xr.Dataset:
    if len(files) == 1:
        return opened(files[0])
    return as_dataset(open_ensemble(list(files), member_dim), {})
