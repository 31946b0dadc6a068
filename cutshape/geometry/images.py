"""Nodes that are one and the same in a periodic cell, on whichever ranks they lie."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cutshape.errors import InputError
from cutshape.geometry.faces import Faces
from cutshape.geometry.level_set import place
from cutshape.quadrature.rules import Array

_ASKEW = np.array([0.7548776662, 0.5698402910, 0.3247179572])


class Images:
    """Families of nodes that the shifts take to each other. Every method is collective.

    One member of a family is its head, whatever the number of ranks. The others are to it as
    ghosts are to their owner. Every rank knows every family, since they lie on a surface.

    Args:
        comm: The ranks.
        faces: The matched faces.
        index_map: That of the nodes.
        nodes: The local nodes on those faces.
        points: Their coordinates.

    Attributes:
        nodes: The local nodes, ghosts included, that have an image.
        copies: Those of them that are no head.
        sizes: For each of `nodes`, how many members its family has.
        heads: Likewise, the global number of its head.
        owners: Likewise, the rank that owns its head.
    """

    def __init__(
        self, comm: MPI.Comm, faces: Faces, index_map: IndexMap, nodes: NDArray[Any], points: Array
    ) -> None:
        owned = nodes < index_map.size_local
        order = np.argsort(nodes[owned])
        parts = comm.allgather(
            (nodes[owned][order] + np.int64(index_map.local_range[0]), points[owned][order])
        )
        numbers, points = map(np.concatenate, zip(*parts, strict=True))
        ranks = np.repeat(np.arange(comm.size, dtype=np.int32), [len(n) for n, _ in parts])
        self._comm, (self._count, families) = comm, _families(faces, points)
        sizes = np.bincount(families)
        if (sizes == 1).any():
            raise InputError(
                f"The node at {place(points[sizes[families].argmin()])} lies on a periodic face "
                "and has no image. If the mesh has moved, make its Periodic again."
            )
        order = np.lexsort([points @ _ASKEW[: points.shape[1]], families])
        heads = order[np.cumsum(sizes) - sizes]

        local = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        self.nodes = np.flatnonzero(np.isin(local, numbers))
        self._families = families[np.searchsorted(numbers, local[self.nodes])]
        self.heads, self.owners = numbers[heads][self._families], ranks[heads][self._families]
        self.sizes = sizes[self._families]
        self._owned, self._head = self.nodes < index_map.size_local, self.heads == local[self.nodes]
        self.copies = self.nodes[~self._head]

    def copy(self, values: NDArray[Any]) -> None:
        """Give each family the value of its head, in place. Rows of ``values`` are nodes."""
        self._combine(values, self._owned & self._head, np.add, MPI.SUM, 0.0)

    def add(self, values: NDArray[Any]) -> None:
        """Likewise, the sum of its members."""
        self._combine(values, self._owned, np.add, MPI.SUM, 0.0)

    def least(self, values: NDArray[Any]) -> None:
        """Likewise, the least of them."""
        self._combine(values, self._owned, np.minimum, MPI.MIN, np.inf)

    def _combine(
        self, values: NDArray[Any], read: NDArray[Any], local: np.ufunc, op: MPI.Op, start: float
    ) -> None:
        result = np.full((self._count, *values.shape[1:]), start)
        local.at(result, self._families[read], values[self.nodes[read]])
        self._comm.Allreduce(MPI.IN_PLACE, result, op=op)
        values[self.nodes] = result[self._families]


def _families(faces: Faces, points: Array) -> tuple[int, NDArray[Any]]:
    """How many families some points form, and that of each. A corner's is a chain of images."""
    tree, pairs = KDTree(points), []
    for step in faces.steps:
        gaps, other = tree.query(points + step, distance_upper_bound=2 * faces.tolerance)
        pairs.append([np.flatnonzero(np.isfinite(gaps)), other[np.isfinite(gaps)]])
    ends = np.hstack(pairs)
    graph = scipy.sparse.csr_array((np.ones(ends.shape[1]), ends), (len(points),) * 2)
    count, families = connected_components(graph, directed=False)
    return count, families
