"""Reinitialisation by the exact distance to the interface."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.nearest import distances
from cutshape.geometry.state import CutState
from cutshape.geometry.subcells import interface_of
from cutshape.levelset.part import check_positive, grid_of
from cutshape.parallel import exchange, largest
from cutshape.quadrature.rules import Array
from cutshape.quadrature.subdivision import at_corners
from cutshape.timing import timed


@dataclass(frozen=True, kw_only=True)
class Redistance:
    r"""Set each vertex to its signed distance from the interface, up to the edge of a band.

    :math:`\phi_i \leftarrow \mathrm{sign}(\phi_i) \min_{y \in \Gamma} |x_i - y|`.

    No vertex changes sign, and a flat interface stays where it is. The result does not depend
    on the number of ranks, and the interface never leaves the rank that owns it.

    Args:
        width: The half-width of the band, in units of the longest edge at each vertex. At
            least 1, which covers the cut cells. Values beyond it are those at its edge.

    Example:
        >>> phi.x.array[:] *= 7
        >>> levelset.Redistance()(phi)
        >>> integral(ufl.grad(phi)[0] * cut.dGamma), integral(1 * solid.dx)
        (1.0, 0.6)
    """

    width: float = 3.0

    def __post_init__(self) -> None:
        check_positive(self, "width")
        if self.width < 1:
            raise InputError(f"width must be at least 1 to cover the cut cells, not {self.width}.")

    @timed("reinitialisation", nested=False)
    def __call__(self, phi: fem.Function) -> None:
        """Reinitialise ``phi`` in place."""
        grid = grid_of(phi)
        band = grid.cache.once(self, lambda: _Band(grid, self.width))
        state = CutState(grid, phi.x.array)
        ends = interface_of(state)[1].astype(np.int64)
        edges, faces = np.unique(
            ends[..., 0] * len(state.values) + ends[..., 1], return_inverse=True
        )
        crossed = np.column_stack(np.divmod(edges, len(state.values)))
        corners = at_corners(state.values, band.scaled(grid.points), crossed)
        found = distances(band.points, band.limits, corners, faces.reshape(-1, grid.dim))
        nearest = grid.shared(band.least(found))
        phi.x.array[:] = np.where(
            state.negative, -np.maximum(nearest, 1e-30 * grid.spacing), nearest
        )


class _Band:
    """This rank's vertices and any images, then those of other ranks whose band may reach it."""

    def __init__(self, grid: Grid, width: float) -> None:
        comm, owned = grid.comm, grid.num_vertices
        self._comm, self._owned, self._origin = comm, owned, grid.box[0]
        self._unit = float(np.ptp(grid.box, axis=0).max())
        points, longest = self.scaled(grid.points), grid.longest_edge / self._unit
        mine = np.column_stack([points, width * longest, np.arange(len(points))])[:owned]
        if grid.periodic is not None:
            moved, rows = grid.tiled(grid.points[:owned], width * largest(comm, grid.longest_edge))
            mine = np.column_stack([self.scaled(moved), mine[rows, grid.dim :]])
        self._images, places = mine[owned:, -1].astype(int), mine[:, : grid.dim]
        boxes = comm.allgather((points.min(axis=0, initial=2), points.max(axis=0, initial=-1)))
        offers = []
        for rank, (low, high) in enumerate(boxes):
            gap = np.maximum(low - places, places - high).max(axis=1, initial=-1)
            offers.append(mine[(gap <= mine[:, -2]) & (rank != comm.rank)])
        tagged = np.column_stack(
            [np.concatenate(offers), np.full(sum(map(len, offers)), comm.rank)]
        )
        theirs = exchange(comm, tagged, np.array([len(offer) for offer in offers]))
        if len(theirs):
            gap = KDTree(points).query(theirs[:, : grid.dim])[0]
            theirs = theirs[gap <= theirs[:, -3] + longest.max()]
        self._counts = np.bincount(theirs[:, -1].astype(int), minlength=comm.size)
        self._answered = exchange(comm, theirs[:, -2], self._counts).astype(int)
        self.points = np.concatenate([places, theirs[:, : grid.dim]])
        self.limits = np.concatenate([mine[:, -2], theirs[:, -3]])

    def scaled(self, points: Array) -> Array:
        """Coordinates in which the mesh has unit size."""
        return (points - self._origin) / self._unit

    def least(self, found: Array) -> Array:
        """The least distance that any rank found for each owned vertex. Collective."""
        result, images, theirs = np.split(found, [self._owned, self._owned + len(self._images)])
        np.minimum.at(result, self._images, images)
        np.minimum.at(result, self._answered, exchange(self._comm, theirs, self._counts))
        return result * self._unit
