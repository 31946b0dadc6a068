"""Periodic conditions.

They are not those of dolfinx_mpc, which is not on PyPI and so would break the install by pip.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from cutshape.caches import beside
from cutshape.errors import InputError
from cutshape.facade import Facade, core
from cutshape.geometry.faces import Faces
from cutshape.geometry.grid import Grid
from cutshape.geometry.images import Images
from cutshape.geometry.level_set import level_set, place
from cutshape.quadrature.rules import Array

_MOST_SHIFTS = 7
"""No cell that tiles space has more pairs of faces."""


class Lattice:
    """The core of a `Periodic`. Collective.

    Attributes:
        facets: The owned facets on the periodic faces.
    """

    def __init__(self, mesh: Mesh, shifts: ArrayLike) -> None:
        grid = Grid.of(level_set(mesh).function_space)
        self.mesh, self.shifts = mesh, _vectors(shifts, grid.dim)
        if any(
            not np.array_equal(self.shifts, other) for other in grid.comm.allgather(self.shifts)
        ):
            raise InputError("The shifts of Periodic differ between ranks. Reduce them over all.")
        corners = grid.points[grid.boundary_vertices]
        inner = grid.points[grid.cells[*grid.boundary.T]]
        parts = grid.comm.allgather((corners, _normals(corners, inner)))
        self.faces = Faces(*map(np.concatenate, zip(*parts, strict=True)), self.shifts)  # type: ignore[call-arg, arg-type]
        start = sum(len(part) for part, _ in parts[: grid.comm.rank])
        self.facets = grid.boundary_facets[self.faces.paired[start : start + len(corners)]]

    def covers(self, other: "Lattice") -> bool:
        """Whether this ties all that another one of the same mesh does."""
        gaps = np.linalg.norm(other.faces.steps[:, None] - self.faces.steps, axis=2).min(axis=1)
        return bool(gaps.max() <= 2 * self.faces.tolerance)

    def basis(self, length: float) -> Array:
        """The shortest independent shifts, and then vectors of some length across them."""
        steps, basis = self.faces.steps, np.zeros((0, self.shifts.shape[1]))
        sizes = np.linalg.norm(steps, axis=1)
        for step in steps[np.argsort((sizes / sizes.max()).round(4), kind="stable")]:
            if np.linalg.matrix_rank(wider := np.vstack([basis, step]), rtol=1e-5) == len(wider):
                basis = wider
        return np.vstack([basis, length * np.linalg.svd(basis)[2][len(basis) :]])

    def translations(self, box: Array, margin: float, copies: float = 1) -> Array:
        """Those that take a box to within a margin of itself, or of so many. Zero comes first."""
        reach = copies * np.ptp(box, axis=0) + margin + self.faces.tolerance
        basis = self.basis(0.0)
        basis = basis[basis.any(axis=1)]
        most = np.floor(reach @ np.abs(np.linalg.pinv(basis))).astype(int)
        counts = np.indices(2 * most + 1).reshape(len(most), -1).T - most
        vectors = counts[np.argsort(np.abs(counts).sum(axis=1), kind="stable")] @ basis
        return np.asarray(vectors[(np.abs(vectors) <= reach).all(axis=1)])

    def images(self, space: fem.FunctionSpace) -> Images:
        """Those of the nodes of a space whose dofs on the faces are values. Collective."""

        def make() -> Images:
            dim = self.mesh.topology.dim
            nodes = fem.locate_dofs_topological(space, dim - 1, self.facets)
            points = _points(space)[nodes, :dim]
            return Images(self.mesh.comm, self.faces, space.dofmap.index_map, nodes, points)

        return beside(space).once((Images, self.faces), make)


class Periodic(Facade[Lattice]):
    """The mesh is one cell of a tiling. Collective.

    A periodic field has :math:`u(x + s) = u(x)` for each of the shifts :math:`s`.

    Pass it as ``periodic=`` to a problem, whose unknowns are then equal on opposite faces, and
    among the ``rules`` of an `Optimiser`, whose design then is.

    Args:
        mesh: The cell. Its opposite faces must be meshed alike.
        shifts: The translations from the cell to its neighbours, such as ``[(1, 0), (0, 1)]``.
            Faces that touch no neighbour remain a boundary.

    Attributes:
        mesh: The cell.
        shifts: Shape (shifts, dimension).

    Raises:
        InputError: If the faces do not match. It gives the worst distance.

    Example:
        >>> ring = cutshape.Periodic(msh, [(0, 1)])
        >>> a = physics.heat_conduction(u, v, solid) + u * v * solid.dx
        >>> warm = cutshape.LinearProblem(a, x[1] * v * solid.dx, periodic=ring).solve()
        >>> integral((2 * x[1] - 1) * warm * solid.ds(wall)) > 0  # the top is heated more
        True
        >>> integral(warm * ufl.FacetNormal(msh)[1] * solid.ds)  # yet both ends are alike
        0.0
    """

    def __init__(self, mesh: Mesh, shifts: ArrayLike) -> None:
        super().__init__(Lattice(mesh, shifts))
        self.mesh, self.shifts = mesh, core(self).shifts
        beside(mesh)[Periodic] = True  # so that its faces are refined alike

    def __repr__(self) -> str:
        return f"Periodic(mesh, [{', '.join(map(place, self.shifts))}])"


def _vectors(shifts: Any, dim: int) -> Array:
    example = np.eye(dim, dtype=int).tolist()
    try:
        vectors = np.array(shifts, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        vectors = np.zeros((0, 0))
    fits = vectors.ndim == 2 and vectors.shape[1] in (dim, 3) and np.isfinite(vectors).all()
    if not fits or not 0 < len(vectors) <= _MOST_SHIFTS or vectors[:, dim:].any():
        raise InputError(
            f"shifts must be a list of 1 to {_MOST_SHIFTS} translations with {dim} finite "
            f"components each, such as {example}, not {shifts!r:.80}."
        )
    if not vectors.any(axis=1).all():
        raise InputError("A shift of Periodic is zero. Leave it out.")
    vectors = vectors[:, :dim]
    vectors.flags.writeable = False
    return vectors


def _normals(corners: Array, inner: Array) -> Array:
    """The unit normals of facets that point away from a point for each."""
    sides = corners[:, 1:] - corners[:, :1]
    flat = corners.shape[2] == 2
    normals = sides[:, 0, ::-1] * [1, -1] if flat else np.cross(sides[:, 0], sides[:, 1])
    normals *= np.sign((normals * (corners[:, 0] - inner)).sum(axis=1, keepdims=True))
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _points(space: fem.FunctionSpace) -> Array:
    """A point for each node: where it is a value, or else the middle of its entity."""
    if space.element.interpolation_ident:
        return np.asarray(space.tabulate_dof_coordinates())
    geometry, layout, index_map = (
        space.mesh.geometry,
        space.dofmap.dof_layout,
        space.dofmap.index_map,
    )
    points = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    for dim, entities in enumerate(basix.topology(space.mesh.basix_cell())[:-1]):
        for index, vertices in enumerate(entities):
            for dof in layout.entity_dofs(dim, index):
                corners = geometry.x[geometry.dofmaps[0][:, vertices]]
                points[space.dofmap.list[:, dof]] = corners.mean(axis=1)
    return points
