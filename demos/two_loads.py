# %% [markdown]
# # The lightest bracket for two load cases
#
# Find the shape $\Omega \subset [0, 2] \times [0, 1]$ of least area such that
#
# $$\int_\Omega \sigma(u_1) : \nabla u_1 \le 70,
# \qquad \int_\Omega \sigma(u_2) : \nabla u_2 \le 20,$$
#
# where $\nabla \cdot \sigma(u_i) = 0$ in $\Omega$ and $u_i = 0$ on $x = 0$. The traction $(0, -10)$
# acts on a length of 0.1: in the middle of the right edge in the first case, and in the middle of
# the bottom edge in the second.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Minimise area under two bounds on compliance.")
parser.add_argument("--cells", type=int, default=80, help="across the height; a multiple of 20")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/two_loads")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
size, diagonal = [2 * args.cells, args.cells], mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], size, diagonal=diagonal)
pads = {"tip": shapes.box([1.95, 0.45], [2, 0.55]), "middle": shapes.box([0.95, 0], [1.05, 0.05])}
bounds = {"tip": 70, "middle": 20}
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, lame = ufl.TrialFunction(V), ufl.TestFunction(V), (0.5769, 0.3846)
clamped = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamped), V)
a = physics.elasticity(u, v, solid, *lame, anchors=clamped)

# %% [markdown]
# The two problems have the same bilinear form, so they share one factorisation.

# %%
constraints = []
for name, pad in pads.items():
    loaded = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, pad.contains), 1)
    uh = fem.Function(V, name=name)
    state = cutshape.LinearProblem(a, -10 * v[1] * ufl.ds(1, subdomain_data=loaded), u=uh, bcs=[bc])
    energy = ufl.inner(physics.stress(uh, *lame), ufl.grad(uh))
    compliance = cutshape.Functional(energy * solid.dx, problems=[state])
    constraints.append(cutshape.Constraint(compliance, upper=bounds[name], name=name))

result = cutshape.Optimiser(
    cutshape.Functional(1 * solid.dx),
    phi,
    constraints=constraints,
    keep_solid=shapes.union(*pads.values()),
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
