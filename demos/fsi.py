# %% [markdown]
# # A wall in a channel
#
# Section 5.2 of Wegert et al. (2025). A shear flow pushes on a thin wall that stands on the floor
# of a channel. Find the solid $\Omega$ of given volume around the wall with the least
#
# $$J = \int_\Omega \sigma(d) : \nabla d + 1000\,\psi,$$
#
# where $\psi$ marks solid that is not joined to the floor. Outside $\Omega$ the flow obeys
#
# $$-\mu \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0,$$
#
# with $u = (y, 0, 0)$ at the inlet, no slip on the floor and on $\Omega$, and slip on the other
# walls. Inside, $\nabla \cdot \sigma(d) = 0$, the floor is clamped, and the fluid's traction loads
# the interface. In 3D, the channel is halved at its plane of symmetry.
#
#     mpiexec -n 2 python demos/fsi.py --dim 2

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes

parser = argparse.ArgumentParser(description="Optimise the support of a wall in a channel.")
parser.add_argument("--dim", type=int, choices=[2, 3], default=3)
parser.add_argument(
    "--size", type=float, help="of the cells near the wall: 0.0025 in 2D, 0.0275 in 3D"
)
parser.add_argument("--method", choices=["default", "paper"], default="default")
parser.add_argument("--max-iterations", type=int, default=600)
parser.add_argument("--output", type=Path, default="results/fsi")
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)
if args.size is not None and not args.size > 0:
    parser.error("--size must be positive")

# %% [markdown]
# Each box is a pair of corners. The base and the upright are kept. The start is a solid block
# around them, which the design may not leave. The paper's recipe starts, as there, with holes.

# %%
dim = args.dim
if dim == 3:
    size, coarsening, fraction = args.size or 0.0275, 0.05 / 0.015, 0.06
    channel, near = [[0, 0, 0], [4, 1, 0.5]], [[1.5, 0, 0], [2.5, 0.7, 0.5]]
    base, upright = [[1.5, 0, 0.1], [2.5, 0.1, 0.5]], [[1.95, 0, 0.1], [2.05, 0.7, 0.5]]
    block, holes = shapes.box([1.4, -1, 0.03], [2.6, 0.8, 0.9]), shapes.cosine_holes(5, 0.1)
    porous = shapes.box([1.45, -1, 0.1], [2.55, 0.77, 0.9])
    porous = shapes.intersection(porous, holes, lambda x: holes(x - 0.2))
else:
    size, coarsening, fraction = args.size or 0.0025, 10, 0.07
    channel, near = [[0, 0], [2, 0.5]], [[0.3, 0], [0.7, 0.3]]
    base, upright = [[0.3, 0], [0.7, 0.01]], [[0.4875, 0], [0.5125, 0.3]]
    centres = [(s * x, y) for x, y in [(0.05, 0.06), (0.115, 0.06), (0.06, 0.14)] for s in (1, -1)]
    holes = shapes.union(*(shapes.ball([0.5 + x, y], 0.022) for x, y in centres))
    mound = shapes.intersection(lambda x: abs(x[0] - 0.5) + 0.45 * x[1] - 0.2, lambda x: x[1] - 0.3)
    block, porous = shapes.box([0.28, -1], [0.72, 0.32]), shapes.difference(mound, holes)
kept = shapes.union(shapes.box(*base), shapes.box(*upright))

gmsh.initialize(interruptible=False)
if MPI.COMM_WORLD.rank == 0:
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    parts = [
        (
            dim,
            occ.addBox(*low, *(high - low))
            if dim == 3
            else occ.addRectangle(*low, 0, *(high - low)),
        )
        for low, high in np.array([channel, base, upright])
    ]
    occ.fragment(parts, [])
    occ.synchronize()
    sizes = field.add("Box")
    for axis, low, high in zip("XYZ", *near, strict=False):
        field.setNumber(sizes, f"{axis}Min", low - 1e-9)
        field.setNumber(sizes, f"{axis}Max", high + 1e-9)
    for name, value in {"VIn": size, "VOut": coarsening * size, "Thickness": 0.15}.items():
        field.setNumber(sizes, name, value)
    field.setAsBackgroundMesh(sizes)
    gmsh.model.mesh.generate(dim)
msh = cutshape.read_mesh(gmsh.model).mesh
gmsh.finalize()

paper = args.method == "paper"
phi = cutshape.level_set(msh, shapes.union(kept, porous) if paper else block)
cut = cutshape.Cut(phi)
solid, fluid = cut.inside, cut.outside


def side(axis, end):
    return mesh.locate_entities_boundary(
        msh, dim - 1, lambda x: np.isclose(x[axis], channel[end][axis])
    )


def held(space, facets):
    dofs = fem.locate_dofs_topological(space, dim - 1, facets)
    return fem.dirichletbc(np.zeros(space.value_shape), dofs, space)


inlet, outlet, floor = side(0, 0), side(0, 1), side(1, 0)

# %% [markdown]
# The flow has linear velocities and a constant pressure in each cell.

# %%
viscosity = 0.7 * 0.5 / 60
V, Q = fem.functionspace(msh, ("Lagrange", 1, (dim,))), fem.functionspace(msh, ("DG", 0))
W = ufl.MixedFunctionSpace(V, Q)
uh, ph = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
shear = fem.Function(V)
shear.interpolate(lambda x: np.outer(np.eye(dim)[0], x[1]))
bcs = [held(V, floor), held(V.sub(1), side(1, 1))]
bcs += [held(V.sub(2), side(2, end)) for end in (0, 1) if dim == 3]
bcs += [fem.dirichletbc(shear, fem.locate_dofs_topological(V, dim - 1, inlet))]
a = physics.stokes(*ufl.TrialFunctions(W), *ufl.TestFunctions(W), fluid, viscosity, anchors=outlet)
flow = cutshape.LinearProblem(a, [None, None], u=[uh, ph], bcs=bcs)

# %% [markdown]
# The solid reads the flow. Listing both problems, in order, is all that the adjoints need.

# %%
lame = physics.lame(young=0.1, poisson=0.05)
d, s, dh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
bending = cutshape.LinearProblem(
    physics.elasticity(d, s, solid, *lame, anchors=floor),
    physics.fluid_traction(uh, ph, s, solid, viscosity, anchors=floor),
    u=dh,
    bcs=[held(V, floor), *([held(V.sub(2), side(2, 1))] if dim == 3 else [])],
)
cost = ufl.inner(physics.stress(dh, *lame), ufl.grad(dh)) + 1000 * solid.isolated(floor)
volume = cutshape.Functional(1 * solid.dx) / np.prod(channel[1])
result = cutshape.Optimiser(
    cutshape.Functional(cost * solid.dx, problems=[flow, bending]),
    phi,
    constraints=[cutshape.Constraint(volume, equals=fraction, name="volume")],
    keep_solid=kept,
    keep_void=None if paper else shapes.complement(block),
    method=cutshape.AugmentedLagrangian() if paper else cutshape.NullSpace(),
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()

# %%
cutshape.write_vtk(args.output / "flow", fluid, [uh, ph])
view = (120, -90) if dim == 3 else None  # onto the plane of symmetry, from above the wall
cutshape.plot(fluid, uh, path=args.output / "flow.png", view=view)
cutshape.plot(solid, dh, path=args.output / "displacement.png", view=view)
