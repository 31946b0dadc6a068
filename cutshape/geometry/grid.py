"""What the background mesh looks like to a level set: arrays that change only if it moves."""

import weakref
from collections.abc import Callable
from functools import cached_property, wraps
from itertools import combinations
from math import factorial
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from cutshape.caches import Cache, beside
from cutshape.errors import InputError
from cutshape.geometry.release import release_meshes
from cutshape.parallel import anywhere, exchange

_CHUNK = 8192


def zeros_like(vector: la.Vector) -> la.Vector:
    """A new vector that shares the communicators of ``vector``, which MPI has few of."""
    result = la.Vector(type(vector._cpp_object)(vector._cpp_object))
    result.array[:] = 0
    return result


def accumulate(vector: la.Vector) -> la.Vector:
    """Add ghost entries to their owners, and update the ghosts. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector


def geometric(method: Callable[[Any], NDArray[np.float64]]) -> Any:
    """A property of a grid that rests on the coordinates, and so lives in its cache."""

    @wraps(method)
    def cached(grid: "Grid") -> NDArray[np.float64]:
        return grid.cache.once(method, lambda: method(grid))

    return property(cached)


class Grid:
    """The mesh in terms of the dofs of a P1 space, here called vertices.

    Facets are given as DOLFINx integrates over them: by a cell and the facet's local number,
    which is that of the opposite vertex. The first use of most properties is collective.
    """

    periodic: Any = None
    """The `Periodic` of a grid that wraps around."""
    nesting: Any = None
    """The `Nesting` of a grid that a run has refined from a coarser one."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.mesh = space.mesh
        self.comm = space.mesh.comm
        self.dim: int = space.mesh.topology.dim
        self.index_map = space.dofmap.index_map
        self.num_vertices: int = self.index_map.size_local
        self.num_cells: int = space.mesh.topology.index_map(self.dim).size_local
        self.cells: NDArray[np.int32] = space.dofmap.list
        self.cache = Cache()
        """What is worked out once for the mesh. It is emptied if the coordinates change."""
        self.wrapped: list[Any] = []
        """The `Wrapped` grids of the same space."""
        self._dofmap = space.dofmap
        self._vector = la.vector(self.index_map)
        self._coordinates = np.array(self.mesh.geometry.x)
        self._facet_corners: dict[str, NDArray[np.int32]] = {}

    @staticmethod
    def of(space: fem.FunctionSpace) -> "Grid":
        """The grid of a space. Collective.

        It lives as long as the space if that is a `GridSpace`, and else as long as a cut uses it.
        """
        grid: Grid | None = beside(space).get(Grid, lambda: None)()
        # Ranks collect their garbage at different times.
        if anywhere(space.mesh.comm, grid is None) or grid is None:
            release_meshes()
            beside(space)[Grid] = weakref.ref(grid := Grid(space))
        grid.follow()
        return grid

    @staticmethod
    def serves(space: fem.FunctionSpace) -> bool:
        """Whether a space has had a grid, as that of a level set has."""
        return Grid in beside(space)

    def follow(self) -> None:
        """Forget whatever rests on the coordinates, if they have changed. Collective."""
        if anywhere(self.comm, self.mesh.geometry.x != self._coordinates):
            self._coordinates = np.array(self.mesh.geometry.x)
            self.cache.clear()
            if "extent" in beside(self.mesh):
                self.extent()

    def extent(self) -> fem.Constant:
        """The longest side of the bounding box. Collective.

        A mesh has one such constant, so that forms written twice still share their matrix.
        """
        extent = beside(self.mesh).once("extent", lambda: fem.Constant(self.mesh, 1.0))
        extent.value = np.ptp(self.box, axis=0).max()
        return extent

    @property
    def points(self) -> NDArray[np.float64]:
        """Vertex coordinates, shape (vertices, dim)."""
        points: NDArray[np.float64] = self.mesh.geometry.x[:, : self.dim].take(self.nodes, axis=0)
        return points

    @cached_property
    def nodes(self) -> NDArray[np.int32]:
        """The row of the mesh's coordinates for each vertex."""
        nodes = np.zeros(len(self._vector.array), dtype=np.int32)
        nodes[self.cells] = self.mesh.geometry.dofmaps[0]
        return nodes

    def shared(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Vertex values with each ghost taken from its owner. Collective."""
        self._vector.array[: self.num_vertices] = values[: self.num_vertices]
        self._vector.scatter_forward()
        return np.array(self._vector.array)

    def summed(
        self, vertices: NDArray[Any], values: NDArray[Any] | None = None
    ) -> NDArray[np.float64]:
        """Add up values, or count, at the vertices, over all ranks. Collective."""
        weights = None if values is None else np.broadcast_to(values, vertices.shape).ravel()
        self._vector.array[:] = np.bincount(vertices.ravel(), weights, len(self._vector.array))
        return np.array(accumulate(self._vector).array)

    @property
    def plain(self) -> "Grid":
        """This grid without any periodic images."""
        return self

    def tiled(
        self, points: NDArray[np.float64], margin: float
    ) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """Some points, then any periodic images near the mesh, and the row that each comes from."""
        return points, np.arange(len(points))

    def lowest(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """As `shared`, but with the least value among any periodic images. Collective."""
        return self.shared(values)

    def split(self, amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        """Amounts, along the last axis, evened out among any periodic images. Collective."""
        return amounts

    def around(self, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The marked vertices and their neighbours. Collective."""
        first, second = self.edges
        reached = np.append(
            first.compress(marked.take(second)), second.compress(marked.take(first))
        )
        return marked | (self.summed(reached) > 0)

    def simplices(self, dim: int) -> NDArray[np.int32]:
        """The vertices of each owned entity of a dimension. Collective."""

        def owned() -> NDArray[np.int32]:
            return self.corners(dim)[: self.mesh.topology.index_map(dim).size_local]

        return self.cache.once(("simplices", dim), owned)

    def corners(self, dim: int) -> NDArray[np.int32]:
        """The vertices of each local entity of a dimension. Collective."""
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(dim, 0)
        dofs = np.zeros(len(self._vector.array), dtype=np.int32)
        dofs[topology.connectivity(self.dim, 0).array] = self.cells.ravel()
        return dofs[topology.connectivity(dim, 0).array.reshape(-1, dim + 1)]

    @cached_property
    def edges(self) -> NDArray[np.int32]:
        """Vertex pairs, shape (2, edges)."""
        size = len(self._vector.array)
        ordered = np.sort(self.cells, axis=1)
        first, second = np.array(list(combinations(range(self.dim + 1), 2))).T
        ends = (ordered[:, first].ravel(), ordered[:, second].ravel())
        graph = scipy.sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (size, size))
        return np.array(graph.nonzero(), dtype=np.int32)

    @geometric
    def spacing(self) -> NDArray[np.float64]:
        """The mesh size at each vertex: the mean edge length of the cells around it."""
        cells, pairs = self.cells[: self.num_cells], list(combinations(range(self.dim + 1), 2))

        def mean_edge(corners: NDArray[np.float64]) -> NDArray[np.float64]:
            sides = (corners[:, i] - corners[:, j] for i, j in pairs)
            return np.mean([np.sqrt((side * side).sum(axis=0)) for side in sides], axis=0)

        return self.summed(cells, self._of_cells(mean_edge)[:, None]) / self.summed(cells)

    def _of_cells(self, measure: Callable[[NDArray[np.float64]], Any]) -> NDArray[np.float64]:
        """A number for each owned cell, from corners of shape (dim, dim + 1, some cells)."""
        points, result = np.ascontiguousarray(self.points.T), np.empty(self.num_cells)
        for start in range(0, self.num_cells, _CHUNK):
            rows = slice(start, min(start + _CHUNK, self.num_cells))
            result[rows] = measure(points.take(self.cells[rows].T, axis=1))
        return result

    @geometric
    def longest_edge(self) -> NDArray[np.float64]:
        """The longest edge at each vertex."""
        points = self.points
        lengths = np.sqrt(
            sum((x.take(self.edges[0]) - x.take(self.edges[1])) ** 2 for x in points.T)
        )
        longest = np.zeros(len(points))
        for ends in self.edges:
            np.maximum.at(longest, ends, lengths)
        # A rank may lack some edges of its vertices, and DOLFINx can only add over ranks.
        owners = np.asarray(self.index_map.owners)
        order = np.argsort(owners, kind="stable")
        ghosts = np.column_stack([self.index_map.ghosts, longest[self.num_vertices :]])[order]
        numbers, values = exchange(
            self.comm, ghosts, np.bincount(owners, minlength=self.comm.size)
        ).T
        np.maximum.at(longest, numbers.astype(np.int64) - self.index_map.local_range[0], values)
        return self.shared(longest)

    @geometric
    def box(self) -> NDArray[np.float64]:
        """The lowest and the highest corner of the whole mesh, shape (2, dim)."""
        points = self.points
        corners = np.array(
            [points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)]
        )
        return np.asarray(np.min(self.comm.allgather(corners), axis=0) * [[1], [-1]])

    @cached_property
    def boundary_facets(self) -> NDArray[np.int32]:
        """The owned facets on the outer boundary."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
        return np.array(mesh.exterior_facet_indices(self.mesh.topology))

    @cached_property
    def boundary(self) -> NDArray[np.int32]:
        """(cell, local facet) for each of `boundary_facets`."""
        return self._packed(fem.IntegralType.exterior_facet, self.boundary_facets).reshape(-1, 2)

    @property
    def boundary_vertices(self) -> NDArray[np.int32]:
        """The vertices of each of `boundary_facets`, shape (facets, dim)."""
        return self.facet_corners("exterior_facet")

    def facets(self, kind: str) -> NDArray[np.int32]:
        """`boundary` or `interior`, by the type of an integral."""
        return self.boundary if kind == "exterior_facet" else self.interior

    def facet_corners(self, kind: str) -> NDArray[np.int32]:
        """The vertices of each of `facets`, as its first cell has them."""
        if kind not in self._facet_corners:
            cell, facet = self.facets(kind).T[:2]
            self._facet_corners[kind] = self.cells[cell[:, None], facet_vertices(self.dim)[facet]]
        return self._facet_corners[kind]

    def facet_numbers(self, kind: str) -> NDArray[np.int32]:
        """The index in the mesh of each of `facets`."""
        cell, facet = self.facets(kind).T[:2]
        table = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        return np.asarray(table[cell * (self.dim + 1) + facet])

    @cached_property
    def on_boundary(self) -> NDArray[np.bool_]:
        """Which vertices lie on the outer boundary."""
        return self.summed(self.boundary_vertices) > 0

    @geometric
    def volumes(self) -> NDArray[np.float64]:
        """The share of the mesh's volume that belongs to each vertex."""
        cells = self.cells[: self.num_cells]
        sizes = np.abs(self._of_cells(lambda x: determinants(x[:, 1:] - x[:, :1])))
        sizes /= factorial(self.dim + 1)
        return self.summed(cells, sizes[:, None])

    @cached_property
    def interior(self) -> NDArray[np.int32]:
        """(cell, local facet, cell, local facet) for each owned interior facet."""
        topology = self.mesh.topology
        boundary = self.boundary_facets
        owned = topology.index_map(self.dim - 1).size_local
        neighbours = np.diff(topology.connectivity(self.dim - 1, self.dim).offsets)[:owned]
        if anywhere(self.comm, np.count_nonzero(neighbours == 1) != len(boundary)):
            raise InputError(
                "Facet integrals on several ranks need ghost cells, and this mesh has none. "
                "Load it with cutshape.read_mesh, or create it with GhostMode.shared_facet."
            )
        facets = np.flatnonzero(neighbours == 2).astype(np.int32)
        packed = self._packed(fem.IntegralType.interior_facet, facets).reshape(-1, 4)
        return packed[np.argsort(packed[:, 0], kind="stable")]

    def vertices_of(self, dim: int, entities: Any, what: str) -> NDArray[np.bool_]:
        """Mark the vertices of mesh entities, whichever rank names them. Collective."""
        corners, entities = self.corners(dim), np.asarray(entities)
        whole = entities.size == 0 or np.issubdtype(entities.dtype, np.integer)
        whole = whole and entities.ndim > 0  # a lone number is most likely a tag
        if anywhere(self.comm, not whole or ((entities < 0) | (entities >= len(corners)))):
            raise InputError(
                f"{what} must be local indices of mesh entities of dimension {dim}, "
                "as tags.find and dolfinx.mesh.locate_entities give them."
            )
        return self.summed(corners[entities.astype(int)]) > 0

    def _packed(self, kind: fem.IntegralType, facets: NDArray[np.int32]) -> NDArray[np.int32]:
        return np.array(fem.compute_integration_domains(kind, self.mesh.topology, facets))


class GridSpace(fem.FunctionSpace):
    """A P1 space that owns its grid. Collective.

    Args:
        space: A space that cutshape has made, and that this one replaces.
        grid: Its grid, unless that is the plain one.
    """

    def __init__(self, space: fem.FunctionSpace, grid: Grid | None = None) -> None:
        super().__init__(space.mesh, space.ufl_element(), space._cpp_object)
        if grid is not None:
            beside(self)[Grid] = weakref.ref(grid)
        self._grid = grid or Grid.of(self)


def determinants(m: NDArray[np.float64]) -> NDArray[np.float64]:
    """Those of matrices of shape (2, 2, n) or (3, 3, n). LAPACK would take one at a time."""
    if len(m) == 2:
        return np.asarray(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    minors = (m[1, k - 2] * m[2, k - 1] - m[1, k - 1] * m[2, k - 2] for k in range(3))
    return np.asarray(sum(m[0, k] * minor for k, minor in enumerate(minors)))


def facet_vertices(dim: int) -> NDArray[np.intp]:
    """The local vertices of each local facet, shape (dim + 1, dim)."""
    return np.array([[v for v in range(dim + 1) if v != f] for f in range(dim + 1)])
