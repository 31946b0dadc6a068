"""Runs with a density, on a finer mesh, and in an optimiser."""

import numpy as np
import pytest
import ufl
from boxes import boxed, exactly
from heated import Plate

import cutshape
from cutshape import physics
from cutshape.rewrite.relaxation import Relaxation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def relaxed(plate, *functionals, slope=1):
    relaxation = Relaxation([plate.phi])
    relaxation.slope.value = slope
    relaxation.fields[0].interpolate(lambda x: 0.1 + 0.8 * x[0] * x[1])
    return relaxation.functionals(functionals)


@pytest.mark.parametrize("linear", [True, False])
def test_grey_material_conserves_heat_and_hides_none(linear):
    plate = Plate(held=False)
    dx, T, v = plate.solid.dx(degree=2), plate.T, plate.v
    F = ((T - plate.old) / plate.dt - plate.power) * v + T * ufl.dot(ufl.grad(T), ufl.grad(v))
    step = plate.step if linear else cutshape.NonlinearProblem(F * dx, T)
    forms = [(T - plate.old) * dx, (T - plate.old) ** 2 * dx]
    run = plate.run(step=step)
    gain, square, area = relaxed(plate, *map(run.sum, forms), cutshape.Functional(1 * dx))
    # The integrals here have rules of their own, and void has a millionth of the capacity.
    assert gain.value() == pytest.approx(4 * 0.05 * area.value(), rel=1e-4)
    assert square.value() > 4 * 0.05**2 * area.value()  # by Cauchy and Schwarz


def test_a_uniform_state_stays_so_in_a_steep_density():
    plate = Plate(held=False, initial=lambda x: 1 + 0 * x[0])
    L = plate.old / plate.dt * plate.v * plate.solid.dx(degree=5)
    run = plate.run(step=cutshape.LinearProblem(plate.a, L, u=plate.T))
    relaxed(plate, cutshape.Functional(plate.heat, [run]), slope=16)[0].value()
    assert plate.T.x.array == pytest.approx(1, rel=1e-9)


@pytest.mark.mpi
def test_a_finer_mesh_gets_all_that_is_set():
    def level(x):
        return x[1] - 0.55

    def initial(x):
        return 1 + x[0]

    coarse, fine = (Plate(level, (n, n), 1.0, initial=initial) for n in (4, 16))
    run = coarse.run(coarse.everything)
    functionals = [run.sum(coarse.misfit), cutshape.Functional(coarse.heat, [run])]
    assert cutshape.reanalyse(functionals, coarse.phi) == pytest.approx(
        fine.loop(fine.everything), rel=2e-3
    )
    assert coarse.edge.value == 1


def test_an_optimiser_solves_once_for_each_design(folder):
    plate, case = Plate(None, (12, 12)), {"height": 2.0}
    chip = boxed(plate.mesh, 1, [1, 0.3], [1, 0.7])
    plate.shape.x.array[:] = plate.old.x.array[:] = 0
    L = plate.L + physics.force(plate.v, chip, plate.power)
    step = cutshape.LinearProblem(plate.a, L, u=plate.T, bcs=plate.bcs)
    run = plate.run(lambda k: setattr(plate.power, "value", case["height"] * (k < 2)), step=step)
    J, area = run.sum(physics.force(plate.T, chip, 1.0)), cutshape.Functional(1 * plate.solid.dx)
    options = {"constraints": [cutshape.Constraint(area, upper=0.4)], "output": folder}
    options |= {"keep_solid": chip, "verbose": False}
    optimiser = cutshape.Optimiser(J, plate.phi, max_iterations=4, **options)
    result = optimiser.run()
    values = [iteration.objective for iteration in result.history]
    assert result.evaluations == 5 and (np.diff(values) < 0).all()
    assert optimiser.run() is result
    resumed = cutshape.Optimiser(J, plate.phi, max_iterations=4, resume=True, **options).run()
    assert resumed.objective == exactly(result.objective)
    case["height"] = 4.0
    assert optimiser.run().objective == pytest.approx(2 * result.objective)
