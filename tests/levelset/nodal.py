"""Meshes for the level-set tests, and nodal values in an order that no partition changes."""

from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import cutshape


@cache
def unit_box(*cells, alone=False):
    """The unit square or cube, on all ranks or whole on each."""
    comm = MPI.COMM_SELF if alone else MPI.COMM_WORLD
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    return create(comm, *cells)


def like(phi, f):
    """Another function in the space of phi."""
    result = fem.Function(phi.function_space)
    result.interpolate(f)
    return result


def coordinates(phi):
    """The local vertices, shape (3, vertices)."""
    return phi.function_space.tabulate_dof_coordinates().T


def gathered(phi, values=None):
    """All vertices, shape (3, vertices), and the values at them, sorted by position."""
    V = phi.function_space
    rows = np.vstack([coordinates(phi), phi.x.array if values is None else values])
    rows = np.hstack(V.mesh.comm.allgather(rows[:, : V.dofmap.index_map.size_local]))
    rows = rows[:, np.lexsort(np.round(rows[:3], 9))]
    return rows[:3], rows[3]


def volume(phi):
    """The measure of the region where phi is negative."""
    return cutshape.assemble_scalar(1 * cutshape.Cut(phi).inside.dx)


def radius(x, dim=2, centre=0.5):
    """The distance from a point on the diagonal."""
    return np.linalg.norm(x[:dim] - centre, axis=0)
