"""Caches leave DOLFINx's objects as they are, and keep none of them alive."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cutshape
from cutshape import levelset, physics

pytestmark = pytest.mark.mpi


def used():
    """A mesh, a space and a state that have been through a run."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V = fem.functionspace(msh, ("Lagrange", 1))
    phi, T = fem.Function(V), fem.Function(V)
    phi.interpolate(lambda x: x[0] - 0.6)
    objects = msh, msh.ufl_domain(), V, phi, T
    names = [set(vars(item)) for item in objects]
    solid, ring = cutshape.Cut(phi).inside, cutshape.Periodic(msh, [(0, 1)])
    wall = cutshape.region(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] < 1e-9))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = physics.heat_conduction(u, v, solid, anchors=wall) + u * v * solid.ds(wall)
    J = cutshape.Functional(
        T * solid.dx, [cutshape.LinearProblem(a, v * solid.dx, u=T, periodic=ring)]
    )
    method = cutshape.NullSpace(motion=levelset.Transport())
    cutshape.Optimiser(J, phi, rules=[ring], method=method, max_iterations=1, check=False).run()
    added = [set(vars(item)) - old for item, old in zip(objects, names, strict=True)]
    return [weakref.ref(item) for item in objects], set().union(*added)


def test_a_run_hangs_nothing_on_a_mesh_and_lets_it_go():
    references, added = used()
    for _ in range(3):
        gc.collect()
    assert [reference() for reference in references] == [None] * 5
    assert {name for name in added if name.startswith("_")} == set()


def test_ranks_agree_on_a_grid_that_only_one_has_lost():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    phi = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    phi.interpolate(lambda x: 3 * (x[0] - 0.6))
    gc.disable()
    try:
        cutshape.Cut(phi)
        levelset.Redistance()(phi)
        if msh.comm.rank == 0:
            gc.collect()
        levelset.Redistance()(phi)
    finally:
        gc.enable()
    x = phi.function_space.tabulate_dof_coordinates()[:, 0]
    near = abs(x - 0.6) < 0.2
    assert np.allclose(phi.x.array[near], x[near] - 0.6)
