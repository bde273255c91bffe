"""A sequence of images, and what its files say of their times and of the ground."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxda.errors import InputError
from jaxda.observe.pixels import SMALLEST_SIDE

COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}"
_EDDY_DAYS = 12  # 100 km at 0.1 m/s
_FEWEST_SHADES = 8  # a drawing in fewer has gaps between them anyway


@dataclass(frozen=True)
class Frames:
    """Grey images of one size, with NaN where they are hidden.

    Attributes:
        labels: what to call each image.
        times: numbers or dates, as they will be written; `elapsed` is the same as plain numbers.
        in_seconds: whether `elapsed` is in seconds.
        coordinates: the file's own, the vertical one first, over the dimensions y and x.
        metres: the length (east, north) of one step along the (columns, rows), at each pixel.
        directions: what those two directions are called.
        mapping: the attributes of the CF grid mapping that goes with the coordinates.
        tracer: the CF standard name of what the images show.
        delays: the seconds by which each pixel was seen after its image's time.
    """

    images: Float[np.ndarray, "T H W"]
    labels: list[str]
    times: xr.Variable
    elapsed: Float[np.ndarray, " T"]
    in_seconds: bool = False
    coordinates: dict[str, xr.Variable] = field(default_factory=dict)
    metres: Float[np.ndarray, "2 2 H W"] | None = None
    directions: tuple[str, str] = ("rightward", "upward")
    notes: tuple[str, ...] = ()
    mapping: dict[str, Any] = field(default_factory=dict)
    tracer: str = ""
    delays: Float[np.ndarray, "T H W"] | None = None

    @property
    def frame_seconds(self) -> float | None:
        return float(np.median(np.diff(self.elapsed))) if self.in_seconds else None

    @property
    def haste(self) -> np.ndarray:
        """For each pair, the time between its images over that between each pixel's two views."""
        if self.delays is None:
            return np.ones((len(self.images) - 1, 1, 1))
        nominal = np.diff(self.elapsed)[:, None, None]
        own = nominal + np.diff(self.delays, axis=0)
        # A composite may show one view twice, and that says nothing of the speed.
        return nominal / np.where(own > nominal / 10, own, nominal)

    @property
    def straight_axes(self) -> list[np.ndarray] | None:
        """The coordinate of each row and of each column, if each only rises or only falls."""
        if [axis.dims for axis in self.coordinates.values()] != [("y",), ("x",)]:
            return None
        axes = [axis.values.astype(float) for axis in self.coordinates.values()]
        ordered = all((step > 0).all() or (step < 0).all() for step in map(np.diff, axes))
        return axes if ordered else None

    def describe(self) -> list[str]:
        count, rows, columns = self.images.shape
        hidden = np.isnan(self.images).mean(axis=(1, 2))
        line = f"Read {count} images of {rows} rows and {columns} columns"
        line += f", from {self.labels[0]} to {self.labels[-1]}"
        line += f", {hidden.min():.0%} to {hidden.max():.0%} hidden" * bool(hidden.any())
        return [line + ".", *(f"  note: {note}" for note in self.notes)]

    def without(self, values: Sequence[float]) -> "Frames":
        """The frames with these values hidden, even where the file rounded them to float32."""
        with np.errstate(over="ignore"):
            marks = [*values, *np.asarray(values, np.float32).tolist()]
        return replace(self, images=np.where(np.isin(self.images, marks), np.nan, self.images))

    def stray_values(self) -> list[float]:
        """Values that probably mark a hole, such as -999.

        Such a value is the lowest or the highest, occurs more than once, and lies further from the
        other values than their whole range.
        """
        values, counts = np.unique(self.images[~np.isnan(self.images)], return_counts=True)
        if len(values) < _FEWEST_SHADES:
            return []
        width = values[-2] - values[1]
        gaps = {0: values[1] - values[0], -1: values[-1] - values[-2]}
        return [float(values[end]) for end, gap in gaps.items() if gap > width and counts[end] > 1]

    def distant_pairs(self) -> list[str]:
        """The pairs of maps so far apart in time that even a slow current would cross an eddy."""
        if not self.in_seconds or self.directions[0] != "eastward":
            return []
        days = np.diff(self.elapsed) / 86400
        return [
            f"{self.labels[pair]} and {self.labels[pair + 1]} are {days[pair]:.0f} days apart"
            for pair in np.flatnonzero(days > _EDDY_DAYS)
        ]

    def every(self, seconds: float) -> "Frames":
        return self._at_seconds(_positive("--time-step", seconds) * np.arange(len(self.images)))

    def at(self, text: str) -> "Frames":
        """The frames at the times in `text`, which are seconds or ISO dates between commas."""
        items = [item.strip() for item in text.split(",")]
        if len(items) != len(self.images):
            raise InputError(
                f"--times needs {len(self.images)} times between commas, one for each image, but "
                f"has {len(items)}."
            )
        if all(re.fullmatch(COMPACT_DATE, item) for item in items):
            raise InputError(
                f"--times could be seconds or dates: {items[0]}. Write dates as 2024-05-17T12:00, "
                "or count the seconds from 0."
            )
        try:
            timed = self._at_seconds(np.array([float(item) for item in items]))
        except ValueError:
            try:
                dates = pd.to_datetime(items, format="ISO8601", utc=True).tz_localize(None).values
            except ValueError:
                raise InputError(
                    f"--times must be seconds, or dates such as 2024-05-17T12:00, but is {text!r}."
                ) from None
            elapsed = (dates - dates[0]) / np.timedelta64(1, "s")
            timed = replace(self._at_seconds(elapsed), times=xr.Variable("time", dates))
        if not (np.isfinite(timed.elapsed).all() and (np.diff(timed.elapsed) > 0).all()):
            raise InputError(f"--times must increase, but is {text!r}.")
        return timed

    def _at_seconds(self, seconds: np.ndarray) -> "Frames":
        times = xr.Variable("time", seconds, {"units": "s"})
        return replace(self, times=times, elapsed=seconds, in_seconds=True, delays=None)

    def with_pixel_size(self, metres: float) -> "Frames":
        """The frames with square pixels, and the first row on top unless the axes say otherwise."""
        if self.metres is not None:
            raise InputError("The file's coordinates give the pixels' size: drop --pixel-size.")
        signs = [1.0, -1.0]
        if (axes := self.straight_axes) is not None:
            signs = [1.0 if axis[1] > axis[0] else -1.0 for axis in axes[::-1]]
        steps = _positive("--pixel-size", metres) * np.diag(signs)[..., None, None]
        return replace(self, metres=np.broadcast_to(steps, (2, 2, *self.images.shape[1:])))


def _positive(option: str, value: float) -> float:
    if not 0 < value < np.inf:
        raise InputError(f"{option} must be a positive number, but is {value:g}.")
    return value


def check_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the images in it, as in {path / '*.png'}.")
    if not path.is_file():
        raise InputError(f"There is no file {path}.")


def in_order(paths: Sequence[Path], notes: dict[str, None]) -> Sequence[Path]:
    """The files in the order in which to read them.

    That is the order given, unless they are one numbered series in alphabetical order. A shell
    lists 10.png before 2.png, so such a series is sorted by its numbers.
    """
    names = [str(path) for path in paths]
    # Most locales pass over punctuation.
    alphabetical = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))
    if len({re.sub("[0-9]+", "", name) for name in names}) > 1 or names not in alphabetical:
        return paths
    numbered = sorted(paths, key=lambda path: [int(n) for n in re.findall("[0-9]+", str(path))])
    if numbered != list(paths):
        notes["the files were put in the order of their numbers (see --keep-order)"] = None
    return numbered


def stack_images(images: Sequence[np.ndarray], sources: Sequence[str]) -> np.ndarray:
    """At least two images of one size, as float64. An infinite value is hidden."""
    if len(images) < 2:
        found = f"only {sources[0]}" if sources else "none"
        raise InputError(f"Motion takes at least two images, but there is {found}.")
    for image, source in zip(images, sources, strict=True):
        if image.shape != images[0].shape:
            raise InputError(
                f"The images must all have one size, but {sources[0]} has {size_of(images[0])} "
                f"and {source} has {size_of(image)}."
            )
    if min(images[0].shape) < SMALLEST_SIDE:
        raise InputError(
            f"The images have {size_of(images[0])}, but need at least {SMALLEST_SIDE} of each."
        )
    stack = np.stack(images, dtype=np.float64)
    stack[np.isinf(stack)] = np.nan
    return stack


def size_of(image: np.ndarray) -> str:
    return f"{image.shape[0]} rows and {image.shape[1]} columns"
