"""The Kuroshio model in plain NumPy with SciPy's sparse LU, sharing no code with jaxda's."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

H, NU, DAY = 30.0, 6e-4, 86400.0
BETA_X, BETA_Y = 2e-8 * np.sin(np.pi / 9), 2e-8 * np.cos(np.pi / 9)


def depth(x, y):
    p = np.hypot(x - 1410, y - 1020) / 90
    q = np.hypot((x + y - 2190) / 120, (x - y - 630) / 90) / np.sqrt(2)
    return 1 - 0.5 * sum(np.cos(np.pi / 2 * np.minimum(s, 1)) for s in (p, q))


class NumpyKuroshio:
    """Fields are (members, 35, 75), in km and s; a state is their interior."""

    def __init__(self, inflow=33.0, sigma=4.8e-8, dt=0.263):
        self.dt, self.sigma = dt * DAY, sigma
        m, k = np.indices((35, 75))
        x, y, q = H * k, H * m, 1e-3 * inflow
        land = (m == 34) | (m >= 24 + abs(k - 10))
        self.wet = ~land & (k >= 1) & (k <= 73) & (m >= 1)
        self.given = np.where(land, -q, (k == 74) * -q * np.clip((y - 870) / 150, 0, 1))
        self.nodes = np.flatnonzero(self.wet)
        number = {node: row for row, node in enumerate(self.nodes)}

        entries, walls, self.source = [], [], np.zeros(len(self.nodes))
        for row, node in enumerate(self.nodes):
            for other in (node + 1, node - 1, node + 75, node - 75):
                middle = (x.flat[node] + x.flat[other]) / 2, (y.flat[node] + y.flat[other]) / 2
                link = 1 / (H**2 * depth(*middle))
                if k.flat[other] == 0:
                    continue
                entries.append((link * -1, row, row))
                if other in number:
                    entries.append((link, row, number[other]))
                else:
                    self.source[row] -= link * self.given.flat[other]
                if land.flat[other]:
                    walls.append((2 * link, other, row))
        values, rows, columns = zip(*entries, strict=True)
        matrix = coo_array((values, (rows, columns))).tocsc()
        self.lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
        values, rows, columns = zip(*walls, strict=True)
        self.shore, rows = np.unique(rows, return_inverse=True)
        self.walls, self.q = coo_array((values, (rows, columns))).tocsr(), q

        r, f = depth(x, y), 7e-5 + BETA_X * x + BETA_Y * y
        self.speed = (~land / (2 * H * r))[1:-1]
        along = BETA_X + f * r * (1 / depth(x + H, y) - 1 / depth(x - H, y)) / (2 * H)
        across = BETA_Y + f * r * (1 / depth(x, y + H) - 1 / depth(x, y - H)) / (2 * H)
        self.along, self.across = along[1:-1, 1:-1], across[1:-1, 1:-1]
        self.inside = self.wet[1:-1, 1:-1]

    def fields(self, states):
        """The streamfunction and the vorticity, with their boundary values."""
        count = len(states)
        solved = self.lu.solve((states[:, self.inside] + self.source).T)
        psi = np.tile(self.given, (count, 1, 1))
        psi.reshape(count, -1)[:, self.nodes] = solved.T
        psi[:, :, 0] = psi[:, :, 1]
        z = np.zeros_like(psi)
        z[:, 1:-1, 1:-1] = states
        z.reshape(count, -1)[:, self.shore] = (
            self.walls @ (solved[: self.walls.shape[1]] + self.q)
        ).T
        z[:, 1:-1, ::74] = np.diff(psi[:, :, ::74], 2, axis=1) / H**2
        return psi, z

    def tendency(self, states):
        psi, z = self.fields(states)
        u = (psi[:, :-2] - psi[:, 2:]) * self.speed
        v = (psi[:, 1:-1, 2:] - psi[:, 1:-1, :-2]) * self.speed[:, 1:-1]
        uz, vz = u * z[:, 1:-1], v * z[:, 1:-1, 1:-1]
        rate = uz[:, :, :-2] - uz[:, :, 2:]
        rate[:, :-1] -= vz[:, 1:]
        rate[:, 1:] += vz[:, :-1]
        rate /= 2 * H
        rate -= self.along * u[:, :, 1:-1] + self.across * v
        around = z[:, 2:, 1:-1] + z[:, :-2, 1:-1] + z[:, 1:-1, 2:] + z[:, 1:-1, :-2]
        rate += NU / H**2 * (around - 4 * z[:, 1:-1, 1:-1])
        return rate * self.inside

    def step(self, states, white):
        kicked = states + (self.sigma * np.sqrt(self.dt) / H * self.inside) * white
        first = self.tendency(states)
        return kicked + self.dt / 2 * (first + self.tendency(kicked + self.dt * first))
