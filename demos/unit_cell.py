# %% [markdown]
# # The unit cell of a material
#
# Under a mean strain $E$, the displacement of a periodic sheet is $E x + u_E$, where $u_E$ repeats
# from cell to cell. Its homogenised stiffness is
#
# $$E : C^* : F = \int_\Omega (E + \varepsilon(u_E)) : C : (F + \varepsilon(u_F)),$$
#
# for the solid $\Omega$ in the unit square, whose area is at most $f = 0.4$.
#
# - `--goal bulk` maximises the bulk modulus. Hashin and Shtrikman's bound on it is
#   $f \kappa \mu / ((1 - f) \kappa + \mu)$.
# - `--goal poisson` minimises Poisson's ratio $2 C^*_{12} / (C^*_{11} + C^*_{22})$, while both of
#   those moduli stay above 0.05. A mirror keeps stretching apart from shear, or that would not be
#   the ratio under a pull. The cell bends at its joints, so it takes elements of degree 2.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import Constraint, Functional, manufacturing, physics

parser = argparse.ArgumentParser(description="Optimise the unit cell of a material.")
parser.add_argument("--goal", choices=["bulk", "poisson"], default="bulk")
parser.add_argument("--cells", type=int, default=40, help="along an edge")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/unit_cell")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
n, fraction = args.cells, 0.4
msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
periodic = cutshape.Periodic(msh, [(1, 0), (0, 1)])
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside

lmbda, mu = physics.lame(1.0, 0.3, plane_stress=True)
V = fem.functionspace(msh, ("Lagrange", 1 if args.goal == "bulk" else 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = physics.elasticity(u, v, solid, lmbda, mu)


def strained(*diagonal):
    """The whole displacement under a mean strain, and the problem of its periodic part."""
    mean = fem.Constant(msh, np.diag(diagonal)) * ufl.SpatialCoordinate(msh)
    L = -ufl.inner(physics.stress(mean, lmbda, mu), ufl.grad(v)) * solid.dx
    uh = fem.Function(V, name="fluctuation_{}_{}".format(*diagonal))
    return mean + uh, cutshape.LinearProblem(a, L, u=uh, periodic=periodic)


def stiffness(first, second):
    energy = ufl.inner(physics.stress(first[0], lmbda, mu), ufl.grad(second[0]))
    return Functional(energy * solid.dx, problems=[first[1], second[1]])


# %%
constraints, rules = [Constraint(Functional(1 * solid.dx), upper=fraction, name="area")], [periodic]
if args.goal == "bulk":
    swollen, kappa = strained(0.5, 0.5), lmbda + mu
    bound = fraction * kappa * mu / ((1 - fraction) * kappa + mu)
    objective = -stiffness(swollen, swollen) / bound
else:
    along, across = strained(1.0, 0.0), strained(0.0, 1.0)
    c11, c22 = stiffness(along, along), stiffness(across, across)
    objective = 2 * stiffness(along, across) / (c11 + c22)
    constraints += [
        Constraint(c11, lower=0.05, name="C11"),
        Constraint(c22, lower=0.05, name="C22"),
    ]
    rules += [manufacturing.MinThickness(0.06), manufacturing.Mirror((0.5, 0.5), (1, 0))]

result = cutshape.Optimiser(
    objective,
    phi,
    constraints=constraints,
    rules=rules,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()

# %% [markdown]
# Draw three by three cells.


# %%
def index(x):
    return tuple(np.round(n * x[:2]).astype(int) % n)


table = np.zeros((n, n))
for x, values in msh.comm.allgather((phi.function_space.tabulate_dof_coordinates(), phi.x.array)):
    table[index(x.T)] = values
sheet = mesh.create_rectangle(msh.comm, [[0, 0], [3, 3]], [3 * n, 3 * n])
tiled = cutshape.level_set(sheet, lambda x: table[index(x)])
cutshape.plot(cutshape.Cut(tiled).inside, path=f"{args.output}/tiled.png")
