"""A tree of oriented boxes over triangles: the nearest, those on a ray, and those that may meet.

Boxes that lie along the surface stay thin. So a point far from it still rules out nearly all of
them, and so does the neighbour of a long, slanting triangle.

On long triangles, as CAD programs export, libigl's signed distance takes 1.3 to 6 times as long and
VTK's 2.5 to 10 times. On well-shaped ones libigl is 2 to 5 times as fast, and VTK is faster for a
few thousand points, where building this tree dominates. DOLFINx and trimesh take over 4 times as
long even there (benchmarks/libraries.py).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.io.triangles import Frames, Indices, Reals, dot, turned, unit

RAY = np.array([0.5403023058681398, 0.6366197723675814, 0.5502622147381934])
"""Nearly a unit vector, along which nothing is drawn."""
_PAIRS = 8_000
"""Worked on at once: they stay in the processor's cache."""
_EXTREMES = np.minimum, np.maximum
_SAMPLE = 12
"""One point in so many is answered first, and guides its neighbours."""


class TriangleTree:
    """Node k of a level has the children 2k and 2k + 1. A leaf has one or two triangles."""

    def __init__(self, corners: Reals) -> None:
        self.corners, count = corners, len(corners)
        self.frames, self._middles = Frames(corners), KDTree(corners.mean(axis=1))
        self._boxes: list[Reals] = []  # a column each: axes, the centre in them, half the sides
        order, slack = np.arange(count), 1e-14 * np.abs(corners).max()
        middles = corners.mean(axis=1)
        apart, middles = corners - middles[:, None], middles - middles.mean(axis=0)
        moments = apart.swapaxes(1, 2) @ apart / 3 + middles[:, :, None] * middles[:, None]
        table = np.vstack([corners.reshape(-1, 9).T, moments.reshape(-1, 9).T, middles.T])
        for level in range(count.bit_length()):
            bounds = np.arange(2**level + 1) * count >> level
            starts, sizes = bounds[:-1], np.diff(bounds)
            means = (np.add.reduceat(table[9:], starts, axis=1) / sizes).T
            spread = means[:, :9].reshape(-1, 3, 3) - means[:, 9:, None] * means[:, None, 9:]
            axes = np.linalg.eigh(spread)[1].reshape(-1, 9).T
            each = np.repeat(axes, sizes, axis=1)
            a, b, c = (turned(each, table[k : k + 3]) for k in (0, 3, 6))
            low, high = (f.reduceat(f(f(a, b), c), starts, axis=1) for f in _EXTREMES)
            box = np.vstack([axes, (low + high) / 2, (high - low) / 2 + slack])
            self._boxes.append(np.ascontiguousarray(box))
            # Halve each node along the axis on which its triangles lie furthest apart.
            places, node = a + b + c, np.repeat(np.arange(2**level), sizes)
            low, high = (f.reduceat(places, starts, axis=1) for f in _EXTREMES)
            axis = (high - low).argmax(axis=0)[node]
            key = places[axis, np.arange(count)] - low[axis, node]
            ranked = np.argsort(node + key / (2 * key.max() + 1e-300))
            order, table = order[ranked], table.take(ranked, axis=1)
        self._leaves = order[np.stack([starts, bounds[1:] - 1], axis=1)]

    def _local(self, level: int, nodes: Indices, points: Reals) -> tuple[Reals, Reals]:
        """Some boxes, and a point as each sees it. Both have a column for each."""
        boxes = self._boxes[level].take(nodes, axis=1)
        local = turned(boxes, points)
        local -= boxes[9:12]
        return boxes, local

    def _triangles(self, asking: Indices, leaves: Indices) -> tuple[Indices, Indices]:
        first, second = self._leaves[leaves].T
        two = first != second
        return np.append(asking, asking[two]), np.append(first, second[two])

    def _search(
        self, count: int, keep: Callable[[int, Indices, Indices], Any]
    ) -> Iterator[tuple[Indices, Indices]]:
        """Batches of questions and triangles, from the boxes that ``keep`` passes."""
        stack = [(0, np.arange(count), np.zeros(count, np.int64))]
        while stack:
            level, asking, nodes = stack.pop()
            if (half := len(asking) // 2) > _PAIRS // 2:
                stack += [(level, asking[s], nodes[s]) for s in (np.s_[half:], np.s_[:half])]
                continue
            retained = np.flatnonzero(keep(level, asking, nodes))
            asking, nodes = asking[retained], nodes[retained]
            if level + 1 == len(self._boxes):
                yield self._triangles(asking, nodes)
            elif len(retained):
                children = np.repeat(2 * nodes, 2)
                children[1::2] += 1
                stack.append((level + 1, np.repeat(asking, 2), children))

    def nearest(self, points: Reals, *guesses: Indices) -> tuple[Reals, Indices]:
        """The distance from each point to the surface, and the nearest triangle.

        Args:
            points: Shape (points, 3).
            guesses: Triangles that may be nearly the nearest, one for each point.
        """
        columns = np.ascontiguousarray(points.T)
        found, best = np.zeros(len(points), np.int64), np.full(len(points), np.inf)

        def improve(asking: Indices, triangles: Indices) -> None:
            squares = self.frames.squares(columns.take(asking, axis=1), triangles)
            np.minimum.at(best, asking, squares)
            won = squares == best[asking]
            found[asking[won]] = triangles[won]

        def keep(level: int, asking: Indices, nodes: Indices) -> Any:
            boxes, local = self._local(level, nodes, columns.take(asking, axis=1))
            np.abs(local, out=local)
            local -= boxes[12:]
            np.maximum(local, 0, out=local)
            local *= local
            return local[0] + local[1] + local[2] < best.take(asking)

        for guess in guesses or [self._middles.query(points, eps=0.1)[1]]:
            for asking in np.array_split(np.arange(len(points)), len(points) // _PAIRS + 1):
                improve(asking, guess[asking])
        for batch in self._search(len(points), keep):
            improve(*batch)
        return np.sqrt(best), found

    def hits(self, points: Reals) -> Iterator[tuple[Indices, Indices, Reals]]:
        """Where the lines along `RAY` meet the surface: a point, a triangle, and how far on."""
        across, columns = np.linalg.svd(RAY[None])[2][1:], np.ascontiguousarray(points.T)

        def keep(level: int, asking: Indices, nodes: Indices) -> Any:
            boxes, local = self._local(level, nodes, columns.take(asking, axis=1))
            slope = turned(boxes, RAY) + 1e-200
            middle, reach = -local / slope, boxes[12:] / np.abs(slope)
            return (middle - reach).max(axis=0) <= (middle + reach).min(axis=0)

        for asking, triangles in self._search(len(points), keep):
            to = self.corners[triangles] - points[asking, None]
            # Term by term, so that the two triangles of an edge round it in the same way.
            x, y = (to[..., 0] * a[0] + to[..., 1] * a[1] + to[..., 2] * a[2] for a in across)
            shares = x[:, [1, 2, 0]] * y[:, [2, 0, 1]] - y[:, [1, 2, 0]] * x[:, [2, 0, 1]]
            met = (shares > 0).all(axis=1) | (shares < 0).all(axis=1)
            far = dot(shares[met], to[met] @ RAY) / shares[met].sum(axis=1)
            yield asking[met], triangles[met], far

    def encloses(self, points: Reals) -> NDArray[np.bool_]:
        """Whether a ray from each point crosses the surface an odd number of times."""
        crossings = np.zeros(len(points), np.int64)
        for asking, _, far in self.hits(points):
            np.add.at(crossings, asking[far > 0], 1)
        return crossings % 2 == 1

    def signed(self, points: Reals) -> tuple[Reals, Indices]:
        """As `nearest`, but negative within the surface, which must be closed."""
        if len(points) < 100:
            distances, found = self.nearest(points)
            return np.where(self.encloses(points), -distances, distances), found
        sample = points[np.random.default_rng(0).choice(len(points), len(points) // _SAMPLE)]
        known, triangles = self.signed(sample)
        apart, guide = KDTree(sample).query(points, eps=0.5)
        # Where the surface is flat, the nearest point moves with the point, along the surface.
        feet = self.frames.nearest(sample, triangles)
        away, step = unit(sample - feet)[guide], points - sample[guide]
        feet = feet[guide] + step - dot(step, away)[:, None] * away
        moved = self._middles.query(feet, eps=0.5)[1]
        distances, found = self.nearest(points, triangles[guide], moved)
        inside = known[guide] < 0
        # The surface can pass between two points only if they are far enough apart.
        unsure = 1.01 * apart >= distances + np.abs(known[guide])
        inside[unsure] = self.encloses(points[unsure])
        return np.where(inside, -distances, distances), found

    def neighbours(self) -> Iterator[tuple[Indices, Indices]]:
        """Batches of pairs of triangles, among which is each pair that meets."""
        stack: list[tuple[int, Any]] = [(0, np.zeros((1, 2), np.int64))]
        while stack:
            level, pairs = stack.pop()
            if len(pairs) > _PAIRS:
                stack += [(level, half) for half in np.array_split(pairs, 2)]
                continue
            a, b = (self._boxes[level].take(nodes, axis=1) for nodes in pairs.T)
            turn = np.stack([turned(a, b[j:9:3]) for j in range(3)])
            retained = np.ones(len(pairs), dtype=bool)
            for own, other, matrix in ((a, b, turn), (b, a, turn.swapaxes(0, 1))):
                matrix = matrix.reshape(9, -1)
                apart = np.abs(turned(matrix, other[9:12]) - own[9:12])
                retained &= (apart <= own[12:] + turned(np.abs(matrix), other[12:])).all(axis=0)
            pairs = pairs[retained]
            if level + 1 < len(self._boxes):
                pairs = (2 * pairs[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
                stack.append((level + 1, pairs[pairs[:, 0] <= pairs[:, 1]]))
            else:
                first, leaves = self._triangles(pairs[:, 1], pairs[:, 0])[::-1]
                first, second = self._triangles(first, leaves)
                yield first[first != second], second[first != second]
