"""Runs with periodic steps, several level sets, eigenvalues and a floating pressure."""

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import assert_close, exactly, inner
from dolfinx import fem, mesh
from heated import Plate

import cutshape

pytestmark = [pytest.mark.long, pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]


def hole(x):
    return 0.27 - np.hypot(x[0] - 0.52, x[1] - 0.49)


def assert_central_differences(J, phi):
    x = phi.function_space.tabulate_dof_coordinates()
    direction, start, values = np.sin(3 * x[:, 0] + 5 * x[:, 1]), phi.x.array.copy(), []
    slope = inner(J.gradient(phi), direction)
    for step in (1e-6, -1e-6):
        phi.x.array[:] = start + step * direction
        values.append(J.value())
    phi.x.array[:] = start
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)


def test_a_periodic_step_that_is_not_symmetric():
    plate = Plate(hole, (6, 6), held=False, initial=lambda x: np.sin(2 * np.pi * x[0]))
    a = plate.a + 3 * plate.u.dx(0) * plate.v * plate.solid.dx
    cell = cutshape.Periodic(plate.mesh, [[1, 0], [0, 1]])
    run = plate.run(step=cutshape.LinearProblem(a, plate.L, u=plate.T, periodic=cell))
    assert_central_differences(run.sum(plate.misfit), plate.phi)


def test_a_second_level_set_may_move_from_step_to_step():
    plate = Plate(lambda x: x[1] - 0.55, held=False, initial=lambda x: 0 * x[0])
    front = cutshape.level_set(plate.mesh, lambda x: x[0] - 0.13)
    heated = plate.solid & cutshape.Cut(front).inside
    plate.power.value = 0

    def advance(k):
        front.x.array[:] -= 0.1

    step = cutshape.LinearProblem(plate.a, plate.L + plate.v * heated.dx, u=plate.T)
    run = plate.run(advance, step=step)
    heat = cutshape.Functional(plate.heat, [run])
    expected = 0.05 * 0.55 * (0.23 + 0.33 + 0.43 + 0.53)
    assert (heat.value(), cutshape.reanalyse(heat, plate.phi)) == exactly((expected, expected))
    assert_central_differences(run.sum(plate.T**2 * heated.dx), plate.phi)


def test_an_eigenvalue_reads_the_final_state():
    plate = Plate()
    run, mass = plate.run(plate.everything), plate.u * plate.v
    a = plate.conduction(plate.u, 1) + plate.T**2 * mass * plate.solid.dx
    modes = cutshape.EigenProblem(a, mass * plate.solid.dx, bcs=plate.bcs, count=1, problems=[run])
    assert_central_differences(modes.eigenvalue(0), plate.phi)


def test_an_enclosed_flow_needs_only_its_previous_velocity():
    plate = Plate(hole, (6, 6))
    msh, fluid, x = plate.mesh, plate.solid, ufl.SpatialCoordinate(plate.mesh)
    elements = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), ())]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    old, n = fem.Function(W.sub(0).collapse()[0]), fluid.normal
    bulk = 10 * ufl.dot(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v))
    bulk += q * ufl.div(u) - p * ufl.div(v) + 0.01 * ufl.dot(ufl.grad(p), ufl.grad(q))
    wall = 100 * ufl.dot(u, v) + p * ufl.dot(v, n) - q * ufl.dot(u, n)
    msh.topology.create_connectivity(1, 2)
    sides = cutshape.region(msh, 1, mesh.exterior_facet_indices(msh.topology))
    step = cutshape.LinearProblem(
        bulk * fluid.dx + wall * fluid.cut.dGamma,
        (10 * ufl.dot(old, v) + x[1] ** 2 * v[0]) * fluid.dx,
        u=w,
        bcs=[cutshape.fixed(W.sub(0), sides)],
    )
    run = cutshape.TransientProblem(step, previous=old, steps=3)
    assert_central_differences(run.sum((1e3 * w[0] ** 2 + x[0] * w[2]) * fluid.dx), plate.phi)
    assert_close(old.x.array, w.sub(0).collapse().x.array)


def test_a_corner_of_a_cube_by_an_iterative_solver():
    plate = Plate(lambda x: x.sum(axis=0) - 0.63, (5, 5, 5), held=False)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    step = cutshape.LinearProblem(plate.a, plate.L, u=plate.T, petsc_options=options)
    assert_central_differences(plate.run(plate.everything, step=step).sum(plate.misfit), plate.phi)
