"""Filled series: the whole record, and beside it the longest gap."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxda.apps.fill.gaps import runs
from jaxda.core import TimeAxis
from jaxda.plot import canvas

_MOST_ROWS = 8
_CONTEXT = 40  # steps on either side of a gap, at the least


def filled(
    times: np.ndarray,
    observed: Mapping[str, np.ndarray],
    bands: Mapping[str, Sequence[np.ndarray]],
    spikes: Mapping[str, np.ndarray],
) -> Figure:
    names = list(bands)[:_MOST_ROWS]
    size = (1.4 * canvas.WIDTH, 1.0 + 2.2 * len(names))
    figure, panels = canvas.panels(None, 2 * len(names), size, columns=2, width_ratios=(2, 1))
    axis = TimeAxis.parse(times, "1s" if times.dtype.kind == "M" else None)
    handles = {}
    for name, whole, close in zip(names, panels[::2], panels[1::2], strict=True):
        curves = np.stack([observed[name], *bands[name], spikes[name]])
        starts, lengths = runs(np.isnan(observed[name]))
        start, length = (starts[lengths.argmax()], lengths.max()) if len(starts) else (0, 0)
        context = max(length, _CONTEXT)
        rows = slice(max(start - context, 0), start + length + context)
        handles |= _draw(whole, times, curves)
        _draw(close, times[rows], curves[:, rows])
        whole.set_ylabel(name, **canvas.PLAIN)
        close.set_title("the longest gap" if length else "the first steps", fontsize="small")
    for column in (panels[::2], panels[1::2]):
        canvas.label_time(column, axis)
        column[-1].set_xlabel("time")
    if axis.unit is not None:
        for close in panels[1::2]:
            locator = dates.AutoDateLocator(minticks=3, maxticks=8)
            close.xaxis.set(
                major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
            )
    canvas.legend(panels[0], handles)
    return figure


def _draw(panel: Axes, times: np.ndarray, curves: np.ndarray) -> dict[str, Any]:
    values, mean, lower, upper, least, most, spikes = curves
    crowded = len(times) > canvas.CROWDED
    shading: dict[str, Any] = {"color": canvas.BLUE, "linewidth": 0, "rasterized": crowded}
    wide = panel.fill_between(times, least, most, alpha=0.12, **shading)
    area = panel.fill_between(times, lower, upper, alpha=0.25, **shading)
    usual = np.where(spikes > 0, np.nan, values)
    (dots,) = panel.plot(times, usual, marker="o", color=canvas.GREY, **canvas.dots(len(times)))
    width = canvas.line_width(len(times))
    (line,) = panel.plot(times, mean, color=canvas.BLUE, linewidth=width)
    handles = {"estimate, 95% band": (area, line), "for an observation": wide, "observations": dots}
    if (flagged := spikes > 0).any():
        # A wild value stays at the panel's edge, or it would flatten all the rest.
        low, high = np.nanmin([least, usual]), np.nanmax([most, usual])
        shown = np.clip(values[flagged], low - (high - low) / 2, high + (high - low) / 2)
        (handles["spikes"],) = panel.plot(times[flagged], shown, "x", color=canvas.INK)
    return handles
