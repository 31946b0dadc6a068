"""Time the work that follows a change of the level set, on one core. Prints one line of JSON.

The unit cube has n^3 cubes of six tetrahedra, and holes from a product of cosines. The matrix is
that of P1 elasticity with a ghost penalty. The gradient is that of the energy of a fixed field.
Each time is the best of three, after a warm-up. Between them the holes move by half a cell along
each axis, as in a step of an optimiser. "fresh" is the matrix after one of an empty phase, from
which nothing can be reused. `peer.py` does the same with ngsxfem, which never reuses a cut.
"""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, grad, inner, jump, sym

import cutshape

LAMBDA, MU = 0.5769, 0.3846
cubes = int(sys.argv[1]) if sys.argv[1:] else 40
msh = mesh.create_unit_cube(MPI.COMM_SELF, cubes, cubes, cubes)
phi = cutshape.level_set(msh)
points, solid = phi.function_space.tabulate_dof_coordinates().T, cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
u, v, field = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
field.interpolate(lambda x: np.array([x[0] * x[1], np.sin(x[0] + x[2]), x[1] * x[2] ** 2]))
n, h = ufl.FacetNormal(msh), avg(ufl.CellDiameter(msh))


def energy(u, v):
    return 2 * MU * inner(sym(grad(u)), sym(grad(v))) + LAMBDA * div(u) * div(v)


a = energy(u, v) * solid.dx
a += 1e-3 * (LAMBDA + MU) * h**3 * inner(jump(grad(u), n), jump(grad(v), n)) * solid.dS_ghost
functional = cutshape.Functional(energy(field, field) * solid.dx)


def holes(steps):
    return -np.cos(4 * np.pi * (points + steps / (2 * cubes))).prod(axis=0) / 4 - 0.025


def timed_matrix(values):
    """The seconds that it takes, and its norm."""
    phi.x.array[:] = values
    begun = time.perf_counter()
    matrix = cutshape.assemble_matrix(a)
    seconds, norm = time.perf_counter() - begun, matrix.norm()
    matrix.destroy()
    return seconds, norm


times = []
for steps in (3, 2, 1, 0):
    seconds, norm = timed_matrix(holes(steps))
    begun = time.perf_counter()
    gradient = functional.gradient(phi)
    times.append([seconds, time.perf_counter() - begun])

fresh = []
for steps in (2, 1, 0):
    timed_matrix(1.0)
    fresh.append(timed_matrix(holes(steps))[0])

best, checks = np.min(times[1:], axis=0), [norm, gradient.array.sum()]
print(json.dumps({"matrix": best[0], "fresh": min(fresh), "gradient": best[1], "checks": checks}))
