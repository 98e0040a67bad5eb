"""Triangulations of the unit sphere, their finite-element matrices, and point location."""

from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from ...geo.sphere import EARTH_RADIUS_KM, normalised

SQUARE_DEGREES = 4 * np.pi * np.degrees(1.0) ** 2
FINEST_REFINEMENT = 64  # times finer than the uniform mesh
_REFINED_WITHIN = 2.0  # edge lengths of a station, so that sizes change gradually
_SAMPLES = 20_000


class Mesh:
    """The Delaunay triangulation of unit vectors ``nodes`` (n, 3), which is their convex hull."""

    def __init__(self, nodes: np.ndarray) -> None:
        hull = ConvexHull(nodes)
        self.nodes, self.size, self.triangles = nodes, len(nodes), hull.simplices
        self._neighbours = hull.neighbors  # the triangle opposite each corner

    @cached_property
    def areas(self) -> np.ndarray:
        """The solid angle of each triangle."""
        a, b, c = self.nodes[self.triangles.T]
        volume = np.abs(np.vecdot(a, np.cross(b - a, c - a)))
        return 2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))

    @cached_property
    def mass(self) -> np.ndarray:
        """The diagonal of the lumped mass matrix: a third of the area around each node."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.areas / 3, 3))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix: the integrals of ∇φᵢ·∇φⱼ, for the piecewise linear basis φ."""
        corners = self.nodes[self.triangles]
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        twice_area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
        local = edges @ edges.mT / (2 * twice_area[:, None, None])
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))

    def spacing_km(self, points: np.ndarray) -> np.ndarray:
        """Return the edge length of the mesh at unit vectors (n, 3)."""
        return _edge_length(self.areas[self.locate(points)[0]]) * EARTH_RADIUS_KM

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        """Return the matrix (n, nodes) that interpolates nodal values to unit vectors (n, 3)."""
        triangle, weights = self.locate(points)
        layout = weights.ravel(), self.triangles[triangle].ravel(), 3 * np.arange(len(points) + 1)
        return sparse.csr_array(layout, (len(points), self.size))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit vector's triangle (n,), and its barycentric weights (n, 3).

        The search is in three dimensions, so the poles and the date line are like anywhere else.
        It is a visibility walk from the nearest centre, which always ends on a Delaunay mesh.
        """
        triangle = self._centres.query(points)[1]
        weights = np.empty((len(points), 3))
        pending = np.arange(len(points))
        while pending.size:
            # Relative to the point, so that small triangles lose no digits.
            corners = self.nodes[self.triangles[triangle[pending]]] - points[pending, None]
            opposite = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
            volumes = np.vecdot(opposite, points[pending, None])
            weights[pending] = volumes / volumes.sum(axis=1, keepdims=True)
            pending = pending[weights[pending].min(axis=1) < -1e-10]
            triangle[pending] = self._neighbours[triangle[pending], weights[pending].argmin(axis=1)]
        weights = np.maximum(weights, 0)
        return triangle, weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(normalised(self.nodes[self.triangles].sum(axis=1)))


def uniform_mesh(resolution: float) -> Mesh:
    """Subdivide an icosahedron to a mean triangle area nearest ``resolution``² degrees²."""
    divisions = _divisions(resolution)
    golden = (1 + np.sqrt(5)) / 2
    choices = product(range(3), (1, -1), (golden, -golden))
    corners = normalised(np.array([np.roll([0, a, b], shift) for shift, a, b in choices]))
    adjacent = corners @ corners.T > 0.4
    steps = np.arange(1, divisions)
    first, second = (grid.ravel() for grid in np.meshgrid(steps, steps))
    along_edge = np.column_stack([steps, divisions - steps])
    in_face = np.column_stack([first, second, divisions - first - second])
    nodes = [corners]
    for shares in along_edge, in_face[in_face[:, 2] > 0]:
        # Sines space the nodes evenly in angle; plain shares would crowd them at the corners.
        weights = np.sin(np.arctan(2) * shares / divisions)
        for group in combinations(range(12), shares.shape[1]):
            if adjacent[np.ix_(group, group)].all():
                nodes.append(normalised(weights @ corners[list(group)]))
    return Mesh(np.concatenate(nodes))


def refine_around(mesh: Mesh, points: np.ndarray, resolution: float) -> Mesh:
    """Halve the edges near unit vectors (n, 3) until the resolution there is as fine as asked."""
    near = KDTree(points)
    length = _edge_length(mesh.areas.mean())
    for _ in range(_halvings(len(mesh.triangles), resolution)):
        pairs = np.sort(mesh.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
        a, b = mesh.nodes[np.unique(pairs, axis=0).T]
        middles = normalised(a + b)
        close = near.query(middles)[0] < _REFINED_WITHIN * length
        mesh = Mesh(np.concatenate([mesh.nodes, middles[close]]))
        length /= 2
    return mesh


def count_nodes(resolution: float, finer: float | None, points: np.ndarray) -> np.ndarray:
    """Count a uniform mesh's nodes, then estimate those each halving around ``points`` adds."""
    triangles = 20 * _divisions(resolution) ** 2
    nodes = [triangles / 2 + 2]
    for _ in range(0 if finer is None else _halvings(triangles, finer)):
        radius = _REFINED_WITHIN * _edge_length(np.array(4 * np.pi / triangles))
        nodes.append(1.5 * triangles * _share_near(points, min(radius.item(), 2)))  # one per edge
        triangles *= 4
    return np.array(nodes)


def _share_near(points: np.ndarray, chord: float) -> float:
    """Estimate the share of the sphere within a chord of any point, by Monte Carlo in each cap."""
    rng = np.random.default_rng(0)
    cap = np.repeat(np.arange(len(points)), _SAMPLES // len(points) + 1)
    sideways = normalised(np.cross(points[cap], rng.normal(size=(cap.size, 3))))
    up = 1 - rng.random((cap.size, 1)) * chord**2 / 2
    sample = up * points[cap] + np.sqrt(1 - up**2) * sideways
    # Where caps overlap, only the nearest point's counts.
    return len(points) * chord**2 / 4 * np.mean(KDTree(points).query(sample)[1] == cap)


def _divisions(resolution: float) -> int:
    return max(1, round(np.sqrt(SQUARE_DEGREES / 20) / resolution))


def _halvings(triangles: int, resolution: float) -> int:
    # The margin allows for the rounding of a uniform mesh to a whole number of divisions.
    return int(np.ceil(np.log2(np.sqrt(SQUARE_DEGREES / triangles) / resolution) - 0.1))


def _edge_length(area: np.ndarray) -> np.ndarray:
    """Return the side of an equilateral triangle of this area."""
    return np.sqrt(area * 4 / np.sqrt(3))
