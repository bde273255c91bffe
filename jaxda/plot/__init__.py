"""Figures of estimates and their scores.

Each function returns a matplotlib `Figure`, and draws on `axes` if they are given. None of them
uses pyplot, changes `rcParams` or chooses a backend.
"""

from jaxda.plot.calibration import coverage, innovations, rank_histogram
from jaxda.plot.currents import flow
from jaxda.plot.series import crps, ess, rmse
from jaxda.plot.state import estimate

__all__ = ["coverage", "crps", "ess", "estimate", "flow", "innovations", "rank_histogram", "rmse"]
