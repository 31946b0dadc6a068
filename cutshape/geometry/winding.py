"""Which pieces of a periodic cell run on through the whole tiling."""

from typing import Any

import networkx as nx
import numpy as np

from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.geometry.pieces import Mask, vertex_pieces


def endless(grid: Grid, members: Mask) -> Mask:
    """The marked vertices of a wrapped grid whose piece joins its own image. Collective."""
    patches = vertex_pieces(grid.plain, members).numbered(members)[0]
    moves = np.column_stack([x - grid.shared(x) for x in grid.points.T])
    unit = 1e3 * core(grid.periodic).faces.tolerance
    links = np.column_stack([patches, grid.shared(patches), np.round(moves / unit)]).astype(int)
    links = np.unique(links[members & moves.any(axis=1)], axis=0)
    links = np.concatenate(grid.comm.allgather(links))

    # Lay the patches side by side along a tree. A link that is then left open closes a loop.
    joined = nx.DiGraph()
    offsets: dict[int, Any] = {}
    for first, second, *move in links.tolist():
        joined.add_edge(first, second, move=np.array(move))
        joined.add_edge(second, first, move=-np.array(move))
    for first, second in nx.dfs_edges(joined):
        offsets[second] = offsets.get(first, 0) + joined.edges[first, second]["move"]
    looped = [
        first
        for first, second, *move in links.tolist()
        if np.abs(offsets.get(first, 0) + np.array(move) - offsets.get(second, 0)).max() > 5
    ]
    seeds = grid.lowest(np.where(np.isin(patches, looped), -1.0, 0.0)) < 0
    return vertex_pieces(grid, members).reaching(seeds)
