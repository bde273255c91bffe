"""Open a prior: sort its files into members, and make sure that those are alike."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxda.core.grids.axes import member_dimension
from jaxda.core.grids.labels import required_members
from jaxda.core.grids.layouts.loading import ModelLayout, grid_files, layout_for
from jaxda.core.grids.layouts.scan import Scan
from jaxda.core.grids.layouts.understanding import no_positions, understand
from jaxda.core.tables.cf import about
from jaxda.errors import InputError
from jaxda.io.grids.ensembles import Ensemble, Part
from jaxda.io.grids.packing import Packing
from jaxda.io.grids.sources import Source, open_source
from jaxda.io.grids.valid_times import clock_of, moment_argument

_ANY = 'If the members are meant to be of different times, give time="any".'


@dataclass(frozen=True)
class Choices:
    """What a user says of a prior, as `analyze` takes it.

    Attributes:
        wanted: gives the time to take from files that hold several, if `time` does not. It may
            give None, and then all the times are analysed together.
    """

    member_dim: str | None = None
    layout: Any = None
    grid: Any = None
    state: Any = None
    bounds: Mapping[str, str] | None = None
    time: Any = None
    wanted: Callable[[], np.datetime64 | None] = lambda: None

    @property
    def ignores_time(self) -> bool:
        return isinstance(self.time, str) and self.time.casefold() == "any"


def open_ensemble(prior: Any, choices: Choices, least: int = 2) -> Ensemble:
    """From a dataset, a path, or a list of those. Only coordinates and constants are read.

    A member may be several files. They are matched by their paths, or are given as a list.
    """
    given = list(prior) if isinstance(prior, list | tuple) else [prior]
    if not given:
        raise InputError("The prior is an empty list, but an ensemble needs at least 2 members.")
    is_nested = any(isinstance(item, list | tuple) for item in given)
    with ExitStack() as kept:
        opener = _Opener(choices, grid_files(choices.grid, kept))
        for number, item in enumerate(given):
            for one in item if isinstance(item, list | tuple) else [item]:
                with ExitStack() as files:
                    if opener.add(
                        one, "The prior" if len(given) == 1 else f"Member {number}", files
                    ):
                        kept.push(
                            files.pop_all()
                        )  # the first of a series is read for its constants
        assert opener.layout is not None
        understood, first = understand(opener.scans, opener.layout), opener.scans[0].dataset
        if len(given) == 1 and choices.member_dim not in (
            None,
            *(s[0].member for s in opener.series),
        ):
            member_dimension(first, choices.member_dim)
        if sum(part.members for part in opener.series[0]) < least:
            required_members(first, choices.member_dim, opener.series[0][0].label)

    series = _matched(opener.series, is_nested)
    parts = [part for own in series for part in own]
    # A variable that is not of the state is of no use unless every member has it alike.
    odd = {n for own in series for p in own for n in own[0].fields if _difference(own[0], p, n)}
    needed = understood.meaning.needed(list(understood.fields.values()))
    for own in series:
        for name in (
            n for n in odd & set(own[0].fields) if n in needed or not own[0].fields[n].held
        ):
            raise InputError(next(filter(None, (_difference(own[0], part, name) for part in own))))
    fields = {
        n: f
        for n, f in understood.fields.items()
        if n not in odd and any(n in own[0].fields for own in series)
    }
    notes = list(dict.fromkeys(opener.notes))
    span = None if choices.ignores_time else _span(parts, notes)
    return Ensemble(series, replace(understood, fields=fields), span, tuple(notes))


class _Opener:
    """Sorts the files, as they are opened, into series that hold the same variables."""

    def __init__(self, choices: Choices, grids: Sequence[Any]) -> None:
        self.series: list[list[Part]] = []
        self.scans: list[Scan] = []  # of the first part of each series
        self.layout: ModelLayout | None = None
        self.notes: list[str] = []
        self._choices, self._grids, self._seen = choices, grids, set[tuple[int, int]]()

    def add(self, given: Any, label: str, files: ExitStack) -> bool:
        """Add a file or a dataset, and say whether it starts a series."""
        count, unplaced, is_placed = len(self.series), [], False
        for source, dataset, parents in open_source(given, label, files):
            part, scan = self._part(source, dataset, parents)
            if source.group and not part.member and self.series and self.series[0][0].member:
                continue  # it holds nothing that differs between the members
            if any(field.mesh for field in part.fields.values()):
                self._place(part, scan)
                is_placed = True
            else:
                unplaced.append((len(scan.fields), source.label, scan))
        if not is_placed:
            raise no_positions(*max(unplaced, key=lambda item: item[0])[1:])
        if isinstance(given, str | os.PathLike):
            status = Path(os.path.expanduser(given)).stat()
            if status.st_ino and (status.st_dev, status.st_ino) in self._seen:
                raise InputError(f"{given} is given twice, which would count its members twice.")
            self._seen.add((status.st_dev, status.st_ino))
        return len(self.series) > count

    def _part(self, source: Source, dataset: Any, parents: list[Any]) -> tuple[Part, Scan]:
        choices = self._choices
        if self.layout is None:
            self.layout = layout_for(dataset, choices.layout).with_options(
                choices.state, choices.bounds
            )
        member = member_dimension(
            dataset, choices.member_dim if choices.member_dim in dataset.dims else None
        )
        if member is None:
            inherited = (member_dimension(parent) for parent in parents)
            member = next((dim for dim in inherited if dim in dataset.dims), None)
        clocks = (clock_of(one, self.layout.entries.time) for one in (dataset, *parents))
        clock, at = next(filter(None, clocks), None), {}
        asked = (
            None if choices.time is None or choices.ignores_time else moment_argument(choices.time)
        )
        has_several = clock is not None and clock.has_several(member)
        moment = choices.wanted() if asked is None and has_several else asked
        if clock is not None and has_several and moment is not None:
            at, count = clock.nearest(moment, member), len(np.unique(clock.times.values))
            self.notes.append(f"of {count} times, the one nearest to {moment} is analysed")
            clock = clock.at(at)
        if asked is not None and clock is not None and not clock.span[0] <= asked <= clock.span[1]:
            raise InputError(
                f"{source.label} has no time {asked}. The nearest is {clock.times.values.flat[0]}."
            )
        dataset, *parents = (one.isel(at, missing_dims="ignore") for one in (dataset, *parents))
        scan = Scan(dataset, member, self.layout, [*parents, *self._grids])
        fields = {name: field for name, field in scan.fields.items() if name not in scan.lost}
        variables = {name: dataset.variables[name] for name in fields}
        dtypes = {name: np.result_type(v.dtype, np.float32) for name, v in variables.items()}
        limits = {
            n: Packing.of(about(v).get("dtype", v.dtype), about(v)).limits
            for n, v in variables.items()
        }
        members = 1 if member is None else dataset.sizes[member]
        return Part(source, member, members, fields, dtypes, limits, at, clock), scan

    def _place(self, part: Part, scan: Scan) -> None:
        for own in self.series:
            if not _state_of(own[0]) & _state_of(part):
                continue
            for has, lacks in ((own[0], part), (part, own[0])):
                if odd := [
                    n for n, f in has.fields.items() if not f.held and n not in lacks.fields
                ]:
                    raise InputError(_difference(has, lacks, odd[0]))
            return own.append(part)
        self.series.append([part])
        self.scans.append(scan)


def _state_of(part: Part) -> set[str]:
    """The variables by which a part is known to be of a series."""
    placed = {name for name, field in part.fields.items() if field.mesh}
    return {name for name in placed if not part.fields[name].held} or placed


def _matched(series: list[list[Part]], is_ordered: bool) -> tuple[tuple[Part, ...], ...]:
    """The series with their members in one order, and with each variable in only one of them."""
    found, taken, first = [], set(), series[0]
    for own in series:
        counts = [sum(part.members for part in one) for one in (first, own)]
        if counts[0] != counts[1]:
            raise InputError(
                f"{min(_state_of(first[0]))!r} has {counts[0]} members, but "
                f"{min(_state_of(own[0]))!r}, "
                f"which is in {own[0].label}, has {counts[1]}. Is a file missing?"
            )
        if (
            not is_ordered
            and len(own) == len(first)
            and all(p.source.origin for p in (*first, *own))
        ):
            keys, wanted = _member_keys(own), _member_keys(first)
            if set(keys) != set(wanted):
                raise InputError(
                    f"The paths do not show which files are one member, such as {first[0].label} "
                    "and "
                    f"{own[0].label}. Name each member's files alike, or put them in a folder each."
                )
            own = [own[keys.index(key)] for key in wanted]
        starts = np.cumsum([0, *(part.members for part in own)]).tolist()
        found.append(
            tuple(
                replace(
                    part,
                    start=start,
                    fields={n: f for n, f in part.fields.items() if n not in taken},
                )
                for part, start in zip(own, starts, strict=False)
            )
        )
        taken |= set(own[0].fields)
    return tuple(found)


def _member_keys(parts: Sequence[Part]) -> list[str]:
    """What tells the members apart: each path without what all of them begin and end with."""
    keys = [os.path.abspath(str(part.source.origin)) for part in parts]
    for _ in ("start", "end"):
        agree = [len(set(letters)) == 1 for letters in zip(*keys, strict=False)]
        shared = [*agree, False].index(False)
        keys = [key[shared:][::-1] for key in keys]
    # A member's folder may hold files of other names, so the key stops at a folder's end.
    folders = [key.partition(os.sep)[0] for key in keys]
    return folders if len(set(folders)) == len(keys) else keys


def _difference(first: Part, other: Part, name: str) -> str | None:
    """What differs in a variable between two parts, as a message."""
    if (own := other.fields.get(name)) is None:
        return f"{first.label} has the variable {name!r}, but {other.label} has not."
    field = first.fields[name]
    pairs = {
        "latitudes or longitudes": [f.mesh and (f.mesh.shape, f.mesh.host) for f in (field, own)],  # pyright: ignore
        "levels": (field.levels or field.only_level, own.levels or own.only_level),
        "shape": (field.slabs, own.slabs),
    }
    if differences := [what for what, (a, b) in pairs.items() if a != b]:
        return (
            f"The members are on different grids: {name!r} in {other.label}, of shape "
            f"{own.shape}, differs in its {differences[0]} from that in {first.label}, of "
            f"shape {field.shape}."
        )
    if field.units != own.units:
        return (
            f"{name!r} has the units {own.units!r} in {other.label}, but {field.units!r} in "
            f"{first.label}."
        )
    return None


def _span(parts: Sequence[Part], notes: list[str]) -> tuple[np.datetime64, np.datetime64] | None:
    """When the members are valid. They must agree, as a crashed member leaves an old file."""
    clocks = [(part, part.clock) for part in parts if part.clock is not None]
    for part, clock in clocks:
        if part.member in clock.times.dims:
            rows = clock.times.transpose(part.member, ...).values.reshape(part.members, -1)[:, 0]
            usual, count = Counter(rows.tolist()).most_common(1)[0]
            if 2 * count <= part.members:
                notes.append(
                    "the members are of different times, so the reports' times are not checked"
                )
                return None
            if count < part.members:
                number = next(k for k, time in enumerate(rows.tolist()) if time != usual)
                raise InputError(
                    f"Member {number} of {part.label} is valid at {rows[number]}, but most are at "
                    f"{usual}. {_ANY}"
                )
    for part, clock in clocks[1:]:
        ours, theirs = (np.unique(one.times.values) for one in (clocks[0][1], clock))
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"The members differ in time: {part.label} is valid at {theirs[-1]}, but "
                f"{clocks[0][0].label} at {ours[-1]}. Did a member crash? {_ANY}"
            )
    return clocks[0][1].span if clocks else None
