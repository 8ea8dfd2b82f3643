"""Single- and double-layer potentials of linear hat functions on flat triangles."""

import math

import numba
import numpy as np
from scipy import sparse

NEAR = 2.5  # edge lengths, beyond which the edge-midpoint rule stands in for the closed form
EVERYWHERE = 1e9  # edge lengths


class Layers:
    """Integrals over a closed mesh, one column per vertex (de Munck 1992; Wilton et al. 1984)."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.vertices, self.triangles = vertices, triangles
        corners = vertices[triangles]
        sides = np.roll(corners, -1, axis=1) - corners
        lengths = np.linalg.norm(sides, axis=-1)
        normals = np.cross(sides[:, 0], sides[:, 1])
        self.areas = np.linalg.norm(normals, axis=1) / 2
        normals /= 2 * self.areas[:, None]
        along = sides / lengths[..., None]
        outward = np.cross(along, normals[:, None])
        self._shape = (normals, self.areas, lengths, along, outward)
        ends = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1))
        edges, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        self._edges = (np.ascontiguousarray(vertices[edges].mean(axis=1).T), index.reshape(-1, 3))

    def mass(self) -> sparse.csc_array:
        """The integrals of products of hat functions."""
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        values = self.areas[:, None] * (1 + np.eye(3)).ravel() / 12
        return sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())))

    def single(self, points: np.ndarray, anchors: np.ndarray | None = None) -> np.ndarray:
        """∫ φ / 4πR `(point, vertex)`; exact, unless `anchors` say which triangles are far.

        Points that share an anchor share a rule, so that their difference is smooth.
        """
        if anchors is None:
            return self._integrate(points, points, EVERYWHERE, False)
        return self._integrate(points, anchors, NEAR, False)

    def double(self, points: np.ndarray, exact: bool = False) -> np.ndarray:
        """∫ φ dΩ / 4π `(point, vertex)`; a row adds up to 1 inside and 0 outside."""
        return self._integrate(points, points, EVERYWHERE if exact else NEAR, True)

    def _integrate(
        self, points: np.ndarray, anchors: np.ndarray, near: float, double: bool
    ) -> np.ndarray:
        points, anchors = (np.ascontiguousarray(each, dtype=float) for each in (points, anchors))
        reach = (near * self._shape[2].max(axis=1)) ** 2
        mesh = self.vertices, self.triangles
        return _integrate(points, anchors, *mesh, *self._shape, *self._edges, reach, double)


@numba.njit(cache=True, inline="always")
def _dot(a: np.ndarray, t: int, k: int, y: np.ndarray, v: int) -> float:
    return a[t, k, 0] * y[v, 0] + a[t, k, 1] * y[v, 1] + a[t, k, 2] * y[v, 2]


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _integrate(
    points: np.ndarray,
    anchors: np.ndarray,
    vertices: np.ndarray,
    triangles: np.ndarray,
    normals: np.ndarray,
    areas: np.ndarray,
    lengths: np.ndarray,
    along: np.ndarray,
    outward: np.ndarray,
    middles: np.ndarray,
    edges: np.ndarray,
    reach: np.ndarray,
    double: bool,
) -> np.ndarray:
    out = np.zeros((len(points), len(vertices)))
    y, r, away = np.empty((len(vertices), 3)), np.empty(len(vertices)), np.empty(len(vertices))
    kernel, gap, line = np.empty(middles.shape[1]), np.empty(3), np.empty(3)
    for p in range(len(points)):
        px, py, pz = points[p, 0], points[p, 1], points[p, 2]
        for v in range(len(vertices)):
            y[v, 0], y[v, 1], y[v, 2] = (
                vertices[v, 0] - px,
                vertices[v, 1] - py,
                vertices[v, 2] - pz,
            )
            r[v] = math.sqrt(y[v, 0] ** 2 + y[v, 1] ** 2 + y[v, 2] ** 2)
            away[v] = 0
            for i in range(3):
                away[v] += (vertices[v, i] - anchors[p, i]) ** 2
        for e in range(len(kernel)):
            d = (middles[0, e] - px) ** 2 + (middles[1, e] - py) ** 2 + (middles[2, e] - pz) ** 2
            kernel[e] = 1 / (math.sqrt(d) * (d if double else 1.0) + 1e-30)
        for t in range(len(triangles)):
            a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
            h = normals[t, 0] * y[a, 0] + normals[t, 1] * y[a, 1] + normals[t, 2] * y[a, 2]
            if away[a] > reach[t]:
                weight = areas[t] * (h if double else 1.0) / (24 * math.pi)
                ab, bc, ca = kernel[edges[t, 0]], kernel[edges[t, 1]], kernel[edges[t, 2]]
                out[p, a] += weight * (ab + ca)
                out[p, b] += weight * (ab + bc)
                out[p, c] += weight * (bc + ca)
                continue
            if double and min(r[a], r[b], r[c]) < 1e-9:
                continue  # seen edge-on from its own corner
            # The solid angle is van Oosterom and Strackee's (1983).
            below = r[a] * r[b] * r[c]
            for i in range(3):
                below += y[a, i] * y[b, i] * r[c] + y[b, i] * y[c, i] * r[a]
                below += y[c, i] * y[a, i] * r[b]
            angle = 2 * math.atan2(2 * areas[t] * h, below)
            whole = angle if double else -h * angle
            for k in range(3):
                start, end, length = triangles[t, k], triangles[t, (k + 1) % 3], lengths[t, k]
                both = r[start] + r[end]
                log = math.log((both + length) / max(both - length, 1e-14))
                gap[k] = _dot(outward, t, k, y, start)
                if double:
                    line[k] = -h * log
                else:
                    whole += gap[k] * log
                    s = _dot(along, t, k, y, start)
                    line[k] = (
                        (s + length) * r[end] - s * r[start] + (gap[k] ** 2 + h**2) * log
                    ) / 2
            for k in range(3):
                tilt = 0.0
                for j in range(3):
                    for i in range(3):
                        tilt += outward[t, k, i] * outward[t, j, i] * line[j]
                scale = lengths[t, k] / (8 * math.pi * areas[t])
                out[p, triangles[t, (k + 2) % 3]] += scale * (gap[k] * whole - tilt)
    return out
