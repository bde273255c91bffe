"""The Kuroshio model's coast, sea floor and boundary conditions, as constant arrays on the host.

Units are km, s and Sv. A field has rows m = 0..34 (y = 30 m) and columns k = 0..74 (x = 30 k); its
interior is rows 1..33 and columns 1..73.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

SPACING = 30.0
SHAPE = (35, 75)
SVERDRUP = 1e-3  # km^3 / s
INTERIOR = (slice(1, -1), slice(1, -1))
# North, south, east and west, as (rows, columns).
DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1))

_CORIOLIS, _BETA, _TILT = 7e-5, 2e-8, np.radians(20)

Field = Float[np.ndarray, "35 75"]


def depth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One kilometre, less the two bumps of the Izu Ridge."""

    def bump(distance: np.ndarray) -> np.ndarray:
        return np.where(distance <= 1, 0.5 * np.cos(np.pi * distance / 2), 0)

    along, across = ((x - 1410) + (y - 780)) / 2**0.5, ((x - 1410) - (y - 780)) / 2**0.5
    north, south = np.hypot(x - 1410, y - 1020) / 90, np.hypot(along / 120, across / 90)
    return 1 - bump(north) - bump(south)


def _neighbor(field: np.ndarray, direction: tuple[int, int]) -> np.ndarray:
    (rows, columns), (dm, dk) = field.shape, direction
    return np.pad(field, 1)[1 + dm : 1 + dm + rows, 1 + dk : 1 + dk + columns]


class Basin(NamedTuple):
    """What the tendency and the elliptic solve read.

    Attributes:
        coast: the streamfunction of a unit inflow where it is prescribed, and 0 elsewhere.
        links: for each direction, 1 / (h^2 depth) at the midpoint towards that neighbour.
        walls: likewise, the weight of the streamfunction's difference in a boundary's vorticity.
        speed: turns a centred difference of the streamfunction into a velocity; 0 on land.
        stretching: what multiplies u and v in the tendency, from the Earth's curvature and the
            sea floor.
    """

    land: Bool[np.ndarray, "35 75"]
    wet: Bool[np.ndarray, "35 75"]
    coast: Field
    links: Float[np.ndarray, "4 35 75"]
    walls: Float[np.ndarray, "4 35 75"]
    speed: Field
    stretching: Float[np.ndarray, "2 35 75"]


@cache
def basin() -> Basin:
    m, k = np.indices(SHAPE)
    h, x, y = SPACING, SPACING * k, SPACING * m
    land = (m == SHAPE[0] - 1) | (m >= 24 + np.abs(k - 10))
    open_side = ((k == 0) | (k == SHAPE[1] - 1)) & (m > 0) & ~land
    wet = ~land & ~open_side & (m > 0)
    outflow = np.clip((y - 870) / 150, 0, 1) * (k == SHAPE[1] - 1)

    links = np.stack([1 / (h**2 * depth(x + dk * h / 2, y + dm * h / 2)) for dm, dk in DIRECTIONS])
    # No slip on the coast; on the open sides, the second difference along them.
    walls = 2 * links * np.stack([land & _neighbor(wet, way) for way in DIRECTIONS])
    walls[:2] += open_side / h**2

    tilt = _BETA * np.array([np.sin(_TILT), np.cos(_TILT)])
    coriolis, r = _CORIOLIS + tilt[0] * x + tilt[1] * y, depth(x, y)
    slopes = [
        (1 / depth(x + a, y + b) - 1 / depth(x - a, y - b)) / (2 * h) for a, b in h * np.eye(2)
    ]
    return Basin(
        land=land,
        wet=wet,
        coast=-np.where(land, 1.0, outflow),
        links=SVERDRUP * links,
        walls=SVERDRUP * walls,
        speed=SVERDRUP * ~land / (2 * h * r),
        stretching=tilt[:, None, None] + coriolis * r * np.stack(slopes),
    )


class Elliptic(NamedTuple):
    """The equation for the interior's streamfunction, as a block-tridiagonal system in x.

    Attributes:
        blocks: the matrix that acts within each column.
        couplings: the diagonal that joins each column to the next.
        source: what a unit inflow adds to the vorticity, through the prescribed values.
    """

    blocks: Float[np.ndarray, "73 33 33"]
    couplings: Float[np.ndarray, "72 33"]
    source: Float[np.ndarray, "33 73"]


def elliptic() -> Elliptic:
    sea = basin()
    free = np.stack([sea.wet & _neighbor(sea.wet, way) for way in DIRECTIONS])
    fixed = np.stack([_neighbor(sea.coast, way) for way in DIRECTIONS])
    links = sea.links * sea.wet
    links[3, :, 1] = 0  # the west side copies its neighbour, so nothing crosses that link
    # Land keeps a row of its own, which is coupled to nothing and whose answer is 0.
    diagonal = np.where(sea.wet, -links.sum(axis=0), -sea.links[0])[INTERIOR].T
    north, _, east, _ = ((links * free)[:, 1:-1, 1:-1]).transpose(0, 2, 1)
    upper = north[:, :, None] * np.eye(north.shape[1], k=1)
    blocks = diagonal[:, :, None] * np.eye(north.shape[1]) + upper + upper.transpose(0, 2, 1)
    return Elliptic(blocks, east[:-1], -(links * fixed).sum(axis=0)[INTERIOR])
