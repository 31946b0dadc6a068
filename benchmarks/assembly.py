"""Time the work that follows a change of the level set, on one core. Prints one line of JSON.

The unit cube has n^3 cubes of six tetrahedra, and holes from a product of cosines. The matrix is
that of P1 elasticity with a ghost penalty. The gradient is that of the energy of a fixed field.
Each time is the best of three, after a warm-up. `peer.py` does the same with ngsxfem.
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
phi = cutshape.level_set(msh, lambda x: -np.cos(4 * np.pi * x).prod(axis=0) / 4 - 0.025)
start, solid = phi.x.array.copy(), cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
u, v, field = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
field.interpolate(lambda x: np.array([x[0] * x[1], np.sin(x[0] + x[2]), x[1] * x[2] ** 2]))
n, h = ufl.FacetNormal(msh), avg(ufl.CellDiameter(msh))


def energy(u, v):
    return 2 * MU * inner(sym(grad(u)), sym(grad(v))) + LAMBDA * div(u) * div(v)


a = energy(u, v) * solid.dx
a += 1e-3 * (LAMBDA + MU) * h**3 * inner(jump(grad(u), n), jump(grad(v), n)) * solid.dS_ghost
functional = cutshape.Functional(energy(field, field) * solid.dx)

times = []
for shift in (3e-6, 2e-6, 1e-6, 0.0):
    phi.x.array[:] = start + shift
    begun = time.perf_counter()
    matrix = cutshape.assemble_matrix(a)
    assembled = time.perf_counter()
    gradient = functional.gradient(phi)
    times.append([assembled - begun, time.perf_counter() - assembled])
    norm = matrix.norm()
    matrix.destroy()

best = np.min(times[1:], axis=0)
print(json.dumps({"matrix": best[0], "gradient": best[1], "checks": [norm, gradient.array.sum()]}))
