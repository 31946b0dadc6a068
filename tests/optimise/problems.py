"""Small problems for the optimiser."""

from functools import cache
from itertools import islice
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump, sym

import cutshape

METHODS = {"null_space": cutshape.NullSpace(), "paper": cutshape.AugmentedLagrangian()}


@cache
def rectangle(nx, ny, width=1.0, height=1.0, alone=False):
    """A mesh on all ranks, or whole on each."""
    comm = MPI.COMM_SELF if alone else MPI.COMM_WORLD
    return mesh.create_rectangle(comm, [[0, 0], [width, height]], [nx, ny])


def nodal(phi):
    """All the values of phi, sorted by position, whatever the partition."""
    V = phi.function_space
    rows = np.column_stack([V.tabulate_dof_coordinates(), phi.x.array])
    rows = np.vstack(V.mesh.comm.allgather(rows[: V.dofmap.index_map.size_local]))
    return rows[np.lexsort(np.round(rows[:, :3] / rows[:, :3].max(), 9).T), 3]


def objectives(result):
    return [record.objective for record in result.history]


def ellipse(x):
    return np.hypot((x[0] - 0.51) / 0.33, (x[1] - 0.48) / 0.2) - 1


def blob(msh=None, start=ellipse):
    """A level set with its perimeter and its area. No problem is solved."""
    phi = cutshape.level_set(rectangle(20, 20) if msh is None else msh, start)
    cut = cutshape.Cut(phi)
    perimeter, area = cutshape.Functional(1 * cut.dGamma), cutshape.Functional(1 * cut.inside.dx)
    return SimpleNamespace(phi=phi, cut=cut, perimeter=perimeter, area=area)


def roundest(p, area=0.2, **options):
    """The least perimeter of a `blob` at a given area."""
    constraint = cutshape.Constraint(p.area, equals=area, name="area")
    return cutshape.Optimiser(p.perimeter, p.phi, **{"constraints": [constraint]} | options)


def beam(phi, metre=1.0, pascal=1.0, petsc_options=None):
    """A 2 x 1 cantilever, clamped on the left and loaded in the middle of the right."""
    msh, solid = phi.function_space.mesh, cutshape.Cut(phi).inside
    modulus, length = fem.Constant(msh, 7e10 * pascal), fem.Constant(msh, metre)
    traction = fem.Constant(msh, np.array([0, -1e6 * pascal]))

    def pad(x):
        return (x[0] > 1.89 * metre) & (abs(x[1] / metre - 0.5) < 0.11)

    def sigma(u):
        return modulus * (0.7692 * sym(grad(u)) + 0.5769 * div(u) * ufl.Identity(2))

    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    clamped = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9 * metre)
    loaded = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, pad), 1)
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamped), V)
    a = inner(sigma(u), grad(v)) * solid.dx
    a += 1e-3 * modulus * avg(h) * inner(jump(grad(u), n), jump(grad(v), n)) * solid.dS_ghost
    a += modulus / length**2 * solid.isolated(clamped) * dot(u, v) * solid.dx
    L = dot(traction, v) * ufl.ds(1, subdomain_data=loaded)
    state = cutshape.LinearProblem(a, L, u=uh, bcs=[bc], petsc_options=petsc_options)
    return SimpleNamespace(
        phi=phi,
        uh=uh,
        pad=pad,
        traction=traction,
        state=state,
        target=1.1 * metre**2,
        area=cutshape.Functional(1 * solid.dx),
        compliance=cutshape.Functional(inner(sigma(uh), grad(uh)) * solid.dx, problems=[state]),
    )


def cantilever(msh=None, metre=1.0, pascal=1.0, alone=False, **options):
    """A `beam` that starts as a plate with holes."""
    msh = rectangle(20, 10, 2 * metre, metre, alone) if msh is None else msh

    def holes(x):
        return np.cos(2 * np.pi * (x[0] / metre + 0.013)) * np.cos(2 * np.pi * x[1] / metre) - 0.43

    return beam(cutshape.level_set(msh, holes), metre, pascal, **options)


def stiffest(p, **options):
    """The least compliance of a `beam` at a given area."""
    constraint = cutshape.Constraint(p.area, equals=p.target, name="area")
    usual = {"constraints": [constraint], "keep_solid": p.pad}
    return cutshape.Optimiser(p.compliance, p.phi, **usual | options)


def torsion(p):
    """The integral of u, where -div grad u = 1 in a `blob` and u = 0 on its interface."""
    V, solid = p.phi.function_space, p.cut.inside
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="stress")
    n, h, m = ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh), p.cut.normal
    a = inner(grad(u), grad(v)) * solid.dx
    a += (20 / h * u * v - dot(grad(u), m) * v - dot(grad(v), m) * u) * p.cut.dGamma
    a += 0.1 * avg(h) * jump(grad(u), n) * jump(grad(v), n) * solid.dS_ghost
    state = cutshape.LinearProblem(a, v * solid.dx, u=uh)
    return cutshape.Functional(uh * solid.dx, problems=[state])


def steps(optimiser, count):
    """The start and some steps of a run, which is then abandoned as a killed job's is."""
    return list(islice(optimiser, count + 1))
