"""What became of each observation."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxda.errors import InputError


class Flag(enum.IntEnum):
    """A feedback table gives the name in lower case."""

    USED = 0
    PASSIVE = enum.auto()
    NO_POSITION = enum.auto()
    OFF_GRID = enum.auto()
    ON_LAND = enum.auto()
    NO_LEVEL = enum.auto()
    NO_VALUE = enum.auto()
    NO_ERROR = enum.auto()
    NO_PREDICTION = enum.auto()
    GROSS = enum.auto()
    REPEATED = enum.auto()
    THINNED = enum.auto()
    AVERAGED = enum.auto()
    UNKNOWN_VARIABLE = enum.auto()
    WRONG_UNIT = enum.auto()
    OFF_TIME = enum.auto()


MISPLACED = Flag.NO_POSITION, Flag.OFF_GRID, Flag.ON_LAND, Flag.NO_LEVEL
# With fewer reports of a type, that most of them fail says nothing of the table.
FEWEST_TO_JUDGE = 3


class Feedback(NamedTuple):
    """Each observation's flag, and the noise-free observation before and after the analysis."""

    flag: Int[Array, "*time p"]
    prior_mean: Float[Array, "*time p"]
    prior_spread: Float[Array, "*time p"]
    analysis_mean: Float[Array, "*time p"]
    analysis_spread: Float[Array, "*time p"]

    def columns(self) -> dict[str, Any]:
        """Those of a table, with the flags by name."""
        names = np.array([flag.name.lower() for flag in Flag], object)
        columns = {name: np.asarray(values).ravel() for name, values in self._asdict().items()}
        return columns | {"flag": names[columns["flag"]]}


def first_flag(flags: np.ndarray, *faults: tuple[Any, Flag]) -> np.ndarray:
    """The flags, with the first fault that holds given to each report that was still in use."""
    for holds, flag in faults:
        flags = np.where(holds & (flags == Flag.USED), flag, flags).astype(np.int32)
    return flags


def feedback_table(feedback: Feedback, observations: Any) -> Any:
    """A row for each observation of a record, in the order of the table that it was read from."""
    import pandas as pd

    if observations._is_padded:  # in a stack, it was padded to the width of the fullest record
        own, width = np.asarray(feedback.flag), observations.values.shape[-1]
        if np.isin(own[..., width:], (Flag.NO_POSITION, Flag.NO_VALUE)).all():
            feedback = Feedback(*(column[..., :width] for column in feedback))
    if (shape := np.shape(feedback.flag)) != observations.values.shape:
        raise InputError(
            f"observations must be those of this one run, of shape {shape}, but have shape "
            f"{observations.values.shape}."
        )
    columns: dict[str, Any] = {"time": np.repeat(observations.axis.labels, shape[1])}
    details, positions = observations._details, observations.positions
    if positions is None:
        columns["column"] = np.tile(observations.names or np.arange(shape[1]), shape[0])
    else:
        columns |= {f"position_{k}": x.ravel() for k, x in enumerate(np.moveaxis(positions, 2, 0))}
    if details is not None:
        columns |= {"variable": details.variables.ravel(), "level": details.levels.ravel()}
    columns["value"] = np.asarray(observations.values).ravel()
    table = pd.DataFrame(columns | feedback.columns())
    if details is not None:
        return table.set_axis(details.rows.ravel()).sort_index().loc[0:]
    return table if positions is None else table.dropna(subset="position_0").reset_index(drop=True)
