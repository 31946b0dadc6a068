# %% [markdown]
# # A beam with the highest first frequency
#
# A steel beam of 3 m by 0.6 m is clamped at both ends, and carries a machine in the middle. Find
# the shape $\Omega$ that fills 40% of that space and has the greatest
#
# $$\omega_1^2 = \min_u \frac{\int_\Omega \sigma(u) : \nabla u}
# {\int_\Omega \rho |u|^2 + \int_M \rho_M |u|^2},$$
#
# where $M$ is the machine's seat. The machine weighs half as much as the finished beam.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Maximise the first frequency of a beam.")
parser.add_argument("--cells", type=int, default=30, help="across the height; a multiple of 6")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", default="results/frequency")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %%
size, diagonal = [5 * args.cells, args.cells], mesh.DiagonalType.left_right
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 0.6]], size, diagonal=diagonal)
phi = cutshape.level_set(msh)
solid = cutshape.Cut(phi).inside
ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 1.5), 1.5))
clamped, seat = cutshape.region(msh, 1, ends), shapes.box([1.4, 0.2], [1.6, 0.4])
machine = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, seat.contains), 1)

V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, density = ufl.TrialFunction(V), ufl.TestFunction(V), 7850.0
a = physics.elasticity(u, v, solid, *physics.lame(210e9, 0.3, plane_stress=True), anchors=clamped)
m = density * ufl.dot(u, v) * solid.dx
m += 9 * density * ufl.dot(u, v) * ufl.dx(1, subdomain_data=machine)

# %% [markdown]
# The optimiser also watches the modes above the first, since they may come down to meet it.

# %%
vibration = cutshape.EigenProblem(a, m, bcs=[cutshape.fixed(V, clamped)], count=2)
hertz = [vibration.eigenvalue(i) ** 0.5 / (2 * np.pi) for i in range(2)]
share = cutshape.Functional(1 * solid.dx) / 1.8
result = cutshape.Optimiser(
    -hertz[0],
    phi,
    constraints=[cutshape.Constraint(share, upper=0.4, name="share")],
    keep_solid=seat,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()

frequencies = [frequency.value() for frequency in hertz]
if msh.comm.rank == 0:
    print("The lowest frequencies are {:.1f} and {:.1f} Hz.".format(*frequencies))
