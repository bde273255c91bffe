"""The standard filters on the two Lorenz set-ups for which DAPPER publishes scores."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxda import models, observe, scores
from jaxda.core.distributions import Gaussian
from jaxda.core.layout import State
from jaxda.core.problem import StateSpaceModel
from jaxda.core.result import Result
from jaxda.experiments.report import Effort, Measurement, Report, Size, mean_and_error
from jaxda.experiments.twins import Setup, repeat_twins, trouble
from jaxda.filters.ensemble_kalman import ETKF, EnKF
from jaxda.filters.method import Method
from jaxda.filters.particle import ParticleFilter
from jaxda.plot import canvas
from jaxda.transforms.localization import GaspariCohn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def lorenz63_setup() -> Setup:
    """Sakov, Oliver and Bertino (2012): everything observed every 25 steps."""
    initial = Gaussian([1.509, -1.531, 25.46], 2.0)
    model = StateSpaceModel(models.Lorenz63(dt=0.01), observe.Identity(2.0), initial, start=0.0)
    return Setup("Lorenz 63", model, interval=0.25, burn_in=64)


def lorenz96_setup() -> Setup:
    """Sakov and Oke (2008): everything observed at every step."""
    initial = Gaussian(np.eye(40)[0], 0.001)
    model = StateSpaceModel(models.Lorenz96(40, dt=0.05), observe.Identity(1.0), initial, start=0.0)
    return Setup("Lorenz 96", model, interval=0.05, burn_in=400)


class _Row(NamedTuple):
    label: str
    method: Method
    members: int
    published: tuple[float, ...]


def lorenz63(effort: Effort) -> Report:
    particles = ParticleFilter(threshold=0.2, regularization=0.9)
    rows = [
        _Row("ETKF, 10 members, inflation 1.02, rotated", ETKF(1.02, rotate=True), 10, (0.60,)),
        _Row("EnKF, 100 members, inflation 1.01", EnKF(1.01), 100, (0.56,)),
        _Row("Regularised particle filter, 800 members", particles, 800, (0.28,)),
    ]
    return _compare(lorenz63_setup(), rows, effort)


def lorenz96(effort: Effort) -> Report:
    local = ETKF(1.04, rotate=True, localization=GaspariCohn(7.28))
    rows = [
        _Row("EnKF, 40 members, inflation 1.06", EnKF(1.06), 40, (0.22,)),
        _Row("ETKF, 24 members, inflation 1.013, rotated", ETKF(1.013, rotate=True), 24, (0.18,)),
        _Row("ETKF, 24 members, inflation 1.02", ETKF(1.02), 24, (0.18,)),
        _Row("LETKF, 7 members, inflation 1.04, rotated", local, 7, (0.22,)),
    ]
    return _compare(lorenz96_setup(), rows, effort)


def _errors(result: Result, truth: State) -> Float[Array, " T"]:
    return scores.rmse(result, truth)


def _compare(setup: Setup, rows: list[_Row], effort: Effort) -> Report:
    # DAPPER's scores are for records of 1,000 cycles, burn-in included.
    size = effort.size(Size(16, 1000 - setup.burn_in), Size(32, 10000))
    measurements = []
    for label, method, members, published in rows:
        effort.announce(label)
        times = setup.times(size.cycles)
        errors, status = repeat_twins(
            setup.model, times, method, _errors, size.repeats, effort.seed, members=members
        )
        rmse = errors[:, setup.burn_in :].mean(axis=1)
        measurements.append(Measurement(label, rmse, published, trouble(status)))
    setting = (
        f"{setup.name}: RMSE of the analysis mean over {size.cycles} cycles after a burn-in of "
        f"{setup.burn_in}, {size.repeats} repeats"
    )
    return Report(setting, measurements, _figure(setup.name, measurements))


def _figure(title: str, measurements: list[Measurement]) -> "Figure":
    figure, (panel,) = canvas.panels(None, 1, (canvas.WIDTH, 1.2 + 0.5 * len(measurements)))
    handles = {}
    for row, measurement in enumerate(measurements):
        values = measurement.repeats
        heights = row + np.linspace(-0.15, 0.15, len(values))
        (handles["one repeat"],) = panel.plot(values, heights, ".", color=canvas.GREY, alpha=0.6)
        mean, error = mean_and_error(values)
        handles["mean, 2 standard errors"] = panel.errorbar(
            mean, row, xerr=2 * error, fmt="o", color=canvas.BLUE, capsize=3
        )
        (handles["published"],) = panel.plot(
            measurement.expected[0], row, "|", color=canvas.VERMILION, markersize=14, mew=2
        )
    panel.set_yticks(range(len(measurements)), [row.label for row in measurements])
    panel.set(xlabel=f"RMSE, {title}", ylim=(len(measurements) - 0.5, -0.5))
    panel.set_xlim(left=0)
    canvas.legend(panel, handles)
    return figure
