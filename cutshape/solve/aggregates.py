"""Groups of strongly linked nodes, for the coarse levels of multigrid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

_STRONG = 0.03
"""The least size of a strong link, against the diagonal entries of its two nodes."""


def aggregates(upper: csr_array, wide: bool) -> tuple[NDArray[Any], int]:
    """The aggregate of each node, and how many there are.

    Args:
        upper: The sizes of the links between nodes: an upper triangle with a positive diagonal.
        wide: Keep the roots of aggregates three links apart, and not two.
    """
    factors = upper.diagonal() ** -0.5
    strengths = upper.data * factors[_rows(upper)] * factors[upper.indices]
    links = csr_array((strengths, upper.indices, upper.indptr), upper.shape)
    links = links + links.T
    strong = links.copy()
    strong.data *= strong.data > _STRONG
    strong.eliminate_zeros()
    labels, count = np.full(len(factors), -1), 0
    for graph in (strong, links):
        roots = _roots(graph, np.flatnonzero((labels < 0) & (np.diff(graph.indptr) > 1)), wide)
        labels[roots] = count + np.arange(len(roots))
        count += len(roots)
        for along in (graph, graph, links):
            _join(along, labels)
    alone = np.flatnonzero(labels < 0)
    labels[alone] = count + np.arange(len(alone))
    return labels, count + len(alone)


def _rows(graph: csr_array) -> NDArray[Any]:
    return np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))


def _roots(graph: csr_array, left: NDArray[Any], wide: bool) -> NDArray[Any]:
    """A maximal independent set of the nodes ``left``, found in rounds by random priorities."""
    count = graph.shape[0]
    priorities, chosen = np.random.default_rng(0).permutation(count), np.zeros(count, bool)
    while len(left):
        near, highest = graph[left], np.full(count, -1)
        highest[left] = priorities[left]
        if wide:
            np.maximum.at(highest, near.indices, np.repeat(highest[left], np.diff(near.indptr)))
        new = left[np.maximum.reduceat(highest[near.indices], near.indptr[:-1]) == priorities[left]]
        chosen[new] = True
        taken = np.zeros(count)
        taken[graph[new].indices if wide else new] = 1
        left = left[near @ taken == 0]
    return np.flatnonzero(chosen)


def _join(graph: csr_array, labels: NDArray[Any]) -> None:
    """Give each node without a label that of its strongest neighbour with one."""
    left = np.flatnonzero(labels < 0)
    near = graph[left]
    near.data *= labels[near.indices] >= 0
    near.eliminate_zeros()
    rows, most = _rows(near), np.zeros(len(left))
    np.maximum.at(most, rows, near.data)
    best = near.data == most[rows]
    labels[left[rows[best]]] = labels[near.indices[best]]
