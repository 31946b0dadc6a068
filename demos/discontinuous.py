# %% [markdown]
# # A rubber cantilever, by a discontinuous Galerkin method
#
# Find the solid $\Omega$ of area 0.8 in $[0, 2] \times [0, 1]$ with the least compliance, in plane
# strain with a Poisson's ratio of 0.499. The left edge is clamped, and a unit force pulls the
# middle of the right one down. Continuous linear elements would lock, so the displacement may jump,
# and each facet $F$ adds the terms of the symmetric interior penalty method,
#
# $$\int_{F \cap \Omega} \frac{20}{h} (\mu [u] \cdot [v] + \lambda [u \cdot n] [v \cdot n])
#   - \{\sigma(u) n\} \cdot [v] - \{\sigma(v) n\} \cdot [u].$$

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump

import cutshape
from cutshape import physics

parser = argparse.ArgumentParser(description="Optimise a nearly incompressible cantilever.")
parser.add_argument("--cells", type=int, default=60, help="along its length; a multiple of 20")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/discontinuous")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [args.cells, args.cells // 2])
wall, tip = (
    cutshape.region(msh, 1, mesh.locate_entities_boundary(msh, 1, marker))
    for marker in (
        lambda x: np.isclose(x[0], 0),
        lambda x: np.isclose(x[0], 2) & (abs(x[1] - 0.5) < 0.1 + 1e-9),
    )
)
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("DG", 1, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
lmbda, mu = physics.lame(1.0, 0.499)
su, sv = physics.stress(u, lmbda, mu), physics.stress(v, lmbda, mu)


def facet_terms(ju, jv, su, sv, n, h):
    """From the jumps of the displacements and the means of their stresses."""
    penalty = 20 / h * (mu * dot(ju, jv) + lmbda * dot(ju, n) * dot(jv, n))
    return penalty - dot(su * n, jv) - dot(sv * n, ju)


a = inner(su, grad(v)) * solid.dx
a += facet_terms(jump(u), jump(v), avg(su), avg(sv), n("+"), avg(h)) * solid.dS
a += facet_terms(u, v, su, sv, n, h / 2) * solid.ds(wall)
# Only jumps that change the volume are penalised with lambda, or the cut cells would lock.
a += physics.ghost_penalty(u, v, solid, 0.1 * mu)
a += 0.1 * lmbda * avg(h) * jump(div(u)) * jump(div(v)) * solid.dS_ghost
a += physics.isolated_penalty(u, v, solid, mu, wall)
L = physics.force(v, tip, [0, -1])
state = cutshape.LinearProblem(a, L, u=uh)

# %%
result = cutshape.Optimiser(
    cutshape.Functional(ufl.action(L, uh), problems=[state]),
    phi,
    constraints=[cutshape.Constraint(cutshape.Functional(1 * solid.dx), upper=0.8, name="area")],
    keep_solid=tip.grown(0.05),
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
cutshape.plot(solid, uh, path=f"{args.output}/displacement.png")
