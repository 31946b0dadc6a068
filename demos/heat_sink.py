# %% [markdown]
# # A heat sink
#
# Find the conductor $\Omega$ of area 0.3 in the unit square with the least thermal compliance
#
# $$J = \int_\Omega |\nabla u|^2,$$
#
# where $\Delta u = 0$ in $\Omega$ and $u = 0$ in the disc of radius 0.05 at the centre. A unit
# flux enters each edge between 0.2 and 0.3, and between 0.7 and 0.8. The rest is insulated.

# %%
import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import avg, dot, grad, jump

import cutshape
from cutshape import shapes

parser = argparse.ArgumentParser(description="Optimise a heat sink.")
parser.add_argument("--cells", type=int, default=100, help="along an edge; a multiple of 10")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/heat_sink")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)


def heated(x):
    offset = abs(x[:2] - 0.5)
    return (offset.max(axis=0) > 0.5 - 1e-9) & (abs(offset.min(axis=0) - 0.25) < 0.05 + 1e-9)


# %%
diagonal = mesh.DiagonalType.left_right
msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells, diagonal=diagonal)
phi = cutshape.level_set(msh)
solid, disc = cutshape.Cut(phi).inside, shapes.ball([0.5, 0.5], 0.05).contains

V = fem.functionspace(msh, ("Lagrange", 1))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="temperature")
n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
inlets = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, heated), 1)
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, disc), V)

a = dot(grad(u), grad(v)) * solid.dx
a += 0.1 * avg(h) * jump(grad(u), n) * jump(grad(v), n) * solid.dS_ghost
a += solid.isolated(mesh.locate_entities(msh, 0, disc), dim=0) * u * v * solid.dx
state = cutshape.LinearProblem(a, v * ufl.ds(1, subdomain_data=inlets), u=uh, bcs=[bc])

# %%
result = cutshape.Optimiser(
    cutshape.Functional(dot(grad(uh), grad(uh)) * solid.dx, problems=[state]),
    phi,
    constraints=[cutshape.Constraint(cutshape.Functional(1 * solid.dx), equals=0.3, name="area")],
    keep_solid=lambda x: heated(x) | disc(x),
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
