# %% [markdown]
# # An L-bracket with no stress concentration
#
# Within an L of side 100 mm and width 40 mm, find the steel shape $\Omega$ of area 2560 mm² with
# the least $p$-norm of the von Mises stress,
#
# $$J = \left(\frac{1}{2560} \int_\Omega \sigma_\mathrm{vM}(u)^p\right)^{1/p}, \qquad p = 10,$$
#
# where $\nabla \cdot \sigma(u) = 0$ in $\Omega$. The top is clamped, and 20 MPa pull down on 10 mm
# of the tip. The stress is singular at the inner corner, so the optimum rounds it.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Minimise the stress in an L-bracket.")
parser.add_argument("--cells", type=int, default=120, help="along a side; a multiple of 20")
parser.add_argument("--max-iterations", type=int, default=600)
parser.add_argument("--output", type=Path, default="results/stress")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %% [markdown]
# The mesh is a square with a corner kept void, so the inner corner is part of the interface.

# %%
size, diagonal = [args.cells] * 2, mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [100, 100]], size, diagonal=diagonal)
corner, pad = shapes.box([40, 40], [200, 200]), shapes.box([95, 15], [100, 25])
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
lame = physics.lame(young=210e3, poisson=0.3)
clamped = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 100))
loaded = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, pad.contains), 1)
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamped), V)

# %% [markdown]
# The stress in a sliver of a cell is only as good as the ghost penalty, so it is raised here.

# %%
a = physics.elasticity(u, v, solid, *lame, ghost=0, anchors=clamped)
a += physics.ghost_penalty(u, v, solid, 0.01 * lame[1])
state = cutshape.LinearProblem(a, -20 * v[1] * ufl.ds(1, subdomain_data=loaded), u=uh, bcs=[bc])
stress, area = physics.von_mises(uh, *lame), cutshape.Functional(1 * solid.dx)

result = cutshape.Optimiser(
    (cutshape.Functional(stress**10 * solid.dx, problems=[state]) / 2560) ** (1 / 10),
    phi,
    constraints=[cutshape.Constraint(area, equals=2560, name="area")],
    keep_solid=pad,
    keep_void=corner,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
cutshape.plot(solid, stress, path=args.output / "stress.png")
