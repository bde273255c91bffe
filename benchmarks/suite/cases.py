"""The problems, in plain numbers, so that every library can read them."""

from dataclasses import dataclass, replace

import numpy as np

# Position and velocity in the plane, damped; the positions are observed.
TRACKING = 0.99 * (np.eye(4) + 0.1 * np.eye(4, k=2))
TRACKING_NOISE = 0.1
AUTOREGRESSION = 0.9


@dataclass(frozen=True)
class Case:
    label: str
    model: str
    method: str
    members: int | None
    variables: int
    cycles: int
    peers: tuple[str, ...] = ()
    interval: float = 1.0
    error: float = 1.0  # the observations' variance
    spread: float = 1.0  # the variance at the start
    inflation: float = 1.0
    half_width: float | None = None
    lag: int = 0


_LORENZ63 = Case("Lorenz 63, ETKF, 10", "lorenz63", "etkf", 10, 3, 2000, ("dapper", "numpy"))
_LORENZ96 = Case("", "lorenz96", "etkf", 24, 40, 2000, ("dapper", "numpy"), 0.05, spread=0.1)
_ETKF = replace(_LORENZ96, label="Lorenz 96, ETKF, 24", inflation=1.02)
_LETKF = replace(_LORENZ96, label="Lorenz 96, LETKF, 7", members=7, inflation=1.04, half_width=7.28)
_SCALAR = Case("", "autoregression", "particles", 1000, 1, 2000, ("particles", "numpy"))

AGAINST_PEERS = {
    "lorenz63": replace(_LORENZ63, interval=0.25, error=2.0, spread=2.0, inflation=1.02),
    "etkf": _ETKF,
    "letkf": _LETKF,
    "enkf": replace(
        _LORENZ96,
        label="Lorenz 96, EnKF, 40",
        method="enkf",
        members=40,
        inflation=1.06,
        peers=("dapper", "cuthbert", "numpy"),
    ),
    "particles": replace(_SCALAR, label="Bootstrap filter, 1,000"),
    "many-particles": replace(
        _SCALAR, label="Bootstrap filter, 100,000", members=100_000, cycles=100
    ),
    "kalman": Case(
        "Kalman smoother, 4 states", "tracking", "kalman", None, 4, 10_000, ("dynamax", "numpy")
    ),
}

_LARGE = replace(_LETKF, label="LETKF, 20", members=20, cycles=3, peers=())
_TRANSPORT = replace(_LARGE, label="Local ETPS, 20, lag 2", method="etps", half_width=2.0, lag=2)
_GLOBAL = replace(_ETKF, label="ETKF", peers=())

# For each size that varies, the cases.
SCALING = {
    "members": [replace(_GLOBAL, members=count, cycles=1000) for count in (24, 100, 400, 1600)],
    "variables": [replace(_LARGE, variables=count) for count in (4000, 40_000, 1_000_000)]
    + [replace(_TRANSPORT, variables=count) for count in (4000, 40_000)],
    "cycles": [replace(_GLOBAL, cycles=count) for count in (1000, 10_000, 100_000)],
}
