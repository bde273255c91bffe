"""A user's model from an experiment file, with that file's arguments as its parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxda.core import Dynamics, Grid, Inputs, Layout, Noise, Scalar, State
from jaxda.core.dynamics import DelayDynamics


class Recipe(DelayDynamics):
    """The dynamics that `maker(**arguments)` gives, built anew inside every trace.

    A function's arguments end up in closures, where no path can reach them. Here they are leaves.
    """

    arguments: dict[str, Any]
    maker: Callable[..., Dynamics] = eqx.field(static=True)

    def __init__(self, arguments: dict[str, Any], maker: Callable[..., Dynamics]) -> None:
        self.arguments, self.maker = arguments, maker

    @property
    def _built(self) -> Any:
        return self.maker(**self.arguments)

    @property
    def dt(self) -> float:
        return self._built.dt

    @property
    def noise(self) -> Noise | None:
        return self._built.noise

    @property
    def continuous(self) -> bool:
        return self._built.continuous

    @property
    def draws_noise(self) -> bool:
        return self._built.draws_noise

    @property
    def shapes_noise(self) -> bool:
        return self._built.shapes_noise

    @property
    def memory(self) -> int:
        return self._built.memory

    @property
    def steps_at_once(self) -> int:
        return self._built.steps_at_once

    def advance(self, t: Scalar, x: State, inputs: Inputs, h: Scalar, shock: State | None) -> State:
        return self._built.advance(t, x, inputs, h, shock)

    def advance_from(
        self, t: Scalar, x: State, past: State, inputs: Inputs, h: Scalar, shock: State | None
    ) -> State:
        return self._built.advance_from(t, x, past, inputs, h, shock)

    def noise_duration(self, h: Scalar) -> Scalar:
        return self._built.noise_duration(h)

    def shock_layout(self, t: Scalar, x: State, inputs: Inputs) -> Layout:
        return self._built.shock_layout(t, x, inputs)

    def sites(self) -> Grid | None:
        return self._built.sites()
