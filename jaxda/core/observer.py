"""What every observation operator provides."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core.alignment import LABELS, Axis
from jaxda.core.covariance.noise import Noise
from jaxda.core.labelled_parts import PartAxes, operator_in_order
from jaxda.core.layout import Inputs, Scalar, State


class Observer(eqx.Module):
    """How observations depend on the state."""

    # The labels of any arguments that had them.
    _axes: PartAxes = eqx.field(init=False, **LABELS)

    # Whether it gives the flat state itself, for a network to read.
    gives_whole_state: ClassVar[bool] = False

    def locate(self, entries: np.ndarray) -> np.ndarray | None:
        """Positions (p, d) of the observations, given those (n, d) of the state's entries."""
        return None

    def periods(self) -> np.ndarray | None:
        """One period or (p,), if observations are angles; 0 for those that are not."""
        return None

    def copied(self, size: int) -> np.ndarray | None:
        """The entry of a flat state of this size that each observation is, if each is one."""
        return None

    def _for_columns(self, columns: Axis, entries: Axis) -> Self:
        """The operator for a record with these columns, of a state with these entries."""
        return operator_in_order(self, columns, None)


class GaussianObserver(Observer):
    """y = predict(t, x, inputs) + N(0, noise). Every method can use one."""

    noise: eqx.AbstractVar[Noise | None]

    @abc.abstractmethod
    def predict(self, t: Scalar, x: State, inputs: Inputs) -> Float[Array, " p"]: ...


class DensityObserver(Observer):
    """Any law of y given the state. Only methods that weight their members can use one."""

    @abc.abstractmethod
    def log_terms(
        self, y: Float[Array, " p"], t: Scalar, x: State, inputs: Inputs
    ) -> Float[Array, " terms"]:
        """Terms that sum to log p(y | x): one per entry, or a single one. NaN in y is missing."""

    @abc.abstractmethod
    def draw(
        self, key: PRNGKeyArray, t: Scalar, x: State, inputs: Inputs
    ) -> Float[Array, " p"]: ...
