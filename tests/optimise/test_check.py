"""A run that checks itself on a finer mesh."""

import warnings

import numpy as np
import pytest
import ufl
from bars import bar
from cases import Block
from dolfinx import fem
from problems import blob, roundest

from cutshape import Constraint, Functional, LinearProblem, Optimiser, physics


def slit():
    """A plate with a slit that only a finer mesh sees. Both ends lose heat, and one gains it.

    The true mean temperature of the heated end is 1.
    """
    b = Block([1, 1], 10)
    b.phi.interpolate(lambda x: 0.04 - abs(x[0] - 0.5))
    V, n = b.phi.function_space, ufl.FacetNormal(b.mesh)[0]
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = physics.heat_conduction(u, v, b.solid, ghost=1e-6) + abs(n) * u * v * ufl.ds
    L = ufl.max_value(n, 0) * v * ufl.ds
    return b, Functional(ufl.action(L, T), problems=[LinearProblem(a, L, u=T)])


@pytest.mark.mpi
def test_a_false_figure_is_owned_up_to_with_a_remedy(capsys):
    b, heat = slit()
    with pytest.warns(RuntimeWarning, match=r"objective is 1, not 0\.[67].*MinGap"):
        result = Optimiser(heat, b.phi, max_iterations=0, check=True).run()
    assert not result.check.agrees and result.check.objective == pytest.approx(1)
    assert b.mesh.comm.rank or "does not agree" in capsys.readouterr().out.splitlines()[-1]


def test_a_bound_that_is_truly_broken_does_not_agree():
    b, heat = slit()
    bound = Constraint(heat + 5, upper=5.68, name="heat")  # the two values are within 10%
    with pytest.warns(RuntimeWarning, match="heat is 6 against its bound of 5.68"):
        result = Optimiser(
            b.fraction, b.phi, constraints=[bound], max_iterations=0, check=True
        ).run()
    assert not result.check.agrees and result.check.constraints == pytest.approx([6])


def test_a_state_that_the_mesh_is_too_coarse_for_is_blamed_on_the_mesh():
    b = Block([8, 1], 3)
    b.phi.interpolate(lambda x: x[1] - 0.9)
    L = b.v[1] * b.ds((8, 0, 8, 0.7))
    work = Functional(ufl.action(L, b.uh), [b.elastic(L, (0, 0, 0, 1), physics.lame(1, 0.3))])
    with pytest.warns(RuntimeWarning, match="finer mesh, or use elements of degree 2"):
        Optimiser(work, b.phi, max_iterations=0, check=True).run()


def test_the_check_is_made_when_it_is_cheap_and_leaves_the_run_as_it_was():
    assert roundest(blob(), max_iterations=1).run().check is None
    p, q = bar(), bar()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checked, plain = Optimiser(**p.posed).run(), Optimiser(**q.posed, check=False).run()
    assert checked.check.agrees and plain.check is None
    assert checked.evaluations == plain.evaluations
    np.testing.assert_array_equal(p.uh.x.array, q.uh.x.array)


def test_a_quiet_run_prints_nothing(capsys):
    assert roundest(blob(), verbose=False).run().converged
    assert capsys.readouterr().out == ""


@pytest.mark.mpi
@pytest.mark.parametrize(("pull", "match"), [(2.0, "shed 100%"), (0.0, "carries no load")])
def test_a_design_with_no_load_is_void(pull, match):
    b = Block([2, 1], 20)
    b.phi.interpolate(lambda x: abs(x[1] - 0.5) - 0.37)
    tags = b.ds((2, 0.25, 2, 0.75)).subdomain_data()
    L = fem.Constant(b.mesh, pull) * b.v[0] * b.solid.ds(1, subdomain_data=tags)
    work = Functional(ufl.action(L, b.uh), [b.elastic(L, (0, 0, 0, 1), physics.lame(1, 0))])
    with pytest.warns(RuntimeWarning, match=match):
        assert not Optimiser(**b.posed(work, 0.5)).run().converged
