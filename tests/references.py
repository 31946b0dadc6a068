"""Values from an independent CutFEM library, on unstructured meshes of the unit square and cube.

The files in ``reference/`` were computed with ngsxfem 2.1.2608 on meshes from Gmsh 4.15.2. Each
holds a mesh, nodal values of a level set and of a direction, and ``values``. There ``d_<key>`` is
the derivative of ``<key>`` along the direction, by Richardson extrapolation of central
differences, and ``d_<key>_error`` estimates its error. The tests that use a key define it.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

NAMES = [f"{case}_{dim}d" for case in ("obstacle", "perforated", "post") for dim in (2, 3)]


@dataclass
class Reference:
    """One case. Its checks are collective."""

    mesh: mesh.Mesh
    phi: fem.Function
    direction: fem.Function
    values: dict[str, float]

    def check_value(self, key: str, value: float) -> None:
        assert value == pytest.approx(self.values[key], rel=1e-9, abs=0), key

    def check_derivative(self, key: str, gradient: la.Vector) -> None:
        owned = gradient.index_map.size_local
        slope = self.mesh.comm.allreduce(gradient.array[:owned] @ self.direction.x.array[:owned])
        expected = self.values[f"d_{key}"]
        tolerance = 10 * self.values[f"d_{key}_error"] + 1e-8 * abs(expected)
        assert slope == pytest.approx(expected, rel=0, abs=tolerance), f"d_{key}"

    def check(self, key: str, functional) -> None:
        """Compare the value of a `cutshape.Functional`, and its derivative along the direction."""
        self.check_value(key, functional.value())
        self.check_derivative(key, functional.gradient(self.phi))


def load(name: str, comm: MPI.Comm = MPI.COMM_WORLD) -> Reference:
    """One of `NAMES`, on a mesh with ghost cells. Collective."""
    data = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    points, cells = np.array(data["points"]), np.array(data["cells"], dtype=np.int64)
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    msh = mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine], partitioner)

    space = fem.functionspace(msh, ("Lagrange", 1))
    numbers = msh.geometry.input_global_indices[msh.geometry.dofmaps[0]]
    phi, direction = fem.Function(space, name="phi"), fem.Function(space, name="direction")
    for function in (phi, direction):
        function.x.array[space.dofmap.list] = np.array(data[function.name])[numbers]
    return Reference(msh, phi, direction, data["values"])
