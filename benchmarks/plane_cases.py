"""Minimum-compliance problems in the plane, with no setting tuned to any of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import physics, shapes


@dataclass(frozen=True)
class Case:
    """A rectangle, less an optional cut-out. Regions are boxes (x0, y0, x1, y1)."""

    size: tuple[float, float]
    cells: tuple[int, int]
    fraction: float
    load: tuple[float, ...]
    traction: tuple[float, float]
    supports: list[tuple[tuple[float, ...], tuple[int, ...]]]
    """Each support's box, and the components that it holds."""
    solid: list[tuple[float, ...]] = field(default_factory=list)
    lame: tuple[float, float] = (0.5769, 0.3846)
    wavelength: float = 0.5
    cut_out: tuple[float, ...] | None = None

    def inside(self, *boxes: tuple[float, ...]) -> Callable:
        shape = shapes.union(
            *(shapes.box(np.subtract(b[:2], 1e-9), np.add(b[2:], 1e-9)) for b in boxes)
        )
        return lambda x: shape(x) <= 0

    def start(self, comm: MPI.Comm = MPI.COMM_WORLD) -> fem.Function:
        diagonal = mesh.DiagonalType.left_right
        msh = mesh.create_rectangle(comm, [[0, 0], self.size], self.cells, diagonal=diagonal)
        if self.cut_out:
            removed = mesh.locate_entities(msh, 2, self.inside(self.cut_out))
            cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
            msh = mesh.create_submesh(msh, 2, np.setdiff1d(cells, removed))[0]
        k = 2 * np.pi / self.wavelength
        return cutshape.level_set(msh, lambda x: -np.cos(k * x[0]) * np.cos(k * x[1]) / 4 - 0.1)

    def compliance(self, phi: fem.Function) -> cutshape.Functional:
        msh, solid = phi.function_space.mesh, cutshape.Cut(phi).inside
        V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
        u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
        bcs, anchors = [], []
        for box, components in self.supports:
            facets = mesh.locate_entities_boundary(msh, 1, self.inside(box))
            anchors += list(facets) if 1 in components else []
            for i in components:
                dofs = fem.locate_dofs_topological(V.sub(i), 1, facets)
                bcs.append(fem.dirichletbc(0.0, dofs, V.sub(i)))
        loaded = mesh.meshtags(
            msh, 1, mesh.locate_entities_boundary(msh, 1, self.inside(self.load)), 1
        )
        lame = [fem.Constant(msh, value) for value in self.lame]
        a = physics.elasticity(u, v, solid, *lame, anchors=anchors)
        L = ufl.dot(fem.Constant(msh, self.traction), v) * ufl.ds(1, subdomain_data=loaded)
        state = cutshape.LinearProblem(a, L, u=uh, bcs=bcs)
        energy = ufl.inner(physics.stress(uh, *lame), ufl.grad(uh)) * solid.dx
        return cutshape.Functional(energy, problems=[state])

    def optimiser(self, phi: fem.Function, **settings) -> cutshape.Optimiser:
        area = cutshape.Functional(1 * cutshape.Cut(phi).inside.dx)
        whole = cutshape.assemble_scalar(1 * ufl.dx(domain=phi.function_space.mesh))
        return cutshape.Optimiser(
            self.compliance(phi),
            phi,
            constraints=[cutshape.Constraint(area, equals=self.fraction * whole, name="area")],
            keep_solid=self.inside(*self.solid),
            **settings,
        )


def cantilever(cells: int, height: float = 0.5) -> Case:
    pad = (1.95, max(height - 0.05, 0), 2, height + 0.05)
    wall = [((0, 0, 0, 1), (0, 1))]
    return Case((2, 1), (2 * cells, cells), 0.4, (2, *pad[1:]), (0.0, -10.0), wall, [pad])


STEEL = physics.lame(210e3, 0.3)  # in megapascals, for lengths in millimetres

CASES = {
    "cantilever": cantilever(80),
    "cantilever-coarse": cantilever(40),
    "off-centre": cantilever(80, height=0.2),
    "mbb-mm": Case(
        size=(600.0, 200.0),
        cells=(180, 60),
        fraction=0.5,
        load=(0, 200, 20, 200),
        traction=(0.0, -50.0),
        supports=[((0, 0, 0, 200), (0,)), ((580, 0, 600, 0), (1,))],
        solid=[(0, 190, 20, 200), (580, 0, 600, 10)],
        lame=STEEL,
        wavelength=100.0,
    ),
    "l-bracket-mm": Case(
        size=(100.0, 100.0),
        cells=(120, 120),
        fraction=0.4,
        load=(100, 17.5, 100, 22.5),
        traction=(0.0, -20.0),
        supports=[((0, 100, 40, 100), (0, 1))],
        solid=[(97.5, 17.5, 100, 22.5)],
        lame=STEEL,
        wavelength=20.0,
        cut_out=(40, 40, 100, 100),
    ),
    "bridge": Case(
        size=(2.0, 1.0),
        cells=(160, 80),
        fraction=0.3,
        load=(0.1, 0, 1.9, 0),
        traction=(0.0, -1.0),
        supports=[((0, 0, 0.1, 0), (0, 1)), ((1.9, 0, 2, 0), (0, 1))],
        solid=[(0, 0, 2, 0.05)],
    ),
}
