"""An estimate with its band, over the observations."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxda import scores
from jaxda.core import Estimate, Layout, Observations, Result, StateSpaceModel
from jaxda.core.arguments import instance_of
from jaxda.errors import InputError
from jaxda.plot import canvas
from jaxda.plot.selection import UNPLACED, choose, column_names, entry_name, observed_entries
from jaxda.scores.inputs import check_estimate, flat_truth, marginals

_MARKERS = "os^Dv"
_MARKER_COLORS = (canvas.INK, *canvas.COLORS[3:], canvas.GREY)


def estimate(
    result: Estimate,
    observations: Observations | None = None,
    *,
    truth: PyTree | None = None,
    model: StateSpaceModel | None = None,
    names: Sequence[str] | None = None,
    entries: Sequence[int] | int | None = None,
    level: float = 0.95,
    axes: Any = None,
) -> Figure:
    """The mean and its `scores.interval` over time, one panel for each entry of the state.

    Args:
        result: a result, whose smoothed estimate is drawn too if it has a lag, or any estimate.
        observations: each column is drawn on the entry that it measures directly, if there is one.
        truth: the true states, at the result's times or the smoothed estimate's.
        model: tells which entry each column measures: `Identity`, `Subset`, or a row of `Linear`
            that is a single 1. Without it, columns are the entries if their numbers are equal.
        names: one for each column of the observations.
        entries: indices into the flattened state; by default up to four, observed ones first.
        level: the probability of the band.
        axes: one for each panel.
    """
    check_estimate(result)
    layout = Layout.of(result.mean, leading=1)
    measured = _measured(result, observations, model, layout.size)
    labels = column_names(names, len(measured)) if len(measured) else None
    chosen = choose("entries", entries, layout.size, measured)

    layers = [("filtered" if isinstance(result, Result) else "mean", result)]
    if isinstance(result, Result) and result.smooths:
        layers.append(("smoothed", result.smoothed))
    bands = [_band(layer, chosen, level) for _, layer in layers]
    true = None if truth is None else _truth(truth, [layer for _, layer in layers])

    height = 1.0 + len(chosen) * (2.5 if len(chosen) == 1 else 1.6)
    figure, panels = canvas.panels(axes, len(chosen), (canvas.WIDTH, height), sharex=True)
    handles: dict[str, Any] = {}
    for row, (panel, entry) in enumerate(zip(panels, chosen, strict=True)):
        for (name, layer), band, color in zip(layers, bands, canvas.COLORS, strict=False):
            label = f"{name}, {canvas.percent(level)} band"
            handles[label] = _draw_band(panel, layer.axis.labels, band[..., row], color, name)
        if true is not None:
            times, states = true
            width = 0.75 * canvas.line_width(len(times))
            style: dict[str, Any] = {"color": canvas.INK, "linewidth": width, "linestyle": "--"}
            (handles["truth"],) = panel.plot(times, states[:, entry], label="truth", **style)
        columns = np.flatnonzero(measured == entry)
        if observations is not None:
            handles |= _draw_observations(panel, observations, columns, labels)
        named = labels is not None and len(columns) == 1
        title = labels[columns[0]] if labels and named else entry_name(layout, entry)
        panel.set_ylabel(title, **canvas.PLAIN)
    canvas.label_time(panels, result.axis)
    canvas.legend(panels[0], handles)
    if axes is None:
        figure.align_ylabels()
    return figure


def _measured(
    result: Estimate, observations: Observations | None, model: StateSpaceModel | None, size: int
) -> np.ndarray:
    if observations is None:
        return observed_entries(model, None, size)
    instance_of("observations", observations, Observations, "da.Observations(times, values)")
    if observations.values.ndim != 2:
        raise InputError("The observations are a batch; plot one record at a time.")
    if (observations.dates is None) != (result.dates is None):
        raise InputError("The estimate and the observations must both have dates, or neither.")
    measured = observed_entries(model, observations.values.shape[1], size)
    if model is None and (measured == UNPLACED).all():
        warnings.warn(
            f"The observations are not drawn: pass model= to tell which of the state's {size} "
            "entries they measure.",
            stacklevel=3,
        )
    return measured


def _band(layer: Estimate, chosen: list[int], level: float) -> np.ndarray:
    """Mean, lower and upper, (3, T, panels). Only the entries that are drawn get sorted."""
    law = marginals(layer)
    mean, variance, members = jax.tree.map(lambda x: np.asarray(x)[..., chosen], law[:3])
    few = replace(layer, mean=mean, variance=variance, ensemble=members)
    return np.stack([mean, *scores.interval(few, level)])


def _truth(truth: PyTree, layers: list[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    shapes = Layout.of(truth)
    layer = next((layer for layer in layers if Layout.of(layer.mean) == shapes), layers[0])
    return layer.axis.labels, np.asarray(flat_truth(truth, layer))


def _draw_band(panel: Axes, times: np.ndarray, band: np.ndarray, color: str, name: str) -> Any:
    mean, lower, upper = band
    crowded = len(times) > canvas.CROWDED
    area = panel.fill_between(
        times, lower, upper, color=color, alpha=0.22, linewidth=0, rasterized=crowded, label=name
    )
    width = canvas.line_width(len(times))
    (line,) = panel.plot(times, mean, color=color, linewidth=width, label=name)
    if len(times) == 1:  # neither a line nor an area would show
        line.set_marker("_")
        panel.vlines(times, lower, upper, color=color, alpha=0.3, linewidth=6)
    return area, line


def _draw_observations(
    panel: Axes, observations: Observations, columns: np.ndarray, labels: list[str] | None
) -> dict[str, Line2D]:
    handles = {}
    for order, column in enumerate(columns):
        values = np.asarray(observations.values)[:, column]
        seen = ~np.isnan(values)
        label = "observations"
        if len(columns) > 1:
            label = labels[column] if labels else f"column {column}"
        style: dict[str, Any] = {
            "marker": _MARKERS[order % len(_MARKERS)],
            "color": _MARKER_COLORS[order % len(_MARKERS)],
        }
        # A crowd of points goes under the lines, which it would hide.
        crowded = seen.sum() > canvas.CROWDED / 4
        marks = canvas.dots(seen.sum()) | {
            "zorder": 1.5 if crowded else 3,
            "alpha": 0.6 if crowded else 0.85,
        }
        panel.plot(observations.axis.labels[seen], values[seen], label=label, **style, **marks)
        handles[label] = Line2D([], [], **style, **canvas.dots(1))
    return handles
