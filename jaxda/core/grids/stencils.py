"""Interpolation on the sphere: the four sites about each point, and their weights."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxda.core.grids.sphere import Sphere, unit_vectors
from jaxda.errors import InputError

# A share of a cell. A point this near to a grid line is on it, and reads nothing beyond it.
_ROUNDING = 1e-7
# How many of the nearest cells are tried, first for every point and then for those still left.
_CANDIDATES = 4, 48
_PAIRS_AT_ONCE = 2**17
# A triangle this many times the local spacing spans a bay or a hole in the mesh.
_LONGEST_EDGE = 2.5


class Stencil(NamedTuple):
    sites: np.ndarray  # (points, corners)
    weights: np.ndarray  # (points, corners)
    inside: np.ndarray  # (points,)


def between(nodes: np.ndarray, x: np.ndarray) -> Stencil:
    """Linear interpolation along one axis, whose nodes may come in any order."""
    order = np.argsort(nodes)
    nodes = nodes[order]
    slack = _ROUNDING * (nodes[-1] - nodes[0] or 1)
    place = np.interp(np.nan_to_num(x), nodes, np.arange(len(nodes)))
    place = np.where(np.abs(place - np.rint(place)) < _ROUNDING, np.rint(place), place)
    below = np.floor(place).astype(np.int64)
    ends, share = np.c_[below, np.minimum(below + 1, len(nodes) - 1)], place - below
    inside = (x >= nodes[0] - slack) & (x <= nodes[-1] + slack)
    return Stencil(order[ends], np.c_[1 - share, share], inside)


def on_sphere(grid: Sphere, points: np.ndarray) -> Stencil:
    """Bilinear on rows and columns, straight or curved, and linear between scattered sites.

    A field with one value for each cell of a mesh is constant within the cell.
    """
    if (axes := _straight_axes(grid)) is not None:
        return _on_axes(*axes, points)
    found, cells = _in_cells(grid.nodes or grid, unit_vectors(points))
    if grid.nodes is None:
        return found
    return Stencil(cells[:, None], found.inside[:, None] * 1.0, found.inside)


def has_straight_axes(grid: Sphere) -> bool:
    """Whether the grid is rows of one latitude and columns of one longitude."""
    return _straight_axes(grid) is not None


def _straight_axes(grid: Sphere) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The latitudes, the longitudes, and the number of the site at each pair of them."""
    if len(grid.shape) == 2:
        lat, lon = grid.positions.T.reshape(2, *grid.shape)
        numbers = np.arange(lat.size).reshape(lat.shape)
        for y, x, table in ((lat, lon, numbers), (lat.T, lon.T, numbers.T)):
            if (y == y[:, :1]).all() and (x == x[:1]).all():
                return y[:, 0], x[0], table
    return None


def _on_axes(lat: np.ndarray, lon: np.ndarray, table: np.ndarray, points: np.ndarray) -> Stencil:
    meridians, columns = np.unique(np.round(lon % 360, 10) % 360, return_index=True)
    gaps = np.diff(meridians, append=meridians[0] + 360)
    is_global = len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]
    # A region starts after the widest gap, wherever the date line and Greenwich lie.
    west = meridians[0 if is_global else (gaps.argmax() + 1) % len(gaps)]
    meridians = (meridians - west) % 360
    rows, turns = np.arange(len(lat)), np.zeros(len(lat))
    if is_global:
        meridians, columns = np.append(meridians, 360), np.append(columns, columns[0])
        for side in (1, -1) * (len(lat) > 1):
            second, last = np.argsort(side * lat[: len(table)])[-2:]
            # Over a pole that has no row, the last row comes again, from the other side.
            if 0 < 90 - side * lat[last] <= 1.01 * abs(lat[last] - lat[second]):
                lat, rows = np.append(lat, side * 180 - lat[last]), np.append(rows, last)
                turns = np.append(turns, 180)

    north = between(lat, points[:, 0])
    sites, weights, inside = [], [], north.inside
    for row, share in zip(north.sites.T, north.weights.T, strict=True):
        east = between(meridians, (points[:, 1] + turns[row] - west + 1e-9) % 360 - 1e-9)
        sites.append(table[rows[row][:, None], columns[east.sites]])
        weights.append(share[:, None] * east.weights)
        inside = inside & east.inside
    return Stencil(np.hstack(sites), np.hstack(weights), inside)


def _in_cells(grid: Sphere, points: np.ndarray) -> tuple[Stencil, np.ndarray]:
    """The stencil, and the number of the cell that holds each point."""
    vectors, cells, numbers, tree = _cells_of(grid)
    shares_in = _bilinear if cells.shape[1] == 4 else _barycentric
    sites, weights = np.zeros((len(points), 4), np.int64), np.zeros((len(points), 4))
    inside, holders = np.zeros(len(points), bool), np.zeros(len(points), np.int64)
    for count in (min(count, len(cells)) for count in _CANDIDATES):
        left = np.flatnonzero(~inside)
        for some in np.array_split(left, 1 + len(left) * count // _PAIRS_AT_ONCE):
            tried = tree.query(points[some], range(1, count + 1))[1]
            near = cells[tried]
            corners, facing = _seen_from(points[some], vectors[near])
            with np.errstate(all="ignore"):  # of cells with no area, which hold no point
                shares = shares_in(corners)
            holds = facing & (shares > -10 * _ROUNDING).all(axis=-1)
            found = holds.any(axis=1)
            best = found, holds.argmax(axis=1)[found]
            shares = np.where(shares[best] > 10 * _ROUNDING, shares[best], 0)
            sites[some[found], : cells.shape[1]] = near[best]
            weights[some[found], : cells.shape[1]] = shares / shares.sum(axis=1, keepdims=True)
            inside[some[found]], holders[some[found]] = True, numbers[tried[best]]
    return Stencil(sites, weights, inside), holders


def _seen_from(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners as complex numbers in each point's tangent plane, and whether they face it."""
    first = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    plane = np.einsum("pkci,pi->pkc", corners, first + 1j * np.cross(points, first))
    return plane, np.einsum("pkci,pi->pk", corners, points) > 0


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.imag(np.conj(a) * b)


def _barycentric(corners: np.ndarray) -> np.ndarray:
    areas = _cross(np.roll(corners, -1, axis=-1), np.roll(corners, -2, axis=-1))
    return areas / areas.sum(axis=-1, keepdims=True)


def _bilinear(corners: np.ndarray) -> np.ndarray:
    """The weights that put the corners' sum at 0, by Newton's method from the cell's middle."""
    a, b, c, d = np.moveaxis(corners, -1, 0)
    s = t = np.full(a.shape, 0.5)
    miss = twist = a - b - c + d
    for _ in range(8):
        miss = a + s * (b - a) + t * (c - a) + s * t * twist
        along, across = b - a + t * twist, c - a + s * twist
        area = _cross(along, across)
        s, t = s - _cross(miss, across) / area, t - _cross(along, miss) / area
    shares = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=-1)
    return np.where((np.abs(miss) < 1e-6 * np.abs(d - a))[..., None], shares, np.nan)


@lru_cache(maxsize=4)
def _cells_of(grid: Sphere) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """The sites as unit vectors, each cell's corners and number, and a tree of their middles."""
    from scipy.spatial import KDTree  # slow to import

    vectors = unit_vectors(grid.positions)
    if grid.cells is not None:  # each polygon is cut into a fan of triangles
        table = grid.cells.values
        cells = np.vstack([table[:, [0, k, k + 1]] for k in range(1, table.shape[1] - 1)])
        numbers = np.arange(len(cells)) % len(table)
    else:
        cells = (
            _triangles(vectors) if len(grid.shape) == 1 else _quadrilaterals(vectors, grid.shape)
        )
        numbers = np.arange(len(cells))
    whole = np.isfinite(vectors[cells]).all(axis=(1, 2)) & (cells >= 0).all(axis=1)
    cells, numbers = cells[whole], numbers[whole]
    if len(cells) == 0:
        raise InputError("The grid's sites span no area, so nothing can be interpolated on it.")
    middles = vectors[cells].sum(axis=1)
    middles /= np.linalg.norm(middles, axis=1, keepdims=True)
    return vectors, cells, numbers, KDTree(middles)


def _quadrilaterals(vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    table = np.arange(len(vectors)).reshape(shape)
    for _ in range(2):
        table = _folded(vectors, _folded(vectors, table)[::-1])[::-1].T
    for _ in range(2):
        # An axis goes round the globe if its ends are as near as its other neighbours are.
        if len(table) > 3:
            seam, step = (
                np.linalg.norm(vectors[table[-1]] - vectors[table[k]], axis=1) for k in (0, -2)
            )
            if 0 < np.nanmedian(seam) < 1.5 * np.nanmedian(step):
                table = np.vstack([table, table[:1]])
        table = table.T
    corners = table[:-1, :-1], table[:-1, 1:], table[1:, :-1], table[1:, 1:]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _folded(vectors: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The table of sites, with one more row if its last row folds on itself.

    On a tripolar grid, the neighbour beyond each site of the last row is its mirror image in that
    same row. A file with a halo holds that row already.
    """
    if min(table.shape) < 2 or (count := table.shape[1]) < 8:
        return table
    last, before = vectors[table[-1]], vectors[table[-2]]
    some = np.linspace(0, count - 1, min(count, 32)).astype(int)
    outward = last[some] - before[some]
    # The row beyond lies about where one more step would lead.
    mirrors = (np.arange(count)[:, None] - some) % count
    misses = np.linalg.norm(last[mirrors] - (last[some] + outward), axis=-1)
    with np.errstate(all="ignore"):
        misses = np.median(np.nan_to_num(misses / np.linalg.norm(outward, axis=-1), nan=9), axis=1)
    if misses.min() > 0.5:
        return table
    return np.vstack([table, table[-1, (misses.argmin() - np.arange(count)) % count]])


def _triangles(vectors: np.ndarray) -> np.ndarray:
    """Delaunay's, which on a sphere are the faces of the convex hull."""
    from scipy.spatial import ConvexHull, KDTree, QhullError

    placed = np.flatnonzero(np.isfinite(vectors).all(axis=1))
    placed = placed[np.unique(vectors[placed], axis=0, return_index=True)[1]]
    own = vectors[placed]
    try:
        # With the Earth's centre, a region's hull has no faces on its underside.
        faces = ConvexHull(np.vstack([own, np.zeros(3)])).simplices
    except QhullError:
        return np.zeros((0, 3), np.int64)
    faces = faces[(faces < len(own)).all(axis=1)]
    spacing = KDTree(own).query(own, [min(7, len(own))])[0][:, 0]  # pyright: ignore
    edges = np.linalg.norm(own[faces] - own[np.roll(faces, 1, axis=1)], axis=-1)
    return placed[faces[edges.max(axis=1) <= _LONGEST_EDGE * spacing[faces].max(axis=1)]]
