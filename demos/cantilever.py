# %% [markdown]
# # The stiffest cantilever
#
# Find the shape $\Omega \subset [0, 2] \times [0, 1]$ of area 0.8 with the least compliance
#
# $$J = \int_\Omega \sigma(u) : \nabla u,$$
#
# where $\nabla \cdot \sigma(u) = 0$ in $\Omega$, $u = 0$ on $x = 0$, and the traction $(0, -10)$
# acts on $x = 2$, $|y - 0.5| \le 0.05$. The rest of the boundary is free.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump, sym

import cutshape

parser = argparse.ArgumentParser(description="Optimise a cantilever.")
parser.add_argument("--cells", type=int, default=80, help="across the height; a multiple of 20")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/cantilever")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %% [markdown]
# The solid is where the level set is negative. It starts as a solid block.

# %%
size, diagonal = [2 * args.cells, args.cells], mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], size, diagonal=diagonal)
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside


def pad(x):
    return (x[0] > 1.95 - 1e-9) & (abs(x[1] - 0.5) < 0.05 + 1e-9)


def sigma(u):
    return 2 * 0.3846 * sym(grad(u)) + 0.5769 * div(u) * ufl.Identity(2)


# %% [markdown]
# The weak form has two more terms than usual: a ghost penalty, which controls cells that hold
# only a sliver of solid, and a spring that holds any piece that has come loose.

# %%
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
clamped = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
loaded = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, pad), 1)
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamped), V)

a = inner(sigma(u), grad(v)) * solid.dx
a += 1e-7 * avg(h) ** 3 * inner(jump(grad(u), n), jump(grad(v), n)) * solid.dS_ghost
a += solid.isolated(clamped) * dot(u, v) * solid.dx
state = cutshape.LinearProblem(a, -10 * v[1] * ufl.ds(1, subdomain_data=loaded), u=uh, bcs=[bc])

# %% [markdown]
# cutshape differentiates the two functionals, through the solve and through the cut.

# %%
compliance = cutshape.Functional(inner(sigma(uh), grad(uh)) * solid.dx, problems=[state])
area = cutshape.Functional(1 * solid.dx)
result = cutshape.Optimiser(
    compliance,
    phi,
    constraints=[cutshape.Constraint(area, equals=0.8, name="area")],
    keep_solid=pad,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
