"""Where an integral over an overlap has a kink, as a function of one of its level sets.

With one level set, that is where it changes sign at a vertex. With several, it is also where it
changes sign at a point of an edge at which a second vanishes, of a face at which two more do, and
so on.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.geometry.source import SingleCut, Source
from cutshape.quadrature.rules import Array


class Kinks:
    """Those further points, in the owned cells that ``phi`` cuts. Collective."""

    def __init__(self, phi: fem.Function, sources: Iterable[Source]) -> None:
        groups: dict[tuple[SingleCut, ...], None] = {}
        for source in sources:
            for own in (cut for cut in source.cuts if cut.phi is phi):
                source.follow()
                others = [cut for cut in source.cuts if cut is not own]
                for count in range(1, own.grid.dim + 1):
                    groups |= dict.fromkeys((own, *some) for some in combinations(others, count))
        self._phi, self._grids = phi, [group[0].grid for group in groups]
        self._points = [found for group in groups for found in _meetings(group)]

    def at(self, values: Array) -> Array:
        """A P1 function at the vertices, and then at the points."""
        between = ((values[vertices] * shares).sum(axis=1) for vertices, shares in self._points)
        return np.concatenate([values, *between])

    def room(self, most: float) -> Array | float:
        """About how far ``phi`` can change at each vertex, up to ``most``, with no such kink."""
        if not self._grids or not most:
            return most
        values, grid = self._phi.x.array, self._grids[0]
        nearness = np.zeros(len(values))
        for vertices, shares in self._points:
            gaps = np.abs((values[vertices] * shares).sum(axis=1, keepdims=True)) / most
            # A high power turns the sum over the points at a vertex into nearly their maximum.
            np.add.at(nearness, vertices, (shares > 0) * np.maximum(gaps, 1e-30) ** -8)
        return np.asarray(most * (1 + grid.summed(np.arange(len(values)), nearness)) ** -0.125)


def _meetings(cuts: Sequence[SingleCut]) -> Iterator[tuple[NDArray[Any], Array]]:
    """Where all level sets but the first vanish: some vertices, and the share of each."""
    grid, count = cuts[0].grid, len(cuts)
    cells = cuts[0].state.owned(np.logical_and.reduce([cut.state.is_cut for cut in cuts]))
    for some in combinations(range(grid.dim + 1), count):
        vertices = grid.cells[cells][:, some]
        values = np.stack([cut.state.values[vertices] for cut in cuts[1:]], axis=1)
        values /= np.abs(values).max(axis=2, keepdims=True, initial=1e-300)
        minors = [(-1) ** k * np.linalg.det(np.delete(values, k, axis=2)) for k in range(count)]
        shares = np.column_stack(minors)
        total = shares.sum(axis=1, keepdims=True)
        met = (shares * total >= 0).all(axis=1) & (total[:, 0] != 0)
        yield vertices[met], shares[met] / total[met]
