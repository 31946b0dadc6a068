"""A small case of each kind, from a solid block, judged on a finer mesh."""

import cases
import numpy as np
import pytest

from cutshape import Optimiser


def optimised(case, error):
    """The true objective and constraint of a run whose reported ones are within a share."""
    result = Optimiser(**case, check=True).run()
    assert result.converged
    true = [result.check.objective, *result.check.constraints]
    np.testing.assert_allclose(true, [result.objective, *result.constraints], rtol=error)
    return true


@pytest.mark.mpi
@pytest.mark.long
def test_a_bracket_keeps_its_bound_on_stress():
    fraction, stress = optimised(cases.bracket(40, bound=70), 0.05)
    assert 0.95 * 70 < stress < 1.05 * 70
    assert fraction < 0.75 / 2  # half of the solid L


@pytest.mark.long
def test_a_vault_carries_its_own_weight_better_than_a_solid_one_of_that_weight_would():
    """Compliance under its own weight is proportional to the thickness of a sheet."""
    case = cases.vault(40)
    sheet = 0.15 * case["objective"].value()
    assert optimised(case, 0.10)[0] < sheet / 2


@pytest.mark.long
def test_a_gripper_closes_its_jaw():
    case = cases.gripper(30)
    solid = case["objective"].value()
    assert optimised(case, 0.05)[0] < -3 * abs(solid)


def test_a_tree_cools_better_than_its_mixture_would():
    """No even mixture conducts better than the mean of its phases (Wiener)."""
    case = cases.tree(40)
    uniform = case["objective"].value() / (0.25 + 0.75 * 0.01)
    assert optimised(case, 0.10)[0] < uniform


@pytest.mark.mpi
@pytest.mark.long
def test_a_bend_loses_about_what_a_straight_pipe_does():
    """Plane Poiseuille flow Q loses 6 Q^2 L / w^3. The ports are 0.8 sqrt(2) apart."""
    length = 0.8 * np.sqrt(2)
    straight = 6 * (0.4 / 3) ** 2 * length / (0.25 / length) ** 3
    assert optimised(cases.bend(20), 0.02)[0] == pytest.approx(straight, rel=0.15)
