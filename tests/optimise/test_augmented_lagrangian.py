"""The paper's method."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import blob, cantilever, objectives, roundest, stiffest

import cutshape
from cutshape import AugmentedLagrangian, Constraint
from cutshape.levelset import NodalUpdate, Redistance, Transport

QUICK = AugmentedLagrangian(step=0.2, motion=NodalUpdate(), reinitialisation=Redistance())


def test_the_recipe_finds_the_circle():
    result = roundest(blob(), method=AugmentedLagrangian()).run()
    assert result.converged
    assert result.constraints[0] == pytest.approx(0.2, rel=5e-3)
    assert result.objective == pytest.approx(2 * np.sqrt(np.pi * 0.2), rel=5e-3)
    assert result.evaluations == result.iterations + 1


def test_one_bound_holds_and_one_is_idle_with_other_parts():
    p = blob()
    bounds = [Constraint(p.area, lower=0.2, upper=0.5)]
    result = roundest(p, constraints=bounds, method=QUICK).run()
    assert result.converged
    assert result.constraints[0] >= 0.2 * (1 - 5e-3)
    assert result.objective == pytest.approx(2 * np.sqrt(np.pi * 0.2), rel=1e-2)


@pytest.mark.long
def test_the_recipe_stiffens_a_cantilever_while_it_removes_solid():
    p = cantilever()
    result = stiffest(p, method=AugmentedLagrangian(step=0.5)).run()
    assert result.converged
    assert result.constraints[0] == pytest.approx(p.target, rel=5e-3)
    assert result.objective < objectives(result)[0]


def test_a_step_that_fails_to_solve_is_halved():
    tried = []

    def motion(phi, speed, time):
        tried.append(abs(speed.x.array).max())
        Transport(petsc_options=None if tried[1:] else hopeless)(phi, speed, time)

    hopeless = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
    result = roundest(blob(), method=AugmentedLagrangian(motion=motion), max_iterations=1).run()
    np.testing.assert_allclose(tried, np.sqrt(2) / 20 * np.array([1, 0.5]))
    assert result.history[1].step == 0.5


@pytest.mark.mpi
def test_a_thread_that_serves_nothing_wears_away():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 20, 20)
    phi = cutshape.level_set(msh, lambda x: np.minimum(x[0] - 0.37, abs(x[1] - 0.5) - 0.01))
    solid, x = cutshape.Cut(phi).inside, ufl.SpatialCoordinate(msh)
    near = cutshape.Functional(ufl.exp(-20 * x[0]) * solid.dx)  # all but blind to the thread
    method = AugmentedLagrangian()
    cutshape.Optimiser(near, phi, method=method, max_iterations=3, check=False).run()
    assert cutshape.assemble_scalar(ufl.max_value(x[0] - 0.6, 0) * solid.dx) == 0
