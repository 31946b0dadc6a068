"""Making and checking level sets."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import CellType, Mesh
from numpy.typing import NDArray

from cutshape.caches import beside
from cutshape.errors import InputError
from cutshape.geometry.grid import Grid, GridSpace, determinants, facet_vertices
from cutshape.parallel import anywhere, together

type Marker = Callable[[NDArray[np.float64]], Any]

_CHUNK = 100_000
_ROUNDING = 32 * np.finfo(float).eps


def level_set(mesh: Mesh, f: Marker | None = None) -> fem.Function:
    r"""The P1 function with the values of ``f`` at the vertices. Collective.

    :math:`\phi = \sum_i f(x_i) \, w_i`, where :math:`w_i` is the hat function at :math:`x_i`.

    Args:
        mesh: A mesh of triangles or tetrahedra.
        f: Takes coordinates of shape (3, points), and is negative inside. Without it, the
            whole mesh is inside: a solid block.

    Example:
        >>> block = cutshape.level_set(msh)
        >>> integral(1 * cutshape.Cut(block).inside.dx)
        1.0
    """
    check_mesh(mesh)

    def signed(x: NDArray[np.float64]) -> Any:
        values = np.asarray(-1.0 if f is None else f(x))
        if values.dtype == bool:
            raise InputError(
                "A level set has real values that are negative inside, not truth values. "
                "Write x[0] - 1 in place of x[0] < 1."
            )
        return values

    phi = fem.Function(GridSpace(fem.functionspace(mesh, ("Lagrange", 1))), name="phi")
    phi.x.array[:] = at_vertices(Grid.of(phi.function_space), signed, "the level set")
    check_finite(phi)
    return phi


def at_vertices(grid: Grid, f: Marker, what: str) -> NDArray[np.float64]:
    """Evaluate a user's function of x at the vertices. Collective."""
    x = np.zeros((3, len(grid.points)))
    x[: grid.dim] = grid.points.T
    with together(grid.comm, f"Evaluating {what}, a function of x with shape (3, n),", InputError):
        values = np.broadcast_to(f(x), x.shape[1:])
        if np.iscomplexobj(values):
            raise InputError(f"The values of {what} are complex; they must be real.")
        values = values.astype(float)
    return grid.shared(values)


def check_level_set(phi: Any) -> None:
    """Refuse anything but a real, continuous, piecewise linear function on simplices.

    Collective.
    """
    if not isinstance(phi, fem.Function):
        raise InputError(
            f"A level set is a dolfinx.fem.Function, not {type(phi).__name__}. "
            "Make one with cutshape.level_set(mesh, f)."
        )
    check_mesh(phi.function_space.mesh)
    if phi.dtype != np.float64:
        raise InputError(f"The level set must hold real float64 values, not {phi.dtype}.")
    element, dofmap = phi.ufl_element(), phi.function_space.dofmap
    linear = phi.ufl_shape == () and element.family_name == "P" and element.degree == 1
    if not linear or element.discontinuous or phi.function_space.component() or dofmap.bs != 1:
        raise InputError(
            f"The level set must be a scalar P1 (continuous Lagrange, degree 1) function, not "
            f"{element}. Make one with cutshape.level_set(mesh, f), or interpolate into P1."
        )


def check_finite(phi: fem.Function) -> None:
    """Refuse NaN and infinity. Collective."""
    if anywhere(phi.function_space.mesh.comm, ~np.isfinite(phi.x.array)):
        raise InputError("The level set has NaN or infinite values. Every value must be finite.")


def check_cells(points: NDArray[np.float64], cells: NDArray[Any]) -> None:
    """Refuse a cell whose height is lost in the rounding of its coordinates. On this rank."""
    dim = points.shape[1]
    if not np.isfinite(points).all():
        raise InputError("The mesh has NaN or infinite coordinates. Mesh it again.")
    for start in range(0, len(cells), _CHUNK):
        corners = points.take(cells[start : start + _CHUNK], axis=0)
        by_axis = np.ascontiguousarray(corners.T)
        by_axis = by_axis / np.abs(by_axis).max(axis=(0, 1), initial=1e-300)
        scaled, sizes = by_axis.T, np.abs(determinants(by_axis[:, 1:] - by_axis[:, :1]))
        small = np.flatnonzero(sizes <= 12 * _ROUNDING)  # no facet of a scaled cell exceeds 12
        facets = scaled[small][:, facet_vertices(dim)]
        sides = facets[:, :, 1:] - facets[:, :, :1]
        spans = sides[:, :, 0] if dim == 2 else np.cross(sides[:, :, 0], sides[:, :, 1])
        bases = np.linalg.norm(spans, axis=2).max(axis=1)
        longest = np.abs(sides).max(axis=(1, 2, 3))
        flat = (sizes[small] <= _ROUNDING * bases) | (bases <= _ROUNDING * longest ** (dim - 2))
        if flat.any():
            cell = corners[small[flat][0]]
            raise InputError(
                f"The mesh has a flat cell, of zero {('area', 'volume')[dim - 2]}, near "
                f"{place(cell.mean(axis=0))}: its corners are {', '.join(map(place, cell))}. "
                "No gradient exists in it. Remove it, or mesh that region again."
            )


def place(point: NDArray[np.float64]) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{x + 0.0:.7g}' for x in point)})"


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}. "
            "The result of read_mesh holds it as .mesh."
        )
    if default_scalar_type != np.float64 or mesh.geometry.x.dtype != np.float64:
        raise InputError(
            "cutshape needs real float64 scalars and coordinates, not complex or single "
            "precision. Use the real build of DOLFINx and a float64 mesh."
        )
    cell = mesh.topology.cell_type
    if cell not in (CellType.triangle, CellType.tetrahedron):
        raise InputError(f"cutshape cuts triangles and tetrahedra, not {cell.name} cells.")
    if mesh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise InputError("Second-order (curved) cells cannot be cut. Use a first-order mesh.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "Triangles with a z coordinate cannot be cut. Load a flat mesh with "
            "cutshape.read_mesh, or create it with gdim=2."
        )
    x = mesh.geometry.x
    checksum = zlib.crc32(x)  # the coordinates may have moved since the last look
    if anywhere(mesh.comm, beside(mesh).get("checked") != checksum):
        with together(mesh.comm, "Checking the mesh", InputError):
            check_cells(x[:, : mesh.geometry.dim], mesh.geometry.dofmaps[0])
        beside(mesh)["checked"] = checksum
