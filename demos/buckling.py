# %% [markdown]
# # The stiffest column that does not buckle
#
# Find the shape $\Omega \subset [0, 1] \times [0, 2]$ of area 0.8 and least compliance under a
# load on its top, such that the least $\lambda > 0$ with a mode $w$,
#
# $$\int_\Omega \sigma(w) : \nabla v = -\lambda \int_\Omega (\nabla w \, \sigma(u)) : \nabla v
# \quad \text{for all } v,$$
#
# is at least 10. Here $u$ is the displacement under the load, and the foot is clamped. The stiffest
# shape of all is a straight post, which buckles at a factor of about 3.3.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Minimise compliance under a bound on buckling.")
parser.add_argument("--cells", type=int, default=30, help="across the width; a multiple of 10")
parser.add_argument("--factor", type=float, default=10.0, help="the least load factor")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/buckling")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
size, diagonal = [args.cells, 2 * args.cells], mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 2]], size, diagonal=diagonal)
phi = cutshape.level_set(msh)
solid, pad = cutshape.Cut(phi).inside, shapes.box([0.4, 1.9], [0.6, 2])
foot, top = (
    cutshape.region(msh, 1, mesh.locate_entities_boundary(msh, 1, marker))
    for marker in (lambda x: np.isclose(x[1], 0), pad.contains)
)

V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
lame, bcs = physics.lame(1e3, 0.3, plane_stress=True), [cutshape.fixed(V, foot)]
a, L = physics.elasticity(u, v, solid, *lame, anchors=foot), physics.force(v, top, [0, -1])
state = cutshape.LinearProblem(a, L, u=uh, bcs=bcs)

# %% [markdown]
# The geometric stiffness reads the state, so the eigenvalue's gradient passes through its adjoint.

# %%
geometric = ufl.inner(ufl.grad(u) * physics.stress(uh, *lame), ufl.grad(v)) * solid.dx
buckling = cutshape.EigenProblem(a, -geometric, bcs=bcs, count=1, problems=[state])
result = cutshape.Optimiser(
    cutshape.Functional(ufl.action(L, uh), problems=[state]),
    phi,
    constraints=[
        cutshape.Constraint(cutshape.Functional(1 * solid.dx), upper=0.8, name="area"),
        cutshape.Constraint(buckling.eigenvalue(0), lower=args.factor, name="factor"),
    ],
    keep_solid=pad,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
