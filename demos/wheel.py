# %% [markdown]
# # The stiffest wheel
#
# Section 5.1 of Wegert et al. (2025). In a cylinder $D$ of radius 1 and thickness 0.3, with a bore
# of radius 0.1, find the shape $\Omega$ of volume $0.4\,|D|$ with the least compliance
#
# $$J = \int_\Omega \sigma(u) : \nabla u,$$
#
# where $\nabla \cdot \sigma(u) = 0$ in $\Omega$, the traction $100\,(-y, x, 0)$ twists the bore,
# and $u = 0$ on five arcs of the rim.
#
#     mpiexec -n 2 python demos/wheel.py --size 0.05
#
# `--size 0.03 --refinements 1` ends with cells of the paper's size.
# With `--cyclic 4`, the design repeats four times around the axis, although the supports do not.

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import manufacturing, physics, shapes

parser = argparse.ArgumentParser(description="Optimise a wheel.")
parser.add_argument("--size", type=float, default=0.05, help="of the cells; the paper has 0.015")
parser.add_argument("--mesh", help="a .msh or .xdmf file of the wheel, in place of meshing it here")
parser.add_argument("--refinements", type=int, default=0, help="finer meshes to go on with")
parser.add_argument("--method", choices=["default", "paper"], default="default")
parser.add_argument("--cyclic", type=int, help="how many times the design repeats around the axis")
parser.add_argument("--max-iterations", type=int, default=500)
parser.add_argument("--output", default="results/wheel")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)
if not args.size > 0:
    parser.error("--size must be positive")

SUPPORTS = np.radians([[15, 30], [82.5, 97.5], [150, 165], [217.5, 232.5], [307.5, 322.5]])

# %% [markdown]
# The rim is drawn in arcs, so that each support ends on edges of the mesh.


# %%
def mesh_wheel(size):
    import gmsh

    gmsh.initialize(interruptible=False)
    if MPI.COMM_WORLD.rank == 0:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        occ = gmsh.model.occ
        centre = occ.addPoint(0, 0, -0.15)
        ends = [occ.addPoint(np.cos(t), np.sin(t), -0.15) for t in SUPPORTS.ravel()]
        rim = [occ.addCircleArc(ends[i - 1], centre, ends[i]) for i in range(len(ends))]
        loops = [occ.addCurveLoop(rim), occ.addCurveLoop([occ.addCircle(0, 0, -0.15, 0.1)])]
        occ.extrude([(2, occ.addPlaneSurface(loops))], 0, 0, 0.3)
        occ.synchronize()
        gmsh.model.mesh.generate(3)
    data = cutshape.read_mesh(gmsh.model)
    gmsh.finalize()
    return data


def radius(x):
    return np.hypot(x[0], x[1])


def bore(x):
    return radius(x) < 0.1 + 1e-6


def supports(x):
    angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
    within = (SUPPORTS[:, :1] - 1e-6 < angle) & (angle < SUPPORTS[:, 1:] + 1e-6)
    return (radius(x) > 1 - 1e-6) & within.any(axis=0)


msh = (cutshape.read_mesh(args.mesh) if args.mesh else mesh_wheel(args.size)).mesh
if msh.topology.dim != 3:
    parser.error("the wheel needs a mesh of tetrahedra")
clamped, loaded = (mesh.locate_entities_boundary(msh, 2, where) for where in (supports, bore))
if not all(msh.comm.allreduce(len(facets)) for facets in (clamped, loaded)):
    parser.error("the mesh needs facets on the bore (r = 0.1) and on the supports (r = 1)")

# %% [markdown]
# The start is solid. The paper's recipe starts, as there, from a rim around a lattice.
# `physics.elasticity` holds the ghost penalty, and the term that pins any piece that is joined to
# no support.

# %%
lattice = shapes.union(shapes.cosine_holes(4, 0.025), lambda x: 0.9 - radius(x))
phi = cutshape.level_set(msh, lattice if args.method == "paper" else None)
solid = cutshape.Cut(phi).inside

V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
x, lame = ufl.SpatialCoordinate(msh), (0.5769, 0.3846)
a = physics.elasticity(u, v, solid, *lame, anchors=clamped)
L = 100 * (x[0] * v[1] - x[1] * v[0]) * ufl.ds(1, subdomain_data=mesh.meshtags(msh, 2, loaded, 1))
bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, clamped), V)
state = cutshape.LinearProblem(a, L, u=uh, bcs=[bc])

energy = ufl.inner(physics.stress(uh, *lame), ufl.grad(uh))
compliance = cutshape.Functional(energy * solid.dx, problems=[state])
fraction = cutshape.Functional(1 * solid.dx) / cutshape.assemble_scalar(1 * ufl.dx(msh))

# %%
result = cutshape.Optimiser(
    compliance,
    phi,
    constraints=[cutshape.Constraint(fraction, equals=0.4, name="volume")],
    keep_solid=bore,
    rules=[] if args.cyclic is None else [manufacturing.Cyclic([0, 0, 0], [0, 0, 1], args.cyclic)],
    method=cutshape.AugmentedLagrangian() if args.method == "paper" else cutshape.NullSpace(),
    refinements=args.refinements,
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
