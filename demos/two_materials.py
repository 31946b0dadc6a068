# %% [markdown]
# # A cantilever of two materials
#
# Two level sets share the design space $[0, 2] \times [0, 1]$. The first is negative in the solid
# $\Omega$, and the second divides that into a stiff part $\Omega_1$ and a soft part $\Omega_2$.
# Minimise the compliance
#
# $$\sum_i \int_{\Omega_i} \sigma_i(u) : \nabla u
# \quad\text{with}\quad |\Omega_1| \le 0.3, \quad |\Omega_2| \le 0.6,$$
#
# where the moduli are 1 and 0.25. The left edge is clamped, and a unit force pulls the middle of
# the right edge down.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Optimise a cantilever of two materials and void.")
parser.add_argument("--cells", type=int, default=60, help="across the height; a multiple of 20")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/two_materials")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
size, diagonal = [2 * args.cells, args.cells], mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], size, diagonal=diagonal)
phi, psi = cutshape.level_set(msh), cutshape.level_set(msh)
solid, kind = cutshape.Cut(phi).inside, cutshape.Cut(psi)
stiff, soft = solid & kind.inside, solid & kind.outside

pad = shapes.box([1.95, 0.45], [2, 0.55])
tip, wall = (
    cutshape.region(msh, 1, mesh.locate_entities_boundary(msh, 1, marker))
    for marker in (pad.contains, lambda x: np.isclose(x[0], 0))
)

# %% [markdown]
# Both materials carry one displacement, so they are bonded where they meet.

# %%
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
a = physics.elasticity(u, v, stiff, *physics.lame(1.0, 0.3), anchors=wall)
a += physics.elasticity(u, v, soft, *physics.lame(0.25, 0.3), anchors=wall)
L = physics.force(v, tip, [0, -1])
state = cutshape.LinearProblem(a, L, u=uh, bcs=[cutshape.fixed(V, wall)])

result = cutshape.Optimiser(
    cutshape.Functional(ufl.action(L, uh), problems=[state]),
    [phi, psi],
    constraints=[
        cutshape.Constraint(cutshape.Functional(1 * stiff.dx), upper=0.3, name="stiff"),
        cutshape.Constraint(cutshape.Functional(1 * soft.dx), upper=0.6, name="soft"),
    ],
    keep_solid={phi: pad},
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
