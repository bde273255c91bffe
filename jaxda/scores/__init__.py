"""How good an estimate is. Every score is pure JAX, and works under `jit`, `vmap` and `grad`."""

from jaxda.scores.accuracy import crps, ess, rmse, spread
from jaxda.scores.averages import TimeMean, time_mean
from jaxda.scores.calibration import coverage, interval, rank_histogram
from jaxda.scores.innovations import InnovationStatistics, innovation_statistics
from jaxda.scores.kernels import ensemble_crps, gaussian_crps
from jaxda.scores.mode import ensemble_mode
from jaxda.scores.report import Summary, summary

__all__ = [
    "InnovationStatistics",
    "Summary",
    "TimeMean",
    "coverage",
    "crps",
    "ensemble_crps",
    "ensemble_mode",
    "ess",
    "gaussian_crps",
    "innovation_statistics",
    "interval",
    "rank_histogram",
    "rmse",
    "spread",
    "summary",
    "time_mean",
]
