"""Small problems for the tests. Their data are constants, so each form is compiled once."""

from collections import Counter
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

import cutshape
from cutshape import physics
from cutshape.timing import counts

COMM = MPI.COMM_WORLD


def box(dim, n, length=1.0, comm=COMM):
    msh = mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)
    msh.geometry.x[:] *= length
    return msh


def layered(n):
    """The mesh of ``box(2, n)``, dealt to the ranks in horizontal layers."""
    whole = box(2, n, comm=MPI.COMM_SELF)
    points, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0].astype(np.int64)
    layers = (points[cells, 1].mean(axis=1) * COMM.size).astype(np.int32)
    ranks = np.zeros((len(points), COMM.size), dtype=bool)
    ranks[cells, layers[:, None]] = True
    facets = ranks[cells] & ranks[np.roll(cells, 1, axis=1)]
    lists = [
        [owner, *(r for r in np.flatnonzero(near) if r != owner)]
        for owner, near in zip(layers, facets.any(axis=1), strict=True)
    ]
    if COMM.rank:
        points, cells, lists = points[:0], cells[:0], []

    def partition(*_):
        offsets = np.cumsum([0, *map(len, lists)], dtype=np.int32)
        flat = np.array([rank for ranks in lists for rank in ranks], dtype=np.int32)
        return graph.adjacencylist(flat, offsets)._cpp_object

    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    return mesh.create_mesh(COMM, cells, ufl.Mesh(element), points, partition)


def ball(dim, radius=0.27, centre=(0.51, 0.47, 0.52)):
    return lambda x: np.linalg.norm(x[:dim] - np.array(centre)[:dim, None], axis=0) - radius


def holed(dim, radius=0.27):
    return lambda x: -ball(dim, radius)(x)


def band_and_island(x):
    """The band x < 0.3, and a disc far from it."""
    return np.minimum(x[0] - 0.3, ball(2, 0.12, (0.75, 0.5))(x))


def cut_box(dim, n, shape, length=1.0, comm=COMM):
    """A cut of a box, whose shape is given for a box of unit length."""
    msh = box(dim, n, length, comm)
    return cutshape.Cut(cutshape.level_set(msh, lambda x: length * shape(x / length)))


def side(msh, axis, *positions):
    return mesh.locate_entities_boundary(
        msh,
        msh.topology.dim - 1,
        lambda x: np.any([np.abs(x[axis] - at) <= 1e-9 * at + 1e-15 for at in positions], axis=0),
    )


def lagrange(msh, degree=1, vector=False):
    return fem.functionspace(msh, ("P", degree, (msh.geometry.dim,) if vector else ()))


def flow_elements(msh, degree=1, pressure=("DG", 0)):
    cell = msh.basix_cell()
    velocity = basix.ufl.element("P", cell, degree, shape=(msh.geometry.dim,))
    return [velocity, basix.ufl.element(pressure[0], cell, pressure[1])]


def mixed(msh, elements):
    return fem.functionspace(msh, basix.ufl.mixed_element(elements))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def constant(msh, value):
    return fem.Constant(msh, np.array(value, dtype=float))


def fixed(V, facets, value=0.0):
    """A Dirichlet condition on a space or a sub-space, from a number, a constant or a callable."""
    dim = V.mesh.topology.dim - 1
    if isinstance(value, fem.Constant):
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, facets), V)
    part = len(V.component()) > 0
    g = fem.Function(V.collapse()[0] if part else V)
    if callable(value):
        g.interpolate(value)
    else:
        g.x.array[:] = value
    if part:
        dofs = fem.locate_dofs_topological((V, g.function_space), dim, facets)
        return fem.dirichletbc(g, dofs, V)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, facets))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)


def owned(vector):
    return vector.array[: vector.index_map.size_local * vector.block_size]


def dot(first, second):
    return COMM.allreduce(owned(first) @ owned(second))


def assert_close(found, expected, tolerance):
    """Compare distributed arrays, so that every rank reaches the same verdict."""
    assert largest(np.nan_to_num(found - expected, nan=np.inf)) <= tolerance * largest(expected)


def assert_nodal(function, exact, phase, tolerance=1e-10):
    """Compare a Lagrange function with ``exact(x)`` on the active cells of a phase."""
    expected = fem.Function(function.function_space)
    expected.interpolate(exact)
    dofmap = function.function_space.dofmap
    nodes = dofmap.list[phase.active_cells]
    tables = (f.x.array.reshape(-1, dofmap.bs)[nodes] for f in (function, expected))
    assert_close(*tables, tolerance)


def assert_order(functional, wrt, hessian=False):
    order = 3 if hessian else 2
    orders = cutshape.taylor_test(functional, wrt, hessian=hessian)
    assert np.allclose(orders, order, atol=0.15), orders


@contextmanager
def counted():
    """The events of a block, filled in when it ends."""
    before, events = Counter(counts), Counter()
    yield events
    events.update(Counter(counts) - before)


class Heat:
    """A heated conductor whose temperature is fixed at x = 0."""

    def __init__(self, cut, anchored=True, **options):
        msh, self.phi, self.phase = cut.mesh, cut.phi, cut.inside
        self.V, self.left = lagrange(msh), side(msh, 0, 0)
        self.conductivity, self.source, self.wall = (constant(msh, c) for c in (1, 1, 0))
        u, self.v = arguments(self.V)
        self.a = physics.heat_conduction(
            u, self.v, self.phase, self.conductivity, anchors=self.left if anchored else None
        )
        self.L = self.source * self.v * self.phase.dx
        self.u, self.bcs = fem.Function(self.V, name="T"), [fixed(self.V, self.left, self.wall)]
        self.problem = cutshape.LinearProblem(self.a, self.L, u=self.u, bcs=self.bcs, **options)
        self.compliance = cutshape.Functional(ufl.action(self.L, self.u), [self.problem])
        self.square = cutshape.Functional(self.u**2 * self.phase.dx, [self.problem])


class Solid:
    """An elastic body, clamped on one side, under its weight or under ``load(v, clamp)``."""

    def __init__(self, cut, modulus=1.0, weight=1.0, ghost=1e-7, axis=0, load=None, **options):
        msh, self.phi, self.phase = cut.mesh, cut.phi, cut.inside
        V, clamp = lagrange(msh, vector=True), side(msh, axis, 0)
        self.lame = constant(msh, 0.5769 * modulus), constant(msh, 0.3846 * modulus)
        ghost, weight = constant(msh, ghost), constant(msh, weight)
        u, v = arguments(V)
        self.a = physics.elasticity(u, v, self.phase, *self.lame, ghost=ghost, anchors=clamp)
        L = -weight * v[1] * self.phase.dx if load is None else load(v, clamp)
        self.u = fem.Function(V, name="d")
        self.problem = cutshape.LinearProblem(self.a, L, u=self.u, bcs=[fixed(V, clamp)], **options)
        self.work = ufl.inner(physics.stress(self.u, *self.lame), ufl.grad(self.u)) * self.phase.dx
        self.energy = cutshape.Functional(self.work, [self.problem])


class Channel:
    """Stokes flow in ``cut.outside``, between walls at y = 0 and y = length."""

    def __init__(self, cut, viscosity=1.0, speed=1.0, length=1.0, anchored=True, **options):
        msh, self.cut, self.phi, self.phase = cut.mesh, cut, cut.phi, cut.outside
        W = mixed(msh, flow_elements(msh))
        self.viscosity, self.w = constant(msh, viscosity), fem.Function(W, name="flow")
        self.a = physics.stokes(
            *ufl.TrialFunctions(W),
            *ufl.TestFunctions(W),
            self.phase,
            self.viscosity,
            anchors=side(msh, 0, length) if anchored else None,
        )

        def inflow(x):
            return np.outer(np.eye(msh.geometry.dim)[0], speed * x[1] * (length - x[1]) / length**2)

        self.bcs = [
            fixed(W.sub(0), side(msh, 0, 0), inflow),
            fixed(W.sub(0), side(msh, 1, 0, length)),
        ]
        self.problem = cutshape.LinearProblem(self.a, None, u=self.w, bcs=self.bcs, **options)
        self.u, self.p = self.w.split()
        self.drag = cutshape.Functional(
            ufl.inner(ufl.grad(self.u), ufl.grad(self.u)) * self.phase.dx, [self.problem]
        )

    def wall_compliance(self, **settings):
        """The compliance of ``cut.inside``, clamped at y = 0 and loaded by this flow."""

        def load(s, clamp):
            solid = self.cut.inside
            return physics.fluid_traction(self.u, self.p, s, solid, self.viscosity, anchors=clamp)

        self.solid = Solid(self.cut, axis=1, load=load, **settings)
        return cutshape.Functional(self.solid.work, [self.problem, self.solid.problem])


class Drift:
    """Convection and diffusion, whose matrix is not symmetric."""

    def __init__(self, cut, source=None, **options):
        msh, self.phi, self.phase = cut.mesh, cut.phi, cut.inside
        V = lagrange(msh)
        u, v = arguments(V)
        self.wind = constant(msh, [3.0, 1.0, 0.5][: msh.geometry.dim])
        self.a = physics.heat_conduction(u, v, self.phase)
        self.a += ufl.dot(self.wind, ufl.grad(u)) * v * self.phase.dx
        self.u = fem.Function(V)
        L = (1.0 if source is None else source) * v * self.phase.dx
        bcs = [fixed(V, side(msh, 0, 0))]
        self.problem = cutshape.LinearProblem(self.a, L, u=self.u, bcs=bcs, **options)
        self.square = cutshape.Functional(self.u**2 * self.phase.dx, [self.problem])
