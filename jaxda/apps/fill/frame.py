"""`fill`: from a table to a table."""

import datetime
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxda.apps.fill.csv_output import output_columns
from jaxda.apps.fill.limits import Limits
from jaxda.apps.fill.request import Outcome, Request, fill_series
from jaxda.core.arguments import flag, one_of, random_key, whole_number
from jaxda.core.tables.options import ReadOptions
from jaxda.core.tables.series import Series
from jaxda.errors import InputError
from jaxda.io.options import explain
from jaxda.io.tables.sources import read_series


def fill(
    series: pd.Series | pd.DataFrame,
    columns: str | Sequence[str] | None = None,
    *,
    covariates: str | Sequence[str] = (),
    log_covariates: str | Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    log: bool = False,
    every: str | float | None = None,
    model: Literal["auto", "analog", "linear"] = "auto",
    check: bool = True,
    keep_spikes: bool = False,
    limits: tuple[float | None, float | None] | Mapping[str, Any] | None = None,
    angles: str | Sequence[str] | Mapping[str, float] | None = None,
    seed: int = 0,
    key: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Denoise series and fill their gaps, as `jaxda fill` does. It needs no model and no tuning.

    It finds trends, cycles and spikes, and chooses a model on artificial gaps. It computes in
    float64 whatever JAX's setting is, and cannot be traced.

    Args:
        series: NaN and absent rows are gaps. The times are in the index or in a column.
        columns: those to fill. By default, every column of numbers that has no other role.
        covariates: columns that may help, and are not returned. They may have gaps.
        log_covariates: covariates whose logarithm is used.
        time: the column or columns of the times, if they are not found by themselves.
        log: model the columns' logarithms, which keeps them positive.
        every: average over steps of this length, such as "1h", or a number if the times are.
        model: "linear" or "analog" (npSEM) in place of the check's choice.
        check: test on artificial gaps, to choose the model and to scale the bands.
        keep_spikes: take every value for real.
        limits: those of every column, such as (0, 100) or (0, None), or a dict with a pair for
            some. By default they are the edges at which a column's values pile up.
        angles: the columns and covariates that are directions in degrees, or a dict of their
            periods, in which 0 is no angle. By default their names, units and jumps tell.
        seed, key: a seed, or else a random key. The same one gives the same result.
        **options: those of `read_observations` that settle how to read, such as `missing`.

    Returns:
        The columns of the command's CSV, with `time` as the index. Its `attrs[NAME]` holds a
        column's `model` and `cycles`, the check's `rmse` and `coverage`, and any `limits` or
        `period`.
    """
    if not isinstance(series, pd.Series | pd.DataFrame):
        raise InputError(
            f"series must be a pandas Series or DataFrame, not a {type(series).__name__}. Wrap an "
            "array in pandas.Series, and use `jaxda fill` for a file."
        )
    clock = _names(time)
    request = Request(
        _names(columns), _names(covariates), _names(log_covariates), flag("log", log),
        None if every is None else str(every),
        one_of("model", model, ("auto", "analog", "linear")),  # pyright: ignore[reportArgumentType]
        flag("check", check), flag("keep_spikes", keep_spikes), _seed(seed, key), limits, angles,
    )  # fmt: skip
    request.check_roles(clock)
    if columns is not None and not request.columns:
        raise InputError("columns is empty. Name at least one, or leave it out to fill them all.")
    wanted = None if columns is None else request.columns
    read = read_series(
        series, clock, wanted, _read_options(options), others=request.names, local=True
    )
    if columns is None:
        request = request._replace(columns=[n for n in read.values if n not in request.names])
        request.check_roles(clock)
    try:
        outcome = fill_series(read, request, lambda _: False)
    except InputError as error:  # the remedy is an argument here, and not a flag
        message = re.sub(r"--every (\d[\w.]*\w|\d)", r'every="\1"', str(error))
        message = message.replace("--log-covariate", "log_covariates")
        raise InputError(re.sub(r"(?<= )--(?=every|log|missing)", "", message)) from None

    index = _index(outcome, series, read, every is None)
    frame = pd.DataFrame(output_columns(outcome.bands, outcome.filled.spikes), index)
    for name, found in outcome.filled.findings.items():
        frame.attrs[name] = {"model": str(found.chosen), "cycles": outcome.cycles(name)}
        own, period = outcome.ranges[name]
        if own != Limits():
            frame.attrs[name]["limits"] = tuple(x if np.isfinite(x) else None for x in own)
        if period:
            frame.attrs[name]["period"] = period
        if found.check is not None:
            frame.attrs[name] |= {
                "rmse": float(found.scale * found.check.rmse(found.chosen)),
                "coverage": found.check.covered(found.chosen, found.widening),
            }
    return frame


def _seed(seed: Any, key: Any) -> int:
    """The seed from which `jax.random.key` makes this key, if there is one."""
    if key is None:
        return whole_number("seed", seed, 0)
    if seed != 0:
        raise InputError("Give seed or key, but not both.")
    if isinstance(key, numbers.Integral):
        return whole_number("key", key, 0)
    return int.from_bytes(np.asarray(jax.random.key_data(random_key(key)), ">u4").tobytes()) % 2**63


def _read_options(options: dict[str, Any]) -> ReadOptions:
    try:
        return ReadOptions.model_validate(options, strict=False)
    except ValidationError as error:
        raise InputError(f"fill: {explain(error, ReadOptions)}") from None


def _names(names: Any) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _index(outcome: Outcome, given: Any, read: Series, own_steps: bool) -> pd.Index:
    """Of the given index's kind, so that the result lines up with it."""
    index: Any = pd.Index(outcome.times, name="time")
    if isinstance(given.index, pd.PeriodIndex) and own_steps and outcome.times.dtype.kind == "M":
        return index.to_period(given.index.freq)
    if not read.zoned:
        return index
    zone = getattr(given.index, "tz", None) if outcome.local is None else read.zone
    if outcome.local is not None and zone is None:
        offsets = np.unique(outcome.local - outcome.times)
        if len(offsets) > 1:  # an index holds one zone, and the offsets do not name it
            return pd.Index(outcome.local, name="time")
        zone = datetime.timezone(offsets[0].item())
    return index.tz_localize("UTC").tz_convert(zone or "UTC")
