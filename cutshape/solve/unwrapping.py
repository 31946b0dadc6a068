"""Coordinates in which a piece that straddles a periodic face is whole, and so can turn."""

import networkx as nx
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.facade import core
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.pieces import Pieces
from cutshape.quadrature.rules import Array
from cutshape.solve.rows import Block


def unwrapped(periodic: Periodic, points: Array, block: Block, active: NDArray[np.bool_]) -> Array:
    """The owned nodes of a field, each moved by shifts to lie beside its neighbours. Collective.

    A piece that meets its own image keeps a jump somewhere, which rightly resists its rotation.

    Args:
        periodic: The tiling.
        points: The coordinates of the owned nodes.
        block: The field's own block of the matrix, whose pattern says who is a neighbour.
        active: The nodes that count.
    """
    comm, rows, lattice = periodic.mesh.comm, block.rows, core(periodic).faces.lattice
    places, active = block.columns(points), block.columns(active)
    ends = np.array([np.repeat(np.arange(len(points)), np.diff(rows.indptr)), rows.indices])
    ends = ends[:, active[ends[0]] & active[ends[1]]]
    chords = places[ends[0]] - places[ends[1]]
    long = np.einsum("ed,ed->e", chords, chords) > (lattice**2).sum(axis=1).min() / 4
    moves = np.vstack([0 * lattice[0], lattice])
    crossing = np.zeros(len(chords), dtype=np.intp)
    crossing[long] = KDTree(moves).query(chords[long])[1]

    near = ends[:, crossing == 0]
    graph = scipy.sparse.csr_array((np.ones(near.shape[1]), near), (len(active),) * 2)
    patches, count = Pieces(comm, graph, block.columns).numbered(active)
    links = np.column_stack([*patches[ends[:, crossing > 0]], crossing[crossing > 0]])
    links = np.unique(np.concatenate(comm.allgather(np.unique(links, axis=0))), axis=0)
    joined, offsets = nx.DiGraph(), np.zeros((count + 1, points.shape[1]))
    for first, second, move in links.tolist():
        joined.add_edge(first, second, move=moves[move])
        joined.add_edge(second, first, move=-moves[move])
    for first, second in nx.dfs_edges(joined):
        offsets[second] = offsets[first] + joined.edges[first, second]["move"]
    return np.asarray(points + offsets[patches[: len(points)]])
