"""One analysis, from the checks of its arguments to its files."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxda.apps.analyze.analysis import Analysis, Workings
from jaxda.apps.analyze.description import describe
from jaxda.apps.analyze.matching import Reader, bounds_as_text, in_state_units, off_time
from jaxda.apps.analyze.outputs import Outputs
from jaxda.apps.analyze.quality import Predicted, Screened, screen
from jaxda.apps.analyze.state import State, load, predictions
from jaxda.apps.analyze.summary import summarize, voice_doubts
from jaxda.apps.analyze.tiles import Move
from jaxda.apps.analyze.update import Update, check_method
from jaxda.core.angles import wrapped
from jaxda.core.arguments import flag, random_key, static_float
from jaxda.core.grids.fields import Field
from jaxda.core.grids.labels import sphere_of
from jaxda.core.grids.meaning import Meaning
from jaxda.core.grids.planning import Places, plan_sampling
from jaxda.core.grids.sampling import Sampling
from jaxda.core.grids.sphere import kilometers
from jaxda.core.results.feedback import Feedback, Flag
from jaxda.errors import AssimilationWarning, DivergenceError, InputError
from jaxda.io.grids.ensemble_writing import as_dataset
from jaxda.io.grids.ensembles import batches
from jaxda.io.grids.opening import Choices, open_ensemble
from jaxda.io.tables.reports import ReportTable, read_options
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
    layout: Any = None,
    grid: Any = None,
    state: Any = None,
    bounds: Mapping[str, Any] | None = None,
    time: Any = None,
    window: Any = None,
    out: Any = None,
    key: Any = 0,
    progress: bool = False,
    **options: Any,
) -> Analysis:
    """Analyse an ensemble on the sphere by a table of reports. No report stops the run.

    Args:
        prior: an xarray Dataset or a netCDF or GRIB file with a member dimension, or a list with
            one for each member. A member may be a list of several. NaN in every member is land.
        table: a DataFrame or a file with `lat`, `lon`, `variable`, `value` and `error`, which is a
            standard deviation. Optional are `pressure`, `height`, `depth` or `level`, `time`,
            `units`, and `use`, which is 0 for a passive row.
        method: such as `ETKF(localization=GaspariCohn("500km"))`.
        gate: leave out a report whose innovation exceeds this many times the root of the prior's
            variance plus its own. None leaves out none.
        thin, average: a distance, such as "50km". Reports of one type and level this near are
            reduced to the most precise one, or to their mean. Either drops exact repeats.
        operators, angles: as for `observe.Fields`.
        member_dim: the member dimension, if it has no usual name.
        layout: a layout file, or the name of a built-in one. By default it is known from the prior.
        grid: a mesh or grid file, or a Dataset, with the variables that the prior lacks.
        state: the names of the variables to analyse, if not those of the layout.
        bounds: for each variable a `Bounded` or a pair (low, high), in addition to the layout's.
            An analysed value beyond a bound is set to it.
        time: the date to analyse in files that hold several; by default the nearest to the reports.
            "any" lets the members and the reports be of any times.
        window: flag a report that is further than this from the prior's time, such as "3h". By
            default it is one day, or ten for a state with depths.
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

    reader = Reader(table, read_options(options))
    # An operator may read several times at once, so for one that is given none is chosen.
    wanted = (lambda: None) if observer.operators else reader.usual_time
    ensemble = open_ensemble(
        prior, Choices(member_dim, layout, grid, state, bounds_as_text(bounds), time, wanted)
    )
    reports, names, fields = reader.for_prior(ensemble, observer)
    meaning, notes = ensemble.understood.meaning, [*ensemble.notes, *reports.notes]

    def plan(
        fields: Sequence[Field], meaning: Meaning, places: Places, notes: list[str]
    ) -> Sampling:
        sphere = sphere_of(fields, meaning)
        assert sphere is not None
        functions = dict(observer.operators), dict(observer.angles)
        return plan_sampling(sphere, fields, places, *functions, None, notes)

    # A row of each type shows what would be refused, before the ensemble is read.
    places = Places(names, reports.positions, reports.levels)
    samples = np.unique(np.strings.add(names, reports.levels.are_given.astype(str)), True)[1]
    with warnings.catch_warnings(action="ignore", category=AssimilationWarning):
        types = plan(fields, meaning, places.take(samples), []).types
    reports, wrong_unit = in_state_units(reports, names, types, notes)
    faults = (
        (wrong_unit, Flag.WRONG_UNIT),
        (off_time(reports, ensemble, window, notes), Flag.OFF_TIME),
    )
    for taper in tapers_in(method):
        Rules.of(taper, sphere_of(fields, meaning), fields, [kind.name for kind in types])  # pyright: ignore
    others = [table, layout, *(grid if isinstance(grid, list | tuple) else [grid])]
    outputs = None if out is None else Outputs.of(out, ensemble, others)

    with ExitStack() as scratch:
        folder = outputs.feedback.parent if outputs and ensemble.is_in_netcdf else None
        copy = load(ensemble, fields, folder, scratch)
        sampling = plan(copy.fields, copy.meaning, places, notes)
        before = Predicted.of(predictions(copy, sampling), sampling)
        screened = screen(
            copy.grid, reports, sampling, before, gate, radius, average is not None, faults
        )

        def placed_if_swapped(rows: np.ndarray) -> int:
            swapped = places.take(rows)._replace(positions=reports.positions[rows, ::-1])
            with warnings.catch_warnings(action="ignore", category=AssimilationWarning):
                flags = plan(copy.fields, copy.meaning, swapped, []).flags
            return int(np.sum(flags == Flag.USED))

        units = {kind.name: kind.units for kind in types}
        voice_doubts(reports, names, screened, before, gate, units, placed_if_swapped)
        update = Update(copy.grid, sampling, before, screened.selection, key)
        moves = partial(update.moves, copy, method, reports.values, reports.errors)
        increments = _apply(copy, moves, type(method).__name__, shown)
        bounded = _hold_within_bounds(copy, increments, notes)
        after = Predicted.of(predictions(copy, sampling), sampling)
        feedback = _feedback(reports, screened, before, after)
        changed = {n: s for n, s in copy.stacks.items() if n in bounded or not copy.fixed[n].all()}
        dataset = partial(as_dataset, ensemble.series, changed)
        if outputs is not None:
            written = outputs.write(ensemble, changed, feedback)
            dataset = dataset if folder is None else written
    workings = Workings(
        ensemble, fields, reports, method, update, screened.flags, increments, dataset
    )
    files = () if outputs is None else (*outputs.files, outputs.feedback)
    summary = summarize(reports, names, screened, before, after)
    notes += [
        f"the operator of {kind.name!r} gives an angle, with a full turn of {kind.period:.4g}"
        for kind in types
        if kind.operator and kind.period and kind.name not in dict(observer.angles)
    ]
    notes += [
        f"{field.name!r} is reported, but is not of the state, and so stays as it is"
        for field in fields
        if field.held and field.name in summary.index
    ]
    return Analysis(
        feedback, summary, files, tuple(dict.fromkeys(notes)), workings, tuple(describe(ensemble))
    )


def _apply(
    state: State, moves: Callable[..., Iterator[Move]], label: str, shown: bool
) -> dict[str, np.ndarray]:
    """Add the moves to the members, and give the change in each field's mean."""
    fields = [field for field in state.fields if not field.held]
    increments = {field.name: np.zeros(field.shape, np.float32) for field in fields}
    total, done = sum(field.size for field in fields), 0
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
            state.stacks[name][:, slabs, columns] = values
            increments[name][slabs, columns] = change.mean(axis=0)
        show(bar, total)
    return {f.name: np.where(f.is_land(), np.nan, increments[f.name]) for f in fields}


def _hold_within_bounds(
    state: State, increments: dict[str, np.ndarray], notes: list[str]
) -> set[str]:
    """Set each value that lies beyond a bound to that bound, and say which variables had any."""
    found = set()
    for field in (field for field in state.fields if field.name in state.bounds):
        name, wet, count, invalid = field.name, ~field.is_land(), 0, 0
        for rows in batches(state.members, field.size):
            values = state.stacks[name][rows]
            held = np.where(wet, values.clip(*state.bounds[name]), values)
            if beyond := int(np.sum(wet & (held != values))):
                invalid += int(np.sum(wet & (values.clip(*state.limits[name]) != values)))
                increments[name] += np.sum(held - values, axis=0) / state.members
                state.stacks[name][rows], count = held, count + beyond
        if invalid:
            warnings.warn(
                f"{invalid} analysed values of {name!r} lay beyond the valid range that it "
                "declares, where they would read as missing. They are set to the range's end.",
                AssimilationWarning,
                stacklevel=3,
            )
        elif count:
            notes.append(f"{count} values of {name!r} lay beyond its bounds, and are set to them")
        found |= {name} if count else set()
    return found


def _feedback(
    reports: ReportTable, screened: Screened, before: Predicted, after: Predicted
) -> pd.DataFrame:
    def moments(predicted: Predicted) -> tuple[Any, Any]:
        return wrapped(predicted.mean, predicted.periods), predicted.spread

    columns = Feedback(screened.flags, *moments(before), *moments(after)).columns()  # pyright: ignore
    columns["repeated"] = screened.repeated
    if reports.is_converted:
        columns |= {"converted_value": reports.values, "converted_error": reports.errors}
    # The table's own column of such a name, as in a feedback that is read again, is kept too.
    frame = reports.frame
    if clashes := [name for name in frame.columns if name in columns]:
        frame = frame.rename(columns={name: f"input_{name}" for name in clashes})
    return frame.assign(**columns)
