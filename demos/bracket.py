# %% [markdown]
# # From a CAD file to a part
#
# A titanium bracket is bolted down at four holes, and a pin pulls on it in one of three ways. Find
# the shape $\Omega$, of 40% of the volume of the CAD solid, with the least worst compliance
#
# $$J = \max_i \int_{\text{pin}} t_i \cdot u_i,$$
#
# where $\nabla \cdot \sigma(u_i) = 0$ in $\Omega$. No member is thinner than 6 mm, and the part is
# symmetric although one load is not. Lengths are in millimetres and forces in newtons.
#
#     mpiexec -n 2 python demos/bracket.py

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem

import cutshape
from cutshape import manufacturing, physics, shapes

parser = argparse.ArgumentParser(description="Take a bracket from a STEP file to a fitted mesh.")
parser.add_argument("--size", type=float, default=2.4, help="of the cells, in millimetres")
parser.add_argument("--max-iterations", type=int, default=300)
parser.add_argument("--output", type=Path, default=Path("results/bracket"))
parser.add_argument("--resume", action="store_true")
args = parser.parse_args([] if "get_ipython" in globals() else None)

# %% [markdown]
# The STEP file stands in for one from a CAD program: a base with a gabled block on it.


# %%
def draw(path):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    occ = gmsh.model.occ
    profile = [(-63, 0), (63, 0), (63, 16), (38, 16), (30, 56), (0, 56), (-38, 16), (-63, 16)]
    corners = [occ.addPoint(x, -32, z) for x, z in profile]
    outline = occ.addCurveLoop([occ.addLine(corners[i - 1], c) for i, c in enumerate(corners)])
    block = occ.extrude([(2, occ.addPlaneSurface([outline]))], 0, 64, 0)[1]
    holes = [occ.addCylinder(x, y, 0, 0, 0, 16, 6) for x in (-49, 49) for y in (-18, 18)]
    holes.append(occ.addCylinder(15, -14, 41, 0, 28, 0, 8))
    holes += [occ.addBox(-40, y, 28, 80, 18, 30) for y in (-32, 14)]
    occ.cut([block], [(3, hole) for hole in holes])
    occ.synchronize()
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


if MPI.COMM_WORLD.rank == 0:
    draw(args.output / "bracket.step")

# %% [markdown]
# `print(part)` lists the faces, and `cutshape.plot(part)` draws them with their names.

# %%
part = cutshape.read_mesh(args.output / "bracket.step", size=args.size)
bolts, pin = part.region(*(f"face_{i}" for i in (7, 8, 10, 11))), part.region("face_19")
phi = cutshape.level_set(part.mesh)
solid = cutshape.Cut(phi).inside
V = fem.functionspace(part.mesh, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = physics.elasticity(u, v, solid, *physics.lame(113.8e3, 0.342), anchors=bolts)
cases = []
for name, load in {"up": [0, 0, 35e3], "back": [-38e3, 0, 0], "side": [0, 12e3, 20e3]}.items():
    L, uh = physics.force(v, pin, load), fem.Function(V, name=name)
    state = cutshape.LinearProblem(a, L, u=uh, bcs=[cutshape.fixed(V, bolts)])
    cases.append(cutshape.Functional(ufl.action(L, uh), problems=[state]))
fraction = cutshape.Functional(1 * solid.dx) / cutshape.assemble_scalar(1 * ufl.dx(part.mesh))
result = cutshape.Optimiser(
    cutshape.maximum(*cases),
    phi,
    constraints=[cutshape.Constraint(fraction, upper=0.4, name="volume")],
    keep_solid=shapes.union(bolts.grown(6), pin.grown(6)),
    rules=[manufacturing.MinThickness(6), manufacturing.Mirror([0, 0, 0], [0, 1, 0])],
    max_iterations=args.max_iterations,
    output=args.output,
    resume=args.resume,
).run()
cutshape.write_stl(args.output / "bracket.stl", solid)
cutshape.write_mesh(args.output / "bracket.inp", solid, groups={"bolts": bolts, "pin": pin})
