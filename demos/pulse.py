# %% [markdown]
# # A heat sink under a pulse
#
# A chip on the lower edge of an insulated block gives off a unit power until $t = 1$. The block is
# a poor conductor that stores the heat, and a quarter of it may be metal, $\Omega$, which conducts
# 50 times as well. With $\partial_t T = \nabla \cdot (\kappa \nabla T)$ and $T = 0$ at the start,
# find the metal that keeps the chip coolest during the pulse and after it:
#
# $$J = \int_0^{1.5} \bar T_\text{chip} \, dt.$$

# %%
import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import cutshape
from cutshape import physics

parser = argparse.ArgumentParser(description="Optimise a heat sink under a pulse.")
parser.add_argument("--cells", type=int, default=50, help="in the height; a multiple of 10")
parser.add_argument("--steps", type=int, default=15, help="in time; a multiple of 3")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/pulse")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)


def on_chip(x):
    return (x[1] < 1e-9) & (abs(x[0]) < 0.1 + 1e-9)


# %%
corners, cells = [[-1, 0], [1, 1]], [2 * args.cells, args.cells]
msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, diagonal=mesh.DiagonalType.left_right)
phi = cutshape.level_set(msh)
cut = cutshape.Cut(phi)
chip = cutshape.region(msh, 1, mesh.locate_entities_boundary(msh, 1, on_chip))

V = fem.functionspace(msh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
T, old = fem.Function(V, name="temperature"), fem.Function(V)
dt, power = 1.5 / args.steps, fem.Constant(msh, 0.0)

a = u * v / dt * ufl.dx
a += 2.5 * dot(grad(u), grad(v)) * cut.inside.dx + 0.05 * dot(grad(u), grad(v)) * cut.outside.dx
step = cutshape.LinearProblem(a, old * v / dt * ufl.dx + physics.force(v, chip, power), u=T)


def pulse(k):
    power.value = 1.0 if (k + 0.5) * dt < 1 else 0.0


run = cutshape.TransientProblem(step, previous=old, steps=args.steps, before_step=pulse)

# %%
area = cutshape.Functional(1 * cut.inside.dx)
result = cutshape.Optimiser(
    run.sum(physics.force(T, chip, dt)),  # dt times the mean over the chip
    phi,
    constraints=[cutshape.Constraint(area, upper=0.5, name="area")],
    keep_solid=chip,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
