"""A phase as a mesh of PyVista."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import cutshape

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def corner(dim, size=0.7):
    """The simplex at the origin."""
    msh = mesh.create_unit_square(COMM, 6, 6) if dim == 2 else mesh.create_unit_cube(COMM, 4, 4, 4)
    return cutshape.Cut(cutshape.level_set(msh, lambda x: x.sum(axis=0) - size))


@pytest.mark.parametrize("dim", [2, 3])
def test_it_has_the_volume_and_the_fields_of_the_phase(dim):
    cut = corner(dim)
    grid = cutshape.to_pyvista(cut.inside, {"x": ufl.SpatialCoordinate(cut.mesh), "n": cut.normal})
    assert (grid is None) == (COMM.rank > 0)
    if grid is not None:
        size = grid.area if dim == 2 else grid.volume
        assert size == pytest.approx(0.7**dim / (2, 6)[dim - 2])
        assert np.allclose(grid.point_data["x"], grid.points)
        assert np.allclose(grid.cell_data["n"][:, :dim], dim**-0.5)


def test_phases_are_numbered_and_an_empty_one_has_no_cells():
    cut = corner(2)
    both, none = (cutshape.to_pyvista(p) for p in ([cut.inside, cut.outside], corner(2, -1).inside))
    if COMM.rank == 0:
        assert both.threshold(0.5, scalars="phase").area == pytest.approx(1 - 0.7**2 / 2)
        assert none.n_cells == 0


def test_without_pyvista_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match="needs PyVista"):
        cutshape.to_pyvista(corner(2).inside)
